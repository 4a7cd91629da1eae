"""Writes commands.md and the end of compatibility.md from the declarations. `make docs` runs it."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

from madmatch.interpreter.declarations import Declaration
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.modules import COMMANDS
from madmatch.modules.unsupported import CHANGING, OUTPUT_ONLY
from madmatch.report.help import abbreviated

_FOLDER = Path(__file__).parent
_INTRODUCTION = """# Commands

`make docs` writes this page from the commands' declarations. Attributes mean what they do in MAD-X.
**Bold** ones are required. *Ignored* ones are accepted and change no number; *refused* ones would
change a number, and are errors.
"""


def _names(names: Iterable[str]) -> str:
    return ", ".join(abbreviated(names, "`{}`"))


def _attributes(declaration: Declaration) -> Iterator[str]:
    for name, parameter in declaration.parameters.items():
        default = parameter.default
        if parameter.required:
            yield f"**`{name}`**"
        else:
            has_default = default and isinstance(default, int | float | str)
            yield f"`{name}={default}`" if has_default else f"`{name}`"
    if declaration.extra:
        yield _names(declaration.extra)


def _row(declaration: Declaration) -> str:
    parts = [", ".join(_attributes(declaration))]
    for label, names in (("Ignored", declaration.ignored), ("Refused", declaration.unsupported)):
        if names:
            parts.append(f"*{label}:* {_names(names)}")
    purpose = " ".join((declaration.function.__doc__ or "").split())
    command = ", ".join(f"`{name}`" for name in declaration.names)
    return f"| {command} | {purpose} | {'<br>'.join(filter(None, parts))} |"


def _reference() -> Iterator[str]:
    yield _INTRODUCTION
    for group, members in itertools.groupby(COMMANDS.supported(), key=lambda each: each.group):
        yield f"## {group}\n"
        yield "| Command | What it does | Attributes |\n|---|---|---|"
        yield from map(_row, members)
        yield ""
    yield "[Compatibility](compatibility.md#commands) lists the commands that madmatch lacks."


def _compatibility() -> Iterator[str]:
    yield "`make docs` writes the rest of this page from the declarations."
    yield "The [reference](commands.md) has every attribute of the commands that run.\n"
    yield "| What madmatch does | Commands |\n|---|---|"
    for in_madx, treatment in ((True, "Runs them"), (False, "Adds them; decks keep these names")):
        names = (
            name for each in COMMANDS.supported() if each.in_madx is in_madx for name in each.names
        )
        yield f"| {treatment} | {_names(names)} |"
    yield f"| Skips them; to read their tables is an error | {_names(OUTPUT_ONLY)} |"
    yield f"| Stops, since they would change the machine or a match | {_names(CHANGING)} |"
    yield "\n| Command | Refused attributes | Attributes that change no number |\n|---|---|---|"
    for each in COMMANDS.supported():
        if each.unsupported or each.ignored:
            yield f"| `{each.names[0]}` | {_names(each.unsupported)} | {_names(each.ignored)} |"
    yield "\n## Elements\n"
    yield "| In `twiss` | Elements |\n|---|---|"
    groups: dict[str, list[str]] = {"Modelled": [], "A drift": [], "An error": []}
    for kind in ELEMENT_TYPES.values():
        groups["Modelled" if kind.model else "A drift" if kind.supported else "An error"].append(
            kind.name
        )
    for treatment, kinds in groups.items():
        yield f"| {treatment} | {_names(kinds)} |"


def pages() -> dict[Path, str]:
    compatibility = _FOLDER / "compatibility.md"
    written, heading, _ = compatibility.read_text(encoding="utf-8").partition("\n## Commands\n")
    return {
        _FOLDER / "commands.md": "\n".join([*_reference(), ""]),
        compatibility: "\n".join([written + heading, *_compatibility(), ""]),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
