"""The NLopt back end: how each family of its algorithms is scaled, restarted and stopped."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from madmatch.matching.limits import FIRST_STEP, calibrated_steps, first_steps
from madmatch.matching.methods import Method
from madmatch.matching.problem import EPSILON, Mask, Point, Vector
from madmatch.matching.result import CONVERGED, Status
from madmatch.matching.search import Search
from madmatch.matching.solvers.nlopt_binding import Frame, Run, Tolerances, seed
from madmatch.matching.solvers.sqp import restore

_WORTH_A_RESTART = 1e-6  # the relative gain of a run after which another one is tried
_NEAR = 1e-7  # in first steps; so close to a minimum, its values differ by round-off
_BAND = 5e-3  # the share of the region that counts as on an equality
_ZOOM = 1e-3  # of the last runs of a method that stops well short of round-off
_GENTLE = 0.1
_DEPENDENT = 1e-6
_ROUGH = 1e-7  # the relative accuracy of each local search of a global method


def simplex(search: Search, calls: int) -> Status:
    """Run Nelder and Mead's method, and restart it whenever its simplex has collapsed."""

    def units(start: Point) -> Vector:
        # A `step` is often chosen for finite differences, and is then far too small for a simplex.
        sizes = np.maximum(search.limits.given_steps, 1e-2 * np.abs(start.x))
        room = (search.limits.upper - search.limits.lower) / 2
        sizes = np.minimum(np.where(sizes > 0, sizes, 1e-4), room)
        return np.where(sizes > 0, sizes, 1.0)

    return _restarting(search, "LN_NELDERMEAD", units, calls)


def migrad(search: Search, calls: int) -> Status:
    """Run a variable-metric method, as MINUIT does: NLopt's SLSQP, whose metric is BFGS."""
    return _restarting(search, "LD_SLSQP", lambda start: _natural_units(search, start), calls)


def _restarting(
    search: Search, algorithm: str, units: Callable[[Point], Vector], calls: int
) -> Status:
    last_call = search.calls + calls
    previous = math.inf
    while (best := search.best) is not None and not search.solved(best):
        if search.calls >= last_call:
            return Status.MAXCALL
        if best.penalty >= (1 - _WORTH_A_RESTART) * previous:
            return Status.XTOL
        previous = best.penalty
        frame = Frame(best.x, units(best), best.penalty, *search.limits.around(best.x))
        xtol = np.maximum(search.rules.xtol, np.maximum(search.rules.xrtol, 1e-15) * np.abs(best.x))
        tolerances = Tolerances(xtol, 1e-13, frtol=1e-14)
        Run(search, algorithm, frame, tolerances, _patience(search), last_call).start_at(best.x)
        assert search.best is not None
        search.rules.after_step(best, search.best)
    return Status.FMIN


def _natural_units(search: Search, start: Point) -> Vector:
    """Return units in which the penalty's curvature over its value is 1 along every axis."""
    norms = np.linalg.norm(search.jacobian(start), axis=0)
    return math.sqrt(start.penalty / 2) / np.where(norms > 0, norms, 1.0)


def _patience(search: Search, is_global: bool = False) -> int:
    return (2000 if is_global else 200) * (len(search.limits.start) + 1)


def minimise(search: Search, method: Method, submethod: Method | None) -> Status:
    seed(search.settings.get("seed", 0))
    search.limits.one_way = False
    if method.is_global or (submethod is not None and submethod.is_global):
        return _globally(search, method, submethod)
    return _locally(search, method, submethod)


def _algorithm(search: Search, method: Method) -> str:
    limits = search.limits
    limited = limits.moves_limited or np.isfinite([limits.lower, limits.upper]).any()
    return method.bounded_as if limited and method.bounded_as else method.name


def _tolerances(
    search: Search, method: Method, frame: Frame, x: Vector, with_ftol: bool
) -> Tolerances:
    """Return the user's tolerances for NLopt, or those of round-off where there are none.

    No variable may get a looser one than its own, whatever the others have.
    """
    rules, settings, free = search.rules, search.settings, frame.lower < frame.upper
    # NLopt has one relative tolerance. A variable's looser one counts from its present value.
    relative = float(rules.xrtol[free].min(initial=1.0))
    absolute = np.maximum(rules.xtol, rules.xrtol * np.abs(x) * (rules.xrtol > relative))
    absolute = np.maximum(absolute, 4 * EPSILON * frame.units)
    if method.one_tolerance:
        absolute = (absolute / frame.units)[free].min(initial=1.0) * frame.units
    with_ftol &= search.problem.has_objective
    return Tolerances(
        absolute,
        max(relative, 4 * EPSILON),
        settings.get("ftol", 0.0) * with_ftol,
        settings.get("frtol", 0.0) * with_ftol,
    )


def _constrain(run: Run, search: Search, method: Method, units: Vector) -> None:
    """Add the constraints to the run. With no objective they are in the penalty instead."""
    if not search.problem.has_objective:
        return
    counted = search.weights != 0
    equalities = counted & ~search.one_sided
    if not method.redundant_equalities and search.best is not None:
        equalities = _independent(search.jacobian(search.best) * equalities[:, None])
    widths = None
    if method.is_global and equalities.any() and search.best is not None:
        # Samples never hit an equality, so it would hide the objective.
        room = search.limits.upper - search.limits.lower
        widths = _BAND * np.linalg.norm(search.jacobian(search.best) * room, axis=1) * equalities
    factors = np.ones(len(counted))
    if method.takes_submethod and counted.any() and search.best is not None:
        # Steep constraints would make a valley in which the submethod creeps.
        slopes = np.linalg.norm(search.jacobian(search.best) * units, axis=1)
        factors = np.divide(_GENTLE, slopes, out=factors, where=slopes > 0)
    run.constrain(equalities, counted & search.one_sided, factors, widths)


def _last_call(search: Search) -> float:
    """Return the call at which a run ends: before `maxcall`, to leave calls for feasibility."""
    maxcall, reserve = search.settings.get("maxcall", 0), 4 * (len(search.limits.start) + 1)
    is_needed = search.problem.has_objective and search.problem.constraints
    return maxcall - reserve if is_needed and maxcall - search.calls > 10 * reserve else math.inf


def _independent(rows: Vector) -> Mask:
    """Mark the rows that are linearly independent of the earlier ones."""
    chosen, basis = np.zeros(len(rows), bool), np.zeros((0, rows.shape[1]))
    for index, row in enumerate(rows):
        rest = row - (basis @ row) @ basis
        if (length := np.linalg.norm(rest)) > _DEPENDENT * np.linalg.norm(row):
            chosen[index], basis = True, np.vstack([basis, rest / length])
    return chosen


def _local_frame(search: Search, start: Point, least: Vector, uses_derivatives: bool) -> Frame:
    lower, upper = search.limits.around(start.x)
    units = np.maximum(first_steps(search.limits, start.x), least)
    if not search.problem.has_objective:
        scale = start.penalty
        if uses_derivatives:
            units = np.minimum(_natural_units(search, start), 10 * units)
    elif uses_derivatives:
        units = 10 * units
        scale = float(np.linalg.norm(search.derivatives(start)[-1] * units))
    else:
        scale = abs(start.f)
    units = np.where((upper > lower) & (units > 0), np.minimum(units, (upper - lower) / 2), 1.0)
    return Frame(np.zeros(len(units)), units, scale or 1.0, lower, upper)


def _locally(search: Search, method: Method, submethod: Method | None) -> Status:
    """Run a local method, and restart it while that pays, unless a user's tolerance ended it."""
    rules, with_ftol = search.rules, True
    has_ftol = bool(search.settings.get("ftol") or search.settings.get("frtol"))
    assert search.best is not None
    least, zoom = calibrated_steps(search.limits, search.best, search.evaluate), 1.0
    point = first = search.best
    while not search.solved(point):
        before = search.best
        frame = _local_frame(search, point, least, (submethod or method).uses_derivatives)
        frame = frame._replace(units=zoom * frame.units)
        tolerances = asked = _tolerances(search, submethod or method, frame, point.x, with_ftol)
        # The many runs of a submethod cannot all go on to round-off.
        finest = method.finest if submethod is None else max(submethod.finest, _NEAR)
        tolerances = tolerances._replace(xtol=np.maximum(tolerances.xtol, finest * frame.units))
        patience = _patience(search, is_global=submethod is not None)
        near = _NEAR if submethod is None else -1.0
        run = Run(
            search,
            _algorithm(search, method),
            frame,
            tolerances,
            patience,
            _last_call(search),
            near,
        )
        if submethod is not None:
            run.delegate_to(_algorithm(search, submethod), tolerances, _patience(search))
        _constrain(run, search, method, frame.units)
        status = run.start_at(point.x)
        assert run.last is not None and before is not None
        if search.problem.has_objective and not run.last.feasible:
            restore(search, run.last)
        assert search.best is not None
        previous, point = point, search.best
        moved = (np.abs(point.x - before.x) > finest * frame.units).any()
        gained = moved and _gained(search, before, point)
        if status is Status.FTOL and not (has_ftol and with_ftol and point.feasible):
            status, gained, with_ftol = Status.ROUNDOFF, gained or (has_ftol and with_ftol), False
        if status is Status.FAILURE and point is not first:
            status = Status.ROUNDOFF  # a line search fails so at the minimum
        if status is Status.MAXCALL:
            continue  # with the calls that were held back
        if status not in CONVERGED:
            return status
        if _held_by_rmov(search, frame, point.x) and point is not previous:
            continue
        if status is Status.FTOL:
            return status
        if rules.has_xtol and status is not Status.ROUNDOFF:
            wanted = np.maximum(asked.xtol, asked.xrtol * np.abs(point.x))
            if zoom == 1 and (wanted < method.finest * frame.units).any():
                zoom = _ZOOM
                continue
            # A variable that has shrunk has a finer tolerance than the run was given.
            now = _tolerances(search, submethod or method, frame, point.x, with_ftol)
            if moved and (now.xtol < asked.xtol / 2).any():
                continue
            return status
        if not gained and method.finest and zoom == 1:
            zoom = _ZOOM
        elif not (gained or search.try_harder()):
            return status
    return Status.FMIN


def _held_by_rmov(search: Search, frame: Frame, x: Vector) -> bool:
    if not search.limits.moves_limited:
        return False
    margin = 1e-3 * (frame.upper - frame.lower)
    below = (x <= frame.lower + margin) & (frame.lower > search.limits.lower)
    return bool((below | (x >= frame.upper - margin) & (frame.upper < search.limits.upper)).any())


def _gained(search: Search, before: Point, after: Point) -> bool:
    if search.problem.has_objective and not before.feasible:
        return after.feasible or after.penalty < (1 - _WORTH_A_RESTART) * before.penalty
    return after.f < before.f - _WORTH_A_RESTART * abs(before.f)


def _globally(search: Search, method: Method, submethod: Method | None) -> Status:
    limits, settings, best = search.limits, search.settings, search.best
    room = limits.upper - limits.lower
    units = np.where(room > 0, FIRST_STEP * room, 1.0)
    if any(each and each.name.endswith("NOSCAL") for each in (method, submethod)):
        units[:] = units[room > 0].min()
    grid = (submethod if submethod and submethod.is_global else method).finest
    cost = 0.0 if best is None else abs(best.f) if search.problem.has_objective else best.penalty
    frame = Frame(np.zeros(len(units)), units, cost or 1.0, limits.lower, limits.upper, grid)
    tolerances = _tolerances(search, submethod or method, frame, limits.start, with_ftol=True)
    has_budget = settings.get("maxcall", 0) > 0 or settings.get("maxtime", 0) > 0
    patience = _patience(search, is_global=True)
    run = Run(
        search,
        method.name,
        frame,
        tolerances,
        math.inf if has_budget else patience,
        _last_call(search),
    )
    if submethod is not None:
        rough = tolerances._replace(xtol=np.maximum(tolerances.xtol, _ROUGH * room))
        most_calls = patience if submethod.is_global else _patience(search)
        run.delegate_to(_algorithm(search, submethod), rough, most_calls)
    _constrain(run, search, method, units)
    status = run.start_at(limits.start, method.obeys_stop)
    if search.problem.has_objective and search.best is not None:
        restore(search, run.leader or search.best)
    return status
