"""The commands that solve a match."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from madmatch.commands.match import open_block, write_if_named
from madmatch.commands.match_block import (
    DEFAULT_TOLERANCE,
)
from madmatch.matching import levenberg, newton, nlopt_methods
from madmatch.matching.problem import Status, Vector
from madmatch.matching.search import Search
from madmatch.report.summary import jacobian_summary
from madmatch.runtime.declarations import FileName, command
from madmatch.runtime.interpreter import Interpreter


@command("jacobian")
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
        run.report(jacobian_summary(search.problem, matrix))
        write_if_named(run, knobfile, _inverse_lines(search, matrix))
        write_if_named(run, jacfile, _jacobian_lines(search, matrix))
        return Status.STOPPED

    method = (
        inspect
        if strategy == 2
        else lambda search: newton.jacobian(search, settings, run.random.uniform)
    )
    open_block(run).solve(tolerance, method)


def _terms(factors: Vector, names: Iterable[str]) -> str:
    return "".join(f" {factor:+.16e}*{name}" for factor, name in zip(factors, names, strict=True))


def _jacobian_lines(search: Search, matrix: Vector) -> Iterator[str]:
    """Each weighted residual as a linear function of the changes of the variables."""
    assert search.best is not None
    names = [variable.name for variable in search.problem.variables]
    for each, residual, row in zip(
        search.problem.constraints, search.best.residuals, matrix, strict=True
    ):
        yield f"{each.name} := {residual:+.16e}{_terms(row, names)};"


def _inverse_lines(search: Search, matrix: Vector) -> Iterator[str]:
    """Each variable as a linear function of the changes of the weighted constraints."""
    names = [each.name for each in search.problem.constraints]
    for variable, value, row in zip(
        search.problem.variables, search.start, np.linalg.pinv(matrix), strict=True
    ):
        yield f"{variable.name} := {value:+.16e}{_terms(row, names)};"


def _solve(
    run: Interpreter, method: Callable[[Search, int], Status], calls: int, tolerance: float
) -> None:
    open_block(run).solve(tolerance, lambda search: method(search, calls - 1))


@command("lmdif")
def lmdif(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Solve by the Levenberg-Marquardt method, in about `calls` evaluations at most."""
    _solve(run, levenberg.lmdif, calls, tolerance)


@command("simplex")
def simplex(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Minimise the penalty by the Nelder-Mead method, in at most `calls` evaluations."""
    _solve(run, nlopt_methods.simplex, calls, tolerance)


@command("migrad", ignored="strategy")
def migrad(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Minimise the penalty by a variable-metric method, in about `calls` evaluations at most."""
    _solve(run, nlopt_methods.migrad, calls, tolerance)
