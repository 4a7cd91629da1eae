"""LSopt's Levenberg-Marquardt method, in the trust-region form of J. J. Moré (1978).

Each step is the best that the linear model offers within a radius, which grows while the model
predicts the penalty well and shrinks when it does not, or when the point is invalid.

Optics make narrow, curved valleys, in which that alone would creep. So a step that disappoints gets
second-order corrections (R. Fletcher, 1982): the model is shifted to agree with what was found
there, and solved again. A correction costs one evaluation and no new Jacobian.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.matching.problem import Point, Vector
from madmatch.matching.result import Status
from madmatch.matching.search import Search
from madmatch.matching.solvers.least_squares import LinearModel, is_noise

_SMALLEST_GAIN = 1e-13  # relative; less is lost in the round-off of the penalty
_SMALLEST_RADIUS = 1e-14  # relative to the variables
_BOLD, _CAUTIOUS = 100.0, 0.1  # first radii, relative to the variables
_CORRECTIONS = 4
_LONGEST_CORRECTION = 0.25  # of the step; a longer one shows that second order is not all
_GOOD, _POOR, _USELESS = 0.75, 0.25, 1e-4  # shares of the predicted gain


def lmdif(search: Search, calls: int, bisections: int = 0) -> Status:
    """Minimise the penalty by the Levenberg-Marquardt method.

    As in MINPACK, an iteration that has begun may go over `calls`.

    A bold first step can end in a local minimum that cautious ones would pass by. So after such a
    minimum, the calls that are left go to a second descent from the start.
    """
    last_call, start = search.calls + calls, search.best
    assert start is not None
    status = _descend(search, start, TrustRegion(search, _BOLD, bisections), last_call)
    if status is Status.XTOL and search.best is not start:
        stuck = search.best
        second = _descend(search, start, TrustRegion(search, _CAUTIOUS, bisections), last_call)
        return status if search.best is stuck else second
    return status


def polish(search: Search) -> Status:
    """Run one more descent from the best point."""
    assert search.best is not None
    return _descend(search, search.best, TrustRegion(search), math.inf)


def _descend(search: Search, point: Point, region: TrustRegion, last_call: float) -> Status:
    while not search.solved(point):
        if search.calls >= last_call:
            return Status.MAXCALL
        outcome = region.advance(point, search.jacobian(point))
        if isinstance(outcome, Status):
            return outcome
        search.rules.after_step(point, outcome)
        point = outcome
    return Status.FMIN


class TrustRegion:
    def __init__(self, search: Search, first_radius: float = _BOLD, bisections: int = 0) -> None:
        self._search, self._first_radius, self._bisections = search, first_radius, bisections
        self._norms = np.zeros(len(search.limits.start))
        self._radius = math.nan

    def advance(self, point: Point, jacobian: Vector) -> Point | Status:
        """Take one trust-region step. Return a better point, or a status if there is none."""
        search = self._search
        self._norms = np.maximum(self._norms, np.linalg.norm(jacobian, axis=0))
        # With variables to spare, the smallest change is meant in the variables' own units.
        # So are the singular values that the user drops.
        own_units = len(point.x) > len(point.residuals)
        own_units |= search.controls.rcond is not None or search.controls.ncond != 0
        scale = np.ones(len(point.x)) if own_units else np.where(self._norms > 0, self._norms, 1.0)
        model = LinearModel(search, point, jacobian, scale)
        size = model.length(point.x)
        if math.isnan(self._radius):
            self._radius = self._first_radius * size or math.inf

        while True:
            step = model.step(self._radius)
            predicted = point.penalty - step.penalty
            length = model.length(step.change)
            if predicted <= _SMALLEST_GAIN * point.penalty or length <= _SMALLEST_RADIUS * size:
                break
            in_noise = not step.damped and is_noise(search, point, step.change)
            trial = search.evaluate(point.x + step.change)
            if trial is not None and not in_noise:
                trial = self._corrected(
                    model,
                    point,
                    trial,
                    point.penalty - _GOOD * predicted,
                    1.5 * length if not step.damped else self._radius,
                )
            ratio = -math.inf if trial is None else (point.penalty - trial.penalty) / predicted
            if ratio < _POOR:
                self._radius = length * (0.5 if ratio > -1 else 0.25)
            elif ratio > _GOOD or not step.damped:
                self._radius = max(self._radius if step.damped else 0.0, 2 * length)
            if trial is not None and ratio > _USELESS:
                return trial
            if in_noise:
                break
            for halvings in range(1, self._bisections + 1):
                trial = search.evaluate(point.x + step.change * 0.5**halvings)
                if trial is not None and trial.penalty < point.penalty:
                    return trial
        return Status.ROUNDOFF if step.penalty < point.penalty / 2 else Status.XTOL

    def _corrected(
        self, model: LinearModel, point: Point, trial: Point, enough: float, radius: float
    ) -> Point:
        for _ in range(_CORRECTIONS):
            if trial.penalty <= enough:
                break
            step = model.through(trial.x - point.x, trial.residuals).step(radius)
            if step.penalty >= min(trial.penalty, point.penalty):
                break
            moved = trial.x - point.x
            if model.length(step.change - moved) > _LONGEST_CORRECTION * model.length(moved):
                break
            corrected = self._search.evaluate(point.x + step.change)
            if corrected is None or corrected.penalty >= trial.penalty:
                break
            trial = corrected
        return trial
