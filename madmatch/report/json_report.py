"""The report that `--json` writes. Its keys are a promise: add to them, and never rename one."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping

from madmatch.errors import Message
from madmatch.matching.result import Result

FORMAT_VERSION = 1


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
