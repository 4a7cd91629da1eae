"""From the shape of a statement or a phrase to its syntax tree. Each shape is parsed once."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from madmatch.syntax import ast
from madmatch.syntax.ast import Phrase, Shape, Slot
from madmatch.syntax.grammar import Rejected, grammar
from madmatch.syntax.lalr import Token

DEEPEST_BRACKETS = 200  # of any kind, and signs in a row
TOO_DEEP = ast.Invalid(0, f"this is nested over {DEEPEST_BRACKETS} deep")
_SHAPES_KEPT = 20_000
_NESTING = {"LPAR": 1, "LSQB": 1, "LBRACE": 1, "RPAR": -1, "RSQB": -1, "RBRACE": -1}
_VALUE_ENDS = {"NAME", "NUMBER", "STRING", "RPAR", "RSQB", "RBRACE"}
_OPERATIONS = {"disjunction", "conjunction", "comparison", "sum", "product", "power"}


@lru_cache(_SHAPES_KEPT)
def statement(shape: Shape, commas: frozenset[Slot] = frozenset()) -> ast.Node:
    """Parse a statement's shape, supplying a comma before each slot in `commas`."""
    if len(shape) > DEEPEST_BRACKETS and _depth(shape) > DEEPEST_BRACKETS:
        return TOO_DEEP
    try:
        node: ast.Node = grammar().parse(shape, 0, "statement", _Builder(shape, 0), commas)
    except Rejected as rejected:
        return ast.Invalid(rejected.slot, "")
    if isinstance(node, ast.Command) and max(adjacent_names(shape), default=0) > node.name + 1:
        return node._replace(may_lack_commas=True)
    return node


def adjacent_names(shape: Shape) -> Iterator[Slot]:
    """Yield the names outside brackets that directly follow a token that can end a value."""
    depth = 0
    for slot, (before, terminal) in enumerate(
        itertools.pairwise(map(grammar().terminal, shape)), 1
    ):
        depth += _NESTING.get(before, 0)
        if terminal == "NAME" and before in _VALUE_ENDS and not depth:
            yield slot


def _depth(shape: Shape) -> int:
    depth = deepest = signs = 0
    for terminal in map(grammar().terminal, shape):
        depth = max(depth + _NESTING.get(terminal, 0), 0)
        signs = signs + 1 if terminal == "SIGN" else 0
        deepest = max(deepest, depth + signs)
    return deepest


@lru_cache(_SHAPES_KEPT)
def _phrase(phrase: Phrase, rule: str) -> Any:
    return grammar().parse(phrase.shape, phrase.start, rule, _Builder(phrase.shape, phrase.start))


# Each of these raises `Rejected`.


def expression(phrase: Phrase) -> ast.Expression:
    node: ast.Expression = _phrase(phrase, "expression")
    return node


def array(phrase: Phrase) -> tuple[Phrase, ...]:
    entries: tuple[Phrase, ...] = _phrase(phrase, "array")
    return entries


def scan(phrase: Phrase) -> tuple[Phrase, ...]:
    parts: tuple[Phrase, ...] = _phrase(phrase, "scan")
    return parts


def relation(phrase: Phrase) -> ast.Relation:
    node: ast.Relation = _phrase(phrase, "relation")
    return node


def places(phrase: Phrase) -> tuple[ast.Place, ...]:
    ends: tuple[ast.Place, ...] = _phrase(phrase, "range")
    return ends


def members(phrase: Phrase) -> ast.Members:
    node: ast.Members = _phrase(phrase, "members")
    return node


def _slots(children: list[Any], *types: str) -> list[Slot]:
    return [child.slot for child in children if isinstance(child, Token) and child.type in types]


def _nodes(children: list[Any]) -> tuple[Any, ...]:
    return tuple(child for child in children if not isinstance(child, Token))


class _Builder:
    """Builds the syntax tree, with one method for each rule of the grammar."""

    def __init__(self, shape: Shape, first: Slot) -> None:
        self._shape, self._first = shape, first

    def __call__(self, rule: str, children: list[Any]) -> Any:
        if rule not in _OPERATIONS:
            return getattr(self, rule)(children)
        rest = zip((each.slot for each in children[1::2]), children[2::2], strict=True)
        return ast.Operation(rule, children[0], tuple(rest))

    def _between(self, start: Slot, stop: Slot) -> Phrase:
        return Phrase(start, stop, self._shape[start - self._first : stop - self._first])

    def _split(self, separators: list[Slot]) -> list[Phrase]:
        ends = [self._first - 1, *separators, self._first + len(self._shape)]
        return [self._between(a + 1, b) for a, b in itertools.pairwise(ends)]

    def value(self, children: list[Token | Phrase]) -> Phrase:
        first, last = children[0], children[-1]
        start = first.start if isinstance(first, Phrase) else first.slot
        return self._between(start, last.stop if isinstance(last, Phrase) else last.slot + 1)

    whole = group = value

    def bare(self, children: list[Any]) -> ast.Argument:
        return ast.Argument(None, self.value(children))

    def attribute(self, children: list[Any]) -> ast.Argument:
        return ast.Argument(children[0].slot, children[2])

    def qualifier(self, children: list[Token]) -> Token:
        return children[0]

    def assignment(self, children: list[Any]) -> ast.Assignment:
        name, attribute, *_ = *_slots(children, "NAME"), None
        assert name is not None
        qualifiers = tuple(_slots(children, "CONST", "REAL", "INT"))
        return ast.Assignment(
            qualifiers, name, attribute, children[-2].type == "DEFER", children[-1]
        )

    def command(self, children: list[Any]) -> ast.Command:
        *label, name = _slots(children, "NAME")
        return ast.Command(label[0] if label else None, name, _nodes(children))

    colon_command = command

    def _formals(self, child: Token | Phrase) -> tuple[Slot, ...]:
        if isinstance(child, Token):
            return ()
        codes = enumerate(child.shape, child.start)
        return tuple(slot for slot, code in codes if grammar().terminal(code) == "NAME")

    def line(self, children: list[Any]) -> ast.LineDefinition:
        return ast.LineDefinition(children[0].slot, self._formals(children[1]), children[-1])

    def macro(self, children: list[Any]) -> ast.MacroDefinition:
        return ast.MacroDefinition(children[0].slot, self._formals(children[1]))

    def if_head(self, children: list[Phrase]) -> ast.Control:
        return ast.Control("if", children[0])

    def elseif_head(self, children: list[Phrase]) -> ast.Control:
        return ast.Control("elseif", children[0])

    def else_head(self, children: list[Phrase]) -> ast.Control:
        return ast.Control("else", None)

    def while_head(self, children: list[Phrase]) -> ast.Control:
        return ast.Control("while", children[0])

    def array(self, children: list[Any]) -> tuple[Phrase, ...]:
        entries = self._split(_slots(children, "LBRACE", "COMMA", "RBRACE"))[1:-1]
        return tuple(entries if entries[-1].shape else entries[:-1])

    def scan(self, children: list[Any]) -> tuple[Phrase, ...]:
        return tuple(self._split(_slots(children, "COLON")))

    def relation(self, children: list[Any]) -> ast.Relation:
        operator = children[1].slot
        left, right = self._split([operator])
        return ast.Relation(left, operator, right)

    def range(self, children: list[Any]) -> tuple[ast.Place, ...]:
        return _nodes(children)

    def named_place(self, children: list[Token]) -> ast.Place:
        occurrence = _slots(children, "NUMBER")
        return ast.Place(children[0].slot, occurrence[0] if occurrence else None)

    def first_place(self, children: list[Token]) -> ast.Name:
        return ast.Name(children[0].slot)

    def numbered_place(self, children: list[Token]) -> ast.Place:
        return ast.Place(children[1].slot, numbered=True)

    def members(self, children: list[Any]) -> ast.Members:
        return ast.Members(_nodes(children))

    def reference(self, children: list[Any]) -> ast.Reference:
        return ast.Reference(children[0].slot, children[2].members if children[1:] else ())

    def repetition(self, children: list[Any]) -> ast.Repetition:
        return ast.Repetition(children[0].slot, children[2])

    def signed_member(self, children: list[Any]) -> ast.SignedMember:
        return ast.SignedMember(children[0].slot, children[1])

    def bracketed(self, children: list[Any]) -> Any:
        return children[1]

    def signed(self, children: list[Any]) -> ast.Signed:
        return ast.Signed(children[0].slot, children[1])

    def number(self, children: list[Token]) -> ast.Number:
        return ast.Number(children[0].slot)

    def name(self, children: list[Token]) -> ast.Name:
        return ast.Name(children[0].slot)

    def text(self, children: list[Token]) -> ast.Text:
        return ast.Text(children[0].slot)

    def attribute_of(self, children: list[Token]) -> ast.AttributeOf:
        return ast.AttributeOf(children[0].slot, children[2].slot)

    def call(self, children: list[Any]) -> ast.Call:
        return ast.Call(children[0].slot, _nodes(children), self._split([])[0])
