"""The files of a deck, as a worker keeps them from one task to the next."""

from __future__ import annotations

from madmatch.syntax.reader import Block
from madmatch.syntax.source import Source


class Library:
    """Each task reads its files anew. What has the same content is not parsed again."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[str, str], Block] = {}

    def parsed(self, path: str, name: str, text: str) -> Block:
        """`name` is what messages call the file."""
        block = self._blocks.get((path, name))
        if block is None or block.source.shown != text:
            block = self._blocks[path, name] = Block(Source.of(name, text), keep=True)
        return block
