"""The classical loss of energy to synchrotron radiation, half at either end of a magnet.

On a path of curvature κ a particle loses the share (2/3)·r·γ³·∫κ² ds of its energy, r being its
classical radius, and keeps its direction. As in MAD-X, the loss moves the orbit but is left out of
the transfer matrices, so nothing is damped.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from madmatch.physics.elements.model import ENTRANCE, EXIT, ElementModel
from madmatch.physics.maps import PT, PX, PY, Array, Indices, Maps
from madmatch.physics.optics.beamline import Beamline, ElementGroup
from madmatch.physics.reference import Reference


def share_lost(integral: Array, reference: Reference) -> Array:
    """Return the share of the energy that is lost at one end of a magnet with this ∫κ² ds."""
    return reference.radius * reference.gamma**3 / 3 * integral * reference.strength_scale**2


def _after_loss(integral: Array, inside: Array | float, reference: Reference, orbit: Array) -> Maps:
    share = share_lost(integral, reference)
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
    """Build the thin element that stands for the energy loss at one end of a magnet."""
    assert model.radiation is not None
    curvature_integral, kick_inside = model.radiation[:2]

    def expand(values: Array, reference: Reference, orbit: Array) -> Maps:
        parameters = dict(zip(model.parameters, values, strict=True))
        integral = curvature_integral(parameters, orbit, end, reference)
        inside = kick_inside(parameters, orbit, end) if kick_inside else 0.0
        return _after_loss(integral, inside, reference, orbit)

    def polynomial(values: Array, reference: Reference) -> Maps:
        return expand(values, reference, np.zeros((values.shape[1], 6)))

    name, strengths = f"loss {end} in {model.name}", model.strengths
    return ElementModel(
        name, model.parameters, strengths, polynomial, nonlinear=strengths, expand=expand
    )


def losses(line: Beamline) -> list[tuple[ElementGroup, ElementGroup]]:
    """Return the energy losses before and after each group of radiating magnets."""
    return [
        (f._replace(model=loss_in(f.model, ENTRANCE)), f._replace(model=loss_in(f.model, EXIT)))
        for f in line.groups
        if f.model.radiation
    ]


def radiating_rows(line: Beamline) -> Indices:
    found = [
        rows[model.any_set(values, model.strengths)[parameter_set]]
        for model, rows, parameter_set, values in line.groups
        if model.radiation
    ]
    return np.concatenate([np.zeros(0, np.intp), *found])


def unmodelled_row(line: Beamline) -> int | None:
    """Find the row of a powered element whose radiation is not known."""
    for model, rows, parameter_set, values in line.groups:
        unknown = np.full(values.shape[1], not (model.radiation or model.lossless))
        if model.radiation and model.radiation.needs_length:
            unknown = values[0] == 0
        found = rows[(unknown & model.any_set(values, model.strengths))[parameter_set]]
        if len(found):
            return int(found[0])
    return None
