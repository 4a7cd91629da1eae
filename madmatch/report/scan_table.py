"""A scan's table, as TFS or CSV. Numbers have just the digits that give them back exactly."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from madmatch.tables.tfs import quoted

Cells: TypeAlias = Sequence[float] | Sequence[str]  # whole numbers are ints

_FORMULA_MARKS = ("=", "+", "-", "@")
_LONGEST_TEXT = 1000


class ScanTable(NamedTuple):
    header: Mapping[str, float | str]
    columns: Mapping[str, Cells]

    def lines(self, file: str = "") -> Iterator[str]:
        return self._csv() if file.lower().endswith(".csv") else self._tfs()

    def _tfs(self) -> Iterator[str]:
        for name, value in self.header.items():
            yield f"@ {name.upper():16} {_tfs_type(value):3} {_tfs_word(value)}"
        columns = []
        for name, cells in self.columns.items():
            words = [name.upper(), _tfs_type(cells[0]), *map(_tfs_word, cells)]
            justify = str.ljust if isinstance(cells[0], str) else str.rjust
            width = max(map(len, words))
            columns.append([justify(word, width) for word in words])
        for index, row in enumerate(zip(*columns, strict=True)):
            yield f"{'*$ '[min(index, 2)]} {'  '.join(row)}".rstrip()

    def _csv(self) -> Iterator[str]:
        for row in (self.columns, *zip(*self.columns.values(), strict=True)):
            line = io.StringIO()
            csv.writer(line, lineterminator="").writerow(map(_csv_cell, row))
            yield line.getvalue()


def _tfs_type(value: float | str) -> str:
    return "%s" if isinstance(value, str) else "%d" if isinstance(value, int) else "%le"


def _tfs_word(value: float | str) -> str:
    return quoted(value[:_LONGEST_TEXT]) if isinstance(value, str) else repr(value)


def _csv_cell(value: float | str) -> str:
    """A text stays on its line, and no spreadsheet takes it for a formula."""
    if not isinstance(value, str):
        return repr(value)
    text = quoted(value[:_LONGEST_TEXT])[1:-1]
    return "'" * text.lstrip().startswith(_FORMULA_MARKS) + text
