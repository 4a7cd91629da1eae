"""Declares, parses and checks the options of the command line."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import NoReturn

from madmatch.errors import DeckError
from madmatch.version import __version__

RAN, FAILED, INTERRUPTED, TERMINATED = 0, 1, 130, 143
_FOR_SCANS = ("collect", "output", "jobs", "scheduler", "resume")


class Options(argparse.Namespace):
    """The parsed options, together with the deck that they name."""

    data: bytes  # of the deck
    is_streamed: bool  # the deck comes through a pipe, and is run as it arrives
    name: str  # of the deck in messages
    refuse: Callable[[str], NoReturn]  # as wrong usage

    @property
    def is_scan(self) -> bool:
        return bool(self.scan or self.starts)

    @contextmanager
    def reading(self, option: str) -> Iterator[None]:
        """Report a `DeckError` inside the block as wrong usage of `option`."""
        try:
            yield
        except DeckError as error:
            message = error.message
            is_of_file = error.file is not None and not error.file.startswith("<")
            fault = str(message if is_of_file else message._replace(position=None))
            self.refuse(f"{option}: {fault}" if option else fault)

    def pinned(self) -> dict[str, float]:
        from madmatch.scan.grid import parse_pin

        pins: dict[str, float] = {}
        for text in self.pins:
            with self.reading(f"-D {text}"):
                name, value = parse_pin(text)
            if name in pins:
                self.refuse(f"'{name}' is pinned twice")
            pins[name] = value
        return pins


def parse(words: Sequence[str] | None) -> Options:
    parser = _parser()
    options = parser.parse_args(words, Options())
    options.refuse = lambda text: parser.error(_printable(text))
    _refuse_conflicts(options)
    _read_deck(options)
    _check_outputs(options)
    return options


def _printable(text: str) -> str:
    """Replace unprintable characters, so that a quoted file cannot act as escape codes."""
    return "".join(each if each.isprintable() else "\N{REPLACEMENT CHARACTER}" for each in text)


def _refuse_conflicts(options: Options) -> None:
    def given(*names: str) -> list[str]:
        return [f"--{name}" for name in names if getattr(options, name) not in (None, False, [])]

    if options.check and (writing := given("json", "plot", "scan", "starts")):
        options.refuse(f"--check writes nothing, so it takes no {writing[0]}")
    if not options.is_scan and (idle := given(*_FOR_SCANS)):
        options.refuse(f"{idle[0]} needs --scan or --starts")
    if options.seed is not None and not options.starts:
        options.refuse("--seed needs --starts")
    if options.is_scan and options.interactive:
        options.refuse("a scan takes no -i; to look at one of its points, pin it with -D")
    if options.madx_log and (options.is_scan or options.check or options.interactive):
        options.refuse("--madx-log is for one plain run, with no -i, --check or scan")
    if options.is_scan and given("json"):
        options.refuse("a scan takes no --json; its table goes to --output")
    if options.scheduler is not None and not options.scheduler.strip():
        options.refuse("--scheduler needs an address, such as tcp://host:8786")
    if len(given("jobs", "scheduler")) > 1:
        options.refuse("--jobs is for this machine and --scheduler for a cluster; choose one")


def _read_deck(options: Options) -> None:
    piped = options.deck in (None, "-")
    at_terminal = sys.stdin is not None and sys.stdin.isatty()
    nothing_sent = options.deck is None and at_terminal
    prompt_only = nothing_sent and not (options.check or options.is_scan)
    options.interactive |= prompt_only
    if options.interactive and (options.check or options.deck == "-" or not at_terminal):
        options.refuse("-i needs a terminal as its standard input, and takes no --check")
    if piped and (sys.stdin is None or (nothing_sent and not prompt_only)):
        options.refuse("give a deck, or send one to standard input")
    options.data, options.name = b"", "<stdin>" if piped else options.deck
    is_run = not (options.check or options.is_scan or prompt_only)
    options.is_streamed = piped and is_run and not sys.stdin.seekable()
    try:
        if not (prompt_only or options.is_streamed):
            with sys.stdin.buffer if piped else open(options.deck, "rb") as file:
                options.data = file.read()
    except OSError as error:
        options.refuse(f"cannot read '{options.deck or 'standard input'}': {error.strerror}")


def _check_outputs(options: Options) -> None:
    """Refuse bad names of output files now, and not after hours of work."""
    named = {"the JSON report": options.json, "the table": options.output, "the plot": options.plot}
    outputs = [(what, name) for what, name in named.items() if name is not None]
    inputs = [("the deck", options.name), *(("the points", name) for name in options.scan)]
    for what, name in outputs:
        if (
            name in ("", "-")
            or os.path.isdir(name)
            or not os.path.isdir(os.path.dirname(name) or ".")
        ):
            options.refuse(f"cannot write '{name}': it must name a file in a folder that exists")
        for victim, other in inputs:
            if os.path.exists(name) and os.path.exists(other) and os.path.samefile(name, other):
                options.refuse(f"{what} would overwrite {victim}")
    for (victim, first), (what, second) in combinations(outputs, 2):
        if os.path.realpath(first) == os.path.realpath(second):
            options.refuse(f"{what} would overwrite {victim}")
    if options.plot is not None:
        from madmatch.report.plots import check_picture_name

        with options.reading(""):
            check_picture_name(options.plot)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="madmatch",
        usage="%(prog)s [deck] [options]",
        description="Run a MAD-X deck: compute its optics, and solve and summarise its matches.",
        epilog="Exit status: 0 if the deck ran to its end, 1 on an error in it, 2 on wrong usage.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("deck", nargs="?", help="the deck to run; without one, the prompt or standard input")
    add(
        "-i",
        "--interactive",
        action="store_true",
        help="go on at the prompt after the deck, or where it failed",
    )
    add(
        "-D",
        dest="pins",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="pin a variable: the deck's own assignments to it are ignored",
    )
    add(
        "--json",
        metavar="FILE",
        help="write the variables and the matches as JSON, even after an error",
    )
    add("--plot", metavar="FILE", help="draw the matches, or the scan, as PNG, SVG or PDF")
    add("--quiet", action="store_true", help="leave out the summaries of twiss and match")
    add(
        "--madx-log",
        action="store_true",
        help="write standard output in MAD-X's form, for scripts that read it",
    )
    add(
        "--strict",
        action="store_true",
        help="fail on a warning, or on a match that misses its tolerance",
    )
    add(
        "--check",
        action="store_true",
        help="report the deck's faults, without running or writing anything",
    )
    add(
        "--safe",
        action="store_true",
        help="refuse 'system', and any change outside the working folder",
    )
    add("--version", action="version", version=f"madmatch {__version__}")
    _add_scans(parser)
    return parser


def _add_scans(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("scans", "Run the deck many times, for one table.").add_argument
    add(
        "--scan",
        action="append",
        default=[],
        metavar="POINTS",
        help="NAME=FIRST:LAST:STEP, NAME=A,B,C, or a TFS or CSV file; several make a grid",
    )
    add(
        "--starts",
        type=_count,
        metavar="N",
        help="match from N starting points within the limits, and list the distinct solutions",
    )
    add("--seed", type=int, metavar="N", help="of the starting points (default: 0)")
    add(
        "--collect",
        action="append",
        default=[],
        metavar="[NAME=]EXPRESSION",
        help="add a column with this value at the end of each run",
    )
    add("--output", metavar="FILE", help="write the table as TFS, or as CSV if FILE ends in .csv")
    add("--jobs", type=_jobs, metavar="N", help="use N processes, or 'all' cores (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")
    add("--resume", action="store_true", help="go on with a scan that was cut short")


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number above 0")
    return int(text)


def _jobs(text: str) -> int:
    if text != "all":
        return _count(text)
    allowed = getattr(os, "sched_getaffinity", None)  # a batch job may have only some of the cores
    return len(allowed(0)) if allowed else os.cpu_count() or 1
