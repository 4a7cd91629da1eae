"""Records what changes in a deck's state, so that it can be written as statements or taken back.

Variables and the entries of stores are compared with a copy. Elements and sequences are too many
for that, so the machine announces each change before it makes it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from copy import copy
from itertools import islice, zip_longest
from typing import Any, NamedTuple, TypeAlias

from madmatch.autodiff.dual import Number, plain
from madmatch.expressions.cell import Cell, Formula, Value, current
from madmatch.expressions.variables import Variables
from madmatch.lattice.element import Attribute, Element
from madmatch.lattice.machine import Machine
from madmatch.lattice.sequence import Placement, Sequence
from madmatch.tables.table import StoredTable, Table

_Content: TypeAlias = Formula | Number
_ABSENT = object()
_MOST_ROWS_KEPT = 2000
NOT_FINITE = {"inf": "1e999", "-inf": "-1e999", "nan": "sqrt(-1)"}  # a name would read as 0


def assignment(machine: Machine, name: str, value: float | str) -> str:
    """Write a statement that sets a variable or `owner->attribute`, with no loss of digits."""
    owner, arrow, attribute = name.partition("->")
    # After `->`, MAD-X would keep only the value of a formula.
    target = f"{owner}, {attribute}" if arrow and owner in machine.elements else name
    if isinstance(value, str):
        return f"{target} := {value};"
    return f"{target} = {NOT_FINITE.get(repr(value), repr(value))};"


class Store(NamedTuple):
    """A dictionary that is a part of the state."""

    entries: dict[Any, Any]
    detach: Callable[[Any], Any] = lambda value: value  # copies a value that can change in place
    keys: tuple[str, ...] | None = None  # if only some belong to the state
    keeps_new: bool = False  # to define something is no change

    def frozen(self) -> Store:
        keys = self.keys or self.entries
        return self._replace(entries={key: self.detach(self.entries[key]) for key in keys})


class Checkpoint:
    """The changes from its creation until `pause`, and again after each `resume`."""

    def __init__(
        self,
        variables: Variables,
        machine: Machine,
        stores: Callable[[], Iterable[Store]],
        new_stores: Mapping[int, Store],
    ) -> None:
        """`new_stores` has the first content of a store that is created later, by its `id`."""
        self._variables, self._machine = variables, machine
        self._stores, self._new_stores = stores, new_stores
        self.lacks_tables = False  # after `release_large_tables`
        self._frozen: dict[int, Store] = {}
        self._entries: dict[tuple[int, Hashable], object] = {}  # as they were, by store and key
        self._earlier: dict[Cell, _Content | None] = {}  # None if the variable did not exist
        self._attributes: dict[tuple[Element, str], Attribute] = {}
        self._edited: dict[Sequence | Placement, Sequence | Placement] = {}  # and a copy of each
        self._snapshot: list[_Content] | None = None
        self._element_count = len(machine.elements)
        self.resume()

    def resume(self) -> None:
        self._snapshot = [cell.formula or cell.value for cell in self._variables.values()]
        self._frozen = {id(store.entries): store.frozen() for store in self._stores()}
        self._machine.before_change.append(self._note)
        self._machine.before_edit.append(self._note_edit)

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
        self._machine.before_change.remove(self._note)
        self._machine.before_edit.remove(self._note_edit)
        # Variables are never removed, so they keep their order.
        for cell, before in zip_longest(self._variables.values(), self._snapshot):
            if (cell.formula or cell.value) != before and not cell.unset:
                self._earlier.setdefault(cell, before)
        for store in self._stores():
            identity, now = id(store.entries), store.frozen().entries
            then = (self._frozen.get(identity) or self._new_stores[identity]).entries
            for key in then.keys() | now.keys():
                if (value := then.get(key, _ABSENT)) != now.get(key, _ABSENT):
                    self._entries.setdefault((identity, key), value)
        self._snapshot, self._frozen = None, {}

    def release_large_tables(self) -> None:
        """Free the memory of large computed tables. To take back the changes then removes them."""
        for (store, key), value in list(self._entries.items()):
            is_computed = isinstance(value, Table) and not isinstance(value, StoredTable)
            if is_computed and isinstance(value, Table) and value.size > _MOST_ROWS_KEPT:
                self.lacks_tables = True
                self._entries[store, key] = self._entries[store, "summ"] = _ABSENT

    @property
    def variables(self) -> list[Cell]:
        return [cell for cell in self._earlier if cell.name not in self._variables.constants]

    def _changed_attributes(
        self, with_new: bool
    ) -> Iterator[tuple[Element, str, Attribute, Attribute]]:
        """Yield each attribute that has changed, with its value before and now."""
        new = set(islice(self._machine.elements.values(), self._element_count, None))
        for (element, name), before in list(self._attributes.items()):
            now = _detached(held := element.attributes.get(name, 0.0))
            # To define an element is no change of it. What is varied later gets a cell of its own.
            is_definition = element in new and not (with_new and now is not held)
            if now != before and not isinstance(now, str) and not is_definition:
                yield element, name, before, now

    def take_back(self) -> None:
        self.pause()
        stores = {id(store.entries): store for store in self._stores()}
        for (identity, key), value in self._entries.items():
            entries, _, _, keeps_new = stores[identity]
            if value is not _ABSENT:
                entries[key] = value
            elif not keeps_new:
                entries.pop(key, None)
            if entries is self._machine.beamlines:
                self._machine.geometry_changed()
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
                array = old if isinstance(old, tuple) else ()
                old = array + (0.0,) * (len(now) - len(array))
            self._machine.update(element, {name: old})
        for edited, original in self._edited.items():
            for field in edited.__slots__:
                setattr(edited, field, getattr(original, field))
            self._machine.geometry_changed()

    def statements(self) -> Iterator[str]:
        """Write the changes of variables and attributes as statements."""
        self.pause()
        for cell in self.variables:
            yield assignment(self._machine, cell.name, _written(cell))
        for element, name, _, now in self._changed_attributes(with_new=True):
            assert not isinstance(now, str)
            value = (
                "{" + ", ".join(str(_written(entry)) for entry in now) + "}"
                if isinstance(now, tuple)
                else _written(now)
            )
            yield assignment(self._machine, f"{element.name}->{name}", value)


def _detached(value: Attribute) -> Attribute:
    """Replace a cell that holds a number by that number, since the cell will change."""
    return float(plain(value.value)) if isinstance(value, Cell) and not value.formula else value


def _written(value: Value) -> float | str:
    if isinstance(value, Cell) and value.formula:
        return value.formula.text
    return float(plain(current(value)))
