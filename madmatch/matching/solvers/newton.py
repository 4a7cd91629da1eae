"""LSopt's Jacobian method: de Maria, Schmidt and Skowronski, "Advances in Matching with MAD-X".

Each iteration takes the Newton-Raphson step, the shortest one if there are variables to spare, and
halves it up to `bisections` times until the penalty falls. Where that gains little, a damped step
from the same Jacobian is tried too, and the better one is taken.

If that stops short, or creeps along the edge of the valid points, the search goes back to where it
first left the paper's plain method. It follows that with the iterations that it had there. The
plain method takes its last step even uphill, which often leads past a local minimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madmatch.matching.problem import Point, Vector
from madmatch.matching.result import Status
from madmatch.matching.search import Search
from madmatch.matching.solvers.least_squares import LinearModel, Step, is_noise
from madmatch.matching.solvers.levenberg import TrustRegion

_SLOW = 0.5  # a step that leaves more of the penalty than this is compared with a damped one
_UNDAMPED_ITERATIONS = 30  # iterations
_INVALID_HALVINGS = 40
_CREEPING = 2  # iterations in a row that meet invalid points, and whose gain is not worthwhile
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
    """Run MAD-X's `jacobian`, with its repeats and restarts. `uniform` draws from [0, 1)."""
    status = Status.MAXCALL
    for _ in range(max(settings.repeat, 1)):
        start = search.best
        assert start is not None
        if settings.cool or settings.random:
            start = search.evaluate(_perturbed(search, start.x, settings, uniform)) or start
        status = _Newton(search, settings).solve(start)
    return status


def solve(search: Search, settings: NewtonSettings) -> Status:
    """Run the method once from the best point, without perturbing it."""
    assert search.best is not None
    return _Newton(search, settings).solve(search.best)


def _perturbed(
    search: Search, x: Vector, settings: NewtonSettings, uniform: Callable[[], float]
) -> Vector:
    goal = np.array([variable.optimum for variable in search.problem.variables])
    if settings.balance >= 0:
        lower, upper = np.array([(v.lower, v.upper) for v in search.problem.variables]).T
        bounded = np.isfinite(lower) & np.isfinite(upper)
        goal = x.copy()
        goal[bounded] = (1 - settings.balance) * upper[bounded] + settings.balance * lower[bounded]
    x = x + settings.cool * (goal - x)
    if settings.random:
        x *= 1 + settings.random * np.array([uniform() - 0.5 for _ in x])
    return np.asarray(x, float)


class _Newton:
    def __init__(self, search: Search, settings: NewtonSettings) -> None:
        self._search, self._settings, self._left = search, settings, settings.iterations
        self._branch_point: tuple[Point, int] | None = (
            None  # the plain method's point, and its iterations
        )

    def solve(self, start: Point) -> Status:
        search = self._search
        status = self._descend(start, may_pause=True)
        if status not in (Status.XTOL, Status.MAXCALL, Status.STOPPED) or not self._branch_point:
            return status
        stuck, left, (point, self._left) = search.best, self._left, self._branch_point
        self._undamped_steps(point)
        assert search.best is not None
        if search.best is stuck:
            if status is not Status.STOPPED:
                return status
            self._left = left
        return self._descend(search.best)

    def _descend(self, point: Point, may_pause: bool = False) -> Status:
        """With `may_pause`, return STOPPED once it creeps and there is another branch to try."""
        search, region, creeping = self._search, TrustRegion(self._search), 0
        while not search.solved(point):
            if may_pause and creeping >= _CREEPING and self._branch_point is not None:
                return Status.STOPPED
            if self._left <= 0:
                return Status.MAXCALL
            calls = search.calls
            jacobian, step, trial = self._newton_step(point)
            if trial is None or trial.penalty > _SLOW * point.penalty:
                if step.penalty < point.penalty / 2 and is_noise(search, point, step.change):
                    return Status.ROUNDOFF
                damped = region.advance(point, jacobian)
                if self._branch_point is None and trial is not None:
                    self._branch_point = trial, self._left
                if isinstance(damped, Status):
                    if trial is None or trial.penalty >= (1 - _WORTHWHILE) * point.penalty:
                        return damped
                elif trial is None or damped.penalty < trial.penalty:
                    trial = damped
            search.rules.after_step(point, trial)
            is_slight = trial.penalty > (1 - _WORTHWHILE) * point.penalty
            creeping = (creeping + 1) * (is_slight and search.last_invalid > calls)
            point = trial
        return Status.FMIN

    def _undamped_steps(self, point: Point) -> None:
        """Take plain Newton steps, even uphill, since they often lead past a local minimum."""
        for _ in range(min(self._left, _UNDAMPED_ITERATIONS)):
            _, step, trial = self._newton_step(point)
            if (
                trial is None
                or self._search.solved(trial)
                or is_noise(self._search, point, step.change)
            ):
                return
            point = trial

    def _newton_step(self, point: Point) -> tuple[Vector, Step, Point | None]:
        search, settings = self._search, self._settings
        self._left -= 1
        jacobian = search.jacobian(point)
        model = LinearModel(search, point, jacobian, rcond=settings.rcond)
        step = model.step() if settings.exclude_at_limits else model.clipped_step()
        return jacobian, step, self._bisect(point, step.change)

    def _bisect(self, point: Point, change: Vector) -> Point | None:
        """Halve the step until the penalty falls. Invalid points do not count as bisections."""
        search = self._search
        left = 0 if is_noise(search, point, change) else self._settings.bisections
        for halvings in range(_INVALID_HALVINGS + max(left, 0)):
            trial = search.evaluate(point.x + change * 0.5**halvings)
            if trial is not None:
                if trial.penalty < point.penalty or left <= 0:
                    return trial
                left -= 1
        return None
