"""The steps by which a tracked particle radiates, half at either end of a magnet.

It loses the share (2/3)·r·γ³·∫κ² ds of its energy, and keeps its direction. The variance of that
share is 55/(24·√3)·r·ƛ·γ⁵·∫|κ|³ ds, with ƛ the reduced Compton wavelength.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.physics.elements.fields import field_at, field_terms
from madmatch.physics.elements.stepping import Conditions, Point, Real, Step, compilable
from madmatch.physics.maps import Array
from madmatch.physics.reference import HBAR_C


@compilable
def _after_loss(point: Point, share: Real, inverse_beta: float) -> Point:
    x, px, y, py, t, pt = point
    energy = inverse_beta + pt
    speed_squared = 1 - (inverse_beta * inverse_beta - 1) / (energy * energy)
    shrinking = np.sqrt(1 - share * (2 - share) / speed_squared)
    return x, px * shrinking, y, py * shrinking, t, pt - share * energy


@compilable
def loss_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    inverse_beta: float, mean: float, *terms: float,
) -> Point:  # fmt: skip
    normal, skew = field_at(x, y, terms)
    return _after_loss((x, px, y, py, t, pt), mean * (normal * normal + skew * skew), inverse_beta)


@compilable
def quantum_loss_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    noise: Real, inverse_beta: float, mean: float, variance: float, *terms: float,
) -> Point:  # fmt: skip
    normal, skew = field_at(x, y, terms)
    square = normal * normal + skew * skew
    share = mean * square + noise * np.sqrt(variance * square * np.sqrt(square))
    return _after_loss((x, px, y, py, t, pt), share, inverse_beta)


def radiating(normal: Array, skew: Array, length: Array, conditions: Conditions) -> list[Step]:
    """Return the steps at one end of a magnet with the integrated strengths (orders, n)."""
    reference = conditions.reference
    if not reference.radius:
        return []
    rate = reference.radius * reference.gamma**3 / length
    common = 1 / reference.beta, rate / 3
    quantum = 55 / (48 * math.sqrt(3)) * HBAR_C / reference.mass * reference.gamma**2
    return [
        Step(quantum_loss_step, (*common, quantum * rate / length, *terms), where, is_random=True)
        if conditions.quantum
        else Step(loss_step, (*common, *terms), where)
        for terms, has_them in field_terms(normal, skew)
        for where in [has_them & (length > 0)]
    ]
