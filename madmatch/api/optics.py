"""`Interpreter.match`: a match block that is made from Python objects."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from madmatch.api.model import History, Result, Variable, public_result
from madmatch.api.targets import FunctionFailed, Target, constrain, range_of
from madmatch.errors import DeckError, Suggestion, hint_text
from madmatch.interpreter.assignments import attribute_target
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.lint import set_names
from madmatch.matching.methods import METHODS
from madmatch.matching.problem import InvalidProblem
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.physics.optics.twiss import INITIAL_VALUES
from madmatch.source import Source
from madmatch.syntax.grammar import is_name
from madmatch.syntax.reader import Block

Varied: TypeAlias = (
    str
    | Variable
    | Iterable[str | Variable]
    | Mapping[str, tuple[float | None, float | None] | None]
)

SOURCE_NAME = "<match>"  # of the block's statements, in messages
_OF_MADX = ("jacobian", "lmdif", "simplex", "migrad", "siman")
_TOLERANCE = 1e-20  # of the penalty; MAD-X's 1e-6 would leave a tune off by 1e-4
_OF_VARY = [
    each.name for each in fields(Variable) if each.name not in ("name", "value", "get", "set")
]


def listed_variables(vary: Varied) -> list[Variable]:
    if isinstance(vary, Mapping):
        limits = {name: pair or (None, None) for name, pair in vary.items()}
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in limits.values()):
            raise InvalidProblem("the limits of a variable are a pair (min, max)")
        vary = [Variable(name, min=low, max=high) for name, (low, high) in limits.items()]
    given = [vary] if isinstance(vary, str | Variable) else vary
    variables = [each if isinstance(each, Variable) else Variable(each) for each in given]
    if not all(isinstance(each.name, str) for each in variables):
        raise InvalidProblem("a variable is given by its name, or as a Variable")
    variables = [replace(each, name=each.name.lower()) for each in variables]
    if not variables or len({each.name for each in variables}) < len(variables):
        raise InvalidProblem("a match needs variables, each with a name of its own")
    return variables


def _check_variable(run: Interpreter, variable: Variable) -> None:
    name = variable.name
    owner, arrow, attribute = name.partition("->")
    if not all(map(is_name, [owner, attribute] if arrow else [owner])):
        raise InvalidProblem(f"'{name}' is neither a variable nor element->attribute")
    if variable.get or variable.set:
        raise InvalidProblem(f"'{name}' belongs to the deck, so it takes no get or set")
    for key in (*_OF_VARY, "value"):
        if isinstance(given := getattr(variable, key), str):
            raise InvalidProblem(f"{key} of '{name}' must be a number, not {given!r}")
    if None not in (variable.min, variable.max) and (variable.min or 0) > (variable.max or 0):
        raise InvalidProblem(f"the limits of '{name}' are the wrong way round")
    if name in run.state.variables.constants:
        raise InvalidProblem(f"'{name}' is a constant and cannot be varied")
    if arrow:
        try:
            attribute_target(run, owner, attribute)
        except DeckError as error:
            raise InvalidProblem(error.text, hint_text(error.hint)) from None
    elif name not in run.state.variables and variable.value is None:
        formulas = (cell.formula for cell in run.shared_formulas.values())
        others = (cell.formula for cell in run.state.variables.values())
        if not any(each and name in each.names for each in (*formulas, *others)):
            hint = hint_text(Suggestion(name, set_names(run)))
            raise InvalidProblem(f"the deck has no variable '{name}'", hint)


def _attributes(values: Mapping[str, Any]) -> str:
    """Write numbers, flags and names. Nothing else gets into a statement."""
    written = []
    for key, value in values.items():
        if isinstance(value, bool | np.bool_):
            text = str(value).lower()
        elif isinstance(value, Real) and not math.isnan(value):
            text = repr(float(value)).replace("inf", "1e999")
        elif isinstance(value, str) and is_name(value.lower()):
            text = value
        elif value is None:
            continue
        else:
            raise InvalidProblem(f"{key} cannot be {value!r}")
        written.append(f", {key}={text}")
    return "".join(written)


def _check_names(given: Iterable[str], known: Iterable[str], what: str) -> None:
    for name in given:
        if name not in known:
            raise InvalidProblem(f"'{name}' is not {what}", hint_text(Suggestion(name, known)))


def _method(run: Interpreter, method: str, settings: Mapping[str, Any]) -> str:
    _check_names([method.lower()], [*_OF_MADX, *map(str.lower, METHODS)], "a method")
    if method.lower() in _OF_MADX:
        command, settings = method.lower(), {"tolerance": _TOLERANCE, **settings}
    else:
        command, settings = "optimize", {"method": method, **settings}
    _check_names(settings, run.commands[command].parameters, f"a setting of {method}")
    return f"{command}{_attributes(settings)};"


def _opening(
    run: Interpreter,
    sequence: str | Sequence[str] | None,
    span: str | tuple[str, str] | None,
    initial: str | Mapping[str, float] | None,
    flags: Mapping[str, Any],
) -> str:
    machine = run.state.machine
    given = [sequence] if isinstance(sequence, str) else sequence or filter(None, [machine.current])
    names = [name.lower() for name in given]
    if not names:
        raise InvalidProblem("no sequence is in use", "run 'use, sequence=…;' first")
    _check_names(names, machine.in_use, "a sequence in use")
    values: dict[str, Any] = {"beta0": initial} if isinstance(initial, str) else dict(initial or {})
    if isinstance(initial, str):
        _check_names([initial.lower()], run.state.beta_blocks, "a beta0 block")
    else:
        _check_names(values, INITIAL_VALUES, "an initial value")
        if ("betx" in values) != ("bety" in values):
            raise InvalidProblem("initial values need both betx and bety")
    values["deltap"] = flags["deltap"] or None
    texts = {key: _attributes({key: each}).partition("=")[2] for key, each in values.items()}
    if span is not None:
        try:
            for name in names:
                machine.in_use[name].narrowed(range_of(span))
        except DeckError as error:
            raise InvalidProblem(error.text, hint_text(error.hint)) from None
        texts["range"] = "/".join(map(str, range_of(span)))
    lists = (f", {key}={', '.join([text] * len(names))}" for key, text in texts.items() if text)
    switches = "".join(f", {flag}" for flag in ("chrom", "vlength") if flags[flag])
    return f"match, sequence={', '.join(names)}{''.join(lists)}{switches};"


def match_optics(
    run: Interpreter,
    variables: list[Variable],
    targets: list[Target],
    sequence: str | Sequence[str] | None,
    span: str | tuple[str, str] | None,
    initial: str | Mapping[str, float] | None,
    flags: Mapping[str, Any],
    method: str,
    settings: Mapping[str, Any],
) -> Result:
    """Run the match as a deck's block, so that it is the same to `undo` and `savestrengths`."""
    state = run.state.of(Matches)
    if state.block is not None:
        raise InvalidProblem("a match is open already", "it needs its endmatch first")
    for variable in variables:
        _check_variable(run, variable)
    lines = [_opening(run, sequence, span, initial, flags)]
    for each in variables:
        stated = {name: getattr(each, name) for name in _OF_VARY}
        _attributes({f"the value of '{each.name}'": each.value})
        lines.append(f"vary, name={each.name}{_attributes(stated)};")
    ending = f"{_method(run, method, settings)}\nendmatch;"
    blocks: list[MatchBlock] = []

    def pieces() -> Iterable[Source]:
        # The targets go in between two pieces of one text, so that any error drops the block.
        yield (source := Source.of(SOURCE_NAME, "\n".join(lines)))
        assert state.block is not None
        blocks.append(block := state.block)
        for each in variables:
            if each.value is not None:
                block.knobs[each.name].target.set(float(each.value))
                block.knobs[each.name] = block.knobs[each.name]._replace(initial=float(each.value))
        try:
            constrain(block, targets, next(iter(Block(source))))
        except BaseException:
            _restore(block)
            raise
        yield Source.of(SOURCE_NAME, ending, len(lines) + 1)

    try:
        run.run_pieces(pieces(), whole=False)
    except FunctionFailed as carrier:
        raise carrier.__cause__ or carrier from None
    return block_result(blocks[0], state)


def _restore(block: MatchBlock) -> None:
    for knob in block.knobs.values():
        knob.before.restore()


def block_result(block: MatchBlock, state: Matches) -> Result:
    steps = block.history
    history = History(
        np.array([step.x for step in steps]).reshape(len(steps), len(block.knobs)),
        np.array([step.penalty for step in steps]),
        np.array([step.unmet for step in steps], np.int64),
    )
    undoers = [knob.before.restore for knob in block.knobs.values()]
    return public_result(state.finished[-1], history, partial(_call_all, undoers))


def _call_all(functions: Iterable[Any]) -> None:
    for function in functions:
        function()
