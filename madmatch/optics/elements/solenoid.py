"""A solenoid, thick or thin: equal focusing in both planes, in a frame that turns about the axis.

Its third-order Hamiltonian is -pt/β times the second-order one, H₂. The two commute, so a momentum
offset only changes the effective length, and t slips by -L·H₂/β.
"""

from __future__ import annotations

import numpy as np

from madmatch.optics.elements.drift import drift
from madmatch.optics.elements.focusing import trajectories
from madmatch.optics.elements.kind import Kind, halving
from madmatch.optics.maps import PT, PX, PY, SYMPLECTIC_FORM, Array, Maps, T, X, Y, roll
from madmatch.optics.reference import Reference

_PARAMETERS = ("l", "ks", "ksi")  # m, 1/m, rad


def _polynomial(values: Array, reference: Reference) -> Maps:
    length, ks, ksi = values
    k = ks * reference.strength_scale / 2
    thin = length.real == 0
    turn = np.where(thin, ksi * reference.strength_scale / 2, k * length)
    thin_lens = -turn * ks * reference.direction / 2
    c, s, _, _ = trajectories(k[:, None, None] ** 2 * np.eye(2), length)

    maps = drift(length, reference)
    for position, momentum in ((X, PX), (Y, PY)):
        maps.r[:, position, position] = maps.r[:, momentum, momentum] = c[:, 0, 0]
        maps.r[:, position, momentum] = s[:, 0, 0]
        maps.r[:, momentum, position] = np.where(thin, thin_lens, -(k**2) * s[:, 0, 0])
    maps.r[:] = roll(turn) @ maps.r

    hessian = np.zeros((len(k), 4, 4), values.dtype)  # of H₂ = ((px + k·y)² + (py - k·x)²) / 2
    hessian[:, X, X] = hessian[:, Y, Y] = k**2
    hessian[:, PX, PX] = hessian[:, PY, PY] = 1
    hessian[:, PX, Y] = hessian[:, Y, PX] = k
    hessian[:, PY, X] = hessian[:, X, PY] = -k
    hessian *= (-0.5 * length / reference.beta)[:, None, None]
    chromatic = SYMPLECTIC_FORM[:4, :4] @ hessian @ maps.r[:, :4, :4]
    maps.t[:, :4, :4, PT] = maps.t[:, :4, PT, :4] = chromatic
    maps.t[:, T, :4, :4] = hessian
    return maps


SOLENOID = Kind("solenoid", _PARAMETERS, ("ks", "ksi"), _polynomial, halving(_polynomial))
