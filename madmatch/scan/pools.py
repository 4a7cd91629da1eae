"""The command line's pools of workers: processes on this machine, or a Dask cluster."""

from __future__ import annotations

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import Any

from madmatch.errors import DeckError, Message
from madmatch.process_settings import tune_allocator, tune_process
from madmatch.scan.dispatch import Workers
from madmatch.scan.model import Job, Outcome, Task
from madmatch.scan.worker import run_task
from madmatch.syntax.grammar import grammar

_CONNECT = "distributed.comm.timeouts.connect"
_DASK_TIMEOUT, _TIMEOUT = "30s", "10s"  # a mistyped address should not take half a minute


class _Processes(Workers):
    """A pool of local processes, which is replaced when a dying worker breaks it."""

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
        """Leave the tasks to `close`: a pool that loses its workers fails on cancelled futures."""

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
    """Exit when the parent does, since a worker would wait for ever if the scan was killed."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def run_tuned(job: Job, task: Task) -> Outcome:
    """Run a task with the allocator set to keep its memory.

    Dask has its workers give memory back at once, which slows a large twiss.
    """
    tune_allocator()
    return run_task(job, task)


class _Cluster(Workers):
    def __init__(self, client: Any, tell: Callable[[Message], None]) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client, self._tell = client, tell
        self._import_checked = self._has_no_workers = False

    def submit(self, job: Job, task: Task) -> Future[Outcome]:
        if not self._import_checked:
            # A worker that cannot import a task's function dies, and does not tell why.
            self.idle()
            self._executor.submit(resolve_name, "madmatch:__version__").result()
            self._import_checked = True
        return self._executor.submit(run_tuned, job, task)

    def idle(self) -> None:
        with suppress(Exception):  # if the scheduler has gone, the tasks will tell
            had_no_workers, self._has_no_workers = self._has_no_workers, not self._client.nthreads()
            if self._has_no_workers and not had_no_workers:
                self._tell(
                    Message("note", "the cluster has no workers, so the scan waits for some")
                )


@contextmanager
def cluster_workers(address: str, tell: Callable[[Message], None]) -> Iterator[Workers]:
    client = _connect(address)
    try:
        yield _Cluster(client, tell)
    finally:
        with suppress(Exception):  # the scheduler may have gone, which has been reported
            client.close(timeout=5)


def _connect(address: str) -> Any:
    try:
        import dask.config
        import distributed
    except ImportError:
        hint = "in madmatch's repository, run pip install '.[cluster]'"
        raise DeckError("--scheduler needs Dask", hint=hint) from None

    logging.disable()  # Dask logs tracebacks for what the scan survives, or tells in its own words
    timeout = dask.config.get(_CONNECT)
    connect: Any = distributed.Client
    try:
        return connect(
            address,
            timeout=_TIMEOUT if timeout == _DASK_TIMEOUT else timeout,
            set_as_default=False,
        )
    except Exception as error:  # Dask has no one kind for a bad address, port or protocol
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise DeckError(
            f"cannot reach a Dask scheduler at '{address}': {reason[:1].lower()}{reason[1:]}",
            hint="it needs the address that the scheduler shows, such as tcp://host:8786",
        ) from None
