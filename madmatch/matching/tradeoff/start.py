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
from madmatch.matching.tradeoff.course import (
    COST,
    OBJECTIVE,
    Course,
    Local,
    Node,
    Regime,
)
from madmatch.matching.tradeoff.curvature import kind_of
from madmatch.matching.tradeoff.follower import AMBIGUOUS, INVALID, Follower, Interrupted
from madmatch.matching.tradeoff.probe import Function, Probe, Sample, blend, squared_distance
from madmatch.matching.tradeoff.regimes import node_at

Found = TypeVar("Found")

_LEAST_UNIT = 1e-4  # of a variable's size
_FIRST_MULTIPLIER = 1e-2  # next to a surface of minima
_NUDGE = 1e-2  # of the variables' sizes, off a saddle or a maximum
_STIFFENING = 100.0  # a cost that gets so much steeper than its curvature foretells starts flat
_SHORT = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)  # steps, as shares of the variables' sizes
_BLURRED = 1e-3  # how far from a flat minimum the curve may land, in scaled units


def least(probe: Probe, function: Function, sample: Sample) -> Sample:
    """A minimum of `function`, by the curve from `sample` under an artificial cost."""
    for _ in range(2):
        x = sample.point.x
        course, nodes = opening(probe, (function, squared_distance(x, probe.sizes(x))), sample)
        ends = (
            nodes[-1:] if nodes[-1].is_stationary(OBJECTIVE) else Follower(course, nodes).landings()
        )
        for end in ends:
            if end.is_stationary(OBJECTIVE) and kind_of(course, end, OBJECTIVE) == "minimum":
                return end.local.sample
        # No curve leaves a stationary point, so start again from a little downhill.
        downhill = np.linalg.eigh(nodes[-1].hessians[OBJECTIVE])[1][:, 0] * probe.sizes(x)
        nudged = probe.limits.clip(x + _NUDGE * downhill)
        sample = _valid(probe.sample(x - _NUDGE * downhill if (nudged == x).all() else nudged))
    raise Interrupted(AMBIGUOUS)


def opening(
    probe: Probe, functions: tuple[Function, Function], sample: Sample
) -> tuple[Course, list[Node]]:
    """The scaled course, and its first nodes from `sample`, which is a minimum of the cost."""
    sizes = probe.sizes(sample.point.x)
    rough = Course(probe, functions, sizes)
    regime = _regime(rough, sample, np.zeros(len(sizes)))
    local = rough.read(sample, regime)
    hessians = _valid(rough.hessians(local, regime, 0.0))
    noise = rough.negligible(local, hessians)
    regime = _regime(rough, sample, local.gradients[COST], noise[COST])
    is_level = np.linalg.norm(local.gradients[OBJECTIVE]) <= noise[OBJECTIVE]
    if is_level or _is_bottom(rough, local, hessians, regime):
        return rough, _single_point(rough, local, hessians, regime)

    length, ratio, direction = _scales(rough, local, hessians)
    is_flat = _ratio_ahead(rough, local, regime, direction, length) > _STIFFENING * ratio
    if is_flat:
        direction = local.gradients[OBJECTIVE]
        length = _length(local, hessians, direction)
        ratio = _ratio_ahead(rough, local, regime, direction, length) or ratio
    course = Course(probe, functions, length * sizes, ratio)
    if is_flat or _is_singular(rough, hessians, regime):
        return course, _from_surface(course, sample)
    return course, [_valid(node_at(course, sample, regime, 0.0, 1.0))]


def _valid(found: Found | None) -> Found:
    if found is None:
        raise Interrupted(INVALID)
    return found


def _regime(course: Course, sample: Sample, gradient: Vector, noise: float = 0.0) -> Regime:
    """A variable is held if the `gradient` pushes it against its limit, or if it has no room."""
    x, limits = sample.point.x, course.probe.limits
    on_lower = (x <= limits.lower) & ((gradient > noise) | (limits.lower == limits.upper))
    held = np.where(on_lower, -1.0, 1.0 * ((x >= limits.upper) & (gradient < -noise)))
    return Regime(OBJECTIVE, 1.0, held, course.probe.counting(sample.point.residuals))


def _is_bottom(course: Course, local: Local, hessians: Vector, regime: Regime) -> bool:
    """Whether no short step lowers F. At a flat minimum, differences can show a false slope."""
    probe, slope = course.probe, np.abs(local.gradients[OBJECTIVE]).max()
    if not (probe.differenced and slope < _SHORT[0] * np.abs(hessians[OBJECTIVE]).max()):
        return False
    points = (near for share in _SHORT for near in probe.around(local.sample.point, share))
    samples = (Sample(point, local.sample.jacobian) for point in points)  # only values are read
    lowest = local.values[OBJECTIVE]
    return all(course.read(each, regime).values[OBJECTIVE] >= lowest for each in samples)


def _single_point(course: Course, local: Local, hessians: Vector, regime: Regime) -> list[Node]:
    """Both functions are stationary at the start, so the curve ends where it begins."""
    place = np.append(local.sample.point.x, 0.0)
    first = Node(place, regime, local, hessians, np.eye(len(place))[-1], 0.0)
    return [first, replace(first, regime=regime._replace(multiplied=COST))]


def _scales(course: Course, local: Local, hessians: Vector) -> tuple[float, float, Vector]:
    """The unit of length as a share of the variables' sizes, the weight of F, and the way back."""
    gradient, stiffness = local.gradients[OBJECTIVE], hessians[COST]
    curvatures, axes = np.linalg.eigh(stiffness)
    curved = curvatures > course.flatness(curvatures)
    if _is_definite(course, stiffness):
        direction = np.linalg.solve(stiffness, gradient)
    else:
        direction = axes[:, curved] @ (gradient @ axes[:, curved] / curvatures[curved])
    speed = float(np.linalg.norm(direction))  # by the weight of F
    if not speed:
        force = np.abs(stiffness).max() + np.linalg.norm(local.gradients[COST])
        return 1.0, float((force or 1.0) / np.linalg.norm(gradient)), gradient
    length = _length(local, hessians, direction)
    return length, length / speed, direction


def _length(local: Local, hessians: Vector, direction: Vector) -> float:
    """How far F keeps falling against that direction."""
    bend = abs(direction @ hessians[OBJECTIVE] @ direction)
    fall = np.linalg.norm(direction) * (local.gradients[OBJECTIVE] @ direction)
    return float(np.clip(fall / bend, _LEAST_UNIT, 1)) if bend else 1.0


def _ratio_ahead(
    course: Course, local: Local, regime: Regime, direction: Vector, length: float
) -> float:
    """The weight of F that balances the cost's true slope, so far against that direction."""
    step = length * direction / np.linalg.norm(direction) * course.units[:-1]
    for share in (1, 0.3, 0.1, 0.03):
        with course.probe.scouting():
            there = course.local(local.sample.point.x - share * step, regime)
        if there:
            slope = np.linalg.norm(local.gradients[OBJECTIVE])
            return float(np.linalg.norm(there.gradients[COST]) / slope)
    return 0.0


def _is_definite(course: Course, hessian: Vector) -> bool:
    """Whatever the variables' units."""
    diagonal = np.diag(hessian)
    if not (diagonal > 0).all():
        return False
    curvatures = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))
    return bool((curvatures > course.flatness(curvatures)).all())


def _is_singular(course: Course, hessians: Vector, regime: Regime) -> bool:
    return not _is_definite(course, hessians[COST][np.ix_(regime.free, regime.free)])


def _from_surface(course: Course, sample: Sample) -> list[Node]:
    objective, cost = course.functions
    share = _FIRST_MULTIPLIER * course.factors[OBJECTIVE]
    cheapest, sample = sample, least(course.probe, blend(cost, objective, share), sample)
    regime = _regime(course, sample, np.zeros(len(sample.point.x)))
    pushes = regime.weights(_FIRST_MULTIPLIER) @ course.read(sample, regime).gradients
    regime = _regime(course, sample, pushes)
    back = Follower(course, [_valid(node_at(course, sample, regime, _FIRST_MULTIPLIER, -1.0))])
    end = next(back.landings())
    local, place = course.read(cheapest, end.regime), np.append(cheapest.point.x, 0.0)
    if local.values[COST] < end.values[COST] and course.distance(place, end.place) < _BLURRED:
        back.nodes[-1] = replace(end, place=place, local=local)
    return [
        replace(node, tangent=-node.tangent, orientation=-node.orientation)
        for node in reversed(back.nodes)
    ]
