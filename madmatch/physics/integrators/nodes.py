"""What an element is to an integrator: a short list of nodes, each a step with its parameters.

The steps are as in `elements.stepping`, but their parameters may be arrays and power series too.
So a step branches only on parameters that are an `int` or a `bool`, which select its form.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import factorial
from typing import NamedTuple

from madmatch.autodiff.dual import Number
from madmatch.physics.elements.stepping import Point, Real

DRIFT_KICK, MATRIX_KICK = 1, 2


class Node(NamedTuple):
    function: Callable[..., Point]
    parameters: tuple[Number, ...]
    length: float = 0.0  # m, by which it advances along the design orbit


class NotModelled(Exception):
    """An element has a setting for which there are no steps. The text completes "it has …"."""


class Integration(NamedTuple):
    """The choices that turn an element into steps."""

    model: int  # how the Hamiltonian is split
    method: int  # the order of the integrator
    nst: int  # the number of steps
    exact: bool  # otherwise the square root of the Hamiltonian is expanded
    fringe: bool  # all magnets have hard-edge fringe fields, and not only the bends
    time: bool  # the longitudinal pair is time and energy, and not path length and momentum
    total_path: bool  # cavities see the whole time of flight, and not only its deviation
    cavities: bool  # whether they are on
    design_beta: float
    pc: float  # GeV
    direction: float  # -1 for a beam that meets the fields from the other side
    circumference: float  # m
    sector_order: int  # to which Maxwell's equations are solved in a bend

    @property
    def beta(self) -> float:
        """With β = 1, the formulas for time and energy are those for path length and momentum."""
        return self.design_beta if self.time else 1.0


class Settings(NamedTuple):
    """The values that an element's attributes had when the line was built."""

    length: float  # m, along the orbit
    numbers: Mapping[str, Number]
    arrays: Mapping[str, tuple[Number, ...]]
    errors: tuple[Sequence[Number], Sequence[Number]] = ((), ())  # integrated, normal and skew
    position: float = 0.0  # m, of its entrance; only given to an element with a voltage

    def get(self, name: str, default: Number = 0.0) -> Number:
        return self.numbers.get(name, default)

    def term(self, array: str, order: int) -> Number:
        values = self.arrays.get(array, ())
        return values[order] if order < len(values) else 0.0

    def is_set(self, name: str) -> bool:
        return bool(self.get(name) or any(self.arrays.get(name, ())))

    def refuse(self, *names: str) -> None:
        for name in filter(self.is_set, names):
            raise NotModelled(name)


def field_terms(normal: Sequence[Number], skew: Sequence[Number]) -> tuple[Number, ...]:
    """List b₀, a₀, b₁, a₁, … of By + i·Bx = Σ (bₙ + i·aₙ)·(x + i·y)ⁿ, given MAD's kₙ = n!·bₙ.

    A term that is absent is the integer 0, so that a step can leave it out.
    """
    terms: list[Number] = []
    for order in range(max(len(normal), len(skew))):
        for strengths in (normal, skew):
            strength = strengths[order] if order < len(strengths) else 0
            terms.append(strength / factorial(order) if strength else 0)
    while terms and not (terms[-1] or terms[-2]):
        del terms[-2:]
    return tuple(terms)


def is_absent(term: Real) -> bool:
    return type(term) is int and term == 0
