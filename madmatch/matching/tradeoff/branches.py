"""The search for branches that the curve from the least cost does not reach.

At a series of costs, from the highest on the front down, local solves minimise F within that cost.
They start from random points, and from the other minima that the last cost had. If one beats the
front, it lies on another branch of the curve, which is then followed both ways for as long as its
points are locally best.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from madmatch.matching.problem import Constraint, Point, Problem, Variable, Vector
from madmatch.matching.result import Finished, Status
from madmatch.matching.search import Search
from madmatch.matching.solvers import sqp
from madmatch.matching.tradeoff.active_set import node_at
from madmatch.matching.tradeoff.continuation import Continuation, Interrupted
from madmatch.matching.tradeoff.corrector import corrected
from madmatch.matching.tradeoff.evaluator import Sample
from madmatch.matching.tradeoff.lagrangian import (
    COST,
    OBJECTIVE,
    CurveSystem,
    Node,
    is_locally_best,
)
from madmatch.matching.tradeoff.pareto import Front, round_off
from madmatch.matching.tradeoff.start import active_set_at

_LEVELS = (0.97, 0.85, 0.72, 0.6, 0.48, 0.37, 0.27, 0.18, 0.1, 0.04)  # shares of the highest cost
_BETTER = 1e-7  # of the range of F: a smaller gain is within the error of the local solves
_INTERPOLATION = 1e-3  # the same for the front between its nodes
_SAME = 0.03  # two points, relative to their distance from the least cost
_NEAR = 0.15  # the same, for a point that is on its way to a minimum
_KEPT = 4  # other minima, which the next cost starts from
_ITERATIONS = 80
_SHRINKINGS = 12
_SPENT = 1 - 1e-4  # the share of a cost from which it binds
_LEVEL = 1e-3  # a slope of F that counts as none, relative to its mean along the curve
_FURTHEST = 4.0  # a branch is followed up to so many times the highest cost
_MOST_NODES = 300  # of a branch, in each direction


class BranchSearch:
    def __init__(self, system: CurveSystem, nodes: list[Node], is_isotropic: bool) -> None:
        """Branches are appended to `nodes`. The cost `is_isotropic` if it is a squared distance."""
        self._system, self._evaluator, self._nodes = system, system.evaluator, nodes
        self._first = nodes[0]
        self._units = np.ones(len(nodes[0].x)) if is_isotropic else system.units[:-1]
        self._random = np.random.default_rng(0)
        self._front = Front(system, nodes)
        objectives = np.array([node.values[OBJECTIVE] for node in nodes])
        self._fall = self._first.values[OBJECTIVE] - objectives.min()
        self._margin = _BETTER * self._fall + 100 * round_off(objectives[:1])
        self._highest = 0.0  # of the costs that were searched, counted from the least
        self.branches: list[list[Node]] = []

    def run(self, starts: int, budget: float | None) -> None:
        """Search with so many random `starts` in all. Raises `Finished` if the calls run out."""
        least = float(self._first.values[COST])
        while (top := self._front.highest_cost - least) > 1.1 * self._highest:
            levels = [share * top for share in _LEVELS if share * top > self._highest]
            self._highest = top
            asked = None if budget is None or budget <= least else budget - least
            self._sweep(levels, starts, asked)

    def _sweep(self, levels: list[float], starts: int, asked: float | None) -> None:
        others: list[Vector] = []
        is_alone, tried = True, 0
        # Other minima are commonest at high costs, so most of the starts go there.
        counts = {level: round(starts * level / sum(levels)) for level in levels}
        if asked is not None:
            counts[asked] = -(-starts // 4)
        for level in sorted(counts, reverse=True):
            if is_alone and tried >= starts / 3 and level != asked:
                continue  # so many starts have all led to the front
            known = self._front.point_at(self._first.values[COST] + level)
            radius = float(np.linalg.norm((known - self._first.x) / self._units))
            points = [*others, *(self._random_point(radius) for _ in range(counts[level]))]
            tried += counts[level]
            others = self._other_minima(points, level, radius, known)
            is_alone &= not others

    def _random_point(self, radius: float) -> Vector:
        direction = self._random.normal(size=len(self._units))
        offset = radius * self._units * direction / np.linalg.norm(direction)
        return self._evaluator.limits.clip(self._first.x + offset)

    def _other_minima(
        self, starts: list[Vector], level: float, radius: float, known: Vector
    ) -> list[Vector]:
        """Solve from each start, follow what beats the front, and return the best other minima."""
        found = [self._solved(x, level, radius, known) for x in starts] if radius else []
        distinct = [known]
        for point in sorted(filter(None, found), key=lambda each: self._values(each)[OBJECTIVE]):
            distances = np.linalg.norm((np.array(distinct) - point.x) / self._units, axis=1)
            if distances.min() > _SAME * radius:
                distinct.append(point.x)
                if self._beats_front(point, radius):
                    self._add_branch(point, level, radius)
        return distinct[1 : 1 + _KEPT]

    def _values(self, point: Point) -> Vector:
        """Return F and H, for which no derivatives are needed."""
        sample = Sample(point, np.zeros((len(point.errors), len(point.x))))
        counting = self._evaluator.counting(point.residuals)
        return np.array([function(sample, counting)[0] for function in self._system.functions])

    def _beats_front(self, point: Point, radius: float) -> bool:
        objective, cost = self._values(point)
        gain, level = self._front.objective_at(cost) - objective, cost - self._first.values[COST]
        if self._margin < gain < _INTERPOLATION * self._fall and level > 0:
            exact = self._solved(self._front.point_at(cost), level, radius)
            gain = gain if exact is None else min(gain, self._values(exact)[OBJECTIVE] - objective)
        return bool(gain > self._margin)

    def _solved(
        self, start: Vector, level: float, radius: float, known: Vector | None = None
    ) -> Point | None:
        """Minimise F within a cost of `level` above the least. The variables are scaled to 1.

        A solve that comes near the `known` minimum is taken to end there, and gives None.
        """
        evaluator, origin, units = self._evaluator, self._first.x, radius * self._units
        offsets = np.array([self._front.lowest_objective, self._first.values[COST] + level])
        scales = np.array([self._first.values[OBJECTIVE] - offsets[OBJECTIVE], level])

        def errors(y: Vector) -> Vector | None:
            point = evaluator.evaluate(origin + units * y)
            return None if point is None else ((self._values(point) - offsets) / scales)[::-1]

        def jacobian(y: Vector) -> Vector | None:
            if (sample := evaluator.sample(origin + units * y)) is None:
                return None
            counting = evaluator.counting(sample.point.residuals)
            slopes = np.array([each(sample, counting)[1] for each in self._system.functions])
            scaled: Vector = slopes * units / scales[:, None]
            return scaled[::-1]

        limits = (np.array([evaluator.limits.lower, evaluator.limits.upper]) - origin) / units
        problem = Problem(
            [Variable("", lower, upper, step=1e-7) for lower, upper in limits.T.tolist()],
            [Constraint("cost", "", "<", 1.0, tol=1e-6)],
            errors,
            None if evaluator.differenced else jacobian,
            has_objective=True,
        )
        maxcall = _ITERATIONS * (1 + len(units) * evaluator.differenced)
        search = Search(problem, (start - origin) / units, {"ftol": 1e-9, "maxcall": maxcall})

        def stop_near_known(point: Point) -> None:
            if known is not None and np.linalg.norm(point.x - (known - origin) / units) < _NEAR:
                raise Finished(Status.STOPPED)

        search.on_best = stop_near_known
        with evaluator.tolerating_errors():
            status = search.run(lambda search: sqp.minimise(search, 0, unbounded_radius=False))
            evaluator.rules.before_call(None)  # which raises again, if it has ended that search
            if status is Status.STOPPED or search.best is None or not search.best.feasible:
                return None
            return evaluator.evaluate(origin + units * search.best.x)

    def _add_branch(self, point: Point, level: float, radius: float) -> None:
        least = self._first.values[COST]
        # At a minimum of F the curve has no direction, so look for it at a cost that binds.
        for _ in range(_SHRINKINGS):
            cost = self._values(point)[COST] - least
            if cost <= 0 or (cost >= _SPENT * level and self._has_slope(point, radius)):
                break
            level = 0.8 * cost
            point = self._solved(point.x, level, radius) or point
        with self._evaluator.tolerating_errors():
            if (node := self._node_at(point)) is None:
                return
            before = [_reversed(each) for each in self._followed(_reversed(node))[:0:-1]]
            branch = before + self._followed(node)
        self.branches.append(branch)
        self._nodes += branch
        self._front = Front(self._system, self._nodes)

    def _has_slope(self, point: Point, radius: float) -> bool:
        if (sample := self._evaluator.sample(point.x)) is None:
            return False
        counting = self._evaluator.counting(point.residuals)
        _, slope = self._system.functions[OBJECTIVE](sample, counting)
        return bool(radius * np.linalg.norm(slope * self._units) > _LEVEL * self._fall)

    def drop_beaten_branches(self) -> None:
        """Drop the branches that later ones have beaten everywhere."""
        for branch in list(self.branches):
            rest = [node for node in self._nodes if node not in branch]
            front = Front(self._system, rest)
            gains = (front.objective_at(n.values[COST]) - n.values[OBJECTIVE] for n in branch)
            if max(gains) <= self._margin:
                self.branches.remove(branch)
                self._nodes[:] = rest

    def _node_at(self, point: Point) -> Node | None:
        """Make the node for a local solution. Its tangent leads to a lower F."""
        system = self._system
        if (sample := self._evaluator.sample(point.x)) is None:
            return None
        inside = (system.lower[:-1] < point.x) & (point.x < system.upper[:-1])
        gradients = system.read(sample, active_set_at(system, sample, 0 * point.x)).gradients
        of_objective, of_cost = np.linalg.norm(gradients * inside, axis=1).tolist()
        if not (of_objective and of_cost):
            return None
        weights = np.array([of_cost, of_objective]) / max(of_cost, of_objective)
        multiplied = OBJECTIVE if of_cost < of_objective else COST
        active_set = active_set_at(system, sample, weights @ gradients)
        active_set = active_set._replace(multiplied=multiplied)
        if (node := node_at(system, sample, active_set, weights[multiplied], 1.0)) is None:
            return None
        reach = max(system.distance(node.place, self._first.place), 1.0)
        exact = corrected(system, node.place, node.tangent, active_set, 0.1 * reach, node.hessians)
        node = exact or node
        return node if node.slopes[OBJECTIVE] < 0 else _reversed(node)

    def _followed(self, node: Node) -> list[Node]:
        furthest = self._first.values[COST] + _FURTHEST * self._highest
        nodes = [node]

        def is_over(here: Node) -> bool:
            is_long = len(nodes) > _MOST_NODES or here.values[COST] > furthest
            return is_long or not is_locally_best(self._system, here)

        reach = self._system.distance(node.place, self._first.place)
        with suppress(Interrupted):  # what there is of it still counts
            next(Continuation(self._system, nodes, reach).endpoints(is_over), None)
        return nodes


def _reversed(node: Node) -> Node:
    return replace(node, tangent=-node.tangent, orientation=-node.orientation)
