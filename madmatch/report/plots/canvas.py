"""What matplotlib's pictures share: the style, some kinds of axes, and saving to files."""

from __future__ import annotations

import io
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, TypeAlias

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from madmatch.interpreter.files import Files
from madmatch.matching.problem import Vector
from madmatch.report.plots import check_picture_name, picture_format
from madmatch.report.plots.magnets import Strip
from madmatch.report.plots.scales import GREY, INK, PALE, power_of_ten, scale_in_label

Page: TypeAlias = Callable[[Figure], None]  # it sizes an empty figure, and fills it

THRESHOLD: dict[str, Any] = {"color": INK, "linestyle": ":", "linewidth": 0.9}
WIDTH = 7.0  # inches, which is the text of a journal's page

_STYLE: dict[str, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "figure.titlesize": 10,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "legend.handletextpad": 0.5,
    "figure.constrained_layout.w_pad": 0.07,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": False,  # typesetting each tick as a formula is slow
    "grid.color": PALE,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "savefig.dpi": 200,
    "agg.path.chunksize": 20_000,
    "pdf.fonttype": 42,  # some journals refuse Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "madmatch",
}
# Without dates, the same picture is the same file.
_METADATA: dict[str, dict[str, Any]] = {
    "pdf": {"Creator": "madmatch", "CreationDate": None},
    "svg": {"Creator": "madmatch", "Date": None},
    "png": {"Software": "madmatch"},
}


def save(files: Files, name: str, pages: Iterable[Page]) -> None:
    """Draw the pages into a file. Only a PDF takes more than one. Raises `DeckError`."""
    check_picture_name(name)
    with files.replacing(name) as path, path.open("wb") as file, _styled():
        _write(file, picture_format(name) or "", map(_drawn, pages))


def as_png(page: Page) -> bytes:
    with io.BytesIO() as file, _styled():
        _write(file, "png", [_drawn(page)])
        return file.getvalue()


@contextmanager
def _styled() -> Iterator[None]:
    """Apply madmatch's style for a while, and then restore the user's matplotlib settings."""
    with (
        matplotlib.style.context(["default", _STYLE]),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
        ExitStack() as stack,
    ):
        warnings.simplefilter("ignore", UserWarning)  # of a missing glyph or a crowded page
        # A log with no handler goes to standard error, and these tell of trifles in fonts.
        logs, silence = map(logging.getLogger, ("fontTools", "matplotlib")), logging.NullHandler()
        for log in logs:
            log.addHandler(silence)
            stack.callback(log.removeHandler, silence)
        yield


def _drawn(page: Page) -> Figure:
    layout = ConstrainedLayoutEngine()
    figure = Figure(layout=layout)
    page(figure)
    # Left to `savefig`, the layout would take a whole extra pass of drawing.
    if figure.get_layout_engine() is layout:
        layout.execute(figure)
        figure.set_layout_engine(None)
    return figure


def _write(file: BinaryIO, kind: str, figures: Iterable[Figure]) -> None:
    if kind != "pdf":
        (figure,) = figures
        figure.savefig(file, format=kind, metadata=_METADATA[kind])
        return
    from matplotlib.backends.backend_pdf import PdfPages

    with PdfPages(file, metadata=_METADATA[kind]) as book:
        for figure in figures:
            book.savefig(figure)


def above_zero(values: Vector) -> Vector:
    """Prepare values for a logarithmic axis, with an exact 0 a decade below all the rest."""
    positive = values[values > 0]
    return np.where(values <= 0, positive.min() / 10 if len(positive) else 1e-30, values)


def make_logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_minor_locator(NullLocator())
    low, high = axes.get_ylim()
    if high < 100 * low:  # so that there are powers of ten to label
        axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: power_of_ten(np.log10(y))))


def label_as_powers(axis: Axis) -> None:
    """Label an axis whose numbers are logarithms with powers of ten."""
    axis.set_major_locator(MaxNLocator(4, integer=True))
    axis.set_major_formatter(FuncFormatter(lambda exponent, _: power_of_ten(exponent)))


def put_scale_in_label(axes: Axes) -> None:
    """matplotlib would write a common power of ten above the axis, where it meets the magnets."""
    unit, label = scale_in_label(axes.get_ylim(), axes.get_ylabel())
    axes.set_ylabel(label)
    if unit == 1:
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
    else:
        axes.yaxis.set_major_formatter(
            FuncFormatter(lambda y, _: f"{round(y / unit, 11) + 0:.12g}".replace("-", "−"))
        )


def draw_strip(axes: Axes, strip: Strip) -> None:
    axes.set_axis_off()
    axes.plot(strip.span, [0, 0], color=GREY, linewidth=0.5, zorder=0, scalex=False)
    for colour, corners, is_crowded in strip.boxes:
        boxes = PolyCollection(list(corners), facecolors=colour, linewidths=0, snap=not is_crowded)
        axes.add_collection(boxes, autolim=False)
    for s, name in strip.names:
        axes.text(s, 1.15, name, ha="center", va="bottom", fontsize=7, in_layout=False)
    axes.set_ylim(strip.heights)
