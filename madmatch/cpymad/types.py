"""The small value types of cpymad's interface."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

PARAM_TYPE_LOGICAL = 0
PARAM_TYPE_INTEGER = 1
PARAM_TYPE_DOUBLE = 2
PARAM_TYPE_STRING = 3
PARAM_TYPE_CONSTRAINT = 4
PARAM_TYPE_LOGICAL_ARRAY = 10
PARAM_TYPE_INTEGER_ARRAY = 11
PARAM_TYPE_DOUBLE_ARRAY = 12
PARAM_TYPE_STRING_ARRAY = 13

VAR_TYPE_CONST = 0
VAR_TYPE_DIRECT = 1
VAR_TYPE_DEFERRED = 2
VAR_TYPE_STRING = 3

dtype_to_native: dict[int, type] = {
    PARAM_TYPE_LOGICAL: bool,
    PARAM_TYPE_INTEGER: int,
    PARAM_TYPE_DOUBLE: float,
    PARAM_TYPE_STRING: str,
    **dict.fromkeys(range(PARAM_TYPE_LOGICAL_ARRAY, PARAM_TYPE_STRING_ARRAY + 1), list),
}


class Range(NamedTuple):
    first: str
    last: str


class AlignError(NamedTuple):
    """What `ealign` has set, in metres and radians."""

    dx: float
    dy: float
    ds: float
    dphi: float
    dtheta: float
    dpsi: float
    mrex: float
    mrey: float
    mredx: float
    mredy: float
    arex: float
    arey: float
    mscalx: float
    mscaly: float


class FieldError(NamedTuple):
    """The integrated normal and skew errors that `efcomp` has set, from the dipole term up."""

    dkn: list[float]
    dks: list[float]


class PhaseError(NamedTuple):
    dpn: list[float]
    dps: list[float]


@dataclass(eq=False)
class Constraint:
    """The target of a constraint: a value, or else one or two bounds."""

    val: float | str | None = None
    min: float | str | None = None
    max: float | str | None = None


class Parameter:
    """An attribute or a variable, with its formula if it has one.

    An array has a list of formulas. `inform` is 0 for a value that is inherited or a default.
    """

    __slots__ = ("dtype", "expr", "inform", "name", "value", "var_type")

    def __init__(
        self, name: str, value: Any, expr: Any, dtype: int, inform: int, var_type: int | None = None
    ) -> None:
        self.name, self.value, self.expr, self.dtype, self.inform = name, value, expr, dtype, inform
        if var_type is not None:
            self.var_type = var_type
        elif dtype in (PARAM_TYPE_STRING, PARAM_TYPE_STRING_ARRAY):
            self.var_type = VAR_TYPE_STRING
        elif any(expr) if isinstance(expr, list) else expr:
            self.var_type = VAR_TYPE_DEFERRED
        else:
            self.var_type = VAR_TYPE_DIRECT

    @property
    def definition(self) -> Any:
        """The formula, or the value where there is none."""
        if isinstance(self.expr, list):
            return [text or number for text, number in zip(self.expr, self.value, strict=True)]
        return self.expr or self.value

    def __call__(self) -> Any:
        return self.definition

    def __str__(self) -> str:
        return str(self.definition)

    def __repr__(self) -> str:
        return f"<Parameter {self.name}: {self.definition!r}>"
