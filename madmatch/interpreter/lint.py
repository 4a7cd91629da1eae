"""Warnings about statements that run, but probably not as they were meant."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

from madmatch.errors import Suggestion
from madmatch.interpreter.context import Context
from madmatch.interpreter.scope import Deferred, Scope, variable_slots
from madmatch.source import Position
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement

_ON_ONE_LINE = re.compile(r"""[^\n;"']*;""")


def warn_of_text(run: Context, statement: Statement) -> None:
    """Warn of a character that is not ASCII, and of a missing last semicolon."""
    # Any other statement is skipped for such a character, and that warning names it.
    if isinstance(statement.node, ast.Command) and (odd := statement.odd_character()):
        run.warn(odd.text, odd.position, odd.hint)
    if not statement.ended and not isinstance(statement.node, ast.Invalid):
        last_token = statement.position(len(statement.tokens) - 1)
        run.warn("MAD-X would drop this statement, since it has no ';'", last_token)


def warn_of_swallowed(run: Context, statement: Statement, node: ast.Command) -> None:
    """Commas are optional in places, so a command can take the next one for its arguments."""
    tokens = statement.tokens
    if _ON_ONE_LINE.match(statement.source.text, statement.offset):
        return
    if '"' in tokens:
        run.warn("this quote is never closed", statement.position(tokens.index('"')))
    for slot in range(node.name + 1, len(tokens)):
        before, token, after = tokens[slot - 1], tokens[slot], "".join(tokens[slot + 1 : slot + 2])
        if not (token[0].isalpha() and (before[-1].isalnum() or before[-1] in "\"')}._")):
            continue
        if token in run.command_names and after != "=":
            is_statement = True
        else:
            is_statement = slot > node.name + 1 and after in ("=", ":=", ":")
        if is_statement and statement.starts_a_line(slot):
            text = f"this is read as part of the '{tokens[node.name]}' above"
            run.warn(text, statement.position(slot), f"is a ';' missing before '{token}'?")
            return


def note_frozen(run: Context, statement: Statement, slot: ast.Slot, count_before: int) -> None:
    """Note that the attribute in `slot` read the unset variables beyond `count_before`."""
    for name in islice(reversed(run.state.variables), len(run.state.variables) - count_before):
        run.diagnostics.frozen[name] = statement, slot


def warn_if_frozen(run: Context, name: str) -> None:
    """Warn that a variable gets its value too late for an attribute that read it with `=`."""
    statement, slot = run.diagnostics.frozen.pop(name)
    attribute = statement.tokens[slot]
    run.warn(
        f"'{name}' is set only later, so this {attribute} took 0 for it and stays so",
        statement.position(slot, slot + 2),
        f"write {attribute}:= to follow it",
    )


def warn_of_unset_target(
    run: Context, statement: Statement, phrase: ast.Phrase, through_formulas: bool = False
) -> None:
    for name, position in unset_names(run, statement, phrase, through_formulas):
        text = f"'{name}' is not set, so it is 0 in this constraint"
        run.warn(text, position, Suggestion(name, set_names(run)))


def set_names(run: Context) -> Iterator[str]:
    return (cell.name for cell in run.state.variables.values() if not cell.unset)


def unset_names(
    run: Context, statement: Statement, phrase: ast.Phrase, through_formulas: bool
) -> Iterator[tuple[str, Position]]:
    """Yield the unset variables that a phrase reads, each with the place that leads to it."""
    seen: set[str] = set()
    for slot in variable_slots(statement, Scope(run, statement).compile(phrase)):
        waiting = [statement.tokens[slot]]
        while waiting:
            cell = run.state.variables.get(name := waiting.pop())
            if name in seen:
                continue
            seen.add(name)
            if cell is None or cell.unset:
                yield name, statement.position(slot)
            elif through_formulas and isinstance(formula := cell.formula, Deferred):
                slots = variable_slots(formula.statement, formula.compile(formula.phrase))
                waiting += [formula.statement.tokens[each] for each in slots]
