"""Batches of second-order maps in MAD's coordinates (x, px, y, py, t, pt).

A map expanded about a point takes a deviation d from that point to

    orbit + r·d + t·d·d,        with t symmetric in its last two indices.

Everything here is analytic in its arguments and accepts complex arrays, so that a complex step
gives derivatives that are exact to round-off.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = NDArray[np.intp]

X, PX, Y, PY, T, PT = range(6)
IDENTITY = np.eye(6)
_BLOCK_ROWS = 1024
SYMPLECTIC_FORM = np.kron(np.eye(3), [[0.0, 1.0], [-1.0, 0.0]])

# Below this departure from symplecticity, one linear correction equals Healy's to round-off.
_NEARLY_SYMPLECTIC = 1e-8
LONG = 16_384  # steps or rows, beyond which large intermediate arrays are made in blocks
SHORT = 6  # so few matrices are quicker to multiply one by one


class Maps(NamedTuple):
    orbit: Array  # (n, 6)
    r: Array  # (n, 6, 6)
    t: Array  # (n, 6, 6, 6)

    @staticmethod
    def identity(like: Array) -> Maps:
        """Return one identity map for each entry of `like`, with its number type."""
        count, dtype = len(like), like.dtype
        r = np.empty((count, 6, 6), dtype)
        r[:] = IDENTITY
        return Maps(np.zeros((count, 6), dtype), r, np.zeros((count, 6, 6, 6), dtype))

    def take(self, index: Array) -> Maps:
        return Maps(self.orbit[index], self.r[index], self.t[index])

    def put(self, index: Array | slice, maps: Maps) -> None:
        self.orbit[index], self.r[index], self.t[index] = maps

    def set_term(self, i: int, j: int, k: int, value: Array | float) -> None:
        self.t[:, i, j, k] = self.t[:, i, k, j] = value

    def about(self, point: Array) -> Maps:
        """Expand the same polynomials about `point` instead of the origin."""
        slope = contract(self.t, point)
        return Maps(self.orbit + apply(self.r + slope, point), self.r + 2 * slope, self.t)

    def then(self, following: Maps) -> Maps:
        """Append `following`, which is expanded about the orbit that these maps give."""
        t = transform(following.r, self.t) + substitute(following.t, self.r)
        return Maps(following.orbit, following.r @ self.r, t)

    def then_polynomial(self, following: Maps) -> Maps:
        """Append `following`, which is expanded about the origin."""
        return self.then(following.about(self.orbit))

    def tilted(self, tilt: Array) -> Maps:
        """Roll the elements by `tilt` (rad). Their maps must be expanded about the origin."""
        if not tilt.any():
            return self
        inward = roll(tilt)
        outward = inward.swapaxes(1, 2)
        t = transform(outward, substitute(self.t, inward))
        return Maps(apply(outward, self.orbit), outward @ self.r @ inward, t)


def blocks(count: int, size: int = LONG // 4) -> list[slice]:
    """Divide `count` items into runs of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def apply(matrices: Array, vectors: Array) -> Array:
    product: Array = np.einsum("...ij,...j->...i", matrices, vectors)
    return product


def product(later: Array, earlier: Array) -> Array:
    """Multiply two batches of matrices. For a batch of one, `dot` starts much sooner."""
    result: Array = later[0].dot(earlier[0])[None] if len(later) == 1 else later @ earlier
    return result


def contract(t: Array, vectors: Array) -> Array:
    """Contract the second-order terms with vectors, which gives the matrices t·v."""
    count, size = vectors.shape
    product: Array = t.reshape(count, size * size, size) @ vectors[:, :, None]
    return product.reshape(count, size, size)


def transform(r: Array, t: Array) -> Array:
    """Compose the second-order terms `t` with the linear map `r` that follows them."""
    size = t.shape[-1]
    product: Array = r @ t.reshape(*t.shape[:-2], size * size)
    return product.reshape(*product.shape[:-1], size, size)


def substitute(t: Array, r: Array) -> Array:
    """Compose the linear map `r` with the second-order terms `t` that follow it."""
    each = r[..., None, :, :]
    product: Array = each.swapaxes(-1, -2) @ t @ each
    return product


def roll(angle: Array) -> Array:
    """Return the matrices into a frame that is rolled by `angle` (rad) about the s axis."""
    r = Maps.identity(angle).r
    cos, sin = np.cos(angle), np.sin(angle)
    for u, v in ((X, Y), (PX, PY)):
        r[:, u, u] = r[:, v, v] = cos
        r[:, u, v], r[:, v, u] = sin, -sin
    return r


_PARTNER = np.array([PX, X, PY, Y, PT, T])
_INVERSE_ORDER = (6 * _PARTNER[None, :] + _PARTNER[:, None]).ravel()
_INVERSE_SIGNS = np.outer([1.0, -1.0] * 3, [1.0, -1.0] * 3).ravel()


def symplectic_inverse(r: Array) -> Array:
    """Invert symplectic matrices as -S·rᵀ·S, which only moves entries and changes their signs."""
    flat: Array = r.reshape(*r.shape[:-2], 36).take(_INVERSE_ORDER, axis=-1) * _INVERSE_SIGNS
    return flat.reshape(r.shape)


def symplectify(r: Array) -> Array:
    """Healy's method: drop the part of each Cayley transform that is not Hamiltonian."""
    if len(r) > LONG:
        return np.concatenate([symplectify(r[block]) for block in blocks(len(r))])
    defect = symplectic_inverse(r) @ r - IDENTITY
    result: Array = r - 0.5 * (r @ defect)
    far = np.einsum("nij,nij->n", defect.real, defect.real) > _NEARLY_SYMPLECTIC**2
    if far.any():
        cayley = np.linalg.solve(IDENTITY + r[far], IDENTITY - r[far])
        cayley = 0.5 * (cayley - symplectic_inverse(cayley))
        result[far] = np.linalg.solve(IDENTITY + cayley, IDENTITY - cayley)
    return result


def prefix_products(matrices: Array) -> Array:
    """Return the running products 1, M₀, M₁·M₀, …, in log n batched steps."""
    count, size, _ = matrices.shape
    products = np.empty((count + 1, size, size), matrices.dtype)
    products[0] = _identity(size)
    _scan(matrices, products[1:])
    return products


def propagated(first: Array, gaps: Array, elements: Array) -> Array:
    """Take `first` through each gap and element in turn, which for a few is quicker than a scan."""
    results = np.empty((len(gaps) + 1, 6, 6))
    results[0] = first
    for index in range(len(gaps)):
        first = elements[index].dot(gaps[index].dot(first), results[index + 1])
    return results


_identity = cache(np.eye)


def _scan(matrices: Array, out: Array) -> None:
    out[:1] = matrices[:1]
    if len(matrices) > SHORT:
        _scan(matrices[1::2] @ matrices[:-1:2], out[1::2])
        np.matmul(matrices[2::2], out[1:-1:2], out=out[2::2])
        return
    for index in range(1, len(matrices)):
        matrices[index].dot(out[index - 1], out[index])


def tall_product(rows: Array, factor: Array) -> Array:
    """Return `rows @ factor`, in blocks too small for BLAS to wake its threads.

    In a Python program that has not switched them off, they would take longer than a whole twiss.
    """
    if len(rows) <= _BLOCK_ROWS:
        return cast(Array, rows.dot(factor))
    product = np.empty((len(rows), *factor.shape[1:]), np.result_type(rows, factor))
    for start in range(0, len(rows), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        np.matmul(rows[block], factor, out=product[block])
    return product
