"""The coupling parameters of Edwards and Teng, from Ripken's functions alone.

The formulas are those of Lebedev and Bogacz (JINST 5, P10010). They leave two things open, which
are settled here as in PTC, and not from the eigenvectors:

- The share u of a mode that lies in the other plane is a root of a quadratic. The one with the
  plus sign is taken if it lies between 0 and 1.
- The two coupling phases are taken between 0 and π.

So `twiss` and `ptc_twiss` may differ in betx where u is negative, and in r11 … r22.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from madmatch.autodiff.power_series import Series, arctan2
from madmatch.physics.normal_form.linear import ripken


def _where(condition: np.ndarray, chosen: Series, other: Series) -> Series:
    return Series(chosen.algebra, np.where(condition, chosen.coefficients, other.coefficients))


class EdwardsTeng:
    def __init__(self, frames: Series, has_third_mode: bool, momentum: Series) -> None:
        """`frames` is a batch of matrices from normalised coordinates.

        As in PTC, the terms in α are scaled by the relative `momentum`.
        """
        pairs = (0, 0), (0, 1), (2, 0), (2, 1)
        self._betas = b11, b12, b21, b22 = [ripken(frames, row, row, mode) for row, mode in pairs]
        self._alphas = a11, a12, a21, a22 = [
            -ripken(frames, row, row + 1, mode) for row, mode in pairs
        ]
        self._ratios = kx, ky = (b12 / b11) ** 0.5, (b21 / b22) ** 0.5
        self._slopes = ax, ay = (kx * a11 - a12 / kx) * momentum, (ky * a22 - a21 / ky) * momentum
        self._is_coupled = (b12.value > 0) & (b21.value > 0)

        product = b12 * b21 / (b11 * b22)
        true = frames[:, 2, 0] * frames[:, 3, 1] - frames[:, 2, 1] * frames[:, 3, 0]
        middle = -product / (1 - product)
        # With two modes on momentum, one root is known, which avoids a quotient that is often 0/0.
        spread = (true - middle) * np.sign((true - middle).value * (1 - product.value))
        if has_third_mode or (momentum - 1).coefficients.any():
            square = product * (1 + (ax * ax - ay * ay) / (kx * kx - ky * ky) * (1 - product))
            spread = _where(np.isfinite(square.value), square**0.5 / (1 - product), spread)
        first = middle + spread
        share = _where((first.value >= 0) & (first.value < 1), first, middle - spread)
        self.share = _where(self._is_coupled & np.isfinite(share.value), share, 0 * true)

    @cached_property
    def coupling(self) -> dict[str, Series]:
        (b11, b12, b21, b22), (_, a12, a21, a22) = self._betas, self._alphas
        (kx, ky), (ax, ay), u, rest = self._ratios, self._slopes, self.share, 1 - self.share

        def phase(sign: int) -> Series:
            above = ax + (kx * rest + sign * u / kx) * 1j
            turn = above / (ay - (ky * rest + sign * u / ky) * (sign * 1j))
            angle = arctan2(turn.imag, turn.real)
            return angle * np.sign(angle.value)

        first, second = np.pi - (phase(1) + phase(-1)) / 2, (phase(-1) - phase(1)) / 2
        sine, cosine = np.sin(second), np.cos(second)
        terms = {
            "r11": (b22 / b12) ** 0.5 * (a12 * sine + u * cosine),
            "r12": -((b11 * b21) ** 0.5) * np.sin(first),
            "r21": ((a12 * rest - a22 * u) * cosine - (u * rest + a12 * a22) * sine)
            / (b12 * b22) ** 0.5,
            "r22": (b11 / b21) ** 0.5 * (u * np.cos(first) + a21 * np.sin(first)),
        }
        return {name: _where(self._is_coupled, term / rest, 0 * u) for name, term in terms.items()}
