"""Meets the constraints with a shorter move from the start, in the variables' own units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from madmatch.matching.problem import Mask, Point, Vector
from madmatch.matching.rescue.trials import Trials
from madmatch.matching.search import Search
from madmatch.matching.solvers.least_squares import LinearModel

_ROUNDS = 10
_SHARES = (1.0, 0.3)  # of the way to where the linear model has the nearest solution
_WORTHWHILE = 0.02  # of the distance
_NOTABLE = 0.1  # a move, relative to the largest variable
_HUGE = 100.0  # the same
_NEEDLESS = 30.0  # a move, relative to the shortest one that does the same to first order
_SOLVED = 1e-6  # the share of the penalty that a linear step may leave


def _linear_step(search: Search, point: Point, jacobian: Vector) -> tuple[Vector, float]:
    marks = search.marks, search.last_marks  # which are to tell of the method's own steps
    step = LinearModel(search, point, jacobian).step()
    search.marks, search.last_marks = marks
    return step.change, step.penalty


def nearer_solutions(trials: Trials, solution: Point) -> Iterator[Point]:
    """Yield solutions that are ever nearer to the start.

    Each round finds the nearest solution of the linearised problem, and descends from there.
    """
    start = trials.start
    for _ in range(_ROUNDS):
        jacobian, distance = trials.jacobian(solution), np.linalg.norm(solution.x - start)
        residuals = solution.residuals + jacobian @ (start - solution.x)
        at_start = solution._replace(x=start, residuals=residuals)
        change, _ = _linear_step(trials.search, at_start, jacobian)
        if np.linalg.norm(change) >= (1 - _WORTHWHILE) * distance:
            return
        for share in _SHARES:
            point = trials.evaluate(solution.x + share * (start + change - solution.x))
            found = point and trials.descend(point).point
            if found and trials.is_solution(found) and np.linalg.norm(found.x - start) < distance:
                break
        else:
            return
        yield found
        if np.linalg.norm(found.x - start) > (1 - _WORTHWHILE / 4) * distance:
            return
        solution = found


def moved_hugely(start: Vector, x: Vector) -> Mask:
    """Mark the variables that have moved by far more than the size of any of them."""
    huge: Mask = np.abs(x - start) > _HUGE * (np.abs(start).max() or 1.0)
    return huge


def moved_with_a_huge_one(start: Vector, x: Vector) -> Mask:
    """If any move is huge, mark all that are of that order. A move below 1 is never marked."""
    moves = np.abs(x - start)
    alike: Mask = moves > max(_NOTABLE * moves.max(), 1.0)
    return alike & moved_hugely(start, x).any()


def reverses_limited(search: Search, start: Vector, x: Vector) -> bool:
    """Whether a variable has changed sign whose only limit is on its strength.

    Such a limit is not meant to be escaped by the opposite polarity.
    """
    lower, upper = np.isfinite(search.limits.lower), np.isfinite(search.limits.upper)
    return bool((np.where(start > 0, upper & ~lower, lower & ~upper) & (start * x < 0)).any())


def moved_needlessly(search: Search, first: Point, end: Point) -> Mask:
    """Mark the variables that have moved far, where a much shorter move of the others would do.

    This is judged by the Jacobian at the `first` point, and costs no call.
    """
    moves, sizes = np.abs(end.x - first.x), np.abs(first.x)
    far: Mask = moves > np.maximum(sizes, _NOTABLE * sizes.max())
    has_spare = np.count_nonzero(~search.one_sided) < len(moves)
    if not (far.any() and not far.all() and has_spare):
        return far & False
    if (jacobian := search.free_jacobian(first)) is None:
        return moved_hugely(first.x, end.x)
    change, _ = _linear_step(search, first, jacobian)
    far &= moves > _NEEDLESS * np.linalg.norm(change)
    if far.any():
        change, penalty = _linear_step(search, first, jacobian * ~far)
        far &= (penalty <= _SOLVED * first.penalty) & (moves > _NEEDLESS * np.linalg.norm(change))
    return far
