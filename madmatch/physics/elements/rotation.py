"""Turns of the coordinate frame about each of its axes.

After a turn about x or y, a particle has to drift to the new plane s = 0. That map is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import (
    ElementType,
    SurveyStep,
    attribute_names,
)
from madmatch.physics.elements.expansion import expansion, forward_momentum
from madmatch.physics.elements.model import (
    ElementModel,
    ExitFrame,
    Expansion,
    Parameters,
    on_axis,
)
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
)
from madmatch.physics.integrators.nodes import Integration, Node, Settings
from madmatch.physics.maps import Array, Maps, roll
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "angle")  # m, rad


def _roll(values: Array, reference: Reference) -> Maps:
    _, angle = values
    return Maps.identity(angle)._replace(r=roll(angle))


def _turned(angle: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    """Change to a frame whose s axis leans by `angle` towards the first coordinate."""
    u, pu, v, pv, t, pt = point
    cos, sin = np.cos(angle), np.sin(angle)
    ps = forward_momentum(point, reference)
    pu, ps = pu * cos - ps * sin, ps * cos + pu * sin
    path = u * ps**-1 * -sin
    return u * cos + pu * path, pu, v + pv * path, pv, t - (pt + 1 / reference.beta) * path, pt


@expansion
def _yaw(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    return _turned(values[1] * reference.direction, reference, point)


@expansion
def _pitch(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    x, px, y, py, t, pt = point
    angle = -values[1] * reference.direction
    y, py, x, px, t, pt = _turned(angle, reference, (y, py, x, px, t, pt))
    return x, px, y, py, t, pt


@compilable
def roll_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    cos: float, sin: float,
) -> Point:  # fmt: skip
    return x * cos + y * sin, px * cos + py * sin, y * cos - x * sin, py * cos - px * sin, t, pt


def rolling(angle: Array) -> Step:
    return Step(roll_step, (np.cos(angle), np.sin(angle)), angle != 0)


@compilable
def yaw_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    cos: float, sin: float, inverse_beta: float,
) -> Point:  # fmt: skip
    """Change to a frame whose s axis leans towards x."""
    ps = np.sqrt(1 + pt * (pt + 2 * inverse_beta) - px * px - py * py)
    px, ps = px * cos - ps * sin, ps * cos + px * sin
    path = x * -sin / ps
    return x * cos + px * path, px, y + py * path, py, t - (pt + inverse_beta) * path, pt


@compilable
def pitch_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    cos: float, sin: float, inverse_beta: float,
) -> Point:  # fmt: skip
    y, py, x, px, t, pt = yaw_step(y, py, x, px, t, pt, cos, -sin, inverse_beta)
    return x, px, y, py, t, pt


def _track_kink(step: Callable[..., Point], kink: Parameters, conditions: Conditions) -> list[Step]:
    angle = kink["angle"] * conditions.reference.direction
    return [Step(step, (np.cos(angle), np.sin(angle), 1 / conditions.reference.beta), angle != 0)]


def _kink(
    name: str, expand: Expansion, step: Callable[..., Point], exit_frame: ExitFrame
) -> ElementModel:
    return ElementModel(
        name,
        _PARAMETERS,
        _PARAMETERS,
        on_axis(expand),
        nonlinear=("angle",),
        expand=expand,
        exit_frame=exit_frame,
        track=partial(_track_kink, step),
    )


XROTATION = _kink(
    "xrotation",
    _pitch,
    pitch_step,
    ExitFrame(("angle",), lambda angle: (angle, np.pi / 2, 0.0), keeps_tilt=True),
)
YROTATION = _kink(
    "yrotation", _yaw, yaw_step, ExitFrame(("angle",), lambda angle: (-angle, 0.0, 0.0))
)


SROTATION = ElementModel(
    "srotation",
    _PARAMETERS,
    _PARAMETERS,
    _roll,
    lossless=True,
    exit_frame=ExitFrame(("angle",), lambda angle: (0.0, 0.0, angle)),
    track=lambda roll, conditions: [rolling(roll["angle"])],
)


def roll_by(x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real, angle: Real) -> Point:
    return roll_step(x, px, y, py, t, pt, np.cos(angle), np.sin(angle))


def _kink_by(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    is_pitch: bool, beta: Real, angle: Real,
) -> Point:  # fmt: skip
    step = pitch_step if is_pitch else yaw_step
    return step(x, px, y, py, t, pt, np.cos(angle), np.sin(angle), 1 / beta)


def _nodes(axis: str, rotation: Settings, integration: Integration) -> list[Node]:
    """As in PTC, the angle does not depend on the direction of the beam."""
    if axis == "s":
        return [Node(roll_by, (rotation.get("angle"),))]
    return [Node(_kink_by, (axis == "x", integration.beta, rotation.get("angle")))]


TYPES = tuple(
    ElementType(
        f"{axis}rotation",
        attribute_names("angle"),
        model,
        survey=SurveyStep(turn=turn),
        nodes=partial(_nodes, axis),
    )
    for axis, model, turn in (
        ("s", SROTATION, ("", "", "angle")),
        ("x", XROTATION, ("angle", "", "")),
        ("y", YROTATION, ("", "angle", "")),
    )
)
