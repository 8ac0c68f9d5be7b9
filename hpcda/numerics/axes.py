"""What a coordinate is, as far as its name and its units tell."""

import re
from collections.abc import Collection

import numpy as np

from hpcda.types import Array
from hpcda.units import measures

#: The meanings of vertical coordinates. A "level" may be any of the other three, or a count.
VERTICAL = ("pressure", "height", "depth", "level")

_MEANINGS = {
    name: meaning
    for meaning, names in {
        "lon": "lon longitude long lng",
        "lat": "lat latitude",
        "pressure": "pressure pres press plev airpressure seawaterpressure pressurelevel isobaric "
        "isobaricinhpa",
        "height": "height altitude alt",
        "depth": "depth deph deptht",
        "level": "level levels lev layer modellevel sigma",
    }.items()
    for name in names.split()
}


def meaning_of(name: str) -> str:
    """One of "lon", "lat" and `VERTICAL`, or "" if the name does not say."""
    return _MEANINGS.get(re.sub(r"[\W_]", "", name.lower()), "")


def names_for(meaning: str) -> tuple[str, ...]:
    """The usual names of a coordinate with this meaning, the plainest first."""
    return tuple(name for name in _MEANINGS if _MEANINGS[name] == meaning)


def vertical_axis(names: Collection[str]) -> str | None:
    """The coordinate that is named as a vertical one, or is the third beside lon and lat."""
    others = [name for name in names if meaning_of(name) not in ("lon", "lat")]
    if len(names) == 3 and len(others) == 1:
        return others[0]
    return next((name for name in others if meaning_of(name)), None)


def vertical_meaning(name: str, unit: str) -> str:
    """One of `VERTICAL` for a vertical coordinate, or "length" for either a height or a depth."""
    named, measured = meaning_of(name), measures(unit)
    if measured == "pressure" or named in ("pressure", "height", "depth"):
        return "pressure" if measured == "pressure" else named
    return "length" if measured or name.lower() == "z" else "level"


def goes_round(longitudes: Array) -> bool:
    """Whether one more step, or half a step over, would close the circle. In degrees."""
    points = np.sort(np.unwrap(np.asarray(longitudes, float), period=360))
    return len(points) > 1 and points[-1] + 1.5 * (points[-1] - points[-2]) > points[0] + 360
