"""Field-free space, to second order.

The map is the exact flow of a Hamiltonian in the momenta alone. So it is symplectic on any orbit,
and drifts in a row equal one drift of their total length.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from madmatch.optics.maps import IDENTITY, PT, PX, PY, Array, Maps, T, X, Y, apply
from madmatch.optics.reference import Reference


@lru_cache(maxsize=32)
def per_metre(reference: Reference) -> tuple[Array, Array]:
    """What one metre adds to the linear and to the quadratic terms of the identity map."""
    unit = Maps(np.zeros((1, 6)), np.zeros((1, 6, 6)), np.zeros((1, 6, 6, 6)))
    unit.r[0, T, PT] = reference.inverse_beta_gamma_squared
    chromatic = -0.5 / reference.beta
    for position, momentum in ((X, PX), (Y, PY)):
        unit.r[0, position, momentum] = 1
        unit.set_term(position, momentum, PT, chromatic)
        unit.set_term(T, momentum, momentum, chromatic)
    unit.set_term(T, PT, PT, 3 * chromatic * reference.inverse_beta_gamma_squared)
    return unit.r[0], unit.t[0]


def drift(length: Array, reference: Reference) -> Maps:
    t = np.multiply.outer(length, per_metre(reference)[1])
    return Maps(np.zeros((len(length), 6), length.dtype), matrix(length, reference), t)


def slope(length: Array, reference: Reference, vectors: Array) -> Array:
    """The matrices t·v of drifts, without forming their t."""
    product: Array = (vectors * length[:, None]) @ per_metre(reference)[1].reshape(36, 6).T
    return product.reshape(-1, 6, 6)


def matrix(length: Array, reference: Reference) -> Array:
    """The transfer matrices on the axis."""
    r: Array = np.multiply.outer(length, per_metre(reference)[0])
    r += IDENTITY
    return r


def track(length: Array, reference: Reference, orbit: Array) -> tuple[Array, Array]:
    """The orbit at the exit, and the transfer matrices about it."""
    if not orbit.any():
        return orbit.copy(), matrix(length, reference)
    half = slope(length, reference, orbit)
    r = matrix(length, reference) + half
    final = apply(r, orbit)
    r += half
    return final, r
