"""Where the axes of a chart lie, and what surrounds them. All lengths are in points.

matplotlib's own layout measures every text several times, which takes as long as the drawing. A
legacy deck has many plots, so here the room for each text is reckoned from its size and length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from textwrap import fill
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from madmatch.report.plots import canvas, magnets
from madmatch.report.plots.content import Chart, Look
from madmatch.report.plots.labels import Quantity, axis_label, letters, literal

_POINTS_PER_CM = 72 / 2.54
_LETTER = 0.64  # the width of a digit, for each point of the font's size
_EDGE, _TICK, _GAP = 5, 7, 4
_LEAST = 30  # for the axes, however much surrounds them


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
    """Heights come first, since they decide the ticks, whose labels then decide the widths."""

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
        """Of more names than fit along the axis, the legend has to tell."""
        label = axis_label(quantities)
        length = sum(letters(each.symbol) + 1 for each in quantities) * self._fonts.label / 2
        if self._legend and len(quantities) > 1 and length > self._tall:
            label = axis_label(Quantity("", each.unit) for each in quantities)
        axes.set_ylabel(label, color=colour, fontsize=self._fonts.label)
        axes.tick_params(labelsize=self._fonts.tick)

    def close(self, vertical: Sequence[Axes], entries: Sequence[Line2D]) -> None:
        """Once the `vertical` axes have their limits and labels."""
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
