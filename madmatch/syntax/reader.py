"""Splits source text into statements and blocks.

Reading never fails: text that is not a statement becomes an `Invalid` node, which matters only if
it is reached. Decks keep notes after `stop`, and a macro's body need not parse before expansion.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

from madmatch.errors import DeckError, ParseError
from madmatch.source import QUOTED, Position, Source
from madmatch.syntax import ast, parser
from madmatch.syntax.ast import Phrase, Slot
from madmatch.syntax.grammar import grammar
from madmatch.syntax.tokenizer import Tokenizer, masked, scan

_UP_TO_PUNCTUATION = re.compile(rf"""[\s;]*+((?:[^;{{}}"']++|{QUOTED}|["'])*+)(.?)""")
_BLOCK_HEAD = re.compile(
    r"(?:(?:if|elseif|else\s+if|while)\s*\(.*|else\s*|.*[:)]\s*macro\s*(?::?\s*=\s*)?)", re.S
)
_BRACE = re.compile(rf"[{{}}]|{QUOTED}")
_UP_TO_SEMICOLON = re.compile(rf"""(?:[^;{{}}"']++|{QUOTED}|["']|\{{[^;{{}}]*\}}|\{{)*+""")
_ARRAY = re.compile(r"\{[^;{}]*\}")
_LONGEST_SCANNED = 20_000  # characters; in a longer block, the cache of token layouts pays
_LONGEST_KEPT = 500_000  # characters; a longer block is a lattice file, which is read once


class Statement:
    """A syntax tree, with the tokens that fill its slots and their place in the source."""

    __slots__ = ("body", "ended", "node", "offset", "source", "tokens")

    def __init__(
        self,
        node: ast.Node,
        tokens: list[str],
        source: Source,
        offset: int,
        body: Block | None = None,
        ended: bool = True,
    ) -> None:
        self.node, self.tokens, self.source, self.offset = node, tokens, source, offset
        self.body, self.ended = body, ended  # by a `;`, if it needs one

    def position(self, start: Slot = 0, stop: Slot | None = None) -> Position:
        """Return the position of one token, or of those from `start` up to `stop`."""
        last = min(start + 1 if stop is None else stop, len(self.tokens))
        found = list(islice(grammar().token.finditer(self.source.text, self.offset), last))
        if not found:
            return Position(self.source, self.offset)
        begin = found[min(start, last - 1)].start(1)
        return Position(self.source, begin, found[-1].end() - begin)

    @property
    def end(self) -> int:
        """The offset after its last token, or of the brace that closes its block."""
        last = self.position(len(self.tokens) - 1)
        return last.offset + last.length if self.body is None else self.body.stop

    def text(self, phrase: Phrase) -> str:
        """Return the phrase's text without its blanks."""
        return "".join(self.tokens[phrase.start : phrase.stop])

    def unexpected(self, slot: Slot, stop: Slot | None = None) -> ParseError:
        """Make the error for a token that the grammar rejects, in a phrase ending before `stop`."""
        if self.tokens[-2:] == ["/", "*"] and not self.ended:
            position = self.position(len(self.tokens) - 2, len(self.tokens))
            return ParseError(
                "this comment is never closed, and hides the rest of the file", position
            )
        if self.tokens[0] == "#":
            return self._hash_comment()
        if slot >= (len(self.tokens) if stop is None else stop):
            return ParseError(
                f"something is missing after '{self.tokens[slot - 1]}'", self.position(slot - 1)
            )
        if odd := self.odd_character():
            return odd
        token, position = self.tokens[slot], self.position(slot)
        # In `a = 1 ⏎ b = 2` the fault shows at `b`, or only at the second `=`.
        for start in range(slot, max(slot - 3, 0), -1):
            if self.starts_a_line(start) and self.tokens[start][0].isalpha():
                hint = f"is a ';' missing before '{self.tokens[start]}'?"
                return ParseError(f"unexpected '{token}'", position, hint)
        return ParseError(f"unexpected '{token}'", position)

    def _hash_comment(self) -> ParseError:
        _, start, length = self.position(0, len(self.tokens))
        lines = map(str.strip, self.source.text[start : start + length].splitlines())
        lost = " ".join(line for line in lines if line and not line.startswith("#"))
        text = "'#' starts no comment" + f", so this runs on through '{lost};'" * bool(lost)
        return ParseError(text, self.position(), "a comment starts with '!' or '//'")

    def odd_character(self) -> ParseError | None:
        """Make an error for the first non-ASCII character outside quotes, such as a curly quote."""
        for slot, token in enumerate(self.tokens):
            if len(token) == 1 and not token.isascii():
                name = unicodedata.name(token, f"U+{ord(token):04X}").lower()
                text = f"unexpected character '{token}' ({name})"
                return ParseError(text, self.position(slot), "retype it in plain ASCII")
        return None

    def starts_a_line(self, slot: Slot) -> bool:
        return not self.source.line_around(self.position(slot).offset)[0].strip()


class Block:
    """A stretch of source, which is split and parsed when it first runs."""

    def __init__(
        self,
        source: Source,
        start: int = 0,
        stop: int | None = None,
        depth: int = 0,
        keep: bool = False,
    ) -> None:
        """With `keep`, the block stays parsed however long it is, for a deck that runs often."""
        self.source, self.start, self._depth, self._keep = source, start, depth, keep
        self.stop = len(source.text) if stop is None else stop
        self._was_read = False

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.stop]

    def __iter__(self) -> Iterator[Statement]:
        if self._keep or self.stop - self.start <= _LONGEST_KEPT:
            return iter(self._statements)
        return self._read()

    @property
    def is_long_and_unread(self) -> bool:
        return self.stop - self.start > _LONGEST_SCANNED and not (self._keep or self._was_read)

    def remaining(self, shortcut: Callable[[int, int], int]) -> Iterator[Statement]:
        """Yield the statements that `shortcut` leaves.

        Before each, it gets the offsets of the rest of the block, and returns how far it has come.
        """
        self._was_read = self.stop - self.start <= _LONGEST_KEPT  # and is kept the next time
        return self._read(shortcut)

    @cached_property
    def _statements(self) -> list[Statement]:
        self._was_read = True
        return list(self._read())

    def _read(self, shortcut: Callable[[int, int], int] | None = None) -> Iterator[Statement]:
        source, text, offset, stop = self.source, self.source.text, self.start, self.stop
        tokenizer = Tokenizer() if stop - offset > _LONGEST_SCANNED and not shortcut else None
        mask = masked(text) if tokenizer else ""
        while found := _UP_TO_PUNCTUATION.match(
            text, shortcut(offset, stop) if shortcut else offset, stop
        ):
            (start, end), mark, offset = found.span(1), found[2], found.end()
            body = None
            if mark == "{" and _opens_block(text, start, end, stop):
                closing = _closing_brace(text, end, stop)
                if closing is None:
                    yield Statement(ast.Invalid(0, "this '{' is never closed"), ["{"], source, end)
                    return
                if self._depth >= parser.DEEPEST_BRACKETS:
                    yield Statement(parser.TOO_DEEP, ["{"], source, end)
                    return
                body = Block(source, end + 1, closing, self._depth + 1, self._keep)
                offset = closing + 1
            elif mark == "{":
                rest = _UP_TO_SEMICOLON.match(text, end, stop)
                assert rest is not None
                end = offset = rest.end()
                mark = "{" if end < stop else ""

            written = text[start:end].rstrip()
            node, tokens = (
                tokenizer.scan(written, mask[start : start + len(written)])
                if tokenizer
                else scan(written)
            )
            if tokens:
                if body is not None and isinstance(node, ast.Command | ast.Assignment):
                    node = ast.Invalid(0, "only if, elseif, else, while and macro take a block")
                yield Statement(node, tokens, source, start, body, ended=bool(mark))
            elif body is not None:
                yield Statement(ast.Invalid(0, "this block has no head"), ["{"], source, end)
            if mark == "}":
                yield Statement(ast.Invalid(0, "this '}' closes nothing"), ["}"], source, end)
            elif not mark:
                return


def _opens_block(text: str, start: int, brace: int, stop: int) -> bool:
    """Whether a brace opens a block of statements, rather than an array.

    Statements in braces stay together even if their head is misspelt, and go with it.
    """
    if _BLOCK_HEAD.fullmatch(text, start, brace):
        return True
    return not (_ARRAY.match(text, brace, stop) or text[start:brace].rstrip().endswith("="))


def _closing_brace(text: str, opening: int, stop: int) -> int | None:
    depth = 0
    for found in _BRACE.finditer(text, opening, stop):
        depth += (found[0] == "{") - (found[0] == "}")
        if not depth:
            return found.start()
    return None


def fragment(text: str, where: Position) -> tuple[Statement, Phrase]:
    """Parse text that stands in for the source at `where`, such as the inside of a string."""
    source = Source(where.source.name, text, text, where)
    tokens = grammar().token.findall(text.rstrip())
    shape = grammar().shape_of(tokens)
    if parser.statement(shape) is parser.TOO_DEEP:
        raise DeckError(parser.TOO_DEEP.problem, where)
    return Statement(parser.statement(shape), tokens, source, 0), Phrase(0, len(tokens), shape)


def number(token: str) -> float:
    """Return the value of a NUMBER token."""
    try:
        return float(token)
    except ValueError:
        return float.fromhex(token) if "x" in token else float(token.replace("d", "e").rstrip("e"))
