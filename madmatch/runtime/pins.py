"""Variables that keep one value for a whole run, whatever the deck assigns to them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from madmatch.values.cell import Cell, Formula
from madmatch.values.dual import Number, plain


class Pin(Cell):
    """Every way to set a variable ends at its cell, so this is where a pin holds."""

    __slots__ = ("ignored", "was_read")

    def __init__(self, name: str, value: float) -> None:
        super().__init__(name, value)
        self.was_read = False
        self.ignored = 0  # how many attempts there were to change it

    def get(self) -> Number:
        self.was_read = True
        return self.value

    def set(self, value: Number) -> None:
        self.ignored += plain(value) != self.value

    def define(self, formula: Formula) -> None:
        self.ignored += 1

    @contextmanager
    def raised_by(self, step: float) -> Iterator[None]:
        number = self.get()
        super().set(number + step)
        try:
            yield
        finally:
            super().set(number)

    def forget_reading(self) -> None:
        self.was_read = False
        self._outdate_dependents()  # so that a formula has to read it again


@contextmanager
def unnoticed_by(pins: Iterable[Pin]) -> Iterator[None]:
    """What is evaluated inside has no effect, so it does not count as reading them."""
    unread = [pin for pin in pins if not pin.was_read]
    try:
        yield
    finally:
        for pin in unread:
            pin.forget_reading()
