"""Parses a tidy table with pandas: one that has a full row on each line, and nothing else."""

import io
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from hpcda.observations.readers import numbers
from hpcda.observations.readers.headers import Header
from hpcda.types import Array

_NO_VALUE = sorted(
    {case for word in numbers.MISSING for case in (word, word.upper(), word.title())} | {"NaN"}
)


def read_tidy(
    body: str,
    header: Header,
    numeric: Collection[int],
    worded: Collection[int],
    mark: str,
) -> dict[int, Array] | None:
    """The `numeric` and `worded` columns of a table's rows, by position; None if it is untidy.

    `mark` is the decimal mark. The numbers have the bits that `float` gives.
    """
    import pandas as pd

    separator, width = header.separator, len(header.names)
    spaced, rows = separator == " ", body.count("\n") + 1
    bare = _without_quotes(body, separator)
    if bare is None or _has_comments(bare) or (mark == "," and "." in body):
        return None
    # pandas refuses long rows, so the count of all separators shows whether any is short.
    if not spaced and bare.count(separator) != rows * (width - 1):
        return None
    kinds: dict[int, Any] = dict.fromkeys(range(width), "S1")  # the cheapest way to skip a column
    kinds |= dict.fromkeys(numeric, float) | dict.fromkeys(worded, object)
    version = tuple(map(int, pd.__version__.split(".")[:2]))
    exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=r"\s+" if spaced else separator,
            header=None,
            dtype=kinds,
            decimal=mark,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=dict.fromkeys(numeric, _NO_VALUE[spaced:]),  # a short row ends with ""
            **exact,
        )
    except (ValueError, OverflowError):
        return None
    if frame.shape != (rows, width):
        return None
    if spaced and width - 1 not in numeric and not frame[width - 1].to_numpy().astype(bool).all():
        return None
    columns = {at: frame[at].to_numpy(float, copy=True) for at in numeric}
    for at in worded:
        codes, labels = pd.factorize(frame[at].to_numpy(object))
        columns[at] = np.array([label.strip() for label in labels], object)[codes]
    return columns


def _without_quotes(body: str, separator: str) -> str | None:
    """The rows without their quoted cells; None if a quote does not enclose a cell on one line."""
    if '"' not in body:
        return body
    inside = rf"[^{separator}\n]"
    bare = re.sub(rf'"(?<!{inside}")[^"\n]*"(?!{inside})', "", body)
    return None if '"' in bare else bare


def _has_comments(body: str) -> bool:
    if not any(sign in body for sign in ("#", "%", "!", "//")):
        return False
    return "# " in body or re.search(r"\n\s*(?:[%!]|//|#(?!N/A))", body) is not None
