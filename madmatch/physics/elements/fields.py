"""The field of a multipole as a polynomial in x + i·y, and the step of its kick."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from madmatch.physics.elements.drift import drifting
from madmatch.physics.elements.stepping import Point, Real, Step, compilable
from madmatch.physics.maps import Array

_LENGTHS = (1, 2, 3, 4, 6, 8, 11, 15, 21)  # in orders; each length is compiled on its own
# The drifts around four thin lenses in the teapot scheme, as shares of the length.
_TEAPOT = (1 / 10, 4 / 15, 4 / 15, 4 / 15, 1 / 10)


@compilable
def field_at(x: Real, y: Real, terms: tuple[float, ...]) -> tuple[Real, Real]:
    """Evaluate a polynomial by Horner's rule. Its terms are pairs, from the highest order down."""
    normal, skew = terms[0], terms[1]
    for i in range(2, len(terms), 2):
        normal, skew = normal * x - skew * y + terms[i], normal * y + skew * x + terms[i + 1]
    return normal, skew


@compilable
def kick_step(x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real, *terms: float) -> Point:
    normal, skew = field_at(x, y, terms)
    return x, px - normal, y, py + skew, t, pt


def field_terms(normal: Array, skew: Array) -> Iterator[tuple[tuple[Array, ...], Array]]:
    """Sort strengths (orders, n) by their highest order. Yield the terms, and who has them."""
    orders = np.arange(1, len(normal) + 1)[:, None]
    needed = (((normal != 0) | (skew != 0)) * orders).max(axis=0)
    lengths = np.array((0, *_LENGTHS))[np.searchsorted((0, *_LENGTHS), needed)]
    for length in np.unique(lengths[lengths > 0]).tolist():
        terms = (
            part[order] / math.factorial(order) if order < len(part) else 0 * part[0]
            for order in reversed(range(length))
            for part in (normal, skew)
        )
        yield tuple(terms), lengths == length


def kicking(normal: Array, skew: Array) -> list[Step]:
    """Return the steps of thin lenses with the integrated strengths (orders, n)."""
    return [Step(kick_step, terms, where) for terms, where in field_terms(normal, skew)]


def of_one_order(order: int, normal: Array, skew: Array) -> tuple[Array, Array]:
    """Return the strengths (orders, n) of lenses that have only this order."""
    strengths = np.zeros((2, order + 1, len(normal)))
    strengths[:, order] = normal, skew
    return strengths[0], strengths[1]


def in_slices(length: Array, lens: list[Step]) -> list[Step]:
    """Spread four copies of a thin lens over a length, as `makethin` would."""
    steps = [drifting(length * _TEAPOT[0])]
    for share in _TEAPOT[1:]:
        steps += [*lens, drifting(length * share)]
    return steps
