"""The attributes that the elements had at an earlier moment, for tables that are filled late."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from copy import copy

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError
from madmatch.expressions.cell import Cell, Value
from madmatch.lattice.element import Attribute, Element

# A twiss table shows these even where the optics does not read them.
SHOWN = (
    "tilt", "e1", "e2", "h1", "h2", "hgap", "fint", "fintx", "slot_id", "assembly_id", "mech_sep",
    "v_pos", "xma", "yma", "sigx", "sigy", "lrad", "kmax", "kmin", "calib", "polarity",
)  # fmt: skip
WATCHED = frozenset((*SHOWN, "aperture", "aper_tol", "aper_offset", "chkick", "cvkick", "lagtap"))


class _Revision:
    """A link in the chain of changes. Only those who hold an earlier link keep it alive."""

    __slots__ = ("before", "element", "following")

    def __init__(self, element: Element | None = None) -> None:
        self.element, self.before = element, copy(element)
        if self.before is not None:
            self.before.attributes = dict(self.before.attributes)
        self.following: _Revision | None = None


class Snapshot:
    def __init__(self, revision: _Revision, numbers: Mapping[Cell, float]) -> None:
        self._revision, self._numbers = revision, numbers

    def elements(self, present: list[Element]) -> list[Element]:
        """Return the elements as they were when the snapshot was taken."""
        earlier: dict[Element | None, Element | None] = {}
        revision = self._revision
        while revision.following is not None:
            revision = revision.following
            earlier.setdefault(revision.element, revision.before)
        return [earlier.get(element) or element for element in present] if earlier else present

    def number(self, value: Value) -> float:
        if not isinstance(value, Cell):
            return value
        return self._numbers[value] if value in self._numbers else _number(value)


class Revisions:
    """Makes a snapshot without a visit to each element."""

    def __init__(self) -> None:
        self._latest = _Revision()
        self._cells: dict[Cell, None] = {}

    def before_change(self, element: Element) -> None:
        if element.parameter_set is not None:  # else no table has read it since its last change
            self._latest.following = self._latest = _Revision(element)

    def watch(self, name: str, value: Attribute) -> None:
        """Note that an element has been given this attribute, so that snapshots record it."""
        if name in WATCHED:
            for entry in value if isinstance(value, tuple) else (value,):
                if isinstance(entry, Cell):
                    self._cells[entry] = None

    def snapshot(self, muting: Callable[[], AbstractContextManager[None]]) -> Snapshot:
        """`muting` silences the formulas, which the deck has not asked for."""
        if not self._cells:
            return Snapshot(self._latest, {})
        with muting():
            return Snapshot(self._latest, {cell: _number(cell) for cell in self._cells})


def _number(cell: Cell) -> float:
    try:
        return plain(cell.get())
    except DeckError:  # the element may not even be in use
        return math.nan
