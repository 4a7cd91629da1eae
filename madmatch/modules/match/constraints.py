"""The commands that say what a match has to reach, and how much each goal weighs."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, cast

from madmatch.autodiff.dual import Number
from madmatch.errors import DeckError, ParseError, Skipped
from madmatch.expressions.cell import Value
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    BetaBlockName,
    Name,
    SequenceName,
    Text,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.lint import warn_of_unset_target
from madmatch.interpreter.lookups import cell_named
from madmatch.interpreter.recovery import warn_of_inclusive_bound
from madmatch.lattice.layout import Section
from madmatch.lattice.selection import Selection, name_pattern
from madmatch.lattice.sequence import Range
from madmatch.matching.problem import WEIGHTS, Constraint, Relation, weight_of
from madmatch.modules.match.block import MatchBlock
from madmatch.modules.match.commands import USER_QUANTITIES, open_block
from madmatch.modules.match.constraint_groups import (
    Condition,
    Goal,
    Quantity,
    RowConditions,
    TwissCell,
    TwissConstraints,
)
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.sequence.selections import interpolation_points
from madmatch.modules.twiss.commands import initial_values
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics.optics import modes
from madmatch.physics.optics.observation import R_MATRIX, SIGMA_MATRIX
from madmatch.physics.optics.twiss import CHROMATIC, INITIAL_VALUES
from madmatch.syntax import parser
from madmatch.tables.table import Table

_LOCAL = (*INITIAL_VALUES, *USER_QUANTITIES, *R_MATRIX, *SIGMA_MATRIX, *modes.RIPKEN)
_GLOBAL = ("q1", "q2", "dq1", "dq2", "alfa", "gammatr", "ddq1", "ddq2", "dqmin", "dqmin_phase")
_GLOBAL_UNSUPPORTED = "dq1de1 dq1de2 dq2de2"
# `weight, alfa=…` is meant for alfx and alfy, and not for the momentum compaction.
_GLOBAL_WEIGHTS = {"alfa": 1.0, "ddq1": 0.1, "ddq2": 0.1, "dqmin": 10.0, "dqmin_phase": 10.0}
_OF_BLOCK = ("betx", "alfx", "mux", "bety", "alfy", "muy", *modes.DISPERSION)
_UNWEIGHED = "energy circ i1 i2 i3 i4 i5 i5i2 i5i1 dumm".split()
# Where they are not MAD-NG's.
_MADX_WEIGHTS = {
    **dict.fromkeys(USER_QUANTITIES, 10.0),
    **dict.fromkeys(("ddx", "ddy", "ddpx", "ddpy"), 1.0),
}


def default_weight(kind: str, is_global: bool) -> float:
    """Return the weight of a quantity for which no statement has given one."""
    if is_global and kind in _GLOBAL_WEIGHTS:
        return _GLOBAL_WEIGHTS[kind]
    return weight_of(kind, {}, WEIGHTS | _MADX_WEIGHTS)


class _Style(NamedTuple):
    """What a statement says of all its constraints."""

    name: str | None = None
    kind: str | None = None
    weight: float | None = None
    tol: float | None = None
    shown: bool | None = None

    def constraint(self, block: MatchBlock, name: str, kind: str, relation: Relation) -> Constraint:
        """Build one constraint. `name` and `kind` hold unless the statement gave others."""
        weight, defaults = self.weight, WEIGHTS if self.kind else WEIGHTS | _MADX_WEIGHTS
        kind = self.kind or kind
        block.own_kinds.pop(kind, None)
        if weight is None:
            weight = weight_of(kind, block.weights, defaults)
        if self.tol is not None and not self.tol >= 0:
            raise DeckError("tol must not be negative")
        return Constraint(self.name or name, kind, relation, weight, self.tol, self.shown)

    def goals(
        self, block: MatchBlock, name: str, kind: str, bounds: dict[Relation, Value]
    ) -> list[Goal]:
        assert block.run.statement is not None
        return [
            Goal(self.constraint(block, name, kind, relation), target, block.run.statement)
            for relation, target in bounds.items()
        ]


def _twiss_groups(run: Interpreter, sequence: str | None) -> list[TwissConstraints]:
    """Return the constraints on the twiss of `sequence`, or of all sequences."""
    groups = open_block(run).groups
    by_name = {s.request.section.layout.name: s for s in groups if isinstance(s, TwissConstraints)}
    if not by_name:
        raise DeckError("this match has no sequence", hint="add use, sequence=…;")
    if sequence is not None and sequence not in by_name:
        hint = f"it has {', '.join(by_name)}"
        raise Skipped(f"'{sequence}' is not a sequence of this match", hint=hint)
    return [group for name, group in by_name.items() if sequence in (None, name)]


def _targets(run: Interpreter, given: Iterable[Argument]) -> dict[str, dict[Relation, Value]]:
    targets: dict[str, dict[Relation, Value]] = {}
    for each in given:
        if each.operator == ":=":
            run.warn(
                "MAD-X would lose the target after ':=', or crash", each.name_position, "write '='"
            )
        relation = cast(Relation, each.operator.lstrip(":"))
        bounds = targets.setdefault(each.name, {})
        if relation == "=" or "=" in bounds:
            bounds.clear()
        warn_of_unset_target(run, each.statement, each.phrase, through_formulas=True)
        bounds[relation] = each.value()
    return targets


def _constrain(block: MatchBlock, goals: list[Goal], value: Callable[[], Number]) -> None:
    block.last_group.conditions += [Condition(goal, value) for goal in goals]


@command(
    "constraint",
    extra=_LOCAL,
    unsupported="energy alfa mu1 mu2 mu3 beta33 alfa33 disp1 disp2 disp3 disp4",
    example="match; vary, name=kqf; vary, name=kqd;\n"
    "constraint, range=qf[1], betx=14.5, bety<6;\n"
    "constraint, weight=100, expr = kqf + kqd = -0.02;\n"
    "jacobian; endmatch;",
    notes={
        "range": "an element, or first/last",
        "class": "only elements of this class",
        "pattern": "only elements whose names match",
        "iindex": "which of the element's interpolated points, from 0, or from the end if negative",
        "beta0": "take the targets from this block",
        "expr": "left = right, or with < or >",
        "name": "for the summary",
        "weight": "in place of the default",
        "table": "expr holds for each of its rows",
        "kind": "take the default weight of this quantity",
        "tol": "the violation up to which it is met",
        "disp": "show it in summaries",
    },
)
def constraint(
    run: Interpreter,
    *quantities: Argument,
    sequence: SequenceName | None = None,
    range: Range | None = None,
    class_: Name | None = None,
    pattern: Text | None = None,
    iindex: int | None = None,
    beta0: BetaBlockName | None = None,
    expr: Argument | None = None,
    name: Text | None = None,
    weight: Argument | None = None,
    table: Name | None = None,
    kind: Name | None = None,
    tol: float | None = None,
    disp: bool | None = None,
) -> None:
    """Constrain the optics at each chosen element with `=`, `<` or `>`, or else any `expr`.

    With `table`, the `expr` holds for each of its rows, and the `weight` may read the row too.
    """
    fixed = None if weight is None or table else weight.number()
    block, style = open_block(run), _Style(name, kind, fixed, tol, disp)
    if expr is not None:
        is_madx = (table, kind, tol, disp) == (None,) * 4
        if is_madx and expr.phrase.stop < len(expr.statement.tokens) and style != _Style():
            block.dropped_by_madx.append(expr.statement.position())
        _constrain_expression(block, expr.unquoted(), style, table, weight)
    elif table is not None:
        raise DeckError("a constraint on a table needs expr=…")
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
            run.note_loss()
            run.warn("this constrains nothing")
        return

    selection = Selection(range, class_, name_pattern(pattern) if pattern else None)
    if block.use_macro:
        section = section_in_use(run, sequence)
        if weight is None and kind is None:
            style = style._replace(weight=1.0)  # as of any expression
        if not (rows := _chosen_rows(run, selection, section)):
            run.note_loss()
        for row in rows:
            for column, bounds in targets.items():
                read = partial(_from_last_twiss, run, column, int(section.rows[row]), iindex)
                goals = style.goals(block, section.label(row), column, bounds)
                cell = TwissCell(column, (section, row))
                _constrain(block, [goal._replace(cell=cell) for goal in goals], read)
        return
    chosen = {
        group: _chosen_rows(run, selection, group.request.section)
        for group in _twiss_groups(run, sequence)
    }
    if not any(chosen.values()):
        run.note_loss()
    for group, rows in chosen.items():
        section = group.request.section
        points = None if iindex is None else interpolation_points(run, section)
        for flag, needing in (("chrom", CHROMATIC), ("rmatrix", R_MATRIX)):
            if not getattr(group.request, flag) and (kinds := targets.keys() & needing):
                run.warn(f"MAD-X would read {min(kinds)} as 0 here", hint=f"write match, {flag}")
        for row in rows:
            share = 1.0 if points is None or iindex is None else points.share(row, iindex)
            label = section.label(row) + f"@{share:.3g}" * (share != 1)
            for column, bounds in targets.items():
                goals = style.goals(block, label, column, bounds)
                _replace(block, group, Quantity(column, row, share), goals)


def _replace(block: MatchBlock, group: TwissConstraints, key: Quantity, goals: list[Goal]) -> None:
    """Constrain a quantity, in place of any earlier constraint on it."""
    earlier = group.optics.get(key, ())
    relations = [[goal.constraint.relation for goal in each] for each in (earlier, goals)]
    if sorted(relations) == [["<"], [">"]]:
        text = f"as in MAD-X, this replaces the opposite bound on {goals[0].constraint.label}"
        block.run.warn(text, hint="to keep both, write them in one statement", routine=True)
    if len(block.groups) > 1:
        owner = group.request.section.layout.name
        goals = [goal._replace(constraint=goal.constraint._replace(owner=owner)) for goal in goals]
    group.optics[key] = goals


def _chosen_rows(run: Interpreter, selection: Selection, section: Section) -> list[int]:
    try:
        rows: list[int] = selection.rows(section).tolist()
    except DeckError as error:
        run.warn(f"{error.text}, so this constrains nothing there", hint=error.hint)
        return []
    if not rows:
        run.warn("no element of the range in use is chosen here, so this constrains nothing")
    return rows


def _from_last_twiss(
    run: Interpreter, kind: str, row_in_layout: int | None, iindex: int | None = None
) -> Number:
    """Read a constrained quantity from a macro's last twiss. A global one has no row."""
    table = run.state.table("twiss")
    if isinstance(table, TwissTable):
        if row_in_layout is None:
            return table.readings.summary(kind)
        row = table.row_of(row_in_layout)
        if row is not None and iindex is not None:
            row = table.solution.points.number(table.solution.points.rows[row], iindex)
        if row is not None and (value := table.number(kind, row)) is not None:
            return value
    elif row_in_layout is None or (row := table.row_of(row_in_layout)) is not None:  # PTC's
        value = table.header_number(kind) if row_in_layout is None else table.number(kind, row or 0)
        if value is not None:
            return value
    raise DeckError(f"the macro's twiss does not hold the {kind} that is constrained")


def _constrain_expression(
    block: MatchBlock, expr: Argument, style: _Style, table: str | None, weight: Argument | None
) -> None:
    try:
        left, slot, right = expr.parsed(parser.relation)
    except ParseError as error:
        error.hint = error.hint or "write expr = left = right, or use < or >"
        raise
    operator = expr.statement.tokens[slot]
    if operator == "<>":
        raise DeckError("a constraint takes '=', '<' or '>'", expr.statement.position(slot))
    if operator in ("<=", ">="):
        warn_of_inclusive_bound(block.run, expr.statement, slot)
    relation = cast(Relation, operator[0] if operator[0] in "<>" else "=")
    constraint = style.constraint(block, table or expr.text(), "expr", relation)
    block.sides += [expr.part(left), expr.part(right)]
    if table is None:
        target, value = expr.part(right).live(), expr.part(left).live()
        named = cell_named(expr.statement, parser.expression(left))
        goal = Goal(constraint, target, expr.statement, named and TwissCell(*named))
        _constrain(block, [goal], value.get)
        return

    def source() -> Table:
        try:
            return block.run.state.table(table)
        except DeckError as error:
            raise DeckError(error.text, expr.statement.position(), error.hint) from None

    sides = expr.part(left).live(), expr.part(right).live()
    block.last_group.conditions.append(
        RowConditions(
            constraint,
            source,
            *sides,
            None if weight is None else weight.live(),
            expr.statement,
        )
    )


@command(
    "objective",
    in_madx=False,
    example="match; vary, name=kqf; vary, name=kqd;\n"
    "global, q1=2.3; objective, expr = kqf^2 + (kqd + 0.4)^2;\n"
    "optimize, method=LD_SLSQP; endmatch;",
)
def objective(run: Interpreter, *, expr: Argument) -> None:
    """Minimise `expr`, as far as the constraints allow. A later objective replaces this one."""
    block = open_block(run)
    if block.has_objective and not block.has_run:
        run.warn("this replaces the objective above", hint="to minimise both, write their sum")
    for group in block.groups:
        group.objective = None
    block.last_group.objective = expr.unquoted().live().get


@command(
    "global",
    extra=_GLOBAL,
    unsupported=_GLOBAL_UNSUPPORTED,
    example="match; vary, name=kqf; vary, name=kqd;\nglobal, q1=2.3, q2=2.2;\njacobian; endmatch;",
)
def global_(
    run: Interpreter,
    *quantities: Argument,
    sequence: SequenceName | None = None,
    name: Text | None = None,
    tol: float | None = None,
    disp: bool | None = None,
) -> None:
    """Constrain the tunes, the chromaticities, the coupling or the momentum compaction."""
    block = open_block(run)
    for kind, bounds in _targets(run, quantities).items():
        if kind in ("ddq1", "ddq2"):
            run.warn(f"MAD-X would read {kind} as 0; madmatch takes d²Q/dpt²")
        style = _Style(
            name,
            weight=block.global_weights.get(kind, _GLOBAL_WEIGHTS.get(kind)),
            tol=tol,
            shown=disp,
        )
        goals = style.goals(block, kind, kind, bounds)
        if block.use_macro:
            run.warn("MAD-X ignores 'global' under use_macro; madmatch applies it")
            _constrain(block, goals, partial(_from_last_twiss, run, kind, None))
        else:
            for group in _twiss_groups(run, sequence):
                _replace(block, group, Quantity(kind), goals)


@command(
    "weight",
    example="match; vary, name=kqf; vary, name=kqd;\n"
    "weight, betx=10; constraint, range=#e, betx=14.5;\n"
    "jacobian; endmatch;",
)
def weight(run: Interpreter, *weights: Argument) -> None:
    """Set the weights of the constraints that follow in this match, by quantity or by `kind`."""
    block = open_block(run)
    for given in weights:
        if given.operator not in ("=", ":="):
            raise DeckError("a weight is written as kind=number", given.name_position)
        if given.name not in (*_LOCAL, *WEIGHTS, *_UNWEIGHED):
            block.own_kinds[given.name] = given
        block.weights[given.name] = given.number()


@command(
    "gweight",
    extra=_GLOBAL,
    ignored=_GLOBAL_UNSUPPORTED,
    example="match; vary, name=kqf; vary, name=kqd;\n"
    "gweight, q1=100; global, q1=2.3, q2=2.2;\n"
    "jacobian; endmatch;",
)
def global_weight(run: Interpreter, *weights: Argument) -> None:
    """Set the weights of the global constraints that follow in this match."""
    open_block(run).global_weights.update((given.name, given.number()) for given in weights)


@constraint.checker
def _check_constraint(
    check: Checker, *quantities: Argument, expr: Argument | None = None, **others: object
) -> None:
    if expr is not None:
        relation = expr.unquoted()
        left, _, right = relation.parsed(parser.relation)
        for side in (left, right):
            relation.part(side).live()


@objective.checker
def _check_objective(check: Checker, *, expr: Argument) -> None:
    expr.unquoted().live()


@weight.checker
def _check_weights(check: Checker, *weights: Argument) -> None:
    for given in weights:
        given.live()
