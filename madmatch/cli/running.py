"""Runs or checks one deck, from a file or as it arrives through a pipe."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from madmatch.cli.options import FAILED, RAN, Options
from madmatch.cli.signals import exit_status
from madmatch.errors import DeckError, Message, message_of
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import Files
from madmatch.modules import COMMANDS
from madmatch.report.terminal import Terminal
from madmatch.source import Source, decode
from madmatch.syntax.reader import Block

_CHUNK = 1 << 20  # bytes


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
    from madmatch.scan.unread_pins import readable_names, refuse_unreadable

    text = decode(options.data)
    refuse_unreadable(unread, readable_names(text, options.name, Path.cwd(), options.safe, pins))


def _warn_of_unread_pins(deck: Interpreter, options: Options, pins: Mapping[str, float]) -> None:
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


def _piped_sources(options: Options, terminal: Terminal) -> Iterator[Source]:
    for source in _read_pipe(sys.stdin.fileno(), options.name, terminal.flush):
        if options.pins:  # which are judged by the whole text
            options.data += source.shown.encode()
        yield source


def run(options: Options) -> int:
    if options.madx_log:
        from madmatch.cli.for_scripts import with_madx_log

        deck, terminal = with_madx_log(options, _files(options))
    else:
        terminal = Terminal(sys.stdout, sys.stderr, options.quiet)
        deck = Interpreter(COMMANDS, terminal, options.strict, _files(options))
    if not (options.interactive or options.strict):  # which tell it in their own ways
        deck.hooks.on_missed_match = lambda text: terminal.note(f"{deck.position}: {text}")
    writers: list[Callable[[], None]] = []
    if options.plot is not None:
        from madmatch.modules.plot.matches import MatchPlots

        writers.append(partial(MatchPlots(deck).write, options.plot))
    status, problem = _run_to_its_end(deck, terminal, options)
    problems = [problem] if problem else []

    if options.json is not None:
        from madmatch.cli.for_scripts import json_report

        report = json_report(deck, problem)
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
            from madmatch.repl import run_repl

            run_repl(deck, terminal, None if options.deck is None else (text, options.name))
        else:
            whole = [Source.of(options.name, text)]
            deck.run_pieces(_piped_sources(options, terminal) if options.is_streamed else whole)
            if pins:  # not at the prompt, where they may have been meant for what is typed
                _warn_of_unread_pins(deck, options, pins)
        terminal.flush()
    except OSError as error:
        terminal.abandon_output()
        return FAILED, Message("error", f"cannot write the output: {error.strerror}")
    except KeyboardInterrupt as error:
        return exit_status(error), message_of(error, deck.position)
    except (DeckError, MemoryError) as error:
        return FAILED, message_of(error, deck.position)
    return RAN, None


def _read_pipe(descriptor: int, name: str, before_waiting: Callable[[], None]) -> Iterator[Source]:
    """Yield the deck as it arrives, in whole lines with no statement, brace or comment open."""
    held, line = b"", 1
    while True:
        before_waiting()
        chunk = os.read(descriptor, _CHUNK)
        held += chunk
        # In UTF-16 and UTF-32 a line does not end with one byte, so such a deck is read whole.
        end = (0 if b"\0" in held else held.rfind(b"\n") + 1) if chunk else len(held)
        source = Source.of(name, decode(held[:end]), line)
        if not chunk:
            yield source
            return
        if end and _is_complete(source):
            yield source
            held, line = held[end:], line + source.shown.count("\n")


def _is_complete(source: Source) -> bool:
    statements = list(Block(source))
    return not statements or (statements[-1].ended and statements[-1].tokens != ["{"])
