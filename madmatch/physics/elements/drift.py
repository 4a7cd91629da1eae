"""Field-free space, to second order or exactly.

Either map is the flow of a Hamiltonian in the momenta alone. So it is symplectic on any orbit,
and drifts in a row equal one drift of their total length.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from madmatch.physics.elements.declaration import (
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.expansion import about, collected, forward_momentum
from madmatch.physics.elements.stepping import Point, Real, Step, compilable
from madmatch.physics.maps import (
    IDENTITY,
    PT,
    PX,
    PY,
    Array,
    Maps,
    T,
    X,
    Y,
    apply,
    contract,
    tall_product,
)
from madmatch.physics.reference import Reference


@lru_cache(maxsize=32)
def per_metre(reference: Reference) -> tuple[Array, Array]:
    """Return what one metre adds to the linear and the quadratic terms of the identity map."""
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


def drift_about(length: Array, reference: Reference, orbit: Array) -> Maps:
    if not reference.approximations.exact:
        return drift(length, reference).about(orbit)
    x, px, y, py, t, pt = point = about(orbit)
    path = forward_momentum(point, reference) ** -1 * length
    delay = path * (pt + 1 / reference.beta) - length / reference.beta
    return collected((x + path * px, px, y + path * py, py, t - delay, pt))


def then_drift(maps: Maps, length: Array, reference: Reference) -> Maps:
    return maps.then(drift_about(length, reference, maps.orbit))


def slope(length: Array, reference: Reference, vectors: Array, orbit: Array | None = None) -> Array:
    """Return the matrices t·v of drifts. Only an exact drift's t depends on the `orbit`."""
    if reference.approximations.exact and orbit is not None:
        return contract(drift_about(length, reference, orbit).t, vectors)
    product = tall_product(vectors * length[:, None], per_metre(reference)[1].reshape(36, 6).T)
    return product.reshape(-1, 6, 6)


def matrix(length: Array, reference: Reference) -> Array:
    """Return the transfer matrices of drifts on the axis."""
    r: Array = length[..., None, None] * per_metre(reference)[0]
    r += IDENTITY
    return r


def track(
    length: Array, reference: Reference, orbit: Array, on_axis: Array | None = None
) -> tuple[Array, Array]:
    """Return the orbit at the exit, and the matrices about it. Those `on_axis` may be known."""
    on_axis = matrix(length, reference) if on_axis is None else on_axis
    if not np.count_nonzero(orbit):
        return orbit.copy(), on_axis.copy()
    if reference.approximations.exact:
        return drift_about(length, reference, orbit)[:2]
    half = slope(length, reference, orbit)
    r = on_axis + half
    final = apply(r, orbit)
    r += half
    return final, r


@compilable
def drift_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    length: float, inverse_beta: float, time: float,
) -> Point:  # fmt: skip
    """Drift exactly. `time` is the time that the reference particle is allowed, times c."""
    path = length / np.sqrt(1 + pt * (pt + 2 * inverse_beta) - px * px - py * py)
    return x + px * path, px, y + py * path, py, t + (time - (inverse_beta + pt) * path), pt


def drifting(length: Array) -> Step:
    """Return the step of a drift. The packer adds the other parameters, once it has joined them."""
    return Step(drift_step, (length,), length != 0)


TYPES = (
    ElementType(
        "drift",
        attribute_names("rbend_length"),
        texts="rbend_length",
        is_drift=True,
        slicing=Slicing(divisible=True),
    ),
    ElementType("marker", attribute_names(), thin=True, slicing=Slicing(never=True)),
)
