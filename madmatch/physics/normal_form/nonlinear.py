"""The normal form M = A∘N∘A⁻¹ of a Taylor map, where N turns each plane by an angle that depends
only on the actions.

The map has two or three planes, or two planes and a constant fifth variable δ. A is built in three
parts (Forest, Berz and Irwin, Part. Accel. 24, 91):

1. A shift to the fixed point, which is a series in δ.
2. The linear normal form. In the phasors h = x + i·p and their conjugates, the linear part of the
   map is then diagonal, with eigenvalues λ.
3. For each degree in turn, the flow of a vector field F. It changes the term c·hᵐ of component k by
   (λₖ - λᵐ)·F, so F = c/(λᵐ - λₖ) removes that term. Only the terms that are hₖ times a product of
   actions must stay, and they make up N. Any other with λᵐ = λₖ is a resonance.

A Hamiltonian vector field is given by one function. For the field that generates A, its terms are
the resonance driving terms.
"""

from __future__ import annotations

from functools import cached_property
from math import gcd

import numpy as np

from madmatch.autodiff import power_series, taylor_maps
from madmatch.autodiff.power_series import Series
from madmatch.autodiff.taylor_maps import compose, flow, identity, linear_map, matrix_of
from madmatch.physics.normal_form.linear import floquet_matrix, phases
from madmatch.physics.optics.beamline import OpticsFailure

_RESONANT = 1e-10  # a denominator that counts as zero
_NEGLIGIBLE = 1e-12  # relative to the largest term of its degree


class NormalForm:
    def __init__(self, one_turn: Series) -> None:
        self.algebra = one_turn.algebra
        self.one_turn = one_turn[: self.algebra.variables]
        self.size = self.algebra.variables // 2 * 2  # the coordinates that oscillate
        self._unit = identity(self.algebra)

    @cached_property
    def dispersion(self) -> Series:
        """The fixed point, as a map that depends on δ alone. Each pass gains an order."""
        point, size = self._unit.copy(), self.size
        point.coefficients[:, :size] = 0
        if size < self.algebra.variables:
            gain = power_series.inverse(np.eye(size) - matrix_of(self.one_turn)[:size, :size])
            for _ in range(self.algebra.order):
                miss = (compose(self.one_turn, point) - point)[:size]
                point[:size] = point[:size] + (gain.to(self.algebra) * miss).sum(1)
        return point

    @cached_property
    def _shift(self) -> Series:
        """The displacement to the fixed point, which leaves δ alone."""
        return self.dispersion * (np.arange(self.algebra.variables) < self.size)

    @cached_property
    def centred(self) -> Series:
        """The map about the fixed point."""
        _ = self.floquet  # it names an unstable plane, where the fixed point might be singular
        return compose(self.one_turn, self._unit + self._shift) - self._shift

    @cached_property
    def floquet(self) -> Series:
        """The matrix of the linear normal form at δ = 0, with a unit row for δ."""
        matrix, size = matrix_of(self.one_turn), self.size
        full = Series.constant(matrix.algebra, np.eye(self.algebra.variables))
        full[:size, :size] = floquet_matrix(matrix[:size, :size])
        return full

    @cached_property
    def linear_tunes(self) -> Series:
        """In turns, between -½ and ½."""
        return phases((matrix_of(self.one_turn) @ self.floquet)[:, : self.size]) / (2 * np.pi)

    @cached_property
    def chromatic_floquet(self) -> Series:
        """The map from normalised coordinates that is right to first order in them, at every δ."""
        if self.size == self.algebra.variables or self.algebra.order == 1:
            _ = self.floquet
            return linear_map(self.algebra, self.floquet) + self._shift
        matrix = floquet_matrix(jacobian(self.centred)[:4, :4])
        result = self.dispersion.copy()
        exponents = _jacobian_exponents(5, self.algebra.order)[:, :4]
        blocks = result.blocks
        blocks[:, self.algebra.indices(exponents), :4] = matrix.blocks.swapaxes(2, 3)
        return Series.of_blocks(self.algebra, blocks)

    @cached_property
    def _phasor_matrix(self) -> np.ndarray:
        matrix = np.eye(self.algebra.variables, dtype=complex)
        matrix[: self.size, : self.size] = np.kron(np.eye(self.size // 2), [[1, 1j], [1, -1j]])
        return matrix

    def in_phasors(self, real_map: Series) -> Series:
        """Express a map between normalised coordinates in phasors."""
        return _conjugated(real_map, linear_map(self.algebra, np.linalg.inv(self._phasor_matrix)))

    def in_coordinates(self, phasor_map: Series) -> Series:
        return _conjugated(phasor_map, linear_map(self.algebra, self._phasor_matrix)).real

    @cached_property
    def linearly_normalised(self) -> Series:
        """The map after the first two parts of A, in phasors."""
        return self.in_phasors(_conjugated(self.centred, linear_map(self.algebra, self.floquet)))

    @cached_property
    def _harmonics(self) -> np.ndarray:
        """For each monomial and component, the multiples of the tunes in its denominator."""
        own = np.eye(self.algebra.variables, dtype=int)[:, : self.size]
        exponents = self.algebra.exponents[:, None, : self.size] - own
        harmonics: np.ndarray = exponents[..., ::2] - exponents[..., 1::2]
        return harmonics

    @cached_property
    def _normalised(self) -> tuple[Series, list[Series]]:
        """Return N, and the vector fields of A's third part, in phasors."""
        algebra, rest, fields = self.algebra, self.linearly_normalised, []
        diagonal = np.arange(algebra.variables)
        eigenvalues = matrix_of(rest)[diagonal, diagonal]
        angles = (self.linear_tunes * self._harmonics).sum(-1)
        gaps = (np.exp(angles * (-2j * np.pi)) - 1) * eigenvalues
        is_zero = abs(gaps.value) < _RESONANT
        weights = ~is_zero / (gaps + is_zero)
        for degree in range(2, algebra.order + 1):
            terms = Series(weights.algebra, rest.weighted(algebra.degrees == degree).blocks)
            self._check_resonances(abs(terms.value), is_zero)
            field = Series.of_blocks(algebra, (terms * weights).coefficients)
            rest = compose(flow(-field), compose(rest, flow(field)))
            fields.append(field)
        return rest, fields

    def _check_resonances(self, terms: np.ndarray, is_zero: np.ndarray) -> None:
        driven = is_zero & self._harmonics.any(axis=-1) & (terms > _NEGLIGIBLE * terms.max())
        if driven.any():
            harmonics = self._harmonics[driven][0]
            harmonics = harmonics * np.sign(harmonics[harmonics != 0][0]) // 1
            total = round(float(harmonics @ (self.linear_tunes.value % 1)))
            common = gcd(total, *harmonics.tolist())
            parts = zip((harmonics // common).tolist(), ("Qx", "Qy", "Qs"), strict=False)
            left = " + ".join(f"{count}·{name}" for count, name in parts if count)
            left = left.replace("+ -", "- ")
            raise OpticsFailure(f"the fractional tunes are on the resonance {left} = {total // common}")

    @cached_property
    def tunes(self) -> Series:
        """The tunes as series in the phasors and δ, up to one below the order of the map.

        A plane's action enters as h·h̄, which is x² + p², or twice the action.
        """
        rotation, algebra = self._normalised[0], self.algebra
        lower = algebra.resized(order=algebra.order - 1)
        excess = lower.exponents[:, : self.size : 2] - lower.exponents[:, 1 : self.size : 2]
        factors = [
            rotation[row].coefficient(lower.exponents + np.eye(algebra.variables, dtype=int)[row])
            for row in range(0, self.size, 2)
        ]
        factor = Series.of_blocks(lower, power_series.stack(factors, 1).coefficients)
        return np.log(factor.weighted(~excess.any(axis=1))).imag / (-2 * np.pi)  # type: ignore[no-any-return]

    @cached_property
    def nonlinear_part(self) -> Series:
        """The third part of A, in phasors."""
        total = self._unit * (1 + 0j)
        for field in self._normalised[1]:
            total = compose(total, flow(field))
        return total

    @cached_property
    def generating_function(self) -> Series:
        """The sum of the functions whose flows make up the third part of A."""
        return self.potential(sum(self._normalised[1], self._unit * 0j))

    @cached_property
    def transformation(self) -> Series:
        """The whole of A, in real coordinates."""
        linear = linear_map(self.algebra, self.floquet) + self._shift
        return compose(linear, self.in_coordinates(self.nonlinear_part))

    def potential(self, field: Series) -> Series:
        """Return the f whose Poisson bracket [f, ·] is this vector field in phasors.

        It has one order more than the map. By Euler's theorem, a term of degree n in the phasors
        is 1/n of the sum of h·∂f/∂h, and [h, h̄] = -2i relates those derivatives to the field.
        """
        higher = self.algebra.resized(order=self.algebra.order + 1)
        phasors, field = identity(higher)[: self.size], field.to(higher)[: self.size]
        total = (phasors[1::2] * field[::2] - phasors[::2] * field[1::2]).sum(0)
        return total.weighted(1 / (2j * np.maximum(higher.exponents[:, : self.size].sum(1), 1)))


def _conjugated(inner: Series, linear: Series) -> Series:
    undo = linear_map(linear.algebra, power_series.inverse(matrix_of(linear)))
    return compose(undo, compose(inner, linear))


def _jacobian_exponents(variables: int, count: int) -> np.ndarray:
    """Return the exponents of δⁿ times each variable, for `count` powers n."""
    unit = np.eye(variables, dtype=int)
    exponents: np.ndarray = unit + np.arange(count)[:, None, None] * (np.arange(variables) == 4)
    return exponents


def jacobian(maps: Series) -> Series:
    """Return the matrices of maps on the δ axis, as series in δ, with the batch first."""
    algebra = maps.algebra
    picked = maps.blocks[:, algebra.indices(_jacobian_exponents(algebra.variables, algebra.order))]
    matrices = np.moveaxis(picked, (3, 2), (-2, -1))
    if algebra.variables > 4:
        powers = np.arange(1, algebra.order + 1)
        matrices[..., 4] *= powers.reshape(-1, *[1] * (matrices.ndim - 3))
    return Series.of_blocks(algebra.resized(variables=1, order=algebra.order - 1), matrices)
