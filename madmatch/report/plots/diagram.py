"""The page of a diagram, such as an orbit before and after its correction."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from madmatch.report.plots import canvas, scales
from madmatch.report.plots.content import Diagram, Panel, literal

_PANEL, _SQUARE, _HEADING = 1.9, 3.2, 0.4  # inches
_MOST_MEDIANS = 3  # how far an axis from zero reaches, so that a few peaks do not flatten the rest


def draw_diagram(diagram: Diagram, figure: Figure) -> None:
    count = len(diagram.panels)
    height = _SQUARE if diagram.side_by_side else _PANEL * count + _HEADING
    figure.set_size_inches(canvas.WIDTH, height + _HEADING)
    figure.suptitle(literal(diagram.title, 100))
    shape = (1, count) if diagram.side_by_side else (count, 1)
    grid = figure.subplots(*shape, sharex=not diagram.side_by_side, squeeze=False)
    for axes, panel in zip(grid.ravel(), diagram.panels, strict=True):
        _draw_panel(axes, panel)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for index, series in enumerate(panel.series):
        x, y = scales.drawable(series.x), scales.drawable(series.y)
        colour = scales.COLOURS[index % len(scales.COLOURS)]
        pen: dict[str, Any] = {"color": colour, "label": literal(series.label, 40)}
        if series.style == "bars":
            axes.vlines(x, 0, y, linewidth=1.5, **pen)
        elif series.style == "points":
            axes.plot(x, y, ".", markersize=2, rasterized=True, **pen)
        else:
            axes.plot(x, y, linewidth=1, **pen)
    axes.set(xlabel=panel.horizontal, ylabel=panel.vertical)
    axes.grid()
    if panel.from_zero:
        values = np.concatenate([series.y for series in panel.series])
        values = values[values > 0]
        top = min(values.max(), _MOST_MEDIANS * np.median(values)) if len(values) else 1.0
        axes.set_ylim(0, 1.05 * top)
    if sum(bool(series.label) for series in panel.series) > 1:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)
