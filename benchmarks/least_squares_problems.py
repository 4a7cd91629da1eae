"""The test problems of Moré, Garbow and Hillstrom, "Testing Unconstrained Optimization Software".

That is ACM Transactions on Mathematical Software 7 (1981) 17. The numbers are the paper's, and so
are the data, the standard starts and the least sums of squares.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import arange, array, concatenate, cos, exp, sin, sqrt
from numpy.typing import NDArray

Vector = NDArray[np.float64]


class Problem(NamedTuple):
    name: str
    residuals: Callable[[Vector], Any]
    start: Sequence[float] | Vector
    least: float = 0.0  # the sum of squares at the global minimum


def _numbers(text: str) -> Vector:
    return array(text.split(), float)


_BARD = _numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
_GAUSSIAN = _numbers(""".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989 .3521 .2420 .1295 .0540
    .0175 .0044 .0009""")
_MEYER = _numbers("""34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820
    3307 2872""")
_KOWALIK_Y = _numbers(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
_KOWALIK_U = _numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
_OSBORNE_1 = _numbers(""".844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628
    .603 .580 .558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406""")
_OSBORNE_2 = _numbers("""1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655
    .616 .606 .602 .626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395
    .375 .372 .391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 .591 .559
    .597 .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054""")


def _rosenbrock(x: Vector) -> Any:
    return concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _freudenstein_roth(x: Vector) -> Any:
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def _powell_badly_scaled(x: Vector) -> Any:
    return [1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001]


def _brown_badly_scaled(x: Vector) -> Any:
    return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


def _beale(x: Vector) -> Any:
    return array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** arange(1, 4))


def _jennrich_sampson(x: Vector) -> Any:
    i = arange(1, 11)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def _helical_valley(x: Vector) -> Any:
    angle = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * angle), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


def _bard(x: Vector) -> Any:
    u = arange(1, 16)
    return _BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def _gaussian(x: Vector) -> Any:
    return x[0] * exp(-x[1] * ((8 - arange(1, 16)) / 2 - x[2]) ** 2 / 2) - _GAUSSIAN


def _meyer(x: Vector) -> Any:
    return x[0] * exp(x[1] / (45 + 5 * arange(1, 17) + x[2])) - _MEYER


def _gulf(x: Vector) -> Any:
    t = arange(1, 11) / 100
    return exp(-(np.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def _box(x: Vector) -> Any:
    t = arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def _powell_singular(x: Vector) -> Any:
    a, b, c, d = x.reshape(-1, 4).T
    return concatenate([a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2])


def _wood(x: Vector) -> Any:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c]
    return [*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)]


def _kowalik_osborne(x: Vector) -> Any:
    u = _KOWALIK_U
    return _KOWALIK_Y - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def _brown_dennis(x: Vector) -> Any:
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def _osborne_1(x: Vector) -> Any:
    t = 10 * arange(33)
    return _OSBORNE_1 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def _biggs(x: Vector) -> Any:
    t = arange(1, 14) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def _osborne_2(x: Vector) -> Any:
    t = arange(65) / 10
    peaks = exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return _OSBORNE_2 - x[0] * exp(-t * x[4]) - peaks


def _watson(x: Vector) -> Any:
    powers = (arange(1, 30)[:, None] / 29) ** arange(len(x))
    slopes = powers[:, :-1] @ (arange(1, len(x)) * x[1:])
    return [*(slopes - (powers @ x) ** 2 - 1), x[0], x[1] - x[0] ** 2 - 1]


def _penalty_1(x: Vector) -> Any:
    return [*(sqrt(1e-5) * (x - 1)), x @ x - 0.25]


def _penalty_2(x: Vector) -> Any:
    i, grown = arange(2, len(x) + 1), exp(x / 10)
    pairs = grown[1:] + grown[:-1] - exp(i / 10) - exp((i - 1) / 10)
    small = sqrt(1e-5) * concatenate([pairs, grown[1:] - exp(-0.1)])
    return [x[0] - 0.2, *small, arange(len(x), 0, -1) @ x**2 - 1]


def _variably_dimensioned(x: Vector) -> Any:
    total = arange(1, len(x) + 1) @ (x - 1)
    return [*(x - 1), total, total**2]


def _trigonometric(x: Vector) -> Any:
    return len(x) - cos(x).sum() + arange(1, len(x) + 1) * (1 - cos(x)) - sin(x)


def _brown_almost_linear(x: Vector) -> Any:
    return [*(x[:-1] + x.sum() - len(x) - 1), x.prod() - 1]


_T = arange(1, 11) / 11


def _boundary_value(x: Vector) -> Any:
    padded = np.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + (x + _T + 1) ** 3 / (2 * 11**2)


def _integral_equation(x: Vector) -> Any:
    kernel = np.minimum.outer(_T, _T) * (1 - np.maximum.outer(_T, _T))
    return x + kernel @ (x + _T + 1) ** 3 / 22


def _broyden_tridiagonal(x: Vector) -> Any:
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _broyden_banded(x: Vector) -> Any:
    band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def _linear_full_rank(x: Vector) -> Any:
    return np.pad(x, (0, 10 - len(x))) - x.sum() / 5 - 1


def _linear_rank_1(x: Vector) -> Any:
    return arange(1, 11) * (arange(1, len(x) + 1) @ x) - 1


def _linear_rank_1_with_zeros(x: Vector) -> Any:
    return np.pad(arange(1, 9), 1) * (arange(2, len(x)) @ x[1:-1]) - 1


def _chebyquad(x: Vector) -> Any:
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)
    return [mean + (0 if i % 2 else 1 / (i * i - 1)) for i, mean in enumerate(means) if i]


PROBLEMS = [
    Problem("1 Rosenbrock", _rosenbrock, [-1.2, 1]),
    Problem("2 Freudenstein and Roth", _freudenstein_roth, [0.5, -2]),
    Problem("3 Powell badly scaled", _powell_badly_scaled, [0, 1]),
    Problem("4 Brown badly scaled", _brown_badly_scaled, [1, 1]),
    Problem("5 Beale", _beale, [1, 1]),
    Problem("6 Jennrich and Sampson", _jennrich_sampson, [0.3, 0.4], 124.362),
    Problem("7 Helical valley", _helical_valley, [-1, 0, 0]),
    Problem("8 Bard", _bard, [1, 1, 1], 8.21487e-3),
    Problem("9 Gaussian", _gaussian, [0.4, 1, 0], 1.12793e-8),
    Problem("10 Meyer", _meyer, [0.02, 4000, 250], 87.9458),
    Problem("11 Gulf", _gulf, [5, 2.5, 0.15]),
    Problem("12 Box", _box, [0, 10, 20]),
    Problem("13 Powell singular", _powell_singular, [3, -1, 0, 1]),
    Problem("14 Wood", _wood, [-3, -1, -3, -1]),
    Problem("15 Kowalik and Osborne", _kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
    Problem("16 Brown and Dennis", _brown_dennis, [25, 5, -5, -1], 85822.2),
    Problem("17 Osborne 1", _osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
    Problem("18 Biggs EXP6", _biggs, [1, 2, 1, 1, 1, 1]),
    Problem("19 Osborne 2", _osborne_2, _numbers("1.3 .65 .65 .7 .6 3 5 7 2 4.5 5.5"), 4.01377e-2),
    Problem("20 Watson", _watson, [0] * 9, 1.39976e-6),
    Problem("21 Extended Rosenbrock", _rosenbrock, [-1.2, 1] * 5),
    Problem("22 Extended Powell singular", _powell_singular, [3, -1, 0, 1] * 3),
    Problem("23 Penalty I", _penalty_1, range(1, 11), 7.08765e-5),
    Problem("24 Penalty II", _penalty_2, [0.5] * 10, 2.93660e-4),
    Problem("25 Variably dimensioned", _variably_dimensioned, 1 - arange(1, 11) / 10),
    Problem("26 Trigonometric", _trigonometric, [0.1] * 10),
    Problem("27 Brown almost-linear", _brown_almost_linear, [0.5] * 10),
    Problem("28 Discrete boundary value", _boundary_value, _T * (_T - 1)),
    Problem("29 Discrete integral equation", _integral_equation, _T * (_T - 1)),
    Problem("30 Broyden tridiagonal", _broyden_tridiagonal, [-1] * 10),
    Problem("31 Broyden banded", _broyden_banded, [-1] * 10),
    Problem("32 Linear, full rank", _linear_full_rank, [1] * 5, 5),
    Problem("33 Linear, rank 1", _linear_rank_1, [1] * 5, 15 / 7),
    Problem("34 Linear, rank 1 with zeros", _linear_rank_1_with_zeros, [1] * 5, 62 / 17),
    Problem("35 Chebyquad", _chebyquad, arange(1, 9) / 9, 3.51687e-3),
]
