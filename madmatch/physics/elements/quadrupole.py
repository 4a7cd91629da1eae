"""A thick quadrupole: linear focusing, and its dependence on momentum.

The formulas of one plane hold for both at once with the focusing strength as a 2×2 matrix, which
covers skew and tilted magnets without a rotation.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.physics.elements.declaration import (
    MAGNET,
    MAGNET_DEFAULTS,
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.drift import drift, drifting
from madmatch.physics.elements.focusing import cosine_and_sine, rolled, trajectories
from madmatch.physics.elements.model import (
    ElementModel,
    Parameters,
    halving,
    lens_errors,
    lens_radiation,
    seen_from_magnet,
)
from madmatch.physics.elements.rotation import rolling
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
    momentum,
)
from madmatch.physics.integrators import magnets
from madmatch.physics.integrators.nodes import (
    Integration,
    Node,
    Settings,
)
from madmatch.physics.maps import PT, Array, Maps, T
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "k1", "k1s", "tilt", "ktap", "k0")  # m, 1/m², 1/m², rad, 1, 1/m
_POSITIONS, _MOMENTA = slice(0, 4, 2), slice(1, 4, 2)
_NORMAL = np.array([[1.0, 0.0], [0.0, -1.0]])
_SKEW = np.array([[0.0, -1.0], [-1.0, 0.0]])
# Where a matrix takes its entries from, in a list of a zero and then its 2×2 diagonal blocks.
_PLACES = np.zeros((6, 6), np.intp)
_PLACES[np.arange(6)[:, None] // 2 == np.arange(6) // 2] = np.arange(1, 13)
_STRONGEST = 1e5  # k·l², beyond which a hyperbolic cosine nears overflow


def _matrix(values: Array, reference: Reference) -> Array:
    """Compute the matrices of a few magnets one by one, which is quicker than as arrays."""
    scale, delay = reference.strength_scale, reference.inverse_beta_gamma_squared
    terms: list[float] = []
    for length, k1, k1s, tilt, ktap, _ in values.T.tolist():
        k = k1 * (1 + ktap) * scale
        if k1s or tilt or not abs(k) * length * length < _STRONGEST:
            return _polynomial(values, reference).r
        (cx, sx), (cy, sy) = cosine_and_sine(k, length), cosine_and_sine(-k, length)
        terms += 0.0, cx, sx, -k * sx, cx, cy, sy, k * sy, cy, 1.0, length * delay, 0.0, 1.0
    return np.array(terms).reshape(-1, 13).take(_PLACES, axis=1)


def _polynomial(values: Array, reference: Reference) -> Maps:
    length, k1, k1s, tilt, ktap, _ = values  # as in MAD-X, only the twiss table shows k0
    k1, k1s = rolled(k1 * (1 + ktap), k1s * (1 + ktap), tilt, 1)
    k = (k1[:, None, None] * _NORMAL + k1s[:, None, None] * _SKEW) * reference.strength_scale
    c, s, _, _ = trajectories(k, length)
    span = length[:, None, None]
    ks, unit = k @ s, span * np.eye(2)
    q, p = _POSITIONS, _MOMENTA

    maps = drift(length, reference)
    r, t = maps.r, maps.t
    r[:, q, q], r[:, q, p], r[:, p, q], r[:, p, p] = c, s, -ks, c
    scale = 0.25 / reference.beta
    t[:, q, q, PT] = t[:, p, p, PT] = scale * span * ks
    t[:, q, p, PT] = -scale * (s + span * c)
    t[:, p, q, PT] = -scale * (ks - span * (k @ c))
    t[:, :4, PT, :4] = t[:, :4, :4, PT]
    sc = s @ c
    t[:, T, q, q] = -scale * (k @ (unit - sc))
    t[:, T, q, p] = t[:, T, p, q] = scale * (ks @ s)
    t[:, T, p, p] = -scale * (unit + sc)
    return maps


@compilable
def _plane(
    u: Real, slope: Real, k: float, force: Real, p: Real, length: float
) -> tuple[Real, Real, Real, Real]:
    """Solve u″ = force - k·u/p. Return u and u′ at the end, and the integrals of u and u′²."""
    if k == 0:
        sine, cosine = length + 0 * p, 1 + 0 * p
        versine, excess, sine_squared = sine**2 / 2, sine**3 / 6, sine**3 / 3
    else:
        root = np.sqrt(abs(k) / p)
        if k > 0:
            sine, cosine = np.sin(root * length) / root, np.cos(root * length)
        else:
            sine, cosine = np.sinh(root * length) / root, np.cosh(root * length)
        versine, excess = (1 - cosine) * p / k, (length - sine) * p / k
        sine_squared = (length - sine * cosine) * p / (2 * k)
    push = force - k * u / p
    steepness = (
        push * push * sine_squared
        + push * slope * sine * sine
        + slope * slope * (length + sine * cosine) / 2
    )
    return (
        u * cosine + slope * sine + force * versine,
        push * sine + slope * cosine,
        u * sine + slope * versine + force * excess,
        steepness,
    )


@compilable
def thick_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    length: float, h: float, k0: float, k1: float, inverse_beta: float, time: float,
) -> Point:  # fmt: skip
    """Pass a magnet with curvature, field and gradient: exact in δ, and linear in x and y."""
    p = momentum(pt, inverse_beta)
    x, x_slope, area, x_steepness = _plane(x, px / p, k0 * h + k1, h - k0 / p, p, length)
    y, y_slope, _, y_steepness = _plane(y, py / p, -k1, 0 * p, p, length)
    path = length + h * area + (x_steepness + y_steepness) / 2
    return x, x_slope * p, y, y_slope * p, t + (time - path * (inverse_beta + pt) / p), pt


def thick_body(length: Array, h: Array, k0: Array, k1: Array, conditions: Conditions) -> list[Step]:
    inverse_beta, is_on = 1 / conditions.reference.beta, np.any([h, k0, k1], axis=0)
    time = length * inverse_beta
    body = Step(thick_step, (length, h, k0, k1, inverse_beta, time), is_on & (length != 0))
    return [body, drifting(length * ~is_on)]


def ignored_direction(magnet: Parameters, reference: Reference) -> str | None:
    is_reversed = reference.direction < 0 and magnet["l"].any()
    return "thick magnets ignore bv=-1, so slice them" if is_reversed else None


def _track(lens: Parameters, conditions: Conditions) -> list[Step]:
    scale, length = 1 + lens["ktap"], lens["l"]
    k1, k1s = lens["k1"] * scale, lens["k1s"] * scale
    angle = lens["tilt"] - np.where(k1s != 0, np.arctan2(k1s, k1), 0) / 2
    k1 = np.where(k1s != 0, np.hypot(k1, k1s), k1)
    body = thick_body(length, 0 * k1, 0 * k1, k1, conditions)
    return [rolling(angle), *body, rolling(-angle)]


def _track_quirk(lens: Parameters, reference: Reference) -> str | None:
    if reference.radius and lens["l"].any():
        return "thick quadrupoles do not radiate, so slice them"
    return ignored_direction(lens, reference)


QUADRUPOLE = ElementModel(
    "quadrupole",
    _PARAMETERS,
    ("k1", "k1s"),
    _polynomial,
    seen_from_magnet(halving(_polynomial), 1),
    matrix=_matrix,
    truncated=True,
    radiation=lens_radiation(1),
    add_errors=lens_errors(1),
    track=_track,
    track_quirk=_track_quirk,
)


def _nodes(lens: Settings, integration: Integration) -> list[Node]:
    """As in PTC, a skew gradient becomes a tilt, unless there are other multipoles."""
    taper, tilt = 1 + lens.get("ktap"), lens.get("tilt")
    normal, skew = [lens.get("k0"), lens.get("k1") * taper], [0.0, lens.get("k1s") * taper]
    field = magnets.magnet_field(lens, integration, normal, skew)
    if len(field) == 4 and field[3] and not any(field[:2]):
        k1, k1s = field[2:]
        size = math.hypot(plain(k1), plain(k1s))
        if size:
            cosine, sine = plain(k1) / size, plain(k1s) / size
            # Both are right to first order in the derivatives that the strengths may carry.
            angle = math.atan2(sine, cosine) + (k1s * cosine - k1 * sine) / size
            field, tilt = (0, 0, k1 * cosine + k1s * sine, 0), tilt - angle / 2
        else:
            float(k1s)  # the angle has no derivative here
    return magnets.straight_nodes(lens, integration, field, tilt)


TYPES = (
    ElementType(
        "quadrupole",
        attribute_names(f"{MAGNET} k0 k1 k1s"),
        QUADRUPOLE,
        MAGNET_DEFAULTS,
        main_strength="k1",
        nodes=_nodes,
        slicing=Slicing(divisible=True, magnet=True, to_multipole=True, may_stay_thick=True),
    ),
)
