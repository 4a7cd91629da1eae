"""The record of a finished match."""

from __future__ import annotations

import math
from typing import NamedTuple

from madmatch.matching.problem import Constraint, Status, Variable

_CONSTRAINT_TOLERANCE = 1e-8


class VariableResult(NamedTuple):
    variable: Variable
    initial: float
    final: float
    adjusted: bool
    rejected: bool


class ConstraintResult(NamedTuple):
    constraint: Constraint
    value: float  # NaN if it could not be evaluated
    target: float
    rejected: bool

    @property
    def violation(self) -> float:
        error, relation = self.value - self.target, self.constraint.relation
        holds = (relation == "<" and error <= 0) or (relation == ">" and error >= 0)
        return 0.0 if holds else abs(error)

    @property
    def penalty(self) -> float:
        weighted = self.constraint.weight * self.violation
        return weighted * weighted


class Result(NamedTuple):
    status: Status
    tolerance: float
    variables: list[VariableResult]
    constraints: list[ConstraintResult]
    calls: int
    best_call: int
    last_gain: float  # of the penalty
    seconds: float

    @property
    def penalty(self) -> float:
        """MAD-X's `tar`. A match that failed has an infinite one, which no test takes for small."""
        total = sum(constraint.penalty for constraint in self.constraints)
        return math.inf if self.status is Status.FAILURE or math.isnan(total) else total

    def _normalised(self, penalty: float) -> float:
        weights = math.hypot(*(result.constraint.weight for result in self.constraints))
        return math.sqrt(penalty) / (weights or 1.0)

    @property
    def fmin(self) -> float:
        """MAD-NG's measure: the norm of the weighted violations over the norm of the weights."""
        return self._normalised(self.penalty)

    @property
    def last_step(self) -> float:
        """Of `fmin`."""
        return self.fmin - self._normalised(max(self.penalty - self.last_gain, 0.0))

    def verified(self) -> Result:
        """With a status that the constraints' values bear out, whatever the method believed."""
        penalty = self._replace(status=Status.FMIN).penalty
        if not math.isfinite(penalty):
            return self._replace(status=Status.FAILURE)
        if penalty <= self.tolerance:
            return self._replace(status=Status.FMIN)
        return self._replace(status=Status.ROUNDOFF) if self.status is Status.FMIN else self

    def is_met(self, constraint: ConstraintResult) -> bool:
        return constraint.violation <= _CONSTRAINT_TOLERANCE or constraint.penalty <= self.tolerance
