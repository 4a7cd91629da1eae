"""What a match reads at each point.

The constraints come in groups. Each group first runs a twiss or a macro, and then its own
constraints are read.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.errors import DeckError
from madmatch.expressions.cell import Cell, Value, current
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.layout import Section
from madmatch.lattice.sequence import Place
from madmatch.matching.problem import Constraint, as_rows
from madmatch.modules.match.row_formulas import for_each_row
from madmatch.modules.twiss.commands import publish
from madmatch.modules.twiss.compute import Request, compute
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics.optics.observation import R_MATRIX, Points
from madmatch.physics.optics.solution import COLUMNS
from madmatch.physics.optics.twiss import CHROMATIC
from madmatch.syntax.reader import Block, Statement
from madmatch.tables.table import StoredTable, Table


class Sides(NamedTuple):
    """The values and the targets of the constraints that have been read so far."""

    values: list[Number]
    targets: list[Number]


class TwissCell(NamedTuple):
    """The cell of a twiss table that a constraint reads."""

    column: str
    place: Place | tuple[Section, int]  # as the deck names it, or a row of a section


class Goal(NamedTuple):
    """A constraint with its target, and the statement that set it."""

    constraint: Constraint
    target: Value
    statement: Statement
    cell: TwissCell | None = None  # if it reads one, and not through `TwissConstraints`

    @property
    def key(self) -> Hashable:
        """What identifies this goal, even after the goals are collected again."""
        return self.statement, self.constraint[:3], self.constraint.owner


class Conditions(Protocol):
    """Goals, and the way to read their values."""

    def goals(self) -> list[Goal]: ...

    def read(self, sides: Sides) -> None: ...


class Condition(NamedTuple):
    """A goal for a value."""

    goal: Goal
    value: Callable[[], Number]

    def goals(self) -> list[Goal]:
        return [self.goal]

    def read(self, sides: Sides) -> None:
        sides.values.append(self.value())
        sides.targets.append(current(self.goal.target))


class RowConditions:
    """A constraint for each row of a table, which a macro may have yet to make."""

    def __init__(
        self,
        pattern: Constraint,
        table: Callable[[], Table],
        left: Cell,
        right: Cell,
        weight: Cell | None,
        statement: Statement,
    ) -> None:
        self._pattern, self._table, self._left, self._right = pattern, table, left, right
        self._weight, self._statement = weight, statement
        self._weights: list[float] = []
        self.size: int | None = None  # until the table is first read

    def goals(self) -> list[Goal]:
        with suppress(DeckError):
            if self.size is None and isinstance(table := self._table(), StoredTable):
                self.size = table.size or None
        rows = [self._pattern] * (self.size or 0)
        if rows and self._weight is not None:
            self._weights = self._weights or list(
                map(plain, for_each_row(self._weight, self._table()))
            )
            rows = [self._pattern._replace(weight=weight) for weight in self._weights]
        return [Goal(each, math.nan, self._statement) for each in as_rows(rows)]

    def read(self, sides: Sides) -> None:
        table, where = self._table(), self._statement
        if not table.size:
            raise DeckError(f"table '{table.name}' has no rows to constrain", where.position())
        if self.size not in (None, table.size):
            text = (
                f"table '{table.name}' went from {self.size} to {table.size} rows during the match"
            )
            raise DeckError(
                text, where.position(), "have the macro delete it first, or fill, row=…"
            )
        self.size = table.size
        sides.values.extend(for_each_row(self._left, table))
        sides.targets.extend(for_each_row(self._right, table))


class ConstraintGroup:
    """Constraints on expressions, read after a macro if there is one."""

    def __init__(self, macro: tuple[str, Block] | None = None) -> None:
        self.macro = macro
        self.conditions: list[Conditions] = []
        self.objective: Callable[[], Number] | None = None

    @property
    def macro_name(self) -> str:
        return "" if self.macro is None else self.macro[0].split("'")[1]

    def goals(self) -> list[Goal]:
        return [goal for condition in self.conditions for goal in condition.goals()]

    def postpone(self, command: str, statement: Statement) -> bool:
        """Tell whether this group takes a statement of the match block, to run it at each point."""
        return False

    def read(self, run: Interpreter, sides: Sides) -> None:
        if self.macro is not None:
            run.run_nested(self.macro[1], self.macro[0])
        for condition in self.conditions:
            condition.read(sides)


class Quantity(NamedTuple):
    """A column at a row, or a global quantity, which has no row."""

    name: str
    row: int | None = None
    share: float = 1.0  # of the element's length that lies before the point


class TwissConstraints(ConstraintGroup):
    """Constraints on the twiss of one sequence."""

    def __init__(self, request: Request, live: dict[str, Value], vlength: bool) -> None:
        """`live` initial values are read anew each time. With `vlength`, so are the positions."""
        super().__init__()
        self.request, self._live, self.vlength = request, live, vlength
        self._wanted: list[tuple[Quantity, Goal]] = []
        self._columns: set[str] = set()
        self._of_user: dict[str, list[int]] = {}  # the constrained rows of each variable
        self.optics: dict[Quantity, list[Goal]] = {}  # a later one replaces an earlier one

    def goals(self) -> list[Goal]:
        keys = sorted(self.optics, key=lambda key: math.inf if key.row is None else key.row)
        self._wanted = [(key, goal) for key in keys for goal in self.optics[key]]
        self._columns = {key.name for key in keys if key.row is not None and key.name in COLUMNS}
        self._of_user = {}
        for name, row, share in keys:
            if row is not None and share == 1 and name not in COLUMNS:
                self._of_user.setdefault(name, []).append(row)
        return [goal for _, goal in self._wanted] + super().goals()

    def table(self, run: Interpreter) -> TwissTable:
        request = self.request
        if self._live:
            live = {name: current(value) for name, value in self._live.items()}
            request = request._replace(initial={**request.initial, **live})
        if self.vlength:
            name, in_use = request.section.layout.name, run.state.machine.in_use
            layout = run.state.machine.layout(name)
            if run.state.machine.errors.pop(name, None):
                run.warn("as in MAD-X, vlength discards the errors of alignment and of field")
            if name in in_use:
                in_use[name] = in_use[name].carried_to(layout)
            request = request._replace(section=request.section.carried_to(layout))
        request = request._replace(
            rmatrix=request.rmatrix or not self._columns.isdisjoint(R_MATRIX),
            chrom=request.chrom or not self._columns.isdisjoint(CHROMATIC),
            ripken=True,
        )
        return compute(run, request)

    def read(self, run: Interpreter, sides: Sides) -> None:
        table = self.table(run)
        if self.conditions or self.objective:
            publish(run, [table])
        run.add_table(table)
        rows = self._rows(table)
        places = tuple(sorted(set(rows.values())))
        index = {row: position for position, row in enumerate(places)}
        table.readings.expect(places)  # by the formulas of a user's columns
        columns = {name: table.readings.at_rows(name, places) for name in self._columns}
        values, of_user = sides.values, {}
        for name, chosen in self._of_user.items():
            numbers = for_each_row(run.state.variables[name], table, [rows[row] for row in chosen])
            of_user[name] = dict(zip(chosen, numbers, strict=True))
        for (name, row, share), goal in self._wanted:
            if row is None:
                values.append(table.readings.summary(name))
            elif share != 1:
                values.append(self._inside(run, table, name, rows[row], share))
            elif name in columns:
                values.append(columns[name][index[rows[row]]])
            else:
                values.append(of_user[name][row])
            sides.targets.append(current(goal.target))
        super().read(run, sides)

    def _inside(
        self, run: Interpreter, table: TwissTable, name: str, row: int, share: float
    ) -> Number:
        shares = np.ones(table.size)
        shares[row] = share
        inner = table.at(Points(np.arange(table.size), shares), with_derivatives=True)
        if name in COLUMNS:
            return inner.readings.at_row(name, row)
        run.add_table(inner)  # which the variable's formula reads
        try:
            return inner.evaluate_rows(run.state.variables[name], [row])[0]
        finally:
            run.add_table(table)

    def _rows(self, table: TwissTable) -> dict[int, int]:
        """Find where each constrained row is now. Gaps open and close as positions vary."""
        rows = {key.row for key in self.optics if key.row is not None}
        before, after = self.request.section, table.section
        if after.layout is before.layout:
            return {row: row for row in rows}
        count = len(after.layout.elements)
        moved = after.layout.counterparts(before.layout)[before.rows] - after.first
        return {row: int(moved[row]) % count for row in rows}
