"""One run of a deck, or its check."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from madmatch.cli.options import FAILED, RAN, Options
from madmatch.cli.piping import arriving
from madmatch.cli.signals import exit_status
from madmatch.errors import DeckError, Message, message_of
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import Files
from madmatch.interpreter.output import StyledLine
from madmatch.matching.result import Result
from madmatch.modules import COMMANDS, finished_matches
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.report.json_report import report_text
from madmatch.report.madx_log import MadxLog, match_summary
from madmatch.report.terminal import Terminal
from madmatch.syntax.source import Source, decode


def _files(options: Options) -> Files:
    files = Files(Path.cwd(), options.safe)
    files.note_deck(options.name, Path(options.name))
    return files


def _pin(deck: Interpreter, options: Options) -> Mapping[str, float]:
    if not options.pins:
        return {}
    from madmatch.scan.pinning import pin

    pins = options.pinned()
    pin(deck, pins)
    return pins


def _refuse_unreadable(options: Options, pins: Mapping[str, float], unread: list[str]) -> None:
    from madmatch.scan.readable import readable_names, refuse_unreadable

    text = decode(options.data)
    refuse_unreadable(unread, readable_names(text, options.name, Path.cwd(), options.safe, pins))


def _judge_pins(deck: Interpreter, options: Options, pins: Mapping[str, float]) -> None:
    from madmatch.scan.pinning import pins_read, warning_of_idle

    read = pins_read(deck)
    if unread := [name for name in pins if name not in read]:
        _refuse_unreadable(options, pins, unread)
        for name in unread:
            deck.printer.output.warn(warning_of_idle(name, options.strict))


def check(options: Options) -> int:
    from madmatch.check.walker import Walker

    terminal, walker = Terminal(sys.stdout, sys.stderr), Walker(_files(options))
    pins = _pin(walker, options)
    walker.walk(decode(options.data), options.name)
    try:
        if pins:
            _refuse_unreadable(options, pins, list(pins))
    except DeckError as error:
        walker.findings.warn(error.message)
    terminal.report(walker.findings.lines(options.name))
    terminal.flush()
    faults = walker.findings.count("error") + options.strict * walker.findings.count("warning")
    return FAILED if faults else RAN


class _Misses:
    """Tells of each match that misses its target, where a batch job's errors are collected."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal

    def starting(self, block: MatchBlock) -> None:
        pass

    def concluded(self, block: MatchBlock, result: Result) -> None:
        if result.shortfall:
            outcome = f"status={result.status}, tar={result.penalty:.3g}"
            text = f"the match missed its target: {result.shortfall} ({outcome})"
            self._terminal.note(f"{block.run.position}: {text}")


def _madx_summary(block: MatchBlock, result: Result) -> Iterator[StyledLine]:
    macros = [group.macro_name for group in block.groups for _ in group.goals()]
    return match_summary(result, macros if block.use_macro else None)


def _arriving(options: Options, terminal: Terminal) -> Iterator[Source]:
    for source in arriving(sys.stdin.fileno(), options.name, terminal.flush):
        if options.pins:  # which are judged by the whole text
            options.data += source.shown.encode()
        yield source


def run(options: Options) -> int:
    terminal = (MadxLog if options.madx_log else Terminal)(sys.stdout, sys.stderr, options.quiet)
    deck = Interpreter(COMMANDS, terminal, options.strict, _files(options))
    if options.madx_log:
        deck.printer.echoes, deck.state.of(Matches).summary = True, _madx_summary
    if not (options.interactive or options.strict):  # which tell it in their own ways
        deck.state.of(Matches).watchers.append(_Misses(terminal))
    writers: list[Callable[[], None]] = []
    if options.plot is not None:
        from madmatch.modules.plot.matches import MatchPlots

        writers.append(partial(MatchPlots(deck).write, options.plot))
    status, problem = _run_to_its_end(deck, terminal, options)
    problems = [problem] if problem else []

    if options.json is not None:
        report = report_text(deck.variable_values(), finished_matches(deck), problem)
        writers.insert(0, lambda: Files(Path.cwd()).write(options.json, [report]))
    for write in writers:
        try:
            write()
        except DeckError as error:
            status, problems = status or FAILED, [*problems, error.message]
    for message in problems:
        terminal.tell(message)
    terminal.finish(normally=status == RAN)
    return status


def _run_to_its_end(
    deck: Interpreter, terminal: Terminal, options: Options
) -> tuple[int, Message | None]:
    pins, text = _pin(deck, options), decode(options.data)
    try:
        if options.interactive:
            from madmatch.repl import converse

            converse(deck, terminal, None if options.deck is None else (text, options.name))
        else:
            whole = [Source.of(options.name, text)]
            deck.run_pieces(_arriving(options, terminal) if options.is_streamed else whole)
            if pins:  # not at the prompt, where they may have been meant for what is typed
                _judge_pins(deck, options, pins)
        terminal.flush()
    except OSError as error:
        terminal.abandon_output()
        return FAILED, Message("error", f"cannot write the output: {error.strerror}")
    except KeyboardInterrupt as error:
        return exit_status(error), message_of(error, deck.position)
    except (DeckError, MemoryError) as error:
        return FAILED, message_of(error, deck.position)
    return RAN, None
