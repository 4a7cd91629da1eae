"""The curve between two nodes: an estimate of it, and the search for a zero along it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.matching.tradeoff.corrector import TOLERANCE, corrected
from madmatch.matching.tradeoff.course import Course, Node, is_stiff

_MOST_TRIALS = 30


def cubic(ends: Vector, slopes: Vector, share: float | Vector) -> Vector:
    """Hermite's, from the values and slopes at the shares 0 and 1."""
    rise, rest = ends[1] - ends[0], 1 - share
    bulge = share * rest * (rest * (slopes[0] - rise) - share * (slopes[1] - rise))
    values: Vector = ends[0] + share * rise + bulge
    return values


def interpolated(course: Course, a: Node, b: Node, share: float) -> tuple[Vector, Vector]:
    """The place and the Hessians at a share of the way from `a` to `b`, or beyond it."""
    slopes = np.array([a.tangent, b.tangent]) * course.units * arc_length(course, a, b)
    place = cubic(np.array([a.place, b.place]), slopes, share)
    nearer = a if share < 0.5 else b
    if is_stiff(nearer.hessians, nearer.regime, nearer.multiplier):
        return place, nearer.hessians  # mixing two would drown the small curvatures
    return place, a.hessians + share * (b.hessians - a.hessians)


def arc_length(course: Course, a: Node, b: Node) -> float:
    """Of the circle with these tangents."""
    turn = a.tangent - b.tangent
    return course.distance(a.place, b.place) * (1 + float(turn @ turn) / 24)


def zero_between(
    course: Course, a: Node, b: Node, function: Callable[[Node], float], tolerance: float
) -> Node:
    """Where `function`, which changes sign between two neighbours, is within `tolerance` of zero.

    This is regula falsi, as Anderson and Björck speed it up. If round-off prevents it, the result
    is the nearest point found.
    """
    chord = (b.place - a.place) / course.units
    length = float(np.linalg.norm(chord))
    (old, at_old), (new, at_new) = (0.0, function(a)), (1.0, function(b))
    best = a if abs(at_old) < abs(at_new) else b
    for _ in range(_MOST_TRIALS):
        if abs(function(best)) <= tolerance or abs(new - old) * length <= TOLERANCE:
            break
        share = (old * at_new - new * at_old) / (at_new - at_old)
        guess, hessians = interpolated(course, a, b, share)
        node = corrected(course, guess, chord / length, a.regime, length / 2, hessians)
        if node is None:
            break
        value = function(node)
        best = node if abs(value) < abs(function(best)) else best
        if value * at_new < 0:
            old, at_old = new, at_new
        else:
            at_old *= 1 - value / at_new if value / at_new < 1 else 0.5
        new, at_new = share, value
    return best
