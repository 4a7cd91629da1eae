"""Recovers statements that the grammar rejects or misreads, but whose meaning is evident."""

from __future__ import annotations

from collections.abc import Callable, Container

from madmatch.interpreter.context import Context
from madmatch.interpreter.declarations import Declaration
from madmatch.lattice.catalogue import FLAGS
from madmatch.syntax import ast, parser
from madmatch.syntax.grammar import grammar
from madmatch.syntax.reader import Statement

_Finder = Callable[[str], Declaration | None]  # of a command, by its name
_OPERATORS = ("=", ":=", "<", ">")


def recovered(run: Context, statement: Statement, find: _Finder) -> Statement:
    """Return the statement as it was meant, with a warning, or else the same object."""
    return _with_commas(run, _with_strict_bounds(run, _with_plain_label(statement)), find)


def _with_plain_label(statement: Statement) -> Statement:
    """MAD-X takes no notice of a comma between a label and its colon."""
    if statement.tokens[1:3] != [",", ":"] or len(statement.tokens) < 4:
        return statement
    label, comma, colon, name, *rest = statement.tokens
    tokens = [label, colon, name, comma, *rest]  # the others keep their positions
    node = parser.statement(grammar().shape_of(tokens))
    return Statement(node, tokens, statement.source, statement.offset, ended=statement.ended)


def warn_of_inclusive_bound(run: Context, statement: Statement, slot: ast.Slot) -> None:
    operator = statement.tokens[slot]
    text = f"'{operator}' is taken as '{operator[0]}'; MAD-X does not understand it"
    run.warn(text, statement.position(slot), f"write '{operator[0]}'")


def expression_hint(statement: Statement, slot: ast.Slot) -> str | None:
    """Suggest `expr=` where a constraint has an expression before the relation at `slot`."""
    tokens = statement.tokens
    if tokens[0] != "constraint" or "".join(tokens[slot : slot + 1]) not in ("=", "<", ">"):
        return None
    depth, start = 0, slot
    while start > 1 and (depth or tokens[start - 1] != ","):
        start -= 1
        depth += (tokens[start] == ")") - (tokens[start] == "(")
    if "expr" in tokens[start:slot]:
        return None
    source, offset, length = statement.position(start, len(tokens))
    return f"to constrain an expression, write expr = {source.text[offset : offset + length]}"


def _with_strict_bounds(run: Context, statement: Statement) -> Statement:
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


def _with_commas(run: Context, statement: Statement, find: _Finder) -> Statement:
    """Supply missing commas. As in MAD-X, an attribute's name ends the value before it."""
    tokens = statement.tokens
    name = 2 if tokens[1:2] == [":"] and len(tokens) > 2 else 0
    attributes, flags = _attributes(run, tokens[name], find)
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
        text = f"a comma is missing before '{tokens[slot]}'"
        hint = "after a number, that stops MAD-X" if tokens[slot - 1][0].isdigit() else None
        run.warn(text, statement.position(slot), hint, routine=hint is None)
    return Statement(node, tokens, statement.source, statement.offset, ended=statement.ended)


def _attributes(run: Context, name: str, find: _Finder) -> tuple[Container[str], Container[str]]:
    """Return the attributes of a command or an element, and those that need no value."""
    if declaration := find(name):
        return declaration.attributes, declaration.flags
    if element := run.state.machine.elements.get(name):
        return element.type.attributes, element.type.attributes & FLAGS
    return (("at", "from") if name in run.state.machine.beamlines else ()), ()
