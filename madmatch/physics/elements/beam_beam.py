"""A beam-beam lens: the thin transverse kick of another beam, whose shape stays fixed.

Far from that beam the kick is K·(x, y)/r², with K = 2·N·r₀/γ for ultrarelativistic beams. Nearer
to a round beam, only the charge within r counts. An elliptic Gaussian beam has the field of
Bassetti and Erskine (CERN-ISR-TH/80-06).

As in MAD-X, the lens focuses but leaves the orbit alone unless `option, bborbit` is set. Its length
adds to s but is no drift, and it is off while `sigx` or `sigy` is not positive.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import ElementType, Slicing, attribute_names
from madmatch.physics.elements.expansion import about, analytic, collected, no_kick, where
from madmatch.physics.elements.faddeeva import faddeeva
from madmatch.physics.elements.model import ElementModel, Expansion, Parameters, on_axis
from madmatch.physics.elements.stepping import (
    Conditions,
    NotTrackable,
    Point,
    Real,
    Step,
    compilable,
    only,
)
from madmatch.physics.maps import Array, Maps
from madmatch.physics.reference import Reference

_Field: TypeAlias = Callable[..., tuple[Series, Series]]

# m, elementary charges, 1, m, m, m, m, share of sigx, 1, 1
_PARAMETERS = ("l", "charge", "npart", "xma", "yma", "sigx", "sigy", "width", "bbshape", "bbdir")
_TRAPEZOID, _HOLLOW = 2, 3  # values of bbshape; any other is a Gaussian
_ROUND = 1e-3  # MAD-X takes a beam as round if its variances differ by this share of their sum
_TINY = 1e-200  # m², which keeps the centre finite without a branch
_TERMS = 20  # of a Taylor series, enough for arguments below 1


def strength(charge: Array, npart: Array, bbdir: Array, reference: Reference) -> Array:
    """Return K, in m. An `npart` that is not positive stands for that of the beam."""
    collisions, beta_squared = reference.collisions, reference.beta**2
    particles = np.where(npart.real > 0, npart, collisions.npart)
    value: Array = 2 * collisions.classical_radius * particles * charge / reference.gamma
    if collisions.ultrarelativistic:
        return value  # as in MAD-X, whatever the sign of the beam's own charge
    value /= reference.charge
    # The magnetic force adds to the electric one or opposes it, and a collision is over in half
    # the time.
    heading = np.sign(np.trunc(bbdir.real))
    value *= (1 - heading * beta_squared) / beta_squared / np.where(heading < 0, 2, 1)
    return value


def round_gaussian_field(x: Series, y: Series, sigma: Array) -> tuple[Series, Series]:
    """Return the kick per unit of K, as all the fields here do."""
    u = (x * x + y * y) * (0.5 / sigma**2)
    # The function (1 - exp(-u))/u and its derivatives, which cancel for small u.
    near = u.value.real < 1
    small, large = np.where(near, u.value, 0), np.where(near, 1, u.value)
    decay, closed, terms = np.exp(-large), np.ones_like(large), []
    for order in range(3):
        closed = (max(order, 1) * closed - decay) / large
        taylor = [1 / (math.factorial(n) * (n + order + 1)) for n in reversed(range(_TERMS))]
        terms.append((-1) ** order * np.where(near, np.polyval(taylor, -small), closed))
    slope = u.through(*terms) * (0.5 / sigma**2)
    return x * slope, y * slope


def _faddeeva(z: Array) -> list[Array]:
    from scipy.special import wofz

    terms = [wofz(z)]
    terms.append(2j / math.sqrt(math.pi) - 2 * z * terms[0])
    for order in (1, 2):
        terms.append(-2 * (z * terms[order] + order * terms[order - 1]))
    return terms


def elliptic_gaussian_field(
    x: Series, y: Series, sigx: Array, sigy: Array
) -> tuple[Series, Series]:
    # The formula is for a wide beam, and is well conditioned above its midplane.
    tall = sigy.real > sigx.real
    u, v = where(tall, y, x), where(tall, x, y)
    major, minor = np.where(tall, sigy, sigx), np.where(tall, sigx, sigy)
    side = np.where(v.value.real < 0, -1.0, 1.0)
    v = v * side

    scale = (2 * (major**2 - minor**2)) ** -0.5
    outer = analytic(_faddeeva, u * scale, v * scale)
    inner = analytic(_faddeeva, u * (scale * minor / major), v * (scale * major / minor))
    exponent = u * u * (-0.5 / major**2) + v * v * (-0.5 / minor**2)
    density = exponent.through(*[np.exp(exponent.value)] * 3)
    along_v, along_u = (
        (first - density * second) * (math.sqrt(math.pi) * scale)
        for first, second in zip(outer, inner, strict=True)
    )
    along_v = along_v * side
    return where(tall, along_v, along_u), where(tall, along_u, along_v)


def trapezoid_field(x: Series, y: Series, radius: Array, width: Array) -> tuple[Series, Series]:
    """The density is flat, and falls linearly to zero over an edge that is centred on `radius`."""
    inner, outer = radius - width / 2, radius + width / 2
    total = inner**2 + inner * outer + outer**2
    squared = x * x + y * y
    r = squared**0.5
    share = (squared * (r * -2.0 + 3 * outer) - inner**3) * (1 / (total * (outer - inner)))
    return _round_field(x, y, inner, outer, 3 / total, share)


def hollow_field(x: Series, y: Series, radius: Array, width: Array) -> tuple[Series, Series]:
    """The density is a parabola that peaks at `radius`, with `width` at half its height."""
    reach = width / math.sqrt(2)
    u = ((x * x + y * y) ** 0.5 - radius) * (1 / reach)
    rest = u * u - 1.0
    share = u * (rest - 2.0) * -0.25 + 0.5 - rest * rest * (3 * reach / (16 * radius))
    return _round_field(x, y, radius - reach, radius + reach, 0 * radius, share)


def _round_field(
    x: Series, y: Series, inner: Array, outer: Array, core: Array, share: Series
) -> tuple[Series, Series]:
    """Within `inner` the field has the slope `core`. Up to `outer`, `share` of the charge acts."""
    squared = x * x + y * y
    r, inverse = np.sqrt(squared.value.real), squared**-1
    slope = where(r < outer.real, share * inverse, inverse)
    slope = where(r <= inner.real, squared * 0.0 + core, slope)
    return x * slope, y * slope


def _is_gaussian(values: Array) -> Array:
    return ~np.isin(np.trunc(values[_PARAMETERS.index("bbshape")].real), (_TRAPEZOID, _HOLLOW))


def _kicked(values: Array, reference: Reference, orbit: Array) -> Maps:
    _, charge, npart, xma, yma, sigx, sigy, width, bbshape, bbdir = values
    shape, is_gaussian = np.trunc(bbshape.real), _is_gaussian(values)
    is_round = np.abs(sigx.real**2 - sigy.real**2) <= _ROUND * (sigx.real**2 + sigy.real**2)
    radius = np.where(is_round, sigx, (sigx + sigy) / 2)
    is_on = (charge != 0) & (sigx.real > 0) & (sigy.real > 0)
    factor = strength(charge, npart, bbdir, reference)
    maps = Maps.identity(values[0] + orbit[:, 0])
    maps.orbit[:] = orbit
    kinds: Sequence[tuple[Array, _Field, Sequence[Array]]] = (
        (is_gaussian & is_round, round_gaussian_field, (sigx,)),
        (is_gaussian & ~is_round, elliptic_gaussian_field, (sigx, sigy)),
        (shape == _TRAPEZOID, trapezoid_field, (radius, width * sigx)),
        (shape == _HOLLOW, hollow_field, (radius, width * sigx)),
    )
    for is_kind, field, sizes in kinds:
        if (chosen := is_kind & is_on).any():
            x, px, y, py, t, pt = about(orbit[chosen])
            with np.errstate(all="ignore"):  # in the regions that the orbit is not in
                dpx, dpy = field(x - xma[chosen], y - yma[chosen], *(s[chosen] for s in sizes))
            px, py = px + dpx * factor[chosen], py + dpy * factor[chosen]
            maps.put(chosen, collected((x, px, y, py, t, pt)))
    return maps


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    maps = _kicked(values, reference, orbit)
    maps.t[~_is_gaussian(values)] *= 2  # as in MAD-X
    if not reference.collisions.moves_orbit:
        maps.orbit[:] = orbit
    return maps


def _for_orbit(values: Array, reference: Reference) -> Expansion | None:
    if not reference.collisions.moves_orbit:
        return no_kick
    return None if _is_gaussian(values).all() else _kicked


@compilable
def round_gaussian_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    factor: float, xma: float, yma: float, sigma: float,
) -> Point:  # fmt: skip
    u, v = x - xma, y - yma
    squared = u * u + v * v + _TINY
    slope = -factor * np.expm1(-squared / (2 * sigma * sigma)) / squared
    return x, px + slope * u, y, py + slope * v, t, pt


@compilable
def elliptic_gaussian_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    factor: float, xma: float, yma: float, sigx: float, sigy: float,
) -> Point:  # fmt: skip
    u, v, major, minor = x - xma, y - yma, sigx, sigy
    if sigy > sigx:
        u, v, major, minor = v, u, sigy, sigx
    scale = 1 / math.sqrt(2 * (major * major - minor * minor))
    outer = faddeeva((abs(u) + 1j * abs(v)) * scale)
    inner = faddeeva((abs(u) * minor / major + 1j * abs(v) * major / minor) * scale)
    density = np.exp(-0.5 * ((u / major) ** 2 + (v / minor) ** 2))
    kick = (outer - density * inner) * (factor * math.sqrt(math.pi) * scale)
    along_u, along_v = kick.imag * np.sign(u), kick.real * np.sign(v)
    if sigy > sigx:
        along_u, along_v = along_v, along_u
    return x, px + along_u, y, py + along_v, t, pt


@compilable
def round_edge_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    factor: float, xma: float, yma: float, inner: float, outer: float, *terms: float,
) -> Point:  # fmt: skip
    """Between the radii, the share of the charge that acts is a polynomial in r - `inner`."""
    u, v = x - xma, y - yma
    squared = u * u + v * v + _TINY
    r, share = np.sqrt(squared), 0 * x
    for term in terms:
        share = share * (r - inner) + term
    core = terms[-1] * squared / (inner * inner + _TINY)
    slope = (
        factor
        * ((r <= inner) * core + ((r > inner) & (r < outer)) * share + (r >= outer))
        / squared
    )
    return x, px + slope * u, y, py + slope * v, t, pt


def _track(lens: Parameters, conditions: Conditions) -> list[Step]:
    if conditions.reference.deltap and lens["charge"].any():
        raise NotTrackable("a beam-beam lens with deltap; give each start its pt")
    sigx, sigy, shape = lens["sigx"], lens["sigy"], np.trunc(lens["bbshape"])
    factor = strength(lens["charge"], lens["npart"], lens["bbdir"], conditions.reference)
    common, is_on = (factor, lens["xma"], lens["yma"]), (factor != 0) & (sigx > 0) & (sigy > 0)
    is_round = np.abs(sigx**2 - sigy**2) <= _ROUND * (sigx**2 + sigy**2)
    is_gaussian = ~np.isin(shape, (_TRAPEZOID, _HOLLOW))
    radius, width = np.where(is_round, sigx, (sigx + sigy) / 2), lens["width"] * sigx

    # These are the shares of `trapezoid_field` and `hollow_field`, expanded about the inner radius.
    a, b, reach = radius - width / 2, radius + width / 2, width / math.sqrt(2)
    trapezoid = np.array([-2 + 0 * a, 3 * b - 6 * a, 6 * a * width, 3 * a * a * width])
    trapezoid = np.nan_to_num(trapezoid / ((a * a + a * b + b * b) * width), posinf=0, neginf=0)
    trapezoid[-1] = 3 * a * a / (a * a + a * b + b * b)
    c = 3 * reach / (16 * radius)
    hollow = -c / reach**4, (4 * c - 0.25) / reach**3, (0.75 - 4 * c) / reach**2, 0.0, 0.0
    steps = [
        Step(round_gaussian_step, (*common, sigx), is_gaussian & is_round),
        Step(elliptic_gaussian_step, (*common, sigx, sigy), is_gaussian & ~is_round),
        Step(round_edge_step, (*common, a, b, *trapezoid), shape == _TRAPEZOID),
        Step(round_edge_step, (*common, radius - reach, radius + reach, *hollow), shape == _HOLLOW),
    ]
    return only(is_on, steps)


BEAM_BEAM = ElementModel(
    "beambeam",
    _PARAMETERS,
    ("l", "charge"),
    on_axis(_expand),
    nonlinear=("charge",),
    expand=_expand,
    for_orbit=_for_orbit,
    centre=("xma", "yma"),
    lossless=True,
    columns={"bbcharge": lambda parameter, column, direction: parameter("charge")},
    track=_track,
    relative_kick=True,
)

_WITHOUT_EFFECT = (
    "angle copx copy alfxs alfys dxs dys dpxs dpys sigts siges cot copt spacecharge cox coy bb_sc "
    "long_coup_off"
)

TYPES = (
    ElementType(
        "beambeam",
        attribute_names(" ".join((*_PARAMETERS, _WITHOUT_EFFECT))),
        BEAM_BEAM,
        defaults={"charge": 1.0, "bbshape": 1.0, "bbdir": -1.0},
        flags="spacecharge bb_sc long_coup_off",
        numbers=("xma", "yma"),
        slicing=Slicing(divisible=True),
        shown=("angle",),
    ),
)
