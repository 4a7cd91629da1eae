"""The Faddeeva function w(z) = exp(-z²)·erfc(-i·z), in a form that numba can compile.

SciPy's `wofz` cannot be called from cached code. This is the rational series of J. A. C. Weideman,
SIAM J. Numer. Anal. 31 (1994) 1497, which holds to round-off in the upper half-plane.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.physics.elements.stepping import Real, compilable

_TERMS = 40
_POLE = math.sqrt(_TERMS / math.sqrt(2))


def _coefficients() -> tuple[float, ...]:
    """Return the cosine coefficients of (L² + t²)·exp(-t²) with t = L·tan(θ/2), highest first."""
    angles = np.arange(1 - 2 * _TERMS, 2 * _TERMS) * math.pi / (2 * _TERMS)
    t = _POLE * np.tan(angles / 2)
    samples = (_POLE**2 + t**2) * np.exp(-np.minimum(t**2, 700))
    waves = np.cos(np.outer(np.arange(_TERMS, 0, -1), angles))
    return tuple(((waves * samples).sum(axis=1) / (4 * _TERMS)).tolist())


_COEFFICIENTS = _coefficients()


@compilable
def faddeeva(z: Real) -> Real:
    inverse = 1 / (_POLE - 1j * z)
    ratio, total = (_POLE + 1j * z) * inverse, 0 * z
    for coefficient in _COEFFICIENTS:
        total = total * ratio + coefficient
    return (2 * total * inverse + 1 / math.sqrt(math.pi)) * inverse
