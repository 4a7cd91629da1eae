"""Faults in a user's deck, as opposed to faults in madmatch."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from madmatch.source import Position

_MANY_NAMES = 500


class Message(NamedTuple):
    """Where, what, and what to do."""

    severity: str
    text: str
    position: Position | None = None
    hint: str | None = None
    callers: tuple[tuple[str, Position], ...] = ()  # innermost first

    def __str__(self) -> str:
        place = f"{self.position}: " if self.position else ""
        callers = "".join(f"\n  in {name}, called from {at}" for name, at in self.callers[:8])
        return place + self.text + (f" ({self.hint})" if self.hint else "") + callers


class Suggestion(NamedTuple):
    """A hint at the closest known name. It is slow to find, so that waits until it is shown."""

    name: str
    known: Iterable[str]


Hint: TypeAlias = str | Suggestion | None


def hint_text(hint: Hint) -> str | None:
    if not isinstance(hint, Suggestion):
        return hint
    from difflib import get_close_matches

    name, known = hint.name, list(hint.known)
    if len(known) > _MANY_NAMES:  # a typo leaves one of the two halves intact
        half = len(name) // 2
        known = [k for k in known if k.startswith(name[:half]) or k.endswith(name[half:])]
    close = get_close_matches(name, known, n=1, cutoff=0.7)
    return f"did you mean '{close[0]}'?" if close else None


class DeckError(Exception):
    """The deck cannot go on. The interpreter adds the position if the raiser does not know it."""

    def __init__(self, text: str, position: Position | None = None, hint: Hint = None):
        super().__init__(text)
        self.text, self.position, self.hint = text, position, hint
        self.callers: tuple[tuple[str, Position], ...] | None = None

    def __str__(self) -> str:
        return str(self.message)

    @property
    def file(self) -> str | None:
        return self.position and self.position.source.name

    @property
    def line(self) -> int | None:
        return self.position and self.position.line_and_column[0]

    @property
    def column(self) -> int | None:
        return self.position and self.position.line_and_column[1]

    @property
    def message(self) -> Message:
        return Message("error", self.text, self.position, hint_text(self.hint), self.callers or ())


class ParseError(DeckError):
    """Text that does not follow the grammar."""


class Skipped(DeckError):
    """A command that MAD-X gives up with a warning, after which the deck goes on."""


class SkippedResult(DeckError):
    """A look-up of something that a skipped command would have set."""

    def __init__(self, what: str, command: str) -> None:
        super().__init__(f"{what} would come from '{command}', which madmatch skipped")
        self.command = command


def message_of(error: BaseException, position: Position | None) -> Message:
    """Describe whatever has ended a run. `position` is that of the statement that was running."""
    if isinstance(error, DeckError):
        return error.message
    if isinstance(error, KeyboardInterrupt):
        text = "interrupted"
    elif isinstance(error, MemoryError):
        text = "out of memory"
    elif isinstance(error, OSError):
        text = error.strerror or str(error)
    else:
        text = f"a fault in madmatch stopped this: {error!r}"
    return Message("error", text, position)
