"""A sequence with its thick elements replaced by slices, named and placed as MAD-X does it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import repeat
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError
from madmatch.expressions.algebra import Algebra
from madmatch.expressions.cell import Value, current
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Geometry, GeometryReader, flatten
from madmatch.lattice.machine import Machine
from madmatch.lattice.sequence import MOST_ELEMENTS, Misalignment, Placement, Sequence
from madmatch.lattice.slicing.attributes import Attributes, Parts
from madmatch.lattice.slicing.choice import (
    slice_count,
    stays_thick,
    thick_spans,
    thin_offsets,
)
from madmatch.physics.optics.alignment import along


class Recipe(NamedTuple):
    style: str
    dipedges: bool
    end_markers: bool


class Piece(NamedTuple):
    item: Element | Sequence
    offset: Value = 0.0  # m, from the position of what was sliced
    share: float | None = None  # of the length that lies before it; None if nothing was cut


class Slice(NamedTuple):
    element: Element
    out_of: int


class KnownSlices:
    """What earlier slicing has made, so that sequences which shared an element share its slices."""

    def __init__(self) -> None:
        self.algebra = Algebra()
        self.thin: dict[tuple[Element, int], Slice] = {}  # by the thick element and the number


class Slicer:
    """Slices sequences.

    The old elements and sequences lose their names, but stay as they are for other users.
    """

    def __init__(
        self,
        machine: Machine,
        recipe: Recipe,
        known_slices: KnownSlices,
        warn: Callable[[str], None],
    ) -> None:
        self._machine, self._recipe, self._warn = machine, recipe, warn
        self._algebra, self._thin_slices = known_slices.algebra, known_slices.thin
        self._reader = GeometryReader(machine.rbarc)
        self._pieces: dict[Element, list[Piece]] = {}
        self._elements: dict[str, Element] = {}
        self._sequences: dict[Sequence, Sequence] = {}
        self._vanished: set[str] = set()

    def replace(self, sequence: Sequence) -> None:
        flatten(sequence, self._reader)  # for its errors, such as a sequence inside itself
        self._sliced(sequence)
        # Only now, because formulas may read attributes of the thick elements.
        self._machine.elements.update(self._elements)
        for sliced in self._sequences.values():
            self._machine.define_beamline(sliced)

    def _sliced(self, sequence: Sequence) -> Sequence:
        sliced = Sequence(sequence.name, sequence.length, sequence.refer, sequence.refpos)
        sliced.framed, self._sequences[sequence] = sequence.framed, sliced
        pieces = [self._pieces_of(member.item) for member in sequence.placements]
        if sum(map(len, pieces)) > MOST_ELEMENTS:
            raise DeckError(f"'{sequence.name}' would have more than {MOST_ELEMENTS:,} slices")
        for member, of_member in zip(self._anchored(sequence), pieces, strict=True):
            misalignments = self._misalignments(member, of_member)
            for (item, offset, _), misalignment in zip(of_member, misalignments, strict=False):
                at = self._algebra.sum(member.at, offset)
                placement = Placement(item, at, member.origin, misalignment)
                sliced.placements.append(placement)
                if isinstance(item, Element) and item.placement in (None, member):
                    item.placement = placement
        return sliced

    def _misalignments(self, member: Placement, pieces: list[Piece]) -> Iterable[Misalignment]:
        item = member.item
        if isinstance(item, Sequence) or not (member.misalignment or item.value("slice_straight")):
            return repeat(())
        if all(piece.share is None for piece in pieces):
            return repeat(member.misalignment)
        bend = [item.value(name) if item.type.is_bend else 0.0 for name in ("angle", "tilt")]
        shape = np.array([self._reader.length(item), *(plain(current(value)) for value in bend)])
        offsets = np.array([plain(current(value)) for value in member.misalignment] or [0.0] * 6)
        shares = np.array([piece.share for piece in pieces], float)
        rows = along(offsets, shape, shares, bool(current(item.value("slice_straight"))))
        return map(tuple, rows.tolist())

    def _anchored(self, sequence: Sequence) -> list[Placement]:
        """Return the members, with positions of their own where `from=` names a removed one."""
        members = sequence.placements
        origins = {member.origin for member in members}
        lost = {name for name in origins if name and name.partition("[")[0] in self._vanished}
        if not lost:
            return members
        self._warn(f"MAD-X would fail on from={min(lost)}, since slicing removes that element")
        centres = Geometry(sequence, self._reader).centres
        return [
            Placement(member.item, centre, None, member.misalignment)
            if member.origin in lost
            else member
            for member, centre in zip(members, centres, strict=True)
        ]

    def _pieces_of(self, item: Element | Sequence) -> list[Piece]:
        if isinstance(item, Sequence):
            return [Piece(self._sub_sequence(item))]
        pieces = self._pieces.get(item)
        if pieces is None:
            pieces = self._pieces[item] = self._cut(item)
            if not any(piece.item.name == item.name for piece in pieces):
                self._vanished.add(item.name)
        return pieces

    def _sub_sequence(self, sequence: Sequence) -> Sequence:
        if sequence in self._sequences:
            self._warn(f"as in MAD-X, only the first '{sequence.name}' is sliced; flatten first")
            return sequence
        if sequence.refer != "centre":
            self._warn(
                f"as in MAD-X, the slices in '{sequence.name}' move, because it has "
                f"refer={sequence.refer}; flatten first"
            )
        return self._sliced(sequence)

    def _cut(self, element: Element) -> list[Piece]:
        slicing, is_bend = element.type.slicing, element.type.is_bend
        if slicing.never or not plain(current(element.value("l"))):
            return [Piece(element)]
        count, thick = slice_count(element), stays_thick(element)
        if not count or (thick and count == 1 and not is_bend):
            return [Piece(element)]
        if element.type.is_drift:
            return []
        if element.name in ELEMENT_TYPES:
            raise DeckError(
                f"'{element.type.name}' is an element type, so it cannot be sliced itself"
            )
        parts = self._parts(element)
        pieces = (self._thick if thick else self._thin)(element, parts, count)
        if self._recipe.end_markers and (slicing.magnet or count == 1):
            pieces = self._between_markers(element, parts, pieces)
        if self._recipe.dipedges and is_bend:
            pieces = [
                *self._edge(element, parts, True),
                *pieces,
                *self._edge(element, parts, False),
            ]
        return pieces

    def _thin(self, element: Element, parts: Parts, count: int) -> list[Piece]:
        style = self._recipe.style if element.type.slicing.magnet else "collim"
        pieces = [
            self._at(self._member_slice(element, parts, number, count), parts, offset)
            for number, offset in enumerate(thin_offsets(style, count), 1)
        ]
        if not element.type.slicing.magnet:  # MAD-X counts these from the centre
            pieces = [piece._replace(share=(piece.share or 0.0) - 0.5) for piece in pieces]
        if element.type.slicing.split_off and element.model is not None:
            pieces = self._with_wires(element, parts, pieces)
        if count > 1:
            marker = self._new(element.name, "marker", parts.marker())
            pieces.insert(count // 2 * len(pieces) // count, Piece(marker, share=0.5))
        return pieces

    def _with_wires(self, element: Element, parts: Parts, slices: list[Piece]) -> list[Piece]:
        """Follow each slice of a collimator by a wire with the slice's currents."""
        self._warn(f"as in MAD-X, the wires of '{element.name}' act twice once it is sliced")
        thin, pieces = parts.thin(len(slices)), []
        attributes = {name: thin[name] for name in element.type.slicing.split_off if name in thin}
        for number, piece in enumerate(slices, 1):
            name = f"{element.name}_wire" + f"..{number}" * (len(slices) > 1)
            pieces += [piece, piece._replace(item=self._new(name, "wire", attributes))]
        return pieces

    def _member_slice(self, element: Element, parts: Parts, number: int, count: int) -> Element:
        known = self._known_slice(element, number)
        if known is not None and known.out_of == count:
            return known.element
        if known is not None and element.type.slicing.magnet:
            raise DeckError(
                f"'{element.name}' is to have {count} slices, but was cut into {known.out_of} "
                "before, and MAD-X would mix the two",
                hint="select the same number for an element and for those derived from it",
            )
        return self._new_slice(element, parts, number, count)

    def _known_slice(self, element: Element, number: int) -> Slice | None:
        """Find an earlier slice, unless the deck has since defined something thick by its name."""
        known = self._thin_slices.get((element, number))
        return None if known is None or known.element.value("l") else known

    def _new_slice(self, element: Element, parts: Parts, number: int, count: int) -> Element:
        """Make a thin slice.

        Its class is the slice with that number of the element's class, whatever its count.
        """
        name = element.name if count == 1 else f"{element.name}..{number}"
        thin = self._new(name, parts.thin_type, parts.thin(count))
        self._thin_slices[element, number] = Slice(thin, count)
        parent = element.parent
        if parent is not None and parent.type is element.type and parent.name not in ELEMENT_TYPES:
            if known := self._known_slice(parent, number):
                thin.parent = known.element
            else:
                thin.parent = self._new_slice(parent, self._parts(parent), number, count)
        return thin

    def _thick(self, element: Element, parts: Parts, count: int) -> list[Piece]:
        type_name = element.type.name
        if element.type.slicing.thick_type and "angle" in element.attributes:
            type_name = element.type.slicing.thick_type
        # MAD-X drops the faces of a bend that stays in one piece, even without dipedges.
        suffixes = ["en", *["bo"] * (count - 2), "ex"] if count > 1 else ["bo"]
        made: dict[str, Element] = {}
        pieces = []
        spans = thick_spans(self._recipe.style, count)
        for suffix, (offset, share) in zip(suffixes, spans, strict=True):
            if suffix not in made:
                attributes = parts.thick(share, suffix, faces=not self._recipe.dipedges)
                made[suffix] = self._new(f"{element.name}_{suffix}", type_name, attributes)
            entrance = 0.5 + offset - share / 2
            pieces.append(self._at(made[suffix], parts, offset)._replace(share=entrance))
        return pieces

    def _between_markers(self, element: Element, parts: Parts, pieces: list[Piece]) -> list[Piece]:
        first, last = (
            self._at(self._new(element.name + suffix, "marker", parts.marker()), parts, offset)
            for suffix, offset in (("_mken", -0.5), ("_mkex", 0.5))
        )
        return [first, *pieces, last]

    def _edge(self, bend: Element, parts: Parts, entrance: bool) -> list[Piece]:
        attributes = parts.edge(entrance)
        if attributes is None:
            return []
        suffix, offset = ("_den", -0.5) if entrance else ("_dex", 0.5)
        return [self._at(self._new(bend.name + suffix, "dipedge", attributes), parts, offset)]

    def _parts(self, element: Element) -> Parts:
        return Parts(element, self._algebra, self._machine.rbarc)

    def _at(self, element: Element, parts: Parts, offset: float) -> Piece:
        return Piece(element, self._algebra.product(parts.length, offset), 0.5 + offset)

    def _new(self, name: str, type_name: str, attributes: Attributes) -> Element:
        parent = self._machine.elements[type_name]
        element = self._elements[name] = Element(name, parent.type)
        element.parent = parent
        element.attributes.update(attributes)
        for attribute, value in attributes.items():
            self._machine.revisions.watch(attribute, value)
        return element
