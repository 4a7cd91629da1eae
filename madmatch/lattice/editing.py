"""Changes to a sequence, between `seqedit` and `endedit`."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from itertools import repeat

from madmatch.errors import DeckError, Suggestion
from madmatch.expressions.cell import Cell, Value
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Geometry, GeometryReader, boundary_marker, flatten
from madmatch.lattice.sequence import END, REFER, START, Misalignment, Place, Placement, Sequence


class NotAMember(DeckError):
    """An edit names something that is not in the sequence. MAD-X skips such an edit."""


class Editor:
    """Keeps the members' centres beside their placements, so that an edit measures nothing anew.

    Positions keep their formulas until an edit gives them a new value.
    """

    def __init__(self, sequence: Sequence, reader: GeometryReader) -> None:
        self.sequence, self._reader = sequence, reader
        self.length = reader.length(sequence)
        if sequence.framed:
            start, end = (boundary_marker(sequence.name + suffix) for suffix in ("$start", "$end"))
            sequence.placements = [
                Placement(start, 0.0),
                *sequence.placements,
                Placement(end, sequence.length),
            ]
            sequence.framed = False
        self._dissolved: set[str] = set()
        self._centres = Geometry(sequence, reader).centres
        self._names = [placement.item.name for placement in sequence.placements]

    @property
    def members(self) -> list[Placement]:
        return self.sequence.placements

    def find(self, place: Place) -> Placement:
        if place.name in (START.name, END.name):
            return self.members[0 if place.name == START.name else -1]
        index = -1
        try:
            for _ in range(max(place.occurrence, 1)):
                index = self._names.index(place.name, index + 1)
        except ValueError:
            nested = any(isinstance(member.item, Sequence) for member in self.members)
            hint = (
                "use flatten to reach inside sub-sequences"
                if nested
                else Suggestion(place.name, self._names)
            )
            raise NotAMember(
                f"there is no '{place}' in '{self.sequence.name}'", hint=hint
            ) from None
        return self.members[index]

    def find_movable(self, place: Place) -> Placement:
        if place.name in self._dissolved:
            text = f"MAD-X 5.09 cannot yet move or remove '{place}', which was in a sub-sequence"
            raise NotAMember(text, hint="write flatten twice")
        return self.find(place)

    def centre(self, member: Placement) -> float:
        return self._centres[self.members.index(member)]

    def _origin(self, member: Placement | None) -> float:
        """Return the point from which `from=` counts."""
        if member is None:
            return 0.0
        at = self.centre(member) - self._to_centre(member.item)
        return at + (0.5 - REFER[self.sequence.refer]) * self._reader.length(member.item)

    def _to_centre(self, item: Element | Sequence) -> float:
        """Return the distance to the centre of `item` from the point that `at` refers to."""
        length = self._reader.length(item)
        if isinstance(item, Sequence) and item.refpos:
            alone = Sequence("", 0.0)
            alone.placements.append(Placement(item, 0.0))
            return Geometry(alone, self._reader).centres[0]
        return (0.5 - REFER[self.sequence.refer]) * length

    def install(
        self, item: Element | Sequence, at: Value, origin: Placement | None, last: bool
    ) -> None:
        """Insert an item `last` or first among the members at its position, but inside the two
        ends.
        """
        position = self._reader.read(at) + self._origin(origin)
        placement = Placement(item, at if origin is None else position)
        if (
            isinstance(at, Cell)
            and origin is not None
            and self.find(Place(origin.item.name)) is origin
        ):
            placement = Placement(item, at, origin.item.name)
        centre = position + self._to_centre(item)
        index = (bisect_right if last else bisect_left)(
            self._centres, centre, 1, max(len(self._centres) - 1, 1)
        )
        if isinstance(item, Element):
            item.placement = placement
        self.members.insert(index, placement)
        self._centres.insert(index, centre)
        self._names.insert(index, item.name)

    def remove(self, member: Placement) -> None:
        self._release(member)
        index = self.members.index(member)
        del self.members[index], self._centres[index], self._names[index]

    def move_by(self, member: Placement, distance: float, last: bool) -> None:
        at = self.centre(member) - self._to_centre(member.item) + distance
        self.move_to(member, at, None, last)

    def move_to(self, member: Placement, at: float, origin: Placement | None, last: bool) -> None:
        """Move a member. As in MAD-X, it loses its permanent misalignment."""
        at += self._origin(origin)
        self.remove(member)
        self.install(member.item, at, None, last)

    def replace(self, member: Placement, item: Element | Sequence) -> None:
        """Replace a member with an item that has the same centre."""
        self._release(member)
        index = self.members.index(member)
        if self._to_centre(item) != self._to_centre(member.item):
            member.at, member.origin = self._centres[index] - self._to_centre(item), None
        member.item, self._names[index] = item, item.name

    def _release(self, member: Placement) -> None:
        """Give positions of their own to the members that count from this one."""
        name = member.item.name
        for index in [i for i, other in enumerate(self.members) if other.origin == name]:
            other = self.members[index]
            other.at, other.origin = self._centres[index] - self._to_centre(other.item), None

    def flatten(self) -> None:
        flat = flatten(self.sequence, self._reader)
        self._dissolved = {element.name for element in flat.elements}.difference(self._names)
        self._rebuild(list(flat.elements), flat.centres, flat.misalignments)

    def reflect(self) -> None:
        centres = [self.length - centre for centre in reversed(self._centres)]
        self._reorder(self.members[::-1], centres)

    def cycle(self, start: Placement) -> None:
        index = self.members.index(start)
        shift = self._centres[index] - self._reader.length(start.item) / 2
        members = self.members[index:] + self.members[:index]
        centres = [centre - shift for centre in self._centres[index:]]
        centres += [centre - shift + self.length for centre in self._centres[:index]]
        closing = boundary_marker(f"{self.sequence.name}{start.item.name}_p_")
        if isinstance(start.item, Element) and start.item.type is closing.type:
            closing.inherit(start.item)
        self._reorder([*members, Placement(closing, 0.0)], [*centres, self.length])

    def extract(self, first: Placement, last: Placement, name: str, refpos: str | None) -> Sequence:
        begin, end = self.members.index(first), self.members.index(last)
        start = self._centres[begin] - self._reader.length(first.item) / 2
        count = len(self.members)
        piece = Sequence(name, 0.0, self.sequence.refer, refpos)
        for position in range(begin, begin + (end - begin) % count + 1):
            turns, index = divmod(position, count)
            item = self.members[index].item
            centre = self._centres[index] + turns * self.length - start
            piece.placements.append(Placement(item, centre - self._to_centre(item)))
            piece.length = centre + self._reader.length(item) / 2
        return piece

    def _reorder(self, members: list[Placement], centres: list[float]) -> None:
        self._rebuild([m.item for m in members], centres, [m.misalignment for m in members])

    def _rebuild(
        self,
        items: list[Element | Sequence],
        centres: list[float],
        misalignments: list[Misalignment],
    ) -> None:
        ats = centres
        if REFER[self.sequence.refer] != 0.5 or any(isinstance(item, Sequence) for item in items):
            ats = [
                centre - self._to_centre(item) for item, centre in zip(items, centres, strict=True)
            ]
        self.sequence.placements = list(map(Placement, items, ats, repeat(None), misalignments))
        self._centres, self._names = centres, [item.name for item in items]
