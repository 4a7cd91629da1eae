"""Tracks particles turn after turn, in batches that are short enough to be interrupted."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from madmatch.physics.maps import Array, Indices
from madmatch.physics.tracking.batch import NONE, Batch, interpret
from madmatch.physics.tracking.program import DRAW, OBSERVE, Program

_BATCH_SECONDS = 0.2
_BATCH_NUMBERS = 2_000_000  # of its records, and of its random numbers
# What it costs to load numba, in the instructions that can be interpreted in that time.
_LOADING = 500_000
_PARTICLES_PER_ARRAY = 60  # an array of these costs as much again as the NumPy calls on it


class Engine:
    """Interprets until that has taken as long as numba needs to load, and then compiles."""

    def __init__(self) -> None:
        self._interpreted = 0.0

    def choose(
        self, program: Program, particles: int, turns: int
    ) -> Callable[[Program, Batch], None]:
        width = min(particles, 6 + 6 * particles / _PARTICLES_PER_ARRAY)
        self._interpreted += len(program.codes) * turns * width
        if self._interpreted < _LOADING and f"{__package__}.compiled" not in sys.modules:
            return interpret
        from madmatch.physics.tracking.compiled import run_compiled

        return run_compiled


class Records(NamedTuple):
    turns: Indices  # counted from 1
    points: Array  # (turns, places, particles, 6), and NaN for a particle that did not get there


class Bunch:
    """Particles on their way. A lost one keeps the coordinates that it had just before."""

    def __init__(self, start: Array, seed: int = 0) -> None:
        self.points = np.array(start, float, order="C")  # (particles, 6)
        self.turns = 0  # that are done
        self.lost_turn = np.full(len(start), NONE)  # counted from 1
        self.lost_row = np.full(len(start), NONE)
        self._seed = seed
        self._random: np.random.Generator | None = None

    @property
    def is_lost(self) -> Array:
        is_lost: Array = self.lost_turn != NONE
        return is_lost

    def track(
        self, engine: Engine, program: Program, turns: int, every: int = 0
    ) -> Iterator[Records]:
        """Track some more turns, and yield after each batch. `every` n-th turn is recorded.

        An interruption leaves the bunch as it was after the last batch.
        """
        run = engine.choose(program, int((~self.is_lost).sum()), turns)
        per_turn = program.count_of(DRAW) + (6 * program.count_of(OBSERVE) / every if every else 0)
        most = max(int(_BATCH_NUMBERS / max(per_turn * len(self.points), 1)), 1)
        last, size = self.turns + turns, turns if run is interpret else 1
        while self.turns < last and not self.is_lost.all():
            started = time.perf_counter()
            yield self._advance(run, program, size := min(size, most, last - self.turns), every)
            share = (time.perf_counter() - started) / _BATCH_SECONDS
            size = max(int(size / max(share, 0.1)), 1)

    def _advance(
        self, run: Callable[[Program, Batch], None], program: Program, count: int, every: int
    ) -> Records:
        alive, turns = np.flatnonzero(~self.is_lost), self.turns + 1 + np.arange(count)
        is_recorded = turns % every == 0 if every else np.zeros(count, bool)
        shape = int(is_recorded.sum()), program.count_of(OBSERVE)
        batch = Batch(
            self.points[alive],
            np.where(is_recorded, is_recorded.cumsum() - 1, NONE),
            np.ascontiguousarray(self._noise(count, program.count_of(DRAW))[:, :, alive]),
            np.full((*shape, len(alive), 6), np.nan),
            np.full(len(alive), NONE),
            np.full(len(alive), NONE),
        )
        run(program, batch)
        records = np.full((*shape, len(self.points), 6), np.nan)
        is_finite = np.isfinite(batch.records).all(axis=-1, keepdims=True)
        records[:, :, alive] = np.where(is_finite, batch.records, np.nan)
        lost = batch.lost_turn != NONE
        self.lost_turn[alive[lost]] = turns[batch.lost_turn[lost]]
        self.lost_row[alive[lost]] = program.rows[batch.lost_at[lost]]
        self.points[alive], self.turns = batch.points, self.turns + count
        return Records(turns[is_recorded], records)

    def _noise(self, turns: int, draws: int) -> Array:
        """Draw for the lost particles too, so that the batches make no difference."""
        if not draws:
            return np.zeros((turns, 0, len(self.points)))
        self._random = self._random or np.random.default_rng(abs(self._seed))
        return self._random.standard_normal((turns, draws, len(self.points)))
