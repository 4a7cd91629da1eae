"""The size of a first step for each variable, which NLopt's local methods take as its unit."""

from __future__ import annotations

import numpy as np

from madmatch.matching.problem import Point, Vector
from madmatch.matching.search import Search

FIRST_STEP = 0.1  # relative
_WEAK = 0.5  # of the strongest variable's effect
_FAINT = 1e-3  # of the value that it acts on


def given_steps(search: Search) -> Vector:
    return np.array([abs(variable.step) for variable in search.problem.variables])


def first_steps(search: Search, x: Vector) -> Vector:
    room, given = search.limits.upper - search.limits.lower, given_steps(search)
    size = np.maximum(np.abs(x), np.abs(search.limits.start))
    # Limits tell the scale too, unless they are only there to be far away.
    by_limits = np.where(size < 1e-6 * room, room, np.clip(room / 4, size, 5 * size))
    steps = FIRST_STEP * np.where(np.isfinite(room), by_limits, size)
    steps = np.where(steps > 0, steps, steps.max() or FIRST_STEP)
    # A `step` that was chosen for finite differences may be far too small.
    steps = np.where(given > 0, np.maximum(given, 1e-2 * steps), steps)
    return np.where(room > 0, np.minimum(steps, room / 4), 1.0)


def probed_steps(search: Search, start: Point) -> Vector:
    """A small value may be the variable's scale, or an accident. Its effect tells which."""
    steps, limits = first_steps(search, start.x), search.limits
    ceilings = np.minimum(max(steps.max(), FIRST_STEP), (limits.upper - limits.lower) / 4)
    doubtful = np.flatnonzero((5 * steps <= ceilings) & (given_steps(search) == 0)).tolist()
    if not doubtful or limits.moves_limited:
        return steps

    def effect(index: int, step: float) -> Vector | None:
        x = start.x.copy()
        x[index] += step if x[index] + step <= limits.upper[index] else -step
        point = search.evaluate(x)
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
