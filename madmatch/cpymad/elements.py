"""Elements as Python objects, and the list of all that are defined."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import total_ordering
from typing import Any

from madmatch.autodiff.dual import plain
from madmatch.cpymad import types
from madmatch.cpymad.attributes import default_parameter, default_parameters
from madmatch.cpymad.commands import Command
from madmatch.cpymad.mappings import Namespace
from madmatch.cpymad.session import Session
from madmatch.cpymad.types import Parameter
from madmatch.cpymad.util import format_command
from madmatch.cpymad.variables import formula_text
from madmatch.expressions.cell import current
from madmatch.lattice import element as lattice
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.layout import boundary_marker
from madmatch.lattice.sequence import Sequence as PlacedSequence
from madmatch.modules.sequence.commands import Usage


def _parameter(
    element: lattice.Element, name: str, held: lattice.Attribute, inform: int
) -> Parameter:
    default = default_parameter(element.type, name)
    value: Any
    expr: Any = None
    if isinstance(held, str):
        value = held
    elif isinstance(held, tuple):
        value, expr = [plain(current(each)) for each in held], [formula_text(e, True) for e in held]
        if not isinstance(default.value, list):
            value, expr = (value[0], expr[0]) if held else (default.value, None)
        else:
            rest = default.value[len(held) :]
            value, expr = value + rest, expr + [None] * len(rest)
    else:
        value, expr = plain(current(held)), formula_text(held, True)
        if default.dtype < types.PARAM_TYPE_DOUBLE and math.isfinite(value):
            value = type(default.value)(value)
    return Parameter(name, value, expr, default.dtype, inform)


def _is_own(element: lattice.Element, name: str, held: lattice.Attribute) -> bool:
    """Tell whether an element that no statement defined, such as a slice, has its own value."""
    inherited = element.type.defaults if element.parent is None else element.parent.attributes
    return element.stated is None and held != inherited.get(name)


def _position(element: lattice.Element) -> dict[str, lattice.Attribute]:
    """Return the `at` and `from` of an element's definition, which its descendants inherit."""
    seen, ancestor = set(), element
    while "at" not in (ancestor.stated or ()) and ancestor.parent and ancestor not in seen:
        seen.add(ancestor)
        ancestor = ancestor.parent
    if "at" not in (ancestor.stated or ()) or ancestor.placement is None:
        return {}
    return {"at": ancestor.placement.at, "from": ancestor.placement.origin or ""}


class Element(Command):
    """An element as it was when it was looked up. To set an attribute changes the machine.

    Besides its attributes it has a `name`, a `length` along the orbit and an `index`. In a
    sequence it also has a `node_name`, the `position` of its entry, and its errors.
    """

    def __init__(
        self,
        madx: Session,
        element: lattice.Element,
        details: Mapping[str, Any] | None = None,
        placed: Mapping[str, lattice.Attribute] | None = None,
    ) -> None:
        """`placed` has the attributes of one occurrence in a sequence."""
        machine, stated = madx._run.state.machine, element.stated or ()
        held = {**element.attributes, **_position(element), **(placed or {})}
        own: dict[str, Parameter] = {}
        with madx._reading(element.name):
            if element in machine.frequencies:
                held["freq"] = machine.frequencies[element]()
            for name, value in held.items():
                if name in stated:
                    inform = stated.index(name) + 1
                elif name in ("at", "from"):
                    inform = int(name in (placed or ()) and value != "")
                else:
                    inform = int(_is_own(element, name, value))
                own[name] = _parameter(element, name, value, inform)
            length = 0.0 if element.type.thin else float(element.length(machine.rbarc))
        defaults = default_parameters(element.type)
        super().__init__(madx, element.name, lambda: defaults | own)
        self._element, self._details = element, {"length": length, **(details or {})}

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._details:
            return self._details[name]
        if name == "index":
            return GlobalElementList(self._madx).index(self._name)
        return super().__getattr__(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._details]

    def _dtype(self, key: str) -> int:
        if key in self._element.type.attributes:
            return default_parameter(self._element.type, key).dtype
        return super()._dtype(key)

    @property
    def base_type(self) -> Element:
        return Element(self._madx, self._madx._run.state.machine.elements[self._element.type.name])

    @property
    def parent(self) -> Element:
        """The element that this one was defined from. A base type is its own parent."""
        parent = self._element.parent
        return self.base_type if parent is None else Element(self._madx, parent)

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        return ArrayAttribute(self, list(value), name) if isinstance(value, list) else value

    def __delitem__(self, name: str) -> None:
        """Give an attribute the value that the parent has."""
        if self._name in ELEMENT_TYPES:
            raise NotImplementedError(f"'{self._name}' is a base type, and has no parent")
        value = self.parent[name]
        if isinstance(value, ArrayAttribute):  # a shorter array would leave the rest as it is
            value = [*value, *[0.0] * (len(self[name]) - len(value))]
        self[name] = value

    def __repr__(self) -> str:
        if self._name in ELEMENT_TYPES:
            return super().__repr__()
        values = {name: each.value for name, each in self.cmdpar.items() if each.inform}
        attributes = format_command(self, **values).removeprefix(self._name)
        return f"{self._name}: {(self._element.parent or self._element.type).name}{attributes}"


@total_ordering
class ArrayAttribute(Sequence[Any]):
    """The values of an array such as `knl`. To set one sends them all, without their formulas."""

    def __init__(self, element: Element, values: list[Any], name: str) -> None:
        self._element, self._values, self._name = element, values, name

    def __getitem__(self, index: Any) -> Any:
        return self._values[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        if not isinstance(index, slice):
            self._values += [0] * (index + 1 - len(self._values))
        self._values[index] = value
        self._element[self._name] = self._values

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: Any) -> Any:
        return self._values == (other._values if isinstance(other, ArrayAttribute) else other)

    def __lt__(self, other: Any) -> bool:
        return self._values < list(other)

    def __repr__(self) -> str:
        return repr(self._values)


def sequence_names(madx: Session) -> list[str]:
    """List the sequences. As in MAD-X, a line becomes one when it is used."""
    machine = madx._run.state.machine
    placed = (name for name, each in machine.beamlines.items() if isinstance(each, PlacedSequence))
    return list(dict.fromkeys((*placed, *machine.in_use)))


def checked_index(index: int, size: int) -> int:
    if not -size <= index < size:
        raise IndexError(f"there is no index {index} in a list of {size}")
    return index % size


class GlobalElementList(Namespace[Element]):
    """All elements, by name or by number."""

    def __init__(self, madx: Session) -> None:
        self._madx = madx

    def _title(self) -> str:
        return "the list of elements"

    def _markers(self) -> list[str]:
        return [name + end for name in sequence_names(self._madx) for end in ("$start", "$end")]

    def __getitem__(self, key: str | int) -> Element:
        if not isinstance(key, str):
            names = list(self)
            key = names[checked_index(key, len(names))]
        if key not in self:
            raise KeyError(f"there is no element {key!r}")
        name = key.lower()
        element = self._madx._run.state.machine.elements.get(name)
        return Element(self._madx, element or boundary_marker(name))

    def __contains__(self, name: object) -> bool:
        if not isinstance(name, str):
            return False
        name = name.lower()
        elements = self._madx._run.state.machine.elements
        return name in elements or ("$" in name and name in self._markers())

    def __iter__(self) -> Iterator[str]:
        state = self._madx._run.state
        ranks = {name: (rank, 1) for rank, name in enumerate(state.machine.elements)}
        # The markers at the ends of a sequence enclose the elements that were defined inside it.
        counts, last = state.of(Usage).element_counts, (len(ranks), len(ranks))
        for name in sequence_names(self._madx):
            for end, count in zip(("$start", "$end"), counts.get(name, last), strict=True):
                ranks.setdefault(name + end, (count, 0))
        return iter(sorted(ranks, key=ranks.__getitem__))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def index(self, name: str) -> int:
        if name not in self:
            raise ValueError(f"there is no element {name!r}")
        return list(iter(self)).index(name.lower())

    def __repr__(self) -> str:
        return "{" + ", ".join(self) + "}"
