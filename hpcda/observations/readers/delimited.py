"""Text tables: CSV and its relatives, and Campbell Scientific's TOA5."""

import csv
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.readers import numbers
from hpcda.observations.readers.dates import parse_dates
from hpcda.observations.readers.options import FileOptions
from hpcda.observations.readers.steps import SECONDS
from hpcda.observations.readers.table import (
    LABELS,
    SELECT,
    WIDE,
    Roles,
    Table,
    check_size,
    has_values,
    plain,
    split_unit,
)
from hpcda.text import read_text
from hpcda.types import Array

MAX_TITLE_LINES = 500
MAX_TITLE_LENGTH = 60_000  # characters
MAX_HEADER_LENGTH = 20_000
_SEPARATORS = ",;\t| "
_COMMENT = ("#", "%", "!", "//")
_REMARK = re.compile(r"(?<=\d)\s*# .*")  # after a row's last number
_BATCH = 128  # rows; so few that they stay in the cache and never wake the garbage collector


@dataclass(frozen=True)
class Header:
    line: int  # counted from 1
    separator: str
    names: list[str]


def read_delimited(path: Path, text: str, options: FileOptions, grid: Grid) -> Table:
    check_size(path, text.count("\n") - 1)
    roles = Roles(options, grid)
    lines = text.split("\n")
    header = _find_header(path, lines, roles)
    positions = roles.match(header.names, f"{path}, line {header.line}")
    cells, units, line_of = _read_columns(path, lines, header, positions)
    del lines

    def where(row: int) -> str:
        return f"{path}, line {line_of[row]}"

    if not line_of:
        return Table(path, {"time": np.zeros(0)}, where)
    if "date" in cells:
        cells["time"] = _join_date(cells.pop("date"), cells["time"], where, options)
    words = [role for role in cells if role in LABELS or role.startswith(SELECT)]
    columns = {role: np.array(cells.pop(role).split("\n"), dtype=object) for role in words}
    if options.date_format or _holds_dates(cells["time"]):
        columns["time"] = parse_dates(cells.pop("time").split("\n"), where, options.date_format)
    marks = numbers.marks_shown(cells.values())
    for role, column in cells.items():
        columns[role] = numbers.parse_numbers(
            column,
            _in_column(where, header.names[positions[role]]),
            options.decimal,
            marks,
            semicolons=header.separator == ";",
        )
    return Table(path, columns, where, units)


def read_logger(path: Path) -> tuple[Array, dict[str, Array]]:
    """A TOA5 file, as a wide table in which every column of numbers is a field."""
    text = read_text(path)
    first, second, *_ = [*text.lstrip().split("\n", 2), ""]
    if not _is_logger(first):
        raise InputError(f'{path}, line 1: not a TOA5 file, which begins with "TOA5".')
    names = max((_split(second, separator) for separator in _SEPARATORS[:3]), key=len)
    # Tables may hold text too, such as a status or the time of a maximum.
    rows = islice(filter(str.strip, text.split("\n", 50)[:50]), 4, 5)
    sample = max(
        (_split(row, mark) for row in rows for mark in _SEPARATORS[:3]), key=len, default=[]
    )
    words = {name for name, cell in zip(names, sample, strict=False) if not numbers.is_number(cell)}
    fields = tuple(name for name in names[1:] if name and name not in words)
    table = read_delimited(path, text, FileOptions(), Grid((1,), (False,), fields))
    if not len(table):
        return np.zeros(0, "datetime64[us]"), {name: np.zeros(0) for name in fields}
    found = [name for name in fields if WIDE + name in table.columns]
    return table.columns["time"], {name: table.columns[WIDE + name] for name in found}


def _in_column(where: Callable[[int], str], name: str) -> Callable[[int], str]:
    return lambda row: f"{where(row)}, column {name!r}"


def _split(line: str, separator: str) -> list[str]:
    line = line[:MAX_HEADER_LENGTH]
    if separator == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_logger(first_line: str) -> bool:
    return first_line.lstrip('"').startswith("TOA5")


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(_COMMENT) and not line.lower().startswith(numbers.SPREADSHEET_ERRORS)


def _uncommented(line: str) -> str:
    if not is_comment(line):
        return line
    return re.sub(r"(?i)^\s*[#%!/]+ *(?:(?:columns|fields) *[:=] *)?", "", line)


def _find_header(path: Path, lines: list[str], roles: Roles) -> Header:
    """The line, among the titles and comments at the top, that names most of our columns."""
    best, best_rank, rows_seen, searched = None, None, 0, 0
    for number, line in enumerate(lines[:MAX_TITLE_LINES], 1):
        if searched > MAX_TITLE_LENGTH:
            break
        searched += min(len(line), MAX_HEADER_LENGTH)
        if not re.search(r"[^\W\deE]", line[:MAX_HEADER_LENGTH]) or line[:1].isdigit():
            rows_seen += bool(line.strip())
            if best_rank and best_rank[0] and rows_seen > 3:
                break
        for separator in _SEPARATORS:
            if not line.strip() or (separator != " " and separator not in line):
                continue
            names = _split(_uncommented(line), separator)
            found = roles.candidates(names)
            complete = "time" in found and has_values(found)
            rank = (complete, len(found), not is_comment(line), separator != " ")
            brevity = -len(names) if found else len(names)
            if best_rank is None or (*rank, brevity) > best_rank:
                best, best_rank = Header(number, separator, names), (*rank, brevity)
    if best is None:
        raise InputError(f"{path}: the file is empty. A table needs at least its header.")
    return best


def _read_columns(
    path: Path, lines: list[str], header: Header, positions: dict[str, int]
) -> tuple[dict[str, str], dict[str, str], "array[int]"]:
    """Each role's cells, a line each; each role's unit; and each row's line in the file."""
    value = next(at for role, at in positions.items() if has_values([role]))
    time = positions["time"]

    for number, line in enumerate(lines[: header.line - 1], 1):
        row = _split(line, header.separator)
        aligned = len(row) == len(header.names) and not is_comment(line)
        if aligned and row[value] and numbers.is_number(row[value]) and row[time][:1].isdigit():
            raise InputError(f"{path}, line {number}: a row stands above the header.")

    units = {role: split_unit(header.names[at])[1] for role, at in positions.items()}
    pieces: dict[str, list[str]] = {role: [] for role in positions}
    line_of = array("q")
    named_rows = all(at or role in LABELS for role, at in positions.items())
    rows, described = _rows(path, lines, header, named_rows), 0
    while batch := list(islice(rows, _BATCH)):
        # Units may follow the header, on rows of their own.
        while batch and not line_of and _is_units(batch[0][1], positions):
            row = batch.pop(0)[1]
            units = {role: units[role] or row[at].strip("()[] ") for role, at in positions.items()}
            described += 1
            if described > 3:
                raise InputError(f"{path}: the rows below line {header.line} hold no numbers.")
        if batch:
            found, cells = zip(*batch, strict=True)
            line_of.extend(found)
            for role, at in positions.items():
                pieces[role].append("\n".join(map(str.strip, map(itemgetter(at), cells))))
    return {role: "\n".join(piece) for role, piece in pieces.items()}, units, line_of


def _is_units(row: list[str], positions: dict[str, int]) -> bool:
    """Whether a row holds words, and no number but the unit 1, where data would hold numbers."""
    cells = {role: row[at].strip().lower() for role, at in positions.items() if role not in LABELS}
    filled = [cell for cell in cells.values() if cell not in numbers.MISSING]
    if cells["time"].partition(" since ")[0].strip("()[]") in SECONDS:
        return not any(numbers.is_number(cell) and cell != "1" for cell in filled)
    timed = re.search(r"\d", cells["time"])
    return bool(filled) and not timed and not any(map(numbers.is_number, filled))


def _body(path: Path, lines: list[str], header: Header, named_rows: bool) -> Iterator[str]:
    """The lines below the header, with comments and the titles of joined files blanked."""
    separator, names = header.separator, [plain(name) for name in header.names]
    titles = set(lines[: header.line])
    padding = re.compile(f'" +(?=[{separator}])')
    descriptions = lines[header.line : header.line + 2] if _is_logger(lines[0]) else []
    for number, line in enumerate(islice(lines, header.line, None), header.line + 1):
        if line in titles or line in descriptions:
            line = ""
        elif not line[:1].isdigit() and is_comment(line):
            cells = list(map(plain, _split(_uncommented(line), separator)))
            if cells != names and sorted(cells) == sorted(names):
                raise InputError(f"{path}, line {number}: the columns change order here.")
            if named_rows and cells != names and len(cells) == len(names) and line[1:2].isalnum():
                raise InputError(
                    f"{path}, line {number}: ambiguous: a comment, or a name that begins with "
                    f"{line[0]}? Put a space after the {line[0]}, or quote the name."
                )
            line = ""
        elif '"' in line:
            line = padding.sub('"', line) if '" ' in line and separator != " " else line
        elif "# " in line:
            line = _REMARK.sub("", line)
        yield (line.replace("\t", " ").strip() if separator == " " else line.rstrip(" ")) + "\n"


def _rows(
    path: Path, lines: list[str], header: Header, named_rows: bool
) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, each with its line number and a cell for every name."""
    separator, names = header.separator, [plain(name) for name in header.names]
    width = max(at for at, name in enumerate(header.names) if name) + 1
    body = _body(path, lines, header, named_rows)
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
    first = header.line + 1
    try:
        for row in reader:
            number, first = first, header.line + reader.line_num + 1
            if len(row) != width or not row[0][:1].isdigit():
                if not "".join(row).strip(" \t\u00a0-=:|+"):  # blank, or a rule under the header
                    continue
                if row[0][:1].isalpha() and list(map(plain, row)) == names:
                    continue
                surplus = "".join(row[width:]).strip()
                if len(row) < width or surplus:
                    hint = " Quote numbers that hold commas." * (
                        separator == "," and len(row) > width
                    )
                    raise InputError(
                        f"{path}, line {number}: the row has {len(row)} cells, and the header on "
                        f"line {header.line} has {width}.{hint}"
                    )
            if reader.line_num + header.line > number:  # a quoted cell spans lines
                row = [cell.replace("\n", "¶") for cell in row]
            yield number, row
    except csv.Error as error:
        raise InputError(
            f"{path}, line {first}: a quote is misplaced or a cell is too long ({error})."
        ) from None


def _holds_dates(column: str) -> bool:
    for cell in re.finditer(r".+", column):
        if cell[0].lower() not in numbers.MISSING:
            return not numbers.is_number(cell[0])
    return False


def _join_date(dates: str, times: str, where: Callable[[int], str], options: FileOptions) -> str:
    """The `date` column joined to a `time` column that holds times of day."""
    if not (options.date_format or re.search(r"(?m)^\d\d?:\d\d", times)):
        if _holds_dates(times) or not _holds_dates(dates):
            return times
        raise InputError(
            f"{where(0)}: beside a date, the time must be a time of day such as 06:00. Describe "
            'both with observations.date_format, or ignore the date: columns = { date = "" }.'
        )
    pairs = zip(dates.split("\n"), times.split("\n"), strict=True)
    return "\n".join(
        "" if numbers.MISSING.intersection((date.lower(), time.lower())) else f"{date} {time}"
        for date, time in pairs
    )
