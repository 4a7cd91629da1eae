"""The commands that keep what matches have found: as a knob, as strengths, or as a deck."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, Skipped
from madmatch.expressions.cell import Cell
from madmatch.interpreter.assignments import attribute_target
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import FileName, Name, command
from madmatch.interpreter.dependencies import Dependencies, names_in
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import StyledLine
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.modules.match.commands import latest_block
from madmatch.modules.match.model import Knob
from madmatch.source import Source
from madmatch.state.checkpoint import assignment
from madmatch.state.deck_state import LastingState
from madmatch.syntax.grammar import is_name
from madmatch.syntax.reader import Block
from madmatch.version import __version__

_MATCH = "match; vary, name=kqf; vary, name=kqd; global, q1=2.29, q2=2.19; jacobian; endmatch;\n"


class Typed(LastingState):
    """The statements that lead to the present state, if there is a prompt."""

    def __init__(self) -> None:
        self.deck: Callable[[], tuple[list[str], list[str]]] | None = None  # lines and doubts


@command(
    "makeknob",
    in_madx=False,
    example=_MATCH + "makeknob, name=dqx, value=0.01;\ndqx = -0.02; twiss;",
)
def make_knob(
    run: Interpreter, *, name: Name, value: float = 1.0, file: FileName | None = None
) -> None:
    """Make the last match's variables linear in `name`: as before it at 0, and as now at `value`.

    `name` is left at `value`. The `file` gets the same statements.
    """
    if run.state.of(Matches).block is not None:
        raise Skipped("a knob is made from a finished match", hint="it needs its endmatch first")
    block, graph = latest_block(run), Dependencies(run)
    if not is_name(name) or name in run.state.variables.constants or name in block.knobs:
        raise DeckError(f"'{name}' cannot be the name of this knob")
    if users := graph.users(name):
        raise DeckError(f"'{users[0]}' depends on '{name}' already", hint="choose a new name")
    if not (value and math.isfinite(value)):
        raise DeckError("the knob's value at the solution must be a number other than 0")
    lines = [assignment(run.state.machine, name, value)]
    for varied, knob in block.knobs.items():
        if "->" in varied and varied.partition("->")[0] not in run.state.machine.elements:
            run.warn(f"'{varied}' cannot hold a formula, so the knob leaves it as it is")
            continue
        text, start = _base(block, knob, graph, name)
        slope = (plain(knob.target.get()) - start) / value
        lines.append(assignment(run.state.machine, varied, f"{text}{slope:+}*{name}"))
    script = "\n".join(lines)
    run.run_nested(Block(Source.of(f"<knob {name}>", script)), "makeknob")
    run.printer.report(map(StyledLine, lines))
    if file is not None:
        run.files.write(file, lines)


def _base(block: MatchBlock, knob: Knob, graph: Dependencies, name: str) -> tuple[str, float]:
    """Return a variable's text and value at knob 0. Its earlier formula lets knobs add up."""
    value, formula, _ = knob.before
    if formula is not None:
        read = set(names_in(formula))
        read.update(*(graph.all_sources(each) for each in read.copy()))
        if read.isdisjoint([*block.knobs, name]):
            return formula.text, plain(Cell("", formula=formula).get())
    return repr(float(value)), value


@command("savestrengths", in_madx=False, example=_MATCH + 'savestrengths, file="matched.str";')
def save_strengths(run: Interpreter, *, file: FileName) -> None:
    """Write the present value of everything that a match has varied, for MAD-X to `call`."""
    state = run.state.of(Matches)
    names = {**state.strengths, **dict.fromkeys(state.block.knobs if state.block else ())}
    if not names:
        raise Skipped("no match has varied anything yet")

    def lines() -> Iterator[str]:
        yield f"! Strengths matched by madmatch {__version__}"
        for name in names:
            owner, arrow, attribute = name.partition("->")
            holder = attribute_target(run, owner, attribute) if arrow else run.state.variables[name]
            yield assignment(run.state.machine, name, float(plain(holder.get())))

    run.files.write(file, lines())


@command("savedeck", in_madx=False, example='savedeck, file="today.madx";')
def save_deck(run: Interpreter, *, file: FileName) -> None:
    """Write what was typed at the prompt as a deck that leads to the same state."""
    deck = run.state.of(Typed).deck
    if deck is None:
        raise Skipped("'savedeck' saves what is typed at the prompt, and there is none")
    path = os.path.realpath(run.files.path(file))
    if any(os.path.realpath(run.files.path(source)) == path for source in run.diagnostics.sources):
        raise Skipped(f"'{file}' has been run here, and would be lost", hint="choose a new name")
    lines, doubts = deck()
    run.files.write(file, lines)
    if doubts:
        run.warn(f"the deck may not lead to the same state: {'; '.join(doubts)}")


@make_knob.checker
def _check_knob(check: Checker, *, name: str, **others: object) -> None:
    check.note_set([name])
