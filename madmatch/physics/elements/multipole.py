"""A thin multipole, which kicks at full order:

    Δpx - i·Δpy = -Σ (knlₙ + i·kslₙ)·(x + i·y)ⁿ / n!

Its dipole terms bend the reference orbit, so they give dispersion and, spread over `lrad`, weak
focusing. They kick only as far as `knl₀` differs from `angle`, and by their field errors.
"""

from __future__ import annotations

import math
from operator import itemgetter

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.physics.elements import combined_function
from madmatch.physics.elements.declaration import (
    MULTIPOLE_TERMS,
    ElementType,
    Slicing,
    SurveyStep,
    attribute_names,
)
from madmatch.physics.elements.fields import kicking
from madmatch.physics.elements.focusing import rolled
from madmatch.physics.elements.model import (
    ORDERS,
    ElementModel,
    ExitFrame,
    Parameters,
    Radiation,
    in_magnet_frame,
    on_axis,
    per_length,
)
from madmatch.physics.elements.radiating import Magnet, radiating
from madmatch.physics.elements.rotation import rolling
from madmatch.physics.elements.stepping import (
    Conditions,
    NotTrackable,
    Point,
    Real,
    Step,
    compilable,
    momentum,
    only,
)
from madmatch.physics.integrators import bodies, magnets
from madmatch.physics.integrators.nodes import (
    Integration,
    Node,
    Settings,
)
from madmatch.physics.maps import PT, PX, PY, Array, Maps, T, X, Y, apply
from madmatch.physics.reference import Reference

_NORMAL = tuple(f"k{order}l" for order in range(ORDERS))  # 1/mⁿ
_SKEW = tuple(f"k{order}sl" for order in range(ORDERS))  # 1/mⁿ
_SCALARS = ("l", "lrad", "angle", "tilt", "ktap", "dk0l", "dk0sl")  # m, m, rad, rad, 1, rad, rad
_PARAMETERS = (*_SCALARS, *_NORMAL, *_SKEW)


def kick(normal: Array, skew: Array, orbit: Array) -> Maps:
    """Expand the kick of the strengths (orders, n) about `orbit`."""
    x, y = orbit[:, X], orbit[:, Y]

    def field(derivative: int) -> tuple[Array, Array]:
        # Horner's rule on real and imaginary parts, which leaves `i` free for the complex step.
        real = imaginary = np.zeros(len(orbit))
        for order in range(len(normal) - 1, derivative - 1, -1):
            factorial = math.factorial(order - derivative)
            real, imaginary = (
                real * x - imaginary * y + normal[order] / factorial,
                real * y + imaginary * x + skew[order] / factorial,
            )
        return real, imaginary

    maps = Maps.identity(x + normal[0])
    maps.orbit[:] = orbit
    real, imaginary = field(0)
    maps.orbit[:, PX] -= real
    maps.orbit[:, PY] += imaginary
    real, imaginary = field(1)
    maps.r[:, PX, X], maps.r[:, PY, Y] = -real, real
    maps.r[:, PX, Y] = maps.r[:, PY, X] = imaginary
    real, imaginary = (part / 2 for part in field(2))
    for i, j, k, value in (
        (PX, X, X, -real), (PX, X, Y, imaginary), (PX, Y, Y, real),
        (PY, X, X, imaginary), (PY, X, Y, real), (PY, Y, Y, -imaginary),
    ):  # fmt: skip
        maps.set_term(i, j, k, value)
    return maps


def _strengths(values: Array) -> Array:
    return values[len(_SCALARS) :].reshape(2, ORDERS, -1)


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    maps = _straight(values, reference, orbit)
    if reference.approximations.combined_function:
        strengths = _strengths(values)
        orders = (strengths.any(axis=0) * np.arange(ORDERS)[:, None]).max(axis=0)
        for order in np.unique(orders[values[1] > 0]).tolist():
            chosen = np.flatnonzero((values[1] > 0) & (orders == order))
            maps.put(chosen, _curved(values[:, chosen], order, reference, orbit[chosen]))
    return maps


def _curved(values: Array, order: int, reference: Reference, orbit: Array) -> Maps:
    """As in MAD-X, the dipole takes no notice of the tilt, the direction and the taper."""
    _, lrad, angle, tilt, _, error, _ = values[: len(_SCALARS)]
    strengths = _strengths(values)[:, : order + 1]
    normal, skew = strengths * reference.strength_scale
    normal, skew = rolled(normal, skew, tilt, np.arange(order + 1)[:, None])
    normal[0], skew[0] = (strengths[0, 0] + error) / (1 + reference.deltap), 0
    angle = np.where(angle != 0, angle, strengths[0, 0])
    return combined_function.expand(normal, skew, angle, lrad, reference, orbit)


def _straight(values: Array, reference: Reference, orbit: Array) -> Maps:
    _, lrad, angle, tilt, ktap, error, skew_error = values[: len(_SCALARS)]
    strengths = _strengths(values) * (1 + ktap)
    used = 1 + int(np.flatnonzero(strengths.any(axis=(0, 2))).max(initial=0))
    normal, skew = strengths[:, :used] * reference.strength_scale
    normal, skew = rolled(normal, skew, tilt, np.arange(used)[:, None])
    maps = kick(normal, skew, orbit)

    dipole, skew_dipole = strengths[:, 0] * reference.direction
    has_angle = angle.real != 0
    excess = np.where(has_angle, strengths[0, 0] - angle, 0) + error
    excess = np.stack([excess, skew_error]) * reference.strength_scale
    # With a tilt, MAD-X lays the angle along the dipole, and takes any excess as positive.
    upright, field = np.stack([1 + 0 * tilt, 0 * tilt]), np.stack([dipole, skew_dipole])
    size, is_tilted = np.sqrt(dipole**2 + skew_dipole**2), tilt.real != 0
    upright[0] *= np.where(is_tilted, reference.direction, 1)
    is_aligned = is_tilted & (size.real != 0)
    along = np.where(is_aligned, field / np.where(is_aligned, size, 1), upright)
    bend = field - np.where(is_tilted, along * np.sqrt(excess[0] ** 2 + excess[1] ** 2), excess)
    bend_x, bend_y = rolled(bend[0], bend[1], tilt, 0)
    maps.orbit[:, PX] += bend_x
    maps.orbit[:, PY] -= bend_y

    # MAD-X does not reverse a given angle here, and moves t against R₅₃; both are kept.
    turn = np.where(has_angle, along * angle, field)
    angle_x, angle_y = rolled(turn[0], turn[1], tilt, 0)
    per_metre = np.where(lrad.real > 0, 1 / np.where(lrad.real > 0, lrad, 1), 0)
    per_metre *= reference.approximations.thin_focusing
    linear = np.zeros_like(maps.r)
    linear[:, PX, X] = -normal[0] * angle_x * per_metre
    linear[:, PY, Y] = -skew[0] * angle_y * per_metre
    linear[:, PX, PT], linear[:, PY, PT] = normal[0] / reference.beta, -skew[0] / reference.beta
    linear[:, T, X], linear[:, T, Y] = -linear[:, PX, PT], -linear[:, PY, PT]
    change = apply(linear, orbit)
    change[:, T] -= 2 * linear[:, T, Y] * orbit[:, Y]
    return Maps(maps.orbit + change, maps.r + linear, maps.t)


def _curvature_integral(lens: Parameters, orbit: Array, end: int, reference: Reference) -> Array:
    position, taper = in_magnet_frame(lens, orbit), 1 + lens["ktap"]
    kick = np.zeros_like(position)
    for order in reversed(range(ORDERS)):
        kick = kick * position / (order + 1) + lens[f"k{order}l"] + 1j * lens[f"k{order}sl"]
    # MAD-X counts twice what the dipole has in excess of a given angle.
    excess = np.where(lens["angle"] != 0, lens["k0l"] * taper - lens["angle"], 0)
    excess = excess + lens["dk0l"] + 1j * lens["dk0sl"]
    return per_length(np.abs(kick * taper + excess) ** 2, lens["lrad"])


def _design_curvature(lens: Parameters, reference: Reference) -> Array:
    dipole = (lens["k0l"] - 1j * lens["k0sl"]) * (1 + lens["ktap"])
    angle = np.where(lens["angle"] != 0, lens["angle"], dipole) * reference.direction
    return per_length(angle * np.exp(1j * lens["tilt"]), lens["lrad"])


def _add_errors(lens: dict[str, Array], errors: Array) -> None:
    for names, dipole, terms in zip((_NORMAL, _SKEW), ("dk0l", "dk0sl"), errors, strict=True):
        lens[dipole] += terms[0]
        for name, term in zip(names[1:], terms[1:ORDERS], strict=True):
            lens[name] += term / (1 + lens["ktap"])


def _exit_angles(angle: Array, dipole: Array, tilt: Array) -> tuple[Array, Array, float]:
    return np.where(angle != 0, angle, dipole), tilt, 0.0


@compilable
def dipole_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    normal: float, skew: float, xx: float, xy: float, yy: float, inverse_beta: float,
) -> Point:  # fmt: skip
    """Bend the reference orbit, which leaves dispersion and weak focusing."""
    p = momentum(pt, inverse_beta)
    px, py = px + normal * (p - 1) + xx * x + xy * y, py - skew * (p - 1) + xy * x + yy * y
    return x, px, y, py, t - (normal * x - skew * y) * (inverse_beta + pt) / p, pt


def _track_quirk(lens: Parameters, reference: Reference) -> str | None:
    return "multipoles ignore their ktap" if lens["ktap"].any() else None


def _track(lens: Parameters, conditions: Conditions) -> list[Step]:
    """As in MAD-X, `ktap` has no effect, and a skew dipole defocuses."""
    reference, tilt, lrad = conditions.reference, lens["tilt"], lens["lrad"]
    strengths = _strengths(np.array(list(lens.values()))) * reference.direction
    dipole = strengths[:, 0].copy()
    error, skew_error = lens["dk0l"] * reference.direction, lens["dk0sl"] * reference.direction
    is_curved = (lrad > 0) & reference.approximations.combined_function
    angle = np.where(
        (lens["angle"] != 0) & ~is_curved, lens["angle"] * reference.direction, dipole[0]
    )

    per_metre = np.where(lrad > 0, 1 / lrad, 0)
    weak = per_metre * reference.approximations.thin_focusing * ~is_curved
    along, across = -dipole[0] * (angle - error) * weak, dipole[1] * (dipole[1] - skew_error) * weak
    cos, sin = np.cos(tilt), np.sin(tilt)
    focusing = (
        along * cos**2 + across * sin**2,
        (along - across) * cos * sin,
        along * sin**2 + across * cos**2,
    )
    terms = *rolled(dipole[0], dipole[1], tilt, 0), *focusing, 1 / reference.beta
    bending = Step(dipole_step, terms, np.any(dipole, axis=0))

    field = strengths.copy()
    field[:, 0] += error, skew_error
    strengths[:, 0] = field[0, 0] - angle, skew_error
    kicks = only(
        ~is_curved, kicking(*rolled(strengths[0], strengths[1], tilt, np.arange(ORDERS)[:, None]))
    )
    curved = _in_own_frame(tilt, _curved_kicks(field, angle, lrad, is_curved))
    magnet = Magnet(
        field[0], field[1], lrad, (dipole[0] * per_metre, -dipole[1] * per_metre), (-along, across)
    )
    loss = _in_own_frame(tilt, radiating(magnet, conditions))
    return [*loss, bending, *kicks, *curved, *loss]


def _in_own_frame(tilt: Array, steps: list[Step]) -> list[Step]:
    return [rolling(tilt), *steps, rolling(-tilt)] if steps else []


def _curved_kicks(field: Array, angle: Array, lrad: Array, is_curved: Array) -> list[Step]:
    if field[1][:, is_curved].any():
        raise NotTrackable("a skew multipole under option, thin_cf")
    orders = ((field[0] != 0) * np.arange(ORDERS)[:, None]).max(axis=0)
    return [
        combined_function.curved_kick(
            field[0, : order + 1], field[1, : order + 1], angle, lrad, is_curved & (orders == order)
        )
        for order in np.unique(orders[is_curved]).tolist()
    ]


MULTIPOLE = ElementModel(
    "multipole",
    _PARAMETERS,
    ("angle", "dk0l", "dk0sl", *_NORMAL, *_SKEW),
    on_axis(_expand),
    nonlinear=(*_NORMAL[3:], *_SKEW[3:], "k0sl", "tilt"),  # no map gives t in a vertical bend
    expand=_expand,
    arrays=("knl", "ksl"),
    radiation=Radiation(
        _curvature_integral, length=itemgetter("lrad"), design_curvature=_design_curvature
    ),
    exit_frame=ExitFrame(("angle", "k0l", "tilt"), _exit_angles),
    counts_for_coupling=True,
    add_errors=_add_errors,
    columns={"angle": None},
    track=_track,
    track_quirk=_track_quirk,
)


def _thin_bend(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    beta: Real, angle: Real, skew_angle: Real, per_metre: Real,
) -> Point:  # fmt: skip
    """Turn the design orbit at a thin dipole, which focuses as if it were spread over a length."""
    momentum = np.sqrt(bodies.momentum_squared(pt, beta))
    px = px + (momentum - x * (angle * per_metre)) * angle
    py = py - (momentum + y * (skew_angle * per_metre)) * skew_angle
    return x, px, y, py, t - (x * angle - y * skew_angle) * (1 / beta + pt) / momentum, pt


def _nodes(lens: Settings, integration: Integration) -> list[Node]:
    """As in PTC, the design orbit follows knl₀ and ksl₀, whatever `angle` says."""
    lens.refuse("ktap", "ksi")
    field, lrad = magnets.magnet_field(lens, integration, (), ()), lens.get("lrad")
    steps = [Node(magnets.thin_kick, field)] if field else []
    angles = [lens.term(name, 0) * integration.direction for name in ("knl", "ksl")]
    if any(angles):
        steps.append(
            Node(_thin_bend, (integration.beta, *angles, 1 / lrad if plain(lrad) else 0.0))
        )
    return magnets.tilted(steps, lens.get("tilt"))


TYPES = (
    ElementType(
        "multipole",
        attribute_names(f"{MULTIPOLE_TERMS} angle ktap frngmax time_var ksi"),
        MULTIPOLE,
        flags="time_var",
        thin=True,
        main_strength="knl",
        nodes=_nodes,
        survey=SurveyStep(angle="angle", normal="knl", skew="ksl"),
        slicing=Slicing(never=True),
        fixed_columns={"kmax": 0.0, "kmin": 1.0, "calib": 0.0, "polarity": 0.0},
    ),
)
