"""`ElementModel`, which tells the optics how an element acts, and helpers to build one."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from madmatch.physics.elements.stepping import Conditions, Step
from madmatch.physics.maps import Array, Indices, Maps, X, Y, apply, roll
from madmatch.physics.reference import Reference

Polynomial: TypeAlias = Callable[[Array, Reference], Maps]
Expansion: TypeAlias = Callable[[Array, Reference, Array], Maps]
Parameters: TypeAlias = Mapping[str, Array]
# Computes a twiss column from a reader of parameters, the column as the attributes give it, and
# the direction of the beam.
ColumnFormula: TypeAlias = Callable[[Callable[[str], Array], Array, float], Array]

ORDERS = 21  # the number of entries that are modelled in an array such as knl
CORRECTION = ORDERS  # after the orders of a field error comes the kick of an orbit correction
ENTRANCE, EXIT = 0, 1


class Radiation(NamedTuple):
    """How much synchrotron radiation a magnet emits, at its `ENTRANCE` or its `EXIT`."""

    # ∫κ² ds at the design momentum, from the parameters and the orbit at that end.
    curvature_integral: Callable[[Parameters, Array, int, Reference], Array]
    # What px + i·py gains between that end and the point where MAD-X takes the loss.
    kick_inside: Callable[[Parameters, Array, int], Array] | None = None
    needs_length: bool = False  # the loss of a thin one is not known
    by_part: bool = False  # an interpolated point has the loss of its part, not of the whole
    by_half: bool = False  # the centre has both losses of half the magnet
    length: Callable[[Parameters], Array] = itemgetter("l")  # m, over which its field is spread
    # The curvature hx + i·hy of the design orbit, in 1/m, if the magnet bends that.
    design_curvature: Callable[[Parameters, Reference], Array] | None = None
    # The path per metre of the design orbit, if `curvature_integral` has that as a factor.
    stretch: Callable[[Parameters, Array, int, Reference], Array] | None = None
    for_damping: Callable[[Parameters], Parameters] | None = None  # the magnet that `emit` sees


class ExitFrame(NamedTuple):
    """How an element turns the reference frame, which a misalignment needs to find its exit."""

    parameters: tuple[str, ...]
    angles: Callable[..., tuple[Array | float, ...]]  # gives the bend angle, the tilt and the roll
    keeps_tilt: bool = False  # for a backward beam, which reverses the other two


@dataclass(frozen=True, eq=False)
class ElementModel:
    """The optics of an element. Its functions get one array for each of `parameters`.

    The first parameter is the length. An element whose `strengths` are all zero is a drift.
    `polynomial` gives the maps about the axis. They hold on any orbit unless one of the
    `nonlinear` parameters is set; such an element is expanded about each orbit by `expand`.
    `first_half` expands the element up to its centre; without it, the centre counts as the exit.
    """

    name: str
    parameters: tuple[str, ...]
    strengths: tuple[str, ...]
    polynomial: Polynomial
    first_half: Expansion | None = None
    nonlinear: tuple[str, ...] = ()
    expand: Expansion | None = None
    # Short cuts that leave out the second-order terms: the r of a `polynomial` that has no kick,
    # and the orbit and r of `expand`.
    matrix: Callable[[Array, Reference], Array] | None = None
    linearise: Callable[[Array, Reference, Array], tuple[Array, Array]] | None = None
    arbitrary: bool = False  # given term by term, so it need not be symplectic, and t does not slip
    timed: tuple[str, ...] = ()  # those of `nonlinear` with which t acts on other coordinates
    truncated: bool = False  # at second order, even while it is off and drifts are exact
    for_chromaticity: Expansion | None = None  # where MAD-X's second-order terms are not the map's
    # Gives the map that the orbit takes, if MAD-X's matrices are not the derivatives of its orbit.
    for_orbit: Callable[[Array, Reference], Expansion | None] | None = None
    # Tells which elements make no sense, and what they lack.
    invalid: tuple[Callable[[Parameters], Array], str] | None = None
    arrays: tuple[str, ...] = ()  # attributes whose `ORDERS` entries are the last parameters
    is_bend: bool = False  # it has pole faces, and an `angle` that needs a length
    exact_derivatives: bool = True  # otherwise a match takes finite differences by its parameters
    # Sets its frequency from `harmon`, given the revolution frequency and the slip of t per metre.
    tune: Callable[[Array, float, float], Array] | None = None
    centre: tuple[str, ...] = ()  # parameters that MAD-X takes as 0 when it computes that slip
    interpolated: bool = True  # a point inside it gets a shorter element, if it has a `first_half`
    shorten: Callable[[Array, Array], None] | None = None  # edits what else differs in that one
    radiation: Radiation | None = None
    lossless: bool = False  # with neither this nor `radiation`, a radiating beam is an error
    exit_frame: ExitFrame | None = None
    # Its steps for tracking. Without them it is a drift, and an error if it is powered.
    track: Callable[[Parameters, Conditions], list[Step]] | None = None
    by_turn: tuple[str, ...] = ()  # with one of these parameters, the steps change each turn
    relative_kick: bool = False  # without `bborbit`, its kick on the closed orbit is taken off
    # Says how MAD-X's tracking departs from the optics, if it does with these parameters.
    track_quirk: Callable[[Parameters, Reference], str | None] | None = None
    thin_in_madx: bool = False  # MAD-X tracks it only without a length, so it is sliced
    # Adds integrated field errors, (normal and skew, `ORDERS` + 1, elements), to its parameters.
    add_errors: Callable[[dict[str, Array], Array], None] | None = None
    # Whether a thin one counts in MAD-X's coupling coefficient; by default, only when powered.
    counts_for_coupling: bool | None = None
    # Twiss columns that are not simply a parameter. None leaves the column to the attributes.
    columns: Mapping[str, ColumnFormula | None] = field(default_factory=dict)

    @property
    def can_be_cut(self) -> bool:
        return self.interpolated and self.first_half is not None

    def about(self, values: Array, reference: Reference, orbit: Array) -> Maps:
        if self.expand is None:
            return self.polynomial(values, reference).about(orbit)
        return self.expand(values, reference, orbit)

    def any_set(self, values: Array, names: tuple[str, ...]) -> Array:
        """Tell for each element whether any of the named parameters is not zero."""
        found: Array = np.logical_or.reduce(values.take(_rows_of(self.parameters, names), axis=0))
        return found


@cache
def _rows_of(parameters: tuple[str, ...], names: tuple[str, ...]) -> Indices:
    return np.array([parameters.index(name) for name in names], np.intp)


def halving(polynomial: Polynomial, halve: Callable[[Array], None] | None = None) -> Expansion:
    """Build `first_half` for a uniform element. `halve` edits what differs besides the length."""

    def first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
        parameter_sets, parameter_set = np.unique(values, axis=1, return_inverse=True)
        parameter_sets[0] /= 2
        if halve is not None:
            halve(parameter_sets)
        return polynomial(parameter_sets, reference).take(parameter_set.ravel()).about(orbit)

    return first_half


def seen_from_magnet(first_half: Expansion, order: int) -> Expansion:
    """MAD-X gives the orbit inside a rolled magnet in the frame in which the magnet is upright."""

    def rolled_half(values: Array, reference: Reference, orbit: Array) -> Maps:
        normal, skew, tilt = *values[1:3] * reference.direction, values[3]
        angle = tilt - np.where(skew != 0, np.arctan2(skew, normal), 0) / (order + 1)
        maps = first_half(values, reference, orbit)
        return maps._replace(orbit=apply(roll(angle), maps.orbit))

    return rolled_half


def on_axis(expand: Expansion) -> Polynomial:
    def polynomial(values: Array, reference: Reference) -> Maps:
        return expand(values, reference, np.zeros((values.shape[1], 6)))

    return polynomial


def in_magnet_frame(magnet: Parameters, orbit: Array) -> Array:
    """Return x + i·y in the frame of a tilted magnet."""
    position: Array = (orbit[:, X] + 1j * orbit[:, Y]) * np.exp(-1j * magnet["tilt"])
    return position


def per_length(squared_kick: Array, length: Array) -> Array:
    """Return ∫κ² ds of a kick that is spread over a length, or zero without one."""
    integral: Array = squared_kick / np.where(length > 0, length, np.inf)
    return integral


def lens_errors(order: int) -> Callable[[dict[str, Array], Array], None]:
    """Build `add_errors` for a thick magnet. As in MAD-X, it feels only errors of its own order."""

    def add_errors(lens: dict[str, Array], errors: Array) -> None:
        length = np.where(lens["l"] != 0, lens["l"], np.inf) * (1 + lens["ktap"])
        lens[f"k{order}"] += errors[0, order] / length
        lens[f"k{order}s"] += errors[1, order] / length

    return add_errors


def lens_radiation(order: int) -> Radiation:
    """Describe the radiation of a thick magnet of one order, where 1 is a quadrupole."""

    def integral(lens: Parameters, orbit: Array, end: int, reference: Reference) -> Array:
        strength = np.hypot(lens[f"k{order}"], lens[f"k{order}s"]) * (1 + lens["ktap"])
        field = strength * np.hypot(orbit[:, X], orbit[:, Y]) ** order / math.factorial(order)
        value: Array = field**2 * lens["l"]
        return value

    return Radiation(integral)
