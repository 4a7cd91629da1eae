"""What all methods share: evaluation within limits, derivatives, and the best point so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from madmatch.matching.derivatives import Derivatives
from madmatch.matching.limits import Limits
from madmatch.matching.problem import RUNAWAY, Constraint, Marks, Mask, Point, Problem, Vector
from madmatch.matching.result import Effort, Finished, Restarts, Result, Status
from madmatch.matching.settings import Controls, Settings
from madmatch.matching.stopping import GeneralRules, Rules

_LARGEST = 1e10 * RUNAWAY  # so that nothing overflows
_MOST_WITHOUT_CALL = 1000  # points in a row that needed no call: a method is going round in circles
_NEAR = 1.01  # a ratio of penalties
_NOISE = 1e-12  # of a penalty
_LAST_CALLS = 20  # that show what has stopped a method
_POINTS_KEPT = 8  # methods often come back to a trial


class Observer(Protocol):
    def evaluated(self, search: Search, x: Vector, point: Point | None) -> None:
        """Observe one evaluation. `point` is None if it was invalid."""

    def differentiated(self, search: Search, point: Point, matrix: Vector) -> None: ...


class Ending(NamedTuple):
    """The point, the penalty and the Jacobian with which a search ended."""

    x: list[float]
    constraints: Sequence[Constraint]
    penalty: float
    jacobian: Vector | None

    def describes(self, result: Result) -> bool:
        """Whether nothing has changed since."""
        now = [row.constraint for row in result.constraints]
        return (
            self.x == [row.final for row in result.variables]
            and list(self.constraints[: len(now)]) == now  # a trade-off's cost follows them
            and math.isclose(result.penalty, self.penalty, rel_tol=_NEAR - 1, abs_tol=_NOISE)
        )


class Search:
    """The state of one method's run."""

    def __init__(
        self,
        problem: Problem,
        start: Vector,
        goal: float | Settings,
        controls: Controls | None = None,
        observer: Observer | None = None,
    ) -> None:
        """The `goal` is MAD-X's tolerance on the penalty, or else MAD-NG's settings."""
        settings = goal if isinstance(goal, dict) else None
        self.tolerance = None if isinstance(goal, dict) else goal
        self.problem, self._observer = problem, observer
        self.settings: Settings = {"jstra": 2} if settings is None else settings
        self.controls = controls or Controls(self.settings)
        self.rules = (
            GeneralRules(problem, self.controls, goal)
            if isinstance(goal, dict)
            else Rules(problem, self.controls, goal)
        )
        self.jstra = self.settings.get("jstra", 1)
        self.limits = Limits(problem.variables, start, one_way=self.jstra < 2)

        constraints = problem.constraints
        self.weights = np.array(
            [abs(c.weight) * (-1 if c.relation == ">" else 1) for c in constraints], float
        )
        self.one_sided = np.array([c.relation != "=" or c.off for c in constraints], bool)
        self.allowances = np.array([abs(c.weight or 1) * c.allowance for c in constraints], float)
        self._weight = float(np.linalg.norm(self.weights)) or 1.0
        self._factors = np.append(self.weights, [1.0] * problem.has_objective)
        self._derivatives = Derivatives(problem, self.limits, self._factors, settings)

        self.best: Point | None = None
        self.lowest: Point | None = None  # by `f` alone
        self.last_step = 0.0  # the change of `f` that gave the best point
        self.marks: Marks | None = None  # that every iteration had
        self.last_marks: Marks | None = None
        self.acts: Mask | None = None  # the derivatives that were not always zero
        self.nearest: tuple[Point, Vector] | None = None  # the derivatives at the least penalty
        self.on_best: Callable[[Point], None] | None = None
        self.on_call: Callable[[], None] | None = None
        self.supervise: Callable[[], None] | None = None  # before each call; it may raise
        self.iterations = 0  # the Jacobians that were taken
        self.remarks: list[str] = []  # on what a rescue has done
        self.restarts: Restarts | None = None
        self.held_back: tuple[str, ...] = ()
        # The penalty from which an earlier method has looked elsewhere in vain, and how.
        self.searched: tuple[float, Restarts] | None = None
        self._first_jacobian: tuple[Point, Vector] | None = None
        self.last_invalid = -math.inf  # the number of the last call that gave no valid point
        self._points_without_call = 0
        self._recent: dict[bytes, Point] = {}

    @property
    def calls(self) -> int:
        return self.controls.ncall

    def run(self, method: Callable[[Search], Status], needs_start: bool = True) -> Status:
        """Evaluate the start, and let `method` go on from there."""
        try:
            with np.errstate(all="ignore"):
                if self.evaluate(self.limits.start) is None and needs_start:
                    return Status.FAILURE
                movable = (self.limits.lower < self.limits.upper).any()
                status = method(self) if movable else Status.XTOL
        except Finished as finished:
            status = finished.status
        if self.best is None or (np.abs(self.best.x) > RUNAWAY).any():
            return Status.FAILURE
        return self.rules.verdict(status, self.best)

    def effort(self, status: Status, earlier: Effort) -> Effort:
        """Return the record of this search's work, added to that of `earlier` ones."""
        best, lowest = self.best, self.lowest
        passed_over = None
        if best and lowest and lowest.f < 0.99 * best.f and not self.problem.has_objective:
            passed_over = lowest.f
        return Effort(
            status,
            self.tolerance,
            self.settings.get("fmin"),
            earlier.calls + self.calls,
            earlier.best_call if best is None else earlier.calls + best.call,
            self.last_step,
            passed_over,
            self.marks,
            self.settings.get("reset", False),
            best is not None and self.last_invalid > best.call - _LAST_CALLS,
            (*earlier.rescue, *self.remarks),
            self.restarts,
            self.held_back,
        )

    def counting(self, residuals: Vector) -> Mask:
        """Mark the constraints in the penalty: the equalities, and the violated inequalities."""
        counting: Mask = ~self.one_sided | (residuals > 0)
        return counting

    def violations(self, residuals: Vector) -> Vector:
        return np.where(self.one_sided, np.maximum(residuals, 0), residuals)

    def solved(self, point: Point) -> bool:
        return self.rules.solved(point)

    def evaluate(self, x: Vector) -> Point | None:
        """Evaluate the problem at `x`, clipped to the limits. Return None at an invalid point."""
        x, self._points_without_call = self.limits.clip(x), self._points_without_call + 1
        if self._points_without_call > _MOST_WITHOUT_CALL:
            raise Finished(Status.ROUNDOFF)
        if (key := x.tobytes()) in self._recent:
            return self._recent[key]
        point = self._call(x) if (np.abs(x) < _LARGEST).all() else None
        if point is None:
            return None
        self._recent[key] = point
        if len(self._recent) > _POINTS_KEPT:
            del self._recent[next(iter(self._recent))]
        if self.best is None or self.rules.prefers(point, self.best):
            self.keep(point)
        if self.lowest is None or point.f < self.lowest.f:
            self.lowest = point
        return point

    def keep(self, point: Point) -> None:
        """Record `point` as the best so far."""
        self.last_step = 0.0 if self.best is None else point.f - self.best.f
        self.best = point
        if self.on_best is not None:
            self.on_best(point)

    def adopt(self, point: Point) -> None:
        """Make a point that was found by `probe` the best, and forget the way to the last one."""
        self.keep(point)
        self.lowest, self._recent = point, {point.x.tobytes(): point}
        self.nearest = self.marks = self.acts = None
        self.last_invalid = -math.inf

    def _call(self, x: Vector) -> Point | None:
        if self.supervise is not None:
            self.supervise()
        point = self.probe(x)
        if point is None:
            self.last_invalid = self.calls
        return point

    def probe(self, x: Vector) -> Point | None:
        """Evaluate the problem as a call, but do not consider the point as the best."""
        self.rules.before_call(self.best)
        self.controls.ncall += 1
        self._points_without_call, point = 0, None
        try:
            point = self._point(x)
        finally:
            if self._observer is not None:
                self._observer.evaluated(self, x, point)
        if self.on_call is not None:
            self.on_call()
        return point

    def count_call(self) -> None:
        """Count an evaluation of something that stands in for the problem."""
        self.rules.before_call(self.best)
        self.controls.ncall += 1
        if self.on_call is not None:
            self.on_call()

    def _point(self, x: Vector) -> Point | None:
        errors = self.problem.errors(x)
        if errors is None or not np.isfinite(errors).all():
            return None
        values = errors * self._factors
        residuals = values[: len(self.weights)]
        violations = self.violations(residuals)
        penalty = float(violations @ violations)
        if not math.isfinite(penalty):
            return None
        unmet = np.abs(violations) > self.allowances
        if self.problem.has_objective:
            f = float(values[-1])
        else:
            counted = violations[unmet | ~self.one_sided]
            f = math.sqrt(counted @ counted) / self._weight
        return Point(x, errors, values, residuals, penalty, f, unmet, self.calls)

    def derivatives(self, point: Point) -> Vector:
        """Return the Jacobian of the point's `values`. Only finite differences count as calls."""
        if (known := self._derivatives.known_at(point)) is not None:
            return known
        self.rules.before_call(self.best)
        counting = np.zeros(len(point.values), bool)
        counting[: len(self.weights)] = self.counting(point.residuals)
        matrix = self._derivatives.at(point, counting, self._call)
        self.iterations += 1
        self._first_jacobian = self._first_jacobian or (point, matrix)
        # Round-off can leave a trace of a slope where there is none.
        peak = np.abs(matrix).max(axis=0, initial=0.0)
        self.acts = (np.abs(matrix) > 1e-15 * peak) | (False if self.acts is None else self.acts)
        if self.nearest is None or point.penalty <= self.nearest[0].penalty:
            self.nearest = point, matrix
        if self._observer is not None:
            self._observer.differentiated(self, point, matrix)
        return matrix

    def jacobian(self, point: Point) -> Vector:
        """Return the Jacobian of the residuals, without the objective's row."""
        return self.derivatives(point)[: len(self.weights)]

    def free_jacobian(self, point: Point) -> Vector | None:
        """Return the Jacobian at the first or the best point, if it takes no call."""
        if self._first_jacobian is not None and self._first_jacobian[0] is point:
            return self._first_jacobian[1]
        if point is self.best and self.nearest and self.nearest[0].penalty <= _NEAR * point.penalty:
            return self.nearest[1]
        exact = None if self.problem.jacobian is None else self.problem.jacobian(point.x)
        if exact is None or not np.isfinite(exact).all():
            return None
        matrix: Vector = exact * self._factors[:, None]
        return matrix

    def ending(self) -> Ending | None:
        best, constraints = self.best, self.problem.constraints
        return best and Ending(best.x.tolist(), constraints, best.penalty, self.known_jacobian())

    def known_jacobian(self) -> Vector | None:
        """Return the weighted Jacobian, if one was taken near enough to explain the best point."""
        if self.nearest is None or self.best is None:
            return None
        point, matrix = self.nearest
        if point.penalty > _NEAR * self.best.penalty or self.problem.has_objective:
            return None
        jacobian: Vector = matrix * np.sign(self.weights)[:, None]
        return jacobian

    def independent_derivatives(self, point: Point) -> Vector | None:
        """Return central differences, or None if the problem's own derivatives were not used.

        They serve to check those derivatives, and do not count as calls.
        """
        if self._derivatives.differenced:
            return None
        return self._derivatives.central_differences(point, self._point)

    def try_harder(self) -> bool:
        """Drop a shortcut that may have stalled the method. Return whether there was one left."""
        if self.limits.one_way:
            self.limits.one_way = False  # a variable that went too far may now come back
            return True
        return self._derivatives.refine()

    def mark(self, marks: Marks) -> None:
        if self.problem.has_objective:  # the step towards the constraints is not the whole step
            unmarked = np.zeros(len(self.limits.start), bool)
            marks = Marks(unmarked, unmarked, marks.rejected_constraints)
        self.last_marks = marks
        self.marks = (
            marks
            if self.marks is None
            else Marks(*(a & b for a, b in zip(self.marks, marks, strict=True)))
        )


def slopes_at(problem: Problem, x: Vector) -> Vector | None:
    """Return the unweighted Jacobian of the problem's errors, or None at an invalid point."""
    variables = [
        each._replace(lower=min(each.lower, at), upper=max(each.upper, at), slope=0, off=False)
        for each, at in zip(problem.variables, x.tolist(), strict=True)
    ]
    constraints = [
        each._replace(relation="=", weight=1.0, off=False) for each in problem.constraints
    ]
    search = Search(problem._replace(variables=variables, constraints=constraints), x, 0.0)
    point = search.evaluate(x)
    return None if point is None else search.derivatives(point)
