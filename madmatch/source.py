"""Deck text, and positions in it."""

from __future__ import annotations

import codecs
import io
import re
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

# A string runs over several lines only where a value is expected, and never past a line with a
# `;`, so that a stray quote cannot swallow statements.
QUOTED = r""""[^"\n]*"|'[^'\n]*'|"(?:(?<=[=,]")|(?<=[=,] "))[^";]*\n[^"\n]*\""""
_STRING_OR_COMMENT = re.compile(rf"{QUOTED}|![^\n]*|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_CONDITION = re.compile(r"\b(?:if|elseif|while)\s*\([^{};]*$")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")  # such as the mark of a file that was appended
_LONG = 100_000  # characters
_NOT_NEWLINE = re.compile(r"[^\n]")


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1 to text with plain line ends."""
    if encoding := _wide_encoding(data):
        text = data.decode(encoding, errors="replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.removeprefix("\ufeff").removesuffix("\x1a")  # DOS ends a file so
    return plain_lines(text)


def _wide_encoding(data: bytes) -> str | None:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    # With no mark, it shows in the zero that goes with each ASCII character.
    sample = data[:2000]
    for encoding, zeros in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return None


def plain_lines(text: str) -> str:
    return io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)


def clean(text: str) -> str:
    """Blank the comments and fold the case outside quotes, keeping every offset."""
    lowered = text.lower()
    if len(lowered) != len(text):
        lowered = text.replace("İ", "?").lower()
    pieces: list[str] = []
    done = 0
    search = _searcher(lowered)
    while found := search(done):
        start, end = found.span()
        if lowered[start] in "\"'":
            replacement = text[start:end]
        elif lowered.startswith("!=", start) and _inside_condition(lowered, start):
            replacement, end = "!=", start + 2
        elif lowered.startswith("/*", start):
            replacement = _NOT_NEWLINE.sub(" ", found[0])
            if not found[0].endswith("*/", 2):
                replacement = "/*" + replacement[2:]  # which no statement takes, so it is reported
        else:
            replacement = " " * (end - start)
        pieces += lowered[done:start], replacement
        done = end
    pieces.append(lowered[done:])
    return "".join(pieces)


def _searcher(text: str) -> Callable[[int], re.Match[str] | None]:
    """Return a search for the next string or comment.

    A lattice file may have none for megabytes, which `find` crosses far sooner than a pattern.
    """
    if len(text) < _LONG:
        return partial(_STRING_OR_COMMENT.search, text)
    upcoming = dict.fromkeys(('"', "'", "!", "//", "/*"), -1)

    def search(start: int) -> re.Match[str] | None:
        for opening, offset in upcoming.items():
            if offset < start:
                upcoming[opening] = text.find(opening, start) % (len(text) + 1)
        return _STRING_OR_COMMENT.search(text, min(upcoming.values()))

    return search


def _inside_condition(text: str, offset: int) -> bool:
    head = _CONDITION.search(text, text.rfind("\n", 0, offset) + 1, offset)
    return head is not None and head[0].count("(") > head[0].count(")")


class Source:
    """A file or a macro's expansion: `text` is cleaned, and `shown` is what messages quote."""

    def __init__(
        self, name: str, text: str, shown: str, start: Position | None = None, first_line: int = 1
    ) -> None:
        """`start` is where the text stands in another source."""
        self.name, self.text, self.shown, self._start = name, text, shown, start
        self._first_line = first_line

    @classmethod
    def of(cls, name: str, text: str, first_line: int = 1) -> Source:
        cleaned = clean(text)
        cleaned = cleaned if cleaned.isascii() else _INVISIBLE.sub(" ", cleaned)
        return cls(name, cleaned, text, first_line=first_line)

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *(found.end() for found in re.finditer("\n", self.shown))]

    def line_and_column(self, offset: int) -> tuple[int, int]:
        """Return the line and the column of `offset` in the file, both counted from 1."""
        line = bisect_right(self._line_starts, offset)
        column = offset - self._line_starts[line - 1] + 1
        if self._start is None:
            return self._first_line + line - 1, column
        first_line, first_column = self._start.line_and_column
        return first_line + line - 1, column + (first_column - 1 if line == 1 else 0)

    def line_around(self, offset: int) -> tuple[str, str]:
        """Return the text of the line before `offset`, and from there on."""
        start = self.shown.rfind("\n", 0, offset) + 1
        before = self.shown[start:offset]
        if start == 0 and self._start is not None:
            before = self._start.source.line_around(self._start.offset)[0] + before
        end = self.shown.find("\n", offset)
        return before, self.shown[offset : end if end >= 0 else None]


class Position(NamedTuple):
    source: Source
    offset: int
    length: int = 1

    @property
    def line_and_column(self) -> tuple[int, int]:
        return self.source.line_and_column(self.offset)

    def __str__(self) -> str:
        line, column = self.line_and_column
        return f"{self.source.name}:{line}:{column}"
