"""What `help` says, all of it from the declarations."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import groupby

from madmatch.interpreter.declarations import Declaration, Parameter
from madmatch.interpreter.output import StyledLine
from madmatch.physics.elements.declaration import ElementType
from madmatch.report.tables import wrapped, wrapped_list

_BLANK = StyledLine("")
_ALL = 1000
_LINK = re.compile(r"\[([^\]]*)\]\(([^)#]*)[^)]*\)")


def purpose(declaration: Declaration) -> str:
    """Without the marks that the reference page needs."""
    text = declaration.function.__doc__ or ""
    return " ".join(_LINK.sub(r"\1 (docs/\2)", text).replace("`", "").split())


def overview(declarations: Iterable[Declaration]) -> Iterator[StyledLine]:
    known = dict.fromkeys(each for each in declarations if each.group)
    for group, members in groupby(known, key=lambda each: each.group):
        names = ", ".join(name for each in members for name in each.names)
        yield from wrapped(names, f"{group:21}", " " * 21)
    yield _BLANK
    yield from wrapped(
        "'help vary' describes a command, 'help quadrupole' an element, and 'help functions' those."
    )


def command_help(declaration: Declaration) -> Iterator[StyledLine]:
    yield StyledLine(", ".join(declaration.names), "heading")
    yield from wrapped(purpose(declaration), "  ", "  ")
    if declaration.parameters:
        yield StyledLine("Attributes", "heading")
    forms = {name: _form(name, each) for name, each in declaration.parameters.items()}
    width = max(map(len, forms.values()), default=0) + 4
    for name, parameter in declaration.parameters.items():
        remarks = "; ".join(filter(None, [declaration.notes.get(name), _default(parameter)]))
        head = f"  {forms[name]}".ljust(width)
        yield from wrapped(remarks, head, " " * width) if remarks else [StyledLine(head.rstrip())]
    for title, names in (
        ("Quantities:", declaration.extra),
        ("Accepted, with no effect:", declaration.ignored),
        ("Refused:", declaration.unsupported),
    ):
        if names:
            yield from wrapped_list(title, abbreviated(names), _ALL)
    if declaration.example:
        yield StyledLine("Example", "heading")
        yield from (StyledLine(f"  {line}") for line in declaration.example.splitlines())


def _form(name: str, parameter: Parameter) -> str:
    return name if parameter.is_flag else f"{name}={parameter.kind}{', …' * parameter.is_list}"


def _default(parameter: Parameter) -> str | None:
    default = parameter.default
    if parameter.required:
        return "required"
    if default is None or default == "":
        return None
    if isinstance(default, bool):
        return f"default {'on' if default else 'off'}"
    return f"default {default:g}" if isinstance(default, float) else f"default {default}"


def abbreviated(names: Iterable[str], form: str = "{}") -> list[str]:
    """Families such as re11 … re66 are shown by their ends."""
    shown = []
    for _, alike in groupby(sorted(names), key=lambda name: name.rstrip("0123456789")):
        members = list(map(form.format, alike))
        shown += members if len(members) < 4 else [f"{members[0]} … {members[-1]}"]
    return shown


def element_help(kind: ElementType) -> Iterator[StyledLine]:
    yield StyledLine(kind.name, "heading")
    yield StyledLine(f"  An element{', which twiss takes as a drift' * (kind.model is None)}.")
    yield from wrapped_list("Attributes:", abbreviated(kind.attributes), _ALL)
