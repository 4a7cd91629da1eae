"""The equations of the trade-off curve, its tangent, and the second-order conditions on it.

With F and H scaled, the curve is where the gradient of a Lagrangian vanishes,

    L = H + m·F  with m = -μ,   or   L = F + m·H  with m = -λ,

whichever form keeps |m| ≤ 1. So no multiplier is ever infinite, and either may pass through zero.
Beyond such a zero, the weight that is written as 1 here may be -1.

If M is the Hessian of L, and R the gradient of the function that m multiplies, the tangent in the
variables and m is (-adj(M)·R, det M): equations 23 to 25. That is the null vector of [M R] with a
fixed sign of det [M R; tangent], which is how it is computed. It stays finite at a fold, where
det M = 0 and F(H) has an inflection.

A variable that rests on a limit drops out of the equation, and an inequality enters a penalty only
while it is violated. The curve is smooth as long as this *active set* stays the same.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from madmatch.matching.problem import EPSILON, Mask, Vector
from madmatch.matching.tradeoff.curve import Kind
from madmatch.matching.tradeoff.evaluator import CurveEvaluator, Function, Sample

OBJECTIVE, COST = 0, 1

_NOISE_MARGIN, _LEAST_MARGIN = 1e3, 3.0  # a gradient within so many times its round-off is zero
_HESSIAN_STEP = {False: 1e-7, True: 1e-4}  # by whether the gradients are differences themselves
_STIFF = 1e-4  # the ratio of the least curvature to the largest
_FLAT = {False: 1e-6, True: 1e-4}  # of the largest curvature, by the same


class ActiveSet(NamedTuple):
    """The limits and inequalities that are active, and the form of the Lagrangian in use."""

    multiplied: int  # the function that m multiplies: OBJECTIVE in the form with μ, or COST
    sign: float  # the weight of the other
    held: Vector  # for each variable: -1 on its lower limit, 1 on its upper one, or else 0
    counting: Mask  # the constraints in the penalty

    @property
    def free(self) -> Mask:
        free: Mask = self.held == 0
        return free

    def weights(self, multiplier: float) -> Vector:
        """Return the weights of F and H in the Lagrangian."""
        return np.array([multiplier, self.sign][:: -1 if self.multiplied == COST else 1])


class ScaledSample(NamedTuple):
    """F and H at one point. Derivatives are of the scaled functions, by the scaled variables."""

    sample: Sample
    values: Vector
    gradients: Vector


@dataclass(frozen=True, eq=False)
class Node:
    """A point of the curve."""

    place: Vector  # the variables, and then m
    active_set: ActiveSet
    local: ScaledSample
    hessians: Vector
    tangent: Vector  # scaled, and of unit length
    orientation: float  # the sign of det [M R; tangent], or 0 where that may be zero
    fold: float = 0.0  # at an inflection: 1 if m has a maximum, and -1 if it has a minimum

    @property
    def x(self) -> Vector:
        return self.place[:-1]

    @property
    def multiplier(self) -> float:
        return float(self.place[-1])

    @property
    def weights(self) -> Vector:
        return self.active_set.weights(self.multiplier)

    @property
    def values(self) -> Vector:
        return self.local.values

    @property
    def slopes(self) -> Vector:
        """The derivatives of the scaled F and H along the curve."""
        return self.local.gradients @ self.tangent[:-1]

    def is_stationary(self, function: int) -> bool:
        return not self.weights[1 - function]


class CurveSystem:
    """F and H in scaled terms: the variables in their `units`, and F times `ratio`."""

    def __init__(
        self,
        evaluator: CurveEvaluator,
        functions: tuple[Function, Function],
        units: Vector,
        ratio: float = 1.0,
    ) -> None:
        self.evaluator, self.functions = evaluator, functions
        self.units = np.append(units, 1.0)  # of a place
        self.factors = np.array([ratio, 1.0])
        self.lower = np.append(evaluator.limits.lower, -1.0)
        self.upper = np.append(evaluator.limits.upper, 1.0)

    def distance(self, a: Vector, b: Vector) -> float:
        return float(np.linalg.norm((a - b) / self.units))

    def local(self, x: Vector, active_set: ActiveSet) -> ScaledSample | None:
        sample = self.evaluator.sample(x)
        local = sample and self.read(sample, active_set)
        return local if local and np.isfinite(np.linalg.norm(local.gradients)) else None

    def read(self, sample: Sample, active_set: ActiveSet) -> ScaledSample:
        values, gradients = zip(
            *(f(sample, active_set.counting) for f in self.functions), strict=True
        )
        scaled = np.array(gradients) * self.units[:-1] * self.factors[:, None]
        return ScaledSample(sample, np.array(values), scaled)

    def hessians(
        self, local: ScaledSample, active_set: ActiveSet, multiplier: float
    ) -> Vector | None:
        """Return the Hessians of F and H in the free variables, from differences of gradients.

        These are forward differences if that is accurate enough for M, and otherwise central.
        """
        step = _HESSIAN_STEP[self.evaluator.differenced] * self.evaluator.coarseness ** (1 / 3)
        steps = step * self.evaluator.sizes(local.sample.point.x)
        found = self._one_sided(local, active_set, steps)
        if found is None or not (
            self.evaluator.differenced or is_stiff(found, active_set, multiplier)
        ):
            return found
        if (backward := self._one_sided(local, active_set, -steps)) is not None:
            found = (found + backward) / 2
        if self.evaluator.differenced:
            blur = self.noise(local, found) / (steps / self.units[:-1]).min()
            found[np.abs(found).max(axis=(1, 2)) < 10 * blur] = 0  # a linear function
        return found

    def _one_sided(
        self, local: ScaledSample, active_set: ActiveSet, steps: Vector
    ) -> Vector | None:
        hessians = np.zeros((2, len(steps), len(steps)))
        for index in np.flatnonzero(active_set.free).tolist():
            column = self._column(local, active_set, index, steps[index])
            if column is None:
                return None
            hessians[:, :, index] = column * active_set.free
        symmetric: Vector = (hessians + hessians.swapaxes(1, 2)) / 2
        return symmetric if np.isfinite(symmetric).all() else None

    def _column(
        self, local: ScaledSample, active_set: ActiveSet, index: int, step: float
    ) -> Vector | None:
        """Difference the gradients by one variable, backwards if ahead is invalid or cramped."""
        x = local.sample.point.x
        ends = np.clip(x[index] + np.array([step, -step]), self.lower[index], self.upper[index])
        is_cramped = abs(ends[0] - x[index]) < abs(ends[1] - x[index]) / 2
        for end in ends[::-1] if is_cramped else ends:
            there = x.copy()
            there[index] = end
            if end != x[index] and (near := self.local(there, active_set)) is not None:
                rise: Vector = (near.gradients - local.gradients) * self.units[index]
                return rise / float(end - x[index])
        return None

    def noise(self, local: ScaledSample, hessians: Vector) -> Vector:
        """Estimate the round-off in each gradient."""
        sizes = self.evaluator.sizes(local.sample.point.x) / self.units[:-1]
        from_variables = EPSILON * np.linalg.norm(np.abs(hessians) @ sizes, axis=1)
        levels = np.abs(local.values) * self.factors + np.abs(local.gradients) @ sizes
        from_values = self.evaluator.gradient_noise * levels * np.linalg.norm(1 / sizes)
        noise: Vector = from_variables + from_values
        return noise

    def negligible(self, local: ScaledSample, hessians: Vector) -> Vector:
        """Return the gradient norms that count as zero. The margin shrinks if digits are scarce."""
        margin = max(_NOISE_MARGIN / self.evaluator.coarseness ** (1 / 3), _LEAST_MARGIN)
        negligible: Vector = margin * self.noise(local, hessians)
        return negligible

    def flatness(self, curvatures: ArrayLike) -> float:
        """Return the largest curvature that cannot be told from zero."""
        return _FLAT[self.evaluator.differenced] * float(np.abs(curvatures).max(initial=0.0))


def is_stiff(hessians: Vector, active_set: ActiveSet, multiplier: float) -> bool:
    """Whether the curve runs in a narrow valley."""
    matrix = np.tensordot(active_set.weights(multiplier), hessians, 1)[
        np.ix_(active_set.free, active_set.free)
    ]
    curvatures = np.abs(np.linalg.eigvalsh(matrix))
    return bool((curvatures < _STIFF * curvatures.max(initial=0.0)).any())


def extended_jacobian(
    local: ScaledSample, hessians: Vector, active_set: ActiveSet, multiplier: float
) -> Vector:
    """Return [M R]. A variable that is held, or has no effect, gets the equation "no change"."""
    matrix = np.tensordot(active_set.weights(multiplier), hessians, 1)
    idle = np.flatnonzero(~active_set.free | ~(matrix.any(axis=1) | local.gradients.any(axis=0)))
    matrix[idle, idle] = np.abs(matrix).max() or 1.0
    return np.column_stack([matrix, local.gradients[active_set.multiplied] * active_set.free])


def tangent_of(matrix: Vector, heading: Vector | None = None) -> tuple[Vector, float] | None:
    """Return the null vector of [M R] that is nearer to `heading`, and its orientation."""
    bordered = np.vstack([matrix, np.linalg.svd(matrix)[2][-1] if heading is None else heading])
    orientation = float(np.linalg.slogdet(bordered)[0])
    if not orientation:
        return None
    tangent = np.linalg.solve(bordered, np.eye(len(bordered))[-1])
    tangent /= np.linalg.norm(tangent)
    return (tangent, orientation) if np.isfinite(tangent).all() else None


def kind_of(system: CurveSystem, node: Node, function: int) -> Kind:
    """Classify a stationary point of `function` as a minimum, a maximum or a saddle."""
    curvatures = np.linalg.eigvalsh(node.hessians[function])
    flat = system.flatness(curvatures)
    movable = (system.lower < system.upper)[:-1]
    inwards = -(node.active_set.held * node.local.gradients[function])[movable]
    noise = system.negligible(node.local, node.hessians)[function]
    if curvatures[0] >= -flat and (inwards >= -noise).all():
        return "minimum"
    return "maximum" if curvatures[-1] <= flat and (inwards <= noise).all() else "saddle"


def is_locally_best(system: CurveSystem, node: Node) -> bool:
    """Whether no point nearby, on the curve or off it, has a lower F at the same cost."""
    weights, free = node.weights, node.active_set.free
    if weights.prod() < 0 or (weights.sum() < 0 and not free.all()):
        return False
    hessian = np.tensordot(np.abs(weights), node.hessians, 1)[np.ix_(free, free)]
    normal = node.local.gradients[node.active_set.multiplied, free]
    along = np.linalg.svd(normal[None])[2][1:] if node.multiplier and normal.any() else None
    curvatures = np.linalg.eigvalsh(hessian if along is None else along @ hessian @ along.T)
    # On a surface of minima, the curvatures along it are only the error of the differences.
    flat = (
        1e-13 * np.abs(hessian).max(initial=0.0) if node.multiplier else system.flatness(curvatures)
    )
    return bool((curvatures >= -flat).all())
