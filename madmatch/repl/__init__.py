"""The interactive prompt."""

from __future__ import annotations

from contextlib import suppress

from madmatch.interpreter.executor import Interpreter
from madmatch.repl.session import Session
from madmatch.report.terminal import Terminal
from madmatch.version import __version__


def run_repl(run: Interpreter, terminal: Terminal, deck: tuple[str, str] | None) -> None:
    """Run the `deck`, a text with its name, and then whatever is typed."""
    from madmatch.repl.prompt import Prompt

    terminal.is_watched = True
    session = Session(run, terminal)
    if deck is not None:
        session.load(*deck)
    terminal.print(
        f"madmatch {__version__}. 'help' lists the commands, Tab completes, Ctrl-D leaves."
    )
    prompt = Prompt(run, terminal)
    while not session.is_over:
        with suppress(KeyboardInterrupt):
            try:
                text = prompt.read()
            except EOFError:
                break
            session.enter(text)
    terminal.warnings = 0  # each was seen when it came
