"""An element: a type, a line of ancestors, and attributes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeAlias

from madmatch.autodiff.dual import Number, plain
from madmatch.expressions.cell import Cell, Value, current
from madmatch.physics.elements.declaration import OFFSETS, ElementType
from madmatch.physics.elements.model import ElementModel

Attribute: TypeAlias = Value | str | tuple[Value, ...]


class ParameterSet(NamedTuple):
    """The values that the optics reads from an element, apart from its length."""

    model_name: str | None
    parameters: tuple[Value, ...]


class Position(Protocol):
    """A position in a sequence: `at` counts from its start, or from the centre of `origin`."""

    at: Value
    origin: str | None


@lru_cache(1000)
def _joined(earlier: tuple[str, ...], later: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(earlier + later))


class Element:
    """An element. It may share a cell with a formula, but never a cell that holds a number."""

    __slots__ = (
        "attributes",
        "former",
        "has_own_cells",
        "name",
        "parameter_set",
        "parent",
        "placement",
        "stated",
        "type",
    )

    def __init__(self, name: str, element_type: ElementType, parent: Element | None = None) -> None:
        self.name, self.type = name, element_type
        self.parent: Element | None = None
        self.placement: Position | None = None  # if it was defined inside a sequence
        self.parameter_set: ParameterSet | None = None  # once the optics has read it
        self.has_own_cells = False
        # If a statement defined it: the attributes that it was given, and did not inherit.
        self.stated: tuple[str, ...] | None = None
        # If other elements derive from it: its replaced values, which they may still hold.
        self.former: list[Attribute] | None = None
        if parent is None:
            self.attributes: dict[str, Attribute] = dict(element_type.defaults)
        else:
            self.inherit(parent)

    def inherit(self, parent: Element) -> None:
        """Start again as a copy of `parent`, which it does not follow afterwards."""
        attributes = parent.attributes.copy()
        if parent.has_own_cells:
            for name, value in attributes.items():
                if isinstance(value, Cell) and value.formula is None:
                    attributes[name] = float(value.value)
        if parent is not self:
            self.parent, parent.former = parent, parent.former or []
        self.type, self.attributes, self.parameter_set = parent.type, attributes, None
        self.stated = None

    def state(self, names: tuple[str, ...]) -> None:
        """Note that these attributes have been given anew."""
        if self.stated is not None:
            self.stated = _joined(self.stated, names)

    @property
    def model(self) -> ElementModel | None:
        """How it acts on the beam, or None if it is only a drift."""
        needed = self.type.drift_without
        return None if needed and not self.array(needed) else self.type.model

    def is_displaced(self) -> bool:
        """Tell whether it has an attribute of a permanent misalignment."""
        return not self.attributes.keys().isdisjoint(OFFSETS)

    def is_a(self, class_name: str) -> bool:
        ancestor: Element | None = self
        seen = set()  # a redefinition can close the line of ancestors into a loop
        while ancestor is not None and ancestor not in seen:
            if ancestor.name == class_name:
                return True
            seen.add(ancestor)
            ancestor = ancestor.parent
        return self.type.name == class_name

    def value(self, name: str) -> Value:
        """Return an attribute, or zero if it is not set or is not a single number."""
        value = self.attributes.get(name, 0.0)
        return 0.0 if isinstance(value, str | tuple) else value

    def array(self, name: str) -> tuple[Value, ...]:
        value = self.attributes.get(name)
        return value if isinstance(value, tuple) else ()

    def length(self, rbarc: bool) -> Number:
        """Return the length along the orbit. With `rbarc`, the `l` of an rbend is its chord."""
        length = current(self.value("l"))
        if rbarc and self.type.rectangular:
            half = plain(angle := current(self.value("angle"))) / 2
            if half and math.isfinite(half):
                arc_per_chord = half / math.sin(half)
                slope = arc_per_chord * (1 / half - 1 / math.tan(half)) / 2
                return length * (arc_per_chord + (angle - 2 * half) * slope)
        return length
