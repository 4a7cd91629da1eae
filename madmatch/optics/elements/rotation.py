"""A roll of the coordinate frame about the longitudinal axis."""

from __future__ import annotations

from madmatch.optics.elements.kind import Kind
from madmatch.optics.maps import Array, Maps, roll
from madmatch.optics.reference import Reference


def _polynomial(values: Array, reference: Reference) -> Maps:
    _, angle = values  # m, rad
    return Maps.identity(angle)._replace(r=roll(angle))


SROTATION = Kind("srotation", ("l", "angle"), ("angle",), _polynomial)
