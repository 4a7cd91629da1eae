"""Where a run's text and warnings go."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple, Protocol, runtime_checkable

from madmatch.errors import Message

Style = Literal["plain", "heading", "good", "bad"]


class StyledLine(NamedTuple):
    text: str
    style: Style = "plain"


class Output(Protocol):
    def print(self, text: str) -> None:
        """Write a line that the deck asked for."""

    def report(self, lines: Iterable[StyledLine]) -> None:
        """Write a summary, or leave it out. The lines are produced only if they are iterated."""

    def warn(self, message: Message) -> None: ...

    def flush(self) -> None: ...


@runtime_checkable
class Screen(Protocol):
    """An output that someone may be watching."""

    def show(self, lines: Iterable[StyledLine]) -> None:
        """Write styled lines that the deck asked for."""

    def show_live(self, text: str) -> None:
        """Write a line of progress over the last one. An empty text takes it away."""
