"""The picture of a `plot` statement."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from madmatch.report.plots import canvas, scales
from madmatch.report.plots.content import Chart, Limits, Line, Look, Pen, Trace
from madmatch.report.plots.frame import Frame

_STYLES = ("-", "--", ":", "-.")
_COLOURS = (canvas.INK, canvas.RED, canvas.GREEN, canvas.BLUE, canvas.PURPLE)
_SYMBOLS = (".", "+", (6, 2, 0), "o", "x")
_IN_TURN = 100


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
        scales.put_scale_in_label(axes)
    frame.close(vertical, entries)


def _horizontal_limits(chart: Chart, traces: list[Trace]) -> tuple[float, float]:
    x = scales.drawable(np.concatenate([trace.curve.x for trace in traces]))
    x = x[np.isfinite(x)]
    # A beam line fills the axis, but points need room around them.
    margin = 0.04 * (chart.lattice is None)
    return _completed(chart.limits, *scales.padded(x, margin))


def _completed(limits: Limits, low: float, high: float) -> tuple[float, float]:
    """Those that are given hold, even beyond all data."""
    lower, upper = limits
    if lower is None:
        lower = low if upper is None or low < upper else upper - max(high - low, abs(upper) / 10)
    if upper is None:
        upper = high if lower < high else lower + max(high - low, abs(lower) / 10)
    return lower, upper


def _within(line: Line, across: tuple[float, float]) -> Line:
    """Without what lies far outside, which would only swell the file."""
    x, y = map(scales.drawable, line)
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
    axes.set_ylim(_completed(limits, *scales.vertical_range(np.concatenate(seen))))


def _pen(pen: Pen, look: Look, number: int, total: int) -> dict[str, Any]:
    """Unless the deck says otherwise, no two curves look alike."""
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
    """Symbols and bars are only at the table's own rows. It returns the entry for a legend."""
    rows, curve = _within(trace.rows, across), _within(trace.curve, across)
    if np.isfinite(curve.y).sum() == 1:
        pen["marker"] = pen["marker"] or "o"
    entry = Line2D([], [], **pen)
    pen["linewidth"] *= scales.thinning(curve.y)
    if pen["linestyle"]:
        axes.add_line(Line2D(*curve, **pen)).set_marker("")
    if pen["marker"]:
        axes.add_line(Line2D(*rows, **pen)).set_linestyle("")
    if bars:
        axes.vlines(rows.x, 0, rows.y, color=pen["color"], linewidth=pen["linewidth"] / 2)
        entry.set_linestyle(pen["linestyle"] or "-")
    return entry
