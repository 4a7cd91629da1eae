"""Elements that MAD-X's twiss gives no field."""

from __future__ import annotations

from madmatch.physics.elements.declaration import (
    RF,
    ElementType,
    Slicing,
    attribute_names,
)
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

_WIRE = "xma yma l_int l_phy closed_orbit"
_WIRE_ARRAYS = "xma yma l_int l_phy current"
_BEAM_BEAM = (
    "bbshape sigx sigy xma yma width angle copx copy alfxs alfys dxs dys dpxs dpys sigts siges cot "
    "copt npart spacecharge cox coy bbdir bb_sc long_coup_off"
)
_WITH_LRAD = Slicing(sets_lrad=True)
_DIVISIBLE = Slicing(divisible=True)
_LIKE_COLLIMATOR = Slicing(divisible=True, sets_lrad=True, divided_arrays=("current",))

TYPES = (
    ElementType(
        "collimator",
        attribute_names(f"{_WIRE} xsize ysize current"),
        arrays=_WIRE_ARRAYS,
        unmodelled=("current",),
        slicing=_LIKE_COLLIMATOR,
    ),
    ElementType("rcollimator", attribute_names("xsize ysize"), slicing=_LIKE_COLLIMATOR),
    ElementType("ecollimator", attribute_names("xsize ysize"), slicing=_LIKE_COLLIMATOR),
    # It acts whatever its attributes are.
    ElementType("changerefp0", attribute_names("p0"), supported=False, slicing=_LIKE_COLLIMATOR),
    # MAD-X's twiss takes no notice of their settings.
    ElementType(
        "sixmarker",
        attribute_names("f3string f3vector eltype attr"),
        SKIPPED,
        arrays="f3vector attr",
        texts="f3string",
        slicing=_WITH_LRAD,
    ),
    ElementType(
        "changeref",
        attribute_names("patch_ang patch_trans misexit"),
        SKIPPED,
        arrays="patch_ang patch_trans",
        flags="misexit",
    ),
    ElementType(
        "thinwire", attribute_names(f"{_WIRE} ilnorm"), SKIPPED, arrays=f"{_WIRE_ARRAYS} ilnorm"
    ),
    ElementType("twcavity", attribute_names(f"{RF} psi delta_lag"), IDLE_RF, slicing=_DIVISIBLE),
    ElementType("hacdipole", attribute_names(RF), AC_DIPOLE, slicing=_DIVISIBLE),
    ElementType("vacdipole", attribute_names(RF), AC_DIPOLE, slicing=_DIVISIBLE),
    # These are modelled only while they are off.
    ElementType(
        "nllens", attribute_names("cnll knll"), SKIPPED, unmodelled=("knll",), slicing=_WITH_LRAD
    ),
    ElementType(
        "beambeam",
        attribute_names(f"{_BEAM_BEAM} charge"),
        SKIPPED,
        defaults={"charge": 1.0},
        flags="spacecharge bb_sc long_coup_off",
        unmodelled=("charge",),
        slicing=_DIVISIBLE,
        shown=("angle",),
    ),
    ElementType(
        "wire",
        attribute_names(f"{_WIRE} current"),
        arrays=_WIRE_ARRAYS,
        unmodelled=("current",),
        slicing=_LIKE_COLLIMATOR,
    ),
)
