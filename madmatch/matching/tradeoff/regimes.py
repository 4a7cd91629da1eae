"""Where one regime ends, and how the curve goes on in the next.

A regime ends at a *wall*, where a free variable meets a limit or |m| reaches 1, or where a *guard*
falls through zero: the push of a held variable against its limit, or an inequality's residual.
The curve then has two nodes at one point, each with its own tangent. Across such a corner the
orientation stays the same, which tells which way to go on.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.matching.tradeoff.course import Course, Node, Regime, equations, tangent_of
from madmatch.matching.tradeoff.probe import Sample

_ALONG = 1e-9  # a component of the tangent below which the curve runs along a wall


def next_wall(course: Course, node: Node) -> tuple[float, int]:
    """How far it is along the tangent, and the index in a place of what meets it."""
    walls = np.where(node.tangent > 0, course.upper, course.lower)
    nearing = (np.abs(node.tangent) > _ALONG) & np.append(node.regime.free, True)
    distances = np.full(len(walls), math.inf)
    np.divide((walls - node.place) / course.units, node.tangent, out=distances, where=nearing)
    return float(distances.min()), int(distances.argmin())


def guards(course: Course, node: Node) -> Vector:
    """For each variable and then each constraint, a number that is not negative in this regime."""
    regime, probe = node.regime, course.probe
    pushes = -regime.held * (node.weights @ node.local.gradients)
    residuals = node.local.sample.point.residuals * np.where(regime.counting, 1.0, -1.0)
    switchable = probe.one_sided & (not probe.problem.has_objective)
    return np.concatenate([pushes * (course.lower < course.upper)[:-1], residuals * switchable])


def lasts(course: Course, near: Node, end: Node) -> bool:
    """Whether the regime holds up to a point with m = 0, where guards may be zero to round-off."""
    return bool((guards(course, end) >= -1e-3 * np.abs(guards(course, near))).all())


def past_wall(course: Course, node: Node, index: int) -> Node | None:
    regime = node.regime
    if index < len(node.x):
        held = regime.held.copy()
        held[index] = math.copysign(1.0, node.tangent[index])
        return _continued(course, node, regime._replace(held=held))
    # The weights stay as they are, but the other one is now the multiplier.
    swapped = regime._replace(multiplied=1 - regime.multiplied, sign=node.multiplier)
    heading = np.append(node.tangent[:-1], -regime.sign * abs(node.tangent[-1]))
    direction = tangent_of(equations(node.local, node.hessians, swapped, regime.sign), heading)
    place = np.append(node.x, regime.sign)
    return direction and Node(place, swapped, node.local, node.hessians, *direction)


def past_guard(course: Course, node: Node, index: int) -> Node | None:
    held, counting = node.regime.held.copy(), node.regime.counting.copy()
    if index < len(held):
        held[index] = 0.0
    else:
        counting[index - len(held)] ^= True
    return _continued(course, node, node.regime._replace(held=held, counting=counting))


def _continued(course: Course, node: Node, regime: Regime) -> Node | None:
    return node_at(course, node.local.sample, regime, node.multiplier, node.orientation)


def node_at(
    course: Course, sample: Sample, regime: Regime, multiplier: float, orientation: float
) -> Node | None:
    """For a point that is known to be on the curve. With orientation 1, m rises if det M > 0."""
    local, orientation = course.read(sample, regime), orientation or 1.0
    if (hessians := course.hessians(local, regime, multiplier)) is None:
        return None
    if (direction := tangent_of(equations(local, hessians, regime, multiplier))) is None:
        return None
    tangent = direction[0] * direction[1] * orientation
    place = np.append(sample.point.x, multiplier)
    return Node(place, regime, local, hessians, tangent, orientation)
