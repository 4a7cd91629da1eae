"""What sets the machine as built apart from its design: errors, and the kicks that correct them.

These belong to the rows of one expansion of a sequence, and not to its elements. So each occurrence
of an element has its own, and the next `use` discards them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from madmatch.lattice.layout import Layout
from madmatch.physics.elements.declaration import OFFSETS
from madmatch.physics.elements.model import ORDERS
from madmatch.physics.maps import Array, Indices

# In the order in which MAD-X evaluates them. The last eight are of monitors and apertures.
ALIGNMENT = (*OFFSETS, "mrex", "mrey", "mredx", "mredy", "arex", "arey", "mscalx", "mscaly")


class FieldErrors(NamedTuple):
    """The rows of a layout whose fields are off, in order, and by how much."""

    rows: Indices
    terms: Array  # (rows, normal and skew, `ORDERS` + 1), integrated, and then the correction


@dataclass(frozen=True, eq=False)
class Imperfections:
    """Each change makes a new object, so that a checkpoint or a cache can hold the old one."""

    layout: Layout
    alignment: Mapping[int, Array] = field(default_factory=dict)  # `ALIGNMENT`, by row
    fields: Mapping[int, Array] = field(default_factory=dict)  # (normal and skew, `ORDERS`), 1/mⁿ
    kicks: Array | None = None  # (rows, 2), in rad, as `correct` has set them
    disabled: frozenset[int] = frozenset()  # the monitors and correctors that `correct` leaves out

    def with_alignment(self, rows: Indices, errors: Array) -> Imperfections:
        return replace(self, alignment={**self.alignment, **_by_row(rows, errors)})

    def with_fields(self, rows: Indices, errors: Array) -> Imperfections:
        return replace(self, fields={**self.fields, **_by_row(rows, errors)})

    def alignment_at(self, rows: Indices) -> Array:
        return _at(self.alignment, rows, (len(ALIGNMENT),))

    def fields_at(self, rows: Indices) -> Array:
        return _at(self.fields, rows, (2, ORDERS))

    def kicks_or_zeros(self) -> Array:
        return np.zeros((len(self.layout.elements), 2)) if self.kicks is None else self.kicks.copy()

    @cached_property
    def offsets(self) -> Array | None:
        """The displacements and rotations that the optics sees, (rows, 6), if there are any."""
        if not self.alignment:
            return None
        elements, offsets = self.layout.elements, np.zeros((len(self.layout.elements), 6))
        rows = np.array([row for row in self.alignment if elements[row].type.misalignable], np.intp)
        offsets[rows] = self.alignment_at(rows)[:, : len(OFFSETS)]
        return offsets

    @cached_property
    def field_errors(self) -> FieldErrors | None:
        """The errors and the corrections that the optics sees."""
        if not self.fields and self.kicks is None:
            return None
        kicks = self.kicks_or_zeros()
        rows = np.union1d(np.array(list(self.fields), np.intp), np.flatnonzero(kicks.any(axis=1)))
        changes = np.concatenate([self.fields_at(rows), kicks[rows, :, None]], axis=2)
        is_off = changes.any(axis=(1, 2))
        return FieldErrors(rows[is_off], changes[is_off]) if is_off.any() else None


def _by_row(rows: Indices, errors: Array) -> dict[int, Array]:
    return dict(zip(rows.tolist(), errors, strict=True))


def _at(errors: Mapping[int, Array], rows: Indices, shape: tuple[int, ...]) -> Array:
    none = np.zeros(shape)
    return np.array([errors.get(row, none) for row in rows.tolist()]).reshape(-1, *shape)
