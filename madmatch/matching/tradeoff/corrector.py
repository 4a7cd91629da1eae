"""Brings a guess onto the curve.

The corrector is Newton's method on ∇L = 0 within a plane across the curve. It starts with a Hessian
that is estimated from other nodes, or if that fails a fresh one, and updates it by Broyden's
formula. In a narrow, bent valley each straight step climbs the wall, where the Hessian is another.
So there each point first settles to the floor, by steps in the strongly curved directions alone.

A stationary point needs more care. If there are more variables than conditions, the minima of F
form a surface, all of which solves ∇L = 0 at λ = 0, and M is singular there. The curve itself stays
smooth, and meets that surface where the cost is least. So its end is extrapolated from nearby, and
corrected only in the directions in which F is curved.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.matching.tradeoff.course import (
    Course,
    Local,
    Node,
    Regime,
    equations,
    is_stiff,
    tangent_of,
)

TOLERANCE = 1e-10  # of the last correction, in scaled units
_ITERATIONS = 12
_CONTRACTION = 0.7  # corrections that shrink less than this are diverging, or are round-off
_BLUR = 1e-6  # a correction below which that is put down to round-off in the functions
_WALL = 1e-3  # of the largest curvature, from which a direction leads up a valley's wall
_FLAT = 10.0  # a curvature below so many times that of the vanishing term counts as none


def corrected(
    course: Course, guess: Vector, normal: Vector, regime: Regime, radius: float, expected: Vector
) -> Node | None:
    """The point of the curve in the plane through `guess`, if there is one within `radius`.

    Its tangent is on the side of the plane's `normal`. The `expected` Hessians are tried first.
    """
    guess = np.clip(guess, course.lower, course.upper)
    newton = _Newton(course, normal, regime, expected, guess[-1])
    if (start := newton.settled(guess)) is None:
        return None
    found = newton.solve(*start, radius)
    if found is None and (fresh := course.hessians(start[1], regime, guess[-1])) is not None:
        found = _Newton(course, normal, regime, fresh, guess[-1]).solve(*start, radius)
    if found is None or course.distance(found[0], guess) > radius:
        return None
    place, local = found
    if (hessians := course.hessians(local, regime, place[-1])) is None:
        return None
    direction = tangent_of(equations(local, hessians, regime, place[-1]), normal)
    return direction and Node(place, regime, local, hessians, *direction)


class _Newton:
    def __init__(
        self, course: Course, normal: Vector, regime: Regime, hessians: Vector, multiplier: float
    ) -> None:
        self._course, self._normal, self._regime, self._hessians = course, normal, regime, hessians
        self._movable = np.append(regime.free, True) & (np.abs(normal) < 1)
        self._walls: Vector | None = None
        if is_stiff(hessians, regime, multiplier):
            movable = np.outer(self._movable[:-1], self._movable[:-1])
            matrix = np.tensordot(regime.weights(multiplier), hessians, 1) * movable
            self._walls = np.linalg.pinv(matrix, _WALL, hermitian=True)

    def _residual(self, place: Vector, local: Local) -> Vector:
        gradient: Vector = self._regime.weights(place[-1]) @ local.gradients * self._regime.free
        return gradient

    def _moved(self, place: Vector, step: Vector) -> Vector:
        course = self._course
        moved: Vector = place + step * self._movable * course.units
        return moved.clip(course.lower, course.upper)

    def settled(self, place: Vector) -> tuple[Vector, Local] | None:
        last = math.inf
        while (local := self._course.local(place[:-1], self._regime)) is not None:
            if self._walls is None:
                return place, local
            step = np.append(-self._walls @ self._residual(place, local), 0.0)
            length = float(np.linalg.norm(step))
            if not TOLERANCE / 100 < length < last / 2:
                return place, local
            place, last = self._moved(place, step), length
        return None

    def solve(self, start: Vector, local: Local, radius: float) -> tuple[Vector, Local] | None:
        course, regime, hessians = self._course, self._regime, self._hessians
        matrix = np.vstack([equations(local, hessians, regime, start[-1]), self._normal])
        noise = 30 * np.abs(regime.weights(start[-1])) @ course.noise(local, hessians)
        place, last, residual = start, math.inf, self._residual(start, local)
        for _ in range(_ITERATIONS):
            try:
                step = np.linalg.solve(matrix, np.append(-residual, 0.0)) * self._movable
            except np.linalg.LinAlgError:
                return None
            length = float(np.linalg.norm(step))
            if length <= TOLERANCE and abs(step[-1]) <= 1e3 * TOLERANCE * abs(place[-1]):
                return place, local
            is_noise = length < _BLUR or np.linalg.norm(residual) <= noise
            if is_noise and not length < _CONTRACTION * last:
                return (place, local) if length < radius / 10 else None
            place = self._moved(place, step)
            is_near = length < 2 * last and course.distance(place, start) <= radius
            if not is_near or (found := self.settled(place)) is None:
                return None
            (place, local), last, residual = found, length, self._residual(*found)
            if np.linalg.norm(residual) > noise and length > 100 * TOLERANCE:
                matrix[:-1] += np.outer(residual, step) / length**2
        return None


def landed(course: Course, near: Node, guess: Vector, radius: float) -> Node | None:
    """The point with m = 0 just ahead of `near`, if there is one within `radius` of `guess`."""
    regime, function = near.regime, 1 - near.regime.multiplied
    vanishing = abs(near.multiplier) * np.abs(near.hessians[regime.multiplied]).max()
    guess = place = np.clip(np.append(guess[:-1], 0.0), course.lower, course.upper)
    found, least = None, math.inf
    for _ in range(_ITERATIONS):
        local = course.local(place[:-1], regime)
        if local is None or course.distance(place, guess) > radius:
            break
        gradient = local.gradients[function] * regime.free
        slope = float(np.linalg.norm(gradient))
        if not slope < least / 2 or (hessians := course.hessians(local, regime, 0.0)) is None:
            break
        step, remainder = _curved_step(hessians[function], gradient, _FLAT * vanishing)
        noise, least = course.noise(local, hessians)[function], slope
        # A slope that remains in a flat direction shows that the curve is only resting here.
        is_noise = np.linalg.norm(step) < _BLUR and remainder < 0.99 * slope
        is_end = is_noise or slope <= course.negligible(local, hessians)[function]
        found = Node(place, regime, local, hessians, near.tangent, 0.0) if is_end else None
        if slope <= noise:
            break
        step = np.append(step * regime.free, 0.0)
        place = np.clip(place + step * course.units, course.lower, course.upper)
    return found


def _curved_step(hessian: Vector, gradient: Vector, flat: float) -> tuple[Vector, float]:
    """Newton's step where the curvature is over `flat`, and the slope in the other directions."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes, curved = gradient @ axes, np.abs(curvatures) > flat
    step = -axes[:, curved] @ (slopes[curved] / curvatures[curved])
    return step, float(np.linalg.norm(slopes[~curved]))
