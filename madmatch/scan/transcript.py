"""What one run of a scan prints and warns of."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from madmatch.errors import Message
from madmatch.interpreter.files import explained
from madmatch.interpreter.output import StyledLine
from madmatch.report.terminal import message_lines

_PARTICULARS = re.compile(r"'[^']*'|[-+.\d]+(?:e[-+]?\d+)?|\b(?:nan|inf)\b")
_LINES_HELD = 1000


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
