"""A match block at work: its methods, its history and its result."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Protocol

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError
from madmatch.expressions.cell import current
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import Screen, StyledLine
from madmatch.matching.diagnosis import diagnose, diagnose_invalid, needs_jacobian
from madmatch.matching.problem import Mask, Point, Problem, Vector
from madmatch.matching.result import CONVERGED, Effort, Result, Status, Step
from madmatch.matching.search import Ending, Search
from madmatch.matching.settings import Controls, Settings, with_defaults
from madmatch.modules.match.constraint_groups import ConstraintGroup, Sides
from madmatch.modules.match.guide import OpticsGuide
from madmatch.modules.match.model import MatchModel
from madmatch.report.progress import LiveLine, Progress
from madmatch.report.summary import match_summary, penalty_summary
from madmatch.report.tables import terminal_width
from madmatch.state.deck_state import LastingState
from madmatch.syntax.reader import Statement
from madmatch.tables.table import Table

if TYPE_CHECKING:
    from madmatch.matching.optimize import Plan
    from madmatch.matching.tradeoff.curve import Curve

DEFAULT_TOLERANCE = 1e-6
_BLOCKS_KEPT = 10
_DEFINING = ("constraint", "global", "vary", "use_macro", "objective")  # what a match solves


class Watcher(Protocol):
    def starting(self, block: MatchBlock) -> None:
        """Act before the block's first method, which starts where this leaves the variables."""

    def concluded(self, block: MatchBlock, result: Result) -> None: ...


class Matches(LastingState):
    """What a run keeps of its matches."""

    def __init__(self) -> None:
        self.block: MatchBlock | None = None  # the open one
        self.concluding = False  # while the final point of a match is evaluated
        self.finished: list[Result] = []
        self.recent: deque[MatchBlock] = deque(maxlen=_BLOCKS_KEPT)  # of the last `finished`
        self.strengths: dict[str, None] = {}  # the names that matches have set, in order
        self.watchers: list[Watcher] = []
        self.summary: Callable[[MatchBlock, Result], Iterable[StyledLine]] = _summary


def _summary(block: MatchBlock, result: Result) -> Iterable[StyledLine]:
    return chain(match_summary(result, terminal_width()), penalty_summary(result))


class MatchBlock(MatchModel):
    def __init__(self, run: Interpreter, groups: list[ConstraintGroup], use_macro: bool) -> None:
        super().__init__(run, groups, use_macro)
        self.acts: Mask | None = None  # which variable moves what, if the last method found out
        self.has_run = False
        self.settings: Settings = {}  # of the last method
        self._effort = Effort(tolerance=DEFAULT_TOLERANCE)
        self._controls = Controls({})
        self._withheld: dict[str, float] = {}  # the best point of a method with `reset`
        self._seconds = 0.0  # at work, which leaves out the time at the prompt
        self._ending: Ending | None = None  # of the last method, until something changes
        self.changes = run.state.checkpoint()
        self.last_twiss: Table | None = None  # as the last method left it
        self.history: list[Step] = []
        self.curves: list[Curve] = []  # of `tradeoff`
        self.lost: dict[str, None] = {}  # the places of statements that had no effect
        self.layouts_before = {name: used.layout for name, used in run.state.machine.in_use.items()}

    def note_lost(self, statement: Statement) -> None:
        """Note a skipped statement, if it was meant as a constraint or a variable."""
        from difflib import get_close_matches

        tokens = statement.tokens
        if set(tokens).intersection(_DEFINING) or get_close_matches(tokens[0], _DEFINING, 1, 0.75):
            self.lost[str(statement.position())] = None

    def _errors(self, x: Vector) -> Vector | None:
        record = self.run.state.last_match
        record["ncall"] = float(self._effort.calls + self._controls.ncall)
        errors = super()._errors(x)
        self._controls.stop = bool(record["stop"])
        return errors

    def prepare(self) -> None:
        """Every method does this before it reads the variables."""
        if not self.has_run:
            for watcher in self.run.state.of(Matches).watchers:
                watcher.starting(self)

    def problem(self) -> Problem:
        return super().problem()._replace(guide=OpticsGuide(self))

    def solve(self, name: str, tolerance: float, method: Callable[[Search], Status]) -> None:
        """Run one of MAD-X's methods, which starts with `Search.run`."""
        self.prepare()
        self.settings = {}
        self.drive(name, Search(self.problem(), self.values(), tolerance), method)

    def plan(self, settings: Settings) -> Plan:
        from madmatch.matching.optimize import Plan

        default: Settings = {"rescue": self.run.state.options["rescue"]}
        problem = self.problem()
        is_exact = problem.has_objective and "method" not in settings and self.has_gradients()
        return Plan(problem, self._initial_values(), default | settings, is_exact)

    def _initial_values(self) -> Vector:
        return np.array([knob.initial for knob in self.knobs.values()])

    def optimize(self, plan: Plan) -> None:
        run, self.settings = self.run, plan.settings
        for (name, knob), limited in zip(self.knobs.items(), plan.problem.variables, strict=True):
            # Limits for all variables are the magnets', and hold for the methods that follow too.
            kept = {field: getattr(limited, field) for field in ("lower", "upper", "slope")}
            self.knobs[name] = knob._replace(variable=knob.variable._replace(**kept))
        self.prepare()
        search = plan.search(self.values(), observer=Progress(run.printer.report, run.warn))
        undoers = [knob.target.undoer() for knob in self.knobs.values()]
        try:
            self.drive(plan.method.name, search, plan.run)
        finally:
            if self.settings.get("reset"):
                self._withheld = dict(zip(self.knobs, self.values().tolist(), strict=True))
                for undo in undoers:
                    undo()
        if self.settings.get("info", 1) and search.best is not None:
            calls = f"{search.calls} call{'s' * (search.calls != 1)}"
            text = (
                f"{plan.method.name}: {self._effort.status} after {calls}, at f={search.best.f:.5e}"
            )
            run.printer.report([StyledLine(text)])

    def drive(self, name: str, search: Search, method: Callable[[Search], Status]) -> None:
        """Leaves the variables at the best point, whatever happens."""
        self.has_run, self._withheld, self._controls = True, {}, search.controls
        self.run.state.last_match["stop"], status = 0.0, Status.STOPPED
        search.on_best = partial(self._note, name, tuple(v.name for v in search.problem.variables))
        output, started = self.run.printer.output, time.perf_counter()
        live = LiveLine(output, self.history, self._seconds) if isinstance(output, Screen) else None

        def after_call() -> None:
            if live is not None:
                live.update(name, self._effort.calls + search.calls)
            self.run.allow_interrupt()

        search.on_call = after_call
        if self._ending and (restarts := self._effort.restarts) and not restarts.cut_short:
            search.searched = self._ending.penalty, restarts
        try:
            status = method(search)
        finally:
            if live is not None:
                live.close()
            self._seconds += time.perf_counter() - started
            # A cycle would keep this block and its tables alive until a full collection.
            search.on_best = search.on_call = None
            self._ending, best = search.ending(), search.best
            self.set_values(search.limits.start if best is None else best.x)
            self.acts, self.last_twiss = search.acts, self.run.state.tables.get("twiss")
            self._effort = search.effort(status, self._effort)
            self._record(status, math.inf if best is None else best.f, self._effort.calls)

    def _note(self, method: str, names: tuple[str, ...], point: Point) -> None:
        objective = point.f if self.has_objective else None
        call, unmet = self._effort.calls + point.call, int(point.unmet.sum())
        step = Step(method, call, names, point.x, point.penalty, objective, unmet)
        if not (self.history and step.repeats(self.history[-1])):
            self.history.append(step)

    def go_back(self, step: Step) -> None:
        """Set the variables as at a step. One that was added later gets its initial value."""
        then = step.values
        for name, knob in self.knobs.items():
            knob.target.set(then.get(name, knob.initial))
        self.history.append(step._replace(method="rollback", call=self._effort.calls))
        self._withheld, self._effort = {}, self._effort._replace(best_call=step.call)
        self.outdate()

    def outdate(self) -> None:
        """Forget why the last method stopped, because the block has changed since."""
        self._ending = self.acts = None
        self._effort = self._effort._replace(
            status=Status.STOPPED,
            last_step=0.0,
            passed_over=None,
            marks=None,
            reset=False,
            restarts=None,
            held_back=(),
        )

    def _record(self, status: Status, fmin: float, calls: int) -> None:
        self.run.state.last_match.update(status=float(status.code), fmin=fmin, ncall=float(calls))

    def finish(self) -> Result:
        result = self.assess()
        self._record(result.status, result.fmin, result.calls)
        return result

    def assess(self) -> Result:
        """Evaluate afresh, and return the result as it is now. This also renews the tables."""
        started = time.perf_counter()
        undoers = [self.knobs[name].target.undoer() for name in self._withheld]
        try:
            for name, value in self._withheld.items():
                self.knobs[name].target.set(value)
            result = self._diagnosed(self._result()).lacking(list(self.lost))
        finally:
            for undo in undoers:
                undo()
        if undoers:
            with self.run.mode.muting():
                self.evaluate_afresh()
        seconds = self._seconds + time.perf_counter() - started
        return result._replace(seconds=seconds, differenced=self.differenced)

    def _result(self) -> Result:
        problem = with_defaults(self.settings, self.problem(), self._initial_values())
        finals, sides = self.values().tolist(), self.evaluate_afresh()
        if sides is None:
            targets = [current(goal.target) for goal in self.goals] + [0.0] * self.has_objective
            sides = Sides([math.nan] * len(targets), targets)
        pairs = [(plain(value), plain(target)) for value, target in zip(*sides, strict=True)]
        objective = pairs.pop()[0] if self.has_objective else None
        ends = list(zip(self._initial_values().tolist(), finals, strict=True))
        if self.acts is not None and self.acts.shape != (len(sides.values), len(finals)):
            self.acts = None
        result = Result.of(problem, self._effort, ends, pairs, objective, 0.0)
        if self._ending is not None and not self._ending.describes(result):
            self._ending = None
        if self._ending is None and self.has_run and result.shortfall and result.status.code > 0:
            # The deck went on after the last method, whose reason for stopping is out of date.
            return result._replace(status=Status.STOPPED)
        return result

    def _diagnosed(self, result: Result) -> Result:
        if result.penalty == math.inf:
            return result._replace(diagnosis=diagnose_invalid(result, self.failure))
        jacobian = None if self._ending is None else self._ending.jacobian
        if jacobian is None and self.has_run and needs_jacobian(result):
            jacobian = self._jacobian_for(result)
        return result._replace(diagnosis=diagnose(result, jacobian))

    def _jacobian_for(self, result: Result) -> Vector | None:
        # After a method that was cut short it tells little, and may cost a macro for each variable.
        if self.use_macro and result.status not in CONVERGED:
            return None
        try:
            slopes = self.slopes()
        except DeckError:  # at a point that the deck did not ask for
            return None
        if slopes is None:
            return None
        if self.acts is None:
            self.acts = slopes != 0
        weights = np.array([abs(row.constraint.weight) for row in result.constraints])
        jacobian: Vector = slopes[: len(weights)] * weights[:, None]
        return jacobian
