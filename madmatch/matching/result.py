"""The outcome of a match: why it stopped, the points that it passed, and its final values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from madmatch.matching.problem import EPSILON, RUNAWAY, Constraint, Marks, Problem, Variable, Vector


class Status(StrEnum):
    """Why a method stopped.

    Each member equals its name. A `code` is what a deck reads, and is negative for an error.
    """

    code: int
    meaning: str

    def __new__(cls, name: str, code: int = 0, meaning: str = "") -> Status:
        member = str.__new__(cls, name)
        member._value_, member.code, member.meaning = name, code, meaning
        return member

    SUCCESS = "SUCCESS", 1, "NLopt's own test of convergence is met"
    FMIN = "FMIN", 2, "the goal is reached"
    FTOL = "FTOL", 3, "the last step changed the objective by less than its tolerance"
    XTOL = "XTOL", 4, "the variables no longer move: this is a local minimum, or it rests on limits"
    MAXCALL = "MAXCALL", 5, "the limit on calls was reached"
    MAXTIME = "MAXTIME", 6, "the limit on time was reached"
    ROUNDOFF = "ROUNDOFF", 7, "round-off limits further progress"
    STOPPED = "STOPPED", 8, "the search was stopped"
    BUDGET = "BUDGET", 9, "the budget of cost is spent"
    INCOMPLETE = "INCOMPLETE", 10, "the rest is solved"
    FAILURE = "FAILURE", -1, "the problem cannot be evaluated, or the method broke down"
    INVALID_ARGS = "INVALID_ARGS", -2, "NLopt refused the problem"
    OUT_OF_MEMORY = "OUT_OF_MEMORY", -3, "NLopt ran out of memory"


STALLED = (Status.XTOL, Status.ROUNDOFF)
CONVERGED = (Status.SUCCESS, Status.FMIN, Status.FTOL, Status.BUDGET, *STALLED)


class Finished(Exception):
    """A stopping rule ends the method, wherever it is."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Step(NamedTuple):
    """A point that was the best of its method when it was found."""

    method: str
    call: int  # counted through all methods of the match
    names: tuple[str, ...]  # of the variables in `x`
    x: Vector
    penalty: float
    objective: float | None
    unmet: int  # constraints

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.x.tolist(), strict=True))

    def repeats(self, other: Step) -> bool:
        """Whether both are one point, like the start of a method and the end of the last."""
        mine, theirs = ((s.names, s.x.tolist(), s.penalty, s.objective) for s in (self, other))
        return mine == theirs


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
        return 0.0 if holds or self.constraint.off else abs(error)

    @property
    def penalty(self) -> float:
        weighted = self.constraint.weight * self.violation
        return weighted * weighted


class Restarts(NamedTuple):
    """How a rescue looked for a solution elsewhere, or for a valid start."""

    descents: int  # from random points
    cut_short: bool = False  # by the limit on calls or time


class Effort(NamedTuple):
    """What the methods did, and what the last of them aimed for."""

    status: Status = Status.MAXCALL
    tolerance: float | None = None  # of the penalty, for one of MAD-X's methods
    goal: float | None = None  # for `fmin`
    calls: int = 0
    best_call: int = 0
    last_step: float = 0.0  # of `fmin`
    passed_over: float | None = None  # a lower `fmin`, at a point that met fewer constraints
    marks: Marks | None = None
    reset: bool = False  # the variables were put back afterwards
    met_invalid: bool = False  # points, near its end
    rescue: tuple[str, ...] = ()  # sentences on what was done beyond the plain methods
    restarts: Restarts | None = None  # of the last method
    held_back: tuple[str, ...] = ()  # variables that would meet the tolerance by a huge move


class Differenced(NamedTuple):
    """Derivatives for which finite differences had to stand in."""

    constraints: tuple[str, ...]
    variables: tuple[str, ...]
    reason: str


class Result(NamedTuple):
    status: Status
    effort: Effort
    variables: list[VariableResult]
    constraints: list[ConstraintResult]
    objective: float | None
    seconds: float
    diagnosis: tuple[str, ...] = ()  # why it fell short
    differenced: tuple[Differenced, ...] = ()

    def lacking(self, places: Sequence[str]) -> Result:
        """Return the result marked incomplete, since the statements at `places` had no effect."""
        if not places:
            return self
        sentence = f"The match lacks what was written at {', '.join(places)}."
        status = self.status if self.shortfall else Status.INCOMPLETE
        return self._replace(status=status, diagnosis=(sentence, *self.diagnosis))

    @classmethod
    def of(
        cls,
        problem: Problem,
        effort: Effort,
        ends: Sequence[tuple[float, float]],
        sides: Sequence[tuple[float, float]],
        objective: float | None,
        seconds: float,
    ) -> Result:
        """Build a result from the variables' (initial, final) and constraints' (value, target)."""
        unmarked = [False] * max(len(ends), len(sides))
        adjusted = rejected = idle = unmarked
        if effort.marks and list(map(len, effort.marks[1:])) == [len(ends), len(sides)]:
            adjusted, rejected, idle = (mask.tolist() for mask in effort.marks)
        variables = [
            VariableResult(variable, *ends[index], adjusted[index], rejected[index])
            for index, variable in enumerate(problem.variables)
        ]
        constraints = [
            ConstraintResult(constraint, *sides[index], idle[index])
            for index, constraint in enumerate(problem.constraints)
        ]
        result = cls(effort.status, effort, variables, constraints, objective, seconds)
        return result._replace(status=result._verified_status())

    @property
    def calls(self) -> int:
        return max(self.effort.calls, 1)

    @property
    def penalty(self) -> float:
        """MAD-X's `tar`. It is infinite at an invalid point, so that no test takes it for small."""
        total = sum(constraint.penalty for constraint in self.constraints)
        return total if math.isfinite(total + (self.objective or 0.0)) else math.inf

    @property
    def fmin(self) -> float:
        """The objective, or else the norm of the weighted violations over that of the weights."""
        if self.penalty == math.inf:
            return math.inf
        if self.objective is not None:
            return self.objective
        rows = self.constraints
        if self.effort.tolerance is None:
            rows = [row for row in rows if row.constraint.relation == "=" or not self.is_met(row)]
        weights = math.hypot(*(row.constraint.weight for row in self.constraints))
        return math.sqrt(sum(row.penalty for row in rows)) / (weights or 1.0)

    def _verified_status(self) -> Status:
        """Return the status that the final values support, whatever the method reported."""
        tolerance, goal, status = self.effort.tolerance, self.effort.goal, self.status
        if self.penalty == math.inf:
            return Status.FAILURE
        if tolerance is not None and self.objective is None:
            if self.penalty <= tolerance:
                return Status.FMIN
        elif self.fmin <= (goal or 0.0) + 1e-12 * abs(goal or 0.0):
            return status
        return Status.ROUNDOFF if status is Status.FMIN else status

    def is_met(self, row: ConstraintResult) -> bool:
        if row.violation <= row.constraint.allowance:
            return True
        tolerance = self.effort.tolerance
        return tolerance is not None and row.constraint.tol is None and row.penalty <= tolerance

    @property
    def unmet(self) -> list[ConstraintResult]:
        """The violated constraints, except the residuals of a fit, which need not reach zero."""
        fitting = self.objective is None
        return [
            row
            for row in self.constraints
            if not (fitting and row.constraint.row is not None and row.constraint.relation == "=")
            and not self.is_met(row)
        ]

    @property
    def shortfall(self) -> str | None:
        """A phrase that says how the match fell short, or None if it succeeded."""
        if self.status is Status.FMIN:
            return None
        if self.status is Status.INCOMPLETE:
            return "a constraint or a variable was lost"
        if self.effort.tolerance is not None and self.objective is None:
            return f"the tolerance of {self.effort.tolerance:g} is not met"
        if count := len(self.unmet):
            return f"{count} constraint{' is' if count == 1 else 's are'} not met"
        if self.effort.goal is not None and not self.fmin <= self.effort.goal:
            return f"fmin={self.effort.goal:g} is not reached"
        return None if self.status in CONVERGED else "the method did not converge"

    @property
    def has_step_tolerance(self) -> bool:
        return any(row.variable.tol or row.variable.rtol > EPSILON for row in self.variables)

    @property
    def reason(self) -> str:
        """A phrase that says why the match ended."""
        if runaway := [row.variable.name for row in self.variables if abs(row.final) > RUNAWAY]:
            return f"'{runaway[0]}' grows without bound, so there is no minimum"
        if self.effort.passed_over is not None:
            lower = f"f={self.effort.passed_over:.5e}"
            return f"a point with {lower} met fewer constraints, and bstra=0 would keep it"
        if self.status is Status.MAXCALL and not self.effort.calls:
            return "no method has run"
        if self.status is Status.XTOL and self.has_step_tolerance:
            return "the last step was within the variables' tolerances"
        return self.status.meaning
