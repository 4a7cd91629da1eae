"""What has happened to a deck's numbers since some moment, so that it can be told or undone."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING, TypeAlias

from madmatch.values.cell import Cell, Formula
from madmatch.values.dual import Number, plain

if TYPE_CHECKING:
    from madmatch.runtime.interpreter import Interpreter

_Content: TypeAlias = Formula | Number
_NOT_FINITE = {"inf": "1e999", "-inf": "-1e999", "nan": "sqrt(-1)"}  # a name would read as 0


def assignment(run: Interpreter, name: str, value: float | str) -> str:
    """For a variable or `owner->attribute`, and a number or a formula. No digit is lost."""
    owner, arrow, attribute = name.partition("->")
    # After `->`, MAD-X would keep only the value of a formula.
    target = f"{owner}, {attribute}" if arrow and owner in run.machine.elements else name
    if isinstance(value, str):
        return f"{target} := {value};"
    return f"{target} = {_NOT_FINITE.get(repr(value), repr(value))};"


class Changes:
    """It watches from its creation until `pause`."""

    def __init__(self, run: Interpreter) -> None:
        self._run = run
        self._earlier: dict[Cell, _Content | None] = {}  # None if the variable did not exist
        self._snapshot: list[_Content] | None = None
        self.resume()

    def resume(self) -> None:
        self._snapshot = [cell.formula or cell.value for cell in self._run.variables.values()]

    def pause(self) -> None:
        if self._snapshot is not None:
            # Variables are never removed, so they keep their order.
            for cell, before in zip_longest(self._run.variables.values(), self._snapshot):
                if (cell.formula or cell.value) != before and not cell.unset:
                    self._earlier.setdefault(cell, before)
        self._snapshot = None

    @property
    def variables(self) -> list[Cell]:
        return [cell for cell in self._earlier if cell.name not in self._run.variables.constants]

    def undo(self) -> None:
        self.pause()
        for cell in self.variables:
            before = self._earlier[cell]
            if before is None:
                cell.set(0.0)
                cell.unset = True
            elif isinstance(before, Number | int):
                cell.set(before)
            else:
                cell.define(before)

    def statements(self) -> Iterator[str]:
        """That lead to the present state."""
        self.pause()
        for cell in self.variables:
            value = cell.formula.text if cell.formula else float(plain(cell.value))
            yield assignment(self._run, cell.name, value)
