"""The pole face of a bend, and the `dipedge` element, which is its linear part alone.

The terms are those of K. L. Brown, "A First- and Second-Order Matrix Theory for the Design of Beam
Transport Systems and Charged Particle Spectrometers", SLAC-75, in canonical variables.
"""

from __future__ import annotations

import numpy as np

from madmatch.physics.elements.declaration import (
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.model import (
    ElementModel,
    Parameters,
)
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
)
from madmatch.physics.integrators import fringes, magnets
from madmatch.physics.integrators.nodes import (
    Integration,
    Node,
    Settings,
)
from madmatch.physics.maps import PX, PY, Array, Maps, X, Y
from madmatch.physics.reference import Reference

ENTRANCE, EXIT = 1, -1


def linear_edge(h: Array, angle: Array, fringe: Array) -> Maps:
    """Return the linear map of a pole face.

    `h` is in 1/m, `angle` in rad, and `fringe` is hgap × fint in m.
    """
    softening = 2 * h * fringe * (1 + np.sin(angle) ** 2) / np.cos(angle)
    maps = Maps.identity(h)
    maps.r[:, PX, X] = h * np.tan(angle)
    maps.r[:, PY, Y] = -h * np.tan(angle - softening)
    return maps


def edge(h: Array, k1: Array, angle: Array, curvature: Array, fringe: Array, side: int) -> Maps:
    """Return a pole face to second order, given the gradient `k1` and the face's `curvature`."""
    maps = linear_edge(h, angle, fringe)
    tan, secant = np.tan(angle), 1 / np.cos(angle)
    shear, shift = side * h * tan**2 / 2, side * h * secant**2 / 2
    sextupole = h * curvature * secant**3 / 2 + k1 * tan
    maps.set_term(X, X, X, -shear)
    maps.set_term(X, Y, Y, shift)
    maps.set_term(PX, X, PX, shear)
    maps.set_term(PX, Y, PY, -shear)
    maps.set_term(Y, X, Y, shear)
    maps.set_term(PY, X, PY, -shear)
    maps.set_term(PY, PX, Y, -shift)
    if side == ENTRANCE:
        maps.set_term(PX, X, X, sextupole)
        maps.set_term(PX, Y, Y, -sextupole + h**2 * tan * (0.5 + tan**2))
        maps.set_term(PY, X, Y, -sextupole)
    else:
        maps.set_term(PX, X, X, sextupole - h**2 * tan**3 / 2)
        maps.set_term(PX, Y, Y, -sextupole - h**2 * tan**3 / 2)
        maps.set_term(PY, X, Y, -sextupole + h**2 * tan * secant**2 / 2)
    return maps


def _polynomial(values: Array, reference: Reference) -> Maps:
    _, h, e1, fint, hgap, tilt = values  # m, 1/m, rad, 1, m, rad
    return linear_edge(h, e1, fint * hgap).tilted(tilt)


@compilable
def lens_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    xx: float, xy: float, yy: float,
) -> Point:  # fmt: skip
    """Kick in proportion to the position."""
    return x, px + xx * x + xy * y, y, py + xy * x + yy * y, t, pt


def focusing(face: Maps) -> Step:
    """Return the step of the linear part of a pole face."""
    terms = face.r[:, PX, X], face.r[:, PX, Y], face.r[:, PY, Y]
    return Step(lens_step, terms, np.any(terms, axis=0))


def _track(face: Parameters, conditions: Conditions) -> list[Step]:
    h = face["h"] * conditions.reference.direction
    return [focusing(linear_edge(h, face["e1"], face["fint"] * face["hgap"]).tilted(face["tilt"]))]


DIPEDGE = ElementModel(
    "dipedge",
    ("l", "h", "e1", "fint", "hgap", "tilt"),
    ("l", "h"),
    _polynomial,
    lossless=True,
    counts_for_coupling=False,
    columns={"h1": lambda parameter, given, direction: parameter("h")},
    track=_track,
)


def _nodes(edge: Settings, integration: Integration) -> list[Node]:
    shape = edge.get("e1"), edge.get("fint") * edge.get("hgap")
    node = Node(fringes.thin_edge, (edge.get("h") * integration.direction, *shape, 0))
    return magnets.tilted([node], edge.get("tilt"))


TYPES = (
    ElementType(
        "dipedge",
        attribute_names("e1 h he hgap fint entrance"),
        DIPEDGE,
        flags="entrance",
        nodes=_nodes,
        ignores_field_errors=True,
        slicing=Slicing(divisible=True),
    ),
)
