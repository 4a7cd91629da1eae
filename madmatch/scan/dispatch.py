"""Hands tasks to a `concurrent.futures` executor, and finds those that kill their workers."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from itertools import islice
from queue import Empty, SimpleQueue

from madmatch.errors import DeckError
from madmatch.scan.model import DIED, ERROR, Job, Outcome, Row, Task
from madmatch.scan.worker import run_task

_POLL_INTERVAL = 0.5  # seconds between signs of life
_RESUME = "what has finished is saved, and --resume goes on from there"


class Workers:
    """Runs tasks on an executor that belongs to the caller."""

    window = 4096  # tasks that are handed over at once: enough for a large cluster

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(self, job: Job, task: Task) -> Future[Outcome]:
        return self._executor.submit(run_task, job, task)

    def idle(self) -> None:
        """Called now and then while no outcome arrives."""

    def withdraw(self, futures: list[Future[Outcome]]) -> None:
        for future in reversed(futures):  # the last first, since those are sure not to have begun
            with suppress(Exception):
                future.cancel()

    def has_died(self, error: BaseException) -> bool:
        """Whether the error only says that a worker was lost, so that others can go on."""
        return type(error).__name__ == "KilledWorker"  # Dask's, which need not be installed


def in_this_process(job: Job, tasks: Iterable[Task]) -> Generator[Outcome | None, None, None]:
    return (run_task(job, task) for task in tasks)


def dispatched(
    workers: Workers, job: Job, tasks: Iterable[Task]
) -> Generator[Outcome | None, None, None]:
    """Run the tasks. Yield outcomes as they arrive, and None now and then while none does.

    A dying worker takes innocent tasks with it. The suspects run again, ever fewer at a time, and
    only one that dies alone is held to have failed.
    """
    window = workers.window
    while True:
        suspects: list[Task] = []
        job = job.renewed()
        yield from _round(workers, job, tasks, window, suspects.append)
        if window == 1 or not suspects:
            break
        tasks, window = suspects, max(min(window, len(suspects)) // 4, 1)
    yield from (Outcome(Row(task.number, ERROR, DIED), token=job.token) for task in suspects)


def _round(
    workers: Workers, job: Job, tasks: Iterable[Task], window: int, suspect: Callable[[Task], None]
) -> Generator[Outcome | None, None, None]:
    waiting, pending = iter(tasks), dict[Future[Outcome], Task]()
    done: SimpleQueue[Future[Outcome]] = SimpleQueue()
    try:
        while True:
            for task in islice(waiting, window - len(pending)):
                try:
                    future = workers.submit(job, task)
                except Exception as error:
                    raise _breakdown(error) from error
                pending[future] = task
                future.add_done_callback(done.put)
                if not done.empty():
                    break  # to save it now, since filling a cluster takes seconds
            if not pending:
                return
            try:
                future = done.get(timeout=_POLL_INTERVAL)
            except Empty:
                workers.idle()
                yield None
                continue
            task = pending.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                if not workers.has_died(error):
                    raise _breakdown(error) from error
                suspect(task)
                continue
            if outcome.row.error == DIED:
                suspect(task)
            else:
                yield outcome
    finally:
        workers.withdraw(list(pending))


def _breakdown(error: Exception) -> DeckError:
    """Describe a failure of the executor. It cannot be a task's, as `run_task` raises nothing."""
    if isinstance(error, CancelledError | BrokenExecutor):
        return DeckError("the workers have gone, or their scheduler has", hint=_RESUME)
    cause = error.__cause__ or error
    if isinstance(cause, ImportError):
        hint = "the scheduler and the workers need the same madmatch as here"
        return DeckError(f"the cluster cannot load madmatch: {cause}", hint=hint)
    reason = str(error).partition("\n")[0]
    return DeckError(f"the workers failed, with {type(error).__name__}: {reason}", hint=_RESUME)
