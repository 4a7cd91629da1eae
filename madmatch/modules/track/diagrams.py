"""What `--plot` shows of a tracking run."""

from __future__ import annotations

import numpy as np

from madmatch.modules.track.tables import Outcome
from madmatch.report.plots.content import Diagram, Panel, Series
from madmatch.tables.formats import counted

_MOST_POINTS = 200_000
_MOST_COLOURED = 24  # particles; more share one colour
_PLANES = (("x (mm)", "px (mrad)"), ("y (mm)", "py (mrad)"), ("t (mm)", "pt (10⁻³)"))


def phase_space_diagram(outcome: Outcome) -> Diagram:
    recording, count = outcome.recording, len(outcome.start)
    stride = 1 + len(recording.turns) * count // _MOST_POINTS
    turns = recording.read(slice(None, None, stride), -1) - outcome.orbits[-1]
    points = 1e3 * np.concatenate([outcome.start[None], turns])
    groups = points.swapaxes(0, 1) if count <= _MOST_COLOURED else points.reshape(1, -1, 6)
    oscillates = bool((np.abs(points[1:, :, 5] - points[0, :, 5]) > 0).any())
    panels = [
        Panel(
            *labels,
            [Series("", each[:, 2 * plane], each[:, 2 * plane + 1], "points") for each in groups],
        )
        for plane, labels in enumerate(_PLANES[: 2 + oscillates])
    ]
    done = f"{counted(count, 'particle')}, {counted(outcome.bunch.turns, 'turn')}"
    return Diagram(f"Phase space at the end of {outcome.section.layout.name}: {done}", panels, True)


def losses_diagram(outcome: Outcome) -> Diagram:
    lost, total = outcome.lost, len(outcome.start)
    places, counts = np.unique(outcome.final_s[lost], return_counts=True)
    ends = Series("", np.array([0, outcome.section.layout.length]), np.zeros(2), "bars")
    turns = Series("", outcome.final_s[lost], outcome.bunch.lost_turn[lost].astype(float), "points")
    return Diagram(
        f"Losses: {len(lost):,} of {counted(total, 'particle')}",
        [
            Panel("", "particles lost", [Series("", places, counts.astype(float), "bars"), ends]),
            Panel("s (m)", "turn", [turns]),
        ],
    )
