"""The optics before and after a match, with its constraints."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D

from madmatch.report.plots import canvas, magnets, scales
from madmatch.report.plots.content import Mark, MatchedOptics, axis_label, literal, quantity

_FIRST_PANEL, _OTHER_PANEL, _MARGINS = 1.7, 0.85, 0.75  # inches
_SHAPES = {"=": ("o", "target"), "<": ("v", "upper bound"), ">": ("^", "lower bound")}
_BEFORE: dict[str, Any] = {"linestyle": (0, (3.5, 1.8)), "alpha": 0.55}
_MISSED: dict[str, Any] = {"linestyle": "", "marker": "x", "color": scales.INK, "mew": 1.2}
_REACH = 1.5  # times their own range, by which the matched curves yield to what is far off


def height_of(optics: MatchedOptics) -> float:
    return sum(_heights(optics)) + _MARGINS


def _heights(optics: MatchedOptics) -> list[float]:
    strip_height = [] if optics.lattice is None else [magnets.HEIGHT]
    return [*strip_height, _FIRST_PANEL, *[_OTHER_PANEL] * (len(optics.panels) - 1)]


def draw_optics(figure: SubFigure, optics: MatchedOptics) -> None:
    heights = _heights(optics)
    column = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    start, stop = scales.padded((optics.after or optics.before)["betx"].x, 0.012)
    column[0].set_xlim(start, stop)
    if optics.lattice is not None:
        strip = magnets.strip_of(optics.lattice, start, stop, canvas.WIDTH - 0.8)
        canvas.draw_strip(column[0], strip)
    panels = column[-len(optics.panels) :]
    for axes, names in zip(panels, optics.panels, strict=True):
        _panel(axes, optics, names)
    momentum = f", at {quantity('deltap').symbol} = {optics.deltap:g}" * bool(optics.deltap)
    panels[-1].set_xlabel(f"{quantity('s').label} along {literal(optics.name, 40)}{momentum}")
    figure.align_ylabels(panels)
    handles, labels = zip(*_legend(optics), strict=True)
    figure.legend(
        handles, labels, loc="outside upper center", ncols=8, handlelength=1.6, columnspacing=1.0
    )


def _colour(column: str) -> str:
    return {"x": scales.BLUE, "y": scales.RED}.get(column[-1], scales.GREEN)


def _panel(axes: Axes, optics: MatchedOptics, names: tuple[str, ...]) -> None:
    for curves, width, style in ((optics.before, 0.9, _BEFORE), (optics.after, 1.3, {})):
        for name in names if curves else ():
            x, y = map(scales.drawable, curves[name])
            thinning = scales.thinning(y)
            line = Line2D(x, y, color=_colour(name), linewidth=width * thinning, **style)
            if thinning < 0.5:  # dashes that cannot be seen take long to draw
                line.set_linestyle("-")
                line.set_alpha(0.3 if style else 1)
            axes.add_line(line)
    marks = [mark for mark in optics.marks if mark.column in names]
    low, high = axes.set_ylim(_vertical_limits(optics, names, marks))
    for name in names:
        _draw_marks(axes, [m for m in marks if m.column == name and low <= m.target <= high], name)
    axes.set_ylabel(axis_label(map(quantity, names)))
    axes.locator_params(axis="y", nbins=5 if "betx" in names else 3)
    canvas.put_scale_in_label(axes)
    axes.grid()


def _draw_marks(axes: Axes, marks: list[Mark], column: str) -> None:
    # The planes often share a target, and so their marks nest.
    size = (4 if column.endswith("y") else 7.5) * (1 if len(marks) < 40 else 0.55)
    style: dict[str, Any] = {"color": _colour(column), "linestyle": "", "markersize": size}
    style |= {"clip_on": False, "in_layout": False}  # they stay whole on the edge
    for relation, (shape, _) in _SHAPES.items():
        if points := [(mark.s, mark.target) for mark in marks if mark.relation == relation]:
            s, targets = scales.drawable(np.array(points)).T
            axes.add_line(Line2D(s, targets, marker=shape, mfc="none", zorder=4, **style))
    if missed := [(mark.s, mark.target, mark.value) for mark in marks if not mark.met]:
        s, targets, values = scales.drawable(np.array(missed)).T
        axes.vlines(s, targets, values, color=scales.INK, linewidth=0.7, zorder=3)
        crosses = np.where(np.isnan(values), targets, values)
        axes.add_line(Line2D(s, crosses, zorder=5, markersize=5, **_MISSED))


def _vertical_limits(
    optics: MatchedOptics, names: tuple[str, ...], marks: list[Mark]
) -> tuple[float, float]:
    """Choose limits in which a wild start or a distant bound does not flatten the result."""
    needed = [mark.target for mark in marks if mark.relation == "=" or not mark.met]
    shown = np.concatenate([needed, *((optics.after or optics.before)[name].y for name in names)])
    low, high = scales.padded(shown, 0)
    # Of a result that is flat, the start is all there is to see.
    reach = _REACH * (high - low) if high - low > 1e-9 else np.inf
    bounds = [mark.target for mark in marks if low - reach <= mark.target <= high + reach]
    starts = [optics.before[n].y.clip(low - reach, high + reach) for n in names if optics.before]
    margin = 0.05 if "betx" in names else 0.12
    return scales.vertical_range(np.concatenate([shown, bounds, *starts]), margin)


def _legend(optics: MatchedOptics) -> Iterator[tuple[Line2D, str]]:
    yield Line2D([], [], color=scales.BLUE), "$x$"
    yield Line2D([], [], color=scales.RED), "$y$"
    if optics.before:
        yield Line2D([], [], color=scales.INK, linewidth=0.9, **_BEFORE), "before"
    if optics.after:
        yield Line2D([], [], color=scales.INK), "after"
    for relation, (shape, label) in _SHAPES.items():
        if any(mark.relation == relation for mark in optics.marks):
            yield Line2D([], [], color=scales.INK, ls="", marker=shape, ms=6, mfc="none"), label
    if not all(mark.met for mark in optics.marks):
        yield Line2D([], [], markersize=5, **_MISSED), "not met"
