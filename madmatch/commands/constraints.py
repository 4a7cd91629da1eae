"""The commands that say what a match has to reach, and how much each goal weighs."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import cast

from madmatch.commands.match import USER_QUANTITIES, open_block
from madmatch.commands.match_block import (
    Goal,
    MatchBlock,
    OpticsStage,
)
from madmatch.commands.sequences import stretch_in_use
from madmatch.commands.twiss import initial_values
from madmatch.errors import DeckError, ParseError, Skipped
from madmatch.lattice.layout import Stretch
from madmatch.lattice.selection import Selection, name_pattern
from madmatch.lattice.sequence import Range
from madmatch.matching.problem import Constraint, Relation
from madmatch.optics import modes
from madmatch.optics.observation import R_MATRIX, SIGMA_MATRIX
from madmatch.optics.twiss import CHROMATIC, INITIAL_VALUES
from madmatch.runtime.arguments import Given
from madmatch.runtime.declarations import Name, Text, command
from madmatch.runtime.interpreter import Interpreter
from madmatch.runtime.twiss_tables import TwissTable
from madmatch.syntax import parser
from madmatch.values.cell import Value
from madmatch.values.dual import Number

_LOCAL = (*INITIAL_VALUES, *USER_QUANTITIES, *R_MATRIX, *SIGMA_MATRIX, *modes.RIPKEN)
_GLOBAL = ("q1", "q2", "dq1", "dq2", "alfa", "gammatr")
_GLOBAL_UNSUPPORTED = "ddq1 ddq2 dq1de1 dq1de2 dq2de2 dqmin dqmin_phase"
_OF_BLOCK = ("betx", "alfx", "mux", "bety", "alfy", "muy", *modes.DISPERSION)
DEFAULT_WEIGHTS = {
    **dict.fromkeys(
        ("alfx", "alfy", "mux", "muy", "x", "y", "t", "dx", "dy", "q1", "q2", *USER_QUANTITIES),
        10.0,
    ),
    **dict.fromkeys(("px", "py", "pt", "dpx", "dpy"), 100.0),
}


def _optics_stages(run: Interpreter, sequence: str | None) -> list[OpticsStage]:
    """That of `sequence`, or else all."""
    stages = open_block(run).stages
    by_name = {s.request.stretch.layout.name: s for s in stages if isinstance(s, OpticsStage)}
    if not by_name:
        raise DeckError("this match has no sequence", hint="add use, sequence=…;")
    if sequence is not None and sequence not in by_name:
        hint = f"it has {', '.join(by_name)}"
        raise Skipped(f"'{sequence}' is not a sequence of this match", hint=hint)
    return [stage for name, stage in by_name.items() if sequence in (None, name)]


def _targets(run: Interpreter, given: Iterable[Given]) -> dict[str, dict[Relation, Value]]:
    targets: dict[str, dict[Relation, Value]] = {}
    for each in given:
        if each.operator == ":=":
            run.warn("MAD-X would take 0 as the target after ':='", each.name_position, "write '='")
        relation = cast(Relation, each.operator.lstrip(":"))
        bounds = targets.setdefault(each.name, {})
        if relation == "=" or "=" in bounds:
            bounds.clear()
        bounds[relation] = each.value()
    return targets


def _goals(
    block: MatchBlock, place: str, kind: str, bounds: dict[Relation, Value], weight: float | None
) -> list[Goal]:
    if weight is None:
        weight = block.weights.get(kind, DEFAULT_WEIGHTS.get(kind, 1.0))
    return [
        Goal(Constraint(place, kind, relation, weight), target)
        for relation, target in bounds.items()
    ]


@command("constraint", extra=_LOCAL, unsupported="iindex energy alfa")
def constraint(
    run: Interpreter,
    *quantities: Given,
    sequence: Name | None = None,
    range: Range | None = None,
    class_: Name | None = None,
    pattern: Text | None = None,
    beta0: Name | None = None,
    expr: Given | None = None,
    name: Text | None = None,
    weight: float | None = None,
) -> None:
    """Constrain the optics at each chosen element with `=`, `<` or `>`, or else any `expr`."""
    block = open_block(run)
    if expr is not None:
        if expr.phrase.stop < len(expr.statement.tokens) and (name or weight is not None):
            run.warn("MAD-X would drop this constraint, since 'expr' is not its last attribute")
        _constrain_expression(block, expr.unquoted(), name, 1.0 if weight is None else weight)
    targets = _targets(run, quantities)
    if beta0 is not None:
        run.warn(
            "MAD-X 5.09 ignores beta0 in a constraint; madmatch applies it, as the manual says"
        )
        values = initial_values(run, beta0, {})
        for key in _OF_BLOCK:
            targets.setdefault(key, {"=": float(values.get(key, 0.0))})
    if not targets:
        if expr is None:
            run.warn("this constrains nothing")
        return

    selection = Selection(range, class_, name_pattern(pattern) if pattern else None)
    if block.use_macro:
        stretch = stretch_in_use(run, sequence)
        weight = 1.0 if weight is None else weight  # as of any expression
        for row in _chosen_rows(run, selection, stretch):
            for kind, bounds in targets.items():
                read = partial(_from_last_twiss, run, kind, int(stretch.rows[row]))
                block.constrain(
                    _goals(block, name or stretch.label(row), kind, bounds, weight), read
                )
        return
    for stage in _optics_stages(run, sequence):
        stretch = stage.request.stretch
        for flag, needing in (("chrom", CHROMATIC), ("rmatrix", R_MATRIX)):
            if not getattr(stage.request, flag) and (kinds := targets.keys() & needing):
                run.warn(f"MAD-X would read {min(kinds)} as 0 here", hint=f"write match, {flag}")
        for row in _chosen_rows(run, selection, stretch):
            for kind, bounds in targets.items():
                stage.optics[kind, row] = _goals(
                    block, name or stretch.label(row), kind, bounds, weight
                )


def _chosen_rows(run: Interpreter, selection: Selection, stretch: Stretch) -> list[int]:
    try:
        rows: list[int] = selection.rows(stretch).tolist()
    except DeckError as error:
        run.warn(f"{error.text}, so this constrains nothing there", hint=error.hint)
        return []
    if not rows:
        run.warn("no element of the range in use is chosen here, so this constrains nothing")
    return rows


def _from_last_twiss(run: Interpreter, kind: str, row_in_layout: int | None) -> Number:
    """A constrained quantity under `use_macro`; a global one has no row."""
    table = run.table("twiss")
    if isinstance(table, TwissTable):
        if row_in_layout is None:
            return table.readings.summary(kind)
        row = table.stretch.index_of(row_in_layout)
        if row is not None and (value := table.number(kind, row)) is not None:
            return value
    raise DeckError(f"the macro's twiss does not hold the {kind} that is constrained")


def _constrain_expression(block: MatchBlock, expr: Given, name: str | None, weight: float) -> None:
    try:
        left, slot, right = expr.parsed(parser.relation)
    except ParseError as error:
        error.hint = error.hint or "write expr = left = right, or use < or >"
        raise
    operator = expr.statement.tokens[slot]
    if operator == "<>":
        raise DeckError("a constraint takes '=', '<' or '>'", expr.statement.position(slot))
    relation = cast(Relation, operator[0] if operator[0] in "<>" else "=")
    goal = Goal(Constraint(name or expr.text(), "expr", relation, weight), expr.part(right).live())
    block.constrain([goal], expr.part(left).live().get)


@command("global", extra=_GLOBAL, unsupported=_GLOBAL_UNSUPPORTED)
def global_(run: Interpreter, *quantities: Given, sequence: Name | None = None) -> None:
    """Constrain the tunes, the chromaticities or the momentum compaction."""
    block = open_block(run)
    for kind, bounds in _targets(run, quantities).items():
        goals = _goals(block, kind, kind, bounds, None)
        if block.use_macro:
            run.warn("MAD-X ignores 'global' under use_macro; madmatch applies it")
            block.constrain(goals, partial(_from_last_twiss, run, kind, None))
        else:
            for stage in _optics_stages(run, sequence):
                stage.optics[kind, None] = goals


@command("weight", extra=_LOCAL, ignored="energy circ i1 i2 i3 i4 i5 i5i2 i5i1 alfa dumm")
def weight(run: Interpreter, *weights: Given) -> None:
    """Set the weights of the constraints that follow in this match."""
    open_block(run).weights.update((given.name, given.number()) for given in weights)


@command("gweight", extra=_GLOBAL, ignored=_GLOBAL_UNSUPPORTED)
def global_weight(run: Interpreter, *weights: Given) -> None:
    """Set the weights of the global constraints that follow in this match."""
    open_block(run).weights.update((given.name, given.number()) for given in weights)
