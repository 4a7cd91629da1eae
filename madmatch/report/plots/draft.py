"""Draws the pictures of `plot` statements straight into a PDF, in the fonts that every viewer has.

Many legacy decks plot in passing. matplotlib takes longer to load than most of them take to run, so
ReportLab draws their pages.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from reportlab import rl_config
from reportlab.pdfgen.canvas import Canvas

from madmatch.matching.problem import Vector
from madmatch.report.plots import scales
from madmatch.report.plots.content import Chart
from madmatch.report.plots.layout import EDGE, GAP, TICK, Box, Layout, Scale, Stroke, lay_out
from madmatch.report.plots.magnets import Strip
from madmatch.report.plots.typesetting import draw_text, text_width

_DASHES = {"-": (), "--": (3.7, 1.6), ":": (1.0, 1.65), "-.": (6.4, 1.6, 1.0, 1.6)}  # line widths
_RAYS = {"+": (0, 90), "x": (45, 135), "*": (30, 90, 150)}  # degrees
_FAR = 3e4  # points off the page, beyond which viewers may overflow
_CENTRE = 0.36  # of a digit above the baseline, for each point of the font's size


def draft_pdf(charts: Iterable[Chart]) -> bytes:
    """Return a PDF with a page for each chart. Raises `MissingGlyph`."""
    with io.BytesIO() as file, np.errstate(all="ignore"), _binary_streams():
        pdf = Canvas(file, invariant=True)  # without dates, the same picture is the same file
        pdf.setCreator("madmatch")
        for chart in charts:
            _draw_page(pdf, lay_out(chart))
            pdf.showPage()
        pdf.save()
        return file.getvalue()


@contextmanager
def _binary_streams() -> Iterator[None]:
    """By default ReportLab encodes each page as text, which takes longer than drawing it."""
    before, rl_config.useA85 = rl_config.useA85, 0
    try:
        yield
    finally:
        rl_config.useA85 = before


def _draw_page(pdf: Canvas, layout: Layout) -> None:
    (width, height), box, fonts = layout.page, layout.box, layout.fonts
    pdf.setPageSize(layout.page)
    pdf.setLineJoin(1)
    _draw_horizontal(pdf, layout)
    for index, (scale, offset) in enumerate(zip(layout.vertical, layout.offsets, strict=True)):
        _draw_vertical(pdf, layout, scale, 1 if index else -1, offset)
    _set_pen(pdf, "#000000", 0.6)
    pdf.rect(*box)
    for scale in layout.vertical:
        for stroke in reversed(scale.strokes):
            pdf.saveState()
            _clip(pdf, box)
            _draw_stroke(pdf, stroke, box, layout.horizontal.limits, scale.limits)
            pdf.restoreState()
    if layout.strip is not None:
        _draw_strip(pdf, layout.strip, layout.strip_box)
    for number, line in enumerate(layout.title.splitlines()):
        baseline = height - EDGE - fonts.title * (0.8 + 1.25 * number)
        draw_text(pdf, line, width / 2, baseline, fonts.title)
    _draw_legend(pdf, layout)
    draw_text(pdf, layout.stamp, width - 3, 3, 5, scales.GREY, anchor=1)


def _along(
    values: Vector | float, limits: tuple[float, float], start: float, length: float
) -> Vector:
    shares = (np.asarray(values) - limits[0]) / (limits[1] - limits[0])
    points: Vector = np.clip(start + length * shares, -_FAR, _FAR)
    return points


def _set_pen(pdf: Canvas, colour: str, width: float, dashes: str = "-") -> None:
    pdf.setStrokeColor(colour)
    pdf.setLineWidth(width)
    pdf.setDash([width * each for each in _DASHES[dashes]])


def _clip(pdf: Canvas, box: Box) -> None:
    outline = pdf.beginPath()
    outline.rect(*box)
    pdf.clipPath(outline, stroke=0)


def _repeat(pdf: Canvas, template: str, numbers: Vector) -> None:
    """Write PDF's operators for each row of numbers. A call for each would take far longer."""
    pdf.addLiteral(template * len(numbers) % tuple(numbers.ravel().tolist()))


def _draw_horizontal(pdf: Canvas, layout: Layout) -> None:
    scale, fonts, (left, bottom, width, height) = layout.horizontal, layout.fonts, layout.box
    baseline = bottom - TICK - 0.75 * fonts.tick
    for value, text in scale.ticks:
        x = float(_along(value, scale.limits, left, width))
        _set_pen(pdf, scales.PALE, 0.5)
        pdf.line(x, bottom, x, bottom + height)
        _set_pen(pdf, "#000000", 0.6)
        pdf.line(x, bottom, x, bottom - TICK / 2)
        draw_text(pdf, text, x, baseline, fonts.tick)
    draw_text(pdf, scale.label, left + width / 2, baseline - GAP - fonts.label, fonts.label)


def _draw_vertical(pdf: Canvas, layout: Layout, scale: Scale, side: int, offset: float) -> None:
    """`side` is -1 for the axis on the left, which has the grid, and 1 for one on the right."""
    fonts, (left, bottom, width, height) = layout.fonts, layout.box
    x = left + (side > 0) * (width + offset)
    for value, text in scale.ticks:
        y = float(_along(value, scale.limits, bottom, height))
        if side < 0:
            _set_pen(pdf, scales.PALE, 0.5)
            pdf.line(left, y, left + width, y)
        _set_pen(pdf, "#000000", 0.6)
        pdf.line(x, y, x + side * TICK / 2, y)
        draw_text(pdf, text, x + side * TICK, y - _CENTRE * fonts.tick, fonts.tick, anchor=side < 0)
    pdf.line(x, bottom, x, bottom + height)
    centre = x + side * (scale.room(fonts) - 0.7 * fonts.label)
    pdf.saveState()
    pdf.rotate(90)
    baseline = -centre - _CENTRE * fonts.label
    draw_text(pdf, scale.label, bottom + height / 2, baseline, fonts.label, scale.colour)
    pdf.restoreState()


def _draw_stroke(
    pdf: Canvas, stroke: Stroke, box: Box, across: tuple[float, float], up: tuple[float, float]
) -> None:
    curve, rows = (
        np.column_stack([_along(x, across, *box[::2]), _along(y, up, *box[1::2])])
        for x, y in (stroke.curve, stroke.rows)
    )
    rows, width = rows[np.isfinite(rows).all(axis=1)], stroke.thinned_width
    if stroke.has_bars:
        _set_pen(pdf, stroke.colour, width / 2)
        feet = np.column_stack([rows[:, 0], _along(0 * rows[:, 0], up, *box[1::2])])
        _repeat(pdf, "%.2f %.2f m %.2f %.2f l S\n", np.hstack([feet, rows]))
    if stroke.dashes:
        _set_pen(pdf, stroke.colour, width, stroke.dashes)
        known = np.flatnonzero(np.isfinite(curve).all(axis=1))
        for piece in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
            if len(piece) > 1:
                _repeat(pdf, "%.2f %.2f m", curve[piece[:1]])
                _repeat(pdf, "%.2f %.2f l\n", curve[piece[1:]])
                pdf.addLiteral("S")
    _draw_symbols(pdf, stroke, rows)


def _draw_symbols(pdf: Canvas, stroke: Stroke, points: Vector) -> None:
    if not stroke.symbol:
        return
    radius, shape = stroke.symbol_size / 2, pdf.beginPath()
    if stroke.symbol not in _RAYS:
        shape.circle(0, 0, radius / 2 if stroke.symbol == "." else radius)
    for angle in map(math.radians, _RAYS.get(stroke.symbol, ())):
        shape.moveTo(-radius * math.cos(angle), -radius * math.sin(angle))
        shape.lineTo(radius * math.cos(angle), radius * math.sin(angle))
    _set_pen(pdf, stroke.colour, 1)
    pdf.setFillColor(stroke.colour)
    paint = "B" if stroke.symbol == "." else "S"
    _repeat(pdf, f"q 1 0 0 1 %.2f %.2f cm {shape.getCode()} {paint} Q\n", points)


def _draw_strip(pdf: Canvas, strip: Strip, box: Box) -> None:
    across, up = (strip.span, *box[::2]), (strip.heights, *box[1::2])
    axis = float(_along(0.0, *up))
    pdf.saveState()
    _clip(pdf, box)
    _set_pen(pdf, scales.GREY, 0.5)
    pdf.line(box.left, axis, box.left + box.width, axis)
    for colour, corners, _ in strip.boxes:
        x, y = _along(corners[:, ::2, 0], *across), _along(corners[:, ::2, 1], *up)
        rectangles = np.hstack([x[:, :1], y[:, :1], np.diff(x), np.diff(y)])
        pdf.setFillColor(colour)
        _repeat(pdf, "%.2f %.2f %.2f %.2f re f\n", rectangles[np.isfinite(rectangles).all(axis=1)])
    pdf.restoreState()
    for s, name in strip.names:
        draw_text(pdf, name, float(_along(s, *across)), float(_along(1.3, *up)), 7)


def _draw_legend(pdf: Canvas, layout: Layout) -> None:
    size, columns = layout.fonts.legend, min(layout.legend_columns, len(layout.legend))
    entry = 4 * size + max((text_width(each.name, size) for each in layout.legend), default=0)
    for index, stroke in enumerate(layout.legend):
        row, column = divmod(index, columns)
        x = (layout.page[0] - columns * entry) / 2 + column * entry + size
        y = EDGE + size * (1.9 * (math.ceil(len(layout.legend) / columns) - row) - 1.3)
        if stroke.dashes or stroke.has_bars:
            _set_pen(pdf, stroke.colour, stroke.width, stroke.dashes or "-")
            pdf.line(x, y, x + 2 * size, y)
        _draw_symbols(pdf, stroke, np.array([[x + size, y]]))
        draw_text(pdf, stroke.name, x + 2.5 * size, y - _CENTRE * size, size, anchor=0)
