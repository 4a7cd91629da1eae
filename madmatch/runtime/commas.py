"""Finds the attributes that no comma separates from the value before them, as MAD-X does."""

from __future__ import annotations

from collections.abc import Container
from typing import TYPE_CHECKING

from madmatch.lattice.catalogue import FLAGS
from madmatch.syntax import ast, parser
from madmatch.syntax.grammar import grammar
from madmatch.syntax.reader import Statement

if TYPE_CHECKING:
    from madmatch.runtime.interpreter import Interpreter

_OPERATORS = ("=", ":=", "<", ">", "<=", ">=")


def with_commas(run: Interpreter, statement: Statement) -> Statement:
    """The statement parsed as if its missing commas were there, or else the same object."""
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
