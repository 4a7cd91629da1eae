"""The tables and files of a tracking run. Their coordinates count from the closed orbit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError
from madmatch.lattice.layout import Section
from madmatch.modules.track.recording import Recording
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.twiss import ORBIT
from madmatch.physics.tracking.engine import Bunch
from madmatch.tables.table import Column, Header, Table

COLUMNS = ("number", "turn", *ORBIT, "s", "e")


class RowTable(Table):
    """A table whose numbers are computed, as one array of rows, when they are first read."""

    def __init__(
        self,
        name: str,
        table_type: str,
        rows: Callable[[], Array],
        header: Header | None = None,
        texts: Mapping[str, list[str]] | None = None,
    ) -> None:
        super().__init__(name, table_type)
        self.rows, self._header, self._texts = rows, header or {}, texts or {}

    @cached_property
    def _values(self) -> Array:
        return self.rows()

    def copy(self) -> RowTable:
        """Return a copy, whose numbers take up memory only as long as it is in use."""
        return RowTable(self.name, self.type, self.rows, self._header, self._texts)

    @property
    def size(self) -> int:
        return len(self._values)

    @property
    def columns(self) -> list[str]:
        return [*COLUMNS, *self._texts]

    @property
    def header(self) -> Header:
        return self._header

    def column(self, name: str) -> Column | None:
        return self._values[:, COLUMNS.index(name)] if name in COLUMNS else self._texts.get(name)


def all_particles(tables: Mapping[str, Table]) -> Table:
    """Join the turns of all particles at the end of the line, for `plot, table=track`."""
    parts = [
        table
        for name, table in tables.items()
        if name.startswith("track.obs0001.") and isinstance(table, RowTable)
    ]
    if not parts:
        hint = "add track … run before it; after onetable, write table=trackone"
        raise DeckError("there is no table of a tracked particle", hint=hint)
    return RowTable("track", "trackobs", lambda: np.vstack([part.rows() for part in parts]))


def _rows(
    numbers: Array | float, turns: Array | float, points: Array, s: Array | float, e: float
) -> Array:
    """Put the columns together, and leave out the particles that did not get there."""
    rows = np.empty((len(points), len(COLUMNS)))
    rows[:, 0], rows[:, 1], rows[:, 2:8], rows[:, 8], rows[:, 9] = numbers, turns, points, s, e
    return rows[np.isfinite(points[:, 0])]


class Segment(NamedTuple):
    """The particles at one place in one turn."""

    row: int | None  # in the section; None at the start
    particles: int
    rows: Array


class Outcome:
    """What one `run` has done."""

    def __init__(
        self,
        section: Section,
        start: Array,
        bunch: Bunch,
        observed: Indices,
        orbits: Array,
        energy: float,
        recording: Callable[[], Recording],
        every: int,
    ) -> None:
        """`recording` is called when the turns are first read. `orbits` ends with the end's."""
        self.section, self.bunch, self.orbits, self._energy = section, bunch, orbits, energy
        self.start, self._observed, self._every = start - orbits[-1], observed, every
        self._record, self._numbers = recording, 1.0 + np.arange(len(start))
        self._exits = section.layout.lengths[section.rows].cumsum()

    @cached_property
    def recording(self) -> Recording:
        return self._record()

    @property
    def _unrecorded_end(self) -> Array | None:
        """The survivors after the last turn, which is listed even if `ffile` passes it over."""
        if self.bunch.turns and self.bunch.turns % self._every == 0:
            return None
        return np.where(self.bunch.is_lost[:, None], np.nan, self.bunch.points - self.orbits[-1])

    @property
    def lost(self) -> Indices:
        """The lost particles, in the order in which they were lost."""
        lost = np.flatnonzero(self.bunch.is_lost)
        return lost[np.lexsort((self.bunch.lost_row[lost], self.bunch.lost_turn[lost]))]

    @property
    def final_s(self) -> Array:
        entrances = np.append(0.0, self._exits)
        s: Array = entrances[self.bunch.lost_row]  # a survivor's is the last
        return s

    def summary_order(self) -> list[int]:
        """As in MAD-X, the place that a loss frees keeps the particle that was then the last."""
        alive, freed = list(range(len(self.start))), []
        for particle in self.lost.tolist():
            freed.append(alive[-1])
            alive.remove(particle)
        return alive + freed[::-1]

    def summary(self) -> Array:
        bunch, order = self.bunch, self.summary_order()
        turns = np.where(bunch.is_lost, bunch.lost_turn, bunch.turns)
        ends = _rows(self._numbers, turns, bunch.points - self.orbits[-1], self.final_s, 0.0)
        return np.vstack([_rows(self._numbers, 0, self.start, 0.0, 0.0), ends[order]])

    def losses(self) -> RowTable:
        bunch, lost = self.bunch, self.lost
        rows = _rows(self._numbers, bunch.lost_turn, bunch.points, self.final_s, self._energy)[lost]
        names = self.section.of(self.section.layout.names)
        elements = [names[row].upper() for row in bunch.lost_row[lost].tolist()]
        return RowTable("trackloss", "trackloss", lambda: rows, texts={"element": elements})

    def of_particle(self, place: int, particle: int) -> Array:
        """Return one particle's rows at an observed place, where -1 is the end."""
        turns = np.array(self.recording.turns, float)
        points = self.recording.read(slice(None), place, particle) - self.orbits[place]
        if place == -1:
            turns, points = np.append(0, turns), np.vstack([self.start[particle], points])
            if (end := self._unrecorded_end) is not None:
                turns, points = (
                    np.append(turns, self.bunch.turns),
                    np.vstack([points, end[particle]]),
                )
        return _rows(particle + 1, turns, points, 0.0, self._energy)

    def segments(self, average: bool) -> Iterator[Segment]:
        """Yield the start, and then each recorded place of each turn."""

        def segment(row: int | None, turn: int, points: Array) -> Segment:
            rows = _rows(self._numbers, turn, points, 0.0 if row is None else self._exits[row], 0.0)
            if not (average and len(rows)):
                return Segment(row, len(rows), rows)
            return Segment(row, len(rows), np.append(-1, rows.mean(axis=0)[1:])[None])

        places = np.append(self._observed, self.section.size - 1)
        yield segment(None, 0, self.start)
        for index, turn in enumerate(self.recording.turns):
            points = self.recording.read(index) - self.orbits[:, None]
            for place in places.argsort(kind="stable").tolist():
                yield segment(int(places[place]), turn, points[place])
        if (end := self._unrecorded_end) is not None:
            yield segment(int(places[-1]), self.bunch.turns, end)

    def in_one_table(self, average: bool) -> Array:
        return np.vstack([segment.rows for segment in self.segments(average)])
