"""TFS, the table format of MAD: `@` header lines, `*` column names, `$` column types, then rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import repeat

import numpy as np

from madmatch.errors import DeckError
from madmatch.source import Position, Source
from madmatch.tables.formats import Formats
from madmatch.tables.table import Column, Header, StoredTable

_WORD = re.compile(r'"[^"]*"|\S+')
_ROWS_AT_ONCE = 1000  # as Python objects, numbers take four times the memory
_BOOLEANS = {"true": 1.0, "false": 0.0}  # in columns of type %b, as tfs-pandas writes them
_UNQUOTABLE = re.compile(r'["\x00-\x1f\x7f-\x9f\u2028\u2029]')


def quoted(text: str) -> str:
    """Quote a text. TFS has no escapes, so what would end the string or the line is replaced."""
    return '"' + _UNQUOTABLE.sub(lambda found: "'" if found[0] == '"' else " ", text) + '"'


def lines(header: Header, columns: Mapping[str, Column], formats: Formats) -> Iterator[str]:
    for name, value in header.items():
        if isinstance(value, str):
            yield f"@ {name.upper():16} %{len(value):02}s {quoted(value)}"
        else:
            yield f"@ {name.upper():16} %le  {formats.number(value)}"

    names, types, template = ["*"], ["$"], [""]
    varying: list[Column] = []
    size = 0
    for name, values in columns.items():
        size = len(values)
        heading = formats.text if isinstance(values, list) else formats.real_as_text
        names.append(heading % name.upper())
        types.append(heading % ("%s" if isinstance(values, list) else "%le"))
        if isinstance(values, list):
            template.append(formats.text + " ")
            varying.append(values)
        elif size and (values == values[0]).all():
            # Most columns of a full twiss table are zero throughout; they are formatted once.
            template.append(formats.number(values[0] + 0.0))
        else:
            template.append("%s" if formats.is_hexadecimal else formats.real)
            varying.append(values)
    yield " ".join(names)
    yield " ".join(types)
    row = " ".join(template)
    if not varying:
        yield from repeat(row, size)
    for start in range(0, size, _ROWS_AT_ONCE):
        cells = [_cells(values[start : start + _ROWS_AT_ONCE], formats) for values in varying]
        yield from map(row.__mod__, zip(*cells, strict=True))


def _cells(values: Column, formats: Formats) -> list[str] | list[float]:
    """Return the values as the template of a row takes them."""
    if isinstance(values, list):
        spelling = {text: quoted(text) for text in set(values)}
        return [spelling[text] for text in values]
    numbers: list[float] = (values + 0.0).tolist()
    return list(map(formats.number, numbers)) if formats.is_hexadecimal else numbers


def parse(text: str, file_name: str, table_name: str | None) -> StoredTable:
    """Parse TFS text into a table called `table_name`, or else what its header says."""
    header: dict[str, float | str] = {}
    names: list[str] = []
    types: list[str] = []
    rows: list[list[str]] = []
    row_offsets: list[int] = []
    offset = 0

    def fault(problem: str, at: int) -> DeckError:
        return DeckError(problem, Position(Source(file_name, text, text), at))

    for line in text.split("\n"):
        start, offset = offset, offset + len(line) + 1
        mark = line.lstrip()[:1]
        if mark in ("", "#", "!"):
            continue
        if mark == "@":
            header.update(_header_entry(line.lstrip()[1:]))
        elif mark == "*":
            names = line.lstrip()[1:].lower().split()
        elif mark == "$":
            types = line.lstrip()[1:].split()
        else:
            rows.append(_WORD.findall(line))
            row_offsets.append(start)
            if not names:
                raise fault("a row comes before the '*' line with the column names", start)
            if len(rows[-1]) != len(names):
                raise fault(f"this row has {len(rows[-1])} values for {len(names)} columns", start)
    if not names or len(types) != len(names):
        raise DeckError(
            f"'{file_name}' needs a '*' line of column names and a '$' line with a type for each"
        )

    numbers: dict[str, list[float]] = {}
    texts: dict[str, list[str]] = {}
    for index, (name, column_type) in enumerate(zip(names, types, strict=True)):
        words = [row[index] for row in rows]
        if column_type.endswith("s"):
            texts[name] = [word.strip('"') for word in words]
            continue
        try:
            numbers[name] = np.array(words, float).tolist()
        except ValueError:
            values = [_number(word) for word in words]
            numbers[name] = [value for value in values if value is not None]
            if None in values:
                bad = values.index(None)
                raise fault(
                    f"'{words[bad]}' in column '{name}' is not a number", row_offsets[bad]
                ) from None

    table_type = str(header.pop("type", "user")).lower()
    own_name = str(header.pop("name", table_type)).lower()
    return StoredTable(
        table_name or own_name, table_type, numbers, texts, list(dict.fromkeys(names)), header
    )


def _header_entry(line: str) -> dict[str, float | str]:
    words = line.split(maxsplit=2)
    if len(words) < 3:
        return {}
    name, entry_type, value = words
    number = None if entry_type.endswith("s") else _number(value)
    return {name.lower(): value.strip().strip('"') if number is None else number}


def _number(word: str) -> float | None:
    word = word.strip().lower()
    if word in _BOOLEANS:
        return _BOOLEANS[word]
    try:
        return float.fromhex(word) if "x" in word else float(word.replace("d", "e"))
    except (ValueError, OverflowError):
        return None
