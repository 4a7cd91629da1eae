"""The `madmatch` command."""

from __future__ import annotations

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from madmatch import __version__
from madmatch.tuning import tune_process

if TYPE_CHECKING:
    from madmatch.runtime.files import Files

_RAN, _FAILED, _INTERRUPTED = 0, 1, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="madmatch",
        description="Run a MAD-X deck: compute its optics, and solve and summarise its matches.",
        epilog="Exit status: 0 if the deck ran to its end, 1 on an error in it, 2 on wrong usage.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "deck", nargs="?", help="the deck to run; without one, the prompt or standard input"
    )
    parser.add_argument(
        "-i",
        "--interactive",
        action="store_true",
        help="go on at the prompt after the deck, or where it failed",
    )
    parser.add_argument(
        "--json",
        metavar="FILE",
        help="write the variables and the matches as JSON, even after an error",
    )
    parser.add_argument(
        "--quiet", action="store_true", help="leave out the summaries of twiss and match"
    )
    parser.add_argument(
        "--strict",
        action="store_true",
        help="fail on a warning, or on a match that misses its tolerance",
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="report the deck's faults, without running or writing anything",
    )
    parser.add_argument(
        "--safe",
        action="store_true",
        help="refuse 'system', and any change outside the working folder",
    )
    parser.add_argument("--version", action="version", version=f"madmatch {__version__}")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    piped = options.deck in (None, "-")
    at_terminal = sys.stdin is not None and sys.stdin.isatty()
    prompt_only = options.deck is None and at_terminal and not options.check
    options.interactive |= prompt_only
    if options.interactive and (options.check or options.deck == "-" or not at_terminal):
        parser.error("-i needs a terminal as its standard input, and takes no --check")
    if piped and (sys.stdin is None or (options.deck is None and at_terminal and options.check)):
        parser.error("give a deck, or send one to standard input")
    data = b""
    try:
        if not prompt_only:
            with sys.stdin.buffer if piped else open(options.deck, "rb") as file:
                data = file.read()
    except OSError as error:
        parser.error(f"cannot read '{options.deck or 'standard input'}': {error.strerror}")
    if options.check and options.json is not None:
        parser.error("--check writes nothing, so it takes no --json")
    if options.json is not None:
        folder = os.path.dirname(options.json) or "."
        if options.json in ("", "-") or os.path.isdir(options.json) or not os.path.isdir(folder):
            parser.error(
                f"cannot write '{options.json}': it must name a file in a folder that exists"
            )
        if (
            not piped
            and os.path.exists(options.json)
            and os.path.samefile(options.json, options.deck)
        ):
            parser.error("the JSON report would overwrite the deck")
    return (_check if options.check else _run)(data, "<stdin>" if piped else options.deck, options)


# Each of these imports what it needs, so that --help, --version and wrong usage answer at once.


def _files(name: str, options: argparse.Namespace) -> Files:
    from pathlib import Path

    from madmatch.runtime.files import Files

    files = Files(Path.cwd(), options.safe)
    files.note_deck(name, Path(name))
    return files


def _check(data: bytes, name: str, options: argparse.Namespace) -> int:
    from madmatch.check.walker import Walker
    from madmatch.report.terminal import Terminal
    from madmatch.syntax.source import decode

    terminal, walker = Terminal(sys.stdout, sys.stderr), Walker(_files(name, options))
    walker.walk(decode(data), name)
    terminal.report(walker.findings.lines(name))
    terminal.flush()
    faults = walker.findings.count("error") + options.strict * walker.findings.count("warning")
    return _FAILED if faults else _RAN


def _run(data: bytes, name: str, options: argparse.Namespace) -> int:
    from pathlib import Path

    from madmatch.commands import COMMANDS, finished_matches
    from madmatch.errors import DeckError, Message
    from madmatch.report.json_report import report_text
    from madmatch.report.terminal import Terminal
    from madmatch.runtime.files import Files
    from madmatch.runtime.interpreter import Interpreter
    from madmatch.syntax.source import decode

    terminal = Terminal(sys.stdout, sys.stderr, options.quiet)
    run = Interpreter(COMMANDS, terminal, options.strict, _files(name, options))
    status, problems = _RAN, list[Message]()
    try:
        if options.interactive:
            from madmatch.repl import converse

            converse(run, terminal, None if options.deck is None else (decode(data), name))
        else:
            run.run(decode(data), name)
        terminal.flush()
    except DeckError as error:
        status, problems = _FAILED, [error.message]
    except OSError as error:
        terminal.abandon_output()
        status, problems = _FAILED, [Message("error", f"cannot write the output: {error.strerror}")]
    except (KeyboardInterrupt, MemoryError) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        position = None if run.statement is None else run.statement.position()
        status = _INTERRUPTED if interrupted else _FAILED
        problems = [Message("error", "interrupted" if interrupted else "out of memory", position)]

    if options.json is not None:
        report = report_text(
            run.variable_values(), finished_matches(run), next(iter(problems), None)
        )
        try:
            Files(Path.cwd()).write(options.json, [report])
        except DeckError as error:
            status, problems = status or _FAILED, [*problems, error.message]
    for problem in problems:
        terminal.tell(problem)
    terminal.finish()
    return status


def launch() -> None:
    """The entry point, which has the process to itself."""
    tune_process()
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
    sys.stderr = sys.stderr or open(os.devnull, "w")  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        status = main()
    except KeyboardInterrupt:  # a second one, or one outside the deck
        status = _INTERRUPTED
    except OSError as error:  # of the terminal itself, so there may be nowhere to tell it
        with suppress(OSError):
            os.write(2, f"madmatch: error: {error.strerror}\n".encode())
        os._exit(_FAILED)  # a flush at exit would fail again
    gc.freeze()  # spares the collections at exit
    sys.exit(status)
