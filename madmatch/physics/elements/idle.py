"""Elements that MAD-X's twiss gives no field."""

from __future__ import annotations

from madmatch.physics.elements.drift import drift
from madmatch.physics.elements.model import ElementModel, halving
from madmatch.physics.maps import Array, Maps
from madmatch.physics.reference import Reference


def _identity(values: Array, reference: Reference) -> Maps:
    return Maps.identity(values[0])


def _drift(values: Array, reference: Reference) -> Maps:
    return drift(values[0], reference)


# Its length adds to s but is no drift.
SKIPPED = ElementModel("skipped", ("l",), ("l",), _identity)
# A drift, whose settings only show in the twiss table.
IDLE_RF = ElementModel(
    "idle rf", ("l", "volt", "lag", "freq", "harmon"), (), _drift, halving(_drift)
)
# The same, but its length is no drift.
AC_DIPOLE = ElementModel("ac dipole", IDLE_RF.parameters, ("l",), _identity)
