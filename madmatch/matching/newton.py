"""LSopt's Jacobian method: de Maria, Schmidt and Skowronski, "Advances in Matching with MAD-X".

Each iteration takes the Newton-Raphson step, the shortest one if there are variables to spare, and
halves it up to `bisections` times until the penalty falls. If it does not, the last step is taken
even so, which often leads out of a narrow valley. When a few such iterations in a row find no better
point, the search goes back to its best and descends with damped steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madmatch.matching.levenberg import descend, is_noise
from madmatch.matching.linear import LinearModel
from madmatch.matching.problem import Point, Status, Vector
from madmatch.matching.search import Search

_PATIENCE = (4, 20)  # iterations with no better point, before and after the first descent
_INVALID_HALVINGS = 40
_WORTHWHILE = 1e-3  # the relative gain that makes a point count as better


class NewtonSettings(NamedTuple):
    iterations: int = 30
    bisections: int = 3
    exclude_at_limits: bool = True  # solve again without them, rather than only cut the step
    rcond: float = 1e-8  # singular values below this share of the largest are dropped
    repeat: int = 1
    cool: float = 0.0
    balance: float = 0.5
    random: float = 0.0


def jacobian(search: Search, settings: NewtonSettings, uniform: Callable[[], float]) -> Status:
    """`uniform` draws from [0, 1)."""
    status = Status.MAXCALL
    for _ in range(max(settings.repeat, 1)):
        start = search.best
        assert start is not None
        if settings.cool or settings.random:
            start = search.evaluate(_shaken(search, start.x, settings, uniform)) or start
        status = _Newton(search, settings).solve(start)
    assert search.best is not None
    return Status.FMIN if search.solved(search.best) else status


def _shaken(
    search: Search, x: Vector, settings: NewtonSettings, uniform: Callable[[], float]
) -> Vector:
    goal = np.array([variable.optimum for variable in search.problem.variables])
    if settings.balance >= 0:
        lower, upper = np.array([(v.lower, v.upper) for v in search.problem.variables]).T
        bounded = np.isfinite(lower) & np.isfinite(upper)
        goal = x.copy()
        goal[bounded] = (1 - settings.balance) * upper[bounded] + settings.balance * lower[bounded]
    x = (1 - settings.cool) * x + settings.cool * goal
    if settings.random:
        x *= 1 + settings.random * np.array([uniform() - 0.5 for _ in x])
    return x


class _Newton:
    def __init__(self, search: Search, settings: NewtonSettings) -> None:
        self._search, self._settings, self._left = search, settings, settings.iterations

    def _may_iterate(self) -> bool:
        self._left -= 1
        return self._left >= 0

    def solve(self, point: Point) -> Status:
        status = Status.MAXCALL
        for patience in _PATIENCE:
            best = self._search.best
            outcome = self._iterate(point, patience)
            if outcome in (Status.FMIN, Status.ROUNDOFF) or (
                outcome is Status.MAXCALL and status is Status.MAXCALL
            ):
                return outcome
            if status is Status.MAXCALL or self._search.best is not best:
                status = descend(self._search, self._may_iterate)
            if status is not Status.XTOL or not isinstance(outcome, Point):
                break
            point = outcome
        return status

    def _iterate(self, point: Point, patience: int) -> Status | Point:
        """Why it ended, or the point at which it ran out of patience."""
        search, settings = self._search, self._settings
        record, idle = point.penalty, 0
        while not search.solved(point):
            if idle == patience:
                return point
            if not self._may_iterate():
                return Status.MAXCALL
            model = LinearModel(
                search, point, search.jacobian(point), np.ones(len(point.x)), settings.rcond
            )
            step = model.step() if settings.exclude_at_limits else model.clipped_step()
            trial = self._bisect(point, step.change)
            if trial is None or (
                trial.penalty >= (1 - _WORTHWHILE) * point.penalty
                and is_noise(search, point, step.change)
            ):
                return (
                    Status.ROUNDOFF
                    if trial is not None and step.penalty < point.penalty / 2
                    else Status.XTOL
                )
            point = trial
            idle = 0 if point.penalty < (1 - _WORTHWHILE) * record else idle + 1
            record = min(record, point.penalty)
        return Status.FMIN

    def _bisect(self, point: Point, change: Vector) -> Point | None:
        """Invalid points shorten the step without counting as bisections."""
        search = self._search
        left = 0 if is_noise(search, point, change) else self._settings.bisections
        for halvings in range(_INVALID_HALVINGS + max(left, 0)):
            trial = search.evaluate(point.x + change * 0.5**halvings)
            if trial is not None:
                if trial.penalty < point.penalty or left <= 0:
                    return trial
                left -= 1
        return None
