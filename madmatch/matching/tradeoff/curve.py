"""What is asked of a trade-off curve, and the curve that comes back."""

from __future__ import annotations

import math
from itertools import pairwise
from numbers import Integral, Real
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from madmatch.matching.problem import InvalidProblem, Vector
from madmatch.matching.result import Status

Kind: TypeAlias = Literal["minimum", "saddle", "maximum"]
Return: TypeAlias = Literal["diminishing", "growing"]

COLUMNS = ("objective", "cost", "mu", "lambda", "pareto", "inflection")
STARTS = 36
_PERFECT = 1e-10  # how near F must come to its perfect value, relative to that or to 1


class Request(NamedTuple):
    origin: Vector | None  # the cost is the squared distance from it, or else the last constraint
    budget: float | None = None
    goal: float | None = None
    stationary: int = 1  # how many points with λ = 0 to look for
    perfect: float | None = None  # the least that F can be, if that is known
    maxcall: int = 0
    starts: int = STARTS  # of the local solves that look for other branches

    def checked(self, names: list[str]) -> Request:
        """Validate the request, given the variables' `names`. Raises `InvalidProblem`."""
        for name in ("budget", "goal", "perfect"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
                raise InvalidProblem(f"{name} must be a finite number, not {value!r}", setting=name)
        for name, least in (("stationary", 1), ("maxcall", 0), ("starts", 0)):
            if not (isinstance(value := getattr(self, name), Integral) and int(value) >= least):
                text = f"{name} must be a whole number of at least {least}, not {value!r}"
                raise InvalidProblem(text, setting=name)
        if self.budget is not None and self.goal is not None:
            raise InvalidProblem("give a budget or a goal, not both", setting="goal")
        if self.origin is not None and (self.budget or 0.0) < 0:
            raise InvalidProblem("a sum of squares cannot meet a negative budget", setting="budget")
        if taken := [name for name in names if name in COLUMNS]:
            raise InvalidProblem(
                f"the curve has a column '{taken[0]}' of its own", "rename the variable"
            )
        return self

    @property
    def threshold(self) -> float | None:
        """The F up to which a match is perfect."""
        return None if self.perfect is None else self.perfect + _PERFECT * max(abs(self.perfect), 1)

    @property
    def asks_for_perfection(self) -> bool:
        """Whether there is no goal, or one that can be met only to round-off."""
        if self.goal is None or self.perfect is None or self.threshold is None:
            return self.goal is None
        return self.perfect <= self.goal <= self.threshold


class Row(NamedTuple):
    x: Vector
    objective: float
    cost: float
    lambda_: float
    pareto: bool
    inflection: Return | None  # what the gain for each unit of cost does from here on
    stationary: Kind | None  # of F, where λ = 0
    held: list[int]  # the variables that rest on a limit
    branch: int = 1  # the curve from the least cost is the first

    @property
    def mu(self) -> float:
        return 0.0 + 1 / self.lambda_ if self.lambda_ else -math.inf


class Curve(NamedTuple):
    names: list[str]
    request: Request
    rows: list[Row]
    chosen: int | None  # the row at which the variables are left, unless they stay as they were
    status: Status
    interruption: str | None  # why it ends before the stationary points that were asked for
    end_reason: str | None = None  # why it has no more of them, which is no fault
    is_search_cut_short: bool = False  # the one for other branches

    @property
    def jumps(self) -> list[float]:
        """The costs at which the front goes over to another branch, so that the variables jump."""
        cheapest: dict[int, float] = {}  # of each unbroken piece of the front
        piece = 0
        for before, row in pairwise(self.rows[:1] + self.rows):
            piece += row.branch != before.branch or not (row.pareto or (row.x == before.x).all())
            if row.pareto:
                cheapest[piece] = min(row.cost, cheapest.get(piece, math.inf))
        return sorted(cheapest.values())[1:]

    @property
    def is_perfect(self) -> bool | None:
        """Whether it reaches a perfect match, if it is known what that would be."""
        threshold = self.request.threshold
        return None if threshold is None else any(r.objective <= threshold for r in self.rows)

    @property
    def shortfall(self) -> str | None:
        """A phrase that says how the curve fell short of the request, or None if it did not."""
        budget, goal = self.request.budget, self.request.goal
        if not self.rows:
            return f"there is no curve: {self.interruption}"
        if budget is not None and all(row.cost > budget for row in self.rows):
            return f"the whole curve is over the budget of {budget:g}"
        if self.interruption:
            return f"the curve ends early: {self.interruption}"
        if self.status is Status.FAILURE or self.chosen is None:
            further = "" if self.end_reason else "; a larger 'stationary' follows it further"
            return f"the curve meets no minimum{further}"
        chosen = self.rows[self.chosen]
        if goal is not None and self.status is not Status.FMIN and chosen.objective > goal:
            return f"the curve does not reach the goal of {goal:g}"
        return None

    def columns(self) -> dict[str, Vector]:
        cells = [
            (*r.x, r.objective, r.cost, r.mu, r.lambda_, r.pareto, r.inflection is not None)
            for r in self.rows
        ]
        names = [*self.names, *COLUMNS]
        return dict(zip(names, np.array(cells, float).reshape(-1, len(names)).T, strict=True))
