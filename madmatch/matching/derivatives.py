"""Derivatives: the problem's own where it has them, and otherwise finite differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from madmatch.matching.limits import Limits
from madmatch.matching.problem import InvalidProblem, Mask, Point, Problem, Vector
from madmatch.matching.settings import Settings

Function: TypeAlias = Callable[[Vector], Point | None]

_RELATIVE_STEP = 1e-6  # optics are noisier than the last digit
_STEP_AT_ZERO = 1e-8
_SHARE_OF_MADX_STEP = 1e-2
_SHORTEST_STEP = 1e-13  # relative
_ROUND_OFF = 1e-11  # a relative difference that is mostly round-off
_FLAT = 1e-12  # a slope that is round-off
_SECANT = 1e-5
_FAINT = 1e-9  # a change of a value that may be only the round-off of the optics
_COLLINEAR = 0.8  # the cosine from which Broyden's update stands in for a difference


class Derivatives:
    def __init__(
        self, problem: Problem, limits: Limits, factors: Vector, settings: Settings | None
    ) -> None:
        """Differentiate the errors times `factors`. Without `settings`, `step` is as in MAD-X."""
        self._variables, self._limits, self._factors = problem.variables, limits, factors
        self._as_madx, settings = settings is None, settings or {}
        self._exact = None if settings.get("grad") else problem.jacobian
        self._may_difference = settings.get("grad", True)
        self._broyden = settings.get("broyden", False)
        self._central = False
        self._exact_worked = self.differenced = False  # the last time
        self._idle = np.zeros(len(problem.variables), bool)  # not even a secant showed an effect
        self._last: tuple[Point, Vector] | None = None

    def known_at(self, point: Point) -> Vector | None:
        return self._last[1] if self._last is not None and self._last[0] is point else None

    def at(self, point: Point, counting: Mask, evaluate: Function) -> Vector:
        """Return the Jacobian at `point`. `counting` marks the rows that matter there."""
        matrix = self._given(point)
        missing = ~np.isfinite(matrix)
        self.differenced = bool(missing.any())
        if self.differenced and not self._may_difference:
            raise InvalidProblem(
                "a derivative is not available, and grad=false forbids finite differences",
                setting="grad",
            )
        updated = self._broyden_columns(point)
        for index in np.flatnonzero(missing.any(axis=0)).tolist():
            column = (
                updated[index] if index in updated else self._difference(point, index, evaluate)
            )
            matrix[:, index] = np.where(missing[:, index], column, matrix[:, index])
        if not self.differenced and self._may_difference:
            self._add_secants(point, matrix, counting, evaluate)
        self._last = point, matrix
        return matrix

    def refine(self) -> bool:
        """Make the differences more accurate and more costly from now on, if they can be."""
        if not self.differenced or self._central:
            return False
        self._central, self._broyden, self._last = not self._broyden, False, None
        return True

    def central_differences(self, point: Point, evaluate: Function) -> Vector:
        columns = [self._difference(point, i, evaluate, central=True) for i in range(len(point.x))]
        return np.array(columns).T

    def _given(self, point: Point) -> Vector:
        exact = None if self._exact is None else self._exact(point.x)
        if exact is None and not self._exact_worked:
            self._exact = None  # it is not this one point that has none
        self._exact_worked = exact is not None
        if exact is None:
            return np.full((len(point.values), len(point.x)), np.nan)
        return exact * self._factors[:, None]

    def _broyden_columns(self, point: Point) -> dict[int, Vector]:
        if not self._broyden or self._last is None:
            return {}
        before, matrix = self._last
        step = point.x - before.x
        length = float(np.linalg.norm(step))
        model_error = point.values - before.values - matrix @ step
        return {
            index: matrix[:, index] + model_error * step[index] / length**2
            for index in np.flatnonzero(np.abs(step) > _COLLINEAR * length).tolist()
        }

    def _add_secants(
        self, point: Point, matrix: Vector, counting: Mask, evaluate: Function
    ) -> None:
        """Replace the zero slopes of variables that stand at zero by secants.

        A magnet that starts from zero often acts in second order only, like a solenoid on β.

        Its slope is then exactly zero, and would hold it there. A secant shows the way out.
        """
        flat = np.abs(matrix[counting]).max(axis=0, initial=0.0) < _FLAT
        for index in np.flatnonzero(flat & (point.x == 0) & ~self._idle & counting.any()).tolist():
            step = max(_SECANT, self._size(index, 0.0))
            column = self._difference(point, index, evaluate, step)
            faint = (column != 0) & (np.abs(column) * step < _FAINT * np.abs(self._factors))
            if faint[counting].any():  # a true secant grows with its step, and round-off shrinks
                longer = self._difference(point, index, evaluate, 10 * step)
                column[faint & (longer * column < 3 * column**2)] = 0.0
            matrix[counting, index] = column[counting]
            self._idle[index] = not column[counting].any()

    def _size(self, index: int, value: float) -> float:
        variable, start = self._variables[index], abs(self._limits.start[index])
        if variable.rstp and value:
            return max(variable.rstp, _SHORTEST_STEP) * value
        if self._as_madx:
            given = _SHARE_OF_MADX_STEP * abs(variable.step)
            return max(_RELATIVE_STEP * value, given or _STEP_AT_ZERO * (value < 1e-4))
        if variable.step:
            return max(abs(variable.step), _SHORTEST_STEP * value)
        # The start tells the variable's scale, which its value forgets on the way through zero.
        return float(max(_RELATIVE_STEP * max(value, start / 10), _STEP_AT_ZERO * (start == 0)))

    def _difference(
        self,
        point: Point,
        index: int,
        evaluate: Function,
        least: float = 0.0,
        central: bool = False,
    ) -> Vector:
        value, lower, upper = point.x[index], self._limits.lower[index], self._limits.upper[index]
        size = max(least, self._size(index, abs(value)))
        ends = []
        for step in (size, -size) if upper - value >= min(size, value - lower) else (-size, size):
            x = point.x.copy()
            x[index] = min(max(value + step, lower), upper)
            if x[index] != value and (found := evaluate(x)) is not None:
                ends.append((x[index], found.values))
                if not (central or self._central):
                    break
        if not ends:
            return np.zeros(len(point.values))
        (a, at_a), (b, at_b), *_ = *ends, (value, point.values)
        is_round_off = (np.abs(at_a - at_b) <= _ROUND_OFF * np.abs(at_b)).all()
        if is_round_off and size < _STEP_AT_ZERO and not self._as_madx:
            # The value is small by accident, and is no measure of the variable.
            return self._difference(point, index, evaluate, _STEP_AT_ZERO, central)
        column: Vector = (at_a - at_b) / (a - b)
        return column
