"""The summaries of a match, of its Jacobian and of a twiss, as lines of text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from madmatch.interpreter.output import StyledLine
from madmatch.matching.diagnosis import listed
from madmatch.matching.problem import Constraint, Point, Problem, Vector
from madmatch.matching.result import Result, Status, VariableResult
from madmatch.matching.search import Search

_BLANK = StyledLine("")
_NAME_WIDTH = 25
_VARIABLE_CELLS, _NARROW_CELLS = 52, 61  # characters that follow the name
_ROWS_SHOWN = 30  # of vectors of constraints, unless `disp` says otherwise


def _numbered(names: Iterable[str], title: str, room: int | None = None) -> tuple[list[str], str]:
    """Return a column of numbered names, and its heading. One over `room` gets its own line."""
    labels = [f"{number} {name}" for number, name in enumerate(names, 1)]
    width = max([_NAME_WIDTH, *map(len, labels)])
    if room is not None:
        width = max(min(width, room), len(title))
    padded = [f"{t}\n{'':{width}}" if len(t) > width else t.ljust(width) for t in labels]
    return padded, title.ljust(width)


def _heading(text: str) -> Iterator[StyledLine]:
    yield StyledLine(text, "heading")
    yield StyledLine("-" * len(text))


def diagnosis_lines(result: Result) -> Iterator[StyledLine]:
    return (StyledLine(f"  {sentence}") for sentence in result.diagnosis)


def match_summary(result: Result, width: int | None = None) -> Iterator[StyledLine]:
    """Format the summary of a match, without what does not fit a terminal of this `width`."""
    for line in _match_summary(result, width):
        if width is None or "\n" in line.text or len(line.text) <= width:
            yield line
        else:
            parts = textwrap.wrap(line.text, width, subsequent_indent="    ")
            yield from (StyledLine(part, line.style) for part in parts)


def _match_summary(result: Result, width: int | None) -> Iterator[StyledLine]:
    yield _BLANK
    constraints = list(_constraints(result))
    if width is not None and any(len(line.text) > width for line in constraints):
        constraints = list(_narrow_constraints(result, width))
    yield from constraints
    marks = max(map(len, map(_marks, result.variables)), default=0)
    room = None if width is None else width - _VARIABLE_CELLS - marks
    yield from _variable_table(result.variables, "Final Value  Init. Value", room)
    yield _BLANK
    effort, shortfall = result.effort, result.shortfall
    step = effort.last_step if math.isfinite(result.fmin) else 0.0
    yield StyledLine(
        f"ncall={result.calls} [{result.seconds:.1f}s], "
        f"fbst[{max(effort.best_call, 1)}]={result.fmin:.5e}, "
        f"fstp={step:.5e}, status={result.status}.",
        "bad" if shortfall else "good",
    )
    if shortfall:
        lead = shortfall if shortfall.startswith("fmin") else shortfall.capitalize()
        is_vague = result.reason in (Status.XTOL.meaning, Status.ROUNDOFF.meaning)
        yield StyledLine(
            f"{lead}." if is_vague and result.diagnosis[1:] else f"{lead}: {result.reason}."
        )
        yield from diagnosis_lines(result)
    yield from map(StyledLine, effort.rescue)
    for names, variables, reason in result.differenced:
        yield StyledLine(
            f"Finite differences gave the slopes of {listed(names)} "
            f"by {listed(variables)}: {reason}."
        )
    if effort.reset:
        yield StyledLine("The variables were then reset.")


def penalty_summary(result: Result) -> Iterator[StyledLine]:
    """Format the lines with the penalty, which scripts look for in MAD-X's output."""
    yield _BLANK
    yield StyledLine(f"Final Penalty Function = {result.penalty:16.8e}")
    yield StyledLine(f'VARIABLE "TAR" SET TO {result.penalty:16.8e}')


def shown_constraints(constraints: Sequence[Constraint]) -> list[int]:
    """Return the indices of the constraints that summaries show, in their numbered order."""
    few_rows = sum(each.row is not None for each in constraints) <= _ROWS_SHOWN
    return [
        index
        for index, each in enumerate(constraints)
        if (each.row is None or few_rows if each.shown is None else each.shown)
    ]


def _owned_name(constraint: Constraint) -> str:
    return f"{constraint.name} ({constraint.owner})" if constraint.owner else constraint.name


def _constraint_table(
    constraints: Sequence[Constraint], titles: str, row: Callable[[int], tuple[str, bool, bool]]
) -> Iterator[StyledLine]:
    """Format the table of constraints.

    `row` gives a constraint's last cells, whether it is met, and whether it was rejected.
    """
    shown = shown_constraints(constraints)
    labels, title = _numbered(map(_owned_name, (constraints[i] for i in shown)), "Constraints")
    if shown:
        yield from _heading(f"{title}  Type        Kind        Weight     Penalty Value{titles}")
    for label, index in zip(labels, shown, strict=True):
        each, (cells, met, rejected) = constraints[index], row(index)
        relation = "equality  " if each.relation == "=" else "inequality"
        marks = " off" if each.off else " >" * (not met) + " *" * rejected
        text = f"{label}  {relation}  {each.kind:10}  {each.weight:<9g}  {cells}".rstrip() + marks
        yield StyledLine(text, "plain" if met else "bad")
    yield from _hidden(len(constraints) - len(shown))
    if constraints:
        yield _BLANK


def _constraints(result: Result) -> Iterator[StyledLine]:
    missed = set(map(id, result.unmet))

    def cells(index: int) -> tuple[str, bool, bool]:
        row = result.constraints[index]
        text = (
            f"{abs(row.constraint.weight) * row.violation:<13.5e}  "
            f"{row.constraint.relation} {row.target + 0.0:15.8e}  {row.value + 0.0:15.8e}"
        )
        return text, id(row) not in missed, row.rejected

    constraints = [row.constraint for row in result.constraints]
    yield from _constraint_table(constraints, "     Target Value      Final Value", cells)


def _narrow_constraints(result: Result, width: int) -> Iterator[StyledLine]:
    """Format a narrow table: without the type, which the relation shows, and with fewer digits."""
    missed = set(map(id, result.unmet))
    rows = [result.constraints[i] for i in shown_constraints([r[0] for r in result.constraints])]
    names = (_owned_name(row.constraint) for row in rows)
    labels, title = _numbered(names, "Constraints", width - _NARROW_CELLS)
    yield from _heading(f"{title} Kind    Weight   Penalty     Target Value   Final Value")
    for label, row in zip(labels, rows, strict=True):
        each, met = row.constraint, id(row) not in missed
        marks = " off" if each.off else " >" * (not met) + " *" * row.rejected
        text = (
            f"{label} {each.kind:7} {each.weight:<8.3g} {abs(each.weight) * row.violation:<8.2e}  "
            f"{each.relation}{row.target + 0.0:13.6e} {row.value + 0.0:13.6e}{marks}"
        )
        yield StyledLine(text, "plain" if met else "bad")
    yield from _hidden(len(result.constraints) - len(rows))
    yield _BLANK


def _hidden(count: int) -> Iterator[StyledLine]:
    if count:
        yield StyledLine(f"{count} constraint{' is' if count == 1 else 's are'} not shown.")


def _variable_table(
    rows: Sequence[VariableResult], titles: str, room: int | None = None
) -> Iterator[StyledLine]:
    labels, title = _numbered((row.variable.name for row in rows), "Variables", room)
    yield from _heading(f"{title}  {titles}  Lower Limit  Upper Limit")
    for label, row in zip(labels, rows, strict=True):
        values = (row.final, row.initial, row.variable.lower, row.variable.upper)
        yield StyledLine(" ".join([label, *(f"{value:12.5e}" for value in values)]) + _marks(row))


def _marks(row: VariableResult) -> str:
    return " off" if row.variable.off else " *" if row.rejected else " #" * row.adjusted


def evaluation_summary(
    search: Search, x: Vector, point: Point | None, previous: Point | None
) -> Iterator[StyledLine]:
    """Format the summary of one evaluation. Steps count from the `previous` valid one."""
    problem, marks = search.problem, search.last_marks
    yield _BLANK
    if point is not None:
        violations, unmet = np.abs(search.violations(point.residuals)), point.unmet

        def cells(index: int) -> tuple[str, bool, bool]:
            rejected = bool(marks and marks.rejected_constraints[index])
            return f"{violations[index]:.5e}", not unmet[index], rejected

        yield from _constraint_table(problem.constraints, "", cells)
    rows = [
        VariableResult(
            variable,
            0.0 if previous is None else x[index] - previous.x[index],
            x[index],
            bool(marks and marks.adjusted_variables[index]),
            bool(marks and marks.rejected_variables[index]),
        )
        for index, variable in enumerate(problem.variables)
    ]
    yield from _variable_table(rows, "Curr. Value   Curr. Step")
    yield _BLANK
    start = f"ncall={search.calls} [{search.controls.dtime:.1f}s]"
    if point is None:
        yield StyledLine(f"{start}, the point is invalid.", "bad")
    else:
        step = point.f - (previous or point).f
        yield StyledLine(f"{start}, fval={point.f:.5e}, fstp={step:.5e}, ccnt={point.unmet.sum()}.")


def row_names(problem: Problem) -> list[str]:
    return [each.label for each in problem.constraints] + ["objective"] * problem.has_objective


def jacobian_summary(
    problem: Problem, jacobian: Vector, name: str = "Jacobian (weighted)"
) -> Iterator[StyledLine]:
    labels, title = _numbered(row_names(problem)[: len(jacobian)], name)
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
    """Format the `summ` table with four values to a line, as MAD-X does."""
    yield _BLANK
    yield StyledLine("++++++ table: summ", "heading")
    names = list(values)
    for start in range(0, len(names), 4):
        group = names[start : start + 4]
        yield StyledLine(" ".join(f"{name:>18}" for name in group), "heading")
        yield StyledLine(" ".join(f"{values[name]:18.10g}" for name in group))
