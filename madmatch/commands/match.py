"""The commands that open and close a match block, and choose what it varies."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from madmatch.commands.flow import macro_call
from madmatch.commands.match_block import (
    Knob,
    MatchBlock,
    OpticsStage,
    Stage,
)
from madmatch.commands.optics import Request
from madmatch.commands.sequences import stretch_in_use
from madmatch.commands.twiss import initial_values, with_kept_orbit
from madmatch.errors import DeckError, ParseError, Skipped, Suggestion
from madmatch.lattice.sequence import Range
from madmatch.matching.problem import Status, Variable
from madmatch.matching.result import Result
from madmatch.optics.twiss import INITIAL_VALUES
from madmatch.report.summary import match_summary
from madmatch.runtime.arguments import Given
from madmatch.runtime.assignments import Target, attribute_target
from madmatch.runtime.declarations import FileName, Name, command
from madmatch.runtime.files import NotWritten
from madmatch.runtime.interpreter import Interpreter
from madmatch.values.dual import plain

USER_QUANTITIES = ("mvar1", "mvar2", "mvar3", "mvar4")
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
    extra=(*INITIAL_VALUES, "deltap", "energy", *USER_QUANTITIES),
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
    block.knobs[varied] = Knob(variable, target, plain(target.get()), knob, name)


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
    write_if_named(run, knobfile, _knob_lines(block, result))
    if result.status is not Status.FAILURE and not block.use_macro:
        _warn_of_idle(run, block)
    if result.status is Status.FAILURE:
        run.warn(
            f"the match failed: {block.failure}",
            hint="start from values with which every constraint has a value",
        )
    elif run.strict and result.status is not Status.FMIN:
        raise DeckError(f"the match missed its tolerance: {result.status.value}")


def _warn_of_idle(run: Interpreter, block: MatchBlock) -> None:
    """Every formula that the match uses has just been read, so each variable knows its users."""
    for name, knob in block.knobs.items():
        if name in run.variables and not run.variables[name].dependents:
            used = (cell.name for cell in run.variables.values() if cell.dependents)
            text = f"nothing in this match depends on '{name}', so varying it has no effect"
            run.warn(text, knob.written.position, Suggestion(name, used))


def _knob_lines(block: MatchBlock, result: Result) -> Iterator[str]:
    for knob, row in zip(block.knobs.values(), result.variables, strict=True):
        # After `->`, MAD-X would keep only the value of the formula.
        name = row.variable.name.replace("->", ", ")
        yield f"{name} := {row.initial:+.16e}{row.final - row.initial:+.16e}*{knob.knob_name};"


def write_if_named(run: Interpreter, file: str | None, lines: Iterable[str]) -> None:
    """A failure is only a warning, so that the match still ends in order."""
    try:
        if file is not None:
            run.files.write(file, lines)
    except NotWritten as error:
        run.warn(error.text)
