"""The bounds and the scales of the variables.

`Limits` says where the variables may go, both overall and in one step. The scale of a variable is
the size of its first step, which annealing and NLopt's local methods take as their unit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from madmatch.matching.problem import Point, Variable, Vector

FIRST_STEP = 0.1  # relative
_WEAK = 0.5  # of the strongest variable's effect
_FAINT = 1e-3  # of the value that it acts on


class Limits:
    """A `slope` makes the start a limit. While `one_way`, it makes each point reached one too."""

    def __init__(self, variables: Sequence[Variable], start: Vector, one_way: bool) -> None:
        lower = np.array([variable.lower for variable in variables], float)
        upper = np.array([variable.upper for variable in variables], float)
        self._slopes = np.array([variable.slope for variable in variables])
        self._moves = np.array([variable.rmov for variable in variables], float)
        self.given_steps = np.array([abs(variable.step) for variable in variables])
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
        """Return the lower and upper bounds of one step from `x`."""
        lower, upper = self.lower, self.upper
        if self.one_way:
            lower = np.where(self._slopes > 0, x, lower)
            upper = np.where(self._slopes < 0, x, upper)
        if self.moves_limited:
            # Relative to zero there is no room at all, so that first step is free.
            room = np.where(x == 0, np.inf, np.abs(x)) * self._moves
            lower, upper = np.maximum(lower, x - room), np.minimum(upper, x + room)
        return lower, upper


def first_steps(limits: Limits, x: Vector) -> Vector:
    """Choose each variable's first step from its value, its limits and its `step`."""
    room, given = limits.upper - limits.lower, limits.given_steps
    size = np.maximum(np.abs(x), np.abs(limits.start))
    # Limits tell the scale too, unless they are only there to be far away.
    by_limits = np.where(size < 1e-6 * room, room, np.clip(room / 4, size, 5 * size))
    steps = FIRST_STEP * np.where(np.isfinite(room), by_limits, size)
    steps = np.where(steps > 0, steps, steps.max() or FIRST_STEP)
    # A `step` that was chosen for finite differences may be far too small.
    steps = np.where(given > 0, np.maximum(given, 1e-2 * steps), steps)
    return np.where(room > 0, np.minimum(steps, room / 4), 1.0)


def calibrated_steps(
    limits: Limits, start: Point, evaluate: Callable[[Vector], Point | None]
) -> Vector:
    """Return first steps, enlarged for the variables on which they have too little effect.

    A small value may be the variable's scale, or an accident. Its effect tells which.
    """
    steps = first_steps(limits, start.x)
    ceilings = np.minimum(max(steps.max(), FIRST_STEP), (limits.upper - limits.lower) / 4)
    doubtful = np.flatnonzero((5 * steps <= ceilings) & (limits.given_steps == 0)).tolist()
    if not doubtful or limits.moves_limited:
        return steps

    def effect(index: int, step: float) -> Vector | None:
        x = start.x.copy()
        x[index] += step if x[index] + step <= limits.upper[index] else -step
        point = evaluate(x)
        return None if point is None else np.abs(point.values - start.values)

    effects = [effect(index, step) for index, step in enumerate(steps.tolist())]
    for _ in range(2):  # the strongest may have grown too
        strongest = np.max([0 * start.values, *(e for e in effects if e is not None)], axis=0)
        enough = np.maximum(_WEAK * strongest, _FAINT * np.abs(start.values))
        for index in doubtful:
            found = effects[index]
            while found is not None and (found <= enough).all() and steps[index] < ceilings[index]:
                factor = np.clip((enough[found > 0] / found[found > 0]).min(initial=1e3), 2, 1e3)
                step = min(factor * steps[index], ceilings[index])
                if (found := effect(index, step)) is not None:
                    steps[index], effects[index] = step, found
    return steps
