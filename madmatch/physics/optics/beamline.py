"""A beam line as arrays by element model, and a cache that computes each distinct map once."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements.model import ElementModel
from madmatch.physics.maps import Array, Indices, Maps
from madmatch.physics.optics.lazy import cached_property
from madmatch.physics.optics.slots import Occupants, Slots
from madmatch.physics.reference import Reference

_REFERENCES_KEPT = 4  # a macro for second-order chromaticity alternates between three momenta
_FEW = 16  # parameter sets, which cost less to compute than to search for changes


class OpticsFailure(Exception):
    """The optics has no solution: the lattice is unstable, or has no closed orbit."""


class ElementGroup(NamedTuple):
    """The rows that have one model. Elements with equal parameters share one parameter set."""

    model: ElementModel
    rows: Indices
    parameter_set: Indices  # for each of `rows`
    values: Array  # (parameters, parameter sets)

    def parameter(self, name: str) -> Array:
        """One value for each of `rows`."""
        values: Array = self.values[self.model.parameters.index(name), self.parameter_set]
        return values

    def part(self, chosen: slice) -> ElementGroup:
        return self._replace(rows=self.rows[chosen], parameter_set=self.parameter_set[chosen])

    def centred(self) -> ElementGroup:
        """Return the group with its model's `centre` on the axis."""
        if not self.model.centre:
            return self
        moved = np.isin(self.model.parameters, self.model.centre)
        return self._replace(values=np.where(moved[:, None], 0.0, self.values))


class Beamline(NamedTuple):
    """A beam line, in which rows outside all groups are drifts. Its arrays never change."""

    lengths: Array  # m, for each row
    groups: tuple[ElementGroup, ...]
    circumference: float  # m, of the whole machine, which sets the frequency of a harmonic
    offsets: Array | None = None  # (rows, 6), by which the elements are misaligned
    designed: tuple[ElementGroup, ...] | None = None  # the groups without field errors, if any

    def group(self, model: ElementModel) -> ElementGroup | None:
        for group in self.groups:
            if group.model is model:
                return group
        return None


class CachedMaps:
    """The maps about the axis, and the flags, that follow from each parameter set of a group."""

    def __init__(self, group: ElementGroup, reference: Reference, last: CachedMaps | None) -> None:
        model, values = self._model, self.values = group.model, group.values
        self._reference = reference
        self._maps: Maps | None = None
        if model.matrix is not None and values.shape[1] <= _FEW:
            self.r, self.has_kicks = model.matrix(values, reference), False
        else:
            self._maps = self._updated(last)
            self.r, self.has_kicks = self._maps.r, bool(np.count_nonzero(self._maps.orbit))

        self._which_are_set: bytes = values.astype(bool).tobytes()
        self.powered: Array
        self.nonlinear: Array | None  # unless none is
        if last is not None and last._which_are_set == self._which_are_set:
            self.powered, self.nonlinear = last.powered, last.nonlinear
        else:
            self.powered, self.nonlinear = self._flags()

    def _flags(self) -> tuple[Array, Array | None]:
        model, approximations = self._model, self._reference.approximations
        powered, nonlinear = model.any_set(self.values, model.strengths), np.zeros(0, bool)
        if model.expand is not None:
            are_all = approximations.exact or approximations.combined_function
            nonlinear = powered if are_all else model.any_set(self.values, model.nonlinear)
        if approximations.exact and model.truncated:
            powered = np.ones_like(powered)
        return powered, nonlinear if nonlinear.any() else None

    def _updated(self, last: CachedMaps | None) -> Maps:
        if last is None or last._maps is None or last.values.shape != self.values.shape:
            return self._model.polynomial(self.values, self._reference)
        maps = Maps(*(terms.copy() for terms in last._maps))
        changed = np.flatnonzero((self.values != last.values).any(axis=0))
        if len(changed):
            maps.put(changed, self._model.polynomial(self.values[:, changed], self._reference))
        return maps

    @property
    def kicks(self) -> Array:
        return np.zeros((len(self.r), 6)) if self._maps is None else self._maps.orbit

    @cached_property
    def t(self) -> Array:
        return (self._maps or self._model.polynomial(self.values, self._reference)).t


class MapCache:
    """The maps of one beam line, of which only those with changed parameters are computed anew."""

    def __init__(self) -> None:
        self._kept: dict[Reference, dict[str, CachedMaps]] = {}
        self._slots: Slots | None = None

    def parameter_sets(self, group: ElementGroup, reference: Reference) -> CachedMaps:
        by_model = self._kept.get(reference)
        if by_model is None:
            if len(self._kept) == _REFERENCES_KEPT:
                del self._kept[next(iter(self._kept))]
            by_model = self._kept[reference] = {}
        known = by_model.get(group.model.name)
        if known is None or known.values is not group.values:
            known = by_model[group.model.name] = CachedMaps(group, reference, known)
        return known

    def slots(
        self, lengths: Array, depth: int, occupants: Sequence[Occupants], also: Collection[Indices]
    ) -> Slots:
        """Return the slots, which are the last ones unless an element was switched on or off."""
        if also or depth:
            return Slots(lengths, depth, occupants, also)
        if self._slots is None or not self._slots.suits(lengths, occupants):
            self._slots = Slots(lengths, depth, occupants)
        return self._slots
