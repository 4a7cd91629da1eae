"""What all methods share: evaluation within limits, derivatives, and the best point so far."""

from __future__ import annotations

import math

import numpy as np

from madmatch.matching.problem import Marks, Mask, Point, Problem, Vector

_RELATIVE_STEP = 1e-6  # of finite differences; optics are noisier than the last digit
_STEP_AT_ZERO = 1e-8
_SHARE_OF_GIVEN_STEP = 1e-2
_FLAT = 1e-12  # a slope that is round-off
_SECANT = 1e-5


class Search:
    """It outlives a method, so that several in a row continue from each other's best point."""

    def __init__(self, problem: Problem, start: Vector) -> None:
        self.problem = problem
        variables, constraints = problem.variables, problem.constraints
        self.lower = np.array([variable.lower for variable in variables], float)
        self.upper = np.array([variable.upper for variable in variables], float)
        self.start = np.clip(start, self.lower, self.upper)
        slopes = np.array([variable.slope for variable in variables])
        self.lower = np.where(slopes > 0, self.start, self.lower)
        self.upper = np.where(slopes < 0, self.start, self.upper)
        self.steps = np.array([abs(variable.step) for variable in variables], float)
        self.weights = np.array(
            [abs(c.weight) * (-1 if c.relation == ">" else 1) for c in constraints], float
        )
        self.one_sided = np.array([c.relation != "=" for c in constraints], bool)

        self.tolerance = 0.0
        self.calls = 0
        self.best: Point | None = None
        self.last_gain = 0.0  # the change of the penalty that gave the best point
        self.marks: Marks | None = None
        self._exact = problem.jacobian
        self._idle = np.zeros(len(variables), bool)  # not even a secant showed an effect

    def counting(self, residuals: Vector) -> Mask:
        """The equalities, and the inequalities that are violated."""
        counting: Mask = ~self.one_sided | (residuals > 0)
        return counting

    def violations(self, residuals: Vector) -> Vector:
        return np.where(self.one_sided, np.maximum(residuals, 0), residuals)

    def _residuals(self, x: Vector) -> Vector | None:
        self.calls += 1
        errors = self.problem.errors(x)
        if errors is None or not np.isfinite(errors).all():
            return None
        return np.asarray(errors * self.weights, float)

    def evaluate(self, x: Vector) -> Point | None:
        """At `x` brought within the limits. None if that point is invalid."""
        x = np.clip(x, self.lower, self.upper)
        residuals = self._residuals(x) if np.isfinite(x).all() else None
        if residuals is None:
            return None
        violations = self.violations(residuals)
        point = Point(x, residuals, float(violations @ violations), self.calls)
        if not math.isfinite(point.penalty):
            return None
        # Of two points within the tolerance the later counts: `cool` leaves a solution on purpose.
        if self.best is None or point.penalty < self.best.penalty or self.solved(point):
            self.last_gain = 0.0 if self.best is None else point.penalty - self.best.penalty
            self.best = point
        return point

    def solved(self, point: Point) -> bool:
        return point.penalty <= self.tolerance

    def jacobian(self, point: Point) -> Vector:
        """Of the residuals. Only finite differences count as calls."""
        if self._exact is not None:
            exact = self._exact(point.x)
            if exact is not None and np.isfinite(exact).all():
                return self._with_secants(point, exact * self.weights[:, None])
            self._exact = None
        jacobian = np.zeros((len(point.residuals), len(point.x)))
        for index in range(len(point.x)):
            jacobian[:, index] = self._difference(point, index)
        return jacobian

    def _with_secants(self, point: Point, jacobian: Vector) -> Vector:
        """A magnet that starts from zero often acts in second order only, like a solenoid on β.

        Its slope is then exactly zero, and would hold it there. A secant shows the way out.
        """
        counting = self.counting(point.residuals)
        flat = np.abs(jacobian[counting]).max(axis=0, initial=0.0) < _FLAT
        for index in np.flatnonzero(flat & (point.x == 0) & ~self._idle).tolist():
            jacobian[:, index] = self._difference(point, index, _SECANT)
            self._idle[index] = not jacobian[counting, index].any()
        return jacobian

    def _difference(self, point: Point, index: int, least: float = 0.0) -> Vector:
        value, lower, upper = point.x[index], self.lower[index], self.upper[index]
        given = _SHARE_OF_GIVEN_STEP * self.steps[index]
        size = max(least, _RELATIVE_STEP * abs(value), given or _STEP_AT_ZERO * (abs(value) < 1e-4))
        for step in (size, -size) if upper - value >= min(size, value - lower) else (-size, size):
            x = point.x.copy()
            x[index] = min(max(value + step, lower), upper)
            residuals = None if x[index] == value else self._residuals(x)
            if residuals is not None:
                column: Vector = (residuals - point.residuals) / (x[index] - value)
                return column
        return np.zeros(len(point.residuals))

    def mark(self, marks: Marks) -> None:
        self.marks = (
            marks
            if self.marks is None
            else Marks(*(a & b for a, b in zip(self.marks, marks, strict=True)))
        )
