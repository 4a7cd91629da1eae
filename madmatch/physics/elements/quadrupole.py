"""A thick quadrupole: linear focusing, and its dependence on momentum.

The formulas of one plane hold for both at once with the focusing strength as a 2×2 matrix, which
covers skew and tilted magnets without a rotation.
"""

from __future__ import annotations

import numpy as np

from madmatch.physics.elements.declaration import (
    MAGNET,
    MAGNET_DEFAULTS,
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.drift import drift
from madmatch.physics.elements.focusing import rolled, trajectories
from madmatch.physics.elements.model import (
    ElementModel,
    halving,
    lens_errors,
    lens_radiation,
    seen_from_magnet,
)
from madmatch.physics.maps import PT, Array, Maps, T
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "k1", "k1s", "tilt", "ktap", "k0")  # m, 1/m², 1/m², rad, 1, 1/m
_POSITIONS, _MOMENTA = slice(0, 4, 2), slice(1, 4, 2)
_NORMAL = np.array([[1.0, 0.0], [0.0, -1.0]])
_SKEW = np.array([[0.0, -1.0], [-1.0, 0.0]])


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


QUADRUPOLE = ElementModel(
    "quadrupole",
    _PARAMETERS,
    ("k1", "k1s"),
    _polynomial,
    seen_from_magnet(halving(_polynomial), 1),
    truncated=True,
    radiation=lens_radiation(1),
    add_errors=lens_errors(1),
)

TYPES = (
    ElementType(
        "quadrupole",
        attribute_names(f"{MAGNET} k0 k1 k1s"),
        QUADRUPOLE,
        MAGNET_DEFAULTS,
        main_strength="k1",
        slicing=Slicing(divisible=True, magnet=True, to_multipole=True, may_stay_thick=True),
    ),
)
