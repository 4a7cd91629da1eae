"""The `aperture` table."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from madmatch.lattice.layout import Section
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Place
from madmatch.physics import aperture as physics
from madmatch.physics.maps import Indices
from madmatch.tables.table import Column, Header, Table

NO_LIMIT = 999999.0  # MAD-X's n1 where there is no aperture; its negative stands for "no"
SIZES = ("aper_1", "aper_2", "aper_3", "aper_4")
TOLERANCES = ("rtol", "xtol", "ytol")
COLUMNS = (
    "name", "n1", "n1x_m", "n1y_m", "apertype", *SIZES, *TOLERANCES, "xoffset", "yoffset", "s",
    *physics.OPTICS, "on_ap", "on_elem", "spec", "x_pos_hit", "y_pos_hit",
)  # fmt: skip


class ApertureTable(Table):
    """A row for each face of each slice of an element with an aperture, and one for any other."""

    def __init__(
        self, section: Section, rows: Indices, columns: dict[str, Column], header: Header
    ) -> None:
        """`rows` gives the index in `section` of each row's element."""
        super().__init__("aperture", "aperture")
        self.section, self._rows, self._columns, self._header = section, rows, columns, header

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys((*COLUMNS, *self._columns)))

    @property
    def header(self) -> Header:
        return self._header

    def column(self, name: str) -> Column | None:
        return self._columns.get(name)

    def written_column(self, name: str) -> Column | None:
        values = self.column(name)
        return [text.upper() for text in values] if isinstance(values, list) else values

    def expand(self, columns: tuple[str, ...]) -> Iterator[str]:
        for name in columns:
            yield from (name, *SIZES) if name == "apertype" else (name,)

    def find(self, place: Place) -> int | None:
        """As in MAD-X, an element with several rows is found at the first."""
        index = self.section.find(place)
        return None if index is None else int(self._rows.searchsorted(index))

    def selected(self, selection: Selection) -> Indices:
        return np.flatnonzero(np.isin(self._rows, selection.rows(self.section)))
