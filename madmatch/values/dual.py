"""Numbers that carry their derivatives by the variables of a match.

A `Dual` is deliberately not a `float`. Code that knows nothing of derivatives has to call `float()`
on it, which marks its `Trace` as lost, so a derivative is either right or known to be missing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from numpy import float64
    from numpy.typing import NDArray

    from madmatch.values.cell import Cell


class Trace:
    """One attempt to carry derivatives through a calculation."""

    def __init__(self, count: int) -> None:
        self.count = count  # of the variables
        self.lost = False
        self.holders: set[Cell] = set()
        self.at_finish: list[Callable[[], None]] = []

    def finish(self) -> None:
        """Leave plain numbers wherever there was a `Dual`."""
        for cell in self.holders:
            if cell.formula is None:
                cell.set(plain(cell.value))
        for forget in self.at_finish:
            forget()
        self.at_finish.clear()


class Dual:
    __slots__ = ("gradient", "trace", "value")

    def __init__(self, value: float, gradient: NDArray[float64], trace: Trace) -> None:
        self.value, self.gradient, self.trace = value, gradient, trace

    def __float__(self) -> float:
        if self.gradient.any():
            self.trace.lost = True
        return self.value

    def chain(self, value: float, slope: float) -> Dual:
        """A function of this number, given its value and slope here."""
        return Dual(value, slope * self.gradient, self.trace)

    def __add__(self, other: Number) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.gradient + other.gradient, self.trace)
        return Dual(self.value + other, self.gradient, self.trace)

    def __mul__(self, other: Number) -> Dual:
        if isinstance(other, Dual):
            gradient = self.gradient * other.value + other.gradient * self.value
            return Dual(self.value * other.value, gradient, self.trace)
        return self.chain(self.value * other, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Dual:
        return self.chain(-self.value, -1.0)

    def __sub__(self, other: Number) -> Dual:
        return self + -other

    def __rsub__(self, other: float) -> Dual:
        return -self + other

    def __truediv__(self, other: Number) -> Dual:
        if isinstance(other, Dual):
            quotient = self.value / other.value
            gradient = (self.gradient - quotient * other.gradient) / other.value
            return Dual(quotient, gradient, self.trace)
        return self.chain(self.value / other, 1 / other)

    def __rtruediv__(self, other: float) -> Dual:
        quotient = other / self.value
        return self.chain(quotient, -quotient / self.value)


Number: TypeAlias = float | Dual


def plain(number: Number) -> float:
    """The value alone, for uses on which no derivative depends, such as printing or comparing."""
    return number.value if isinstance(number, Dual) else number
