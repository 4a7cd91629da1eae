"""Runs a method, and decides what else to try and which point to keep."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, compress, islice
from typing import NamedTuple

import numpy as np

from madmatch.matching.diagnosis import listed
from madmatch.matching.problem import EPSILON, Mask, Point, Vector
from madmatch.matching.rescue import moves
from madmatch.matching.rescue.restarts import Rescaling, sizes_of, starting_points
from madmatch.matching.rescue.trials import STEADY, UNLIMITED, Budget, Exhausted, Trials
from madmatch.matching.result import STALLED, Finished, Restarts, Status
from madmatch.matching.search import Search

_STAND_IN_TOLERANCE = 1e-6
_VALID_TRIES = 20  # starting points, in search of a valid one
_HALVINGS = 3  # of the way to an invalid starting point
_RESTARTS = 100
_OVERDETERMINED_RESTARTS = 6  # where there is a solution only if some constraints are redundant
_FIT_RESTARTS = 20
_DEGENERATE = 1e-6  # a singular value, relative to the largest
_REPEATS = 10  # descents in a row that end in one minimum show that it is the only one
_LINEAR_REPEATS = 2  # the same, if the constraints seem to be linear
_SAME = 1e-3  # two penalties that differ by this share
_NEGLIGIBLE = 1e-5  # a weighted error, relative to the weighted target or to 1
_MOST_NEGLIGIBLE = 1e-3  # a weighted gain that is negligible is also below this
_NOISE = 1e-12  # of the largest weighted target
_WORTH_A_JUMP = 1e-2  # the share of the penalty that a distant point may have, if not a solution
_WORTH_A_MOVE = 0.98  # the same for a point that is downhill
_RESERVE, _LEAST_RESERVE, _MOST_RESERVE = 0.25, 50, 2000  # a share of the calls, and its range
_LAST_RESERVE, _LEAST_LAST_RESERVE = 0.02, 20
_FAR_OFF = 1e4  # a penalty, relative to the tolerance


class PlainMethod(NamedTuple):
    """A method as it runs without the rescue."""

    run: Callable[[Search], Status]  # from the best point, with what is left of the budget
    budget: Budget
    is_least_squares: bool = True
    may_go_on: bool = True  # or else it only needs a valid start


def run_with_rescue(search: Search, method: PlainMethod) -> Status:
    """Run the method, and rescue the search if that does not do."""
    return search.run(lambda _: _Rescue(search, method).run(), needs_start=False)


class _Rescue:
    def __init__(self, search: Search, method: PlainMethod) -> None:
        self._search, self._method = search, method
        self._trials = Trials(search, method.budget)
        equalities = [c for c in search.problem.constraints if c.relation == "=" and c.weight]
        free = np.count_nonzero(search.limits.lower < search.limits.upper)
        self._is_overdetermined = len(equalities) > free
        self._is_fit = self._is_overdetermined and any(c.row is not None for c in equalities)
        self._seed, self._has_crept = search.settings.get("seed", 0), False
        self._status = Status.FAILURE

    @property
    def _best(self) -> Point:
        assert self._search.best is not None
        return self._search.best

    def _tell(self, sentence: str) -> None:
        self._search.remarks.append(sentence)

    def run(self) -> Status:
        search, controls = self._search, self._search.controls
        # With these, the user has said how the variables are to move.
        is_steered = controls.rcond is not None or controls.ncond or controls.jtol > EPSILON
        if search.best is None and not search.limits.moves_limited:
            with suppress(Exhausted):
                self._find_valid_start()
        if search.best is None:
            return Status.FAILURE
        is_steered = is_steered or search.limits.moves_limited or not self._method.may_go_on
        if is_steered or search.problem.has_objective:
            return self._method.run(search)

        first = search.best
        with self._watching_progress():
            self._status = self._method.run(search)
        self._trials = Trials(search, self._method.budget)
        search.limits.one_way = False
        try:
            if self._is_fit:
                if self._is_stuck():
                    self._refit(first)
            else:
                self._shorten_move(first)
                if self._is_stuck():
                    self._go_on(first)
        except Exhausted:
            pass
        except Finished as finished:  # which leaves the reason why the method itself stopped
            if finished.status not in (Status.MAXCALL, Status.MAXTIME):
                raise
            self._trials.is_cut_short = True
        if search.restarts is not None:
            search.restarts = search.restarts._replace(cut_short=self._trials.is_cut_short)
        return self._status

    @contextmanager
    def _watching_progress(self) -> Iterator[None]:
        """Stop a method that creeps, once only the calls that a rescue needs are left."""
        search, budget = self._search, self._method.budget
        reserve = min(_RESERVE * budget.size, _MOST_RESERVE)
        last_reserve = _LAST_RESERVE * budget.size * (not self._method.is_least_squares)
        spent: list[float] = []
        penalties: list[float] = []

        def check() -> None:
            left, penalty = budget.left(search), self._best.penalty
            if not penalties or penalty < penalties[-1]:
                spent.append(-left)
                penalties.append(penalty)
            if left > reserve or self._trials.is_solution(self._best):
                return
            earlier = penalties[max(bisect_right(spent, -left - reserve) - 1, 0)]
            is_late = _LEAST_LAST_RESERVE <= last_reserve >= left
            if penalty > earlier / 2 or (is_late and penalty > _FAR_OFF * (search.tolerance or 0)):
                raise _Creeping

        if reserve >= _LEAST_RESERVE and budget.size < math.inf and not self._is_fit:
            search.supervise = check
        try:
            yield
        except _Creeping:
            self._status, self._has_crept = Status.MAXCALL, True
        finally:
            search.supervise = None

    def _find_valid_start(self) -> None:
        search, trials = self._search, self._trials
        if search.problem.guide is None:
            return
        start = trials.start
        sizes = sizes_of(start, np.full(len(start), math.inf))
        others = starting_points(search.limits, sizes, self._seed)
        # Weaker magnets keep an orbit finite that grows without bound.
        weaker = (search.limits.clip(start * share) for share in (0.5, 0.2) if start.any())
        try:
            for x in islice(chain([start], weaker, others), _VALID_TRIES):
                point = None if x is start else trials.evaluate(x)
                if point is not None:
                    self._tell("The start had no value, so the method began at another point.")
                elif (point := self._stabilised(x)) is not None:
                    self._tell("The start was unstable, so the optics were first made stable.")
                if point is not None:
                    search.adopt(point)
                    return
        finally:
            if search.best is None:
                search.restarts = Restarts(0, trials.is_cut_short)

    def _stabilised(self, x: Vector) -> Point | None:
        """Solve the guide's stand-ins one after the other, and evaluate the point they lead to."""
        trials = self._trials
        if not (trials.guide.has_stand_ins and (stand_ins := trials.stand_ins(x))):
            return None
        for problem in stand_ins:
            x = trials.solve_stand_in(problem, x, _STAND_IN_TOLERANCE)
        return trials.evaluate(x)

    def _weighted_targets(self) -> Vector:
        weights = self._search.weights
        sizes: Vector = np.abs(weights * self._trials.guide.targets(len(weights)))
        return sizes

    def _is_nearly_met(self, point: Point) -> bool:
        allowed = _NEGLIGIBLE * np.maximum(self._weighted_targets(), 1)
        return bool((np.abs(self._search.violations(point.residuals)) <= allowed).all())

    def _is_negligible(self, gains: Vector) -> bool:
        allowed = np.minimum(_NEGLIGIBLE * self._weighted_targets(), _MOST_NEGLIGIBLE)
        return bool((gains <= allowed + _NOISE * self._weighted_targets().max(initial=0)).all())

    def _far_variables(self, first: Point, end: Point) -> Mask:
        """Mark the variables that may have gone far for little. This costs no call."""
        search, huge = self._search, moves.moved_with_a_huge_one(first.x, end.x)
        if not self._trials.is_solution(end):
            return huge
        if (needless := moves.moved_needlessly(search, first, end)).any() or not huge.any():
            return needless
        jacobian = search.free_jacobian(first)
        effects = first.residuals if jacobian is None else jacobian @ (huge * (end.x - first.x))
        return huge & self._is_negligible(np.abs(effects) / 10)

    def _shorten_move(self, first: Point) -> None:
        """If variables have gone far for little, solve again with those held at the start."""
        search, trials, end = self._search, self._trials, self._best
        if not (far := self._far_variables(first, end)).any():
            return
        near, status = trials.descend(first, patience=UNLIMITED, held=far)
        assert near is not None
        gains = np.abs(search.violations(near.residuals)) - np.abs(search.violations(end.residuals))
        is_small = moves.moved_hugely(first.x, end.x).any() and self._is_negligible(gains)
        if trials.is_solution(near) or is_small or _WORTH_A_MOVE * near.penalty <= end.penalty:
            went = list(map("{} to {:.3g}".format, self._names(far), end.x[far]))
            self._tell(
                f"The method took {listed(went)} for next to no gain, "
                f"so the match was solved again without {'them' if went[1:] else 'it'}."
            )
            search.adopt(near)
            self._status = status
            if trials.is_solution(end) and not trials.is_solution(near):
                search.held_back = tuple(self._names(far))

    def _is_stuck(self) -> bool:
        has_stalled = self._status in STALLED and not self._search.rules.has_xtol
        is_settled = self._trials.is_solution(self._best) or self._search.held_back
        return (has_stalled or self._has_crept) and not is_settled

    def _go_on(self, first: Point) -> None:
        search, trials, stall = self._search, self._trials, self._best
        how = "crept" if self._has_crept else "stalled"
        stalled = f"The method {how} at a penalty of {stall.penalty:.3g}"
        if not self._method.is_least_squares:
            try:
                if trials.descend(stall, patience=STEADY).status in STALLED:
                    self._status = Status.XTOL
            finally:
                found = trials.lowest or stall
                is_gain = found.penalty < _WORTH_A_MOVE * stall.penalty
                is_near = not moves.moved_hugely(first.x, found.x).any()
                if is_near and (is_gain or trials.is_solution(found)):
                    self._tell(f"{stalled}, and least squares went on from there.")
                    search.adopt(found)
                    stalled = f"That stalled at a penalty of {found.penalty:.3g}"
        best = self._best
        # What is left then is the noise of the optics, and no local minimum.
        if trials.is_solution(best) or self._is_nearly_met(best):
            return
        if not (found_by := self._other_minimum(first)):
            return
        found, remedy = found_by
        self._tell(f"{stalled}. {remedy}")
        try:
            if trials.is_solution(found):
                for nearer in moves.nearer_solutions(trials, found):
                    found = nearer
        finally:
            search.adopt(found)
            if names := self._names(first.x * found.x < 0):
                self._tell(f"It reverses the sign of {listed(names)}.")
        self._polish()

    def _names(self, chosen: Mask) -> list[str]:
        return [each.name for each in compress(self._search.problem.variables, chosen)]

    def _polish(self) -> None:
        """Go on to round-off, or to the tolerance, from a point that a descent left early."""
        if not self._search.solved(self._best):
            point, self._status = self._trials.descend(self._best, patience=UNLIMITED)
            if point is not None and point is not self._best:
                self._search.adopt(point)

    def _other_minimum(self, first: Point) -> tuple[Point, str] | None:
        """Look for a solution elsewhere, or failing that for a far lower minimum."""
        search, trials, stall = self._search, self._trials, self._best
        if search.searched and math.isclose(search.searched[0], stall.penalty, rel_tol=_SAME):
            search.restarts = search.searched[1]
            return None
        search.restarts = Restarts(0)
        best, last, repeats = None, stall.penalty, 0
        here, there = search.free_jacobian(first), search.free_jacobian(stall)
        is_linear = here is not None and there is not None and np.allclose(here, there, 1e-6, 0)
        enough = _LINEAR_REPEATS if is_linear and stall is not first else _REPEATS
        with suppress(Exhausted):
            for point, remedy in self._descents(first):
                is_huge = moves.moved_hugely(first.x, point.x).any()
                if not (is_huge or moves.reverses_limited(search, first.x, point.x)):
                    if trials.is_solution(point):
                        return point, f"{remedy} found a solution."
                    if point.penalty < (best[0].penalty if best else _WORTH_A_JUMP * stall.penalty):
                        best = point, f"{remedy} found a much lower minimum."
                    if self._is_nearly_met(point):
                        break
                repeats = repeats + 1 if math.isclose(point.penalty, last, rel_tol=_SAME) else 0
                last = point.penalty
                if repeats == enough:
                    break
        return best

    def _descents(self, first: Point) -> Iterator[tuple[Point, str]]:
        """Yield where each further descent ends, and a phrase that names it."""
        search, trials = self._search, self._trials
        if (point := self._stabilised(first.x)) is not None and (point.x != first.x).any():
            yield trials.descend(point).point or point, "Moving the tunes across the stop bands"
        jacobian = trials.jacobian(first)
        rescale = Rescaling(trials.guide, search.weights)
        how = "the logarithm of beta" if rescale.logarithmic.any() else "rescaled constraints"
        yield trials.descend(first, rescale=rescale).point or first, f"A descent on {how}"

        reach = math.sqrt(first.penalty) / np.linalg.norm(jacobian, axis=0)
        sizes = sizes_of(first.x, reach)
        points = starting_points(search.limits, sizes, self._seed)
        most = _OVERDETERMINED_RESTARTS if self._is_overdetermined else _RESTARTS
        for number, x in enumerate(islice(points, most), 1):
            if (point := self._valid_towards(first.x, x)) is not None:
                end = trials.descend(point, rescale=rescale).point or point
                search.restarts = Restarts(number)
                yield end, f"Restart {number}, on {how},"

    def _valid_towards(self, valid: Vector, x: Vector) -> Point | None:
        for halvings in range(_HALVINGS + 1):
            if (point := self._trials.evaluate(valid + (x - valid) * 0.5**halvings)) is not None:
                return point
        return None

    def _refit(self, first: Point) -> None:
        """Restart a fit that has ended on a plateau, where the data do not fix its parameters."""
        search, trials, stall = self._search, self._trials, self._best
        jacobian = search.free_jacobian(stall)
        if jacobian is None or not _is_degenerate(jacobian, stall, first.x):
            return
        sizes = sizes_of(first.x, np.full(len(first.x), math.inf))
        points = starting_points(search.limits, sizes, self._seed, shrinking=1)
        for number, x in enumerate(islice(points, _FIT_RESTARTS), 1):
            if (point := self._valid_towards(first.x, x)) is None:
                continue
            point = trials.descend(point).point or point
            if point.penalty < _WORTH_A_MOVE * self._best.penalty:
                if self._best is not stall:
                    search.remarks.pop()
                self._tell(f"The fit ended on a plateau. Restart {number} found a lower minimum.")
                search.adopt(point)
                self._polish()
                best = self._best
                if trials.is_solution(best) or not _is_degenerate(trials.jacobian(best), best, x):
                    return


def _is_degenerate(jacobian: Vector, point: Point, start: Vector) -> bool:
    """Whether some change of the variables, of their own size, has next to no effect."""
    sizes = np.where(point.x != 0, np.abs(point.x), np.abs(start))
    singular = np.linalg.svd(jacobian * np.where(sizes > 0, sizes, 1.0), compute_uv=False)
    return bool(singular[-1] <= _DEGENERATE * max(singular[0], math.sqrt(point.penalty)))


class _Creeping(Exception):
    """The method gains too slowly to reach its tolerance with the calls that it has left."""
