"""The columns of a twiss table that show the elements, and not the beam."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Section
from madmatch.lattice.revisions import SHOWN, Snapshot
from madmatch.physics.maps import Array
from madmatch.physics.optics.beamline import Beamline
from madmatch.physics.optics.observation import R_MATRIX
from madmatch.physics.optics.solution import strength_column

TEXTS = ("name", "keyword", "parent", "comments", "apertype")
APERTURES = {
    f"{prefix}_{index + 1}": (attribute, index)
    for prefix, attribute, count in (
        ("aper", "aperture", 4),
        ("aptol", "aper_tol", 3),
        ("apoff", "aper_offset", 2),
    )
    for index in range(count)
}
# As in MAD-X, these columns leave out what a correction or a taper adds, although it acts.
_WITHOUT = {name: added for each in ELEMENT_TYPES.values() for name, added in each.added.items()}
_SHOWN_BY_SOME = {name for each in ELEMENT_TYPES.values() for name in each.shown}
_FIXED_BY_SOME = {name for each in ELEMENT_TYPES.values() for name in each.fixed_columns}


class ElementColumns:
    def __init__(
        self,
        section: Section,
        snapshot: Snapshot,
        line: Beamline,
        tuned: Callable[[], Beamline],
        direction: float,
        energy: float,
    ) -> None:
        """`tuned` gives the line with the frequencies of its cavities' harmonic numbers."""
        self.section, self._snapshot, self._line, self._tuned = section, snapshot, line, tuned
        self._direction, self._energy = direction, energy

    @cached_property
    def _elements(self) -> list[Element]:
        return self._snapshot.elements(self.section.of(self.section.layout.elements))

    def expand(self, columns: tuple[str, ...]) -> Iterator[str]:
        """Return the columns that the names in a `select` stand for."""
        for name in columns:
            yield from R_MATRIX if name == "re" else (name,)
            if name == "apertype":
                count = max(len(element.array("aperture")) for element in self._elements)
                yield from (f"aper_{n + 1}" for n in range(min(max(count, 1), 4)))

    def texts(self, name: str) -> list[str]:
        if name == "name":
            return self.section.of(self.section.layout.names)
        if name == "keyword":
            return [element.type.name for element in self._elements]
        if name == "parent":
            return [(element.parent or element.type).name for element in self._elements]
        if name == "comments":
            return [str(element.attributes.get(name, "")) for element in self._elements]
        return [
            str(e.attributes.get(name, "none" if e.type.is_drift else "circle"))
            for e in self._elements
        ]

    def numbers(self, name: str, of_ptc: bool = False) -> Array:
        if name == "l":
            return self._line.lengths
        if name == "energy":
            return np.full(self.section.size, self._energy)
        if name in APERTURES:
            attribute, index = APERTURES[name]
            entries = (element.array(attribute)[index : index + 1] for element in self._elements)
            return np.array(
                [self._snapshot.number(entry[0]) if entry else 0.0 for entry in entries]
            )
        given = np.zeros(self.section.size)
        if name in SHOWN:
            given[:] = [self._snapshot.number(element.value(name)) for element in self._elements]
        if name in _SHOWN_BY_SOME:
            for row in (i for i, e in enumerate(self._elements) if name in e.type.shown):
                given[row] = self._snapshot.number(self._elements[row].value(name))
        if name in _FIXED_BY_SOME and not of_ptc:
            for row in (i for i, e in enumerate(self._elements) if name in e.type.fixed_columns):
                element = self._elements[row]
                fixed = element.type.fixed_columns[name]
                given[row] = self._snapshot.number(
                    element.value(fixed) if isinstance(fixed, str) else fixed
                )
        groups = self._tuned().groups if name == "freq" else self._line.designed
        column = strength_column(groups or self._line.groups, self._direction, name, given)
        if name in _WITHOUT:
            added = [self._snapshot.number(e.value(_WITHOUT[name])) for e in self._elements]
            column -= (1 if name == "lag" else self._direction) * np.array(added)
        if name in ("hkick", "vkick"):  # which is shown even where `kick` overrides it
            for row in (i for i, e in enumerate(self._elements) if e.value("kick")):
                own = self._snapshot.number(self._elements[row].value(name))
                column[row] = own * self._direction or column[row]
        return column
