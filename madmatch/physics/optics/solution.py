"""A twiss as MAD-X tabulates it: columns and summary values by name, each computed when read."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache

import numpy as np

from madmatch.physics.elements.model import ORDERS
from madmatch.physics.maps import LONG, Array, Indices, T
from madmatch.physics.optics import modes
from madmatch.physics.optics.beamline import ElementGroup
from madmatch.physics.optics.chromatic import ChromaticFunctions
from madmatch.physics.optics.integrals import INTEGRALS, coupling_coefficient, radiation_integrals
from madmatch.physics.optics.lazy import cached_property
from madmatch.physics.optics.observation import (
    R_MATRIX,
    SIGMA_MATRIX,
    LongObservation,
    Observation,
    Points,
)
from madmatch.physics.optics.twiss import CHROMATIC, ORBIT, PHASES, Twiss

MULTIPOLES = tuple(f"k{order}{skew}l" for order in range(ORDERS) for skew in ("", "s"))
_REVERSED_WITH_BEAM = frozenset(("angle", *MULTIPOLES, "ksi", "hkick", "vkick", "volt"))
COLUMNS = frozenset(
    ("s", "alfa", *modes.FRAME_FUNCTIONS, *PHASES, *ORBIT, *CHROMATIC,
     *R_MATRIX, *modes.RIPKEN, *SIGMA_MATRIX)
)  # fmt: skip
SUMMARY = (
    "length", "orbit5", "alfa", "gammatr", "q1", "dq1", "betxmax", "dxmax", "dxrms", "xcomax",
    "xcorms", "q2", "dq2", "betymax", "dymax", "dyrms", "ycomax", "ycorms", "deltap", *INTEGRALS,
    "nflips", "dqmin", "dqmin_phase",
)  # fmt: skip
SECOND_CHROMATICITY = ("ddq1", "ddq2")


class Solution:
    """The columns and the summary of a twiss.

    Without `chrom`, the chromatic functions and the radiation integrals are zero.
    """

    def __init__(
        self,
        twiss: Twiss,
        *,
        centre: bool,
        chrom: bool,
        emittances: tuple[float, float, float],
        points: Points | None = None,
    ) -> None:
        """Without `points`, there is one point for each row of the line."""
        self.twiss, self.centre, self.chrom, self._emittances = twiss, centre, chrom, emittances
        self.points = points or _every_row(len(twiss.line.lengths), centre)

    @cached_property
    def _everywhere(self) -> Observation:
        return _observation(self.twiss, self.points, np.arange(len(self.points.rows)))

    @cached_property
    def _exits(self) -> Observation:
        if self.points.shares is None:
            return self._everywhere
        exits = _every_row(len(self.twiss.line.lengths), centres=False)
        return _observation(self.twiss, exits, exits.rows)

    @cached_property
    def _sigma(self) -> Array:
        """The beam matrix at the start.

        Only with a cavity does the beam have a length and a spread of energy.
        """
        twiss, emittances = self.twiss, np.array(self._emittances)
        if twiss.periodic_twin.closed == 6:
            return modes.matched_sigma(twiss.periodic_twin.products[-1], emittances)
        axes = modes.frame_of(twiss.periodic_twin.found if twiss.periodic else twiss.start)[:, :4]
        sigma: Array = axes * emittances[:2].repeat(2) @ axes.T
        return sigma

    @cached_property
    def _coupling(self) -> complex:
        return coupling_coefficient(self._exits)

    @cached_property
    def _chromatic(self) -> ChromaticFunctions:
        return ChromaticFunctions(self._everywhere)

    @cached_property
    def _integrals(self) -> dict[str, float]:
        return radiation_integrals(self.twiss, self._chromatic)

    @cached_property
    def has_sigma(self) -> bool:
        """Whether there is a beam matrix.

        MAD-X has no valid one if the longitudinal motion is unstable.
        """
        twiss = self.twiss.periodic_twin
        return twiss.closed < 6 or bool(np.linalg.eigvals(twiss.products[-1]).imag.all())

    def at(self, points: Points | None) -> Solution:
        """Return the same optics at other points, or else at the exits."""
        return Solution(
            self.twiss, centre=False, chrom=self.chrom, emittances=self._emittances, points=points
        )

    def observe(self, chosen: Indices) -> Observation:
        """Observe the optics at the `chosen` points."""
        return _observation(self.twiss, self.points.take(chosen), chosen)

    def column(self, name: str, places: Observation | None = None) -> Array:
        """Return one of `COLUMNS`, at `places` or at every row."""
        if places is None:
            places = self._everywhere
        if name in CHROMATIC:
            if not self.chrom:
                return np.zeros(len(places.rows))
            return self._chromatic.column(name)[places.numbers]
        if name in SIGMA_MATRIX:
            return places.sigma(name, self._sigma)
        return places.column(name)

    def summary(self, name: str) -> float:
        """Return one of `SUMMARY` or `SECOND_CHROMATICITY`."""
        twiss = self.twiss
        match name:
            case "q1" | "q2":
                return float(twiss.tunes[int(name[-1]) - 1])
            case "dq1" | "dq2":
                return float(self._chromaticity[int(name[-1]) - 1])
            case "ddq1" | "ddq2":
                below, above = (each.tunes for each in twiss.either_side)
                return float(twiss.tune_curvature(below, twiss.tunes, above)[int(name[-1]) - 1])
            case "dqmin":
                return abs(self._coupling)
            case "dqmin_phase":
                return cmath.phase(self._coupling)
            case "length":
                return twiss.length - self.centre * float(twiss.line.lengths[-1]) / 2
            case "deltap":
                return twiss.reference.deltap
            case "orbit5":
                return 0.0 - float(twiss.orbit[0, T])
            case "alfa":
                return twiss.compaction
            case "gammatr":
                alfa = twiss.compaction
                return math.copysign(abs(alfa) ** -0.5, alfa) if abs(alfa) > 1e-15 else 0.0
            case "nflips":
                return 0.0 if twiss.flips is None else float(np.diff(twiss.flips).sum())
        if name in INTEGRALS:
            return self._integrals[name] if self.chrom else 0.0
        column = name[:-3].removesuffix("co")
        at_exits = self._exits.column(column)
        if name.endswith("rms"):
            values = at_exits if self.centre else self.column(column)
            return math.sqrt(float(values @ values) / len(values))
        return float(max(np.abs(at_exits).max(), np.abs(self.column(column)).max()))

    @cached_property
    def _chromaticity(self) -> Array:
        twiss = self.twiss
        if self.chrom:
            return twiss.tune_slope(twiss.tunes, twiss.off_momentum_tunes)
        return twiss.chromaticity


@lru_cache(maxsize=2)  # a loop or a match asks for the same line each time
def _every_row(count: int, centres: bool) -> Points:
    return Points(np.arange(count), np.full(count, 0.5) if centres else None, centres)


def _observation(twiss: Twiss, points: Points, numbers: Indices) -> Observation:
    return (LongObservation if len(numbers) > LONG else Observation)(twiss, points, numbers)


def strength_column(
    groups: tuple[ElementGroup, ...], direction: float, name: str, column: Array
) -> Array:
    """Fill in a strength column, integrated and signed as MAD-X shows it, at the rows whose model
    has that parameter.
    """
    for group in groups:
        model = group.model
        if name in model.columns:
            if (formula := model.columns[name]) is None:
                continue
            values = formula(group.parameter, column[group.rows], direction)
        elif name in model.parameters:
            values = group.parameter(name)
        elif name in MULTIPOLES and name[:-1] in model.parameters:
            values = group.parameter(name[:-1]) * group.parameter("l")
        else:
            continue
        column[group.rows] = values * direction if name in _REVERSED_WITH_BEAM else values
    return column
