"""Sequences as Python objects, with the lists of their members."""

from __future__ import annotations

from collections import Counter, abc
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from madmatch.autodiff.dual import plain
from madmatch.cpymad.commands import Command, beam_of, declared_command
from madmatch.cpymad.elements import Element, checked_index, sequence_names
from madmatch.cpymad.mappings import View
from madmatch.cpymad.session import Session
from madmatch.cpymad.tables import Table
from madmatch.cpymad.types import PARAM_TYPE_DOUBLE, AlignError, FieldError, Parameter
from madmatch.cpymad.variables import formula_text
from madmatch.expressions.cell import Value, current
from madmatch.lattice import element as lattice
from madmatch.lattice import sequence as placed
from madmatch.lattice.layout import GAP, Geometry, GeometryReader, Layout, Overlap, boundary_marker
from madmatch.lattice.machine import Machine
from madmatch.modules.sequence.commands import Usage
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics.elements.declaration import OFFSETS
from madmatch.state.deck_state import DeckState, LastingState

_STEERING = ("kicker", "hkicker", "vkicker", "monitor", "hmonitor", "vmonitor")


class _Node(NamedTuple):
    """One occurrence of an element or a sub-sequence."""

    item: lattice.Element | placed.Sequence
    name: str
    length: float
    position: float  # of its entry
    placement: placed.Placement | None


class _Nodes:
    def __init__(self, nodes: Iterable[_Node]) -> None:
        self.all = list(nodes)

    @cached_property
    def occurrences(self) -> list[int]:
        """For each node, how often its name has come so far. A gap counts as 0."""
        counts: Counter[str] = Counter()
        found = []
        for node in self.all:
            counts[node.name] += node.item is not GAP
            found.append(counts[node.name] * (node.item is not GAP))
        return found

    @cached_property
    def names(self) -> list[str]:
        pairs = zip(self.all, self.occurrences, strict=True)
        return [node.name if count == 1 else f"{node.name}[{count}]" for node, count in pairs]

    @cached_property
    def indices(self) -> dict[str, int]:
        ends = {"#s": 0, "#e": len(self.all) - 1} if self.all else {}
        return {name: index for index, name in enumerate(self.names)} | ends


class _Lists(LastingState):
    """Scripts index the lists of members in loops, so each is made once for each layout."""

    def __init__(self) -> None:
        self.members: WeakKeyDictionary[Layout, _Nodes] = WeakKeyDictionary()
        self.expanded: WeakKeyDictionary[Layout, _Nodes] = WeakKeyDictionary()


def _placements(sequence: placed.Sequence) -> Iterator[placed.Placement | None]:
    """Yield the placement of each element of the expansion, and None for a marker at an end."""
    yield from [None] * sequence.framed
    for placement in sequence.placements:
        if isinstance(placement.item, placed.Sequence):
            yield from _placements(placement.item)
        else:
            yield placement
    yield from [None] * sequence.framed


def _expansion(state: DeckState, layout: Layout) -> _Nodes:
    machine, known = state.machine, state.of(_Lists).expanded
    if layout not in known:
        sequence = machine.beamlines.get(layout.name)
        waiting = _placements(sequence) if isinstance(sequence, placed.Sequence) else iter(())
        nodes, position = [], 0.0
        for element, name, length in zip(
            layout.elements, layout.names, layout.lengths.tolist(), strict=True
        ):
            placement = None if element is GAP else next(waiting, None)
            if placement is not None and placement.item is not element:  # edited since `use`
                placement = None
            nodes.append(_Node(element, name, length, position, placement))
            position += length
        known[layout] = _Nodes(nodes)
    return known[layout]


def _members(state: DeckState, name: str) -> _Nodes:
    machine, known = state.machine, state.of(_Lists).members
    sequence = machine.beamline(name)
    try:
        layout = machine.layout(name)
    except Overlap:  # a sequence that cannot be used can still be looked at
        layout = None
    if not isinstance(sequence, placed.Sequence):
        return _expansion(state, layout or machine.layout(name))
    if layout is not None and layout in known:
        return known[layout]
    reader = GeometryReader(machine.rbarc)
    geometry = Geometry(sequence, reader)
    nodes = [
        _Node(each.item, each.item.name, length, centre - length / 2, each)
        for each, length, centre in zip(
            sequence.placements, geometry.lengths, geometry.centres, strict=True
        )
    ]
    if sequence.framed:
        start, end = (boundary_marker(name + suffix) for suffix in ("$start", "$end"))
        nodes.insert(0, _Node(start, start.name, 0.0, 0.0, None))
        nodes.append(_Node(end, end.name, 0.0, reader.length(sequence), None))
    found = _Nodes(nodes)
    if layout is not None:
        known[layout] = found
    return found


def _errors(machine: Machine, layout: Layout | None, row: int) -> dict[str, Any]:
    details: dict[str, Any] = dict.fromkeys(("align_errors", "field_errors", "phase_errors"))
    kicks = [0.0, 0.0]
    if layout is not None:
        errors = machine.imperfections(layout)
        if row in errors.alignment:
            details["align_errors"] = AlignError(*errors.alignment[row].tolist())
        if row in errors.fields:
            details["field_errors"] = FieldError(*errors.fields[row].tolist())
        if errors.kicks is not None:
            kicks = errors.kicks[row].tolist()
        is_steering = layout.elements[row].type.name in _STEERING
        details["enable"] = int(is_steering and row not in errors.disabled)
    return {"enable": 0, **details, "chkick": kicks[0], "cvkick": kicks[1]}


class ElementList(abc.Sequence[Any]):
    """The members of a sequence, by number or by a name such as `qf[2]`."""

    def __init__(self, madx: Session, sequence_name: str) -> None:
        self._madx, self._name = madx, sequence_name

    def _layout(self) -> Layout | None:
        """Return the expansion whose errors the members have."""
        return None

    def _nodes(self) -> _Nodes:
        with self._madx._reading(self._name):
            return _members(self._madx._run.state, self._name)

    def _member(self, nodes: _Nodes, index: int) -> Any:
        item, name, length, position, placement = nodes.all[index]
        if isinstance(item, placed.Sequence):
            return Sequence(name, self._madx, _check=False)
        attributes: dict[str, lattice.Attribute] = {"at": position + length / 2}
        if item is GAP:
            item = lattice.Element(name, GAP.type)
            item.attributes["l"], attributes["at"] = length, 0.0
        elif placement is not None:
            attributes = {"at": placement.at, "from": placement.origin or ""}
            offsets = zip(OFFSETS, placement.misalignment, strict=False)
            attributes |= {key: value for key, value in offsets if value or item.value(key)}
        details = {
            "length": length,
            "position": position,
            "index": index,
            "node_name": nodes.names[index],
            "occ_cnt": nodes.occurrences[index],
            "base_name": item.type.name,
            **_errors(self._madx._run.state.machine, self._layout(), index),
        }
        return Element(self._madx, item, details, attributes)

    def __getitem__(self, key: Any) -> Any:
        nodes = self._nodes()
        if isinstance(key, slice):
            return [self._member(nodes, index) for index in range(len(nodes.all))[key]]
        if isinstance(key, str) and key not in self:
            raise KeyError(f"there is no {key!r} in '{self._name}'")
        index = self.index(key) if isinstance(key, str) else checked_index(key, len(nodes.all))
        return self._member(nodes, int(index))

    def __iter__(self) -> Iterator[Any]:
        nodes = self._nodes()
        return (self._member(nodes, index) for index in range(len(nodes.all)))

    def __len__(self) -> int:
        return len(self._nodes().all)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.lower().removesuffix("[1]") in self._nodes().indices

    def index(self, name: Any, start: int = 0, stop: int | None = None) -> int:
        """Return the number of a member, or raise `ValueError`."""
        index = self._nodes().indices.get(str(name).lower().removesuffix("[1]"))
        if index is None or index not in range(len(self))[start:stop]:
            raise ValueError(f"there is no {name!r} in '{self._name}'")
        return index

    def at(self, pos: float) -> int:
        """Return the number of the first member that covers this position."""
        for index, node in enumerate(self._nodes().all):
            if node.position <= pos <= node.position + node.length:
                return index
        raise ValueError(f"there is no element at {pos} m in '{self._name}'")

    def __repr__(self) -> str:
        return "[" + ", ".join(self._nodes().names) + "]"


class ExpandedElementList(ElementList):
    """The elements that `use` has laid out, with the drifts between them."""

    def _layout(self) -> Layout | None:
        state = self._madx._run.state
        section = state.machine.in_use.get(self._name)
        return None if section is None or self._name in state.of(Usage).unused else section.layout

    def _nodes(self) -> _Nodes:
        layout = self._layout()
        return _Nodes(()) if layout is None else _expansion(self._madx._run.state, layout)


class Sequence:
    """A sequence, as it is whenever it is asked."""

    def __init__(self, name: str, madx: Session, _check: bool = True) -> None:
        self._name, self._madx = name.lower(), madx
        if _check and self._name not in sequence_names(madx):
            raise ValueError(f"there is no sequence {name!r}")

    def __repr__(self) -> str:
        return f"<Sequence: {self._name}>"

    def __eq__(self, other: object) -> bool:
        return self._name == (other._name if isinstance(other, Sequence) else other)

    def __hash__(self) -> int:
        return hash(self._name)

    @property
    def name(self) -> str:
        return self._name

    @property
    def is_expanded(self) -> bool:
        return self.expanded_elements._layout() is not None

    @property
    def has_beam(self) -> bool:
        """Whether it has a beam, which it gets at `use`."""
        return self.is_expanded

    @property
    def beam(self) -> Command:
        if not self.has_beam:
            raise RuntimeError(f"'{self._name}' has no beam until it is used")
        return beam_of(self._madx, self._name)

    @beam.setter
    def beam(self, values: Mapping[str, Any]) -> None:
        others = {name: value for name, value in values.items() if name != "sequence"}
        declared_command(self._madx, "beam")(sequence=self._name, **others)

    def use(self) -> None:
        declared_command(self._madx, "use")(sequence=self._name)

    def expand(self) -> None:
        """Use the sequence, with a beam of its own, unless it has been used."""
        if not self.is_expanded:
            self.beam = {}
            self.use()

    @property
    def twiss_table_name(self) -> str:
        names = {
            table.section.layout.name: name
            for name, table in self._madx._run.state.tables.items()
            if isinstance(table, TwissTable)
        } | self._madx._twiss_tables
        if self._name not in names:
            raise RuntimeError(f"there has been no twiss of '{self._name}'")
        return names[self._name]

    @property
    def twiss_table(self) -> Table:
        return Table(self.twiss_table_name, self._madx)

    def _get_length_parameter(self) -> Parameter:
        machine = self._madx._run.state.machine
        with self._madx._reading(self._name):
            length: Value = machine.as_sequence(self._name).length
            return Parameter(
                "l", plain(current(length)), formula_text(length, True), PARAM_TYPE_DOUBLE, 1
            )

    @property
    def length(self) -> float:
        return float(self._get_length_parameter().value)

    @property
    def elements(self) -> ElementList:
        return ElementList(self._madx, self._name)

    @property
    def expanded_elements(self) -> ExpandedElementList:
        return ExpandedElementList(self._madx, self._name)

    def element_names(self) -> list[str]:
        return list(self.elements._nodes().names)

    def element_positions(self) -> list[float]:
        return [node.position for node in self.elements._nodes().all]

    def expanded_element_names(self) -> list[str]:
        return list(self.expanded_elements._nodes().names)

    def expanded_element_positions(self) -> list[float]:
        return [node.position for node in self.expanded_elements._nodes().all]


class SequenceMap(View[Sequence]):
    """The sequences by name. Call it for the one that was used or defined last, if any."""

    def __init__(self, madx: Session) -> None:
        super().__init__(
            "sequence", lambda: sequence_names(madx), lambda name: Sequence(name, madx)
        )
        self._madx = madx

    def __call__(self) -> Sequence | None:
        state = self._madx._run.state
        usage = state.of(Usage)
        if usage.defined_since_use and usage.element_counts:  # as in MAD-X
            return self.get(
                max(reversed(usage.element_counts), key=usage.element_counts.__getitem__)
            )
        return self.get(state.machine.current or "")
