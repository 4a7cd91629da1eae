"""The `correct` command, and the commands that choose and set its monitors and correctors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.expressions.random_numbers import RandomNumbers
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import (
    FileName,
    Name,
    RangeIfAny,
    SequenceName,
    Text,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.layout import Section
from madmatch.lattice.selection import Selection, name_pattern
from madmatch.lattice.sequence import WHOLE, Place
from madmatch.modules.correct import results
from madmatch.modules.correct.results import Correction, CorrectionOptions
from madmatch.modules.correct.system import (
    PLANES,
    Measurement,
    System,
    observe,
)
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.twiss.compute import TwissState
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics import correction
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.threader import Threading
from madmatch.tables.table import Table

_LEAST_SINGULAR_VALUE = 1.0  # m/rad, in MAD-X's mode=svd, whatever `sngval` is
_MISALIGNED = (  # for the examples
    "bpm: monitor; steer: kicker; tour: line=(8*(bpm, steer, cell)); use, sequence=tour;\n"
    "select, flag=error, class=quadrupole; ealign, dx:=1e-4*gauss(); twiss;\n"
)


class _Method(NamedTuple):
    mode: str
    most_correctors: int
    rms: float  # m, at which MICADO stops
    conditioning: tuple[float, float] | None  # sngval and sngcut


def _one_of(name: str, value: str, *known: str) -> str:
    if value not in known:
        text = f"{name} must be {', '.join(known[:-1])} or {known[-1]}, and not '{value}'"
        raise DeckError(text, hint=Suggestion(value, known))
    return value


@command(
    "correct",
    unsupported="moncut",
    example=_MISALIGNED + "correct, plane=x, mode=micado, ncorr=3; twiss;",
    notes={
        "flag": "ring or line",
        "mode": "micado takes the best correctors first; lsq and svd take all",
        "plane": "x or y",
        "ncorr": "the most correctors that micado takes; 0 allows all",
        "error": "the rms orbit, in m, at which micado stops",
        "cond": "1 leaves out one of each pair of correctors that act alike",
        "sngval": "such a pair has a singular value under this",
        "sngcut": "the larger, the more alike such a pair must be",
        "corzero": "1 discards the earlier corrections of this plane",
        "corrlim": "warn of a kick above this, in mrad",
        "monerror": "1 adds the mrex or mrey of `ealign` to the readings",
        "monscale": "1 applies its mscalx or mscaly",
        "monon": "the chance that a monitor works",
        "orbit": "the table of the orbit; by default that of the last twiss",
        "model": "the table of the optics; by default that of the last twiss",
        "target": "the table of the orbit to reach; by default zero",
        "extern": "the orbit or the target is from a file, and may lack some monitors",
        "units": "multiplies the readings",
        "tworing": "correct the beams of beam1tab and beam2tab together",
        "clist": "write the correctors' kicks there, in TFS",
        "mlist": "write the monitors' readings there",
        "resout": "above 0, add the result to corr.out and stren.out, with this number",
        "twissum": "above 0, only add the size of the orbit to twiss.summ, with this number",
    },
)
def correct(
    run: Interpreter,
    *,
    sequence: SequenceName | None = None,
    flag: Name = "ring",
    mode: Name = "micado",
    plane: Name = "x",
    ncorr: int = 0,
    error: float = 1e-5,
    cond: int = 0,
    sngval: float = 2.0,
    sngcut: float = 50.0,
    corzero: int = 0,
    corrlim: float = 1.0,
    monerror: int = 0,
    monscale: int = 0,
    monon: float = 1.0,
    orbit: Name | None = None,
    model: Name | None = None,
    target: Name | None = None,
    extern: bool = False,
    name_col: Name = "name",
    x_col: Name = "x",
    y_col: Name = "y",
    units: float = 1.0,
    tworing: bool = False,
    beam1tab: Name | None = None,
    beam2tab: Name | None = None,
    clist: FileName | None = None,
    mlist: FileName | None = None,
    resout: int = 0,
    twissum: int = 0,
) -> None:
    """Set the correctors so that the orbit of the last twiss becomes small at the monitors.

    The kicks add to those of earlier corrections, and last until the next `use`.
    """
    if twissum > 0:
        results.log_orbit_size(run, twissum)
        return
    is_ring = _one_of("flag", flag, "ring", "line") == "ring"
    mode = _one_of("mode", mode, "micado", "lsq", "svd")
    method = _Method(mode, ncorr, error, (sngval, sngcut) if cond == 1 else None)
    column = _one_of("plane", plane, *PLANES)
    if extern:
        column = x_col if plane == "x" else y_col

    def measured(orbit: Table, target: Table | None) -> Measurement:
        names = name_col if extern else "name"
        return Measurement(orbit, target, names, column, units, monerror == 1, monscale == 1, monon)

    if tworing:
        if mode != "micado" or target is not None or cond == 1:
            raise DeckError("tworing takes only mode=micado, with no target and no conditioning")
        tables = [_beam_table(run, "beam1tab", beam1tab), _beam_table(run, "beam2tab", beam2tab)]
        sections = [run.state.machine.in_use[each.section.layout.name] for each in tables]
        system = System.of_two(
            [
                observe(run, section, table, measured(table, None), plane, is_ring)
                for section, table in zip(sections, tables, strict=True)
            ]
        )
    else:
        section, aim = section_in_use(run, sequence), target and run.state.table(target)
        measurement = measured(_table(run, orbit), aim or None)
        beam = observe(run, section, _table(run, model), measurement, plane, is_ring)
        names = [section.layout.names[row] for row in beam.monitors.tolist()]
        if extern and len(set(names)) < len(names):
            text = "with extern, MAD-X confuses monitors of one name; madmatch takes them in order"
            run.warn(text, hint="give each monitor a name of its own")
        system = System.of_one(beam)

    _require_equipment(system, plane)
    done = _apply(run, system, plane, _kicks(run, system, method), restart=corzero > 0)
    results.publish(run, done, mode, corrlim, clist, mlist, resout)


def _table(run: Interpreter, name: str | None) -> Table:
    if name is not None:
        return run.state.table(name)
    last = run.state.of(TwissState).last_table
    if last is None:
        raise DeckError("'correct' needs the orbit of a twiss", hint="add twiss; before it")
    if last not in run.state.tables:
        hint = "add option, threader; or apply the errors in steps, and correct after each"
        raise DeckError("the last twiss left no table, so there is no orbit to correct", hint=hint)
    return run.state.tables[last]


def _beam_table(run: Interpreter, attribute: str, name: str | None) -> TwissTable:
    table = None if name is None else run.state.table(name)
    if not isinstance(table, TwissTable):
        raise DeckError(f"tworing needs {attribute}=…, the table of a twiss")
    return table


def _require_equipment(system: System, plane: str) -> None:
    letter, names = "hv"[PLANES.index(plane)], (beam.section.layout.name for beam in system.beams)
    place = " or ".join(f"'{name}'" for name in names)
    if not system.monitors:
        hint = f"install a monitor or an {letter}monitor, or see usemonitor and monon"
        raise Skipped(f"no monitor in {place} gives a reading of {plane}", hint=hint)
    if not system.correctors:
        hint = f"install a kicker or an {letter}kicker, or see usekick"
        raise Skipped(f"no corrector in {place} can steer in {plane}", hint=hint)


def _kicks(run: Interpreter, system: System, method: _Method) -> Array:
    used = np.arange(len(system.correctors))
    if method.conditioning is not None:
        used = np.delete(
            used, correction.redundant_correctors(system.response, *method.conditioning)
        )

    response, kicks = system.response[:, used], np.zeros(len(system.correctors))
    if method.mode == "micado":
        if not (is_seen := response.any(axis=0)).all():
            name = system.correctors[used[is_seen.argmin()]]
            text = f"no monitor sees '{name}', so MAD-X's micado would make no correction"
            run.warn(text, hint="switch it off with usekick")
        most = method.most_correctors if method.most_correctors > 0 else len(used)
        kicks[used] = correction.micado(response, system.readings, most, method.rms)
    elif method.mode == "svd":
        kicks[used] = correction.truncated_svd(response, system.readings, _LEAST_SINGULAR_VALUE)
    elif (fitted := correction.least_squares(response, system.readings)) is not None:
        kicks[used] = fitted
    else:
        text = f"the response is singular: {len(system.monitors)} monitors do not determine"
        hint = "use mode=svd or cond=1, or switch correctors off with usekick"
        raise DeckError(f"{text} the kicks of {len(used)} correctors", hint=hint)
    return kicks


def _apply(run: Interpreter, system: System, plane: str, kicks: Array, restart: bool) -> Correction:
    machine, index, before, after = run.state.machine, PLANES.index(plane), [], []
    for beam, columns in zip(system.beams, system.columns, strict=True):
        known = machine.imperfections(beam.section.layout)
        settings = known.kicks_or_zeros()
        if restart:
            settings[:, index] = 0
        before.append(settings[:, index].copy())
        # The readings of two beams have their signs already.
        sign = beam.direction if len(system.beams) == 1 else 1.0
        settings[beam.correctors, index] += sign * kicks[columns]
        after.append(settings[:, index])
        machine.set_imperfections(replace(known, kicks=settings))
    return Correction(system, plane, kicks, before, after)


def _switch(
    run: Interpreter,
    rows_of: Callable[[Section], Indices],
    status: str,
    sequence: str | None,
    selection: Selection,
) -> None:
    machine = run.state.machine
    current, layout = machine.current, section_in_use(run, sequence).layout
    machine.current, whole = current or machine.current, layout.section(WHOLE)
    try:
        rows = frozenset(np.intersect1d(selection.rows(whole), rows_of(whole)).tolist())
    except DeckError as error:
        run.warn(f"{error.text}, so nothing is switched", hint=error.hint, routine=True)
        return
    known = machine.imperfections(layout)
    is_on = _one_of("status", status, "on", "off", "true", "false") in ("on", "true")
    disabled = known.disabled - rows if is_on else known.disabled | rows
    machine.set_imperfections(replace(known, disabled=disabled))


@command("usekick", example=_MISALIGNED + "usekick, status=off, range=steer[2]; correct;")
def use_correctors(
    run: Interpreter,
    *,
    status: Name = "on",
    sequence: SequenceName | None = None,
    range: RangeIfAny | None = None,
    class_: Name | None = None,
    pattern: Text = "any",
) -> None:
    """Switch correctors on or off for `correct`, until the next `use`."""
    chosen = Selection(range, class_, None if pattern == "any" else name_pattern(pattern))
    _switch(run, Section.correctors, status, sequence, chosen)


@command("usemonitor", example=_MISALIGNED + "usemonitor, status=off, range=bpm[2]; correct;")
def use_monitors(
    run: Interpreter,
    *,
    status: Name = "on",
    sequence: SequenceName | None = None,
    range: RangeIfAny | None = None,
    class_: Name | None = None,
    pattern: Text = "any",
) -> None:
    """Switch monitors on or off for `correct`, until the next `use`."""
    chosen = Selection(range, class_, None if pattern == "any" else name_pattern(pattern))
    _switch(run, Section.monitors, status, sequence, chosen)


@command(
    "threader",
    differentiable=True,
    example=_MISALIGNED + "option, threader; threader, vector={1e-4, 1e-4, 1}; twiss;",
    notes={"vector": "the largest x and y at a monitor, in m, and the share of each kick to apply"},
)
def threader(run: Interpreter, *, vector: Argument | None = None) -> None:
    """Set how a periodic twiss steers its first turn under `option, threader`."""
    numbers = [entry.number() for entry in vector.entries()] if vector else []
    if len(numbers) > len(Threading()) or not all(0 < number < math.inf for number in numbers):
        raise DeckError("vector takes at most three positive numbers")
    run.state.of(TwissState).threading = Threading(*numbers)


@command("coption", differentiable=True, example="coption, seed=42, print=0;")
def correction_option(run: Interpreter, *, seed: int | None = None, print: int = 1) -> None:
    """Seed the random numbers. With `print=0`, `correct` prints nothing; with 2, also its kicks."""
    if seed is not None:
        run.state.random = RandomNumbers(seed)
    run.state.of(CorrectionOptions).verbosity = print


@command(
    "setcorr",
    "readcorr",
    ignored="file",
    example="bpm: monitor; steer: hkicker, kick=1e-4; tour: line=(bpm, steer, ring);\n"
    "use, sequence=tour; twiss; correct; use, sequence=tour; setcorr, table=corr;",
)
def set_correctors(run: Interpreter, *, table: Name = "corr") -> None:
    """Add the kicks of a table like that of `clist` to the correctors of the same names."""
    source, layout = run.state.table(table, Skipped), section_in_use(run, None).layout
    names, columns = source.column("name"), []
    if not isinstance(names, list):
        raise DeckError(f"table '{table}' has no column 'name' of text")
    for name in ("px.correction", "py.correction"):
        values = source.column(name)
        if values is None or isinstance(values, list) or not np.isfinite(values).all():
            raise DeckError(f"table '{table}' needs a column '{name}' of finite numbers")
        columns.append(values)

    names = [name.lower().partition(":")[0] for name in names]
    correctors = set(layout.section(WHOLE).correctors().tolist())
    found = {line: layout.find(Place(name)) for line, name in enumerate(names)}
    rows = {line: row for line, row in found.items() if row in correctors}
    if unknown := [names[line] for line in found.keys() - rows.keys()]:
        text = f"'{layout.name}' has no corrector '{min(unknown)}', so its kicks are left out"
        run.warn(text, hint=Suggestion(min(unknown), layout.names))
    if len(set(rows.values())) < len(rows):
        text = "as in MAD-X, all kicks of one name go to the first corrector of that name"
        run.warn(text, hint="give each corrector a name of its own")
    known = run.state.machine.imperfections(layout)
    kicks = known.kicks_or_zeros()
    np.add.at(kicks, np.array(list(rows.values()), np.intp), np.stack(columns, axis=1)[list(rows)])
    run.state.machine.set_imperfections(replace(known, kicks=kicks))
