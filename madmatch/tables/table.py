"""Tables: named columns of numbers or text."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from madmatch.autodiff.dual import Loss, Number
from madmatch.errors import DeckError
from madmatch.expressions.cell import Cell
from madmatch.lattice.layout import Layout
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import END, START, Place
from madmatch.physics.maps import Array, Indices

Column: TypeAlias = Array | list[str]
Header: TypeAlias = Mapping[str, float | str]


class Table(ABC):
    unsupported: frozenset[str] = frozenset()  # columns that MAD-X computes and madmatch does not
    differentiable = False  # its `number` takes care of derivatives
    loss: Loss | None = None  # if it is not, and was made or changed while they were carried
    caveats: Mapping[str, str] = {}  # by column, how MAD-X differs
    hidden_columns: tuple[str, ...] = ()  # that can be read, but are written only if selected

    def __init__(self, name: str, table_type: str) -> None:
        self.name, self.type = name, table_type
        self.current_row: int | None = None  # while a user's column is being filled

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def columns(self) -> list[str]: ...

    @abstractmethod
    def column(self, name: str) -> Column | None: ...

    @property
    def text_columns(self) -> list[str]:
        return [name for name in self.columns if isinstance(self.column(name), list)]

    @property
    def header(self) -> Header:
        return {}

    def header_number(self, name: str) -> Number | None:
        return None

    def snapshot(self) -> Table:
        """Return a version of the table that later statements do not change."""
        return self

    @property
    def may_be_coupled(self) -> bool:
        """Whether the optics in the table may couple the planes."""
        return True

    def is_flipped(self, row: int) -> bool:
        """Tell whether each mode of the optics lies mostly in the other's plane at this row."""
        return False

    def has(self, column: str) -> bool:
        return column in self.columns

    def number(self, column: str, row: int) -> Number | None:
        values = self.column(column)
        return None if values is None or isinstance(values, list) else self._read(values[row])

    def _read(self, value: float) -> Number:
        return float(value) if self.loss is None else self.loss.applied_to(float(value))

    def find(self, place: Place) -> int | None:
        return None

    def row_of(self, row_in_layout: int | None) -> int | None:
        """Find an element by its row in the sequence, if this is a table of optics."""
        return None

    def layout_rows(self) -> tuple[Layout, Indices] | None:
        """Return where each row lies in a sequence, if the rows are those of one."""
        return None

    def evaluate_rows(self, variable: Cell, rows: Iterable[int]) -> list[Number]:
        """Evaluate the variable with `table(name, column)` reading each of `rows` in turn."""
        values = []
        try:
            for self.current_row in rows:
                values.append(variable.get())
        finally:
            self.current_row = None
        return values

    def expand(self, columns: tuple[str, ...]) -> Iterable[str]:
        """Return the columns that the names in a `select` stand for."""
        return columns

    def written_column(self, name: str) -> Column | None:
        return self.column(name)

    def selected(self, selection: Selection) -> Indices:
        """Return the selected rows, by the columns that name elements; without those, all rows."""
        names, chosen = self._lower_case("name"), np.ones(self.size, bool)
        if names and selection.span is not None:
            ends = {START.name: 0, END.name: self.size - 1}
            first, last = (ends.get(place.name, self.find(place)) for place in selection.span)
            if first is None or last is None:
                raise DeckError(f"table '{self.name}' does not have both ends of this range")
            chosen[:first] = chosen[last + 1 :] = False
        if names and selection.pattern is not None:
            chosen &= [bool(selection.pattern.search(name)) for name in names]
        if names and selection.class_name is not None:
            classes = filter(None, map(self._lower_case, ("name", "parent", "keyword")))
            chosen &= [selection.class_name in row for row in zip(*classes, strict=True)]
        return np.flatnonzero(chosen)

    def _lower_case(self, column: str) -> list[str]:
        texts = self.column(column)
        return [text.lower() for text in texts] if isinstance(texts, list) else []


class StoredTable(Table):
    """A table that a deck creates or reads from a file."""

    def __init__(
        self,
        name: str,
        table_type: str,
        numbers: dict[str, list[float]],
        texts: dict[str, list[str]],
        order: list[str],
        header: Header | None = None,
    ) -> None:
        super().__init__(name, table_type)
        self.numbers, self.texts, self._order, self._header = numbers, texts, order, header or {}
        self._rows_by_name: dict[str, list[int]] | None = None
        self._is_shared = False
        self.origin: tuple[Layout, Indices] | None = None  # if its rows are elements of a sequence

    @property
    def size(self) -> int:
        return max([*map(len, self.numbers.values()), *map(len, self.texts.values())], default=0)

    @property
    def columns(self) -> list[str]:
        return self._order

    @property
    def text_columns(self) -> list[str]:
        return list(self.texts)

    @property
    def header(self) -> Header:
        return self._header

    def header_number(self, name: str) -> Number | None:
        value = self._header.get(name)
        return value if isinstance(value, float) and not self.has(name) else None

    def column(self, name: str) -> Column | None:
        return np.array(self.numbers[name]) if name in self.numbers else self.texts.get(name)

    def number(self, column: str, row: int) -> Number | None:
        return self._read(self.numbers[column][row]) if column in self.numbers else None

    def find(self, place: Place) -> int | None:
        if self._rows_by_name is None:
            self._rows_by_name = {}
            for row, name in enumerate(self.texts.get("name", ())):
                self._rows_by_name.setdefault(name.lower().partition(":")[0], []).append(row)
        rows = self._rows_by_name.get(place.name, ())
        return rows[place.occurrence - 1] if 0 < place.occurrence <= len(rows) else None

    def layout_rows(self) -> tuple[Layout, Indices] | None:
        return self.origin if self.origin and len(self.origin[1]) == self.size else None

    def snapshot(self) -> Table:
        self._is_shared = True
        return self

    def writable(self) -> StoredTable:
        """Return this table, or a copy of it if someone holds a `snapshot`."""
        if not self._is_shared:
            return self
        numbers = {name: list(column) for name, column in self.numbers.items()}
        texts = {name: list(column) for name, column in self.texts.items()}
        return StoredTable(self.name, self.type, numbers, texts, self._order, self._header)

    def put_row(self, row: int, values: Mapping[str, float], texts: Mapping[str, str]) -> None:
        """Replace a row, or append one if `row` is one past the last."""
        self._rows_by_name = None
        for name, numbers in self.numbers.items():
            numbers[row : row + 1] = [values[name]]
        for name, column in self.texts.items():
            column[row : row + 1] = [texts.get(name, "")]

    def truncate(self, size: int) -> None:
        self._rows_by_name = None
        for numbers in self.numbers.values():
            del numbers[size:]
        for texts in self.texts.values():
            del texts[size:]
