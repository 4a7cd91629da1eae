"""The two transverse modes, in the parametrisation of Edwards and Teng.

The optics at a place is one 6×6 *frame*. Its 4×4 block takes normalised coordinates to real ones,

    g·⎡ 1   R̄ ⎤·⎡ A₁  0  ⎤     A = ⎡  √β      0   ⎤,    g = 1/√(1 + det R),
      ⎣-R   1 ⎦ ⎣ 0   A₂ ⎦         ⎣ -α/√β   1/√β ⎦

where the bar is the symplectic conjugate, and its last column is the dispersion. A frame travels
by multiplication with transfer matrices, which also turns each A by the phase advance. All the
lattice functions are read from it. The functions take any leading axes, and complex numbers.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np

from madmatch.physics.maps import IDENTITY, PT, Array
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.physics.optics.lazy import cached_property

DISPERSION = ("dx", "dpx", "dy", "dpy")
COUPLING = ("r11", "r12", "r21", "r22")
FRAME_FUNCTIONS = ("betx", "alfx", "bety", "alfy", *DISPERSION, *COUPLING)
RIPKEN = tuple(f"{name}{i}{j}" for name in ("beta", "alfa", "gama") for i in "12" for j in "12")

_H, _V = slice(0, 2), slice(2, 4)
_CONJUGATE_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


def determinant(m: Array) -> Array:
    value: Array = m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return value


def _trace(m: Array) -> Array:
    value: Array = m[..., 0, 0] + m[..., 1, 1]
    return value


def _conjugate(m: Array) -> Array:
    value: Array = m[..., ::-1, ::-1].swapaxes(-1, -2) * _CONJUGATE_SIGNS
    return value


def frame_of(values: Mapping[str, Any]) -> Array:
    """Build the frame from the `FRAME_FUNCTIONS` in `values`, which must all have one shape."""
    table = np.array([values[name] for name in FRAME_FUNCTIONS])
    frame = np.empty((*table.shape[1:], 6, 6), table.dtype)
    frame[...] = IDENTITY
    for first in (0, 2):
        root = np.sqrt(table[first])
        frame[..., first, first], frame[..., first + 1, first + 1] = root, 1 / root
        frame[..., first + 1, first] = -table[first + 1] / root
    frame[..., :4, PT] = table[4:8].T
    if table[8:].any():
        r = table[8:].T.reshape(*table.shape[1:], 2, 2)
        frame[..., _V, _H] = -r @ frame[..., _H, _H]
        frame[..., _H, _V] = _conjugate(r) @ frame[..., _V, _V]
        frame[..., :4, :4] /= np.sqrt(1 + determinant(r))[..., None, None]
    return frame


def periodic_functions(turn: Array) -> dict[str, Array]:
    """Find the periodic `FRAME_FUNCTIONS` of a one-turn matrix, and the sines of its phases."""
    a, b, c, d = (turn[..., i, j] for i in (_H, _V) for j in (_H, _V))
    r = c + _conjugate(b)
    if r.any():
        split = (_trace(a) - _trace(d)) / 2
        discriminant = split**2 + determinant(r)
        if (discriminant.real < 0).any():
            raise OpticsFailure("both planes are unstable: their tunes lie on a sum resonance")
        r = -r / (split + np.copysign(1, split.real) * np.sqrt(discriminant))[..., None, None]
        a, d = a - b @ r, d + r @ b

    values = {name: r[..., i // 2, i % 2] for i, name in enumerate(COUPLING)}
    unstable = []
    for plane, label, m in (("x", "horizontal", a), ("y", "vertical", d)):
        skew = (m[..., 0, 0] - m[..., 1, 1]) / 2
        sine_squared = -m[..., 0, 1] * m[..., 1, 0] - skew**2
        if not (sine_squared.real > 0).all():
            cosine = float(np.ravel(_trace(m).real)[0] / 2)
            unstable.append(f"the {label} plane is unstable: cos μ = {cosine:.6g}")
            continue
        sine = np.copysign(1, m[..., 0, 1].real) * np.sqrt(sine_squared)
        values[f"sin{plane}"] = sine
        values[f"bet{plane}"], values[f"alf{plane}"] = m[..., 0, 1] / sine, skew / sine
    if unstable:
        raise OpticsFailure("; ".join(unstable))
    try:
        dispersion = periodic_dispersion(turn)
    except np.linalg.LinAlgError:
        raise OpticsFailure("a tune is an integer, so the dispersion has no value") from None
    values.update((name, dispersion[..., i]) for i, name in enumerate(DISPERSION))
    return values


def periodic_dispersion(turn: Array) -> Array:
    return np.linalg.solve(IDENTITY[:4, :4] - turn[..., :4, :4], turn[..., :4, PT, None])[..., 0]


def matched_sigma(turn: Array, emittances: Array) -> Array:
    """Find the beam matrix that a stable one-turn matrix repeats, for the given emittances."""
    vectors = np.linalg.eig(turn).eigenvectors.astype(complex)
    actions = (vectors[0::2].conj() * vectors[1::2]).imag  # (planes, vectors)
    totals = actions.sum(axis=0)
    turning = np.flatnonzero(totals > 0)
    shares = actions[:, turning] / totals[turning]
    planes = max(permutations(range(3)), key=lambda order: shares[list(order)].trace())
    scaled = vectors[:, turning] * emittances[list(planes)] / totals[turning]
    sigma: Array = (scaled @ vectors[:, turning].conj().T).real
    return sigma


class Modes:
    """The normal modes of frames (n, 6, 6).

    Where `flipped`, each lies mostly in the other's plane.
    """

    def __init__(self, frames: Array, flipped: Array | None = None) -> None:
        self._frames, self._flipped = frames, flipped
        self._upright = frames
        if flipped is not None:
            self._upright = np.where(flipped[:, None, None], frames[:, [2, 3, 0, 1, 4, 5]], frames)

    def block(self, mode: int) -> Array:
        """Return the 2×2 block g·A·(rotation by the phase) of mode 0 or 1."""
        return self._upright[:, 2 * mode : 2 * mode + 2, 2 * mode : 2 * mode + 2]

    def phase(self) -> Array:
        """Return the phases (n, 2) of both modes, in (-π, π]."""
        upright = self._upright
        phase: Array = np.arctan2(upright[:, (0, 2), (1, 3)], upright[:, (0, 2), (0, 2)])
        return phase

    def function(self, name: str) -> Array:
        """Return one of `FRAME_FUNCTIONS` or `RIPKEN`."""
        if name in DISPERSION:
            return self._frames[:, DISPERSION.index(name), PT]
        if name in COUPLING:
            return self._coupling[:, int(name[1]) - 1, int(name[2]) - 1]
        if name in RIPKEN:
            plane, mode = 2 * int(name[4]) - 2, 2 * int(name[5]) - 2
            entries = _entries(self._frames[:, plane : plane + 2, mode : mode + 2])
            return np.array(_ellipse(name[:3], *entries), ndmin=1, copy=None)
        a, b, c, d = entries = _entries(self.block("xy".index(name[3])))
        return np.array(_ellipse(name[:3], *entries) / (a * d - b * c), ndmin=1, copy=None)

    @cached_property
    def _coupling(self) -> Array:
        block = self.block(0)
        r: Array = -(self._upright[:, _V, _H] @ _conjugate(block))
        if self._flipped is not None:  # MAD-X then gives the R that belongs to the other mode
            r = np.where(self._flipped[:, None, None], -_conjugate(r), r)
        return r / determinant(block)[:, None, None]


def rebuilt_as_in_madx(frame: Array) -> Array:
    """Make a frame symplectic again after a coupling map that is not.

    MAD-X takes the coupling from the first mode, and divides both ellipses by that mode's area.
    """
    modes = Modes(frame[None])
    values = {name: modes.function(name)[0] for name in FRAME_FUNCTIONS}
    excess = determinant(frame[_V, _V]) / determinant(frame[_H, _H])
    values["bety"] *= excess
    values["alfy"] *= excess
    turn = IDENTITY.copy()
    for block, phase in zip((_H, _V), modes.phase()[0], strict=True):
        turn[block, block] = [[np.cos(phase), np.sin(phase)], [-np.sin(phase), np.cos(phase)]]
    rebuilt = frame.copy()
    rebuilt[:4, :4] = (frame_of(values) @ turn)[:4, :4]
    return rebuilt


def _entries(blocks: Array) -> tuple[Any, ...]:
    """Return the four entries of 2×2 blocks. Those of just one are scalars, for speed."""
    if len(blocks) == 1:
        return blocks[0, 0, 0], blocks[0, 0, 1], blocks[0, 1, 0], blocks[0, 1, 1]
    return blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 1, 0], blocks[:, 1, 1]


def _ellipse(coefficient: str, a: Any, b: Any, c: Any, d: Any) -> Any:
    if coefficient == "bet":
        return a * a + b * b
    return -(a * c + b * d) if coefficient == "alf" else c * c + d * d


_FLIP_BELOW = 0.1  # of g², the share of each mode that lies in its own plane


def find_flips(frames: Array) -> Array | None:
    """Find where the modes have changed planes, or return None if they never do."""
    flipped: Array = determinant(frames[:, _H, _H]) < _FLIP_BELOW
    return flipped if np.count_nonzero(flipped) else None
