"""Predictor-corrector continuation along the curve, by arc length.

The predictor is a cubic through the last two nodes, and the corrector brings its guess onto the
curve. Step control halves a step if that fails, if the tangent turns too far, or if the orientation
changes, which shows a jump to another branch unless the step is very short. No step passes m = 0,
where the curve may be singular: the steps close in on that *endpoint* until it can be extrapolated.

At a bifurcation two branches cross. That takes a symmetry, such as a magnet that starts from zero
and acts alike with either sign. Going straight on may then lead along a ridge to a saddle, while
the best compromises lie on the other branch. At the crossing [M R] has a second null vector, which
points towards it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.matching.result import Finished, Status
from madmatch.matching.tradeoff.active_set import (
    active_set_holds,
    event_values,
    next_bound,
    past_bound,
    past_event,
)
from madmatch.matching.tradeoff.corrector import (
    arc_length,
    corrected,
    corrected_endpoint,
    find_root,
    interpolate,
)
from madmatch.matching.tradeoff.lagrangian import (
    OBJECTIVE,
    CurveSystem,
    Node,
    extended_jacobian,
    is_locally_best,
)
from madmatch.matching.tradeoff.pareto import round_off

MOST_POINTS = 2000
INVALID = "the functions are invalid just ahead"
ROUGH = "the functions have a kink just ahead, or round-off hides their slopes"
AMBIGUOUS = "the curve has no single direction here"

# Lengths are shares of the reach: how far the curve has come from its start, and at least 1.
_FIRST, _LONGEST, _SHORTEST = 0.05, 0.15, 1e-9
_ENDPOINT_RANGE = 1e-3  # from which m = 0 is extrapolated
_BIFURCATION = 1e-3  # within which another branch is taken to cross this one
_BRANCH = 2e-2  # the first step on that one
_TOUCHING = 1e-12  # the distance at which a bound is reached
_FARTHEST = 1e9  # the reach of a curve that is unbounded
_FAR = 100.0  # times the reach of the last endpoint: what stops a curve out there is round-off
_VANISHED = 1e-8  # a multiplier

_TURN, _SHARPEST_TURN = 0.2, 0.45  # of the tangent in one step, in radians
_DRIFT = 0.25  # the longest correction, as a share of the step
_APPROACH = 0.85  # the share of the way to m = 0 that a step may cover
_LOCATED = 1e-6  # a zero along the curve, as a share of the function's change over the step


class Interrupted(Finished):
    """The curve cannot be followed any further, for the `reason` given."""

    def __init__(self, reason: str, status: Status = Status.FAILURE) -> None:
        super().__init__(status)
        self.reason = reason


class UnboundedCurve(Interrupted):
    def __init__(self) -> None:
        super().__init__("it runs off to infinity")


class Continuation:
    """Follows the curve from node to node: predicts, corrects, and controls the step."""

    def __init__(self, system: CurveSystem, nodes: list[Node], reach: float = 1.0) -> None:
        """Continue from the last of the `nodes`, and append to that list."""
        self._system, self.nodes = system, nodes
        self._length, self._reach = _FIRST, max(reach, 1.0)
        self._far = _FAR**3  # until the first endpoint
        self._before: Node | None = (
            None  # the start of the last step, if that was in this active set
        )

    def endpoints(self, is_over: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
        """Follow the curve, and yield each point with μ = 0 or λ = 0. Raises `Finished`."""
        system = self._system
        while len(self.nodes) < MOST_POINTS or system.evaluator.maxcall:
            if is_over(here := self.nodes[-1]):
                return
            self._reach = max(self._reach, system.distance(here.place, self.nodes[0].place))
            if self._reach > _FARTHEST:
                raise UnboundedCurve
            end = self._endpoint(here, _ENDPOINT_RANGE)
            if end is None or not active_set_holds(system, here, end):
                end = self._advance(here)
            if end is not None:
                self.nodes.append(end)
                self._before, self._length = (
                    None,
                    max(self._length, 10 * _ENDPOINT_RANGE * self._reach),
                )
                self._far = _FAR * self._reach
                yield end
        raise Interrupted(f"it has no end within {MOST_POINTS} points", Status.MAXCALL)

    def _endpoint(self, here: Node, within: float) -> Node | None:
        distance = _distance_to_zero(here)
        if distance > within * self._reach:
            return None
        guess, ahead = self._predicted(here, distance)[0], here.tangent * self._system.units
        guess = guess - ahead * guess[-1] / ahead[-1]
        end = corrected_endpoint(
            self._system, here, guess, _DRIFT * distance + _LOCATED * self._reach
        )
        function = 1 - here.active_set.multiplied
        if end and here.slopes[function] < 0:
            rise = end.values[function] - here.values[function]
            if rise > round_off(here.values[function]):  # misled by differences at a flat minimum
                return self._flat_endpoint(here) or end
        return end

    def _flat_endpoint(self, here: Node) -> Node | None:
        """Take `here` as the endpoint, if m is already negligible.

        Where the curvature vanishes with the slope, m is gone before the steps can close in.
        """
        is_near = _distance_to_zero(here) < 10 * _ENDPOINT_RANGE * self._reach
        if not (is_near and abs(here.multiplier) < _VANISHED * self._system.evaluator.coarseness):
            return None
        return replace(here, place=np.append(here.x, 0.0), orientation=0.0, fold=0.0)

    def _predicted(self, here: Node, length: float) -> tuple[Vector, Vector]:
        """Predict the place and the Hessians at `length` ahead of `here`."""
        if self._before is not None:
            last = arc_length(self._system, self._before, here)
            if length < 3 * last:
                return interpolate(self._system, self._before, here, 1 + length / last)
        return here.place + length * here.tangent * self._system.units, here.hessians

    def _advance(self, here: Node) -> Node | None:
        """Take one step under step control, or change the active set.

        If round-off bars the way to m = 0, return that endpoint.
        """
        to_bound, bound = next_bound(self._system, here)
        if to_bound <= _TOUCHING:
            self._enter(past_bound(self._system, here, bound))
            return None
        length = min(self._length, _LONGEST * self._reach, _APPROACH * _distance_to_zero(here))
        length, calls = min(length, to_bound), self._system.evaluator.calls
        while (node := self._trial(here, length, bound if length == to_bound else None)) is None:
            self._length = length = length / 2
            if length < _SHORTEST * self._reach:
                if end := self._endpoint(here, _LONGEST) or self._flat_endpoint(here):
                    return end
                if self._system.evaluator.last_invalid > calls:
                    raise Interrupted(INVALID)
                raise UnboundedCurve if self._reach > self._far else Interrupted(ROUGH)
        if node.orientation * here.orientation < 0 and self._switch_branch(here, node):
            return None
        growth = _TURN / max(_angle(here, node), _TURN / 2)
        self._length = length * growth if growth < 2 else max(self._length, 2 * length)
        self._accept(here, node)
        return None

    def _switch_branch(self, here: Node, beyond: Node) -> bool:
        """Switch to the branch that crosses between these nodes, if that is the better one."""
        turn = switch_branch(self._system, here, beyond, _BRANCH * self._reach)
        if turn is not None:
            self.nodes += turn
            self._before, self._length = None, _BRANCH * self._reach
        return turn is not None

    def _trial(self, here: Node, length: float, bound: int | None) -> Node | None:
        system, normal = self._system, here.tangent
        guess, hessians = self._predicted(here, length)
        if bound is None and length < _SHORTEST * self._reach:
            return None
        if bound is not None:
            normal = np.sign(here.tangent) * np.eye(len(guess))[bound]
            goal = (system.upper if normal[bound] > 0 else system.lower)[bound]
            ahead = here.tangent * system.units
            guess = guess + ahead * (goal - guess[bound]) / ahead[bound]
            guess[bound] = goal
        node = corrected(system, guess, normal, here.active_set, _DRIFT * length, hessians)
        if node is None or _angle(here, node) > _SHARPEST_TURN:
            return None
        # A multiplier that collapses has fallen onto a surface of minima.
        if here.multiplier and node.multiplier / here.multiplier < (1 - _APPROACH) / 10:
            return None
        jumped = node.orientation * here.orientation < 0
        return None if jumped and length > _BIFURCATION * self._reach else node

    def _accept(self, here: Node, node: Node) -> None:
        system, event = self._system, None
        for index in np.flatnonzero(event_values(system, node) < 0).tolist():
            if event_values(system, node)[index] < 0:  # still, after the step was cut short
                node, event = self._locate_event(here, node, index), index
        if node is not here:
            self.nodes += [*self._folds_and_cusps(here, node), node]
        self._before = here
        if event is not None:
            self._enter(past_event(system, node, event))

    def _locate_event(self, here: Node, node: Node, index: int) -> Node:
        def event(each: Node) -> float:
            return float(event_values(self._system, each)[index])

        if event(here) <= 0:
            return here
        return find_root(self._system, here, node, event, 1e-10 * (event(here) - event(node)))

    def _folds_and_cusps(self, a: Node, b: Node) -> list[Node]:
        """Locate any inflection between two nodes, and any cusp, where F and H both turn back."""
        found, other = [], a.active_set.multiplied

        def fold(node: Node) -> float:
            return float(node.tangent[-1])

        def cusp(node: Node) -> float:
            return float(node.slopes[other])

        for function in (fold, cusp):
            if a.multiplier and function(a) * function(b) < 0:
                tolerance = _LOCATED * min(abs(function(a)), abs(function(b)))
                node = find_root(self._system, a, b, function, tolerance)
                if node not in (a, b) or function is fold:
                    found.append(replace(node, fold=np.sign(fold(a)) * (function is fold)))
        return sorted(found, key=lambda node: self._system.distance(a.place, node.place))

    def _enter(self, node: Node | None) -> None:
        if node is None:
            raise Interrupted(AMBIGUOUS)
        self.nodes.append(node)
        self._before = None


def _distance_to_zero(node: Node) -> float:
    """Return the distance along the tangent to m = 0, or infinity if it leads away."""
    nearing = node.multiplier * node.tangent[-1] < 0
    return float(-node.multiplier / node.tangent[-1]) if nearing else math.inf


def _angle(a: Node, b: Node) -> float:
    return 2 * math.asin(min(float(np.linalg.norm(a.tangent - b.tangent)) / 2, 1.0))


def switch_branch(
    system: CurveSystem, before: Node, after: Node, length: float
) -> tuple[Node, Node] | None:
    """Return the first two nodes of the other branch at a bifurcation, or None to go straight."""

    def is_promising(node: Node) -> bool:
        return is_locally_best(system, node) and node.slopes[OBJECTIVE] < 0

    if not is_promising(before) or is_promising(after):
        return None
    active_set = before.active_set._replace()  # another object, which marks a corner
    aside = np.linalg.svd(
        extended_jacobian(before.local, before.hessians, active_set, before.multiplier)
    )[2][-2]
    turns = []
    for heading in (aside, -aside):
        guess = before.place + length * heading * system.units * np.append(active_set.free, True)
        if node := corrected(system, guess, heading, active_set, 5 * length, before.hessians):
            turns.append(
                (replace(before, active_set=active_set, tangent=heading, orientation=0.0), node)
            )
    return max(turns, key=lambda turn: is_promising(turn[1]), default=None)
