"""Colours the input as the interpreter will read it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import groupby

from prompt_toolkit.document import Document
from prompt_toolkit.formatted_text import StyleAndTextTuples
from prompt_toolkit.lexers import Lexer

from madmatch.interpreter.executor import Interpreter
from madmatch.syntax.grammar import grammar
from madmatch.syntax.source import clean

STYLES = {
    "command": "ansiblue bold",
    "class": "ansicyan bold",
    "attribute": "ansicyan",
    "number": "ansimagenta",
    "string": "ansigreen",
    "comment": "ansibrightblack italic",
}
_LONGEST = 50_000  # characters; it is done again at each key


class Highlighter(Lexer):
    def __init__(self, run: Interpreter) -> None:
        self._run = run

    def lex_document(self, document: Document) -> Callable[[int], StyleAndTextTuples]:
        text = document.text
        if len(text) > _LONGEST:
            return lambda number: [("", document.lines[number])]
        styles = list(self._styles(text))

        def line(number: int) -> StyleAndTextTuples:
            start = document.translate_row_col_to_index(number, 0)
            pairs = zip(styles[start:], document.lines[number], strict=False)
            return [
                (style and f"class:{style}", "".join(character for _, character in run))
                for style, run in groupby(pairs, key=lambda pair: pair[0])
            ]

        return line

    def _styles(self, text: str) -> Iterator[str]:
        """One for each character."""
        found = list(grammar().token.finditer(clean(text)))
        tokens, done = [";", *(each[1] for each in found), ";"], 0
        for index, each in enumerate(found):
            yield from ["comment"] * (each.start(1) - done)
            yield from [self._style(*tokens[index : index + 3])] * len(each[1])
            done = each.end()
        yield from ["comment"] * (len(text) - done)

    def _style(self, before: str, token: str, after: str) -> str:
        if token[0] in "\"'":
            return "string"
        if token.lstrip(".")[:1].isdigit():
            return "number"
        if after in ("=", ":=", "<", ">") and before == ",":
            return "attribute"
        if before not in (";", "{", "}", ":"):
            return ""
        if token in grammar().keywords or (self._run.declaration(token) and after not in "=:="):
            return "command"
        return "class" if token in self._run.state.machine.elements and after != ":" else ""
