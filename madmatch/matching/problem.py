"""The one model to which every kind of match is lowered, and the result of solving it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Relation: TypeAlias = Literal["=", "<", ">"]


class Variable(NamedTuple):
    name: str
    lower: float = -math.inf
    upper: float = math.inf
    step: float = 0.0  # the size of a small change, or 0 if that is not known
    slope: int = 0  # it may only rise if positive, and only fall if negative
    optimum: float = 0.0  # what `cool` draws it towards


class Constraint(NamedTuple):
    name: str
    kind: str
    relation: Relation
    weight: float


class Problem(NamedTuple):
    """`errors` gives each constraint's value minus its target, or None at an invalid point.

    `jacobian` gives the derivatives of those, or None where it cannot, and finite differences are
    taken instead.
    """

    variables: Sequence[Variable]
    constraints: Sequence[Constraint]
    errors: Callable[[Vector], Vector | None]
    jacobian: Callable[[Vector], Vector | None] | None = None


class Status(Enum):
    """Why a method stopped."""

    FMIN = "the penalty is within the tolerance"
    XTOL = "no step lowers the penalty: this is a local minimum, or it rests on limits"
    ROUNDOFF = "round-off limits further progress"
    MAXCALL = "the limit on calls was reached"
    STOPPED = "the search was stopped"
    FAILURE = "the constraints cannot be evaluated"


class Point(NamedTuple):
    x: Vector
    residuals: Vector  # weighted, and signed so that an inequality holds where they are negative
    penalty: float  # the sum of the squares of those that count
    call: int


class Marks(NamedTuple):
    """What a least-squares method did in every one of its iterations."""

    adjusted_variables: Mask  # a limit cut their step short
    rejected_variables: Mask  # they were held, or moved nothing
    rejected_constraints: Mask  # no variable moved them
