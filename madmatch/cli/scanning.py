"""A scan, from the command line."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from madmatch.cli.options import FAILED, RAN, Options
from madmatch.cli.signals import exit_status
from madmatch.errors import DeckError, Message
from madmatch.interpreter.files import Files
from madmatch.interpreter.output import StyledLine
from madmatch.report.scan_display import ScanDisplay
from madmatch.report.terminal import Terminal
from madmatch.scan.dispatch import Workers
from madmatch.scan.grid import Axis, Grid, parse_axis
from madmatch.scan.model import ERROR, Scan
from madmatch.scan.point_tables import read_points
from madmatch.scan.pools import cluster_workers, local_workers
from madmatch.scan.results import Results
from madmatch.scan.run_output import Collected, parse_collected
from madmatch.scan.runner import Runner
from madmatch.tables.formats import counted


def scan(options: Options) -> int:
    display = ScanDisplay(sys.stderr, options.quiet)
    definition = _definition(options, display)
    runner = Runner(definition, options.output, display)
    try:
        with _workers(options, definition, display) as workers:
            runs = runner.run(workers, options.resume, partial(_deliver, options)).runs
        failed = sum(row.status == ERROR for row in runs)
        status = FAILED if failed == len(runs) or (failed and options.strict) else RAN
        if failed:
            severity = "error" if status else "warning"
            display.tell(Message(severity, f"{failed:,} of {counted(len(runs), 'run')} failed"))
    except DeckError as error:
        status = FAILED
        display.tell(error.message)
    except KeyboardInterrupt as interruption:
        status = exit_status(interruption)
        text = f"interrupted, with {runner.saved:,} of {counted(definition.size, 'run')} saved"
        display.tell(Message("error", text, hint="to go on, add --resume to the same command"))
    display.finish()
    return status


def _definition(options: Options, display: ScanDisplay) -> Scan:
    folder = Path.cwd()
    axes: list[Axis] = []
    for text in options.scan:
        is_file = os.path.exists(text)
        with options.reading("--scan" if is_file else f"--scan {text}"):
            if not (is_file or "=" in text):
                raise DeckError("this is neither a file nor name=first:last:step nor name=a,b,c")
            axes.append(read_points(text, folder, display.tell) if is_file else parse_axis(text))
    collect: list[Collected] = []
    for text in options.collect:
        with options.reading(f"--collect {text}"):
            collect += parse_collected(text)
    with options.reading(""):
        return Scan(
            deck=options.data,
            name=options.name,
            folder=folder,
            grid=Grid(axes),
            pins=options.pinned(),
            collect=collect,
            starts=options.starts,
            seed=options.seed or 0,
            strict=options.strict,
            safe=options.safe,
        )


def _workers(
    options: Options, definition: Scan, display: ScanDisplay
) -> AbstractContextManager[Workers]:
    if options.scheduler is not None:
        return cluster_workers(options.scheduler, display.tell)
    # Even one job has a process of its own, so that a run that crashes does not end the scan.
    return local_workers(min(options.jobs or 1, definition.size))


def _deliver(options: Options, results: Results) -> None:
    terminal = Terminal(sys.stdout, sys.stderr, options.quiet)
    if options.output is None:
        terminal.print("\n".join(results.table.lines()))
    else:
        terminal.report(_summary(options, results))
    terminal.flush()
    if options.plot is not None:
        results.draw(Files(Path.cwd()), options.plot)


def _summary(options: Options, results: Results) -> Iterator[StyledLine]:
    statuses = Counter(row.status for row in results.runs).most_common()
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses)
    yield StyledLine(f"{counted(len(results.runs), 'run')}: {counts}", "heading")
    if short := sum(row.shortfalls > 0 for row in results.runs):
        text = f"In {counted(short, 'run')} a match fell short"
        if hidden := sum(row.shortfalls > 0 and not row.fell_short for row in results.runs):
            text += f", in {hidden:,} of them only before the last"
        yield StyledLine(f"{text}; see the column 'shortfalls'.", "bad")
    if options.starts:
        yield StyledLine(counted(results.solution_count, "distinct solution"))
    yield StyledLine(f"The table is in '{options.output}'.")
