"""Macros, which replace text before it is parsed."""

from __future__ import annotations

import re
from collections.abc import Callable

from madmatch.errors import DeckError
from madmatch.source import Position, Source, clean
from madmatch.syntax.reader import Block

_LONGEST_EXPANSION = 10_000_000
_EXPANSIONS_KEPT = 256
# MAD-X ends an argument at any operator, not only at a comma.
_ARGUMENT = re.compile(
    r""" "[^"]*" | '[^']*'
      | \$\s*(?P<variable>[a-z_][\w.$]*)
      | (?:(?<![^\s,(])[-+])?(?:\d+\.?\d*|\.\d+)[ed][-+]\d+
      | [a-z_][\w.$%]*\s*->\s*[\w.]+
      | (?:(?<![^\s,(])[-+])?[^\s,()+\-*/^=<>\[\]{}]+
      | [^\s,()]""",
    re.VERBOSE,
)


class Macro:
    def __init__(self, name: str, formals: tuple[str, ...], body: Block) -> None:
        self.name, self.formals, self.body = name, formals, body
        self._expansions: dict[tuple[str, ...], Block] = {(): body}

    def expand(self, arguments: tuple[str, ...]) -> Block:
        """Return the body with each formal in turn replaced by its argument, even inside words."""
        arguments = arguments[: len(self.formals)]
        if arguments not in self._expansions:
            if len(self._expansions) > _EXPANSIONS_KEPT:
                self._expansions = {(): self.body}
            text, origin = self.body.text, self.body.source
            for formal, argument in zip(self.formals, arguments, strict=False):
                if len(text) + text.count(formal) * len(argument) > _LONGEST_EXPANSION:
                    raise DeckError(
                        f"macro '{self.name}' expands to over {_LONGEST_EXPANSION:,} characters"
                    )
                text = text.replace(formal, argument)
            source = Source(origin.name, clean(text), text, Position(origin, self.body.start))
            self._expansions[arguments] = Block(source)
        return self._expansions[arguments]


def split_arguments(text: str, value_of: Callable[[str], float]) -> tuple[str, ...]:
    """Split the text of a macro's arguments.

    `$name` becomes the variable's value, truncated to an integer. Quotes stay.
    """

    def argument(found: re.Match[str]) -> str:
        if found["variable"]:
            value = value_of(found["variable"])
            return str(int(value)) if value - value == 0 else str(value)
        return found[0]

    return tuple(map(argument, _ARGUMENT.finditer(text)))
