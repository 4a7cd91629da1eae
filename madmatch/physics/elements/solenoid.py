"""A solenoid, thick or thin: equal focusing in both planes, in a frame that turns about the axis.

Its third-order Hamiltonian is -pt/β times the second-order one, H₂. The two commute, so a momentum
offset only changes the effective length, and t slips by -L·H₂/β.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import (
    MAGNET,
    MAGNET_DEFAULTS,
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.drift import drift, drifting
from madmatch.physics.elements.expansion import expansion, forward_momentum
from madmatch.physics.elements.focusing import trajectories
from madmatch.physics.elements.model import (
    ElementModel,
    Parameters,
    Radiation,
    on_axis,
)
from madmatch.physics.elements.rotation import roll_by, roll_step
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
    momentum,
)
from madmatch.physics.integrators import bodies, magnets
from madmatch.physics.integrators.nodes import (
    Integration,
    Node,
    NotModelled,
    Settings,
)
from madmatch.physics.maps import PT, PX, PY, SYMPLECTIC_FORM, Array, Maps, T, X, Y, roll
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "ks", "ksi", "xtilt", "rot_start")  # m, 1/m, rad, rad, m


def _body(values: Array, reference: Reference) -> Maps:
    length, ks, ksi = values[:3]
    k = ks * reference.strength_scale / 2
    thin = length.real == 0
    turn = np.where(thin, ksi * reference.strength_scale / 2, k * length)
    thin_lens = -turn * ks * reference.direction / 2
    c, s, _, _ = trajectories(k[:, None, None] ** 2 * np.eye(2), length)

    maps = drift(length, reference)
    for u, pu in ((X, PX), (Y, PY)):
        maps.r[:, u, u] = maps.r[:, pu, pu] = c[:, 0, 0]
        maps.r[:, u, pu] = s[:, 0, 0]
        maps.r[:, pu, u] = np.where(thin, thin_lens, -(k**2) * s[:, 0, 0])
    maps.r[:] = roll(turn) @ maps.r

    hessian = np.zeros((len(k), 4, 4), values.dtype)  # of H₂ = ((px + k·y)² + (py - k·x)²) / 2
    hessian[:, X, X] = hessian[:, Y, Y] = k**2
    hessian[:, PX, PX] = hessian[:, PY, PY] = 1
    hessian[:, PX, Y] = hessian[:, Y, PX] = k
    hessian[:, PY, X] = hessian[:, X, PY] = -k
    hessian *= (-0.5 * length / reference.beta)[:, None, None]
    chromatic = SYMPLECTIC_FORM[:4, :4] @ hessian @ maps.r[:, :4, :4]
    maps.t[:, :4, :4, PT] = maps.t[:, :4, PT, :4] = chromatic
    maps.t[:, T, :4, :4] = hessian
    return maps


@expansion
def _exact_body(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    """Follow a helix: the kinetic momenta turn by 2·k·L/pₛ, and the positions follow."""
    length, k = values[0], values[1] * reference.strength_scale / 2
    x, px, y, py, t, pt = point
    u, v = px + y * k, py - x * k
    path = forward_momentum((x, u, y, v, t, pt), reference) ** -1 * length
    sin, cos = (path * k).sin(), (path * k).cos()
    chord = sin * (1 / np.where(k != 0, k, 1)) + path * (k == 0)
    dx, dy = chord * (u * cos + v * sin), chord * (v * cos - u * sin)
    delay = path * (pt + 1 / reference.beta) - length / reference.beta
    return x + dx, px + dy * k, y + dy, py - dx * k, t - delay, pt


def _crossing(values: Array, reference: Reference, sign: int) -> Maps:
    """Change into (-1) or out of (+1) the frame of a solenoid that is turned by `xtilt`."""
    length, _, _, xtilt, rot_start = values
    slope = sign * np.sin(xtilt) * (length.real != 0)
    shift = slope * (rot_start + length * (sign > 0))
    maps = Maps.identity(shift)
    maps.orbit[:, X], maps.orbit[:, PX] = shift, slope
    maps.orbit[:, T] = -shift * slope / (2 * reference.beta)
    maps.r[:, X, PT] = maps.r[:, T, PX] = -shift / reference.beta
    return maps


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    is_turned = (
        values[3].any() and not reference.approximations.exact
    )  # which in MAD-X has no xtilt
    entering = _crossing(values, reference, -1).about(orbit) if is_turned else None
    inside = orbit if entering is None else entering.orbit
    maps = _body(values, reference).about(inside)
    if reference.approximations.exact:
        thick = np.flatnonzero(values[0])
        maps.put(thick, _exact_body(values[:, thick], reference, inside[thick]))
    if entering is None:
        return maps
    return entering.then(maps).then_polynomial(_crossing(values, reference, 1))


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    return _expand(np.concatenate([values[:1] / 2, values[1:]]), reference, orbit)


def _curvature_integral(
    solenoid: Parameters, orbit: Array, end: int, reference: Reference
) -> Array:
    """MAD-X takes half the field, so a quarter of the loss."""
    k = solenoid["ks"] / 2
    turning = k * reference.strength_scale * (orbit[:, Y] - 1j * orbit[:, X])
    integral: Array = np.abs(k * (orbit[:, PX] + 1j * orbit[:, PY] + turning)) ** 2 * solenoid["l"]
    return integral


def _ksi_column(parameter: Callable[[str], Array], given: Array, direction: float) -> Array:
    length = parameter("l")
    ksi: Array = parameter("ks") * length + parameter("ksi") * (length == 0)
    return ksi


def _lrad_column(parameter: Callable[[str], Array], given: Array, direction: float) -> Array:
    """For a thin solenoid, MAD-X shows ksi / ks."""
    ks, thin = parameter("ks"), parameter("l") == 0
    lrad: Array = given * ~thin
    np.divide(parameter("ksi"), ks, out=lrad, where=thin & (ks != 0))
    return lrad


@compilable
def helix_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    length: float, k: float, inverse_beta: float, time: float,
) -> Point:  # fmt: skip
    """Pass a solenoid of strength 2·k exactly."""
    u, v = px + y * k, py - x * k
    path = length / np.sqrt(1 + pt * (pt + 2 * inverse_beta) - u * u - v * v)
    sin, cos = np.sin(path * k), np.cos(path * k)
    dx, dy = sin / k * (u * cos + v * sin), sin / k * (v * cos - u * sin)
    return x + dx, px + dy * k, y + dy, py - dx * k, t + (time - path * (pt + inverse_beta)), pt


@compilable
def thin_solenoid_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    turn: float, k: float, inverse_beta: float,
) -> Point:  # fmt: skip
    p = momentum(pt, inverse_beta)
    energy = turn / p * (k * (x * x + y * y) / 2 + y * px - x * py)
    t = t - energy * (inverse_beta + pt) / (p * p)
    px, py = px - turn * k / p * x, py - turn * k / p * y
    return roll_step(x, px, y, py, t, pt, np.cos(turn / p), np.sin(turn / p))


def _track(solenoid: Parameters, conditions: Conditions) -> list[Step]:
    length, inverse_beta = solenoid["l"], 1 / conditions.reference.beta
    k, turn = (solenoid[name] * conditions.reference.direction / 2 for name in ("ks", "ksi"))
    time = length * inverse_beta
    return [
        Step(helix_step, (length, k, inverse_beta, time), length * k != 0),
        Step(thin_solenoid_step, (turn, k, inverse_beta), (length == 0) & (turn != 0)),
        drifting(length * (k == 0)),
    ]


SOLENOID = ElementModel(
    "solenoid",
    _PARAMETERS,
    ("ks", "ksi", "xtilt"),
    on_axis(_expand),
    _first_half,
    expand=_expand,
    radiation=Radiation(_curvature_integral, needs_length=True, by_part=True, by_half=True),
    counts_for_coupling=True,
    columns={"ksi": _ksi_column, "lrad": _lrad_column},
    track=_track,
)


def _helix_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    method: int, exact: bool, is_on: bool, beta: Real, length: Real, k: Real,
    *field: Real,
) -> Point:  # fmt: skip
    """Step along the helix in a solenoid with ks = 2·k. Its multipoles, if any, are kicks."""
    square, energy = bodies.momentum_squared(pt, beta), 1 / beta + pt

    def move(z: Point, length: Real) -> Point:
        x, px, y, py, t, _ = z
        transverse = (px + y * k) ** 2 + (py - x * k) ** 2
        reach = (square - transverse if exact else square) ** -0.5 * length
        path = reach if exact else reach * (1 + transverse / (2 * square))
        c, s = (np.cos(reach * k), np.sin(reach * k) / k) if is_on else (1, reach)
        turn = s * k
        x, px, y, py = x * c + y * turn, px * c + py * turn, y * c - x * turn, py * c - px * turn
        t, pull = t + (length / beta - energy * path), turn * k
        return x * c + px * s, px * c - x * pull, y * c + py * s, py * c - y * pull, t, pt

    z = x, px, y, py, t, pt
    return (
        bodies.leapfrog(z, method, length, move, bodies.kicking(field))
        if field
        else move(z, length)
    )


def _thin_solenoid(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    beta: Real, k: Real, angle: Real,
) -> Point:  # fmt: skip
    inverse = bodies.momentum_squared(pt, beta) ** -0.5
    turn = inverse * angle
    spin = (x * x + y * y) * (k / 2) + y * px - x * py
    t = t - spin * turn * inverse * inverse * (1 / beta + pt)
    return roll_by(x, px - x * turn * k, y, py - y * turn * k, t, pt, turn)


def _nodes(solenoid: Settings, integration: Integration) -> list[Node]:
    solenoid.refuse("xtilt", "rot_start", "ktap")
    k, beta = solenoid.get("ks") * integration.direction / 2, integration.beta
    normal, skew = ((0.0, *terms[1:]) for terms in solenoid.errors)  # as in PTC
    field = magnets.magnet_field(solenoid._replace(errors=(normal, skew)), integration, (), ())
    if not solenoid.length:
        if field:
            raise NotModelled("multipoles and no length")
        angle = solenoid.get("ksi") * integration.direction / 2
        return [Node(_thin_solenoid, (beta, k, angle))] if angle else []
    solenoid.refuse("ksi")
    if magnets.fringe_field(solenoid, integration, 1, field) or magnets.fringe_field(
        solenoid, integration, -1, field
    ):
        raise NotModelled("multipoles with a fringe field")
    piece = solenoid.length / integration.nst
    form = integration.method, integration.exact, bool(plain(k))
    step = Node(_helix_step, (*form, beta, piece, k, *field), piece)
    body = (
        [step] * integration.nst
        if k or field
        else magnets.body_nodes(integration, solenoid.length, ())
    )
    return magnets.tilted(body, solenoid.get("tilt"))


TYPES = (
    ElementType(
        "solenoid",
        attribute_names(f"{MAGNET} ks ksi rot_start xtilt"),
        SOLENOID,
        MAGNET_DEFAULTS,
        ignores_field_errors=True,
        nodes=_nodes,
        slicing=Slicing(
            divisible=True,
            magnet=True,
            may_stay_thick=True,
            sets_lrad=True,
            integrated=(("ksi", "ks"),),
            frozen=("ks",),
        ),
    ),
)
