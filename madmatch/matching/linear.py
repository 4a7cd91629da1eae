"""The step that solves the linearised problem.

It minimises |r + J·p|², in which an inequality counts only while it is violated, within the limits
of the variables and, if one is given, a radius. Among equally good steps it is the shortest.

This is an active-set method. Each pass solves an ordinary least-squares problem, by the singular
value decomposition, for the variables that are free. A variable that would cross a limit is
excluded there, and comes back if the others then pull it inwards.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from madmatch.matching.problem import Marks, Mask, Point, Vector
from madmatch.matching.search import Search

_NEGLIGIBLE = 1e-10


class Step(NamedTuple):
    change: Vector
    penalty: float  # that the linear model predicts
    damped: bool  # the radius cut it short


class LinearModel:
    """Lengths of steps are measured after multiplication by `scale`."""

    def __init__(
        self, search: Search, point: Point, jacobian: Vector, scale: Vector, rcond: float
    ) -> None:
        self._search, self._residuals, self._scale, self._rcond = (
            search,
            point.residuals,
            scale,
            rcond,
        )
        self._jacobian = jacobian / scale
        self._lower, self._upper = (
            (search.lower - point.x) * scale,
            (search.upper - point.x) * scale,
        )
        self._violated = ~search.one_sided | (point.residuals > 0)

    def _penalty(self, step: Vector) -> float:
        violations = self._search.violations(self._residuals + self._jacobian @ step)
        return float(violations @ violations)

    def clipped_step(self) -> Step:
        """Solved with no regard to limits, and then cut at them."""
        rows = self._violated
        step, _ = _least_squares(
            self._jacobian[rows], -self._residuals[rows], math.inf, self._rcond
        )
        return self._finish(np.clip(step, self._lower, self._upper), damped=False)

    def step(self, radius: float = math.inf) -> Step:
        jacobian, residuals, one_sided = self._jacobian, self._residuals, self._search.one_sided
        step = np.zeros(len(self._scale))
        rows, free = self._violated, self._lower < self._upper
        best = (self._penalty(step), step, False)
        for _ in range(3 * len(step) + 10):
            held = np.where(free, 0.0, step)
            room = math.sqrt(max(radius**2 - float(held @ held), 0.0))
            goal = held.copy()
            goal[free], damped = _least_squares(
                jacobian[rows][:, free], -(residuals + jacobian @ held)[rows], room, self._rcond
            )
            step, blocked = self._advance(step, goal)
            if (penalty := self._penalty(step)) <= best[0]:
                best = (penalty, step, damped)
            if blocked.any():
                free = free & ~blocked
                continue

            after = residuals + jacobian @ step
            slack = _NEGLIGIBLE * float(np.abs(residuals[rows]).max(initial=0.0))
            active = ~one_sided | np.where(rows, after >= -slack, after > slack)
            if (active != rows).any():
                rows = active
                continue
            pull = -(after[rows] @ jacobian[rows]) * np.where(step <= self._lower, 1, -1)
            pull[free | (self._lower == self._upper)] = 0
            if pull.max(initial=0.0) <= slack * float(np.abs(jacobian).max(initial=0.0)):
                break
            free = free.copy()
            free[pull.argmax()] = True
        return self._finish(best[1], best[2])

    def _advance(self, step: Vector, goal: Vector) -> tuple[Vector, Mask]:
        """Go towards `goal` up to the first limit, and tell which variables have met one."""
        inside = np.clip(goal, self._lower, self._upper)
        outside = inside != goal
        if not outside.any():
            return goal, outside
        share = np.divide(inside - step, goal - step, out=np.ones(len(step)), where=outside)
        blocked = outside & (share <= share.min())
        reached = np.clip(step + share.min() * (goal - step), self._lower, self._upper)
        return np.where(blocked, inside, reached), blocked

    def _finish(self, step: Vector, damped: bool) -> Step:
        at_limit = (step <= self._lower) | (step >= self._upper)
        moves = self._jacobian != 0
        rejected = (at_limit & (step == 0)) | ~moves.any(axis=0)
        self._search.mark(Marks(at_limit, rejected, ~moves.any(axis=1)))
        return Step(step / self._scale, self._penalty(step), damped)


def _least_squares(
    matrix: Vector, target: Vector, radius: float, rcond: float
) -> tuple[Vector, bool]:
    """The shortest best solution within `radius`, and whether the radius mattered."""
    if not (matrix.any() and radius):
        return np.zeros(matrix.shape[1]), not radius
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > rcond * singular[0]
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
