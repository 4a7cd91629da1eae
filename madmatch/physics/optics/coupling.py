"""MAD-X's estimate of the closest approach of the tunes, from the resonance driving term f₁₀₀₁:

    C⁻ = 4·|Δ|·⟨ f/(1 + 4|f|²) · exp(i·(μx - μy + 2π·Δ·s/L)) ⟩

Δ is the difference of the tunes' distances from an integer. As in MAD-X, an element enters the mean
with the optics at its exit, the s of its entrance, and the length of the element before it.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.physics import elements as models
from madmatch.physics.maps import Array
from madmatch.physics.optics.beamline import Beamline
from madmatch.physics.optics.modes import COUPLING
from madmatch.physics.optics.observation import Observation, Points

_ALWAYS_COUNTED = (models.MULTIPOLE, models.KICKER, models.SOLENOID, models.MATRIX)


def coupling_coefficient(exits: Observation) -> complex:
    """C⁻, from the exits of all rows. It is zero unless the solution is periodic."""
    twiss = exits.twiss
    if not (twiss.periodic and twiss.frames[:, :2, 2:4].any()):
        return 0j
    counted, places = _counted_rows(twiss.line), exits
    if twiss.line.offsets is not None:
        # The change of frame into a misaligned element takes the element's place.
        misaligned = twiss.line.offsets.any(axis=1)
        counted, places = (
            counted | misaligned,
            Observation(twiss, Points(exits.rows, np.where(misaligned, 0.0, 1.0))),
        )
    entrances = (exits.s - twiss.line.lengths)[counted]
    if not (len(entrances) and entrances[-1]):
        return 0j
    split = -float(np.diff(np.abs(twiss.tunes - np.rint(twiss.tunes)))[0])
    f = _driving_term(places)[counted]
    turns = (places.column("mux") - places.column("muy"))[
        counted
    ] + split * entrances / twiss.length
    terms = f / (1 + 4 * np.abs(f) ** 2) * np.exp(1j * math.tau * turns)
    return complex(4 * abs(split) * (terms @ np.diff(entrances, prepend=0)) / entrances[-1])


def _counted_rows(line: Beamline) -> Array:
    counted: Array = line.lengths != 0
    for model, rows, parameter_set, values in line.groups:
        if model in _ALWAYS_COUNTED:
            counted[rows] = True
        elif model is not models.DIPEDGE:
            counted[rows] |= model.any_set(values, model.strengths)[parameter_set]
    return counted


def _driving_term(places: Observation) -> Array:
    """f₁₀₀₁, from the coupling matrix in normalised coordinates."""
    r11, r12, r21, r22 = map(places.column, COUPLING)
    betx, alfx, bety, alfy = map(places.column, ("betx", "alfx", "bety", "alfy"))
    # The first row of R̄·A₂, and the second, each as one complex number.
    first = r22 * bety + r12 * (alfy + 1j)
    second = -r21 * bety - r11 * (alfy + 1j)
    f: Array = (first * (1j - alfx) - second * betx) / (4 * np.sqrt(betx * bety))
    return f
