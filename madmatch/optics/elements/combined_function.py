"""A thin multipole in the curved frame of its dipole, as `option, thin_cf` asks for.

With the curvature κ, the kick is the gradient of a potential ψ that solves Laplace's equation in
that frame, ψₓₓ + ψᵧᵧ = κ·ψₓ / (1 + κx), and has the given multipoles in the plane y = 0.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from madmatch.optics.elements.series import Series, about, collected, forward_momentum
from madmatch.optics.maps import PT, Array, Maps
from madmatch.optics.reference import Reference


def _potential(normal: Array, skew: Array, curvature: Array, degree: int) -> Array:
    """The coefficients [i, j] of xⁱ·yʲ, up to this total degree."""
    factorials = np.array([math.factorial(n) for n in range(len(normal))], float)[:, None]
    powers = np.arange(degree + 3)[:, None]
    psi = np.zeros((degree + 3, degree + 2, len(curvature)))
    for column, field in enumerate((-normal / factorials, skew / factorials)):
        psi[: len(field), column] += field
        psi[1 : len(field) + 1, column] += curvature * field
    psi[1:, 0], psi[0, 0] = psi[:-1, 0] / powers[1:], 0  # so far this column held ψₓ
    for j in range(degree - 1):
        slope = psi[1:, j] * powers[1:]
        quotient = slope.copy()  # by 1 + κx
        for i in range(1, len(quotient)):
            quotient[i] -= curvature * quotient[i - 1]
        psi[:-2, j + 2] = (curvature * quotient[:-1] - slope[1:] * powers[1:-1]) / (j + 1) / (j + 2)
    psi[powers + np.arange(degree + 2) > degree] = 0
    return psi


def _evaluated(coefficients: Array, x: Series, y: Series) -> Series:
    total = x * 0.0
    for row in coefficients[::-1]:
        inner = y * 0.0
        for coefficient in row[::-1]:
            inner = inner * y + coefficient
        total = total * x + inner
    return total


def _kicked(
    point: Sequence[Series], forward: Series, angle: Array, psi: Array, reference: Reference
) -> Sequence[Series]:
    x, px, y, py, t, pt = point
    by_x = psi[1:] * np.arange(1, len(psi))[:, None, None]
    by_y = psi[:, 1:] * np.arange(1, psi.shape[1])[:, None]
    path = x * angle * forward**-1  # which the curvature adds, over pₛ
    return (
        x + path * px,
        px + forward * angle + _evaluated(by_x, x, y),
        y + path * py,
        py + _evaluated(by_y, x, y),
        t - path * (pt + 1 / reference.beta),
        pt,
    )


def expand(
    normal: Array, skew: Array, angle: Array, lrad: Array, reference: Reference, orbit: Array
) -> Maps:
    """Of elements that all have their highest order as the last of the strengths (orders, n)."""
    order, entrance = len(normal) - 1, about(orbit)
    forward = forward_momentum(entrance, reference)
    psi = _potential(normal, skew, angle / lrad, order + 1)
    final = collected(_kicked(entrance, forward, angle, psi, reference)).orbit

    # MAD-X takes the derivatives at the exit, with the pₛ of the entrance and one more degree.
    point, value = about(final), forward.value
    square = (
        point[PT] * (point[PT] + 2 / reference.beta) - point[1] * point[1] - point[3] * point[3]
    )
    forward = square.through(value, 0.5 / value, -0.25 / value**3)
    psi = _potential(normal, skew, angle / lrad, order + 2)
    _, r, t = collected(_kicked(point, forward, angle, psi, reference))
    return Maps(final, r, t * bool(order))
