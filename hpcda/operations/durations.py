"""Lengths of time as people write them."""

import re

_UNITS = {
    spelling: seconds
    for seconds, spellings in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for spelling in spellings.split()
}
_TERM = r"\s*(\d{1,12}(?:\.\d{1,12})?)\s*([a-z]+)\s*"


def seconds_in(text: str) -> float | None:
    """The seconds in "6h", "1.5 days" or "1h 30min"; None if it is no such length."""
    text = text.lower()
    terms = re.findall(_TERM, text) if len(text) < 80 else []
    if not terms or re.sub(_TERM, "", text) or any(unit not in _UNITS for _, unit in terms):
        return None
    return sum(float(amount) * _UNITS[unit] for amount, unit in terms)


def spelled(seconds: int) -> str:
    """In the largest of hours, minutes and seconds that divides it."""
    unit = next(unit for unit in ("h", "min", "s") if seconds % _UNITS[unit] == 0)
    return f"{seconds // _UNITS[unit]}{unit}"
