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


def _eigenvectors(matrix: np.ndarray) -> np.ndarray:
    """Return for each plane the eigenvector of its mode, followed by the conjugate."""
    if not np.isfinite(matrix).all():
        raise OpticsFailure("the one-turn map is not finite")
    values, vectors = np.linalg.eig(matrix)
    areas = (vectors[::2].conj() * vectors[1::2]).imag  # by plane and by vector
    for index in np.argsort(-abs(values)).tolist():
        is_unstable = abs(abs(values[index]) - 1) > 1e-6
        if is_unstable or abs(values[index].imag) < _DEGENERATE:
            plane = PLANES[int(abs(vectors[:, index]).argmax()) // 2]
            state = "unstable" if is_unstable else "on an integer or half-integer resonance"
            raise OpticsFailure(f"the {plane} motion is {state}")
    positive = np.argsort(-areas.sum(axis=0))[: len(areas)]
    shares, planes = areas[:, positive] / areas[:, positive].sum(axis=0), range(len(areas))
    best = max(permutations(planes), key=lambda modes: shares[planes, modes].sum())
    chosen = vectors[:, positive[list(best)]]
    return np.stack([chosen, chosen.conj()], -1).reshape(matrix.shape)


def floquet_matrix(matrix: Series) -> Series:
    """Return A."""
    vectors = Series.constant(matrix.algebra, _eigenvectors(matrix.value))
    for _ in range(matrix.algebra.nilpotency):
        rest = inverse(vectors) @ matrix @ vectors
        gaps = rest.value.diagonal() - rest.value.diagonal()[:, None]
        weights = 1 / np.where(abs(gaps) < _DEGENERATE, np.inf, gaps)
        vectors = vectors + vectors @ (rest * weights)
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
