"""The interactive prompt."""

from __future__ import annotations

from madmatch.report.terminal import Terminal
from madmatch.runtime.interpreter import Interpreter


def converse(run: Interpreter, terminal: Terminal, deck: tuple[str, str] | None) -> None:
    """Run the `deck`, a text with its name, and then whatever is typed."""
    raise NotImplementedError
