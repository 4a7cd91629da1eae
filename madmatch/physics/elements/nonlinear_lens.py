"""The thin elliptic lens of Danilov and Nagaitsev (Phys. Rev. ST Accel. Beams 13, 084002).

With z = (x + i·y)/cnll, its potential is knll·Re(z·asin z / √(1 - z²)).

As in MAD-X, the orbit gets the whole kick, while the optics sees only the quadrupole term on the
axis. Neither `tilt`, `bv` nor `deltap` has an effect, and its length adds to s but is no drift.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from madmatch.autodiff.series import Series
from madmatch.physics.elements.declaration import ElementType, Slicing, attribute_names
from madmatch.physics.elements.expansion import analytic, expansion
from madmatch.physics.elements.model import ElementModel, Parameters, on_axis
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
)
from madmatch.physics.maps import PX, PY, Array, Maps, X, Y
from madmatch.physics.reference import Reference


def _potential_derivatives(z: Array) -> list[Array]:
    """Return the first four derivatives of z·g, from the recurrence of g = asin z / √(1 - z²)."""
    rest = (1 - z) * (1 + z)
    g = [np.arcsin(z) / (np.sqrt(1 - z) * np.sqrt(1 + z))]
    g.append((1 + z * g[0]) / rest)
    for n in (1, 2, 3):
        g.append(((2 * n + 1) * z * g[n] + n * n * g[n - 1]) / rest)
    return [z * g[n] + n * g[n - 1] for n in (1, 2, 3, 4)]


def kick(x: Series, y: Series, knll: Array, cnll: Array) -> tuple[Series, Series]:
    real, imaginary = analytic(_potential_derivatives, x * (1 / cnll), y * (1 / cnll))
    return real * (-knll / cnll), imaginary * (knll / cnll)


def _size(values: Array) -> Array:
    """Return `cnll`, or any size for a lens that is off and has none."""
    return np.where(values[2] == 0, 1.0, values[2])


@expansion
def _exact(values: Array, reference: Reference, point: Sequence[Series]) -> Sequence[Series]:
    x, px, y, py, t, pt = point
    dpx, dpy = kick(x, y, values[1], _size(values))
    return x, px + dpx, y, py + dpy, t, pt


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    maps, gradient = Maps.identity(values[0]), 2 * values[1] / _size(values) ** 2
    maps.r[:, PX, X], maps.r[:, PY, Y] = -gradient, gradient
    return maps._replace(orbit=_exact(values, reference, orbit).orbit)


@compilable
def elliptic_lens_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    knll: float, cnll: float,
) -> Point:  # fmt: skip
    z = (x + 1j * y) / cnll
    root = np.sqrt(1 - z) * np.sqrt(1 + z)
    force = (z / (root * root) + np.arcsin(z) / (root * root * root)) * (knll / cnll)
    return x, px - force.real, y, py + force.imag, t, pt


def _track(lens: Parameters, conditions: Conditions) -> list[Step]:
    return [Step(elliptic_lens_step, (lens["knll"], lens["cnll"]), lens["knll"] != 0)]


NONLINEAR_LENS = ElementModel(
    "nllens",
    ("l", "knll", "cnll"),  # m, m, m
    ("l", "knll"),
    on_axis(_expand),
    nonlinear=("knll",),
    expand=_expand,
    for_orbit=lambda values, reference: _exact,
    invalid=(lambda lens: (lens["knll"] != 0) & (lens["cnll"] == 0), "a cnll that is not 0"),
    lossless=True,
    track=_track,
)

TYPES = (
    ElementType(
        "nllens", attribute_names("cnll knll"), NONLINEAR_LENS, slicing=Slicing(sets_lrad=True)
    ),
)
