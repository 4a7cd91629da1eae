"""The problem model to which every kind of match is lowered, and MAD-NG's default weights."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Relation: TypeAlias = Literal["=", "<", ">"]

EPSILON = float(np.finfo(float).eps)
CONSTRAINT_TOLERANCE = 1e-8
RUNAWAY = 1e90  # a variable that gets so far is following an objective with no minimum

# A generic name, its weight, and the kinds that it stands for.
_KINDS_ALIKE = (
    ("d", 10.0, "dx dy dt"),
    ("dp", 100.0, "dpx dpy dpt"),
    ("dd", 10.0, "ddx ddy ddt"),
    ("ddp", 100.0, "ddpx ddpy ddpt"),
    ("w", 1.0, "wx wy wz"),
    ("phi", 1.0, "phix phiy phiz"),
    ("beta", 1.0, "betx bety betz beta1 beta2 beta3"),
    ("alfa", 10.0, "alfx alfy alfz alfa1 alfa2 alfa3"),
    ("mu", 10.0, "mux muy muz mu1 mu2 mu3"),
    ("q", 10.0, "q1 q2 q3"),
    ("dq", 1.0, "dq1 dq2 dq3"),
)
_GENERIC = {kind: generic for generic, _, kinds in _KINDS_ALIKE for kind in kinds.split()}
WEIGHTS = {
    **dict.fromkeys(("x", "y", "t"), 10.0),
    **dict.fromkeys(("px", "py", "pt"), 100.0),
    **{
        kind: weight
        for generic, weight, kinds in _KINDS_ALIKE
        for kind in (generic, *kinds.split())
    },
}


class InvalidProblem(ValueError):
    """The problem or its settings make no sense, or the method cannot take them."""

    def __init__(self, text: str, hint: str | None = None, setting: str | None = None) -> None:
        super().__init__(text if hint is None else f"{text}; {hint}")
        self.text, self.hint, self.setting = text, hint, setting


class Variable(NamedTuple):
    name: str
    lower: float = -math.inf
    upper: float = math.inf
    step: float = 0.0  # the size of a small change, or 0 if that is not known
    slope: float = 0  # it may only rise if positive, and only fall if negative
    optimum: float = 0.0  # what `cool` draws it towards
    sign: bool = False  # it keeps the sign that it starts with
    rstp: float = 0.0  # the step of finite differences relative to the value, or 0
    tol: float = 0.0  # a method may stop after a step that is this short…
    rtol: float = EPSILON  # …or this short relative to the value
    rmov: float = math.inf  # the longest step relative to the value
    origin: float | None = None  # where `slope` counts from, if not from the start of the method
    stated: frozenset[str] = frozenset()  # the fields that no default for all variables replaces
    off: bool = False  # it is held where it is

    @classmethod
    def stating(cls, name: str, fields: Mapping[str, Any]) -> Variable:
        """Make a variable from the `fields` that are not None, and record them as stated."""
        stated = {field: value for field, value in fields.items() if value is not None}
        return cls(name, **stated, stated=frozenset(stated))

    def with_sign_of(self, value: float) -> Variable:
        """Return a copy in which `sign` has become a limit at zero."""
        if self.sign and value > 0 and self.lower < 0 <= self.upper:
            return self._replace(lower=0.0)
        if self.sign and value < 0 and self.lower <= 0 < self.upper:
            return self._replace(upper=0.0)
        return self

    def checked(self) -> Variable:
        if not (self.lower <= self.upper and self.lower < math.inf and self.upper > -math.inf):
            raise InvalidProblem(f"the limits of '{self.name}' leave it no value")
        for name in ("rstp", "tol", "rtol"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InvalidProblem(f"{name} of '{self.name}' must be finite and not negative")
        if not (self.rmov > 0 and math.isfinite(self.step)):
            raise InvalidProblem(f"'{self.name}' needs a positive rmov and a finite step")
        return self


class Constraint(NamedTuple):
    name: str
    kind: str
    relation: Relation
    weight: float
    tol: float | None = None  # of the unweighted violation
    shown: bool | None = None  # in summaries
    row: int | None = None  # from 0, in a vector of constraints such as the residuals of a fit
    off: bool = False  # it is only shown, and has no weight
    owner: str = ""  # what it belongs to, if there are several of those

    @property
    def label(self) -> str:
        """The name of the constraint as it reads in a sentence."""
        is_local = self.kind not in ("expr", "", self.name)
        label = f"{self.kind} at {self.name}" if is_local else self.name
        return f"{label} of {self.owner}" if self.owner else label

    @property
    def allowance(self) -> float:
        """The largest violation at which the constraint counts as met."""
        if not self.weight:
            return math.inf
        return CONSTRAINT_TOLERANCE if self.tol is None else self.tol


def as_rows(constraints: Sequence[Constraint]) -> list[Constraint]:
    """Number the constraints as the rows of one vector."""
    return [
        each._replace(name=f"{each.name}[{row + 1}]", row=row)
        for row, each in enumerate(constraints)
    ]


class Guide:
    """What is known of a problem beyond its errors, for the rescue of a search that is stuck.

    This one knows nothing.
    """

    # At a point that nobody asked for, these only make it invalid.
    faults: tuple[type[Exception], ...] = (ArithmeticError, ValueError)

    @property
    def work(self) -> float:
        """The cost of an evaluation, in rows of twiss tables."""
        return 0.0

    @property
    def has_stand_ins(self) -> bool:
        return False

    def targets(self, count: int) -> Vector:
        """Return the targets of the `count` constraints."""
        return np.zeros(count)

    def betas(self, count: int) -> Mask:
        """Mark the constraints on a beta function, or the square of a beam size."""
        return np.zeros(count, bool)

    def alphas_and_betas(self) -> list[tuple[int, int]]:
        """Return the pairs of equalities on alpha and beta in one plane at one place."""
        return []

    def stand_ins(self, x: Vector) -> list[Problem]:
        """Return problems that have values at invalid points, and in turn lead to a valid one.

        This evaluates once, at `x`. They have the variables of the real problem, and list none.
        """
        return []


class Problem(NamedTuple):
    """The variables, the constraints, and the functions that evaluate them.

    `errors` gives each constraint's value minus its target, or None at an invalid point.

    If the problem `has_objective`, its value follows as one more entry. `jacobian` gives the
    derivatives of all those. Finite differences stand in for its NaNs, or for None.
    """

    variables: Sequence[Variable]
    constraints: Sequence[Constraint]
    errors: Callable[[Vector], Vector | None]
    jacobian: Callable[[Vector], Vector | None] | None = None
    has_objective: bool = False
    guide: Guide | None = None


class Point(NamedTuple):
    x: Vector
    errors: Vector  # as the problem gave them
    values: Vector  # the residuals, and then the objective if there is one
    residuals: Vector  # weighted, and signed so that an inequality holds where they are negative
    penalty: float  # the sum of the squares of those that count
    f: float  # the objective, or else the norm of the violations over that of the weights
    unmet: Mask  # the constraints that are violated by more than their tolerance
    call: int

    @property
    def feasible(self) -> bool:
        return not self.unmet.any()


class Marks(NamedTuple):
    """What a least-squares method did in an iteration, or in every one."""

    adjusted_variables: Mask  # a limit cut their step short
    rejected_variables: Mask  # they were held, or moved nothing
    rejected_constraints: Mask  # no variable moved them


def weight_of(
    kind: str, given: Mapping[str, float], defaults: Mapping[str, float] = WEIGHTS
) -> float:
    """Look up the weight of a kind. One `given` for a generic name holds for all of its kinds."""
    return given.get(kind, given.get(_GENERIC.get(kind, kind), defaults.get(kind, 1.0)))
