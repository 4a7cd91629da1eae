"""An arbitrary second-order map, given term by term."""

from __future__ import annotations

from itertools import product

import numpy as np

from madmatch.physics.elements.declaration import (
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.model import (
    ElementModel,
)
from madmatch.physics.maps import Array, Maps
from madmatch.physics.reference import Reference

TERMS = tuple(
    prefix + "".join(index)
    for prefix, rank in (("kick", 1), ("rm", 2), ("tm", 3))
    for index in product("123456", repeat=rank)
)


def _polynomial(values: Array, reference: Reference) -> Maps:
    kick, r, t = np.split(values[1:].T, [6, 42], axis=1)
    # As in MAD-X, tmijk and tmikj are taken as given, so a deck must set both.
    return Maps(kick.copy(), r.reshape(-1, 6, 6).copy(), t.reshape(-1, 6, 6, 6).copy())


MATRIX = ElementModel(
    "matrix",
    ("l", *TERMS),
    ("l", *TERMS),
    _polynomial,
    arbitrary=True,
    lossless=True,
    counts_for_coupling=True,
)

TYPES = (
    ElementType(
        "matrix",
        attribute_names(" ".join((*TERMS, "time_var"))),
        MATRIX,
        defaults={f"rm{i}{i}": 1.0 for i in range(1, 7)},
        flags="time_var",
        ignores_field_errors=True,
        slicing=Slicing(never=True),
    ),
)
