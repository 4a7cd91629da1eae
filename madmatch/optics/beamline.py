"""A beam line as arrays by element kind, and a cache that computes each distinct map once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madmatch.optics.elements import Kind
from madmatch.optics.maps import Array, Indices, Maps
from madmatch.optics.reference import Reference

_REFERENCES_KEPT = 4  # a macro for second-order chromaticity alternates between three momenta


class Family(NamedTuple):
    """The rows of one kind. Elements with equal parameters share one design."""

    kind: Kind
    rows: Indices
    design: Indices  # for each of `rows`
    values: Array  # (parameters, designs)

    def parameter(self, name: str) -> Array:
        """One value for each of `rows`."""
        values: Array = self.values[self.kind.parameters.index(name), self.design]
        return values


class Beamline(NamedTuple):
    """Rows that are in no family are drifts. The arrays are never changed in place."""

    lengths: Array  # m, for each row
    families: tuple[Family, ...]
    circumference: float  # m, of the whole machine, which sets the frequency of a harmonic
    offsets: Array | None = None  # (rows, 6), by which the elements are misaligned

    def family(self, kind: Kind) -> Family | None:
        return next((family for family in self.families if family.kind is kind), None)


class Designs(NamedTuple):
    """What follows from the parameters of each design of a family."""

    values: Array
    maps: Maps  # about the axis
    powered: Array
    nonlinear: Array


class MapCache:
    """The maps of one beam line, of which only those with changed parameters are computed anew."""

    def __init__(self) -> None:
        self._kept: dict[Reference, dict[str, Designs]] = {}

    def designs(self, family: Family, reference: Reference) -> Designs:
        by_kind = self._kept.get(reference)
        if by_kind is None:
            if len(self._kept) == _REFERENCES_KEPT:
                del self._kept[next(iter(self._kept))]
            by_kind = self._kept[reference] = {}
        known = by_kind.get(family.kind.name)
        if known is None or known.values is not family.values:
            known = by_kind[family.kind.name] = _update(known, family, reference)
        return known


def _update(known: Designs | None, family: Family, reference: Reference) -> Designs:
    kind, values = family.kind, family.values
    if known is None or known.values.shape != values.shape:
        maps = kind.polynomial(values, reference)
    else:
        maps = Maps(*(terms.copy() for terms in known.maps))
        changed = np.flatnonzero((values != known.values).any(axis=0))
        if len(changed):
            maps.put(changed, kind.polynomial(values[:, changed], reference))
    powered, nonlinear = kind.any_set(values, kind.strengths), kind.any_set(values, kind.nonlinear)
    model = reference.model
    if kind.expand is not None and (model.exact or model.combined_function):
        nonlinear = powered
    return Designs(values, maps, powered | (model.exact and kind.truncated), nonlinear)
