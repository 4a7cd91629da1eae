"""An RF cavity, as one energy kick between two half drifts. The reference energy stays fixed.

With `fringe=1` and a length, it also has a thin lens at either end, where its field stops.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.physics.elements.declaration import (
    RF,
    ElementType,
    attribute_names,
)
from madmatch.physics.elements.drift import drift_about, drifting, matrix, then_drift, track
from madmatch.physics.elements.model import (
    ElementModel,
    Parameters,
    on_axis,
)
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
    lost_unless,
)
from madmatch.physics.integrators.cavities import has_voltage, standing_wave_nodes
from madmatch.physics.integrators.nodes import Integration, Node, Settings
from madmatch.physics.maps import PT, PX, PY, Array, Maps, T, X, Y
from madmatch.physics.reference import SPEED_OF_LIGHT, Reference

# m, MV, turns, MHz, 1, 1, turns, 1. `lag` includes `lagtap`, and `slip` is set with the frequency.
_PARAMETERS = ("l", "volt", "lag", "freq", "harmon", "fringe", "lagtap", "slip")


def wave_number(freq: Array) -> Array:
    """Convert a frequency in MHz to a wave number in 1/m."""
    return 2e6 * np.pi * freq / SPEED_OF_LIGHT


def _with_frequency(values: Array, revolution_frequency: float, slip: float) -> Array:
    """Set `freq` from `harmon`, which takes precedence. Both frequencies are in MHz."""
    tuned = values.copy()
    freq, harmon = tuned[3:5]
    np.copyto(freq, harmon * revolution_frequency, where=harmon.real > 0)
    tuned[_PARAMETERS.index("slip")] = slip
    return tuned


def _has_fringe(values: Array) -> Array:
    found: Array = (values[5].real >= 1) & (values[0].real > 0)
    return found


def _any_has_fringe(values: Array) -> bool:
    return bool(np.count_nonzero(values[5]) and _has_fringe(values).any())


def _fringe(values: Array, reference: Reference, orbit: Array, side: int) -> Maps:
    """Return the kick of the radial field at the entrance (`side` is -1) or the exit (1).

    As in MAD-X, its phase ignores `bv` and `lagtap`, and its matrix has no terms in t.
    """
    length, volt, lag, freq, _, _, lagtap, slip = values[: len(_PARAMETERS)]
    k, acts = wave_number(freq), _has_fringe(values)
    time = orbit[:, T] + (side > 0) * slip * length
    phase = 2 * np.pi * (lag - lagtap) - k * (time - side * length / (2 * reference.beta))
    gradient = acts * side * 1e-3 * volt / (2 * reference.pc * np.where(acts, length, 1))
    maps = Maps.identity(phase)
    for position, momentum in ((X, PX), (Y, PY)):
        maps.r[:, momentum, position] = gradient * np.sin(phase)
        maps.t[:, PT, position, position] = -gradient * k * np.cos(phase) / 2
    return maps.about(orbit)


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    if not _any_has_fringe(values):
        return _to_centre(values, reference, orbit)
    face = _fringe(values, reference, orbit, -1)
    return face.then(_to_centre(values, reference, face.orbit))


def _wave(values: Array, reference: Reference, orbit: Array) -> tuple[Array, Array, Array]:
    """Return the amplitude of the kick in pt, its wave number, and the phase on the orbit."""
    volt, lag, k = values[1], values[2], wave_number(values[3])
    if reference.direction < 0:
        lag = 0.5 - lag
    # As in MAD-X, the phase is that of the time of arrival at the entrance.
    return 1e-3 * volt / reference.pc, k, 2 * np.pi * lag - k * orbit[:, T]


def _to_centre(values: Array, reference: Reference, orbit: Array) -> Maps:
    length, (amplitude, k, phase) = values[0], _wave(values, reference, orbit)
    inside = drift_about(length / 2, reference, orbit)
    kick = Maps.identity(phase)
    kick.orbit[:] = inside.orbit
    kick.orbit[:, PT] += amplitude * np.sin(phase)
    kick.r[:, PT, T] = -amplitude * k * np.cos(phase)
    kick.t[:, PT, T, T] = -amplitude * k**2 * np.sin(phase) / 2
    return inside.then(kick)


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    maps = then_drift(_first_half(values, reference, orbit), values[0] / 2, reference)
    if not _any_has_fringe(values):
        return maps
    return maps.then(_fringe(values, reference, maps.orbit, 1))


def _linearise(values: Array, reference: Reference, orbit: Array) -> tuple[Array, Array]:
    if _any_has_fringe(values):
        return _expand(values, reference, orbit)[:2]
    half, (amplitude, k, phase) = values[0] / 2, _wave(values, reference, orbit)
    straight = matrix(half, reference)
    centre, first = track(half, reference, orbit, straight)
    centre[:, PT] += amplitude * np.sin(phase)
    first[:, PT] -= (amplitude * k * np.cos(phase))[:, None] * first[:, T]
    final, second = track(half, reference, centre, straight)
    return final, second @ first


@compilable
def cavity_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    amplitude: float, phase: float, k: float,
) -> Point:  # fmt: skip
    return x, px, y, py, t, pt + amplitude * np.sin(phase - k * t)


@compilable
def bucket_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    longest_delay: float,
) -> Point:  # fmt: skip
    return lost_unless(abs(t) <= longest_delay, x), px, y, py, t, pt


@compilable
def fringe_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    gradient: float, phase: float, k: float,
) -> Point:  # fmt: skip
    focusing, gain = gradient * np.sin(phase - k * t), -gradient * k * np.cos(phase - k * t)
    return x, px + focusing * x, y, py + focusing * y, t, pt + gain * (x * x + y * y) / 2


def ramp(turn: int, rise: Array, top: Array, fall: Array, end: Array) -> Array:
    """Return the share of its amplitude that an element has between these four turns."""
    shares = 0.0, (turn - rise) / (top - rise), 1.0, (end - turn) / (end - fall)
    return np.select([turn < rise, turn < top, turn < fall, turn < end], shares)


def _track(cavity: Parameters, conditions: Conditions) -> list[Step]:
    reference, length, k = conditions.reference, cavity["l"], wave_number(cavity["freq"])
    amplitude = 1e-3 * cavity["volt"] / reference.design_pc * reference.direction
    phase, is_on = math.tau * cavity["lag"], amplitude != 0
    has_fringe = is_on & _has_fringe(np.array(list(cavity.values())))
    entering, leaving = (
        Step(
            fringe_step,
            (side * amplitude / (2 * length), phase + side * k * length / (2 * reference.beta), k),
            has_fringe,
        )
        for side in (-1, 1)
    )
    half, bucket = drifting(length / 2), Step(bucket_step, (conditions.longest_delay,))
    return [entering, half, Step(cavity_step, (amplitude, phase, k), is_on), half, leaving, bucket]


CAVITY = ElementModel(
    "rfcavity",
    _PARAMETERS,
    ("volt",),
    on_axis(_expand),
    _first_half,
    nonlinear=("volt",),
    expand=_expand,
    linearise=_linearise,
    timed=("volt",),
    # The fringe's terms in t are too small to slow the search for the orbit, but bar derivatives.
    for_orbit=lambda values, reference: _expand if _any_has_fringe(values) else None,
    tune=_with_frequency,
    interpolated=False,
    lossless=True,
    track=_track,
)


def _nodes(cavity: Settings, integration: Integration) -> list[Node]:
    return standing_wave_nodes(cavity, integration, cavity.get("volt"), cavity.get("lag"))


TYPES = (
    ElementType(
        "rfcavity",
        attribute_names(f"{RF} modulationq time_var lagtap"),
        CAVITY,
        flags="time_var",
        added={"lag": "lagtap"},
        nodes=_nodes,
        is_rf_on=has_voltage,
    ),
)
