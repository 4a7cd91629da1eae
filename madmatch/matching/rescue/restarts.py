"""New starting points, and residuals that have fewer local minima.

The beta function grows like the exponential of the strengths. So far from a solution the penalty is
all one constraint, and lies in narrow valleys. Where all constraints can be met their weights do
not matter, and any residuals that vanish together with the errors have the same solutions.

- For beta, the residual is log(β/β₀), where β₀ is the target.
- For alpha at the same place, the error is α - α₀·β/β₀, which is alpha in the normalised
  coordinates of the target.
- That and all other errors go through asinh: linear if they are small, logarithmic if large.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np

from madmatch.matching.limits import Limits
from madmatch.matching.problem import Guide, Vector

_LINEAR = 10.0  # the weighted error up to which asinh is about linear
_FIRST_SPREADS = (0.1, 0.4)  # relative; from then on it is 1
_STRONGEST = 20.0  # the factor by which all variables may grow together
_WEAKEST = 100.0  # the same for shrinking
_FREE_SIGNS = 4  # in one restart of so many, variables may change sign
_FAR_LIMITS = 100.0  # sizes; limits so wide say nothing of where a solution is


class Rescaling:
    """Maps the errors to residuals of about one size."""

    def __init__(self, guide: Guide, weights: Vector) -> None:
        targets = guide.targets(len(weights))
        self.logarithmic = guide.betas(len(weights)) & (targets > 0)
        by_weight = _LINEAR / np.where(weights != 0, np.abs(weights), 1.0)
        self._scales = np.where(self.logarithmic, targets, by_weight)
        pairs = [pair for pair in guide.alphas_and_betas() if self.logarithmic[pair[1]]]
        self._alphas, self._betas = np.array(pairs, np.intp).reshape(-1, 2).T
        self._shears = targets[self._alphas] / targets[self._betas]

    def _ratios(self, columns: Vector) -> Vector:
        sheared = columns.copy()
        sheared[self._alphas] -= self._shears[:, None] * columns[self._betas]
        return sheared / self._scales[:, None]

    def residuals(self, errors: Vector) -> Vector:
        ratios = self._ratios(errors[:, None])[:, 0]
        return np.where(self.logarithmic, np.log1p(ratios * self.logarithmic), np.arcsinh(ratios))

    def jacobian(self, errors: Vector, jacobian: Vector) -> Vector:
        """Return the derivatives of the residuals, given the errors and theirs."""
        ratios = self._ratios(errors[:, None])
        divisors = np.where(self.logarithmic[:, None], 1 + ratios, np.hypot(1, ratios))
        return self._ratios(jacobian) / divisors


def sizes_of(start: Vector, reach: Vector) -> Vector:
    """Estimate the size of each variable. It is its value, unless that is zero.

    `reach` is the change of each that alone would have as large an effect as is needed. It counts
    only up to the size of the others, since a variable with little effect has a huge one.
    """
    magnitudes = np.abs(start)
    if not magnitudes.any():
        finite = reach[np.isfinite(reach)]
        return np.minimum(reach, 10 * finite.min()) if finite.size else np.ones(len(start))
    return np.where(magnitudes > 0, magnitudes, np.minimum(reach, magnitudes.max()))


def starting_points(
    limits: Limits, sizes: Vector, seed: int, shrinking: int = 5
) -> Iterator[Vector]:
    """Yield random points about the start, the nearer ones first.

    Most keep the signs, since polarities are usually right even where strengths are far off. The
    variables grow together by a random factor, and in one point of every `shrinking` they shrink.
    """
    random, start = np.random.default_rng(seed), limits.start
    room = limits.upper - limits.lower
    is_boxed = room < _FAR_LIMITS * sizes
    spreads = iter(_FIRST_SPREADS)
    for number in count(1):
        spread = next(spreads, 1.0)
        most = min(2.0 ** min(number - 1, 10), _STRONGEST) if spread == 1 else 1.0
        growth = np.minimum(most ** random.random(), np.maximum(room / sizes / 2, 1))
        if number % shrinking == 0:
            growth[:] = _WEAKEST ** -random.random()
        scaled = start * growth * (1 + spread * random.uniform(-1, 1, len(start)))
        shifted = start + spread * growth * sizes * random.normal(size=len(start))
        x = np.where((start == 0) | (number % _FREE_SIGNS == 0), shifted, scaled)
        # On a limit a variable tends to stay, so one that is beyond is drawn anew or mirrored.
        anywhere = limits.lower + room * random.random(len(start))
        x = np.where(is_boxed & (limits.clip(x) != x), anywhere, 2 * limits.clip(x) - x)
        yield limits.clip(x)
