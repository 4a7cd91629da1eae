"""Tells the solutions of many starts apart."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.scan.model import Row

_SAME = 1e-3  # of a value, or of the range of its starts if that is less
_SAME_NEAR_ZERO = 1e-5  # where a value is no scale; of the range, if that is below 1


class Solution(NamedTuple):
    best: Row
    found: int  # by so many starts


def distinct(rows: Iterable[Row]) -> list[Solution]:
    """Best first, and failures last. Those that gave no values count together by their reason."""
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
