"""The way of text into the interpreter, and of its output to where a script wants it."""

from __future__ import annotations

import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, TextIO, cast

from madmatch.api.interpreter import Interpreter
from madmatch.errors import DeckError
from madmatch.interpreter import executor
from madmatch.interpreter.files import Files, shell_status
from madmatch.modules.twiss.compute import TwissState
from madmatch.modules.twiss.tables import TwissTable


class MadxError(DeckError, RuntimeError):
    """An error that would end MAD-X. What ran before it stays in force, and the `Madx` usable."""


class TwissFailed(RuntimeError):
    """The optics have no solution."""


class CommandLog:
    """Writes each input to a file, between a prefix and a suffix."""

    def __init__(
        self, file: IO[str], prefix: str = "", suffix: str = "\n", own: bool = False
    ) -> None:
        """With `own`, `close` closes the file."""
        self._file, self._prefix, self._suffix, self._own = file, prefix, suffix, own

    @classmethod
    def create(
        cls, filename: str | os.PathLike[str], prefix: str = "", suffix: str = "\n"
    ) -> CommandLog:
        return cls(open(filename, "w", encoding="utf-8"), prefix, suffix, own=True)

    def __call__(self, command: str) -> None:
        self._file.write(self._prefix + command + self._suffix)
        self._file.flush()

    def close(self) -> None:
        if self._own:
            self._file.close()

    __del__ = close


class _Sink(io.TextIOBase):
    """A text stream on whatever cpymad takes as `stdout`."""

    def __init__(self, target: Any) -> None:
        if not (isinstance(target, int) or callable(target) or hasattr(target, "write")):
            raise TypeError(f"output goes to a file, a descriptor or a function, not {target!r}")
        if isinstance(target, int) and target == subprocess.PIPE:
            raise ValueError("there is no process to pipe from; pass a function or a file")
        # A copy of the descriptor, since a script may close its file and go on using the `Madx`.
        self._copy: IO[bytes] | None = None
        self._target = target
        if isinstance(target, int) and not _is_silent(target):
            self._copy = os.fdopen(os.dup(target), "wb")
        elif isinstance(target, io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            try:
                self._copy = os.fdopen(os.dup(target.fileno()), "wb")
            except OSError:
                self._copy = None

    def write(self, text: str) -> int:
        target, data = self._target, text.encode(errors="replace")
        if self._copy is not None:
            if not getattr(target, "closed", True):
                target.flush()
            self._copy.write(data)
            self._copy.flush()
        elif hasattr(target, "write"):
            target.write(data if isinstance(target, io.RawIOBase | io.BufferedIOBase) else text)
        elif callable(target) and data:
            target(data)
        return len(text)

    def close(self) -> None:
        if getattr(self, "_copy", None) is not None:
            cast(IO[bytes], self._copy).close()


def _is_silent(target: object) -> bool:
    return target is False or (isinstance(target, int) and target == subprocess.DEVNULL)


def _run_shell(files: Files, out: TextIO, line: str) -> int:
    with tempfile.TemporaryFile() as file:
        status = shell_status(line, files.folder, file)
        file.seek(0)
        out.write(file.read().decode(errors="replace"))
    return status


class Session:
    """Sends input to a deck, and keeps the log and the history of it."""

    def __init__(
        self,
        deck: Interpreter,
        command_log: Any,
        history: list[str] | None,
        prompt: str | None,
    ) -> None:
        if isinstance(command_log, str | os.PathLike):
            command_log = CommandLog.create(command_log, prompt or "")
        elif hasattr(command_log, "write"):
            command_log = CommandLog(command_log, prompt or "")
        elif prompt is not None:
            if command_log is not None:
                raise ValueError("a command_log that is a function has no use for a prompt")
            command_log = CommandLog(sys.stdout, prompt)
        self.deck, self.history = deck, history
        self._command_log: Callable[[str], object] | None = command_log
        self._batch: list[str] | None = None
        self._sinks: list[_Sink] = []
        self._is_running = True
        self._inputs = 0
        self._twiss_tables: dict[str, str] = {}  # the name of the last, by sequence
        self._run.state.of(TwissState).listeners.append(partial(_note_twiss, self._twiss_tables))

    def _redirect(self, stdout: Any, stderr: Any) -> None:
        files, out = self._run.files, sys.stdout
        if stdout is not None and stdout is not True:
            self._sinks.append(_Sink(stdout))
            out = cast(TextIO, self._sinks[-1])
            self.deck._output.redirect(out=out, discards=_is_silent(stdout))
            vars(files)["run_shell"] = partial(_run_shell, files, out)
        if isinstance(stderr, int) and stderr == subprocess.STDOUT:
            self.deck._output.redirect(err=out)
        elif stderr is not None and stderr is not True:
            self._sinks.append(_Sink(stderr))
            self.deck._output.redirect(err=cast(TextIO, self._sinks[-1]))

    @property
    def _run(self) -> executor.Interpreter:
        if not self._is_running:
            raise RuntimeError("this Madx has quit")
        return self.deck._run

    def __bool__(self) -> bool:
        return self._is_running

    def input(self, text: str) -> bool:
        """Run statements, and tell whether each twiss succeeded. Raises `MadxError`."""
        return self._send([text.rstrip(";") + ";"])

    __call__ = input

    def _send(self, statements: Sequence[str]) -> bool:
        """Run statements as one text, so that an error drops a block that they have opened."""
        twiss = self._run.state.of(TwissState)
        if self._batch is not None:
            self._batch += statements
            return True
        self._record(statements)
        self._inputs += 1
        twiss.failure = None
        with self._reporting():
            self.deck.run("\n".join(statements), f"<input {self._inputs}>")
        # A script may send millions of inputs, and none of them is read again.
        self._run.diagnostics.sources.pop(f"<input {self._inputs}>", None)
        return twiss.failure is None

    def _record(self, statements: Sequence[str]) -> None:
        for text in statements:
            if self.history is not None:
                self.history.append(text)
            if self._command_log is not None:
                self._command_log(text)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except DeckError as error:
            raised = MadxError(error.text, error.position, error.hint)
            raised.callers = error.callers
            raise raised from None

    @contextmanager
    def _reading(self, what: str) -> Iterator[None]:
        """Evaluate formulas for Python, with no statement to blame for a fault."""
        with self._reporting(), self.deck._located(what):
            yield

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Collect the input of a `with` block, and run it at the end."""
        if self._batch is not None:
            yield
            return
        collected = self._batch = []
        try:
            yield
        finally:
            self._batch = None
            if collected:
                self._send(["\n".join(collected)])

    def quit(self) -> None:
        """End the session and close its log. The `deck` stays as it is."""
        if self._is_running:
            self._record(["quit;"])
            self._is_running = False
            if isinstance(self._command_log, CommandLog):
                self._command_log.close()
            if self._sinks:
                self.deck._output.reset()
                vars(self.deck._run.files).pop("run_shell", None)
            for sink in self._sinks:
                sink.close()

    exit = quit


def _note_twiss(names: dict[str, str], table: TwissTable) -> None:
    names[table.section.layout.name] = table.name
