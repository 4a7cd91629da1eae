"""One integration step through the body of a magnet.

With curvature h, momentum p = 1 + δ and the potential ψ of the field, the exact Hamiltonian is

    H = -(1 + h·x)·√(p² - px² - py²) + ψ(x, y)

and the expanded one is (px² + py²)/(2p) - (1 + h·x)·p + ψ. Either is split into parts that can be
solved exactly, and these are applied in turn with the weights of a symmetric scheme.

- Drift-kick splits off the whole potential. Its schemes of order 4 and 6 are those of Forest and
  Ruth, and of Yoshida (Phys. Lett. A 150, 262, solution A).
- Matrix-kick solves the linear motion on momentum, and treats the rest as a small kick. Its
  schemes are the midpoint rule, Simpson's rule and Boole's rule.
- An exact bend has no such matrix. There, matrix-kick solves the motion in the uniform field.

See É. Forest, "Beam Dynamics: A New Attitude and Framework", and J. Phys. A 39, 5321.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from math import factorial
from typing import TypeAlias

import numpy as np

from madmatch.physics.elements.fields import field_at
from madmatch.physics.elements.stepping import Point, Real
from madmatch.physics.integrators.nodes import is_absent

Flow: TypeAlias = Callable[[Point, Real], Point]  # over a given length
Polynomial: TypeAlias = dict[tuple[int, int], Real]  # coefficients by the powers of x and y

_FOREST_RUTH = 1 / (2 - 2 ** (1 / 3))
_YOSHIDA = (0.784513610477560, 0.235573213359357, -1.17767998417887)
KICK_WEIGHTS = {
    2: (1.0,),
    4: (_FOREST_RUTH, 1 - 2 * _FOREST_RUTH, _FOREST_RUTH),
    6: (*_YOSHIDA, 1 - 2 * sum(_YOSHIDA), *_YOSHIDA[::-1]),
}
_QUADRATURE = {4: (1 / 6, 4 / 6, 1 / 6), 6: (7 / 90, 32 / 90, 12 / 90, 32 / 90, 7 / 90)}
_DOUBLINGS = 5


def leapfrog(z: Point, method: int, length: Real, move: Flow, kick: Flow) -> Point:
    """Alternate the two flows, beginning and ending with `move`."""
    weights = KICK_WEIGHTS[method]
    for before, weight in pairwise((0.0, *weights)):
        z = kick(move(z, length * ((before + weight) / 2)), length * weight)
    return move(z, length * (weights[-1] / 2))


def momentum_squared(pt: Real, beta: Real) -> Real:
    return 1 + pt * (2 / beta + pt)


def drifting(pt: Real, exact: bool, beta: Real, beyond_linear: bool = False) -> Flow:
    """Return the free motion at this energy, or only what it adds to x′ = px and y′ = py."""
    square, energy = momentum_squared(pt, beta), 1 / beta + pt
    inverse = 0 if exact else square**-0.5

    def flow(z: Point, length: Real) -> Point:
        x, px, y, py, t, _ = z
        transverse = px * px + py * py
        if exact:
            reach = path = (square - transverse) ** -0.5 * length
        else:
            reach = inverse * length
            path = reach + transverse * (reach * inverse * inverse / 2)
        reach = reach - length if beyond_linear else reach
        return x + px * reach, px, y + py * reach, py, t + (length / beta - energy * path), pt

    return flow


def multipole_field(x: Real, y: Real, field: Sequence[Real]) -> tuple[Real, Real]:
    """Return By and Bx of straight multipoles."""
    pairs = zip(field[-2::-2], field[::-2], strict=True)
    return field_at(x, y, tuple(term for pair in pairs for term in pair) or (0, 0))


def kicking(field: Sequence[Real]) -> Flow:
    def flow(z: Point, length: Real) -> Point:
        x, px, y, py, t, pt = z
        by, bx = multipole_field(x, y, field)
        return x, px - by * length, y, py + bx * length, t, pt

    return flow


def drift_kick(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    method: int, exact: bool, beta: Real, length: Real, h: Real, *field: Real,
) -> Point:  # fmt: skip
    """Step through a straight magnet, or through a bend with the expanded Hamiltonian."""
    kick = straight = kicking(field)
    if not is_absent(h):
        momentum = np.sqrt(momentum_squared(pt, beta))
        slowness, dipole = (1 / beta + pt) / momentum, field[0] if field else 0

        def kick(z: Point, length: Real) -> Point:
            x, px, y, py, t, _ = straight(z, length)
            angle = h * length
            return x, px + (momentum - x * dipole) * angle, y, py, t - slowness * x * angle, pt

    return leapfrog((x, px, y, py, t, pt), method, length, drifting(pt, exact, beta), kick)


def oscillation(k: Real, length: Real) -> tuple[Real, Real, Real, Real]:
    """Return the cosine-like solution of x″ = -k·x, and its first three integrals.

    They are summed for a short piece, whose length is then doubled, so k may have either sign.
    """
    piece = length / 2**_DOUBLINGS
    phase = -k * piece * piece
    second, third = 0, 0
    for n in range(14, -1, -2):
        second, third = second * phase + 1 / factorial(n + 2), third * phase + 1 / factorial(n + 3)
    second, third = second * piece * piece, third * piece * piece * piece
    for _ in range(_DOUBLINGS):
        first = piece - k * third
        second, third, piece = 2 * first * first, 2 * (third + first * second), 2 * piece
    return 1 - k * second, length - k * third, second, third


def matrix_kick(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    method: int, exact: bool, beta: Real, length: Real, h: Real, *field: Real,
) -> Point:  # fmt: skip
    """Like `drift_kick`, with the linear motion on momentum solved exactly."""
    dipole, skew_dipole, gradient, skew_gradient = (*field, 0, 0, 0, 0)[:4]
    excess = dipole if is_absent(h) else dipole - h
    kick = kicking((excess, skew_dipole, 0, skew_gradient, *field[4:]))
    correct = drifting(pt, exact, beta, beyond_linear=True)
    kx, piece = gradient + h * dipole, length / {2: 2, 4: 2, 6: 4}[method]
    cx, sx, dispersion, path = oscillation(kx, piece)
    cy, sy, _, _ = oscillation(-gradient, piece)
    if not is_absent(h):
        momentum = np.sqrt(momentum_squared(pt, beta))
        force, straight = pt * (h / beta), kick
        push, lag = h * (momentum - 1) - force, h * ((1 / beta + pt) / momentum - 1 / beta)

        def kick(z: Point, length: Real) -> Point:
            x, px, y, py, t, _ = straight(z, length)
            return x, px + push * length, y, py, t - lag * x * length, pt

    def matrix(z: Point) -> Point:
        x, px, y, py, t, _ = z
        moved, turned = x * cx + px * sx, px * cx - x * (kx * sx)
        if not is_absent(h):
            moved, turned = moved + force * dispersion, turned + force * sx
            # As in PTC, the last term lacks a factor 1/β².
            t = t - (x * sx + px * dispersion) * (h / beta) - pt * (h * h * path)
        return moved, turned, y * cy + py * sy, py * cy + y * (gradient * sy), t, pt

    def centre(z: Point, length: Real) -> Point:
        return correct(kick(correct(z, length / 2), length), length / 2)

    z = x, px, y, py, t, pt
    if method == 2:
        return matrix(centre(matrix(z), length))
    weights = _QUADRATURE[method]
    for weight in weights[: len(weights) // 2]:
        z = matrix(correct(kick(z, length * weight), length * weight))
    z = centre(z, length * weights[len(weights) // 2])
    for weight in weights[len(weights) // 2 + 1 :]:
        z = kick(correct(matrix(z), length * weight), length * weight)
    return z


def _arcs(pt: Real, beta: Real, h: Real, dipole: Real) -> Flow:
    """Return the exact motion in a curved frame, in a uniform field or, if that is absent, none."""
    square, energy = momentum_squared(pt, beta), 1 / beta + pt

    def flow(z: Point, length: Real) -> Point:
        x, px, y, py, t, _ = z
        angle, planar = h * length, square - py * py
        cosine, sine, versine = np.cos(angle), np.sin(angle), 2 * np.sin(angle / 2) ** 2
        pz = np.sqrt(planar - px * px)
        ahead, aside = (length, 0) if is_absent(h) else (sine / h, versine / h)
        # How far the new plane is from the particle, and the free momentum across that plane.
        gap, across = x * sine + ahead, pz * cosine - px * sine
        free = px * cosine + pz * sine
        if is_absent(dipole):
            path = gap / across
            after, shift = free, free * path
        else:
            after = free - gap * dipole
            pz_after = np.sqrt(planar - after * after)
            slope = (free + after) / (across + pz_after)
            shift = gap * slope
            path = np.arcsin(gap * dipole * (across + slope * free) / planar) / dipole
        x = x * cosine + (shift - aside)
        return x, after, y + py * path, py, t + (length / beta - energy * path), pt

    return flow


def sector_field(h: Real, field: Sequence[Real], degree: int) -> tuple[Polynomial, Polynomial]:
    """Expand By and Bx of the bend whose multipoles hold in the plane y = 0.

    Maxwell's equations give each power of y from the one before:
    ∂Bx/∂y = ∂By/∂x and ∂By/∂y = -∂Bx/∂x - h·Bx/(1 + h·x).
    """
    by, bx = (
        {(n, 0): term for n, term in enumerate(terms) if not is_absent(term)}
        for terms in (field[::2], field[1::2])
    )
    for j in range(degree):
        quotient: Real = 0  # the term of h·Bx/(1 + h·x)
        for i in range(degree - j):
            if (i + 1, j) in by:
                bx[i, j + 1] = by[i + 1, j] * ((i + 1) / (j + 1))
            if (i, j) in bx or not is_absent(quotient):
                quotient = h * (bx.get((i, j), 0) - quotient)
            if (i + 1, j) in bx or not is_absent(quotient):
                by[i, j + 1] = -(bx.get((i + 1, j), 0) * (i + 1) + quotient) / (j + 1)
    return by, bx


def _sector_kicking(h: Real, field: tuple[Polynomial, Polynomial]) -> Flow:
    def flow(z: Point, length: Real) -> Point:
        x, px, y, py, t, pt = z
        powers = {(0, 0): 1.0, (1, 0): x, (0, 1): y}

        def power(i: int, j: int) -> Real:
            if (i, j) not in powers:
                powers[i, j] = power(i - 1, j) * x if i else power(i, j - 1) * y
            return powers[i, j]

        by, bx = (sum(power(*key) * term for key, term in part.items()) for part in field)
        path = (1 + x * h) * length
        return x, px - by * path, y, py + bx * path, t, pt

    return flow


def sector(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    method: int, solved: bool, degree: int, beta: Real, length: Real, h: Real,
    *field: Real,
) -> Point:  # fmt: skip
    """Step through an exact bend, whose uniform field is either `solved` or part of the kick."""
    z, dipole = (x, px, y, py, t, pt), field[0] if field and solved else 0
    rest = (0, *field[1:]) if solved else field
    move = _arcs(pt, beta, h, dipole)
    if all(map(is_absent, rest)):
        return move(z, length)
    return leapfrog(z, method, length, move, _sector_kicking(h, sector_field(h, rest, degree)))
