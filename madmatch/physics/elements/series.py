"""Power series to second order, which turn the exact formula of a map into its expansion."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from madmatch.physics.elements.model import Expansion
from madmatch.physics.maps import IDENTITY, PT, PX, PY, Array, Maps
from madmatch.physics.reference import Reference


class Series:
    """value + linear·d + quadratic·d·d for each element, in the deviation d from its orbit.

    In a sum or a product, a plain number or array goes on the right.
    """

    def __init__(self, value: Array, linear: Array, quadratic: Array) -> None:
        self.value, self.linear, self.quadratic = value, linear, quadratic

    def __add__(self, other: Series | Array | float) -> Series:
        if not isinstance(other, Series):
            return Series(self.value + other, self.linear, self.quadratic)
        return Series(
            self.value + other.value, self.linear + other.linear, self.quadratic + other.quadratic
        )

    def __sub__(self, other: Series | Array | float) -> Series:
        return self + other * -1.0

    def __mul__(self, other: Series | Array | float) -> Series:
        if not isinstance(other, Series):
            return Series(self.value * other, self.linear * other, self.quadratic * other)
        cross = self.linear[:, None] * other.linear
        return Series(
            self.value * other.value,
            self.linear * other.value + other.linear * self.value,
            self.quadratic * other.value
            + other.quadratic * self.value
            + (cross + cross.swapaxes(0, 1)) / 2,
        )

    def __pow__(self, power: float) -> Series:
        value = self.value**power
        slope = power * value / self.value
        return self.through(value, slope, (power - 1) * slope / self.value)

    def sin(self) -> Series:
        return self.through(np.sin(self.value), np.cos(self.value), -np.sin(self.value))

    def cos(self) -> Series:
        return self.through(np.cos(self.value), -np.sin(self.value), -np.cos(self.value))

    def through(self, value: Array, slope: Array, curvature: Array) -> Series:
        """A function of this series, given with its first two derivatives at `self.value`."""
        square = self.linear[:, None] * self.linear
        return Series(value, self.linear * slope, self.quadratic * slope + square * curvature / 2)


Formula: TypeAlias = Callable[[Array, Reference, Sequence[Series]], Sequence[Series]]


def expansion(formula: Formula) -> Expansion:
    """`formula` takes the six coordinates at the entrance to those at the exit."""

    def expand(values: Array, reference: Reference, orbit: Array) -> Maps:
        return collected(formula(values, reference, about(orbit)))

    return expand


def about(orbit: Array) -> list[Series]:
    """The six coordinates themselves."""
    return [Series(orbit[:, i], IDENTITY[:, i, None], np.zeros((6, 6, 1))) for i in range(6)]


def collected(coordinates: Sequence[Series]) -> Maps:
    maps = Maps.identity(np.sum([each.value for each in coordinates], axis=0))
    for i, final in enumerate(coordinates):
        maps.orbit[:, i], maps.r[:, i] = final.value, final.linear.T
        maps.t[:, i] = final.quadratic.T
    return maps


def forward_momentum(point: Sequence[Series], reference: Reference) -> Series:
    """pₛ, in units of the reference momentum."""
    px, py, pt = point[PX], point[PY], point[PT]
    return (pt * (pt + 2 / reference.beta) - px * px - py * py + 1.0) ** 0.5
