"""Standard output and standard error: in colour on a terminal, and plain in a pipe."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from typing import TextIO

from madmatch.errors import Message
from madmatch.interpreter.output import StyledLine

_COLOURS = {"plain": "", "heading": "bold", "good": "green", "bad": "red"}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_CONTEXT = 60  # characters of a long line that are quoted on either side of a fault
_CALLERS_SHOWN = 8


def _harmless(text: str) -> str:
    """Replace control characters, so that a deck's text cannot act as escape codes."""
    return _CONTROL.sub("\N{REPLACEMENT CHARACTER}", text)


def message_lines(message: Message) -> Iterator[StyledLine]:
    position = message.position
    yield StyledLine(
        f"{position or 'madmatch'}: {message.severity}: {message.text}",
        "bad" if message.severity == "error" else "heading",
    )
    if position is not None:
        before, rest = position.source.line_around(position.offset)
        before = before.expandtabs(4)
        if len(before) > _CONTEXT:
            before = "…" + before[-_CONTEXT:]
        marked = max(min(position.length, len(rest), _CONTEXT), 1)
        if len(rest) > marked + _CONTEXT:
            rest = rest[: marked + _CONTEXT] + "…"
        number = f"{position.line_and_column[0]:5}"
        yield StyledLine(f"{number} | {before}{rest}".replace("\t", " ").rstrip())
        pointer = f"{' ' * len(before)}{'^' * marked} {message.hint or ''}"
        yield StyledLine(f"{' ' * len(number)} | {pointer}".rstrip(), "good")
    elif message.hint:
        yield StyledLine(f"  {message.hint}")
    for description, caller in message.callers[:_CALLERS_SHOWN]:
        yield StyledLine(f"  in {description}, called from {caller}")
    if len(message.callers) > _CALLERS_SHOWN:
        yield StyledLine(f"  and {len(message.callers) - _CALLERS_SHOWN} more calls")


class Terminal:
    def __init__(self, out: TextIO, err: TextIO, quiet: bool = False) -> None:
        self._out, self._err, self._quiet = out, err, quiet
        self._live_width = 0
        self.warnings = 0
        self.is_watched = False  # by someone at a prompt, who must go on seeing the output

    def show_live(self, text: str) -> None:
        if self._live_width or (text and not self._quiet and self._err.isatty()):
            # A line that wraps could not be overwritten.
            text = text[: _width(self._err) - 1]
            self._err.write(f"\r{text:{self._live_width}}" + "\r" * (not text))
            self._err.flush()
            self._live_width = len(text)

    def print(self, text: str) -> None:
        self._write(self._out, [StyledLine(text)])

    def show(self, lines: Iterable[StyledLine]) -> None:
        self._write(self._out, lines)

    def report(self, lines: Iterable[StyledLine]) -> None:
        if not self._quiet:
            self._write(self._out, lines)

    def warn(self, message: Message) -> None:
        self.warnings += 1
        self.tell(message)

    def tell(self, message: Message) -> None:
        self.flush()
        self._write(self._err, message_lines(message))

    def note(self, text: str) -> None:
        """Write one line to standard error, without counting it as a warning."""
        self.flush()
        self._write(self._err, [StyledLine(text, "bad")])

    def finish(self, normally: bool = False) -> None:
        self.flush()
        if self.warnings:
            self._write(
                self._err, [StyledLine(f"{self.warnings} warning{'s' * (self.warnings > 1)}")]
            )

    def flush(self) -> None:
        self.show_live("")
        try:
            self._out.flush()
        except BrokenPipeError:
            self._lose(self._out)

    def _lose(self, stream: TextIO) -> None:
        if not (self.is_watched and stream is self._out and self._err.isatty()):
            _discard(stream)
            return
        os.dup2(self._err.fileno(), stream.fileno())
        self._write(stream, [StyledLine("(The pipe has closed, so the output now comes here.)")])
        stream.flush()

    def abandon_output(self) -> None:
        """Drop what standard output could not take."""
        _discard(self._out)

    def _write(self, stream: TextIO, lines: Iterable[StyledLine]) -> None:
        try:
            if stream.isatty():
                self.show_live("")
                _write_in_colour(stream, lines)
            else:
                stream.write(_harmless("".join(f"{line.text}\n" for line in lines)))
        except BrokenPipeError:
            self._lose(stream)


def _width(stream: TextIO) -> int:
    try:
        return os.get_terminal_size(stream.fileno()).columns or 80
    except (OSError, ValueError):  # an editor's console only claims to be a terminal
        return 80


def _discard(stream: TextIO) -> None:
    """Send a stream to the null device.

    The reader has gone, as `head` does. The deck goes on, since it may still write files.
    """
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)


def _write_in_colour(stream: TextIO, lines: Iterable[StyledLine]) -> None:
    from rich.console import Console
    from rich.text import Text

    text = Text("\n").join(Text(_harmless(line.text), _COLOURS[line.style]) for line in lines)
    Console(file=stream).print(text, soft_wrap=True)
