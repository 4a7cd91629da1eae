"""The commands that open and close a match block, and choose what it varies."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, ParseError, Skipped
from madmatch.expressions.cell import Cell, Formula
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.assignments import Target, attribute_target
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    BetaBlockName,
    FileName,
    Name,
    SequenceName,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import NotWritten
from madmatch.interpreter.lint import warn_if_frozen
from madmatch.interpreter.scope import define_text
from madmatch.lattice.sequence import Range
from madmatch.matching.problem import InvalidProblem, Variable
from madmatch.matching.result import Result
from madmatch.modules.control.flow import check_macro_call, macro_call
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.modules.match.constraint_groups import ConstraintGroup, TwissConstraints
from madmatch.modules.match.lint import lint_match
from madmatch.modules.match.model import Before, Knob
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.twiss.commands import initial_values, kept_guess, with_kept_orbit
from madmatch.modules.twiss.compute import Request
from madmatch.physics.optics.twiss import INITIAL_VALUES

USER_QUANTITIES = ("mvar1", "mvar2", "mvar3", "mvar4")
_NO_LIMIT = 1e20  # MAD-X's stand-in for infinity


def finished_matches(run: Interpreter) -> list[Result]:
    return run.state.of(Matches).finished


def open_block(run: Interpreter) -> MatchBlock:
    block = run.state.of(Matches).block
    if block is None:
        raise Skipped("this command belongs between match and endmatch")
    return block


def latest_block(run: Interpreter) -> MatchBlock:
    """Return the open match, or else the last one."""
    state = run.state.of(Matches)
    if state.block is None and not state.recent:
        raise Skipped("there is no match yet" if not state.finished else "that match is too old")
    return state.block or state.recent[-1]


@command(
    "match",
    closed_by="endmatch",
    extra=(*INITIAL_VALUES, "deltap", "energy", *USER_QUANTITIES),
    ignored="slow orbit keeporbit",
    bare={"useorbit": "default"},
    example="match, sequence=ring;\n"
    "  vary, name=kqf; vary, name=kqd;\n"
    "  global, q1=2.3, q2=2.2;\n"
    "  jacobian;\n"
    "endmatch;",
    notes={
        "sequence": "by default the one in use",
        "beta0": "a block of initial values",
        "use_macro": "run macros in place of a twiss",
        "use_ptcknob": "run the block's PTC commands in place of a twiss, for `ptc_varyknob`",
        "chrom": "compute the chromatic functions",
        "vlength": "let lengths and positions vary",
    },
)
def match(
    run: Interpreter,
    *initial: Argument,
    sequence: list[SequenceName] | None = None,
    beta0: list[BetaBlockName] | None = None,
    range: list[Range] | None = None,
    useorbit: list[Name] | None = None,
    use_macro: bool = False,
    use_ptcknob: bool = False,
    chrom: bool = False,
    rmatrix: bool = False,
    vlength: bool = False,
    tapering: bool = False,
) -> None:
    """Start a match of the optics, periodic or from initial values, or with `use_macro` of macros.

    Initial values, `beta0` and `range` may be lists, with an entry for each `sequence`. With
    `vlength` the sequences are expanded anew at each step, so that lengths and positions can vary.
    """
    state = run.state.of(Matches)
    if state.block is not None:
        raise Skipped("a match is open already", hint="it needs its endmatch first")
    groups: list[ConstraintGroup] = []
    if use_ptcknob:
        from madmatch.modules.match.ptc_knobs import PtcKnobConstraints

        groups, use_macro = [PtcKnobConstraints()], True
    names = [] if use_macro else sequence or [name for name in [run.state.machine.current] if name]
    for index, name in enumerate(names):
        span = range[index] if range and index < len(range) else None
        section = section_in_use(run, name, span)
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
        request = Request(
            section, values, deltap, chrom=chrom, rmatrix=rmatrix, guess=kept_guess(run, orbit)
        )
        groups.append(TwissConstraints(request._replace(tapering=tapering), live, vlength))
    for earlier in state.recent:
        earlier.changes.release_large_tables()
    enter(run, MatchBlock(run, groups, use_macro))


def enter(run: Interpreter, block: MatchBlock) -> None:
    run.state.of(Matches).block, run.hooks.on_skip = block, block.note_lost
    if block.use_macro:
        run.hooks.postpone = block.groups[0].postpone if block.groups else None
        run.hooks.on_macro = lambda macro: block.groups.append(
            ConstraintGroup((f"macro '{macro.name}'", macro.body))
        )
    run.open_block("endmatch", partial(_abandon, run, block))


def _abandon(run: Interpreter, block: MatchBlock, error: BaseException) -> None:
    """Close a match after an error. After Ctrl-C, its best point so far is its result."""
    if isinstance(error, KeyboardInterrupt) and block.has_run:
        _conclude(run, block)
    block.changes.pause()
    leave(run)


def leave(run: Interpreter) -> None:
    run.state.of(Matches).block = None
    run.hooks.on_macro = run.hooks.on_skip = run.hooks.postpone = None


def _values_for(initial: Iterable[Argument], index: int) -> dict[str, Argument]:
    listed: dict[str, list[Argument]] = {}
    for given in initial:
        listed.setdefault(given.name, []).extend(given.entries())
    return {name: values[index] for name, values in listed.items() if index < len(values)}


@command(
    "use_macro",
    example="optics: macro = { twiss; };\n"
    "match, use_macro; vary, name=kqf; use_macro, name=optics;\n"
    "constraint, expr = table(summ, q1) = 2.3; jacobian; endmatch;",
)
def use_macro(run: Interpreter, *, name: Argument) -> None:
    """Run this macro at each step, before the constraints that follow."""
    open_block(run).groups.append(
        ConstraintGroup(macro_call(run, name.unquoted() if name.tokens[0][0] in "\"'" else name))
    )


@command(
    "vary",
    ignored="init",
    example="match;\n"
    "  vary, name=kqf, lower=0.2, upper=0.5;\n"
    "  vary, name=kqd, slope=-1;\n"
    "  global, q1=2.3, q2=2.2; jacobian;\n"
    "endmatch;",
    notes={
        "name": "a variable, or element->attribute",
        "step": "the size of a small change, for finite differences and the simplex",
        "lower": "a limit",
        "upper": "a limit",
        "slope": "1 lets it only rise, and -1 only fall",
        "opt": "what jacobian's cool draws it towards",
        "knob": "the name in endmatch's knobfile",
        "min": "as lower",
        "max": "as upper",
        "sign": "it keeps its sign",
        "rstp": "the step of finite differences, relative to the value",
        "tol": "a method may stop after a step this short",
        "rtol": "the same, relative to the value",
        "rmov": "the longest step, relative to the value",
    },
)
def vary(
    run: Interpreter,
    *,
    name: Argument,
    step: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    slope: float | None = None,
    opt: float = 0.0,
    knob: Name = "knob",
    min: float | None = None,
    max: float | None = None,
    sign: bool | None = None,
    rstp: float | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    rmov: float | None = None,
) -> None:
    """Let the match change a variable or `element->attribute`; with `slope`, one way only.

    `min` and `max` are other names for `lower` and `upper`.
    """
    target = _target(run, name, open_block(run))
    if None not in (lower, min) or None not in (upper, max):
        raise DeckError("a limit is given twice: min is lower, and max is upper")
    lower, upper = (min if lower is None else lower), (max if upper is None else upper)
    fields: dict[str, Any] = {
        **_limits(run, lower, upper, step),
        "sign": sign,
        "slope": slope,
        "rstp": rstp,
        "tol": tol,
        "rtol": rtol,
        "rmov": rmov,
    }
    _add_variable(run, name.word(), name, target, fields, opt, knob)


@command(
    "ptc_varyknob",
    ignored="trustrange",
    unsupported="initial",
    example="match, use_ptcknob;\n"
    "  ptc_create_universe; ptc_create_layout, model=2, method=4, nst=2, exact;\n"
    "  ptc_varyknob, element=qf, kn=1; ptc_twiss;\n"
    "  constraint, expr = table(ptc_twiss_summary, q1) = 0.29; jacobian;\n"
    "endmatch;",
    notes={
        "kn": "the order of the normal field, where 1 is a quadrupole",
        "ks": "the order of the skew field",
        "exactmatch": "act on the first element of this name, and not on all that begin with it",
        "lower": "a limit of kₙ",
        "upper": "a limit of kₙ",
    },
)
def vary_ptc_knob(
    run: Interpreter,
    *,
    element: Argument,
    kn: int = -1,
    ks: int = -1,
    exactmatch: bool = True,
    step: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
) -> None:
    """Let a match with `use_ptcknob` change a term of a magnet's field, in the PTC layout alone.

    A variable such as `qf_kn1` holds the term, as kₙ/n!.
    """
    from madmatch.modules.match.ptc_knobs import FieldTerm, PtcKnobConstraints

    group = next(iter(open_block(run).groups), None)
    if not isinstance(group, PtcKnobConstraints):
        raise Skipped("this command belongs in a match with use_ptcknob")
    if (kn < 0) == (ks < 0):
        raise Skipped("a knob needs either kn or ks")
    term = FieldTerm(element.word(), exactmatch, kn < 0, max(kn, ks))
    cell, fields = group.add(run, term), _limits(run, lower, upper, step)
    define_text(run, f"{term.name}_0", term.name)  # MAD-X leaves the result under both names
    for side in ("lower", "upper"):
        fields[side] = fields[side] and fields[side] / math.factorial(term.order)
    _add_variable(run, term.name, element, Target(cell.get, cell.set, cell.undoer), fields)


def _limits(
    run: Interpreter, lower: float | None, upper: float | None, step: float | None
) -> dict[str, Any]:
    if any(math.isnan(number or 0.0) for number in (lower, upper, step)):
        raise DeckError("the limits and the step must be numbers")
    if lower is not None and upper is not None and lower > upper:
        run.warn("the limits are the wrong way round, and are swapped; MAD-X does not swap them")
        lower, upper = upper, lower
    return {"lower": _limit(lower), "upper": _limit(upper), "step": step}


def _add_variable(
    run: Interpreter,
    varied: str,
    written: Argument,
    target: Target,
    fields: dict[str, Any],
    optimum: float = 0.0,
    knob: str = "knob",
) -> None:
    block, initial = open_block(run), plain(target.get())
    try:
        variable = Variable.stating(varied, fields)._replace(optimum=optimum).checked()
    except InvalidProblem as error:
        raise DeckError(error.text) from None
    if initial < variable.lower or initial > variable.upper:
        limit = variable.lower if initial < variable.lower else variable.upper
        text = f"'{varied}' is {initial:.6g}, outside its limits, so it starts from {limit:.6g}"
        run.warn(text, written.position, routine=True)
    first = block.knobs.get(varied)
    before = first.before if first else Before(initial, _formula(run, varied), target.undoer())
    block.knobs[varied] = Knob(variable, target, initial, knob, written, before)


def _formula(run: Interpreter, name: str) -> Formula | None:
    owner, arrow, attribute = name.partition("->")
    element = run.state.machine.elements.get(owner)
    value = (element and element.value(attribute)) if arrow else run.state.variables.get(name)
    return value.formula if isinstance(value, Cell) else None


def _limit(limit: float | None) -> float | None:
    return limit if limit is None or abs(limit) < _NO_LIMIT else math.copysign(math.inf, limit)


def _target(run: Interpreter, given: Argument, block: MatchBlock) -> Target:
    owner, arrow, attribute = given.word().partition("->")
    if not arrow:
        if len(given.unquoted().tokens) != 1 or not (owner[0].isalpha() or owner[0] == "_"):
            raise DeckError("this is neither a variable nor element->attribute", given.position)
        if owner in run.state.variables.constants:
            raise DeckError(f"'{owner}' is a constant and cannot be varied", given.position)
        cell = run.state.variables[owner]
        _warn_of_replaced(run, given)
        if owner in run.diagnostics.frozen:
            warn_if_frozen(run, owner)
        return Target(cell.get, cell.set, cell.undoer)
    try:
        target = attribute_target(run, owner, attribute)
    except ParseError as error:
        raise DeckError(error.text, given.position, error.hint) from None
    _warn_of_replaced(run, given)
    if attribute in ("l", "at") and any(
        isinstance(s, TwissConstraints) and not s.vlength for s in block.groups
    ):
        run.warn(
            "lengths and positions are fixed at 'use', so varying this has no effect",
            given.position,
            "write match, vlength",
        )
    return target


def _warn_of_replaced(run: Interpreter, given: Argument) -> None:
    if (formula := _formula(run, given.word())) is not None and formula.names:
        text = f"varying '{given.word()}' replaces its formula, {formula.text[:60]}, for good"
        run.warn(text, given.position, f"to keep it, vary {formula.names[0]}", routine=True)


@command(
    "endmatch",
    ignored="increment",
    example="match; vary, name=kqf; vary, name=kqd;\n"
    "global, q1=2.3, q2=2.2;\n"
    'jacobian; endmatch, knobfile="tunes.knob";',
)
def end_match(run: Interpreter, *, knobfile: FileName | None = None) -> None:
    """Print the summary and set `tar`. `knobfile` gets each variable as initial + change*knob."""
    state = run.state.of(Matches)
    if not run.close_block("endmatch") or state.block is None:
        return
    block = state.block
    if not block.has_run:
        run.warn(
            "this match has no method, so nothing was varied",
            hint="add jacobian; or lmdif; before it",
        )
    result = _conclude(run, block)
    write_if_named(run, knobfile, _knob_lines(block, result))
    lint_match(run, block, result)
    if result.penalty == math.inf:
        run.warn(
            f"the match failed: {block.failure}",
            hint="start from values with which every constraint has a value",
        )
    elif run.diagnostics.strict and result.shortfall:
        missed = result.shortfall if result.effort.tolerance is None else None
        raise DeckError(f"{missed or 'the match missed its tolerance'}: {result.reason}")


def _conclude(run: Interpreter, block: MatchBlock) -> Result:
    state = run.state.of(Matches)
    leave(run)
    state.concluding = True
    try:
        result = block.finish()
        run.state.variables.assign("tar", result.penalty)
    finally:
        block.changes.pause()
        state.concluding, block.last_twiss = False, None
    state.finished.append(result)
    state.recent.append(block)
    state.strengths.update(dict.fromkeys(block.knobs))
    if block.use_macro:  # which may pass the variables on to the magnets
        driven = (cell for cell in block.changes.variables if cell.dependents and not cell.formula)
        state.strengths.update(dict.fromkeys(cell.name for cell in driven))
    for watcher in state.watchers:
        watcher.concluded(block, result)
    if result.shortfall and run.hooks.on_missed_match is not None:
        outcome = f"status={result.status}, tar={result.penalty:.3g}"
        run.hooks.on_missed_match(f"the match missed its target: {result.shortfall} ({outcome})")
    if block.settings.get("info", 1):
        run.printer.report(state.summary(block, result))
    return result


def _knob_lines(block: MatchBlock, result: Result) -> Iterator[str]:
    for knob, row in zip(block.knobs.values(), result.variables, strict=True):
        # After `->`, MAD-X would keep only the value of the formula.
        name = row.variable.name.replace("->", ", ")
        yield f"{name} := {row.initial:+.16e}{row.final - row.initial:+.16e}*{knob.knob_name};"


def write_if_named(run: Interpreter, file: str | None, lines: Iterable[str]) -> None:
    """Write a file. If it cannot be created, only warn, so that the match ends in order."""
    try:
        if file is not None:
            run.files.write(file, lines)
    except NotWritten as error:
        run.warn(error.text)


@match.checker
def _check_match(
    check: Checker, *initial: Argument, use_macro: bool = False, **others: object
) -> None:
    check.note_set(["tar"])
    if use_macro:
        check.hooks.on_macro = lambda macro: check.walk_macro(
            f"macro '{macro.name}'", macro.body, macro.body
        )


@use_macro.checker
def _check_use_macro(check: Checker, *, name: Argument) -> None:
    check_macro_call(check, name.unquoted())


@vary.checker
def _check_vary(check: Checker, *, name: Argument, **others: object) -> None:
    check.note_varied(name)


@end_match.checker
def _check_end_match(check: Checker, **others: object) -> None:
    check.hooks.on_macro = None
