"""The functions whose arguments are names: `table`, `tabindex`, `tabstring` and `exist`."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import lru_cache

from madmatch.autodiff.dual import Number
from madmatch.errors import DeckError, ParseError, Suggestion
from madmatch.interpreter.context import Context
from madmatch.lattice.sequence import Place
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement, number
from madmatch.tables.table import Table

_TABSTRING = re.compile(
    r"""("[^"]*"|'[^']*')|\btabstring\s*\(\s*([\w.]+)[\s,]+([\w.]+)[\s,]+([^()]*)\)"""
)
_NO_TEXT = "_void_"


class _NotFound(DeckError):
    pass


def exist(run: Context, statement: Statement, call: ast.Call) -> Number:
    match _arguments(statement, call):
        case [Place(name)]:
            if name in run.state.variables.pins:
                run.state.variables.pins[name].was_read = True
            return float(name in run.state.variables)
    raise _usage(statement, call, "exist(name)")


def table(run: Context, statement: Statement, call: ast.Call) -> Number:
    arguments = _arguments(statement, call)
    named = arguments[0] if arguments else None
    if isinstance(named, Place) and (known := run.state.tables.get(named.name)) and known.caveats:
        names = (each.name for each in arguments[1:] if isinstance(each, Place))
        for caveat in filter(None, map(known.caveats.get, names)):
            run.warn(caveat, statement.position(call.function))
    try:
        match arguments:
            case [Place() as first, Place() as place, Place() as last]:
                source = run.state.table(first.name, _NotFound)
                return _cell(source, last.name, _row(source, place, last.name))
            case [Place(name), Place(column)]:
                return _without_row(run, run.state.table(name, _NotFound), column, statement, call)
            case [Place(name), Place(column), int(row)] | [Place(name), int(row), Place(column)]:
                source = run.state.table(name, _NotFound)
                if not 0 < row <= source.size:
                    raise _NotFound(f"table '{name}' has no row {row}")
                return _cell(source, column, row - 1)
            case [Place(name), Place(row_name), Place(column), int(occurrence)]:
                source = run.state.table(name, _NotFound)
                return _cell(source, column, _row(source, Place(row_name, occurrence), column))
    except _NotFound as missing:
        return run.read_missing(missing.text, statement.position(call.function), missing.hint)
    raise _usage(statement, call, "table(name, row, column) or table(name, column, number)")


def column_named(statement: Statement, call: ast.Call, source: Table) -> str | None:
    """Return the column's name, if the call is `table(source, column)`."""
    match _arguments(statement, call):
        case [Place(source.name), Place(column)] if column != "tablelength":
            return column
    return None


def cell_named(statement: Statement, node: ast.Expression) -> tuple[str, Place] | None:
    """Return the column and the row, if the expression is just `table(name, row, column)`."""
    if isinstance(node, ast.Call) and statement.tokens[node.function] == "table":
        match _arguments(statement, node):
            case [Place(), Place() as place, Place(column)]:
                return column, place
    return None


def _without_row(
    run: Context, source: Table, column: str, statement: Statement, call: ast.Call
) -> Number:
    if column == "tablelength":
        return float(source.size)
    if source.current_row is not None:
        return _cell(source, column, source.current_row)
    header = source.header_number(column)
    if header is not None:
        return header
    if source.type == "twiss" or not source.size:
        raise _NotFound(f"no row of table '{source.name}' is named here")
    value = _cell(source, column, 0)
    if source.type == "user":
        run.warn("this reads the first row; MAD-X gives 0", statement.position(call.function))
    return value


def _row(source: Table, place: Place, column: str) -> int:
    row = source.find(place)
    if row is not None:
        return row
    if source.has(place.name):
        hint = f"a row number must be a literal; pass it to a macro as ${column}"
        raise _NotFound(f"table '{source.name}' has no row '{place}'", hint=hint)
    raise _NotFound(f"table '{source.name}' has no row '{place}'")


def _cell(source: Table, column: str, row: int) -> Number:
    if column in source.unsupported:
        raise DeckError(f"madmatch does not compute '{column}' in table '{source.name}'")
    value = source.number(column, row)
    if value is None:
        hint = Suggestion(column, source.columns)
        raise _NotFound(f"table '{source.name}' has no numeric column '{column}'", hint=hint)
    return value


def tabindex(run: Context, statement: Statement, call: ast.Call) -> Number:
    match _arguments(statement, call):
        case [Place(name), Place(column), Place(prefix)]:
            first = 1
        case [Place(name), Place(column), int(first), Place(prefix)]:
            pass
        case _:
            raise _usage(statement, call, "tabindex(table, column, [first row,] text)")
    texts = _texts(run, name, column)
    rows = range(max(first, 1) - 1, len(texts))
    return float(next((row + 1 for row in rows if texts[row].lower().startswith(prefix)), 0))


def paste_table_text(run: Context, statement: Statement, evaluate: Callable[[str], float]) -> str:
    """Return the statement's text, with each `tabstring` replaced by the text that it names."""

    def cell(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        texts = _texts(run, found[2], found[3])
        row = evaluate(found[4])
        return texts[int(row) - 1].lower() if 1 <= row < len(texts) + 1 else _NO_TEXT

    _, start, length = statement.position(0, len(statement.tokens))
    return _TABSTRING.sub(cell, statement.source.text[start : start + length])


def _texts(run: Context, name: str, column: str) -> list[str]:
    try:
        values = run.state.table(name, _NotFound).column(column)
    except _NotFound:
        return []
    return values if isinstance(values, list) else []


@lru_cache(maxsize=128)  # loops and matches make the same look-ups again and again
def _arguments(statement: Statement, call: ast.Call) -> tuple[Place | int | None, ...]:
    tokens = statement.tokens
    arguments: list[Place | int | None] = []
    for node in call.arguments:
        if isinstance(node, ast.Name):
            arguments.append(Place(tokens[node.slot]))
        elif isinstance(node, ast.Text):
            arguments.append(Place(tokens[node.slot][1:-1].lower()))
        elif isinstance(node, ast.Number):
            arguments.append(whole_number(tokens[node.slot]))
        elif isinstance(node, ast.Place) and node.occurrence is not None:
            arguments.append(Place(tokens[node.name], whole_number(tokens[node.occurrence])))
        else:
            arguments.append(None)
    return tuple(arguments)


def whole_number(token: str) -> int:
    return int(min(number(token), 2.0**62))


def _usage(statement: Statement, call: ast.Call, form: str) -> ParseError:
    return ParseError(f"these arguments do not fit {form}", statement.position(call.function))
