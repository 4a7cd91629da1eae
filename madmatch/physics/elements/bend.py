"""A sector bend with gradient and sextupole terms, between two pole faces.

With curvature h, a field that is stronger than h by e, and P = px² + py² + pt²/(βγ)², the
Hamiltonian of the body to third order is

    H₂ = P/2 - h·x·pt/β + (h² + k1)·x²/2 - k1·y²/2 + e·x
    H₃ = (h·x - pt/β)·P/2 + (k2 + 2·h·k1)·x³/6 - (k2 + h·k1)·x·y²/2 + e·h·x²/2

Taking e as a seventh coordinate makes the motion z′ = A·z + V·z·z. Its linear map R(s) has a closed
form, and T = ∫ R(L - s)·V·R(s)·R(s) ds is a smooth integral that Gauss's rule gives to round-off.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import permutations

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.physics.elements.declaration import (
    MAGNET,
    MAGNET_DEFAULTS,
    ElementType,
    Slicing,
    SurveyStep,
    attribute_names,
)
from madmatch.physics.elements.edge import ENTRANCE, EXIT, edge, focusing, linear_edge
from madmatch.physics.elements.focusing import gauss_rule, trajectories
from madmatch.physics.elements.model import (
    ElementModel,
    ExitFrame,
    Parameters,
    Radiation,
    halving,
    in_magnet_frame,
)
from madmatch.physics.elements.quadrupole import ignored_direction, thick_body
from madmatch.physics.elements.radiating import Magnet, radiating
from madmatch.physics.elements.rotation import rolling
from madmatch.physics.elements.stepping import (
    Conditions,
    Step,
)
from madmatch.physics.integrators import fringes, magnets
from madmatch.physics.integrators.nodes import (
    Integration,
    Node,
    Settings,
)
from madmatch.physics.maps import (
    PT,
    PX,
    PY,
    SYMPLECTIC_FORM,
    Array,
    Maps,
    T,
    X,
    Y,
    blocks,
    substitute,
    transform,
)
from madmatch.physics.reference import Reference

_PARAMETERS = (
    "l", "angle", "k0", "k1", "k2", "tilt",  # m along the arc, rad, 1/m, 1/m², 1/m³, rad
    "e1", "e2", "h1", "h2", "hgap", "fint", "fintx",  # rad, rad, 1/m, 1/m, m, 1, 1
    "ktap", "rectangular", "no_entrance", "no_exit",  # 1, and three flags
    "chord",  # m, the length as the deck gives it, which only the radiation integrals take
    "k0s", "k1s", "k2s", "k3", "k3s",  # which, as in MAD-X, only the twiss table shows
    "dk0",  # 1/m, the error of the dipole field
)  # fmt: skip
_EXCESS = 6
_IN_CACHE = 16  # bends whose integrands fit in a processor's cache


def _polynomial(values: Array, reference: Reference) -> Maps:
    length, angle, k0, k1, k2, tilt, e1, e2, h1, h2, hgap, fint, fintx, ktap = values[:14]
    rectangular = values[14]
    no_entrance, no_exit = values[15:17].real != 0
    angle = angle * reference.direction
    h = angle / length
    field = np.where(k0.real != 0, k0 * reference.direction, h) + h * ktap
    field = field + values[-1] * reference.direction
    k1, k2 = k1 * reference.strength_scale, k2 * reference.strength_scale
    body = _body(length, h, field / (1 + reference.deltap) - h, k1, k2, reference)

    e1, e2 = e1 + rectangular * angle / 2, e2 + rectangular * angle / 2
    fintx = np.where(fintx.real < 0, fint, fintx)
    # Without k0, MAD-X reverses the field at the faces twice for a backward beam.
    h = np.where(k0.real != 0, k0, h) * reference.direction
    entrance = edge(h * ~no_entrance, k1 * ~no_entrance, e1, h1, hgap * fint, ENTRANCE)
    exit_ = edge(h * ~no_exit, k1 * ~no_exit, e2, h2, hgap * fintx, EXIT)
    return entrance.then(body).then_polynomial(exit_).tilted(tilt)


def _body(
    length: Array, h: Array, excess: Array, k1: Array, k2: Array, reference: Reference
) -> Maps:
    phase = np.sqrt(np.abs(h.real) ** 2 + np.abs(k1.real)) * np.abs(length.real)
    nodes, weights = gauss_rule(8 + int(2 * min(np.nan_to_num(phase.max()), 50)))
    r = _linear(np.multiply.outer(np.append(nodes, 1.0), length), h, k1, reference)
    inside, r = r[:-1], r[-1]
    # The nodes lie symmetrically, so R(L - s) is R(s) in reverse order.
    onward = np.einsum("n,m,nmij->minj", weights, length, inside[::-1]).reshape(len(h), 7, -1)
    t = _quadratic_force(h, k1, k2, reference)
    for block in blocks(len(h), _IN_CACHE):
        driven = substitute(t[block, None], inside[:, block].swapaxes(0, 1))
        t[block] = transform(onward[block], driven.reshape(len(driven), -1, 7, 7))

    orbit = (r[:, :6, _EXCESS] + t[:, :6, _EXCESS, _EXCESS] * excess[:, None]) * excess[:, None]
    r = r[:, :6, :6] + 2 * t[:, :6, :6, _EXCESS] * excess[:, None, None]
    return Maps(orbit, r, t[:, :6, :6, :6])


def _linear(s: Array, h: Array, k1: Array, reference: Reference) -> Array:
    k = np.zeros((len(h), 2, 2), h.dtype)
    k[:, 0, 0], k[:, 1, 1] = h**2 + k1, -k1
    cosine, sine, dispersion, path = trajectories(k, s)
    r = np.zeros((*s.shape, 7, 7), h.dtype)
    r[...] = np.eye(7)
    for plane, (u, pu) in enumerate(((X, PX), (Y, PY))):
        r[..., u, u] = r[..., pu, pu] = cosine[..., plane, plane]
        r[..., u, pu] = sine[..., plane, plane]
        r[..., pu, u] = -k[:, plane, plane] * sine[..., plane, plane]
    sine, dispersion, path = sine[..., 0, 0], dispersion[..., 0, 0], path[..., 0, 0]
    coupling = h / reference.beta
    r[..., T, X], r[..., T, PX] = -coupling * sine, -coupling * dispersion
    for source, force in ((PT, coupling), (_EXCESS, -1)):
        r[..., X, source], r[..., PX, source] = force * dispersion, force * sine
        r[..., T, source] = -coupling * force * path
    r[..., T, PT] += s * reference.inverse_beta_gamma_squared
    return r


def _quadratic_force(h: Array, k1: Array, k2: Array, reference: Reference) -> Array:
    """Return V, the quadratic terms of the motion, from the third derivatives of H₃."""
    chromatic, massive = -1 / reference.beta, reference.inverse_beta_gamma_squared
    third = np.zeros((len(h), 7, 7, 7), h.dtype)
    for index, value in (
        ((X, PX, PX), h), ((X, PY, PY), h), ((X, PT, PT), h * massive), ((X, X, _EXCESS), h),
        ((PT, PX, PX), chromatic), ((PT, PY, PY), chromatic),
        ((PT, PT, PT), 3 * chromatic * massive),
        ((X, X, X), k2 + 2 * h * k1), ((X, Y, Y), -k2 - h * k1),
    ):  # fmt: skip
        for i, j, k in set(permutations(index)):
            third[:, i, j, k] = value
    return transform(np.pad(SYMPLECTIC_FORM, (0, 1)) / 2, third)


def _halve(values: Array) -> None:
    angle, rectangular, no_exit = map(_PARAMETERS.index, ("angle", "rectangular", "no_exit"))
    values[angle] /= 2
    values[rectangular] *= 2  # the entrance face keeps its share of the whole angle
    values[no_exit] = 1


def _curvature_integral(bend: Parameters, orbit: Array, end: int, reference: Reference) -> Array:
    direction = reference.direction
    position, angle = in_magnet_frame(bend, orbit), bend["angle"] * direction
    h, k1, k2 = angle / bend["l"], bend["k1"] * direction, bend["k2"] * direction
    dipole = np.where(bend["k0"] != 0, bend["k0"] * direction, h) + h * bend["ktap"]
    dipole = dipole + bend["dk0"] * direction
    curved = bend.get("frame_curvature", h) * position.imag**2 / 2
    field = dipole + k1 * (position - curved) + k2 * position**2 / 2
    integral: Array = np.abs(field) ** 2 * bend["l"] * _stretch(bend, orbit, end, reference)
    return integral


def _stretch(bend: Parameters, orbit: Array, end: int, reference: Reference) -> Array:
    x, angle = in_magnet_frame(bend, orbit).real, bend["angle"] * reference.direction
    face = bend[("e1", "e2")[end]] + bend["rectangular"] * angle / 2
    # MAD-X shortens the path at a face by x·tan(face) for each metre of the magnet.
    stretch: Array = (1 + angle / bend["l"] * x) * (1 - np.tan(face) * x)
    return stretch


def _for_damping(bend: Parameters) -> Parameters:
    """MAD-X bends the design orbit with the actual field, and an rbend has only its e1 and e2.

    The gradient has the field of a straight magnet.
    """
    angle = np.where(bend["k0"] != 0, bend["k0"] * bend["l"], bend["angle"])
    zeros = dict.fromkeys(
        ("k0", "dk0", "ktap", "rectangular", "frame_curvature"), np.zeros_like(angle)
    )
    return {
        **bend,
        **zeros,
        "angle": angle + bend["angle"] * bend["ktap"] + bend["dk0"] * bend["l"],
    }


def _design_curvature(bend: Parameters, reference: Reference) -> Array:
    curvature: Array = bend["angle"] * reference.direction / bend["l"] * np.exp(1j * bend["tilt"])
    return curvature


def _add_errors(bend: dict[str, Array], errors: Array) -> None:
    """As in MAD-X, a bend feels no skew errors, and none above the sextupole."""
    for order, name in enumerate(("dk0", "k1", "k2")):
        bend[name] += errors[0, order] / np.where(bend["l"] != 0, bend["l"], np.inf)


def _shorten(values: Array, shares: Array) -> None:
    angle, rectangular, no_exit = map(_PARAMETERS.index, ("angle", "rectangular", "no_exit"))
    values[angle] *= shares
    values[rectangular] /= shares  # the faces keep their share of the whole angle
    values[no_exit, shares < 1] = 1


def _face_column(
    face: str, parameter: Callable[[str], Array], given: Array, direction: float
) -> Array:
    """The table shows the face angles of an rbend as those of the equivalent sbend."""
    angle: Array = parameter(face) + parameter("rectangular") * direction * parameter("angle") / 2
    return angle


def _track(bend: Parameters, conditions: Conditions) -> list[Step]:
    """As in MAD-X, the faces are linear, and `k2` has no effect."""
    length, angle = bend["l"], bend["angle"]
    h = angle / length
    k0 = np.where(bend["k0"] != 0, bend["k0"], h) + h * bend["ktap"] + bend["dk0"]
    fintx = np.where(bend["fintx"] < 0, bend["fint"], bend["fintx"])

    e1, e2 = (bend[name] + bend["rectangular"] * angle / 2 for name in ("e1", "e2"))

    def face(tilted: Array, fint: Array, is_off: str) -> Step:
        return focusing(linear_edge(k0 * (bend[is_off] == 0), tilted, bend["hgap"] * fint))

    strengths = np.array([k0, bend["k1"]]) * length
    first, last = (
        radiating(
            Magnet(strengths, 0 * strengths, length, (h - 2 * np.tan(tilt), 0.0)),
            conditions,
            is_late,
        )
        for tilt, is_late in ((e1, False), (e2, True))
    )
    body = thick_body(length, h, k0, bend["k1"], conditions)
    inside = [
        face(e1, bend["fint"], "no_entrance"),
        *first,
        *body,
        *last,
        face(e2, fintx, "no_exit"),
    ]
    return [rolling(bend["tilt"]), *inside, rolling(-bend["tilt"])]


def _track_quirk(bend: Parameters, reference: Reference) -> str | None:
    if bend["k2"].any():
        return "thick bends ignore their k2, so slice them"
    return ignored_direction(bend, reference)


BEND = ElementModel(
    "bend",
    _PARAMETERS,
    ("angle", "k0", "k1", "k2", "dk0"),
    _polynomial,
    halving(_polynomial, _halve),
    truncated=True,
    is_bend=True,
    shorten=_shorten,
    add_errors=_add_errors,
    radiation=Radiation(
        _curvature_integral,
        by_part=True,
        design_curvature=_design_curvature,
        stretch=_stretch,
        for_damping=_for_damping,
    ),
    exit_frame=ExitFrame(("angle", "tilt"), lambda angle, tilt: (angle, tilt, 0.0)),
    columns={face: partial(_face_column, face) for face in ("e1", "e2")},
    track=_track,
    track_quirk=_track_quirk,
)


def _nodes(bend: Settings, integration: Integration) -> list[Node]:
    if not bend.length:
        return []
    bend.refuse("ktap", "true_rbend")
    bend = bend._replace(errors=(bend.errors[0], (0.0, *bend.errors[1][1:])))  # as in PTC
    angle = bend.get("angle")
    h, k0 = angle / bend.length, bend.get("k0")
    normal = [k0 if plain(k0) else h, *(bend.get(f"k{order}") for order in (1, 2, 3))]
    field = magnets.magnet_field(bend, integration, normal, [bend.get(f"k{n}s") for n in range(4)])
    dipole, _, gradient, _ = (*field, 0, 0, 0, 0)[:4]
    fint, fintx = bend.get("fint"), bend.get("fintx")

    def face(side: int, number: int, fint: Number) -> Node:
        turn = bend.get(f"e{number}") + bend.get("rectangular") * angle * integration.direction / 2
        is_on = magnets.has_fringe(bend, side) and bool(integration.exact or plain(angle))
        extent = fint * bend.get("hgap")
        extent = extent if plain(extent) else int(float(extent))  # the formula divides by it
        shape = turn or 0, bend.get(f"h{number}") or 0, extent
        terms = magnets.fringe_field(bend, integration, side, (0, *field[1:]))
        form = side, integration.exact, is_on, integration.beta, integration.design_beta
        return Node(fringes.pole_face, (*form, *shape, dipole, gradient, *terms))

    body = magnets.body_nodes(integration, bend.length, field, h * integration.direction)
    faces = face(1, 1, fint), face(-1, 2, fintx if plain(fintx) >= 0 else fint)
    return magnets.tilted([faces[0], *body, faces[1]], bend.get("tilt"))


_ATTRIBUTES = f"{MAGNET} angle k0 k0s k1 k1s k2 k2s k3 k3s fcsr slice_straight"
_SBEND = ElementType(
    "sbend",
    attribute_names(_ATTRIBUTES),
    BEND,
    MAGNET_DEFAULTS,
    flags="slice_straight",
    main_strength="k0",
    renamed={"no_entrance": "kill_ent_fringe", "no_exit": "kill_exi_fringe", "chord": "l"},
    survey=SurveyStep(angle="angle"),
    nodes=_nodes,
    slicing=Slicing(
        divisible=True, magnet=True, to_multipole=True, may_stay_thick=True, thick_type="sbend"
    ),
)
_RBEND = replace(
    _SBEND,
    name="rbend",
    attributes=attribute_names(f"{_ATTRIBUTES} true_rbend add_angle"),
    arrays="add_angle",
    flags="slice_straight true_rbend",
    rectangular=True,
    constants={"rectangular": 1.0},
)
TYPES = (_SBEND, _RBEND)
