"""LSopt's Levenberg-Marquardt method, in the trust-region form of J. J. Moré (1978).

Each step is the best that the linear model offers within a radius, which grows while the model
predicts the penalty well and shrinks when it does not, or when the point is invalid.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from madmatch.matching.linear import LinearModel
from madmatch.matching.problem import Point, Status, Vector
from madmatch.matching.search import Search

_RCOND = 1e-14
_SMALLEST_GAIN = 1e-13  # relative; less is lost in the round-off of the penalty
_SMALLEST_RADIUS = 1e-14  # relative to the variables
_NOISE_STEP = 1e-7  # relative; a model that fails over so short a step is drowned in noise


def lmdif(search: Search, calls: int) -> Status:
    """As in MINPACK, an iteration that has begun may go over `calls`."""
    last_call = search.calls + calls
    return descend(search, lambda: search.calls < last_call)


def descend(search: Search, may_iterate: Callable[[], bool]) -> Status:
    """From the best point, for as long as `may_iterate` allows another Jacobian."""
    point = search.best
    assert point is not None
    norms = np.zeros(len(point.x))
    radius = math.nan
    while not search.solved(point):
        if not may_iterate():
            return Status.MAXCALL
        jacobian = search.jacobian(point)
        norms = np.maximum(norms, np.linalg.norm(jacobian, axis=0))
        # With variables to spare, the smallest change is meant in the variables' own units.
        spare = len(point.x) > len(point.residuals)
        scale = np.ones(len(norms)) if spare else np.where(norms > 0, norms, 1.0)
        model = LinearModel(search, point, jacobian, scale, _RCOND)
        size = float(np.linalg.norm(scale * point.x))
        if math.isnan(radius):
            radius = 100 * size or math.inf

        while True:
            step = model.step(radius)
            predicted = point.penalty - step.penalty
            length = float(np.linalg.norm(scale * step.change))
            if predicted <= _SMALLEST_GAIN * point.penalty or length <= _SMALLEST_RADIUS * size:
                return Status.ROUNDOFF if step.penalty < point.penalty / 2 else Status.XTOL
            trial = search.evaluate(point.x + step.change)
            ratio = -math.inf if trial is None else (point.penalty - trial.penalty) / predicted
            if ratio < 0.25:
                radius = length * (0.5 if ratio > -1 else 0.25)
            elif ratio > 0.75 or not step.damped:
                radius = max(radius if step.damped else 0.0, 2 * length)
            if trial is not None and ratio > 1e-4:
                point = trial
                break
            if not step.damped and is_noise(search, point, step.change):
                return Status.ROUNDOFF if step.penalty < point.penalty / 2 else Status.XTOL
    return Status.FMIN


def is_noise(search: Search, point: Point, change: Vector) -> bool:
    """Whether a step that failed is too short for curvature to have been the reason."""
    size = max(np.linalg.norm(point.x), np.linalg.norm(point.x - search.start))
    return bool(np.linalg.norm(change) <= _NOISE_STEP * size)
