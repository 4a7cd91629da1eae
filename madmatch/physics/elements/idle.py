"""Elements that MAD-X's twiss gives no field."""

from __future__ import annotations

from typing import NoReturn

from madmatch.physics.elements.declaration import (
    RF,
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.drift import drift
from madmatch.physics.elements.model import ElementModel, halving
from madmatch.physics.integrators.nodes import Integration, Node, NotModelled, Settings
from madmatch.physics.maps import Array, Maps
from madmatch.physics.reference import Reference


def identity(values: Array, reference: Reference) -> Maps:
    return Maps.identity(values[0])


def _drift(values: Array, reference: Reference) -> Maps:
    return drift(values[0], reference)


def _travelling_wave(cavity: Settings, integration: Integration) -> NoReturn:
    """Even one that is off makes PTC count the whole time of flight."""
    raise NotModelled("a travelling wave")


def _patch(patch: Settings, integration: Integration) -> list[Node]:
    patch.refuse("patch_ang", "patch_trans")
    if patch.length:
        raise NotModelled("a length")
    return []


# Its length adds to s but is no drift.
SKIPPED = ElementModel("skipped", ("l",), ("l",), identity, track=lambda element, conditions: [])
# A drift, whose settings only show in the twiss table.
IDLE_RF = ElementModel(
    "idle rf", ("l", "volt", "lag", "freq", "harmon"), (), _drift, halving(_drift)
)

_WITH_LRAD = Slicing(sets_lrad=True)
_DIVISIBLE = Slicing(divisible=True)
_LIKE_COLLIMATOR = Slicing(divisible=True, sets_lrad=True)

TYPES = (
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
        nodes=_patch,
    ),
    ElementType(
        "thinwire",
        attribute_names("xma yma l_int l_phy closed_orbit ilnorm"),
        SKIPPED,
        arrays="xma yma l_int l_phy ilnorm",
    ),
    ElementType(
        "twcavity",
        attribute_names(f"{RF} psi delta_lag"),
        IDLE_RF,
        slicing=_DIVISIBLE,
        track_skips="always",
        nodes=_travelling_wave,
    ),
)
