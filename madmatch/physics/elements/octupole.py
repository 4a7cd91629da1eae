"""A thick octupole, as half its kick at either end of a drift. On the axis it is a drift."""

from __future__ import annotations

import numpy as np

from madmatch.physics.elements.declaration import (
    MAGNET,
    MAGNET_DEFAULTS,
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.drift import drift, then_drift
from madmatch.physics.elements.focusing import rolled
from madmatch.physics.elements.lens import lens_nodes, sliced_lens
from madmatch.physics.elements.model import (
    ENTRANCE,
    ElementModel,
    Parameters,
    in_magnet_frame,
    lens_errors,
    lens_radiation,
)
from madmatch.physics.elements.multipole import kick
from madmatch.physics.maps import Array, Maps
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "k3", "k3s", "tilt", "ktap")  # m, 1/m⁴, 1/m⁴, rad, 1


def _polynomial(values: Array, reference: Reference) -> Maps:
    return drift(values[0], reference)


def _half_kick(values: Array, reference: Reference, orbit: Array) -> Maps:
    length, k3, k3s, tilt, ktap = values
    normal, skew = np.zeros((2, 4, len(length)), values.dtype)
    half = length * (1 + ktap) * reference.strength_scale / 2
    normal[3], skew[3] = rolled(k3 * half, k3s * half, tilt, 3)
    return kick(normal, skew, orbit)


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    maps = then_drift(_half_kick(values, reference, orbit), values[0], reference)
    return maps.then(_half_kick(values, reference, maps.orbit))


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    return then_drift(_half_kick(values, reference, orbit), values[0] / 2, reference)


def _kick_inside(lens: Parameters, orbit: Array, end: int) -> Array:
    strength = (lens["k3"] + 1j * lens["k3s"]) * (1 + lens["ktap"]) * lens["l"]
    kick: Array = -(strength * in_magnet_frame(lens, orbit) ** 3 / 6).conj() * np.exp(
        1j * lens["tilt"]
    )
    return kick / 2 if end == ENTRANCE else np.zeros_like(kick)


def _shorten(values: Array, shares: Array) -> None:
    """As in MAD-X, a part of an octupole has the whole kick."""
    values[[_PARAMETERS.index(name) for name in ("k3", "k3s")]] /= shares


OCTUPOLE = ElementModel(
    "octupole",
    _PARAMETERS,
    ("k3", "k3s"),
    _polynomial,
    _first_half,
    nonlinear=("k3", "k3s"),
    expand=_expand,
    shorten=_shorten,
    radiation=lens_radiation(3)._replace(kick_inside=_kick_inside),
    add_errors=lens_errors(3),
    track=sliced_lens(3),
    thin_in_madx=True,
)

TYPES = (
    ElementType(
        "octupole",
        attribute_names(f"{MAGNET} k3 k3s"),
        OCTUPOLE,
        MAGNET_DEFAULTS,
        main_strength="k3",
        nodes=lens_nodes(3),
        slicing=Slicing(divisible=True, magnet=True, to_multipole=True),
    ),
)
