"""The options of the command line, and their help."""

from __future__ import annotations

import argparse
import os

from madmatch import __version__


def parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(
        prog="madmatch",
        usage="%(prog)s [deck] [options]",
        description="Run a MAD-X deck: compute its optics, and solve and summarise its matches.",
        epilog="Exit status: 0 if the deck ran to its end, 1 on an error in it, 2 on wrong usage.",
        allow_abbrev=False,
    )
    add = whole.add_argument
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
    _add_scans(whole)
    return whole


def _add_scans(whole: argparse.ArgumentParser) -> None:
    add = whole.add_argument_group("scans", "Run the deck many times, for one table.").add_argument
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
