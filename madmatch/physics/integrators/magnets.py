"""The steps that make up a magnet, a drift and a displaced element."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.physics.elements.drift import drift_step
from madmatch.physics.elements.rotation import roll_by
from madmatch.physics.elements.stepping import Point, Real
from madmatch.physics.integrators import bodies, fringes
from madmatch.physics.integrators.nodes import (
    DRIFT_KICK,
    MATRIX_KICK,
    Integration,
    Node,
    NotModelled,
    Settings,
    field_terms,
)
from madmatch.physics.maps import Array

_DIPOLE_FRINGE, _MULTIPOLE_FRINGE, _SOFT_FRINGE = 1, 2, 4  # the bits of an element's `fringe`


def drift(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    exact: bool, beta: Real, length: Real,
) -> Point:  # fmt: skip
    if exact:
        return drift_step(x, px, y, py, t, pt, length, 1 / beta, length / beta)
    return bodies.drifting(pt, exact, beta)((x, px, y, py, t, pt), length)


def thin_kick(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    *field: Real,
) -> Point:  # fmt: skip
    return bodies.kicking(field)((x, px, y, py, t, pt), 1.0)


def change_frame(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    beta: Real, *frame: Real,
) -> Point:  # fmt: skip
    """Go straight on to the plane of another frame, given by its origin and its three axes."""
    pz = np.sqrt(bodies.momentum_squared(pt, beta) - px * px - py * py)
    axes = frame[3:6], frame[6:9], frame[9:]
    x, y, z = ((x - frame[0]) * a + (y - frame[1]) * b - frame[2] * c for a, b, c in axes)
    px, py, pz = (px * a + py * b + pz * c for a, b, c in axes)
    path = -z / pz
    return x + px * path, px, y + py * path, py, t - (1 / beta + pt) * path, pt


def drift_nodes(element: Settings, integration: Integration) -> list[Node]:
    length = element.length
    return [Node(drift, (integration.exact, integration.beta, length), length)] if length else []


def tilted(steps: list[Node], tilt: Number) -> list[Node]:
    return [Node(roll_by, (tilt,)), *steps, Node(roll_by, (-tilt,))] if tilt and steps else steps


def summed(*strengths: Sequence[Number], scale: Number = 1.0) -> list[Number]:
    """Add lists of strengths order by order."""
    return [scale * sum(terms) for terms in zip_longest(*strengths, fillvalue=0.0)]


def magnet_field(
    element: Settings, integration: Integration, normal: Sequence[Number], skew: Sequence[Number]
) -> tuple[Number, ...]:
    """Return the `field_terms` of these strengths, with `knl`, `ksl` and the errors added."""
    per_metre = 1 / element.length if element.length else 1.0
    normal, skew = (
        summed(
            own,
            summed(element.arrays.get(name, ()), errors, scale=per_metre),
            scale=integration.direction,
        )
        for own, name, errors in zip((normal, skew), ("knl", "ksl"), element.errors, strict=True)
    )
    return field_terms(normal, skew)


def body_nodes(
    integration: Integration, length: float, field: tuple[Number, ...], h: Number | None = None
) -> list[Node]:
    """Return the steps through a thick magnet. A bend has the curvature `h`, which may be 0."""
    model, method, count, exact = integration[:4]
    if model not in (DRIFT_KICK, MATRIX_KICK):
        raise NotModelled(f"a field in model={model}")
    piece, beta = length / count, integration.beta
    if exact and h is not None:
        h = h if plain(h) else int(float(h))  # the formulas divide by it, so a derivative is lost
        if len(field) > 2 * (integration.sector_order + 1):
            raise NotModelled("more multipoles than sector_nmul allows")
        solved, degree = model == MATRIX_KICK and bool(h), integration.sector_order
        step = Node(bodies.sector, (method, solved, degree, beta, piece, h, *field), piece)
    elif field or h:
        function = bodies.drift_kick if model == DRIFT_KICK else bodies.matrix_kick
        step = Node(function, (method, exact, beta, piece, h or 0, *field), piece)
    else:
        step = Node(drift, (exact, beta, piece), piece)
    return [step] * count


def has_fringe(element: Settings, side: int) -> bool:
    return not element.get("kill_ent_fringe" if side > 0 else "kill_exi_fringe")


def fringe_field(
    element: Settings, integration: Integration, side: int, field: tuple[Number, ...]
) -> tuple[Number, ...]:
    """Return the multipoles that have a fringe field at this side."""
    chosen = int(plain(element.get("fringe")))
    if chosen & _SOFT_FRINGE and (element.get("f1") or element.get("f2")):
        raise NotModelled("a soft fringe field, from f1 or f2")
    is_on = integration.fringe or chosen & _MULTIPOLE_FRINGE
    field = field[: 2 * int(plain(element.get("frngmax", 2.0)))]
    return field if is_on and has_fringe(element, side) and any(field) else ()


def straight_nodes(
    element: Settings, integration: Integration, field: tuple[Number, ...], tilt: Number
) -> list[Node]:
    if not element.length:
        return tilted([Node(thin_kick, field)] if field else [], tilt)
    if field and field[0]:
        element.refuse("h1", "h2")
        if int(plain(element.get("fringe"))) & _DIPOLE_FRINGE:
            raise NotModelled("the fringe field of a dipole")
    entrance, exit_ = (
        [Node(fringes.multipole_fringe, (side, integration.beta, *terms))] if terms else []
        for side in (1, -1)
        for terms in [fringe_field(element, integration, side, field)]
    )
    return tilted([*entrance, *body_nodes(integration, element.length, field), *exit_], tilt)


def _turn(angle: float, start: int, towards: int) -> Array:
    turn = np.eye(4)
    turn[start, start] = turn[towards, towards] = np.cos(angle)
    turn[towards, start], turn[start, towards] = np.sin(angle), -np.sin(angle)
    return turn


def frame_node(frame: Array, beta: float) -> Node:
    return Node(change_frame, (beta, *frame[:3, [3, 0, 1, 2]].T.ravel().tolist()))


def misalignment(
    offsets: Sequence[float], shape: Sequence[float], beta: float
) -> tuple[Node, Node]:
    """Return the steps into and out of an element whose length, angle and tilt are `shape`."""
    (phi, theta, psi), (length, angle, tilt) = offsets[3:], shape
    moved = _turn(phi, 2, 1) @ _turn(theta, 2, 0) @ _turn(psi, 0, 1)
    moved[:3, 3] = offsets[:3]
    half, chord = _turn(-angle / 2, 2, 0), np.eye(4)
    chord[2, 3] = length * np.sinc(angle / (2 * np.pi))
    end = _turn(tilt, 0, 1) @ half @ chord @ half @ _turn(-tilt, 0, 1)
    leaving = np.linalg.inv(moved @ end) @ end
    if not length:  # PTC takes the shift of a thin dipole back as if it were straight
        leaving[:3, 3] = -leaving[:3, :3] @ moved[:3, 3]
    return frame_node(moved, beta), frame_node(leaving, beta)
