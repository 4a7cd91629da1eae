"""An open match block, and its lowering to a `matching` problem.

Every mode is a list of *stages*. A stage does something, a twiss or a macro, and then its own
constraints are read.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from madmatch.commands.optics import Request, TwissState, compute
from madmatch.commands.twiss import publish
from madmatch.lattice.layout import Overlap
from madmatch.matching.problem import Constraint, Problem, Status, Variable, Vector
from madmatch.matching.result import ConstraintResult, Result, VariableResult
from madmatch.matching.search import Search
from madmatch.optics.failure import OpticsFailure
from madmatch.optics.observation import R_MATRIX
from madmatch.optics.solution import COLUMNS
from madmatch.optics.twiss import CHROMATIC
from madmatch.runtime.arguments import Given
from madmatch.runtime.assignments import Target
from madmatch.runtime.interpreter import Interpreter
from madmatch.runtime.twiss_tables import TwissTable
from madmatch.syntax.reader import Block
from madmatch.values.cell import Value, current
from madmatch.values.dual import Dual, Number, Trace, plain

DEFAULT_TOLERANCE = 1e-6


class Knob(NamedTuple):
    """A variable of the match, with what it sets."""

    variable: Variable
    target: Target
    initial: float
    knob_name: str
    written: Given


class Goal(NamedTuple):
    constraint: Constraint
    target: Value


class Stage:
    """Constraints on expressions, read after a macro if there is one."""

    def __init__(self, macro: tuple[str, Block] | None = None) -> None:
        self._macro = macro
        self.expressions: list[tuple[Goal, Callable[[], Number]]] = []

    def goals(self) -> list[Goal]:
        return [goal for goal, _ in self.expressions]

    def read(self, run: Interpreter) -> list[Number]:
        if self._macro is not None:
            run.run_nested(self._macro[1], self._macro[0])
        return [read() for _, read in self.expressions]


class OpticsStage(Stage):
    """Constraints on the twiss of one sequence."""

    def __init__(self, request: Request, live: dict[str, Value], vlength: bool) -> None:
        """`live` initial values are read anew each time. With `vlength`, so are the positions."""
        super().__init__()
        self.request, self._live, self.vlength = request, live, vlength
        self._wanted: list[tuple[str, int | None, Goal]] = []
        self._columns: set[str] = set()
        # By quantity and row; a global one has no row. A later one replaces an earlier one.
        self.optics: dict[tuple[str, int | None], list[Goal]] = {}

    def _ordered(self) -> list[tuple[str, int | None, Goal]]:
        keys = sorted(self.optics, key=lambda key: math.inf if key[1] is None else key[1])
        return [(*key, goal) for key in keys for goal in self.optics[key]]

    def goals(self) -> list[Goal]:
        self._wanted = self._ordered()
        self._columns = {name for name, row in self.optics if row is not None and name in COLUMNS}
        return [goal for _, _, goal in self._wanted] + super().goals()

    def table(self, run: Interpreter) -> TwissTable:
        request = self.request
        if self._live:
            live = {name: current(value) for name, value in self._live.items()}
            request = request._replace(initial={**request.initial, **live})
        if self.vlength:
            name, in_use = request.stretch.layout.name, run.machine.in_use
            layout = run.machine.layout(name)
            if name in in_use:
                in_use[name] = in_use[name].carried_to(layout)
            request = request._replace(stretch=request.stretch.carried_to(layout))
        request = request._replace(
            rmatrix=request.rmatrix or not self._columns.isdisjoint(R_MATRIX),
            chrom=request.chrom or not self._columns.isdisjoint(CHROMATIC),
            ripken=True,
        )
        return compute(run, request)

    def read(self, run: Interpreter) -> list[Number]:
        table = self.table(run)
        if self.expressions:
            publish(run, [table])
        run.add_table(table)
        rows = self._rows(table)
        places = tuple(sorted(set(rows.values())))
        index = {row: position for position, row in enumerate(places)}
        columns = {name: table.readings.at_rows(name, places) for name in self._columns}
        values: list[Number] = []
        for name, row, _ in self._wanted:
            if row is None:
                values.append(table.readings.summary(name))
            elif name in columns:
                values.append(columns[name][index[rows[row]]])
            else:
                values += table.evaluate_rows(run.variables[name], [rows[row]])
        return values + super().read(run)

    def _rows(self, table: TwissTable) -> dict[int, int]:
        """Where each constrained row is now. Gaps open and close when positions are varied."""
        rows = {row for _, row in self.optics if row is not None}
        before, after = self.request.stretch, table.stretch
        if after.layout is before.layout:
            return {row: row for row in rows}
        count = len(after.layout.elements)
        moved = after.layout.counterparts(before.layout)[before.rows] - after.first
        return {row: int(moved[row]) % count for row in rows}


class MatchBlock:
    def __init__(self, run: Interpreter, stages: list[Stage], use_macro: bool) -> None:
        self.run, self.stages, self.use_macro = run, stages, use_macro
        self.knobs: dict[str, Knob] = {}
        self.weights: dict[str, float] = {}
        self.status: Status | None = None
        self.tolerance = DEFAULT_TOLERANCE
        self.failure = ""  # why the last invalid point was so
        self._calls, self._best_call, self._last_gain = 0, 0, 0.0
        self._last_search: Search | None = None
        self._started = time.perf_counter()
        self._goals: list[list[Goal]] = []

    def constrain(self, goals: list[Goal], read: Callable[[], Number]) -> None:
        """On a value that is read after the last stage so far."""
        if not self.stages:
            self.stages.append(Stage())
        self.stages[-1].expressions += [(goal, read) for goal in goals]

    def _set(self, x: Vector) -> None:
        for knob, value in zip(self.knobs.values(), x.tolist(), strict=True):
            knob.target.set(value)

    @contextmanager
    def _trying(self) -> Iterator[None]:
        run, state = self.run, self.run.state(TwissState)
        on_macro, run.on_macro, state.trying = run.on_macro, None, True
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            run.on_macro, state.trying = on_macro, False

    def _read(self) -> tuple[list[Number], list[Number]] | None:
        """The constraints' values and targets as the variables are now."""
        values: list[Number] = []
        targets: list[Number] = []
        try:
            with self._trying():
                for stage, goals in zip(self.stages, self._goals, strict=True):
                    values += stage.read(self.run)
                    targets += [current(goal.target) for goal in goals]
        except (OpticsFailure, Overlap) as failure:
            self.failure = str(failure)
            return None
        self.failure = "a constraint is not a finite number"
        return values, targets

    def _errors(self, x: Vector) -> Vector | None:
        self._set(x)
        read = self._read()
        if read is None:
            return None
        return np.array([plain(value - target) for value, target in zip(*read, strict=True)])

    def _jacobian(self, x: Vector) -> Vector | None:
        """From one more pass through the stages, in which the variables carry derivatives."""
        run = self.run
        trace = run.trace = Trace(len(x))
        try:
            for knob, value, gradient in zip(
                self.knobs.values(), x.tolist(), np.eye(len(x)), strict=True
            ):
                knob.target.set(Dual(value, gradient, trace))
            with run.muting():
                read = None if trace.lost else self._read()
        finally:
            run.trace = None
            trace.finish()
        if read is None or trace.lost:
            return None
        jacobian = np.zeros((len(read[0]), len(x)))
        for row, (value, target) in enumerate(zip(*read, strict=True)):
            if isinstance(error := value - target, Dual):
                jacobian[row] = error.gradient
        return jacobian

    def search(self) -> Search:
        """A search from where the variables are now, which has evaluated that point."""
        self._goals = [stage.goals() for stage in self.stages]
        constraints = [goal.constraint for goals in self._goals for goal in goals]
        problem = Problem(
            [knob.variable for knob in self.knobs.values()],
            constraints,
            self._errors,
            None if self.run.options["finite_differences"] else self._jacobian,
        )
        return Search(problem, np.array([plain(knob.target.get()) for knob in self.knobs.values()]))

    def solve(self, tolerance: float, method: Callable[[Search], Status]) -> None:
        """Leaves the variables at the best point, whatever happens."""
        search = self._last_search = self.search()
        self.tolerance = search.tolerance = tolerance
        self.status = Status.STOPPED
        try:
            with np.errstate(all="ignore"):
                if search.evaluate(search.start) is None:
                    self.status = Status.FAILURE
                else:
                    self.status = method(search) if self.knobs else Status.XTOL
        finally:
            self._set(search.start if search.best is None else search.best.x)
            if search.best is not None:
                self._best_call, self._last_gain = self._calls + search.best.call, search.last_gain
            self._calls += search.calls

    def finish(self) -> Result:
        """From a fresh evaluation, which also leaves the tables as they are at the final point."""
        search = self.search()
        if self.status is not None:
            self._set(search.start)
        read = self._read()
        goals = [goal for goals in self._goals for goal in goals]
        values, targets = read or (
            [math.nan] * len(goals),
            [plain(current(goal.target)) for goal in goals],
        )
        twiss = self.run.tables.get("twiss")
        if read is None:
            self.run.tables.pop("twiss", None)
            self.run.tables.pop("summ", None)
        elif not self.use_macro and isinstance(twiss, TwissTable):
            publish(self.run, [twiss], fill_blocks=False)

        marks = self._last_search and self._last_search.marks
        if not marks or (len(marks.adjusted_variables), len(marks.rejected_constraints)) != (
            len(self.knobs),
            len(goals),
        ):
            marks = None
        result = Result(
            self.status or Status.MAXCALL,
            self.tolerance,
            [
                VariableResult(
                    knob.variable,
                    knob.initial,
                    plain(knob.target.get()),
                    bool(marks and marks.adjusted_variables[index]),
                    bool(marks and marks.rejected_variables[index]),
                )
                for index, knob in enumerate(self.knobs.values())
            ],
            [
                ConstraintResult(
                    goal.constraint,
                    plain(values[index]),
                    plain(targets[index]),
                    bool(marks and marks.rejected_constraints[index]),
                )
                for index, goal in enumerate(goals)
            ],
            max(self._calls, 1),
            max(self._best_call, 1),
            self._last_gain,
            time.perf_counter() - self._started,
        )
        return result.verified()
