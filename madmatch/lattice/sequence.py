"""Sequences, which place things at positions, and lines, which list them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import count
from typing import NamedTuple, TypeAlias

from madmatch.errors import DeckError
from madmatch.expressions.cell import Value
from madmatch.lattice.element import Element
from madmatch.recursion import deeply_recursive

Misalignment: TypeAlias = tuple[Value, ...]  # the `OFFSETS` of one placement, or none at all

REFER = {"entry": 0.0, "centre": 0.5, "center": 0.5, "exit": 1.0}  # as a fraction of the length
MOST_ELEMENTS = 5_000_000
_MOST_STEPS = 1_000_000  # members that are looked up; lines with arguments are not remembered


class Place(NamedTuple):
    """The `occurrence` of an element, or `#s`, `#e` or `#row`."""

    name: str
    occurrence: int = 1

    def __str__(self) -> str:
        return self.name if self.occurrence == 1 else f"{self.name}[{self.occurrence}]"


class Range(NamedTuple):
    first: Place
    last: Place

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}/{self.last}"


START, END = Place("#s"), Place("#e")
WHOLE = Range(START, END)


class Placement:
    """An element or a sub-sequence at its position in a sequence."""

    __slots__ = ("at", "item", "misalignment", "origin")

    def __init__(
        self,
        item: Element | Sequence,
        at: Value,
        origin: str | None = None,
        misalignment: Misalignment = (),
    ) -> None:
        self.item, self.at, self.origin, self.misalignment = item, at, origin, misalignment


class Sequence:
    __slots__ = ("framed", "length", "name", "placements", "refer", "refpos")

    def __init__(self, name: str, length: Value, refer: str = "centre", refpos: str | None = None):
        self.name, self.length, self.refer, self.refpos = name, length, refer, refpos
        self.placements: list[Placement] = []
        self.framed = True  # until an edit makes `$start` and `$end` members like the others


class Member(NamedTuple):
    """A member of a line: a name with any actual arguments or, with no name, a bracketed list."""

    name: str | None
    members: tuple[Member, ...] = ()
    times: int = 1  # negative for a reflection


class Line(NamedTuple):
    name: str
    formals: tuple[str, ...]
    members: tuple[Member, ...]


def expand_line(line: Line, find: Callable[[str], Line | list[Element]]) -> list[Element]:
    """List a line's elements. `find` gives the line or the elements that a name stands for."""
    expanded: dict[str, list[Element]] = {}
    open_lines: list[str] = []
    steps = count()

    def expand(members: tuple[Member, ...], actuals: Mapping[str, list[Element]]) -> list[Element]:
        elements: list[Element] = []
        for member in members:
            if next(steps) > _MOST_STEPS:
                raise DeckError(f"line '{line.name}' takes over {_MOST_STEPS:,} steps to expand")
            part = (
                expand(member.members, actuals) if member.name is None else named(member, actuals)
            )
            if len(elements) + abs(member.times) * len(part) > MOST_ELEMENTS:
                raise DeckError(
                    f"line '{line.name}' expands to more than {MOST_ELEMENTS:,} elements"
                )
            elements += (part[::-1] if member.times < 0 else part) * abs(member.times)
        return elements

    @deeply_recursive
    def named(member: Member, actuals: Mapping[str, list[Element]]) -> list[Element]:
        name = member.name or ""
        if name in actuals or name in expanded:
            return actuals[name] if name in actuals else expanded[name]
        found = find(name)
        if not isinstance(found, Line):
            return found
        if len(member.members) != len(found.formals):
            raise DeckError(
                f"line '{name}' takes {len(found.formals)} arguments, not {len(member.members)}"
            )
        arguments = [expand((argument,), actuals) for argument in member.members]
        if name in open_lines:
            raise DeckError(
                "circular line: " + " → ".join([*open_lines[open_lines.index(name) :], name])
            )
        open_lines.append(name)
        elements = expand(found.members, dict(zip(found.formals, arguments, strict=True)))
        open_lines.pop()
        if not found.formals:
            expanded[name] = elements
        return elements

    return named(Member(line.name), {})
