"""The style that all pictures share, and their way into files."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, TypeAlias

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from madmatch.interpreter.files import Files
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


def save(files: Files, name: str, pages: Iterable[Page], draft: bool = False) -> None:
    """Only a PDF takes more than one page. Raises `DeckError`.

    A `draft` has Type 3 fonts, which are much quicker to embed, and which some journals refuse.
    """
    check_picture_name(name)
    with files.replacing(name) as path, path.open("wb") as file, _styled(draft):
        _write(file, picture_format(name) or "", map(_drawn, pages))


@contextmanager
def _styled(draft: bool) -> Iterator[None]:
    """The user's own settings of matplotlib do not count meanwhile, and are put back."""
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
    # Left to `savefig`, the layout would take a whole rehearsal of the drawing.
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
