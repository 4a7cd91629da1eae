"""The steps through an element whose field oscillates as a standing wave.

With the phase φ = 2π·lag - k·t, a voltage V adds V·sin φ to the energy. Oscillating multipoles give
the kicks that are the gradient in x, y and t of cos φ·Re Σ (bₙ + i·aₙ)·(x + i·y)ⁿ⁺¹/(n + 1). As in
PTC, their strengths count in GeV and not in units of the momentum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.physics.elements.stepping import Point, Real
from madmatch.physics.integrators import bodies, magnets
from madmatch.physics.integrators.nodes import DRIFT_KICK, Integration, Node, Settings, is_absent
from madmatch.physics.reference import SPEED_OF_LIGHT


def _potential(x: Real, y: Real, field: Sequence[Real]) -> Real:
    integrated = [0 if is_absent(term) else term / (1 + i // 2) for i, term in enumerate(field)]
    return bodies.multipole_field(x, y, (0, 0, *integrated))[0]


def _standing_wave(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    method: int, exact: bool, terms: int, beta: Real, length: Real,
    gain: Real, k: Real, phase: Real, advance: Real, *field: Real,
) -> Point:  # fmt: skip
    """Step through a pillbox. On the design orbit, the `phase` grows by `advance` meanwhile.

    Off axis, the voltage follows PTC's series Σ (-k²·r²/4)ⁿ/(n + 1)!², with so many `terms`.
    """

    def move(z: Point, share: float) -> Point:
        nonlocal phase
        phase = phase + advance * share
        return bodies.drifting(z[5], exact, beta)(z, share * length)

    def kick(z: Point, share: float) -> Point:
        x, px, y, py, t, pt = z
        angle, excess, slope = phase - t * k, 0, 0
        if terms:
            radial = (x * x + y * y) * (-k * k / 4)
            for n in range(terms, 0, -1):
                weight = 1 / math.factorial(n + 1) ** 2
                excess, slope = (excess + weight) * radial, slope * radial + n * weight
            push = slope * np.cos(angle) * (gain * share * k / 2)
            px, py = px - push * x, py - push * y
        amplitude = (1 + excess) * gain
        if field:
            (by, bx), wave = bodies.multipole_field(x, y, field), np.cos(angle) * share
            px, py = px + wave * by, py - wave * bx
            amplitude = amplitude + _potential(x, y, field) * k
        return x, px, y, py, t, pt + np.sin(angle) * (amplitude * share)

    return bodies.leapfrog((x, px, y, py, t, pt), method, 1.0, move, kick)


def _fringe(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    gradient: Real, k: Real, phase: Real,
) -> Point:  # fmt: skip
    angle = phase - t * k
    push = np.sin(angle) * (gradient / 2)
    gain = (x * x + y * y) * np.cos(angle) * (gradient * k / 4)
    return x, px - push * x, y, py - push * y, t, pt + gain


def has_voltage(cavity: Settings) -> bool:
    """As in PTC, a voltage without a frequency does not count."""
    return bool(cavity.get("volt") and (cavity.get("freq") or cavity.get("harmon")))


def standing_wave_nodes(
    cavity: Settings,
    integration: Integration,
    volt: Number,
    lag: Number,
    multipoles: Sequence[Number] = (),
) -> list[Node]:
    """Return the steps for a voltage in MV, and for integrated `field_terms` that oscillate."""
    length, beta, count = cavity.length, integration.beta, integration.nst if cavity.length else 1
    if not (integration.cavities and (volt or multipoles)):
        passive = integration._replace(model=DRIFT_KICK)
        return magnets.body_nodes(passive, length, ()) if length else []
    cavity.refuse("fringe")
    if multipoles:
        cavity.refuse("harmon")  # whether PTC takes it depends on the other cavities
    # The phase advance for each metre of the design orbit.
    rate = 2e6 * math.pi * cavity.get("freq") / (SPEED_OF_LIGHT * integration.design_beta)
    if plain(cavity.get("harmon")) > 0:
        rate = 2 * math.pi * cavity.get("harmon") / integration.circumference
    scale = integration.direction / integration.pc
    gain = 1e-3 * volt * scale
    field = [0 if is_absent(term) else term * (scale / count) for term in multipoles]
    sweep = 0.0 if cavity.get("no_cavity_totalpath") else rate * length
    delay = cavity.position if integration.total_path else 0.0
    phase = 2 * math.pi * lag + rate * delay - sweep / 2
    method, terms = integration.method if length else 2, int(plain(cavity.get("n_bessel")))
    piece, k = length / count, rate * beta
    shared = method, integration.exact, terms, beta, piece, gain / count, k
    steps = [
        Node(_standing_wave, (*shared, start, sweep / count, *field), piece)
        for start in (phase + sweep * (index / count) for index in range(count))
    ]
    if length and integration.fringe and magnets.has_fringe(cavity, 1):
        steps.insert(0, Node(_fringe, (gain / length, k, phase)))
    if length and integration.fringe and magnets.has_fringe(cavity, -1):
        steps.append(Node(_fringe, (-gain / length, k, phase + sweep)))
    return steps
