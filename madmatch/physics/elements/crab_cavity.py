"""A crab cavity, as one deflecting kick between two half drifts.

The kicks in px and pt are the gradient in x and t of x·V·sin(2π·lag - k·t) / pc. As in MAD-X,
`harmon` does not set the frequency.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.cavity import ramp, wave_number
from madmatch.physics.elements.declaration import (
    RF,
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.drift import drift_about, drifting
from madmatch.physics.elements.expansion import expansion
from madmatch.physics.elements.model import (
    ElementModel,
    Expansion,
    Parameters,
    on_axis,
)
from madmatch.physics.elements.stepping import (
    Conditions,
    NotTrackable,
    Point,
    Real,
    Step,
    compilable,
)
from madmatch.physics.integrators.cavities import has_voltage, standing_wave_nodes
from madmatch.physics.integrators.nodes import Integration, Node, Settings, field_terms
from madmatch.physics.maps import PT, Array, Maps, T
from madmatch.physics.reference import Reference

_PARAMETERS = (
    "l", "volt", "lag", "freq", "harmon", "tilt",  # m, MV, turns, MHz, 1, rad
    "rv1", "rv2", "rv3", "rv4", "rph1", "rph2", "lagf",  # the ramps of `volt` and `lag` in tracking
)  # fmt: skip


@expansion
def _kick(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    _, volt, lag, freq, _, tilt = values[:6]
    x, px, y, py, t, pt = point
    # A backward beam sees the element with x and t reversed.
    k = wave_number(freq) * reference.direction
    along_x, along_y = np.cos(tilt) * reference.direction, np.sin(tilt)
    amplitude, phase = 1e-3 * volt / reference.pc, t * -k + math.tau * lag
    kick = phase.sin() * amplitude
    gain = (x * along_x + y * along_y) * phase.cos() * (-k * amplitude)
    return x, px + kick * along_x, y, py + kick * along_y, t, pt + gain


def _madx_kick(values: Array, reference: Reference, orbit: Array) -> Maps:
    """MAD-X's second-order terms of pt are not the kick's, and change dq1 even with no voltage."""
    kick = _kick(values, reference, orbit)
    kick.t[:, PT, :4, T] = kick.t[:, PT, T, :4] = 0
    kick.t[:, PT, T, T] -= wave_number(values[3]) / 2
    return kick


def _between_drifts(kick: Expansion, values: Array, reference: Reference, orbit: Array) -> Maps:
    half = partial(drift_about, values[0] / 2, reference)
    middle = kick(values, reference, half(orbit).orbit)
    # MAD-X takes the matrix of the second drift for the first one too.
    after = half(middle.orbit)
    return after.then(middle).then(after)


_expand = partial(_between_drifts, _kick)


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    """MAD-X halves the length and keeps the whole voltage."""
    return _expand(np.concatenate([values[:1] / 2, values[1:]]), reference, orbit)


@compilable
def crab_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    along_x: float, along_y: float, phase: float, k: float, direction: float,
) -> Point:  # fmt: skip
    kick = np.sin(phase - direction * k * t)
    gain = -k * (x * along_x + y * along_y) * np.cos(phase - direction * k * t)
    return x, px + kick * along_x, y, py + kick * along_y, t, pt + gain


def _track(cavity: Parameters, conditions: Conditions) -> list[Step]:
    """As in MAD-X, the phase is `lagf`, at which a ramp from `lag` would end."""
    if cavity["rph1"].any() or cavity["rph2"].any():
        raise NotTrackable("a crab cavity whose phase is ramped by rph1 and rph2")
    reference, half, k = (
        conditions.reference,
        drifting(cavity["l"] / 2),
        wave_number(cavity["freq"]),
    )
    share = ramp(conditions.turn, *(cavity[f"rv{index}"] for index in "1234"))
    amplitude = share * 1e-3 * cavity["volt"] / reference.design_pc * reference.direction
    along = amplitude * np.cos(cavity["tilt"]), amplitude * np.sin(cavity["tilt"])
    kick = *along, math.tau * cavity["lagf"], k, reference.direction
    return [half, Step(crab_step, kick, amplitude != 0), half]


def _track_quirk(cavity: Parameters, reference: Reference) -> str | None:
    is_off = ((cavity["volt"] != 0) & (cavity["rv3"] <= 1) & (cavity["rv4"] <= 1)).any()
    return "a crab cavity is off unless rv1 … rv4 give its ramp" if is_off else _phase_quirk(cavity)


def _phase_quirk(cavity: Parameters) -> str | None:
    differs = ((cavity["volt"] != 0) & (cavity["lag"] != cavity["lagf"])).any()
    return "a crab cavity has the phase lagf, and not lag" if differs else None


CRAB_CAVITY = ElementModel(
    "crabcavity",
    _PARAMETERS,
    ("volt", "freq"),
    on_axis(_expand),
    _first_half,
    nonlinear=("volt", "freq"),
    expand=_expand,
    timed=("volt",),
    for_chromaticity=partial(_between_drifts, _madx_kick),
    # Perturbation theory would let the delay of an off-momentum particle act here; MAD-X does not.
    exact_derivatives=False,
    track=_track,
    by_turn=("volt",),
    track_quirk=_track_quirk,
    thin_in_madx=True,
)


def _nodes(cavity: Settings, integration: Integration) -> list[Node]:
    """As in PTC, the kick grows with the length, as if `volt` were a gradient."""
    dipole = field_terms([1e-3 * cavity.get("volt") * (cavity.length or 1.0)], [])
    return standing_wave_nodes(cavity, integration, 0.0, cavity.get("lag") - 0.25, dipole)


TYPES = (
    ElementType(
        "crabcavity",
        attribute_names(f"{RF} lagf rv1 rv2 rv3 rv4 rph1 rph2"),
        CRAB_CAVITY,
        nodes=_nodes,
        is_rf_on=has_voltage,
        ptc_ignores="tilt",
        slicing=Slicing(divisible=True),
    ),
)
