"""Faults in a user's deck, as opposed to faults in madmatch."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from madmatch.syntax.source import Position


class Message(NamedTuple):
    """Where, what, and what to do."""

    severity: str
    text: str
    position: Position | None = None
    hint: str | None = None
    callers: tuple[tuple[str, Position], ...] = ()  # innermost first


class DeckError(Exception):
    """The deck cannot go on. The interpreter adds the position if the raiser does not know it."""

    def __init__(self, text: str, position: Position | None = None, hint: str | None = None):
        super().__init__(text)
        self.text, self.position, self.hint = text, position, hint
        self.callers: tuple[tuple[str, Position], ...] | None = None

    @property
    def message(self) -> Message:
        return Message("error", self.text, self.position, self.hint, self.callers or ())


class ParseError(DeckError):
    """Text that does not follow the grammar."""


def suggestion(name: str, known: Iterable[str]) -> str | None:
    from difflib import get_close_matches

    close = get_close_matches(name, list(known), n=1, cutoff=0.7)
    return f"did you mean '{close[0]}'?" if close else None
