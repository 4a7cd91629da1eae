"""An electrostatic separator: the exact motion in a uniform field, expanded about the axis.

In a frame whose y lies along the force k, the energy is E = 1/β + pt + k·y and pₛ is constant. Then
(E, py) undergoes a boost by the rapidity k·L/pₛ. As in MAD-X, the reference particle gets no delay,
and the direction of the beam plays no part.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import (
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.expansion import expansion, forward_momentum
from madmatch.physics.elements.fields import in_slices
from madmatch.physics.elements.focusing import trajectories
from madmatch.physics.elements.model import (
    ElementModel,
    Parameters,
    halving,
    on_axis,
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
from madmatch.physics.integrators.bodies import drifting
from madmatch.physics.integrators.magnets import drift_nodes
from madmatch.physics.integrators.nodes import Integration, Node, Settings
from madmatch.physics.maps import Array, Maps, T, apply, roll
from madmatch.physics.reference import Reference

# m, MV/m, MV/m, rad, and in MV the fields of a thin one, which act only in tracking
_PARAMETERS = ("l", "ex", "ey", "tilt", "ex_l", "ey_l")


def _field(values: Array) -> tuple[Array, Array]:
    """Without `ex`, MAD-X loses the sign of `ey`."""
    ex, ey = values[1:3]
    return ex, np.where((ex.real == 0) & (ey.real < 0), -ey, ey)


@expansion
def _exact(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    kx, ky = np.array(_field(values)) * (1e-3 * reference.charge / reference.pc)
    x, px, y, py, t, pt = point
    inside = pt + x * kx + y * ky
    path = forward_momentum((x, px, y, py, t, inside), reference) ** -1 * values[0]
    # sinh(k·path)/k and (cosh(k·path) - 1)/k², which need no direction for a field that is off.
    square = kx**2 + ky**2
    solutions = trajectories(-square[:, None, None] * np.eye(2), path.value)
    cosh, sinh, excess, cubic = (solution[:, 0, 0] for solution in solutions)
    first, second = path.through(sinh, cosh, square * sinh), path.through(excess, sinh, cosh)
    third = path.through(cubic, excess, sinh)
    energy, along = inside + 1 / reference.beta, px * kx + py * ky
    push, shift = energy * first + along * second, energy * second + along * third
    x, y = x + px * path + shift * kx, y + py * path + shift * ky
    return x, px + push * kx, y, py + push * ky, t - push, pt


def _polynomial(values: Array, reference: Reference) -> Maps:
    maps = on_axis(_exact)(values, reference)
    maps.orbit[:, T] = 0
    return maps.tilted(values[3])


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    """MAD-X gives the orbit inside in the frame in which the field is vertical."""
    length, _, _, tilt = values[:4]
    maps = halving(_polynomial)(values, reference, orbit)
    angle = (tilt - np.arctan2(*_field(values))) * (length != 0)
    return maps._replace(orbit=apply(roll(angle), maps.orbit))


@compilable
def thin_separator_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    kick_x: float, kick_y: float, inverse_beta: float,
) -> Point:  # fmt: skip
    """As in MAD-X, this has about half the kick of the field."""
    share = inverse_beta / (1 + momentum(pt, inverse_beta))
    return x, px + kick_x * share, y, py + kick_y * share, t, pt


@compilable
def electric_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    kick_x: float, kick_y: float, inverse_beta: float,
) -> Point:  # fmt: skip
    p = momentum(pt, inverse_beta)
    slowness, bend = (inverse_beta + pt) / p, (inverse_beta * inverse_beta - 1) / (p * p * p)
    return (
        x,
        px + kick_x * slowness,
        y,
        py + kick_y * slowness,
        t + (x * kick_x + y * kick_y) * bend,
        pt,
    )


def _track(separator: Parameters, conditions: Conditions) -> list[Step]:
    reference, length = conditions.reference, separator["l"]
    scale, inverse_beta = 1e-3 * reference.charge / reference.design_pc, 1 / reference.beta
    thin = separator["ex_l"] * scale, separator["ey_l"] * scale
    thick = separator["ex"] * scale * length / 4, separator["ey"] * scale * length / 4
    return [
        rolling(separator["tilt"]),
        Step(thin_separator_step, (*thin, inverse_beta), np.any(thin, axis=0) & (length == 0)),
        *in_slices(length, [Step(electric_step, (*thick, inverse_beta), np.any(thick, axis=0))]),
        rolling(-separator["tilt"]),
    ]


def _track_quirk(separator: Parameters, reference: Reference) -> str | None:
    is_on = separator["ex_l"].any() or separator["ey_l"].any()
    return "a thin separator has half its kick" if is_on else None


SEPARATOR = ElementModel(
    "elseparator",
    _PARAMETERS,
    ("ex", "ey"),
    _polynomial,
    _first_half,
    truncated=True,
    track=_track,
    track_quirk=_track_quirk,
    thin_in_madx=True,
)


def _idle_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    exact: bool, beta: Real, length: Real,
) -> Point:  # fmt: skip
    """As in PTC, one that is off is a drift, of which three quarters are exact in any layout."""
    z = drifting(pt, True, beta)((x, px, y, py, t, pt), 0.75 * length)
    return drifting(pt, exact, beta)(z, 0.25 * length)


def _nodes(separator: Settings, integration: Integration) -> list[Node]:
    separator.refuse("ex", "ey", "ex_l", "ey_l")
    return [each._replace(function=_idle_step) for each in drift_nodes(separator, integration)]


TYPES = (
    ElementType(
        "elseparator",
        attribute_names("ex ey ex_l ey_l"),
        SEPARATOR,
        nodes=_nodes,
        slicing=Slicing(
            divisible=True,
            magnet=True,
            sets_lrad=True,
            integrated=(("ex_l", "ex"), ("ey_l", "ey")),
            zeroed=("ex", "ey"),
        ),
    ),
)
