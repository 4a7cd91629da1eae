"""The names that a deck could read, whichever way its conditions go."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path

from madmatch.check.walker import Walker
from madmatch.errors import DeckError, Suggestion, hint_text
from madmatch.expressions.compiler import Compiled
from madmatch.interpreter.declarations import Declaration
from madmatch.interpreter.files import Files
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement

_READING_BY_NAME = ("exec", "use_macro", "create", "select", "show")  # as in `$n`, or a column


class _Reader(Walker):
    def __init__(self, files: Files) -> None:
        super().__init__(files)
        self.read: set[str] = set()
        self.hooks.on_compile = self._note_names

    def _note_names(self, statement: Statement, compiled: Compiled) -> None:
        node, tokens = statement.node, statement.tokens
        if not (
            isinstance(node, ast.Assignment) and tokens[node.name] in self.state.variables.pins
        ):
            self.read.update(tokens[slot] for slot in compiled.names)

    def invoke(self, declaration: Declaration, statement: Statement, node: ast.Command) -> None:
        if declaration.names[0] in _READING_BY_NAME:
            for _, phrase in node.arguments:
                self.read.update(
                    t.lstrip("$") for t in statement.tokens[phrase.start : phrase.stop]
                )
        super().invoke(declaration, statement, node)


def readable_names(
    text: str, name: str, folder: Path, safe: bool, pins: Mapping[str, float]
) -> set[str]:
    files = Files(folder, safe)
    files.note_deck(name, folder / name)
    reader = _Reader(files)
    for pinned, value in pins.items():
        reader.state.variables.pin(pinned, value)
    reader.walk(text, name)
    return reader.read


def refuse_unreadable(unread: Iterable[str], readable: set[str]) -> None:
    for name in unread:
        if name not in readable:
            hint = hint_text(Suggestion(name, sorted(readable)))
            raise DeckError(f"'{name}' is pinned, but the deck never reads it", hint=hint)
