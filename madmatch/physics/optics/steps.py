"""A beam line reduced to steps, each a gap and then one powered element.

Most rows of a real machine are drifts, markers, monitors and idle correctors. Merging them into
the gaps leaves a quarter of the LHC's rows, and loses nothing, because drifts compose exactly.

What happens at the ends of an element, radiation or a change of frame, takes steps of its own.
Each row then has several *slots*, with its element in the middle one.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.elements.model import ElementModel
from madmatch.physics.elements.multipole import MULTIPOLE
from madmatch.physics.maps import (
    IDENTITY,
    PT,
    Array,
    Indices,
    Maps,
    T,
    apply,
    contract,
    symplectify,
)
from madmatch.physics.optics.alignment import frame_changes
from madmatch.physics.optics.beamline import Beamline, ElementGroup, MapCache
from madmatch.physics.optics.radiation import losses
from madmatch.physics.reference import Reference


class _Nonlinear(NamedTuple):
    model: ElementModel
    steps: Indices
    values: Array  # (parameters, steps)


def _layers(line: Beamline, reference: Reference) -> list[list[tuple[ElementGroup, ElementGroup]]]:
    """Return the thin maps before and after the elements, from the inside out."""
    layers = [losses(line)] if reference.radius else []
    return layers if line.offsets is None else [*layers, [frame_changes(line)]]


def slipping_lengths(line: Beamline) -> Array:
    """Return the length over which t slips in each row. A `matrix` gives its own time of flight."""
    lengths = line.lengths.copy()
    for group in line.groups:
        if group.model.arbitrary:
            lengths[group.rows] = 0
    return lengths


class Steps:
    """The line as steps, each a gap and then an element. The last one's element is the identity."""

    def __init__(
        self,
        line: Beamline,
        reference: Reference,
        cache: MapCache,
        slip: float = 0.0,
        also: Collection[Indices] = (),
    ) -> None:
        """`slip` is added to t per metre. The rows in `also` get a step even if they are idle."""
        self.line, self.reference, self.slip = line, reference, slip
        layers = _layers(line, reference)
        self._depth = len(layers)
        placed = [(group, self._slots_of(group.rows)) for group in line.groups]
        for depth, layer in enumerate(layers, 1):
            placed += [(before, self._slots_of(before.rows) - depth) for before, _ in layer]
            placed += [(after, self._slots_of(after.rows) + depth) for _, after in layer]
        parameter_sets = [cache.parameter_sets(group, reference) for group, _ in placed]
        width = 2 * self._depth + 1
        active = np.zeros(width * len(line.lengths) + 1, bool)
        entry = np.zeros(len(active), np.intp)
        tables = [Maps.identity(np.zeros(1))]
        first = 1
        for (group, slots), known in zip(placed, parameter_sets, strict=True):
            active[slots] = known.powered[group.parameter_set]
            entry[slots] = group.parameter_set + first
            tables.append(known.maps)
            first += len(known.powered)
        for rows in also:
            active[self._slots_of(rows)] = True
        active[-1] = True

        self._slots = np.flatnonzero(active)  # of each step's element
        lengths = np.zeros(len(active))
        lengths[self._depth : -1 : width] = line.lengths
        lengths[self._slots] = 0
        self._idle_lengths = lengths
        self.gaps: Array = np.add.reduceat(lengths, np.append(0, self._slots[:-1] + 1))
        self._tables, self._entry = tables, entry[self._slots]
        self.kicks = self._gather([table.orbit for table in tables])
        self.r = self._gather([table.r for table in tables])

        self.nonlinear: list[_Nonlinear] = []
        for (group, slots), known in zip(placed, parameter_sets, strict=True):
            if known.nonlinear.any():
                chosen = known.nonlinear[group.parameter_set]
                steps = self._slots.searchsorted(slots[chosen])
                values = group.values[:, group.parameter_set[chosen]]
                self.nonlinear.append(_Nonlinear(group.model, steps, values))

    def __len__(self) -> int:
        return len(self._slots)

    def _slots_of(self, rows: Indices) -> Indices:
        return rows * (2 * self._depth + 1) + self._depth if self._depth else rows

    @cached_property
    def slipping(self) -> Array:
        """The length over which t slips in each step's element."""
        lengths = np.zeros(len(self._idle_lengths))
        lengths[self._depth : -1 : 2 * self._depth + 1] = slipping_lengths(self.line)
        return lengths[self._slots]

    @cached_property
    def t(self) -> Array:
        return self._gather([table.t for table in self._tables])

    @cached_property
    def timed(self) -> Indices:
        """The steps through which t may act on the other coordinates, or pt may change."""
        found = [
            steps[model.any_set(values, model.timed)] for model, steps, values in self.nonlinear
        ]
        for group in self.line.groups:
            if group.model.arbitrary:
                steps = self.at(group.rows)
                r, t = self.r[steps], self.t[steps]
                linear = ((r[:, :, T] != IDENTITY[T]) | (r[:, PT] != IDENTITY[PT])).any(axis=1)
                found.append(
                    steps[linear | t[:, :, T].any(axis=(1, 2)) | t[:, PT].any(axis=(1, 2))]
                )
        return np.concatenate([np.zeros(0, np.intp), *found])

    @cached_property
    def frame_changes(self) -> Array:
        """Which steps lead into or out of a misaligned element."""
        place = self._slots % (2 * self._depth + 1)
        outermost: Array = (place == 0) | (place == 2 * self._depth)
        outermost[-1] = False
        return outermost & (self.line.offsets is not None)

    def _gather(self, terms: list[Array]) -> Array:
        return np.concatenate(terms).take(self._entry, axis=0)

    def at(self, rows: Indices) -> Indices:
        """Return the steps that hold `rows`, in their gap or as their element."""
        return self._slots.searchsorted(self._slots_of(rows))

    def are_elements(self, rows: Indices) -> Array:
        """Whether each row is the element of its step, and not a part of the gap."""
        found: Array = self._slots[self.at(rows)] == self._slots_of(rows)
        return found

    def locate_exits(self, rows: Indices) -> tuple[Indices, Array]:
        """Count the steps before each row's exit, and measure how much of the next gap."""
        slots = self._slots_of(rows) + self._depth
        done = self._slots.searchsorted(slots, side="right")
        return done, self._idle_position[slots] - self._gap_starts[done]

    def locate_entrances(self, rows: Indices) -> tuple[Indices, Array]:
        """Locate each row's entrance in the same way, in the frame of its element."""
        done, slots = self.at(rows), self._slots_of(rows)
        return done, self._idle_position[slots] - self._idle_lengths[slots] - self._gap_starts[done]

    def along_gap(self, length: float, point: Array) -> tuple[Array, Array]:
        """Take one orbit along a gap, and return it with the gap's matrix."""
        inner, r = drift.track(np.array([length]), self.reference, point[None])
        inner[0, T] += self.slip * length
        return inner[0], r[0]

    def across(self, step: int, point: Array, kick: Array | float = 0.0) -> tuple[Array, Array]:
        """Do so for a whole step. Half of `kick` is added at either end of its element."""
        inner, r_gap = self.along_gap(self.gaps[step], point)
        inner += kick / 2
        if step in self._nonlinear_by_step:
            model, values = self._nonlinear_by_step[step]
            maps = model.about(values, self.reference, inner[None])
            final, r = maps.orbit[0], maps.r[0]
        else:
            half = self.t[step] @ inner
            final, r = self.kicks[step] + (self.r[step] + half) @ inner, self.r[step] + 2 * half
        final[T] += self.slip * self.slipping[step]
        return final + kick / 2, r @ r_gap

    @cached_property
    def _nonlinear_by_step(self) -> dict[int, tuple[ElementModel, Array]]:
        return {
            step: (model, values[:, index, None])
            for model, chosen, values in self.nonlinear
            for index, step in enumerate(chosen.tolist())
        }

    @cached_property
    def _idle_position(self) -> Array:
        return self._idle_lengths.cumsum()

    @cached_property
    def _gap_starts(self) -> Array:
        return np.append(0.0, self._idle_position[self._slots])


def follow(steps: Steps, start: Array) -> Array:
    """Track the orbit to each boundary, step by step. It is NaN from where it is lost."""
    points = np.full((len(steps) + 1, 6), np.nan)
    points[0] = start
    for step in range(len(steps)):
        final, _ = steps.across(step, points[step])
        if not np.isfinite(final).all():
            break
        points[step + 1] = final
    return points


class StepMaps:
    """The maps of all steps, each expanded about its own entrance orbit."""

    def __init__(self, steps: Steps, entrance: Array, symplectic: bool = True) -> None:
        self.steps, self.entrance = steps, entrance
        self.symplectic = symplectic and steps.reference.approximations.symplectic
        self._replaced: list[tuple[Indices, Array]] = []
        self.on_axis = not (entrance.any() or steps.slip)
        self.inner, self.r_gap = drift.track(steps.gaps, steps.reference, entrance)
        if self.on_axis:
            self.exit, self._r_element = steps.kicks, steps.r
            return

        self.inner[:, T] += steps.slip * steps.gaps
        half = contract(steps.t, self.inner)
        self._r_element = steps.r + half
        self.exit = steps.kicks + apply(self._r_element, self.inner)
        self._r_element += half
        for model, chosen, values in steps.nonlinear:
            assert model.expand is not None
            maps = model.expand(values, steps.reference, self.inner[chosen])
            self.exit[chosen], self._r_element[chosen] = maps.orbit, maps.r
            self._replaced.append((chosen, maps.t))
        self.exit[:, T] += steps.slip * steps.slipping

    @property
    def jacobian(self) -> Array:
        """The derivative of `exit` by the entrance orbit."""
        jacobian: Array = self._r_element @ self.r_gap
        reference = self.steps.reference
        for model, chosen, values in self.steps.nonlinear:
            if model.for_orbit and (expand := model.for_orbit(values, reference)):
                r = expand(values, reference, self.inner[chosen]).r
                jacobian[chosen] = r @ self.r_gap[chosen]
        return jacobian

    @cached_property
    def r_element(self) -> Array:
        """The elements' matrices, made symplectic as the optics needs them."""
        steps = self.steps
        if not self.symplectic:
            return self._r_element
        if not self.on_axis:
            r = symplectify(self._r_element)
            if steps.reference.approximations.combined_function and (
                thin := steps.line.group(MULTIPOLE)
            ):
                curved = thin.rows[(thin.parameter("lrad") > 0) & steps.are_elements(thin.rows)]
                r[steps.at(curved)] = self._r_element[steps.at(curved)]  # as in MAD-X
            return r
        suspect = [steps.at(group.rows) for group in steps.line.groups if group.model.arbitrary]
        if not suspect:
            return self._r_element
        chosen, r = np.concatenate(suspect), self._r_element.copy()
        r[chosen] = symplectify(r[chosen])
        return r

    @cached_property
    def r(self) -> Array:
        r: Array = self.r_element @ self.r_gap
        return r

    @cached_property
    def t_element(self) -> Array:
        t = self.steps.t.copy() if self._replaced else self.steps.t
        for chosen, replacement in self._replaced:
            t[chosen] = replacement
        return t

    def r_change(self, deviation: Array) -> Array:
        """Return the first-order change of `r` for a `deviation` of each entrance orbit."""
        in_gap = drift.slope(self.steps.gaps, self.steps.reference, deviation, self.entrance)
        inner = apply(self.r_gap, deviation)
        in_element = contract(self.t_element, inner)
        for model, chosen, values in self.steps.nonlinear:
            if model.for_chromaticity is not None:
                maps = model.for_chromaticity(values, self.steps.reference, self.inner[chosen])
                in_element[chosen] = contract(maps.t, inner[chosen])
        change: Array = self.r_element @ in_gap + in_element @ self.r_gap
        change *= 2
        return change
