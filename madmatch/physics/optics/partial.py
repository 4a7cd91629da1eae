"""The maps from the entrances of elements to points inside them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from madmatch.physics.elements.model import ENTRANCE, EXIT, ElementModel
from madmatch.physics.maps import Array, Indices, Maps
from madmatch.physics.optics.beamline import Beamline
from madmatch.physics.optics.radiation import loss_in
from madmatch.physics.reference import Reference

JUST_IN = 1e-30  # a share of the length that has passed the entrance face, and no more


def partial_maps(
    line: Beamline, rows: Indices, shares: Array | None, reference: Reference, entrance: Array
) -> Maps:
    """Return the maps through `shares` of the lengths of `rows`, or else to their centres, each
    expanded about its `entrance` orbit.
    """
    maps = Maps.identity(np.zeros(len(rows)))
    for model, chosen, parameters in _by_model(line, rows):
        if shares is None:
            expand = model.first_half or model.about
        else:
            expand, parameters = model.about, _shortened(model, parameters, shares[chosen])
        maps.put(chosen, expand(parameters, reference, entrance[chosen]))
    return maps


def radiating_maps(
    line: Beamline, rows: Indices, shares: Array | None, reference: Reference, entrance: Array
) -> Maps:
    """Return partial maps with the energy losses that MAD-X takes at the ends of each part.

    They are those of the whole magnet, except in a solenoid and in an interpolated bend. A centre
    has only that at the entrance, except in a solenoid.
    """

    def after_loss(end: int, orbit: Array) -> Array:
        orbit = orbit.copy()
        for model, chosen, values in _by_model(line, rows):
            assert model.radiation is not None
            if model.radiation.by_part and shares is not None:
                values = _shortened(model, values, shares[chosen])
            elif model.radiation.by_half:
                values[0] /= 2
            elif shares is None and end == EXIT and model.first_half is not None:
                continue
            orbit[chosen] = loss_in(model, end).about(values, reference, orbit[chosen]).orbit
        return orbit

    inside = partial_maps(line, rows, shares, reference, after_loss(ENTRANCE, entrance))
    return inside._replace(orbit=after_loss(EXIT, inside.orbit))


def _by_model(line: Beamline, rows: Indices) -> Iterator[tuple[ElementModel, Indices, Array]]:
    """Yield each model among the rows, which of them have it, and a copy of their parameters."""
    for model, members, parameter_set, values in line.groups:
        position = members.searchsorted(rows).clip(max=len(members) - 1)
        chosen = np.flatnonzero(members[position] == rows)
        if len(chosen):
            yield model, chosen, values[:, parameter_set[position[chosen]]]


def _shortened(model: ElementModel, values: Array, shares: Array) -> Array:
    """As in MAD-X, a kicker or octupole keeps its whole kick; a cavity or matrix is not cut."""
    if model.can_be_cut:
        values[0] *= shares
    if model.shorten:
        model.shorten(values, shares)
    return values
