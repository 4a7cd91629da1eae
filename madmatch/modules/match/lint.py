"""Warnings about a match that cannot do what its author meant."""

from __future__ import annotations

import re

import numpy as np

from madmatch.errors import DeckError, Suggestion
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.lint import warn_of_unset_target
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.layout import Layout
from madmatch.matching.problem import WEIGHTS
from madmatch.matching.result import Result
from madmatch.modules.match.block import MatchBlock
from madmatch.modules.match.constraint_groups import TwissConstraints
from madmatch.physics.optics.twiss import INITIAL_VALUES
from madmatch.source import Position


def lint_match(run: Interpreter, block: MatchBlock, result: Result) -> None:
    for kind, given in block.own_kinds.items():
        text = f"no later constraint is of the kind '{kind}', so this weight has no effect"
        run.warn(text, given.name_position, Suggestion(kind, [*INITIAL_VALUES, *WEIGHTS]))
    if result.penalty == float("inf"):
        return
    _warn_of_negative_lengths(run, block)
    for given in block.sides:
        warn_of_unset_target(run, given.statement, given.phrase)
    idle = [name for index, name in enumerate(block.knobs) if _is_idle(run, block, index, name)]
    for name in idle:
        _warn_of_idle(run, block, name)
    if block.acts is not None and len(idle) < len(block.knobs):
        unmet = set(map(id, result.unmet))
        for goal, row, acts in zip(block.goals, result.constraints, block.acts, strict=False):
            if id(row) in unmet and not acts.any():
                what = f"{row.constraint.kind} at " * (
                    row.constraint.kind not in ("expr", row.constraint.name)
                )
                text = f"no variable moves {what}'{row.constraint.name}', so it cannot be met"
                run.warn(text, goal.statement.position(), "is a variable missing, or downstream?")


def _warn_of_negative_lengths(run: Interpreter, block: MatchBlock) -> None:
    groups = (group for group in block.groups if isinstance(group, TwissConstraints))
    names = [group.request.section.layout.name for group in groups]
    for name in names or filter(None, [run.state.machine.current]):
        try:
            now, before = run.state.machine.layout(name), block.layouts_before.get(name)
        except DeckError:  # the next `use` reports it
            continue
        known = {} if before is None else _negative_lengths(before)
        for element, length in _negative_lengths(now).items():
            if element not in known:
                text = f"the match has left '{element}' with a negative length, {length:.6g} m"
                run.warn(text, hint="give its variable a limit, such as lower=0")


def _negative_lengths(layout: Layout) -> dict[str, float]:
    rows = np.flatnonzero(layout.lengths < 0).tolist()
    return {layout.elements[row].name: layout.lengths[row] for row in rows}


def _is_idle(run: Interpreter, block: MatchBlock, index: int, name: str) -> bool:
    if block.acts is not None and not block.has_objective:  # which has no slope at its minimum
        variable = block.knobs[name].variable
        return (
            variable.lower < variable.upper and not variable.off and not block.acts[:, index].any()
        )
    # Every formula that the match uses has just been read, so each variable knows its users.
    return (
        not block.use_macro
        and name in run.state.variables
        and not run.state.variables[name].dependents
    )


def _warn_of_idle(run: Interpreter, block: MatchBlock, name: str) -> None:
    knob = block.knobs[name]
    text = f"nothing in this match depends on '{name}', so varying it has no effect"
    if not block.use_macro and (
        name not in run.state.variables or run.state.variables[name].dependents
    ):
        run.warn(
            f"'{name}' moves none of the constraints, so varying it has no effect",
            knob.written.position,
        )
        return
    used = (
        cell.name for cell in run.state.variables.values() if cell.dependents and cell.name != name
    )
    run.warn(text, knob.written.position, Suggestion(name, used))
    if name in run.state.variables and not run.state.variables[name].dependents:
        for position, holder in _taken_once(run, name)[:3]:
            text = (
                f"'{holder}' keeps the value that '{name}' had here, and the match cannot move it"
            )
            run.warn(text, position, f"write {holder}:= to follow it")


def _taken_once(run: Interpreter, name: str) -> list[tuple[Position, str]]:
    """Find where something that the optics uses took the variable's value with `=`."""
    mention = re.compile(rf"{re.escape(name)}(?![\w.$])")
    setting = re.compile(
        r"(?<![\w.$])([a-z_][\w.$]*)\s*=(?!=)(?:\s*\{[^;{}=]*|[^;,{}=]*)(?<![\w.$])\Z"
    )
    strengths = {"knl", "ksl", "kick"}.union(
        *(kind.model.strengths for kind in ELEMENT_TYPES.values() if kind.model)
    )
    places = []
    for source in run.diagnostics.sources.values():
        for found in mention.finditer(source.text):
            start = max(found.start() - 200, 0)
            if head := setting.search(source.text, start, found.start()):
                cell = run.state.variables.get(head[1])
                if head[1] in strengths or (cell is not None and cell.dependents):
                    places.append(
                        (Position(source, head.start(), found.end() - head.start()), head[1])
                    )
    return places
