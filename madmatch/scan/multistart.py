"""Matching from many starts: draws the random starting points, and groups equal solutions."""

from __future__ import annotations

import copy
import math
import random
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.matching.problem import Vector
from madmatch.matching.result import Result
from madmatch.modules.match.block import MatchBlock
from madmatch.modules.match.model import Knob
from madmatch.scan.model import Row

_MOST_DRAWS = 100  # for one start

_SAME = 1e-3  # of a value, or of the range of its starts if that is less
_SAME_NEAR_ZERO = 1e-5  # where a value is no scale; of the range, if that is below 1


class RandomStart:
    """Moves each match's variables to a random start.

    Start 0 is the deck's own, so a search never does worse than that.
    """

    def __init__(self, seed: int, start: int) -> None:
        self._seed, self._start = seed, start
        self.spans: dict[str, float] = {}

    def starting(self, block: MatchBlock) -> None:
        draws = []
        for name, knob in block.knobs.items():
            if name in self.spans:
                continue  # a later match refines what an earlier one found
            if knob.variable.off:
                continue
            low, high = _range(knob)
            self.spans[name] = high - low
            if self._start and low < high:
                # A generator for each, so that no draw depends on how many others there are.
                generator = random.Random(f"{self._seed} {self._start} {name}")
                draws.append((knob, low, high, generator))
            elif low == high and math.isinf(knob.variable.upper - knob.variable.lower):
                text = f"'{name}' has no range to draw from, so every start has it at {low:g}"
                block.run.warn(text, knob.written.position, "give it lower= and upper=")
        for _ in range(_MOST_DRAWS if draws else 0):
            for knob, low, high, generator in draws:
                knob.target.set(min(low + generator.random() * (high - low), high))
            if _is_valid(block):
                break

    def concluded(self, block: MatchBlock, result: Result) -> None:
        pass


def _is_valid(block: MatchBlock) -> bool:
    """Whether a method could start here. The deck's numbers are left as if nobody had asked."""
    run = block.run
    numbers = copy.deepcopy(run.state.random)
    try:
        with block.aside():
            problem = block.problem()
            sides = block.evaluate_afresh()
    finally:
        run.state.random = numbers
    off = {row for row, constraint in enumerate(problem.constraints) if constraint.off}
    return sides is not None and all(
        row in off or math.isfinite(plain(value) - plain(target))
        for row, (value, target) in enumerate(zip(*sides, strict=True))
    )


def _range(knob: Knob) -> tuple[float, float]:
    """Return the range from which a variable's starts are drawn.

    Where a limit is missing, it reaches as far from the value as zero or the other limit is.
    """
    variable = knob.variable.with_sign_of(knob.initial)
    lower, upper = variable.lower, variable.upper
    value = min(max(knob.initial, lower), upper)
    reach = max(abs(value - end) for end in (0.0, lower, upper) if not math.isinf(end))
    low = value - reach if math.isinf(lower) else lower
    high = value + reach if math.isinf(upper) else upper
    return (value if variable.slope > 0 else low), (value if variable.slope < 0 else high)


class Solution(NamedTuple):
    best: Row
    found: int  # by so many starts


def distinct(rows: Iterable[Row]) -> list[Solution]:
    """Group the rows into distinct solutions, best first and failures last.

    Runs that gave no values are grouped by their reason.
    """
    bests: list[Row] = []
    counts: list[int] = []
    # Only solutions of one kind can be the same. Each kind has their indices, and their values.
    kinds: dict[object, tuple[list[int], Vector]] = {}
    for row in sorted(rows, key=_rank):
        values = np.array(list(row.varied.values()))
        kind = tuple(row.varied), row.is_solution or (row.status, row.error)
        indices, known = kinds.get(kind, ([], np.empty((0, len(values)))))
        same = np.flatnonzero((np.abs(known - values) <= _tolerances(row, values)).all(axis=1))
        if len(same):
            counts[indices[same[0]]] += 1
        else:
            kinds[kind] = [*indices, len(bests)], np.vstack([known, values])
            bests.append(row)
            counts.append(1)
    return list(map(Solution, bests, counts))


def _tolerances(row: Row, values: Vector) -> Vector:
    spans = np.array([row.spans.get(name) or math.inf for name in row.varied])
    relative = _SAME * np.minimum(spans, np.abs(values))
    # A match with a loose tolerance stops further from its solution.
    near_zero = min(max(_SAME_NEAR_ZERO, math.sqrt(abs(row.tar))), _SAME)
    tolerances: Vector = np.maximum(relative, near_zero * np.minimum(spans, 1.0))
    return tolerances


def _rank(row: Row) -> tuple[int, int, float, int]:
    if not row.is_solution:
        return 1 + bool(row.error), 0, 0.0, row.number
    merit = row.tar if row.objective is None or row.infeasible else row.objective
    return 0, row.infeasible, merit, row.number
