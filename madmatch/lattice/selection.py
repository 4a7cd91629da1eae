"""The choice of elements by range, class and name, as `select` and `constraint` make it."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Section
from madmatch.lattice.sequence import Range
from madmatch.physics.maps import Indices

# MAD-X's patterns are POSIX basic expressions, in which these are ordinary characters.
_LITERAL_IN_POSIX = re.compile(r"\\.|\[[^\]]*\]|([(){}|+?]|^\*)")


def name_pattern(pattern: str) -> re.Pattern[str]:
    escaped = _LITERAL_IN_POSIX.sub(lambda found: "\\" * bool(found[1]) + found[0], pattern.lower())
    try:
        return re.compile(escaped)
    except re.error as error:
        raise DeckError(f"'{pattern}' is not a valid pattern: {error.msg}") from None


class Selection(NamedTuple):
    """A choice of elements, each of which must meet every condition that is given."""

    span: Range | None = None
    class_name: str | None = None
    pattern: re.Pattern[str] | None = None
    sequence: str | None = None
    columns: tuple[str, ...] = ()
    keep: bool = True  # false for `deselect`
    slices: int | None = None  # for `makethin` and for interpolation
    thick: bool | None = None  # for `makethin`
    step: float | None = None  # m, for interpolation
    at: tuple[float, ...] | None = None  # shares of the length, for interpolation

    def accepts(self, name: str, element: Element | None) -> bool:
        """Tell whether the name and the class match, leaving the range out of account."""
        if self.pattern is not None and not self.pattern.search(name):
            return False
        return self.class_name is None or (element is not None and element.is_a(self.class_name))

    def rows(self, section: Section) -> Indices:
        """Return the selected indices in the section. Raises `DeckError` for an unknown place."""
        layout = section.layout
        if self.sequence not in (None, layout.name):
            return np.zeros(0, np.intp)
        rows = np.arange(section.size) if self.span is None else section.within(self.span)
        if self.pattern is None and self.class_name is None:
            return rows
        names, elements = section.of(layout.names), section.of(layout.elements)
        return np.array(
            [row for row in rows.tolist() if self.accepts(names[row], elements[row])], np.intp
        )
