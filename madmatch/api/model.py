"""The public classes that describe a problem to `madmatch.match`, and its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from madmatch.matching import result
from madmatch.matching.result import Status
from madmatch.matching.settings import Controls, Settings
from madmatch.report.html import result_html
from madmatch.report.summary import match_summary

Function: TypeAlias = Callable[..., Any]


@dataclass(frozen=True)
class Variable:
    """A variable of `match` or of `Interpreter.match`.

    It starts from `value`, or else from `get()`. `set(value)` is called before each evaluation.

    What is left as None comes from the keyword of `match` that is meant for all variables.
    """

    name: str
    value: float | None = None
    _: KW_ONLY
    min: float | None = None
    max: float | None = None
    sign: bool | None = None
    slope: float | None = None
    step: float | None = None
    rstp: float | None = None
    tol: float | None = None
    rtol: float | None = None
    rmov: float | None = None
    get: Callable[..., float] | None = None
    set: Callable[..., object] | None = None


@dataclass(frozen=True)
class Constraint:
    """A constraint of `match`.

    `function` gives a number or a vector, to be zero or, as an inequality, at most zero.

    `jacobian` gives its derivatives, with a row for each entry. `size` is needed only for a vector
    that a global method starts on at an invalid point.
    """

    function: Callable[..., ArrayLike | None]
    _: KW_ONLY
    name: str | None = None
    kind: str | None = None
    weight: ArrayLike | None = None
    tol: float | None = None
    disp: bool | None = None
    jacobian: Callable[..., ArrayLike] | None = None
    size: int | None = None


class Environment(Controls):
    """What a function gets if it has a parameter named `env`.

    It may set `stop`, `info`, `debug`, `rcond`, `ncond`, `jtol` and `usrdef`, and read `ncall`,
    `dtime` and the parts of the problem.
    """

    def __init__(
        self,
        settings: Settings,
        usrdef: Any,
        command: Function | None,
        equalities: Sequence[Constraint],
        inequalities: Sequence[Constraint],
        weights: Mapping[str, float],
    ) -> None:
        super().__init__(settings)
        self.usrdef, self.command, self.weights = usrdef, command, weights
        self.equalities, self.inequalities = equalities, inequalities
        self.variables: Sequence[Variable] = ()


@dataclass(frozen=True, eq=False)
class History:
    """A row for each call. At an invalid point `f` is NaN, and `unmet` is -1.

    For a match of the optics it has each point that was the best so far, and `f` is the penalty.
    """

    x: NDArray[np.float64]
    f: NDArray[np.float64]
    unmet: NDArray[np.int64]  # how many constraints

    def __len__(self) -> int:
        return len(self.f)


class Outcome(NamedTuple):
    """A constraint at the best point."""

    name: str
    relation: str  # "=", "<" or ">"
    target: float
    value: float
    weight: float
    met: bool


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
    penalty: float = field(default=np.nan, repr=False)  # MAD-X's `tar`
    constraints: tuple[Outcome, ...] = field(default=(), repr=False)
    diagnosis: tuple[str, ...] = field(default=(), repr=False)  # why it fell short
    _html: str | None = field(default=None, repr=False)
    _undo: Callable[[], None] | None = field(default=None, repr=False)

    def restore(self) -> None:
        """Put the variables back as they were before the match."""
        if self._undo is None:
            raise RuntimeError("this result is not tied to any variables")
        self._undo()

    def _repr_html_(self) -> str | None:
        return self._html

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the numbers, and not the machine that they came from."""
        return {**vars(self), "_undo": None}


def public_result(
    record: result.Result, history: History | None = None, undo: Callable[[], None] | None = None
) -> Result:
    outcomes = (
        Outcome(each.label, each.relation, row.target, row.value, each.weight, record.is_met(row))
        for row in record.constraints
        for each in [row.constraint]
    )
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
        record.penalty,
        tuple(outcomes),
        record.diagnosis if record.shortfall else (),
        result_html(record),
        undo,
    )
