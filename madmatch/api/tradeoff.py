"""`madmatch.tradeoff`: the trade-off curve of plain Python functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from madmatch.api.functions import Constraints, listed, starting_point
from madmatch.api.lowering import Functions
from madmatch.api.model import Constraint, Environment, Result, Variable, public_result
from madmatch.matching import result
from madmatch.matching.limits import Limits
from madmatch.matching.problem import InvalidProblem, Vector
from madmatch.matching.result import Status
from madmatch.matching.settings import with_defaults
from madmatch.matching.tradeoff.curve import STARTS, Request
from madmatch.matching.tradeoff.evaluator import CurveEvaluator
from madmatch.matching.tradeoff.tracer import Tracer
from madmatch.report.tradeoff import curve_summary


@dataclass(frozen=True, eq=False)
class Curve:
    """A trade-off curve, and the point of it that was chosen."""

    result: Result
    perfect: bool | None  # whether it reaches a perfect match; None if none is defined
    stationary: dict[int, str]  # by each row with λ = 0: "minimum", "saddle" or "maximum"
    table: dict[str, NDArray[np.float64]] = field(repr=False)  # the columns of a deck's table
    summary: str = field(repr=False)
    jumps: tuple[float, ...] = ()  # the costs at which the front goes over to another branch


def tradeoff(
    variables: Iterable[Variable | float] | Mapping[str, float],
    *,
    objective: Callable[..., Any] | None = None,
    gradient: Callable[..., ArrayLike] | None = None,
    equalities: Constraints = (),
    inequalities: Constraints = (),
    cost: Callable[..., Any] | None = None,
    cost_gradient: Callable[..., ArrayLike] | None = None,
    absolute: bool = False,
    budget: float | None = None,
    goal: float | None = None,
    stationary: int = 1,
    perfect: float | None = None,
    maxcall: int = 0,
    starts: int = STARTS,
) -> Curve:
    """Follow the curve from the least `cost` to the best `objective`, or penalty of constraints.

    The variables and the functions are as for `match`, and the other keywords are the attributes
    of a deck's `tradeoff`. Raises `InvalidProblem`.
    """
    constraints = listed(equalities), listed(inequalities)
    if (objective is None) != any(constraints):
        raise InvalidProblem("a trade-off takes either an objective or constraints")
    if (gradient and not objective) or (cost_gradient and not cost):
        raise InvalidProblem("there is a gradient without its function")
    if cost is not None:
        if absolute:
            raise InvalidProblem("give a cost or absolute, not both")
        # As the last constraint, with no weight
        constraints[1].append(
            Constraint(cost, name="cost", weight=0, jacobian=cost_gradient, size=1)
        )
    env = Environment({}, None, None, *constraints, {})
    env.variables, initial = starting_point(variables, None, env)
    origin = None if cost else np.zeros(len(initial)) if absolute else initial
    request = Request(origin, budget, goal, stationary, perfect, maxcall, starts)
    request = request.checked([each.name for each in env.variables])
    aim = None if objective is None else Constraint(objective, jacobian=gradient, size=1)
    functions, final = Functions(env, aim, None, None), initial
    try:
        evaluator = _evaluator(functions, env, initial, maxcall)
        curve = Tracer(evaluator, request).run()
        final = evaluator.limits.start if evaluator.best is None else evaluator.best.x
    finally:
        functions.set(final)
    return Curve(
        public_result(_record(evaluator, curve.status, initial, final, has_cost=cost is not None)),
        curve.is_perfect,
        {index: row.stationary for index, row in enumerate(curve.rows) if row.stationary},
        curve.columns(),
        "\n".join(line.text for line in curve_summary(curve)).strip("\n"),
        tuple(curve.jumps),
    )


def _evaluator(
    functions: Functions, env: Environment, initial: Vector, maxcall: int
) -> CurveEvaluator:
    variables = with_defaults({}, functions.problem(), initial).variables
    with np.errstate(all="ignore"):
        functions.measure(Limits(variables, initial, one_way=False).start)
    return CurveEvaluator(functions.problem()._replace(variables=variables), initial, maxcall, env)


def _record(
    evaluator: CurveEvaluator, status: Status, initial: Vector, final: Vector, has_cost: bool
) -> result.Result:
    problem, count = evaluator.problem, len(evaluator.problem.constraints) - has_cost
    errors = [math.nan] * (count + 1) if evaluator.best is None else evaluator.best.errors.tolist()
    return result.Result.of(
        problem._replace(constraints=problem.constraints[:count]),
        evaluator.effort(status, result.Effort()),
        list(zip(initial.tolist(), final.tolist(), strict=True)),
        [(error, 0.0) for error in errors[:count]],
        errors[-1] if problem.has_objective else None,
        evaluator.controls.dtime,
    )
