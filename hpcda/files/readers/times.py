"""Makes one column of times from a table's dates, times of day, units and zones, in any format."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np

from hpcda.errors import InputError
from hpcda.files.readers import counts
from hpcda.files.readers.calendars import DAY, GREGORIAN, NO_TIME, REAL
from hpcda.files.readers.dates import MONTH, Local, parse_local, read_clock, read_date
from hpcda.files.readers.fills import without_fills
from hpcda.files.readers.numbers import MISSING, is_number, parse_numbers
from hpcda.files.readers.options import FileOptions, canonical
from hpcda.files.readers.table import SECONDS, TIME_ROLES, Table, convert_labels
from hpcda.files.readers.zones import (
    AMERICAN,
    chosen_zone,
    speaks_of_zone,
    to_utc,
    zone_named,
)
from hpcda.observations.records import Clock
from hpcda.text import plain
from hpcda.types import Array, IntArray

#: Words in a heading that describe the layout of its dates.
_LAYOUT = re.compile(
    r"(?i)\biso[ -]?(?:8601)?|(?<![\w/])(?:[ymdhs]{2}[ymdhst/.:-]*|[md]/[md]/y+|ts|in)(?![\w/])|,"
)
_PART_NAMES = ("yr", "mo", "dy", "hr", "mn", "year", "month", "date", "time", "datetime", "1", "-")
#: The origins of spreadsheets, which count by the clock on the wall, and Unix's, which is in UTC.
_SPREADSHEET_ORIGINS, _UNIX_ORIGIN = (-25569 * DAY, -25568 * DAY, -24107 * DAY), 0


def with_one_time(table: Table, options: FileOptions, clock: Clock, at_first: bool) -> Table:
    """The table with `time` alone in place of all its columns of time.

    It holds plain numbers, with their unit in `units`, or datetime64[us]: the ticks, in UTC, of
    the table's `calendar`. `at_first` says that the run will start at the files' first time.
    """
    return _Times(table, options, clock, at_first).table_with_one()


class _Times:
    def __init__(self, table: Table, options: FileOptions, clock: Clock, at_first: bool) -> None:
        self.table, self.options = table, options
        self.columns = {role: table.columns[role] for role in TIME_ROLES if role in table.columns}
        self.form = options.date_format
        own = canonical(table.calendar)
        self.calendar = canonical(
            options.calendar or (GREGORIAN if own in ("", "standard") else own)
        )
        self.start = clock.start if isinstance(clock.start, datetime) else None
        #: Whether the run can take dates.
        self.dated = bool(clock.seconds_per_step and (self.start or at_first))
        self.step = clock.seconds_per_step
        #: The roles, and the settings, that have played a part so far.
        self.used: set[str] = set()

    def table_with_one(self) -> Table:
        table, options = self.table, self.options
        chosen_zone(options.time_zone)
        local = self._local()
        if local is None:
            self.used = {"time"}
            times, units = self._numbers("time"), counts.unit_of(self._units("time"))
            for key in ("time_zone", "calendar"):
                if getattr(options, key) and not (key == "calendar" and self.start):
                    self._warn(f"observations.{key} is not used, because the times are not dates.")
        else:
            times, units = self._in_utc(local).view("datetime64[us]"), ""
            if options.time_units and "units" not in self.used:
                self._warn("observations.time_units is not used, because the times are dates.")
        spent = {*TIME_ROLES, "zone"}
        for role in spent - self.used - {"time", "date", "zone"}:
            if options.columns.get(role):
                self._warn(f"columns.{role} is not used: {self._name('time')!r} gives the time.")
        columns = {role: column for role, column in table.columns.items() if role not in spent}
        return replace(
            table,
            columns={"time": times, **columns},
            names={k: name for k, name in table.names.items() if k not in spent - self.used},
            units=table.units | {"time": units},
            calendar=self.calendar,
        )

    def _local(self) -> Local | None:
        """Each row's date and time; None if the times are plain numbers."""
        columns = self.columns
        if "time" not in columns or self._is_day_of_month():
            return self._plus_clock(self._from_parts(), "hour")
        if ("date" in columns or "year" in columns) and self._is_time_of_day():
            day, clock = "date", "time"
        else:
            day, clock = "time", "hour"
        if day not in columns:
            return self._plus_clock(self._from_parts(), clock)
        if self.form and re.search("%[HI]", self.form) and clock in columns and not self._fits(day):
            return self._joined(day, clock)
        dates = self._dates(day, beside_clock=clock in columns)
        if dates is None and day == "date":
            dates = self._parsed(day)
        return dates and self._plus_clock(dates, clock)

    # One column

    def _dates(self, role: str, beside_clock: bool = False) -> Local | None:
        """The dates that one column holds; None if it holds plain numbers."""
        column, units = self.columns[role], self._units(role)
        self.used.add(role)
        if column.dtype.kind == "M":
            zone = "UTC" if self.table.calendar else ""  # text leaves the zone to its heading
            return Local(column.astype("datetime64[us]", copy=False).view(np.int64), zone)
        if self.form or self._holds_words(role):
            return self._parsed(role)
        if counts.is_dated(units):
            return self._counted(role, units)
        if counts.unit_of(units) in SECONDS:
            return None
        return self._disguised(role, beside_clock or "date" in plain(self._name(role)))

    def _parsed(self, role: str) -> Local:
        heading = self.table.units.get(role, "")
        return parse_local(self._words(role), self.table.where, self.form, self.calendar, heading)

    def _counted(self, role: str, units: str) -> Local:
        table, options = self.table, self.options
        self.used.add("units")
        self.calendar = canonical(table.calendar or options.calendar or "standard")
        origin, unit = counts.origin_and_unit(table, units, self.calendar)
        start, zone = int(origin.ticks[0]), origin.zones
        own = bool(table.calendar) and not options.time_units  # CF's own default is UTC
        if not zone and (own or start == _UNIX_ORIGIN):
            zone = "UTC"
        if not zone and (start in _SPREADSHEET_ORIGINS or "zone" in table.columns):
            return Local(counts.counted(table, self._numbers(role), start, unit))
        start = int(self._in_utc(Local(origin.ticks, zone))[0])
        return Local(counts.counted(table, self._numbers(role), start, unit), "UTC")

    def _disguised(self, role: str, named_date: bool) -> Local | None:
        """Numbers such as 20240131, or a spreadsheet's days, where they can be nothing else."""
        numbers, start = self._numbers(role), self.start
        known = ~np.isnan(numbers)
        if digits := counts.compact_digits(numbers):
            ticks = counts.from_compact(numbers, digits, self.calendar)
            wrong = known & (ticks == NO_TIME)
            stated = "yymm" in plain(self._units(role))
            if stated or (named_date and self.dated and digits != 10):
                self.table.refuse(wrong, lambda row: f"{numbers[row]:.15g} is no date.")
            if not (wrong.any() or self.dated or stated):
                self._warn(
                    f"times such as {numbers[known][0]:.15g} are read as model time. If they are "
                    "dates, set observations.seconds_per_step, and a date for start_time."
                )
            elif not wrong.any() and (stated or named_date or digits > 8 or not start):
                return Local(ticks)
        low, high = counts.SPREADSHEET_DAYS
        if named_date and self.dated and ((numbers >= low) & (numbers < high))[known].all():
            self.table.units[role] = counts.SPREADSHEET
            return self._counted(role, counts.SPREADSHEET)
        return None

    # Several columns

    def _is_day_of_month(self) -> bool:
        """Whether a column named `date` completes a year and a month. If so it becomes the day."""
        columns = self.columns
        role = "date" if "date" in columns else "time"
        lacking = "month" in columns and not {"day", "day_of_year"} & columns.keys()
        if lacking and plain(self._name(role)) == "date" and not self._holds_words(role):
            lacking = columns[role].dtype.kind != "M" and not (self._numbers(role) > 31).any()
            if lacking:
                columns["day"] = columns.pop(role)
                self.table.names["day"] = self._name(role)
        return "time" not in columns

    def _is_time_of_day(self) -> bool:
        """Whether `time` completes the date beside it, rather than standing alone."""
        columns, units = self.columns, self._units("time")
        if columns["time"].dtype.kind == "M" or counts.is_dated(self.table.units.get("time", "")):
            return False
        if self.form and self._fits("time"):
            return False
        if self._holds_words("time"):
            return bool(self.form) or read_clock(self._first("time")) is not None
        if self.form:
            return True
        # Beside a date in words, a number must be a time of day. Otherwise it may be model time.
        worded = "date" in columns and self._holds_words("date")
        if not worded and (not self.dated or "hour" in columns or not self._has_dates()):
            return False
        numbers, unit = self._numbers("time"), SECONDS.get(counts.unit_of(units))
        if counts.compact_digits(numbers) or (counts.is_dated(units) and "date" not in columns):
            return False
        if unit and not (numbers * unit > 86400).any():
            return True
        if digits := self._clock_digits("time"):
            return bool(worded or not np.isinf(counts.from_hhmm(numbers, digits)).any())
        could_be = not (numbers > 24).any() or not np.isinf(counts.from_hhmm(numbers, 6)).any()
        if worded or (could_be and not unit):
            raise InputError(
                f"{self.table.where(0)}: beside a date, the time {self._first('time')} is "
                "ambiguous. Under [observations], if it is a time of day in hours or as HHMM, set "
                f'columns = {{ hour = "{self._name("time")}" }}; if it counts from start_time, set '
                f'columns = {{ {"date" if "date" in columns else "year"} = "" }}.'
            )
        return False

    def _has_dates(self) -> bool:
        if "date" in self.columns:
            return self._dates("date", beside_clock=True) is not None
        return bool({"day", "day_of_year"} & self.columns.keys())

    def _joined(self, day: str, clock: str) -> Local:
        """Two columns that one `date_format` describes."""
        assert self.form
        self.used |= {day, clock}
        digits = 2 * len(re.findall("%[HIMS]", self.form))
        cells = [
            ""
            if date.lower() in MISSING or time.lower() in MISSING
            else f"{date} {time.zfill(digits) if time.isdigit() else time}"
            for date, time in zip(self._words(day), self._words(clock), strict=True)
        ]
        return parse_local(cells, self.table.where, self.form, self.calendar)

    def _from_parts(self) -> Local:
        """Midnight of the days that columns of years, months and days give."""
        table, columns = self.table, self.columns
        by_month = "month" in columns and "day" in columns
        role = "day_of_year" if not by_month and "day_of_year" in columns else "day"
        if "year" not in columns or role not in columns:
            raise InputError(f"{table.path}: a date needs a year, with a month and a day or a doy.")
        year, day = self._full_years(), self._numbers(role)
        month = self._numbers("month") if by_month else np.ones(len(day))
        self.used |= {"year", role, *["month"] * by_month}
        if role == "day" and not by_month and not (day > 31).any():
            raise InputError(
                f"{table.path}: {self._name(role)!r} is ambiguous without a month. Name the month "
                "in observations.columns, or write columns = "
                f'{{ day_of_year = "{self._name(role)}" }}.'
            )
        whole = np.floor(day) if by_month else np.ones(len(day))
        ticks = counts.from_fields(year, month, whole, self.calendar)
        known, wrong = ~np.isnan(year + month + day), ticks == NO_TIME
        elapsed = (day - whole) * DAY
        if not by_month:
            length = counts.from_fields(year + 1, month, whole, self.calendar) - ticks
            wrong |= (elapsed < 0) | (elapsed >= length)
        table.refuse(
            known & wrong,
            lambda row: (
                f"the year {year[row]:g}{f', month {month[row]:g}' * by_month} has no day "
                f"{day[row]:g} in the calendar '{self.calendar}' (observations.calendar)."
            ),
        )
        return Local(_shifted(ticks, np.where(known, elapsed, np.nan)))

    def _full_years(self) -> Array:
        """Years of two digits go to the century that brings them nearest to the start."""
        year = self._numbers("year")
        short = (year >= 0) & (year < 100)
        near = self.start.year if self.start else 2019 * (self.calendar in REAL)
        if near < 200 or not short.any():
            return year
        if not self.start:
            self._warn("years of two digits are taken to lie from 1969 to 2068.")
        return np.where(short, near - 50 + (year - near + 50) % 100, year)

    def _plus_clock(self, days: Local, role: str) -> Local:
        """The `days`, with the time of day from the column `role` and those of its minutes."""
        roles = [name for name in (role, "minute", "second") if name in self.columns]
        if not roles:
            return days
        known = days.ticks != NO_TIME
        own = np.where(known, days.ticks % DAY, 0)
        if own.any():  # the dates have times of day already, which these columns may repeat
            try:
                hours = self._clock(roles[0], first=True)[0]
            except InputError:
                return days
            if not (hours == own)[known].all():
                if (np.abs(hours - own) >= DAY / 24)[known].any():
                    self._warn(f"{self._name(roles[0])!r} is ignored: the dates give other times.")
                return days
        parts = [self._clock(name, first=name == roles[0]) for name in roles]
        elapsed = np.sum([ticks for ticks, _ in parts], axis=0)
        if role == "hour" and "time" in self.used and not own.any() and (elapsed > 0).any():
            name = self._name("time")
            if (
                plain(name) != "date"
                and "date" not in self._chosen()
                and ":" in self._first("time")
            ):
                raise InputError(
                    f"{self.table.where(int(np.argmax(elapsed > 0)))}: the time is ambiguous: "
                    f"{name!r} says midnight, and {self._name(roles[0])!r} does not. Under "
                    f'[observations], set columns = {{ date = "{name}" }} to add them, or '
                    f'columns = {{ {roles[0]} = "" }}.'
                )
        self.used.update(roles)
        return Local(_shifted(days.ticks - own, elapsed), _either(parts[0][1], days.zones))

    def _clock(self, role: str, first: bool) -> tuple[Array, Array | str]:
        """The ticks since midnight that a column adds, and the zones that it names.

        The `first` of the hour, minute and second may run through the whole day.
        """
        zones: Array | str = ""
        if self._holds_words(role):
            cells = self._words(role)
            read = {cell: read_clock(cell) or (np.inf, "") for cell in dict.fromkeys(cells)}
            read |= {cell: (np.nan, "") for cell in read if cell.lower() in MISSING}
            ticks = convert_labels(cells, lambda cell: read[cell][0], float)
            zones = convert_labels(cells, lambda cell: read[cell][1], object)
        else:
            numbers = self._numbers(role)
            stated = SECONDS.get(counts.unit_of(self._units(role))) if role == "time" else None
            unit = stated or SECONDS.get(role, 3600.0)
            digits = self._clock_digits(role) if role in ("time", "hour") and not stated else 0
            if role == "hour" and not digits and "minute" not in self.columns:
                digits = 6 if (numbers > 2400).any() else 4 if (numbers >= 100).any() else 0
            ticks = counts.from_hhmm(numbers, digits) if digits else numbers * unit * 1e6
            limit = DAY if first else 60.999 * unit * 1e6
            ticks = np.where((ticks < 0) | (ticks > limit), np.inf, ticks)
        self.table.refuse(
            np.isinf(ticks),
            lambda row: (
                f"{self._words(role)[row][:40]!r} in {self._name(role)!r} is no time of day. If "
                f'that column is something else, ignore it: columns = {{ {role} = "" }}.'
            ),
        )
        return ticks, zones

    def _clock_digits(self, role: str) -> int:
        """4 or 6, if a column's heading or the width of all its cells says HHMM or HHMMSS."""
        said = plain(self._name(role) + self.table.units.get(role, ""))
        if stated := re.search("hhmm(ss)?|hrmn|hourminute", said):
            return 6 if stated[1] else 4
        cells = set(self.columns[role]) if self.columns[role].dtype == object else set()
        widths = {len(cell) * cell.isdigit() for cell in cells if cell.lower() not in MISSING}
        return widths.pop() if widths in ({4}, {6}) else 0

    # Zones

    def _in_utc(self, local: Local) -> IntArray:
        """A cell's own zone comes first, then a heading's, a column's, and `time_zone`."""
        table, key = self.table, self.options.time_zone
        if "in UTC" in self.used:
            return local.ticks
        self.used.add("in UTC")
        zones, heading = local.zones, ""
        if not _all_given(zones):
            heading = self._heading_zone()
            zones = _either(zones, heading if zone_named(heading) else "")
        if not _all_given(zones) and (column := self._zone_column()) is not None:
            zones = _either(zones, column)
            table.refuse(
                (zones == "") & (local.ticks != NO_TIME) & (not key),
                lambda _: "the row gives no time zone. Set observations.time_zone for such rows.",
            )
        zones = _either(zones, heading)
        names = {zones} if isinstance(zones, str) else set(zones)
        if key and all(map(zone_named, names)):
            self._warn("observations.time_zone is not used, because the file gives its own zone.")
        return to_utc(local.ticks, zones, table.where, key, self.calendar)

    def _heading_zone(self) -> str:
        """The zone that a heading or a row of units names, or hints at, as "local" does."""
        found = {}
        for role in self.used.intersection(TIME_ROLES):
            note = self.table.units.get(role, "")
            words = [] if counts.is_dated(note) else _LAYOUT.sub(" ", note).split()
            note = " ".join(w for w in words if w.lower() not in (*SECONDS, *_PART_NAMES))
            if speaks_of_zone(note) or re.fullmatch("[A-Z]{2,4}T", note):
                found[zone_named(note) or note.lower()] = note
            elif note and role in ("time", "date") and not self.options.time_zone:
                self._warn(
                    f"{note!r} in the heading of {self._name(role)!r} is not understood. If the "
                    "dates are not in UTC, set observations.time_zone."
                )
        if len(found) > 1:
            both = " and ".join(sorted(found.values()))
            raise InputError(f"{self.table.path}: the headings give two time zones, {both}.")
        return "".join(found.values())

    def _zone_column(self) -> Array | None:
        column, name = self.table.columns.get("zone"), plain(self._name("zone"))
        if column is None:
            return None
        labels = {label for label in set(column) if label.lower() not in MISSING}
        # A column that is named just "zone" may as well hold regions, or a map's zones.
        doubtful = name == "zone" and "zone" not in self._chosen()
        if not labels or (doubtful and not any(map(speaks_of_zone, labels))):
            return None
        self.used.add("zone")
        meanings = {
            label: AMERICAN.get(label, label) if name == "tzcd" else label for label in labels
        }
        return convert_labels(column, lambda label: meanings.get(label, ""), object)

    # The cells

    def _name(self, role: str) -> str:
        return self.table.names.get(role, role)

    def _chosen(self) -> set[str]:
        return {plain(role) for role, name in self.options.columns.items() if name}

    def _units(self, role: str) -> str:
        name = self._name(role).strip().lower()
        named = len(name) > 1 and (name in SECONDS or name.rstrip("s") in ("year", "month"))
        implied = name if named and self.step not in (None, 1) else ""  # as in a column "hours"
        return self.options.time_units or self.table.units.get(role) or implied

    def _words(self, role: str) -> Array:
        column = self.columns[role]
        if column.dtype == object:
            return column
        return convert_labels(column.astype(str), lambda cell: cell.removesuffix(".0"), object)

    def _first(self, role: str) -> str:
        cells = (str(cell).removesuffix(".0") for cell in self.columns[role])
        return next((cell for cell in cells if cell.lower() not in MISSING), "")

    def _holds_words(self, role: str) -> bool:
        return self.columns[role].dtype == object and not is_number(self._first(role))

    def _fits(self, role: str) -> bool:
        """Whether `date_format` describes this column alone."""
        return read_date(self._first(role), self.calendar, self.form).day_first is not None

    def _numbers(self, role: str) -> Array:
        column = self.columns[role]
        if column.dtype == object:
            if role == "month":
                column = convert_labels(column, lambda m: str(MONTH.get(m.lower(), m)), object)
            column = parse_numbers(
                "\n".join(column),
                lambda row: f"{self.table.where(row)}, column {self._name(role)!r}",
                self.options.decimal,
            )
        return without_fills(column.astype(float, copy=False), role, self.options)

    def _warn(self, sentence: str) -> None:
        self.table.warnings.append(f"{self.table.path}: {sentence}")


def _shifted(ticks: IntArray, elapsed: Array) -> IntArray:
    known = (ticks != NO_TIME) & ~np.isnan(elapsed)
    return np.where(known, ticks + np.rint(np.where(known, elapsed, 0)).astype(np.int64), NO_TIME)


def _all_given(zones: Array | str) -> bool:
    return bool(np.all(zones != ""))


def _either(zones: Array | str, otherwise: Array | str) -> Array | str:
    """Each row's zone, or the other where it has none."""
    if isinstance(zones, str):
        return zones or otherwise
    return np.where(zones == "", otherwise, zones)
