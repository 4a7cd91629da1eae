"""The steps by which a tracked particle radiates, half at either end of a magnet.

It loses the share (2/3)·r·γ³·∫κ² ds of its energy, and keeps its direction. The variance of that
share is 55/(24·√3)·r·ƛ·γ⁵·∫|κ|³ ds, with ƛ the reduced Compton wavelength.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements.fields import field_at, field_terms
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
    momentum,
    only,
)
from madmatch.physics.maps import Array
from madmatch.physics.reference import HBAR_C


class Magnet(NamedTuple):
    """A radiating magnet in its own frame. The arrays end in its parameter sets."""

    normal: Array  # integrated strengths, by order
    skew: Array
    length: Array  # m
    # Each of these is for x and y, in 1/m.
    curvature: tuple[Array | float, ...] = (0.0, 0.0)  # by which an offset lengthens the path
    focusing: tuple[Array | float, ...] = (0.0, 0.0)  # the weak one, which MAD-X counts as a field
    grows: bool = True  # the share that is lost grows with the momentum


@compilable
def _mean_loss(
    x: Real, y: Real, pt: Real, parameters: tuple[float, ...], terms: tuple[float, ...]
) -> tuple[Real, Real]:
    """Return the mean share that is lost, and the square of the integrated field."""
    inverse_beta, rate, hx, hy, focus_x, focus_y, grows, is_late = parameters
    normal, skew = field_at(x, y, terms)
    square = (normal + focus_x * x) ** 2 + (skew + focus_y * y) ** 2
    share = rate * square * (1 + hx * x + hy * y)
    if grows:
        share = share * momentum(pt, inverse_beta)
    if is_late:  # the loss is that at the momentum before the magnet
        share = share / (1 - share)
    return share, square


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
    *values: float,
) -> Point:  # fmt: skip
    share, _ = _mean_loss(x, y, pt, values[:8], values[8:])
    return _after_loss((x, px, y, py, t, pt), share, values[0])


@compilable
def quantum_loss_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    noise: float, variance: float, *values: float,
) -> Point:  # fmt: skip
    share, square = _mean_loss(x, y, pt, values[:8], values[8:])
    share = share + noise * np.sqrt(variance * square * np.sqrt(square))
    return _after_loss((x, px, y, py, t, pt), share, values[0])


def radiating(magnet: Magnet, conditions: Conditions, is_late: bool = False) -> list[Step]:
    """Return the steps at one end of a magnet."""
    reference, length = conditions.reference, magnet.length
    if not reference.radius:
        return []
    rate = reference.radius * reference.gamma**3 / length
    common = (
        1 / reference.beta,
        rate / 3,
        *magnet.curvature,
        *magnet.focusing,
        magnet.grows,
        is_late,
    )
    variance = (
        55 / (48 * math.sqrt(3)) * HBAR_C / reference.mass * reference.gamma**2 * rate / length
    )
    steps = [
        Step(quantum_loss_step, (variance, *common, *terms), where, is_random=True)
        if conditions.quantum
        else Step(loss_step, (*common, *terms), where)
        for terms, where in field_terms(magnet.normal, magnet.skew)
    ]
    return only(length > 0, steps)
