"""Steps along the curve by arc length.

A cubic through the last two nodes predicts the next, and the corrector brings it onto the curve. A
step is taken again at half the length if that fails, if the tangent turns too far, or if the
orientation changes, which betrays a jump to another branch unless the step is very short. No step
passes m = 0, where the curve may be singular: the steps close in on that point until it can be
extrapolated.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.matching.status import Finished, Status
from madmatch.matching.tradeoff import regimes
from madmatch.matching.tradeoff.between import arc_length, interpolated, zero_between
from madmatch.matching.tradeoff.branches import turning
from madmatch.matching.tradeoff.corrector import corrected, landed
from madmatch.matching.tradeoff.course import Course, Node
from madmatch.matching.tradeoff.front import round_off

MOST_POINTS = 2000
INVALID = "the functions are invalid just ahead"
ROUGH = "the functions have a kink just ahead, or round-off hides their slopes"
AMBIGUOUS = "the curve has no single direction here"

# Lengths are shares of the reach: how far the curve has come from its start, and at least 1.
_FIRST, _LONGEST, _SHORTEST = 0.05, 0.15, 1e-9
_LANDING = 1e-3  # from which m = 0 is extrapolated
_CROSSING = 1e-3  # within which another branch is taken to cross this one
_BRANCH = 2e-2  # the first step on that one
_TOUCHING = 1e-12  # a wall
_FARTHEST = 1e9  # the reach of a curve that has no end
_FAR = 100.0  # times the reach of the last landing: what stops a curve out there is round-off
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


class Endless(Interrupted):
    def __init__(self) -> None:
        super().__init__("it runs off to infinity")


class Follower:
    def __init__(self, course: Course, nodes: list[Node]) -> None:
        """It goes on from the last of the `nodes`, and adds to them."""
        self._course, self.nodes = course, nodes
        self._length, self._reach = _FIRST, 1.0
        self._far = _FAR**3  # until the first landing
        self._before: Node | None = None  # the start of the last step, if that was in this regime

    def landings(self) -> Iterator[Node]:
        """Each point with μ = 0 or λ = 0, as it is reached. Raises `Finished`."""
        course = self._course
        while len(self.nodes) < MOST_POINTS or course.probe.maxcall:
            here = self.nodes[-1]
            self._reach = max(self._reach, course.distance(here.place, self.nodes[0].place))
            if self._reach > _FARTHEST:
                raise Endless
            end = self._landing(here, _LANDING)
            if end is None or not regimes.lasts(course, here, end):
                end = self._advance(here)
            if end is not None:
                self.nodes.append(end)
                self._before, self._length = None, max(self._length, 10 * _LANDING * self._reach)
                self._far = _FAR * self._reach
                yield end
        raise Interrupted(f"it has no end within {MOST_POINTS} points", Status.MAXCALL)

    def _landing(self, here: Node, within: float) -> Node | None:
        distance = _distance_to_zero(here)
        if distance > within * self._reach:
            return None
        guess, ahead = self._predicted(here, distance)[0], here.tangent * self._course.units
        guess = guess - ahead * guess[-1] / ahead[-1]
        end = landed(self._course, here, guess, _DRIFT * distance + _LOCATED * self._reach)
        function = 1 - here.regime.multiplied
        if end and here.slopes[function] < 0:
            rise = end.values[function] - here.values[function]
            if rise > round_off(here.values[function]):  # misled by differences at a flat minimum
                return self._flat_landing(here) or end
        return end

    def _flat_landing(self, here: Node) -> Node | None:
        """Where the curvature vanishes with the slope, m is gone before the steps can close in."""
        is_near = _distance_to_zero(here) < 10 * _LANDING * self._reach
        if not (is_near and abs(here.multiplier) < _VANISHED * self._course.probe.coarseness):
            return None
        return replace(here, place=np.append(here.x, 0.0), orientation=0.0, fold=0.0)

    def _predicted(self, here: Node, length: float) -> tuple[Vector, Vector]:
        """The place and the Hessians."""
        if self._before is not None:
            last = arc_length(self._course, self._before, here)
            if length < 3 * last:
                return interpolated(self._course, self._before, here, 1 + length / last)
        return here.place + length * here.tangent * self._course.units, here.hessians

    def _advance(self, here: Node) -> Node | None:
        """By one step or to the next regime. If round-off bars the way to m = 0, that point."""
        to_wall, wall = regimes.next_wall(self._course, here)
        if to_wall <= _TOUCHING:
            self._enter(regimes.past_wall(self._course, here, wall))
            return None
        length = min(self._length, _LONGEST * self._reach, _APPROACH * _distance_to_zero(here))
        length, calls = min(length, to_wall), self._course.probe.calls
        while (node := self._trial(here, length, wall if length == to_wall else None)) is None:
            self._length = length = length / 2
            if length < _SHORTEST * self._reach:
                if end := self._landing(here, _LONGEST) or self._flat_landing(here):
                    return end
                if self._course.probe.last_invalid > calls:
                    raise Interrupted(INVALID)
                raise Endless if self._reach > self._far else Interrupted(ROUGH)
        if node.orientation * here.orientation < 0 and self._turn(here, node):
            return None
        growth = _TURN / max(_angle(here, node), _TURN / 2)
        self._length = length * growth if growth < 2 else max(self._length, 2 * length)
        self._accept(here, node)
        return None

    def _turn(self, here: Node, beyond: Node) -> bool:
        """Onto the branch that crosses between these nodes, if that is the better one."""
        turn = turning(self._course, here, beyond, _BRANCH * self._reach)
        if turn is not None:
            self.nodes += turn
            self._before, self._length = None, _BRANCH * self._reach
        return turn is not None

    def _trial(self, here: Node, length: float, wall: int | None) -> Node | None:
        course, normal = self._course, here.tangent
        guess, hessians = self._predicted(here, length)
        if wall is None and length < _SHORTEST * self._reach:
            return None
        if wall is not None:
            normal = np.sign(here.tangent) * np.eye(len(guess))[wall]
            goal = (course.upper if normal[wall] > 0 else course.lower)[wall]
            ahead = here.tangent * course.units
            guess = guess + ahead * (goal - guess[wall]) / ahead[wall]
            guess[wall] = goal
        node = corrected(course, guess, normal, here.regime, _DRIFT * length, hessians)
        if node is None or _angle(here, node) > _SHARPEST_TURN:
            return None
        # A multiplier that collapses has fallen onto a surface of minima.
        if here.multiplier and node.multiplier / here.multiplier < (1 - _APPROACH) / 10:
            return None
        jumped = node.orientation * here.orientation < 0
        return None if jumped and length > _CROSSING * self._reach else node

    def _accept(self, here: Node, node: Node) -> None:
        course, guard = self._course, None
        for index in np.flatnonzero(regimes.guards(course, node) < 0).tolist():
            if regimes.guards(course, node)[index] < 0:  # still, after the step was cut short
                node, guard = self._guard_zero(here, node, index), index
        if node is not here:
            self.nodes += [*self._features(here, node), node]
        self._before = here
        if guard is not None:
            self._enter(regimes.past_guard(course, node, guard))

    def _guard_zero(self, here: Node, node: Node, index: int) -> Node:
        def guard(each: Node) -> float:
            return float(regimes.guards(self._course, each)[index])

        if guard(here) <= 0:
            return here
        return zero_between(self._course, here, node, guard, 1e-10 * (guard(here) - guard(node)))

    def _features(self, a: Node, b: Node) -> list[Node]:
        """The inflection between two nodes, and the cusp, at which F and H both turn back."""
        found, other = [], a.regime.multiplied

        def fold(node: Node) -> float:
            return float(node.tangent[-1])

        def cusp(node: Node) -> float:
            return float(node.slopes[other])

        for function in (fold, cusp):
            if a.multiplier and function(a) * function(b) < 0:
                tolerance = _LOCATED * min(abs(function(a)), abs(function(b)))
                node = zero_between(self._course, a, b, function, tolerance)
                if node not in (a, b) or function is fold:
                    found.append(replace(node, fold=np.sign(fold(a)) * (function is fold)))
        return sorted(found, key=lambda node: self._course.distance(a.place, node.place))

    def _enter(self, node: Node | None) -> None:
        if node is None:
            raise Interrupted(AMBIGUOUS)
        self.nodes.append(node)
        self._before = None


def _distance_to_zero(node: Node) -> float:
    """Along the tangent, to m = 0."""
    nearing = node.multiplier * node.tangent[-1] < 0
    return float(-node.multiplier / node.tangent[-1]) if nearing else math.inf


def _angle(a: Node, b: Node) -> float:
    return 2 * math.asin(min(float(np.linalg.norm(a.tangent - b.tangent)) / 2, 1.0))
