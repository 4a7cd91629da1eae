"""Turns what was typed into a deck that leads to the same state.

A statement that had no effect is left out. Of a file, a macro or a branch that ended early, the
part that ran is written out. What cannot be repeated so, such as an interrupted method, is replaced
by the assignments that it amounted to.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter, Stop
from madmatch.source import Source, decode
from madmatch.state.checkpoint import Checkpoint, assignment
from madmatch.syntax import ast
from madmatch.syntax.reader import Block, Statement


def written(statement: Statement) -> str:
    """Return the statement's text, without its ';' or its block."""
    source, offset, length = statement.position(0, len(statement.tokens))
    return source.shown[offset : offset + length]


class _Call(NamedTuple):
    statement: str
    path: Path
    source: Source  # as the file was then


def _has_changed(path: Path, source: Source) -> bool:
    try:
        return decode(path.read_bytes()) != source.shown
    except OSError:
        return True


def _until_return(source: Source) -> str:
    ends = (each.offset for each in Block(source) if each.tokens == ["return"])
    return source.shown[: next(ends, None)].strip()


class Transcript:
    def __init__(self, run: Interpreter) -> None:
        self._run = run
        self._lines: list[str | _Call] = []
        self._doubts: list[str] = []
        self._error: BaseException | None = None
        self._path: list[tuple[Block, Statement]] = []  # that the error took, innermost first
        self._is_line_open = False
        for name, pin in run.state.variables.pins.items():
            self.add(
                f"const {assignment(run.state.machine, name, float(pin.value))} ! pinned by -D"
            )
        run.hooks.on_unwind = self._unwinding

    def _unwinding(self, error: BaseException, block: Block, statement: Statement) -> None:
        if error is not self._error:
            self._error, self._path = error, []
        self._path.append((block, statement))

    def copy(self, text: str) -> None:
        """Record a stretch of input, whose last line the next stretch may continue."""
        if self._is_line_open:
            text = f"{self._lines.pop()}{text}"
        self._lines += text.removesuffix("\n").split("\n")
        self._is_line_open = not text.endswith("\n")

    def end_line(self) -> None:
        self._is_line_open = False

    def add(self, *lines: str) -> None:
        self._lines += lines
        self.end_line()

    def add_call(self, statement: str, file: str) -> None:
        """Record a `call` that has just ended, with the file as it was then."""
        name, path = self._run.files.find(file, "")
        if path.is_file() and name in self._run.diagnostics.sources:
            self._lines.append(_Call(statement, path, self._run.diagnostics.sources[name]))
            self.end_line()
        else:
            self.add(statement)

    def deck(self) -> tuple[list[str], list[str]]:
        """Return the deck's lines, and the reasons why it may not lead to the same state."""
        lines, direct = [], set()
        for line in self._lines:
            if isinstance(line, str):
                lines.append(line)
                continue
            direct.add(line.source.name)
            if _has_changed(line.path, line.source):
                lines += [f"! {line.source.name!r} as it was then:", _until_return(line.source)]
            else:
                lines.append(line.statement)
        changed = [
            f"'{name}' has changed since another file or a macro called it"
            for name, source in self._run.diagnostics.sources.items()
            if name not in direct
            and (path := self._run.files.path(name)).is_file()
            and _has_changed(path, source)
        ]
        return lines, [*dict.fromkeys(self._doubts), *changed]

    def add_changes(self, reason: str, changes: Checkpoint) -> None:
        if statements := list(changes.statements()):
            self.add(f"! {reason}:", *statements)

    def add_unfinished(
        self, statement: Statement | None, error: BaseException, changes: Checkpoint | None
    ) -> None:
        """Record what ran before `error`, of a typed `statement` or, if None, of the deck."""
        path, self._path = self._path if error is self._error else [], []
        is_nested = bool(path)
        while path and (statement is None or _only_passes_on(statement)):
            block, statement = path.pop()
            if done := block.source.shown[block.start : statement.offset].strip():
                self.add(f"! What ran of {block.source.name!r}:", done)
        # The changes of a whole file would be many, and what ran of it has made them already.
        is_clean = (
            is_nested and isinstance(error, DeckError | Stop) and not (path or _is_loop(statement))
        )
        if changes is not None and statement is not None and not is_clean:
            self.add_changes(f"Where '{statement.tokens[0]}' was cut short", changes)
            if _is_loop(statement):
                self._doubts.append("of a loop that was cut short it holds only the numbers")


def _is_loop(statement: Statement | None) -> bool:
    return statement is not None and statement.tokens[0] == "while"


def _only_passes_on(statement: Statement) -> bool:
    """Whether all that it does is to run its block once."""
    if isinstance(statement.node, ast.Control):
        return not _is_loop(statement)
    return statement.tokens[0] in ("call", "exec")
