"""The numbers of a twiss at chosen rows, with their derivatives while a match is tracing them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from madmatch.optics.chromatic_tangent import ChromaticTangent
from madmatch.optics.maps import Array
from madmatch.optics.observation import Observation, Points
from madmatch.optics.solution import Solution
from madmatch.optics.tangent import NoDerivative, PlaceTangent, Tangent
from madmatch.optics.twiss import CHROMATIC
from madmatch.values.dual import Dual, Number, Trace

_SINGLE_ROWS = 40  # after so many different ones, a deck is reading the whole table


class Readings:
    def __init__(self, solution: Solution, traced: tuple[Tangent, Trace] | None) -> None:
        self.solution, self._traced = solution, traced
        self._places: dict[tuple[int, ...], Observation] = {}
        self._tangents: dict[tuple[int, ...], PlaceTangent] = {}
        self._chromatic: ChromaticTangent | None = None
        self._columns: dict[tuple[str, tuple[int, ...]], list[Number]] = {}

    def at(self, points: Points | None, with_derivatives: bool) -> Readings:
        """Of the same optics at other points, or else at the exits."""
        return Readings(self.solution.at(points), self._traced if with_derivatives else None)

    def summary(self, name: str) -> Number:
        value = self.solution.summary(name)
        return self._dual([value], lambda tangent: tangent.summary(name, self.solution)[None])[0]

    def at_row(self, name: str, row: int) -> Number:
        if len(self._places) < _SINGLE_ROWS or (row,) in self._places:
            return self.at_rows(name, (row,))[0]
        if (name, ()) not in self._columns:
            self._columns[name, ()] = self.at_rows(
                name, tuple(range(len(self.solution.points.rows)))
            )
        return self._columns[name, ()][row]

    def at_rows(self, name: str, rows: tuple[int, ...]) -> list[Number]:
        """One of the solution's `COLUMNS`."""
        if (name, rows) not in self._columns:
            if rows not in self._places:
                self._places[rows] = self.solution.observe(np.array(rows, np.intp))
            values = self.solution.column(name, self._places[rows]).tolist()
            if name in CHROMATIC and not self.solution.chrom:
                return list(values)
            self._columns[name, rows] = self._dual(values, partial(self._gradients, name, rows))
        return self._columns[name, rows]

    def _gradients(self, name: str, rows: tuple[int, ...], tangent: Tangent) -> Array:
        if name in CHROMATIC:
            self._chromatic = self._chromatic or ChromaticTangent(tangent, self.solution)
            return self._chromatic.column(name, self._places[rows])
        if rows not in self._tangents:
            self._tangents[rows] = PlaceTangent(tangent, self._places[rows])
        return self._tangents[rows].column(name)

    def _dual(self, values: list[float], gradients: Callable[[Tangent], Array]) -> list[Number]:
        if self._traced is not None:
            tangent, trace = self._traced
            try:
                return [
                    Dual(value, row, trace)
                    for value, row in zip(values, gradients(tangent), strict=True)
                ]
            except NoDerivative:
                trace.lost = True
        return list(values)

    def untraceable(self) -> None:
        """Something is being read that depends on the variables in a way that is not carried."""
        if self._traced is not None:
            self._traced[1].lost = True

    def forget_derivatives(self) -> None:
        self._traced = self._chromatic = None
        self._columns.clear()
        self._tangents.clear()
