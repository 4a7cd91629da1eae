"""The table of `twiss, sectormap`."""

from __future__ import annotations

from itertools import product

import numpy as np

from madmatch.lattice.layout import Layout, Section
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Place
from madmatch.modules.twiss.readings import Readings
from madmatch.physics.maps import Indices
from madmatch.physics.optics.sectors import Form, sector_maps
from madmatch.tables.table import Column, Table

# For each column, which part of a map it is from and its indices, of which the first runs fastest.
_TERMS = {
    prefix + "".join(str(i + 1) for i in index[::-1]): (part, index[::-1])
    for part, prefix in enumerate("krt")
    for index in product(range(6), repeat=part + 1)
}


class SectorTable(Table):
    """The sector maps, with a row for each of `ends` in the section, for each `deltap` in turn."""

    def __init__(
        self, name: str, section: Section, ends: Indices, solved: list[Readings], form: Form
    ) -> None:
        super().__init__(name, "sectormap")
        self._section, self._rows, self._solved = section, np.tile(ends, len(solved)), solved
        self._maps = [sector_maps(each.solution.twiss, ends, form) for each in solved]

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def columns(self) -> list[str]:
        return ["name", "pos", *_TERMS]

    def find(self, place: Place) -> int | None:
        found = np.flatnonzero(self._rows == self._section.find(place))
        return int(found[0]) if len(found) else None

    def layout_rows(self) -> tuple[Layout, Indices]:
        return self._section.layout, self._section.rows[self._rows]

    def selected(self, selection: Selection) -> Indices:
        return np.flatnonzero(np.isin(self._rows, selection.rows(self._section)))

    def column(self, name: str) -> Column | None:
        layout = self._section.layout
        if name == "name":
            return [layout.names[row] for row in self._section.rows[self._rows].tolist()]
        if name == "pos":
            return layout.lengths[self._section.rows].cumsum()[self._rows]
        if name not in _TERMS:
            return None
        part, index = _TERMS[name]
        return np.concatenate([np.moveaxis(maps[part], 0, -1)[index] for maps in self._maps])

    def written_column(self, name: str) -> Column | None:
        values = self.column(name)
        return [text.upper() for text in values] if isinstance(values, list) else values
