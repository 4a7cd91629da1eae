"""The monomials of a truncated power series, and the tables by which two series multiply.

A series in n variables keeps the monomials up to a total degree, its order. They are sorted by
degree, so a lower order is a prefix. The series may also depend on k parameters, to first order
and whatever its degree in the variables. Its coefficients are then k + 1 blocks of monomials: the
values, and their derivatives by each parameter.

A product table lists each pair of coefficients whose product is kept. The pairs are arranged in
layers, each of which adds at most one term to every coefficient of the result. A product is thus
two gathers, one multiplication and a few additions of contiguous slices, for a whole batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.intp]


class ProductTable(NamedTuple):
    left: Indices
    right: Indices
    layers: tuple[int, ...]  # their sizes, which never grow
    targets: Indices  # the coefficients that the first layer stands for
    sources: Indices | None  # the inverse of `targets`, if those are all the coefficients


def bytes_needed(variables: int, order: int, parameters: int = 0) -> int:
    """Estimate the memory that it takes to compose two maps of this size."""
    monomials, pairs = comb(variables + order, order), comb(2 * variables + order, order)
    return 8 * (6 * monomials**2 + 12 * pairs) * (1 + 2 * parameters)


class Algebra:
    """The series of one size. `algebra` gives the one instance of each."""

    def __init__(self, variables: int, order: int, parameters: int) -> None:
        self.variables, self.order, self.parameters = variables, order, parameters
        self._factors = [
            factors
            for degree in range(order + 1)
            for factors in combinations_with_replacement(range(variables), degree)
        ]
        self.monomials = len(self._factors)
        self.size = self.monomials * (1 + parameters)
        self.exponents: Indices = np.array(
            [[factors.count(each) for each in range(variables)] for factors in self._factors],
            np.intp,
        )
        self.degrees: Indices = self.exponents.sum(axis=1)
        self.starts: list[int] = self.degrees.searchsorted(np.arange(order + 2)).tolist()
        self._digits = (order + 1) ** np.arange(variables)
        self._codes = self.exponents @ self._digits
        self._by_code = self._codes.argsort()
        self._tables: dict[tuple[int, int], ProductTable] = {}

    @property
    def nilpotency(self) -> int:
        """The highest power of a series without a constant that is not zero."""
        return self.order + bool(self.parameters)

    def resized(self, *, order: int | None = None, variables: int | None = None) -> Algebra:
        return algebra(
            self.variables if variables is None else variables,
            self.order if order is None else order,
            self.parameters,
        )

    def indices(self, exponents: Indices | Sequence[int]) -> Indices:
        """Find monomials by their exponents, which lie along the last axis."""
        return self._find(np.asarray(exponents, np.intp) @ self._digits)

    def _find(self, codes: Indices) -> Indices:
        return self._by_code[self._codes.searchsorted(codes, sorter=self._by_code)]

    @cached_property
    def factorisation(self) -> tuple[Indices, Indices]:
        """For each monomial but the first, an earlier one and the variable that it lacks."""
        last = np.array([factors[-1] for factors in self._factors[1:]], np.intp)
        return self._find(self._codes[1:] - self._digits[last]), last

    def product_table(self, left_degree: int = 0, right_degree: int = 0) -> ProductTable:
        """Return the table for factors that have no terms below these degrees."""
        if (left_degree, right_degree) not in self._tables:
            self._tables[left_degree, right_degree] = self._table(left_degree, right_degree)
        return self._tables[left_degree, right_degree]

    def _table(self, left_degree: int, right_degree: int) -> ProductTable:
        starts = self.starts
        grids = [
            np.mgrid[
                starts[degree] : starts[degree + 1],
                starts[right_degree] : starts[self.order - degree + 1],
            ].reshape(2, -1)
            for degree in range(left_degree, self.order - right_degree + 1)
        ]
        left, right = np.hstack(grids)
        plain = np.stack([left, right, self._find(self._codes[left] + self._codes[right])])
        shifts = [(0, 0, 0)]
        for block in range(self.monomials, self.size, self.monomials):
            shifts += [(block, 0, block), (0, block, block)]
        left, right, target = np.hstack([plain + np.array(shift)[:, None] for shift in shifts])

        counts = np.bincount(target, minlength=self.size)
        targets = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        by_target, first = target.argsort(kind="stable"), (counts.cumsum() - counts)[targets]
        layers = tuple(int((counts > layer).sum()) for layer in range(counts.max()))
        pairs = by_target[np.hstack([first[:size] + layer for layer, size in enumerate(layers)])]
        sources = targets.argsort() if len(targets) == self.size else None
        return ProductTable(left[pairs], right[pairs], layers, targets, sources)


@cache
def algebra(variables: int, order: int, parameters: int, /) -> Algebra:
    return Algebra(variables, order, parameters)
