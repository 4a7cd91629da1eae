"""Draws and lays out the picture of a `plot` statement.

matplotlib's own layout measures every text several times, which takes as long as the drawing. A
legacy deck has many plots, so `Frame` reckons the room for each text from its size and length. All
its lengths are in points.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from madmatch.report.plots import canvas, magnets
from madmatch.report.plots.content import (
    Chart,
    Limits,
    Line,
    Look,
    Pen,
    Quantity,
    Trace,
    axis_label,
    letters,
    literal,
)

_POINTS_PER_CM = 72 / 2.54
_LETTER = 0.64  # the width of a digit, for each point of the font's size
_EDGE, _TICK, _GAP = 5, 7, 4
_LEAST = 30  # for the axes, however much surrounds them

_STYLES = ("-", "--", ":", "-.")
_COLOURS = (canvas.INK, canvas.RED, canvas.GREEN, canvas.BLUE, canvas.PURPLE)
_SYMBOLS = (".", "+", (6, 2, 0), "o", "x")
_IN_TURN = 100


class _Fonts(NamedTuple):
    title: float
    legend: float
    label: float
    tick: float

    @classmethod
    def of(cls, look: Look) -> _Fonts:
        usual = (10, "ascale"), (9, "ascale"), (9, "lscale"), (8, "rscale")
        return cls(*(min(max(size * look.factor(scale), 6), 24) for size, scale in usual))


class Frame:
    """The layout of a chart's axes, title and legend.

    Heights come first, since they decide the ticks, whose labels then decide the widths.
    """

    def __init__(self, figure: Figure, chart: Chart) -> None:
        self._figure, self._chart = figure, chart
        self._fonts = fonts = _Fonts.of(chart.look)
        self._width, self._height = (_POINTS_PER_CM * cm for cm in chart.look.page)
        figure.set_layout_engine(None)
        figure.set_size_inches(self._width / 72, self._height / 72)

        room = int((self._width - 2 * _EDGE) / (_LETTER * fonts.title))
        self._title = fill(literal(chart.title, 3 * room), room)
        above = _EDGE + _GAP + 1.25 * fonts.title * len(self._title.splitlines())
        above += (72 * magnets.HEIGHT + _GAP) * (chart.lattice is not None)

        symbols = [trace.quantity.symbol for axis in chart.axes for trace in axis.traces]
        self._legend = symbols if chart.has_legend and len(symbols) > 1 else []
        entry = fonts.legend * (4 + _LETTER * max(map(letters, symbols)))
        self._columns = max(int(self._width / entry), 1)
        rows = math.ceil(len(self._legend) / self._columns)
        self._bottom = _EDGE + 1.9 * fonts.legend * rows + 1.2 * (fonts.label + fonts.tick) + 12
        self._tall = max(self._height - above - self._bottom, _LEAST)
        self.main = figure.add_axes(self._box(0, self._width, self._bottom, self._tall))
        self.main.set_xlabel(chart.horizontal.label, fontsize=fonts.label)

    def _box(
        self, x: float, wide: float, y: float, tall: float
    ) -> tuple[float, float, float, float]:
        return x / self._width, y / self._height, wide / self._width, tall / self._height

    def label(self, axes: Axes, quantities: Sequence[Quantity], colour: str) -> None:
        """Label a vertical axis. If the names do not fit along it, only the legend shows them."""
        label = axis_label(quantities)
        length = sum(letters(each.symbol) + 1 for each in quantities) * self._fonts.label / 2
        if self._legend and len(quantities) > 1 and length > self._tall:
            label = axis_label(Quantity("", each.unit) for each in quantities)
        axes.set_ylabel(label, color=colour, fontsize=self._fonts.label)
        axes.tick_params(labelsize=self._fonts.tick)

    def close(self, vertical: Sequence[Axes], entries: Sequence[Line2D]) -> None:
        """Finish the layout, once the `vertical` axes have their limits and labels."""
        figure, fonts, chart = self._figure, self._fonts, self._chart
        left, right = _EDGE + self._room_for(self.main), 0.0
        for axes in vertical[1:]:
            if right:
                axes.spines["right"].set_position(("outward", right + _GAP))
            right += self._room_for(axes) + _GAP * bool(right)
        # The last number along the horizontal axis can stand out.
        wide = max(self._width - left - _EDGE - max(right, 1.6 * fonts.tick), _LEAST)
        self.main.set_position(self._box(left, wide, self._bottom, self._tall))
        if chart.lattice is not None:
            foot = self._bottom + self._tall + _GAP
            strip = figure.add_axes(self._box(left, wide, foot, 72 * magnets.HEIGHT))
            magnets.draw_lattice(
                strip, chart.lattice, *strip.set_xlim(self.main.get_xlim()), wide / 72
            )
        if self._title:
            figure.suptitle(self._title, y=1 - _EDGE / self._height, fontsize=fonts.title)
        if self._legend:
            figure.legend(
                entries,
                self._legend,
                loc="lower center",
                ncols=self._columns,
                fontsize=fonts.legend,
                borderaxespad=0.1,
            )
        figure.text(0.995, 0.008, chart.stamp, ha="right", fontsize=5, color=canvas.GREY)

    def _room_for(self, axes: Axes) -> float:
        axis, (low, high) = axes.yaxis, axes.get_ylim()
        ticks = list(axis.get_majorticklocs())
        texts = zip(ticks, axis.get_major_formatter().format_ticks(ticks), strict=True)
        digits = max((len(text) for tick, text in texts if low <= tick <= high), default=0)
        return _TICK + _LETTER * self._fonts.tick * digits + _GAP + 1.4 * self._fonts.label


def draw_chart(chart: Chart, figure: Figure) -> None:
    traces = [trace for axis in chart.axes for trace in axis.traces]
    frame, across = Frame(figure, chart), _horizontal_limits(chart, traces)
    frame.main.set_xlim(across)
    frame.main.grid()
    vertical = [frame.main, *(frame.main.twinx() for _ in chart.axes[1:])]
    entries: list[Line2D] = []
    for axes, axis in zip(vertical, chart.axes, strict=True):
        for trace in axis.traces:
            pen = _pen(chart.pen, chart.look, len(entries), len(traces))
            entries.append(_draw_trace(axes, trace, pen, chart.pen.bars, across))
        _limit_vertically(axes, axis.limits, (trace.curve for trace in axis.traces), across)
        is_alone = len(axis.traces) == 1 < len(chart.axes)
        quantities = [trace.quantity for trace in axis.traces]
        frame.label(axes, quantities, pen["color"] if is_alone else canvas.INK)
        canvas.put_scale_in_label(axes)
    frame.close(vertical, entries)


def _horizontal_limits(chart: Chart, traces: list[Trace]) -> tuple[float, float]:
    x = canvas.drawable(np.concatenate([trace.curve.x for trace in traces]))
    x = x[np.isfinite(x)]
    # A beam line fills the axis, but points need room around them.
    margin = 0.04 * (chart.lattice is None)
    return _completed(chart.limits, *canvas.padded(x, margin))


def _completed(limits: Limits, low: float, high: float) -> tuple[float, float]:
    """Fill in the missing limits from the data. Those given hold, even beyond all data."""
    lower, upper = limits
    if lower is None:
        lower = low if upper is None or low < upper else upper - max(high - low, abs(upper) / 10)
    if upper is None:
        upper = high if lower < high else lower + max(high - low, abs(lower) / 10)
    return lower, upper


def _within(line: Line, across: tuple[float, float]) -> Line:
    """Cut off the parts of a line far outside the axis, which would only swell the file."""
    x, y = map(canvas.drawable, line)
    before, beyond = x < across[0], x > across[1]
    reaches_in = ~((before[:-1] & before[1:]) | (beyond[:-1] & beyond[1:]) | np.isnan(np.diff(x)))
    needed = np.append(reaches_in, False) | np.append(False, reaches_in)
    kept = np.flatnonzero(needed | ~(before | beyond | np.isnan(x)))
    span = slice(kept[0], kept[-1] + 1) if len(kept) else slice(0)
    return Line(x[span], y[span])


def _limit_vertically(
    axes: Axes, limits: Limits, lines: Iterable[Line], across: tuple[float, float]
) -> None:
    slack = 1e-9 * (across[1] - across[0])
    seen = [y[(x >= across[0] - slack) & (x <= across[1] + slack)] for x, y in lines]
    if axes.collections:  # bars, which stand on zero
        seen.append(np.zeros(1))
    axes.set_ylim(_completed(limits, *canvas.vertical_range(np.concatenate(seen))))


def _pen(pen: Pen, look: Look, number: int, total: int) -> dict[str, Any]:
    """Choose a curve's style. Unless the deck says otherwise, no two curves look alike."""
    colours: tuple[str, ...] = canvas.COLOURS
    if pen.colour is not None and 1 <= pen.colour <= len(_COLOURS):
        colours = (_COLOURS[pen.colour - 1],)
    turn = number if pen.style == _IN_TURN else number // len(colours)
    style = _STYLES[turn % len(_STYLES)]
    if pen.style is not None and 1 <= pen.style <= len(_STYLES):
        style = _STYLES[pen.style - 1]
    symbol = pen.symbol if pen.symbol != _IN_TURN else number % len(_SYMBOLS) + 1
    marker = _SYMBOLS[symbol - 1] if 1 <= symbol <= len(_SYMBOLS) else None
    return {
        "color": colours[number % len(colours)],
        "linestyle": "" if pen.style == 0 and (marker or pen.bars) else style,
        "linewidth": float(np.clip(1.3 * look.factor("lwidth"), 0.4, 8)),
        "marker": marker,
        "markersize": float(np.clip(4.5 * look.factor("sscale"), 1, 24)),
        "markerfacecolor": "none" if marker == "o" else None,
        "zorder": 3 - number / total,
    }


def _draw_trace(
    axes: Axes, trace: Trace, pen: dict[str, Any], bars: bool, across: tuple[float, float]
) -> Line2D:
    """Draw a trace, with symbols and bars only at the table's rows. Return its legend entry."""
    rows, curve = _within(trace.rows, across), _within(trace.curve, across)
    if np.isfinite(curve.y).sum() == 1:
        pen["marker"] = pen["marker"] or "o"
    entry = Line2D([], [], **pen)
    pen["linewidth"] *= canvas.thinning(curve.y)
    if pen["linestyle"]:
        axes.add_line(Line2D(*curve, **pen)).set_marker("")
    if pen["marker"]:
        axes.add_line(Line2D(*rows, **pen)).set_linestyle("")
    if bars:
        axes.vlines(rows.x, 0, rows.y, color=pen["color"], linewidth=pen["linewidth"] / 2)
        entry.set_linestyle(pen["linestyle"] or "-")
    return entry
