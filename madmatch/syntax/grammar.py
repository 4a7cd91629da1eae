"""The Lark grammar, used on one shape at a time: a string with a character for each token."""

from __future__ import annotations

import pickle
import re
import zlib
from collections.abc import Callable, Container
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from madmatch.syntax import lalr
from madmatch.syntax.ast import Shape, Slot

START_RULES = ["statement", "expression", "array", "scan", "relation", "range", "members"]
_TOKENS_KEPT = 100_000  # a loop can paste new names and numbers without end
_PACKAGED = Path(__file__).with_name("madx.lark")
_IN_CHECKOUT = Path(__file__).parents[2] / "grammar" / "madx.lark"


class Rejected(Exception):
    """The grammar does not allow the token in `slot`, which may be one past the last."""

    def __init__(self, slot: Slot) -> None:
        self.slot = slot


class _Codes(dict[str, str]):
    """The character that stands for each token in a shape."""

    def __init__(self, grammar: Grammar) -> None:
        self._keywords = {word: grammar.code[name] for word, name in grammar.keywords.items()}
        super().__init__(self._keywords)
        self._grammar = grammar

    def __missing__(self, token: str) -> str:
        if len(self) > _TOKENS_KEPT:
            self.clear()
            self.update(self._keywords)
        found = self._grammar.classifier.match(token)
        assert found is not None and found.lastgroup is not None
        code = self[token] = self._grammar.code[found.lastgroup]
        return code


class Grammar:
    def __init__(self, tables: lalr.Tables) -> None:
        self._tables, self.keywords, terminals = tables, tables["keywords"], tables["terminals"]
        self.code = {name: chr(ord("A") + i) for i, (name, *_) in enumerate(terminals)}
        self._terminal = {code: name for name, code in self.code.items()}
        self._keyword_codes = {self.code[name] for name in self.keywords.values()}
        ranked = sorted((each for each in terminals if each[2]), key=lambda each: -each[2])
        # OTHER matches any one character, so splitting needs no other pattern of that width.
        splitting = [pattern for name, pattern, _, is_long in ranked if is_long or name == "OTHER"]
        self.token = re.compile(rf"\s*+({'|'.join(splitting)})")
        self.classifier = re.compile("|".join(f"(?P<{n}>{p})" for n, p, _, _ in ranked))
        patterns = {name: pattern for name, pattern, _, _ in terminals}
        self._operand = f"({patterns['NAME']}|{patterns['NUMBER']})"
        self._codes = _Codes(self)

    @cached_property
    def operand(self) -> re.Pattern[str]:
        """Matches a name or a number."""
        return re.compile(self._operand)

    def shape_of(self, tokens: list[str]) -> Shape:
        return "".join(map(self._codes.__getitem__, tokens))

    def terminal(self, code: str) -> str:
        return "NAME" if code in self._keyword_codes else self._terminal[code]

    def parse(
        self,
        shape: Shape,
        first: Slot,
        rule: str,
        build: Callable[[str, list[Any]], Any],
        commas: Container[Slot] = (),
    ) -> Any:
        """Parse a shape by `rule`, and `build` each node of its tree. Raises `Rejected`.

        A comma is supplied before each slot in `commas`.
        """
        furthest = first
        # No word is reserved, so the first token, or all of them, may have to be read as names.
        for leading_names in (0, 1, len(shape)):
            parser = lalr.Parser(self._tables, rule, build)
            try:
                return self._feed(parser, shape, first, first + leading_names, commas)
            except Rejected as rejected:
                furthest = max(furthest, rejected.slot)
        raise Rejected(furthest)

    def _feed(
        self,
        parser: lalr.Parser,
        shape: Shape,
        first: Slot,
        keywords_from: Slot,
        commas: Container[Slot],
    ) -> Any:
        slot = first
        try:
            for slot, code in enumerate(shape, first):
                if slot in commas:
                    parser.feed(lalr.Token("COMMA", slot))
                name = self._terminal[code]
                if code in self._keyword_codes and (
                    slot < keywords_from or not parser.allows(name)
                ):
                    name = "NAME"
                parser.feed(lalr.Token(name, slot))
            slot = first + len(shape)
            return parser.finish()
        except lalr.Unexpected:
            raise Rejected(slot) from None


def grammar_text() -> str:
    return (_PACKAGED if _PACKAGED.exists() else _IN_CHECKOUT).read_text(encoding="utf-8")


def _tables_path(text: str) -> Path:
    digest = zlib.crc32(f"{text}{START_RULES}{list(lalr.Tables.__annotations__)}".encode())
    return _PACKAGED.with_name(f"madx-{digest:08x}.tables")


def save_tables() -> Path:
    """Save the parser's tables at build time: the analysis takes longer than a small deck."""
    for outdated in _PACKAGED.parent.glob("madx-*.tables"):
        outdated.unlink()
    path = _tables_path(grammar_text())
    path.write_bytes(pickle.dumps(lalr.analyse(grammar_text(), START_RULES), protocol=5))
    return path


@cache
def grammar() -> Grammar:
    text = grammar_text()
    try:
        return Grammar(pickle.loads(_tables_path(text).read_bytes()))
    except FileNotFoundError:  # the grammar has changed since the package was built
        return Grammar(lalr.analyse(text, START_RULES))


def is_name(text: str) -> bool:
    found = grammar().classifier.fullmatch(text)
    return found is not None and found.lastgroup == "NAME"
