"""Power series in several variables, truncated at second order, for many points at once."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Series:
    """The polynomial value + linear·d + quadratic·d·d in the deviation d from each point.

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
        """Apply a function to this series, given its value and two derivatives at `self.value`."""
        square = self.linear[:, None] * self.linear
        return Series(value, self.linear * slope, self.quadratic * slope + square * curvature / 2)
