"""The optics at chosen rows, at their exits or inside them. Columns are computed when read."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.elements.quadrupole import QUADRUPOLE
from madmatch.physics.maps import (
    IDENTITY,
    PT,
    Array,
    Indices,
    Maps,
    T,
    apply,
    blocks,
    contract,
    product,
    symplectic_inverse,
    symplectify,
)
from madmatch.physics.optics import modes
from madmatch.physics.optics.alignment import leaving_early
from madmatch.physics.optics.lazy import cached_property
from madmatch.physics.optics.partial import JUST_IN, partial_maps, radiating_maps
from madmatch.physics.optics.radiation import radiating_rows
from madmatch.physics.optics.steps import slipping_lengths
from madmatch.physics.optics.twiss import ORBIT, PHASES, Twiss, compaction_from

_PAIRS = tuple(f"{i}{j}" for i in range(1, 7) for j in range(1, 7))
R_MATRIX = tuple(f"re{pair}" for pair in _PAIRS)
SIGMA_MATRIX = tuple(f"sig{pair}" for pair in _PAIRS)
_EVEN_POINTS = 800
_IN_LENS = np.array([0.25, 0.5, 0.75])  # beta peaks in a quadrupole, however short that is
_NONE = np.zeros(0, np.intp)


class Points(NamedTuple):
    """The points along the line at which a table has its rows."""

    rows: Indices  # of the line
    shares: Array | None = None  # of the length of each that lies before the point; 1 is the exit
    centres: bool = False  # MAD-X gets to those in another way than to any other half

    def number(self, row: int, index: int) -> int:
        """Return the number of the row's point `index`, which counts as in Python.

        Beyond the ends it is the last.
        """
        numbers = range(*self.rows.searchsorted([row, row + 1]))
        return numbers[index if -len(numbers) <= index < len(numbers) else -1]

    def share(self, row: int, index: int) -> float:
        return 1.0 if self.shares is None else float(self.shares[self.number(row, index)])

    def take(self, chosen: Indices | slice) -> Points:
        shares = None if self.shares is None else self.shares[chosen]
        return Points(self.rows[chosen], shares, self.centres)


def smooth_points(twiss: Twiss, start: float, stop: float) -> Points:
    """Choose points for a smooth curve: every exit, and more between `start` and `stop` in s."""
    lengths = twiss.line.lengths
    exits = np.arange(len(lengths))
    # Radiation is not modelled up to a point inside an element.
    if twiss.reference.radius or not start < stop:
        return Points(exits)
    ends = lengths.cumsum()
    s, slack = np.linspace(start, stop, _EVEN_POINTS), 1e-12 * (stop - start)
    # The maximum keeps the search sound where a negative drift steps back.
    rows = np.maximum.accumulate(ends).searchsorted(s + slack).clip(max=len(ends) - 1)
    with np.errstate(all="ignore"):
        shares = np.maximum(1 - (ends[rows] - s) / lengths[rows], JUST_IN)
    if (group := twiss.line.group(QUADRUPOLE)) is not None:
        lenses = group.rows[(ends[group.rows] > start) & ((ends - lengths)[group.rows] < stop)]
        rows = np.append(rows, lenses.repeat(len(_IN_LENS)))
        shares = np.append(shares, np.tile(_IN_LENS, len(lenses)))

    can_cut = lengths > 0
    for model, members, _, _ in twiss.line.groups:
        if not model.can_be_cut:
            can_cut[members] &= ~twiss.steps.are_elements(members)
    inside = can_cut[rows] & (shares < 1)
    rows, shares = np.append(rows[inside], exits), np.append(shares[inside], np.ones(len(exits)))
    order = np.lexsort((shares, rows))
    return Points(rows[order], shares[order])


class Observation:
    """The optics at chosen places.

    Each is reached from a boundary of the steps, through a gap and perhaps a part of a magnet.
    """

    def __init__(
        self, twiss: Twiss, points: Points | Indices, numbers: Indices | None = None
    ) -> None:
        """Plain rows stand for their exits. `numbers` are the places' own rows in a table."""
        self.twiss = twiss
        rows, shares, self._centres = points if isinstance(points, Points) else Points(points)
        self.rows, self._shares, self.numbers = rows, shares, rows if numbers is None else numbers
        steps = twiss.steps
        self.boundary, self.gap = steps.locate_exits(rows)
        self._cut = _NONE
        # Only at its centre does MAD-X give the optics in the frame of a misaligned element.
        self._realigned = twiss.line.offsets is not None and not self._centres
        self.inside = shares is not None and bool((shares != 1).any())
        if shares is not None:
            inner = np.flatnonzero(shares != 1)
            boundary, before = steps.locate_entrances(rows[inner])
            powered = steps.are_elements(rows[inner])
            along = before + shares[inner] * twiss.line.lengths[rows[inner]]
            self.boundary[inner] = boundary
            self.gap[inner] = np.where(powered, steps.gaps[boundary], along)
            self._cut = inner[(powered | self._realigned) & (shares[inner] != 0)]

    @cached_property
    def _after_gap(self) -> tuple[Array, Array]:
        twiss = self.twiss
        return drift.track(self.gap, twiss.reference, twiss.orbit[self.boundary])

    @cached_property
    def _parts(self) -> Maps:
        """Return the maps from the end of the gap to the `_cut` places, about their orbits."""
        assert self._shares is not None
        twiss, rows, shares = self.twiss, self.rows[self._cut], self._shares[self._cut]
        entrance = self._after_gap[0][self._cut]
        entrance[:, T] += twiss.steps.slip * self.gap[self._cut]
        parts = Maps.identity(shares)._replace(orbit=entrance)
        own = np.flatnonzero(twiss.steps.are_elements(rows))
        cuts = None if self._centres else shares[own]
        parts.put(own, partial_maps(twiss.line, rows[own], cuts, twiss.reference, entrance[own]))
        if twiss.reference.radius:
            lit = np.flatnonzero(np.isin(rows, radiating_rows(twiss.line)))
            # The step before such an element is the loss at its entrance, of the whole magnet.
            before = twiss.step_maps.inner[twiss.steps.at(rows[lit]) - 1]
            cuts = None if self._centres else shares[lit]
            parts.put(lit, radiating_maps(twiss.line, rows[lit], cuts, twiss.reference, before))
        if twiss.reference.approximations.symplectic:
            parts = parts._replace(r=symplectify(parts.r))
        if self._realigned:
            return parts.then_polynomial(leaving_early(twiss.line, rows, shares, twiss.reference))
        return parts

    @cached_property
    def orbit(self) -> Array:
        """The orbit at each place, without the slip of t since the boundary."""
        if not len(self._cut):
            return self._after_gap[0]
        orbit = self._after_gap[0].copy()
        orbit[self._cut] = self._parts.orbit
        orbit[self._cut, T] -= self.twiss.steps.slip * self.gap[self._cut]
        return orbit

    @cached_property
    def r(self) -> Array:
        """The transfer matrices from each place's boundary to the place."""
        if self._shares is None and self.twiss.step_maps.on_axis and self.twiss.steps.keeps_axis:
            return self.twiss.steps.gaps_to_exits(self.rows)
        if not len(self._cut):
            return self._after_gap[1]
        r = self._after_gap[1].copy()
        r[self._cut] = self._parts.r @ r[self._cut]
        return r

    def r_change(self, deviation: Array) -> Array:
        """Return the first-order change of `r` for a `deviation` of the boundary's orbit."""
        orbit = self.twiss.orbit[self.boundary]
        change = 2 * drift.slope(self.gap, self.twiss.reference, deviation, orbit)
        if len(self._cut):
            chosen, r_gap = self._cut, self._after_gap[1][self._cut]
            inside = 2 * contract(self._parts.t, apply(r_gap, deviation[chosen]))
            change[chosen] = self._parts.r @ change[chosen] + inside @ r_gap
        return change

    @cached_property
    def frames(self) -> Array:
        r = self.r
        if len(self._cut) and len(self.twiss.steps.timed):
            # As at an exit, the lattice functions travel at constant pt and do not feel t.
            r, parts = r.copy(), self._parts.r.copy()
            parts[:, :, T], parts[:, PT] = IDENTITY[T], IDENTITY[PT]
            r[self._cut] = parts @ self._after_gap[1][self._cut]
        return product(r, self.twiss.frames.take(self.boundary, axis=0))

    @cached_property
    def flips(self) -> Array | None:
        if self.twiss.flips is None and not len(self._cut):  # a gap flips nothing
            return None
        return modes.find_flips(self.frames)

    @cached_property
    def _modes(self) -> modes.Modes:
        return modes.Modes(self.frames, self.flips)

    @cached_property
    def s(self) -> Array:
        lengths = self.twiss.line.lengths
        s: Array = lengths.cumsum()[self.rows]
        return s if self._shares is None else s - lengths[self.rows] * (1 - self._shares)

    @cached_property
    def _phases(self) -> Array:
        twiss, raw = self.twiss, self._modes.phase()
        start = twiss.raw_phases[self.boundary]
        inner = raw
        if len(self._cut):
            frames = self._after_gap[1] @ twiss.frames[self.boundary]
            inner = modes.Modes(frames, modes.find_flips(frames)).phase()
        advance = _wrapped(inner - start) + _wrapped(raw - inner)
        phases: Array = (twiss.phases[self.boundary] + advance) / math.tau
        return phases

    @cached_property
    def _transfer(self) -> Array:
        transfer: Array = self.r @ self.twiss.products[self.boundary]
        return transfer

    @cached_property
    def r_matrix(self) -> Array:
        """The transfer matrices from the start of a line, or the one-turn matrices of a ring."""
        if not self.twiss.periodic:
            return self._transfer
        turn: Array = self._transfer @ self.twiss.products[-1] @ symplectic_inverse(self._transfer)
        return turn

    def sigma(self, name: str, at_start: Array) -> Array:
        """Return one of `SIGMA_MATRIX`, given all of them at the start."""
        first, second = (self._transfer[:, int(index) - 1] for index in name[3:])
        value: Array = (first @ at_start * second).sum(axis=1)
        return value

    def column(self, name: str) -> Array:
        """Return `s`, `alfa`, or one of `ORBIT`, `PHASES`, `R_MATRIX`, `FRAME_FUNCTIONS` and
        `RIPKEN`.
        """
        if name == "s":
            return self.s
        if name == "t":
            return self._with_slip(self.orbit[:, T])
        if name == "alfa":
            twiss, dispersion = self.twiss, self.frames[:, :4, PT]
            length = twiss.line.circumference
            return compaction_from(twiss.products[-1], twiss.reference, length, dispersion)
        if name in ORBIT:
            return self.orbit[:, ORBIT.index(name)]
        if name in PHASES:
            return self._phases[:, PHASES.index(name)]
        if name in R_MATRIX:
            return self.r_matrix[:, int(name[2]) - 1, int(name[3]) - 1]
        return self._modes.function(name)

    def _with_slip(self, t: Array) -> Array:
        twiss, steps = self.twiss, self.twiss.steps
        # Only a cavity needs the slip during the search for the orbit; otherwise it is added here.
        boundaries = np.append(0.0, (steps.gaps + steps.slipping).cumsum())
        path = self.s - (twiss.line.lengths - slipping_lengths(twiss.line)).cumsum()[self.rows]
        time: Array = t + twiss.slip * path - steps.slip * boundaries[self.boundary]
        return time


class LongObservation(Observation):
    """The optics at very many places. It keeps columns, and no matrix for each place."""

    # A pass over the places computes the columns that are likely to be read together.
    _COMPUTED_TOGETHER = (
        ("betx", "bety", "dx", "dy", "x", "y"),  # for the summary
        ("alfx", "alfy", "dpx", "dpy", "px", "py", "pt", "alfa", *modes.COUPLING, *PHASES),
        modes.RIPKEN,
        R_MATRIX,
    )

    def __init__(self, twiss: Twiss, points: Points, numbers: Indices) -> None:
        super().__init__(twiss, points, numbers)
        self._points = points
        self._columns: dict[str, Array] = {}

    def _fill(self, names: tuple[str, ...], read: Callable[[Observation, str], Array]) -> None:
        columns = {name: np.empty(len(self.rows)) for name in names}
        for block in blocks(len(self.rows)):
            places = Observation(self.twiss, self._points.take(block))
            for name, column in columns.items():
                column[block] = read(places, name)
        self._columns |= columns

    def column(self, name: str) -> Array:
        if name == "t" and name not in self._columns:
            self._fill(("t",), lambda places, _: places.orbit[:, T])
            self._columns["t"] = self._with_slip(self._columns["t"])
        if name == "s":
            return self.s
        if name not in self._columns:
            self._fill(
                next(each for each in self._COMPUTED_TOGETHER if name in each), Observation.column
            )
        return self._columns[name]

    def sigma(self, name: str, at_start: Array) -> Array:
        if name not in self._columns:
            upper = tuple(each for each in SIGMA_MATRIX if each[3] <= each[4])
            self._fill(upper, lambda places, each: places.sigma(each, at_start))
            self._columns |= {f"sig{each[:2:-1]}": self._columns[each] for each in upper}
        return self._columns[name]


def _wrapped(angle: Array) -> Array:
    wrapped: Array = angle - math.tau * np.rint(angle / math.tau)
    return wrapped
