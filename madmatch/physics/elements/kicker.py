"""An orbit corrector, as half its kick at either end of a drift."""

from __future__ import annotations

import numpy as np

from madmatch.physics.elements.drift import drift_about
from madmatch.physics.elements.model import ElementModel, on_axis
from madmatch.physics.maps import PX, PY, Array, Maps
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "hkick", "vkick", "tilt", "lrad")  # m, rad, rad, rad, m


def _half_kick(values: Array, reference: Reference) -> Array:
    hkick, vkick, tilt = values[1:4]
    cos, sin = np.cos(tilt), np.sin(tilt)
    kick = np.zeros((len(tilt), 6), values.dtype)
    kick[:, PX], kick[:, PY] = hkick * cos - vkick * sin, hkick * sin + vkick * cos
    return kick * (reference.strength_scale / 2)


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    half = _half_kick(values, reference)
    maps = drift_about(values[0], reference, orbit + half)
    return maps._replace(orbit=maps.orbit + half)


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    halves = np.where(values[0] == 0, 2, 1)[:, None]  # a thin kicker has acted at its centre
    return drift_about(values[0] / 2, reference, orbit + halves * _half_kick(values, reference))


KICKER = ElementModel(
    "kicker", _PARAMETERS, ("hkick", "vkick"), on_axis(_expand), _first_half, expand=_expand
)
