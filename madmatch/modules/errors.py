"""Errors of alignment and of field: the commands that assign them, list them and read them back."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.expressions.cell import Cell, Value, current
from madmatch.expressions.random_numbers import RandomNumbers
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import FileName, Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.element import Element
from madmatch.lattice.imperfections import ALIGNMENT, Imperfections
from madmatch.lattice.layout import Layout
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import WHOLE, Place, Range
from madmatch.modules.control.tables import write_table
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.sequence.selections import chosen_rows
from madmatch.physics.elements.model import ORDERS
from madmatch.physics.maps import Array, Indices
from madmatch.state.deck_state import ModuleState
from madmatch.tables.table import StoredTable

_FIELD_COLUMNS = [f"k{order}{skew}l" for order in range(ORDERS) for skew in ("", "s")]
_RF_COLUMNS = ["rfm_freq", "rfm_harmon", "rfm_lag", *(f"p{name[1:]}" for name in _FIELD_COLUMNS)]
_FACTORIALS = np.array([math.factorial(order) for order in range(ORDERS)], float)
_HYSTERESIS_TERMS = 4  # coefficients for each order
_QUADRUPOLES = "select, flag=error, class=quadrupole;\n"  # for the examples


class _ErrorOptions(ModuleState):
    def __init__(self) -> None:
        self.add = False


def _selected(run: Interpreter, everything: bool = False) -> tuple[Imperfections, Indices]:
    """Return the errors of the sequence in use, and the rows that are chosen to get some."""
    layout = section_in_use(run, None).layout
    whole = layout.section(WHOLE)
    rows = whole.rows if everything else chosen_rows(run, "error", whole)
    # MAD-X stops short of the end marker.
    return run.state.machine.imperfections(layout), rows[rows < len(layout.elements) - 1]


def _drawn(formulas: Sequence[Value], count: int) -> Array:
    """Evaluate the formulas in turn for each of `count` elements, so that each draws anew."""
    values = np.tile([0.0 if isinstance(each, Cell) else each for each in formulas], (count, 1))
    live = {index: each for index, each in enumerate(formulas) if isinstance(each, Cell)}
    if live and count:
        values[:, list(live)] = [[float(cell.get()) for cell in live.values()] for _ in values]
    if not np.isfinite(values).all():
        raise DeckError("an error must be a finite number")
    return values


@command("eoption", differentiable=True, example="eoption, seed=42;")
def error_option(run: Interpreter, *, seed: int | None = None, add: bool | None = None) -> None:
    """Seed the random numbers. With `add`, later errors add to those that an element has."""
    if seed is not None:
        run.state.random = RandomNumbers(seed)
    if add is not None:
        run.state.of(_ErrorOptions).add = add


@command(
    "ealign",
    differentiable=True,
    extra=ALIGNMENT,
    example=_QUADRUPOLES + "ealign, dx:=1e-4*tgauss(2.5); twiss;",
)
def misalign(run: Interpreter, *errors: Argument) -> None:
    """Displace and turn the elements that `select, flag=error` chose, until the next `use`.

    A value after `:=` is evaluated anew for each element. `mrex`, `mrey`, `mscalx` and `mscaly`
    are the errors of a monitor's reading, which only `correct` sees.
    """
    formulas = {given.name: given.value() for given in errors}
    known, rows = _selected(run)
    if not len(rows):
        run.warn("no element is chosen, so none is misaligned", hint="add select, flag=error, …;")
        return
    drawn = _drawn([formulas.get(name, 0.0) for name in ALIGNMENT], len(rows))
    if run.state.of(_ErrorOptions).add:
        drawn += known.alignment_at(rows)
    run.state.machine.set_imperfections(known.with_alignment(rows, drawn))


@command(
    "efcomp",
    differentiable=True,
    unsupported="rfm_freq rfm_harmon rfm_lag dpn dps",
    example=_QUADRUPOLES + "efcomp, order=1, radius=0.02, dknr:={0, 1e-3*gauss(), 1e-4}; twiss;",
    notes={
        "dkn": "integrated errors, from the dipole upwards",
        "dks": "the same, skew",
        "dknr": "errors relative to the main field, at the radius",
        "dksr": "the same, skew",
        "order": "of the main field, where 1 is a quadrupole",
        "radius": "if it is negative, the main field of a multipole is the skew one",
        "hyster": "1 adds a cubic in the main strength to each relative error",
        "hcoeffn": "the cubic's four coefficients, for each order in turn",
        "hcoeffs": "the same, skew",
    },
)
def field_errors(
    run: Interpreter,
    *,
    dkn: Argument | None = None,
    dks: Argument | None = None,
    dknr: Argument | None = None,
    dksr: Argument | None = None,
    order: int | None = None,
    radius: float = 0.0,
    hyster: int = 0,
    hcoeffn: Argument | None = None,
    hcoeffs: Argument | None = None,
) -> None:
    """Give field errors to the magnets that `select, flag=error` chose, until the next `use`.

    A list after `:=` is evaluated anew for each magnet.
    """
    lists = [_formulas(given, ORDERS) for given in (dkn, dks, dknr, dksr)]
    known, rows = _selected(run)
    layout = known.layout
    rows = rows[[layout.elements[row].type.takes_field_errors for row in rows.tolist()]]
    if not len(rows):
        run.warn("no magnet is chosen, so none gets errors", hint="add select, flag=error, …;")
        return
    ends = np.cumsum(list(map(len, lists)))
    drawn = np.split(_drawn(list(chain(*lists)), len(rows)), ends[:-1], axis=1)
    if any(lists[2:]):
        order = _checked_order(run, order, radius)
        mains = [_main_field(layout, row, order, radius < 0) for row in rows.tolist()]
        for index, coefficients in ((2, hcoeffn), (3, hcoeffs)):
            relative = (
                drawn[index]
                + _hysteresis(coefficients if hyster == 1 else None, mains)[:, : len(lists[index])]
            )
            drawn[index] = _absolute(relative, mains, order, abs(radius))

    errors, add = known.fields_at(rows), run.state.of(_ErrorOptions).add
    for index, values in enumerate(drawn):  # as in MAD-X, the orders beyond a list stay as they are
        given = errors[:, index % 2, : values.shape[1]]
        given[:] = given * add + values
    run.state.machine.set_imperfections(known.with_fields(rows, errors))


def _formulas(given: Argument | None, most: int) -> list[Value]:
    entries = [] if given is None else given.entries(gaps=True)
    if given is not None and len(entries) > most:
        raise DeckError(f"'{given.name}' takes at most {most} values", given.position)
    return [entry.value() if entry.phrase.shape else 0.0 for entry in entries]


def _checked_order(run: Interpreter, order: int | None, radius: float) -> int:
    if order is None:
        text = "relative errors need the order of the main field, so 0 is taken; MAD-X takes -1"
        run.warn(text, hint="add order=…")
    elif not 0 <= order < ORDERS:
        raise DeckError(f"order must be from 0 to {ORDERS - 1}")
    if not radius:
        run.warn("relative errors need a radius", hint="add radius=…")
    return order or 0


def _main_field(layout: Layout, row: int, order: int, skew: bool) -> tuple[float, float]:
    """Return the integrated strength to which relative errors refer, and that per length."""
    element: Element = layout.elements[row]
    name, length = element.type.main_strength, float(layout.lengths[row])
    if name == "knl":
        entry = element.array("ksl" if skew else "knl")[order : order + 1]
        strength = float(current(entry[0])) if entry else 0.0
        return strength, strength
    strength = float(current(element.value(name))) * length
    if element.type.is_bend and not strength:
        strength = float(current(element.value("angle")))
    return strength, strength / length if length else 0.0


def _hysteresis(coefficients: Argument | None, mains: list[tuple[float, float]]) -> Array:
    """Evaluate the cubic of each order in the size of each magnet's strength."""
    terms = np.zeros(ORDERS * _HYSTERESIS_TERMS)
    given = _formulas(coefficients, len(terms))
    terms[: len(given)] = [float(current(each)) for each in given]
    powers = np.abs(np.array(mains)[:, 1:]) ** np.arange(_HYSTERESIS_TERMS)
    correction: Array = powers @ terms.reshape(ORDERS, -1).T
    return correction


def _absolute(
    relative: Array, mains: list[tuple[float, float]], order: int, radius: float
) -> Array:
    """Convert errors that are shares of the main field at the radius to integrated strengths."""
    orders = np.arange(relative.shape[1])
    scale = radius ** (order - orders).astype(float) * _FACTORIALS[orders] / _FACTORIALS[order]
    absolute: Array = np.where(relative != 0, relative * scale, 0.0) * np.array(mains)[:, :1]
    if not np.isfinite(absolute).all():
        raise DeckError("these relative errors have no finite size", hint="check the radius")
    return absolute


def _error_table(run: Interpreter, name: str, everything: bool) -> StoredTable:
    known, rows = _selected(run, everything)
    layout = known.layout
    rows = rows[[not layout.elements[row].type.is_drift for row in rows.tolist()]]
    fields = known.fields_at(rows).swapaxes(1, 2).reshape(len(rows), 2 * ORDERS)
    values = np.hstack([fields, known.alignment_at(rows), np.zeros((len(rows), len(_RF_COLUMNS)))])
    numbers = dict(zip((*_FIELD_COLUMNS, *ALIGNMENT, *_RF_COLUMNS), values.T.tolist(), strict=True))
    names = [layout.names[row].upper() for row in rows.tolist()]
    return StoredTable(name, "efield", numbers, {"name": names}, ["name", *numbers])


@command(
    "esave",
    differentiable=True,
    ignored="full",
    bare={"file": "esave"},
    example=_QUADRUPOLES + 'ealign, dx=1e-4; esave, file="errors.tfs";',
)
def save_errors(run: Interpreter, *, file: FileName = "esave") -> None:
    """Write the errors of the chosen elements as the TFS table `efield`."""
    table = _error_table(run, "efield", everything=False)
    run.add_table(table)
    write_table(run, table, file)


@command(
    "etable", differentiable=True, example=_QUADRUPOLES + "ealign, dx=1e-4; etable, table=kept;"
)
def tabulate_errors(run: Interpreter, *, table: Name = "etable") -> None:
    """Make a table of the errors of the chosen elements."""
    run.add_table(_error_table(run, table, everything=False))


@command("eprint", differentiable=True, example=_QUADRUPOLES + "ealign, dx=1e-4; eprint;")
def print_errors(run: Interpreter, *, full: bool = False) -> None:
    """Print the errors of the chosen elements, or of all."""
    for line in _error_lines(run, _error_table(run, "", full)):
        run.printer.print(line)


def _error_lines(run: Interpreter, table: StoredTable) -> Iterator[str]:
    for row, name in enumerate(table.texts["name"]):
        errors = [(key, values[row]) for key, values in table.numbers.items() if values[row]]
        if errors:
            number = run.state.formats.number
            yield f"{name}: " + ", ".join(f"{key} = {number(v).strip()}" for key, v in errors)


@command(
    "seterr",
    ignored="file",
    example="select, flag=error, range=qf[1]; ealign, dx=1e-4; etable, table=kept;\n"
    "use, sequence=ring; seterr, table=kept;",
)
def set_errors(run: Interpreter, *, table: Name) -> None:
    """Give the elements the errors of a table from `esave` or `etable`, and select them."""
    source, layout = run.state.table(table, Skipped), section_in_use(run, None).layout
    names, columns = source.column("name"), {}
    if not isinstance(names, list):
        raise DeckError(f"table '{table}' has no column 'name' of text")
    for name in (*_FIELD_COLUMNS, *ALIGNMENT, *_RF_COLUMNS):
        values = source.column(name)
        if isinstance(values, list) or (values is not None and not np.isfinite(values).all()):
            raise DeckError(f"column '{name}' of table '{table}' must hold finite numbers")
        columns[name] = np.zeros(len(names)) if values is None else values
    if missing := [name for name in (*_FIELD_COLUMNS, *ALIGNMENT) if not source.has(name)]:
        if len(missing) == len(_FIELD_COLUMNS) + len(ALIGNMENT):
            raise DeckError(f"table '{table}' has no column of errors, such as 'k1l' or 'dx'")
        text = f"table '{table}' lacks {len(missing)} columns, such as '{missing[0]}'; they are 0"
        run.warn(text, hint="MAD-X takes the columns by their places, and not by their names")
    if any(columns[name].any() for name in _RF_COLUMNS):
        raise DeckError(f"madmatch does not model the RF errors in table '{table}'")

    entries = _rows_named(run, layout, names)
    rows, lines = np.array(list(entries), np.intp), list(entries.values())
    fields = np.stack([columns[name][lines] for name in _FIELD_COLUMNS], axis=1)
    alignment = np.stack([columns[name][lines] for name in ALIGNMENT], axis=1)
    known = run.state.machine.imperfections(layout).with_alignment(rows, alignment)
    fields = fields.reshape(-1, ORDERS, 2).swapaxes(1, 2)
    run.state.machine.set_imperfections(known.with_fields(rows, fields))
    selections = run.state.selections.setdefault("error", [])
    places = (Place(layout.names[row]) for row in rows.tolist())
    added = dict.fromkeys(Selection(Range(place, place), sequence=layout.name) for place in places)
    selections[:] = dict.fromkeys([*selections, *added])


def _rows_named(run: Interpreter, layout: Layout, names: list[str]) -> dict[int, int]:
    """Map rows of the sequence to those of a table. As in MAD-X, a name is its first occurrence."""
    entries: dict[int, int] = {}
    unknown, repeated = [], []
    for line, written in enumerate(names):
        name = written.lower().partition(":")[0]
        row = layout.find(Place(name))
        if row is None:
            unknown.append(name)
            continue
        if row in entries:
            repeated.append(name)
        entries[row] = line
    if unknown:
        more = f", nor {len(unknown) - 1} more of this table" * (len(unknown) > 1)
        text = f"'{layout.name}' has no '{unknown[0]}'{more}; those errors are left out"
        run.warn(text, hint=Suggestion(unknown[0], layout.names))
    if repeated:
        text = f"as in MAD-X, the first '{repeated[0]}' gets the last errors of that name"
        run.warn(f"{text}, and the others get none", hint="give each element a name of its own")
    return entries
