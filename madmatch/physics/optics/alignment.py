"""A misaligned element, as a change of frame before it and another after it.

The element's frame has its origin at d, and the columns of W as its axes. Entering it turns the
momenta by Wᵀ and drifts to the new transverse plane. As in MAD-X, this is kept to first order in
the coordinates, but is exact in d and W. Leaving is the inverse of such a map, for the d and W that
the displacement amounts to at the element's far end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madmatch.physics.elements.declaration import OFFSETS
from madmatch.physics.elements.model import ElementModel
from madmatch.physics.maps import (
    PT,
    PX,
    PY,
    Array,
    Indices,
    Maps,
    T,
    X,
    Y,
    apply,
    symplectic_inverse,
)
from madmatch.physics.optics.beamline import Beamline, ElementGroup
from madmatch.physics.reference import Reference

_POSITIONS, _MOMENTA = slice(X, Y + 1, 2), slice(PX, PY + 1, 2)


class _Frame(NamedTuple):
    origin: Array  # (n, 3)
    axes: Array  # (n, 3, 3)


def _turn(angle: Array, start: int, towards: int) -> Array:
    """Return the rotations that turn one axis towards another."""
    turn = np.tile(np.eye(3), (len(angle), 1, 1))
    turn[:, start, start] = turn[:, towards, towards] = np.cos(angle)
    turn[:, towards, start], turn[:, start, towards] = np.sin(angle), -np.sin(angle)
    return turn


def _displaced(offsets: Array) -> _Frame:
    phi, theta, psi = offsets[3:]
    return _Frame(offsets[:3].T, _turn(theta, 2, 0) @ _turn(phi, 2, 1) @ _turn(psi, 0, 1))


def _far_end(length: Array, angle: Array, tilt: Array, roll: Array) -> _Frame:
    chord = length * np.sinc(angle / (2 * np.pi))
    rolled = _turn(tilt, 0, 1)
    direction = (rolled @ _turn(-angle / 2, 2, 0))[:, :, 2]
    return _Frame(
        chord[:, None] * direction, rolled @ _turn(-angle, 2, 0) @ _turn(roll - tilt, 0, 1)
    )


def _into(frame: _Frame, reference: Reference) -> Maps:
    origin, axes = frame
    momenta = axes[:, :2, :2].swapaxes(1, 2)
    # The inverse of that block of W, whose determinant is W₃₃.
    positions = axes[:, 1::-1, 1::-1].swapaxes(1, 2) * [[1, -1], [-1, 1]] / axes[:, 2:, 2:]
    slope = axes[:, :2, 2] / axes[:, 2, 2, None]
    distance = origin[:, 2] + (slope * origin[:, :2]).sum(axis=1)

    maps = Maps.identity(distance)
    orbit, r, _ = maps
    orbit[:, _POSITIONS], orbit[:, _MOMENTA] = -apply(positions, origin[:, :2]), axes[:, 2, :2]
    orbit[:, T] = -distance / reference.beta
    r[:, _POSITIONS, _POSITIONS], r[:, _MOMENTA, _MOMENTA] = positions, momenta
    r[:, _MOMENTA, PT], r[:, T, _POSITIONS] = (
        axes[:, 2, :2] / reference.beta,
        slope / reference.beta,
    )
    r[:, :, _MOMENTA] += distance[:, None, None] * r[:, :, _POSITIONS]
    r[:, T, PT] = -distance * reference.inverse_beta_gamma_squared  # a drift has the other sign
    return maps


def _entering(values: Array, reference: Reference) -> Maps:
    return _into(_displaced(values[1:7]), reference)


def _leaving(values: Array, reference: Reference) -> Maps:
    length, (angle, tilt, roll), keeps_tilt = (
        values[7],
        values[8:11] * reference.direction,
        values[11],
    )
    tilt = np.where(keeps_tilt != 0, values[9], tilt)
    moved, end = _displaced(values[1:7]), _far_end(length, angle, tilt, roll)
    back = end.axes.swapaxes(1, 2)
    origin = apply(back, moved.origin + apply(moved.axes - np.eye(3), end.origin))
    orbit, r, t = _into(_Frame(origin, back @ moved.axes @ end.axes), reference)
    inverse = symplectic_inverse(r)
    return Maps(-apply(inverse, orbit), inverse, t)


_PARAMETERS = ("l", *OFFSETS, "length", "angle", "tilt", "roll", "keeps_tilt")
_ENTERING = ElementModel("entering", _PARAMETERS, OFFSETS, _entering)
_LEAVING = ElementModel("leaving", _PARAMETERS, OFFSETS, _leaving)


def _shapes(line: Beamline) -> Array:
    """Return the bend angle, the tilt and the roll of every row, and its `keeps_tilt`."""
    shapes = np.zeros((4, len(line.lengths)))
    for group in line.groups:
        if frame := group.model.exit_frame:
            for axis, angle in enumerate(frame.angles(*map(group.parameter, frame.parameters))):
                shapes[axis, group.rows] = angle
            shapes[3, group.rows] = frame.keeps_tilt
    return shapes


def along(offsets: Array, shape: Array, shares: Array, straight: bool) -> Array:
    """Return the `OFFSETS` (n, 6) at `shares` of an element's length, angle and tilt.

    As in MAD-X, they lie on the displaced chord, which is compared with the design orbit only if
    the element is `straight`.
    """
    length, angle, tilt = shape[:, None] * np.ones(len(shares))
    moved = _displaced(offsets[:, None] * np.ones(len(shares)))
    chord = apply(moved.axes, _far_end(length, angle, tilt, 0 * tilt).origin)
    origin = moved.origin + shares[:, None] * chord
    design = _far_end(shares * length, shares * angle * straight, tilt, 0 * tilt)
    shifts = apply(design.axes.swapaxes(1, 2), origin - design.origin)
    return np.hstack([shifts, np.tile(offsets[3:], (len(shares), 1))])


def leaving_early(line: Beamline, rows: Indices, shares: Array, reference: Reference) -> Maps:
    """Return the changes back to the line's frame after `shares` of the lengths of `rows`."""
    assert line.offsets is not None
    values = np.vstack([0 * rows, line.offsets[rows].T, line.lengths[rows], _shapes(line)[:, rows]])
    values[_PARAMETERS.index("length")] *= shares  # MAD-X keeps the whole angle of a bend
    return _leaving(values, reference)


def frame_changes(line: Beamline) -> tuple[ElementGroup, ElementGroup]:
    """Return the changes of frame before and after the misaligned rows."""
    assert line.offsets is not None
    rows = np.flatnonzero(line.offsets.any(axis=1))
    values = np.vstack([0 * rows, line.offsets[rows].T, line.lengths[rows], _shapes(line)[:, rows]])
    parameter_set = np.arange(len(rows))
    return ElementGroup(_ENTERING, rows, parameter_set, values), ElementGroup(
        _LEAVING, rows, parameter_set, values
    )
