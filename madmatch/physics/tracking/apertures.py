"""The steps that lose a particle outside an aperture. A particle on its edge is kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from madmatch.physics.elements.stepping import Point, Real, compilable, lost_unless

SHAPES = "circle ellipse rectangle rectcircle lhcscreen rectellipse racetrack octagon".split()


@compilable
def rectellipse_step(
    x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real,
    x0: float, y0: float, width: float, height: float, per_a: float, per_b: float,
    most_px: float, most_py: float, most_t: float, most_pt: float,
) -> Point:  # fmt: skip
    """Keep what is inside a rectangle and an ellipse, and within the limits of `maxaper`."""
    u, v = x - x0, y - y0
    is_inside = (abs(u) <= width) & (abs(v) <= height) & ((u * per_a) ** 2 + (v * per_b) ** 2 <= 1)
    is_inside &= (abs(px) <= most_px) & (abs(py) <= most_py)
    is_inside &= (abs(t) <= most_t) & (abs(pt) <= most_pt)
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
    """Keep a point from which a ray crosses the outline an odd number of times."""
    is_inside = x != x
    for i in range(0, len(ends) - 2, 2):
        x1, y1, x2, y2 = ends[i] - x, ends[i + 1] - y, ends[i + 2] - x, ends[i + 3] - y
        is_inside ^= ((y1 > 0) != (y2 > 0)) & ((x1 * y2 > x2 * y1) == (y2 > y1))
    return lost_unless(is_inside, x), px, y, py, t, pt


def aperture_steps(
    shape: str, sizes: Sequence[float], offset: Sequence[float], limits: Sequence[float]
) -> list[tuple[Callable[..., Point], tuple[float, ...]]]:
    """Return the steps of one of `SHAPES`, given its four sizes and the six of `maxaper`."""
    a, b, c, d = sizes
    inf = math.inf
    corners: list[tuple[Callable[..., Point], tuple[float, ...]]] = []
    match shape:
        case "circle":
            sizes = inf, inf, a or limits[0], a or limits[0]
        case "ellipse":
            sizes = inf, inf, a or limits[0], b or limits[2]
        case "rectangle":
            sizes = a or limits[0], b or limits[2], inf, inf
        case "rectcircle" | "lhcscreen":
            sizes = a or limits[0], b or limits[2], c or limits[0], c or limits[0]
        case "rectellipse":
            sizes = a or limits[0], b or limits[2], c or limits[0], d or limits[2]
        case "racetrack":
            sizes = a, b, inf, inf
            if c and d:
                corners = [(round_corner_step, (*offset, a - c, b - d, c, d))]
        case "octagon":
            sizes = a, b, inf, inf
            (x1, y1), (x2, y2) = (a, a * math.tan(c)), (b * math.tan(math.pi / 2 - d), b)
            corners = [(cut_corner_step, (*offset, y2 - y1, x1 - x2, x1 * y2 - x2 * y1))]
    outline = *offset, *sizes[:2], 1 / sizes[2], 1 / sizes[3], limits[1], *limits[3:]
    return [(rectellipse_step, outline), *corners]
