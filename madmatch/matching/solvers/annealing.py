"""Simulated annealing, with the step control of A. Corana and others (1987).

The temperature applies to the logarithm of the penalty, so that no scale has to be chosen.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.matching.limits import first_steps
from madmatch.matching.result import Status
from madmatch.matching.search import Search
from madmatch.matching.solvers import levenberg

_HOT, _COLD = 1.0, 1e-2
_ANNEALING_SHARE = 0.8  # of the calls
_GROWTH = 1.2  # of a step that was accepted; a refused one shrinks as much, so half succeed


def anneal(search: Search, calls: int) -> Status:
    """Minimise the penalty by simulated annealing, within `calls` evaluations.

    Annealing finds the valley but hardly its floor, so the last calls go to a descent.
    """
    assert search.best is not None
    last_call, point, limits = search.calls + calls, search.best, search.limits
    limits.one_way = False
    random = np.random.default_rng(0)
    steps, room = first_steps(limits, point.x), limits.upper - limits.lower
    free = np.flatnonzero(room > 0)
    for trial, temperature in enumerate(np.geomspace(_HOT, _COLD, int(_ANNEALING_SHARE * calls))):
        if search.solved(search.best) or not point.penalty:
            break
        index, x = free[trial % len(free)], point.x.copy()
        x[index] += steps[index] * random.standard_cauchy()  # whose tails reach other valleys
        found = search.evaluate(np.clip(x, *limits.around(point.x)))
        allowed = point.penalty * math.exp(temperature * random.exponential())
        if found is not None and found is not point and found.penalty <= allowed:
            point, steps[index] = found, min(steps[index] * _GROWTH, room[index])
        else:
            steps[index] /= _GROWTH
    return levenberg.lmdif(search, last_call - search.calls)
