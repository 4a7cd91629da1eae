"""Which point is the best, and when to stop: as MAD-X has it, and as MAD-NG has it."""

from __future__ import annotations

import math

import numpy as np

from madmatch.matching.problem import EPSILON, Point, Problem
from madmatch.matching.result import STALLED, Finished, Status
from madmatch.matching.settings import Controls, Settings


class Rules:
    """MAD-X's stopping rules: only the penalty counts, and each method counts its own calls."""

    def __init__(self, problem: Problem, controls: Controls, tolerance: float) -> None:
        self._controls = controls
        self._tolerance = -math.inf if problem.has_objective else tolerance
        self.xtol = np.array([variable.tol for variable in problem.variables])
        self.xrtol = np.array([variable.rtol for variable in problem.variables])
        self.has_xtol = bool(self.xtol.any() or (self.xrtol > EPSILON).any())

    def solved(self, point: Point) -> bool:
        return point.penalty <= self._tolerance

    def prefers(self, point: Point, best: Point) -> bool:
        # Of two points within the tolerance the later counts: `cool` leaves a solution on purpose.
        return point.penalty < best.penalty or self.solved(point)

    def before_call(self, best: Point | None) -> None:
        """Raise `Finished` if no further evaluation is allowed."""
        if self._controls.stop and self._controls.ncall:
            raise Finished(Status.STOPPED)

    def after_step(self, before: Point, after: Point) -> None:
        """Raise `Finished` if the step or its gain is within the tolerances."""
        if self.gained_little(before, after):
            raise Finished(Status.FTOL)
        if self.has_xtol:
            allowed = np.maximum(self.xtol, self.xrtol * np.abs(after.x))
            if (np.abs(after.x - before.x) <= allowed).all():
                raise Finished(Status.XTOL)

    def gained_little(self, before: Point, after: Point) -> bool:
        return False

    def verdict(self, status: Status, best: Point) -> Status:
        """Return the final status: the first rule that holds, given why the method ended."""
        if self._controls.stop:
            return Status.STOPPED
        return Status.FMIN if self.solved(best) else status


class GeneralRules(Rules):
    """MAD-NG's stopping rules, in the order STOPPED, FMIN, FTOL, XTOL, ROUNDOFF, MAXCALL, MAXTIME.

    The last two are checked only when another call is wanted, so that the others come first.
    """

    def __init__(self, problem: Problem, controls: Controls, settings: Settings) -> None:
        super().__init__(problem, controls, 0.0)
        self._has_objective, self._strategy = problem.has_objective, settings.get("bstra", 2)
        self._fmin = settings.get("fmin", -math.inf if problem.has_objective else 0.0)
        self._ftol, self._frtol = settings.get("ftol", 0.0), settings.get("frtol", 0.0)
        self._maxcall, self._maxtime = settings.get("maxcall", 0), settings.get("maxtime", 0.0)
        self._firsts = [index for index, each in enumerate(problem.constraints) if not each.row]

    def solved(self, point: Point) -> bool:
        return point.f <= self._fmin and (self._strategy == 0 or point.feasible)

    def _failures(self, point: Point) -> int:
        """Count the constraints that are not met.

        A vector counts once: a residual of a fit that passes through zero is no achievement.
        """
        return int(np.logical_or.reduceat(point.unmet, self._firsts).sum()) if self._firsts else 0

    def prefers(self, point: Point, best: Point) -> bool:
        if self._strategy == 0 or self.solved(point):
            return point.f < best.f or (not self.solved(best) and self.solved(point))
        if self._strategy == 1:
            return self._failures(point) <= self._failures(best) and point.f < best.f
        if self._has_objective and not (point.feasible or best.feasible):
            # By the objective, the point that disregards the constraints most would win.
            return (point.penalty, point.f) < (best.penalty, best.f)
        return (self._failures(point), point.f) < (self._failures(best), best.f)

    def before_call(self, best: Point | None) -> None:
        super().before_call(best)
        if best is not None and self.solved(best):
            raise Finished(Status.FMIN)
        if 0 < self._maxcall <= self._controls.ncall:
            raise Finished(Status.MAXCALL)
        if self._controls.ncall and 0 < self._maxtime <= self._controls.dtime:
            raise Finished(Status.MAXTIME)

    def gained_little(self, before: Point, after: Point) -> bool:
        if not (self._ftol or self._frtol):
            return False
        allowed = max(self._ftol, self._frtol * abs(after.f))
        return abs(after.f - before.f) <= allowed and after.feasible

    def verdict(self, status: Status, best: Point) -> Status:
        if status in STALLED:  # which is a step of no length, and of no gain
            if self.gained_little(best, best):
                status = Status.FTOL
            elif not self.has_xtol and (self.xrtol < EPSILON).any():
                status = Status.ROUNDOFF
        return super().verdict(status, best)
