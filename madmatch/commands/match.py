"""The commands of a match block."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import cast

import numpy as np

from madmatch.commands.flow import macro_call
from madmatch.commands.match_block import (
    DEFAULT_TOLERANCE,
    Goal,
    Knob,
    MatchBlock,
    OpticsStage,
    Stage,
)
from madmatch.commands.optics import Request
from madmatch.commands.sequences import stretch_in_use
from madmatch.commands.twiss import initial_values, with_kept_orbit
from madmatch.errors import DeckError, ParseError, Skipped
from madmatch.lattice.layout import Stretch
from madmatch.lattice.selection import Selection, name_pattern
from madmatch.lattice.sequence import Range
from madmatch.matching import levenberg, newton, nlopt_methods
from madmatch.matching.problem import Constraint, Relation, Status, Variable, Vector
from madmatch.matching.result import Result
from madmatch.matching.search import Search
from madmatch.optics import modes
from madmatch.optics.observation import R_MATRIX, SIGMA_MATRIX
from madmatch.optics.twiss import CHROMATIC, INITIAL_VALUES
from madmatch.report.summary import jacobian_summary, match_summary
from madmatch.runtime.arguments import Given
from madmatch.runtime.assignments import Target, attribute_target
from madmatch.runtime.declarations import FileName, Name, Text, command
from madmatch.runtime.files import NotWritten
from madmatch.runtime.interpreter import Interpreter
from madmatch.runtime.twiss_tables import TwissTable
from madmatch.syntax import parser
from madmatch.values.cell import Value
from madmatch.values.dual import Number, plain

_USER_QUANTITIES = ("mvar1", "mvar2", "mvar3", "mvar4")
_LOCAL = (*INITIAL_VALUES, *_USER_QUANTITIES, *R_MATRIX, *SIGMA_MATRIX, *modes.RIPKEN)
_GLOBAL = ("q1", "q2", "dq1", "dq2", "alfa", "gammatr")
_GLOBAL_UNSUPPORTED = "ddq1 ddq2 dq1de1 dq1de2 dq2de2 dqmin dqmin_phase"
_OF_BLOCK = ("betx", "alfx", "mux", "bety", "alfy", "muy", *modes.DISPERSION)
DEFAULT_WEIGHTS = {
    **dict.fromkeys(
        ("alfx", "alfy", "mux", "muy", "x", "y", "t", "dx", "dy", "q1", "q2", *_USER_QUANTITIES),
        10.0,
    ),
    **dict.fromkeys(("px", "py", "pt", "dpx", "dpy"), 100.0),
}
_NO_LIMIT = 1e20  # MAD-X's stand-in for infinity


class _Matches:
    def __init__(self) -> None:
        self.block: MatchBlock | None = None
        self.finished: list[Result] = []


def finished_matches(run: Interpreter) -> list[Result]:
    return run.state(_Matches).finished


def open_block(run: Interpreter) -> MatchBlock:
    block = run.state(_Matches).block
    if block is None:
        raise Skipped("this command belongs between match and endmatch")
    return block


@command(
    "match",
    extra=(*INITIAL_VALUES, "deltap", "energy", *_USER_QUANTITIES),
    ignored="slow orbit keeporbit",
    bare={"useorbit": "default"},
    unsupported="use_ptcknob tapering",
)
def match(
    run: Interpreter,
    *initial: Given,
    sequence: list[Name] | None = None,
    beta0: list[Name] | None = None,
    range: list[Range] | None = None,
    useorbit: list[Name] | None = None,
    use_macro: bool = False,
    chrom: bool = False,
    rmatrix: bool = False,
    vlength: bool = False,
) -> None:
    """Start a match of the optics, periodic or from initial values, or with `use_macro` of macros.

    Initial values, `beta0` and `range` may be lists, with an entry for each `sequence`. With
    `vlength` the sequences are expanded anew at each step, so that lengths and positions can vary.
    """
    state = run.state(_Matches)
    if state.block is not None:
        raise Skipped("a match is open already", hint="it needs its endmatch first")
    stages: list[Stage] = []
    names = [] if use_macro else sequence or [name for name in [run.machine.current] if name]
    for index, name in enumerate(names):
        span = range[index] if range and index < len(range) else None
        stretch = stretch_in_use(run, name, span)
        given = _values_for(initial, index)
        deltap = given.pop("deltap").number() if "deltap" in given else 0.0
        block = beta0[index] if beta0 and index < len(beta0) else None
        values = initial_values(run, block, {key: value.number() for key, value in given.items()})
        orbit = useorbit[index] if useorbit and index < len(useorbit) else None
        values = with_kept_orbit(run, orbit, values)
        live = {
            key: value.value()
            for key, value in given.items()
            if value.operator == ":=" and key in values
        }
        request = Request(stretch, values, deltap, chrom=chrom, rmatrix=rmatrix)
        stages.append(OpticsStage(request, live, vlength))
    state.block = MatchBlock(run, stages, use_macro)
    if use_macro:
        run.on_macro = lambda macro: stages.append(Stage((f"macro '{macro.name}'", macro.body)))
    run.open_block("endmatch")


def _values_for(initial: Iterable[Given], index: int) -> dict[str, Given]:
    listed: dict[str, list[Given]] = {}
    for given in initial:
        listed.setdefault(given.name, []).extend(given.entries())
    return {name: values[index] for name, values in listed.items() if index < len(values)}


@command("use_macro")
def use_macro(run: Interpreter, *, name: Given) -> None:
    """Run this macro at each step, before the constraints that follow."""
    open_block(run).stages.append(
        Stage(macro_call(run, name.unquoted() if name.tokens[0][0] in "\"'" else name))
    )


@command("vary", ignored="init")
def vary(
    run: Interpreter,
    *,
    name: Given,
    step: float = 0.0,
    lower: float = -math.inf,
    upper: float = math.inf,
    slope: int = 0,
    opt: float = 0.0,
    knob: Name = "knob",
) -> None:
    """Let the match change a variable or `element->attribute`; with `slope`, one way only."""
    block, varied = open_block(run), name.word()
    target = _target(run, name, block)
    if math.isnan(lower + upper + step) and not (lower == -upper and math.isfinite(step)):
        raise DeckError("the limits and the step must be numbers")
    if lower > upper:
        run.warn("the limits are the wrong way round, and are swapped; MAD-X does not swap them")
        lower, upper = upper, lower
    lower, upper = (
        limit if abs(limit) < _NO_LIMIT else math.copysign(math.inf, limit)
        for limit in (lower, upper)
    )
    variable = Variable(varied, lower, upper, step, slope, opt)
    block.knobs[varied] = Knob(variable, target, plain(target.get()), knob)


def _target(run: Interpreter, given: Given, block: MatchBlock) -> Target:
    owner, arrow, attribute = given.word().partition("->")
    if not arrow:
        if len(given.unquoted().tokens) != 1 or not (owner[0].isalpha() or owner[0] == "_"):
            raise DeckError("this is neither a variable nor element->attribute", given.position)
        if owner in run.variables.constants:
            raise DeckError(f"'{owner}' is a constant and cannot be varied", given.position)
        cell = run.variables[owner]
        return Target(cell.get, cell.set)
    try:
        target = attribute_target(run, owner, attribute)
    except ParseError as error:
        raise DeckError(error.text, given.position, error.hint) from None
    if attribute in ("l", "at") and any(
        isinstance(s, OpticsStage) and not s.vlength for s in block.stages
    ):
        run.warn(
            "lengths and positions are fixed at 'use', so varying this has no effect",
            given.position,
            "write match, vlength",
        )
    return target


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
        row = (row_in_layout - table.stretch.first) % len(table.stretch.layout.elements)
        if row < table.size and (value := table.number(kind, row)) is not None:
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


@command("jacobian")
def jacobian(
    run: Interpreter,
    *,
    calls: int = 30,
    tolerance: float = DEFAULT_TOLERANCE,
    strategy: int = 3,
    bisec: int = 3,
    cond: float = 1e-8,
    repeat: int = 1,
    cool: float = 0.0,
    balance: float = 0.5,
    random: float = 0.0,
    knobfile: FileName | None = None,
    jacfile: FileName | None = None,
) -> None:
    """Solve by Newton's method, with `calls` iterations; `strategy=2` only inspects."""
    settings = newton.NewtonSettings(
        calls, bisec, strategy != 1, max(cond, 1e-15), repeat, cool, balance, random
    )

    def inspect(search: Search) -> Status:
        assert search.best is not None
        matrix = search.jacobian(search.best)
        run.report(jacobian_summary(search.problem, matrix))
        _write(run, knobfile, _inverse_lines(search, matrix))
        _write(run, jacfile, _jacobian_lines(search, matrix))
        return Status.STOPPED

    method = (
        inspect
        if strategy == 2
        else lambda search: newton.jacobian(search, settings, run.random.uniform)
    )
    open_block(run).solve(tolerance, method)


def _write(run: Interpreter, file: str | None, lines: Iterable[str]) -> None:
    try:
        if file is not None:
            run.files.write(file, lines)
    except NotWritten as error:
        run.warn(error.text)


def _terms(factors: Vector, names: Iterable[str]) -> str:
    return "".join(f" {factor:+.16e}*{name}" for factor, name in zip(factors, names, strict=True))


def _jacobian_lines(search: Search, matrix: Vector) -> Iterator[str]:
    """Each weighted residual as a linear function of the changes of the variables."""
    assert search.best is not None
    names = [variable.name for variable in search.problem.variables]
    for each, residual, row in zip(
        search.problem.constraints, search.best.residuals, matrix, strict=True
    ):
        yield f"{each.name} := {residual:+.16e}{_terms(row, names)};"


def _inverse_lines(search: Search, matrix: Vector) -> Iterator[str]:
    """Each variable as a linear function of the changes of the weighted constraints."""
    names = [each.name for each in search.problem.constraints]
    for variable, value, row in zip(
        search.problem.variables, search.start, np.linalg.pinv(matrix), strict=True
    ):
        yield f"{variable.name} := {value:+.16e}{_terms(row, names)};"


def _solve(
    run: Interpreter, method: Callable[[Search, int], Status], calls: int, tolerance: float
) -> None:
    open_block(run).solve(tolerance, lambda search: method(search, calls - 1))


@command("lmdif")
def lmdif(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Solve by the Levenberg-Marquardt method, in about `calls` evaluations at most."""
    _solve(run, levenberg.lmdif, calls, tolerance)


@command("simplex")
def simplex(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Minimise the penalty by the Nelder-Mead method, in at most `calls` evaluations."""
    _solve(run, nlopt_methods.simplex, calls, tolerance)


@command("migrad", ignored="strategy")
def migrad(run: Interpreter, *, calls: int = 1000, tolerance: float = DEFAULT_TOLERANCE) -> None:
    """Minimise the penalty by a variable-metric method, in about `calls` evaluations at most."""
    _solve(run, nlopt_methods.migrad, calls, tolerance)


@command("endmatch", ignored="increment")
def end_match(run: Interpreter, *, knobfile: FileName | None = None) -> None:
    """Print the summary and set `tar`. `knobfile` gets each variable as initial + change*knob."""
    state = run.state(_Matches)
    if not run.close_block("endmatch") or state.block is None:
        return
    block = state.block
    if block.status is None:
        run.warn(
            "this match has no method, so nothing was varied",
            hint="add jacobian; or lmdif; before it",
        )
    result = block.finish()
    state.block, run.on_macro = None, None
    state.finished.append(result)
    run.variables.assign("tar", result.penalty)
    run.report(match_summary(result))
    _write(run, knobfile, _knob_lines(block, result))
    if result.status is Status.FAILURE:
        run.warn(
            f"the match failed: {block.failure}",
            hint="start from values with which every constraint has a value",
        )
    elif run.strict and result.status is not Status.FMIN:
        raise DeckError(f"the match missed its tolerance: {result.status.value}")


def _knob_lines(block: MatchBlock, result: Result) -> Iterator[str]:
    for knob, row in zip(block.knobs.values(), result.variables, strict=True):
        # After `->`, MAD-X would keep only the value of the formula.
        name = row.variable.name.replace("->", ", ")
        yield f"{name} := {row.initial:+.16e}{row.final - row.initial:+.16e}*{knob.knob_name};"
