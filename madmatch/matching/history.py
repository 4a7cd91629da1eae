"""The points that a match has passed through."""

from __future__ import annotations

from typing import NamedTuple

from madmatch.matching.problem import Vector


class Step(NamedTuple):
    """A point that was the best of its method when it was found."""

    method: str
    call: int  # counted through all methods of the match
    names: tuple[str, ...]  # of the variables in `x`
    x: Vector
    penalty: float
    objective: float | None
    unmet: int  # constraints

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.x.tolist(), strict=True))

    def repeats(self, other: Step) -> bool:
        """As the start of a method does the end of the last."""
        mine, theirs = ((s.names, s.x.tolist(), s.penalty, s.objective) for s in (self, other))
        return mine == theirs
