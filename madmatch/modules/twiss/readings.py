"""The numbers of a twiss at chosen rows, with their derivatives while a match is tracing them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import Dual, Loss, Number, Trace
from madmatch.physics.maps import Array
from madmatch.physics.optics.chromatic_tangent import ChromaticTangent
from madmatch.physics.optics.observation import Observation, Points
from madmatch.physics.optics.solution import Solution
from madmatch.physics.optics.tangent import NoDerivative, PlaceTangent, Tangent
from madmatch.physics.optics.twiss import CHROMATIC

_SINGLE_ROWS = 40  # after so many different ones, a deck is reading the whole table


class Traced(NamedTuple):
    trace: Trace
    tangent: Tangent | None  # unless no variable acts on the optics
    losses: list[Loss]  # of the strengths and initial values


class Readings:
    def __init__(self, solution: Solution, traced: Traced | None) -> None:
        self.solution, self._traced = solution, traced
        self._places: dict[tuple[int, ...], Observation] = {}
        self._tangents: dict[tuple[int, ...], PlaceTangent] = {}
        self._chromatic: ChromaticTangent | None = None
        self._columns: dict[tuple[str, tuple[int, ...] | None], list[Number]] = {}
        self._expected: dict[int, int] = {}  # rows, whose columns are kept under None

    def at(self, points: Points | None, with_derivatives: bool) -> Readings:
        """Return the readings of the same optics at other points, or else at the exits."""
        return Readings(self.solution.at(points), self._traced if with_derivatives else None)

    def summary(self, name: str) -> Number:
        value = self.solution.summary(name)
        return self._dual(
            name, [value], lambda tangent: tangent.summary(name, self.solution)[None]
        )[0]

    def expect(self, rows: tuple[int, ...]) -> None:
        """Read these rows together, once any of them is asked for."""
        self._expected = self._expected or {row: index for index, row in enumerate(rows)}

    def at_row(self, name: str, row: int) -> Number:
        if row in self._expected:
            if (name, None) not in self._columns:
                self._columns[name, None] = self.at_rows(name, tuple(self._expected))
            return self._columns[name, None][self._expected[row]]
        if len(self._places) < _SINGLE_ROWS or (row,) in self._places:
            return self.at_rows(name, (row,))[0]
        if (name, ()) not in self._columns:
            self._columns[name, ()] = self.at_rows(
                name, tuple(range(len(self.solution.points.rows)))
            )
        return self._columns[name, ()][row]

    def at_rows(self, name: str, rows: tuple[int, ...]) -> list[Number]:
        """Read one of the solution's `COLUMNS` at these rows."""
        if (name, rows) not in self._columns:
            if rows not in self._places:
                self._places[rows] = self.solution.observe(np.array(rows, np.intp))
            values = self.solution.column(name, self._places[rows]).tolist()
            if name in CHROMATIC and not self.solution.chrom:
                return list(values)
            self._columns[name, rows] = self._dual(
                name, values, partial(self._gradients, name, rows)
            )
        return self._columns[name, rows]

    def _gradients(self, name: str, rows: tuple[int, ...], tangent: Tangent) -> Array:
        if name in CHROMATIC:
            self._chromatic = self._chromatic or ChromaticTangent(tangent, self.solution)
            return self._chromatic.column(name, self._places[rows])
        if rows not in self._tangents:
            self._tangents[rows] = PlaceTangent(tangent, self._places[rows])
        return self._tangents[rows].column(name)

    def _dual(
        self, name: str, values: list[float], gradients: Callable[[Tangent], Array]
    ) -> list[Number]:
        numbers: list[Number] = list(values)
        if self._traced is None or self._traced.trace.is_over:
            return numbers
        trace, tangent, losses = self._traced
        if tangent is not None:
            try:
                numbers = list(map(Dual, values, gradients(tangent), repeat(trace)))
            except NoDerivative as failure:
                losses = [trace.loss(f"{name} has no exact derivative {failure}".strip())]
        for loss in losses:
            numbers = list(map(loss.applied_to, numbers))
        return numbers

    def underived(self, name: str, value: Number) -> Number:
        """Mark a value that may depend on the variables in a way whose derivative is unknown."""
        if self._traced is None:
            return value
        return self._traced.trace.loss(f"{name} has no exact derivative").applied_to(value)

    def forget_derivatives(self) -> None:
        self._traced = self._chromatic = None
        self._columns.clear()
        self._tangents.clear()
