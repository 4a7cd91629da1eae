"""A deck's table as NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import NDArray

from madmatch.lattice.sequence import END, START, Place
from madmatch.tables import table as tables

if TYPE_CHECKING:
    import pandas


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("a data frame needs pandas: pip install pandas") from None
    return pandas


def place_of(text: str) -> Place:
    """Read `name` or `name[occurrence]`. Any other text gives a place that no sequence has."""
    name, _, count = text.lower().strip().removesuffix("]").partition("[")
    return Place(name, int(count)) if count.isdecimal() else Place(text.lower().strip())


class Table(Mapping[str, NDArray[Any]]):
    """Columns by name, each a new array. A column is computed when it is first read.

    `table["betx", "qf[2]"]` is the value at one element.
    """

    def __init__(self, source: tables.Table) -> None:
        self._source = source.snapshot()

    @property
    def header(self) -> dict[str, float | str]:
        with np.errstate(all="ignore"):
            return dict(self._source.header)

    @overload
    def __getitem__(self, name: str) -> NDArray[Any]: ...

    @overload
    def __getitem__(self, name: tuple[str, str]) -> Any: ...

    def __getitem__(self, name: str | tuple[str, str]) -> Any:
        if isinstance(name, tuple):
            return self[name[0]][self._row(name[1])].item()
        source, name = self._source, name.lower()
        with np.errstate(all="ignore"):
            values = None if name in source.unsupported else source.column(name)
        if values is None:
            raise KeyError(name)
        return np.array(values, str if isinstance(values, list) else float)

    def _row(self, text: str) -> int:
        place = place_of(text)
        row = {START: 0, END: -1}[place] if place in (START, END) else self._source.find(place)
        if row is None:
            raise KeyError(text)
        return row

    def __reduce__(self) -> tuple[type[Table], tuple[tables.Table]]:
        """Pickle the numbers, and not the machine that they came from."""
        source = self._source
        columns = {name: self[name] for name in (*source.columns, *source.hidden_columns)}
        return Table, (stored(source.name, source.type, columns, self.header, source.columns),)

    def __iter__(self) -> Iterator[str]:
        return iter(self._source.columns)

    def __len__(self) -> int:
        return len(self._source.columns)

    def __repr__(self) -> str:
        return f"<Table '{self._source.name}': {self._source.size} rows, {len(self)} columns>"

    def _repr_html_(self) -> str:
        from madmatch.report.html import table_html

        return table_html(self._source)

    def to_frame(self, columns: Iterable[str] | None = None) -> pandas.DataFrame:
        """Return a pandas data frame of all or the named columns, with the header in `attrs`."""
        frame = import_pandas().DataFrame({name: self[name] for name in columns or self})
        frame.attrs.update(self.header.items())
        return frame


def stored(
    name: str,
    table_type: str,
    arrays: Mapping[str, NDArray[Any]],
    header: tables.Header | None = None,
    order: Iterable[str] | None = None,
) -> tables.StoredTable:
    numbers = {k: a.astype(float).tolist() for k, a in arrays.items() if a.dtype.kind in "biuf"}
    texts = {k: a.astype(str).tolist() for k, a in arrays.items() if k not in numbers}
    return tables.StoredTable(name, table_type, numbers, texts, list(order or arrays), header)
