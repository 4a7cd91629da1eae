"""Least-squares descents that count as calls of a search, but leave its best point alone."""

from __future__ import annotations

import math
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from madmatch.matching.problem import EPSILON, Guide, Mask, Point, Problem, Vector
from madmatch.matching.rescue.restarts import Rescaling
from madmatch.matching.result import Finished, Status
from madmatch.matching.search import Search
from madmatch.matching.solvers.levenberg import TrustRegion
from madmatch.matching.stopping import Rules

# The patience of a descent: it is given up if so many iterations leave over `_SLOW` of the penalty.
HASTY, STEADY, UNLIMITED = 5, 25, None
_SLOW = 0.7
_FIRST_RADIUS = 1.0  # relative to the variables
_MOST_CALLS = 2000
_MOST_WORK = 4e6  # rows of twiss tables, which take some seconds
_LEAST_CALLS = 100


class Budget(NamedTuple):
    """What a method may spend: evaluations, or for `jacobian` iterations."""

    size: float
    counts_iterations: bool = False

    def left(self, search: Search) -> float:
        return self.size - (search.iterations if self.counts_iterations else search.calls)


class Exhausted(Exception):
    """The rescue may make no more calls. The reason is the method's budget, or its own."""


class Outcome(NamedTuple):
    point: Point | None  # of the real problem: the least penalty on the way, if any was valid
    status: Status


class Trials:
    def __init__(self, search: Search, budget: Budget) -> None:
        self.search, self.budget = search, budget
        self.guide = search.problem.guide or Guide()
        self.start, self._first_call = search.limits.start, search.calls
        self.is_cut_short = False  # by the method's budget
        self.lowest: Point | None = None  # of the last descent

    def is_solution(self, point: Point) -> bool:
        """Whether a point meets MAD-X's tolerance, or under MAD-NG's rules all constraints."""
        search = self.search
        return search.solved(point) or (search.tolerance is None and point.feasible)

    def _spend(self) -> None:
        # So that a match with no solution ends promptly, even with many calls or a large machine.
        most = np.clip(_MOST_WORK / max(self.guide.work, 1), _LEAST_CALLS, _MOST_CALLS)
        self.is_cut_short = self.budget.left(self.search) <= 0
        if self.is_cut_short or self.search.calls - self._first_call >= most:
            raise Exhausted

    def evaluate(self, x: Vector) -> Point | None:
        """Evaluate the real problem. An error at a point that nobody asked for makes it invalid."""
        self._spend()
        with suppress(*self.guide.faults):
            return self.search.probe(self.search.limits.clip(x))
        return None

    def stand_ins(self, x: Vector) -> list[Problem]:
        """Return the guide's stand-ins for the problem, which costs a call."""
        self._spend()
        self.search.count_call()
        with suppress(*self.guide.faults):
            return self.guide.stand_ins(x)
        return []

    def solve_stand_in(self, problem: Problem, x: Vector, tolerance: float) -> Vector:
        """Return the point at which a descent of `problem` from `x` ends."""

        def errors(x: Vector) -> Vector | None:
            self._spend()
            self.search.count_call()
            with suppress(*self.guide.faults):
                return problem.errors(x)
            return None

        inner = self._inner(problem._replace(errors=errors), x, tolerance)
        self._descend(inner, x, HASTY)
        return x if inner.best is None else inner.best.x

    def descend(
        self,
        start: Point,
        *,
        patience: int | None = HASTY,
        held: Mask | None = None,
        rescale: Rescaling | None = None,
    ) -> Outcome:
        """Descend until a solution is reached, or the descent stalls or runs out of `patience`.

        With unlimited patience it goes on to round-off, unless a tolerance is met. The variables
        that are `held` stay as at the `start`.
        """
        problem, self.lowest = self.search.problem, start

        def errors(x: Vector) -> Vector | None:
            point = start if np.array_equal(x, start.x) else self.evaluate(x)
            if point is None:
                return None
            assert self.lowest is not None
            if point.penalty < self.lowest.penalty:
                self.lowest = point
            if self.search.solved(point) or (patience and self.is_solution(point)):
                self.lowest = point
                raise Finished(Status.FMIN)
            known[x.tobytes()] = point.errors
            return point.errors if rescale is None else rescale.residuals(point.errors)

        def jacobian(x: Vector) -> Vector | None:
            assert problem.jacobian is not None
            matrix = problem.jacobian(x)
            if matrix is None or rescale is None:
                return matrix
            return rescale.jacobian(known[x.tobytes()], matrix)

        known: dict[bytes, Vector] = {}
        constraints = problem.constraints
        if rescale is not None:
            constraints = [each._replace(weight=float(bool(each.weight))) for each in constraints]
        changed = Problem(problem.variables, constraints, errors, problem.jacobian and jacobian)
        inner = self._inner(changed, start.x, 0.0, held)
        try:
            status = self._descend(inner, start.x, patience)
        except Finished as finished:
            if finished.status is not Status.FMIN:
                raise
            status = Status.FMIN
        return Outcome(self.lowest, status)

    def jacobian(self, point: Point) -> Vector:
        """Return the Jacobian of the real problem's residuals."""
        self._spend()
        self.search.iterations += 1

        def errors(x: Vector) -> Vector | None:
            found = self.evaluate(x)
            return None if found is None else found.errors

        problem = self.search.problem._replace(errors=errors)
        return self._inner(problem, point.x, 0.0).jacobian(point)

    def _inner(
        self, problem: Problem, x: Vector, tolerance: float, held: Mask | None = None
    ) -> Search:
        """Make a search with the limits and settings of the real one, but none of its rules."""
        search, limits = self.search, self.search.limits
        held = np.zeros(len(x), bool) if held is None else held
        variables = [
            each._replace(lower=lower, upper=upper, slope=0, off=False, tol=0.0, rtol=EPSILON)
            for each, lower, upper in zip(
                search.problem.variables,
                np.where(held, x, limits.lower).tolist(),
                np.where(held, x, limits.upper).tolist(),
                strict=True,
            )
        ]
        problem = problem._replace(variables=variables)
        inner = Search(problem, x, search.settings if search.tolerance is None else tolerance)
        inner.rules, inner.jstra = Rules(problem, inner.controls, tolerance), 2
        return inner

    def _descend(self, inner: Search, x: Vector, patience: int | None) -> Status:
        point, region = inner.evaluate(x), TrustRegion(inner, _FIRST_RADIUS)
        if point is None:
            return Status.FAILURE
        recent = deque([math.inf], patience)
        while not inner.solved(point):
            if point.penalty > _SLOW * recent[0]:
                return Status.XTOL
            recent.append(point.penalty)
            self._spend()
            self.search.iterations += 1
            outcome = region.advance(point, inner.jacobian(point))
            if isinstance(outcome, Status):
                if patience or not inner.try_harder():
                    return outcome
                region = TrustRegion(inner, _FIRST_RADIUS)
            else:
                point = outcome
        return Status.FMIN
