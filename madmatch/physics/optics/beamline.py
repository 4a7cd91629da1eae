"""A beam line as arrays by element model, and a cache that computes each distinct map once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madmatch.physics.elements.model import ElementModel
from madmatch.physics.maps import Array, Indices, Maps
from madmatch.physics.reference import Reference

_REFERENCES_KEPT = 4  # a macro for second-order chromaticity alternates between three momenta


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
        return next((group for group in self.groups if group.model is model), None)


class CachedMaps(NamedTuple):
    """The maps and flags that follow from each parameter set of a group."""

    values: Array
    maps: Maps  # about the axis
    powered: Array
    nonlinear: Array


class MapCache:
    """The maps of one beam line, of which only those with changed parameters are computed anew."""

    def __init__(self) -> None:
        self._kept: dict[Reference, dict[str, CachedMaps]] = {}

    def parameter_sets(self, group: ElementGroup, reference: Reference) -> CachedMaps:
        by_model = self._kept.get(reference)
        if by_model is None:
            if len(self._kept) == _REFERENCES_KEPT:
                del self._kept[next(iter(self._kept))]
            by_model = self._kept[reference] = {}
        known = by_model.get(group.model.name)
        if known is None or known.values is not group.values:
            known = by_model[group.model.name] = _update(known, group, reference)
        return known


def _update(known: CachedMaps | None, group: ElementGroup, reference: Reference) -> CachedMaps:
    model, values = group.model, group.values
    if known is None or known.values.shape != values.shape:
        maps = model.polynomial(values, reference)
    else:
        maps = Maps(*(terms.copy() for terms in known.maps))
        changed = np.flatnonzero((values != known.values).any(axis=0))
        if len(changed):
            maps.put(changed, model.polynomial(values[:, changed], reference))
    powered, nonlinear = (
        model.any_set(values, model.strengths),
        model.any_set(values, model.nonlinear),
    )
    approximations = reference.approximations
    if model.expand is not None and (approximations.exact or approximations.combined_function):
        nonlinear = powered
    return CachedMaps(values, maps, powered | (approximations.exact and model.truncated), nonlinear)
