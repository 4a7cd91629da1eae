"""The Newton corrector, and the Hermite interpolation and root finding between two nodes.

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
from collections.abc import Callable

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.matching.tradeoff.lagrangian import (
    ActiveSet,
    CurveSystem,
    Node,
    ScaledSample,
    extended_jacobian,
    is_stiff,
    tangent_of,
)

TOLERANCE = 1e-10  # of the last correction, in scaled units
_ITERATIONS = 12
_CONTRACTION = 0.7  # corrections that shrink less than this are diverging, or are round-off
_NOISE_STEP = 1e-6  # a correction below which that is put down to round-off in the functions
_STRONG_CURVATURE = 1e-3  # of the largest; such a direction leads up a valley's wall
_FLAT = 10.0  # a curvature below so many times that of the vanishing term counts as none

_MOST_TRIALS = 30


def corrected(
    system: CurveSystem,
    guess: Vector,
    normal: Vector,
    active_set: ActiveSet,
    radius: float,
    expected: Vector,
) -> Node | None:
    """Return the curve's point in the plane through `guess`, or None if not within `radius`.

    Its tangent is on the side of the plane's `normal`. The `expected` Hessians are tried first.
    """
    guess = np.clip(guess, system.lower, system.upper)
    newton = _Newton(system, normal, active_set, expected, guess[-1])
    if (start := newton.settled(guess)) is None:
        return None
    found = newton.solve(*start, radius)
    if found is None and (fresh := system.hessians(start[1], active_set, guess[-1])) is not None:
        found = _Newton(system, normal, active_set, fresh, guess[-1]).solve(*start, radius)
    if found is None or system.distance(found[0], guess) > radius:
        return None
    place, local = found
    if (hessians := system.hessians(local, active_set, place[-1])) is None:
        return None
    direction = tangent_of(extended_jacobian(local, hessians, active_set, place[-1]), normal)
    return direction and Node(place, active_set, local, hessians, *direction)


class _Newton:
    def __init__(
        self,
        system: CurveSystem,
        normal: Vector,
        active_set: ActiveSet,
        hessians: Vector,
        multiplier: float,
    ) -> None:
        self._system, self._normal, self._active_set, self._hessians = (
            system,
            normal,
            active_set,
            hessians,
        )
        self._movable = np.append(active_set.free, True) & (np.abs(normal) < 1)
        self._stiff_inverse: Vector | None = None
        if is_stiff(hessians, active_set, multiplier):
            movable = np.outer(self._movable[:-1], self._movable[:-1])
            matrix = np.tensordot(active_set.weights(multiplier), hessians, 1) * movable
            self._stiff_inverse = np.linalg.pinv(matrix, _STRONG_CURVATURE, hermitian=True)

    def _residual(self, place: Vector, local: ScaledSample) -> Vector:
        gradient: Vector = (
            self._active_set.weights(place[-1]) @ local.gradients * self._active_set.free
        )
        return gradient

    def _moved(self, place: Vector, step: Vector) -> Vector:
        system = self._system
        moved: Vector = place + step * self._movable * system.units
        return moved.clip(system.lower, system.upper)

    def settled(self, place: Vector) -> tuple[Vector, ScaledSample] | None:
        last = math.inf
        while (local := self._system.local(place[:-1], self._active_set)) is not None:
            if self._stiff_inverse is None:
                return place, local
            step = np.append(-self._stiff_inverse @ self._residual(place, local), 0.0)
            length = float(np.linalg.norm(step))
            if not TOLERANCE / 100 < length < last / 2:
                return place, local
            place, last = self._moved(place, step), length
        return None

    def solve(
        self, start: Vector, local: ScaledSample, radius: float
    ) -> tuple[Vector, ScaledSample] | None:
        system, active_set, hessians = self._system, self._active_set, self._hessians
        matrix = np.vstack(
            [extended_jacobian(local, hessians, active_set, start[-1]), self._normal]
        )
        noise = 30 * np.abs(active_set.weights(start[-1])) @ system.noise(local, hessians)
        place, last, residual = start, math.inf, self._residual(start, local)
        for _ in range(_ITERATIONS):
            try:
                step = np.linalg.solve(matrix, np.append(-residual, 0.0)) * self._movable
            except np.linalg.LinAlgError:
                return None
            length = float(np.linalg.norm(step))
            if length <= TOLERANCE and abs(step[-1]) <= 1e3 * TOLERANCE * abs(place[-1]):
                return place, local
            is_noise = length < _NOISE_STEP or np.linalg.norm(residual) <= noise
            if is_noise and not length < _CONTRACTION * last:
                return (place, local) if length < radius / 10 else None
            place = self._moved(place, step)
            is_near = length < 2 * last and system.distance(place, start) <= radius
            if not is_near or (found := self.settled(place)) is None:
                return None
            (place, local), last, residual = found, length, self._residual(*found)
            if np.linalg.norm(residual) > noise and length > 100 * TOLERANCE:
                matrix[:-1] += np.outer(residual, step) / length**2
        return None


def corrected_endpoint(
    system: CurveSystem, near: Node, guess: Vector, radius: float
) -> Node | None:
    """Return the point with m = 0 just ahead of `near`, if it is within `radius` of `guess`."""
    active_set, function = near.active_set, 1 - near.active_set.multiplied
    vanishing = abs(near.multiplier) * np.abs(near.hessians[active_set.multiplied]).max()
    guess = place = np.clip(np.append(guess[:-1], 0.0), system.lower, system.upper)
    found, least = None, math.inf
    for _ in range(_ITERATIONS):
        local = system.local(place[:-1], active_set)
        if local is None or system.distance(place, guess) > radius:
            break
        gradient = local.gradients[function] * active_set.free
        slope = float(np.linalg.norm(gradient))
        if not slope < least / 2 or (hessians := system.hessians(local, active_set, 0.0)) is None:
            break
        step, remainder = _curved_step(hessians[function], gradient, _FLAT * vanishing)
        noise, least = system.noise(local, hessians)[function], slope
        # A slope that remains in a flat direction shows that the curve is only resting here.
        is_noise = np.linalg.norm(step) < _NOISE_STEP and remainder < 0.99 * slope
        is_end = is_noise or slope <= system.negligible(local, hessians)[function]
        found = Node(place, active_set, local, hessians, near.tangent, 0.0) if is_end else None
        if slope <= noise:
            break
        step = np.append(step * active_set.free, 0.0)
        place = np.clip(place + step * system.units, system.lower, system.upper)
    return found


def _curved_step(hessian: Vector, gradient: Vector, flat: float) -> tuple[Vector, float]:
    """Return Newton's step where the curvature is over `flat`, and the slope that remains."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes, curved = gradient @ axes, np.abs(curvatures) > flat
    step = -axes[:, curved] @ (slopes[curved] / curvatures[curved])
    return step, float(np.linalg.norm(slopes[~curved]))


def hermite_cubic(ends: Vector, slopes: Vector, share: float | Vector) -> Vector:
    """Evaluate the Hermite cubic that has these values and slopes at the shares 0 and 1."""
    rise, rest = ends[1] - ends[0], 1 - share
    bulge = share * rest * (rest * (slopes[0] - rise) - share * (slopes[1] - rise))
    values: Vector = ends[0] + share * rise + bulge
    return values


def interpolate(system: CurveSystem, a: Node, b: Node, share: float) -> tuple[Vector, Vector]:
    """Estimate the place and the Hessians at a share of the way from `a` to `b`, or beyond."""
    slopes = np.array([a.tangent, b.tangent]) * system.units * arc_length(system, a, b)
    place = hermite_cubic(np.array([a.place, b.place]), slopes, share)
    nearer = a if share < 0.5 else b
    if is_stiff(nearer.hessians, nearer.active_set, nearer.multiplier):
        return place, nearer.hessians  # mixing two would drown the small curvatures
    return place, a.hessians + share * (b.hessians - a.hessians)


def arc_length(system: CurveSystem, a: Node, b: Node) -> float:
    """Estimate the arc length between two nodes, by the circle that has their tangents."""
    turn = a.tangent - b.tangent
    return system.distance(a.place, b.place) * (1 + float(turn @ turn) / 24)


def find_root(
    system: CurveSystem, a: Node, b: Node, function: Callable[[Node], float], tolerance: float
) -> Node:
    """Find a zero of `function`, to `tolerance`, between two neighbours where it changes sign.

    This is regula falsi, as Anderson and Björck speed it up. If round-off prevents it, the result
    is the nearest point found.
    """
    chord = (b.place - a.place) / system.units
    length = float(np.linalg.norm(chord))
    (old, at_old), (new, at_new) = (0.0, function(a)), (1.0, function(b))
    best = a if abs(at_old) < abs(at_new) else b
    for _ in range(_MOST_TRIALS):
        if abs(function(best)) <= tolerance or abs(new - old) * length <= TOLERANCE:
            break
        share = (old * at_new - new * at_old) / (at_new - at_old)
        guess, hessians = interpolate(system, a, b, share)
        node = corrected(system, guess, chord / length, a.active_set, length / 2, hessians)
        if node is None:
            break
        value = function(node)
        best = node if abs(value) < abs(function(best)) else best
        if value * at_new < 0:
            old, at_old = new, at_new
        else:
            at_old *= 1 - value / at_new if value / at_new < 1 else 0.5
        new, at_new = share, value
    return best
