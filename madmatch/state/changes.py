"""What has happened to a deck's numbers since some moment, so that it can be told or undone."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, TypeAlias

from madmatch.autodiff.dual import Number, plain
from madmatch.expressions.cell import Cell, Formula, Value, current
from madmatch.lattice.element import Attribute, Element
from madmatch.lattice.sequence import Placement, Sequence

if TYPE_CHECKING:
    from madmatch.interpreter.executor import Interpreter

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
    """Of variables and attributes, from its creation until `pause`."""

    def __init__(self, run: Interpreter) -> None:
        self._run = run
        self._earlier: dict[Cell, _Content | None] = {}  # None if the variable did not exist
        self._attributes: dict[tuple[Element, str], Attribute] = {}
        self._edited: dict[Sequence | Placement, Sequence | Placement] = {}  # and a copy of each
        self._snapshot: list[_Content] | None = None
        self._element_count = len(run.machine.elements)
        self.resume()

    def resume(self) -> None:
        self._snapshot = [cell.formula or cell.value for cell in self._run.variables.values()]
        self._run.machine.before_change.append(self._note)
        self._run.machine.before_edit.append(self._note_edit)

    def _note_edit(self, edited: Sequence | Placement) -> None:
        if edited not in self._edited:
            before = self._edited[edited] = copy(edited)
            if isinstance(before, Sequence):
                before.placements = list(before.placements)
                for placement in before.placements:
                    self._note_edit(placement)

    def _note(self, element: Element, name: str) -> None:
        if (element, name) not in self._attributes:
            self._attributes[element, name] = _detached(element.attributes.get(name, 0.0))

    def pause(self) -> None:
        if self._snapshot is None:
            return
        self._run.machine.before_change.remove(self._note)
        self._run.machine.before_edit.remove(self._note_edit)
        # Variables are never removed, so they keep their order.
        for cell, before in zip_longest(self._run.variables.values(), self._snapshot):
            if (cell.formula or cell.value) != before and not cell.unset:
                self._earlier.setdefault(cell, before)
        self._snapshot = None

    @property
    def variables(self) -> list[Cell]:
        return [cell for cell in self._earlier if cell.name not in self._run.variables.constants]

    def _changed_attributes(
        self, with_new: bool
    ) -> Iterator[tuple[Element, str, Attribute, Attribute]]:
        """Each with its value before and now."""
        new = set(islice(self._run.machine.elements.values(), self._element_count, None))
        for (element, name), before in list(self._attributes.items()):
            now = _detached(held := element.attributes.get(name, 0.0))
            # To define an element is no change of it. What is varied later gets a cell of its own.
            is_definition = element in new and not (with_new and now is not held)
            if now != before and not isinstance(now, str) and not is_definition:
                yield element, name, before, now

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
        for element, name, old, now in self._changed_attributes(with_new=False):
            if isinstance(now, tuple):  # a shorter array would leave the rest as it is
                entries = old if isinstance(old, tuple) else ()
                old = entries + (0.0,) * (len(now) - len(entries))
            self._run.machine.update(element, {name: old})
        for edited, original in self._edited.items():
            for field in edited.__slots__:
                setattr(edited, field, getattr(original, field))
            self._run.machine.geometry_changed()

    def statements(self) -> Iterator[str]:
        """That lead to the present state."""
        self.pause()
        for cell in self.variables:
            yield assignment(self._run, cell.name, _written(cell))
        for element, name, _, now in self._changed_attributes(with_new=True):
            assert not isinstance(now, str)
            value = (
                "{" + ", ".join(str(_written(entry)) for entry in now) + "}"
                if isinstance(now, tuple)
                else _written(now)
            )
            yield assignment(self._run, f"{element.name}->{name}", value)


def _detached(value: Attribute) -> Attribute:
    """A cell that holds a number will change with its attribute."""
    return float(plain(value.value)) if isinstance(value, Cell) and not value.formula else value


def _written(value: Value) -> float | str:
    if isinstance(value, Cell) and value.formula:
        return value.formula.text
    return float(plain(current(value)))
