"""A sequence or a line expanded into rows, with the lengths that it had at that moment."""

from __future__ import annotations

from array import array
from bisect import bisect_right
from collections.abc import Iterable, MutableSequence
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np

from madmatch.autodiff.dual import Number
from madmatch.errors import DeckError, Hint, Suggestion
from madmatch.expressions.cell import Cell, Value, current
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.element import Element
from madmatch.lattice.sequence import (
    END,
    MOST_ELEMENTS,
    REFER,
    START,
    Misalignment,
    Place,
    Placement,
    Range,
    Sequence,
)
from madmatch.physics.elements.declaration import OFFSETS
from madmatch.physics.maps import Array, Indices

T = TypeVar("T")

_SMALLEST_GAP = 1e-6  # m; a smaller gap gets no drift, and a smaller overlap is allowed
GAP = Element("drift", ELEMENT_TYPES["drift"])  # stands in every gap of a sequence


class Overlap(DeckError):
    """Elements do not fit their positions, which during a match is only an invalid point."""


class GeometryReader:
    """Measures lengths and positions, and can tell later whether any of them has changed."""

    def __init__(self, rbarc: bool) -> None:
        self.rbarc = rbarc
        self._readings: dict[Cell, float] = {}

    def read(self, value: Value) -> float:
        if not isinstance(value, Cell):
            return value
        reading = self._readings.get(value)
        if reading is None:
            reading = self._readings[value] = float(value.get())
        return reading

    def length(self, item: Element | Sequence) -> float:
        if isinstance(item, Sequence):
            return self.read(item.length)
        if item.type.thin:
            return 0.0
        length = self.read(item.value("l"))
        if self.rbarc and item.type.rectangular:
            self.read(item.value("angle"))
            return float(item.length(rbarc=True))
        return length

    def read_all(self, values: list[Value]) -> list[float]:
        known = {value: self.read(value) for value in set(values) if isinstance(value, Cell)}
        return [known[value] if isinstance(value, Cell) else value for value in values]

    def lengths(self, items: Iterable[Element | Sequence]) -> list[float]:
        """Measure many items at once, with no call for each of the many plain elements."""
        given = [
            item.attributes.get("l", 0.0)
            if isinstance(item, Element) and not (item.type.thin or item.type.rectangular)
            else self.length(item)
            for item in items
        ]
        return self.read_all(cast(list[Value], given))

    def unchanged(self) -> bool:
        readings: list[Number] = [cell.get() for cell in self._readings]
        return readings == list(self._readings.values())


class Flat(NamedTuple):
    """The elements of a sequence and of those inside it, with their lengths and centres."""

    elements: list[Element]
    lengths: list[float]
    centres: list[float]
    misalignments: list[Misalignment]


def distinct(elements: list[Element]) -> tuple[list[Element], Indices]:
    """Return the elements without repeats, and for each entry its index among those."""
    number = {element: index for index, element in enumerate(dict.fromkeys(elements))}
    return list(number), np.fromiter(map(number.__getitem__, elements), np.intp, len(elements))


def boundary_marker(name: str) -> Element:
    return Element(name, ELEMENT_TYPES["marker"])


def flatten(
    sequence: Sequence, reader: GeometryReader, enclosing: tuple[Sequence, ...] = ()
) -> Flat:
    if sequence in enclosing:
        chain = " → ".join(member.name for member in (*enclosing, sequence))
        raise DeckError(f"circular sequence: {chain}")
    flat = Geometry(sequence, reader, enclosing).flat()
    if not sequence.framed:
        return flat
    start, end = (boundary_marker(sequence.name + suffix) for suffix in ("$start", "$end"))
    centres = [0.0, *flat.centres, reader.length(sequence)]
    return Flat(
        [start, *flat.elements, end],
        [0.0, *flat.lengths, 0.0],
        centres,
        [(), *flat.misalignments, ()],
    )


class Geometry:
    """The lengths and centres of the direct members of one sequence."""

    def __init__(
        self, sequence: Sequence, reader: GeometryReader, enclosing: tuple[Sequence, ...] = ()
    ) -> None:
        self._sequence, self._reader, self._enclosing = sequence, reader, (*enclosing, sequence)
        self._inner: dict[Sequence, Flat] = {}
        self._origins: dict[str, float | None] = {START.name: 0.0, f"{sequence.name}$start": 0.0}
        self._origins[END.name] = self._origins[f"{sequence.name}$end"] = reader.length(sequence)
        self._to_centre = 0.5 - REFER[sequence.refer]
        placements = sequence.placements
        self.items = [placement.item for placement in placements]
        self.nested = Sequence in set(map(type, self.items))
        self.lengths = reader.lengths(self.items)
        if self.nested:
            self.centres = list(map(self._centre, placements, self.lengths))
            return
        users = {placement.origin: placement.item.name for placement in placements}
        origins = {name: 0.0 if name is None else self._origin(name, users[name]) for name in users}
        ats = reader.read_all([placement.at for placement in placements])
        self.centres = [
            at + origins[placement.origin] + self._to_centre * length
            for placement, at, length in zip(placements, ats, self.lengths, strict=True)
        ]

    def flat(self) -> Flat:
        misalignments = [placement.misalignment for placement in self._sequence.placements]
        if not self.nested:
            return Flat(cast(list[Element], self.items), self.lengths, self.centres, misalignments)
        flat = Flat([], [], [], [])
        for item, length, centre, misalignment in zip(
            self.items, self.lengths, self.centres, misalignments, strict=True
        ):
            inner = (
                self.inside(item)
                if isinstance(item, Sequence)
                else Flat([item], [length], [length / 2], [misalignment])
            )
            if len(flat.elements) + len(inner.elements) > MOST_ELEMENTS:
                name = self._sequence.name
                raise DeckError(
                    f"sequence '{name}' expands to more than {MOST_ELEMENTS:,} elements"
                )
            flat.elements.extend(inner.elements)
            flat.lengths.extend(inner.lengths)
            flat.misalignments.extend(inner.misalignments)
            flat.centres.extend([centre + (position - length / 2) for position in inner.centres])
        return flat

    def inside(self, member: Sequence) -> Flat:
        if member not in self._inner:
            self._inner[member] = flatten(member, self._reader, self._enclosing)
        return self._inner[member]

    def _centre(self, placement: Placement, length: float) -> float:
        at, item = self._reader.read(placement.at), placement.item
        if placement.origin is not None:
            at += self._origin(placement.origin, item.name)
        if isinstance(item, Sequence) and item.refpos:
            offset = self._offset_in(item, item.refpos)
            if offset is None:
                raise DeckError(f"refpos '{item.refpos}' is not a member of sequence '{item.name}'")
            return at - offset
        return at + self._to_centre * length

    def _offset_in(self, member: Sequence, name: str) -> float | None:
        """Measure from the centre of `member` to that of the element `name` inside it."""
        inner = self.inside(member)
        for element, centre in zip(inner.elements, inner.centres, strict=True):
            if element.name == name:
                return centre - self._reader.length(member) / 2
        return None

    @cached_property
    def _first_named(self) -> dict[str, Placement]:
        return {placement.item.name: placement for placement in reversed(self._sequence.placements)}

    def _occurrence(self, text: str) -> Placement | None:
        """Find the member that `name[n]` stands for."""
        name, _, count = text.removesuffix("]").partition("[")
        found = [member for member in self._sequence.placements if member.item.name == name]
        return found[int(count) - 1] if count.isdecimal() and 0 < int(count) <= len(found) else None

    def _origin(self, name: str, needed_by: str) -> float:
        if name not in self._origins:
            self._origins[name] = None
            self._origins[name] = self._find_origin(name, needed_by)
        origin = self._origins[name]
        if origin is None:
            raise DeckError(
                f"in sequence '{self._sequence.name}', the position of '{name}' depends on itself"
            )
        return origin

    def _counted_centre(self, placement: Placement) -> float:
        """For `from=`, MAD-X applies `refer` even to a sub-sequence that `refpos` has placed."""
        item, length = placement.item, self._reader.length(placement.item)
        pinned = isinstance(item, Sequence) and item.refpos
        return self._centre(placement, length) + (self._to_centre * length if pinned else 0.0)

    def _find_origin(self, name: str, needed_by: str) -> float:
        if placement := self._first_named.get(name) or self._occurrence(name):
            item = placement.item
            if isinstance(item, Sequence) and item.refpos:
                return self._counted_centre(placement) + (self._offset_in(item, item.refpos) or 0.0)
            return self._counted_centre(placement)
        for placement in self._sequence.placements:
            item = placement.item
            if isinstance(item, Sequence) and (offset := self._offset_in(item, name)) is not None:
                return self._counted_centre(placement) + offset
        text = f"'{needed_by}' is placed from '{name}', which is not in '{self._sequence.name}'"
        raise DeckError(text, hint=Suggestion(name, self._first_named))


class Layout:
    def __init__(
        self, name: str, elements: list[Element], lengths: Array, reader: GeometryReader
    ) -> None:
        self.name, self.elements, self.lengths, self.reader = name, elements, lengths, reader
        self.length = float(lengths.sum())
        self.misalignments: dict[int, Misalignment] = {}  # the permanent ones, by row

    @classmethod
    def of_line(cls, name: str, members: list[Element], reader: GeometryReader) -> Layout:
        elements = [boundary_marker(f"{name}$start"), *members, boundary_marker(f"{name}$end")]
        each, which = distinct(elements)
        return cls(name, elements, np.array(reader.lengths(each))[which], reader)

    @classmethod
    def of_sequence(cls, sequence: Sequence, reader: GeometryReader) -> Layout:
        flat = flatten(sequence, reader)
        lengths, centres = np.array(flat.lengths), np.array(flat.centres)
        gaps = np.diff(centres) - (lengths[1:] + lengths[:-1]) / 2
        if not (gaps >= -_SMALLEST_GAP).all():
            first = int(np.argmin(gaps >= -_SMALLEST_GAP))
            before, after = (element.name for element in flat.elements[first : first + 2])
            text = f"'{after}' starts {-gaps[first]:.6g} m before '{before}' ends"
            raise Overlap(
                f"in '{sequence.name}', {text}",
                hint="members must be in order and must not overlap",
            )
        has_gap = gaps > _SMALLEST_GAP
        rows = np.arange(len(lengths)) + np.append(0, has_gap.cumsum())
        row_lengths = np.empty(rows[-1] + 1)
        row_lengths[rows], row_lengths[rows[:-1][has_gap] + 1] = lengths, gaps[has_gap]
        elements = [GAP] * len(row_lengths)
        for row, element in zip(rows.tolist(), flat.elements, strict=True):
            elements[row] = element
        layout = cls(sequence.name, elements, row_lengths, reader)
        if any(flat.misalignments):
            pairs = zip(rows.tolist(), flat.misalignments, strict=True)
            layout.misalignments = {row: offsets for row, offsets in pairs if offsets}
        return layout

    def permanent_offsets(self) -> Array:
        """Return each row's permanent misalignment, with the present values of its formulas."""
        offsets = np.zeros((len(self.elements), len(OFFSETS)))
        for row, values in self.misalignments.items():
            offsets[row] = [float(current(value)) for value in values]
        return offsets

    @cached_property
    def names(self) -> list[str]:
        gaps = iter(range(len(self.elements)))
        return [
            f"drift_{next(gaps)}" if element is GAP else element.name for element in self.elements
        ]

    @cached_property
    def _rows_by_name(self) -> dict[str, MutableSequence[int]]:
        rows: dict[str, MutableSequence[int]] = {}
        for row, element in enumerate(self.elements):
            if element.name in rows and element is not GAP:
                rows[element.name].append(row)
            elif element is not GAP:
                rows[element.name] = array("i", (row,))  # a tenth of the memory of a long list
        return rows

    def find(self, place: Place) -> int | None:
        count = len(self.elements)
        if place.name.startswith("#"):
            number = {"s": "1", "e": str(count)}.get(place.name[1:], place.name[1:])
            return int(number) - 1 if number.isdigit() and 0 < int(number) <= count else None
        rows = self._rows_by_name.get(place.name, ())
        return rows[place.occurrence - 1] if 0 < place.occurrence <= len(rows) else None

    def row(self, place: Place) -> int:
        row = self.find(place)
        if row is None:
            hint: Hint = Suggestion(place.name, self._rows_by_name)
            if known := self._rows_by_name.get(place.name):
                hint = f"'{place.name}' occurs {len(known)} time{'s' * (len(known) > 1)}"
            raise DeckError(f"there is no '{place}' in '{self.name}'", hint=hint)
        return row

    def label(self, row: int) -> str:
        name = self.names[row]
        rows = self._rows_by_name.get(name, ())
        return f"{name}[{bisect_right(rows, row)}]" if len(rows) > 1 else name

    @cached_property
    def _is_member(self) -> Array:
        return np.array([element is not GAP for element in self.elements])

    def counterparts(self, earlier: Layout) -> Indices:
        """For each row of an earlier expansion, find the row here that ends at the same face."""
        members = np.flatnonzero(self._is_member)
        if len(members) != earlier._is_member.sum():
            raise DeckError(f"the members of '{self.name}' have changed since it was used")
        rows: Indices = (
            members[earlier._is_member.cumsum() - earlier._is_member] - ~earlier._is_member
        )
        return rows

    def section(self, span: Range) -> Section:
        return Section(self, self.row(span.first), self.row(span.last))


class Section(NamedTuple):
    """Rows `first` to `last` of a layout. It goes past the end and on if `last` comes earlier."""

    layout: Layout
    first: int
    last: int

    @property
    def size(self) -> int:
        return (self.last - self.first) % len(self.layout.elements) + 1

    @property
    def rows(self) -> Indices:
        return (self.first + np.arange(self.size)) % len(self.layout.elements)

    def of(self, by_row: list[T]) -> list[T]:
        if self.first <= self.last:
            return by_row[self.first : self.last + 1]
        return by_row[self.first :] + by_row[: self.last + 1]

    def monitors(self, plane: str = "") -> Indices:
        """Return the layout's rows of the monitors here that read a plane, or any."""
        planes = (element.type.reads for element in self.of(self.layout.elements))
        return self.rows[[bool(each) and plane in each for each in planes]]

    def correctors(self, plane: str = "") -> Indices:
        """Return those of the correctors that steer in a plane, or in any."""
        planes = (element.type.steers for element in self.of(self.layout.elements))
        return self.rows[[bool(each) and plane in each for each in planes]]

    def find(self, place: Place) -> int | None:
        """Return the place's index in this section, or None if it is not there."""
        row = self.layout.find(place)
        return None if row is None else self.index_of(row)

    def index_of(self, row: int) -> int | None:
        """Return the index of a row of the layout, if it lies in this section."""
        index = (row - self.first) % len(self.layout.elements)
        return index if index < self.size else None

    def label(self, index: int) -> str:
        """Return the name of a row, with its occurrence if the element has several."""
        return self.layout.label((self.first + index) % len(self.layout.elements))

    def carried_to(self, layout: Layout) -> Section:
        """Return the section with the same elements in a later expansion."""
        if layout is self.layout:
            return self
        rows = layout.counterparts(self.layout)
        return Section(layout, int(rows[self.first]), int(rows[self.last]))

    def narrowed(self, span: Range) -> Section:
        """Return `span` of the layout, where `#s` and `#e` are the ends of this section."""
        ends = {START.name: self.first, END.name: self.last}
        first, last = (ends[p.name] if p.name in ends else self.layout.row(p) for p in span)
        return Section(self.layout, first, last)

    def within(self, span: Range) -> Indices:
        """Return the indices in this section of the rows that also lie in `span`."""
        indices = (self.narrowed(span).rows - self.first) % len(self.layout.elements)
        return np.sort(indices[indices < self.size])
