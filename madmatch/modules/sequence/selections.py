"""The rows and points that selections choose for errors, sector maps and interpolation."""

from __future__ import annotations

import math

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.layout import Layout, Section
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Place, Sequence
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.observation import Points
from madmatch.physics.optics.partial import JUST_IN

_MOST_POINTS = 1_000_000


def chosen_rows(run: Interpreter, flag: str, section: Section) -> Indices:
    """Return the rows that the selections for `flag` choose. Without any, there are none."""
    chosen = np.zeros(section.size, bool)
    for selection in sorted(run.state.selections.get(flag, ()), key=lambda each: not each.keep):
        rows = _rows(run, selection, section)
        if not selection.keep and chosen[rows].any():
            run.warn(f"MAD-X ignores deselect, flag={flag}; madmatch applies it")
        chosen[rows] = selection.keep
    if _repeats_in_sub_sequences(run, section.layout, section.rows[chosen]):
        text = "MAD-X would choose only the first occurrence of an element in sub-sequences"
        run.warn(text, hint="flatten the sequence first")
    return np.flatnonzero(chosen)


def _rows(run: Interpreter, selection: Selection, section: Section) -> Indices:
    try:
        return selection.rows(section)
    except DeckError as error:
        run.warn(f"{error.text}, so a selection is ignored", hint=error.hint, routine=True)
        return np.zeros(0, np.intp)


def _repeats_in_sub_sequences(run: Interpreter, layout: Layout, rows: Indices) -> bool:
    sequence = run.state.machine.beamlines.get(layout.name)
    return (
        isinstance(sequence, Sequence)
        and any(isinstance(placement.item, Sequence) for placement in sequence.placements)
        and any(layout.find(Place(layout.names[row])) not in (row, None) for row in rows.tolist())
    )


def interpolation_points(run: Interpreter, section: Section) -> Points | None:
    """Return the points that `select, flag=interpolate` asks for, or None if all are exits.

    The last selection of an element counts.
    """
    if not run.state.selections.get("interpolate"):
        return None
    lengths = section.layout.lengths[section.rows].tolist()
    latest = {
        row: selection
        for selection in run.state.selections["interpolate"]
        for row in _rows(run, selection, section).tolist()
        if lengths[row] or not _count(selection, 0.0)
    }
    counts = np.ones(section.size)
    counts[list(latest)] = [_count(selection, lengths[row]) for row, selection in latest.items()]
    if not counts.sum() <= _MOST_POINTS:
        raise DeckError(f"the selections ask for more than {_MOST_POINTS} interpolated points")
    shares = [np.ones(1)] * section.size
    for row, selection in latest.items():
        shares[row] = _shares(selection, int(counts[row]))
    points = Points(np.arange(section.size).repeat(counts.astype(int)), np.concatenate(shares))
    return points if any(each.tolist() != [1] for each in shares) else None


def _count(selection: Selection, length: float) -> float:
    if selection.at is not None:
        return len(selection.at)
    if selection.step is not None and selection.step > 0:
        return max(float(np.floor(length / selection.step)), 1)
    return 1 if selection.slices is None else max(selection.slices, 0)


def _shares(selection: Selection, count: int) -> Array:
    if not all(map(math.isfinite, selection.at or ())):
        raise DeckError("the points of select, flag=interpolate must be finite numbers")
    shares = np.array(selection.at) if selection.at is not None else np.arange(1, count + 1) / count
    shares[shares == 0] = JUST_IN
    return shares
