"""A twiss as MAD-X tabulates it: columns and summary values by name, each computed when read."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from madmatch.optics import modes
from madmatch.optics.chromatic import ChromaticFunctions
from madmatch.optics.integrals import INTEGRALS, radiation_integrals
from madmatch.optics.maps import Array, Indices, T
from madmatch.optics.observation import R_MATRIX, SIGMA_MATRIX, Observation
from madmatch.optics.twiss import CHROMATIC, ORBIT, PHASES, Twiss

COLUMNS = frozenset(
    ("s", *modes.FRAME_FUNCTIONS, *PHASES, *ORBIT, *CHROMATIC,
     *R_MATRIX, *modes.RIPKEN, *SIGMA_MATRIX)
)  # fmt: skip
SUMMARY = (
    "length", "orbit5", "alfa", "gammatr", "q1", "dq1", "betxmax", "dxmax", "dxrms", "xcomax",
    "xcorms", "q2", "dq2", "betymax", "dymax", "dyrms", "ycomax", "ycorms", "deltap", *INTEGRALS,
    "nflips",
)  # fmt: skip


class Solution:
    """With `chrom` it has the chromatic functions and the radiation integrals; without, zeros."""

    def __init__(
        self, twiss: Twiss, *, centre: bool, chrom: bool, emittances: tuple[float, float]
    ) -> None:
        self.twiss, self.centre, self.chrom, self._emittances = twiss, centre, chrom, emittances
        self._rows = np.arange(len(twiss.line.lengths))

    @cached_property
    def _everywhere(self) -> Observation:
        return self.observe(self._rows)

    @cached_property
    def _exits(self) -> Observation:
        return Observation(self.twiss, self._rows) if self.centre else self._everywhere

    @cached_property
    def _chromatic(self) -> ChromaticFunctions:
        return ChromaticFunctions(self._everywhere)

    @cached_property
    def _integrals(self) -> dict[str, float]:
        return radiation_integrals(self.twiss, self._chromatic)

    def observe(self, rows: Indices) -> Observation:
        return Observation(self.twiss, rows, self.centre)

    def column(self, name: str, places: Observation | None = None) -> Array:
        """One of `COLUMNS`, at `places` or at every row."""
        if places is None:
            places = self._everywhere
        if name in CHROMATIC:
            values = self._chromatic.column(name) if self.chrom else np.zeros(len(self._rows))
            return values[places.rows]
        if name in SIGMA_MATRIX:
            return places.sigma(name, self._emittances)
        return places.column(name)

    def summary(self, name: str) -> float:
        """One of `SUMMARY`."""
        twiss = self.twiss
        match name:
            case "q1" | "q2":
                return float(twiss.tunes[int(name[-1]) - 1])
            case "dq1" | "dq2":
                return float(self._chromaticity[int(name[-1]) - 1])
            case "length":
                return twiss.length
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
            return math.sqrt(float(at_exits @ at_exits) / len(at_exits))
        return float(max(np.abs(at_exits).max(), np.abs(self.column(column)).max()))

    @cached_property
    def _chromaticity(self) -> Array:
        twiss = self.twiss
        if self.chrom:
            return twiss.tune_slope(twiss.tunes, twiss.off_momentum.tunes)
        return twiss.chromaticity
