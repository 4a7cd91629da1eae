"""Which rows of a line are the elements of steps, and which lie in the gaps between those.

What happens at the ends of an element, radiation or a change of frame, takes steps of its own.
Each row then has several *slots*, with its element in the middle one.

None of this depends on the strengths, as long as no element is switched on or off.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.lazy import cached_property


class Occupants(NamedTuple):
    """A group of elements, or of the thin maps at their ends."""

    rows: Indices
    shift: int  # of their slots from the middle one
    parameter_set: Indices  # for each of `rows`
    powered: Array  # for each parameter set

    def is_like(self, other: Occupants) -> bool:
        return (
            self.rows is other.rows
            and self.shift == other.shift
            and self.parameter_set is other.parameter_set
            and (self.powered is other.powered or np.array_equal(self.powered, other.powered))
        )


class Slots:
    """The slots of a line that have a step. Its arrays are shared, and never change."""

    def __init__(
        self,
        lengths: Array,
        depth: int,
        occupants: Sequence[Occupants],
        also: Collection[Indices] = (),
    ) -> None:
        """A row has `depth` slots either side of its element. Those in `also` always get a step."""
        self._lengths, self._occupants = lengths, occupants
        self.depth, self.width = depth, 2 * depth + 1
        active = np.zeros(self.width * len(lengths) + 1, bool)
        entry = np.zeros(len(active), np.intp)
        first = 1
        for rows, shift, parameter_set, powered in occupants:
            slots = self.of(rows) + shift
            active[slots], entry[slots] = powered[parameter_set], parameter_set + first
            first += len(powered)
        for rows in also:
            active[self.of(rows)] = True
        active[-1] = True

        self.active = np.flatnonzero(active)  # the slot of each step's element
        # For each step, its place among the identity and then all the occupants' parameter sets.
        self.entry = entry[self.active]
        self._idle_lengths = self.spread(lengths)
        self._idle_lengths[self.active] = 0
        self.gaps: Array = np.add.reduceat(self._idle_lengths, np.append(0, self.active[:-1] + 1))
        # The matrices of the gaps, whole and up to each row's exit, for the last particle.
        self.gap_matrices: tuple[object, Array] = None, self.gaps
        self.exit_matrices: tuple[object, Array] = None, self.gaps
        self.axis = np.zeros((len(self.active) + 1, 6))  # the orbit that is zero at each boundary
        self.axis.flags.writeable = False

    def suits(self, lengths: Array, occupants: Sequence[Occupants]) -> bool:
        """Tell whether the slots were made for these lengths, and for occupants like these."""
        return (
            lengths is self._lengths
            and len(occupants) == len(self._occupants)
            and all(map(Occupants.is_like, occupants, self._occupants))
        )

    def of(self, rows: Indices) -> Indices:
        """Return the slots of the rows' own elements."""
        return rows * self.width + self.depth if self.depth else rows

    def spread(self, by_row: Array) -> Array:
        """Put each row's value in the slot of its element, and zero in the others."""
        by_slot = np.zeros(self.width * len(by_row) + 1)
        by_slot[self.depth : -1 : self.width] = by_row
        return by_slot

    @cached_property
    def exits(self) -> tuple[Indices, Array]:
        """For each row, the number of steps before its exit, and how much of the next gap."""
        slots = self.of(np.arange(len(self._lengths))) + self.depth
        is_active = np.zeros(len(self._idle_lengths), bool)
        is_active[self.active] = True
        done = is_active.cumsum()[slots]
        return done, self._idle_position[slots] - self._gap_starts[done]

    def entrances(self, rows: Indices) -> tuple[Indices, Array]:
        """Locate the entrances of `rows` in the same way, in the frames of their elements."""
        slots = self.of(rows)
        done = self.active.searchsorted(slots)
        return done, self._idle_position[slots] - self._idle_lengths[slots] - self._gap_starts[done]

    @cached_property
    def _idle_position(self) -> Array:
        return self._idle_lengths.cumsum()

    @cached_property
    def _gap_starts(self) -> Array:
        return np.append(0.0, self._idle_position[self.active])
