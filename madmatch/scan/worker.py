"""Runs one task, in whichever process it has reached."""

from __future__ import annotations

import gc
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from madmatch.errors import DeckError, Hint, message_of
from madmatch.interpreter.executor import Interpreter, Return, Stop
from madmatch.modules import COMMANDS
from madmatch.modules.match.block import Matches
from madmatch.modules.match.commands import finished_matches
from madmatch.process_settings import GARBAGE_THRESHOLDS
from madmatch.scan.journal import DECK_COPY, attempt_folder
from madmatch.scan.model import DIED, ERROR, NO_MATCH, Job, Outcome, Row, Task
from madmatch.scan.multistart import RandomStart
from madmatch.scan.pinning import VariedPin, pin, pins_read
from madmatch.scan.run_files import PRINTED, ParseCache, RunFiles
from madmatch.scan.run_output import Collected, Notice, Transcript
from madmatch.source import Position, decode
from madmatch.syntax.reader import Block
from madmatch.version import __version__

# Tasks set the limits of recursion and of garbage, which belong to the whole process. Threads
# lose little by taking turns, since they have to for the interpreter anyway.
_TASK_LOCK = threading.Lock()
_LONG_TASK = 1.0  # seconds, beside which a look at all objects costs little


@lru_cache(2)  # a cluster's worker may serve two scans at once
def _parse_cache(folder: Path, name: str) -> ParseCache:
    return ParseCache()


def run_task(job: Job, task: Task) -> Outcome:
    """Run the deck for one task. Any failure is reported in the outcome, not raised."""
    failed = Row(task.number, ERROR)
    if job.version != __version__:
        return Outcome(failed, fatal=f"a worker has madmatch {__version__}, not {job.version}")
    try:
        text = decode((job.store / DECK_COPY).read_bytes())
        job.folder.stat()
    except OSError as error:
        fatal = f"a worker cannot read '{error.filename}', so it does not share this file system"
        return Outcome(failed, fatal=fatal)
    with _TASK_LOCK, _collecting_afterwards():
        try:
            attempt_folder(job.store, task.number, job.token).mkdir()
        except FileExistsError:
            # Dask hands a task on by itself when its worker dies, and it might kill each in turn.
            return Outcome(failed._replace(error=DIED))
        except OSError:
            pass  # which matters only to a run that writes, and is reported then
        return _Run(job, task).outcome(text)


@contextmanager
def _collecting_afterwards() -> Iterator[None]:
    """Put off garbage collection, since a run's many objects all turn into garbage at its end."""
    thresholds, started = gc.get_threshold(), time.perf_counter()
    gc.set_threshold(*GARBAGE_THRESHOLDS)
    try:
        yield
    finally:
        gc.collect(2 if time.perf_counter() - started > _LONG_TASK else 1)
        gc.set_threshold(*thresholds)


class _Run(Interpreter):
    def __init__(self, job: Job, task: Task) -> None:
        self._job, self._task = job, task
        self._own, self._parse_cache = (
            attempt_folder(job.store, task.number, job.token),
            _parse_cache(job.folder, job.name),
        )
        self._files = RunFiles(job.folder, job.safe, self._own, self._parse_cache)
        self._files.note_deck(job.name, job.folder / job.name)
        self._transcript = Transcript(self._own / PRINTED)
        super().__init__(COMMANDS, self._transcript, job.strict, self._files)
        self._collecting = False
        pin(self, task.pins)
        self._random_start = RandomStart(job.seed, task.start or 0)
        if task.start is not None:
            self.state.of(Matches).watchers.append(self._random_start)

    def outcome(self, text: str) -> Outcome:
        notices, fatal = self._transcript.notices, None
        try:
            try:
                self._run_parsed(self._parse_cache.parsed(DECK_COPY, self._job.name, text))
                row = self._row()
            finally:
                self._transcript.flush()
                with suppress(OSError):
                    self._files.tidy()
        except Exception as error:
            message = message_of(error, self.position)
            notices.append(Notice.of(message))
            reason = str(message._replace(callers=()))
            row = Row(self._task.number, ERROR, reason, read=pins_read(self))
            fatal = reason if isinstance(error, VariedPin) else None
        return Outcome(row, self._files.inputs, notices, fatal, self._job.token)

    def _run_parsed(self, deck: Block) -> None:
        """Run a deck that is parsed already, where `run` would parse it again."""
        with self.running(deck.source), suppress(Stop, Return):
            self.run_block(deck)
            self.warn_of_open_blocks()

    def _row(self) -> Row:
        read = pins_read(self)
        self._collecting = True
        collected = list(map(self._collected, self._job.collect))
        # To collect a pin itself is no use of it, but to collect a formula of the deck's is.
        read += [
            n for n, each in self.state.variables.pins.items() if each.dependents and n not in read
        ]
        row = Row(self._task.number, NO_MATCH, collected=collected, read=read)
        if not (matches := finished_matches(self)):
            return row
        last = matches[-1]
        return row._replace(
            status=last.status.name,
            tar=float(last.penalty),
            ncall=int(last.calls),
            objective=None if last.objective is None else float(last.objective),
            fell_short=last.shortfall is not None,
            shortfalls=sum(match.shortfall is not None for match in matches),
            infeasible=sum(bool(match.unmet) for match in matches),
            varied={v.variable.name: float(v.final) for match in matches for v in match.variables},
            spans=self._random_start.spans,
        )

    def _collected(self, collected: Collected) -> float:
        try:
            return float(collected.value(self))
        except DeckError as error:
            if self.diagnostics.strict:
                raise
            text = f"{error.text}; column '{collected.column}' gets nan"
            self.printer.output.warn(error.message._replace(severity="warning", text=text))
            return math.nan

    def warn(
        self, text: str, position: Position | None = None, hint: Hint = None, routine: bool = False
    ) -> None:
        if not self._collecting:
            super().warn(text, position, hint, routine)
        elif routine:  # a look-up has failed. Other warnings only tell how MAD-X would differ.
            raise DeckError(text.rpartition(", so ")[0] or text, position, hint)
