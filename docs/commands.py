"""Prints commands.md from the declarations of the commands. `make docs` runs it."""

import inspect
import itertools
import textwrap
from collections.abc import Iterable, Iterator

from madmatch.commands import SUPPORTED
from madmatch.commands.unsupported import CHANGING, OUTPUT_ONLY
from madmatch.runtime.declarations import Declaration

_FAMILIES = {
    "flow": "Flow",
    "settings": "Settings",
    "printing": "Printing",
    "files": "Files and the shell",
    "sequences": "Sequences and beams",
    "editing": "Editing a sequence",
    "slicing": "Slicing",
    "imperfections": "Errors",
    "tables": "Tables",
    "twiss": "Optics",
    "survey": "Survey",
    "match": "Matching",
    "constraints": "Constraints",
    "methods": "Methods",
    "tradeoff": "Trade-off curves",
}
_INTRODUCTION = """# Commands

`make docs` writes this page from the commands' declarations. Attributes mean what they do in MAD-X.
**Bold** ones are required. *Ignored* ones are accepted and change no number; *refused* ones would
change a number, and are errors.
"""


def _names(names: Iterable[str]) -> str:
    """Families such as re11 … re66 are shown by their ends."""
    shown = []
    for _, family in itertools.groupby(sorted(names), key=lambda name: name.rstrip("0123456789")):
        members = [f"`{name}`" for name in family]
        shown += members if len(members) < 4 else [f"{members[0]} … {members[-1]}"]
    return ", ".join(shown)


def _attributes(declaration: Declaration) -> Iterator[str]:
    signature = inspect.signature(declaration.function).parameters
    for name, parameter in declaration.parameters.items():
        default = getattr(signature.get(parameter.keyword), "default", None)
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


def page() -> Iterator[str]:
    yield _INTRODUCTION
    for module, family in itertools.groupby(SUPPORTED, key=lambda each: each.function.__module__):
        yield f"## {_FAMILIES[module.rpartition('.')[2]]}\n"
        yield "| Command | What it does | Attributes |\n|---|---|---|"
        yield from map(_row, family)
        yield ""
    yield "## Commands that madmatch lacks\n"
    yield "These would change the machine or a match, so they are errors:\n"
    yield textwrap.fill(_names(CHANGING), 100) + "\n"
    yield "These only produce output. They are skipped, and reading their tables is an error:\n"
    yield textwrap.fill(_names(OUTPUT_ONLY), 100)


if __name__ == "__main__":
    print("\n".join(page()))
