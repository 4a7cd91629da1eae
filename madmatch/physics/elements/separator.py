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
from madmatch.physics.elements.focusing import trajectories
from madmatch.physics.elements.model import (
    ElementModel,
    halving,
    on_axis,
)
from madmatch.physics.maps import Array, Maps, T, apply, roll
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "ex", "ey", "tilt")  # m, MV/m, MV/m, rad


def _field(values: Array) -> tuple[Array, Array]:
    """Without `ex`, MAD-X loses the sign of `ey`."""
    _, ex, ey, _ = values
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
    length, _, _, tilt = values
    maps = halving(_polynomial)(values, reference, orbit)
    angle = (tilt - np.arctan2(*_field(values))) * (length != 0)
    return maps._replace(orbit=apply(roll(angle), maps.orbit))


SEPARATOR = ElementModel(
    "elseparator",
    _PARAMETERS,
    ("ex", "ey"),
    _polynomial,
    _first_half,
    truncated=True,
)

TYPES = (
    ElementType(
        "elseparator",
        attribute_names("ex ey ex_l ey_l"),
        SEPARATOR,
        slicing=Slicing(
            divisible=True,
            magnet=True,
            sets_lrad=True,
            integrated=(("ex_l", "ex"), ("ey_l", "ey")),
            zeroed=("ex", "ey"),
        ),
    ),
)
