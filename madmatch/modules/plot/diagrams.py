"""Pictures that modules other than the match offer to `--plot`."""

from __future__ import annotations

from collections.abc import Callable

from madmatch.interpreter.context import Context
from madmatch.report.plots.content import Diagram
from madmatch.state.deck_state import LastingState


class Diagrams(LastingState):
    def __init__(self) -> None:
        self.wanted = False
        self.latest: dict[str, Diagram] = {}  # by a name, which goes into that of the file


def offer(run: Context, name: str, diagram: Callable[[], Diagram]) -> None:
    """Keep a diagram in place of the last of this name. It is only built if `--plot` is given."""
    diagrams = run.state.of(Diagrams)
    if diagrams.wanted and not run.mode.muted:
        diagrams.latest[name] = diagram()
