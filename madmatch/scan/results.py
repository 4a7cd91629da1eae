"""Builds the table of a scan from the rows of its runs, and writes it as TFS or CSV.

Numbers are written with just the digits that give them back exactly.
"""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from madmatch.interpreter.files import Files
from madmatch.scan.model import ERROR, Row, Scan
from madmatch.scan.multistart import Solution, distinct
from madmatch.tables.tfs import quoted
from madmatch.version import __version__

Cells: TypeAlias = Sequence[float] | Sequence[str]  # whole numbers are ints

_FORMULA_MARKS = ("=", "+", "-", "@")
_LONGEST_TEXT = 1000

FORMAT_VERSION = 1
OWN_COLUMNS = ("status", "tar", "ncall", "shortfalls", "objective", "found", "run", "error")
_NEARLY_MET = 1e-6  # MAD-X's default tolerance: below this `tar`, the values are worth drawing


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
    """Format a cell so that text stays on its line and no spreadsheet takes it for a formula."""
    if not isinstance(value, str):
        return repr(value)
    text = quoted(value[:_LONGEST_TEXT])[1:-1]
    return "'" * text.lstrip().startswith(_FORMULA_MARKS) + text


class Results:
    """A row for each point, or with starts for each distinct solution of each point."""

    def __init__(self, scan: Scan, rows: Sequence[Row]) -> None:
        """The `rows` are in the order of their numbers."""
        self._scan, self.runs = scan, rows
        starts = scan.starts or 1
        self._solutions: list[Solution] = []
        self._leaders: list[int] = []  # where each point's best is among them
        for first in range(0, len(rows), starts):
            self._leaders.append(len(self._solutions))
            own = rows[first : first + starts]
            self._solutions += distinct(own) if starts > 1 else [Solution(own[0], 1)]
        self._rows = [solution.best for solution in self._solutions]
        self._header: dict[str, float | str] = {
            "name": "SCAN",
            "type": "SCAN",
            "format": FORMAT_VERSION,
            "origin": f"madmatch {__version__}",
            "deck": scan.name,
            **({"starts": scan.starts, "seed": scan.seed} if scan.starts else {}),
            **{f"pin.{name}": value for name, value in scan.pins.items()},
        }
        self._taken = set(OWN_COLUMNS)
        points = [scan.grid.point((row.number - 1) // starts) for row in self._rows]
        self._scanned = {self._free(name): [p[name] for p in points] for name in scan.grid.names}
        self._values = self._varied_and_collected()

    def _free(self, wanted: str) -> str:
        name, count = wanted, 1
        while name in self._taken:
            count += 1
            name = f"{wanted}_{count}"
        self._taken.add(name)
        return name

    def _varied_and_collected(self) -> dict[str, list[float]]:
        columns = {}
        if any(row.objective is not None for row in self._rows):
            columns["objective"] = [
                math.nan if row.objective is None else row.objective for row in self._rows
            ]
        for name in dict.fromkeys(name for row in self.runs for name in row.varied):
            columns[self._free(name)] = [row.varied.get(name, math.nan) for row in self._rows]
        for index, (wanted, expression) in enumerate(self._scan.collect):
            name = self._free(wanted)
            columns[name] = [
                row.collected[index] if row.collected else math.nan for row in self._rows
            ]
            self._header[f"collect.{name}"] = expression
        return columns

    @property
    def solution_count(self) -> int:
        return sum(row.is_solution for row in self._rows)

    @property
    def table(self) -> ScanTable:
        rows = self._rows
        columns: dict[str, Cells] = {
            **self._scanned,
            "status": [row.status for row in rows],
            "tar": [row.tar for row in rows],
            "ncall": [row.ncall for row in rows],
            "shortfalls": [row.shortfalls for row in rows],
            **self._values,
        }
        if self._scan.starts:
            columns["found"] = [solution.found for solution in self._solutions]
            columns["run"] = [row.number for row in rows]
        # Last, since MAD-X takes the blanks in a text for the ends of columns.
        columns["error"] = [row.error for row in rows]
        return ScanTable(self._header, columns)

    def draw(self, files: Files, name: str) -> None:
        """Plot each point's best solution, or without a grid all solutions by their rank."""
        from madmatch.report.plots.scan import draw_scan

        chosen = self._leaders if self._scanned else list(range(len(self._rows)))
        rows = [self._rows[index] for index in chosen]
        scanned = {key: np.array(values)[chosen] for key, values in self._scanned.items()}
        results = {key: np.array(values)[chosen] for key, values in self._values.items()}
        penalties = np.array([row.tar for row in rows])
        if any(row.ncall for row in rows) and (
            not results or (penalties[np.isfinite(penalties)] > 0).any()
        ):
            results["tar"] = penalties
        failed = np.array(list(map(_has_failed, rows)))
        short = np.array([row.shortfalls > 0 for row in rows]) & ~failed
        scanned = scanned or {"solution": np.array(chosen) + 1.0}
        # The best of many starts may be on another branch at each point.
        draw_scan(files, name, scanned, results, failed, short, joined=not self._scan.starts)


def _has_failed(row: Row) -> bool:
    is_far = not row.is_solution or row.tar > _NEARLY_MET
    return row.status == ERROR or (row.fell_short and is_far)
