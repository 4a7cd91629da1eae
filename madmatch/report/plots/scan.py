"""The results of a scan, against what was scanned."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from madmatch.interpreter.files import Files
from madmatch.matching.problem import Mask, Vector
from madmatch.report.plots import canvas, scales
from madmatch.report.plots.content import literal, quantity

_PENALTY = "tar"
_FAILED: dict[str, Any] = {"linestyle": "", "marker": "x", "color": scales.RED, "mew": 1.3}
_SHORT: dict[str, Any] = {"linestyle": "", "marker": "s", "color": scales.RED, "mfc": "none"}
_MANY_POINTS = 2000  # more are an image even in a PDF, which would be slow to open otherwise


class _Column(NamedTuple):
    label: str
    values: Vector
    logarithmic: bool = False
    zero: float | None = None  # where an exact 0 stands on a logarithmic axis


class _Marks(NamedTuple):
    failed: Mask
    short: Mask


def draw_scan(
    files: Files,
    name: str,
    scanned: Mapping[str, Vector],
    results: Mapping[str, Vector],
    failed: Mask,
    short: Mask | None = None,
    joined: bool = True,
) -> None:
    """Plot a scan from arrays that have an entry for each point. Raises `DeckError`.

    Points that `failed` are kept out of curves and maps. Those that fell `short` are only marked.
    """
    marks = _Marks(failed, np.zeros_like(failed) if short is None else short)
    inputs = [_Column(literal(key, 40), scales.drawable(each)) for key, each in scanned.items()]
    inputs = [each for each in inputs if len(np.unique(each.values)) > 1] or inputs[:1]
    outputs = [_output(*pair) for pair in (results or {"failed": failed.astype(float)}).items()]
    canvas.save(files, name, [partial(_page, inputs, outputs, marks, joined)])


def _output(name: str, values: Vector) -> _Column:
    values = scales.drawable(values)
    if name == _PENALTY and len(positive := values[values > 0]):
        if not (values == 0).any():
            return _Column(name, values, logarithmic=True)
        low, high = math.floor(math.log10(positive.min())), math.log10(positive.max())
        zero = 10.0 ** (low - max((high - low) / 6, 1))
        return _Column(name, np.where(values == 0, zero, values), logarithmic=True, zero=zero)
    return _Column(quantity(name, of_user=True).label, values)


def _label_zero(axis: Axis, column: _Column) -> None:
    """Put a tick for 0 in place of the powers of ten below the smallest value."""
    if column.zero is None:
        return
    powers = np.log10(column.values[column.values > column.zero])
    low, high = math.floor(powers.min()), math.ceil(powers.max())
    exponents = range(low, high + 1, (high - low) // 4 + 1)
    labels = [f"$10^{{{exponent}}}$" for exponent in exponents]
    axis.set_ticks([column.zero, *(10.0**exponent for exponent in exponents)], ["0", *labels])
    axis.set_ticks([], minor=True)


def _page(
    inputs: list[_Column], outputs: list[_Column], marks: _Marks, joined: bool, figure: Figure
) -> None:
    if len(inputs) == 1:
        _curves(figure, inputs[0], outputs, marks, joined)
    elif len(inputs) == 2:
        _maps(figure, inputs[0], inputs[1], outputs, marks)
    else:
        _projections(figure, inputs, outputs, marks)
    keys = []
    if marks.failed.any() or any(np.isnan(each.values).any() for each in outputs):
        keys.append(Line2D([], [], label="failed", **_FAILED))
    if marks.short.any():
        keys.append(Line2D([], [], label="a match fell short", **_SHORT))
    if keys:
        figure.legend(handles=keys, loc="outside upper right", ncols=len(keys))


def _panels(figure: Figure, count: int, columns: int, width: float, height: float) -> list[Axes]:
    rows = math.ceil(count / columns)
    figure.set_size_inches(width * columns, height * rows + 0.6)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _curves(
    figure: Figure, x: _Column, outputs: list[_Column], marks: _Marks, joined: bool
) -> None:
    count = len(outputs)
    columns = 1 if count < 4 else 2 if count < 11 else 3
    width, height = canvas.WIDTH / max(columns, 1.3), 1.6 if count > 1 else 2.8
    for index, axes in enumerate(_panels(figure, count, columns, width, height)):
        _against(axes, x, outputs[index], marks, joined)
        axes.set_ylabel(outputs[index].label)
        _label_below(axes, x, is_lowest=index + columns >= count)
    figure.align_ylabels()


def _projections(
    figure: Figure, inputs: list[_Column], outputs: list[_Column], marks: _Marks
) -> None:
    """Plot every result against every input, whatever the other inputs are."""
    columns = len(inputs)
    panels = _panels(figure, len(outputs) * columns, columns, max(canvas.WIDTH / columns, 1.6), 1.6)
    for index, axes in enumerate(panels):
        row, column = divmod(index, columns)
        _against(axes, inputs[column], outputs[row], marks, joined=False)
        _label_below(axes, inputs[column], is_lowest=row == len(outputs) - 1)
        if column:
            axes.tick_params(labelleft=False)
        else:
            axes.set_ylabel(outputs[row].label)
    figure.align_ylabels()


def _label_below(axes: Axes, x: _Column, is_lowest: bool) -> None:
    axes.tick_params(labelbottom=is_lowest)
    axes.set_xlabel(x.label if is_lowest else "")


def _against(axes: Axes, x: _Column, y: _Column, marks: _Marks, joined: bool) -> None:
    failed, short = marks
    order, crowded = x.values.argsort(kind="stable"), len(failed) > _MANY_POINTS
    axes.plot(
        x.values[order],
        np.where(failed, np.nan, y.values)[order],
        color=scales.BLUE,
        linestyle="-" if joined else "",
        marker="o",
        markersize=3 if len(order) < 100 else 1.5,
        rasterized=crowded,
    )
    axes.plot(x.values[failed], y.values[failed], **_FAILED, rasterized=crowded)
    axes.plot(x.values[short], y.values[short], **_SHORT, rasterized=crowded)
    if len(missing := x.values[np.isnan(y.values)]):
        # They have no value, so they sit on an edge: for a penalty, that of the large ones.
        edge, heights = axes.get_xaxis_transform(), np.full(len(missing), float(y.logarithmic))
        axes.plot(missing, heights, transform=edge, clip_on=False, zorder=3, **_FAILED)
    if y.logarithmic:
        canvas.make_logarithmic(axes)
        _label_zero(axes.yaxis, y)
    if (x.values == x.values.round()).all():
        whole = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        axes.xaxis.set_major_locator(whole)
    axes.grid()


def _maps(figure: Figure, x: _Column, y: _Column, outputs: list[_Column], marks: _Marks) -> None:
    failed, short = marks
    columns = min(len(outputs), 2 if len(outputs) < 7 else 3)
    width, height = (3.5, 2.6) if columns > 1 else (4.8, 3.3)
    panels = _panels(figure, len(outputs), columns, width, height)
    for axes, output in zip(panels, outputs, strict=True):
        bar = figure.colorbar(_coloured(axes, x.values, y.values, output, failed))
        _label_zero(bar.ax.yaxis, output)
        lost = failed | np.isnan(output.values)
        size = min(4, 110 / math.sqrt(len(lost)))
        style: dict[str, Any] = {**_FAILED, "mew": size / 3, "markersize": size}
        axes.plot(x.values[lost], y.values[lost], **style)
        style = {**_SHORT, "mew": size / 4, "markersize": size}
        axes.plot(x.values[short], y.values[short], **style)
        axes.set(xlabel=x.label, ylabel=y.label, title=output.label)


def _coloured(axes: Axes, x: Vector, y: Vector, output: _Column, failed: Mask) -> ScalarMappable:
    # The wild values of failed points would use up the scale. Their penalty is what tells how wild.
    values = output.values
    if not output.logarithmic and not np.isnan(values[~failed]).all():
        values = np.where(failed, np.nan, values)
    norm, crowded = LogNorm() if output.logarithmic else Normalize(), len(x) > _MANY_POINTS
    (xs, column), (ys, row) = (np.unique(each, return_inverse=True) for each in (x, y))
    # A scan that was cut short leaves a grid with holes.
    if len(xs) * len(ys) > 2 * len(x) or not np.isfinite(x + y).all():
        size = float(np.clip(8000 / len(x), 2, 40))
        return axes.scatter(x, y, size, values, norm=norm, linewidths=0, rasterized=crowded)
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[row, column] = values
    return axes.pcolormesh(xs, ys, grid, norm=norm, shading="nearest", rasterized=crowded)
