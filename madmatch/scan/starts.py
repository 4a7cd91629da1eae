"""Moves a run's varied names to a random start, and tells the solutions of many starts apart."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from madmatch.commands.match_block import MatchBlock
from madmatch.commands.match_model import Knob
from madmatch.matching.result import Result
from madmatch.scan.model import Row

_SAME = 1e-3  # of the range of its starts: a variable that ends so close has the same value


class Scatter:
    """Watches the matches. Start 0 is the deck's own, so a search never does worse than that."""

    def __init__(self, seed: int, start: int) -> None:
        self._seed, self._start = seed, start
        self.spans: dict[str, float] = {}

    def starting(self, block: MatchBlock) -> None:
        for name, knob in block.knobs.items():
            if name in self.spans:
                continue  # a later match refines what an earlier one found
            if knob.variable.off:
                continue
            low, high = _range(knob)
            self.spans[name] = high - low
            if self._start and low < high:
                # A generator for each, so that no draw depends on how many others there are.
                share = random.Random(f"{self._seed} {self._start} {name}").random()
                knob.target.set(min(low + share * (high - low), high))
            elif low == high and math.isinf(knob.variable.upper - knob.variable.lower):
                text = f"'{name}' has no range to draw from, so every start has it at {low:g}"
                block.run.warn(text, knob.written.position, "give it lower= and upper=")

    def concluded(self, block: MatchBlock, result: Result) -> None:
        pass


def _range(knob: Knob) -> tuple[float, float]:
    """Where a limit is missing, it reaches as far from the value as zero or the other limit is."""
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
    """Best first. Starts that gave no numbers come last, and count together by their reason."""
    bests: list[Row] = []
    counts: list[int] = []
    # Only solutions of one kind can be the same. Each kind has their indices, and their values.
    kinds: dict[object, tuple[list[int], np.ndarray]] = {}
    for row in sorted(rows, key=_rank):
        names = list(row.varied) if math.isfinite(row.tar) else []
        values = np.array([row.varied[name] for name in names])
        spans = np.array([row.spans.get(name, 0.0) for name in names])
        kind = tuple(names) or (row.status, row.error)
        indices, known = kinds.get(kind, ([], np.empty((0, len(names)))))
        allowed = _SAME * np.where(spans > 0, spans, np.maximum(np.abs(values), 1e-6))
        same = np.flatnonzero((np.abs(known - values) <= allowed).all(axis=1))
        if len(same):
            counts[indices[same[0]]] += 1
        else:
            kinds[kind] = [*indices, len(bests)], np.vstack([known, values])
            bests.append(row)
            counts.append(1)
    return list(map(Solution, bests, counts))


def _rank(row: Row) -> tuple[int, int, float, int]:
    if not math.isfinite(row.tar):
        return 1 + bool(row.error), 0, 0.0, row.number
    merit = row.tar if row.objective is None or row.infeasible else row.objective
    return 0, row.infeasible, merit, row.number
