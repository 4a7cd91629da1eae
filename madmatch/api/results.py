"""What a match gives back to Python."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from madmatch.matching import result
from madmatch.matching.result import Status
from madmatch.report.summary import match_summary


@dataclass(frozen=True, eq=False)
class History:
    """A row for each call. At an invalid point `f` is NaN, and `unmet` is -1."""

    x: NDArray[np.float64]
    f: NDArray[np.float64]
    unmet: NDArray[np.int64]  # how many constraints

    def __len__(self) -> int:
        return len(self.f)


@dataclass(frozen=True, eq=False)
class Result:
    """The best point, and why the search ended."""

    status: Status
    fmin: float
    ncall: int
    variables: dict[str, float]
    feasible: bool  # every constraint is within its tolerance
    x: NDArray[np.float64] = field(repr=False)
    residuals: NDArray[np.float64] = field(repr=False)  # unweighted: each value minus its target
    seconds: float = field(repr=False)
    summary: str = field(repr=False)
    history: History | None = field(repr=False)  # a deck's match keeps none


def published(record: result.Result, history: History | None = None) -> Result:
    return Result(
        record.status,
        record.fmin,
        record.calls,
        {row.variable.name: row.final for row in record.variables},
        record.penalty < np.inf and all(map(record.is_met, record.constraints)),
        np.array([row.final for row in record.variables]),
        np.array([row.value - row.target for row in record.constraints]),
        record.seconds,
        "\n".join(line.text for line in match_summary(record)).strip(),
        history,
    )
