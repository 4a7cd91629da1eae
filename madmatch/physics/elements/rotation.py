"""Turns of the coordinate frame about each of its axes.

After a turn about x or y, a particle has to drift to the new plane s = 0. That map is exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.expansion import expansion, forward_momentum
from madmatch.physics.elements.model import ElementModel, Expansion, on_axis
from madmatch.physics.maps import Array, Maps, roll
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "angle")  # m, rad


def _roll(values: Array, reference: Reference) -> Maps:
    _, angle = values
    return Maps.identity(angle)._replace(r=roll(angle))


def _turned(angle: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    """Into a frame whose s axis leans by `angle` towards the first coordinate."""
    u, pu, v, pv, t, pt = point
    cos, sin = np.cos(angle), np.sin(angle)
    ps = forward_momentum(point, reference)
    pu, ps = pu * cos - ps * sin, ps * cos + pu * sin
    path = u * ps**-1 * -sin
    return u * cos + pu * path, pu, v + pv * path, pv, t - (pt + 1 / reference.beta) * path, pt


@expansion
def _yaw(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    return _turned(values[1] * reference.direction, reference, point)


@expansion
def _pitch(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    x, px, y, py, t, pt = point
    angle = -values[1] * reference.direction
    y, py, x, px, t, pt = _turned(angle, reference, (y, py, x, px, t, pt))
    return x, px, y, py, t, pt


def _kink(name: str, expand: Expansion) -> ElementModel:
    return ElementModel(
        name, _PARAMETERS, _PARAMETERS, on_axis(expand), nonlinear=("angle",), expand=expand
    )


XROTATION = _kink("xrotation", _pitch)
YROTATION = _kink("yrotation", _yaw)
SROTATION = ElementModel("srotation", _PARAMETERS, _PARAMETERS, _roll)
