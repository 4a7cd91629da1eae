"""Lays out the picture of a `plot` statement, for `chart` or `draft` to draw.

The room for each text is reckoned from its size and length. Heights come first, since they decide
the ticks, whose labels then decide the widths. All lengths are in points.
"""

from __future__ import annotations

import math
from textwrap import fill
from typing import NamedTuple

import numpy as np

from madmatch.report.plots import magnets, scales
from madmatch.report.plots.content import (
    Chart,
    Limits,
    Line,
    Look,
    Quantity,
    Trace,
    VerticalAxis,
    axis_label,
    letters,
    literal,
)

EDGE, TICK, GAP = 5, 7, 4  # around the page, from an axis to its numbers, and between parts
STRIP = 72 * magnets.HEIGHT
_POINTS_PER_CM = 72 / 2.54
_LETTER = 0.64  # the width of a digit, for each point of the font's size
_LEAST = 30  # for the axes, however much surrounds them

_STYLES = ("-", "--", ":", "-.")
_COLOURS = (scales.INK, scales.RED, scales.GREEN, scales.BLUE, scales.PURPLE)
_SYMBOLS = (".", "+", "*", "o", "x")
_IN_TURN = 100


class Fonts(NamedTuple):
    title: float
    legend: float
    label: float
    tick: float

    @classmethod
    def of(cls, look: Look) -> Fonts:
        usual = (10, "ascale"), (9, "ascale"), (9, "lscale"), (8, "rscale")
        return cls(*(min(max(size * look.factor(scale), 6), 24) for size, scale in usual))


class Stroke(NamedTuple):
    """A trace as it is drawn: a curve, with symbols and bars only at the table's rows."""

    name: str
    rows: Line
    curve: Line
    colour: str
    dashes: str  # one of `_STYLES`, or empty for no curve
    width: float  # as the legend shows it
    symbol: str
    symbol_size: float
    has_bars: bool

    @property
    def thinned_width(self) -> float:
        return self.width * scales.thinning(self.curve.y)


class Scale(NamedTuple):
    """An axis. A vertical one has the strokes that are drawn against it."""

    limits: tuple[float, float]
    ticks: list[tuple[float, str]]
    label: str
    colour: str = scales.INK
    strokes: tuple[Stroke, ...] = ()

    def numbers_width(self, fonts: Fonts) -> float:
        return _LETTER * fonts.tick * max((len(text) for _, text in self.ticks), default=0)

    def room(self, fonts: Fonts) -> float:
        """Return the width of a vertical axis with its numbers and its label."""
        return TICK + self.numbers_width(fonts) + GAP + 1.4 * fonts.label


class Box(NamedTuple):
    left: float
    bottom: float
    width: float
    height: float


class Layout(NamedTuple):
    page: tuple[float, float]
    fonts: Fonts
    box: Box  # of the axes
    horizontal: Scale
    vertical: list[Scale]  # the first is on the left
    offsets: list[float]  # of each vertical axis, outwards from the box
    strip: magnets.Strip | None
    title: str
    legend: list[Stroke]
    legend_columns: int
    stamp: str

    @property
    def strip_box(self) -> Box:
        return self.box._replace(bottom=self.box.bottom + self.box.height + GAP, height=STRIP)


def lay_out(chart: Chart) -> Layout:
    fonts, (width, height) = Fonts.of(chart.look), (_POINTS_PER_CM * cm for cm in chart.look.page)
    room = int((width - 2 * EDGE) / (_LETTER * fonts.title))
    title = fill(literal(chart.title, 3 * room), room)
    above = EDGE + GAP + 1.25 * fonts.title * len(title.splitlines())
    above += (STRIP + GAP) * (chart.lattice is not None)

    traces = [trace for axis in chart.axes for trace in axis.traces]
    across = _horizontal_limits(chart, traces)
    strokes = [_stroke(chart, trace, n, across) for n, trace in enumerate(traces)]
    legend = strokes if chart.has_legend and len(strokes) > 1 else []
    entry = fonts.legend * (4 + _LETTER * max(letters(stroke.name) for stroke in strokes))
    columns = max(int(width / entry), 1)
    below = EDGE + 1.9 * fonts.legend * math.ceil(len(legend) / columns)
    below += 1.2 * (fonts.label + fonts.tick) + 12
    tall = max(height - above - below, _LEAST)

    vertical, remaining = [], iter(strokes)
    for axis in chart.axes:
        own = tuple(next(remaining) for _ in axis.traces)
        label = _label(axis, fonts, tall if legend else math.inf)
        limits = _vertical_limits(axis, chart.pen.bars, across)
        colour = own[0].colour if len(own) == 1 < len(chart.axes) else scales.INK
        scale = _scale(limits, label, tall / (2 * fonts.tick))
        vertical.append(scale._replace(colour=colour, strokes=own))

    left, right, offsets = EDGE + vertical[0].room(fonts), 0.0, [0.0]
    for scale in vertical[1:]:
        offsets.append(right + GAP * bool(right))
        right = offsets[-1] + scale.room(fonts)
    # The last number along the horizontal axis can stand out.
    wide = max(width - left - EDGE - max(right, 1.6 * fonts.tick), _LEAST)
    horizontal = _scale(across, chart.horizontal.label, wide / (5 * fonts.tick))
    strip = chart.lattice and magnets.strip_of(chart.lattice, *across, wide / 72)
    box = Box(left, below, wide, tall)
    return Layout(
        (width, height), fonts, box, horizontal, vertical, offsets, strip, title, legend, columns,
        chart.stamp,
    )  # fmt: skip


def _scale(limits: tuple[float, float], label: str, room_for_ticks: float) -> Scale:
    unit, label = scales.scale_in_label(limits, label)
    return Scale(limits, scales.ticks(limits, min(max(int(room_for_ticks), 2), 9), unit), label)


def _label(axis: VerticalAxis, fonts: Fonts, room: float) -> str:
    """If the names do not fit along the axis, only the legend shows them."""
    quantities = [trace.quantity for trace in axis.traces]
    length = sum(letters(each.symbol) + 1 for each in quantities) * fonts.label / 2
    if len(quantities) > 1 and length > room:
        return axis_label(Quantity("", each.unit) for each in quantities)
    return axis_label(quantities)


def _horizontal_limits(chart: Chart, traces: list[Trace]) -> tuple[float, float]:
    x = scales.drawable(np.concatenate([trace.curve.x for trace in traces]))
    x = x[np.isfinite(x)]
    # A beam line fills the axis, but points need room around them.
    margin = 0.04 * (chart.lattice is None)
    return _completed(chart.limits, *scales.padded(x, margin))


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
    x, y = map(scales.drawable, line)
    before, beyond = x < across[0], x > across[1]
    reaches_in = ~((before[:-1] & before[1:]) | (beyond[:-1] & beyond[1:]) | np.isnan(np.diff(x)))
    needed = np.append(reaches_in, False) | np.append(False, reaches_in)
    kept = np.flatnonzero(needed | ~(before | beyond | np.isnan(x)))
    span = slice(kept[0], kept[-1] + 1) if len(kept) else slice(0)
    return Line(x[span], y[span])


def _vertical_limits(
    axis: VerticalAxis, has_bars: bool, across: tuple[float, float]
) -> tuple[float, float]:
    slack, curves = 1e-9 * (across[1] - across[0]), (trace.curve for trace in axis.traces)
    seen = [y[(x >= across[0] - slack) & (x <= across[1] + slack)] for x, y in curves]
    seen.append(np.zeros(int(has_bars)))  # bars stand on zero
    return _completed(axis.limits, *scales.vertical_range(np.concatenate(seen)))


def _stroke(chart: Chart, trace: Trace, number: int, across: tuple[float, float]) -> Stroke:
    """Choose a curve's style. Unless the deck says otherwise, no two curves look alike."""
    pen, look = chart.pen, chart.look
    rows, curve = _within(trace.rows, across), _within(trace.curve, across)
    colours: tuple[str, ...] = scales.COLOURS
    if pen.colour is not None and 1 <= pen.colour <= len(_COLOURS):
        colours = (_COLOURS[pen.colour - 1],)
    turn = number if pen.style == _IN_TURN else number // len(colours)
    dashes = _STYLES[turn % len(_STYLES)]
    if pen.style is not None and 1 <= pen.style <= len(_STYLES):
        dashes = _STYLES[pen.style - 1]
    chosen = pen.symbol if pen.symbol != _IN_TURN else number % len(_SYMBOLS) + 1
    symbol = _SYMBOLS[chosen - 1] if 1 <= chosen <= len(_SYMBOLS) else ""
    return Stroke(
        trace.quantity.symbol,
        rows,
        curve,
        colours[number % len(colours)],
        "" if pen.style == 0 and (symbol or pen.bars) else dashes,
        float(np.clip(1.3 * look.factor("lwidth"), 0.4, 8)),
        symbol or "o" * bool(np.isfinite(curve.y).sum() == 1),
        float(np.clip(4.5 * look.factor("sscale"), 1, 24)),
        pen.bars,
    )
