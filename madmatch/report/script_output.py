"""Output for scripts: the report of `--json`, and the MAD-X form of standard output.

The JSON keys are a promise: add to them, and never rename one.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator, Mapping

from madmatch.errors import Message
from madmatch.interpreter.output import StyledLine
from madmatch.matching.result import ConstraintResult, Result
from madmatch.report.terminal import Terminal

FORMAT_VERSION = 1

_TYPES = {">": 1, "<": 2, "=": 4}  # as MAD-X numbers the relations
_NO_LIMIT = 1e20


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _match(result: Result) -> dict[str, object]:
    return {
        "status": result.status.name,
        "tar": _number(result.penalty),
        "fmin": _number(result.fmin),
        "objective": None if result.objective is None else _number(result.objective),
        "reset": result.effort.reset,
        "ncall": result.calls,
        "seconds": result.seconds,
        "diagnosis": list(result.diagnosis),
        "rescue": list(result.effort.rescue),
        "differenced": [each._asdict() for each in result.differenced],
        "variables": [
            {
                "name": row.variable.name,
                "initial": _number(row.initial),
                "final": _number(row.final),
                "lower": _number(row.variable.lower),
                "upper": _number(row.variable.upper),
            }
            for row in result.variables
        ],
        "constraints": [
            {
                "name": row.constraint.name,
                "kind": row.constraint.kind,
                "relation": row.constraint.relation,
                "value": _number(row.value),
                "target": _number(row.target),
                "weight": _number(row.constraint.weight),
                "met": result.is_met(row),
            }
            for row in result.constraints
        ],
    }


def report_text(
    variables: Mapping[str, float], matches: Iterable[Result], error: Message | None
) -> str:
    report = {
        "format": FORMAT_VERSION,
        "variables": {name: _number(value) for name, value in variables.items()},
        "matches": [_match(result) for result in matches],
        "error": error and (f"{error.position}: " if error.position else "") + error.text,
    }
    return json.dumps(report, allow_nan=False)


class MadxLog(Terminal):
    """A terminal that also writes each warning and error as a line of standard output."""

    def tell(self, message: Message) -> None:
        prefix = "+=+=+= fatal:" if message.severity == "error" else "++++++ warning:"
        self.print(f"{prefix} {message._replace(callers=())}")
        super().tell(message)

    def finish(self, normally: bool = False) -> None:
        if normally:
            self.print(f"\n  Number of warnings: {self.warnings}")
            self.print("  +        madmatch finished normally        +")
        super().finish()


def match_summary(result: Result, macros: list[str] | None) -> Iterator[StyledLine]:
    """Format a match's summary as MAD-X does.

    Under `use_macro`, `macros` names the one that comes before each constraint.
    """
    rows = result.constraints
    constraints = _at_nodes(rows) if macros is None else _after_macros(rows, macros)
    penalty = f"{result.penalty:16.8e}"
    lines = [
        *("", "MATCH SUMMARY", "", *constraints, "", f"Final Penalty Function = {penalty}", ""),
        *_variables(result),
        *("", "END MATCH SUMMARY", "", f'VARIABLE "TAR" SET TO {penalty}'),
    ]
    return map(StyledLine, lines)


def _at_nodes(rows: Iterable[ConstraintResult]) -> Iterator[str]:
    yield f"{'Node_Name':27}Constraint   Type  Target Value       Final Value        Penalty"
    yield "-" * 98
    for row in rows:
        each = row.constraint
        name, _, occurrence = each.name.removesuffix("]").partition("[")
        node = "Global constraint:" if each.name == each.kind else f"{name}:{occurrence or 1}"
        numbers = "    ".join(f"{value:15.8E}" for value in (row.target, row.value, row.penalty))
        yield f"{node:26} {each.kind:12} {_TYPES[each.relation]}    {numbers}"


def _after_macros(rows: Iterable[ConstraintResult], macros: list[str]) -> Iterator[str]:
    yield "-" * 68
    previous = None
    for row, macro in zip(rows, macros, strict=False):
        if macro != previous:
            yield f"macro: {(previous := macro)}"
        each = row.constraint
        yield f"  constraint: {each.label}"
        yield f"  values:     {row.value:+.5e}{each.relation}{row.target:+.5e}"
        yield f"  weight:     {each.weight:+.5e}"
        yield f"  penalty:    {math.copysign(math.sqrt(row.penalty), row.value - row.target):+.5e}"


def _variables(result: Result) -> Iterator[str]:
    yield f"{'Variable':25}Final Value  Initial Value Lower Limit  Upper Limit"
    yield "-" * 80
    for variable, initial, final, *_ in result.variables:
        values = final, initial, max(variable.lower, -_NO_LIMIT), min(variable.upper, _NO_LIMIT)
        yield " ".join([f"{variable.name:24}", *(f"{value:12.5e}" for value in values)])
