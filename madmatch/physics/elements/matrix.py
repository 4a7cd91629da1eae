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
    Parameters,
)
from madmatch.physics.elements.stepping import (
    Conditions,
    Point,
    Real,
    Step,
    compilable,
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


@compilable
def affine_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    *terms: float,
) -> Point:  # fmt: skip
    """Apply a kick and a matrix. The terms are its six rows, each with its kick first."""
    point = x, px, y, py, t, pt
    return (
        _row(point, terms, 0), _row(point, terms, 7), _row(point, terms, 14),
        _row(point, terms, 21), _row(point, terms, 28), _row(point, terms, 35),
    )  # fmt: skip


@compilable
def _row(point: Point, terms: tuple[float, ...], first: int) -> Real:
    total = terms[first]
    for i in range(6):
        total = total + terms[first + 1 + i] * point[i]
    return total


def affine_steps(maps: Maps) -> list[Step]:
    """Return the step of maps without their second-order terms."""
    rows = np.concatenate([maps.orbit[:, :, None], maps.r], axis=2)
    return [Step(affine_step, tuple(rows.reshape(len(rows), -1).T))]


def _track(matrix: Parameters, conditions: Conditions) -> list[Step]:
    return affine_steps(_polynomial(np.array(list(matrix.values())), conditions.reference))


MATRIX = ElementModel(
    "matrix",
    ("l", *TERMS),
    ("l", *TERMS),
    _polynomial,
    arbitrary=True,
    lossless=True,
    counts_for_coupling=True,
    track=_track,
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
