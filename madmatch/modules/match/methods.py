"""The commands that solve a match."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Unpack

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import FileName, command
from madmatch.interpreter.executor import Interpreter
from madmatch.matching.problem import InvalidProblem, Vector
from madmatch.matching.rescue.stages import PlainMethod, run_with_rescue
from madmatch.matching.rescue.trials import Budget
from madmatch.matching.result import Status
from madmatch.matching.search import Search
from madmatch.matching.settings import Settings, checked
from madmatch.matching.solvers import levenberg, newton
from madmatch.modules.match.block import DEFAULT_TOLERANCE
from madmatch.modules.match.commands import open_block, write_if_named
from madmatch.report.summary import jacobian_summary
from madmatch.source import Position

_TUNES = "match; vary, name=kqf; vary, name=kqd;\nglobal, q1=2.3, q2=2.2;\n"  # for the examples


@command(
    "jacobian",
    example=_TUNES + "jacobian, calls=10, tolerance=1e-20; endmatch;",
    notes={
        "calls": "iterations",
        "tolerance": "of the penalty",
        "strategy": "3 holds a variable at its limit, 1 only cuts the step, 2 only inspects",
        "bisec": "how often a step that gains nothing is halved",
        "cond": "the least singular value that counts, relative to the largest",
        "repeat": "runs, each with cool and random",
        "cool": "first move this share of the way to the balance point",
        "balance": "that point: 0 is the upper limit, 1 the lower, and below 0 opt",
        "random": "first scale each variable by up to 1 ± random/2",
    },
)
def jacobian(
    run: Interpreter,
    *,
    calls: int = 30,
    tolerance: float = DEFAULT_TOLERANCE,
    strategy: int = 3,
    bisec: int = 3,
    cond: float = 1e-8,
    repeat: int = 1,
    cool: float = 0.0,
    balance: float = 0.5,
    random: float = 0.0,
    knobfile: FileName | None = None,
    jacfile: FileName | None = None,
) -> None:
    """Solve by Newton's method, with `calls` iterations; `strategy=2` only inspects."""
    settings = newton.NewtonSettings(
        calls, bisec, strategy != 1, max(cond, 1e-15), repeat, cool, balance, random
    )

    def inspect(search: Search) -> Status:
        assert search.best is not None
        matrix = search.jacobian(search.best)
        run.printer.report(jacobian_summary(search.problem, matrix))
        write_if_named(run, knobfile, _inverse_lines(search, matrix))
        write_if_named(run, jacfile, _jacobian_lines(search, matrix))
        return Status.STOPPED

    def solve(search: Search) -> Status:
        left = settings._replace(iterations=calls - search.iterations)
        return newton.jacobian(search, left, run.state.random.uniform)

    if strategy == 2:
        open_block(run).solve("jacobian", tolerance, lambda search: search.run(inspect))
    else:
        # With these the deck has said how the variables are to move, which a rescue would undo.
        is_steered = bool(cool or random) or cond > newton.NewtonSettings().rcond
        budget = Budget(calls * max(repeat, 1), counts_iterations=True)
        method = PlainMethod(solve, budget, may_go_on=not is_steered)
        # Its `calls` are iterations, each of which may need differences and bisections.
        evaluations = calls * (len(open_block(run).knobs) + 4)
        _solve(run, "jacobian", method, tolerance, "LD_JACOBIAN", evaluations)


def _terms(factors: Vector, names: Iterable[str]) -> str:
    return "".join(f" {factor:+.16e}*{name}" for factor, name in zip(factors, names, strict=True))


def _jacobian_lines(search: Search, matrix: Vector) -> Iterator[str]:
    """Write each weighted residual as a linear function of the changes of the variables."""
    assert search.best is not None
    names = [variable.name for variable in search.problem.variables]
    for each, residual, row in zip(
        search.problem.constraints, search.best.residuals, matrix, strict=True
    ):
        yield f"{each.name} := {residual:+.16e}{_terms(row, names)};"


def _inverse_lines(search: Search, matrix: Vector) -> Iterator[str]:
    """Write each variable as a linear function of the changes of the weighted constraints."""
    names = [each.name for each in search.problem.constraints]
    for variable, value, row in zip(
        search.problem.variables, search.limits.start, np.linalg.pinv(matrix), strict=True
    ):
        yield f"{variable.name} := {value:+.16e}{_terms(row, names)};"


def _with_calls(
    solver: Callable[[Search, int], Status], calls: int, is_least_squares: bool = False
) -> PlainMethod:
    """Give a solver what is left of the `calls` when it starts."""
    return PlainMethod(
        lambda search: solver(search, max(calls - search.calls, 0)), Budget(calls), is_least_squares
    )


def _solve(
    run: Interpreter,
    name: str,
    method: PlainMethod,
    tolerance: float,
    general: str,
    calls: int,
) -> None:
    """MAD-X's methods know no objective. If there is one, their `general` counterpart runs."""
    block = open_block(run)
    if block.has_objective:
        _optimize(run, {"method": general, "maxcall": max(calls, 1)})
        return
    for position in block.dropped_by_madx:
        run.warn(
            "MAD-X would drop this constraint, since 'expr' is not its last attribute", position
        )
    if run.state.options["rescue"]:
        block.solve(name, tolerance, partial(run_with_rescue, method=method))
    else:
        block.solve(name, tolerance, lambda search: search.run(method.run))


@command(
    "lmdif",
    example=_TUNES + "lmdif, calls=100, tolerance=1e-20; endmatch;",
    notes={"calls": "evaluations", "tolerance": "of the penalty"},
)
def lmdif(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Solve by the Levenberg-Marquardt method, in about `calls` evaluations at most."""
    _solve(run, "lmdif", _with_calls(levenberg.lmdif, calls, True), tolerance, "LD_LMDIF", calls)


@command(
    "simplex",
    example=_TUNES + "simplex, calls=500; endmatch;",
    notes={"calls": "evaluations", "tolerance": "of the penalty"},
)
def simplex(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Minimise the penalty by the Nelder-Mead method, in at most `calls` evaluations."""
    from madmatch.matching.solvers import nlopt_methods

    _solve(
        run,
        "simplex",
        _with_calls(nlopt_methods.simplex, calls),
        tolerance,
        "LN_COBYLA",
        calls,
    )


@command(
    "migrad",
    ignored="strategy",
    example=_TUNES + "migrad, calls=500; endmatch;",
    notes={"calls": "evaluations", "tolerance": "of the penalty"},
)
def migrad(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Minimise the penalty by a variable-metric method, in about `calls` evaluations at most."""
    from madmatch.matching.solvers import nlopt_methods

    _solve(run, "migrad", _with_calls(nlopt_methods.migrad, calls), tolerance, "LD_SLSQP", calls)


@command(
    "siman",
    example=_TUNES + "siman, calls=300; endmatch;",
    notes={"calls": "evaluations", "tolerance": "of the penalty"},
)
def siman(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Minimise the penalty by simulated annealing, in about `calls` evaluations at most."""
    from madmatch.matching.solvers.annealing import anneal

    run.warn("MAD-X 5.09 would leave the variables as they are; madmatch anneals", routine=True)
    method = _with_calls(anneal, calls)._replace(may_go_on=False)  # it has its own way out
    _solve(run, "siman", method, tolerance, "LN_COBYLA", calls)


@command(
    "optimize",
    in_madx=False,
    example=_TUNES + "optimize, method=LD_LMDIF, maxcall=100; endmatch;",
)
def optimize(
    run: Interpreter,
    *,
    lower: float | None = None,
    upper: float | None = None,
    **settings: Unpack[Settings],
) -> None:
    """Solve by any of MAD-NG's methods, with its [settings](optimize.md#settings)."""
    if lower is not None:
        settings["min"] = lower
    if upper is not None:
        settings["max"] = upper
    _optimize(run, settings)


def _optimize(run: Interpreter, settings: Settings) -> None:
    block, statement = open_block(run), run.statement
    assert statement is not None

    def position(setting: str | None) -> Position:
        return statement.position(
            statement.tokens.index(setting) if setting in statement.tokens else 0
        )

    try:
        plan = block.plan(settings)
        for setting, text in sorted(plan.warnings.items()):
            run.warn(text, position(setting))
        block.optimize(plan)
    except InvalidProblem as error:
        raise DeckError(error.text, position(error.setting), error.hint) from None


@optimize.checker
def _check_settings(check: Checker, *, lower: float = 0, upper: float = 0, **settings: Any) -> None:
    from madmatch.matching.methods import named

    try:
        checked(settings)
        for key in settings.keys() & {"method", "submethod"}:
            named(settings[key], key)
    except InvalidProblem as error:
        raise DeckError(error.text, hint=error.hint) from None
