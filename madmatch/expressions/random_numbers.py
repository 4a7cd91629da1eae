"""Seeded random numbers, in the same sequence as MAD-X's default generator gives.

That is the subtractive generator xₙ = xₙ₋₅₅ - xₙ₋₂₄ mod 10⁹ of D. E. Knuth, The Art of Computer
Programming, volume 2, section 3.6, with Marsaglia's polar method for the normal distribution.
"""

from __future__ import annotations

import math

_MODULUS = 10**9
_LONG_LAG, _SHORT_LAG = 55, 24
_WARM_UP = 3
_NARROWEST_CUT = 1e-4  # sigmas; below it the distribution is flat to 1e-8 and rejection is slow


class RandomNumbers:
    def __init__(self, seed: int = 123456789) -> None:
        self.draws = 0
        self._state = [0] * _LONG_LAG
        previous, value = abs(seed) % _MODULUS, 1
        self._state[-1] = previous
        for step in range(1, _LONG_LAG):
            self._state[21 * step % _LONG_LAG - 1] = value
            previous, value = value, (previous - value) % _MODULUS
        for _ in range(_WARM_UP):
            self._refill()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RandomNumbers) and vars(self) == vars(other)

    def _refill(self) -> None:
        state = self._state
        for index in range(_LONG_LAG):
            state[index] = (state[index] - state[index - _SHORT_LAG]) % _MODULUS
        self._used = 0

    def uniform(self) -> float:
        if self._used == _LONG_LAG:
            self._refill()
        self._used += 1
        self.draws += 1
        return self._state[self._used - 1] / _MODULUS

    def normal(self) -> float:
        while True:
            u, v = 2 * self.uniform() - 1, 2 * self.uniform() - 1
            if 0 < (radius := u * u + v * v) <= 1:
                return u * math.sqrt(-2 * math.log(radius) / radius)

    def truncated_normal(self, cut: float) -> float:
        """Draw a normal number within `cut` sigmas. A `cut` that is not positive cuts nothing."""
        if 0 < cut < _NARROWEST_CUT:
            return cut * (2 * self.uniform() - 1)
        value = self.normal()
        while 0 < cut < abs(value):
            value = self.normal()
        return value
