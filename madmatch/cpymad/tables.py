"""Tables as cpymad shows them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from madmatch.api.table import import_pandas
from madmatch.cpymad.mappings import AttrDict, Namespace
from madmatch.cpymad.session import Session
from madmatch.cpymad.util import (
    name_from_internal,
    normalize_range_name,
    remove_count_suffix_from_name,
)
from madmatch.lattice.layout import GAP, Layout
from madmatch.lattice.selection import Selection
from madmatch.modules.control.tables import selected_rows
from madmatch.report.html import table_html
from madmatch.state.deck_state import LastingState
from madmatch.tables import table as tables

if TYPE_CHECKING:
    import pandas


class _NodeNames(LastingState):
    def __init__(self) -> None:
        self.by_layout: WeakKeyDictionary[Layout, NDArray[np.str_]] = WeakKeyDictionary()


class _Summary(AttrDict):
    """A table's header, which is not copied, since its values may be computed on demand."""

    def __init__(self, header: tables.Header) -> None:
        self._data = header

    def __reduce__(self) -> tuple[type[AttrDict], tuple[dict[str, Any]]]:
        return AttrDict, (dict(self),)


def _node_names(madx: Session, source: tables.Table) -> NDArray[np.str_] | None:
    """Return each row's element as `qf:2`, if the rows are those of a sequence."""
    found = source.layout_rows()
    if found is None:
        return None
    layout, rows = found
    known = madx._run.state.of(_NodeNames).by_layout
    if layout not in known:
        counts: Counter[str] = Counter()
        names = []
        for element, name in zip(layout.elements, layout.names, strict=True):
            counts[name] += element is not GAP
            names.append(f"{name}:{counts[name] * (element is not GAP)}")
        known[layout] = np.array(names)
    return known[layout][rows]


class Table(Namespace[Any]):
    """A table by its name. A column is read when it is first asked for, and then kept.

    So after another twiss, a column that has not been read yet is that of the new one. `copy`
    gives numbers that stay. `columns` and `rows` are lists, "all" or "selected".
    """

    def __init__(
        self,
        name: str,
        madx: Session,
        *,
        columns: Any = "all",
        rows: Any = "all",
        _check: bool = True,
    ) -> None:
        self._name, self._madx, self._columns, self._rows = name.lower(), madx, columns, rows
        self._kept: dict[str, NDArray[Any]] = {}
        self._applied: list[Selection] | None = None  # the selections at the time of its command
        if _check and self._name not in madx._run.state.tables:
            raise ValueError(f"there is no table {name!r}")

    def _title(self) -> str:
        return f"table '{self._name}'"

    @property
    def _source(self) -> tables.Table:
        with self._madx._reporting():
            return self._madx._run.state.table(self._name)

    def _selections(self) -> list[Selection]:
        if self._applied is not None:
            return self._applied
        return self._madx._run.state.selections.get(self._name, [])

    def selection(self, columns: Any = "selected", rows: Any = None) -> Table:
        """Return a part of the table. By default `rows` is "selected", unless all columns are."""
        if rows is None:
            rows = "all" if isinstance(columns, str) and columns == "all" else "selected"
        part = Table(self._name, self._madx, columns=columns, rows=rows, _check=False)
        part._applied = self._applied
        return part

    def selected_columns(self) -> list[str]:
        source, selections = self._source, self._selections()
        named = [name for each in selections for name in source.expand(each.columns)]
        if named or not (selections or self._applied is not None):
            return [name for name in dict.fromkeys(named) if name in self]
        return list(source.columns)

    def selected_rows(self) -> list[int]:
        if not self._selections() and self._applied is None:
            return []
        with self._madx._reading(self._name):
            rows: list[int] = selected_rows(
                self._madx._run, self._source, self._selections()
            ).tolist()
        return rows

    def col_names(self, columns: Any = None) -> list[str]:
        columns = self._columns if columns is None else columns
        if not isinstance(columns, str):
            return list(columns)
        if columns not in ("all", "selected"):
            raise ValueError(f"columns must be a list, 'all' or 'selected', not {columns!r}")
        return (columns == "selected" and self.selected_columns()) or list(self._source.columns)

    def _index(self, rows: Any) -> Any:
        rows = self._rows if rows is None else rows
        if not isinstance(rows, str):
            return rows if isinstance(rows, Integral | slice | np.ndarray) else list(rows)
        if rows not in ("all", "selected"):
            raise ValueError(f"rows must be a list, 'all' or 'selected', not {rows!r}")
        return self.selected_rows() if rows == "selected" else slice(None)

    def row_names(self, rows: Any = None) -> list[str]:
        """Return the places of the rows as in a range, such as `#s` and `qf[2]`."""
        source = self._source
        if (nodes := _node_names(self._madx, source)) is not None:
            names = [normalize_range_name(name_from_internal(name)) for name in nodes.tolist()]
        elif source.type == "summ":
            names = ["#e"] * source.size
        elif source.has("name"):
            names = self._whole("name").tolist()
        else:
            raise ValueError(f"the rows of table '{self._name}' have no names")
        chosen: list[str] = np.array(names, str)[self._index(rows)].tolist()
        return chosen

    @property
    def range(self) -> tuple[str, str]:
        """The places of the first and the last row."""
        first, last = self.row_names([0, -1])
        return first, last

    @property
    def summary(self) -> AttrDict:
        """The header of the table."""
        header = self._source.header
        if not header:
            raise ValueError(f"table '{self._name}' has no summary")
        return _Summary(header)

    def _whole(self, name: str, rows: slice = slice(None)) -> NDArray[Any]:
        source, name = self._source, name.lower()
        is_counted = name == "name" and source.has(name) and source.type != "sectormap"
        if is_counted and (nodes := _node_names(self._madx, source)) is not None:
            return nodes[rows]
        with np.errstate(all="ignore"):
            values = None if name in source.unsupported else source.column(name)
        if values is None:
            raise KeyError(f"table '{self._name}' has no column {name!r}")
        if not isinstance(values, list):
            return np.array(values[rows], float)
        # MAD-X holds names in lower case, also those that it has read from a file.
        is_from_file = isinstance(source, tables.StoredTable) and bool(source.header)
        keeps_case = not is_from_file and (source.type == "user" or name == "comments")
        return np.array([text if keeps_case else text.lower() for text in values[rows]], str)

    def column(self, column: str, rows: Any = None) -> Any:
        """Read a column as it is now."""
        return self._whole(column)[self._index(rows)]

    def reload(self, column: str) -> NDArray[Any]:
        """Read a column again, and keep that."""
        self._kept[column.lower()] = self.column(column)
        return self._kept[column.lower()]

    def __getitem__(self, key: Any) -> Any:
        """Return a column by its name, or a row by its number."""
        if isinstance(key, Integral):
            return self.row(int(key))
        return self._kept[key.lower()] if key.lower() in self._kept else self.reload(key)

    def __contains__(self, name: object) -> bool:
        if not isinstance(name, str):
            return False
        source, name = self._source, name.lower()
        return name in self._kept or source.has(name) or name in source.hidden_columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.col_names())

    def __len__(self) -> int:
        return len(self.col_names())

    def __repr__(self) -> str:
        return f"<Table '{self._name}': {{{', '.join(self)}}}>"

    def _repr_html_(self) -> str:
        is_whole = isinstance(self._columns, str) and self._columns == "all"
        rows = np.arange(self._source.size)[self._index(None)].tolist()
        return table_html(self._source, None if is_whole else self.col_names(), rows)

    def row(self, index: int, columns: Any = None) -> AttrDict:
        """Return a row by its number in the whole table."""
        size = self._source.size
        if not -size <= index < size:
            raise IndexError(f"table '{self._name}' has {size} rows, and no row {index}")
        one = slice(index % size, index % size + 1)
        return AttrDict({name: self._whole(name, one).item() for name in self.col_names(columns)})

    def copy(self, columns: Any = None, rows: Any = None) -> dict[str, NDArray[Any]]:
        """Return columns as arrays that no later statement changes."""
        if rows is None:
            return {name: self[name] for name in self.col_names(columns)}
        index = self._index(rows)
        return {name: self._whole(name)[index] for name in self.col_names(columns)}

    def dframe(
        self, columns: Any = None, rows: Any = None, *, index: str | Iterable[Any] | None = None
    ) -> pandas.DataFrame:
        """Return a data frame. Its `index` is a column, a list, or by default the `row_names`."""
        labels: Any = index
        if isinstance(index, str):
            labels = self.column(index, rows)
            labels = remove_count_suffix_from_name(labels) if index.lower() == "name" else labels
        elif index is None:
            try:
                labels = self.row_names(rows)
            except ValueError:
                labels = None
        return import_pandas().DataFrame(self.copy(columns, rows), index=labels)

    def getmat(self, name: str, idx: Any, *dim: int) -> NDArray[np.float64]:
        """Collect the columns `name11`, `name12`, … in an array, with any rows as its last axis."""
        suffixes = product(*("123456789"[:size] for size in dim))
        terms = np.array([self[name + "".join(suffix)][idx] for suffix in suffixes])
        return terms.reshape(dim + terms.shape[1:])

    def kvec(self, idx: Any, dim: int = 6) -> NDArray[np.float64]:
        """Return the kicks of a sector map."""
        return self.getmat("k", idx, dim)

    def rmat(self, idx: Any, dim: int = 6) -> NDArray[np.float64]:
        """Return the matrix of a sector map. That of `twiss, rmatrix` is `getmat("re", …)`."""
        return self.getmat("r", idx, dim, dim)

    def tmat(self, idx: Any, dim: int = 6) -> NDArray[np.float64]:
        """Return the second-order terms of a sector map."""
        return self.getmat("t", idx, dim, dim, dim)

    def sigmat(self, idx: Any, dim: int = 6) -> NDArray[np.float64]:
        """Return the beam matrix."""
        return self.getmat("sig", idx, dim, dim)
