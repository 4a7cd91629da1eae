"""The elements' strengths as twiss columns, integrated and signed as MAD-X shows them."""

from __future__ import annotations

import numpy as np

from madmatch.optics.elements import BEND, DIPEDGE, MULTIPOLE, SOLENOID
from madmatch.optics.elements.multipole import ORDERS
from madmatch.optics.maps import Array
from madmatch.optics.twiss import Twiss

MULTIPOLES = tuple(f"k{order}{skew}l" for order in range(ORDERS) for skew in ("", "s"))
_REVERSED_WITH_BEAM = frozenset(("angle", *MULTIPOLES, "ksi", "hkick", "vkick", "volt"))


def strength_column(twiss: Twiss, name: str, column: Array) -> Array:
    """Fill `column` at the rows whose model has such a parameter, with the value that it had."""
    direction = twiss.reference.direction
    for family in (twiss.tuned_line if name == "freq" else twiss.line).families:
        kind = family.kind
        if kind is SOLENOID and name == "ksi":
            length = family.parameter("l")
            values = family.parameter("ks") * length + family.parameter("ksi") * (length == 0)
        elif kind is SOLENOID and name == "lrad":
            ks = family.parameter("ks")
            thin = family.parameter("l") == 0
            values = column[family.rows] * ~thin
            np.divide(family.parameter("ksi"), ks, out=values, where=thin & (ks != 0))
        elif kind is MULTIPOLE and name == "angle":
            continue
        elif kind is DIPEDGE and name == "h1":
            values = family.parameter("h")
        elif name in kind.parameters:
            values = family.parameter(name)
        elif name in MULTIPOLES and name[:-1] in kind.parameters:
            values = family.parameter(name[:-1]) * family.parameter("l")
        else:
            continue
        if kind is BEND and name in ("e1", "e2"):
            values = (
                values + family.parameter("rectangular") * direction * family.parameter("angle") / 2
            )
        column[family.rows] = values * direction if name in _REVERSED_WITH_BEAM else values
    return column
