"""Orbit correction: the response of monitors to correctors, and the kicks that flatten an orbit.

Every method makes |orbit + A·kicks| small, where A is the response matrix in m/rad. MICADO is that
of B. Autin and Y. Marti, CERN ISR-MA/73-17: it adds one corrector at a time, always the one that
lowers the residual most once all the chosen ones are fitted again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from madmatch.physics.maps import Array, Indices

_DEPENDENT = 1e-12  # what is left of a column, in squares and relative, beside the chosen ones
_MODES_SEARCHED = 5
_TAKES_PART = 1e-4  # a corrector's weight in a singular vector


class Optics(NamedTuple):
    """The lattice functions of one plane at some elements."""

    beta: Array  # m
    phase: Array  # turns


def ring_response(monitors: Optics, correctors: Optics, tune: float) -> Array:
    """Return the change of the closed orbit at each monitor for a unit kick of each corrector."""
    advance = np.abs(np.subtract.outer(monitors.phase, correctors.phase))
    size = np.sqrt(np.outer(monitors.beta, correctors.beta)) / (2 * math.sin(math.pi * tune))
    response: Array = size * np.cos(math.tau * advance - math.pi * tune)
    return response


def line_response(monitors: Optics, correctors: Optics) -> Array:
    """Return the same for an open line, where a kick moves only what lies downstream."""
    advance = np.maximum(np.subtract.outer(monitors.phase, correctors.phase), 0)
    response: Array = np.sqrt(np.outer(monitors.beta, correctors.beta)) * np.sin(math.tau * advance)
    return response


def least_squares(response: Array, orbit: Array) -> Array | None:
    """Fit all correctors at once. Return None if the monitors do not determine them."""
    kicks, _, rank, _ = np.linalg.lstsq(response, -orbit, rcond=1e-13)
    return kicks if rank == response.shape[1] else None


def truncated_svd(response: Array, orbit: Array, least: float) -> Array:
    """Fit all correctors, but leave out the modes whose singular value is under `least`."""
    left, values, right = np.linalg.svd(response, full_matrices=False)
    kept = values >= least
    kicks: Array = right[kept].T @ (left[:, kept].T @ -orbit / values[kept])
    return kicks


def micado(response: Array, orbit: Array, most: int, rms: float) -> Array:
    """Use at most `most` correctors, and no more than bring the orbit down to `rms`."""
    rest, residual = response.copy(), orbit.copy()  # both orthogonal to the chosen columns
    least = _DEPENDENT * (response**2).sum(axis=0)
    chosen: list[int] = []
    while len(chosen) < most and math.sqrt(residual @ residual / len(residual)) > rms:
        norms = np.einsum("ij,ij->j", rest, rest)
        gains = (residual @ rest) ** 2 / np.where(norms > least, norms, np.inf)
        best = int(gains.argmax())
        if not gains[best] > 0:
            break
        chosen.append(best)
        direction = rest[:, best] / math.sqrt(norms[best])
        residual -= direction * (direction @ residual)
        rest -= np.outer(direction, direction @ rest)
    kicks = np.zeros(response.shape[1])
    kicks[chosen] = np.linalg.lstsq(response[:, chosen], -orbit, rcond=None)[0]
    return kicks


def redundant_correctors(response: Array, least: float, ratio: float) -> Indices:
    """Find the first of each pair of correctors that can hardly be told apart.

    Such a pair has nearly equal weights a and b in a mode whose singular value is under `least`:
    (a + b) / |a - b| exceeds `ratio`. As in MAD-X, the search takes only the five weakest modes,
    and ends after as many pairs as there are correctors.
    """
    _, values, right = np.linalg.svd(response, full_matrices=response.shape[0] < response.shape[1])
    values = np.pad(values, (0, len(right) - len(values)))
    firsts: list[int] = []
    for weights in np.abs(right[values < least][::-1][:_MODES_SEARCHED]):
        alike = np.add.outer(weights, weights) > ratio * np.abs(np.subtract.outer(weights, weights))
        firsts += np.nonzero(np.triu(alike, 1) & (weights > _TAKES_PART)[:, None])[0].tolist()
    return np.unique(np.array(firsts[: len(right)], np.intp))
