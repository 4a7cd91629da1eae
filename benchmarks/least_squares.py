"""Counts the Moré-Garbow-Hillstrom problems that are solved, beside SciPy's `trf`.

Each problem starts from 1, 10 and 100 times its standard start, unless that is zero or gives no
finite sum of squares. Every solver takes finite differences, and gets the same number of calls.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import madmatch
from benchmarks.least_squares_problems import PROBLEMS, Problem, Vector

CALLS = 10_000
_RELATIVE, _ABSOLUTE = 1e-4, 1e-12  # by which a sum of squares may exceed the least


def runs() -> Iterator[tuple[Problem, int, Vector]]:
    for problem in PROBLEMS:
        for factor in (1, 10, 100) if any(problem.start) else (1,):
            start = factor * np.array(problem.start, float)
            if np.isfinite(sum_of_squares(problem, start)):
                yield problem, factor, start


def sum_of_squares(problem: Problem, x: Vector) -> float:
    with np.errstate(all="ignore"):
        return float(np.square(problem.residuals(x)).sum())


def is_solved(problem: Problem, x: Vector) -> bool:
    return sum_of_squares(problem, x) <= (1 + _RELATIVE) * problem.least + _ABSOLUTE


def by_madmatch(residuals: Callable[[Vector], Any], start: Vector, **settings: Any) -> Vector:
    return madmatch.match(start, equalities=residuals, maxcall=CALLS, **settings).x


def by_trf(residuals: Callable[[Vector], Any], start: Vector, x_scale: Any = 1.0) -> Vector:
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):  # at an overflow
        # Its limit leaves the finite differences out, so it may make more calls than the others.
        return least_squares(
            residuals, start, x_scale=x_scale, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=CALLS
        ).x
    return start


SOLVERS: dict[str, Callable[[Callable[[Vector], Any], Vector], Vector]] = {
    "LD_LMDIF": partial(by_madmatch, method="LD_LMDIF"),
    "LD_JACOBIAN": partial(by_madmatch, method="LD_JACOBIAN"),
    "LD_LMDIF, rescue=False": partial(by_madmatch, method="LD_LMDIF", rescue=False),
    "LD_JACOBIAN, rescue=False": partial(by_madmatch, method="LD_JACOBIAN", rescue=False),
    "trf": by_trf,
    "trf, x_scale='jac'": partial(by_trf, x_scale="jac"),
}


def _counted_run(name: str, problem: Problem, start: Vector) -> tuple[bool, int]:
    calls = 0

    def residuals(x: Vector) -> Any:
        nonlocal calls
        calls += 1
        return problem.residuals(x)

    return is_solved(problem, SOLVERS[name](residuals, start)), calls


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name in SOLVERS:
        outcomes = {
            f"{problem.name} ×{factor}": _counted_run(name, problem, start)
            for problem, factor, start in runs()
        }
        missed = [label for label, (solved, _) in outcomes.items() if not solved]
        calls = [calls for _, calls in outcomes.values()]
        print(
            f"{name:26} solves {len(outcomes) - len(missed)} of {len(outcomes)}, with a median of "
            f"{np.median(calls):.0f} calls and {sum(calls)} in all\n    missed: {'; '.join(missed)}"
        )


if __name__ == "__main__":
    main()
