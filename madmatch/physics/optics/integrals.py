"""Integrals along the beam line: the synchrotron radiation integrals and the coupling coefficient.

The radiation integrals come from a quadrature of the lattice functions inside each magnet.
With curvature h, gradient k and D the dispersion by δ:

    I₁ = ∫h·D    I₂ = ∫h²    I₃ = ∫|h|³    I₄ = ∫h·D·(h² + 2k) - Σ h²·D·tan(face)
    I₅ = ∫|h|³·(γD² + 2αDD′ + βD′²)        I₆ = ∫k²·β        I₈ = Σ k²·L·D²

These follow MAD-X where it is rough. In I₁ to I₅ a bend has the length that the deck gives it, even
if that is a chord, and focuses with h² + 2k. In I₆ and I₈ it is a plain quadrupole, and the D of I₈
is the mean of the two ends. The direction of the beam is left out.

MAD-X estimates the closest approach of the tunes from the resonance driving term f₁₀₀₁:

    C⁻ = 4·|Δ|·⟨ f/(1 + 4|f|²) · exp(i·(μx - μy + 2π·Δ·s/L)) ⟩

Δ is the difference of the tunes' distances from an integer. As in MAD-X, an element enters the mean
with the optics at its exit, the s of its entrance, and the length of the element before it.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.physics.elements.bend import BEND
from madmatch.physics.elements.focusing import gauss_rule, trajectories
from madmatch.physics.elements.quadrupole import QUADRUPOLE
from madmatch.physics.maps import Array, blocks
from madmatch.physics.optics.beamline import Beamline
from madmatch.physics.optics.chromatic import ChromaticFunctions
from madmatch.physics.optics.modes import COUPLING
from madmatch.physics.optics.observation import Observation, Points
from madmatch.physics.optics.twiss import Twiss

INTEGRALS = tuple(f"synch_{number}" for number in (1, 2, 3, 4, 5, 6, 8))
_NODES = 16


def radiation_integrals(twiss: Twiss, functions: ChromaticFunctions) -> dict[str, float]:
    totals = dict.fromkeys(INTEGRALS, 0.0)
    nodes, weights = gauss_rule(_NODES)
    along, weights = np.concatenate([[0.0], nodes, [1.0]]), np.pad(weights, 1)
    groups = filter(None, map(twiss.line.group, (QUADRUPOLE, BEND)))
    for group in (whole.part(block) for whole in groups for block in blocks(len(whole.rows))):
        beta, alpha, d, slope = functions.at_entrances(group.rows)
        d, slope = d * twiss.reference.beta, slope * twiss.reference.beta
        length = group.parameter("l")
        s, k = np.multiply.outer(along, length), group.parameter("k1")
        inside, dispersion, _ = _inside(s, 0 * k, k, beta, alpha, d, slope)
        totals["synch_6"] += float(weights @ inside @ (k**2 * length))
        totals["synch_8"] += float((dispersion[0] + dispersion[-1]) ** 2 @ (k**2 * length)) / 4
        if group.model is not BEND:
            continue

        angle, length = group.parameter("angle"), group.parameter("chord")
        s = np.multiply.outer(along, length)
        h = angle / np.where(length != 0, length, np.inf)
        first, last = (
            np.tan(group.parameter(e) + group.parameter("rectangular") * angle / 2)
            for e in ("e1", "e2")
        )
        _, d, invariant = _inside(
            s, h, h**2 + 2 * k, beta, alpha - h * first * beta, d, slope + h * first * d
        )
        totals["synch_1"] += float(weights @ d @ angle)
        totals["synch_2"] += float(h**2 @ length)
        totals["synch_3"] += float(np.abs(h) ** 3 @ length)
        at_faces = h**2 @ (d[0] * first + d[-1] * last)
        totals["synch_4"] += float(weights @ d @ (angle * (h**2 + 2 * k)) - at_faces)
        totals["synch_5"] += float(weights @ invariant @ (np.abs(h) ** 3 * length))
    return totals


def _inside(
    s: Array, h: Array, k: Array, beta: Array, alpha: Array, d: Array, slope: Array
) -> tuple[Array, Array, Array]:
    """Return β, D and the dispersion invariant at the distances `s` into each element."""
    cos, sin, drive, _ = (u[..., 0, 0] for u in trajectories(k[:, None, None] * np.eye(2), s))
    d, slope = cos * d + sin * slope + h * drive, cos * slope - k * sin * d + h * sin
    u, v = cos * beta - sin * alpha, -k * sin * beta - cos * alpha
    beta, alpha = (u**2 + sin**2) / beta, -(u * v + sin * cos) / beta
    return beta, d, (d**2 + (alpha * d + beta * slope) ** 2) / beta


def coupling_coefficient(exits: Observation) -> complex:
    """Compute C⁻ from the exits of all rows. It is zero unless the solution is periodic."""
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
        if model.counts_for_coupling:
            counted[rows] = True
        elif model.counts_for_coupling is None:
            counted[rows] |= model.any_set(values, model.strengths)[parameter_set]
    return counted


def _driving_term(places: Observation) -> Array:
    """Compute f₁₀₀₁ from the coupling matrix in normalised coordinates."""
    r11, r12, r21, r22 = map(places.column, COUPLING)
    betx, alfx, bety, alfy = map(places.column, ("betx", "alfx", "bety", "alfy"))
    # The first row of R̄·A₂, and the second, each as one complex number.
    first = r22 * bety + r12 * (alfy + 1j)
    second = -r21 * bety - r11 * (alfy + 1j)
    f: Array = (first * (1j - alfx) - second * betx) / (4 * np.sqrt(betx * bety))
    return f
