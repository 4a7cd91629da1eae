"""The step that solves the linearised problem.

It minimises |r + J·p|², in which an inequality counts only while it is violated, within the limits
of the variables and, if one is given, a radius. Among equally good steps it is the shortest.

This is an active-set method. Each pass solves an ordinary least-squares problem, by the singular
value decomposition, for the variables that are free. A variable that would cross a limit is
excluded there, and comes back if the others then pull it inwards.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from copy import copy
from typing import NamedTuple

import numpy as np

from madmatch.matching.problem import Marks, Mask, Point, Vector
from madmatch.matching.search import Search

RCOND = 1e-14
_NEGLIGIBLE = 1e-10
_NOISE_STEP = 1e-7  # relative; a model that fails over so short a step is drowned in noise


class _Rank(NamedTuple):
    """The rule for dropping singular values."""

    rcond: float  # those below this share of the largest
    ncond: int  # so many of the smallest, or if it is negative of the largest


class Step(NamedTuple):
    change: Vector
    penalty: float  # that the linear model predicts
    damped: bool  # the radius cut it short


class LinearModel:
    """The problem linearised at a point. Steps are measured after multiplication by `scale`."""

    def __init__(
        self,
        search: Search,
        point: Point,
        jacobian: Vector,
        scale: Vector | None = None,
        rcond: float = RCOND,
    ) -> None:
        """Linearise at `point`. An `rcond` that the user has set overrides this one."""
        controls = search.controls
        self._search, self._scale = search, np.ones(len(point.x)) if scale is None else scale
        self._rank = _Rank(rcond if controls.rcond is None else controls.rcond, controls.ncond)
        self._residuals = point.residuals
        useful = np.linalg.norm(jacobian, axis=1) > controls.jtol
        self.jacobian = jacobian * useful[:, None] / self._scale
        lower, upper = search.limits.around(point.x)
        self._lower, self._upper = (lower - point.x) * self._scale, (upper - point.x) * self._scale
        self._violated = search.counting(point.residuals)

    def length(self, change: Vector) -> float:
        return float(np.linalg.norm(self._scale * change))

    def through(self, change: Vector, residuals: Vector) -> LinearModel:
        """Return the model with the same slopes that gives `residuals` after `change`."""
        shifted = copy(self)
        shifted._residuals = residuals - self.jacobian @ (change * self._scale)
        shifted._violated = self._search.counting(shifted._residuals)
        return shifted

    def _penalty(self, step: Vector) -> float:
        violations = self._search.violations(self._residuals + self.jacobian @ step)
        return float(violations @ violations)

    def clipped_step(self, radius: float = math.inf) -> Step:
        """Solve for the step with no regard to limits, and then clip it to them."""
        rows = self._violated
        step, damped = _least_squares(
            self.jacobian[rows], -self._residuals[rows], radius, self._rank
        )
        return self._finish(np.clip(step, self._lower, self._upper), damped)

    def step(self, radius: float = math.inf) -> Step:
        search = self._search
        if search.jstra == 0:
            return self.clipped_step(radius)
        jacobian, residuals, one_sided = self.jacobian, self._residuals, search.one_sided
        attempts = search.settings.get("jiter", math.inf)
        step, damped = np.zeros(len(self._scale)), False
        rows, free = self._violated, self._lower < self._upper
        slack = _NEGLIGIBLE * float(np.abs(residuals[rows]).max(initial=0.0))
        for _ in range(3 * len(step) + 30):
            held = np.where(free, 0.0, step)
            room = math.sqrt(max(radius * radius - float(held @ held), 0.0))
            target = -(residuals + jacobian @ held)[rows]
            goal = held.copy()
            goal[free], damped = _least_squares(jacobian[rows][:, free], target, room, self._rank)
            step, blocked = self._advance(step, goal)
            after = residuals + jacobian @ step
            active = ~one_sided | np.where(rows, after >= -slack, after > 0)
            # A variable that rested on its limit already costs no attempt.
            attempts -= bool(step[blocked].any())
            if attempts <= 0:
                if search.jstra != 3:
                    break
                search.jstra = 0
                return self.clipped_step(radius)
            if blocked.any() or (active != rows).any():
                rows, free = active, free & ~blocked
                continue
            pull = -(after[rows] @ jacobian[rows]) * np.where(step <= self._lower, 1, -1)
            pull[free | (self._lower == self._upper)] = 0
            if pull.max(initial=0.0) <= slack * float(np.abs(jacobian).max(initial=0.0)):
                break
            free[pull.argmax()] = True
        return self._finish(step, damped)

    def _advance(self, step: Vector, goal: Vector) -> tuple[Vector, Mask]:
        """Go towards `goal` while that helps, and tell which variables have met a limit."""
        inside = np.clip(goal, self._lower, self._upper)
        outside = inside != goal
        shares = np.divide(inside - step, goal - step, out=np.ones(len(step)), where=outside)
        share = min(float(shares.min()), self._best_share(step, goal))
        if share == 1:
            return inside, outside
        blocked = outside & (shares <= share)
        reached = np.clip(step + share * (goal - step), self._lower, self._upper)
        return np.where(blocked, inside, reached), blocked

    def _best_share(self, step: Vector, goal: Vector) -> float:
        """Return the share of the way from `step` to `goal` that has the least penalty.

        Along the way the penalty is a parabola between the points where inequalities switch.
        """
        start, change = self._residuals + self.jacobian @ step, self.jacobian @ (goal - step)
        switching = self._search.one_sided & (start <= 0) & (start + change > 0)
        if not switching.any():
            return 1.0
        switching |= self._search.one_sided & (start > 0) & (start + change < 0)
        knots = np.sort(np.concatenate([[0.0, 1.0], -start[switching] / change[switching]]))

        def slope(share: float) -> float:
            return float(self._search.violations(start + share * change) @ change)

        rising = bisect_right(knots, 0.0, key=slope)
        if rising == len(knots):
            return 1.0
        before, after = knots[max(rising - 1, 0)], knots[rising]
        share = np.interp(0.0, [slope(before), slope(after)], [before, after])
        # A little beyond, so that an inequality that switches exactly there is seen to count.
        return min(float(share) * (1 + 1e-9) + 1e-15, 1.0)

    def _finish(self, step: Vector, damped: bool) -> Step:
        at_limit = (step <= self._lower) | (step >= self._upper)
        moves = self.jacobian != 0
        rejected = (at_limit & (step == 0)) | ~moves.any(axis=0)
        self._search.mark(Marks(at_limit, rejected, ~moves.any(axis=1)))
        return Step(step / self._scale, self._penalty(step), damped)


def is_noise(search: Search, point: Point, change: Vector) -> bool:
    """Whether a step that failed is too short for curvature to have been the reason."""
    size = max(np.linalg.norm(point.x), np.linalg.norm(point.x - search.limits.start))
    return bool(np.linalg.norm(change) <= _NOISE_STEP * size)


def _least_squares(
    matrix: Vector, target: Vector, radius: float, rank: _Rank
) -> tuple[Vector, bool]:
    """Return the shortest best solution within `radius`, and whether the radius limited it."""
    if not (matrix.any() and radius):
        return np.zeros(matrix.shape[1]), not radius
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > rank.rcond * singular[0]
    if rank.ncond:
        kept[slice(-rank.ncond, None) if rank.ncond > 0 else slice(-rank.ncond)] = False
    singular, drive = singular[kept], (target @ left[:, kept]) * singular[kept]
    damping = 0.0
    for _ in range(50):
        # Newton's method on 1/|p| - 1/radius, which is nearly linear in the damping (Moré, 1978).
        solution = drive / (singular**2 + damping)
        length = float(np.linalg.norm(solution))
        if length <= 1.05 * radius:
            break
        curvature = float(solution**2 @ (1 / (singular**2 + damping)))
        damping += (length / radius - 1) * length**2 / curvature
    return solution @ right[kept], damping > 0
