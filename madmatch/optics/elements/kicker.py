"""An orbit corrector, as half its kick at either end of a drift."""

from __future__ import annotations

import numpy as np

from madmatch.optics.elements.drift import drift
from madmatch.optics.elements.kind import Kind
from madmatch.optics.maps import PX, PY, Array, Maps
from madmatch.optics.reference import Reference

_PARAMETERS = ("l", "hkick", "vkick", "tilt", "lrad")  # m, rad, rad, rad, m


def _half_kick(values: Array, reference: Reference) -> Array:
    hkick, vkick, tilt = values[1:4]
    cos, sin = np.cos(tilt), np.sin(tilt)
    kick = np.zeros((len(tilt), 6), values.dtype)
    kick[:, PX], kick[:, PY] = hkick * cos - vkick * sin, hkick * sin + vkick * cos
    return kick * (reference.strength_scale / 2)


def _polynomial(values: Array, reference: Reference) -> Maps:
    half = _half_kick(values, reference)
    maps = drift(values[0], reference).about(half)
    return maps._replace(orbit=maps.orbit + half)


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    halves = np.where(values[0] == 0, 2, 1)[:, None]  # a thin kicker has acted at its centre
    return drift(values[0] / 2, reference).about(orbit + halves * _half_kick(values, reference))


KICKER = Kind("kicker", _PARAMETERS, ("hkick", "vkick"), _polynomial, _first_half)
