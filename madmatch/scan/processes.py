"""Workers on this machine, for the command line, which has its process to itself."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import contextmanager

from madmatch.scan.dispatch import Workers
from madmatch.scan.model import Job, Outcome, Task
from madmatch.syntax.grammar import grammar
from madmatch.tuning import tune_process


class _Processes(Workers):
    """A pool ends with the first worker that dies, so another takes its place."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._unfinished: list[Future[Outcome]] = []
        self.window = 2 * count + 1  # so that none waits for its next task
        super().__init__(self._pool())

    def _pool(self) -> ProcessPoolExecutor:
        # A fork has everything imported already. Only on Linux is that safe with NumPy loaded.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        return ProcessPoolExecutor(self._count, context, _start_worker)

    def submit(self, job: Job, task: Task) -> Future[Outcome]:
        try:
            future = super().submit(job, task)
        except BrokenExecutor as error:
            self.close()
            # Before Python 3.12, a pool can overlook a task that comes in just as it breaks.
            for overlooked in self._unfinished:
                if not overlooked.done():
                    overlooked.set_exception(error)
            self._executor = self._pool()
            future = super().submit(job, task)
        self._unfinished = [*(each for each in self._unfinished if not each.done()), future]
        return future

    def withdraw(self, futures: list[Future[Outcome]]) -> None:
        """`close` ends them. A pool that loses its workers stumbles over cancelled futures."""

    def has_died(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)

    def close(self) -> None:
        for process in multiprocessing.active_children():
            process.terminate()  # after Ctrl-C or an error, it may be far from the end of its task
        self._executor.shutdown()


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    grammar()  # once, for all forks
    workers = _Processes(count)
    try:
        yield workers
    finally:
        workers.close()


def _start_worker() -> None:
    tune_process()
    gc.freeze()  # collections would otherwise touch, and so copy, every page of the parent's
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it without a traceback
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's workers would wait for ever if the scan was killed."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
