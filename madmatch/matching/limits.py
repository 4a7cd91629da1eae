"""Where the variables may go: at all, and in one step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from madmatch.matching.problem import Variable, Vector


class Limits:
    """A `slope` makes the start a limit. While `one_way`, it makes each point reached one too."""

    def __init__(self, variables: Sequence[Variable], start: Vector, one_way: bool) -> None:
        lower = np.array([variable.lower for variable in variables], float)
        upper = np.array([variable.upper for variable in variables], float)
        self._slopes = np.array([variable.slope for variable in variables])
        self._moves = np.array([variable.rmov for variable in variables], float)
        origins = [
            x if v.origin is None else v.origin for v, x in zip(variables, start, strict=True)
        ]
        self.lower = np.where(self._slopes > 0, np.clip(origins, lower, upper), lower)
        self.upper = np.where(self._slopes < 0, np.clip(origins, lower, upper), upper)
        off = np.array([variable.off for variable in variables], bool)
        self.lower, self.upper = np.where(off, start, self.lower), np.where(off, start, self.upper)
        self.start = self.clip(start)
        self.one_way = one_way and bool(self._slopes.any())
        self.moves_limited = bool(np.isfinite(self._moves).any())

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def around(self, x: Vector) -> tuple[Vector, Vector]:
        """Of one step from `x`."""
        lower, upper = self.lower, self.upper
        if self.one_way:
            lower = np.where(self._slopes > 0, x, lower)
            upper = np.where(self._slopes < 0, x, upper)
        if self.moves_limited:
            # Relative to zero there is no room at all, so that first step is free.
            room = np.where(x == 0, np.inf, np.abs(x)) * self._moves
            lower, upper = np.maximum(lower, x - room), np.minimum(upper, x + room)
        return lower, upper
