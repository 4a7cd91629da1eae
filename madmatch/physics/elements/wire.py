"""Wires along the beam that carry currents, as one kick between two half drifts.

A wire of length `l_phy` lies at (`xma`, `yma`), and its field is integrated over `l_int`. Each of
these attributes is an array with an entry for each wire. A collimator may hold wires too.

As in MAD-X, they focus but leave the orbit alone unless `option, bborbit` is set. Neither `tilt`,
`bv` nor `closed_orbit` has an effect.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import ElementType, Slicing, attribute_names
from madmatch.physics.elements.drift import drift_about, then_drift
from madmatch.physics.elements.expansion import about, collected, no_kick
from madmatch.physics.elements.model import ORDERS, ElementModel, Expansion, Parameters, on_axis
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
)
from madmatch.physics.maps import Array, Maps
from madmatch.physics.reference import SPEED_OF_LIGHT, Reference

_ARRAYS = ("current", "xma", "yma", "l_int", "l_phy")  # A, m, m, m, m
_ENTRIES = tuple(f"{name}{index}" for name in _ARRAYS for index in range(ORDERS))
_CURRENTS = _ENTRIES[:ORDERS]
_THIN = 1e-6  # m, below which MAD-X takes the element as having no length
_PERMEABILITY = float(np.float32(1e-7))  # μ₀/4π in T·m/A, which MAD-X has in single precision


def strength(current: Array, reference: Reference) -> Array:
    """Return μ₀·I / (4π·Bρ) at the design momentum. As in MAD-X, the charge is taken as 1."""
    return current * (_PERMEABILITY * 1e-9 * SPEED_OF_LIGHT / reference.design_pc)


@compilable
def field(x: Real, y: Real, l_int: Real, l_phy: Real) -> tuple[Real, Real]:
    """Return the kick per unit of `strength` at a distance from one wire, by Biot and Savart."""
    squared = x * x + y * y
    length = (squared * 4.0 + (l_int + l_phy) ** 2) ** 0.5
    length = length - (squared * 4.0 + (l_int - l_phy) ** 2) ** 0.5
    slope = length * squared**-1 * -1.0
    return x * slope, y * slope


def _kicked(values: Array, reference: Reference, orbit: Array, as_madx: bool) -> Maps:
    maps = Maps.identity(values[0] + orbit[:, 0])
    maps.orbit[:] = orbit
    wires = values[1:].reshape(len(_ARRAYS), ORDERS, -1)
    index, element = np.nonzero(wires[0] * wires[3] * wires[4])
    current, xma, yma, l_int, l_phy = wires[:, index, element]
    x, _, y, *_ = about(orbit[element])
    x, y, zero, factor = x - xma, y - yma, x * 0.0, strength(current, reference)

    def kicks(dpx: Series, dpy: Series) -> Maps:
        return collected((zero, dpx * factor, zero, dpy * factor, zero, zero))

    with np.errstate(all="ignore"):  # a wire may lie on the axis while the orbit does not
        each = kicks(*field(x, y, l_int, l_phy))
        if as_madx:
            # In MAD-X `deltap` weakens only the matrices, and the second-order terms are twice
            # those of a wire that is long beside its distance.
            scale = 1 / (1 + reference.deltap)
            shorter = np.where(l_int.real < l_phy.real, l_int, l_phy)
            slope = (x * x + y * y) ** -1 * (-4 * shorter * scale)
            each = Maps(each.orbit, each.r * scale, kicks(x * slope, y * slope).t)
            # Without a length, only the last of an element's wires is in its matrices.
            last = ORDERS - 1 - np.count_nonzero(wires, axis=0).astype(bool)[::-1].argmax(axis=0)
            lost = (values[0].real < _THIN)[element] & (index != last[element])
            each.r[lost] = each.t[lost] = 0
    for total, terms in zip(maps, each, strict=True):
        np.add.at(total, element, terms)
    if not reference.collisions.moves_orbit:
        maps.orbit[:] = orbit
    return maps


def _between_drifts(kick: Expansion, values: Array, reference: Reference, orbit: Array) -> Maps:
    before = drift_about(values[0] / 2, reference, orbit)
    return then_drift(before.then(kick(values, reference, before.orbit)), values[0] / 2, reference)


_expand = partial(_between_drifts, partial(_kicked, as_madx=True))


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    return _expand(np.concatenate([values[:1] / 2, values[1:]]), reference, orbit)


def _for_orbit(values: Array, reference: Reference) -> Expansion:
    moves = reference.collisions.moves_orbit
    return partial(_between_drifts, partial(_kicked, as_madx=False) if moves else no_kick)


@compilable
def wire_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    factor: float, xma: float, yma: float, l_int: float, l_phy: float,
) -> Point:  # fmt: skip
    dpx, dpy = field(x - xma, y - yma, l_int, l_phy)
    return x, px + dpx * factor, y, py + dpy * factor, t, pt


def _track(wires: Parameters, conditions: Conditions) -> list[Step]:
    """As in MAD-X, the length is no drift."""
    arrays = np.array([wires[name] for name in _ENTRIES]).reshape(len(_ARRAYS), ORDERS, -1)
    return [
        Step(wire_step, (strength(current, conditions.reference), *rest), current != 0)
        for current, *rest in arrays.swapaxes(0, 1)
    ]


WIRE = ElementModel(
    "wire",
    ("l", *_ENTRIES),
    _CURRENTS,
    on_axis(_expand),
    _first_half,
    nonlinear=_CURRENTS,
    expand=_expand,
    for_orbit=_for_orbit,
    arrays=_ARRAYS,
    lossless=True,
    track=_track,
    relative_kick=True,
)

_OWN = (*_ARRAYS, "closed_orbit")
_SLICING = Slicing(divisible=True, sets_lrad=True, divided_arrays=("current",))

TYPES = tuple(
    ElementType(
        name,
        attribute_names(" ".join((*_OWN, others))),
        WIRE,
        arrays=" ".join(_ARRAYS),
        drift_without="current",
        slicing=slicing,
        track_skips="while off" if name == "wire" else "always",
    )
    for name, others, slicing in (
        ("collimator", "xsize ysize", _SLICING._replace(split_off=_OWN)),
        ("wire", "", _SLICING),
    )
)
