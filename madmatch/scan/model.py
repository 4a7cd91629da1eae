"""What a scan is, and what passes between it and its workers."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from madmatch.errors import DeckError
from madmatch.matching.result import Status
from madmatch.scan.grid import MOST_RUNS, Grid
from madmatch.scan.run_output import Collected, Notice
from madmatch.version import __version__

ERROR, NO_MATCH = "ERROR", "NO_MATCH"  # in place of a match's status
DIED = "the worker process died during this run"


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@dataclass(frozen=True)
class Scan:
    deck: bytes
    name: str  # of the deck, relative to `folder`
    folder: Path  # the working folder, without links
    grid: Grid
    pins: Mapping[str, float]
    collect: Sequence[Collected]
    starts: int | None
    seed: int
    strict: bool
    safe: bool

    def __post_init__(self) -> None:
        names = self.pinned_names
        if twice := [name for name in names if names.count(name) > 1]:
            raise DeckError(f"'{twice[0]}' is pinned twice")
        if self.starts is not None and self.starts < 1:
            raise DeckError("there must be at least one start")
        if self.size > MOST_RUNS:
            raise DeckError(f"this scan has {self.size:,} runs, and the limit is {MOST_RUNS:,}")

    @property
    def pinned_names(self) -> list[str]:
        return [*self.pins, *self.grid.names]

    @property
    def size(self) -> int:
        return self.grid.size * (self.starts or 1)

    def task(self, index: int) -> Task:
        point, start = divmod(index, self.starts or 1)
        pins = {**self.pins, **self.grid.point(point)}
        return Task(index + 1, pins, None if self.starts is None else start)

    def identity(self) -> dict[str, object]:
        """Return all that the results depend on, except the files that the deck reads."""
        axes = [list(axis.items()) for axis in self.grid.axes]
        return {
            "version": __version__,
            "deck": digest(self.deck),
            "points": digest(json.dumps(axes).encode()),
            "pins": dict(self.pins),
            "collect": list(map(list, self.collect)),
            "starts": self.starts,
            "seed": self.seed,
            "strict": self.strict,
            "safe": self.safe,
        }


class Job(NamedTuple):
    """What all tasks share. It goes with each, so it is small, and the deck is a file."""

    # New for each attempt at a task. It names the attempt's folder, and keeps an executor from
    # answering with an earlier result.
    token: str
    version: str
    name: str
    folder: Path
    store: Path  # of the journal, the copy of the deck, and the runs' folders
    collect: tuple[Collected, ...]
    seed: int
    strict: bool
    safe: bool

    def renewed(self) -> Job:
        return self._replace(token=os.urandom(8).hex())


class Task(NamedTuple):
    number: int  # from 1
    pins: dict[str, float]
    start: int | None  # from 0


class Row(NamedTuple):
    """The results of one task."""

    number: int
    status: str
    error: str = ""
    tar: float = float("nan")
    ncall: int = 0
    objective: float | None = None
    fell_short: bool = False  # of the last match
    shortfalls: int = 0  # how many matches fell short
    infeasible: int = 0  # how many matches left a constraint unmet
    varied: Mapping[str, float] = {}
    spans: Mapping[str, float] = {}  # of the ranges from which the starts are drawn
    collected: Sequence[float] = ()
    read: Sequence[str] = ()  # the pinned names that had an effect

    @property
    def is_solution(self) -> bool:
        """Whether the run's last match came to a result, however poor."""
        return math.isfinite(self.tar) and self.status != Status.FAILURE


class Outcome(NamedTuple):
    row: Row
    inputs: Mapping[str, str | None] = {}  # the digest of each file read; None if it was missing
    notices: Sequence[Notice] = ()
    fatal: str | None = None  # why the whole scan makes no sense
    token: str = ""  # of the attempt whose folder holds the run's files
