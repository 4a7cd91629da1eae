"""Recovers statements that the grammar rejects or misreads, but whose meaning is evident."""

from __future__ import annotations

from collections.abc import Container
from typing import TYPE_CHECKING

from madmatch.lattice.catalogue import FLAGS
from madmatch.syntax import ast, parser
from madmatch.syntax.grammar import grammar
from madmatch.syntax.reader import Statement

if TYPE_CHECKING:
    from madmatch.interpreter.executor import Interpreter

_OPERATORS = ("=", ":=", "<", ">")


def recovered(run: Interpreter, statement: Statement) -> Statement:
    """The statement as it was meant, with a warning, or else the same object."""
    return _with_commas(run, _with_strict_bounds(run, statement))


def warn_of_inclusive_bound(run: Interpreter, statement: Statement, slot: ast.Slot) -> None:
    operator = statement.tokens[slot]
    text = f"'{operator}' is taken as '{operator[0]}'; MAD-X does not understand it"
    run.warn(text, statement.position(slot), f"write '{operator[0]}'")


def _with_strict_bounds(run: Interpreter, statement: Statement) -> Statement:
    if statement.tokens[0] not in ("constraint", "global"):
        return statement
    tokens = [token[0] if token in ("<=", ">=") else token for token in statement.tokens]
    for slot, token in enumerate(tokens):
        if token != statement.tokens[slot]:
            warn_of_inclusive_bound(run, statement, slot)
    if tokens == statement.tokens:
        return statement
    node = parser.statement(grammar().shape_of(tokens))
    return Statement(node, tokens, statement.source, statement.offset, ended=statement.ended)


def _with_commas(run: Interpreter, statement: Statement) -> Statement:
    """As in MAD-X, the name of an attribute ends the value before it."""
    tokens = statement.tokens
    name = 2 if tokens[1:2] == [":"] and len(tokens) > 2 else 0
    attributes, flags = _attributes(run, tokens[name])
    shape = grammar().shape_of(tokens)
    missing = []
    for slot in parser.adjacent_names(shape):
        has_value = "".join(tokens[slot + 1 : slot + 2]) in _OPERATORS
        # A number that ends a line more likely lacks a semicolon, and MAD-X stops there too.
        lacks_semicolon = tokens[slot - 1][0].isdigit() and statement.starts_a_line(slot)
        if slot > name + 1 and tokens[slot] in (attributes if has_value else flags):
            if lacks_semicolon:
                return statement
            missing.append(slot)
    node = parser.statement(shape, frozenset(missing))
    if not missing or not isinstance(node, ast.Command):
        return statement
    for slot in missing:
        run.warn(
            f"a comma is missing before '{tokens[slot]}'", statement.position(slot), routine=True
        )
    return Statement(node, tokens, statement.source, statement.offset, ended=statement.ended)


def _attributes(run: Interpreter, name: str) -> tuple[Container[str], Container[str]]:
    """All those of the command or element, and those that need no value."""
    if declaration := run.declaration(name):
        return declaration.attributes, declaration.flags
    if element := run.machine.elements.get(name):
        return element.type.attributes, element.type.attributes & FLAGS
    return (("at", "from") if name in run.machine.beamlines else ()), ()
