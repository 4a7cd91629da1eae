"""The coefficients of maps in tables: `map_table`, and those that `ptc_select` asks for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from madmatch.autodiff.dual import Number
from madmatch.autodiff.power_series import Series
from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.interpreter.declarations import Name, Text, command
from madmatch.interpreter.executor import Interpreter
from madmatch.modules.ptc.expansion import COORDINATES, SIGNS, Expansion
from madmatch.modules.ptc.optics import Optics
from madmatch.modules.ptc.session import LAYOUT
from madmatch.modules.ptc.tables import SeriesColumn, SeriesTable
from madmatch.physics.maps import Indices
from madmatch.state.deck_state import ModuleState
from madmatch.tables.table import StoredTable

_EXPONENTS = ("nx", "nxp", "ny", "nyp", "ndeltap", "nt")


class Term(NamedTuple):
    component: int
    exponents: tuple[int, ...]


MapTerms: TypeAlias = Sequence[tuple[Term, Number]]


class _Selected(ModuleState):
    def __init__(self) -> None:
        self.terms: dict[tuple[str, str], Term] = {}  # by table and column


def whole_map(expansion: Expansion) -> Series:
    """Return the map of the line with its orbit, in the variables that PTC has for this `icase`."""
    total = expansion.total(expansion.order)
    if expansion.icase == 56:
        total = total.to(total.algebra.resized(variables=6))
        total.coefficients[6, 5] = 1
    end = expansion.orbit_at(expansion.splitting.ends[-1:])[:, 0]
    return (total + end.to(total.algebra))[: total.algebra.variables]


def map_table(expansion: Expansion) -> SeriesTable:
    """As in MAD-X, a coefficient that is zero has no row."""
    total = whole_map(expansion)
    components, monomials = np.nonzero(total.blocks[0].T)
    exponents = np.pad(total.algebra.exponents, ((0, 0), (0, 6 - total.algebra.variables)))[
        monomials
    ]
    names = [
        f"C{component + 1}_{''.join(map(str, row))}"
        for component, row in zip(components.tolist(), exponents.tolist(), strict=True)
    ]
    columns: dict[str, SeriesColumn] = {
        "name": names,
        "coef": Series(expansion.line.scalars, total.blocks[:, monomials, components]),
        "n_vector": components + 1,
        "nv": np.full(len(names), total.algebra.variables),
        "order": exponents.sum(axis=1),
        **dict(zip(_EXPONENTS, exponents.T, strict=True)),
    }
    return SeriesTable("map_table", "map_tab", columns, expansion.trace)


def read_map_table(run: Interpreter) -> MapTerms:
    table = run.state.table("map_table")
    if missing := [
        name
        for name in ("coef", "n_vector", *_EXPONENTS)
        if not isinstance(table.column(name), np.ndarray)
    ]:
        raise DeckError(f"table 'map_table' has no numeric column '{missing[0]}'")
    integers = np.array([table.column(name) for name in ("n_vector", *_EXPONENTS)], float).T
    if not ((integers >= np.eye(7)[0]) & (integers <= [6] + [99] * 6)).all():
        raise DeckError("table 'map_table' has a component or an exponent that is out of range")
    return [
        (Term(component - 1, tuple(exponents)), table.number("coef", row) or 0.0)
        for row, (component, *exponents) in enumerate(integers.astype(int).tolist())
    ]


def orbit_of(terms: MapTerms) -> dict[str, Number]:
    return dict.fromkeys(COORDINATES, 0.0) | {
        COORDINATES[term.component]: value * int(SIGNS[term.component])
        for term, value in terms
        if not any(term.exponents)
    }


def series_of(terms: MapTerms, expansion: Expansion) -> Series:
    algebra = expansion.algebra(expansion.order)
    blocks = np.zeros((1 + algebra.parameters, algebra.monomials, 6))
    for (component, exponents), value in terms:
        if 0 < sum(exponents) == sum(exponents[: algebra.variables]) <= algebra.order:
            index = algebra.indices(exponents[: algebra.variables])
            blocks[:, index, component] = expansion.scalars([value]).coefficients[:, 0]
    return Series.of_blocks(algebra, blocks)


@command(
    "ptc_select",
    differentiable=True,
    ignored="parametric quantity",
    example="create, table=terms, column=_name, t116;\n"
    'ptc_select, table=terms, column=t116, polynomial=1, monomial="100010";\n'
    f"{LAYOUT}ptc_twiss, icase=5, no=2;",
    notes={
        "polynomial": "the coordinate, from 1 to 6",
        "monomial": "a digit for the power of each variable; the momentum is the fifth with "
        "icase=5, and otherwise the sixth",
    },
)
def select_term(
    run: Interpreter, *, table: Name, column: Name, polynomial: int, monomial: Text
) -> None:
    """Let each `ptc_twiss` fill a column of a user's table with a coefficient of the map so far."""
    check_column(run, table, column)
    if not (0 < polynomial <= 6 and monomial.isascii() and monomial.isdigit()):
        raise DeckError("polynomial must be between 1 and 6, and monomial a string of digits")
    exponents = tuple(map(int, monomial.ljust(6, "0")[:6]))
    run.state.of(_Selected).terms[table, column] = Term(polynomial - 1, exponents)


def check_column(run: Interpreter, table: str, column: str) -> None:
    target = run.state.table(table, Skipped)
    if not (isinstance(target, StoredTable) and column in target.numbers):
        hint = Suggestion(column, target.columns)
        raise Skipped(f"'{table}' is no user's table with a numeric column '{column}'", hint=hint)


def _coefficients(optics: Optics, term: Term, order: int) -> Series:
    expansion, (component, exponents) = optics.expansion, term
    sign = 1
    if expansion.icase in (56, 6):  # only there does MAD-X convert to its own coordinates
        component = (0, 1, 2, 3, 5, 4)[component]
        exponents, sign = (*exponents[:4], exponents[5], exponents[4]), int(SIGNS[component])
        sign *= (-1) ** exponents[5]
    known, zero = exponents[: expansion.variables], optics.orbit[0] * 0.0
    if expansion.icase == 56 and exponents[5]:
        return zero + float(component == 5 and sum(exponents) == 1)
    if not any(known):
        return optics.orbit[component] * sign
    return (
        optics.running(order)[component].coefficient(known) * sign if sum(known) <= order else zero
    )


def fill_selected(run: Interpreter, optics: Optics, rows: Indices) -> None:
    """Replace the rows of each table that `ptc_select` has named."""
    terms, expansion = run.state.of(_Selected).terms, optics.expansion
    degrees = (sum(term.exponents) for term in terms.values())
    order = max(1, min(expansion.order, max(degrees, default=1)))
    values = {key: _coefficients(optics, term, order) for key, term in terms.items()}
    fill_tables(run, optics, rows, values)


def fill_tables(
    run: Interpreter, optics: Optics, rows: Indices, values: Mapping[tuple[str, str], Series]
) -> None:
    """Give users' tables a row for each point, with these values by table and column."""
    expansion = optics.expansion
    for name in dict.fromkeys(name for name, _ in values if name in run.state.tables):
        old = run.state.tables[name]
        columns: dict[str, SeriesColumn] = {}
        for column in old.columns:
            if (name, column) in values:
                columns[column] = values[name, column]
            elif column == "name":
                names = expansion.layout.columns.texts(column)
                columns[column] = [names[row].upper() for row in rows.tolist()]
            elif column in old.text_columns:
                columns[column] = [""] * len(rows)
            else:
                columns[column] = np.zeros(len(rows))
        run.add_table(SeriesTable(name, old.type, columns, expansion.trace))
