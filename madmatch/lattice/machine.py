"""Everything that a deck has defined about its machine, and what is derived from that."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import cast

from madmatch.autodiff.dual import Dual, Number
from madmatch.errors import DeckError, Suggestion
from madmatch.expressions.cell import Cell, Value
from madmatch.lattice.arrays import LatticeArrays
from madmatch.lattice.beam import Beam
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.element import Attribute, Element
from madmatch.lattice.imperfections import Imperfections
from madmatch.lattice.layout import GAP, GeometryReader, Layout, Section
from madmatch.lattice.revisions import Revisions
from madmatch.lattice.sequence import Line, Placement, Sequence, expand_line
from madmatch.physics.maps import Array
from madmatch.physics.reference import Approximations, Collisions, Reference

_ARRAYS_KEPT = 24  # decks that match one insertion after another come back to the same ranges
_USUAL, _NO_COLLISIONS = Approximations(), Collisions()


class Machine:
    def __init__(self) -> None:
        self.elements = {name: Element(name, each) for name, each in ELEMENT_TYPES.items()}
        self.beamlines: dict[str, Sequence | Line] = {}
        self.beams: dict[str | None, Beam] = {}  # by sequence, and the default under None
        self.rbarc = True
        self.revisions = Revisions()
        self.frequencies: dict[Element, Callable[[], float]] = {}  # that `harmon` gave in a twiss
        self.in_use: dict[str, Section] = {}
        self.current: str | None = None
        self.before_change: list[Callable[[Element, str], None]] = []  # of an attribute
        self.before_edit: list[Callable[[Sequence | Placement], None]] = []
        self.directions: dict[str, float] = {}  # of the beams, at `use`
        self.errors: dict[str, Imperfections] = {}  # by sequence
        self._layouts: dict[str, Layout] = {}
        self._arrays: dict[Section, LatticeArrays] = {}

    def define_element(self, name: str, parent: Element) -> Element:
        element = self.elements.get(name)
        if element is None:
            element = self.elements[name] = Element(name, parent.type, parent)
        elif name in ELEMENT_TYPES:
            raise DeckError(f"'{name}' is the name of an element type")
        else:
            for tell, attribute in product(self.before_change, element.attributes):
                tell(element, attribute)
            self.revisions.before_change(element)
            self.frequencies.pop(element, None)
            self._outdate(element, geometry=True)
            element.inherit(parent)
        if parent in self.frequencies:
            element.attributes["freq"] = self.frequencies[parent]()
        return element

    @property
    def is_observed(self) -> bool:
        """Whether anything has to learn of a change even to an element that no optics has read."""
        return bool(self.before_change or self._layouts or self.frequencies)

    def update(self, element: Element, attributes: Mapping[str, Attribute | Dual]) -> None:
        for name, value in attributes.items():
            if element in self.frequencies:
                self._settle_frequency(element, name)
            for tell in self.before_change:
                tell(element, name)
            # A number given to an element that the optics has read is likely to change again.
            if type(value) is Dual or (element.parameter_set is not None and type(value) is float):
                self.set_number(element, name, value)
                continue
            if type(value) is tuple:
                value += element.array(name)[len(value) :]
            if element.former is not None and name in element.attributes:
                element.former.append(element.attributes[name])
            if element.parameter_set is not None:
                self.revisions.before_change(element)
            element.attributes[name] = value = cast(Attribute, value)
            if type(value) is not float:
                self.revisions.watch(name, value)
            if self._layouts or element.parameter_set is not None:
                is_length = name == "l" or (name == "angle" and element.type.rectangular)
                self._outdate(element, geometry=is_length)

    def set_number(self, element: Element, name: str, number: Number) -> None:
        """Give the attribute a cell of its own, so that it changes as cheaply as a variable."""
        if element in self.frequencies:
            self._settle_frequency(element, name)
        for tell in self.before_change:
            tell(element, name)
        cell = element.attributes.get(name)
        if not isinstance(cell, Cell) or cell.formula is not None:
            cell = Cell(f"{element.name}->{name}")
            element.has_own_cells = True
            element.state((name,))
            self.update(element, {name: cell})
        cell.set(number)

    def _settle_frequency(self, cavity: Element, changing: str) -> None:
        """As in MAD-X, a cavity keeps the frequency that its harmonic number gave it last."""
        if changing in ("harmon", "freq"):
            self.set_number(cavity, "freq", self.frequencies.pop(cavity)())

    def children(self, parent: Element) -> list[Element]:
        return [element for element in self.elements.values() if element.parent is parent]

    def _outdate(self, element: Element, geometry: bool) -> None:
        if element.parameter_set is not None:
            element.parameter_set = None
            self._arrays.clear()
        if geometry:
            self._layouts.clear()

    def define_beamline(self, beamline: Sequence | Line) -> None:
        self.beamlines[beamline.name] = beamline
        self.geometry_changed()

    def geometry_changed(self) -> None:
        self._layouts.clear()

    def announce_edit(self, edited: Sequence | Placement) -> None:
        for tell in self.before_edit:
            tell(edited)

    def move(self, element: Element, at: Value) -> None:
        """Change the position that an element got where a sequence defined it."""
        if isinstance(element.placement, Placement):
            self.announce_edit(element.placement)
            element.placement.at = at
            self.geometry_changed()

    def beamline(self, name: str, missing: type[DeckError] = DeckError) -> Sequence | Line:
        if name not in self.beamlines:
            raise missing(
                f"there is no sequence or line '{name}'", hint=Suggestion(name, self.beamlines)
            )
        return self.beamlines[name]

    def as_sequence(self, name: str) -> Sequence:
        """Return the sequence, or a new one with the present positions of a line's elements."""
        beamline = self.beamline(name)
        if isinstance(beamline, Sequence):
            return beamline
        layout = self.layout(name)
        centres = (layout.lengths.cumsum() - layout.lengths / 2).tolist()
        sequence = Sequence(name, layout.length)
        sequence.placements = list(map(Placement, layout.elements[1:-1], centres[1:-1]))
        return sequence

    def layout(self, name: str) -> Layout:
        """Return the present expansion, which is the same object while nothing has moved."""
        layout = self._layouts.get(name)
        if layout is None or layout.reader.rbarc != self.rbarc or not layout.reader.unchanged():
            beamline, reader = self.beamline(name), GeometryReader(self.rbarc)
            if isinstance(beamline, Sequence):
                layout = Layout.of_sequence(beamline, reader)
            else:
                layout = Layout.of_line(
                    name, expand_line(beamline, partial(self._member, reader)), reader
                )
            self._layouts[name] = layout
        return layout

    def _member(self, reader: GeometryReader, name: str) -> Line | list[Element]:
        found = self.beamlines.get(name)
        if isinstance(found, Line):
            return found
        if name in self.elements:
            return [self.elements[name]]
        if found is None:
            hint = Suggestion(name, [*self.elements, *self.beamlines])
            raise DeckError(f"a line holds '{name}', which is not defined", hint=hint)
        layout = Layout.of_sequence(found, reader)
        return [
            _drift(row_name, length) if element is GAP else element
            for element, row_name, length in zip(
                layout.elements, layout.names, layout.lengths.tolist(), strict=True
            )
        ]

    def use(self, section: Section) -> None:
        name = self.current = section.layout.name
        self.in_use[name] = section
        self.directions[name] = self.beam(name).values["bv"]
        self.errors.pop(name, None)

    def imperfections(self, layout: Layout) -> Imperfections:
        """Return the errors that were set on this very expansion; another one has none."""
        known = self.errors.get(layout.name)
        return known if known is not None and known.layout is layout else Imperfections(layout)

    def set_imperfections(self, imperfections: Imperfections) -> None:
        self.errors[imperfections.layout.name] = imperfections

    def offsets(self, layout: Layout) -> Array | None:
        """Return each row's misalignment: the permanent one plus the errors."""
        errors = self.imperfections(layout).offsets if self.errors else None
        if not layout.misalignments:
            return errors
        permanent = layout.permanent_offsets()
        return permanent if errors is None else permanent + errors

    def arrays(self, section: Section) -> LatticeArrays:
        arrays = self._arrays.pop(section, None)
        if arrays is None:
            alive = {*self._layouts.values(), *(used.layout for used in self.in_use.values())}
            kept = [pair for pair in self._arrays.items() if pair[0].layout in alive]
            self._arrays, arrays = dict(kept[1 - _ARRAYS_KEPT :]), LatticeArrays(section)
        self._arrays[section] = arrays
        arrays.set_errors(self.imperfections(section.layout).field_errors if self.errors else None)
        return arrays

    def reference(
        self,
        sequence: str,
        deltap: float,
        approximations: Approximations = _USUAL,
        collisions: Collisions = _NO_COLLISIONS,
    ) -> Reference:
        """Return the present reference particle, with the direction that it had at `use`."""
        values = self.beam(sequence).values
        if not (deltap > -1 and values["pc"] > 0 and values["mass"] > 0):
            raise DeckError("the momentum and the mass of the beam must be positive")
        direction = math.copysign(1.0, self.directions.get(sequence, values["bv"]))
        radius = values["arad"] if values["radiate"] else 0.0
        pc, mass, charge = values["pc"], values["mass"], values["charge"]
        return Reference(pc, mass, direction, deltap, radius, charge, approximations, collisions)

    def beam(self, sequence: str | None) -> Beam:
        """Return the sequence's own beam, or else the default one."""
        return self.beams.get(sequence) or self.beams.get(None) or Beam()


def _drift(name: str, length: float) -> Element:
    element = Element(name, ELEMENT_TYPES["drift"])
    element.attributes["l"] = length
    return element
