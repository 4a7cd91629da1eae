"""`madmatch.match`: MAD-NG's optimiser for plain Python functions."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike

from madmatch.api.lowering import Functions, with_environment
from madmatch.api.model import (
    Constraint,
    Environment,
    Function,
    History,
    Result,
    Variable,
    public_result,
)
from madmatch.matching import result
from madmatch.matching.diagnosis import diagnose
from madmatch.matching.limits import Limits
from madmatch.matching.optimize import Plan
from madmatch.matching.problem import InvalidProblem, Point, Vector
from madmatch.matching.result import Status
from madmatch.matching.search import Search
from madmatch.matching.settings import Settings, checked
from madmatch.report.progress import Progress
from madmatch.report.summary import match_summary
from madmatch.report.terminal import Terminal

Constraints: TypeAlias = Constraint | Function | Iterable[Constraint | Function]


def match(
    variables: Iterable[Variable | float] | Mapping[str, float] | None = None,
    *,
    equalities: Constraints = (),
    inequalities: Constraints = (),
    objective: Callable[..., Any] | None = None,
    gradient: Callable[..., ArrayLike] | None = None,
    jacobian: Callable[..., ArrayLike] | None = None,
    command: Callable[..., Any] | None = None,
    get: Callable[..., ArrayLike] | None = None,
    set: Callable[..., object] | None = None,
    weights: Mapping[str, float] | None = None,
    usrdef: Any = None,
    **settings: Unpack[Settings],
) -> Result:
    """Minimise `objective` under the constraints, or with no objective their weighted violations.

    Each function gets the array of the variables, or if there is a `command` what that made of the
    array. None or a number that is not finite marks an invalid point. `gradient` is that of the
    objective, and `jacobian` that of all equalities and then all inequalities. `get` and `set` read
    and write all variables at once. A function with a parameter `env` gets the `Environment` too.

    The `settings` are those of a deck's `optimize`. Raises `InvalidProblem`.
    """
    settings = checked(settings)
    env = Environment(
        settings, usrdef, command, listed(equalities), listed(inequalities), weights or {}
    )
    env.variables, initial = starting_point(variables, get, env)
    if gradient is not None and objective is None:
        raise InvalidProblem("there is a gradient but no objective")
    goal = None if objective is None else Constraint(objective, jacobian=gradient, size=1)
    functions = Functions(env, goal, jacobian, set)
    constraints = [*env.equalities, *env.inequalities]
    is_exact = bool(gradient and (jacobian or all(each.jacobian for each in constraints)))
    plan = Plan(functions.problem(), initial, settings, is_exact)  # refuses before any evaluation
    for text in plan.warnings.values():
        warnings.warn(text, stacklevel=2)

    terminal, search = Terminal(sys.stdout, sys.stderr), None
    recorder = _Recorder(terminal.report, warnings.warn)
    try:
        env.ncall = 1
        with np.errstate(all="ignore"):
            functions.measure(Limits(plan.problem.variables, initial, one_way=False).start)
        env.ncall = 0
        plan = Plan(functions.problem(), initial, settings, is_exact)
        search = plan.search(initial, env, recorder)
        status = plan.run(search)
    finally:
        best = None if search is None else search.best
        functions.set(initial if settings.get("reset") or best is None else best.x)
    record = _record(search, status, initial)
    if env.info:
        terminal.report(match_summary(record))
    return public_result(record, recorder.history(), partial(functions.set, initial))


def listed(constraints: Constraints) -> list[Constraint]:
    given = constraints if isinstance(constraints, Iterable) else [constraints]
    return [each if isinstance(each, Constraint) else Constraint(each) for each in given]


def starting_point(
    given: Iterable[Variable | float] | Mapping[str, float] | None,
    get: Function | None,
    env: Environment,
) -> tuple[list[Variable], Vector]:
    values = None if get is None else np.ravel(with_environment(get, env)()).tolist()
    if isinstance(given, Mapping):
        given = [Variable(name, value) for name, value in given.items()]
    variables = [
        each if isinstance(each, Variable) else Variable(f"x[{index}]", each)
        for index, each in enumerate(values or () if given is None else given)
    ]
    if not variables or len({each.name for each in variables}) < len(variables):
        raise InvalidProblem("a match needs variables, each with a name of its own")
    if values is None:
        values = [
            with_environment(each.get, env)() if each.value is None and each.get else each.value
            for each in variables
        ]
    if len(values) != len(variables):
        raise InvalidProblem(f"get gave {len(values)} values for {len(variables)} variables")
    for each, value in zip(variables, values, strict=True):
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InvalidProblem(f"'{each.name}' needs a finite value to start from, not {value!r}")
    return variables, np.array(values, float)


def _record(search: Search, status: Status, initial: Vector) -> result.Result:
    problem, best = search.problem, search.best
    final = search.limits.start if best is None else best.x
    errors = [math.nan] * (len(problem.constraints) + 1) if best is None else best.errors.tolist()
    record = result.Result.of(
        problem,
        search.effort(status, result.Effort()),
        list(zip(initial.tolist(), final.tolist(), strict=True)),
        [(error, 0.0) for error in errors[: len(problem.constraints)]],
        errors[-1] if problem.has_objective else None,
        search.controls.dtime,
    )
    return record._replace(diagnosis=diagnose(record, search.known_jacobian()))


class _Recorder(Progress):
    def __init__(self, report: Callable[..., None], warn: Callable[[str], None]) -> None:
        super().__init__(report, warn)
        self._calls: list[tuple[Vector, float, int]] = []

    def evaluated(self, search: Search, x: Vector, point: Point | None) -> None:
        super().evaluated(search, x, point)
        self._calls.append((x, point.f, int(point.unmet.sum())) if point else (x, math.nan, -1))

    def history(self) -> History:
        x, f, unmet = map(np.array, zip(*self._calls, strict=True))
        return History(x, f, unmet)
