"""The equation of the curve, and its tangent.

With F and H scaled, the curve is where the gradient of a Lagrangian vanishes,

    L = H + m·F  with m = -μ,   or   L = F + m·H  with m = -λ,

whichever form keeps |m| ≤ 1. So no multiplier is ever infinite, and either may pass through zero.
Beyond such a zero, the weight that is written as 1 here may be -1.

If M is the Hessian of L, and R the gradient of the function that m multiplies, the tangent in the
variables and m is (-adj(M)·R, det M): equations 23 to 25. That is the null vector of [M R] with a
fixed sign of det [M R; tangent], which is how it is computed. It stays finite at a fold, where
det M = 0 and F(H) has an inflection.

A variable that rests on a limit drops out of the equation, and an inequality enters a penalty only
while it is violated. The curve is smooth as long as this *regime* lasts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from madmatch.matching.problem import EPSILON, Mask, Vector
from madmatch.matching.tradeoff.probe import Function, Probe, Sample

OBJECTIVE, COST = 0, 1

_NOISE_MARGIN, _LEAST_MARGIN = 1e3, 3.0  # a gradient within so many times its round-off is zero
_HESSIAN_STEP = {False: 1e-7, True: 1e-4}  # by whether the gradients are differences themselves
_STIFF = 1e-4  # the ratio of the least curvature to the largest
_FLAT = {False: 1e-6, True: 1e-4}  # of the largest curvature, by the same


class Regime(NamedTuple):
    multiplied: int  # the function that m multiplies: OBJECTIVE in the form with μ, or COST
    sign: float  # the weight of the other
    held: Vector  # for each variable: -1 on its lower limit, 1 on its upper one, or else 0
    counting: Mask  # the constraints in the penalty

    @property
    def free(self) -> Mask:
        free: Mask = self.held == 0
        return free

    def weights(self, multiplier: float) -> Vector:
        """Of F and H."""
        return np.array([multiplier, self.sign][:: -1 if self.multiplied == COST else 1])


class Local(NamedTuple):
    """F and H at one point. Derivatives are of the scaled functions, by the scaled variables."""

    sample: Sample
    values: Vector
    gradients: Vector


@dataclass(frozen=True, eq=False)
class Node:
    """A point of the curve."""

    place: Vector  # the variables, and then m
    regime: Regime
    local: Local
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
        return self.regime.weights(self.multiplier)

    @property
    def values(self) -> Vector:
        return self.local.values

    @property
    def slopes(self) -> Vector:
        """Of the scaled F and H along the curve."""
        return self.local.gradients @ self.tangent[:-1]

    def is_stationary(self, function: int) -> bool:
        return not self.weights[1 - function]


class Course:
    """Two functions in scaled terms: the variables in their `units`, and F times `ratio`."""

    def __init__(
        self, probe: Probe, functions: tuple[Function, Function], units: Vector, ratio: float = 1.0
    ) -> None:
        self.probe, self.functions = probe, functions
        self.units = np.append(units, 1.0)  # of a place
        self.factors = np.array([ratio, 1.0])
        self.lower = np.append(probe.limits.lower, -1.0)
        self.upper = np.append(probe.limits.upper, 1.0)

    def distance(self, a: Vector, b: Vector) -> float:
        return float(np.linalg.norm((a - b) / self.units))

    def local(self, x: Vector, regime: Regime) -> Local | None:
        sample = self.probe.sample(x)
        local = sample and self.read(sample, regime)
        return local if local and np.isfinite(np.linalg.norm(local.gradients)) else None

    def read(self, sample: Sample, regime: Regime) -> Local:
        values, gradients = zip(*(f(sample, regime.counting) for f in self.functions), strict=True)
        scaled = np.array(gradients) * self.units[:-1] * self.factors[:, None]
        return Local(sample, np.array(values), scaled)

    def hessians(self, local: Local, regime: Regime, multiplier: float) -> Vector | None:
        """Of both functions among the free variables, from differences of gradients.

        These are forward differences if that is accurate enough for M, and otherwise central.
        """
        step = _HESSIAN_STEP[self.probe.differenced] * self.probe.coarseness ** (1 / 3)
        steps = step * self.probe.sizes(local.sample.point.x)
        found = self._one_sided(local, regime, steps)
        if found is None or not (self.probe.differenced or is_stiff(found, regime, multiplier)):
            return found
        if (backward := self._one_sided(local, regime, -steps)) is not None:
            found = (found + backward) / 2
        if self.probe.differenced:
            blur = self.noise(local, found) / (steps / self.units[:-1]).min()
            found[np.abs(found).max(axis=(1, 2)) < 10 * blur] = 0  # a linear function
        return found

    def _one_sided(self, local: Local, regime: Regime, steps: Vector) -> Vector | None:
        hessians = np.zeros((2, len(steps), len(steps)))
        for index in np.flatnonzero(regime.free).tolist():
            column = self._column(local, regime, index, steps[index])
            if column is None:
                return None
            hessians[:, :, index] = column * regime.free
        symmetric: Vector = (hessians + hessians.swapaxes(1, 2)) / 2
        return symmetric if np.isfinite(symmetric).all() else None

    def _column(self, local: Local, regime: Regime, index: int, step: float) -> Vector | None:
        """To the other side, if this one is invalid or has less room."""
        x = local.sample.point.x
        ends = np.clip(x[index] + np.array([step, -step]), self.lower[index], self.upper[index])
        is_cramped = abs(ends[0] - x[index]) < abs(ends[1] - x[index]) / 2
        for end in ends[::-1] if is_cramped else ends:
            there = x.copy()
            there[index] = end
            if end != x[index] and (near := self.local(there, regime)) is not None:
                rise: Vector = (near.gradients - local.gradients) * self.units[index]
                return rise / float(end - x[index])
        return None

    def noise(self, local: Local, hessians: Vector) -> Vector:
        """The round-off in each gradient."""
        sizes = self.probe.sizes(local.sample.point.x) / self.units[:-1]
        from_variables = EPSILON * np.linalg.norm(np.abs(hessians) @ sizes, axis=1)
        levels = np.abs(local.values) * self.factors + np.abs(local.gradients) @ sizes
        from_values = self.probe.gradient_noise * levels * np.linalg.norm(1 / sizes)
        noise: Vector = from_variables + from_values
        return noise

    def negligible(self, local: Local, hessians: Vector) -> Vector:
        """The gradients that count as zero. Where digits are scarce, fewer go into a margin."""
        margin = max(_NOISE_MARGIN / self.probe.coarseness ** (1 / 3), _LEAST_MARGIN)
        negligible: Vector = margin * self.noise(local, hessians)
        return negligible

    def flatness(self, curvatures: ArrayLike) -> float:
        """The curvature that cannot be told from none."""
        return _FLAT[self.probe.differenced] * float(np.abs(curvatures).max(initial=0.0))


def is_stiff(hessians: Vector, regime: Regime, multiplier: float) -> bool:
    """Whether the curve runs in a narrow valley."""
    matrix = np.tensordot(regime.weights(multiplier), hessians, 1)[np.ix_(regime.free, regime.free)]
    curvatures = np.abs(np.linalg.eigvalsh(matrix))
    return bool((curvatures < _STIFF * curvatures.max(initial=0.0)).any())


def equations(local: Local, hessians: Vector, regime: Regime, multiplier: float) -> Vector:
    """[M R]. A variable that is held, or on which nothing depends, has the equation: no change."""
    matrix = np.tensordot(regime.weights(multiplier), hessians, 1)
    idle = np.flatnonzero(~regime.free | ~(matrix.any(axis=1) | local.gradients.any(axis=0)))
    matrix[idle, idle] = np.abs(matrix).max() or 1.0
    return np.column_stack([matrix, local.gradients[regime.multiplied] * regime.free])


def tangent_of(matrix: Vector, heading: Vector | None = None) -> tuple[Vector, float] | None:
    """The null vector of [M R] that is nearer to `heading`, and its orientation."""
    bordered = np.vstack([matrix, np.linalg.svd(matrix)[2][-1] if heading is None else heading])
    orientation = float(np.linalg.slogdet(bordered)[0])
    if not orientation:
        return None
    tangent = np.linalg.solve(bordered, np.eye(len(bordered))[-1])
    tangent /= np.linalg.norm(tangent)
    return (tangent, orientation) if np.isfinite(tangent).all() else None
