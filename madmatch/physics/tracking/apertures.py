"""The steps that lose a particle outside an aperture. A particle on its edge is kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from madmatch.physics.elements.rotation import roll_step
from madmatch.physics.elements.stepping import Point, Real, compilable, lost_unless

SHAPES = "circle ellipse rectangle rectcircle lhcscreen rectellipse racetrack octagon".split()
_Call: TypeAlias = tuple[Callable[..., Point], tuple[float, ...]]


@compilable
def _is_in_rectellipse(x: Real, y: Real, shape: tuple[float, ...]) -> Real:
    x0, y0, width, height, per_a, per_b = shape
    u, v = x - x0, y - y0
    return (abs(u) <= width) & (abs(v) <= height) & ((u * per_a) ** 2 + (v * per_b) ** 2 <= 1)


@compilable
def rectellipse_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real, *sizes: float
) -> Point:
    """Keep what is within the six limits of `maxaper`, and inside a rectangle and an ellipse."""
    is_inside = _is_in_rectellipse(x, y, sizes[6:])
    is_inside &= (abs(x) <= sizes[0]) & (abs(px) <= sizes[1]) & (abs(y) <= sizes[2])
    is_inside &= (abs(py) <= sizes[3]) & (abs(t) <= sizes[4]) & (abs(pt) <= sizes[5])
    return lost_unless(is_inside, x), px, y, py, t, pt


@compilable
def round_corner_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    x0: float, y0: float, centre_x: float, centre_y: float, a: float, b: float,
) -> Point:  # fmt: skip
    u, v = (abs(x - x0) - centre_x) / a, (abs(y - y0) - centre_y) / b
    return lost_unless((u <= 0) | (v <= 0) | (u * u + v * v <= 1), x), px, y, py, t, pt


@compilable
def cut_corner_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    x0: float, y0: float, normal_x: float, normal_y: float, distance: float,
) -> Point:  # fmt: skip
    is_inside = abs(x - x0) * normal_x + abs(y - y0) * normal_y <= distance
    return lost_unless(is_inside, x), px, y, py, t, pt


@compilable
def polygon_step(x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real, *ends: float) -> Point:
    """Keep what is inside a rectellipse, or inside the closed outline that follows its sizes."""
    is_inside = x != x  # a ray from a point inside crosses the outline an odd number of times
    for i in range(6, len(ends) - 2, 2):
        x1, y1, x2, y2 = ends[i] - x, ends[i + 1] - y, ends[i + 2] - x, ends[i + 3] - y
        is_inside ^= ((y1 > 0) != (y2 > 0)) & ((x1 * y2 > x2 * y1) == (y2 > y1))
    return lost_unless(is_inside | _is_in_rectellipse(x, y, ends[:6]), x), px, y, py, t, pt


class Aperture(NamedTuple):
    shape: str  # one of `SHAPES`
    sizes: tuple[float, ...]  # four
    offset: tuple[float, ...]  # x and y
    tilt: float
    vertices: tuple[tuple[float, float], ...]  # of a polygon that adds to the shape

    def steps(self, limits: Sequence[float]) -> list[_Call | None]:
        """Return the steps in four places: into its frame, two checks, and out again."""
        (a, b, c, d), inf, offset = self.sizes, math.inf, self.offset
        second: _Call | None = None
        match self.shape:
            case "circle":
                sizes = inf, inf, a or inf, a or inf
            case "ellipse":
                sizes = inf, inf, a or limits[0], b or limits[2]
            case "rectcircle" | "lhcscreen":
                sizes = a or inf, b or inf, c or limits[0], c or limits[0]
            case "rectellipse":
                sizes = a or inf, b or inf, c or limits[0], d or limits[2]
            case _:
                sizes = a or inf, b or inf, inf, inf
        if self.shape == "racetrack" and c and d:
            second = round_corner_step, (*offset, a - c, b - d, c, d)
        elif self.shape == "octagon":
            (x1, y1), (x2, y2) = (a, a * math.tan(c)), (b * math.tan(math.pi / 2 - d), b)
            second = cut_corner_step, (*offset, y2 - y1, x1 - x2, x1 * y2 - x2 * y1)
        outline = *offset, *sizes[:2], 1 / sizes[2], 1 / sizes[3]
        if self.vertices:
            closed = np.array([*self.vertices, self.vertices[0]]) + offset
            own = outline if any(self.sizes) else (0.0, 0.0, -1.0, -1.0, 0.0, 0.0)
            second = polygon_step, (*own, *closed.ravel().tolist())
            outline = 0.0, 0.0, inf, inf, 0.0, 0.0
        into, out = (
            (roll_step, (math.cos(angle), math.sin(angle))) if angle else None
            for angle in (self.tilt, -self.tilt)
        )
        return [into, (rectellipse_step, (*limits, *outline)), second, out]
