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
"""

from __future__ import annotations

from functools import cached_property, reduce
from math import gcd

import numpy as np

from madmatch.autodiff import power_series
from madmatch.autodiff.monomials import Algebra
from madmatch.autodiff.power_series import Series
from madmatch.autodiff.taylor_maps import compose, flow, identity, linear_map, matrix_of
from madmatch.physics.normal_form.linear import floquet_matrix, phases
from madmatch.physics.optics.beamline import OpticsFailure

_RESONANT = 1e-10  # a denominator that counts as zero
_NEGLIGIBLE = 1e-12  # relative to the largest term of its degree


class NormalForm:
    def __init__(self, one_turn: Series, hyperbolic: bool = False) -> None:
        """With a `hyperbolic` third plane, there is only the linear normal form."""
        self.algebra, self._hyperbolic = one_turn.algebra, hyperbolic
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
        full[:size, :size] = floquet_matrix(matrix[:size, :size], self._hyperbolic)
        return full

    @cached_property
    def linear_tunes(self) -> Series:
        """In turns, between -½ and ½."""
        angles = phases((matrix_of(self.one_turn) @ self.floquet)[:, : self.size])
        return angles * (np.arange(self.size // 2) < 3 - self._hyperbolic) / (2 * np.pi)

    @cached_property
    def chromatic_floquet(self) -> Series:
        """The map from normalised coordinates that is right to first order in them, at every δ."""
        if self.size == self.algebra.variables or self.algebra.order == 1:
            _ = self.floquet
            return linear_map(self.algebra, self.floquet) + self._shift
        return map_of_jacobian(self.algebra, self._off_momentum[1]) + self._shift

    @cached_property
    def _off_momentum(self) -> tuple[Series, Series]:
        """The matrix about the fixed point, and that of its normal form, as series in δ."""
        matrix = jacobian(self.centred)[:4]
        return matrix, floquet_matrix(matrix)

    @cached_property
    def chromatic_tunes(self) -> Series:
        """The tunes as series in δ alone, which no nonlinear resonance stands in the way of."""
        matrix, floquet = self._off_momentum
        return phases(matrix @ floquet) / (2 * np.pi)

    @cached_property
    def _linearly_normalised(self) -> Series:
        """The map after the first two parts of A, in phasors."""
        return in_phasors(conjugated(self.centred, self.floquet))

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
        algebra, rest, fields = self.algebra, self._linearly_normalised, []
        diagonal = np.arange(algebra.variables)
        eigenvalues = matrix_of(rest)[diagonal, diagonal]
        gaps = (self.turned(-self._harmonics) - 1) * eigenvalues
        is_zero = abs(gaps.value) < _RESONANT
        weights = ~is_zero / (gaps + is_zero)
        for degree in range(2, algebra.order + 1):
            terms = Series(weights.algebra, rest.weighted(algebra.degrees == degree).blocks)
            self._check_resonances(abs(terms.value), is_zero)
            field = Series.of_blocks(algebra, (terms * weights).coefficients)
            rest = compose(flow(-field), compose(rest, flow(field)))
            fields.append(field)
        return rest, fields

    def turned(self, harmonics: np.ndarray) -> Series:
        """Return exp(2πi·m·Q) for the multiples m of the tunes, along the last axis."""
        phase: Series = np.exp((self.linear_tunes * harmonics).sum(-1) * (2j * np.pi))
        return phase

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
            raise OpticsFailure(
                f"the fractional tunes are on the resonance {left} = {total // common}"
            )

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
        exponent: Series = np.log(factor.weighted(~excess.any(axis=1)))
        return exponent.imag / (-2 * np.pi)

    @cached_property
    def transformation(self) -> Series:
        """The whole of A, in real coordinates."""
        third = reduce(compose, map(flow, self._normalised[1]), self._unit * (1 + 0j))
        linear = linear_map(self.algebra, self.floquet) + self._shift
        return compose(linear, conjugated(third, _phasors(self.algebra)).real)


def _phasors(algebra: Algebra) -> Series:
    matrix, planes = np.eye(algebra.variables, dtype=complex), algebra.variables // 2
    matrix[: 2 * planes, : 2 * planes] = np.kron(np.eye(planes), [[1, 1j], [1, -1j]])
    return Series.constant(algebra.resized(variables=0, order=0), matrix)


def in_phasors(maps: Series) -> Series:
    """Express maps between normalised coordinates in phasors."""
    return conjugated(maps, power_series.inverse(_phasors(maps.algebra)))


def conjugated(maps: Series, matrix: Series) -> Series:
    """Return L⁻¹∘M∘L for the linear map L."""
    batch = (slice(None), *[None] * (len(maps.shape) - 1))
    forth, back = (
        linear_map(maps.algebra, m)[batch] for m in (matrix, power_series.inverse(matrix))
    )
    return compose(back, compose(maps, forth))


def _jacobian_exponents(algebra: Algebra) -> np.ndarray:
    """Return the exponents of each power of δ times each coordinate that oscillates."""
    unit = np.eye(algebra.variables, dtype=int)
    if algebra.variables != 5:
        return unit[None]
    exponents: np.ndarray = unit[:4] + np.arange(algebra.order)[:, None, None] * unit[4]
    return exponents


def jacobian(maps: Series) -> Series:
    """Return the matrices of maps with the batch first. With five variables, they are series in δ.

    Only the columns of the coordinates that oscillate are included.
    """
    algebra = maps.algebra
    exponents = _jacobian_exponents(algebra)
    matrices = np.moveaxis(maps.blocks[:, algebra.indices(exponents)], (3, 2), (-2, -1))
    return Series.of_blocks(algebra.resized(variables=1, order=len(exponents) - 1), matrices)


def map_of_jacobian(algebra: Algebra, matrices: Series) -> Series:
    """Make the maps that have these square matrices at each δ, and that leave δ alone."""
    size, batch = matrices.shape[-1], matrices.shape[:-2]
    blocks = np.zeros((1 + algebra.parameters, algebra.monomials, algebra.variables, *batch))
    blocks[0, size + 1 : algebra.variables + 1, size:] = 1
    entries = np.moveaxis(matrices.blocks, (-2, -1), (3, 2))
    blocks[:, algebra.indices(_jacobian_exponents(algebra)), :size] = entries
    return Series.of_blocks(algebra, blocks)
