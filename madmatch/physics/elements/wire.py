"""Wires along the beam that carry currents, as one kick between two half drifts.

A wire of length `l_phy` lies at (`xma`, `yma`), and its field is integrated over `l_int`. Each of
these attributes is an array with an entry for each wire. A collimator may hold wires too.

As in MAD-X, they focus but leave the orbit alone unless `option, bborbit` is set. Neither `tilt`
nor `bv` has an effect.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import ElementType, Slicing, attribute_names
from madmatch.physics.elements.drift import drift_about, then_drift
from madmatch.physics.elements.expansion import about, collected, no_kick
from madmatch.physics.elements.model import ORDERS, ElementModel, Expansion, halving, on_axis
from madmatch.physics.maps import Array, Maps
from madmatch.physics.reference import SPEED_OF_LIGHT, Reference

_ARRAYS = ("current", "xma", "yma", "l_int", "l_phy")  # A, m, m, m, m
_ENTRIES = tuple(f"{name}{index}" for name in _ARRAYS for index in range(ORDERS))
_CURRENTS = _ENTRIES[:ORDERS]
_PERMEABILITY = float(np.float32(1e-7))  # μ₀/4π in T·m/A, which MAD-X has in single precision


def strength(current: Array, reference: Reference) -> Array:
    """Return μ₀·I / (4π·Bρ)."""
    return current * (_PERMEABILITY * 1e-9 * SPEED_OF_LIGHT * reference.charge / reference.pc)


def field(x: Series, y: Series, l_int: Array, l_phy: Array) -> tuple[Series, Series]:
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
    index, element = np.nonzero(wires[0])
    current, xma, yma, l_int, l_phy = wires[:, index, element]
    x, _, y, *_ = about(orbit[element])
    x, y, zero, factor = x - xma, y - yma, x * 0.0, strength(current, reference)

    def kicks(dpx: Series, dpy: Series) -> Maps:
        return collected((zero, dpx * factor, zero, dpy * factor, zero, zero))

    with np.errstate(all="ignore"):  # a wire may lie on the axis while the orbit does not
        each = kicks(*field(x, y, l_int, l_phy))
        if as_madx:
            # MAD-X's second-order terms are twice those of a wire that is long beside its distance.
            length = l_int + l_phy - (l_int - l_phy) * np.sign((l_int - l_phy).real)
            slope = (x * x + y * y) ** -1 * (-2 * length)
            each = each._replace(t=kicks(x * slope, y * slope).t)
    for total, terms in zip(maps, each, strict=True):
        np.add.at(total, element, terms)
    if not reference.collisions.moves_orbit:
        maps.orbit[:] = orbit
    return maps


def _between_drifts(kick: Expansion, values: Array, reference: Reference, orbit: Array) -> Maps:
    before = drift_about(values[0] / 2, reference, orbit)
    return then_drift(before.then(kick(values, reference, before.orbit)), values[0] / 2, reference)


_madx_kick = partial(_kicked, as_madx=True)
_expand = partial(_between_drifts, _madx_kick)


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    return _expand(np.concatenate([values[:1] / 2, values[1:]]), reference, orbit)


def _for_orbit(values: Array, reference: Reference) -> Expansion:
    return _expand if reference.collisions.moves_orbit else partial(_between_drifts, no_kick)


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
)

TYPES = tuple(
    ElementType(
        name,
        attribute_names(" ".join((*_ARRAYS, "closed_orbit", others))),
        WIRE,
        arrays=" ".join(_ARRAYS),
        drift_without="current",
        slicing=Slicing(divisible=True, sets_lrad=True, divided_arrays=("current",)),
    )
    for name, others in (("collimator", "xsize ysize"), ("wire", ""))
)
