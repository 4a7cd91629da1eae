"""Which file a plot goes to, and when."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from pathlib import Path
from typing import NamedTuple

from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import Files, NotWritten, explained
from madmatch.interpreter.output import StyledLine
from madmatch.report.plots import picture_format
from madmatch.report.plots.content import Chart
from madmatch.state.deck_state import LastingState

_OTHER_FORMAT = re.compile(r"\.(e?ps|jpe?g|gif|tiff?)$", re.IGNORECASE)
_RASTER = re.compile(r"\.(jpe?g|gif|tiff?)$", re.IGNORECASE)


class _Book(NamedTuple):
    files: Files  # as they were at its first page, since a deck can change its folder
    name: str
    pages: list[Chart]


class PlotFiles(LastingState):
    """A PDF cannot grow, so its pages are kept, and it is written when a text has added some."""

    def __init__(self) -> None:
        self._books: dict[Path, _Book] = {}
        self.show: Callable[[bytes], None] | None = None  # takes each plot as a PNG, in a notebook
        self._legacy: Path | None = None  # the book for plots that name no format
        self._grown: dict[Path, Callable[[str], None]] = {}  # with a way to warn at their plot

    def add(self, run: Interpreter, chart: Chart, name: str, warn: Callable[[str], None]) -> None:
        """Send a chart to its file, or raise `DeckError`."""
        kind = picture_format(name)
        if self.show is not None and not run.mode.muted:
            self.show(_png(chart))
        if self.show is not None and kind is None:
            return
        if kind in ("png", "svg"):
            _write(_Book(run.files, name, [chart]))
            return
        if kind == "pdf":
            path = self._open(run.files, name)
        else:
            # As in MAD-X, the first of these plots names the file for all.
            stem = _OTHER_FORMAT.sub("", name) or "madx"
            path = self._legacy = self._legacy or self._open(run.files, f"{stem}.pdf")
            if _RASTER.search(name):
                warn(f"madmatch writes PNG, SVG and PDF, so this plot goes into '{path.name}'")
        self._books[path].pages.append(chart)
        if not self._grown:
            run.hooks.afterwards.append(partial(self._write_grown, run))
        self._grown.setdefault(path, warn)

    def _open(self, files: Files, name: str) -> Path:
        with explained("write", name, NotWritten):
            path = files.changeable(name).resolve()
            path.parent.stat()
        self._books.setdefault(path, _Book(copy(files), name, []))
        return path

    def _write_grown(self, run: Interpreter) -> None:
        grown, self._grown = self._grown, {}
        # Under --strict a warning is an error, which must not take the place of the deck's own.
        may_warn, failures = not (run.diagnostics.strict and sys.exception()), []
        for path, warn in grown.items():
            book = self._books[path]
            try:
                (_write_draft if path == self._legacy else _write)(book)
            except DeckError as error:
                failures.append(partial(warn, error.text))
                if path == self._legacy:
                    self._legacy = None  # so that the next plot can name another
            else:
                count = len(book.pages)
                text = f"{book.name} has {count} plot{'s' * (count > 1)}."
                run.printer.output.report([StyledLine(text)])
        for tell in failures if may_warn else ():
            tell()


def _png(chart: Chart) -> bytes:
    with drawing("the plot"):
        from madmatch.report.plots.canvas import as_png
        from madmatch.report.plots.chart import draw_chart

        return as_png(partial(draw_chart, chart))


def _write_draft(book: _Book) -> None:
    with drawing(book.name):
        from madmatch.report.plots.draft import draft_pdf
        from madmatch.report.plots.typesetting import MissingGlyph

        try:
            picture = draft_pdf(book.pages)
        except MissingGlyph:
            _write(book)
        else:
            with book.files.replacing(book.name) as target:
                target.write_bytes(picture)


def _write(book: _Book) -> None:
    with drawing(book.name):
        from madmatch.report.plots.canvas import save
        from madmatch.report.plots.chart import draw_chart

        save(book.files, book.name, [partial(draw_chart, chart) for chart in book.pages])


@contextmanager
def drawing(name: str) -> Iterator[None]:
    """Turn whatever a library raises, even as it loads, into the loss of one picture."""
    try:
        yield
    except DeckError:
        raise
    except Exception as error:
        raise NotWritten(f"cannot draw '{name}': {error}") from error
