"""Pins a run's variables, and finds the pins that make no sense."""

from __future__ import annotations

from collections.abc import Mapping

from madmatch.errors import DeckError, Message
from madmatch.interpreter.executor import Interpreter
from madmatch.matching.result import Result
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.scan.loop_guard import LoopWatch


class VariedPin(DeckError):
    pass


class _Guard:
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
    """Before the deck runs."""
    for name, value in pins.items():
        run.state.variables.pin(name, value)
    run.state.of(Matches).watchers.append(_Guard())
    if (
        pins and run.hooks.on_compile is None
    ):  # a check has its own use for it, and runs no loop for ever
        run.hooks.on_compile = LoopWatch(run)


def pins_read(run: Interpreter) -> list[str]:
    """By a statement, or by a formula when its value was needed."""
    return [name for name, each in run.state.variables.pins.items() if each.was_read]


def warning_of_idle(name: str, strict: bool) -> Message:
    text = f"pinning '{name}' had no effect"
    hint = "only a branch that was not taken reads it, or a formula that was not needed"
    if strict:
        raise DeckError(text, hint=hint)
    return Message("warning", text, hint=hint)
