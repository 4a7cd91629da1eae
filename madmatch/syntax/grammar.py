"""The Lark grammar, used on one shape at a time: a string with a character for each token."""

from __future__ import annotations

import re
import zlib
from collections.abc import Container
from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedToken
from lark import __version__ as lark_version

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
    def __init__(self, lark: Lark) -> None:
        self._lark = lark
        terminals = [t for t in lark.terminals if t.name not in lark.lexer_conf.ignore]
        self.code = {terminal.name: chr(ord("A") + i) for i, terminal in enumerate(terminals)}
        self._terminal = {code: name for name, code in self.code.items()}
        self.keywords = {t.pattern.value: t.name for t in terminals if t.pattern.value.isalpha()}
        self._keyword_codes = {self.code[name] for name in self.keywords.values()}
        ranked = sorted((t for t in terminals if t.priority), key=lambda t: -t.priority)
        patterns = {terminal.name: terminal.pattern.to_regexp() for terminal in ranked}
        # OTHER matches any one character, so splitting needs no other pattern of that width.
        splitting = [
            patterns[t.name] for t in ranked if t.pattern.max_width > 1 or t.name == "OTHER"
        ]
        self.token = re.compile(rf"\s*+({'|'.join(splitting)})")
        self.classifier = re.compile("|".join(f"(?P<{n}>{p})" for n, p in patterns.items()))
        self._codes = _Codes(self)

    def shape_of(self, tokens: list[str]) -> Shape:
        return "".join(map(self._codes.__getitem__, tokens))

    def terminal(self, code: str) -> str:
        return "NAME" if code in self._keyword_codes else self._terminal[code]

    def parse(
        self,
        shape: Shape,
        first: Slot,
        rule: str,
        builder: Transformer[Token, Any],
        commas: Container[Slot] = (),
    ) -> Any:
        """Parse a shape by `rule`, and build its tree.

        Each token reaches `builder` with its slot as its `start_pos`. Raises `Rejected`.

        A comma is supplied before each slot in `commas`.
        """
        furthest = first
        # No word is reserved, so the first token, or all of them, may have to be read as names.
        for leading_names in (0, 1, len(shape)):
            try:
                tree = self._feed(shape, first, rule, first + leading_names, commas)
            except Rejected as rejected:
                furthest = max(furthest, rejected.slot)
            else:
                return builder.transform(tree)
        raise Rejected(furthest)

    def _feed(
        self, shape: Shape, first: Slot, rule: str, keywords_from: Slot, commas: Container[Slot]
    ) -> Any:
        parser: Any = self._lark.parse_interactive(start=rule)
        slot = first
        try:
            for slot, code in enumerate(shape, first):
                if slot in commas:
                    parser.feed_token(Token("COMMA", "", start_pos=slot))
                name = self._terminal[code]
                if code in self._keyword_codes and (
                    slot < keywords_from or name not in parser.choices()
                ):
                    name = "NAME"
                parser.feed_token(Token(name, "", start_pos=slot))
            slot = first + len(shape)
            return parser.feed_token(Token("$END", ""))
        except UnexpectedToken:
            raise Rejected(slot) from None


def _text() -> str:
    return (_PACKAGED if _PACKAGED.exists() else _IN_CHECKOUT).read_text(encoding="utf-8")


def _analyse(text: str) -> Lark:
    return Lark(text, parser="lalr", lexer="basic", start=START_RULES, maybe_placeholders=False)


def _tables_path(text: str) -> Path:
    digest = zlib.crc32(f"{text}{START_RULES}{lark_version}".encode())
    return _PACKAGED.with_name(f"madx-{digest:08x}.tables")


def save_tables() -> Path:
    """Save the parser's tables at build time: the analysis takes longer than a small deck."""
    for outdated in _PACKAGED.parent.glob("madx-*.tables"):
        outdated.unlink()
    path = _tables_path(_text())
    with path.open("wb") as file:
        _analyse(_text()).save(file)
    return path


@cache
def grammar() -> Grammar:
    text = _text()
    try:
        with _tables_path(text).open("rb") as file:
            return Grammar(Lark.load(file))
    except FileNotFoundError:  # the grammar or Lark has changed since the package was built
        return Grammar(_analyse(text))


def is_name(text: str) -> bool:
    found = grammar().classifier.fullmatch(text)
    return found is not None and found.lastgroup == "NAME"
