"""What one run of a scan yields: its printed text, its warnings and its collected columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, Message, Suggestion
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import explained
from madmatch.interpreter.lint import set_names, unset_names
from madmatch.interpreter.output import StyledLine
from madmatch.interpreter.scope import Deferred, Scope
from madmatch.modules import COMMANDS
from madmatch.report.terminal import message_lines
from madmatch.source import Position, Source, clean
from madmatch.syntax.reader import fragment

_PARTICULARS = re.compile(r"'[^']*'|[-+.\d]+(?:e[-+]?\d+)?|\b(?:nan|inf)\b")
_LINES_HELD = 1000

_LABELLED = re.compile(r"\s*([a-z_][\w.]*)\s*:?=(?!=)(.*)", re.ASCII | re.DOTALL | re.IGNORECASE)
_PLAIN = re.compile(r"[a-z_][\w.]*(?:->\w+)?", re.ASCII)


class Notice(NamedTuple):
    """A message that is ready to show. A `Message` would take its whole file along."""

    key: str  # the same for one fault in all runs, whichever names and numbers it quotes
    lines: tuple[StyledLine, ...]
    is_warning: bool

    @classmethod
    def of(cls, message: Message) -> Notice:
        gist, is_warning = message.text, message.severity == "warning"
        if message.position:
            gist = _PARTICULARS.sub("", gist)
            if is_warning:
                gist = gist.partition(":")[0]  # the reason follows, such as the unstable planes
        return cls(f"{message.position} {gist}", tuple(message_lines(message)), is_warning)


class Transcript:
    """A run's `Output`. It makes its `file` only if the deck prints, and leaves out summaries."""

    def __init__(self, file: Path | None) -> None:
        self._file = file
        self._held: list[str] = []
        self.notices: list[Notice] = []

    def print(self, text: str) -> None:
        self._held.append(f"{text}\n")
        if len(self._held) >= _LINES_HELD:
            self.flush()

    def report(self, lines: Iterable[StyledLine]) -> None:
        pass

    def warn(self, message: Message) -> None:
        self.notices.append(Notice.of(message))

    def flush(self) -> None:
        held, self._held = self._held, []
        if held and self._file is not None:
            with explained("write", str(self._file)):
                self._file.parent.mkdir(parents=True, exist_ok=True)
                with self._file.open("a", encoding="utf-8", errors="replace") as file:
                    file.writelines(held)


class Collected(NamedTuple):
    column: str
    expression: str

    @classmethod
    def checked(cls, column: str | None, expression: str) -> Collected:
        """Validate an expression and its column. By default `table(summ, q1)` gets `summ_q1`."""
        expression = " ".join(clean(expression).split())
        if column is None and _PLAIN.fullmatch(expression):
            column = expression
        elif column is None:
            words = re.findall(r"(?!table\b)\b[a-z]\w*(?:\.\w+)*", expression, re.ASCII)
            column = "_".join(words)[:40] or "value"
        elif not _PLAIN.fullmatch(column.lower()):
            raise DeckError(f"'{column}' cannot be the name of a column")
        collected = cls(column.lower(), expression)
        run = Interpreter(COMMANDS, Transcript(None))
        with run.located_at(collected.position):
            collected._formula(run)
        return collected

    @property
    def position(self) -> Position:
        return Position(Source.of(f"<{self.column}>", self.expression), 0)

    def _formula(self, run: Interpreter) -> Deferred:
        statement, phrase = fragment(self.expression, self.position)
        if not phrase.shape:
            raise DeckError("an expression is missing")
        return Deferred(run, statement, phrase)

    def value(self, run: Interpreter) -> float:
        """Evaluate the expression. An unset name is an error, since a 0 would pass for a result."""
        with run.located_at(self.position):
            formula = self._formula(run)
            statement = formula.statement
            for name, place in unset_names(run, statement, formula.phrase, through_formulas=False):
                hint = Suggestion(name, set_names(run))
                raise DeckError(f"the deck has not set '{name}'", place, hint)
            return plain(Scope(run, statement).evaluate(formula.phrase))


def parse_collected(text: str) -> Iterator[Collected]:
    """Parse a list in which each entry is `expression` or `column=expression`."""
    for entry in _entries(text):
        labelled = _LABELLED.fullmatch(entry)
        yield Collected.checked(*((labelled[1], labelled[2]) if labelled else (None, entry)))


def _entries(text: str) -> Iterator[str]:
    """Split at the commas outside brackets, since those inside belong to a function."""
    depth = start = 0
    for index, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            yield text[start:index]
            start = index + 1
    yield text[start:]
