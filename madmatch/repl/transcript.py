"""Turns what was typed into a deck that leads to the same state.

A statement that had no effect is left out. Of a file, a macro or a branch that ended early, the
part that ran is written out. What cannot be repeated so, such as an interrupted method, is replaced
by the assignments that it amounted to.
"""

from __future__ import annotations

from madmatch.errors import DeckError
from madmatch.runtime.changes import Changes, assignment
from madmatch.runtime.interpreter import Interpreter, Stop
from madmatch.syntax import ast
from madmatch.syntax.reader import Block, Statement


def written(statement: Statement) -> str:
    """Without its ';' or its block."""
    source, offset, length = statement.position(0, len(statement.tokens))
    return source.shown[offset : offset + length]


class Transcript:
    def __init__(self, run: Interpreter) -> None:
        self.lines: list[str] = []
        self._error: BaseException | None = None
        self._path: list[tuple[Block, Statement]] = []  # that the error took, innermost first
        self._is_line_open = False
        for name, pin in run.variables.pins.items():
            self.add(f"const {assignment(run, name, float(pin.value))} ! pinned by -D")
        run.on_unwind = self._unwinding

    def _unwinding(self, error: BaseException, block: Block, statement: Statement) -> None:
        if error is not self._error:
            self._error, self._path = error, []
        self._path.append((block, statement))

    def copy(self, text: str) -> None:
        """A stretch of an input, which the next may continue."""
        if self._is_line_open:
            text = self.lines.pop() + text
        self.lines += text.removesuffix("\n").split("\n")
        self._is_line_open = not text.endswith("\n")

    def end_line(self) -> None:
        self._is_line_open = False

    def add(self, *lines: str) -> None:
        self.lines += lines
        self.end_line()

    def add_changes(self, reason: str, changes: Changes) -> None:
        if statements := list(changes.statements()):
            self.add(f"! {reason}:", *statements)

    def add_unfinished(
        self, statement: Statement | None, error: BaseException, changes: Changes | None
    ) -> None:
        """Of a typed `statement`, or else of the deck."""
        path, self._path = self._path if error is self._error else [], []
        while path and (statement is None or _only_passes_on(statement)):
            block, statement = path.pop()
            if done := block.source.shown[block.start : statement.offset].strip():
                self.add(f"! What ran of {block.source.name!r}:", done)
        is_clean = isinstance(error, DeckError | Stop) and not path and not _is_loop(statement)
        if changes is not None and statement is not None and not is_clean:
            self.add_changes(f"Where '{statement.tokens[0]}' was cut short", changes)


def _is_loop(statement: Statement | None) -> bool:
    return statement is not None and statement.tokens[0] == "while"


def _only_passes_on(statement: Statement) -> bool:
    """Whether all that it does is to run its block once."""
    if isinstance(statement.node, ast.Control):
        return not _is_loop(statement)
    return statement.tokens[0] in ("call", "exec")
