"""The maps from the entrances of elements to points inside them."""

from __future__ import annotations

import numpy as np

from madmatch.optics.beamline import Beamline
from madmatch.optics.elements import BEND, CAVITY, OCTUPOLE, Kind
from madmatch.optics.maps import Array, Indices, Maps
from madmatch.optics.reference import Reference

JUST_IN = 1e-30  # a share of the length that has passed the entrance face, and no more


def partial_maps(
    line: Beamline, rows: Indices, shares: Array | None, reference: Reference, entrance: Array
) -> Maps:
    """Through `shares` of the lengths of `rows`, or to their centres, about each `entrance`."""
    maps = Maps.identity(np.zeros(len(rows)))
    for kind, members, design, values in line.families:
        position = members.searchsorted(rows).clip(max=len(members) - 1)
        chosen = np.flatnonzero(members[position] == rows)
        if not len(chosen):
            continue
        parameters = values[:, design[position[chosen]]]
        if shares is None:
            expand = kind.first_half or kind.about
        else:
            expand, parameters = kind.about, _shortened(kind, parameters, shares[chosen])
        maps.put(chosen, expand(parameters, reference, entrance[chosen]))
    return maps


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
