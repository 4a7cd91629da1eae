"""The `dynap` command: the tunes, the smear and the Lyapunov exponent of tracked particles."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import command
from madmatch.interpreter.executor import Interpreter
from madmatch.modules.track.apertures import checked_limits
from madmatch.modules.track.commands import THIN_RING, open_study, starting_points
from madmatch.modules.track.running import Run, publish_summary
from madmatch.modules.twiss.compute import TwissState
from madmatch.physics.maps import Array, X, Y
from madmatch.physics.optics.twiss import ORBIT
from madmatch.physics.tracking.analysis import lyapunov_exponent, phase_distances, tune
from madmatch.tables.table import StoredTable

_FEWEST_TURNS, _MOST_TURNS = 64, 2**24
_INVARIANTS = [f"w{plane}{end}" for plane in ("x", "y", "xy") for end in ("min", "max")]
_COLUMNS = ["dktrturns", *(f"{name}end" for name in ORBIT), *_INVARIANTS, "smear", "lyapunov"]
_TUNE_COLUMNS = ["x", "y", "tunx", "tuny", "dtune"]


@command(
    "dynap",
    ignored="orbit damp quantum",
    example=THIN_RING + "track; start, x=1e-3, y=1e-3; dynap, fastune, turns=128; endtrack;",
    notes={
        "turns": "at least 64",
        "fastune": "also make the table dynaptune",
        "lyapunov": "the distance in x at which each particle's companion starts",
        "maxaper": "with track, aperture: the largest x, px, y, py, t and pt",
    },
)
def dynap(
    run: Interpreter,
    *,
    turns: int = _FEWEST_TURNS,
    fastune: bool = False,
    lyapunov: float = 1e-7,
    maxaper: Argument | None = None,
) -> None:
    """Track each particle with a close companion, and put their analysis into the table dynap.

    As in MAD-X, a row's least and largest invariants include those of the rows before it.
    """
    study = replace(open_study(run, "dynap"), observed=())
    if turns < _FEWEST_TURNS:
        run.warn(f"as in MAD-X, dynap tracks at least {_FEWEST_TURNS} turns", routine=True)
    if turns > _MOST_TURNS or not math.isfinite(lyapunov):
        raise DeckError(f"turns must be at most {_MOST_TURNS:,}, and lyapunov finite")
    turns, start = max(turns, _FEWEST_TURNS), starting_points(run, study).repeat(2, axis=0)
    start[1::2, X] += lyapunov
    limits = checked_limits([each.number() for each in maxaper.entries()] if maxaper else [])
    job = Run(run, study, start, turns, 1, limits, record=True)
    job.track()
    outcome, to_normal = job.outcome, np.linalg.inv(study.lattice.eigenvectors()).T
    publish_summary(run, study, outcome)

    rows: list[list[float]] = []
    tune_rows, lines = [], []
    least, largest = np.full(3, np.inf), np.zeros(3)
    for first in range(0, len(start), 2):
        if outcome.bunch.is_lost[first : first + 2].any():
            run.warn("a particle is lost, so the tables of dynap have no row for it")
            continue
        points = outcome.recording.read(slice(None), -1, slice(first, first + 2))
        normal = (points - outcome.orbits[-1]) @ to_normal
        signals: Array = normal[..., 0:4:2] - 1j * normal[..., 1:4:2]  # (turns, the pair, planes)
        invariants = np.abs(signals) ** 2
        invariants = np.concatenate([invariants, invariants.sum(axis=2, keepdims=True)], axis=2)
        # The smear does not yet count the companion.
        sums = np.array([*invariants[:, 0, 2], *([least[2], largest[2]] if rows else [])])
        smear = 2 * np.ptp(sums) / (sums.max() + sums.min() or 1.0)
        least = np.minimum(least, invariants.min(axis=(0, 1)))
        largest = np.maximum(largest, invariants.max(axis=(0, 1)))
        distances = phase_distances(signals[:, 0], signals[:, 1])
        extremes = np.column_stack([least, largest]).ravel()
        rows.append([turns, *[0.0] * 6, *extremes, smear, lyapunov_exponent(distances)])
        if fastune:
            tune_rows.append([*outcome.start[first, [X, Y]], *_tunes(signals[:, 0])])
        lines += [f"{turn:12} {each:24.16E}" for turn, each in enumerate(distances.tolist(), 1)]
    run.add_table(_table("dynap", _COLUMNS, rows))
    run.add_table(_table("dynaptune", _TUNE_COLUMNS, tune_rows))
    if not run.state.of(TwissState).trying:
        run.files.write("lyapunov.data", lines)


def _tunes(signals: Array) -> list[float]:
    """Return both tunes, and how far they move from the first half of the turns to the second."""
    half = len(signals) // 2
    changes = [tune(signals[:half, i]) - tune(signals[half : 2 * half, i]) for i in (0, 1)]
    return [tune(signals[:, 0]), tune(signals[:, 1]), math.hypot(*changes)]


def _table(name: str, columns: list[str], rows: list[list[float]]) -> StoredTable:
    values = np.array(rows, float).reshape(-1, len(columns)).T.tolist()
    return StoredTable(name, name, dict(zip(columns, values, strict=True)), {}, columns)
