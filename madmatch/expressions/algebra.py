"""Arithmetic on attributes that keeps their formulas live, and can be written out again."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from madmatch.autodiff.dual import Dual, Number, plain
from madmatch.expressions.cell import Cell, Value, current, is_random


class Operation(NamedTuple):
    template: str  # in MAD-X's language
    apply: Callable[[Number, Number], Number]


def _quotient(numerator: Number, denominator: Number) -> Number:
    return numerator / denominator if plain(denominator) else 0.0


def _arc(chord: Number, angle: Number) -> Number:
    half = plain(angle) / 2
    if not half or not math.isfinite(half):
        return chord
    stretch = half / math.sin(half)
    if isinstance(angle, Dual):
        return chord * angle.chain(stretch, stretch * (1 / half - 1 / math.tan(half)) / 2)
    return chord * stretch


_SUM = Operation("{}+{}", lambda a, b: a + b)
_PRODUCT = Operation("{}*{}", lambda a, b: a * b)
_QUOTIENT = Operation("{}/{}", _quotient)
_ARC = Operation("{}/sinc({}/2)", _arc)


class Derived(NamedTuple):
    """The formula of an operation on two values, of which at least one has a formula itself."""

    operation: Operation
    operands: tuple[Value, Value]

    @property
    def text(self) -> str:
        return self.operation.template.format(*map(_operand_text, self.operands))

    @property
    def names(self) -> list[str]:
        formulas = (operand.formula for operand in self.operands if isinstance(operand, Cell))
        return [name for formula in formulas if formula is not None for name in formula.names]

    @property
    def is_random(self) -> bool:
        return any(map(is_random, self.operands))

    def value_for(self, cell: Cell) -> tuple[Number, bool]:
        value, lasting = self.operation.apply(*map(current, self.operands)), True
        for operand in self.operands:
            if isinstance(operand, Cell):
                operand.dependents.add(cell)
                lasting &= operand.fresh
        return value, lasting


def live_sum(a: Value, b: Value) -> Value:
    """Add two values, so that the sum follows even a cell that holds only a number."""
    if isinstance(a, Cell) or isinstance(b, Cell):
        return Cell("sum", formula=Derived(_SUM, (a, b)))
    return a + b


def _operand_text(value: Value) -> str:
    if isinstance(value, Cell) and value.formula is not None:
        text = value.formula.text
    else:
        text = repr(plain(current(value))).removesuffix(".0")
    return text if text.replace(".", "").replace("_", "").isalnum() else f"({text})"


class Algebra:
    """Arithmetic on values that may be formulas.

    Equal operations give the same cell, so that the slices of one circuit share their maps.
    """

    def __init__(self) -> None:
        self._cells: dict[Derived, Cell] = {}

    def sum(self, a: Value, b: Value) -> Value:
        return self._of(_SUM, a, b) if a and b else a or b

    def product(self, a: Value, b: Value) -> Value:
        if not (a and b):
            return 0.0
        return a if b == 1 else self._of(_PRODUCT, a, b)

    def quotient(self, a: Value, b: Value) -> Value:
        return a if not a or b == 1 else self._of(_QUOTIENT, a, b)

    def arc(self, chord: Value, angle: Value) -> Value:
        return self._of(_ARC, chord, angle) if angle else chord

    def _of(self, operation: Operation, a: Value, b: Value) -> Value:
        if not (isinstance(a, Cell) or isinstance(b, Cell)):
            return plain(operation.apply(a, b))
        formula = Derived(operation, (a, b))
        cell = self._cells.get(formula)
        if cell is None:
            cell = self._cells[formula] = Cell("a slice", formula=formula)
        return cell
