"""An RF cavity, as one energy kick between two half drifts. The reference energy stays fixed."""

from __future__ import annotations

import numpy as np

from madmatch.physics.elements.declaration import (
    RF,
    ElementType,
    attribute_names,
)
from madmatch.physics.elements.drift import drift_about, then_drift
from madmatch.physics.elements.model import (
    ElementModel,
    on_axis,
)
from madmatch.physics.maps import PT, Array, Maps, T
from madmatch.physics.reference import SPEED_OF_LIGHT, Reference

_PARAMETERS = ("l", "volt", "lag", "freq", "harmon")  # m, MV, turns, MHz, 1


def wave_number(freq: Array) -> Array:
    """Convert a frequency in MHz to a wave number in 1/m."""
    return 2e6 * np.pi * freq / SPEED_OF_LIGHT


def _with_frequency(values: Array, revolution_frequency: float) -> Array:
    """Set `freq` from `harmon`, which takes precedence. Both frequencies are in MHz."""
    tuned = values.copy()
    freq, harmon = tuned[3:]
    np.copyto(freq, harmon * revolution_frequency, where=harmon.real > 0)
    return tuned


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    length, volt, lag, freq, _ = values
    k = wave_number(freq)
    amplitude = 1e-3 * volt / reference.pc
    if reference.direction < 0:
        lag = 0.5 - lag
    # As in MAD-X, the phase is that of the time of arrival at the entrance.
    phase = 2 * np.pi * lag - k * orbit[:, T]

    inside = drift_about(length / 2, reference, orbit)
    kick = Maps.identity(phase)
    kick.orbit[:] = inside.orbit
    kick.orbit[:, PT] += amplitude * np.sin(phase)
    kick.r[:, PT, T] = -amplitude * k * np.cos(phase)
    kick.t[:, PT, T, T] = -amplitude * k**2 * np.sin(phase) / 2
    return inside.then(kick)


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    return then_drift(_first_half(values, reference, orbit), values[0] / 2, reference)


CAVITY = ElementModel(
    "rfcavity",
    _PARAMETERS,
    ("volt",),
    on_axis(_expand),
    _first_half,
    nonlinear=("volt",),
    expand=_expand,
    timed=("volt",),
    tune=_with_frequency,
    interpolated=False,
    lossless=True,
)

TYPES = (
    ElementType(
        "rfcavity",
        attribute_names(f"{RF} modulationq time_var lagtap"),
        CAVITY,
        flags="time_var",
        unmodelled=("fringe",),
        added={"lag": "lagtap"},
    ),
)
