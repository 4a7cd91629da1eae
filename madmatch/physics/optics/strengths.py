"""The elements' strengths as twiss columns, integrated and signed as MAD-X shows them."""

from __future__ import annotations

import numpy as np

from madmatch.physics.elements import BEND, DIPEDGE, MULTIPOLE, SOLENOID
from madmatch.physics.elements.multipole import ORDERS
from madmatch.physics.maps import Array
from madmatch.physics.optics.twiss import Twiss

MULTIPOLES = tuple(f"k{order}{skew}l" for order in range(ORDERS) for skew in ("", "s"))
_REVERSED_WITH_BEAM = frozenset(("angle", *MULTIPOLES, "ksi", "hkick", "vkick", "volt"))


def strength_column(twiss: Twiss, name: str, column: Array) -> Array:
    """Fill `column` at the rows whose model has such a parameter, with the value that it had."""
    direction = twiss.reference.direction
    for group in (twiss.tuned_line if name == "freq" else twiss.line).groups:
        model = group.model
        if model is SOLENOID and name == "ksi":
            length = group.parameter("l")
            values = group.parameter("ks") * length + group.parameter("ksi") * (length == 0)
        elif model is SOLENOID and name == "lrad":
            ks = group.parameter("ks")
            thin = group.parameter("l") == 0
            values = column[group.rows] * ~thin
            np.divide(group.parameter("ksi"), ks, out=values, where=thin & (ks != 0))
        elif model is MULTIPOLE and name == "angle":
            continue
        elif model is DIPEDGE and name == "h1":
            values = group.parameter("h")
        elif name in model.parameters:
            values = group.parameter(name)
        elif name in MULTIPOLES and name[:-1] in model.parameters:
            values = group.parameter(name[:-1]) * group.parameter("l")
        else:
            continue
        if model is BEND and name in ("e1", "e2"):
            values = (
                values + group.parameter("rectangular") * direction * group.parameter("angle") / 2
            )
        column[group.rows] = values * direction if name in _REVERSED_WITH_BEAM else values
    return column
