"""Where the output of a deck goes when Python runs it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import TextIO

from madmatch.errors import Message
from madmatch.interpreter.output import StyledLine
from madmatch.report.terminal import Terminal


class Streams:
    """Output that looks up the standard streams each time, as notebooks and tests replace them."""

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []
        self.progress: Callable[[str], None] | None = None  # shows it in place of the terminal
        self.reset()

    def reset(self) -> None:
        """Go back to the standard streams."""
        self._out: TextIO | None = None
        self._err: TextIO | None = None
        self._discards = False
        self._last: tuple[tuple[TextIO, TextIO], Terminal] | None = None

    def redirect(
        self, out: TextIO | None = None, err: TextIO | None = None, discards: bool = False
    ) -> None:
        """If `out` `discards` its text, no summary is computed for it."""
        self._out, self._err, self._last = out or self._out, err or self._err, None
        self._discards |= discards

    def _terminal(self) -> Terminal:
        streams = self._out or sys.stdout, self._err or sys.stderr
        if self._last is None or self._last[0] != streams:
            self._last = streams, Terminal(*streams, self.quiet or self._discards)
        return self._last[1]

    def show(self, lines: Iterable[StyledLine]) -> None:
        self._terminal().show(lines)

    def show_live(self, text: str) -> None:
        if self.progress is None or self.quiet or self._discards:
            self._terminal().show_live(text)
        else:
            self.progress(text)

    def print(self, text: str) -> None:
        self._terminal().print(text)

    def report(self, lines: Iterable[StyledLine]) -> None:
        self._terminal().report(lines)

    def warn(self, message: Message) -> None:
        self.warnings.append(str(message))
        self._terminal().warn(message)

    def flush(self) -> None:
        self._terminal().flush()
