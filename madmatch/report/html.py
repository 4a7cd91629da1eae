"""Tables and match results as HTML, for notebooks. Every text is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from madmatch.matching.result import Result
from madmatch.report.summary import shown_constraints
from madmatch.report.tables import USUAL_COLUMNS, cells
from madmatch.tables.table import Column, Table

_MOST_ROWS, _MOST_COLUMNS = 20, 16
# These classes keep MathJax from reading the text between two names such as ring$start as TeX.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">{}</div>'


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _row(tag: str, texts: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"


def _table(columns: Mapping[str, Column], rows: Sequence[int], most: int) -> str:
    is_cut = 0 < most < len(rows)
    first, last = (rows[: (most + 1) // 2], rows[len(rows) - most // 2 :]) if is_cut else (rows, ())
    texts = [
        [*cells(each, first), *["…"] * is_cut, *cells(each, last)] for each in columns.values()
    ]
    body = "".join(_row("td", row) for row in zip(*texts, strict=True))
    note = _paragraph(f"{most} of {len(rows):,} rows are shown.") * is_cut
    return f"<table><thead>{_row('th', columns)}</thead><tbody>{body}</tbody></table>{note}"


def columns_html(columns: Mapping[str, Column], rows: Sequence[int], most: int) -> str:
    """Show these rows, or the first and the last of them if there are over `most`."""
    return _FRAME.format(_table(columns, rows, most))


def table_html(
    table: Table, names: Sequence[str] | None = None, rows: Sequence[int] | None = None
) -> str:
    """Show a table, by default with its usual columns, so that no others are computed."""
    usual = list(filter(table.has, USUAL_COLUMNS.get(table.type.lower(), ())))
    if names is None:
        names = usual or table.columns[: None if table.size == 1 else _MOST_COLUMNS]
    with np.errstate(all="ignore"):
        found = {name: table.column(name) for name in names if name not in table.unsupported}
    columns = {name: values for name, values in found.items() if values is not None}
    title = f"Table '{table.name}': {len(columns)} of {len(table.columns)} columns."
    shown = _table(columns, range(table.size) if rows is None else rows, _MOST_ROWS)
    return _FRAME.format(_paragraph(title) + shown)


def _numbers(values: Iterable[float]) -> Column:
    return np.array(list(values), float)


def result_html(result: Result) -> str:
    """Show how a match ended, its constraints, its variables and its diagnosis."""
    chosen = shown_constraints([row.constraint for row in result.constraints])
    rows, unmet = [result.constraints[index] for index in chosen], set(map(id, result.unmet))
    constraints: dict[str, Column] = {
        "Constraint": [row.constraint.label for row in rows],
        "Target": [f"{row.constraint.relation} {row.target + 0.0:.7g}" for row in rows],
        "Value": _numbers(row.value for row in rows),
        "Weight": _numbers(row.constraint.weight for row in rows),
        "Penalty": [f"{row.penalty:.3g}" for row in rows],
        "Met": ["off" if r.constraint.off else "no" if id(r) in unmet else "yes" for r in rows],
    }
    variables: dict[str, Column] = {
        "Variable": [row.variable.name for row in result.variables],
        "Value": _numbers(row.final for row in result.variables),
        "Initial": _numbers(row.initial for row in result.variables),
        "Lower": _numbers(row.variable.lower for row in result.variables),
        "Upper": _numbers(row.variable.upper for row in result.variables),
    }
    figures = [f"penalty {result.penalty:.3g}", f"{result.calls} call{'s' * (result.calls != 1)}"]
    if result.objective is not None:
        figures.insert(0, f"objective {result.objective:.9g}")
    colour, shortfall = "#d55e00" if result.shortfall else "#009e73", result.shortfall
    hidden = len(result.constraints) - len(rows)
    sentences = [f"{shortfall[0].upper()}{shortfall[1:]}: {result.reason}."] if shortfall else []
    sentences += result.diagnosis if shortfall else ()
    sentences += [f"{hidden} more constraints are not shown."] * bool(hidden)
    return _FRAME.format(
        f'<p><b style="color: {colour}">{result.status}</b>: {", ".join(figures)}.</p>'
        + "".join(map(_paragraph, sentences))
        + _table(constraints, range(len(rows)), 0) * bool(rows)
        + _table(variables, range(len(result.variables)), 0)
    )
