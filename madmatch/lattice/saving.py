"""Sequences written back as MAD-X text, with the variables and element classes that they need."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from itertools import repeat

from madmatch.errors import Skipped
from madmatch.expressions.cell import Cell, Value, current
from madmatch.lattice.beam import Beam
from madmatch.lattice.catalogue import ELEMENT_TYPES, FLAGS
from madmatch.lattice.element import Attribute, Element
from madmatch.lattice.layout import GeometryReader, flatten
from madmatch.lattice.machine import Machine
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Misalignment, Placement, Sequence
from madmatch.physics.elements.declaration import OFFSETS

_SAVED_OF_BEAM = (
    "mass",
    "charge",
    "energy",
    "ex",
    "ey",
    "et",
    "sigt",
    "sige",
    "kbunch",
    "npart",
    "bv",
)


class Saver:
    """Writes a machine as a deck, with numbers in full, so that it reads back the same."""

    def __init__(
        self,
        machine: Machine,
        variable: Callable[[str], Cell | None],
        formulas: bool,
        selections: Collection[Selection] = (),
    ) -> None:
        """`variable` gives the cell of a name that has to be saved, if it has to be.

        With `selections`, only the variables, elements and sequences that they name are written.
        """
        self._machine, self._variable, self._formulas = machine, variable, formulas
        self._selections = selections
        self._variables: dict[str, str] = {}
        self._elements: dict[Element, str] = {}
        self._owners: dict[str, Element] = {}  # slicing can leave two elements with one name
        self._sequences: list[str] = []

    def add(self, name: str, new_name: str, with_beam: bool) -> None:
        sequence = self._flat(name)
        head = f"{new_name}: sequence, l{self._setting(sequence.length)}"
        lines = [head + ("" if sequence.refer == "centre" else f", refer = {sequence.refer}") + ";"]
        for placement in sequence.placements:
            if isinstance(placement.item, Element):
                self._claim_name(placement.item)
        for placement in sequence.placements:
            item = placement.item
            if isinstance(item, Element) and not item.name.endswith(("$start", "$end")):
                self._define(item)
                origin = f", from = {placement.origin}" if placement.origin else ""
                offsets = "".join(self._offsets(item, placement.misalignment))
                lines.append(f"  {item.name}, at{self._setting(placement.at)}{origin}{offsets};")
        if self._is_selected(name, None):
            self._sequences += [*lines, "endsequence;"]
        if with_beam:
            own = new_name if name in self._machine.beams else None
            self._sequences.append(beam_text(self._machine.beam(name), own))

    def _offsets(self, element: Element, misalignment: Misalignment) -> Iterator[str]:
        """Write a misalignment, even a zero one where it would otherwise be the element's own."""
        for name, value in zip(OFFSETS, misalignment or repeat(0.0), strict=False):
            if value or (element.value(name) and element.type.misalignable):
                yield f", {name}{self._setting(value)}"

    def lines(self, bare: bool) -> Iterator[str]:
        if not bare:
            for name, text in self._variables.items():
                if self._is_selected(name, "variable"):
                    yield text
            chosen = {each for each in self._elements if self._is_selected(each.name, each)}
            for element in reversed(self._elements):  # a class comes before its members
                if element in chosen and element.parent is not None:
                    chosen.add(element.parent)
            yield from (text for each, text in self._elements.items() if text and each in chosen)
        yield from self._sequences

    def _is_selected(self, name: str, item: Element | str | None) -> bool:
        return not self._selections or any(
            selection._replace(class_name=None).accepts(name, None)
            if selection.class_name == item
            else selection.accepts(name, item if isinstance(item, Element) else None)
            for selection in self._selections
        )

    def _flat(self, name: str) -> Sequence:
        sequence = self._machine.as_sequence(name)
        if not any(isinstance(placement.item, Sequence) for placement in sequence.placements):
            return sequence
        reader = GeometryReader(self._machine.rbarc)
        elements, _, centres, misalignments = flatten(sequence, reader)
        flat = Sequence(name, reader.length(sequence))
        flat.placements = list(map(Placement, elements, centres, repeat(None), misalignments))
        return flat

    def _claim_name(self, element: Element) -> None:
        owner = self._owners.setdefault(element.name, element)
        if owner.type is not element.type or bool(owner.value("l")) != bool(element.value("l")):
            raise Skipped(
                f"'{element.name}' cannot be saved both sliced and unsliced",
                hint="save one sequence at a time, and flatten it before makethin",
            )

    def _serves_as_class(self, parent: Element, element: Element) -> bool:
        return (
            parent.type is element.type
            and not parent.is_a(element.name)
            and self._owners.setdefault(parent.name, parent) is parent
        )

    def _define(self, element: Element) -> None:
        if element in self._elements or element.name in ELEMENT_TYPES:
            return
        self._elements[element] = ""
        parent, inherited = element.parent, dict[str, Attribute](element.type.defaults)
        if parent is not None and self._serves_as_class(parent, element):
            self._define(parent)
            inherited = parent.attributes
        else:
            parent = None
        settings = [f"{element.name}: {(parent or element.type).name}"]
        # What the class gained after this element was defined has to be undone.
        undone = {name: _unset(element, name, value) for name, value in inherited.items()}
        for name, value in (undone | element.attributes).items():
            if value != inherited.get(name):
                if isinstance(value, tuple) and parent is not None:
                    value += (0.0,) * (len(parent.array(name)) - len(value))
                settings.append(self.attribute_text(name, value))
        del self._elements[element]
        self._elements[element] = ", ".join(settings) + ";"

    def attribute_text(self, name: str, value: Attribute) -> str:
        if isinstance(value, str):
            return f"{name} = '{value}'" if '"' in value else f'{name} = "{value}"'
        if isinstance(value, tuple):
            operator = ":=" if any(map(self._is_formula, value)) else "="
            return f"{name} {operator} {{{', '.join(map(self._text, value))}}}"
        if name in FLAGS:
            return f"{name} = {'true' if current(value) else 'false'}"
        return name + self._setting(value)

    def _is_formula(self, value: Value) -> bool:
        return self._formulas and isinstance(value, Cell) and value.formula is not None

    def _setting(self, value: Value) -> str:
        return f" {':=' if self._is_formula(value) else '='} {self._text(value)}"

    def _text(self, value: Value) -> str:
        if not (self._formulas and isinstance(value, Cell) and value.formula is not None):
            return repr(float(current(value))).removesuffix(".0")
        for name in value.formula.names:
            if name not in self._variables and (cell := self._variable(name)) is not None:
                self._variables[name] = ""
                self._variables[name] = f"{name}{self._setting(cell)};"
        return value.formula.text


def _unset(element: Element, name: str, like: Attribute) -> Attribute:
    if isinstance(like, str):
        return ""
    return () if isinstance(like, tuple) else element.type.defaults.get(name, 0.0)


def beam_text(beam: Beam, sequence: str | None) -> str:
    settings = ["beam", f"particle = {beam.particle}"]
    if sequence is not None:
        settings.append(f"sequence = {sequence}")
    settings += (f"{name} = {beam.values[name]!r}" for name in _SAVED_OF_BEAM)
    if beam.values["radiate"]:
        settings.append("radiate")
    return ", ".join(settings) + ";"
