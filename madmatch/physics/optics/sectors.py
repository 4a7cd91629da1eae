"""The second-order maps between the exits of chosen rows, in the form in which MAD-X lists them.

R and T are expanded about the orbit. The kick K is that of the same polynomial about the axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.maps import Array, Indices, Maps, apply, contract, substitute, transform
from madmatch.physics.optics.observation import Observation
from madmatch.physics.optics.twiss import ORBIT, Twiss


class Form(NamedTuple):
    accumulated: bool  # each map starts at the start of the line
    pure: bool  # R too is that about the axis


def sector_maps(twiss: Twiss, ends: Indices, form: Form) -> Maps:
    if not len(ends):
        return Maps.identity(np.zeros(0))
    places = Observation(twiss, ends)
    exits = np.stack([places.column(name) for name in ORBIT], axis=1)
    entrances = np.vstack([twiss.orbit[:1], exits])[:-1]
    maps = _joined(*_pieces(twiss, places))._replace(orbit=exits)
    if not form.accumulated:
        return _listed(maps, entrances, form.pure)
    # As in MAD-X, the orbit that is taken out is that at the start of the latest sector.
    for index in range(len(ends)):
        here = np.array([index])
        total = maps.take(here - 1).then(maps.take(here)) if index else maps.take(here)
        maps.put(here, _listed(total, entrances[here], form.pure))
    return maps


def _listed(maps: Maps, entrances: Array, pure: bool) -> Maps:
    slope = contract(maps.t, entrances)
    kicks = maps.orbit - apply(maps.r - slope, entrances)
    return Maps(kicks, maps.r - 2 * slope if pure else maps.r, maps.t)


def _pieces(twiss: Twiss, places: Observation) -> tuple[Maps, Array, Indices]:
    """Return the steps, with their gaps cut at the places.

    With them come the matrices that take earlier second-order terms through each piece, which in
    MAD-X leave the changes of frame out, and the sector to which each piece belongs.
    """
    step_maps, count = twiss.step_maps, int(places.boundary.max(initial=0))
    step = np.append(places.boundary, np.arange(count))
    order = step.argsort(kind="stable")
    step, is_place = step[order], order < len(places.rows)
    end = np.append(places.gap, twiss.steps.gaps[:count])[order]
    start = np.where(np.roll(is_place, 1) & (np.arange(len(end)) > 0), np.roll(end, 1), 0.0)
    entrance = drift.track(start, twiss.reference, twiss.orbit[step])[0]

    elements = Maps.identity(end)
    elements.r[~is_place] = step_maps.r_element[:count]
    elements.t[~is_place] = step_maps.t_element[:count]
    gaps = drift.drift_about(end - start, twiss.reference, entrance)
    pieces, shifts = gaps.then(elements), twiss.steps.frame_changes[step] & ~is_place
    pieces.t[shifts] = gaps.t[shifts]
    return pieces, np.where(shifts[:, None, None], gaps.r, pieces.r), is_place.cumsum() - is_place


def _joined(maps: Maps, onward: Array, sector: Indices) -> Maps:
    """Compose one map for each sector, by joining neighbours in log n batched steps."""
    while True:
        leads = (np.arange(len(sector)) - sector.searchsorted(sector)) % 2 == 0
        follows = np.flatnonzero(~leads)
        if not len(follows):
            return maps
        first, second = maps.take(follows - 1), maps.take(follows)
        maps.r[follows - 1] = second.r @ first.r
        maps.t[follows - 1] = transform(onward[follows], first.t) + substitute(second.t, first.r)
        onward[follows - 1] = onward[follows] @ onward[follows - 1]
        maps, onward, sector = maps.take(leads), onward[leads], sector[leads]
