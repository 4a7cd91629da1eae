"""Draws the pages of a PDF in another process, while the deck goes on.

The process only saves time. If anything goes wrong in it, it gives no picture and says nothing,
and the caller draws the pages itself and meets the fault there.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import NoReturn

from madmatch.report.plots.content import Chart

_SIZE = 8  # bytes, in which the pipe gives the size of a chart


def can_fork() -> bool:
    """Tell whether a copy of this process is safe, and has a processor to run on."""
    if sys.platform != "linux":
        return False
    return threading.active_count() == 1 and len(os.sched_getaffinity(0)) > 1


class BackgroundPdf:
    """A PDF that a forked process is drawing.

    The charts go through a file, since a pipe would fill up and make the deck wait.
    """

    def __init__(self, draft: bool) -> None:
        """Raises `OSError`."""
        self.draft, self._is_whole = draft, True
        with ExitStack() as files:
            self._charts, self._picture = (
                files.enter_context(tempfile.TemporaryFile()) for _ in range(2)
            )
            reading, writing = os.pipe()
            self._sizes = files.enter_context(open(writing, "wb", buffering=0))
            with open(reading, "rb", buffering=0):
                self._process = os.fork()
                if self._process == 0:
                    self._draw(reading)
            self._files = files.pop_all()

    def add(self, chart: Chart) -> None:
        try:
            size = self._charts.write(pickle.dumps(chart))
            self._charts.flush()
            self._sizes.write(size.to_bytes(_SIZE))
        except OSError:
            self._is_whole = False

    def finish(self) -> bytes | None:
        """Wait for the PDF of all the charts, or return None if there is none."""
        with suppress(OSError), self._files:
            self._sizes.close()
            _, status = os.waitpid(self._process, 0)
            if self._is_whole and status == 0:
                self._picture.seek(0)
                return self._picture.read()
        return None

    def _draw(self, sizes: int) -> NoReturn:
        status = 1
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # an interrupted deck keeps its plots
            self._sizes.close()
            from madmatch.report.plots.canvas import write
            from madmatch.report.plots.chart import draw_chart

            pages = (partial(draw_chart, chart) for chart in self._received(sizes))
            write(self._picture, "pdf", pages, self.draft)
            self._picture.flush()
            status = 0
        finally:
            os._exit(status)  # the buffers and the exit handlers are those of the deck's process

    def _received(self, sizes: int) -> Iterator[Chart]:
        offset = 0
        while size := int.from_bytes(os.read(sizes, _SIZE)):
            yield pickle.loads(os.pread(self._charts.fileno(), size, offset))
            offset += size
