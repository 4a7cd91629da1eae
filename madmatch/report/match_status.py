"""Where a match stands and how it got there, in 80 columns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from madmatch.interpreter.output import StyledLine
from madmatch.matching.result import Result, Step
from madmatch.report.summary import diagnosis_lines, shown_constraints
from madmatch.report.tables import table_lines
from madmatch.tables.table import Column

_STEPS_SHOWN = 40


def _numbers(values: Iterable[float | None]) -> Column:
    return np.array(list(values), float)


def status_summary(result: Result) -> Iterator[StyledLine]:
    yield from _constraints(result)
    yield from _variables(result)
    counted = sum(not row.constraint.off for row in result.constraints)
    parts = [f"tar={result.penalty:.5e}", f"ncall={result.effort.calls}"]
    if result.objective is not None:
        parts.insert(0, f"objective={result.objective:.9g}")
    if counted:
        parts.append(f"{counted - len(result.unmet)} of {counted} constraints met")
    is_good = not result.unmet and result.penalty < math.inf
    yield StyledLine(", ".join(parts) + ".", "good" if is_good else "bad")
    yield from diagnosis_lines(result)


def _constraints(result: Result) -> Iterator[StyledLine]:
    shown = shown_constraints([row.constraint for row in result.constraints])
    rows, unmet = [result.constraints[index] for index in shown], set(map(id, result.unmet))
    if not rows:
        return
    columns: dict[str, Column] = {
        "#": _numbers(range(1, len(rows) + 1)),
        "Constraint": [row.constraint.label for row in rows],
        "Value": _numbers(row.value for row in rows),
        "Target": [f"{row.constraint.relation} {row.target + 0.0:.7g}" for row in rows],
        "Penalty": _numbers(float(f"{row.penalty:.3g}") for row in rows),
        "": ["off" if row.constraint.off else "not met" * (id(row) in unmet) for row in rows],
    }
    heading, *lines = table_lines(columns, range(len(rows)), 0, whole=True)
    yield heading
    for line, row in zip(lines, rows, strict=True):
        yield line._replace(style="bad") if id(row) in unmet else line
    yield StyledLine("")


def _variables(result: Result) -> Iterator[StyledLine]:
    rows = result.variables
    if rows:
        columns: dict[str, Column] = {
            "Variable": [row.variable.name for row in rows],
            "Value": _numbers(row.final for row in rows),
            "Initial": _numbers(row.initial for row in rows),
            "Lower": _numbers(row.variable.lower for row in rows),
            "Upper": _numbers(row.variable.upper for row in rows),
            "": ["off" * row.variable.off for row in rows],
        }
        yield from table_lines(columns, range(len(rows)), 0, whole=True)
        yield StyledLine("")


def history_summary(
    steps: Sequence[Step], variables: Mapping[str, list[float]]
) -> Iterator[StyledLine]:
    columns: dict[str, Column] = {
        "Step": _numbers(range(len(steps))),
        "Method": [step.method for step in steps],
        "Call": _numbers(step.call for step in steps),
        "Penalty": _numbers(step.penalty for step in steps),
        "Failing": _numbers(step.unmet for step in steps),
    }
    if steps[-1].objective is not None:
        columns["Objective"] = _numbers(step.objective for step in steps)
    columns.update((name, _numbers(values)) for name, values in variables.items())
    return table_lines(columns, range(len(steps)), _STEPS_SHOWN)
