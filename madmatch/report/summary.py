"""The summaries of a match, of its Jacobian and of a twiss, as lines of text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from madmatch.matching.problem import Problem, Status, Vector
from madmatch.matching.result import Result
from madmatch.runtime.output import StyledLine

_BLANK = StyledLine("")
_NAME_WIDTH = 25


def _numbered(names: Iterable[str], title: str) -> tuple[list[str], str]:
    """A first column that is wide enough for every name, and its heading."""
    labels = [f"{number} {name}" for number, name in enumerate(names, 1)]
    width = max([_NAME_WIDTH, *map(len, labels)])
    return [label.ljust(width) for label in labels], title.ljust(width)


def _heading(text: str) -> Iterator[StyledLine]:
    yield StyledLine(text, "heading")
    yield StyledLine("-" * len(text))


def match_summary(result: Result) -> Iterator[StyledLine]:
    yield _BLANK
    yield from _constraints(result)
    yield _BLANK
    yield from _variables(result)
    yield _BLANK
    solved = result.status is Status.FMIN
    step = result.last_step if math.isfinite(result.fmin) else 0.0
    yield StyledLine(
        f"ncall={result.calls} [{result.seconds:.1f}s], "
        f"fbst[{result.best_call}]={result.fmin:.5e}, "
        f"fstp={step:.5e}, status={result.status.name}.",
        "good" if solved else "bad",
    )
    if not solved:
        yield StyledLine(
            f"The tolerance of {result.tolerance:g} is not met: {result.status.value}."
        )
    yield _BLANK
    yield StyledLine(f"Final Penalty Function = {result.penalty:16.8e}")
    yield StyledLine(f'VARIABLE "TAR" SET TO {result.penalty:16.8e}')


def _constraints(result: Result) -> Iterator[StyledLine]:
    labels, title = _numbered((row.constraint.name for row in result.constraints), "Constraints")
    titles = "Type        Kind        Weight     Penalty Value     Target Value      Final Value"
    yield from _heading(f"{title}  {titles}")
    for label, row in zip(labels, result.constraints, strict=True):
        _, kind, relation, weight = row.constraint
        met = result.is_met(row)
        cells = (
            label,
            "equality  " if relation == "=" else "inequality",
            f"{kind:10}",
            f"{weight:<9g}",
            f"{abs(weight) * row.violation:<13.5e}",
            f"{relation} {row.target + 0.0:15.8e}",
            f"{row.value + 0.0:15.8e}",
        )
        marks = " >" * (not met) + " *" * row.rejected
        yield StyledLine("  ".join(cells) + marks, "plain" if met else "bad")


def _variables(result: Result) -> Iterator[StyledLine]:
    labels, title = _numbered((row.variable.name for row in result.variables), "Variables")
    yield from _heading(f"{title}  Final Value  Init. Value  Lower Limit  Upper Limit")
    for label, row in zip(labels, result.variables, strict=True):
        values = (row.final, row.initial, row.variable.lower, row.variable.upper)
        marks = " *" if row.rejected else " #" * row.adjusted
        yield StyledLine(" ".join([label, *(f"{value:12.5e}" for value in values)]) + marks)


def jacobian_summary(problem: Problem, jacobian: Vector) -> Iterator[StyledLine]:
    names = (f"{c.name} {c.kind}".removesuffix(" expr") for c in problem.constraints)
    labels, title = _numbered(names, "Jacobian (weighted)")
    widths = [max(len(variable.name), 13) for variable in problem.variables]

    def cells(values: Sequence[object], form: str) -> str:
        return "".join(
            f"  {value:>{width}{form}}" for value, width in zip(values, widths, strict=False)
        )

    yield _BLANK
    yield from _heading(title + cells([variable.name for variable in problem.variables], ""))
    for label, row in zip(labels, jacobian.tolist(), strict=True):
        yield StyledLine(label + cells(row, ".6e"))
    if jacobian.size:
        _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
        yield _BLANK
        yield from _heading(
            "Singular values".ljust(len(title)) + cells([v.name for v in problem.variables], "")
        )
        for value, direction in zip(singular, directions.tolist(), strict=True):
            yield StyledLine(f"{value:<{len(title)}.6e}" + cells(direction, ".6f"))


def twiss_summary(values: Mapping[str, float]) -> Iterator[StyledLine]:
    """The `summ` table, four values to a line, as MAD-X lays it out."""
    yield _BLANK
    yield StyledLine("++++++ table: summ", "heading")
    names = list(values)
    for start in range(0, len(names), 4):
        group = names[start : start + 4]
        yield StyledLine(" ".join(f"{name:>18}" for name in group), "heading")
        yield StyledLine(" ".join(f"{values[name]:18.10g}" for name in group))
