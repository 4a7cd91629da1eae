"""The tables of `ptc_twiss`, whose columns are computed when they are first read."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.autodiff.power_series import Series
from madmatch.lattice.layout import Layout
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Place
from madmatch.modules.ptc.optics import SUMMARY, Optics
from madmatch.modules.ptc.tables import as_number
from madmatch.modules.twiss.element_columns import APERTURES, TEXTS
from madmatch.modules.twiss.tables import BEAM_HEADER, BUILT_IN, DEFAULT_COLUMNS
from madmatch.physics.maps import Indices
from madmatch.physics.optics.observation import R_MATRIX
from madmatch.physics.optics.solution import COLUMNS
from madmatch.tables.table import Column, Header, Table

_EIGENVECTORS = frozenset(f"eign{i}{j}" for i in "123456" for j in "123456")


class PtcTwissTable(Table):
    differentiable = True
    hidden_columns = ("apertype", *APERTURES)
    unsupported = _EIGENVECTORS | {"eign"}

    def __init__(self, name: str, optics: Optics, rows: Indices, rmatrix: bool) -> None:
        """Each point of the `optics` lies in one of the layout's `rows`."""
        super().__init__(name, "twiss")
        self._optics, self._rows, self._rmatrix = optics, rows, rmatrix
        self._layout, self._trace = optics.expansion.layout, optics.expansion.trace
        self.of_user: dict[str, list[Number]] = {}
        self._computed: dict[str, Column] = {}

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def columns(self) -> list[str]:
        return [*DEFAULT_COLUMNS, *self.of_user]

    @property
    def text_columns(self) -> list[str]:
        return [name for name in TEXTS if name in DEFAULT_COLUMNS]

    @property
    def header(self) -> Header:
        beam = self._layout.beam
        return {
            "sequence": self._layout.section.layout.name.upper(),
            "particle": beam.particle.upper(),
            **{name: beam.values[name] for name in BEAM_HEADER},
            **{name: float(self._optics.summary(name).value) for name in ("deltap", *SUMMARY)},
        }

    def header_number(self, name: str) -> Number | None:
        return as_number(self._optics.summary(name), self._trace) if name in SUMMARY else None

    def find(self, place: Place) -> int | None:
        return self.row_of(self._layout.section.layout.find(place))

    def row_of(self, row_in_layout: int | None) -> int | None:
        """An element with several rows is found at the first."""
        row = None if row_in_layout is None else self._layout.section.index_of(row_in_layout)
        return None if row is None else int(self._rows.searchsorted(row))

    def layout_rows(self) -> tuple[Layout, Indices]:
        section = self._layout.section
        return section.layout, section.rows[self._rows]

    def selected(self, selection: Selection) -> Indices:
        return np.flatnonzero(np.isin(self._rows, selection.rows(self._layout.section)))

    def expand(self, columns: tuple[str, ...]) -> Iterator[str]:
        return self._layout.columns.expand(columns)

    def _of_beam(self, name: str) -> Series | None:
        return None if name in R_MATRIX and not self._rmatrix else self._optics.column(name)

    def number(self, column: str, row: int) -> Number | None:
        if column in self.of_user:
            number = self.of_user[column][row]
            return number if self._trace and not self._trace.is_over else plain(number)
        if (series := self._of_beam(column)) is not None:
            return as_number(series[row], self._trace)
        value = super().number(column, row)
        if value is None or self._trace is None or column in COLUMNS or column == "l":
            return value
        return self._trace.loss(f"{column} has no exact derivative").applied_to(value)

    def column(self, name: str) -> Column | None:
        if name in self.of_user:
            return np.array(list(map(plain, self.of_user[name])))
        if name not in BUILT_IN or name == "re":
            return None
        if name not in self._computed:
            self._computed[name] = self._built_in(name)
        return self._computed[name]

    def _built_in(self, name: str) -> Column:
        if name in TEXTS:
            texts = self._layout.columns.texts(name)
            return [texts[row] for row in self._rows.tolist()]
        if name == "s":
            return self._optics.positions
        if (series := self._of_beam(name)) is not None:
            return series.value
        return (
            np.zeros(self.size)
            if name in COLUMNS
            else self._layout.columns.numbers(name, of_ptc=True)[self._rows]
        )

    def written_column(self, name: str) -> Column | None:
        values = self.column(name)
        is_upper = isinstance(values, list) and name != "comments"
        return [str(text).upper() for text in values] if values is not None and is_upper else values


class PtcSummaryTable(Table):
    differentiable = True

    def __init__(self, name: str, optics: Optics) -> None:
        super().__init__(name, "summ")
        self._optics = optics

    @property
    def size(self) -> int:
        return 1

    @property
    def columns(self) -> list[str]:
        return SUMMARY

    def column(self, name: str) -> Column | None:
        return self._optics.summary(name).value[None] if name in SUMMARY else None

    def number(self, column: str, row: int) -> Number | None:
        if column not in SUMMARY:
            return None
        return as_number(self._optics.summary(column), self._optics.expansion.trace)
