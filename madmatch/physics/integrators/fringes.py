"""The steps at the ends of a magnet: its pole faces, and its fringe fields as hard edges.

The formulas are those of É. Forest, "Beam Dynamics: A New Attitude and Framework", chapters 12
and 13. `side` is 1 at the entrance and -1 at the exit.
"""

from __future__ import annotations

import numpy as np

from madmatch.physics.elements.rotation import yaw_step
from madmatch.physics.elements.stepping import Point, Real
from madmatch.physics.integrators.bodies import momentum_squared, multipole_field
from madmatch.physics.integrators.nodes import is_absent


def dipole_fringe(z: Point, beta: Real, field: Real, extent: Real) -> Point:
    """Cross the edge of a dipole. `field` is the step of the field, and `extent` is fint·hgap.

    The generating function is φ(px, py, pt)·y²/2, where φ is the vertical focusing.
    """
    x, px, y, py, t, pt = z
    square, energy = momentum_squared(pt, beta), 1 / beta + pt
    pz = np.sqrt(square - px * px - py * py)
    inverse = 1 / pz
    u, v = px * inverse, py * inverse  # the slopes
    lift = 1 / (1 + v * v)
    tangent = u * lift
    # The derivatives of the effective face angle by u, v and pz.
    by_u = lift / (1 + tangent * tangent)
    by_v, by_pz = -2 * tangent * v * by_u, 0
    if not is_absent(extent):
        soft, spread = 2 * field * extent, 2 + v * v
        by_pz = -soft * (1 + u * u * spread)
        tangent = np.tan(np.arctan(tangent) + by_pz * pz)
        by_u, by_v = by_u - 2 * soft * u * spread * pz, by_v - 2 * soft * u * u * v * pz
    scale = field * (1 + tangent * tangent) * inverse
    radial = by_u * u + by_v * v - by_pz * pz
    by_px, by_py = scale * (by_u + radial * u), scale * (by_v + radial * v)
    y = 2 * y / (1 + np.sqrt(1 - 2 * by_py * y))
    half = y * y / 2
    x, py = x + by_px * half, py - field * tangent * y
    t = t - scale * radial * energy * inverse * half
    if not is_absent(extent):
        cubic = field * field / (18 * extent) * square**-0.5 * y * y * y
        py, t = py - cubic, t - cubic * y * energy / (4 * square)
    return x, px, y, py, t, pt


def multipole_fringe(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    side: int, beta: Real, *field: Real,
) -> Point:  # fmt: skip
    """Cross the edge of straight multipoles, to first order in their strengths."""
    fx = fy = fxx = fxy = fyx = fyy = 0  # the displacement on momentum, and its derivatives
    for n in range(1, len(field) // 2 + 1):
        normal, skew = field[2 * n - 2 : 2 * n]
        if is_absent(normal) and is_absent(skew):
            continue
        scale, ratio = -side / (4 * (n + 1)), (n + 2) / n
        real, imaginary = multipole_field(x, y, (*[0] * (2 * n - 2), normal * scale, skew * scale))
        u, v = real * x - imaginary * y, real * y + imaginary * x
        du, dv = n * real, n * imaginary  # by x
        fx, fy = fx + u * x + ratio * v * y, fy + u * y - ratio * v * x
        fxx, fxy = fxx + du * x + u + ratio * dv * y, fxy - dv * x + ratio * (v + du * y)
        fyx, fyy = fyx + du * y - ratio * (v + dv * x), fyy - dv * y + u - ratio * du * x
    inverse = momentum_squared(pt, beta) ** -0.5
    a, b, c, d = 1 - fxx * inverse, -fyx * inverse, -fxy * inverse, 1 - fyy * inverse
    scale = 1 / (a * d - b * c)
    px, py = (d * px - b * py) * scale, (a * py - c * px) * scale
    t = t + (px * fx + py * fy) * (1 / beta + pt) * inverse * inverse * inverse
    return x - fx * inverse, px, y - fy * inverse, py, t, pt


def wedge(z: Point, angle: Real, beta: Real, dipole: Real) -> Point:
    """Turn the frame about the y axis, inside a uniform field or in none."""
    if is_absent(dipole):
        return yaw_step(*z, np.cos(angle), -np.sin(angle), 1 / beta)
    x, px, y, py, t, pt = z
    cosine, sine, planar = np.cos(angle), np.sin(angle), momentum_squared(pt, beta) - py * py
    pz, gap = np.sqrt(planar - px * px), x * sine
    free, across = px * cosine + pz * sine, pz * cosine - px * sine
    after = free - gap * dipole
    slope = (free + after) / (across + np.sqrt(planar - after * after))
    path = np.arcsin(gap * dipole * (across + slope * free) / planar) / dipole
    return x * cosine + gap * slope, after, y + py * path, py, t - (1 / beta + pt) * path, pt


def curved_face(z: Point, beta: Real, design_beta: Real, dipole: Real, bow: Real) -> Point:
    """Apply the sextupole that a pole face with the curvature `bow` amounts to.

    As in PTC, its vertical part is twice that of MAD-X's twiss, and is symplectic only at pt = 0.
    Its delay has the factor 1/β with path lengths, and lacks it with times.
    """
    x, px, y, py, t, pt = z
    strength, square = dipole * bow / 2, momentum_squared(pt, beta)
    px = px + strength * x * x
    inverse = 1 / (square - px * px)
    push = 2 * strength * np.sqrt(square) * inverse * y
    ratio = 2 * push * y * inverse
    x = x / (1 - ratio * px)
    return x, px - push * y, y, py - 2 * push * x, t - ratio * x * (beta / design_beta + pt), pt


def thin_edge(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    dipole: Real, angle: Real, extent: Real, bow: Real,
) -> Point:  # fmt: skip
    """Apply the lens that a pole face is to the expanded Hamiltonian."""
    softened = angle - 2 * extent * dipole * (1 + np.sin(angle) ** 2) / np.cos(angle)
    px, py = px + x * (dipole * np.tan(angle)), py - y * (dipole * np.tan(softened))
    if not is_absent(bow):
        push = y * (dipole * bow / np.cos(angle) ** 3)
        px, py = px + (x * x * (dipole * bow) - push * y) / 2, py - push * x
    return x, px, y, py, t, pt


def pole_face(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    side: int, exact: bool, has_fringe: bool, beta: Real, design_beta: Real,
    angle: Real, bow: Real, extent: Real, dipole: Real, gradient: Real,
    *field: Real,
) -> Point:  # fmt: skip
    """Pass a bend's face, which is turned by `angle`. `field` are the multipoles with a fringe."""

    def gradient_wedge(z: Point) -> Point:
        x, px, y, py, t, pt = z
        # The weights are MAD-8's, unless the hard edge of the gradient is added.
        strength, (along, across) = angle * gradient, (1.25, 0.75) if field else (1, 1)
        px = px + (x * x * along - y * y * across) * strength
        return x, px, y, py - x * y * (2 * across * strength), t, pt

    def lens(z: Point) -> Point:
        return thin_edge(*z, dipole, angle, extent, bow)

    def bowed(z: Point) -> Point:
        return curved_face(z, beta, design_beta, dipole, bow)

    def soft_edge(z: Point) -> Point:
        x, px, y, py, t, pt = z
        return x, px, y, py - y * y * y * (dipole * dipole / (18 * extent)), t, pt

    is_turned, is_on = not is_absent(angle), not is_absent(dipole)
    parts = (
        (exact and is_turned, lambda z: wedge(z, angle, beta, 0)),
        (not exact and is_on and has_fringe, lens),
        (exact and is_on and not is_absent(bow), bowed),
        (exact and is_on and has_fringe, lambda z: dipole_fringe(z, beta, side * dipole, extent)),
        (not exact and is_on and has_fringe and not is_absent(extent), soft_edge),
        (bool(field), lambda z: multipole_fringe(*z, side, beta, *field)),
        (exact and is_turned and not is_absent(gradient), gradient_wedge),
        (exact and is_turned, lambda z: wedge(z, -angle, beta, dipole)),
    )
    z = x, px, y, py, t, pt
    for is_needed, part in parts[::side]:
        z = part(z) if is_needed else z
    return z
