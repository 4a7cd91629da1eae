"""The parts from which `madmatch.match` is given a problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from madmatch.matching.settings import Controls, Settings

Function: TypeAlias = Callable[..., Any]


@dataclass(frozen=True)
class Variable:
    """It starts from `value`, or else from `get()`. `set(value)` is called before each evaluation.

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
    """`function` gives a number or a vector, to be zero or, as an inequality, at most zero.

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
