"""The tables and files of `ptc_track` and `ptc_trackline`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.power_series import Series
from madmatch.interpreter.executor import Interpreter
from madmatch.modules.control.tables import file_header, write_table
from madmatch.modules.ptc.flight import Flight, evaluated, to_maps
from madmatch.modules.track.tables import COLUMNS, RowTable
from madmatch.physics.maps import Array, T
from madmatch.tables import tfs


class Output(NamedTuple):
    onetable: bool
    file: str | None
    extension: str


class _Segment(NamedTuple):
    """The particles at one place in one turn."""

    place: int  # 0 for the start and the end, and then those observed
    row: int | None  # None at the start
    rows: Array


def _rows(flight: Flight, turns: Array | int, points: Array, s: Array | float) -> Array:
    """Put the columns together for all particles, and leave out those that did not get there."""
    rows = np.empty((len(points), len(COLUMNS)))
    rows[:, 0], rows[:, 1], rows[:, 2:8] = 1 + np.arange(len(points)), turns, points
    rows[:, 8], rows[:, 9] = s, flight.expansion.layout.beam.values["energy"]
    return rows[np.isfinite(points[:, 0])]


def _ends(flight: Flight) -> Array:
    """Return the rows of the particles where they were lost, or else after the last turn."""
    bunch = flight.bunch
    turns = np.where(bunch.is_lost, bunch.lost_turn, bunch.turns)
    s = flight.exits[bunch.lost_row] * (bunch.is_lost & flight.request.by_element)
    return _rows(flight, turns, flight.shown(bunch.points, None), s)


def _segments(flight: Flight, onetable: bool, normalising: Series | None) -> Iterator[_Segment]:
    def segment(place: int, row: int | None, turn: int, points: Array, s: float) -> _Segment:
        if normalising is not None:
            points = evaluated(normalising, to_maps(points))
        return _Segment(place, row, _rows(flight, turn, points, s))

    recording, places, bunch = flight.recording, flight.places, flight.bunch
    end = places[-1]
    yield segment(0, None, 0, flight.start, 0.0)
    for index, turn in enumerate(recording.turns):
        points = recording.read(index)
        for place in np.argsort(places, kind="stable").tolist():
            row, number = places[place], (place + 1) % len(places)
            s = flight.exits[row] if number or onetable else 0.0
            origin = row if number or flight.expansion.switches.totalpath else None
            yield segment(number, row, turn, flight.shown(points[place], origin), s)
    if bunch.turns % flight.request.every:
        survivors = np.where(bunch.is_lost[:, None], np.nan, bunch.points)
        yield segment(0, end, bunch.turns, flight.shown(survivors, None), 0.0)
    for place, row in enumerate(() if flight.request.by_element else flight.request.observed):
        for index, turn in enumerate(recording.turns):
            if turn < bunch.turns:
                points = flight.mapped(flight.shown(recording.read(index, -1), None), place)
                yield segment(place + 1, row, turn, points, flight.exits[row])


def publish(
    run: Interpreter, flight: Flight, output: Output, recloss: bool, normalising: Series | None
) -> None:
    """Replace the tables of the last run, and write the files."""
    bunch, layout = flight.bunch, flight.expansion.layout
    ends = _ends(flight)
    summary = np.vstack([_rows(flight, 0, flight.start, 0.0), ends])
    run.add_table(RowTable("tracksumm", "tracksumm", lambda: summary))
    if recloss:
        lost = np.flatnonzero(bunch.is_lost)
        rows = bunch.lost_row[lost] if flight.request.by_element else 0 * lost - 1
        order = np.lexsort((rows, bunch.lost_turn[lost]))
        losses, names = ends[lost[order]], layout.columns.texts("name")
        losses[:, 2 + T] *= -1  # as in MAD-X
        texts = {"element": [names[row].upper() for row in rows[order].tolist()]}
        run.add_table(RowTable("trackloss", "trackloss", lambda: losses, texts=texts))
    _publish(run, flight, output, partial(_segments, flight, output.onetable, normalising))


def publish_line(run: Interpreter, flight: Flight, output: Output) -> None:
    """As in MAD-X, each turn is listed from its start, and s keeps growing."""

    def segments() -> Iterator[_Segment]:
        length, points = flight.expansion.layout.length, flight.start
        for index, turn in enumerate(flight.recording.turns):
            yield _Segment(0, None, _rows(flight, turn, points, index * length))
            records = flight.recording.read(index)
            for place in np.argsort(flight.places[:-1], kind="stable").tolist():
                row = flight.places[place]
                s = index * length + flight.exits[row]
                yield _Segment(
                    place + 1, row, _rows(flight, turn, flight.shown(records[place], row), s)
                )
            points = flight.shown(records[-1], flight.places[-1])

    run.add_table(RowTable("tracksumm", "tracksumm", lambda: np.zeros((0, len(COLUMNS)))))
    _publish(run, flight, output, segments, by_particle=True)


def _publish(
    run: Interpreter,
    flight: Flight,
    output: Output,
    segments: Callable[[], Iterator[_Segment]],
    by_particle: bool = False,
) -> None:
    def joined(place: int | None) -> Array:
        chosen = (each.rows for each in segments() if place in (None, each.place))
        rows = np.vstack([np.zeros((0, len(COLUMNS))), *chosen])
        return rows[rows[:, 0].argsort(kind="stable")] if by_particle or place is not None else rows

    for name in [name for name in run.state.tables if name.startswith("track.obs")]:
        del run.state.tables[name]
    if output.onetable:
        run.add_table(table := RowTable("trackone", "trackone", partial(joined, None)))
        if output.file is not None and by_particle:
            write_table(run, table, f"{output.file}one{output.extension}")
        elif output.file is not None:
            lines = _segment_lines(run, table, flight, segments())
            run.files.write(f"{output.file}one{output.extension}", lines)
        return
    for place in range(1 + len(flight.request.observed)):
        rows = cache(partial(joined, place))
        for number in range(1, len(flight.start) + 1):
            suffix = f".obs{place + 1:04}.p{number:04}"
            run.add_table(
                table := RowTable(f"track{suffix}", "trackobs", partial(_of, rows, number))
            )
            if output.file is not None:
                write_table(run, table, f"{output.file}{suffix}{output.extension}")


def _of(rows: Callable[[], Array], number: int) -> Array:
    first, last = rows()[:, 0].searchsorted([number, number + 1])
    return rows()[first:last]


def _segment_lines(
    run: Interpreter, table: RowTable, flight: Flight, segments: Iterator[_Segment]
) -> Iterator[str]:
    formats, names = run.state.formats, flight.expansion.layout.columns.texts("name")
    yield from tfs.lines(file_header(run, table), dict.fromkeys(COLUMNS, np.zeros(0)), formats)
    total = 1 + -(-flight.bunch.turns // flight.request.every)
    for number, (place, row, rows) in enumerate(segments, 1):
        name = "start" if row is None else names[row].upper() if place else "end"
        index = 0 if row is None else row + 1
        yield f"#segment {number:7} {total:7} {len(rows):7} {index:7} {name}"
        yield from islice(tfs.lines({}, dict(zip(COLUMNS, rows.T, strict=True)), formats), 2, None)
