"""The derivatives of the chromatic functions by the variables of a match.

These functions are themselves derivatives by pt, so they follow from the lattice functions and
their tangents on two nearby trajectories. MAD-X's definition departs from that by a few parts in
10⁴, and by more in a coupled lattice. Where the values show too much of it, no derivative is given.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.physics.optics.observation import Observation
from madmatch.physics.optics.solution import Solution
from madmatch.physics.optics.tangent import NoDerivative, PlaceTangent, Tangent
from madmatch.physics.optics.twiss import Twiss

_PT_STEP = 1e-6
_COST = 4  # in twiss; finite differences by so few variables are as cheap
_AGREEMENT = 1e-3  # relative
_NOISE = 1e-6  # of a difference over the step


class ChromaticTangent:
    def __init__(self, tangent: Tangent, solution: Solution) -> None:
        self._tangent, self._solution = tangent, solution

    @cached_property
    def _neighbours(self) -> list[Tangent]:
        tangent, twiss = self._tangent, self._tangent.twiss
        if tangent.count <= _COST or len(twiss.steps.timed):
            raise NoDerivative
        if tangent.varies_start or self._solution.points.shares is not None:
            raise NoDerivative
        try:
            return [
                tangent.of(twiss.restarted(_shifted_start(twiss, step)))
                for step in (_PT_STEP, -_PT_STEP)
            ]
        except OpticsFailure:
            raise NoDerivative from None

    def _across(self, name: str, rows: Indices) -> tuple[Array, Array]:
        """Return a column and its derivative by pt, each as its value and then its gradient."""
        sides = []
        for tangent in self._neighbours:
            places = Observation(tangent.twiss, rows)
            gradient = PlaceTangent(tangent, places).column(name)
            sides.append(np.column_stack([places.column(name), gradient]))
        above, below = sides
        return (above + below) / 2, (above - below) / (2 * _PT_STEP)

    def column(self, name: str, places: Observation) -> Array:
        """Return the gradients of one of `CHROMATIC`. Raises `NoDerivative`."""
        if name.startswith("d"):
            found = self._across(name[1:], places.rows)[1] / (2 if name.startswith("dd") else 1)
            return _confirmed(found, self._solution.column(name, places))
        size, phase = (self._solution.column(part + name[-1], places) for part in ("w", "phi"))
        if (size < _NOISE).any():  # both have a corner at zero
            raise NoDerivative
        w = size * np.exp(1j * math.tau * phase)
        relative = _confirmed(self._montague(name[-1], places.rows), w) / w[:, None]
        gradients: Array = (
            size[:, None] * relative.real if name.startswith("w") else relative.imag / math.tau
        )
        return gradients

    def _montague(self, plane: str, rows: Indices) -> Array:
        """Return the Montague function W = B + i·A, and its gradient."""
        beta, beta_slope = self._across(f"bet{plane}", rows)
        alpha, alpha_slope = self._across(f"alf{plane}", rows)
        b = beta_slope / beta[:, :1]
        b[:, 1:] -= b[:, :1] * beta[:, 1:] / beta[:, :1]
        a = alpha_slope - alpha[:, :1] * b
        a[:, 1:] -= alpha[:, 1:] * b[:, :1]
        w: Array = b + 1j * a
        return w


def _confirmed(found: Array, values: Array) -> Array:
    """Return the gradients in `found`, if its values are those that the deck sees."""
    if not np.allclose(found[:, 0], values, _AGREEMENT, _NOISE):
        raise NoDerivative
    return found[:, 1:]


def _shifted_start(twiss: Twiss, step: float) -> dict[str, float]:
    """Return the initial values of the trajectory whose pt is greater by `step`."""
    start, given = twiss.start, {**twiss.given, "pt": twiss.start["pt"] + step}
    if twiss.periodic:
        return given
    for name in ("x", "px", "y", "py"):
        given[name] = start[name] + step * start[f"d{name}"]
        given[f"d{name}"] = start[f"d{name}"] + 2 * step * start[f"dd{name}"]
    for plane in "xy":
        w = start[f"w{plane}"] * np.exp(1j * math.tau * start[f"phi{plane}"])
        given[f"bet{plane}"] = start[f"bet{plane}"] * (1 + step * w.real)
        given[f"alf{plane}"] = start[f"alf{plane}"] * (1 + step * w.real) + step * w.imag
        given[f"mu{plane}"] = start[f"mu{plane}"] + step * start[f"dmu{plane}"]
    return given
