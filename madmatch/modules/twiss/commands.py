"""The `twiss` command, and the blocks of initial values that go with it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.errors import DeckError, Hint, Skipped, Suggestion
from madmatch.expressions.cell import Record, current
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    BetaBlockName,
    FileName,
    Name,
    SequenceName,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import StyledLine
from madmatch.lattice.sequence import WHOLE, Range
from madmatch.modules.control.tables import write_table
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.sequence.selections import chosen_rows, interpolation_points
from madmatch.modules.twiss.compute import Request, TwissState, compute
from madmatch.modules.twiss.sector_table import SectorTable
from madmatch.modules.twiss.tables import BUILT_IN, SummaryTable, TwissTable
from madmatch.physics.elements.multipole import MULTIPOLE
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.physics.optics.modes import DISPERSION
from madmatch.physics.optics.observation import R_MATRIX, SIGMA_MATRIX
from madmatch.physics.optics.sectors import Form
from madmatch.physics.optics.solution import SUMMARY
from madmatch.physics.optics.twiss import INITIAL_VALUES, ORBIT
from madmatch.report.summary import twiss_summary
from madmatch.syntax import parser

_MOST_MOMENTA = 10_000
_R_MATRIX, _INITIAL = frozenset(R_MATRIX), frozenset(INITIAL_VALUES)


def initial_values(
    run: Interpreter, block: str | None, given: Mapping[str, Number]
) -> dict[str, Number]:
    """Return the initial values of a beta0 block, with the `given` ones over them."""
    values: dict[str, Number] = {}
    if block is not None:
        if block not in run.state.beta_blocks:
            hint: Hint = Suggestion(block, run.state.beta_blocks)
            if block in run.state.of(TwissState).awaited:
                hint = "a savebeta is filled only by the next twiss that passes its place"
            raise Skipped(f"there is no beta0 block '{block}'", hint=hint)
        values = {name: current(value) for name, value in run.state.beta_blocks[block].items()}
    values = {name: value for name, value in {**values, **given}.items() if name in _INITIAL}
    if ("betx" in values) != ("bety" in values) or (block is not None and "betx" not in values):
        raise Skipped("initial values need both betx and bety")
    return values


def with_kept_orbit(
    run: Interpreter, name: str | None, values: dict[str, Number]
) -> dict[str, Number]:
    """Start an open line on the orbit that `keeporbit` kept, as far as no other is given."""
    kept = run.state.of(TwissState).orbits
    if name is not None and name not in kept:
        run.warn(f"no orbit '{name}' was kept, so none is used", hint=Suggestion(name, kept))
    if name not in kept or "betx" not in values:
        return values
    return {key: current(value) for key, value in kept[name].items()} | values


def kept_guess(run: Interpreter, name: str | None) -> tuple[float, ...] | None:
    """Return the orbit that `keeporbit` kept, as the first guess of a closed orbit."""
    kept = run.state.of(TwissState).orbits
    return tuple(plain(current(value)) for value in kept[name].values()) if name in kept else None


def _momenta(run: Interpreter, given: list[Argument]) -> list[float]:
    if len(given) > 1:
        run.warn(
            "MAD-X would take only the first of these values",
            given[1].position,
            "write deltap=first:last:step",
        )
    scan = given[0].unquoted()
    if ":" not in scan.tokens:
        return [entry.number() for each in given for entry in each.unquoted().entries()]
    first, last, *rest = (scan.part(part).number() for part in scan.parsed(parser.scan))
    step = rest[0] if rest else last - first
    count = (last - first) / step if step else 0.0
    if not count < _MOST_MOMENTA:
        raise DeckError(
            f"a scan must go from first to last in at most {_MOST_MOMENTA} steps", given[0].position
        )
    if count < 0:
        run.warn(
            "this step leads away from the last value, so only the first counts", scan.position
        )
        return [first]
    # MAD-X adds up the steps, so its round-off decides whether the last value is reached.
    sums = accumulate([step] * math.floor(count + 1e-9), initial=first)
    momenta = [value for value in sums if (last - value) * step >= 0]
    if len(momenta) <= count + 1e-9:
        text = f"round-off drops the last value, {last:g}, as in MAD-X"
        run.warn(text, given[0].position, "add half a step to it")
    return momenta


@command(
    "twiss",
    differentiable=True,
    extra=(*INITIAL_VALUES, *R_MATRIX, "energy"),
    unsupported=" ".join(("line", *SIGMA_MATRIX)),
    ignored="couple clorb_tol tap_itter eigenfile",
    bare={
        **dict.fromkeys(("file", "table"), "twiss"),
        **dict.fromkeys(("keeporbit", "useorbit"), "default"),
        "save": "",
        "sectortable": "sectortable",
        "sectorfile": "sectormap",
    },
    example='twiss, chrom, file="twiss.tfs";\ntwiss, betx=10, bety=5, range=#s/qd[2];',
    notes={
        "sequence": "by default the one in use",
        "beta0": "a block of initial values",
        "deltap": "relative momentum offsets, or first:last:step",
        "file": "write the table there, in TFS",
        "keeporbit": "keep the closed orbit under this name",
        "useorbit": "start from an orbit that was kept",
        "centre": "give the optics at the centres of the elements, and not at their exits",
        "chrom": "compute the chromatic functions and the radiation integrals",
        "rmatrix": "compute the transfer matrix, re11 … re66",
        "ripken": "compute the coupled functions, such as beta11",
        "exact": "do not cut drifts and solenoids off at second order",
        "tolerance": "of the closed orbit",
        "tapering": "first adapt the magnets to the local energy, as `taper` does",
        "notable": "keep no table",
        "sectormap": "write the maps between the selected elements",
    },
)
def twiss(
    run: Interpreter,
    *initial: Argument,
    sequence: SequenceName | None = None,
    range: Range | None = None,
    beta0: BetaBlockName | None = None,
    deltap: list[Argument] | None = None,
    file: FileName | None = None,
    table: Name = "twiss",
    save: Name = "",
    keeporbit: Name | None = None,
    useorbit: Name | None = None,
    centre: bool = False,
    chrom: bool = False,
    rmatrix: bool = False,
    ripken: bool = False,
    tolerance: float | None = None,
    notable: bool = False,
    sectormap: bool = False,
    sectortable: Name = "sectortable",
    sectorfile: FileName = "sectormap",
    sectoracc: bool = False,
    sectorpure: bool = False,
    eigenvector: bool = False,
    exact: bool = False,
    tapering: bool = False,
) -> None:
    """Compute the optics: periodic, or from `betx`, `bety` and so on, or from a `beta0` block."""
    if matrix := [given for given in initial if given.name in _R_MATRIX]:
        text = "as in MAD-X, the transfer matrix starts as the identity, whatever is given here"
        run.warn(text, matrix[0].name_position, "put a matrix element first in the line")
    if eigenvector:
        run.warn("madmatch writes no eigenvectors")
    section, state = section_in_use(run, sequence, range), run.state.of(TwissState)
    values = initial_values(run, beta0, {given.name: given.evaluate() for given in initial})
    table, guess = save or table, None
    if useorbit is not None:
        values, guess = with_kept_orbit(run, useorbit, values), kept_guess(run, useorbit)
    points = interpolation_points(run, section)
    if points and centre:
        run.warn("centre and interpolation do not go together, so this gives only the centres")
        points = None
    if points and chrom:
        run.warn("with chrom, MAD-X would garble the interpolated rows and the radiation integrals")
    request = Request(
        section,
        values,
        0.0,
        centre,
        chrom,
        rmatrix,
        ripken,
        tolerance,
        points,
        guess,
        exact,
        tapering,
        kept_orbit=useorbit,
    )
    try:
        if momenta := _momenta(run, deltap) if deltap else ():
            tables = [compute(run, request._replace(deltap=each), table) for each in momenta]
        else:
            tables = [compute(run, request, table)]
        publish(run, tables, keep=not notable)
        if not state.trying:
            _warn_of_flips(run, tables[-1])
            _warn_of_faults_in_madx(run, tables[-1])
        if keeporbit is not None:
            kept = state.orbits[keeporbit] = Record()
            for name in ORBIT:
                kept.set(name, tables[-1].number(name, 0) or 0.0)
            state.trajectories[keeporbit] = tables[-1].solution.twiss
        if run.state.options["twiss_print"] and not state.trying:
            run.printer.report(_summaries(tables))
        if file is not None and not notable:
            write_table(run, tables[-1], file)
        if sectormap:
            _write_sectors(run, tables, sectortable, sectorfile, Form(sectoracc, sectorpure))
    except OpticsFailure as failure:
        if state.trying:
            raise
        state.last_table = table
        run.state.tables.pop(table, None)
        run.state.tables.pop("summ", None)
        state.failure = str(failure)
        run.warn(f"twiss failed: {failure}")


def _warn_of_flips(run: Interpreter, table: TwissTable) -> None:
    twiss = table.solution.twiss
    if twiss.flips is not None:
        boundaries, _ = twiss.steps.locate_exits(np.arange(table.section.size))
        place = table.section.label(int(twiss.flips[boundaries].argmax()))
        text = f"the modes flip at '{place}': there betx and mux go over to the vertical plane"
        run.warn(text, hint="twiss, ripken gives the functions by plane", routine=True)
        if table.solution.centre:
            run.warn("with centre, MAD-X's optics after a flip of the modes is faulty")
        elif table.flag_lacking_for("beta11") is None:
            run.warn("MAD-X's Ripken functions after a flip of the modes are faulty")


def _warn_of_faults_in_madx(run: Interpreter, table: TwissTable) -> None:
    twiss = table.solution.twiss
    if twiss.periodic and not twiss.given.keys().isdisjoint(DISPERSION):
        text = "dq1 and dq2 are those of the periodic dispersion; MAD-X's follow the given one"
        run.warn(text, routine=True)
    if thin := twiss.line.group(MULTIPOLE):
        is_off = ~MULTIPOLE.any_set(thin.values, MULTIPOLE.strengths)[thin.parameter_set]
        if len(rows := thin.rows[is_off & (thin.parameter("tilt") != 0)]):
            name = table.section.label(int(rows[0]))
            text = f"MAD-X may pass the tilt of '{name}', which is off, on to the next magnet"
            run.warn(f"{text}; madmatch does not", routine=True)


def _write_sectors(
    run: Interpreter, tables: list[TwissTable], name: str, file: str, form: Form
) -> None:
    section = tables[-1].section
    ends = np.arange(section.size)
    if run.state.selections.get("sectormap"):
        ends = chosen_rows(run, "sectormap", section)
    sectors = SectorTable(name, section, ends, [table.readings for table in tables], form)
    run.add_table(sectors)
    write_table(run, sectors, file)


def _summaries(tables: Iterable[TwissTable]) -> Iterator[StyledLine]:
    for table in tables:
        yield from twiss_summary({name: table.solution.summary(name) for name in SUMMARY})


def _add_user_columns(run: Interpreter, table: TwissTable) -> None:
    selections = run.state.selections[table.name]
    for name in dict.fromkeys(name for selection in selections for name in selection.columns):
        if name not in BUILT_IN:
            if run.state.variables[name].unset:
                text = f"the selected column '{name}' is no quantity and no variable, so it is 0"
                run.warn(text, hint=Suggestion(name, BUILT_IN), routine=True)
            table.add_user_column(run.state.variables[name])
        elif name in run.state.variables and "table(" in getattr(
            run.state.variables[name].formula, "text", ""
        ):
            text = f"as in MAD-X, the column '{name}' is the built-in one, and not this variable"
            run.warn(text, hint="rename the variable", routine=True)


def publish(
    run: Interpreter, tables: list[TwissTable], keep: bool = True, fill_blocks: bool = True
) -> None:
    """Make the last table and the summary of all readable, and fill what waits for a twiss."""
    table, state = tables[-1], run.state.of(TwissState)
    run.add_table(SummaryTable([each.readings for each in tables]))
    base_name = table.name
    if keep:
        state.last_table = base_name
    for number, each in enumerate(tables if keep else (), 1):
        # As in MAD-X, each momentum of a scan has a table, and all have the first one's header.
        each.header_solution = tables[0].solution
        run.add_table(each)
        if each.name in run.state.selections:
            _add_user_columns(run, each)
        if each is not table:
            each.name = f"{base_name}_{number}"
            run.add_table(each)
    for label, (place, sequence) in list(state.awaited.items()) if fill_blocks else ():
        row = table.find(place) if sequence in (None, table.section.layout.name) else None
        if row is not None:
            del state.awaited[label]
            block = run.state.beta_blocks[label] = Record()
            for name in (*INITIAL_VALUES, "energy"):
                block.set(name, table.number(name, row) or 0.0)


@command(
    "beta0",
    runs_in_check=True,
    differentiable=True,
    extra=(*INITIAL_VALUES, "energy"),
    example="inlet: beta0, betx=10, bety=5;\ntwiss, beta0=inlet;",
)
def beta_block(run: Interpreter, *values: Argument) -> None:
    """`name: beta0` keeps initial values for `twiss` and `match`."""
    block = Record()
    for given in values:
        if given.operator == ":=":
            block[given.name] = given.value()
        else:
            block.set(given.name, given.evaluate())
    run.state.beta_blocks[run.label()] = block


@command(
    "savebeta",
    differentiable=True,
    example="savebeta, label=outlet, place=qd[2]; twiss;\nvalue, outlet->betx;",
)
def save_beta(
    run: Interpreter,
    *,
    label: Name | None = None,
    place: Range = WHOLE,
    sequence: Name | None = None,
    clear: bool = False,
) -> None:
    """Keep the optics at `place`, from the next twiss, as the beta0 block `label`."""
    awaited = run.state.of(TwissState).awaited
    if clear:
        awaited.clear()
    elif label is None:
        raise DeckError("'savebeta' needs label=…")
    else:
        awaited[label] = (place.first, sequence)
        run.state.beta_blocks.pop(label, None)


@command("coguess", differentiable=True, extra=ORBIT, example="coguess, x=1e-3;")
def closed_orbit_guess(
    run: Interpreter, *values: Argument, tolerance: float | None = None, clear: bool = False
) -> None:
    """Set the point from which the closed orbit is sought, and the tolerance of the search."""
    given = {} if clear else {value.name: value.number() for value in values}
    run.state.of(TwissState).guess = tuple(given.get(name, 0.0) for name in ORBIT)
    if tolerance is not None:
        run.state.variables.assign("twiss_tol", tolerance)


@save_beta.checker
def _check_save_beta(check: Checker, *, label: str = "", **others: object) -> None:
    check.state.beta_blocks.setdefault(label, Record())
