"""The tables, files and summary of an orbit correction."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import Skipped
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import StyledLine
from madmatch.modules.control.tables import write_table
from madmatch.modules.correct.system import (
    PLANES,
    System,
    shared_last,
)
from madmatch.modules.plot.diagrams import offer
from madmatch.modules.twiss.compute import TwissState
from madmatch.physics.maps import Array
from madmatch.report.plots.content import Diagram, Panel, Series
from madmatch.state.deck_state import LastingState, ModuleState
from madmatch.tables.table import StoredTable

_MILLI = 1e3


class Correction(NamedTuple):
    system: System
    plane: str
    kicks: Array  # rad, that were added, for each of the system's correctors
    before: list[Array]  # rad, for each beam and each row of its layout
    after: list[Array]

    @property
    def residual(self) -> Array:
        """The readings that the linear model predicts."""
        residual: Array = self.system.readings + self.system.response @ self.kicks
        return residual


class CorrectionOptions(ModuleState):
    def __init__(self) -> None:
        self.verbosity = 1


class Corrections(LastingState):
    def __init__(self) -> None:
        self.logs: dict[str, list[str]] = {}  # the lines of each file that grows during a run
        self.count = 0


def publish(
    run: Interpreter,
    done: Correction,
    mode: str,
    limit: float,
    corrector_file: str | None,
    monitor_file: str | None,
    log_number: int,
) -> None:
    """Make the tables `corr` and `mon`, write what is asked for, and say what was done."""
    for index, suffix in enumerate(("",) if len(done.before) == 1 else ("1", "2")):
        run.add_table(table := _corrector_table(f"corr{suffix}", done, index))
        if corrector_file is not None:
            write_table(run, table, corrector_file + (suffix and f"_{suffix}"))
    run.add_table(table := _monitor_table(done))
    if monitor_file is not None:
        write_table(run, table, monitor_file)
    if run.state.of(TwissState).trying:
        return
    if log_number > 0:
        _log(run, done, log_number)
    strongest = int(np.abs(done.kicks).argmax())
    if (kick := abs(done.kicks[strongest]) * _MILLI) > limit:
        name = done.system.correctors[strongest]
        text = f"'{name}' kicks by {kick:.3g} mrad, which is above corrlim = {limit:g}"
        run.warn(text, hint="try cond=1, or fewer correctors", routine=True)
    if verbosity := run.state.of(CorrectionOptions).verbosity:
        run.printer.report(_summary(done, mode, with_kicks=verbosity > 1))
    offer(run, f"orbit-{done.plane}", lambda: _diagram(done, mode))


def _diagram(done: Correction, mode: str) -> Diagram:
    system, orbits, kicks = done.system, [], []
    for beam, rows, columns in zip(system.beams, system.rows, system.columns, strict=True):
        s, name = beam.section.layout.lengths.cumsum(), beam.section.layout.name
        for label, orbit in (("before", system.readings), ("after, predicted", done.residual)):
            orbits.append(Series(f"{name} {label}", s[beam.monitors], orbit[rows] * _MILLI))
        kicks.append(Series(name, s[beam.correctors], done.kicks[columns] * _MILLI, "bars"))
    sizes = " to ".join(f"{rms(each) * _MILLI:.3g}" for each in (system.readings, done.residual))
    return Diagram(
        f"Orbit correction by {mode}: from {sizes} mm rms at the monitors",
        [Panel("", f"{done.plane} (mm)", orbits), Panel("s (m)", "added kick (mrad)", kicks)],
    )


def _table(name: str, names: list[str], columns: dict[str, Array]) -> StoredTable:
    numbers = {key: values.tolist() for key, values in columns.items()}
    texts = {"name": [each.upper() for each in names]}
    return StoredTable(name, name, numbers, texts, ["name", *numbers])


def _corrector_table(name: str, done: Correction, index: int) -> StoredTable:
    beams = done.system.beams
    section, names = beams[index].section, beams[index].section.layout.names
    rows = section.correctors("" if len(beams) == 1 else done.plane)
    if len(beams) > 1:
        others = set(beams[1 - index].section.layout.names)
        rows = rows[np.argsort([names[row] in others for row in rows.tolist()], kind="stable")]
    columns = {
        f"p{plane}.{when}": settings[index][rows] * (plane == done.plane)
        for when, settings in (("old", done.before), ("correction", done.after))
        for plane in PLANES
    }
    return _table(name, [names[row] for row in rows.tolist()], columns)


def _monitor_table(done: Correction) -> StoredTable:
    """List every monitor. One that took no part has zeros."""
    beams = done.system.beams
    everywhere = [beam.section.monitors("" if len(beams) == 1 else done.plane) for beam in beams]
    names, places = shared_last(
        [
            [beam.section.layout.names[row] for row in rows.tolist()]
            for beam, rows in zip(beams, everywhere, strict=True)
        ]
    )
    keys = [f"{plane}{when}" for when in (".old", "") for plane in PLANES]
    columns = {key: np.zeros(len(names)) for key in keys}
    for beam, rows, place, own in zip(beams, everywhere, places, done.system.rows, strict=True):
        lines = place[np.isin(rows, beam.monitors)]
        columns[f"{done.plane}.old"][lines] = done.system.readings[own]
        columns[done.plane][lines] = done.residual[own]
    return _table("mon", names, columns)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _summary(done: Correction, mode: str, with_kicks: bool) -> Iterator[StyledLine]:
    system, used = done.system, np.flatnonzero(done.kicks)
    counts = f"{len(used)} of {len(system.correctors)} correctors, {len(system.monitors)} monitors"
    yield StyledLine(f"ORBIT CORRECTION in {done.plane}, by {mode}: {counts}", "heading")
    for label, orbit in (("before", system.readings), ("predicted", done.residual)):
        sizes = f"rms {rms(orbit) * _MILLI:.6f} mm, largest {np.abs(orbit).max() * _MILLI:.6f} mm"
        yield StyledLine(f"  {label:<10} {sizes}")
    if not with_kicks:
        used = used[np.argsort(-np.abs(done.kicks[used]))[:1]]
    for index in used.tolist():
        label, kick = "kick" if with_kicks else "strongest", done.kicks[index] * _MILLI
        yield StyledLine(f"  {label:<10} {kick:.6f} mrad in {system.correctors[index]}")


def _append(run: Interpreter, file: str, lines: list[str]) -> None:
    log = run.state.of(Corrections).logs.setdefault(file, [])
    log += lines
    run.files.write(file, log)


def _log(run: Interpreter, done: Correction, number: int) -> None:
    """Add to corr.out the spread, the rms and the peak, and to stren.out the kicks."""
    state, orbits = run.state.of(Corrections), (done.system.readings, done.residual)
    state.count += 1
    sizes = [size(orbit) for size in (np.ptp, rms, lambda x: abs(x).max()) for orbit in orbits]
    _append(run, "corr.out", [f"{state.count} 0 " + " ".join(f"{s * _MILLI:e}" for s in sizes)])
    attribute = f"{'hv'[PLANES.index(done.plane)]}kick"
    kicks = zip(done.system.correctors, done.kicks.tolist(), strict=True)
    lines = [f"{name}->{attribute} = {kick:e}; \t! {number}" for name, kick in kicks]
    _append(run, "stren.out", ["", f"! RESOUT = {number}", *lines])


def log_orbit_size(run: Interpreter, number: int) -> None:
    """Add the peak and the rms of the last twiss's orbit to twiss.summ."""
    summary = run.state.table("summ", Skipped)
    names = "xcomax", "xcorms", "ycomax", "ycorms"
    sizes = (plain(summary.number(name, 0) or 0.0) for name in names)
    _append(run, "twiss.summ", [f" T: {number} " + " ".join(f"{size:e}" for size in sizes)])
