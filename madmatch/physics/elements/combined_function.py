"""A thin multipole in the curved frame of its dipole, as `option, thin_cf` asks for.

With the curvature κ, the kick is the gradient of a potential ψ that solves Laplace's equation in
that frame, ψₓₓ + ψᵧᵧ = κ·ψₓ / (1 + κx), and has the given multipoles in the plane y = 0.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.expansion import about, collected, forward_momentum
from madmatch.physics.elements.stepping import Point, Real, Step, compilable
from madmatch.physics.maps import PT, PX, PY, Array, Maps, T, X, Y
from madmatch.physics.reference import Reference


def _potential(normal: Array, skew: Array, curvature: Array, degree: int) -> Array:
    """Return the potential's coefficients [i, j] of xⁱ·yʲ, up to this total degree."""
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


def _gradient(psi: Array, x: Series, y: Series) -> tuple[Series, Series]:
    by_x = psi[1:] * np.arange(1, len(psi))[:, None, None]
    by_y = psi[:, 1:] * np.arange(1, psi.shape[1])[:, None]
    return _evaluated(by_x, x, y), _evaluated(by_y, x, y)


@compilable
def _polynomial_at(x: Real, y: Real, terms: tuple[float, ...], first: int, size: int) -> Real:
    total = 0 * x
    for i in range(size - 1, -1, -1):
        inner = 0 * y
        for j in range(size - 1 - i, -1, -1):
            inner = inner * y + terms[first + i * size + j]
        total = total * x + inner
    return total


@compilable
def gradient_step(x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real, *terms: float) -> Point:
    """Kick by two polynomials in x and y, each given as a square of coefficients."""
    size = round(math.sqrt(len(terms) / 2))
    px = px + _polynomial_at(x, y, terms, 0, size)
    return x, px, y, py + _polynomial_at(x, y, terms, size * size, size), t, pt


def curved_kick(normal: Array, skew: Array, angle: Array, lrad: Array, where: Array) -> Step:
    """Return the step of elements whose highest order is the last of the strengths (orders, n)."""
    size = len(normal) + 1
    psi, powers = _potential(normal, skew, angle / lrad, size), np.arange(1, size + 1)
    by_x, by_y = (
        psi[1 : size + 1, :size] * powers[:, None, None],
        psi[:size, 1 : size + 1] * powers[:, None],
    )
    by_x[0, 0] += angle
    return Step(gradient_step, tuple(np.array([by_x, by_y]).reshape(-1, len(angle))), where)


def expand(
    normal: Array, skew: Array, angle: Array, lrad: Array, reference: Reference, orbit: Array
) -> Maps:
    """Expand the maps of elements whose highest order is the last of the strengths (orders, n)."""
    order, entrance = len(normal) - 1, about(orbit)
    forward = forward_momentum(entrance, reference).value

    def kicks(degree: int) -> tuple[Series, Series]:
        return _gradient(_potential(normal, skew, angle / lrad, degree), entrance[X], entrance[Y])

    final, (kick_x, kick_y) = orbit.copy(), kicks(order + 1)
    final[:, X] *= 1 + angle * orbit[:, PX] / forward
    final[:, Y] += angle * final[:, X] * orbit[:, PY] / forward
    final[:, T] -= angle * final[:, X] * (1 / reference.beta + orbit[:, PT]) / forward
    final[:, PX] += angle * forward + kick_x.value
    final[:, PY] += kick_y.value

    # MAD-X differentiates the curved path at the exit, but with the pₛ of the entrance, and takes
    # the potential to one more degree.
    (x, px, y, py, t, pt), (kick_x, kick_y) = about(final), kicks(order + 2)
    square = pt * (pt + 2 / reference.beta) - px * px - py * py
    ps = square.through(forward, 0.5 / forward, -0.25 / forward**3)
    path = x * angle * ps**-1
    delay = path * (pt + 1 / reference.beta)
    maps = collected(
        (x + path * px, px + ps * angle + kick_x, y + path * py, py + kick_y, t - delay, pt)
    )
    return Maps(final, maps.r, maps.t * bool(order))
