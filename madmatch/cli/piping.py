"""Reads a deck from a pipe, in pieces that can run before the rest has arrived."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator

from madmatch.syntax.reader import Block
from madmatch.syntax.source import Source, decode

_CHUNK = 1 << 20  # bytes


def arriving(descriptor: int, name: str, before_waiting: Callable[[], None]) -> Iterator[Source]:
    """Each piece is whole lines, and leaves no statement, brace or comment open."""
    held, line = b"", 1
    while True:
        before_waiting()
        chunk = os.read(descriptor, _CHUNK)
        held += chunk
        # In UTF-16 and UTF-32 a line does not end with one byte, so such a deck is read whole.
        end = (0 if b"\0" in held else held.rfind(b"\n") + 1) if chunk else len(held)
        source = Source.of(name, decode(held[:end]), line)
        if not chunk:
            yield source
            return
        if end and _is_complete(source):
            yield source
            held, line = held[end:], line + source.shown.count("\n")


def _is_complete(source: Source) -> bool:
    statements = list(Block(source))
    return not statements or (statements[-1].ended and statements[-1].tokens != ["{"])
