"""What standard error shows of a running scan: its messages, and on a terminal a progress bar."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

from madmatch.errors import Message
from madmatch.interpreter.output import StyledLine
from madmatch.report.terminal import Terminal, message_lines

if TYPE_CHECKING:
    from rich.progress import Progress

_REDRAW_INTERVAL = 0.2  # seconds
_MARGIN = 5  # columns: if the echo of Ctrl-C wrapped the line, the bar would not be erased
_RATE_PERIOD = 6 * 3600  # seconds over which the rate is taken, since one run may take minutes


class ScanDisplay:
    def __init__(self, stream: TextIO, quiet: bool) -> None:
        self._stream, self._quiet = stream, quiet
        self._terminal = Terminal(stream, stream)
        self._bar: Progress | None = None
        self._drawn = 0.0

    def tell(self, message: Message) -> None:
        self._terminal.warnings += message.severity == "warning"
        self._write(message_lines(message))

    def note(self, text: str) -> None:
        if not self._quiet:
            self.tell(Message("note", text))

    def warn(self, lines: Iterable[StyledLine]) -> None:
        self._terminal.warnings += 1
        self._write(lines)

    def fail(self, lines: Iterable[StyledLine], run: int, point: Mapping[str, float]) -> None:
        where = "".join(f", {name}={value!r}" for name, value in point.items())
        self._write([*lines, StyledLine(f"  in run {run}{where}; the scan goes on")])

    def finish(self) -> None:
        self._terminal.finish()

    def _write(self, lines: Iterable[StyledLine]) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._terminal.report(lines)
        if self._bar is not None:
            self._bar.start()

    @contextmanager
    def progress(self, done: int, total: int) -> Iterator[None]:
        if self._quiet or not self._stream.isatty():
            yield
            return
        bar = _bar(self._stream)
        bar.add_task("", total=total, completed=done)
        self._bar = bar
        try:
            with bar:
                yield
        finally:
            self._bar = None

    def advance(self, done: int, failed: int) -> None:
        if self._bar is None:
            return
        self._bar.update(self._bar.task_ids[0], completed=done, description=_failures(failed))
        if time.monotonic() - self._drawn >= _REDRAW_INTERVAL:
            self._bar.refresh()
            self._drawn = time.monotonic()


def _failures(count: int) -> str:
    return f"{count} failed" if count else ""


def _bar(stream: TextIO) -> Progress:
    from rich import progress
    from rich.console import Console

    console = Console(file=stream)
    console.width = max(console.width - _MARGIN, 1)
    return progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "runs,",
        progress.TimeRemainingColumn(),
        "left",
        progress.TextColumn("{task.description}", style="red"),
        console=console,
        auto_refresh=False,  # which needs a thread, and a process with threads must not fork
        speed_estimate_period=_RATE_PERIOD,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
