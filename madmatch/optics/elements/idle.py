"""Elements that MAD-X's twiss gives no field."""

from __future__ import annotations

from madmatch.optics.elements.drift import drift
from madmatch.optics.elements.kind import Kind, halving
from madmatch.optics.maps import Array, Maps
from madmatch.optics.reference import Reference


def _identity(values: Array, reference: Reference) -> Maps:
    return Maps.identity(values[0])


def _drift(values: Array, reference: Reference) -> Maps:
    return drift(values[0], reference)


# Its length adds to s but is no drift.
SKIPPED = Kind("skipped", ("l",), ("l",), _identity)
# A drift, whose settings only show in the twiss table.
IDLE_RF = Kind("idle rf", ("l", "volt", "lag", "freq", "harmon"), (), _drift, halving(_drift))
# The same, but its length is no drift.
AC_DIPOLE = Kind("ac dipole", IDLE_RF.parameters, ("l",), _identity)
