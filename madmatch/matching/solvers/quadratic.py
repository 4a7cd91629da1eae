"""The minimum of g·p + ½ p·H·p under linear constraints, by a primal active-set method.

See Nocedal and Wright, "Numerical Optimization", section 16.5. H is positive definite. The
constraints may be redundant, so their null space comes from a singular value decomposition.
"""

from __future__ import annotations

import numpy as np

from madmatch.matching.problem import Mask, Vector

_DEPENDENT = 1e-10  # a singular value of rows of unit length
_PARALLEL = 1e-13  # the cosine below which a step runs along a constraint


def minimise_quadratic(
    hessian: Vector, gradient: Vector, rows: Vector, ceilings: Vector, fixed: Mask, start: Vector
) -> tuple[Vector, Vector]:
    """The step, and the Lagrange multiplier of each row.

    The `fixed` rows keep the value that they have at `start`. The others stay below their
    `ceilings`, or rise no further if they are above.
    """
    norms = np.linalg.norm(rows, axis=1)
    usable = (norms > 0) & (fixed | np.isfinite(ceilings))
    norms[~usable] = 1.0
    rows, ceilings = rows / norms[:, None], ceilings / norms
    step, active, multipliers = start, fixed & usable, np.zeros(len(rows))
    for _ in range(5 * len(start) + 30):
        free, inverse = _null_space_and_inverse(rows[active])
        slope = (gradient + hessian @ step) @ free
        direction = -free @ np.linalg.lstsq(free.T @ hessian @ free, slope, rcond=1e-17)[0]
        rise = rows @ direction
        nearing = usable & ~active & (rise > _PARALLEL * np.linalg.norm(direction))
        room = np.maximum(ceilings - rows @ step, 0)
        shares = np.divide(room, rise, out=np.full(len(rows), np.inf), where=nearing)
        if shares.min() < 1:
            step = step + shares.min() * direction
            active[shares.argmin()] = True
            continue
        step = step + direction
        multipliers = np.zeros(len(rows))
        multipliers[active] = -(gradient + hessian @ step) @ inverse
        pulling = np.where(fixed, 0.0, multipliers)
        if pulling.min() >= -_DEPENDENT * np.abs(multipliers).max():
            break
        active[pulling.argmin()] = False
    return step, multipliers / norms


def _null_space_and_inverse(rows: Vector) -> tuple[Vector, Vector]:
    count, size = rows.shape
    if not count:
        return np.eye(size), np.zeros((size, 0))
    left, singular, right = np.linalg.svd(rows, full_matrices=count < size)
    rank = int((singular > _DEPENDENT).sum())
    return right[rank:].T, (right[:rank].T / singular[:rank]) @ left[:, :rank].T
