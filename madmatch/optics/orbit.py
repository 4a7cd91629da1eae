"""The orbit through a line, or closed around a ring, with no loop over the elements.

Every step is linearised about the present guess of the whole trajectory. The corrections then obey
dₙ₊₁ = Jₙ·dₙ + (exitₙ - zₙ₊₁), which one prefix product of affine maps solves for all n. This is
Newton's method on all the orbit's points at once, and converges quadratically.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madmatch.optics.failure import OpticsFailure
from madmatch.optics.maps import IDENTITY, PX, PY, Array, T, X, Y, prefix_products
from madmatch.optics.steps import Passage, Steps

_ITERATIONS = 40
_ROUND_OFF = 4e-15  # of the mismatch between neighbouring steps, relative to the orbit
_STATIC = 1e-12
_SETTLED = 1e-9  # a relative correction after which the next is lost in round-off


class Orbit(NamedTuple):
    points: Array  # at each boundary of the steps
    passage: Passage  # the steps, expanded about those
    closed: int  # how many of the coordinates come back to themselves


def find_orbit(steps: Steps, start: Array, periodic: bool) -> Orbit:
    """The coordinates that have to close take `start` as a guess; the others start as given.

    Time and energy close only if the time of arrival has an effect, as it has in a cavity that is
    off crest.
    """
    closed = 4 * periodic
    orbit = np.zeros((len(steps) + 1, 6))
    passage = Passage(steps, orbit[:-1])
    if not (start.any() or passage.exit.any()):
        return Orbit(orbit, passage, closed)

    affine = np.zeros((len(steps), 7, 7))
    affine[:, 6, 6] = 1
    for iteration in range(_ITERATIONS):
        mismatch = passage.exit - orbit[1:]
        if iteration > 1 and np.abs(mismatch).max() <= _ROUND_OFF * np.abs(orbit).max():
            return Orbit(orbit, passage, closed)
        affine[:, :6, :6], affine[:, :6, 6] = passage.jacobian, mismatch
        products = prefix_products(affine)
        first = np.append(start - orbit[0], 1.0)
        if periodic and np.abs(products[-1, :6, T] - IDENTITY[T]).max() > _STATIC:
            closed = 6
        if closed and (iteration or not start[:closed].any()):
            first[:closed] = _closing_correction(products[-1], first, orbit, closed)
        correction = (products.reshape(-1, 7) @ first).reshape(-1, 7)[:, :6]
        orbit = orbit + correction
        size = np.abs(correction).max()
        if not np.isfinite(size):
            break
        passage = Passage(steps, orbit[:-1])
        if iteration and size <= _SETTLED * np.abs(orbit).max():
            return Orbit(orbit, passage, closed)
    raise OpticsFailure("no closed orbit was found" if closed else "the orbit grows without bound")


def _closing_correction(turn: Array, first: Array, orbit: Array, closed: int) -> Array:
    gap = (orbit[-1] - orbit[0])[:closed] + turn[:closed, closed:] @ first[closed:]
    try:
        correction: Array = np.linalg.solve(np.eye(closed) - turn[:closed, :closed], gap)
    except np.linalg.LinAlgError:
        traces = {"horizontal": turn[X, X] + turn[PX, PX], "vertical": turn[Y, Y] + turn[PY, PY]}
        plane = next((name for name in traces if abs(traces[name] - 2) < 1e-12), "longitudinal")
        raise OpticsFailure(f"there is no closed orbit: the {plane} tune is an integer") from None
    return correction
