"""What a match block varies and constrains, and its lowering to a `matching` problem."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from itertools import compress
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import Dual, Number, Trace, plain
from madmatch.expressions.cell import Formula
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.assignments import Target
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.layout import Overlap
from madmatch.matching.limits import Limits
from madmatch.matching.problem import Problem, Variable, Vector
from madmatch.matching.result import Differenced
from madmatch.matching.search import slopes_at
from madmatch.modules.match.constraint_groups import ConstraintGroup, Goal, RowConditions, Sides
from madmatch.modules.match.stability import OpenRings
from madmatch.modules.twiss.commands import publish
from madmatch.modules.twiss.compute import Request, TwissState
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.source import Position
from madmatch.syntax.reader import Statement

# Rows of a twiss that take about as long as its fixed cost, and as a constraint with its slopes.
_WORK_OF_A_TWISS, _WORK_OF_A_GOAL = 1000, 100


class Before(NamedTuple):
    """A variable as the block's first `vary` of it found it."""

    value: float
    formula: Formula | None
    restore: Callable[[], None]


class Knob(NamedTuple):
    """A variable of the match, with what it sets."""

    variable: Variable
    target: Target
    initial: float
    knob_name: str
    written: Argument
    before: Before


def _described(statement: Statement | None) -> str:
    if statement is None:
        return "the match"
    return f"'{statement.tokens[0]}' at {statement.position()}"


class MatchModel:
    def __init__(self, run: Interpreter, groups: list[ConstraintGroup], use_macro: bool) -> None:
        self.run, self.groups, self.use_macro = run, groups, use_macro
        self.knobs: dict[str, Knob] = {}
        self.weights: dict[str, float] = {}
        self.global_weights: dict[str, float] = {}
        self.own_kinds: dict[str, Argument] = {}  # that have a weight, and no constraint yet
        self.dropped_by_madx: list[Position] = []
        self.sides: list[Argument] = []  # of constraints on expressions
        self.failure = ""  # why the last invalid point was so
        self.goals: list[Goal] = []
        self.switched_off: set[Hashable] = set()  # the keys of goals
        self.tables_made: set[str] = set()  # by evaluations
        self.targets: list[Number] = []  # of the goals, at the last valid point
        self.has_ring = False  # an evaluation has asked for a periodic twiss
        self.work = 0  # of the last evaluation, in rows of twiss tables
        self._off_rows: list[int] = []
        # The names of the constraints and of the variables, by the reason.
        self._differenced: dict[str, tuple[dict[str, None], dict[str, None]]] = {}

    @property
    def last_group(self) -> ConstraintGroup:
        if not self.groups:
            self.groups.append(ConstraintGroup())
        return self.groups[-1]

    @property
    def has_objective(self) -> bool:
        return any(group.objective for group in self.groups)

    def values(self) -> Vector:
        return np.array([plain(knob.target.get()) for knob in self.knobs.values()])

    def set_values(self, x: Vector) -> None:
        for knob, value in zip(self.knobs.values(), x.tolist(), strict=True):
            knob.target.set(value)

    @contextmanager
    def _trying(self) -> Iterator[None]:
        run, state = self.run, self.run.state.of(TwissState)
        on_macro, run.hooks.on_macro, state.trying = run.hooks.on_macro, None, True
        tables, self.work = list(run.state.tables), _WORK_OF_A_GOAL * len(self.goals)
        state.filters.insert(0, self._note_twiss)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.tables_made.update(run.state.tables.keys() - tables)
            run.hooks.on_macro, state.trying = on_macro, False
            state.filters.remove(self._note_twiss)

    def _note_twiss(self, request: Request) -> Request:
        self.has_ring |= "betx" not in request.initial
        self.work += request.section.size + _WORK_OF_A_TWISS
        return request

    def read(self) -> Sides | None:
        """Evaluate all constraints. The objective comes last, with a target of zero."""
        sides, objective = Sides([], []), None
        try:
            with self._trying():
                for group in self.groups:
                    count = len(sides.values)
                    group.read(self.run, sides)
                    if group.objective is not None:
                        objective = group.objective()
                    if (trace := self.run.mode.trace) is not None:
                        sides.values[count:] = map(trace.vouched, sides.values[count:])
                        if group.objective is not None and objective is not None:
                            objective = trace.vouched(objective)
        except (OpticsFailure, Overlap) as failure:
            self.failure = failure.args[0]
            return None
        except np.linalg.LinAlgError:
            self.failure = "the optics are singular, as on a resonance"
            return None
        self.failure = (
            f"a constraint{' or the objective' * self.has_objective} is not a finite number"
        )
        if objective is not None:
            sides.values.append(objective)
            sides.targets.append(0.0)
        return sides

    def _errors(self, x: Vector) -> Vector | None:
        self.set_values(x)
        sides = self.read()
        if sides is None:
            return None
        self.targets = sides.targets
        errors: Vector = np.array(sides.values, float) - np.array(sides.targets, float)
        errors[self._off_rows] = 0.0  # they need not even have a value
        return errors

    def read_with_derivatives(self, x: Vector, read: Callable[[], Sides | None]) -> Sides | None:
        """Call `read` in silence, with the variables set to dual numbers."""
        run, setting = self.run, ""
        trace = run.mode.trace = Trace(len(x), lambda: setting or _described(run.statement))
        try:
            for (name, knob), value, gradient in zip(
                self.knobs.items(), x.tolist(), np.eye(len(x)), strict=True
            ):
                setting = f"'{name}'"
                knob.target.set(Dual(value, gradient, trace))
            setting = ""
            with run.mode.muting():
                return read()
        finally:
            run.mode.trace = None
            trace.finish()

    def _jacobian(self, x: Vector) -> Vector | None:
        """Evaluate once more with dual numbers, and return the derivatives that they carry."""
        sides = self.read_with_derivatives(x, self.read)
        if sides is None:
            return None
        jacobian = np.zeros((len(sides.values), len(x)))
        errors = [value - target for value, target in zip(*sides, strict=True)]
        for row, error in enumerate(errors):
            if isinstance(error, Dual) and row not in self._off_rows:
                jacobian[row] = error.gradient
        for row in np.flatnonzero(~np.isfinite(jacobian).all(axis=1)).tolist():
            self._note_unknown(row, errors[row])
        return jacobian if np.isfinite(jacobian).any() or not jacobian.size else None

    def _note_unknown(self, row: int, error: Number) -> None:
        if isinstance(error, Dual):
            unknown = ~np.isfinite(error.gradient)
            reason = error.reason or "a slope is not finite"
            constraints, variables = self._differenced.setdefault(reason, ({}, {}))
            label = self.goals[row].constraint.label if row < len(self.goals) else "objective"
            constraints[label] = None
            variables.update(dict.fromkeys(compress(self.knobs, unknown)))

    @property
    def differenced(self) -> tuple[Differenced, ...]:
        return tuple(
            Differenced(tuple(constraints), tuple(variables), reason)
            for reason, (constraints, variables) in self._differenced.items()
        )

    def problem(self) -> Problem:
        if self.use_macro and self.groups[1:] and not self.groups[0].macro:
            # An objective that is written above all macros is meant for what they compute.
            first, last = self.groups[0], self.groups[-1]
            first.objective, last.objective = None, last.objective or first.objective
        self.goals = [goal for group in self.groups for goal in group.goals()]
        conditions = (each for group in self.groups for each in group.conditions)
        if any(isinstance(each, RowConditions) and each.size is None for each in conditions):
            with self.run.mode.muting():
                if self.read() is None:  # which counts the rows, if the optics are stable
                    OpenRings(self.run, self.read).read()
            self.goals = [goal for group in self.groups for goal in group.goals()]
        constraints = [goal.constraint for goal in self.goals]
        off = self.switched_off
        self._off_rows = [row for row, goal in enumerate(self.goals) if off and goal.key in off]
        for row in self._off_rows:
            constraints[row] = constraints[row]._replace(weight=0.0, off=True)
        return Problem(
            [knob.variable.with_sign_of(knob.initial) for knob in self.knobs.values()],
            constraints,
            self._errors,
            None if self.run.state.options["finite_differences"] else self._jacobian,
            self.has_objective,
        )

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Evaluate what the deck did not ask for: in silence, and with the state restored."""
        changes = self.run.state.checkpoint()
        try:
            with self.run.mode.muting():
                yield
        finally:
            self.run.state.restore(changes)

    def has_gradients(self) -> bool:
        """Whether all derivatives are exact here. At an invalid point, they are assumed to be."""
        if self.run.state.options["finite_differences"]:
            return False
        variables = [knob.variable for knob in self.knobs.values()]
        x = Limits(variables, self.values(), one_way=False).start
        undoers = [knob.target.undoer() for knob in self.knobs.values()]
        try:
            with self.aside():
                sides = self.read_with_derivatives(x, self.read) or Sides([], [])
        finally:
            for undo in undoers:
                undo()
        numbers = [*sides.values, *sides.targets]
        return all(np.isfinite(each.gradient).all() for each in numbers if isinstance(each, Dual))

    def slopes(self) -> Vector | None:
        """Return the present derivatives of each value minus its target, then the objective's."""
        with self.aside():
            problem, x = self.problem(), self.values()
        undoers = [knob.target.undoer() for knob in self.knobs.values()]
        off_rows, self._off_rows = self._off_rows, []
        try:
            with self.aside():
                slopes = slopes_at(problem, x)
                self._errors(x)  # so that formulas, and a macro's files, are those of this point
                return slopes
        finally:
            self._off_rows = off_rows
            for undo in undoers:
                undo()

    def evaluate_afresh(self) -> Sides | None:
        sides, tables = self.read(), self.run.state.tables
        if sides is None:
            tables.pop("twiss", None)
            tables.pop("summ", None)
        elif not self.use_macro and isinstance(twiss := tables.get("twiss"), TwissTable):
            publish(self.run, [twiss], fill_blocks=False)
        return sides
