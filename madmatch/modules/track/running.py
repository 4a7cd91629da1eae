"""Carries out a tracking run, and publishes its tables, its files and its summary."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import Screen, StyledLine
from madmatch.modules.control.tables import file_header, write_table
from madmatch.modules.plot.diagrams import offer
from madmatch.modules.track.apertures import aperture_checks
from madmatch.modules.track.diagrams import losses_diagram, phase_space_diagram
from madmatch.modules.track.lattice import Lattice, Physics, TrackingCache
from madmatch.modules.track.recording import Recording
from madmatch.modules.track.tables import COLUMNS, Outcome, RowTable
from madmatch.modules.twiss.compute import TwissState
from madmatch.physics.maps import Array
from madmatch.physics.optics.twiss import ORBIT
from madmatch.physics.tracking.engine import Bunch, Engine
from madmatch.physics.tracking.program import Program
from madmatch.source import Source
from madmatch.syntax.reader import Block
from madmatch.tables import tfs
from madmatch.tables.formats import counted
from madmatch.tables.table import Header

TURN, MACRO = "tr$turni", "tr$macro"
_PROGRESS_AFTER = 1.0  # seconds


@dataclass(frozen=True)
class Study:
    """What `track`, `start` and `observe` have asked for."""

    lattice: Lattice
    physics: Physics
    seed: int = 0
    update: bool = False
    aperture: bool = False
    recloss: bool = False
    dump: bool = False
    onetable: bool = False
    only_average: bool = False
    file: str = "track"
    extension: str = ""
    observed: tuple[int, ...] = ()  # rows of the section

    def observing(self, row: int) -> Study:
        return replace(self, observed=(*self.observed, row))

    @property
    def writes(self) -> bool:
        return self.dump or (bool(self.observed) and not self.onetable)


class Run:
    """Some particles for some turns. `outcome` is true at any time, even after an interruption."""

    def __init__(
        self,
        run: Interpreter,
        study: Study,
        start: Array,
        turns: int,
        every: int,
        limits: Sequence[float],
        record: bool,
    ) -> None:
        """`start` counts from the closed orbit. Without `record`, a table that is read later
        repeats the run."""
        self._run, self._study, self._turns, self._every = run, study, turns, every
        lattice, self._observed = study.lattice, np.array(study.observed, np.intp)
        orbits = lattice.closed_orbits(self._observed)
        start = start + orbits[-1] + lattice.momentum_offset()
        known = run.state.machine.imperfections(lattice.section.layout)
        self._apertures = aperture_checks(lattice.section, known, limits) if study.aperture else []
        self._program = lattice.program(self._observed, self._apertures)
        self._engine, self._bunch = run.state.of(TrackingCache).engine, Bunch(start, study.seed)
        self._each_turn = study.update or lattice.varies_by_turn
        shape = turns // every, len(orbits), len(start)
        self._recording = kept = Recording(*shape) if record or self._each_turn else None
        again = partial(_repeated, self._engine, self._program, start, study.seed, every)
        bunch = self._bunch
        self.outcome = Outcome(
            lattice.section,
            start,
            bunch,
            self._observed,
            orbits,
            run.state.machine.beam(lattice.section.layout.name).values["energy"],
            lambda: kept or again(bunch.turns, len(orbits)),
            every,
        )

    def track(self) -> None:
        run, bunch, started = self._run, self._bunch, time.perf_counter()
        screen = run.printer.output if isinstance(run.printer.output, Screen) else None
        every, is_shown = self._every if self._recording else 0, False
        try:
            for program, turns in self._programs():
                for records in bunch.track(self._engine, program, turns, every):
                    if self._recording is not None:
                        self._recording.append(records)
                    if screen and (seconds := time.perf_counter() - started) > _PROGRESS_AFTER:
                        is_shown, state = (
                            True,
                            f"{int(bunch.is_lost.sum()):,} lost, {seconds:.0f} s",
                        )
                        screen.show_live(f"track: turn {bunch.turns:,} of {self._turns:,}, {state}")
        finally:
            if screen and is_shown:
                screen.show_live("")

    def _programs(self) -> Iterator[tuple[Program, int]]:
        if not self._each_turn:
            yield self._program, self._turns
            return
        run = self._run
        for turn in range(1, self._turns + 1):
            if self._bunch.is_lost.all():
                return
            if self._study.update:
                run.state.variables.assign(TURN, float(turn))
                if MACRO in run.state.macros:
                    call = Block(Source.of("<track, update>", f"exec, {MACRO}({turn});"))
                    run.run_nested(call, f"turn {turn}")
            yield self._study.lattice.program(self._observed, self._apertures, turn), 1


def _repeated(
    engine: Engine, program: Program, start: Array, seed: int, every: int, turns: int, places: int
) -> Recording:
    recording = Recording(turns // every, places, len(start))
    for records in Bunch(start, seed).track(engine, program, turns, every):
        recording.append(records)
    return recording


def publish_summary(run: Interpreter, study: Study, outcome: Outcome) -> None:
    """Replace the tables of the last run by the summary and the losses of this one."""
    for name in [name for name in run.state.tables if name.startswith("track.obs")]:
        del run.state.tables[name]
    run.add_table(summary := RowTable("tracksumm", "tracksumm", outcome.summary))
    if len(set(outcome.summary_order())) < len(outcome.start):
        text = "as in MAD-X, tracksumm lists some particles twice, in place of lost ones"
        summary.caveats = dict.fromkeys(COLUMNS, f"{text}; track, recloss lists those")
    if study.recloss:
        run.add_table(outcome.losses())
    if not run.state.of(TwissState).trying:
        run.printer.report(_summary(outcome))
        offer(run, "phase-space", partial(phase_space_diagram, outcome))
        if len(outcome.lost):
            offer(run, "losses", partial(losses_diagram, outcome))


def publish(run: Interpreter, study: Study, outcome: Outcome, every: int) -> None:
    """Make all the tables of a run, and write its files."""
    publish_summary(run, study, outcome)
    if study.onetable:
        rows, header = (
            partial(outcome.in_one_table, study.only_average),
            _header(run, study, outcome),
        )
        run.add_table(table := RowTable("trackone", "trackone", rows, header))
        if study.writes:
            lines = _segment_lines(run, table, outcome, study.only_average, every)
            run.files.write(f"{study.file}one{study.extension}", lines)
    else:
        _publish_by_particle(run, study, outcome)


def _publish_by_particle(run: Interpreter, study: Study, outcome: Outcome) -> None:
    for place in range(-1, len(study.observed)):
        for particle in range(len(outcome.start)):
            suffix = f".obs{place + 2:04}.p{particle + 1:04}"
            rows = partial(outcome.of_particle, place, particle)
            run.add_table(table := RowTable(f"track{suffix}", "trackobs", rows))
            if study.writes:
                write_table(run, table.copy(), f"{study.file}{suffix}{study.extension}")


def _header(run: Interpreter, study: Study, outcome: Outcome) -> Header:
    beam = run.state.machine.beam(outcome.section.layout.name).values
    vectors = study.lattice.eigenvectors()
    return {
        **{f"{name}c": float(value) for name, value in zip(ORBIT, outcome.orbits[-1], strict=True)},
        **{name: beam[name] for name in ("ex", "ey", "et")},
        **{f"e{i + 1}{j + 1}": float(vectors[i, j]) for i in range(6) for j in range(6)},
    }


def _segment_lines(
    run: Interpreter, table: RowTable, outcome: Outcome, average: bool, every: int
) -> Iterator[str]:
    formats, names = run.state.formats, outcome.section.of(outcome.section.layout.names)
    yield from tfs.lines(file_header(run, table), dict.fromkeys(COLUMNS, np.zeros(0)), formats)
    total = 1 + -(-outcome.bunch.turns // every)
    for number, (row, count, rows) in enumerate(outcome.segments(average), 1):
        place = (0, "start") if row is None else (row + 1, names[row])
        yield f"#segment {number:7} {total:7} {count:7} {place[0]:7} {place[1]}"
        yield from islice(tfs.lines({}, dict(zip(COLUMNS, rows.T, strict=True)), formats), 2, None)


def _summary(outcome: Outcome) -> Iterator[StyledLine]:
    bunch, lost = outcome.bunch, outcome.lost
    done = f"{counted(len(outcome.start), 'particle')}, {counted(bunch.turns, 'turn')}"
    yield StyledLine(f"TRACK: {done}, {len(lost):,} lost", "heading")
    if len(lost):
        rows, counts = np.unique(bunch.lost_row[lost], return_counts=True)
        place = outcome.section.label(int(rows[counts.argmax()]))
        yield StyledLine(f"  the first in turn {bunch.lost_turn[lost[0]]:,}; the most at {place}")
