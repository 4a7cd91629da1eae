"""Pins a run's variables, and reports pins that a match varies or that keep a loop from ending.

A `while` loop may ignore an assignment to a pin in every pass and still end. So `LoopWatch` follows
what the loop's conditions read, through formulas and through the assignments of the last pass, as
far as the pins.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, Message
from madmatch.expressions.compiler import Compiled, compile_phrase
from madmatch.expressions.variables import unnoticed_by
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.scope import (
    LOOKUP_FUNCTIONS,
    RANDOM_FUNCTIONS,
    Deferred,
    Scope,
    variable_slots,
)
from madmatch.matching.result import Result
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement

_IDLE_PASSES = 3  # in which nothing changes that any condition in the loop depends on
_DOUBTFUL_PASSES = 100  # where something else might still end the loop

_Key: TypeAlias = tuple[str, ...]  # a statement's tokens, since it may be parsed again


class VariedPin(DeckError):
    pass


class _VariedPinCheck:
    def starting(self, block: MatchBlock) -> None:
        for name, knob in block.knobs.items():
            if name in block.run.state.variables.pins:
                raise VariedPin(
                    f"'{name}' is pinned, so the match cannot vary it",
                    knob.written.position,
                    "pin another name, or take out this vary",
                )

    def concluded(self, block: MatchBlock, result: Result) -> None:
        self.starting(block)  # which a block without a method has not come to


def pin(run: Interpreter, pins: Mapping[str, float]) -> None:
    """Pin the variables and install the checks on them. Call it before the deck runs."""
    for name, value in pins.items():
        run.state.variables.pin(name, value)
    run.state.of(Matches).watchers.append(_VariedPinCheck())
    # A check has its own use for the hook, and runs no loop for ever.
    if pins and run.hooks.on_compile is None:
        run.hooks.on_compile = LoopWatch(run)


def pins_read(run: Interpreter) -> list[str]:
    """List the pins that a statement has read, or a formula whose value was needed."""
    return [name for name, each in run.state.variables.pins.items() if each.was_read]


def warning_of_idle(name: str, strict: bool) -> Message:
    text = f"pinning '{name}' had no effect"
    hint = "only a branch that was not taken reads it, or a formula that was not needed"
    if strict:
        raise DeckError(text, hint=hint)
    return Message("warning", text, hint=hint)


class _Expression(NamedTuple):
    statement: Statement
    compiled: Compiled


@dataclass
class _Inputs:
    """What some conditions read. The values are texts, so that a NaN equals itself."""

    statements: set[_Key] = field(default_factory=set)  # a macro may paste a counter into them
    variables: dict[str, str] = field(default_factory=dict)
    looked_up: dict[object, str] = field(default_factory=dict)  # in tables and attributes
    is_random: bool = False


@dataclass
class _Loop:
    statement: Statement
    began: int  # its present pass, by the watch's clock
    ignored: Counter[str]  # how many assignments each pin had ignored by then
    own: _Inputs | None = None  # of its condition
    all: _Inputs | None = None  # and of those in its body
    own_repeats: int = 0
    all_repeats: int = 0


class LoopWatch:
    """Stops a loop that a pin keeps from ending. It sees each expression before evaluation."""

    def __init__(self, run: Interpreter) -> None:
        self._run = run
        self._clock = 0
        self._loops: dict[_Key, _Loop] = {}
        self._seen: dict[_Key, tuple[int, _Expression]] = {}  # the latest last

    def __call__(self, statement: Statement, compiled: Compiled) -> None:
        node = statement.node
        is_loop = isinstance(node, ast.Control) and node.keyword == "while"
        if not (is_loop or (self._loops and isinstance(node, ast.Control | ast.Assignment))):
            return
        key, expression = tuple(statement.tokens), _Expression(statement, compiled)
        if is_loop:
            self._begin_pass(key, expression)
        self._seen.pop(key, None)
        self._seen[key] = self._clock, expression

    def _begin_pass(self, key: _Key, condition: _Expression) -> None:
        self._clock += 1
        ignored = Counter(
            {name: pin.ignored for name, pin in self._run.state.variables.pins.items()}
        )
        last = self._loops.get(key)
        loop = self._loops[key] = _Loop(condition.statement, self._clock, ignored)
        if last is None or last.statement is not loop.statement:
            return
        if not (held := list(ignored - last.ignored)):
            return
        body = self._since(last.began)
        branches = [each for each in body if isinstance(each.statement.node, ast.Control)]
        with self._run.mode.muting(), unnoticed_by(self._run.state.variables.pins.values()):
            own = loop.own = self._inputs([condition], body)
            every = loop.all = self._inputs([condition, *branches], body)
            statement = loop.statement
            # A false one is that of a loop which has been entered again.
            if own.is_random or not plain(
                condition.compiled.code(statement.tokens, Scope(self._run, statement))
            ):
                return
        loop.own_repeats = (last.own_repeats + 1) * (own == last.own)
        loop.all_repeats = (last.all_repeats + 1) * (every == last.all and not every.is_random)
        for name in held:
            if name in every.variables and loop.all_repeats >= _IDLE_PASSES:
                raise _stuck(statement, name, "never ends")
            repeats = loop.own_repeats if name in own.variables else loop.all_repeats
            if repeats >= _DOUBTFUL_PASSES:
                raise _stuck(statement, name, f"has come no nearer its end in {repeats} passes")

    def _since(self, time: int) -> list[_Expression]:
        found = []
        for when, expression in reversed(self._seen.values()):
            if when < time:
                break
            found.append(expression)
        return found

    def _inputs(self, conditions: list[_Expression], body: Iterable[_Expression]) -> _Inputs:
        assignments: dict[str, list[_Expression]] = {}
        for each in body:
            if isinstance(node := each.statement.node, ast.Assignment):
                assignments.setdefault(each.statement.tokens[node.name], []).append(each)
        variables, inputs, waiting = self._run.state.variables, _Inputs(), list(conditions)
        for statement, compiled in waiting:
            inputs.statements.add(tuple(statement.tokens))
            names = [statement.tokens[slot] for slot in variable_slots(statement, compiled)]
            names += self._look_up(statement, compiled, inputs)
            for name in names:
                if name in inputs.variables:
                    continue
                cell = variables.get(name)
                if cell is not None and isinstance(formula := cell.formula, Deferred):
                    inputs.variables[name] = formula.text
                    waiting.append(_Expression(formula.statement, compile_phrase(formula.phrase)))
                else:
                    inputs.variables[name] = "" if cell is None else repr(plain(cell.value))
                if name not in variables.pins:
                    waiting += assignments.get(name, ())
        return inputs

    def _look_up(self, statement: Statement, compiled: Compiled, inputs: _Inputs) -> list[str]:
        """Note what an expression reads besides variables; return the attributes' owners."""
        tokens, scope = statement.tokens, Scope(self._run, statement)
        inputs.is_random |= any(
            tokens[call.function] in RANDOM_FUNCTIONS for call in compiled.calls
        )
        for call in compiled.calls:
            if tokens[call.function] in LOOKUP_FUNCTIONS and not inputs.is_random:
                with suppress(DeckError):  # a branch may have deleted the table since
                    inputs.looked_up[*tokens, call.function] = repr(plain(scope.call(call)))
        arrows = [slot for slot, token in enumerate(tokens) if token == "->"]
        for slot in arrows:
            value = scope.attribute(ast.AttributeOf(slot - 1, slot + 1))
            inputs.looked_up[*tokens, slot] = repr(plain(value))
        return [tokens[slot - 1] for slot in arrows]


def _stuck(loop: Statement, name: str, how: str) -> DeckError:
    return DeckError(
        f"this loop {how}: '{name}' is pinned, so the loop cannot change it",
        loop.position(),
        f"pin another name, and set '{name}' from that before the loop",
    )
