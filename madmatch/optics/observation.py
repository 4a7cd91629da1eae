"""The optics at chosen rows, at their exits or their centres. Columns are computed when read."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from madmatch.optics import modes
from madmatch.optics.elements import drift
from madmatch.optics.maps import (
    IDENTITY,
    PT,
    Array,
    Indices,
    Maps,
    T,
    apply,
    contract,
    symplectic_inverse,
    symplectify,
)
from madmatch.optics.steps import slipping_lengths
from madmatch.optics.twiss import ORBIT, PHASES, Twiss

_PAIRS = tuple(f"{i}{j}" for i in range(1, 7) for j in range(1, 7))
R_MATRIX = tuple(f"re{pair}" for pair in _PAIRS)
SIGMA_MATRIX = tuple(f"sig{pair}" for pair in _PAIRS)


class Observation:
    """A place is reached from a boundary of the steps, by a gap and perhaps half a magnet."""

    def __init__(self, twiss: Twiss, rows: Indices, centre: bool = False) -> None:
        self.twiss, self.rows, self.centre = twiss, rows, centre
        steps = twiss.steps
        self.boundary, self.gap = steps.locate_exits(rows)
        self._halved = np.zeros(0, np.intp)
        if centre:
            self.boundary, before = steps.locate_entrances(rows)
            powered = steps.are_elements(rows)
            half = twiss.line.lengths[rows] / 2
            self.gap = np.where(powered, steps.gaps[self.boundary], before + half)
            self._halved = np.flatnonzero(powered)

    @cached_property
    def _after_gap(self) -> tuple[Array, Array]:
        twiss = self.twiss
        return drift.track(self.gap, twiss.reference, twiss.orbit[self.boundary])

    @cached_property
    def _halves(self) -> Maps:
        """The first halves of the powered elements among the rows, about their entrance orbits."""
        twiss, rows = self.twiss, self.rows[self._halved]
        entrance = twiss.passage.inner[self.boundary[self._halved]]
        halves = Maps.identity(np.zeros(len(rows)))
        for kind, members, design, values in twiss.line.families:
            position = members.searchsorted(rows).clip(max=len(members) - 1)
            chosen = np.flatnonzero(members[position] == rows)
            if len(chosen):
                first_half = kind.first_half or kind.about
                halves.put(
                    chosen,
                    first_half(
                        values[:, design[position[chosen]]], twiss.reference, entrance[chosen]
                    ),
                )
        return halves._replace(r=symplectify(halves.r))

    @cached_property
    def orbit(self) -> Array:
        """Without the slip of t since the boundary."""
        if not len(self._halved):
            return self._after_gap[0]
        orbit = self._after_gap[0].copy()
        orbit[self._halved] = self._halves.orbit
        orbit[self._halved, T] -= self.twiss.steps.slip * self.gap[self._halved]
        return orbit

    @cached_property
    def r(self) -> Array:
        """From the boundary to the place."""
        if not len(self._halved):
            return self._after_gap[1]
        r = self._after_gap[1].copy()
        r[self._halved] = self._halves.r @ r[self._halved]
        return r

    def r_change(self, deviation: Array) -> Array:
        """The first-order change of `r` with a `deviation` of the orbit at the boundary."""
        change = 2 * drift.slope(self.gap, self.twiss.reference, deviation)
        if len(self._halved):
            chosen, r_gap = self._halved, self._after_gap[1][self._halved]
            inside = 2 * contract(self._halves.t, apply(r_gap, deviation[chosen]))
            change[chosen] = self._halves.r @ change[chosen] + inside @ r_gap
        return change

    @cached_property
    def frames(self) -> Array:
        r = self.r
        if len(self._halved) and len(self.twiss.steps.timed):
            # As at an exit, the lattice functions travel at constant pt and do not feel t.
            r, halves = r.copy(), self._halves.r.copy()
            halves[:, :, T], halves[:, PT] = IDENTITY[T], IDENTITY[PT]
            r[self._halved] = halves @ self._after_gap[1][self._halved]
        frames: Array = r @ self.twiss.frames[self.boundary]
        return frames

    @cached_property
    def flips(self) -> Array | None:
        return None if self.twiss.flips is None else self.twiss.flips[self.boundary]

    @cached_property
    def _modes(self) -> modes.Modes:
        return modes.Modes(self.frames, self.flips)

    @cached_property
    def s(self) -> Array:
        lengths = self.twiss.line.lengths
        s: Array = lengths.cumsum()[self.rows]
        return s - lengths[self.rows] / 2 if self.centre else s

    @cached_property
    def _phases(self) -> Array:
        twiss, raw = self.twiss, self._modes.phase()
        start = twiss.raw_phases[self.boundary]
        inner = raw
        if len(self._halved):
            frames = self._after_gap[1] @ twiss.frames[self.boundary]
            inner = modes.Modes(frames, self.flips).phase()
        advance = _wrapped(inner - start) + _wrapped(raw - inner)
        phases: Array = (twiss.phases[self.boundary] + advance) / math.tau
        return phases

    @cached_property
    def _transfer(self) -> Array:
        transfer: Array = self.r @ self.twiss.products[self.boundary]
        return transfer

    @cached_property
    def r_matrix(self) -> Array:
        """From the start of a line; around the whole ring for a periodic solution."""
        if not self.twiss.periodic:
            return self._transfer
        turn: Array = self._transfer @ self.twiss.products[-1] @ symplectic_inverse(self._transfer)
        return turn

    def sigma(self, name: str, emittances: tuple[float, float]) -> Array:
        """One of `SIGMA_MATRIX`, for a beam with no length and no energy spread at the start."""
        axes = (
            self._transfer[:, (int(name[3]) - 1, int(name[4]) - 1), :4]
            @ self.twiss.frames[0, :4, :4]
        )
        value: Array = (axes[:, 0] * axes[:, 1]) @ np.repeat(emittances, 2)
        return value

    def column(self, name: str) -> Array:
        """`s`, or one of `ORBIT`, `PHASES`, `R_MATRIX`, `FRAME_FUNCTIONS` and `RIPKEN`."""
        if name == "s":
            return self.s
        if name == "t":
            return self._time()
        if name in ORBIT:
            return self.orbit[:, ORBIT.index(name)]
        if name in PHASES:
            return self._phases[:, PHASES.index(name)]
        if name in R_MATRIX:
            return self.r_matrix[:, int(name[2]) - 1, int(name[3]) - 1]
        return self._modes.function(name)

    def _time(self) -> Array:
        twiss, steps = self.twiss, self.twiss.steps
        # Only a cavity needs the slip during the search for the orbit; otherwise it is added here.
        boundaries = np.append(0.0, (steps.gaps + steps.slipping).cumsum())
        path = self.s - (twiss.line.lengths - slipping_lengths(twiss.line)).cumsum()[self.rows]
        time: Array = self.orbit[:, T] + twiss.slip * path - steps.slip * boundaries[self.boundary]
        return time


def _wrapped(angle: Array) -> Array:
    wrapped: Array = angle - math.tau * np.rint(angle / math.tau)
    return wrapped
