"""The first point of a curve, and the scales in which it is followed.

The scales come from the start: a unit of length is as far as F keeps falling in the direction in
which the curve sets out, and F is weighed so that m reaches about 1 over that length.

The minimum of a cost that is not known is the end of another curve, on which that cost is the
objective and the squared distance from the present point is an artificial cost.

If the minima of the cost form a surface, the curve leaves it where F is least. Then a point at a
small μ is found first, as the minimum of H - μ·F, and the curve is followed back from there. The
same goes for a cost with no curvature at its minimum, such as a sum of fourth powers.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.matching.tradeoff.active_set import node_at
from madmatch.matching.tradeoff.continuation import AMBIGUOUS, INVALID, Continuation, Interrupted
from madmatch.matching.tradeoff.evaluator import (
    CurveEvaluator,
    Function,
    Sample,
    blend,
    squared_distance,
)
from madmatch.matching.tradeoff.lagrangian import (
    COST,
    OBJECTIVE,
    ActiveSet,
    CurveSystem,
    Node,
    ScaledSample,
    kind_of,
)

Found = TypeVar("Found")

_LEAST_UNIT = 1e-4  # of a variable's size
_FIRST_MULTIPLIER = 1e-2  # next to a surface of minima
_NUDGE = 1e-2  # of the variables' sizes, off a saddle or a maximum
_STIFFENING = 100.0  # a cost that gets so much steeper than its curvature foretells starts flat
_SHORT = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)  # steps, as shares of the variables' sizes
_BLURRED = 1e-3  # how far from a flat minimum the curve may land, in scaled units


def minimise_along_curve(evaluator: CurveEvaluator, function: Function, sample: Sample) -> Sample:
    """Find a minimum of `function`, by the curve from `sample` under an artificial cost."""
    for _ in range(2):
        x = sample.point.x
        system, nodes = first_nodes(
            evaluator, (function, squared_distance(x, evaluator.sizes(x))), sample
        )
        ends = (
            nodes[-1:]
            if nodes[-1].is_stationary(OBJECTIVE)
            else Continuation(system, nodes).endpoints()
        )
        for end in ends:
            if end.is_stationary(OBJECTIVE) and kind_of(system, end, OBJECTIVE) == "minimum":
                return end.local.sample
        # No curve leaves a stationary point, so start again from a little downhill.
        downhill = np.linalg.eigh(nodes[-1].hessians[OBJECTIVE])[1][:, 0] * evaluator.sizes(x)
        nudged = evaluator.limits.clip(x + _NUDGE * downhill)
        sample = _valid(evaluator.sample(x - _NUDGE * downhill if (nudged == x).all() else nudged))
    raise Interrupted(AMBIGUOUS)


def first_nodes(
    evaluator: CurveEvaluator, functions: tuple[Function, Function], sample: Sample
) -> tuple[CurveSystem, list[Node]]:
    """Return the scaled system and its first nodes, from `sample`, a minimum of the cost."""
    sizes = evaluator.sizes(sample.point.x)
    rough = CurveSystem(evaluator, functions, sizes)
    active_set = active_set_at(rough, sample, np.zeros(len(sizes)))
    local = rough.read(sample, active_set)
    hessians = _valid(rough.hessians(local, active_set, 0.0))
    noise = rough.negligible(local, hessians)
    active_set = active_set_at(rough, sample, local.gradients[COST], noise[COST])
    is_level = np.linalg.norm(local.gradients[OBJECTIVE]) <= noise[OBJECTIVE]
    if is_level or _is_minimum(rough, local, hessians, active_set):
        return rough, _single_point(rough, local, hessians, active_set)

    length, ratio, direction = _scales(rough, local, hessians)
    is_flat = _ratio_ahead(rough, local, active_set, direction, length) > _STIFFENING * ratio
    if is_flat:
        direction = local.gradients[OBJECTIVE]
        length = _length(local, hessians, direction)
        ratio = _ratio_ahead(rough, local, active_set, direction, length) or ratio
    system = CurveSystem(evaluator, functions, length * sizes, ratio)
    if is_flat or _is_singular(rough, hessians, active_set):
        return system, _from_surface(system, sample)
    return system, [_valid(node_at(system, sample, active_set, 0.0, 1.0))]


def _valid(found: Found | None) -> Found:
    if found is None:
        raise Interrupted(INVALID)
    return found


def active_set_at(
    system: CurveSystem, sample: Sample, gradient: Vector, noise: float = 0.0
) -> ActiveSet:
    """Hold each variable that the `gradient` pushes against its limit, or that has no room."""
    x, limits = sample.point.x, system.evaluator.limits
    on_lower = (x <= limits.lower) & ((gradient > noise) | (limits.lower == limits.upper))
    held = np.where(on_lower, -1.0, 1.0 * ((x >= limits.upper) & (gradient < -noise)))
    return ActiveSet(OBJECTIVE, 1.0, held, system.evaluator.counting(sample.point.residuals))


def _is_minimum(
    system: CurveSystem, local: ScaledSample, hessians: Vector, active_set: ActiveSet
) -> bool:
    """Whether no short step lowers F. At a flat minimum, differences can show a false slope."""
    evaluator, slope = system.evaluator, np.abs(local.gradients[OBJECTIVE]).max()
    if not (evaluator.differenced and slope < _SHORT[0] * np.abs(hessians[OBJECTIVE]).max()):
        return False
    points = (near for share in _SHORT for near in evaluator.around(local.sample.point, share))
    samples = (Sample(point, local.sample.jacobian) for point in points)  # only values are read
    lowest = local.values[OBJECTIVE]
    return all(system.read(each, active_set).values[OBJECTIVE] >= lowest for each in samples)


def _single_point(
    system: CurveSystem, local: ScaledSample, hessians: Vector, active_set: ActiveSet
) -> list[Node]:
    """Return a curve that ends where it begins, since both functions are stationary there."""
    place = np.append(local.sample.point.x, 0.0)
    first = Node(place, active_set, local, hessians, np.eye(len(place))[-1], 0.0)
    return [first, replace(first, active_set=active_set._replace(multiplied=COST))]


def _scales(
    system: CurveSystem, local: ScaledSample, hessians: Vector
) -> tuple[float, float, Vector]:
    """Return the unit of length relative to the sizes, the weight of F, and the way uphill."""
    gradient, stiffness = local.gradients[OBJECTIVE], hessians[COST]
    curvatures, axes = np.linalg.eigh(stiffness)
    curved = curvatures > system.flatness(curvatures)
    if _is_definite(system, stiffness):
        direction = np.linalg.solve(stiffness, gradient)
    else:
        direction = axes[:, curved] @ (gradient @ axes[:, curved] / curvatures[curved])
    speed = float(np.linalg.norm(direction))  # by the weight of F
    if not speed:
        force = np.abs(stiffness).max() + np.linalg.norm(local.gradients[COST])
        return 1.0, float((force or 1.0) / np.linalg.norm(gradient)), gradient
    length = _length(local, hessians, direction)
    return length, length / speed, direction


def _length(local: ScaledSample, hessians: Vector, direction: Vector) -> float:
    """Estimate how far F keeps falling against `direction`."""
    bend = abs(direction @ hessians[OBJECTIVE] @ direction)
    fall = np.linalg.norm(direction) * (local.gradients[OBJECTIVE] @ direction)
    return float(np.clip(fall / bend, _LEAST_UNIT, 1)) if bend else 1.0


def _ratio_ahead(
    system: CurveSystem,
    local: ScaledSample,
    active_set: ActiveSet,
    direction: Vector,
    length: float,
) -> float:
    """Return the weight of F that balances the cost's true slope, `length` against `direction`."""
    step = length * direction / np.linalg.norm(direction) * system.units[:-1]
    for share in (1, 0.3, 0.1, 0.03):
        with system.evaluator.tolerating_errors():
            there = system.local(local.sample.point.x - share * step, active_set)
        if there:
            slope = np.linalg.norm(local.gradients[OBJECTIVE])
            return float(np.linalg.norm(there.gradients[COST]) / slope)
    return 0.0


def _is_definite(system: CurveSystem, hessian: Vector) -> bool:
    """Whether the Hessian is positive definite, whatever the variables' units."""
    diagonal = np.diag(hessian)
    if not (diagonal > 0).all():
        return False
    curvatures = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))
    return bool((curvatures > system.flatness(curvatures)).all())


def _is_singular(system: CurveSystem, hessians: Vector, active_set: ActiveSet) -> bool:
    return not _is_definite(system, hessians[COST][np.ix_(active_set.free, active_set.free)])


def _from_surface(system: CurveSystem, sample: Sample) -> list[Node]:
    objective, cost = system.functions
    share = _FIRST_MULTIPLIER * system.factors[OBJECTIVE]
    cheapest, sample = (
        sample,
        minimise_along_curve(system.evaluator, blend(cost, objective, share), sample),
    )
    active_set = active_set_at(system, sample, np.zeros(len(sample.point.x)))
    pushes = active_set.weights(_FIRST_MULTIPLIER) @ system.read(sample, active_set).gradients
    active_set = active_set_at(system, sample, pushes)
    back = Continuation(
        system, [_valid(node_at(system, sample, active_set, _FIRST_MULTIPLIER, -1.0))]
    )
    end = next(back.endpoints())
    local, place = system.read(cheapest, end.active_set), np.append(cheapest.point.x, 0.0)
    if local.values[COST] < end.values[COST] and system.distance(place, end.place) < _BLURRED:
        back.nodes[-1] = replace(end, place=place, local=local)
    return [
        replace(node, tangent=-node.tangent, orientation=-node.orientation)
        for node in reversed(back.nodes)
    ]
