"""Changes of the active set along the curve.

The active set changes at a *bound*, where a free variable meets a limit or |m| reaches 1, or at an
*event*, where a monitored value falls through zero: the push of a held variable against its limit,
or an inequality's residual. The curve then has two nodes at one point, each with its own tangent.
Across such a corner the orientation stays the same, which tells which way to go on.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.matching.tradeoff.evaluator import Sample
from madmatch.matching.tradeoff.lagrangian import (
    ActiveSet,
    CurveSystem,
    Node,
    extended_jacobian,
    tangent_of,
)

_ALONG = 1e-9  # a component of the tangent below which the curve runs along a bound


def next_bound(system: CurveSystem, node: Node) -> tuple[float, int]:
    """Return the distance along the tangent to the next bound, and the index that meets it."""
    bounds = np.where(node.tangent > 0, system.upper, system.lower)
    nearing = (np.abs(node.tangent) > _ALONG) & np.append(node.active_set.free, True)
    distances = np.full(len(bounds), math.inf)
    np.divide((bounds - node.place) / system.units, node.tangent, out=distances, where=nearing)
    return float(distances.min()), int(distances.argmin())


def event_values(system: CurveSystem, node: Node) -> Vector:
    """Return a value for each variable and constraint that turns negative when it switches."""
    active_set, evaluator = node.active_set, system.evaluator
    pushes = -active_set.held * (node.weights @ node.local.gradients)
    residuals = node.local.sample.point.residuals * np.where(active_set.counting, 1.0, -1.0)
    switchable = evaluator.one_sided & (not evaluator.problem.has_objective)
    return np.concatenate([pushes * (system.lower < system.upper)[:-1], residuals * switchable])


def active_set_holds(system: CurveSystem, near: Node, end: Node) -> bool:
    """Whether the active set holds up to m = 0, where event values may be zero to round-off."""
    return bool((event_values(system, end) >= -1e-3 * np.abs(event_values(system, near))).all())


def past_bound(system: CurveSystem, node: Node, index: int) -> Node | None:
    active_set = node.active_set
    if index < len(node.x):
        held = active_set.held.copy()
        held[index] = math.copysign(1.0, node.tangent[index])
        return _continued(system, node, active_set._replace(held=held))
    # The weights stay as they are, but the other one is now the multiplier.
    swapped = active_set._replace(multiplied=1 - active_set.multiplied, sign=node.multiplier)
    heading = np.append(node.tangent[:-1], -active_set.sign * abs(node.tangent[-1]))
    direction = tangent_of(
        extended_jacobian(node.local, node.hessians, swapped, active_set.sign), heading
    )
    place = np.append(node.x, active_set.sign)
    return direction and Node(place, swapped, node.local, node.hessians, *direction)


def past_event(system: CurveSystem, node: Node, index: int) -> Node | None:
    held, counting = node.active_set.held.copy(), node.active_set.counting.copy()
    if index < len(held):
        held[index] = 0.0
    else:
        counting[index - len(held)] ^= True
    return _continued(system, node, node.active_set._replace(held=held, counting=counting))


def _continued(system: CurveSystem, node: Node, active_set: ActiveSet) -> Node | None:
    return node_at(system, node.local.sample, active_set, node.multiplier, node.orientation)


def node_at(
    system: CurveSystem,
    sample: Sample,
    active_set: ActiveSet,
    multiplier: float,
    orientation: float,
) -> Node | None:
    """Make the node for a point on the curve. With orientation 1, m rises if det M > 0."""
    local, orientation = system.read(sample, active_set), orientation or 1.0
    if (hessians := system.hessians(local, active_set, multiplier)) is None:
        return None
    if (
        direction := tangent_of(extended_jacobian(local, hessians, active_set, multiplier))
    ) is None:
        return None
    tangent = direction[0] * direction[1] * orientation
    place = np.append(sample.point.x, multiplier)
    return Node(place, active_set, local, hessians, tangent, orientation)
