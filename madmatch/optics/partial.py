"""The maps from the entrances of elements to points inside them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from madmatch.optics.beamline import Beamline
from madmatch.optics.elements import BEND, CAVITY, OCTUPOLE, SOLENOID, Kind
from madmatch.optics.maps import Array, Indices, Maps
from madmatch.optics.radiation import ENTRANCE, EXIT, loss_in
from madmatch.optics.reference import Reference

JUST_IN = 1e-30  # a share of the length that has passed the entrance face, and no more


def partial_maps(
    line: Beamline, rows: Indices, shares: Array | None, reference: Reference, entrance: Array
) -> Maps:
    """Through `shares` of the lengths of `rows`, or to their centres, about each `entrance`."""
    maps = Maps.identity(np.zeros(len(rows)))
    for kind, chosen, parameters in _by_kind(line, rows):
        if shares is None:
            expand = kind.first_half or kind.about
        else:
            expand, parameters = kind.about, _shortened(kind, parameters, shares[chosen])
        maps.put(chosen, expand(parameters, reference, entrance[chosen]))
    return maps


def radiating_maps(
    line: Beamline, rows: Indices, shares: Array | None, reference: Reference, entrance: Array
) -> Maps:
    """As `partial_maps`, with the losses of energy that MAD-X takes at the ends of each part.

    They are those of the whole magnet, except in a solenoid and in an interpolated bend. A centre
    has only that at the entrance, except in a solenoid.
    """

    def after_loss(end: int, orbit: Array) -> Array:
        orbit = orbit.copy()
        for kind, chosen, values in _by_kind(line, rows):
            if kind in (BEND, SOLENOID) and shares is not None:
                values = _shortened(kind, values, shares[chosen])
            elif kind is SOLENOID:
                values[0] /= 2
            elif shares is None and end == EXIT and kind.first_half is not None:
                continue
            orbit[chosen] = loss_in(kind, end).about(values, reference, orbit[chosen]).orbit
        return orbit

    inside = partial_maps(line, rows, shares, reference, after_loss(ENTRANCE, entrance))
    return inside._replace(orbit=after_loss(EXIT, inside.orbit))


def _by_kind(line: Beamline, rows: Indices) -> Iterator[tuple[Kind, Indices, Array]]:
    """Each kind among the rows, with which of them have it, and a copy of their parameters."""
    for kind, members, design, values in line.families:
        position = members.searchsorted(rows).clip(max=len(members) - 1)
        chosen = np.flatnonzero(members[position] == rows)
        if len(chosen):
            yield kind, chosen, values[:, design[position[chosen]]]


def _shortened(kind: Kind, values: Array, shares: Array) -> Array:
    """As in MAD-X, a kicker or octupole keeps its whole kick; a cavity or matrix is not cut."""
    if kind is not CAVITY and kind.first_half is not None:
        values[0] *= shares
    if kind is OCTUPOLE:
        values[[kind.parameters.index(name) for name in ("k3", "k3s")]] /= shares
    if kind is BEND:
        angle, rectangular, no_exit = map(
            kind.parameters.index, ("angle", "rectangular", "no_exit")
        )
        values[angle] *= shares
        values[rectangular] /= shares  # the faces keep their share of the whole angle
        values[no_exit, shares < 1] = 1
    return values
