"""An orbit corrector, as half its kick at either end of a drift."""

from __future__ import annotations

import numpy as np

from madmatch.optics.elements.drift import drift
from madmatch.optics.elements.kind import Kind, halving
from madmatch.optics.maps import PX, PY, Array, Maps
from madmatch.optics.reference import Reference

_PARAMETERS = ("l", "hkick", "vkick", "tilt")  # m, rad, rad, rad


def _polynomial(values: Array, reference: Reference) -> Maps:
    length, hkick, vkick, tilt = values
    cos, sin = np.cos(tilt), np.sin(tilt)
    half = np.zeros((len(length), 6), values.dtype)
    half[:, PX], half[:, PY] = hkick * cos - vkick * sin, hkick * sin + vkick * cos
    half *= reference.strength_scale / 2
    maps = drift(length, reference).about(half)
    return maps._replace(orbit=maps.orbit + half)


KICKER = Kind(
    "kicker", _PARAMETERS, ("hkick", "vkick"), _polynomial, halving(_PARAMETERS, "hkick", "vkick")
)
