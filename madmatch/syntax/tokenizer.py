"""Cuts the statements of a long file into tokens without scanning each.

A lattice file repeats a few layouts: the LHC's 26,000 statements have 1,240 *masks*, the text with
every letter as `a` and every digit as `0`. Statements of one mask have their tokens in the same
columns, so the columns of the first are cached for the others.
"""

from __future__ import annotations

import string
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

from madmatch.syntax import ast, parser
from madmatch.syntax.grammar import grammar

_MASK = str.maketrans(string.ascii_lowercase + string.digits, "a" * 26 + "0" * 10)


def scan(text: str) -> tuple[ast.Node, list[str]]:
    """Return the tree and the tokens of one statement."""
    tokens = grammar().token.findall(text)
    if "tabstring" in tokens:
        return ast.Template(), tokens
    return parser.statement(grammar().shape_of(tokens)), tokens


class _TokenLayout(NamedTuple):
    node: ast.Node
    cut: Callable[[str], tuple[str, ...]]


class Tokenizer:
    def __init__(self) -> None:
        self._by_mask: dict[str, _TokenLayout] = {}
        self._special = frozenset([*grammar().keywords, "tabstring"])

    def scan(self, text: str, mask: str) -> tuple[ast.Node, list[str]]:
        layout = self._by_mask.get(mask)
        if layout is not None and self._special.isdisjoint(tokens := list(layout.cut(text))):
            return layout.node, tokens
        node, tokens = scan(text)
        if len(tokens) > 1 and self._special.isdisjoint(tokens):
            spans = [found.span(1) for found in grammar().token.finditer(text)]
            if not any(_may_go_on(mask, *span) for span in spans):
                self._by_mask[mask] = _TokenLayout(
                    node, itemgetter(*(slice(*span) for span in spans))
                )
        return node, tokens


def masked(text: str) -> str:
    return text.translate(_MASK)


def _may_go_on(mask: str, start: int, stop: int) -> bool:
    """Whether the mask leaves it open where a token ends.

    A letter in or after a number, as in `1e5` or `2q`, is read according to which it is.
    """
    return mask[start] in "0." and "a" in mask[start : stop + 1]
