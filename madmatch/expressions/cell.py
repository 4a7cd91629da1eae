"""A number, or a formula that is evaluated again only after something that it read has changed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Protocol, TypeAlias

from madmatch.autodiff.dual import Dual, Number
from madmatch.errors import DeckError


class Formula(Protocol):
    @property
    def text(self) -> str: ...

    @property
    def names(self) -> list[str]:
        """The variables that the text mentions."""

    @property
    def is_random(self) -> bool:
        """Whether its last evaluation drew a random number."""

    def value_for(self, cell: Cell) -> tuple[Number, bool]:
        """Return the value, and whether it holds until a cell that `cell` depends on changes."""


class CircularDefinition(DeckError):
    def __init__(self, cell: Cell) -> None:
        super().__init__("")
        self._chain, self._closed = [cell], False

    def passes(self, cell: Cell) -> None:
        if not self._closed:
            self._closed = cell is self._chain[-1]
            self._chain.insert(0, cell)
            self.text = "circular definition: " + " → ".join(link.name for link in self._chain)
            self.args = (self.text,)


class Cell:
    __slots__ = ("_busy", "dependents", "formula", "fresh", "name", "unset", "value")

    def __init__(self, name: str, value: Number = 0.0, formula: Formula | None = None) -> None:
        self.name, self.value, self.formula = name, value, formula
        self.fresh = formula is None
        self.dependents: set[Cell] = set()
        self.unset = False  # it exists only because it was read
        self._busy = False

    def get(self) -> Number:
        if self.fresh or self.formula is None:
            return self.value
        if self._busy:
            raise CircularDefinition(self)
        self._busy = True
        try:
            self.value, self.fresh = self.formula.value_for(self)
        except CircularDefinition as error:
            error.passes(self)
            raise
        finally:
            self._busy = False
        return self.value

    def set(self, value: Number) -> None:
        self.unset = False
        if isinstance(value, Dual):
            value.trace.holders.add(self)
        elif self.formula is None and value == self.value:
            return
        self.value, self.formula, self.fresh = value, None, True
        self._outdate_dependents()

    def forget_derivative(self) -> None:
        if self.formula is None and isinstance(self.value, Dual):
            self.set(self.value.value)

    def define(self, formula: Formula) -> None:
        self.formula, self.fresh, self.unset = formula, False, False
        self._outdate_dependents()

    def undoer(self) -> Callable[[], None]:
        """Return a function that restores the present number or formula."""
        if self.formula is None:
            return partial(self.set, self.value)
        return partial(self.define, self.formula)

    @contextmanager
    def raised_by(self, step: float) -> Iterator[None]:
        undo = self.undoer()
        self.set(self.get() + step)
        try:
            yield
        finally:
            undo()

    def _outdate_dependents(self) -> None:
        waiting = [self]
        while waiting:
            dependents = waiting.pop().dependents
            while dependents:
                dependent = dependents.pop()
                if dependent.fresh and dependent.formula is not None:
                    dependent.fresh = False
                    waiting.append(dependent)


Value: TypeAlias = float | Cell


class Record(dict[str, Value]):
    """Named values, such as those of a beta0 block."""

    def set(self, name: str, number: Number) -> None:
        if isinstance(number, Dual):
            cell = self[name] = Cell(name)
            cell.set(number)
        else:
            self[name] = number


def is_random(value: Value) -> bool:
    return isinstance(value, Cell) and value.formula is not None and value.formula.is_random


def current(value: Value) -> Number:
    return value.get() if isinstance(value, Cell) else value
