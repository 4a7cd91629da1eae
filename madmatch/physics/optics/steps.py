"""A beam line reduced to steps, each a gap and then one powered element.

Most rows of a real machine are drifts, markers, monitors and idle correctors. Merging them into
the gaps leaves a quarter of the LHC's rows, and loses nothing, because drifts compose exactly.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.elements.model import ElementModel
from madmatch.physics.elements.multipole import MULTIPOLE
from madmatch.physics.maps import (
    IDENTITY,
    LONG,
    PT,
    Array,
    Indices,
    T,
    apply,
    blocks,
    contract,
    symplectify,
)
from madmatch.physics.optics.alignment import frame_changes
from madmatch.physics.optics.beamline import Beamline, CachedMaps, ElementGroup, MapCache
from madmatch.physics.optics.lazy import cached_property
from madmatch.physics.optics.radiation import losses
from madmatch.physics.optics.slots import Occupants
from madmatch.physics.reference import Reference

_NO_KICK, _NO_MATRIX, _NO_TERMS = np.zeros((1, 6)), IDENTITY[None], np.zeros((1, 6, 6, 6))
_NO_STEPS = np.zeros(0, np.intp)
_IN_CACHE = 256  # steps whose second-order terms fit in a processor's cache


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
        placed = [(group, 0) for group in line.groups]
        for depth, layer in enumerate(layers, 1):
            placed += [(before, -depth) for before, _ in layer]
            placed += [(after, depth) for _, after in layer]
        self._tables: list[CachedMaps] = []
        self.keeps_axis = not slip  # a particle that starts on it stays there
        occupants, matrices = [], [_NO_MATRIX]
        for group, shift in placed:
            known = cache.parameter_sets(group, reference)
            self._tables.append(known)
            occupants.append(Occupants(group.rows, shift, group.parameter_set, known.powered))
            matrices.append(known.r)
            self.keeps_axis &= not known.has_kicks
        self._slots = slots = cache.slots(line.lengths, len(layers), occupants, also)
        self.gaps, self.axis, self.r = slots.gaps, slots.axis, self._gather(matrices)

        self.nonlinear: list[_Nonlinear] = []
        for (group, shift), known in zip(placed, self._tables, strict=True):
            if known.nonlinear is not None:
                chosen = known.nonlinear[group.parameter_set]
                steps = slots.active.searchsorted(slots.of(group.rows[chosen]) + shift)
                values = group.values[:, group.parameter_set[chosen]]
                self.nonlinear.append(_Nonlinear(group.model, steps, values))

    def __len__(self) -> int:
        return len(self.gaps)

    def gaps_on_axis(self) -> Array:
        """Return the matrices of the gaps, which are the same for all strengths."""
        if self._slots.gap_matrices[0] != self.reference:
            self._slots.gap_matrices = self.reference, drift.matrix(self.gaps, self.reference)
        return self._slots.gap_matrices[1]

    def gaps_to_exits(self, rows: Indices) -> Array:
        """Return the matrices, about the axis, from the last boundary to each row's exit."""
        slots, along = self._slots, self._slots.exits[1]
        if len(along) > _IN_CACHE:
            return drift.matrix(along[rows], self.reference)
        if slots.exit_matrices[0] != self.reference:
            slots.exit_matrices = self.reference, drift.matrix(along, self.reference)
        return slots.exit_matrices[1].take(rows, axis=0)

    @cached_property
    def kicks(self) -> Array:
        return self._gather([_NO_KICK, *(table.kicks for table in self._tables)])

    @cached_property
    def slipping(self) -> Array:
        """The length over which t slips in each step's element."""
        return self._slots.spread(slipping_lengths(self.line))[self._slots.active]

    @cached_property
    def t(self) -> Array:
        return self._distinct_t.take(self._slots.entry, axis=0)

    @cached_property
    def _distinct_t(self) -> Array:
        return np.concatenate([_NO_TERMS, *(table.t for table in self._tables)])

    def slope(self, vectors: Array) -> Array:
        """Return the matrices t·v of the elements, with no need for all of `t` in a long line."""
        if len(self) <= LONG:
            return contract(self.t, vectors)
        entry, slopes = self._slots.entry, np.empty((len(vectors), 6, 6), vectors.dtype)
        for block in blocks(len(entry), _IN_CACHE):
            slopes[block] = contract(self._distinct_t.take(entry[block], axis=0), vectors[block])
        return slopes

    @cached_property
    def timed(self) -> Indices:
        """The steps through which t may act on the other coordinates, or pt may change."""
        found = [
            steps[model.any_set(values, model.timed)] for model, steps, values in self.nonlinear
        ]
        for group in self.line.groups:
            if group.model.arbitrary:
                steps = self.at(group.rows)
                r, t = self.r[steps], self._distinct_t[self._slots.entry[steps]]
                linear = ((r[:, :, T] != IDENTITY[T]) | (r[:, PT] != IDENTITY[PT])).any(axis=1)
                found.append(
                    steps[linear | t[:, :, T].any(axis=(1, 2)) | t[:, PT].any(axis=(1, 2))]
                )
        return np.concatenate(found) if found else _NO_STEPS

    @cached_property
    def frame_changes(self) -> Array:
        """Which steps lead into or out of a misaligned element."""
        place = self._slots.active % self._slots.width
        outermost: Array = (place == 0) | (place == self._slots.width - 1)
        outermost[-1] = False
        return outermost & (self.line.offsets is not None)

    def _gather(self, terms: list[Array]) -> Array:
        return np.concatenate(terms).take(self._slots.entry, axis=0)

    def at(self, rows: Indices) -> Indices:
        """Return the steps that hold `rows`, in their gap or as their element."""
        return self._slots.active.searchsorted(self._slots.of(rows))

    def are_elements(self, rows: Indices) -> Array:
        """Whether each row is the element of its step, and not a part of the gap."""
        found: Array = self._slots.active[self.at(rows)] == self._slots.of(rows)
        return found

    def locate_exits(self, rows: Indices) -> tuple[Indices, Array]:
        """Count the steps before each row's exit, and measure how much of the next gap."""
        done, along = self._slots.exits
        return done[rows], along[rows]

    def locate_entrances(self, rows: Indices) -> tuple[Indices, Array]:
        """Locate each row's entrance in the same way, in the frame of its element."""
        return self._slots.entrances(rows)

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
            half = self._distinct_t[self._slots.entry[step]] @ inner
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

    def __init__(self, steps: Steps, entrance: Array | None, symplectic: bool = True) -> None:
        """Without an `entrance` orbit, the maps are about the axis."""
        self.on_axis = not (steps.slip or (entrance is not None and np.count_nonzero(entrance)))
        entrance = steps.axis[:-1] if entrance is None else entrance
        self.steps, self.entrance = steps, entrance
        self.symplectic = symplectic and steps.reference.approximations.symplectic
        self._replaced: list[Array | None] = []  # the terms t of the nonlinear steps, if known
        if self.on_axis:
            self.inner, self.r_gap, self._r_element = entrance, steps.gaps_on_axis(), steps.r
            self.exit = entrance if steps.keeps_axis else steps.kicks
            return

        gaps = steps.gaps_on_axis()
        self.inner, self.r_gap = drift.track(steps.gaps, steps.reference, entrance, gaps)
        if steps.slip:
            self.inner[:, T] += steps.slip * steps.gaps
        half = steps.slope(self.inner)
        self._r_element = steps.r + half
        self.exit = steps.kicks + apply(self._r_element, self.inner)
        self._r_element += half
        for model, chosen, values in steps.nonlinear:
            assert model.expand is not None
            orbit, t = self.inner[chosen], None
            if model.linearise is None:
                final, r, t = model.expand(values, steps.reference, orbit)
            else:
                final, r = model.linearise(values, steps.reference, orbit)
            self.exit[chosen], self._r_element[chosen] = final, r
            self._replaced.append(t)
        if steps.slip:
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
    def _nonlinear_t(self) -> list[tuple[Indices, Array]]:
        """The steps whose second-order terms differ from those on the axis, and those terms."""
        reference = self.steps.reference
        return [
            (chosen, model.about(values, reference, self.inner[chosen]).t if t is None else t)
            for (model, chosen, values), t in zip(
                self.steps.nonlinear, self._replaced, strict=False
            )
        ]

    @cached_property
    def t_element(self) -> Array:
        t = self.steps.t.copy() if self._nonlinear_t else self.steps.t
        for chosen, replacement in self._nonlinear_t:
            t[chosen] = replacement
        return t

    def element_slope(self, vectors: Array) -> Array:
        """Return `t_element` contracted with a vector for each step."""
        slopes = self.steps.slope(vectors)
        for chosen, t in self._nonlinear_t:
            slopes[chosen] = contract(t, vectors[chosen])
        return slopes

    def r_change(self, deviation: Array) -> Array:
        """Return the first-order change of `r` for a `deviation` of each entrance orbit."""
        inner = apply(self.r_gap, deviation)
        in_element = self.element_slope(inner)
        for model, chosen, values in self.steps.nonlinear:
            if model.for_chromaticity is not None:
                maps = model.for_chromaticity(values, self.steps.reference, self.inner[chosen])
                in_element[chosen] = contract(maps.t, inner[chosen])
        change: Array = in_element @ self.r_gap
        in_gap = drift.slope(self.steps.gaps, self.steps.reference, deviation, self.entrance)
        change += np.matmul(self.r_element, in_gap, out=in_element)
        change *= 2
        return change
