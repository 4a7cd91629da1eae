"""The NLopt back end, which minimises the penalty as one number."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from madmatch.matching.problem import Point, Status, Vector
from madmatch.matching.search import Search

_RELATIVE_XTOL = 1e-13
_WORTH_A_RESTART = 1e-6  # the relative gain of a run after which another one is tried


def simplex(search: Search, calls: int) -> Status:
    """Nelder and Mead's method, started afresh whenever its simplex has collapsed."""
    return _restarting(search, calls, _run_simplex)


def migrad(search: Search, calls: int) -> Status:
    """A variable-metric method, as in MINUIT: NLopt's SLSQP, whose metric is BFGS."""
    return _restarting(search, calls, _run_variable_metric)


def _restarting(search: Search, calls: int, run: Callable[[Search, Point, int], None]) -> Status:
    last_call = search.calls + calls
    previous = math.inf
    while (best := search.best) is not None and not search.solved(best):
        if search.calls >= last_call:
            return Status.MAXCALL
        if best.penalty >= (1 - _WORTH_A_RESTART) * previous:
            return Status.XTOL
        previous = best.penalty
        run(search, best, last_call)
    return Status.FMIN


def _run_simplex(search: Search, start: Point, last_call: int) -> None:
    # A `step` is often chosen for finite differences, and is then far too small for a simplex.
    sizes = np.maximum(search.steps, 1e-2 * np.abs(start.x))
    sizes = np.minimum(np.where(sizes > 0, sizes, 1e-4), (search.upper - search.lower) / 2)
    _minimise("LN_NELDERMEAD", search, start, np.where(sizes > 0, sizes, 1.0), last_call)


def _run_variable_metric(search: Search, start: Point, last_call: int) -> None:
    # In these units the first metric, the identity, is right along the diagonal.
    norms = np.linalg.norm(search.jacobian(start), axis=0)
    units = math.sqrt(start.penalty / 2) / np.where(norms > 0, norms, 1.0)
    _minimise("LD_SLSQP", search, start, units, last_call)


def _minimise(algorithm: str, search: Search, start: Point, units: Vector, last_call: int) -> None:
    """NLopt sees offsets from `start` in `units`, and the penalty relative to the start's."""
    import nlopt

    optimiser: Any = nlopt.opt(getattr(nlopt, algorithm), len(units))
    worst = start.penalty
    interruption: list[BaseException] = []

    def penalty(offsets: Vector, gradient: Vector) -> float:
        nonlocal worst
        point = search.evaluate(start.x + units * offsets) if offsets.any() else start
        if search.calls >= last_call or (point is not None and search.solved(point)):
            optimiser.force_stop()
        elif gradient.size and point is not None:
            slope = 2 * search.violations(point.residuals) @ search.jacobian(point)
            gradient[:] = slope * units / start.penalty
        if point is None:
            # NLopt has no notion of an invalid point, so it gets one worse than any it has seen.
            gradient[:] = 0
            return 10 * worst / start.penalty
        worst = max(worst, point.penalty)
        return point.penalty / start.penalty

    def guarded(offsets: Vector, gradient: Vector) -> float:
        # The binding does not carry Python's exceptions through reliably.
        try:
            return math.inf if interruption else penalty(offsets, gradient)
        except BaseException as error:
            interruption.append(error)
            optimiser.force_stop()
            return math.inf

    optimiser.set_min_objective(guarded)
    optimiser.set_lower_bounds((search.lower - start.x) / units)
    optimiser.set_upper_bounds((search.upper - start.x) / units)
    optimiser.set_initial_step(1.0)
    optimiser.set_xtol_rel(_RELATIVE_XTOL)
    optimiser.set_xtol_abs(1e-15 * np.abs(start.x) / units)
    optimiser.set_ftol_rel(1e-14)
    # The search holds the best point however the run ends.
    with suppress(nlopt.ForcedStop, nlopt.RoundoffLimited, nlopt.runtime_error):
        optimiser.optimize(np.zeros(len(units)))
    if interruption:
        raise interruption[0]
