"""Tables and lists, laid out for the eye."""

from __future__ import annotations

import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from madmatch.interpreter.output import StyledLine
from madmatch.tables.table import Column

_WIDTH_IN_A_PIPE = 100
_MOST_LISTED = 60
_GAP = "…"
USUAL_COLUMNS = {
    "twiss": "name s betx alfx mux bety alfy muy dx x y".split(),
    "survey": "name s x y z theta phi psi".split(),
}


def screen_width() -> int:
    return max(shutil.get_terminal_size((_WIDTH_IN_A_PIPE, 0)).columns, 40)


def terminal_width() -> int | None:
    """Return the terminal's width, or None in a pipe, whose reader needs whole lines."""
    return screen_width() if sys.stdout is not None and sys.stdout.isatty() else None


def wrapped(text: str, first: str = "", later: str = "") -> Iterator[StyledLine]:
    """Wrap text to the screen, with `first` before the first line and `later` before the rest."""
    width = min(screen_width(), _WIDTH_IN_A_PIPE) - 1
    lines = textwrap.wrap(
        text, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
    return map(StyledLine, lines)


def wrapped_list(
    title: str, names: Sequence[str], most: int = _MOST_LISTED
) -> Iterator[StyledLine]:
    more = f", and {len(names) - most:,} more" if len(names) > most else ""
    return wrapped(f"{title} {', '.join(names[:most])}{more}", later="  ")


def table_lines(
    columns: Mapping[str, Column], rows: Sequence[int], most: int, whole: bool = False
) -> Iterator[StyledLine]:
    """Format a table, cut to its first and last rows if it has over `most`.

    Unless `whole`, only the columns that fit the screen are shown.
    """
    is_cut = 0 < most < len(rows)
    first, last = (rows[: (most + 1) // 2], rows[len(rows) - most // 2 :]) if is_cut else (rows, ())
    shown = {
        name: [name, *cells(values, first), *[_GAP] * is_cut, *cells(values, last)]
        for name, values in columns.items()
    }
    padded = [_padded(texts, isinstance(columns[name], list)) for name, texts in shown.items()]
    fitting = len(padded)
    while (
        not whole
        and fitting > 1
        and len("  ".join(c[0] for c in padded[:fitting])) >= screen_width()
    ):
        fitting -= 1
    if fitting < len(padded) and len(rows) == 1:
        yield from _record({name: texts[1] for name, texts in shown.items()})
        return
    for number, line in enumerate(zip(*padded[:fitting], strict=True)):
        yield StyledLine("  ".join(line).rstrip(), "plain" if number else "heading")
    if is_cut or not rows:
        yield StyledLine(f"{most * is_cut} of {len(rows):,} rows are shown.")
    if fitting < len(padded):
        yield from wrapped_list("Not shown:", list(shown)[fitting:])


def cells(values: Column, rows: Sequence[int]) -> list[str]:
    if isinstance(values, list):
        return [values[row] for row in rows]
    return [f"{values[row] + 0.0:.7g}" for row in rows]


def _padded(texts: list[str], is_text: bool) -> list[str]:
    width = max(map(len, texts))
    return [text.ljust(width) if is_text else text.rjust(width) for text in texts]


def _record(values: Mapping[str, str]) -> Iterator[StyledLine]:
    """Format one row as pairs of name and value."""
    pairs = [
        f"{name} = {text}"
        for name, text in zip(
            _padded(list(values), False), _padded([*values.values()], True), strict=True
        )
    ]
    across = max((screen_width() + 1) // (len(pairs[0]) + 2), 1)
    for start in range(0, len(pairs), across):
        yield StyledLine("  ".join(pairs[start : start + across]).rstrip())
