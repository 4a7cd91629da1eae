"""What the optics needs to know about one kind of element."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from madmatch.physics.maps import Array, Maps, apply, roll
from madmatch.physics.reference import Reference

Polynomial: TypeAlias = Callable[[Array, Reference], Maps]
Expansion: TypeAlias = Callable[[Array, Reference, Array], Maps]


class ElementModel(NamedTuple):
    """A model, whose `parameters` arrive as one array each, with an entry for each element.

    The first parameter is the length. An element whose `strengths` are all zero is a drift.
    `polynomial` gives the maps about the axis. They hold on any orbit unless one of the
    `nonlinear` parameters is set; such an element is expanded about each orbit by `expand`.
    `first_half` expands the element up to its centre; without it, the centre counts as the exit.
    """

    name: str
    parameters: tuple[str, ...]
    strengths: tuple[str, ...]
    polynomial: Polynomial
    first_half: Expansion | None = None
    nonlinear: tuple[str, ...] = ()
    expand: Expansion | None = None
    arbitrary: bool = False  # its matrix need not be symplectic even on the axis
    timed: tuple[str, ...] = ()  # those of `nonlinear` with which t acts on other coordinates
    truncated: bool = False  # at second order, even while it is off and drifts are exact
    for_chromaticity: Expansion | None = None  # where MAD-X's second-order terms are not the map's

    def about(self, values: Array, reference: Reference, orbit: Array) -> Maps:
        if self.expand is None:
            return self.polynomial(values, reference).about(orbit)
        return self.expand(values, reference, orbit)

    def any_set(self, values: Array, names: tuple[str, ...]) -> Array:
        """For each element, whether any of the named parameters is not zero."""
        found: Array = np.logical_or.reduce(values[_rows_of(self.parameters, names)])
        return found


@cache
def _rows_of(parameters: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    return [parameters.index(name) for name in names]


def halving(polynomial: Polynomial, halve: Callable[[Array], None] | None = None) -> Expansion:
    """The first half of a uniform element. `halve` edits what else differs besides the length."""

    def first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
        parameter_sets, parameter_set = np.unique(values, axis=1, return_inverse=True)
        parameter_sets[0] /= 2
        if halve is not None:
            halve(parameter_sets)
        return polynomial(parameter_sets, reference).take(parameter_set.ravel()).about(orbit)

    return first_half


def seen_from_magnet(first_half: Expansion, order: int) -> Expansion:
    """MAD-X gives the orbit inside a rolled magnet in the frame in which the magnet is upright."""

    def rolled_half(values: Array, reference: Reference, orbit: Array) -> Maps:
        normal, skew, tilt = *values[1:3] * reference.direction, values[3]
        angle = tilt - np.where(skew != 0, np.arctan2(skew, normal), 0) / (order + 1)
        maps = first_half(values, reference, orbit)
        return maps._replace(orbit=apply(roll(angle), maps.orbit))

    return rolled_half


def on_axis(expand: Expansion) -> Polynomial:
    def polynomial(values: Array, reference: Reference) -> Maps:
        return expand(values, reference, np.zeros((values.shape[1], 6)))

    return polynomial
