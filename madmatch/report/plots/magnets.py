"""The strip of magnets above a plot against s."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from madmatch.matching.problem import Vector
from madmatch.report.plots import scales
from madmatch.report.plots.content import Lattice, MagnetKind, Magnets, literal

HEIGHT = 0.42  # inches
_COLOURS: dict[MagnetKind, str] = {
    # From back to front, so that a bend with a gradient shows as both.
    "quadrupole": "#333333",
    "sextupole": scales.ORANGE,
    "other": scales.PURPLE,
    "bend": "#a9bacd",
}
_THINNEST = 1 / 500  # of the strip, so that a thin lens shows
_FEW = 120  # of one kind, up to which each can be told from its neighbours
_LETTER = 0.062  # inches, in a name
_NAMES_ROOM = 0.9  # above the magnets


class Boxes(NamedTuple):
    """The magnets of one kind."""

    colour: str
    corners: Vector  # (magnets, 4, s and height)
    is_crowded: bool


class Strip(NamedTuple):
    span: tuple[float, float]  # in s
    heights: tuple[float, float]  # of its bottom and its top; the magnets reach from -1 to 1
    boxes: list[Boxes]
    names: list[tuple[float, str]]  # by s


def strip_of(lattice: Lattice, start: float, stop: float, width: float) -> Strip:
    """Lay out the strip of magnets. `width` is roughly that of the axes, in inches."""
    boxes = []
    for kind in _COLOURS:
        if (magnets := lattice.magnets.get(kind)) is not None:
            seen = (magnets.ends >= start) & (magnets.starts <= stop)
            # Along a large ring, the small magnets would only hide the others.
            if seen.any() and (kind in ("bend", "quadrupole") or seen.sum() <= _FEW):
                boxes.append(_boxes(kind, Magnets(*(each[seen] for each in magnets)), stop - start))
    names = _names(lattice, start, stop, (stop - start) * _LETTER / max(width, 0.5))
    heights = -1.05, 1.05 + _NAMES_ROOM * bool(names)
    return Strip((start, stop), heights, boxes, [(s, literal(name)) for s, name in names])


def _boxes(kind: MagnetKind, magnets: Magnets, span: float) -> Boxes:
    crowded = len(magnets.starts) > _FEW
    if kind == "bend" and crowded:
        magnets = _merged(magnets, span * _THINNEST)
    centres = (magnets.starts + magnets.ends) / 2
    halves = np.maximum(magnets.ends - magnets.starts, span * _THINNEST / (1 + 2 * crowded)) / 2
    left, right = centres - halves, centres + halves
    low, high = _extent(kind, magnets.strengths)
    corners = np.array([(left, low), (right, low), (right, high), (left, high)]).transpose(2, 0, 1)
    return Boxes(_COLOURS[kind], corners, crowded)


def _extent(kind: MagnetKind, strengths: Vector) -> tuple[Vector, Vector]:
    """Return the bottom and the top of each magnet's box.

    A lens points up if it focuses horizontally, and the further the stronger it is.
    """
    if kind in ("bend", "other"):
        half = np.full(len(strengths), 0.3 if kind == "bend" else 0.5)
        return -half, half
    tallest = 1.0 if kind == "quadrupole" else 0.65
    shares = np.abs(strengths) / (np.abs(strengths).max() or 1.0)
    tips = tallest * np.sign(strengths) * (0.4 + 0.6 * np.sqrt(shares))
    idle = 0.15 * (strengths == 0)
    return -idle, tips + idle


def _merged(magnets: Magnets, gap: float) -> Magnets:
    """Merge magnets with less than `gap` between them, since their gaps would make a moiré."""
    apart = magnets.starts[1:] - magnets.ends[:-1] > gap
    first, last = np.append(True, apart), np.append(apart, True)
    return Magnets(magnets.starts[first], magnets.ends[last], magnets.strengths[first])


def _names(lattice: Lattice, start: float, stop: float, letter: float) -> list[tuple[float, str]]:
    """Place the names of quadrupoles and interaction points, or only the latter, if all fit."""
    for wanted in (lattice.quadrupoles + lattice.interaction_points, lattice.interaction_points):
        names = [
            (min(max(s, start + half), stop - half), name)
            for s, name in sorted(wanted)
            if start <= s <= stop and 0 < (half := letter * len(name) / 2) < (stop - start) / 4
        ]
        if all(
            right - left > letter * ((len(one) + len(other)) / 2 + 0.7)
            for (left, one), (right, other) in pairwise(names)
        ):
            return names
    return []
