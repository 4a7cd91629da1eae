"""What `--madx-log` and `--json` add to a run. Without them, only a match loads its module."""

from __future__ import annotations

import sys
from collections.abc import Iterator

from madmatch.cli.options import Options
from madmatch.errors import Message
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import Files
from madmatch.interpreter.output import StyledLine
from madmatch.matching.result import Result
from madmatch.modules import COMMANDS
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.report.script_output import MadxLog, match_summary, report_text
from madmatch.report.terminal import Terminal


def with_madx_log(options: Options, files: Files) -> tuple[Interpreter, Terminal]:
    log = MadxLog(sys.stdout, sys.stderr, options.quiet)
    deck = Interpreter(COMMANDS, log, options.strict, files)
    deck.printer.echoes, deck.state.of(Matches).summary = True, _madx_summary
    return deck, log


def _madx_summary(block: MatchBlock, result: Result) -> Iterator[StyledLine]:
    macros = [group.macro_name for group in block.groups for _ in group.goals()]
    return match_summary(result, macros if block.use_macro else None)


def json_report(deck: Interpreter, problem: Message | None) -> str:
    return report_text(deck.variable_values(), deck.state.of(Matches).finished, problem)
