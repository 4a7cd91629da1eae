"""The monitors and correctors of one plane, with their readings and their response matrix."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.imperfections import ALIGNMENT, Imperfections
from madmatch.lattice.layout import Layout, Section
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics import correction
from madmatch.physics.maps import Array, Indices
from madmatch.tables.table import Table

PLANES = ("x", "y")
_ABSENT = -1  # in place of the row of a table
_NEAREST_INTEGER_TUNE = 1e-9


class Measurement(NamedTuple):
    """Where the orbit comes from, and how the monitors distort it."""

    orbit: Table
    target: Table | None
    name_column: str
    column: str
    units: float
    with_offsets: bool
    with_scale_errors: bool
    share_working: float


class Beam(NamedTuple):
    """What a correction knows of one beam in one plane. Rows are those of its layout."""

    section: Section
    direction: float  # -1 for a beam with bv = -1, on which a corrector acts in reverse
    monitors: Indices
    correctors: Indices
    readings: Array  # m, at the monitors
    response: Array  # m/rad, (monitors, correctors)

    def monitor_names(self) -> list[str]:
        return [self.section.layout.names[row] for row in self.monitors.tolist()]

    def corrector_names(self) -> list[str]:
        return [self.section.layout.names[row] for row in self.correctors.tolist()]


def observe(
    run: Interpreter,
    section: Section,
    model: Table,
    measurement: Measurement,
    plane: str,
    is_ring: bool,
) -> Beam:
    """Read the monitors that are switched on, and compute how they answer the correctors."""
    machine, layout = run.state.machine, section.layout
    known = machine.imperfections(layout)
    monitors, readings = _readings(run, known, section.monitors(plane), measurement, plane)
    correctors = section.correctors(plane)
    correctors = correctors[~np.isin(correctors, list(known.disabled))]

    # A model of a range leaves the rest of the machine out.
    at_monitors, at_correctors = (_find(model, layout, rows) for rows in (monitors, correctors))
    seen, used = at_monitors != _ABSENT, at_correctors != _ABSENT
    beta, phase = _numbers(model, f"bet{plane}"), _numbers(model, f"mu{plane}")
    ends = [
        correction.Optics(beta[rows], phase[rows])
        for rows in (at_monitors[seen], at_correctors[used])
    ]
    if not is_ring:
        response = correction.line_response(*ends)
    elif abs(math.sin(math.pi * phase[-1])) < _NEAREST_INTEGER_TUNE:
        text = f"the tune of table '{model.name}' is an integer, so no kick gives a closed orbit"
        raise Skipped(text, hint="move the tune, or use flag=line")
    else:
        response = correction.ring_response(ends[0], ends[1], float(phase[-1]))
    direction = machine.reference(layout.name, 0.0).direction
    return Beam(section, direction, monitors[seen], correctors[used], readings[seen], response)


def _readings(
    run: Interpreter, known: Imperfections, monitors: Indices, given: Measurement, plane: str
) -> tuple[Indices, Array]:
    """Return the monitors that work, and what they read beside the target."""
    if given.share_working < 1:
        monitors = monitors[[run.state.random.uniform() <= given.share_working for _ in monitors]]
    monitors = monitors[~np.isin(monitors, list(known.disabled))]
    rows = _find(given.orbit, known.layout, monitors, given.name_column)
    monitors, rows = monitors[rows != _ABSENT], rows[rows != _ABSENT]
    readings = _numbers(given.orbit, given.column)[rows]
    if given.target is not None:
        rows = _find(given.target, known.layout, monitors, given.name_column)
        if (rows == _ABSENT).any():
            name = known.layout.label(int(monitors[(rows == _ABSENT).argmax()]))
            text = f"table '{given.target.name}' lacks '{name}', so the target there is 0"
            run.warn(text, hint="MAD-X would pair the rows with the monitors in order")
        readings -= np.append(_numbers(given.target, given.column), 0.0)[rows]
    errors = known.alignment_at(monitors)
    readings *= given.units
    if given.with_scale_errors:
        readings *= 1 + errors[:, ALIGNMENT.index(f"mscal{plane}")]
    if given.with_offsets:
        readings += errors[:, ALIGNMENT.index(f"mre{plane}")]
    return monitors, readings


def _find(table: Table, layout: Layout, rows: Indices, name_column: str = "name") -> Indices:
    """Find rows of a layout in a table, which may be of another expansion or from a file."""
    if isinstance(table, TwissTable):
        if table.section.layout is layout:
            found = map(table.row_of, rows.tolist())
            return np.array([_ABSENT if row is None else row for row in found], np.intp)
        if table.section.layout.name != layout.name:
            text = f"table '{table.name}' is of '{table.section.layout.name}', not '{layout.name}'"
            raise Skipped(text, hint=f"add twiss, sequence={layout.name};")
    names = table.column(name_column)
    if not isinstance(names, list):
        raise DeckError(f"table '{table.name}' has no column '{name_column}' of text")
    counts: Counter[str] = Counter()
    by_label = {}
    for row, written in enumerate(names):
        counts[name := written.lower().partition(":")[0]] += 1
        by_label[f"{name}[{counts[name]}]"] = row
        by_label.setdefault(name, row)
    return np.array([by_label.get(layout.label(row), _ABSENT) for row in rows.tolist()], np.intp)


def _numbers(table: Table, name: str) -> Array:
    values = table.column(name)
    if values is None:
        text = f"table '{table.name}' has no column '{name}'"
        raise DeckError(text, hint=Suggestion(name, table.columns))
    if isinstance(values, list) or not np.isfinite(values).all():
        raise DeckError(f"column '{name}' of table '{table.name}' must hold finite numbers")
    return values


class System(NamedTuple):
    """The equations of one beam or of two, in which an element that both pass stands once."""

    beams: list[Beam]
    monitors: list[str]
    correctors: list[str]
    readings: Array
    response: Array
    rows: list[Indices]  # for each beam, where its monitors stand
    columns: list[Indices]  # and its correctors

    @classmethod
    def of_one(cls, beam: Beam) -> System:
        names = beam.monitor_names(), beam.corrector_names()
        rows, columns = ([np.arange(len(each))] for each in names)
        return cls([beam], *names, beam.readings, beam.response, rows, columns)

    @classmethod
    def of_two(cls, beams: list[Beam]) -> System:
        """As in MAD-X, a shared monitor has the reading of the first beam, and its response to a
        shared corrector is that of the second."""
        monitors, rows = shared_last([beam.monitor_names() for beam in beams])
        correctors, columns = shared_last([beam.corrector_names() for beam in beams])
        readings, response = np.zeros(len(monitors)), np.zeros((len(monitors), len(correctors)))
        for index in (1, 0):
            readings[rows[index]] = beams[index].readings * beams[index].direction
        for index in (0, 1):
            response[np.ix_(rows[index], columns[index])] = beams[index].response
        return cls(beams, monitors, correctors, readings, response, rows, columns)


def shared_last(names: list[list[str]]) -> tuple[list[str], list[Indices]]:
    """List the elements of the beams, the shared ones last, and tell where each beam's stand."""
    keys = []
    for own in names:
        counts: defaultdict[str, Iterator[int]] = defaultdict(count)
        keys.append([(name, next(counts[name])) for name in own])
    everywhere = Counter(chain(*keys))
    ordered = sorted(everywhere, key=everywhere.__getitem__)
    place = {key: index for index, key in enumerate(ordered)}
    indices = [np.array([place[key] for key in own], np.intp) for own in keys]
    return [name for name, _ in ordered], indices
