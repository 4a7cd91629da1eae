"""A shift of the coordinate frame. Along s it is an exact drift for which no time is allowed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import (
    ElementType,
    SurveyStep,
    attribute_names,
)
from madmatch.physics.elements.drift import drift_step
from madmatch.physics.elements.expansion import expansion, forward_momentum
from madmatch.physics.elements.model import (
    ElementModel,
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
from madmatch.physics.integrators import magnets
from madmatch.physics.integrators.nodes import (
    Integration,
    Node,
    Settings,
)
from madmatch.physics.maps import Array
from madmatch.physics.reference import Reference

_PARAMETERS = ("l", "dx", "dy", "ds")  # m


@expansion
def _expand(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    _, dx, dy, ds = values
    x, px, y, py, t, pt = point
    path = forward_momentum(point, reference) ** -1 * ds
    return x + px * path - dx, px, y + py * path - dy, py, t - (pt + 1 / reference.beta) * path, pt


@compilable
def shift_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    dx: float, dy: float, ds: float, inverse_beta: float,
) -> Point:  # fmt: skip
    return drift_step(x - dx, px, y - dy, py, t, pt, ds, inverse_beta, 0.0)


def _track(shift: Parameters, conditions: Conditions) -> list[Step]:
    return [
        Step(shift_step, (shift["dx"], shift["dy"], shift["ds"], 1 / conditions.reference.beta))
    ]


TRANSLATION = ElementModel(
    "translation",
    _PARAMETERS,
    _PARAMETERS,
    on_axis(_expand),
    nonlinear=("ds",),
    expand=_expand,
    track=_track,
)


def _nodes(translation: Settings, integration: Integration) -> list[Node]:
    origin = map(translation.get, ("dx", "dy", "ds"))
    return [Node(magnets.change_frame, (integration.beta, *origin, *np.eye(3).ravel().tolist()))]


TYPES = (
    ElementType(
        "translation",
        attribute_names("dx dy ds"),
        TRANSLATION,
        misalignable=False,
        nodes=_nodes,
        fixed_columns={"polarity": "dx"},
        survey=SurveyStep(shift=("dx", "dy", "ds")),
    ),
)
