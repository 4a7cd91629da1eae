"""The method that follows the curve from the least cost to the best objective."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from madmatch.errors import DeckError, Suggestion, hint_text
from madmatch.expressions.cell import Cell
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.lint import set_names, unset_names
from madmatch.interpreter.mismatch import MATCHED
from madmatch.interpreter.scope import Deferred
from madmatch.matching.problem import Constraint, InvalidProblem, Vector
from madmatch.matching.result import Status
from madmatch.matching.search import Search
from madmatch.modules.match.block import MatchBlock
from madmatch.modules.match.commands import open_block
from madmatch.modules.match.constraint_groups import Condition, Goal
from madmatch.source import Position
from madmatch.syntax import ast, parser
from madmatch.tables.table import StoredTable

if TYPE_CHECKING:
    from madmatch.matching.tradeoff.curve import Curve, Request


@command(
    "tradeoff",
    in_madx=False,
    example="match; vary, name=kqf; vary, name=kqd;\n"
    "global, q1=2.3, q2=2.2;\n"
    "tradeoff, table=curve; endmatch;",
)
def tradeoff(
    run: Interpreter,
    *,
    table: Name = "tradeoff",
    cost: Argument | None = None,
    absolute: bool = False,
    budget: float | None = None,
    goal: float | None = None,
    stationary: int = 1,
    perfect: float | None = None,
    maxcall: int = 0,
    starts: int | None = None,
) -> None:
    """Follow the [curve](tradeoff.md) from the least cost to the best objective or penalty."""
    from madmatch.matching.tradeoff.curve import STARTS, Request
    from madmatch.matching.tradeoff.tracer import ConstantCost
    from madmatch.report.tradeoff import curve_summary

    block = open_block(run)
    knobs = zip(block.knobs.values(), block.values(), strict=True)
    initial = np.array([now if knob.variable.off else knob.initial for knob, now in knobs])
    origin = None if cost else np.zeros(len(initial)) if absolute else initial
    if perfect is None and _minimises_mismatch(block):
        perfect = MATCHED
    if starts is None:
        starts = STARTS if run.state.options["rescue"] else 0
    try:
        _check(block, table, has_two_costs=bool(cost and absolute))
        request = Request(origin, budget, goal, stationary, perfect, maxcall, starts)
        block.prepare()
        with _reading(block, cost):
            curve = _trace(block, initial, request.checked(list(block.knobs)))
    except ConstantCost:
        assert cost is not None
        raise _constant(block, cost) from None
    except InvalidProblem as error:
        raise DeckError(error.text, _position(run, error.setting), error.hint) from None

    # Only now, since a macro may be what sets a name.
    for name, position, hint in _unset_names(block, cost) if cost else ():
        run.warn(f"'{name}' is not set, so it is 0 in this cost", position, hint)
    block.curves.append(curve)
    numbers = {name: column.tolist() for name, column in curve.columns().items()}
    run.add_table(StoredTable(table, "user", numbers, {}, list(numbers)))
    run.printer.report(curve_summary(curve))
    if curve.status is Status.FAILURE:
        run.warn(f"the trade-off failed: {curve.shortfall}")


def _position(run: Interpreter, attribute: str | None) -> Position:
    statement = run.statement
    assert statement is not None
    tokens = statement.tokens
    return statement.position(tokens.index(attribute) if attribute in tokens else 0)


def _check(block: MatchBlock, table: str, has_two_costs: bool) -> None:
    constraints = block.problem().constraints
    if not block.knobs:
        raise InvalidProblem("there is nothing to vary", "add vary, name=…;")
    if not (constraints or block.has_objective):
        raise InvalidProblem("there is nothing to trade off", "add a constraint or an objective")
    if has_two_costs:
        raise InvalidProblem("give a cost or absolute, not both", setting="absolute")
    if table in ("twiss", "summ"):
        raise InvalidProblem(f"the match needs the table '{table}' itself", setting="table")
    if constraints and block.has_objective:
        block.run.warn(
            "the curve is that of the objective alone, and disregards the constraints",
            hint="add them to the objective, or leave it out to trade off their penalty",
        )


def _constant(block: MatchBlock, cost: Argument) -> DeckError:
    text = "the cost depends on no varied name"
    for name, position, hint in _unset_names(block, cost):
        return DeckError(f"{text}: '{name}' is not set", position, hint)
    hint = f"write it in terms of {', '.join(block.knobs)}, or of names that follow them by :="
    return DeckError(text, cost.position, hint)


def _unset_names(block: MatchBlock, cost: Argument) -> Iterator[tuple[str, Position, str | None]]:
    """Yield the unset variables that the cost reads, each with its place and a hint."""
    run, cost = block.run, cost.unquoted()
    for name, position in unset_names(run, cost.statement, cost.phrase, through_formulas=True):
        hints = (hint_text(Suggestion(name, known)) for known in (block.knobs, set_names(run)))
        yield name, position, next(filter(None, hints), None)


def _minimises_mismatch(block: MatchBlock) -> bool:
    # An objective is the `get` of its formula's cell.
    cells = (getattr(group.objective, "__self__", None) for group in block.groups)
    return any(isinstance(cell, Cell) and _is_mismatch(cell) for cell in cells)


def _is_mismatch(cell: Cell) -> bool:
    """Tell whether a formula is just a call of `mismatch`, perhaps through other variables."""
    seen = set()
    while cell not in seen and isinstance(formula := cell.formula, Deferred):
        seen.add(cell)
        node, tokens = parser.expression(formula.phrase), formula.statement.tokens
        if not isinstance(node, ast.Name):
            return isinstance(node, ast.Call) and tokens[node.function] == "mismatch"
        cell = formula.run.state.variables[tokens[node.slot]]
    return False


@contextmanager
def _reading(block: MatchBlock, cost: Argument | None) -> Iterator[None]:
    """Meanwhile the cost is the last constraint, with no weight, and so gets its derivatives."""
    if cost is None:
        yield
        return
    goal = Goal(Constraint("cost", "expr", "=", 0.0), 0.0, cost.statement)
    conditions = block.last_group.conditions
    conditions.append(Condition(goal, cost.unquoted().live().get))
    try:
        yield
    finally:
        conditions.pop()


def _trace(block: MatchBlock, initial: Vector, request: Request) -> Curve:
    from madmatch.matching.tradeoff.evaluator import CurveEvaluator
    from madmatch.matching.tradeoff.tracer import Tracer

    evaluator, curves = CurveEvaluator(block.problem(), initial, request.maxcall), []
    evaluator.faults += (DeckError,)
    tracer = Tracer(evaluator, request, block.values())

    def method(_: Search) -> Status:
        curves.append(tracer.run())
        return curves[0].status

    block.settings = {}
    block.drive("tradeoff", evaluator, method)
    return curves[0]


@tradeoff.checker
def _check_cost(check: Checker, *, cost: Argument | None = None, **others: object) -> None:
    if cost is not None:
        cost.unquoted().live()
