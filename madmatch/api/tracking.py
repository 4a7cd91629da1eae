"""Tracking from Python: an array of particles goes in, and arrays come out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.track.apertures import MAXAPER
from madmatch.modules.track.lattice import Lattice, Physics
from madmatch.modules.track.running import Run, Study
from madmatch.physics.optics.beamline import OpticsFailure


class Tracks(NamedTuple):
    """What `Interpreter.track` returns. A row of coordinates is x, px, y, py, t, pt."""

    final: NDArray[np.float64]  # a row for each particle; a lost one's is from just before
    lost_turn: NDArray[np.intp]  # counted from 1, and 0 for a survivor
    lost_at: list[str]  # the element, or "" for a survivor
    turns: NDArray[np.intp]  # those that were kept
    history: NDArray[np.float64]  # (those turns, particles, 6), and NaN after a loss


def track_array(
    run: Interpreter, particles: ArrayLike, turns: int, every: int, onepass: bool, aperture: bool
) -> Tracks:
    start = np.atleast_2d(np.asarray(particles, float))
    if start.ndim != 2 or start.shape[1] != 6 or not np.isfinite(start).all():
        raise ValueError("particles must be rows of six finite numbers: x, px, y, py, t, pt")
    if turns < 0 or every < 0:
        raise ValueError("turns and every must not be negative")
    section, physics = section_in_use(run, None), Physics(onepass=onepass, damp=True)
    try:
        study = Study(Lattice(run, section, physics), physics, aperture=aperture)
    except OpticsFailure as failure:
        raise DeckError(f"there is no orbit to track about: {failure}") from None
    job = Run(run, study, start, turns, every or 1, MAXAPER, record=bool(every))
    job.track()
    outcome, bunch = job.outcome, job.outcome.bunch
    history = outcome.recording.read(slice(None), -1) if every else np.zeros((0, *start.shape))
    return Tracks(
        bunch.points - outcome.orbits[-1],
        np.maximum(bunch.lost_turn, 0),
        [section.label(row) if row >= 0 else "" for row in bunch.lost_row.tolist()],
        every * np.arange(1, len(history) + 1),
        history - outcome.orbits[-1],
    )
