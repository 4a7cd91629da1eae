"""A thin multipole whose terms oscillate, each with its own phase, and an accelerating voltage.

With k the wave number and cₙ = knlₙ·cos(2π·pnlₙ - k·t) + i·kslₙ·cos(2π·pslₙ - k·t), the kicks in
px, py and pt are the gradient in x, y and t of -Re Σ cₙ·(x + i·y)ⁿ⁺¹ / (n + 1)!.

As in MAD-X, its length adds to s but is no drift, `harmon` does not set its frequency, and its
field errors do not oscillate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.cavity import cavity_step, wave_number
from madmatch.physics.elements.declaration import (
    MULTIPOLE_TERMS,
    RF,
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.expansion import expansion
from madmatch.physics.elements.fields import kicking
from madmatch.physics.elements.model import (
    ORDERS,
    ElementModel,
    Parameters,
    on_axis,
)
from madmatch.physics.elements.rotation import rolling
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
)
from madmatch.physics.integrators.cavities import has_voltage, standing_wave_nodes
from madmatch.physics.integrators.magnets import summed
from madmatch.physics.integrators.nodes import Integration, Node, Settings, field_terms
from madmatch.physics.maps import Array
from madmatch.physics.reference import Reference

ARRAYS = ("knl", "ksl", "pnl", "psl")  # 1/mⁿ, 1/mⁿ, turns, turns
_SCALARS = ("l", "volt", "lag", "freq", "harmon", "tilt")  # m, MV, turns, MHz, 1, rad
_ERRORS = ("dkn", "dks")  # 1/mⁿ
_TERMS = tuple(f"{name}{order}" for name in ARRAYS + _ERRORS for order in range(ORDERS))
_POWERED = ("volt", *_TERMS[: 2 * ORDERS], *_TERMS[-2 * ORDERS :])


def _field_kicks(
    strengths: Array, phases: Array, x: Series, y: Series, delay: Series
) -> tuple[Series, Series, Series]:
    """Return Δpx, Δpy and Δpt/k of (2, orders, n) normal and skew terms. `delay` is -k·t."""
    dpx = dpy = dpt = imaginary = x * 0.0
    real = imaginary + 1.0  # with `imaginary`, (x + i·y)ⁿ / n!
    for order in range(1 + int(np.flatnonzero(strengths.any(axis=(0, 2))).max(initial=0))):
        normal, skew = strengths[:, order]
        normal_phase, skew_phase = (delay + math.tau * phase for phase in phases[:, order])
        b, a = normal_phase.cos() * normal, skew_phase.cos() * skew
        dpx, dpy = dpx - (b * real - a * imaginary), dpy + (b * imaginary + a * real)
        share = 1 / (order + 1)
        real, imaginary = (real * x - imaginary * y) * share, (real * y + imaginary * x) * share
        dpt = dpt - (normal_phase.sin() * real * normal - skew_phase.sin() * imaginary * skew)
    return dpx, dpy, dpt


@expansion
def _expand(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    _, volt, lag, freq, _, tilt = values[: len(_SCALARS)]
    strengths, phases, errors = values[len(_SCALARS) :].reshape(3, 2, ORDERS, -1)
    x, px, y, py, t, pt = point
    # A backward beam sees the element with x and t reversed.
    sign, k = reference.direction, wave_number(freq)
    cos, sin, delay = np.cos(tilt), np.sin(tilt), t * (-sign * k)
    u, v = x * (sign * cos) + y * sin, y * cos - x * (sign * sin)
    du, dv, dpt = _field_kicks(strengths / (1 + reference.deltap), phases, u, v, delay)
    if errors.any():
        static = _field_kicks(errors / (1 + reference.deltap), 0 * phases, u, v, delay * 0.0)
        du, dv = du + static[0], dv + static[1]
    dpt = dpt * k + (delay + math.tau * lag).sin() * (1e-3 * volt / reference.pc)
    return x, px + (du * cos - dv * sin) * sign, y, py + du * sin + dv * cos, t, pt + dpt * sign


def _add_errors(lens: dict[str, Array], errors: Array) -> None:
    for name, term in zip(
        _TERMS[-2 * ORDERS :], errors[:, :ORDERS].reshape(2 * ORDERS, -1), strict=True
    ):
        lens[name] += term


@compilable
def oscillating_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    k: float, *terms: float,
) -> Point:  # fmt: skip
    """Kick by the fields that go as cos(k·t), whose terms come first, and as sin(k·t)."""
    cos, sin, half = np.cos(k * t), np.sin(k * t), len(terms) // 2
    normal = skew = potential = 0 * x
    real, imaginary = 1 + normal, normal  # (x + i·y)ⁿ / n!
    for order in range(half // 2):
        i = 2 * order
        b, a = (
            terms[i] * cos + terms[half + i] * sin,
            terms[i + 1] * cos + terms[half + i + 1] * sin,
        )
        normal, skew = normal + b * real - a * imaginary, skew + b * imaginary + a * real
        real, imaginary = (
            (real * x - imaginary * y) / (order + 1),
            (real * y + imaginary * x) / (order + 1),
        )
        b, a = (
            terms[half + i] * cos - terms[i] * sin,
            terms[half + i + 1] * cos - terms[i + 1] * sin,
        )
        potential = potential + b * real - a * imaginary
    return x, px - normal, y, py + skew, t, pt - k * potential


def _track(lens: Parameters, conditions: Conditions) -> list[Step]:
    reference, k = conditions.reference, wave_number(lens["freq"])
    strengths, phases, errors = np.array([lens[name] for name in _TERMS]).reshape(3, 2, ORDERS, -1)
    orders = 1 + int(np.flatnonzero(strengths.any(axis=(0, 2))).max(initial=0))
    waves = np.array([strengths * wave(math.tau * phases) for wave in (np.cos, np.sin)])
    terms = waves[:, :, :orders].swapaxes(1, 2).reshape(4 * orders, -1)
    voltage = 1e-3 * lens["volt"] / reference.design_pc, math.tau * lens["lag"], k
    steps = [
        Step(oscillating_step, (k, *terms), terms.any(axis=0)),
        *kicking(*errors),
        Step(cavity_step, voltage, lens["volt"] != 0),
    ]
    mirror = [Step(mirror_step, (reference.direction,))] * (reference.direction < 0)
    return [rolling(lens["tilt"]), *mirror, *steps, *mirror, rolling(-lens["tilt"])]


@compilable
def mirror_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    sign: float,
) -> Point:  # fmt: skip
    """A backward beam sees the element with x and t reversed."""
    return x * sign, px * sign, y, py, t * sign, pt * sign


RF_MULTIPOLE = ElementModel(
    "rfmultipole",
    (*_SCALARS, *_TERMS),
    ("l", *_POWERED),
    on_axis(_expand),
    nonlinear=_POWERED,
    expand=_expand,
    timed=_POWERED,
    arrays=ARRAYS + _ERRORS,
    add_errors=_add_errors,
    exact_derivatives=False,  # for the same reason as in a crab cavity
    track=_track,
)


def _nodes(lens: Settings, integration: Integration) -> list[Node]:
    """As in PTC, all terms have the phase `lag`, and field errors count as if per metre."""
    normal, skew = (
        summed(lens.arrays.get(name, ()), summed(errors, scale=lens.length or 1.0))
        for name, errors in zip(("knl", "ksl"), lens.errors, strict=True)
    )
    field = field_terms(normal, skew)
    return standing_wave_nodes(lens, integration, lens.get("volt"), lens.get("lag"), field)


TYPES = (
    ElementType(
        "rfmultipole",
        attribute_names(f"{RF} {MULTIPOLE_TERMS} pnl psl"),
        RF_MULTIPOLE,
        arrays="pnl psl",
        nodes=_nodes,
        is_rf_on=lambda lens: has_voltage(lens) or any(lens.arrays.get("knl", ())),
        ptc_ignores="tilt pnl psl",
        slicing=Slicing(divisible=True, sets_lrad=True),
    ),
)
