"""A thick sextupole: its kicks, integrated along the straight path of a drift."""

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
from madmatch.physics.elements.focusing import rolled
from madmatch.physics.elements.lens import lens_nodes, sliced_lens
from madmatch.physics.elements.model import (
    ElementModel,
    halving,
    lens_errors,
    lens_radiation,
    seen_from_magnet,
)
from madmatch.physics.maps import Array, Maps
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "k2", "k2s", "tilt", "ktap")  # m, 1/m³, 1/m³, rad, 1

# The force on plane i is Σ F[i, j, k]·uⱼ·uₖ for unit strength, with u = (x, y).
_NORMAL = np.array([[[-1, 0], [0, 1]], [[0, 1], [1, 0]]]) / 2
_SKEW = np.array([[[0, 1], [1, 0]], [[1, 0], [0, -1]]]) / 2
# Along u + s·pu it changes a position by ∫(L - s)·sⁿ ds and a momentum by ∫sⁿ ds, where n counts
# the momenta among the two factors.
_FACTORS = np.array([[[1 / 2, 1 / 6], [1 / 6, 1 / 12]], [[1, 1 / 2], [1 / 2, 1 / 3]]])
_POWERS = np.kron(np.ones((2, 2, 2), int), [[[2, 3], [3, 4]], [[1, 2], [2, 3]]])
_TERMS = np.stack([np.kron(_NORMAL, _FACTORS).ravel(), np.kron(_SKEW, _FACTORS).ravel()])


def _polynomial(values: Array, reference: Reference) -> Maps:
    length, k2, k2s, tilt, ktap = values
    k2, k2s = rolled(k2 * (1 + ktap), k2s * (1 + ktap), tilt, 2)
    strengths = np.stack([k2, k2s], axis=1) * reference.strength_scale
    powers = length[:, None] ** np.arange(5)
    maps = drift(length, reference)
    maps.t[:, :4, :4, :4] = (strengths @ _TERMS).reshape(-1, 4, 4, 4) * powers[:, _POWERS]
    return maps


SEXTUPOLE = ElementModel(
    "sextupole",
    _PARAMETERS,
    ("k2", "k2s"),
    _polynomial,
    seen_from_magnet(halving(_polynomial), 2),
    truncated=True,
    radiation=lens_radiation(2),
    add_errors=lens_errors(2),
    track=sliced_lens(2),
    thin_in_madx=True,
)

TYPES = (
    ElementType(
        "sextupole",
        attribute_names(f"{MAGNET} k2 k2s"),
        SEXTUPOLE,
        MAGNET_DEFAULTS,
        main_strength="k2",
        nodes=lens_nodes(2),
        slicing=Slicing(divisible=True, magnet=True, to_multipole=True),
    ),
)
