"""Solutions of u″ + K·u = 0 for a constant matrix K, of either sign or none.

They are Stumpff's functions cₙ(z) = Σ (-z)ᵏ / (2k + n)! of z = K·L². The series has no special
case at K = 0, and the doubling formulas keep it short at any strength.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from madmatch.physics.maps import Array

_TERMS = 8  # exact to round-off for |z| ≤ 1
_SERIES = np.array(
    [[(-1) ** k / math.factorial(2 * k + n) for k in range(_TERMS + 1)] for n in range(4)]
)
_UNIT = np.eye(2)


class Trajectories(NamedTuple):
    cosine: Array  # C, which starts at 1 with slope 0
    sine: Array  # S = ∫C
    dispersion: Array  # D = ∫S
    path: Array  # J = ∫D


def trajectories(k: Array, length: Array) -> Trajectories:
    """Return the principal trajectories for matrices `k` (…, 2, 2) in 1/m² and lengths in m."""
    span = length[..., None, None]
    z = k * span**2
    size = 2 * float(np.abs(z.real).max(initial=0.0))
    doublings = math.ceil(math.log(size, 4)) if 1 < size < math.inf else 0
    powers = np.empty((_TERMS + 1, *z.shape), z.dtype)
    powers[0], powers[1] = _UNIT, z * 0.25**doublings
    for order in range(2, _TERMS + 1):
        np.matmul(powers[order - 1], powers[1], out=powers[order])
    c0, c1, c2, c3 = (_SERIES @ powers.reshape(_TERMS + 1, -1)).reshape(4, *z.shape)
    for _ in range(doublings):
        c0, c1, c2, c3 = 2 * c0 @ c0 - _UNIT, c0 @ c1, c1 @ c1 / 2, (c2 + c0 @ c3) / 4
    return Trajectories(c0, c1 * span, c2 * span**2, c3 * span**3)


def cosine_and_sine(k: float, length: float) -> tuple[float, float]:
    """Return C and S for one plane of one magnet."""
    root = math.sqrt(abs(k))
    if k > 0:
        return math.cos(root * length), math.sin(root * length) / root
    if k < 0:
        return math.cosh(root * length), math.sinh(root * length) / root
    return 1.0, length


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Return Gauss's nodes and weights on [0, 1], by Golub and Welsch's method, since
    numpy.polynomial is slow to import.
    """
    order = np.arange(1, count)
    nodes, vectors = np.linalg.eigh(np.diag(order / np.sqrt(4.0 * order**2 - 1), -1))
    return (nodes + 1) / 2, vectors[0] ** 2


def rolled(normal: Array, skew: Array, tilt: Array, order: int | Array) -> tuple[Array, Array]:
    """Return the normal and skew strengths of a multipole that is rolled by `tilt`.

    Order 1 is a quadrupole.
    """
    if not tilt.any():
        return normal, skew
    cos, sin = np.cos((order + 1) * tilt), np.sin((order + 1) * tilt)
    return normal * cos + skew * sin, skew * cos - normal * sin
