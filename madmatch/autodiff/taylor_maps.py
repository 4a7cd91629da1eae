"""Taylor maps: vectors of power series that take the origin to itself.

A map is a `Series` whose first axis runs over the coordinates, and further axes make a batch of
maps. It may have more coordinates than variables. Nothing depends on those further coordinates, as
on the time of flight without cavities, so the map holds only their increase.

To compose two maps, all monomials of the inner one are built up degree by degree. The outer map is
a linear combination of them, so the rest is one product of matrices. Since composition is
associative, a long chain is composed pairwise, in a logarithmic number of batched steps.
"""

from __future__ import annotations

import numpy as np

from madmatch.autodiff import power_series
from madmatch.autodiff.monomials import Algebra, Indices
from madmatch.autodiff.monomials import algebra as algebra_of
from madmatch.autodiff.power_series import Coefficients, Series, concatenate, stack

_CHUNK = 400_000  # numbers in the monomials of one batch, which should stay in the cache


def identity(algebra: Algebra, coordinates: int | None = None) -> Series:
    return linear_map(algebra, np.eye(coordinates or algebra.variables, algebra.variables))


def linear_map(algebra: Algebra, matrix: Series | Coefficients) -> Series:
    """Make the map of a matrix, whose entries may depend on the parameters."""
    entries = matrix.coefficients if isinstance(matrix, Series) else matrix[None]
    shape = 1 + algebra.parameters, algebra.monomials, entries.shape[1]
    blocks = np.zeros(shape, entries.dtype)
    if algebra.order:
        blocks[: len(entries), 1 : 1 + entries.shape[2]] = entries.swapaxes(1, 2)
    return Series.of_blocks(algebra, blocks)


def identity_like(maps: Series) -> Series:
    """Return the identity, in a shape that broadcasts against these maps."""
    return identity(maps.algebra)[(slice(None), *[None] * (len(maps.shape) - 1))]


def matrix_of(maps: Series) -> Series:
    """Return the linear parts, with the batch first and then the rows and the columns."""
    linear = maps.blocks[:, 1 : 1 + maps.algebra.variables]
    scalars = maps.algebra.resized(variables=0, order=0)
    return Series(scalars, np.moveaxis(linear, (2, 1), (-2, -1)))


def substitute(outer: Series, inner: Series) -> Series:
    """Evaluate the series `outer` at the map `inner`, which may have other variables.

    Both have one leading axis. Any second axis is a batch, whose size may be 1 in either.
    """
    if len(outer.shape) == 1:
        return substitute(outer[:, None], inner[:, None])[:, 0]
    count = max(outer.shape[1], inner.shape[1])
    chunk = max(1, _CHUNK // (outer.algebra.monomials * inner.algebra.size))
    if inner.shape[1] > chunk:
        parts = [slice(start, start + chunk) for start in range(0, count, chunk)]
        outers = [outer[:, part] if outer.shape[1] > 1 else outer for part in parts]
        return concatenate(list(map(substitute, outers, (inner[:, part] for part in parts))), 1)
    monomials = _monomials(outer.algebra, inner).blocks.transpose(0, 3, 1, 2)
    weights = outer.blocks.transpose(0, 3, 1, 2)
    monomials, weights = np.ascontiguousarray(monomials), np.ascontiguousarray(weights)
    result = monomials @ weights[0]
    if len(weights) > 1:
        result[1:] += monomials[0] @ weights[1:]
    return Series.of_blocks(inner.algebra, result.transpose(0, 2, 3, 1))


def _monomials(outer: Algebra, inner: Series) -> Series:
    algebra, (earlier, last) = inner.algebra, outer.factorisation
    shape = algebra.size, outer.monomials, inner.shape[1]
    monomials = Series(algebra, np.zeros(shape, inner.coefficients.dtype))
    monomials.coefficients[0, 0] = 1
    monomials[1 : 1 + outer.variables] = inner[: outer.variables]
    for degree in range(2, min(outer.order, algebra.order) + 1):
        table = algebra.product_table(degree - 1, 1)
        step, end = max(1, _CHUNK // (len(table.left) * shape[2])), outer.starts[degree + 1]
        for start in range(outer.starts[degree], end, step):
            stop = min(start + step, end)
            lower = monomials.take(earlier[start - 1 : stop - 1], 0)
            monomials[start:stop] = lower.times(inner.take(last[start - 1 : stop - 1], 0), table)
    return monomials


def compose(outer: Series, inner: Series) -> Series:
    """Return the map that applies `inner` and then `outer`."""
    result, variables = substitute(outer, inner), outer.algebra.variables
    if min(outer.shape[0], inner.shape[0]) > variables:
        result[variables:] = result[variables:] + inner[variables:]
    return result


def inverse(forward: Series) -> Series:
    """Invert a map that has as many coordinates as variables. Each pass gains an order."""
    algebra = forward.algebra
    undo = power_series.inverse(matrix_of(forward))
    first = linear_map(algebra, undo)
    nonlinear = substitute(first, forward.weighted(algebra.degrees > 1))
    result = first
    for _ in range(1, algebra.order):
        result = first - substitute(nonlinear, result)
    return result


def chain(maps: Series, sequence: Indices) -> Series:
    """Compose the maps of a batch in the given sequence. Equal pairs are composed only once."""
    while len(sequence) > 1:
        maps, sequence = _paired(maps, sequence)
    return maps[:, int(sequence[0])]


def _paired(maps: Series, sequence: Indices) -> tuple[Series, Indices]:
    count, even = maps.shape[1], len(sequence) // 2 * 2
    pairs, shorter = np.unique(sequence[:even:2] * count + sequence[1:even:2], return_inverse=True)
    joined = _joined(maps, pairs % count, pairs // count)
    if even == len(sequence):
        return joined, shorter
    return concatenate([joined, maps[:, sequence[-1:]]], 1), np.append(shorter, len(pairs))


def _joined(maps: Series, outer: Indices, inner: Indices) -> Series:
    """Compose pairs from a batch. Those that no parameter acts on are cheaper without any."""
    algebra = maps.algebra
    varied = np.flatnonzero(maps.blocks[1:].any(axis=(0, 1, 2)))
    is_varied = np.isin(outer, varied) | np.isin(inner, varied)
    if is_varied.all() or not algebra.parameters:
        return compose(maps.take(outer, 1), maps.take(inner, 1))
    result = Series(algebra, np.zeros((algebra.size, maps.shape[0], len(outer))))
    plain = Series(algebra_of(algebra.variables, algebra.order, 0), maps.blocks[0])
    for source, chosen in ((plain, ~is_varied), (maps, is_varied)):
        if chosen.any():
            joined = compose(source.take(outer[chosen], 1), source.take(inner[chosen], 1))
            result.coefficients[: source.algebra.size, :, chosen] = joined.coefficients
    return result


def running(maps: Series, sequence: Indices, wanted: Indices) -> Series:
    """Return the compositions of the first n maps of the sequence, for each n in `wanted`."""
    counts, places = np.unique(wanted, return_inverse=True)
    if not counts.any():
        return stack([identity(maps.algebra, maps.shape[0])], 1)[:, places]
    if len(sequence) == 1:
        result = running(maps, sequence, 0 * counts)
    else:
        result = running(*_paired(maps, sequence), counts // 2)
    odd = np.flatnonzero(counts % 2)
    if len(odd):
        result[:, odd] = compose(maps[:, sequence[counts[odd] - 1]], result[:, odd])
    return result[:, places]


def along(field: Series, functions: Series) -> Series:
    """Differentiate functions along a vector field."""
    terms = [field[index] * functions.derivative(index) for index in range(field.shape[0])]
    return stack(terms).sum(0)


def flow(field: Series) -> Series:
    """Return the map that follows, for unit time, a vector field without linear terms."""
    term = total = identity_like(field)
    for count in range(1, field.algebra.order):
        term = along(field, term) / count
        if not term.coefficients.any():
            break
        total = total + term
    return total


def logarithm(near_identity: Series) -> Series:
    """Return the vector field whose `flow` is this map, the linear part of which is 1."""
    algebra = near_identity.algebra
    field = near_identity.weighted(algebra.degrees > 1)
    for _ in range(2, algebra.order):
        field = field + (near_identity - flow(field)).weighted(algebra.degrees > 1)
    return field
