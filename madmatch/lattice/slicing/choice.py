"""How many slices each element gets. As in MAD-X, the choice is kept in its attributes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise

from madmatch.errors import DeckError
from madmatch.expressions.cell import current
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.element import Element
from madmatch.lattice.machine import Machine
from madmatch.lattice.selection import Selection

_MOST_SLICES = 100_000


def slice_count(element: Element) -> int:
    """Return the number of slices, or zero for an element that is to stay as it is."""
    if not element.type.slicing.divisible or "slice" not in element.attributes:
        return 1
    count = float(current(element.value("slice")))
    if not (math.isfinite(count) and count <= _MOST_SLICES):
        raise DeckError(
            f"'{element.name}' cannot have {count:g} slices", hint=f"the most is {_MOST_SLICES:,}"
        )
    if count < 0:
        return 0 if element.type.slicing.magnet else 1
    return int(count)


def stays_thick(element: Element) -> bool:
    return element.type.slicing.may_stay_thick and bool(element.value("thick"))


def reset_choice(machine: Machine) -> None:
    _choose(machine.elements.values(), 1, thick=False)


def apply_selection(machine: Machine, selection: Selection, count: int) -> None:
    """Set the slice count of the selected elements.

    A range is one of the current sequence. Raises `DeckError` if it names an unknown place.
    """
    candidates: Iterable[Element] = machine.elements.values()
    if selection.span is not None:
        layout = machine.in_use[machine.current or ""].layout
        candidates = layout.section(selection.span).of(layout.elements)
    chosen = (element for element in candidates if selection.accepts(element.name, element))
    _choose(chosen, count, bool(selection.thick))


def _choose(elements: Iterable[Element], count: int, thick: bool) -> None:
    for element in elements:
        if element.type.slicing.divisible and element.name not in ELEMENT_TYPES:
            element.attributes["slice"] = float(count)
            if element.type.slicing.may_stay_thick:
                element.attributes["thick"] = float(thick)


def make_consistent(machine: Machine) -> None:
    """Give each element and its class the larger of their two counts, in order of definition."""
    for element in machine.elements.values():
        parent = element.parent
        if parent is None or parent.name in ELEMENT_TYPES:
            continue
        counts = slice_count(element), slice_count(parent)
        if counts[0] != counts[1]:
            element.attributes["slice"] = parent.attributes["slice"] = float(max(counts))


STYLES = ("teapot", "simple", "collim", "hybrid")
_MOST_TEAPOT_IN_HYBRID = 4


@lru_cache(256)
def thin_offsets(style: str, count: int) -> tuple[float, ...]:
    """Return the positions of thin slices from the centre, as fractions of the length.

    The slices are evenly spaced, and only that spacing depends on the style. The teapot spacing is
    from H. Burkhardt, R. De Maria, M. Giovannozzi and T. Risselada, IPAC 2013, MOPWO027, as the
    MAD-X manual cites it.
    """
    if count == 1:
        return (0.0,)
    if style == "collim":
        spacing = 1 / (count - 1)
    elif style == "teapot" or (style == "hybrid" and count <= _MOST_TEAPOT_IN_HYBRID):
        spacing = count / (count**2 - 1)
    else:
        spacing = 1 / count
    return tuple((index - (count - 1) / 2) * spacing for index in range(count))


@lru_cache(256)
def thick_spans(style: str, count: int) -> tuple[tuple[float, float], ...]:
    """Return each thick slice's centre and length.

    They meet where one thin slice fewer would be.
    """
    cuts = thin_offsets("teapot" if style == "teapot" else "simple", count - 1) if count > 1 else ()
    return tuple(((start + end) / 2, end - start) for start, end in pairwise((-0.5, *cuts, 0.5)))
