"""Turns the exact formula of a map into its second-order expansion, using power series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.model import Expansion
from madmatch.physics.maps import IDENTITY, PT, PX, PY, Array, Maps
from madmatch.physics.reference import Reference

Formula: TypeAlias = Callable[[Array, Reference, Sequence[Series]], Sequence[Series]]


def expansion(formula: Formula) -> Expansion:
    """Turn a formula from the six entrance coordinates to the exit ones into an `Expansion`."""

    def expand(values: Array, reference: Reference, orbit: Array) -> Maps:
        return collected(formula(values, reference, about(orbit)))

    return expand


def about(orbit: Array) -> list[Series]:
    """Return the six coordinates as power series about the orbit."""
    return [Series(orbit[:, i], IDENTITY[:, i, None], np.zeros((6, 6, 1))) for i in range(6)]


def collected(coordinates: Sequence[Series]) -> Maps:
    maps = Maps.identity(np.sum([each.value for each in coordinates], axis=0))
    for i, final in enumerate(coordinates):
        maps.orbit[:, i], maps.r[:, i] = final.value, final.linear.T
        maps.t[:, i] = final.quadratic.T
    return maps


def forward_momentum(point: Sequence[Series], reference: Reference) -> Series:
    """Return the longitudinal momentum pₛ, in units of the reference momentum."""
    px, py, pt = point[PX], point[PY], point[PT]
    return (pt * (pt + 2 / reference.beta) - px * px - py * py + 1.0) ** 0.5
