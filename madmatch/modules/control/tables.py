"""Commands that create, fill, read and write tables, and set variables from them."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.errors import DeckError, SkippedResult
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    FileName,
    InputFile,
    Name,
    Text,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.scope import define_text
from madmatch.lattice.selection import Selection
from madmatch.physics.maps import Indices
from madmatch.physics.optics.solution import COLUMNS, SUMMARY
from madmatch.state.deck_state import ModuleState
from madmatch.tables import tfs
from madmatch.tables.table import Column, Header, StoredTable, Table
from madmatch.version import __version__


class _Skipped(DeckError):
    """A fault with a table after which MAD-X goes on."""


class _LastRow(ModuleState):
    """The texts that `setvars` has read, by column, which `fill` puts into columns of text."""

    def __init__(self) -> None:
        self.texts = {"name": "NONE", "keyword": "NONE", "parent": "NONE", "comments": "none"}

    def note(self, table: Table, row: int) -> None:
        for name in table.text_columns:
            if isinstance(texts := table.column(name), list):
                self.texts[name] = texts[row] if name == "comments" else texts[row].upper()


def _stored(run: Interpreter, name: str) -> StoredTable:
    table = run.state.table(name, _Skipped)
    if not isinstance(table, StoredTable):
        raise _Skipped(f"table '{name}' is computed and cannot be changed")
    run.add_table(table := table.writable())
    return table


def _row(table: Table, row: int, may_append: bool = False) -> int:
    """Turn a row number into an index. A negative one counts from the end, and 0 is a new row."""
    index = row - 1 if row > 0 else table.size + row
    if not 0 <= index < table.size + may_append:
        raise _Skipped(f"table '{table.name}' has no row {row}")
    return index


def _numbers(table: Table, row: int) -> Iterator[tuple[str, Number]]:
    for name in table.columns:
        if (number := table.number(name, row)) is not None:
            yield name, number


@command(
    "create",
    runs_in_check=True,
    differentiable=True,
    skip_on=_Skipped,
    example="create, table=optics, column=kqf, kqd;",
)
def create(run: Interpreter, *, table: Name, column: list[Argument]) -> None:
    """Make an empty table whose columns are named after variables; `_name` is a column of text."""
    if table in run.state.tables:
        raise _Skipped(f"table '{table}' exists already", hint=f"use delete, table={table}; first")
    names = [name for given in column for name in given.words()]
    numbers: dict[str, list[float]] = {name: [] for name in names if not name.startswith("_")}
    texts: dict[str, list[str]] = {name[1:]: [] for name in names if name.startswith("_")}
    order = list(dict.fromkeys(name.removeprefix("_") for name in names))
    run.add_table(StoredTable(table, "user", numbers, texts, order))


@command(
    "fill",
    differentiable=True,
    skip_on=_Skipped,
    example="create, table=optics, column=kqf, kqd; fill, table=optics;",
)
def fill(run: Interpreter, *, table: Name, row: int = 0, scale: float = 1.0) -> None:
    """Put the values of the columns' variables, times `scale`, into a new row or into `row`."""
    target = _stored(run, table)
    values = {name: scale * value for name, value in _variables(run, target).items()}
    target.put_row(_row(target, row, may_append=True), values, run.state.of(_LastRow).texts)


@command(
    "fill_knob",
    differentiable=True,
    skip_on=_Skipped,
    example="create, table=optics, column=kqf, kqd;\n"
    'add2expr, var=kqf, expr="0.01*trim"; fill_knob, table=optics, knob=trim;',
)
def fill_knob(
    run: Interpreter, *, table: Name, knob: Name, row: int = 0, scale: float = 1.0
) -> None:
    """Like `fill`, with the change of each variable when `knob` grows by 1, times `scale`."""
    target, cell = _stored(run, table), run.state.variables[knob]
    index = _row(target, row, may_append=True)
    off = _variables(run, target)
    with cell.raised_by(1):
        on = _variables(run, target)
    changes = {name: scale * (on[name] - off[name]) for name in on}
    target.put_row(index, changes, run.state.of(_LastRow).texts)


def _variables(run: Interpreter, table: StoredTable) -> dict[str, float]:
    return {name: plain(run.state.variables[name].get()) for name in table.numbers}


@command(
    "shrink",
    differentiable=True,
    skip_on=_Skipped,
    example="create, table=optics, column=kqf, kqd; fill, table=optics;\n"
    "shrink, table=optics, row=0;",
)
def shrink(run: Interpreter, *, table: Name, row: int = -1) -> None:
    """Keep the rows up to `row`, or if it is negative drop that many from the end."""
    target = _stored(run, table)
    size = row if row >= 0 else target.size + row
    if not 0 <= size <= target.size:
        raise _Skipped(f"table '{table}' has no row {row}")
    target.truncate(size)


@command(
    "setvars",
    differentiable=True,
    skip_on=_Skipped,
    example="create, table=optics, column=kqf, kqd; fill, table=optics;\n"
    "setvars, table=optics, row=1;",
)
def set_variables(run: Interpreter, *, table: Name, row: int = -1) -> None:
    """Set the columns' variables from a row, by default the last."""
    source = run.state.table(table, _Skipped)
    run.state.of(_LastRow).note(source, _row(source, row))
    for name, number in list(_numbers(source, _row(source, row))):
        run.state.variables.assign(name, number)


@command(
    "setvars_lin",
    differentiable=True,
    skip_on=_Skipped,
    example="create, table=optics, column=kqf, kqd; fill, table=optics;\n"
    "fill, table=optics, scale=1.01;\n"
    "setvars_lin, table=optics, row1=1, row2=2, param=ramp;",
)
def interpolate_variables(
    run: Interpreter, *, table: Name, row1: int, row2: int, param: Text = "interp"
) -> None:
    """Tie the columns' variables to a line from `row1` to `row2`, as `param` goes from 0 to 1."""
    source = run.state.table(table, _Skipped)
    run.state.of(_LastRow).note(source, _row(source, row1))
    ends = dict(_numbers(source, _row(source, row2)))
    for name, start in _numbers(source, _row(source, row1)):
        define_text(
            run, name, f"{float(start)!r}*(1-({param})){_plus(ends[name])}*({param})".lower()
        )


@command(
    "setvars_knob",
    differentiable=True,
    skip_on=_Skipped,
    example="create, table=optics, column=kqf, kqd; fill, table=optics, scale=0.01;\n"
    "setvars_knob, table=optics, knob=trim;",
)
def add_knob(
    run: Interpreter, *, table: Name, knob: Name, row: int = -1, noappend: bool = False
) -> None:
    """Add `value*knob` to each column's variable, or with `noappend` define it as that."""
    source = run.state.table(table, _Skipped)
    for name, slope in _numbers(source, _row(source, row)):
        cell = run.state.variables[name]
        before = "" if noappend else cell.formula.text if cell.formula else repr(float(cell.value))
        define_text(run, name, f"{before}{_plus(slope)}*{knob}")


def _plus(number: Number) -> str:
    return f"{float(number):+}"


@command(
    "setvars_const",
    differentiable=True,
    skip_on=_Skipped,
    example="create, table=sextupoles, column=ksf, ksd;\nsetvars_const, table=sextupoles, const=0;",
)
def set_variables_to(run: Interpreter, *, table: Name, const: float = 0.0) -> None:
    """Set all the columns' variables to one value."""
    source = run.state.table(table, _Skipped)
    for name in source.columns:
        if not isinstance(source.column(name), list):
            run.state.variables.assign(name, const)


@command(
    "readtable",
    "readmytable",
    example='write, table=summ, file="summ.tfs";\nreadtable, file="summ.tfs", table=matched;',
)
def read_table(run: Interpreter, *, file: InputFile, table: Name | None = None) -> None:
    """Read a TFS file as `table`, or under the name in its header."""
    name, text = run.read_file(file)
    run.add_table(tfs.parse(text, name, table))


@command(
    "write", differentiable=True, skip_on=_Skipped, example='write, table=summ, file="summ.tfs";'
)
def write(run: Interpreter, *, table: Name, file: FileName | None = None) -> None:
    """Write the selected rows and columns of a table in TFS, to `file` or else the terminal."""
    try:
        write_table(run, run.state.table(table, _Skipped), file)
    except SkippedResult as error:
        if file is not None:
            run.files.unwritten[run.files.path(file)] = error.command
        run.skip(error)


def write_table(run: Interpreter, table: Table, file: str | None) -> None:
    selections = run.state.selections.get(table.name, [])
    names = [
        name for selection in selections for name in table.expand(selection.columns)
    ] or table.columns
    for caveat in filter(None, map(table.caveats.get, names)):
        run.warn(caveat, routine=True)
    rows = selected_rows(run, table, selections)
    columns: dict[str, Column] = {}
    for name in dict.fromkeys(names):
        if name in table.unsupported or (values := table.written_column(name)) is None:
            run.warn(f"table '{table.name}' has no column '{name}' in madmatch, so it is left out")
        elif len(rows) == len(values):
            columns[name] = values
        else:
            columns[name] = (
                [values[row] for row in rows.tolist()] if isinstance(values, list) else values[rows]
            )
    lines = tfs.lines(file_header(run, table), columns, run.state.formats)
    if file is None:
        run.printer.print("\n".join(lines))
    else:
        run.files.write(file, lines)


def file_header(run: Interpreter, table: Table) -> Header:
    return {
        "name": table.name.upper(),
        "type": table.type.upper(),
        **table.header,
        "title": run.state.title,
        "origin": f"madmatch {__version__}",
        "date": time.strftime("%d/%m/%y"),
        "time": time.strftime("%H.%M.%S"),
    }


def selected_rows(run: Interpreter, table: Table, selections: list[Selection]) -> Indices:
    chosen = np.full(table.size, not any(selection.keep for selection in selections))
    for selection in sorted(selections, key=lambda selection: not selection.keep):
        try:
            chosen[table.selected(selection)] = selection.keep
        except DeckError as error:
            run.warn(f"{error.text}, so a selection is ignored", hint=error.hint, routine=True)
    return np.flatnonzero(chosen)


@read_table.checker
def _check_reading(check: Checker, *, file: str, table: str | None = None) -> None:
    if check.text_of(file):
        read_table.function(check, file=file, table=table)


@set_variables.checker
@interpolate_variables.checker
@add_knob.checker
@set_variables_to.checker
def _check_setting(check: Checker, *, table: str, **others: object) -> None:
    """Note the columns as set. A table that only a run would make is taken for a twiss."""
    source = check.state.tables.get(table)
    check.note_set([*COLUMNS, *SUMMARY] if source is None else source.columns)
