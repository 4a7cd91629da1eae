"""What the Hessians tell of a point of the curve."""

from __future__ import annotations

import numpy as np

from madmatch.matching.tradeoff.course import Course, Node
from madmatch.matching.tradeoff.curve import Kind


def kind_of(course: Course, node: Node, function: int) -> Kind:
    """Of a stationary point of that function."""
    curvatures = np.linalg.eigvalsh(node.hessians[function])
    flat = course.flatness(curvatures)
    movable = (course.lower < course.upper)[:-1]
    inwards = -(node.regime.held * node.local.gradients[function])[movable]
    noise = course.negligible(node.local, node.hessians)[function]
    if curvatures[0] >= -flat and (inwards >= -noise).all():
        return "minimum"
    return "maximum" if curvatures[-1] <= flat and (inwards <= noise).all() else "saddle"


def is_locally_best(course: Course, node: Node) -> bool:
    """Whether no point nearby, on the curve or off it, has a lower F at the same cost."""
    weights, free = node.weights, node.regime.free
    if weights.prod() < 0 or (weights.sum() < 0 and not free.all()):
        return False
    hessian = np.tensordot(np.abs(weights), node.hessians, 1)[np.ix_(free, free)]
    normal = node.local.gradients[node.regime.multiplied, free]
    along = np.linalg.svd(normal[None])[2][1:] if node.multiplier and normal.any() else None
    curvatures = np.linalg.eigvalsh(hessian if along is None else along @ hessian @ along.T)
    # On a surface of minima, the curvatures along it are only the error of the differences.
    flat = (
        1e-13 * np.abs(hessian).max(initial=0.0) if node.multiplier else course.flatness(curvatures)
    )
    return bool((curvatures >= -flat).all())
