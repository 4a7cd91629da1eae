"""The commands that look into a match and steer it."""

from __future__ import annotations

import math
import re
from fnmatch import fnmatchcase

from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import StyledLine
from madmatch.matching.problem import Constraint
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.modules.match.commands import enter, latest_block, leave, open_block
from madmatch.report.match_status import history_summary, status_summary
from madmatch.report.summary import jacobian_summary, shown_constraints
from madmatch.tables.table import StoredTable

_BLOCK = "match; vary, name=kqf; vary, name=kqd; global, q1=2.3, q2=2.2;\n"


@command("status", in_madx=False, example=_BLOCK + "jacobian, calls=1; status;\nendmatch;")
def status(run: Interpreter) -> None:
    """Show the constraints and the variables as they are now, of the open match or the last."""
    block = latest_block(run)
    # A method leaves the tables of its last trial, which give way to those of the best point.
    is_trial = (
        block is run.state.of(Matches).block and run.state.tables.get("twiss") is block.last_twiss
    )
    with block.aside():
        result = block.assess()
        fresh = {
            name: table for name, table in run.state.tables.items() if name in ("twiss", "summ")
        }
    if is_trial:
        run.state.tables.update(fresh)
    run.printer.show(status_summary(result))


@command("disable", in_madx=False, example=_BLOCK + "disable, kqd, q2; jacobian;\nendmatch;")
def disable(run: Interpreter, *items: Argument) -> None:
    """Hold variables where they are, and leave constraints out of the penalty.

    An item is a variable, a constraint's name, quantity or number, or a pattern such as `"ks*"`.
    """
    if not items:
        raise Skipped("'disable' needs a variable or a constraint")
    _switch(run, open_block(run), items, off=True)


@command(
    "enable",
    in_madx=False,
    example=_BLOCK + "disable, q2; jacobian;\nenable, q2; jacobian;\nendmatch;",
)
def enable(run: Interpreter, *items: Argument) -> None:
    """Switch on again what `disable` switched off; with no items, everything."""
    _switch(run, open_block(run), items, off=False)


def _switch(run: Interpreter, block: MatchBlock, items: tuple[Argument, ...], off: bool) -> None:
    block.problem()  # which collects the goals
    names, rows = [] if items else list(block.knobs), [] if items else [*range(len(block.goals))]
    for item in items:
        variables, constraints = _chosen(block, item)
        names += variables
        rows += constraints
    for name in names:
        knob = block.knobs[name]
        block.knobs[name] = knob._replace(variable=knob.variable._replace(off=off))
    keys = {block.goals[row].key for row in rows}
    block.switched_off = block.switched_off | keys if off else block.switched_off - keys
    block.outdate()


def _chosen(block: MatchBlock, item: Argument) -> tuple[list[str], list[int]]:
    """Return the variables and the rows of the constraints that an item names."""
    constraints, text = [goal.constraint for goal in block.goals], item.word()
    if item.name:
        raise DeckError(f"'{item.name}=' does not belong here", item.name_position, f"write {text}")
    if text.isdecimal():
        shown = shown_constraints(constraints)
        if not 0 < int(text) <= len(shown):
            raise DeckError(f"there is no constraint {text}", item.position, "status; numbers them")
        return [], [shown[int(text) - 1]]
    pattern = text.replace("[", "[[]")  # brackets belong to names such as qf[2]
    spellings = [
        [
            word.lower()
            for word in (each.name, each.name.partition("[")[0], each.kind, each.label, each.owner)
        ]
        for each in constraints
    ]
    names = [name for name in block.knobs if fnmatchcase(name, pattern)]
    rows = [r for r, words in enumerate(spellings) if any(fnmatchcase(w, pattern) for w in words)]
    if not (names or rows):
        hint = Suggestion(text, [*block.knobs, *(word for words in spellings for word in words)])
        raise DeckError(f"this match has no variable or constraint '{text}'", item.position, hint)
    return names, rows


@command("history", in_madx=False, example=_BLOCK + "jacobian; history;\nendmatch;")
def history(run: Interpreter, *, table: Name | None = None) -> None:
    """List each point that was the best so far, or with `table` make a table of them."""
    block = latest_block(run)
    steps = block.history
    if not steps:
        raise Skipped("no method of this match has reached a point yet")
    points = [step.values for step in steps]
    values = {
        name: [point.get(name, knob.initial) for point in points]
        for name, knob in block.knobs.items()
    }
    if table is None:
        run.printer.show(history_summary(steps, values))
        return
    numbers = {
        "step": list(map(float, range(len(steps)))),
        "ncall": [float(step.call) for step in steps],
        "tar": [step.penalty for step in steps],
    }
    if block.has_objective:
        numbers["objective"] = [math.nan if s.objective is None else s.objective for s in steps]
    _add_table(run, table, {"method": [step.method for step in steps]}, numbers, values)


def _add_table(
    run: Interpreter,
    name: str,
    texts: dict[str, list[str]],
    numbers: dict[str, list[float]],
    by_variable: dict[str, list[float]],
) -> None:
    if name in ("twiss", "summ"):
        raise DeckError(f"the match needs the table '{name}' itself")
    for variable, values in by_variable.items():
        column = variable.replace("->", ".")  # so that table() can read it
        while column in texts or column in numbers:
            column += "_"
        numbers[column] = values
    run.add_table(StoredTable(name, "user", numbers, texts, [*texts, *numbers]))


@command("rollback", in_madx=False, example=_BLOCK + "jacobian; rollback, step=1;\nendmatch;")
def rollback(run: Interpreter, *, step: int = 0) -> None:
    """Set the variables as they were at a `step` of the history; -1 is the one before the last."""
    block = latest_block(run)
    index = step if step >= 0 else len(block.history) - 1 + step
    if not 0 <= index < len(block.history):
        hint = f"it has 0 to {len(block.history) - 1}" if block.history else "no method has run"
        raise DeckError(f"the history has no step {step}", hint=hint)
    block.go_back(block.history[index])


@command("response", in_madx=False, example=_BLOCK + "jacobian; endmatch;\nresponse;")
def response(run: Interpreter, *, table: Name | None = None) -> None:
    """Show the Jacobian of the open match or the last, as things are now and without weights.

    With `table`, make a table of it, with a row for each constraint and a column for each variable.
    """
    block = latest_block(run)
    slopes, problem = block.slopes(), block.problem()
    if slopes is None:
        raise Skipped(f"there are no derivatives here: {block.failure}")
    if table is None:
        run.printer.show(jacobian_summary(problem, slopes, "Jacobian"))
        return
    rows = [(_row_name(each), each.kind, each.weight) for each in problem.constraints] + [
        ("objective", "expr", 1.0)
    ] * problem.has_objective
    texts = {"name": [row[0] for row in rows], "kind": [row[1] for row in rows]}
    columns = dict(zip(block.knobs, slopes.T.tolist(), strict=True))
    _add_table(run, table, texts, {"weight": [row[2] for row in rows]}, columns)


def _row_name(constraint: Constraint) -> str:
    """Give a constraint a name that `table()` can read, such as qf.2.betx."""
    place = re.sub(r"\[(\d+)\]", r".\1", constraint.name)
    kind = "" if constraint.kind in ("expr", constraint.name) else constraint.kind
    return ".".join(filter(None, (constraint.owner, place, kind)))


@command(
    "reopen",
    closed_by="endmatch",
    in_madx=False,
    example=_BLOCK + "lmdif; endmatch;\nreopen; jacobian; endmatch;",
)
def reopen(run: Interpreter) -> None:
    """Open the last match again, with its variables, constraints and history."""
    state = run.state.of(Matches)
    if state.block is not None:
        raise Skipped("a match is open already")
    block = latest_block(run)
    state.recent.pop()
    state.finished.pop()
    block.changes.resume()
    enter(run, block)


@command("undo", in_madx=False, example=_BLOCK + "jacobian; endmatch;\nundo;")
def undo(run: Interpreter) -> None:
    """Take back the last match, or cancel the open one. What it changed is as it was before."""
    state, block = run.state.of(Matches), latest_block(run)
    if state.block is None:
        state.recent.pop()
        state.finished.pop()
    else:
        run.close_block("endmatch")
        leave(run)
    for knob in block.knobs.values():
        knob.before.restore()
    asked_for = {
        name: table for name, table in run.state.tables.items() if name not in block.tables_made
    }
    run.state.restore(block.changes)
    for name in asked_for.keys() - {"twiss", "summ"}:  # such as that of `response`
        run.state.tables.setdefault(name, asked_for[name])
    note = "; run twiss for the tables" * block.changes.lacks_tables
    run.printer.report([StyledLine(f"The match is taken back{note}.")])


@undo.checker
def _check_undo(check: Checker) -> None:
    if check.is_open("endmatch"):
        check.close_block("endmatch")
