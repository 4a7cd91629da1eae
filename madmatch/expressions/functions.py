"""MAD-X's arithmetic, which never raises: it gives NaN or infinity, and 0 for x/0."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from madmatch.autodiff.dual import Dual, Number, plain

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


def divide(numerator: Number, denominator: Number) -> Number:
    try:
        return numerator / denominator
    except ZeroDivisionError:
        return 0.0


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except OverflowError:
        return -math.inf if base < 0 and exponent % 2 == 1 else math.inf
    except ValueError:
        return math.inf if base == 0 else math.nan


def power(base: Number, exponent: Number) -> Number:
    x, y = plain(base), plain(exponent)
    value = _power(x, y)
    result: Number = value
    if isinstance(base, Dual):
        result = base.chain(value, y and y * _power(x, y - 1))
    if isinstance(exponent, Dual):
        result = result + exponent.chain(0.0, value and value * _logarithm(x))
    return result


def _logarithm(x: float, function: Callable[[float], float] = math.log) -> float:
    return function(x) if x > 0 else -math.inf if x == 0 else math.nan


def _whole(rounding: Callable[[float], int]) -> Callable[[float], float]:
    return lambda x: float(rounding(x)) if math.isfinite(x) else x


def _sinc(x: float) -> float:
    return math.sin(x) / x if x else 1.0


class Function(NamedTuple):
    """A function of one argument. Its derivative, `slope`, takes the argument and the value."""

    value: Callable[[float], float]
    slope: Callable[[float, float], float]

    def __call__(self, argument: Number) -> Number:
        x = plain(argument)
        try:
            value = self.value(x)
        except ValueError:
            value = math.nan
        except OverflowError:
            value = math.copysign(math.inf, x) if self.value is math.sinh else math.inf
        if not isinstance(argument, Dual):
            return value
        try:
            return argument.chain(value, self.slope(x, value))
        except (ArithmeticError, ValueError):
            return argument.trace.loss("a function has no slope here", argument).applied_to(value)


def _flat(x: float, value: float) -> float:
    return 0.0


truncate = Function(_whole(math.trunc), _flat)

FUNCTIONS = {
    "sqrt": Function(math.sqrt, lambda x, y: 0.5 / y),
    "exp": Function(math.exp, lambda x, y: y),
    "log": Function(_logarithm, lambda x, y: 1 / x),
    "log10": Function(lambda x: _logarithm(x, math.log10), lambda x, y: 1 / (x * math.log(10))),
    "sin": Function(math.sin, lambda x, y: math.cos(x)),
    "cos": Function(math.cos, lambda x, y: -math.sin(x)),
    "tan": Function(math.tan, lambda x, y: 1 + y * y),
    "asin": Function(math.asin, lambda x, y: 1 / math.sqrt(1 - x * x)),
    "acos": Function(math.acos, lambda x, y: -1 / math.sqrt(1 - x * x)),
    "atan": Function(math.atan, lambda x, y: 1 / (1 + x * x)),
    "sinh": Function(math.sinh, lambda x, y: math.cosh(x)),
    "cosh": Function(math.cosh, lambda x, y: math.sinh(x)),
    "tanh": Function(math.tanh, lambda x, y: 1 - y * y),
    "sinc": Function(_sinc, lambda x, y: (math.cos(x) - y) / x if abs(x) > 1e-4 else -x / 3),
    "erf": Function(math.erf, lambda x, y: _TWO_OVER_ROOT_PI * math.exp(-x * x)),
    "erfc": Function(math.erfc, lambda x, y: -_TWO_OVER_ROOT_PI * math.exp(-x * x)),
    "abs": Function(abs, lambda x, y: math.copysign(1.0, x)),
    "floor": Function(_whole(math.floor), _flat),
    "ceil": Function(_whole(math.ceil), _flat),
    "round": Function(_whole(round), _flat),
    "frac": Function(lambda x: math.modf(x)[0], lambda x, y: 1.0),
}


def _modulo(a: Number, b: Number) -> Number:
    """Return the remainder of a/b with the sign of `a`, like `frac`."""
    return a - b * truncate(divide(a, b))


def _atan2(y: Number, x: Number) -> Number:
    u, v = plain(x), plain(y)
    return math.atan2(v, u) + divide(u * (y - v) - v * (x - u), u * u + v * v)


# What people expect and MAD-X lacks, with the least and the most arguments of each.
EXTRA_FUNCTIONS: dict[str, tuple[Callable[..., Number], int, float]] = {
    "max": (lambda *numbers: max(numbers, key=plain), 1, math.inf),
    "min": (lambda *numbers: min(numbers, key=plain), 1, math.inf),
    "mod": (_modulo, 2, 2),
    "atan2": (_atan2, 2, 2),
    "sign": (lambda x: float((plain(x) > 0) - (plain(x) < 0)), 1, 1),
}
