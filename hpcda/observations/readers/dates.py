"""Dates as people write them. A date with no zone is in UTC."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

from hpcda.errors import InputError
from hpcda.observations.readers.numbers import MISSING
from hpcda.types import Array

_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
# Python's parser also takes 06.5 for half a second past six, and a zone for a time of day.
_ISO = re.compile(
    r"\d{4}-?\d\d-?\d\d(?:[T ]\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)?(?:Z|[+-][\d:]+)?)?"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_CLOCK = re.compile(
    r"(?:[ _]|(?<=\d)t)(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?"
    r"|(?= ?(?:[ap]m|z|utc)))"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)


def naive_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def readings(cell: str) -> tuple[datetime | None, datetime | None]:
    """What a cell means if days come before months, and if months come before days."""
    if _ISO.fullmatch(cell):
        with suppress(ValueError, OverflowError):
            moment = naive_utc(datetime.fromisoformat(cell))
            return moment, moment
    text = _WEEKDAY.sub("", " ".join(cell[:80].lower().split()))
    clock = _CLOCK.search(text)
    elapsed = _time_of_day(clock) if clock else timedelta()
    day = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text[: clock.start()] if clock else text)
    if elapsed is None or not re.fullmatch(r"[0-9a-z ,./-]+", day):
        return None, None

    def build(year: str, month: str, date: str) -> datetime | None:
        with suppress(ValueError, OverflowError):
            return datetime(int(year), _MONTH.get(month) or int(month), int(date)) + elapsed
        return None

    parts = re.findall(r"\d+|[a-z]+", day)
    if len(parts) == 1 and len(day) == 8:
        parts = [day[:4], day[4:6], day[6:]]
    if len(parts) != 3:
        return None, None
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        only = build(first, second, third)
    elif len(third) != 4:
        only = None
    elif first in _MONTH:
        only = build(third, first, second)
    elif second in _MONTH or "." in day:  # nobody puts the month first with points
        only = build(third, second, first)
    else:
        return build(third, second, first), build(third, first, second)
    return only, only


def parse_dates(cells: list[str], where: Callable[[int], str], form: str | None = None) -> Array:
    """A column's dates, as datetime64[us]. One order of day and month must fit all of it."""
    distinct = [cell for cell in dict.fromkeys(cells) if cell.lower() not in MISSING]
    orders: list[list[datetime | None]] = [[], []]
    for cell in distinct:
        day_first, month_first = (_formatted(cell, form),) * 2 if form else readings(cell)
        if day_first is None and month_first is None:
            wanted = f"a date of the form {form!r}" if form else "a number or a known form of date"
            raise InputError(
                f"{where(cells.index(cell))}: {cell[:40]!r} is not {wanted}. Write dates as "
                '2024-01-31 06:00, or describe them: observations.date_format = "%d/%m/%y %H:%M".'
            )
        orders[0].append(day_first)
        orders[1].append(month_first)
    fitting = [order for order in orders if None not in order]
    if not fitting:
        cell = distinct[max(order.index(None) for order in orders)]
        raise InputError(
            f"{where(cells.index(cell))}: {cell!r} orders day and month unlike an earlier row."
        )
    if fitting[0] != fitting[-1]:
        cell = next(cell for cell, one, two in zip(distinct, *orders, strict=True) if one != two)
        raise InputError(
            f"{where(cells.index(cell))}: {cell!r} is ambiguous: the day or the month could come "
            'first. Say which, as in observations.date_format = "%d/%m/%Y %H:%M".'
        )
    ticks = {
        cell: (moment - _EPOCH) // _MICROSECOND
        for cell, moment in zip(distinct, fitting[0], strict=True)
        if moment
    }
    return np.array([ticks.get(cell, _NO_TIME) for cell in cells], np.int64).view("datetime64[us]")


def _formatted(cell: str, form: str) -> datetime | None:
    with suppress(ValueError, OverflowError, re.error):
        return naive_utc(datetime.strptime(cell, form))
    return None


def _time_of_day(clock: re.Match[str]) -> timedelta | None:
    """The time since midnight in UTC. Loggers write the end of a day as 24:00."""
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0):
        return None
    zone = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    local = timedelta(hours=hour, minutes=minute, seconds=second)
    return local + zone if clock["sign"] == "-" else local - zone
