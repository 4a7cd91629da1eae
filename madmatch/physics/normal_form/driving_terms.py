"""Resonance driving terms: the coefficients of the function that generates a normalising map.

A normalising map is only fixed up to a rotation that depends on δ and on the actions. So it is
first turned until its linear part has Courant and Snyder's form at every δ, and until the logarithm
of the rest has no term that depends on the actions alone. Then the linear part at δ = 0 is taken
out. What remains is the flow of a Hamiltonian vector field, whose function f has the terms

    f_jklm · hxʲ · h̄xᵏ · hyˡ · h̄yᵐ

in the phasors h = x + i·p. A thin lens with the Hamiltonian terms h_jklm drives
f_jklm = h_jklm / (1 - exp(2πi·((j - k)·Qx + (l - m)·Qy))), which here serves to define them.
"""

from __future__ import annotations

import numpy as np

from madmatch.autodiff import power_series
from madmatch.autodiff.power_series import Series
from madmatch.autodiff.taylor_maps import compose, flow, identity_like, logarithm
from madmatch.physics.normal_form.linear import phases
from madmatch.physics.normal_form.nonlinear import NormalForm, in_phasors, jacobian, map_of_jacobian


def harmonics(exponents: np.ndarray) -> np.ndarray:
    """Return the multiples of the tunes with which monomials in phasors turn."""
    size = exponents.shape[-1] // 2 * 2
    multiples: np.ndarray = exponents[..., :size:2] - exponents[..., 1:size:2]
    return multiples


def _rotation(angles: Series) -> Series:
    size = 2 * angles.shape[-1]
    matrix = Series.constant(angles.algebra, np.zeros((*angles.shape[:-1], size, size)))
    first, cosine, sine = np.arange(0, size, 2), np.cos(angles), np.sin(angles)
    matrix[..., first, first] = matrix[..., first + 1, first + 1] = cosine
    matrix[..., first, first + 1], matrix[..., first + 1, first] = sine, -sine
    return matrix


def generating_functions(maps: Series) -> Series:
    """Return f for each of a batch of normalising maps, to the order of the maps."""
    algebra, size = maps.algebra, maps.algebra.variables // 2 * 2
    oscillates = (np.arange(algebra.variables) < size)[:, None]
    on_axis = ~algebra.exponents[:, :size].any(axis=1)
    shift = maps.weighted(on_axis) * oscillates

    turn = _rotation(-phases(jacobian(maps)[..., :size, :]))
    maps = compose(maps - shift, map_of_jacobian(algebra, turn))
    matrices = jacobian(maps)[..., :size, :]
    rest = in_phasors(compose(map_of_jacobian(algebra, power_series.inverse(matrices)), maps))
    own = np.eye(algebra.variables, dtype=int)
    is_rotation = ~harmonics(algebra.exponents[:, None] - own).any(axis=-1)
    for _ in range(2, algebra.order):
        rest = compose(rest, flow(-logarithm(rest).weighted(is_rotation)))

    undo = power_series.inverse(matrices.weighted(matrices.algebra.degrees == 0))
    chromatic = map_of_jacobian(algebra, matrices) + shift.weighted(algebra.degrees > 1)
    chromatic = in_phasors(compose(map_of_jacobian(algebra, undo), chromatic))
    return _potential(logarithm(compose(chromatic, rest)))


def _potential(field: Series) -> Series:
    """Return the f whose Poisson bracket [f, ·] is this vector field in phasors.

    By Euler's theorem, a term of degree n in the phasors is 1/n of the sum of h·∂f/∂h, and
    [h, h̄] = -2i relates those derivatives to the field.
    """
    size = field.algebra.variables // 2 * 2
    phasors, field = identity_like(field)[:size], field[:size]
    total = (phasors[1::2] * field[::2] - phasors[::2] * field[1::2]).sum(0)
    return total.weighted(1 / (2j * np.maximum(field.algebra.exponents[:, :size].sum(1), 1)))


def driving_terms(form: NormalForm) -> tuple[Series, Series]:
    """Return the generating function at the start of the ring, and the Hamiltonian terms."""
    function = generating_functions(form.transformation[:, None])[0]
    signs = np.array([1, 1, -1])[: form.size // 2]  # PTC counts the synchrotron tune backwards
    factors = 1 - form.turned(harmonics(form.algebra.exponents) * signs)
    terms = Series(factors.algebra, function.blocks) * factors
    return function, Series.of_blocks(form.algebra, terms.coefficients)
