"""The steps by which an element moves a particle, for tracking.

A step is a function `(x, px, y, py, t, pt, *parameters) -> (x, px, y, py, t, pt)` in plain
arithmetic. It may branch on its parameters, but never on the coordinates. So the same function
serves single numbers, arrays, power series and the compiler. A particle is lost at the first step
that gives it a coordinate that is not finite.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from madmatch.physics.maps import Array
from madmatch.physics.reference import Reference

Real: TypeAlias = Any  # a float, an array of them, or a power series
Point: TypeAlias = tuple[Real, Real, Real, Real, Real, Real]
F = TypeVar("F", bound=Callable[..., Any])

COMPILABLE: list[Callable[..., Any]] = []


def compilable(function: F) -> F:
    """Mark a step, or a function that a step calls, as one that numba may compile."""
    COMPILABLE.append(function)
    return function


class NotTrackable(Exception):
    """An element has settings for which there is no step. The text describes such an element."""


class Step(NamedTuple):
    """One step of many elements. Each array has an entry for each of their parameter sets."""

    function: Callable[..., Point]
    parameters: tuple[Array | float, ...]
    where: Array | np.bool_ | bool = True  # the parameter sets that have this step
    is_random: bool = False  # then a normal deviate comes before the parameters


def only(where: Array, steps: Iterable[Step]) -> list[Step]:
    """Restrict steps to some parameter sets."""
    return [step._replace(where=where & step.where) for step in steps]


class Conditions(NamedTuple):
    """What the steps of an element depend on, besides its own parameters."""

    reference: Reference
    quantum: bool = False  # radiation fluctuates
    longest_delay: float = np.inf  # m; at a cavity, a particle with a larger |t| is lost
    turn: int = 1


@compilable
def momentum(pt: Real, inverse_beta: float) -> Real:
    """Return 1 + δ, the momentum in units of the reference momentum."""
    return np.sqrt(1 + pt * (pt + 2 * inverse_beta))


@compilable
def lost_unless(is_kept: Real, x: Real) -> Real:
    """Return x, or a number that is not finite. A division lets the compiler vectorise this."""
    return x / (1.0 * is_kept)
