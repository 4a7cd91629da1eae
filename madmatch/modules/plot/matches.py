"""Pictures of a run's matches.

Nothing is evaluated for them, so they cannot change the run. The optics before and after a match
are those that the match itself computes, at its start and for its summary.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.layout import Section
from madmatch.lattice.sequence import Place
from madmatch.matching.limits import Limits
from madmatch.matching.problem import Vector
from madmatch.matching.result import Result
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.modules.match.constraint_groups import TwissConstraints
from madmatch.modules.plot.curves import ConstrainedCell, matched_optics
from madmatch.modules.plot.diagrams import Diagrams
from madmatch.modules.twiss.compute import TwissState
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.report.plots.content import MatchedOptics, MatchRecord

_MOST_TABLES = 16  # of one evaluation, in which a macro may loop
_MOST_SHOWN = 4


class _Twiss(NamedTuple):
    """A twiss that every evaluation of a match computes."""

    before: TwissTable | None
    after: TwissTable | None
    table: TwissTable  # the later of those


class MatchPlots:
    """Make it before the deck runs, and `write` afterwards."""

    def __init__(self, run: Interpreter) -> None:
        self._run = run
        self._files = copy(run.files)  # a name counts from here, wherever the deck moves to
        self._records: list[MatchRecord] = []
        self._block: MatchBlock | None = None
        self._start: Vector | None = None  # until the match has left it
        self._before: list[TwissTable] = []
        self._after: list[TwissTable] = []
        run.state.of(Diagrams).wanted = True
        run.state.of(Matches).watchers.append(self)
        run.state.of(TwissState).listeners.append(self._note)

    def starting(self, block: MatchBlock) -> None:
        variables = [knob.variable.with_sign_of(knob.initial) for knob in block.knobs.values()]
        self._block, self._start = block, Limits(variables, block.values(), one_way=False).start
        self._before, self._after = [], []

    def _note(self, table: TwissTable) -> None:
        run = self._run
        if run.mode.muted or not run.state.of(TwissState).trying:
            return
        block = run.state.of(Matches).block
        if run.state.of(Matches).concluding:
            self._after += [table] * (len(self._after) < _MOST_TABLES)
        elif block is not None and block is self._block and self._start is not None:
            if np.array_equal(block.values(), self._start) and len(self._before) < _MOST_TABLES:
                self._before.append(table)
            else:
                self._start = None

    def concluded(self, block: MatchBlock, result: Result) -> None:
        twisses = _paired(self._before if block is self._block else [], self._after)
        self._after, self._start = [], None  # the start is kept for a `reopen`
        optics: list[MatchedOptics] = []
        with suppress(DeckError, OpticsFailure, np.linalg.LinAlgError):
            optics = _optics(block, result, twisses)
        position = self._run.position
        place = f"{position.source.name}:{position.line_and_column[0]}" if position else ""
        number = len(self._run.state.of(Matches).finished)
        course = list(block.history), list(block.curves)
        self._records.append(MatchRecord(number, place, result, block.failure, *course, optics))

    def write(self, file_name: str) -> None:
        """Draw all matches into a file, or raise `DeckError`."""
        from madmatch.modules.plot.files import drawing

        with drawing(file_name):
            from madmatch.report.plots.match import draw_run

            standing = set(map(id, self._run.state.of(Matches).finished))  # some may be taken back
            records = [each for each in self._records if id(each.result) in standing]
            draw_run(self._files, file_name, records, self._run.state.of(Diagrams).latest)


def _paired(before: list[TwissTable], after: list[TwissTable]) -> list[_Twiss]:
    """Pair the tables at the start and at the end, in their order for each section."""
    waiting: dict[tuple[str, str, str], list[TwissTable]] = defaultdict(list)
    for table in before:
        waiting[_ends(table.section)].append(table)
    twisses = []
    for table in after:
        earlier = waiting[_ends(table.section)]
        twisses.append(_Twiss(earlier.pop(0) if earlier else None, table, table))
    return twisses or [_Twiss(tables[0], None, tables[0]) for tables in waiting.values()]


def _ends(section: Section) -> tuple[str, str, str]:
    """Identify a section by names, since rows move when lengths are varied."""
    elements = section.layout.elements
    return section.layout.name, elements[section.first].name, elements[section.last].name


def _optics(block: MatchBlock, result: Result, twisses: list[_Twiss]) -> list[MatchedOptics]:
    """Choose the twisses to draw: those with constraints, or else each sequence's last."""
    constrained: list[list[ConstrainedCell]] = [[] for _ in twisses]
    for index, cell in _constrained_cells(block, result, [twiss.table for twiss in twisses]):
        constrained[index].append(cell)
    shown = [index for index, own in enumerate(constrained) if own]
    if not block.use_macro or not shown:
        names = (twiss.table.section.layout.name for twiss in twisses)
        shown = sorted({name: index for index, name in enumerate(names)}.values())
    return [
        matched_optics(twisses[index].before, twisses[index].after, constrained[index], result)
        for index in shown[:_MOST_SHOWN]
    ]


def _constrained_cells(
    block: MatchBlock, result: Result, tables: list[TwissTable]
) -> Iterator[tuple[int, ConstrainedCell]]:
    """Yield each constraint on a cell of one of the `tables`, with that table's index."""
    cells = {
        id(goal): (group.request.section, column, row)
        for group in block.groups
        if isinstance(group, TwissConstraints)
        for (column, row, _), goals in group.optics.items()
        if row is not None
        for goal in goals
    }
    for number, (goal, outcome) in enumerate(zip(block.goals, result.constraints, strict=False)):
        for index, table in enumerate(tables):
            if id(goal) in cells:
                section, column, row = cells[id(goal)]
                found = _row_now(section, row, table)
            elif goal.cell is not None:
                column, place = goal.cell
                found = table.find(place) if isinstance(place, Place) else _row_now(*place, table)
                # Only the value tells which of a macro's twisses was read.
                if found is not None and not _holds(table, column, found, outcome.value):
                    found = None
            else:
                break
            if found is not None and table.varies_inside(column):
                yield index, ConstrainedCell(number, column, found)
                break


def _row_now(section: Section, row: int, table: TwissTable) -> int | None:
    if section.layout.name != table.section.layout.name:
        return None
    own = (section.first + row) % len(section.layout.elements)
    return table.row_of(Section(section.layout, own, own).carried_to(table.section.layout).first)


def _holds(table: TwissTable, column: str, row: int, value: float) -> bool:
    values = table.column(column) if table.varies_inside(column) else None
    return isinstance(values, np.ndarray) and bool(np.isclose(values[row], value, 1e-10, 1e-14))
