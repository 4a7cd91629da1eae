"""Points from a TFS or CSV file, as programs and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from madmatch.errors import DeckError, Message
from madmatch.interpreter.files import explained
from madmatch.scan.grid import Axis, checked_axis, decimal, is_number
from madmatch.scan.results import OWN_COLUMNS
from madmatch.source import decode
from madmatch.syntax.grammar import is_name
from madmatch.tables import tfs

_TFS = re.compile(r"^\s*\$\s*%", re.MULTILINE)  # its line of types
_COMMENTS = ("#", "!")
_DELIMITERS = ";\t,|"  # the comma comes late, since with the others it is a decimal mark
_UNIT = re.compile(r"\[.*\]|\(.*\)|-|\w+/\w+.*")
_BARE_UNIT = re.compile(
    r"(?:[numkMGT]?(?:m|rad|s|eV|V|T|Tm|A|Hz)|cm|[Dd]eg(?:rees?)?|(?:[Mm]et(?:er|re)|[Rr]adian)s?"
    r"|[kmgt]ev|turns?|sigma|pi|none|a\.u\.)\d?|"
)
_UNIT_AFTER_NAME = re.compile(r"(?<=\w)\s*(?:\[.*\]|\(.*\))$")
# In a scan's own table, these follow the scanned names.
_RESULTS = re.compile(r"\bstatus([,;\t ]) *tar\1 *ncall\b", re.IGNORECASE)
_PERHAPS_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_points(name: str, folder: Path, warn: Callable[[Message], None]) -> Axis:
    """Read a file that has a column for each variable and a row for each point."""
    with explained("read", name):
        data = (folder / name).read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DeckError(f"'{name}' is a workbook or an archive", hint="save the points as CSV")
    text = decode(data).replace("\N{MINUS SIGN}", "-")
    is_of_scan = _RESULTS.search(text) is not None
    if _TFS.search(text):
        table = tfs.parse(text, name, None)
        numbers, labels = table.numbers, list(table.texts)
        if is_of_scan:
            scanned = _before_results(table.columns)
            numbers, labels = {key: numbers[key] for key in scanned if key in numbers}, []
    else:
        numbers, labels = _csv_columns(text, name)
    if not any(numbers.values()):
        raise DeckError(f"'{name}' has no {'scanned name' if is_of_scan else 'column of numbers'}")
    if is_of_scan:
        numbers = _as_scanned(numbers, has_starts=bool(re.search(r"(?i)\bfound\W+run\b", text)))
    for label in labels:
        warn(Message("warning", f"the column '{label}' of '{name}' is text, and is left out"))
    return checked_axis(numbers)


def _before_results(names: list[str]) -> list[str]:
    return list(takewhile(lambda name: name.lower() != "status", names))


def _as_scanned(columns: dict[str, list[float]], has_starts: bool) -> dict[str, list[float]]:
    """Recover the scanned points from the table of an earlier scan.

    A scan's table renames what it needs for itself, and repeats a point for each solution.
    """
    renamed = {f"{name}_2": name for name in OWN_COLUMNS}
    points = list(zip(*columns.values(), strict=True))
    if has_starts:
        points = list(dict.fromkeys(points))
    return {renamed.get(key, key): [each[i] for each in points] for i, key in enumerate(columns)}


def _csv_columns(text: str, file: str) -> tuple[dict[str, list[float]], list[str]]:
    """Return the numeric columns of a CSV text, and the names of the others."""
    header, *rows = _header_and_rows(text, file)
    if _RESULTS.search(text):
        width = len(_before_results(header.cells))
        header, *rows = (_Row(line, cells[:width]) for line, cells in (header, *rows))
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise DeckError(
                f"{file}:{row.line}: this row has more values than line {header.line} has names",
                hint="with decimal commas, separate the columns by ';'",
            )
        row.cells.extend([""] * (len(header.cells) - len(row.cells)))
    _refuse_doubtful_commas(rows, file)
    numbers: dict[str, list[float]] = {}
    labels = []
    for index, name in enumerate(header.cells):
        cells = [row.cells[index] for row in rows]
        if not name and (index == 0 or not any(cells)):
            continue  # the index of a data frame, or a spreadsheet's margin
        if name in numbers:
            raise DeckError(f"{file}:{header.line}: there are two columns '{name}'")
        if any(cell[:1].isalpha() for cell in cells) and not any(map(_is_number, cells)):
            labels.append(name)
            continue
        numbers[name] = []
        for row, cell in zip(rows, cells, strict=True):
            if not _is_number(cell):
                problem = f"'{cell}' is not a number" if cell else "a number is missing"
                raise DeckError(f"{file}:{row.line}: in column '{name}', {problem}")
            numbers[name].append(float(decimal(cell.replace(",", "."))))
    return numbers, labels


def _header_and_rows(text: str, file: str) -> list[_Row]:
    """Return the row of names, followed by the rows of data.

    A title may stand above the names, and a line of units, such as `[m]` or `m`, below them.
    """
    rows = _rows(text, file)
    first = next((i for i, row in enumerate(rows) if _holds_numbers(row, rows[-1])), None)
    if first is None:
        raise DeckError(f"'{file}' has no row of numbers")
    above = [row for row in rows[:first] if not _is_comment(row)] or rows[:first][-1:]
    if not above:
        raise DeckError(f"'{file}' needs the names of the variables in a line above the numbers")
    line, (leading, *others) = above[-1 - (len(above) > 1 and _holds_units(*above[-2:]))]
    # NumPy writes the names as a comment.
    names = [leading.lstrip("#! ")] * (leading not in _COMMENTS) + others
    names = [_UNIT_AFTER_NAME.sub("", name) for name in names]
    return [_Row(line, names), *(row for row in rows[first:] if not _is_comment(row))]


def _rows(text: str, file: str) -> list[_Row]:
    """Split a CSV text into rows, and drop the blank ones."""
    lines = [line.strip(" ") for line in text.split("\n")]
    results = _RESULTS.search(text)  # whose errors may hold any mark
    delimiter = results[1] if results else _delimiter([line for line in lines if line.strip()])
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DeckError(f"{file}:{reader.line_num}: this is not CSV: {error}") from None
    return [row for row in rows if any(row.cells)]


def _delimiter(lines: list[str]) -> str:
    """Guess the delimiter from the last row.

    A comma is a decimal mark if there is none between the names.
    """
    filled = [line for line in lines if not line.startswith(_COMMENTS)]
    last = re.sub(r'"[^"]*"', "", filled[-1]) if filled else ""
    mark = next((mark for mark in _DELIMITERS if mark in last), " ")
    if mark == "," and all(map(_is_number, last.split())):
        for candidates in (filled, lines):
            if worded := [line for line in candidates if not all(map(_is_number, line.split()))]:
                return "," if "," in worded[-1] else " "
    return mark


def _is_comment(row: _Row) -> bool:
    return row.cells[0].startswith(_COMMENTS) and not row.cells[0].endswith(("!", "?", "N/A"))


def _is_number(cell: str) -> bool:
    return is_number(cell.replace(",", "."))


def _holds_units(above: _Row, row: _Row) -> bool:
    """Whether `row` holds units below the names, rather than names below a title."""
    if any(_UNIT.fullmatch(cell) for cell in row.cells):
        return True
    names = [cell.lower() for cell in above.cells if cell]
    if len(names) < sum(map(bool, row.cells)) or not all(map(is_name, names)):
        return False
    cells = [_UNIT_AFTER_NAME.sub("", cell) for cell in row.cells]
    return all(_BARE_UNIT.fullmatch(cell) or not is_name(cell.lower()) for cell in cells)


def _holds_numbers(row: _Row, last: _Row) -> bool:
    """Whether `row` holds data, rather than a title with a year in it."""
    filled = [cell for cell in row.cells if cell]
    numbers = sum(map(_is_number, filled))
    is_full = len(filled) == sum(map(bool, last.cells))
    return not _is_comment(row) and (_is_number(filled[0]) or (numbers > 0 and is_full))


def _refuse_doubtful_commas(rows: list[_Row], file: str) -> None:
    cells = [(row.line, cell) for row in rows for cell in row.cells if _is_number(cell)]
    with_comma = [(line, cell) for line, cell in cells if "," in cell]
    if with_comma and (
        all(_PERHAPS_THOUSANDS.fullmatch(cell) for _, cell in with_comma)
        or any("." in cell for _, cell in cells)
    ):
        line, cell = with_comma[0]
        raise DeckError(
            f"{file}:{line}: the comma in '{cell}' may mark decimals or thousands",
            hint="write the numbers with a decimal point, and nothing between thousands",
        )
