"""The synchrotron radiation integrals, by quadrature of the lattice functions inside each magnet.

With curvature h, gradient k and D the dispersion by δ:

    I₁ = ∫h·D    I₂ = ∫h²    I₃ = ∫|h|³    I₄ = ∫h·D·(h² + 2k) - Σ h²·D·tan(face)
    I₅ = ∫|h|³·(γD² + 2αDD′ + βD′²)        I₆ = ∫k²·β and I₈ = ∫k²·D² over the quadrupoles
"""

from __future__ import annotations

import numpy as np

from madmatch.optics.beamline import Family
from madmatch.optics.elements import BEND, QUADRUPOLE
from madmatch.optics.elements.focusing import gauss_rule, trajectories
from madmatch.optics.maps import Array
from madmatch.optics.observation import Observation
from madmatch.optics.twiss import Twiss

INTEGRALS = tuple(f"synch_{number}" for number in (1, 2, 3, 4, 5, 6, 8))
_NODES = 16


def radiation_integrals(twiss: Twiss) -> dict[str, float]:
    totals = dict.fromkeys(INTEGRALS, 0.0)
    direction = twiss.reference.direction
    nodes, weights = gauss_rule(_NODES)
    along = np.concatenate([[0.0], nodes, [1.0]])

    def integral(family: Family, integrand: Array) -> float:
        return float(weights @ integrand[1:-1] @ family.parameter("l"))

    if bends := twiss.line.family(BEND):
        angle, k = bends.parameter("angle") * direction, bends.parameter("k1") * direction
        h = angle / bends.parameter("l")
        faces = [
            np.tan(bends.parameter(e) + bends.parameter("rectangular") * angle / 2)
            for e in ("e1", "e2")
        ]
        _, d, invariant = _inside(twiss, bends, along, h, h**2 + k, h * faces[0])
        totals["synch_1"] = integral(bends, h * d)
        totals["synch_2"] = float(h**2 @ bends.parameter("l"))
        totals["synch_3"] = float(np.abs(h) ** 3 @ bends.parameter("l"))
        at_faces = float(h**2 @ (d[0] * faces[0] + d[-1] * faces[1]))
        totals["synch_4"] = integral(bends, h * d * (h**2 + 2 * k)) - at_faces
        totals["synch_5"] = integral(bends, np.abs(h) ** 3 * invariant)
    if quadrupoles := twiss.line.family(QUADRUPOLE):
        k = quadrupoles.parameter("k1") * direction
        beta, d, _ = _inside(twiss, quadrupoles, along, 0 * k, k, 0 * k)
        totals["synch_6"] = integral(quadrupoles, k**2 * beta)
        totals["synch_8"] = integral(quadrupoles, k**2 * d**2)
    return totals


def _inside(
    twiss: Twiss, family: Family, along: Array, h: Array, k: Array, edge: Array
) -> tuple[Array, Array, Array]:
    """β, D and the dispersion invariant at the fractions `along` of each element."""
    entrance = Observation(twiss, (family.rows - 1).clip(min=0))
    beta, alpha, d, slope = (
        np.where(family.rows > 0, entrance.column(name), twiss.start[name])
        for name in ("betx", "alfx", "dx", "dpx")
    )
    d, slope = d * twiss.reference.beta, slope * twiss.reference.beta
    alpha, slope = alpha - edge * beta, slope + edge * d

    s = np.multiply.outer(along, family.parameter("l"))
    cos, sin, drive, _ = (u[..., 0, 0] for u in trajectories(k[:, None, None] * np.eye(2), s))
    d, slope = cos * d + sin * slope + h * drive, cos * slope - k * sin * d + h * sin
    u, v = cos * beta - sin * alpha, -k * sin * beta - cos * alpha
    beta, alpha = (u**2 + sin**2) / beta, -(u * v + sin * cos) / beta
    return beta, d, (d**2 + (alpha * d + beta * slope) ** 2) / beta
