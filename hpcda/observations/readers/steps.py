"""From a file's times to the model's steps."""

import re
from datetime import datetime, timedelta

import numpy as np

from hpcda.errors import InputError
from hpcda.observations.readers.dates import naive_utc, readings
from hpcda.observations.readers.options import FileOptions
from hpcda.observations.readers.table import Table
from hpcda.observations.records import Clock
from hpcda.types import Array

MAX_STEPS = 10**9

SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "us microsecond microseconds",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
        604800.0: "week weeks",
    }.items()
    for spelling in spellings.split()
}
_GREGORIAN_REFORM = datetime(1582, 10, 15)


def fractional_steps(table: Table, options: FileOptions, clock: Clock) -> Array:
    """Each row's time in steps from the start, before rounding; NaN where it has none."""
    times = table.columns["time"]
    units = (options.time_units or table.units.get("time", "")).strip().lower()
    with np.errstate(over="ignore"):
        if times.dtype.kind == "M":
            steps = _from_dates(table, times, clock)
        elif " since " in units:
            steps = _from_dates(table, _cf_dates(table, times, units), clock)
        else:
            if options.time_units and units not in SECONDS:
                raise InputError(
                    f"observations.time_units: '{units}' is not known. Write seconds, minutes, "
                    'hours or days, alone or as in "hours since 2024-01-01".'
                )
            steps = _from_numbers(table, times, units, clock)
    table.refuse(
        np.abs(steps) > MAX_STEPS,
        lambda row: (
            f"the time {times[row]} is over the limit of {MAX_STEPS:,} steps from the start. "
            "Check it, start_time and observations.seconds_per_step."
        ),
    )
    return steps


def _from_numbers(table: Table, times: Array, units: str, clock: Clock) -> Array:
    origin = clock.model_time(0)
    if clock.seconds_per_step is None:
        return (times - origin) / clock.dt
    if units not in SECONDS and isinstance(clock.start, datetime):
        _refuse_disguised_dates(table, times, naive_utc(clock.start))
    return times * SECONDS.get(units, 1.0) / clock.seconds_per_step - origin / clock.dt


def _refuse_disguised_dates(table: Table, times: Array, start: datetime) -> None:
    """Plain numbers are seconds, unless all of them would also do as dates near the start."""
    known = times[np.isfinite(times)]
    serial = (start - datetime(1899, 12, 30)) / timedelta(days=1)
    unix = (start - datetime(1970, 1, 1)).total_seconds()
    disguises = {
        'time_units = "days since 1899-12-30"': (serial, 366.0),
        'time_units = "seconds since 1970-01-01"': (unix, 366 * 86400.0),
    }
    for digits, form in enumerate(("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"), 2):
        disguises[f'date_format = "{form}"'] = (start.year * 100.0**digits, 100.0**digits)
    for setting, (now, year) in disguises.items():
        near = (known >= now - year) & (known <= now + 10 * year)
        if known.size and now > 10 * year and near.all():
            raise InputError(
                f"{table.where(int(np.argmax(np.isfinite(times))))}: the time {known[0]:.15g} is "
                f"ambiguous. Under [observations], set {setting} if it is a date, or "
                'time_units = "seconds" if it counts from start_time.'
            )


def _from_dates(table: Table, dates: Array, clock: Clock) -> Array:
    known = dates[~np.isnat(dates)]
    if not known.size:
        return np.full(len(dates), np.nan)
    if isinstance(clock.start, datetime) and clock.seconds_per_step is not None:
        elapsed = dates - np.datetime64(naive_utc(clock.start), "us")
        return elapsed / np.timedelta64(1, "s") / clock.seconds_per_step
    needs = []
    if not isinstance(clock.start, datetime):
        first = known.min().astype("datetime64[s]")
        needs.append(f"a date at the top of the experiment, such as start_time = {first}")
    if clock.seconds_per_step is None:
        needs.append("seconds_per_step under [observations]: how long one model step lasts")
    raise InputError(f"{table.path}: the times are dates. Add {'; and '.join(needs)}.")


def _cf_dates(table: Table, amounts: Array, units: str) -> Array:
    """Dates from the CF convention's "UNIT since DATE"."""
    unit, _, since = (part.strip() for part in units.partition(" since "))
    since = re.sub(r"^\d{1,3}(?=-)", lambda year: year[0].zfill(4), since)
    origin, other = readings(since.upper())
    if unit not in SECONDS or origin is None or origin != other:
        raise InputError(
            f"{table.path}: the time units '{units}' are not understood. Give seconds, minutes, "
            'hours or days, as in observations.time_units = "hours since 2024-01-01 00:00".'
        )
    calendar = table.calendar.lower()
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        raise InputError(
            f"{table.path}: the calendar '{table.calendar}' has no real dates. To count from "
            f'the start of the run instead, set observations.time_units = "{unit}".'
        )
    zero = np.datetime64(origin, "us")
    if calendar != "proleptic_gregorian" and origin < _GREGORIAN_REFORM:
        year = origin.year - (origin.month < 3)  # the standard calendar is Julian back there
        zero += np.timedelta64(year // 100 - year // 400 - 2, "D")
    microseconds = np.rint(amounts * (SECONDS[unit] * 1e6))
    table.refuse(
        np.abs(microseconds) > 4e17, lambda row: f"{amounts[row]:g} {units} is not a real date."
    )
    missing = np.isnan(microseconds)
    dates = zero + np.where(missing, 0, microseconds).astype(np.int64).astype("timedelta64[us]")
    dates[missing] = np.datetime64("NaT", "us")
    return dates
