"""What all pictures share: the style, the limits and ticks of axes, and saving to files."""

from __future__ import annotations

import io
import logging
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, TypeAlias

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from madmatch.interpreter.files import Files
from madmatch.matching.problem import Vector
from madmatch.report.plots import check_picture_name, picture_format

Page: TypeAlias = Callable[[Figure], None]  # it sizes an empty figure, and fills it

# Okabe and Ito's colours, which stay apart under every common colour blindness.
BLUE, RED, GREEN, PURPLE, ORANGE, SKY = COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
)  # fmt: skip
INK, GREY, PALE = "#1a1a1a", "#808080", "#e4e4e4"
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
    "svg.fonttype": "none",
    "svg.hashsalt": "madmatch",
}
# Without dates, the same picture is the same file.
_METADATA: dict[str, dict[str, Any]] = {
    "pdf": {"Creator": "madmatch", "CreationDate": None},
    "svg": {"Creator": "madmatch", "Date": None},
    "png": {"Software": "madmatch"},
}

_LARGEST = 1e150  # matplotlib overflows on the ticks for numbers far beyond


def save(files: Files, name: str, pages: Iterable[Page], draft: bool = False) -> None:
    """Draw the pages into a file. Only a PDF takes more than one. Raises `DeckError`.

    A `draft` has Type 3 fonts, which are much quicker to embed, and which some journals refuse.
    """
    check_picture_name(name)
    with files.replacing(name) as path, path.open("wb") as file:
        write(file, picture_format(name) or "", pages, draft)


def write(file: BinaryIO, kind: str, pages: Iterable[Page], draft: bool) -> None:
    """Draw the pages into an open file, in the format `kind`."""
    with _styled(draft):
        _write(file, kind, map(_drawn, pages))


def as_png(page: Page) -> bytes:
    with io.BytesIO() as file, _styled(draft=False):
        _write(file, "png", [_drawn(page)])
        return file.getvalue()


@contextmanager
def _styled(draft: bool) -> Iterator[None]:
    """Apply madmatch's style for a while, and then restore the user's matplotlib settings."""
    with (
        matplotlib.style.context(["default", _STYLE, {"pdf.fonttype": 3 if draft else 42}]),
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


def drawable(values: Vector) -> Vector:
    """Replace the values that no axis can hold by NaN, which leaves a gap."""
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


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
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _power_of_ten(np.log10(y))))


def label_as_powers(axis: Axis) -> None:
    """Label an axis whose numbers are logarithms with powers of ten."""
    axis.set_major_locator(MaxNLocator(4, integer=True))
    axis.set_major_formatter(FuncFormatter(lambda exponent, _: _power_of_ten(exponent)))


def _power_of_ten(exponent: float) -> str:
    return "10" + str(round(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def padded(values: Vector, margin: float) -> tuple[float, float]:
    """Return axis limits around the values. What differs only by round-off shows as constant."""
    finite = values[np.abs(values) < _LARGEST]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if size < 1 / _LARGEST:
        return -1.0, 1.0
    room = margin * (high - low) if high - low > 1e-11 * size else size / 10
    return low - room, high + room


def vertical_range(values: Vector, margin: float = 0.05) -> tuple[float, float]:
    """Return axis limits, from zero if the values are positive and near it, as β often is."""
    low, high = padded(values, margin)
    return (0.0 if low < high / 2.5 and not (values <= 0).any() else low), high


def put_scale_in_label(axes: Axes) -> None:
    """Move a common power of ten from the ticks into the label of the vertical axis.

    matplotlib writes a common power of ten above the axis, where it meets the magnets.
    """
    exponent = math.floor(math.log10(max(map(abs, axes.get_ylim()))))
    if -3 < exponent < 5:
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
        return
    exponent -= exponent % 3
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: f"{round(y / 10.0**exponent, 11) + 0:.12g}".replace("-", "−"))
    )
    label, power = axes.get_ylabel(), _power_of_ten(exponent)
    has_one_unit = label.count(" [") == 1 and label.endswith("]") and ";" not in label
    axes.set_ylabel(label.replace(" [", f" [{power} ") if has_one_unit else f"{label}  (×{power})")


def thinning(values: Vector) -> float:
    """Return a factor for the width of a curve, which would blot if it swings very often."""
    steps = np.diff(values)
    swings = int(np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 0]))))
    return float(np.clip(math.sqrt(60 / max(swings, 1)), 0.35, 1))
