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


def analytic(
    derivatives: Callable[[Array], Sequence[Array]], x: Series, y: Series
) -> tuple[Series, Series]:
    """Return the real and imaginary parts of an analytic function of x + i·y.

    `derivatives` gives the function and its first three derivatives. The third is for a complex
    step in x or y, whose imaginary unit must be kept apart from that of x + i·y.
    """
    terms = derivatives(x.value.real + 1j * y.value.real)
    parts = [(term.real, term.imag) for term in terms[:3]]
    if np.iscomplexobj(x.value) or np.iscomplexobj(y.value):
        changes = (term * (x.value.imag + 1j * y.value.imag) for term in terms[1:])
        parts = [
            (real + 1j * change.real, imaginary + 1j * change.imag)
            for (real, imaginary), change in zip(parts, changes, strict=True)
        ]
    (u0, v0), (u1, v1), (u2, v2) = parts
    dx, dy = x - x.value, y - y.value
    square, cross = (dx * dx - dy * dy) * 0.5, dx * dy
    return (
        dx * u1 - dy * v1 + square * u2 - cross * v2 + u0,
        dx * v1 + dy * u1 + square * v2 + cross * u2 + v0,
    )


def where(condition: Array, chosen: Series, otherwise: Series) -> Series:
    """Choose between two series at each point."""
    return Series(
        np.where(condition, chosen.value, otherwise.value),
        np.where(condition, chosen.linear, otherwise.linear),
        np.where(condition, chosen.quadratic, otherwise.quadratic),
    )


def no_kick(values: Array, reference: Reference, orbit: Array) -> Maps:
    return Maps.identity(values[0])._replace(orbit=orbit.astype(np.result_type(values, orbit)))
