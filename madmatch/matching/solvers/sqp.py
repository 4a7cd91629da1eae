"""LSopt with an objective: sequential quadratic programming in a trust region.

A step has two parts, after Byrd and Omojokun (Nocedal and Wright, "Numerical Optimization", section
18.5). The first is LSopt's least-squares step towards the constraints. The second lowers a
quadratic model of the objective, and leaves the linearised constraints no worse. So constraints
that are redundant or in conflict need no special care: they come first, as far as they can be met.

The model's curvature is that of the Lagrangian, learnt by Powell's damped BFGS update. A step is
judged by the merit f + w·|violations|, with w just high enough to make the step worthwhile.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from madmatch.matching.problem import EPSILON, Mask, Point, Vector
from madmatch.matching.result import Status
from madmatch.matching.search import Search
from madmatch.matching.solvers.least_squares import LinearModel, is_noise

_FOR_CONSTRAINTS = 0.8  # their share of the radius
_GOOD, _POOR, _USELESS = 0.75, 0.25, 1e-4  # shares of the predicted gain
_FIRST_RADIUS = 0.05  # relative; a bold step may pass the nearest minimum by
_CORRECTIONS = 3
_RESTORATIONS = 6

_DEPENDENT = 1e-10  # a singular value of rows of unit length
_PARALLEL = 1e-13  # the cosine below which a step runs along a constraint


class _Step(NamedTuple):
    change: Vector
    multipliers: Vector
    gain: float  # of the merit, as predicted


def minimise(search: Search, bisections: int, unbounded_radius: bool) -> Status:
    """Minimise the objective under the constraints. `unbounded_radius` frees the first step."""
    descent = _Descent(search, bisections, unbounded_radius)
    try:
        return descent.run()
    finally:
        descent.settle()


def restore(search: Search, point: Point) -> Point:
    """Take Newton steps onto the constraints, for a method that ended just off them."""
    for _ in range(_RESTORATIONS):
        if point.feasible:
            break
        step = LinearModel(search, point, search.jacobian(point)).step()
        trial = search.evaluate(point.x + step.change)
        if trial is None or trial.penalty > point.penalty / 2:
            break
        point = trial
    return point


class _Descent:
    def __init__(self, search: Search, bisections: int, unbounded_radius: bool) -> None:
        assert search.best is not None
        self._search, self._bisections, self.point = search, bisections, search.best
        self._slopes = search.derivatives(self.point)
        self._size = float(np.linalg.norm(self.point.x)) or 1.0
        self._radius = math.inf if unbounded_radius else _FIRST_RADIUS * self._size
        # Until more is known, the objective alone would move the variables by about their size.
        curvature = float(np.linalg.norm(self._slopes[-1])) / self._size or 1.0
        self._hessian, self._is_hessian_scaled = curvature * np.eye(len(self.point.x)), False
        self._merit_weight = 0.0
        self._least_penalty = self.point.penalty

    def run(self) -> Status:
        search = self._search
        while not search.solved(self.point):
            outcome = self._advance()
            if isinstance(outcome, Status):
                self.point = restore(search, self.point)
                return outcome
            before, (self.point, multipliers) = self.point, outcome
            self._least_penalty = min(self._least_penalty, self.point.penalty)
            search.rules.after_step(before, self.point)
            slopes = search.derivatives(self.point)
            self._update_hessian(
                self.point.x - before.x, np.append(multipliers, 1) @ (slopes - self._slopes)
            )
            self._slopes = slopes
        return Status.FMIN

    def settle(self) -> None:
        """Keep the last point as the best, if its merit is no worse.

        An earlier point may owe its lower objective only to using up a tolerance.
        """
        search, point = self._search, self.point
        if search.best is not point and "bstra" not in search.settings and point.feasible:
            assert search.best is not None
            if self._merit(point) <= self._merit(search.best) + self._noise():
                search.keep(point)

    def _merit(self, point: Point) -> float:
        return point.f + self._merit_weight * math.sqrt(point.penalty)

    def _noise(self) -> float:
        return 4 * EPSILON * abs(self._merit(self.point))

    def _advance(self) -> tuple[Point, Vector] | Status:
        search, point = self._search, self.point
        model = LinearModel(search, point, self._slopes[:-1])
        while True:
            step = self._step(model)
            length = float(np.abs(step.change).max())
            if not length > EPSILON * np.abs(point.x).max() or not step.gain > 0:
                return Status.XTOL
            trial = search.evaluate(point.x + step.change)
            if step.gain <= self._noise():
                if trial is not None and self._merit(trial) <= self._merit(point) + self._noise():
                    self.point = trial
                return Status.XTOL
            in_noise = is_noise(search, point, step.change)
            if trial is not None and not in_noise:
                trial = self._corrected(trial, step)
            ratio = self._ratio(trial, step)
            if trial is not None and not point.feasible and trial.penalty < self._least_penalty / 4:
                ratio = max(
                    ratio, _POOR
                )  # the merit weight is only a guess while far from the constraints
            if ratio < _POOR:
                self._radius = min(length, self._radius) * (0.5 if ratio > -1 else 0.25)
            elif ratio > _GOOD:
                self._radius = max(self._radius, 3 * length)
            if ratio <= _USELESS:
                trial = None if in_noise else self._bisected(step)
            if trial is not None:
                return trial, step.multipliers
            if in_noise:
                return Status.ROUNDOFF

    def _ratio(self, trial: Point | None, step: _Step) -> float:
        if trial is None:
            return -math.inf
        return (self._merit(self.point) - self._merit(trial)) / step.gain

    def _step(self, model: LinearModel) -> _Step:
        search, point, gradient = self._search, self.point, self._slopes[-1]
        lower, upper = search.limits.around(point.x)
        count, identity = len(point.residuals), np.eye(len(point.x))
        change, multipliers = minimise_quadratic(
            self._hessian,
            gradient,
            np.vstack([model.jacobian, identity, -identity]),
            np.concatenate(
                [
                    np.where(search.weights, -point.residuals, np.inf),
                    np.minimum(upper - point.x, self._radius),
                    np.minimum(point.x - lower, self._radius),
                ]
            ),
            np.concatenate([~search.one_sided, lower == upper, np.zeros(len(lower), bool)]),
            model.step(_FOR_CONSTRAINTS * self._radius).change,
        )
        change = np.clip(change, -self._radius, self._radius)  # in case the solver overflowed
        cost = float(gradient @ change + change @ self._hessian @ change / 2)
        left = search.violations(point.residuals + model.jacobian @ change)
        nearer = max(math.sqrt(point.penalty) - float(np.linalg.norm(left)), 0.0)
        needed = 1.2 * float(np.linalg.norm(multipliers[:count]))
        if nearer > _USELESS * EPSILON * math.sqrt(point.penalty):
            needed = max(needed, 1.5 * cost / nearer)
        self._merit_weight = max(
            needed, (self._merit_weight + needed) / 2 if point.feasible else self._merit_weight / 4
        )
        return _Step(change, multipliers[:count], self._merit_weight * nearer - cost)

    def _corrected(self, trial: Point, step: _Step) -> Point:
        """Correct a step from which the constraints curve away (the Maratos effect)."""
        search = self._search
        for _ in range(_CORRECTIONS):
            if self._ratio(trial, step) >= _GOOD or not trial.penalty:
                break
            back = LinearModel(search, trial, self._slopes[:-1]).step()
            hoped = (
                trial.f
                + self._slopes[-1] @ back.change
                + self._merit_weight * math.sqrt(back.penalty)
            )
            if hoped >= min(self._merit(self.point), self._merit(trial) - _USELESS * step.gain):
                break
            if np.linalg.norm(back.change) > np.linalg.norm(step.change):
                break
            x = np.clip(trial.x + back.change, *search.limits.around(self.point.x))
            corrected = search.evaluate(x)
            if corrected is None or self._merit(corrected) >= self._merit(trial):
                break
            trial = corrected
        return trial

    def _bisected(self, step: _Step) -> Point | None:
        for halvings in range(1, self._bisections + 1):
            trial = self._search.evaluate(self.point.x + step.change * 0.5**halvings)
            if self._ratio(trial, step) > _USELESS:
                return trial
        return None

    def _update_hessian(self, step: Vector, gradient_change: Vector) -> None:
        """Apply the damped BFGS update, given how `step` changed the Lagrangian's gradient."""
        found = float(step @ gradient_change)
        if not self._is_hessian_scaled and found > 0:
            self._hessian, self._is_hessian_scaled = (
                found / float(step @ step) * np.eye(len(step)),
                True,
            )
        expected = self._hessian @ step
        believed = float(step @ expected)
        if not believed > 0:
            return
        if found < 0.2 * believed:  # blended, so that the model stays convex
            share = 0.8 * believed / (believed - found)
            gradient_change, found = (
                share * gradient_change + (1 - share) * expected,
                0.2 * believed,
            )
        hessian = (
            self._hessian
            + np.outer(gradient_change, gradient_change / found)
            - np.outer(expected, expected / believed)
        )
        if np.isfinite(hessian).all():
            self._hessian = hessian


def minimise_quadratic(
    hessian: Vector, gradient: Vector, rows: Vector, ceilings: Vector, fixed: Mask, start: Vector
) -> tuple[Vector, Vector]:
    """Minimise g·p + ½ p·H·p under linear constraints; return p and the Lagrange multipliers.

    This is the primal active-set method (Nocedal and Wright, section 16.5). H is positive definite.
    The constraints may be redundant, so their null space comes from a singular value decomposition.

    The `fixed` rows keep the value that they have at `start`. The others stay below their
    `ceilings`, or rise no further if they are above.
    """
    norms = np.linalg.norm(rows, axis=1)
    usable = (norms > 0) & (fixed | np.isfinite(ceilings))
    norms[~usable] = 1.0
    rows, ceilings = rows / norms[:, None], ceilings / norms
    step, active, multipliers = start, fixed & usable, np.zeros(len(rows))
    for _ in range(5 * len(start) + 30):
        free, inverse = _null_space_and_inverse(rows[active])
        slope = (gradient + hessian @ step) @ free
        direction = -free @ np.linalg.lstsq(free.T @ hessian @ free, slope, rcond=1e-17)[0]
        rise = rows @ direction
        nearing = usable & ~active & (rise > _PARALLEL * np.linalg.norm(direction))
        room = np.maximum(ceilings - rows @ step, 0)
        shares = np.divide(room, rise, out=np.full(len(rows), np.inf), where=nearing)
        if shares.min() < 1:
            step = step + shares.min() * direction
            active[shares.argmin()] = True
            continue
        step = step + direction
        multipliers = np.zeros(len(rows))
        multipliers[active] = -(gradient + hessian @ step) @ inverse
        pulling = np.where(fixed, 0.0, multipliers)
        if pulling.min() >= -_DEPENDENT * np.abs(multipliers).max():
            break
        active[pulling.argmin()] = False
    return step, multipliers / norms


def _null_space_and_inverse(rows: Vector) -> tuple[Vector, Vector]:
    count, size = rows.shape
    if not count:
        return np.eye(size), np.zeros((size, 0))
    left, singular, right = np.linalg.svd(rows, full_matrices=count < size)
    rank = int((singular > _DEPENDENT).sum())
    return right[rank:].T, (right[:rank].T / singular[:rank]) @ left[:, :rank].T
