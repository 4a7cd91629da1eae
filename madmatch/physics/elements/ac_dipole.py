"""An AC dipole, whose kick oscillates from turn to turn. It acts only in tracking.

As in MAD-X, its length adds to s but is no drift, and `freq` is a tune.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from madmatch.physics.elements.cavity import ramp
from madmatch.physics.elements.declaration import RF, ElementType, Slicing, attribute_names
from madmatch.physics.elements.fields import kicking
from madmatch.physics.elements.idle import identity
from madmatch.physics.elements.model import ElementModel, Parameters
from madmatch.physics.elements.stepping import Conditions, Step

_RAMP = ("ramp1", "ramp2", "ramp3", "ramp4")  # turns
_PARAMETERS = ("l", "volt", "lag", "freq", "harmon", *_RAMP)
_KICK_PER_VOLT = 0.3  # rad·GeV, MAD-X's round figure


def _track(plane: int, dipole: Parameters, conditions: Conditions) -> list[Step]:
    turn, reference = conditions.turn, conditions.reference
    amplitude = dipole["volt"] * ramp(turn, *(dipole[name] for name in _RAMP))
    kick = amplitude * np.sin(math.tau * (dipole["freq"] * turn + dipole["lag"]))
    kick *= _KICK_PER_VOLT / reference.design_pc
    return kicking(-kick[None] * (plane == 0), kick[None] * (plane == 1))


TYPES = tuple(
    ElementType(
        name,
        attribute_names(RF),
        ElementModel(
            name, _PARAMETERS, ("l",), identity, track=partial(_track, plane), by_turn=("volt",)
        ),
        slicing=Slicing(divisible=True),
    )
    for plane, name in enumerate(("hacdipole", "vacdipole"))
)
