"""Draws the picture of a `plot` statement with matplotlib."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from madmatch.report.plots import canvas, scales
from madmatch.report.plots.content import Chart
from madmatch.report.plots.layout import EDGE, Box, Fonts, Scale, Stroke, lay_out

_ASTERISK = (6, 2, 0)


def draw_chart(chart: Chart, figure: Figure) -> None:
    layout = lay_out(chart)
    fonts, (width, height) = layout.fonts, layout.page

    def add_axes(box: Box) -> Axes:
        return figure.add_axes((box[0] / width, box[1] / height, box[2] / width, box[3] / height))

    figure.set_layout_engine(None)
    figure.set_size_inches(width / 72, height / 72)
    main = add_axes(layout.box)
    main.grid()
    _draw_scale(main.xaxis, layout.horizontal, fonts)
    main.set_xlim(layout.horizontal.limits)
    for index, (scale, offset) in enumerate(zip(layout.vertical, layout.offsets, strict=True)):
        axes = main.twinx() if index else main
        axes.spines["right"].set_position(("outward", offset))
        _draw_scale(axes.yaxis, scale, fonts)
        for number, stroke in enumerate(scale.strokes):
            _draw_stroke(axes, stroke, 3 - number / len(scale.strokes))
        axes.set_ylim(scale.limits)
    if layout.strip is not None:
        above = add_axes(layout.strip_box)
        above.set_xlim(layout.strip.span)
        canvas.draw_strip(above, layout.strip)
    if layout.title:
        figure.suptitle(layout.title, y=1 - EDGE / height, fontsize=fonts.title)
    if layout.legend:
        entries = [
            each._replace(dashes=each.dashes or "-" * each.has_bars) for each in layout.legend
        ]
        figure.legend(
            [Line2D([], [], **_pen(entry)) for entry in entries],
            [entry.name for entry in entries],
            loc="lower center",
            ncols=layout.legend_columns,
            fontsize=fonts.legend,
            borderaxespad=0.1,
        )
    figure.text(0.995, 0.008, layout.stamp, ha="right", fontsize=5, color=scales.GREY)


def _draw_scale(axis: Axis, scale: Scale, fonts: Fonts) -> None:
    axis.set_ticks([value for value, _ in scale.ticks], [text for _, text in scale.ticks])
    axis.set_tick_params(labelsize=fonts.tick)
    axis.set_label_text(scale.label, color=scale.colour, fontsize=fonts.label)


def _pen(stroke: Stroke) -> dict[str, Any]:
    return {
        "color": stroke.colour,
        "linestyle": stroke.dashes,
        "linewidth": stroke.width,
        "marker": _ASTERISK if stroke.symbol == "*" else stroke.symbol,
        "markersize": stroke.symbol_size,
        "markerfacecolor": "none" if stroke.symbol == "o" else None,
    }


def _draw_stroke(axes: Axes, stroke: Stroke, depth: float) -> None:
    pen: dict[str, Any] = _pen(stroke) | {"linewidth": stroke.thinned_width, "zorder": depth}
    if stroke.dashes:
        axes.add_line(Line2D(*stroke.curve, **pen)).set_marker("")
    if stroke.symbol:
        axes.add_line(Line2D(*stroke.rows, **pen)).set_linestyle("")
    if stroke.has_bars:
        x, y = stroke.rows
        axes.vlines(x, 0, y, color=stroke.colour, linewidth=pen["linewidth"] / 2)
