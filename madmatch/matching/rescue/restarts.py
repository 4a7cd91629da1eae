"""New starting points, and residuals that have fewer local minima.

The beta function grows like the exponential of the strengths. So far from a solution the penalty is
all one constraint, and lies in narrow valleys. Where all constraints can be met their weights do
not matter, and any function of each error that keeps its sign has the same solutions. The
logarithm of value over target serves for a beta function. Other errors go through asinh, which is
linear for small ones and logarithmic for large ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np

from madmatch.matching.limits import Limits
from madmatch.matching.problem import Guide, Vector

_LINEAR = 10.0  # the weighted error up to which asinh is about linear
_FIRST_SPREAD, _GROWTH, _WIDEST = 0.5, 1.5, 8.0  # relative to the sizes of the variables
_FAR_LIMITS = 100.0  # sizes; limits so wide say nothing of where a solution is


class Rescaling:
    """Maps the errors to residuals of about one size, and gives the slopes of that map."""

    def __init__(self, guide: Guide, weights: Vector) -> None:
        targets = guide.targets(len(weights))
        self.logarithmic = guide.positive(len(weights)) & (targets > 0)
        by_weight = _LINEAR / np.where(weights != 0, np.abs(weights), 1.0)
        self._scales = np.where(self.logarithmic, targets, by_weight)

    def __call__(self, errors: Vector) -> tuple[Vector, Vector]:
        ratios = errors / self._scales
        values = np.where(self.logarithmic, np.log1p(ratios), np.arcsinh(ratios))
        slopes = 1 / np.where(self.logarithmic, 1 + ratios, np.hypot(1, ratios))
        return values, slopes / self._scales


def sizes_of(start: Vector, reach: Vector) -> Vector:
    """Estimate how large each variable may have to be.

    `reach` is the change of each that alone would have as large an effect as is needed. It counts
    only up to the size of the largest variable, since a variable with little effect has a huge one.
    """
    magnitudes = np.abs(start)
    if not magnitudes.any():
        finite = reach[np.isfinite(reach)]
        return np.minimum(reach, 10 * finite.min()) if finite.size else np.ones(len(start))
    return np.where(magnitudes > 0, magnitudes, np.minimum(reach, magnitudes.max()))


def starting_points(limits: Limits, sizes: Vector, seed: int) -> Iterator[Vector]:
    """Yield random points about the start, the nearer ones first."""
    random, start = np.random.default_rng(seed), limits.start
    room = limits.upper - limits.lower
    is_boxed = room < _FAR_LIMITS * sizes
    for number in count():
        spread = min(_FIRST_SPREAD * _GROWTH**number, _WIDEST)
        if spread == _WIDEST:
            spread = _FIRST_SPREAD * (_WIDEST / _FIRST_SPREAD) ** random.random()
        x = start + spread * sizes * random.normal(size=len(start))
        # On a limit a variable tends to stay, so one that is beyond is drawn anew or mirrored.
        is_outside = limits.clip(x) != x
        anywhere = limits.lower + room * random.random(len(start))
        yield limits.clip(np.where(is_outside & is_boxed, anywhere, 2 * limits.clip(x) - x))
