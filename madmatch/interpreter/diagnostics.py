"""Gives warnings their place and their chain of calls, and keeps each from being repeated."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from madmatch.errors import DeckError, Hint, Message, hint_text
from madmatch.interpreter.output import Output
from madmatch.source import Position, Source
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement

DEEPEST_NESTING = 1000  # of macros and called files
MOST_REPEATED = 3_000_000  # characters of macros and files that are open inside themselves
_MOST_OF_A_KIND = 10  # of the warnings at one place that start alike
_NUMBERS = re.compile(r"(?<![\w.])-?[\d.]*\d(?:e[+-]?\d+)?")


class CallStack:
    """The macros and files that are running, each with the statement that called it."""

    def __init__(self) -> None:
        self.depths: Counter[str] = Counter()  # how often each is open
        self._calls: list[tuple[str, Statement]] = []
        self._repeated = 0

    @contextmanager
    def calling(self, description: str, caller: Statement, length: int) -> Iterator[None]:
        """Enter a macro or a file that has `length` characters, unless it recurses without end."""
        hint, repeated = "does the recursion end?", length * bool(self.depths[description])
        if len(self._calls) >= DEEPEST_NESTING:
            raise DeckError(f"macros and files are nested over {DEEPEST_NESTING} deep", hint=hint)
        if self._repeated + repeated > MOST_REPEATED:
            text = f"{description} has recursed through over {MOST_REPEATED:,} characters"
            raise DeckError(text, hint=hint)
        self._calls.append((description, caller))
        self.depths[description] += 1
        self._repeated += repeated
        try:
            yield
        finally:
            self.depths[description] -= 1
            self._repeated -= repeated
            self._calls.pop()

    def positions(self) -> tuple[tuple[str, Position], ...]:
        """List the calls with their places, the innermost first."""
        return tuple((name, caller.position()) for name, caller in reversed(self._calls))


class Diagnostics:
    def __init__(self, output: Output, strict: bool) -> None:
        self.strict, self._output = strict, output
        self.calls = CallStack()
        self.skipped: Statement | None = None  # the last statement that was
        self.skip_reason = ""
        self.sources: dict[str, Source] = {}  # the files that have run
        self.frozen: dict[str, tuple[Statement, ast.Slot]] = {}  # attributes that read unset names
        self._warned: dict[tuple[str, tuple[int, int], str], set[str]] = {}

    def warn(self, text: str, position: Position, hint: Hint) -> None:
        """Give a warning once for its place, or raise it as an error if warnings are strict."""
        # A loop would repeat a warning without end, with other numbers or names in it.
        kind = (position.source.name, position.line_and_column, text.partition("'")[0][:20])
        given, wording = self._warned.setdefault(kind, set()), _NUMBERS.sub("0", text)
        if wording in given or len(given) >= _MOST_OF_A_KIND:
            return
        given.add(wording)
        if self.strict:
            raise DeckError(text, position, hint)
        callers = self.calls.positions()
        self._output.warn(Message("warning", text, position, hint_text(hint), callers))

    def locate(self, error: DeckError, statement: Statement) -> None:
        """Complete an error whose raiser did not know its place or its callers."""
        if error.position is None:
            error.position = statement.position()
        if error.callers is None:
            error.callers = self.calls.positions()

    def start_source(self, source: Source) -> None:
        """Let the places of a text warn again, since it may have changed under the same name."""
        self._warned = {kind: v for kind, v in self._warned.items() if kind[0] != source.name}
        self.sources[source.name] = source

    def forget_warnings(self) -> None:
        self._warned.clear()
