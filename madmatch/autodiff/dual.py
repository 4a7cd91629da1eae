"""Numbers that carry their derivatives by the variables of a match.

A derivative is either right or NaN, and finite differences then stand in for it. Code has to
declare that it carries derivatives: a command that does not is a `Loss` for all that is read after
it, and a table that does not is one for its own values. A `Dual` is deliberately not a `float`, so
inside code that does declare it, a call of `float()` is a loss too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray


class Holder(Protocol):
    """A variable or attribute that has been set to a `Dual`."""

    value: Number

    @property
    def formula(self) -> object: ...

    def set(self, value: Number) -> None: ...


class Loss(NamedTuple):
    """The derivatives by some of the variables are not known."""

    trace: Trace
    variables: NDArray[np.bool_]
    reason: str

    def applied_to(self, number: Number) -> Number:
        if self.trace.is_over:
            return number
        unknown = Dual(0.0, np.where(self.variables, np.nan, 0.0), self.trace, self.reason)
        return unknown + number


class Trace:
    """One attempt to carry derivatives through a calculation."""

    def __init__(self, count: int, culprit: Callable[[], str]) -> None:
        """`culprit` names what is running, such as a statement."""
        self.count, self._culprit = count, culprit
        self.is_over = False
        self.holders: set[Holder] = set()
        self.at_finish: list[Callable[[], None]] = []
        self._lost = np.zeros(count, bool)
        self._losses: list[Loss] = []

    @property
    def is_lost(self) -> bool:
        return bool(self._lost.all())

    def loss(self, reason: str, like: Dual | None = None) -> Loss:
        """Of all variables, or of those on which a number depends."""
        return Loss(self, np.ones(self.count, bool) if like is None else like.gradient != 0, reason)

    def lose(self, like: Dual | None = None) -> None:
        """A number is going where it is not followed, so it may act on all that is read later."""
        loss = self.loss("", like)
        if (loss.variables & ~self._lost).any():
            self._lost |= loss.variables
            self._losses.append(loss._replace(reason=f"{self._culprit()} carries no derivatives"))

    def vouched(self, number: Number) -> Number:
        """Without the derivatives that have been lost so far."""
        for loss in reversed(self._losses):
            number = loss.applied_to(number)
        return number

    def finish(self) -> None:
        """Leave plain numbers wherever there was a `Dual`."""
        self.is_over = True
        for cell in self.holders:
            if cell.formula is None:
                cell.set(plain(cell.value))
        for forget in self.at_finish:
            forget()
        self.at_finish.clear()


class Dual:
    __slots__ = ("gradient", "reason", "trace", "value")

    def __init__(
        self, value: float, gradient: NDArray[np.float64], trace: Trace, reason: str = ""
    ) -> None:
        """The `reason` tells why the gradient has a NaN."""
        self.value, self.gradient, self.trace, self.reason = value, gradient, trace, reason

    def __float__(self) -> float:
        self.trace.lose(self)
        return self.value

    def chain(self, value: float, slope: float) -> Dual:
        """A function of this number, given its value and slope here."""
        return Dual(value, slope * self.gradient, self.trace, self.reason)

    def _joined(self, other: Dual, value: float, gradient: NDArray[np.float64]) -> Dual:
        return Dual(value, gradient, self.trace, self.reason or other.reason)

    def __add__(self, other: Number) -> Dual:
        if isinstance(other, Dual):
            return self._joined(other, self.value + other.value, self.gradient + other.gradient)
        return Dual(self.value + other, self.gradient, self.trace, self.reason)

    def __mul__(self, other: Number) -> Dual:
        if isinstance(other, Dual):
            gradient = self.gradient * other.value + other.gradient * self.value
            return self._joined(other, self.value * other.value, gradient)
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
            return self._joined(other, quotient, gradient)
        return self.chain(self.value / other, 1 / other)

    def __rtruediv__(self, other: float) -> Dual:
        quotient = other / self.value
        return self.chain(quotient, -quotient / self.value)


Number: TypeAlias = float | Dual


def plain(number: Number) -> float:
    """The value alone, for uses on which no derivative depends, such as printing or comparing."""
    return number.value if isinstance(number, Dual) else number
