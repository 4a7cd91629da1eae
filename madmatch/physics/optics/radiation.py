"""The classical loss of energy to synchrotron radiation, half at either end of a magnet.

On a path of curvature κ a particle loses the share (2/3)·r·γ³·∫κ² ds of its energy, r being its
classical radius, and keeps its direction. As in MAD-X, the loss moves the orbit but is left out of
the transfer matrices, so nothing is damped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from madmatch.physics import elements as models
from madmatch.physics.elements import ElementModel
from madmatch.physics.elements.multipole import ORDERS
from madmatch.physics.maps import PT, PX, PY, Array, Indices, Maps, X, Y
from madmatch.physics.optics.beamline import Beamline, ElementGroup
from madmatch.physics.reference import Reference

ENTRANCE, EXIT = 0, 1
_Parameters = Mapping[str, Array]
# ∫κ² ds at the design momentum, from a magnet's parameters and the orbit at one of its ends.
_Exposure = Callable[[_Parameters, Array, int, Reference], Array]


def _across(magnet: _Parameters, orbit: Array) -> Array:
    """x + i·y in the frame of a tilted magnet."""
    position: Array = (orbit[:, X] + 1j * orbit[:, Y]) * np.exp(-1j * magnet["tilt"])
    return position


def _per_length(squared_kick: Array, length: Array) -> Array:
    exposure: Array = squared_kick / np.where(length > 0, length, np.inf)
    return exposure


def _bend(bend: _Parameters, orbit: Array, end: int, reference: Reference) -> Array:
    direction = reference.direction
    position, angle = _across(bend, orbit), bend["angle"] * direction
    h, k1, k2 = angle / bend["l"], bend["k1"] * direction, bend["k2"] * direction
    dipole = np.where(bend["k0"] != 0, bend["k0"] * direction, h) + h * bend["ktap"]
    field = dipole + k1 * (position - h * position.imag**2 / 2) + k2 * position**2 / 2
    face = bend[("e1", "e2")[end]] + bend["rectangular"] * angle / 2
    # MAD-X shortens the path at a face by x·tan(face) for each metre of the magnet.
    path = bend["l"] * (1 + h * position.real) * (1 - np.tan(face) * position.real)
    exposure: Array = np.abs(field) ** 2 * path
    return exposure


def _lens(order: int) -> _Exposure:
    def exposure(lens: _Parameters, orbit: Array, end: int, reference: Reference) -> Array:
        strength = np.hypot(lens[f"k{order}"], lens[f"k{order}s"]) * (1 + lens["ktap"])
        field = strength * np.hypot(orbit[:, X], orbit[:, Y]) ** order / math.factorial(order)
        value: Array = field**2 * lens["l"]
        return value

    return exposure


def _multipole(lens: _Parameters, orbit: Array, end: int, reference: Reference) -> Array:
    position, taper = _across(lens, orbit), 1 + lens["ktap"]
    kick = np.zeros_like(position)
    for order in reversed(range(ORDERS)):
        kick = kick * position / (order + 1) + lens[f"k{order}l"] + 1j * lens[f"k{order}sl"]
    # MAD-X counts twice what the dipole has in excess of a given angle.
    excess = np.where(lens["angle"] != 0, lens["k0l"] * taper - lens["angle"], 0)
    return _per_length(np.abs(kick * taper + excess) ** 2, lens["lrad"])


def _kicker(kicker: _Parameters, orbit: Array, end: int, reference: Reference) -> Array:
    length = np.where(kicker["lrad"] != 0, kicker["lrad"], kicker["l"])
    return _per_length(kicker["hkick"] ** 2 + kicker["vkick"] ** 2, length)


def _solenoid(solenoid: _Parameters, orbit: Array, end: int, reference: Reference) -> Array:
    """MAD-X takes half the field, so a quarter of the loss."""
    k = solenoid["ks"] / 2
    turning = k * reference.strength_scale * (orbit[:, Y] - 1j * orbit[:, X])
    exposure: Array = np.abs(k * (orbit[:, PX] + 1j * orbit[:, PY] + turning)) ** 2 * solenoid["l"]
    return exposure


def _kicker_inside(kicker: _Parameters, orbit: Array, end: int) -> Array:
    kick: Array = (kicker["hkick"] + 1j * kicker["vkick"]) * np.exp(1j * kicker["tilt"])
    return kick * (0.5 - end)


def _octupole_inside(lens: _Parameters, orbit: Array, end: int) -> Array:
    strength = (lens["k3"] + 1j * lens["k3s"]) * (1 + lens["ktap"]) * lens["l"]
    kick: Array = -(strength * _across(lens, orbit) ** 3 / 6).conj() * np.exp(1j * lens["tilt"])
    return kick / 2 if end == ENTRANCE else np.zeros_like(kick)


# What px + i·py gains from an end of the magnet to the point where MAD-X takes the loss.
_INSIDE = {
    models.KICKER.name: _kicker_inside,
    models.OCTUPOLE.name: _octupole_inside,
}
_EXPOSURES: dict[str, _Exposure] = {
    models.BEND.name: _bend,
    models.QUADRUPOLE.name: _lens(1),
    models.SEXTUPOLE.name: _lens(2),
    models.OCTUPOLE.name: _lens(3),
    models.MULTIPOLE.name: _multipole,
    models.KICKER.name: _kicker,
    models.SOLENOID.name: _solenoid,
}
_DARK = (models.CAVITY, models.DIPEDGE, models.MATRIX, models.SROTATION)


def _after_loss(exposure: Array, inside: Array | float, reference: Reference, orbit: Array) -> Maps:
    share = reference.radius * reference.gamma**3 / 3 * exposure * reference.strength_scale**2
    energy = 1 / reference.beta + orbit[:, PT]
    speed_squared = 1 - reference.inverse_beta_gamma_squared / energy**2
    after = orbit.copy()
    after[:, PT] -= share * energy
    momentum = orbit[:, PX] + 1j * orbit[:, PY] + inside * reference.strength_scale
    change = momentum * (np.sqrt(1 - share * (2 - share) / speed_squared) - 1)
    after[:, PX] += change.real
    after[:, PY] += change.imag
    return Maps.identity(share)._replace(orbit=after)


@cache
def loss_in(model: ElementModel, end: int) -> ElementModel:
    def expand(values: Array, reference: Reference, orbit: Array) -> Maps:
        parameters = dict(zip(model.parameters, values, strict=True))
        exposure = _EXPOSURES[model.name](parameters, orbit, end, reference)
        inside = _INSIDE[model.name](parameters, orbit, end) if model.name in _INSIDE else 0.0
        return _after_loss(exposure, inside, reference, orbit)

    def polynomial(values: Array, reference: Reference) -> Maps:
        return expand(values, reference, np.zeros((values.shape[1], 6)))

    name, strengths = f"loss {end} in {model.name}", model.strengths
    return ElementModel(
        name, model.parameters, strengths, polynomial, nonlinear=strengths, expand=expand
    )


def losses(line: Beamline) -> list[tuple[ElementGroup, ElementGroup]]:
    """Those before and those after each family of magnets."""
    return [
        (f._replace(model=loss_in(f.model, ENTRANCE)), f._replace(model=loss_in(f.model, EXIT)))
        for f in line.groups
        if f.model.name in _EXPOSURES
    ]


def radiating_rows(line: Beamline) -> Indices:
    found = [
        rows[model.any_set(values, model.strengths)[parameter_set]]
        for model, rows, parameter_set, values in line.groups
        if model.name in _EXPOSURES
    ]
    return np.concatenate([np.zeros(0, np.intp), *found])


def unmodelled_row(line: Beamline) -> int | None:
    """That of a powered element whose radiation is not known."""
    for model, rows, parameter_set, values in line.groups:
        unknown = np.full(values.shape[1], model.name not in _EXPOSURES and model not in _DARK)
        if model is models.SOLENOID:
            unknown = values[0] == 0
        found = rows[(unknown & model.any_set(values, model.strengths))[parameter_set]]
        if len(found):
            return int(found[0])
    return None
