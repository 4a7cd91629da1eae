"""A shift of the coordinate frame. Along s it is an exact drift for which no time is allowed."""

from __future__ import annotations

from collections.abc import Sequence

from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import (
    ElementType,
    SurveyStep,
    attribute_names,
)
from madmatch.physics.elements.expansion import expansion, forward_momentum
from madmatch.physics.elements.model import (
    ElementModel,
    on_axis,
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


TRANSLATION = ElementModel(
    "translation",
    _PARAMETERS,
    _PARAMETERS,
    on_axis(_expand),
    nonlinear=("ds",),
    expand=_expand,
)

TYPES = (
    ElementType(
        "translation",
        attribute_names("dx dy ds"),
        TRANSLATION,
        misalignable=False,
        fixed_columns={"polarity": "dx"},
        survey=SurveyStep(shift=("dx", "dy", "ds")),
    ),
)
