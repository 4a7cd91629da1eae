"""Points that are close enough for a curve through them to look smooth."""

from __future__ import annotations

import numpy as np

from madmatch.physics.elements import CAVITY, QUADRUPOLE
from madmatch.physics.optics.observation import Points
from madmatch.physics.optics.partial import JUST_IN
from madmatch.physics.optics.twiss import Twiss

_EVEN_POINTS = 800
_IN_LENS = np.array([0.25, 0.5, 0.75])  # beta peaks in a quadrupole, however short that is


def smooth_points(twiss: Twiss, start: float, stop: float) -> Points:
    """Every exit, and between `start` and `stop` in s also points inside the rows."""
    lengths = twiss.line.lengths
    exits = np.arange(len(lengths))
    # Radiation is not modelled up to a point inside an element.
    if twiss.reference.radius or not start < stop:
        return Points(exits)
    ends = lengths.cumsum()
    s, slack = np.linspace(start, stop, _EVEN_POINTS), 1e-12 * (stop - start)
    # The maximum keeps the search sound where a negative drift steps back.
    rows = np.maximum.accumulate(ends).searchsorted(s + slack).clip(max=len(ends) - 1)
    with np.errstate(all="ignore"):
        shares = np.maximum(1 - (ends[rows] - s) / lengths[rows], JUST_IN)
    if (group := twiss.line.group(QUADRUPOLE)) is not None:
        lenses = group.rows[(ends[group.rows] > start) & ((ends - lengths)[group.rows] < stop)]
        rows = np.append(rows, lenses.repeat(len(_IN_LENS)))
        shares = np.append(shares, np.tile(_IN_LENS, len(lenses)))

    can_cut = lengths > 0
    for model, members, _, _ in twiss.line.groups:
        if model is CAVITY or model.first_half is None:
            can_cut[members] &= ~twiss.steps.are_elements(members)
    inside = can_cut[rows] & (shares < 1)
    rows, shares = np.append(rows[inside], exits), np.append(shares[inside], np.ones(len(exits)))
    order = np.lexsort((shares, rows))
    return Points(rows[order], shares[order])
