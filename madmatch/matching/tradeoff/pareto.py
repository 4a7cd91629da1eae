"""The Pareto front: the points of the curve that no other beats in both objective and cost.

Where the curve folds, several branches cover the same costs. The front changes from one to another
where they cross in the plane of H and F, and the variables jump there. Cusps are nodes, so F and H
are monotonic between neighbours. A cubic then says what a branch gives at any cost, and the
crossings that it shows are solved for on the curve itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations, pairwise

import numpy as np

from madmatch.matching.problem import EPSILON, Vector
from madmatch.matching.tradeoff.corrector import arc_length, find_root, hermite_cubic
from madmatch.matching.tradeoff.lagrangian import (
    COST,
    OBJECTIVE,
    CurveSystem,
    Node,
    is_locally_best,
)

_SHARES = np.linspace(0, 1, 129)[:, None]
# How closely a value is met, as a share of its change over the step. Noise may rule out the first.
_LEVELS = (1e-10, 1e-8, 1e-6, 1e-4)
_TIE = 1e-7  # of two objectives, as a share of that change
_SPLICE_ITERATIONS = 6


class _Arc:
    """The curve between two neighbours."""

    def __init__(self, system: CurveSystem, a: Node, b: Node) -> None:
        self.a, self.b = a, b
        ends = np.array([a.values, b.values])
        slopes = np.array([a.slopes, b.slopes]) / system.factors * arc_length(system, a, b)
        self.lowest, self.highest = ends.min(axis=0), ends.max(axis=0)
        samples = np.clip(hermite_cubic(ends, slopes, _SHARES), self.lowest, self.highest)
        self._samples = samples[samples[:, COST].argsort()]
        self.tie = float(_TIE * np.ptp(ends[:, OBJECTIVE]) + round_off(ends[:, OBJECTIVE]))

    def objective_at(self, cost: float) -> float:
        return float(np.interp(cost, self._samples[:, COST], self._samples[:, OBJECTIVE]))


def round_off(values: Vector) -> float:
    return 16 * EPSILON * float(np.abs(values).max())


def _neighbours(nodes: list[Node]) -> Iterator[tuple[Node, Node]]:
    return (
        (a, b) for a, b in pairwise(nodes) if a.active_set is b.active_set and (a.x != b.x).any()
    )


def _candidates(system: CurveSystem, nodes: list[Node]) -> tuple[set[Node], list[_Arc]]:
    best = {node for node in nodes if is_locally_best(system, node)}
    return best, [_Arc(system, a, b) for a, b in _neighbours(nodes) if a in best or b in best]


class Front:
    """The least objective that the nodes, and the curve between them, give within any cost."""

    def __init__(self, system: CurveSystem, nodes: list[Node]) -> None:
        self._arcs = _candidates(system, nodes)[1]
        self._nodes = sorted(nodes, key=lambda node: node.values[COST])
        self.lowest_objective = min(float(node.values[OBJECTIVE]) for node in nodes)
        self.highest_cost = float(self._best_node(math.inf).values[COST])

    def _best_node(self, cost: float) -> Node:
        within = [node for node in self._nodes if node.values[COST] <= cost] or self._nodes[:1]
        return min(within, key=lambda node: node.values[OBJECTIVE])

    def _best_arc(self, cost: float) -> _Arc | None:
        arcs = [arc for arc in self._arcs if arc.lowest[COST] <= cost <= arc.highest[COST]]
        arc = min(arcs, key=lambda arc: arc.objective_at(cost), default=None)
        is_best = arc and arc.objective_at(cost) < self._best_node(cost).values[OBJECTIVE]
        return arc if is_best else None

    def objective_at(self, cost: float) -> float:
        arc = self._best_arc(cost)
        return arc.objective_at(cost) if arc else float(self._best_node(cost).values[OBJECTIVE])

    def point_at(self, cost: float) -> Vector:
        """Estimate the variables that give that objective."""
        if (arc := self._best_arc(cost)) is None:
            return self._best_node(cost).x
        a, b = arc.a, arc.b
        share = float((cost - a.values[COST]) / (b.values[COST] - a.values[COST] or 1.0))
        return a.x + share * (b.x - a.x)


def on_front(system: CurveSystem, nodes: list[Node]) -> list[bool]:
    best, arcs = _candidates(system, nodes)
    values = np.array([node.values for node in nodes])

    def is_beaten(node: Node) -> bool:
        objective, cost = node.values
        cheaper = values[values[:, COST] < cost - 1e-6 * abs(cost), OBJECTIVE]
        if (cheaper < objective - round_off(objective)).any():
            return True
        return any(
            arc.lowest[COST] <= cost <= arc.highest[COST]
            and arc.objective_at(cost) < objective - arc.tie
            for arc in arcs
            if not ((arc.a.x == node.x).all() or (arc.b.x == node.x).all())
        )

    return [node in best and not is_beaten(node) for node in nodes]


def splice(system: CurveSystem, nodes: list[Node]) -> None:
    """Add a node to both branches wherever two cross."""
    for first, second in combinations(_candidates(system, nodes)[1], 2):
        low = max(first.lowest[COST], second.lowest[COST])
        high = min(first.highest[COST], second.highest[COST])
        if low >= high or (first.b.x == second.a.x).all():
            continue
        at_low, at_high = (first.objective_at(c) - second.objective_at(c) for c in (low, high))
        if at_low * at_high < 0 and abs(at_low - at_high) > first.tie + second.tie:
            guess = low + (high - low) * at_low / (at_low - at_high)
            for arc, node in _crossing(system, (first, second), guess, (low, high)):
                _insert(system, nodes, arc.a, arc.b, node)


def _crossing(
    system: CurveSystem, arcs: tuple[_Arc, _Arc], cost: float, within: tuple[float, float]
) -> list[tuple[_Arc, Node]]:
    """Find where two arcs cross by Newton's method, using that each has the slope λ."""
    for _ in range(_SPLICE_ITERATIONS):
        a, b = (_at_level(system, arc.a, arc.b, COST, cost) for arc in arcs)
        gap = a.values[OBJECTIVE] - b.values[OBJECTIVE]
        if abs(gap) <= min(arc.tie for arc in arcs) / 2:
            return [(arcs[0], a), (arcs[1], b)]
        cost -= gap / (lambda_of(system, a) - lambda_of(system, b))
        if not within[0] <= cost <= within[1]:
            break
    return []


def lambda_of(system: CurveSystem, node: Node) -> float:
    """Return λ = dF/dH in the problem's own units. At μ = 0 it is given as -∞."""
    of_objective, of_cost = node.weights * system.factors
    return float(0.0 - of_cost / of_objective) if of_objective else -np.inf


def _at_level(system: CurveSystem, a: Node, b: Node, function: int, level: float) -> Node:
    """Find the node between `a` and `b` where `function` is at `level`, or just below."""
    ends = np.array([a.values[function], b.values[function]])
    for share in _LEVELS:
        margin = share * float(np.ptp(ends)) + round_off(ends)
        aim = max(level - margin, ends.min())
        node = find_root(system, a, b, partial(_excess, function, aim), margin)
        if node.values[function] <= level:
            break
    return node


def _excess(function: int, level: float, node: Node) -> float:
    return float(node.values[function] - level)


def _insert(system: CurveSystem, nodes: list[Node], a: Node, b: Node, node: Node) -> None:
    """Insert `node` in order between `a` and `b`, where others may have been put already."""
    if node not in nodes:
        start, stop = nodes.index(a) + 1, nodes.index(b)
        between = [*nodes[start:stop], node]
        nodes[start:stop] = sorted(between, key=lambda each: system.distance(a.place, each.place))


def add_best_at(system: CurveSystem, nodes: list[Node], function: int, level: float) -> None:
    """Add the node at which one function has that value, and the other is the least."""
    found = [
        (a, b, _at_level(system, a, b, function, level))
        for a, b in _neighbours(nodes)
        if (a.values[function] - level) * (b.values[function] - level) < 0
    ]
    if found:
        _insert(system, nodes, *min(found, key=lambda each: each[2].values[1 - function]))
