"""An expression for every row of a table, in which `table(name, column)` reads that row.

A fit has thousands of rows, so whole columns are computed at once, with their derivatives. What
cannot be is evaluated row by row.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import Dual, Number, plain
from madmatch.errors import DeckError, Suggestion
from madmatch.expressions.cell import Cell
from madmatch.expressions.functions import FUNCTIONS, Function
from madmatch.interpreter.lookups import column_named
from madmatch.interpreter.scope import Deferred, Scope
from madmatch.physics.maps import Array
from madmatch.syntax import ast, parser
from madmatch.syntax.reader import number
from madmatch.tables.table import StoredTable, Table


class _RowByRow(Exception):
    pass


class _Series(NamedTuple):
    """A value and a row of derivatives for each row of the table, or one for all."""

    value: Array
    gradient: Array | None = None

    @classmethod
    def of(cls, numbers: Sequence[Number]) -> _Series:
        value = np.array([plain(each) for each in numbers], float)
        if any(isinstance(number, Dual) and number.reason for number in numbers):
            raise _RowByRow  # which keeps the reason
        zero = next((0 * n.gradient for n in numbers if isinstance(n, Dual)), None)
        if zero is None:
            return cls(value)
        return cls(value, np.array([n.gradient if isinstance(n, Dual) else zero for n in numbers]))


def for_each_row(cell: Cell, table: Table, rows: Sequence[int] | None = None) -> list[Number]:
    """Evaluate a variable for the `rows`, or else for all, where a missing column is an error."""
    formula, columns = cell.formula, _Columns(table, cell, rows)
    rows = columns.rows
    try:
        if not (rows and isinstance(formula, Deferred)):
            raise _RowByRow
        table.current_row = rows[0]
        value, gradient = columns.of_formula(formula)
    except _RowByRow:
        return table.evaluate_rows(cell, rows)
    finally:
        table.current_row = None
    values, trace = np.broadcast_to(value, len(rows)).tolist(), formula.run.mode.trace
    if gradient is None or trace is None:
        return list(values)
    gradients = np.broadcast_to(gradient, (len(rows), trace.count))
    return [Dual(each, row, trace) for each, row in zip(values, gradients, strict=True)]


class _Columns:
    def __init__(self, table: Table, reader: Cell, rows: Sequence[int] | None) -> None:
        self._table, self._reader, self._is_whole = table, reader, rows is None
        self.rows = range(table.size) if rows is None else rows

    def of_formula(self, formula: Deferred) -> _Series:
        if formula.whole:
            raise _RowByRow
        return self._of(parser.expression(formula.phrase), Scope(formula.run, formula.statement))

    def _of(self, node: ast.Expression, scope: Scope) -> _Series:
        tokens = scope.statement.tokens
        match node:
            case ast.Number(slot):
                return _Series.of([number(tokens[slot])])
            case ast.Name(slot):
                return self._of_variable(scope.run.state.variables[tokens[slot]])
            case ast.AttributeOf():
                return _Series.of([scope.attribute(node)])
            case ast.Call():
                return self._of_call(node, scope)
            case ast.Signed(sign, operand):
                return _OPERATORS[tokens[sign]](_Series(np.zeros(1)), self._of(operand, scope))
            case ast.Operation("sum" | "product" | "power", first, rest):
                result = self._of(first, scope)
                for slot, operand in rest:
                    result = _OPERATORS[tokens[slot]](result, self._of(operand, scope))
                return result
        raise _RowByRow

    def _of_variable(self, cell: Cell) -> _Series:
        value = cell.get()
        cell.dependents.add(self._reader)
        if cell.fresh or not isinstance(cell.formula, Deferred):
            return _Series.of([value])
        return self.of_formula(cell.formula)

    def _of_call(self, node: ast.Call, scope: Scope) -> _Series:
        name, table = scope.statement.tokens[node.function], self._table
        if name in FUNCTIONS:
            return _applied(FUNCTIONS[name], self._of(node.arguments[0], scope))
        if name != "table":
            raise _RowByRow
        column = column_named(scope.statement, node, table)
        if column is None:
            return _Series.of([scope.call(node)])
        if column in table.unsupported or table.number(column, self.rows[0]) is None:
            if not self._is_whole:
                raise _RowByRow  # which warns, as MAD-X does
            text = f"table '{table.name}' has no numeric column '{column}'"
            position = scope.statement.position(node.function)
            raise DeckError(text, position, Suggestion(column, table.columns))
        if isinstance(table, StoredTable) and not isinstance(table.number(column, 0), Dual):
            return _Series(np.array(table.numbers[column])[self.rows])
        numbers = (table.number(column, row) for row in self.rows)
        return _Series.of([0.0 if number is None else number for number in numbers])


def _chained(value: Array, *terms: tuple[_Series, Callable[[], Array | float]]) -> _Series:
    """Apply the chain rule. Each term is an operand, and the slope of `value` by it."""
    parts = [
        np.where(operand.gradient == 0, 0.0, operand.gradient * np.reshape(slope(), (-1, 1)))
        for operand, slope in terms
        if operand.gradient is not None
    ]
    return _Series(value, np.asarray(sum(parts)) if parts else None)


def _applied(function: Function, argument: _Series) -> _Series:
    arguments = argument.value.tolist()
    try:
        values = list(map(function.value, arguments))
    except (ValueError, OverflowError):
        values = [plain(function(each)) for each in arguments]

    def slopes() -> Array:
        return np.array(list(map(function.slope, arguments, values)))

    try:
        return _chained(np.array(values, float), (argument, slopes))
    except (ArithmeticError, ValueError):
        raise _RowByRow from None


def _sum(combine: Callable[[Array, Array], Array], sign: float) -> Callable[..., _Series]:
    return lambda a, b: _chained(combine(a.value, b.value), (a, lambda: 1.0), (b, lambda: sign))


def _product(a: _Series, b: _Series) -> _Series:
    return _chained(a.value * b.value, (a, lambda: b.value), (b, lambda: a.value))


def _quotient(a: _Series, b: _Series) -> _Series:
    if not b.value.all():
        raise _RowByRow
    value = a.value / b.value
    return _chained(value, (a, lambda: 1 / b.value), (b, lambda: -value / b.value))


def _power(a: _Series, b: _Series) -> _Series:
    x, y = a.value, b.value
    value = x**y
    return _chained(
        value,
        (a, lambda: np.where(y == 0, 0.0, y * x ** (y - 1))),
        (b, lambda: np.where(value == 0, 0.0, value * np.log(x))),
    )


_OPERATORS: dict[str, Callable[[_Series, _Series], _Series]] = {
    "+": _sum(operator.add, 1.0),
    "-": _sum(operator.sub, -1.0),
    "*": _product,
    "/": _quotient,
    "^": _power,
    "**": _power,
}
