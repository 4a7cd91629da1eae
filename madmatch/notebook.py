"""The IPython extension: the `%%madx` cell, with output that suits a notebook."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from types import TracebackType
from typing import Any

from IPython.core.error import UsageError
from IPython.display import display

from madmatch.api.interpreter import Interpreter
from madmatch.api.optics import SOURCE_NAME
from madmatch.cpymad import Madx
from madmatch.errors import DeckError
from madmatch.interpreter.output import StyledLine
from madmatch.matching.result import Result
from madmatch.modules.control.inspection import Viewer
from madmatch.modules.match.block import MatchBlock, Matches
from madmatch.modules.plot.files import PlotFiles
from madmatch.report.html import columns_html, result_html
from madmatch.report.summary import match_summary
from madmatch.report.tables import table_lines
from madmatch.report.terminal import Terminal
from madmatch.tables.table import Column

_show: Any = partial(display, raw=True)


class _Progress:
    """The progress of a match, as one line of output that is written over."""

    def __init__(self) -> None:
        self._handle: Any = None

    def __call__(self, text: str) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": text}, raw=True)
        elif text:
            self._handle = _show({"text/plain": text}, display_id=True)
        if not text:
            self._handle = None


def _show_html(html: str, lines: Iterator[StyledLine]) -> None:
    _show({"text/html": html, "text/plain": "\n".join(line.text for line in lines)})


def _show_result(block: MatchBlock, result: Result) -> Iterator[StyledLine]:
    """Show the summary when it is iterated, which it is not if the output is quiet."""
    if block.run.state.echo_file is not None:
        yield from match_summary(result)
    elif block.run.position and block.run.position.source.name == SOURCE_NAME:
        # `Interpreter.match` returns its result, which the cell may show itself.
        if result.shortfall:
            yield StyledLine(f"{result.status}: {result.shortfall}.", "bad")
    else:
        _show_html(result_html(result), match_summary(result))


def _show_table(columns: Mapping[str, Column], rows: Sequence[int], most: int) -> None:
    _show_html(columns_html(columns, rows, most), table_lines(columns, rows, most))


def _show_picture(png: bytes) -> None:
    width = int.from_bytes(png[16:20]) // 2  # drawn at twice the resolution of a screen
    _show({"image/png": png, "text/plain": "<plot>"}, metadata={"image/png": {"width": width}})


def _attach(deck: Interpreter) -> None:
    """Send a deck's results to the notebook, also where Python calls it from now on."""
    state = deck._run.state
    if deck._output.progress is None:
        deck._output.progress = _Progress()
        state.of(Matches).summary = _show_result
        state.of(Viewer).show = _show_table
        state.of(PlotFiles).show = _show_picture


def _show_error(
    shell: Any, kind: type, error: Any, trace: TracebackType | None, tb_offset: int | None = None
) -> list[str]:
    """Show a deck's error as the command line does, in place of a traceback."""
    text = io.StringIO()
    Terminal(text, text).tell(error.message)
    lines = text.getvalue().splitlines()
    error._render_traceback_ = lambda: lines
    shell.showtraceback((kind, error, trace))
    del error._render_traceback_
    return lines


def load(shell: Any) -> None:
    """Add `%%madx`, and the variables `deck` and `madx` unless those names are taken."""
    names, cells = shell.user_ns, count(1)
    own = _deck_in(names.get("deck")) or _deck_in(names.get("madx")) or Interpreter()
    _attach(own)
    names.setdefault("deck", own)
    if "madx" not in names:
        names["madx"] = Madx(deck=own)

    def madx(line: str, cell: str) -> None:
        """Run the cell as MAD-X statements, on `deck` or on the Interpreter or Madx named here."""
        name = line.strip()
        deck = _deck_in(names.get(name or "deck")) or (None if name else own)
        if deck is None:
            raise UsageError(f"'{name}' is neither a madmatch.Interpreter nor a Madx")
        _attach(deck)
        try:
            deck.run("\n" + cell, f"<cell {next(cells)}>")  # the first line is that of the magic
        except KeyboardInterrupt:
            kept = "; a match keeps its best point" * bool(deck.matches or deck._run.open_blocks)
            raise DeckError(f"interrupted{kept}", deck._run.position) from None

    shell.register_magic_function(madx, "cell")
    shell.set_custom_exc((*shell.custom_exceptions, DeckError), _show_error)


def _deck_in(value: object) -> Interpreter | None:
    if isinstance(value, Madx):
        return value.deck
    return value if isinstance(value, Interpreter) else None
