"""Workers of a Dask cluster, for the command line."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import Any

from madmatch.errors import DeckError, Message
from madmatch.scan.dispatch import Workers
from madmatch.scan.model import Job, Outcome, Task
from madmatch.scan.worker import run_task
from madmatch.tuning import tune_allocator

_CONNECT = "distributed.comm.timeouts.connect"
_DASKS_PATIENCE, _OURS = "30s", "10s"  # a mistyped address should not take half a minute


def run_tuned(job: Job, task: Task) -> Outcome:
    """Dask has its workers give memory back at once, which slows a large twiss."""
    tune_allocator()
    return run_task(job, task)


class _Cluster(Workers):
    def __init__(self, client: Any, tell: Callable[[Message], None]) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client, self._tell = client, tell
        self._probed = self._deserted = False

    def submit(self, job: Job, task: Task) -> Future[Outcome]:
        if not self._probed:
            # A worker that cannot import a task's function dies, and does not tell why.
            self.idle()
            self._executor.submit(resolve_name, "madmatch:__version__").result()
            self._probed = True
        return self._executor.submit(run_tuned, job, task)

    def idle(self) -> None:
        with suppress(Exception):  # if the scheduler has gone, the tasks will tell
            was_deserted, self._deserted = self._deserted, not self._client.nthreads()
            if self._deserted and not was_deserted:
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
    patience = dask.config.get(_CONNECT)
    connect: Any = distributed.Client
    try:
        return connect(
            address,
            timeout=_OURS if patience == _DASKS_PATIENCE else patience,
            set_as_default=False,
        )
    except Exception as error:  # Dask has no one kind for a bad address, port or protocol
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise DeckError(
            f"cannot reach a Dask scheduler at '{address}': {reason[:1].lower()}{reason[1:]}",
            hint="it needs the address that the scheduler shows, such as tcp://host:8786",
        ) from None
