"""Truncated power series, as numbers that ordinary formulas accept.

A formula that is given the series a + x in place of the number a returns its own Taylor expansion
about a. Sums and products follow those of polynomials, with every term above the order dropped. A
function of a series is its Taylor series about the constant term, and that sum ends, because a
series without a constant term vanishes when raised beyond the order.

One `Series` is a whole array of series, which broadcasts like a NumPy array. The first axis of its
coefficients runs over the monomials, so that every operation is a few NumPy calls on long rows.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from math import factorial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from madmatch.autodiff.monomials import Algebra, ProductTable

Coefficients: TypeAlias = NDArray[Any]  # real or complex
Operand: TypeAlias = "Series | Coefficients | complex"


class Series:
    __slots__ = ("algebra", "coefficients")

    def __init__(self, algebra: Algebra, coefficients: Coefficients) -> None:
        self.algebra, self.coefficients = algebra, coefficients

    @classmethod
    def constant(cls, algebra: Algebra, values: Coefficients | complex) -> Series:
        values = np.asarray(values)
        coefficients = np.zeros((algebra.size, *values.shape), np.result_type(values, float))
        coefficients[0] = values
        return cls(algebra, coefficients)

    @classmethod
    def of_blocks(cls, algebra: Algebra, blocks: Coefficients) -> Series:
        return cls(algebra, blocks.reshape(algebra.size, *blocks.shape[2:]))

    @property
    def blocks(self) -> Coefficients:
        """The coefficients with two leading axes: the value and its derivatives, and monomials."""
        return self.coefficients.reshape(1 + self.algebra.parameters, -1, *self.shape)

    @property
    def value(self) -> Coefficients:
        """The constant terms."""
        constants: Coefficients = self.coefficients[0]
        return constants

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    def _like(self, coefficients: Coefficients) -> Series:
        return Series(self.algebra, coefficients)

    def __getitem__(self, index: Any) -> Series:
        index = index if type(index) is tuple else (index,)
        return self._like(self.coefficients[(slice(None), *index)])

    def __setitem__(self, index: Any, other: Series) -> None:
        index = (slice(None), *(index if type(index) is tuple else (index,)))
        self.coefficients[index] = _padded(other.coefficients, self.coefficients[index].ndim)

    def __iter__(self) -> Iterator[Series]:
        return (self[index] for index in range(self.shape[0]))

    def take(self, indices: NDArray[np.intp], axis: int) -> Series:
        """Like indexing with an array, but the result is contiguous, and so faster to work on."""
        return self._like(self.coefficients.take(indices, axis + (axis >= 0)))

    def copy(self) -> Series:
        return self._like(self.coefficients.copy())

    def sum(self, axis: int) -> Series:
        return self._like(self.coefficients.sum(axis + (axis >= 0)))

    def swapaxes(self, first: int, second: int) -> Series:
        return self._like(self.coefficients.swapaxes(first + (first >= 0), second + (second >= 0)))

    @property
    def real(self) -> Series:
        return self._like(self.coefficients.real)

    @property
    def imag(self) -> Series:
        return self._like(self.coefficients.imag)

    def conj(self) -> Series:
        return self._like(self.coefficients.conj())

    def to(self, algebra: Algebra) -> Series:
        """Convert to another size. The terms that it lacks are dropped, and new ones are 0."""
        own = self.algebra
        if algebra is own:
            return self
        shared = min(own.variables, algebra.variables)
        kept = (own.degrees <= algebra.order) & ~own.exponents[:, shared:].any(axis=1)
        exponents = np.zeros((kept.sum(), algebra.variables), np.intp)
        exponents[:, :shared] = own.exponents[kept, :shared]
        size = 1 + algebra.parameters, algebra.monomials
        blocks, count = np.zeros(size + self.shape, self.value.dtype), 1 + own.parameters
        blocks[:count, algebra.indices(exponents)] = self.blocks[: size[0], kept]
        return Series.of_blocks(algebra, blocks)

    def coefficient(self, exponents: Any) -> Series:
        """Pick terms by their exponents, as series that depend on the parameters alone."""
        picked = self.blocks[:, self.algebra.indices(exponents)]
        return Series(self.algebra.resized(variables=0, order=0), picked)

    def weighted(self, weights: ArrayLike) -> Series:
        """Multiply the terms by one weight for each monomial, such as a mask."""
        weights = np.asarray(weights)
        weights = weights.reshape(weights.shape + (1,) * (self.coefficients.ndim - weights.ndim))
        return Series.of_blocks(self.algebra, self.blocks * weights)

    def derivative(self, variable: int) -> Series:
        algebra, blocks = self.algebra, np.zeros_like(self.blocks)
        powers = algebra.exponents[:, variable]
        lowered = algebra.exponents[powers > 0] - (np.arange(algebra.variables) == variable)
        blocks[:, algebra.indices(lowered)] = self.weighted(powers).blocks[:, powers > 0]
        return Series.of_blocks(algebra, blocks)

    def __neg__(self) -> Series:
        return Series(self.algebra, -self.coefficients)

    def __add__(self, other: Operand) -> Series:
        own = self.coefficients
        if type(other) is Series:
            return Series(self.algebra, operator.add(*_aligned(own, other.coefficients)))
        first = own[0] + other
        if first.shape != own.shape[1:] or first.dtype != own.dtype:
            own = _padded(own, first.ndim + 1) + np.zeros_like(first)
        else:
            own = own.copy()
        own[0] = first
        return Series(self.algebra, own)

    def __sub__(self, other: Operand) -> Series:
        if type(other) is Series:
            return self._like(operator.sub(*_aligned(self.coefficients, other.coefficients)))
        return self + -other

    def __rsub__(self, other: Operand) -> Series:
        return -self + other

    def __mul__(self, other: Operand) -> Series:
        if type(other) is Series:
            return self.times(other, self.algebra.product_table())
        own = _padded(self.coefficients, getattr(other, "ndim", 0) + 1)
        return Series(self.algebra, own * other)

    __radd__, __rmul__ = __add__, __mul__

    def times(self, other: Series, table: ProductTable, multiply: Any = np.multiply) -> Series:
        left, right = _aligned(self.coefficients, other.coefficients)
        terms = multiply(left.take(table.left, 0), right.take(table.right, 0))
        start = table.layers[0]
        for size in table.layers[1:]:
            terms[:size] += terms[start : start + size]
            start += size
        if table.sources is not None:
            return Series(self.algebra, terms.take(table.sources, 0))
        product = np.zeros((self.algebra.size, *terms.shape[1:]), terms.dtype)
        product[table.targets] = terms[: table.layers[0]]
        return Series(self.algebra, product)

    def __matmul__(self, other: Series | Coefficients) -> Series:
        """Multiply matrices of series, which are the last two axes."""
        if isinstance(other, Series):
            return self.times(other, self.algebra.product_table(), np.matmul)
        return self._like(_padded(self.coefficients, other.ndim + 1) @ other)

    def __rmatmul__(self, other: Coefficients) -> Series:
        return self._like(other @ _padded(self.coefficients, other.ndim + 1))

    def __truediv__(self, other: Operand) -> Series:
        return self * (1 / other)

    def __rtruediv__(self, other: Operand) -> Series:
        return self**-1 * other

    def __pow__(self, exponent: float) -> Series:
        if isinstance(exponent, int) and exponent > 0:
            return self if exponent == 1 else self * self ** (exponent - 1)
        taylor = [self.value ** float(exponent)]
        for degree in range(self.algebra.nilpotency):
            taylor.append(taylor[-1] * ((exponent - degree) / (degree + 1)) / self.value)
        return self.expanded(taylor)

    def expanded(self, taylor: Sequence[Coefficients]) -> Series:
        """Apply the function that has these Taylor coefficients at the constant term."""
        if len(taylor) == 1:
            return Series.constant(self.algebra, taylor[0])
        rest = self.copy()
        rest.coefficients[0] = 0
        total = rest * taylor[-1]
        for coefficient in taylor[-2:0:-1]:
            total.coefficients[0] = coefficient
            total = total * rest
        total.coefficients[0] = taylor[0]
        return total

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or options:
            return NotImplemented
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*inputs)
        if name not in _OPERATORS:
            return NotImplemented
        if inputs[0] is self:
            return getattr(self, f"__{_OPERATORS[name]}__")(*inputs[1:])
        return getattr(self, f"__r{_OPERATORS[name]}__")(inputs[0])


def _padded(coefficients: Coefficients, dimensions: int) -> Coefficients:
    missing = dimensions - coefficients.ndim
    return coefficients if missing <= 0 else coefficients[(slice(None),) + (None,) * missing]


def _aligned(left: Coefficients, right: Coefficients) -> tuple[Coefficients, Coefficients]:
    if left.ndim == right.ndim:
        return left, right
    return _padded(left, right.ndim), _padded(right, left.ndim)


def stack(rows: Sequence[Series], axis: int = 0) -> Series:
    return Series(rows[0].algebra, np.stack([row.coefficients for row in rows], axis + (axis >= 0)))


def concatenate(rows: Sequence[Series], axis: int = 0) -> Series:
    joined = np.concatenate([row.coefficients for row in rows], axis + (axis >= 0))
    return Series(rows[0].algebra, joined)


def inverse(matrix: Series) -> Series:
    """Invert a matrix of series. Each step of Newton's method doubles the orders that are right."""
    result = Series.constant(matrix.algebra, np.linalg.inv(matrix.value))
    for _ in range(matrix.algebra.nilpotency.bit_length()):
        result = 2 * result - result @ matrix @ result
    return result


def _cyclic(series: Series, *derivatives: Coefficients) -> Series:
    """Apply a function whose derivatives repeat."""
    degrees = range(series.algebra.nilpotency + 1)
    return series.expanded([derivatives[n % len(derivatives)] / factorial(n) for n in degrees])


def _sin(series: Series) -> Series:
    sine, cosine = np.sin(series.value), np.cos(series.value)
    return _cyclic(series, sine, cosine, -sine, -cosine)


def _cos(series: Series) -> Series:
    sine, cosine = np.sin(series.value), np.cos(series.value)
    return _cyclic(series, cosine, -sine, -cosine, sine)


def _integral(series: Series, value: Coefficients, sign: float, power: float) -> Series:
    """Apply the function that has this value, and (1 + sign·u²)^power as its derivative."""
    at = series.value
    base, slope = 1 + sign * at * at, 2 * sign * at
    taylor, before, term = [value], 0 * at, base**power
    for n in range(1, series.algebra.nilpotency + 1):
        taylor.append(term / n)
        following = (power - n + 1) * slope * term + (2 * power - n + 2) * sign * before
        before, term = term, following / (n * base)
    return series.expanded(taylor)


def _log(series: Series) -> Series:
    degrees = range(1, series.algebra.nilpotency + 1)
    return series.expanded([np.log(series.value), *(-((-series.value) ** -n) / n for n in degrees)])


def arctan2(y: Series, x: Series) -> Series:
    angle = np.arctan2(y.value, x.value)
    tangent = (y * x.value - x * y.value) / (x * x.value + y * y.value)
    return _integral(tangent, angle, 1, -1)


_OPERATORS = {
    "add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "matmul": "matmul",
    "negative": "neg",
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., Series]] = {
    "sqrt": lambda series: series**0.5,
    "exp": lambda series: _cyclic(series, np.exp(series.value)),
    "log": _log,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda series: _sin(series) / _cos(series),
    "sinh": lambda series: _cyclic(series, np.sinh(series.value), np.cosh(series.value)),
    "cosh": lambda series: _cyclic(series, np.cosh(series.value), np.sinh(series.value)),
    "arcsin": lambda series: _integral(series, np.arcsin(series.value), -1, -0.5),
    "arctan": lambda series: _integral(series, np.arctan(series.value), 1, -1),
    "arctan2": arctan2,
}
