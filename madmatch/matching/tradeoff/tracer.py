"""From a problem to its trade-off curve, and to the point at which the variables are left."""

from __future__ import annotations

import math
from itertools import compress, groupby

import numpy as np

from madmatch.matching.problem import InvalidProblem, Point, Vector
from madmatch.matching.result import CONVERGED, Finished, Status
from madmatch.matching.tradeoff import start
from madmatch.matching.tradeoff.branches import BranchSearch
from madmatch.matching.tradeoff.continuation import Continuation, Interrupted, UnboundedCurve
from madmatch.matching.tradeoff.curve import Curve, Request, Return, Row
from madmatch.matching.tradeoff.evaluator import (
    CurveEvaluator,
    Sample,
    penalty,
    row,
    squared_distance,
)
from madmatch.matching.tradeoff.lagrangian import COST, OBJECTIVE, CurveSystem, Node, kind_of
from madmatch.matching.tradeoff.pareto import add_best_at, lambda_of, on_front, round_off, splice

_SAME_POINT = 1e-6  # in scaled units
_TIE_OF_BRANCHES = 1e-11  # of the range of the objective
_COARSEST = 1e9  # beyond which finite differences have too few digits for a curve


class ConstantCost(InvalidProblem):
    def __init__(self) -> None:
        super().__init__("the cost depends on none of the variables", setting="cost")


class Tracer:
    def __init__(
        self, evaluator: CurveEvaluator, request: Request, present: Vector | None = None
    ) -> None:
        """`present` gives the variables' values, if they have moved from the evaluator's start."""
        if request.perfect is None and not evaluator.problem.has_objective:
            request = request._replace(perfect=0.0)
        self._evaluator, self._request = evaluator, request
        self._system: CurveSystem | None = None
        self._nodes: list[Node] = []
        self._stop: Finished | None = None
        self._end_reason: str | None = None
        self._branch_of: dict[int, int] = {}  # by the identity of an active set, if not the first
        self._is_search_cut_short = False
        self._present = (
            evaluator.limits.start if present is None else evaluator.limits.clip(present)
        )
        self._before: Point | None = None  # at the present variables, if that is valid

    def run(self) -> Curve:
        """Trace the curve, and keep the chosen point as the best. Raises `ConstantCost`."""
        evaluator, request = self._evaluator, self._request
        evaluator.target = request.threshold if request.asks_for_perfection else request.goal
        with np.errstate(all="ignore"):
            for phase in (self._follow, self._refine, self._search_branches):
                try:
                    phase()
                except Finished as finished:
                    self._stop = self._stop or finished
            return self._curve()

    def _follow(self) -> None:
        system, self._nodes = self._open()
        self._system = system
        if self._nodes[-1].is_stationary(OBJECTIVE):
            if (kind := kind_of(system, self._nodes[-1], OBJECTIVE)) != "minimum":
                raise Interrupted(f"it starts on a {kind} of the objective, and has no direction")
            return
        found, first = [], self._nodes[0]
        try:
            for node in Continuation(system, self._nodes).endpoints():
                found += [node] * node.is_stationary(OBJECTIVE)
                if len(found) == self._request.stationary:
                    return
                if len(found) > 1 and system.distance(node.place, first.place) < _SAME_POINT:
                    self._end_reason = "it has come back to its start"
                    return
        except UnboundedCurve as unbounded:
            if not found:
                raise
            self._end_reason = unbounded.reason
            self._drop_tail(found[-1])

    def _drop_tail(self, last: Node) -> None:
        """Drop the nodes from `last` to infinity, unless they lead to a better objective."""
        stop = self._nodes.index(last) + 1
        if all(node.values[OBJECTIVE] >= last.values[OBJECTIVE] for node in self._nodes[stop:]):
            del self._nodes[stop:]

    def _open(self) -> tuple[CurveSystem, list[Node]]:
        evaluator, origin = self._evaluator, self._request.origin
        objective = row(-1) if evaluator.problem.has_objective else penalty(evaluator.weights)
        cost = row(len(evaluator.weights) - 1) if origin is None else squared_distance(origin)
        self._before = evaluator.evaluate(self._present)
        point = evaluator.evaluate(evaluator.limits.start)
        if point is not None and origin is not None:
            point = evaluator.evaluate(origin)
        if point is not None:
            evaluator.measure_sizes(point)
        if point is None or (sample := evaluator.sample(point.x)) is None:
            raise Interrupted("the functions are invalid at its start")
        if origin is None and _is_constant(evaluator, point, len(evaluator.weights) - 1):
            raise ConstantCost
        if evaluator.differenced:
            sample = self._with_longer_steps(sample)
        if origin is None:
            try:
                sample = start.minimise_along_curve(evaluator, cost, sample)
            except Interrupted as stop:
                raise Interrupted(f"no minimum of the cost was found; {stop.reason}") from None
        return start.first_nodes(evaluator, (objective, cost), sample)

    def _with_longer_steps(self, sample: Sample) -> Sample:
        """Sample again with longer finite differences, if a large constant in F or H needs them."""
        evaluator = self._evaluator
        rows = [-1] * evaluator.problem.has_objective
        rows += [len(evaluator.weights) - 1] * (self._request.origin is None)
        if rows:
            evaluator.measure_coarseness(sample.point, rows)
        if evaluator.coarseness > _COARSEST:
            raise Interrupted("round-off hides the slopes; take the large constant out of F or H")
        return sample if evaluator.coarseness == 1 else evaluator.sample(sample.point.x) or sample

    def _refine(self) -> None:
        system, request = self._system, self._request
        if system is None:
            return
        splice(system, self._nodes)
        if request.budget is not None:
            add_best_at(system, self._nodes, COST, request.budget)
        elif request.goal is not None and not request.asks_for_perfection:
            add_best_at(system, self._nodes, OBJECTIVE, request.goal)

    def _search_branches(self) -> None:
        system, request, first = self._system, self._request, self._nodes[:1]
        has_fallen = any(n.values[OBJECTIVE] < first[0].values[OBJECTIVE] for n in self._nodes)
        if system is None or self._stop is not None or not (request.starts and has_fallen):
            return
        search = BranchSearch(system, self._nodes, is_isotropic=request.origin is not None)
        try:
            search.run(request.starts, request.budget)
        except Finished as finished:
            if finished.status is not Status.MAXCALL:
                raise
            self._is_search_cut_short = True
        finally:
            search.drop_beaten_branches()
            for number, branch in enumerate(search.branches, 2):
                self._branch_of |= {id(node.active_set): number for node in branch}
        if search.branches:
            self._refine()

    def _curve(self) -> Curve:
        names = [variable.name for variable in self._evaluator.problem.variables]
        stop, system = self._stop, self._system
        reason = None if stop is None else stop.status.meaning
        reason = stop.reason if isinstance(stop, Interrupted) else reason
        if system is None:
            assert stop is not None
            self._evaluator.fall_back(self._present, self._before)
            return Curve(names, self._request, [], None, stop.status, reason)
        flags = on_front(system, self._nodes)
        nodes = _distinct(self._nodes)
        pareto = _once_each(system, nodes, list(compress(self._nodes, flags)))
        rows = [
            _row(system, node, node in pareto, self._branch_of.get(id(node.active_set), 1))
            for node in nodes
        ]
        rows = _without_dearer_ties(rows)
        chosen, status = self._choice(rows)
        if not self._is_usable(rows, chosen, status):
            self._evaluator.fall_back(self._present, self._before)
            return Curve(names, self._request, rows, None, status, reason, self._end_reason)
        self._evaluator.keep(point := nodes[chosen].local.sample.point)
        if status is Status.FMIN and self._evaluator.problem.has_objective and not point.feasible:
            status = Status.XTOL if rows[chosen].stationary else Status.STOPPED
        curve = Curve(names, self._request, rows, chosen, status, reason, self._end_reason)
        return curve._replace(is_search_cut_short=self._is_search_cut_short)

    def _is_usable(self, rows: list[Row], chosen: int, status: Status) -> bool:
        """Whether the variables may move to the chosen row.

        A curve that fails or is cut short may move the variables only to a better objective.
        """
        if status in CONVERGED:
            return True
        best, before, budget = rows[chosen], self._before, self._request.budget
        if len(rows) == 1 or (budget is not None and best.cost > budget):
            return False
        return before is None or best.objective < self._evaluator.level(before)

    def _choice(self, rows: list[Row]) -> tuple[int, Status]:
        request, target, indices = self._request, self._evaluator.target, range(len(rows))
        minima = [index for index in indices if rows[index].stationary == "minimum"]
        chosen = _lowest(rows, minima or list(indices))
        status = Status.XTOL if minima else Status.FAILURE
        if self._stop is not None:
            status = self._stop.status
        if request.budget is not None:
            chosen, status = self._within(request.budget, rows, status)
        elif target is not None and not request.asks_for_perfection:
            good = [index for index in indices if rows[index].objective <= target]
            chosen = min(good, key=lambda index: rows[index].cost, default=chosen)
        if self._evaluator.controls.stop:
            return chosen, Status.STOPPED
        is_met = (
            status is not Status.BUDGET and target is not None and rows[chosen].objective <= target
        )
        return chosen, Status.FMIN if is_met else status

    def _within(self, budget: float, rows: list[Row], status: Status) -> tuple[int, Status]:
        affordable = [index for index, each in enumerate(rows) if each.cost <= budget]
        if not affordable:
            return 0, Status.FAILURE
        chosen = _lowest(rows, affordable)
        best = rows[chosen]
        is_spent = math.isclose(best.cost, budget, rel_tol=1e-6)
        is_limiting = _lowest(rows, list(range(len(rows)))) not in affordable
        if not is_limiting or (self._stop and not is_spent):
            return chosen, status
        if self._evaluator.problem.has_objective:
            self._evaluator.target = None  # to stay short of a perfect match was asked for
        return chosen, Status.BUDGET


def _is_constant(evaluator: CurveEvaluator, point: Point, index: int) -> bool:
    """Whether an error is constant both near and far, since a cost may be locally flat."""
    nearby = (near for share in (0.01, 1, 100) for near in evaluator.around(point, share))
    is_tried = False
    for near in nearby:
        if near.errors[index] != point.errors[index]:
            return False
        is_tried = True
    return is_tried


def _once_each(system: CurveSystem, nodes: list[Node], best: list[Node]) -> list[Node]:
    """Pick one of the `nodes` for each point among the `best`: the last that is best."""
    points = {node.x.tobytes() for node in best}
    ranked = sorted(nodes, key=lambda node: node in best)
    kept = [node for key, node in {n.x.tobytes(): n for n in ranked}.items() if key in points]
    first, last = nodes[0], nodes[-1]
    is_closed = (first.x != last.x).any() and system.distance(first.place, last.place) < _SAME_POINT
    return [node for node in kept if not (is_closed and node is last and first in kept)]


def _tie_of_branches(rows: list[Row]) -> float:
    """Return the difference of objectives within which two branches end equally well."""
    fall = rows[0].objective - min(row.objective for row in rows)
    return _TIE_OF_BRANCHES * fall if rows[-1].branch > 1 else 0.0


def _without_dearer_ties(rows: list[Row]) -> list[Row]:
    """Take the rows off the front that only equal a cheaper minimum on another branch."""
    tie, minima = _tie_of_branches(rows), [row for row in rows if row.stationary == "minimum"]

    def is_tied(row: Row) -> bool:
        return any(
            end.branch != row.branch
            and end.cost < row.cost
            and end.objective <= row.objective + tie
            for end in minima
        )

    return [row._replace(pareto=False) if is_tied(row) else row for row in rows]


def _lowest(rows: list[Row], indices: list[int]) -> int:
    """Return the row of least objective. Of stationary points tied by round-off, the cheapest."""
    values = np.array([rows[index].objective for index in indices])
    tie = round_off(values.min()) + 1e-20 * abs(rows[0].objective) + _tie_of_branches(rows)
    tied = [index for index in indices if rows[index].objective <= values.min() + tie]
    return min(tied, key=lambda index: (not rows[index].stationary, rows[index].cost))


def _distinct(nodes: list[Node]) -> list[Node]:
    """Reduce neighbours with the same variables to their folds and endpoints, or else to one."""
    kept = []
    for _, group in groupby(nodes, key=lambda node: node.x.tobytes()):
        run = list(group)
        special = [node for node in run if node.fold or not node.multiplier]
        kept += special or [max(run, key=lambda node: np.count_nonzero(node.active_set.held))]
    return kept


def _row(system: CurveSystem, node: Node, pareto: bool, branch: int) -> Row:
    objective, cost = node.values.tolist()
    return Row(
        node.x,
        objective,
        cost,
        lambda_of(system, node),
        pareto,
        _return_beyond(node),
        kind_of(system, node, OBJECTIVE) if node.is_stationary(OBJECTIVE) else None,
        np.flatnonzero(node.active_set.held).tolist(),
        branch,
    )


def _return_beyond(node: Node) -> Return | None:
    """Tell whether returns diminish or grow beyond an inflection.

    They diminish from a maximum of |λ|, which is a minimum of |μ|.
    """
    if not node.fold:
        return None
    is_peak = node.fold * node.multiplier > 0
    return "diminishing" if is_peak == (node.active_set.multiplied == COST) else "growing"
