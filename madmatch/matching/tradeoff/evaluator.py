"""Values and gradients at any point within the limits, and the functions that are made of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from madmatch.matching.problem import EPSILON, Mask, Point, Problem, Vector
from madmatch.matching.result import Effort, Finished, Status
from madmatch.matching.search import Search
from madmatch.matching.settings import Controls
from madmatch.matching.stopping import Rules

Level = TypeVar("Level", float, Vector)

_STEP = EPSILON ** (1 / 3)  # of a central difference, relative to the variable's size
_BENT = 1e-7  # a second difference, relative to the value, that is safely above round-off
_TRIAL_STEP = 0.1  # of a variable's size: a step that shows how much a function changes
_INFLATED = 30.0  # a size of so many times the value, or 1, needs a check
_OFFSET = 100.0  # a value of so many times its change costs no digits that matter


class Sample(NamedTuple):
    point: Point
    jacobian: Vector  # of the point's `errors`


# A value and its gradient, given the constraints that count in a penalty.
Function: TypeAlias = Callable[[Sample, Mask], tuple[float, Vector]]


def row(index: int) -> Function:
    """Return the function that reads one of the problem's errors."""
    return lambda sample, _: (float(sample.point.errors[index]), sample.jacobian[index])


def penalty(weights: Vector) -> Function:
    def function(sample: Sample, counting: Mask) -> tuple[float, Vector]:
        residuals = sample.point.residuals * counting
        return float(residuals @ residuals), 2 * (residuals * weights) @ sample.jacobian

    return function


def squared_distance(origin: Vector, units: Vector | float = 1.0) -> Function:
    def function(sample: Sample, _: Mask) -> tuple[float, Vector]:
        offset = (sample.point.x - origin) / units
        return float(offset @ offset), 2 * offset / units

    return function


def blend(first: Function, second: Function, share: float) -> Function:
    def function(sample: Sample, counting: Mask) -> tuple[float, Vector]:
        (a, slope_a), (b, slope_b) = first(sample, counting), second(sample, counting)
        return a + share * b, slope_a + share * slope_b

    return function


class _CurveRules(Rules):
    """Rules that keep the start as the best point, until one is chosen from the whole curve."""

    def __init__(self, problem: Problem, controls: Controls, maxcall: int) -> None:
        super().__init__(problem, controls, -math.inf)
        self._maxcall = maxcall

    def prefers(self, point: Point, best: Point) -> bool:
        return False

    def before_call(self, best: Point | None) -> None:
        super().before_call(best)
        if 0 < self._maxcall <= self._controls.ncall:
            raise Finished(Status.MAXCALL)


class CurveEvaluator(Search):
    """Evaluates the problem along a curve, with more accurate derivatives than a search needs."""

    faults: tuple[type[Exception], ...] = (ArithmeticError, ValueError)  # of the problem's own

    def __init__(
        self, problem: Problem, start: Vector, maxcall: int, controls: Controls | None = None
    ) -> None:
        super().__init__(problem, start, {"jstra": 2}, controls)
        self.rules, self.maxcall = _CurveRules(problem, self.controls, maxcall), maxcall
        self.target: float | None = None  # the value of F that the result is to be held against
        self.differenced = False  # a gradient has needed finite differences
        self.coarseness = 1.0  # how much a large constant in F or H adds to their round-off
        self._sizes, self._tolerates_errors = np.ones(len(start)), False
        self._exact, self._exact_worked = problem.jacobian, False

    def effort(self, status: Status, earlier: Effort) -> Effort:
        effort = super().effort(status, earlier)._replace(last_step=0.0, passed_over=None)
        if self.problem.has_objective:
            return effort._replace(goal=self.target)
        return effort._replace(tolerance=self.target)

    def _point(self, x: Vector) -> Point | None:
        try:
            return super()._point(x)
        except self.faults:
            if self._tolerates_errors:
                return None
            raise

    @contextmanager
    def tolerating_errors(self) -> Iterator[None]:
        """Treat errors as invalid points, for trials off the curve that nobody asked for."""
        self._tolerates_errors = True
        try:
            yield
        finally:
            self._tolerates_errors = False

    def fall_back(self, x: Vector, point: Point | None) -> None:
        """Leave the variables at `x`, whose `point` is None if it is invalid."""
        self.best, self.limits.start = point, x

    def sizes(self, x: Vector) -> Vector:
        """Return the scale of each variable: a change that counts as large."""
        return np.maximum(self._sizes, np.abs(x))

    def measure_sizes(self, point: Point) -> None:
        """Estimate the variables' scales from the curvature, since a value near zero shows none."""
        self._sizes = np.array([self._size(point, index) for index in range(len(point.x))])
        plain = np.maximum(np.abs(point.x), 1.0)
        large = (self._sizes > _INFLATED * plain).tolist()
        if any(large) and not all(self._fits(point, *each) for each in enumerate(large)):
            self._sizes = np.minimum(self._sizes, plain)  # a constant in F has blown them up

    def _fits(self, point: Point, index: int, is_large: bool) -> bool:
        """Whether the estimated size of a variable is plausible.

        A large size must hold far out. Beside one, no other may be too small to move F.
        """
        size, level = float(self._sizes[index]), abs(self.level(point))
        with self.tolerating_errors():
            ends = self._stencil(point, index, _TRIAL_STEP * size)
        if ends is None:
            return not is_large
        slope, bend = _parabola(point, index, ends, self.level)
        if is_large:
            return 0.5 * level < abs(bend) * size**2 < 2 * level
        return not 0 < abs(slope) * size + abs(bend) * size**2 < level / _OFFSET**2

    def _size(self, point: Point, index: int) -> float:
        """Estimate the change of a variable over which the curvature alone would double F."""
        value = abs(float(point.x[index]))
        step, level = max(1e-4 * value, 1e-12), abs(self.level(point))
        while level and step < max(value, 1.0):
            ends = self._stencil(point, index, step)
            if ends is None:
                break
            _, bend = _parabola(point, index, ends, self.level)
            if abs(bend) * step**2 > _BENT * level:
                size = math.sqrt(level / abs(bend))
                if size < step:  # F is all but zero here, and is no measure
                    break
                return max(value, size)
            step *= 30
        return value or 1.0

    def around(self, point: Point, share: float) -> Iterator[Point]:
        """Yield valid points at `share` of the sizes away, along each variable and along all."""
        count = len(point.x)
        for direction in (*np.eye(count), np.linspace(0.6, 1, count)):
            for sign in (1, -1):
                with self.tolerating_errors():
                    near = self.evaluate(point.x + sign * share * direction * self.sizes(point.x))
                if near is not None and (near.x != point.x).any():
                    yield near

    def measure_coarseness(self, point: Point, rows: list[int]) -> None:
        """Measure how far these errors exceed their own changes.

        Finite differences need longer steps where a value dwarfs its changes.
        """
        values = point.errors[rows]
        changes = [np.abs(near.errors[rows] - values) for near in self.around(point, _TRIAL_STEP)]
        for value, change in zip(values, np.max(changes, axis=0), strict=True) if changes else ():
            if change:
                self.coarseness = max(self.coarseness, abs(value) * _TRIAL_STEP / change / _OFFSET)

    def level(self, point: Point) -> float:
        """Return F: the objective, or the penalty if there is none."""
        return point.f if self.problem.has_objective else point.penalty

    def sample(self, x: Vector) -> Sample | None:
        """Return values and Jacobian at `x`, clipped to the limits, or None if it is invalid."""
        point = self.evaluate(x)
        if point is None:
            return None
        exact = None if self._exact is None else self._exact(point.x)
        if exact is None and not self._exact_worked:
            self._exact = None  # it is not this one point that has none
        self._exact_worked |= exact is not None
        jacobian = np.full((len(point.errors), len(x)), np.nan) if exact is None else exact
        missing = ~np.isfinite(jacobian)
        for index in np.flatnonzero(missing.any(axis=0)).tolist():
            self.differenced = True
            column = self._difference(point, index)
            if column is None:
                return None
            jacobian[:, index] = np.where(missing[:, index], column, jacobian[:, index])
        return Sample(point, jacobian)

    @property
    def gradient_noise(self) -> float:
        """The round-off of a differenced gradient, relative to the value over the size."""
        return float(EPSILON / self._step) if self.differenced else 0.0

    @property
    def _step(self) -> float:
        return float(_STEP * self.coarseness ** (1 / 3))

    def _difference(self, point: Point, index: int) -> Vector | None:
        room = self.limits.upper[index] - self.limits.lower[index]
        if not room:
            return np.zeros(len(point.errors))
        ends = self._stencil(point, index, min(self._step * self.sizes(point.x)[index], room / 4))
        return None if ends is None else _parabola(point, index, ends, lambda p: p.errors)[0]

    def _stencil(self, point: Point, index: int, step: float) -> tuple[Point, Point] | None:
        """Evaluate two more points along a variable: one on either side, or else both on one."""
        lower, upper = self.limits.lower[index], self.limits.upper[index]
        for steps in ((step, -step), (step, 2 * step), (-step, -2 * step)):
            xs = np.array([point.x, point.x])
            xs[:, index] += steps
            if ((lower <= xs[:, index]) & (xs[:, index] <= upper)).all():
                first, second = map(self.evaluate, xs)
                if first is not None and second is not None:
                    return first, second
        return None


def _parabola(
    point: Point, index: int, ends: tuple[Point, Point], read: Callable[[Point], Level]
) -> tuple[Level, Level]:
    """Fit a parabola to three points; return its slope at `point` and half its curvature."""
    a, b = (float(end.x[index] - point.x[index]) for end in ends)
    to_a, to_b = (read(ends[0]) - read(point)) / a, (read(ends[1]) - read(point)) / b
    bend = (to_a - to_b) / (a - b)
    return to_a - a * bend, bend
