"""Where the reference orbit runs in space.

Each row moves the local frame (x, y, s) rigidly, which is one 4×4 matrix. The frames along the line
are the running products of these. A frame's axes are Ry(θ)·Rx(-φ)·Rs(ψ) in global coordinates.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from madmatch.physics.maps import Array, apply, prefix_products

COORDINATES = ("x", "y", "z", "theta", "phi", "psi")  # m, m, m, rad, rad, rad
_X, _Y, _S = range(3)
_TIE = 1e-15  # turns


class Moves(NamedTuple):
    """What each row does to the frame, in m and rad. A row shifts, bends, and then turns it."""

    shift: Array  # (rows, 3)
    arc: Array
    bend: Array  # towards negative x, in a plane that is rolled by `tilt`
    tilt: Array
    turn: Array  # (rows, 3), about the local x, y and s


def floor_coordinates(moves: Moves, start: Mapping[str, float]) -> dict[str, Array]:
    """Return `COORDINATES` at each row's exit, and `globaltilt`, the element's own roll."""
    with np.errstate(all="ignore"):
        columns = _coordinates(_frames(_motions(moves), start)[1:], start)
    before = np.append(start["psi"], columns["psi"][:-1])
    return columns | {"globaltilt": before + moves.tilt + moves.turn[:, _S]}


def face_coordinates(moves: Moves, start: Mapping[str, float], offsets: Array) -> dict[str, Array]:
    """Return `COORDINATES` at each row's entrance and exit, displaced by its `offsets`."""
    dphi, dtheta, dpsi = offsets.T[3:]
    with np.errstate(all="ignore"):
        motions = _motions(moves)
        frames = _frames(motions, start)
        turn = _rotation(_Y, dtheta) @ _rotation(_X, -dphi) @ _rotation(_S, dpsi)
        entrances = turn @ frames[:-1]  # MAD-X turns an element about the global axes here
        entrances[:, :3, 3] = frames[:-1, :3, 3] + apply(frames[:-1, :3, :3], offsets[:, :3])
        exits = entrances @ motions
        return _coordinates(np.stack([entrances, exits], axis=1).reshape(-1, 4, 4), start)


def _frames(motions: Array, start: Mapping[str, float]) -> Array:
    """Return the frames before the first row and after each row."""
    factors = np.concatenate([_frame(start), motions])
    return prefix_products(factors.swapaxes(1, 2))[1:].swapaxes(1, 2)


def _coordinates(frames: Array, start: Mapping[str, float]) -> dict[str, Array]:
    heading = frames[:, :3, _S].T
    theta = _continued(start["theta"], np.arctan2(heading[_X], heading[_S]))
    phi = np.arctan2(heading[_Y], np.hypot(heading[_X], heading[_S]))
    psi = _continued(start["psi"], np.arctan2(frames[:, _Y, _X], frames[:, _Y, _Y]))
    return dict(zip(COORDINATES, (*frames[:, :3, 3].T, theta[1:], phi, psi[1:]), strict=True))


def _frame(start: Mapping[str, float]) -> Array:
    theta, phi, psi = np.array([[start[name]] for name in COORDINATES[3:]])
    frame: Array = _rotation(_Y, theta) @ _rotation(_X, -phi) @ _rotation(_S, psi)
    frame[0, :3, 3] = [start[name] for name in COORDINATES[:3]]
    return frame


def _motions(moves: Moves) -> Array:
    motions = _rotation(_Y, -moves.bend)
    # The chord, in a form that holds for a straight row too.
    half = moves.bend / 2
    chord = moves.arc * np.sinc(half / np.pi)
    motions[:, _X, 3], motions[:, _S, 3] = -chord * np.sin(half), chord * np.cos(half)

    rolled = np.flatnonzero(moves.tilt * moves.bend)
    roll = _rotation(_S, moves.tilt[rolled])
    motions[rolled] = roll @ motions[rolled] @ roll.swapaxes(1, 2)
    motions[:, :3, 3] += moves.shift
    for axis, angles in enumerate(moves.turn.T):
        turned = np.flatnonzero(angles)
        motions[turned] = motions[turned] @ _rotation(axis, angles[turned])
    return motions


def _rotation(axis: int, angle: Array) -> Array:
    """Return right-handed rotations about one axis, as 4×4 matrices."""
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrices = np.tile(np.eye(4), (len(angle), 1, 1))
    matrices[:, first, first] = matrices[:, second, second] = np.cos(angle)
    matrices[:, second, first], matrices[:, first, second] = np.sin(angle), -np.sin(angle)
    return matrices


def _continued(first: float, angles: Array) -> Array:
    """Unwrap `first` and then `angles`, adding whole turns to keep each near the one before."""
    angles = np.append(first, angles)
    jumps = -np.diff(angles) / (2 * np.pi)
    turns = np.rint(jumps).cumsum()
    # Of two branches that are as near, MAD-X takes the one that needs more turns.
    for tie in np.flatnonzero(np.abs(np.abs(jumps - np.rint(jumps)) - 0.5) < _TIE).tolist():
        wanted = jumps[tie] + (turns[tie - 1] if tie else 0)
        turns[tie:] += np.copysign(np.floor(abs(wanted)) + 1, wanted) - turns[tie]
    angles[1:] += 2 * np.pi * turns
    return angles
