"""The linear normal form M = A·R·A⁻¹ of a symplectic matrix, where R turns each plane by its tune.

The columns of A are the real and imaginary parts of M's eigenvectors. Each is scaled so that A is
symplectic, and turned so that A has a zero above the diagonal in its plane, as Courant and Snyder's
matrix has. The entries of M may be power series, for example in the momentum. The eigenvectors of
the constant part are then corrected by perturbation theory, one order in each pass.

Ripken's lattice functions of mode j in plane i are quadratic in the block (i, j) of A.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np

from madmatch.autodiff.power_series import Series, arctan2, inverse, stack
from madmatch.physics.optics.beamline import OpticsFailure

PLANES = ("horizontal", "vertical", "longitudinal")
_DEGENERATE = 1e-11  # eigenvalues that are this close are equal


class UnstablePhase(OpticsFailure):
    """Only the longitudinal motion is unstable."""


def _eigenvectors(matrix: np.ndarray, hyperbolic: bool) -> np.ndarray:
    """Return for each plane the eigenvector of its mode, followed by its partner."""
    if not np.isfinite(matrix).all():
        raise OpticsFailure("the one-turn map is not finite")
    values, vectors = np.linalg.eig(matrix)
    areas = (vectors[::2].conj() * vectors[1::2]).imag  # by plane and by vector
    is_unstable = abs(abs(values) - 1) > 1e-6
    stuck = np.flatnonzero(is_unstable | (abs(values.imag) < _DEGENERATE))
    if len(stuck):
        # A plane's share of a mode is that of the area between an eigenvector and its dual.
        shares = abs(vectors * np.linalg.pinv(vectors).T)
        planes = (shares[::2] + shares[1::2]).argmax(axis=0)
        first = stuck[planes[stuck].argmin()]
        state = "unstable" if is_unstable[first] else "on an integer or half-integer resonance"
        is_phase = planes[first] == 2 and is_unstable[first]
        if not (is_phase and hyperbolic):
            fault = UnstablePhase if is_phase else OpticsFailure
            raise fault(f"the {PLANES[planes[first]]} motion is {state}")
    count = len(areas) - len(stuck) // 2
    positive = np.argsort(-areas.sum(axis=0))[:count]
    shares, planes = areas[:, positive] / areas[:, positive].sum(axis=0), np.arange(count)
    best = max(permutations(range(count)), key=lambda modes: shares[planes, modes].sum())
    chosen = vectors[:, positive[list(best)]]
    pairs = np.stack([chosen, chosen.conj()], -1).reshape(len(matrix), -1)
    return np.hstack([pairs, vectors[:, stuck]])


def floquet_matrix(matrix: Series, hyperbolic: bool = False) -> Series:
    """Return A. If the third plane is `hyperbolic`, R has cosh and sinh there."""
    vectors = Series.constant(matrix.algebra, _eigenvectors(matrix.value, hyperbolic))
    for _ in range(matrix.algebra.nilpotency):
        rest = inverse(vectors) @ matrix @ vectors
        gaps = rest.value.diagonal() - rest.value.diagonal()[:, None]
        weights = 1 / np.where(abs(gaps) < _DEGENERATE, np.inf, gaps)
        vectors = vectors + vectors @ (rest * weights)
    if hyperbolic:
        one, other = vectors[:, 4] / vectors[4, 4], vectors[:, 5] / vectors[4, 5]
        vectors[:, 4] = one + other + (one - other) * (1j * np.sign((one - other).value[5].real))
    vectors, planes = vectors[:, ::2], np.arange(matrix.shape[0] // 2)
    vectors = vectors * vectors[2 * planes, planes].conj()
    vectors = vectors * (vectors[::2].conj() * vectors[1::2]).imag.sum(0) ** -0.5
    columns = stack([vectors.real, vectors.imag], -1).coefficients
    return Series(matrix.algebra, columns.reshape(-1, *matrix.shape))


def phases(frames: Series) -> Series:
    """Return the angle by which each mode of A, or of a batch of them, is turned in its plane."""
    planes = 2 * np.arange(frames.shape[-1] // 2)
    return arctan2(frames[..., planes, planes + 1], frames[..., planes, planes])


def ripken(frames: Series, first: int, second: int, mode: int) -> Series:
    """Return a mode's mean product of two coordinates, for unit emittance: β, -α or γ."""
    columns = slice(2 * mode, 2 * mode + 2)
    return (frames[..., first, columns] * frames[..., second, columns]).sum(-1)
