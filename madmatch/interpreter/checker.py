"""What `--check` offers to the functions with which commands say how they are checked."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable

from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.executor import Interpreter
from madmatch.syntax.reader import Block


class Checker(Interpreter, ABC):
    """An interpreter that reads a deck, but computes no optics and changes no file."""

    has_run_shell = False  # after which any file may exist

    @abstractmethod
    def text_of(self, file: str) -> tuple[str, str] | None:
        """Return a file's name and text, or None if only a run would create the file."""

    @abstractmethod
    def walk_file(self, name: str, text: str) -> None:
        """Check the statements of a called file."""

    @abstractmethod
    def walk_macro(self, description: str, body: Block, expansion: Block) -> None:
        """Check one expansion of a macro, unless that has been done."""

    @abstractmethod
    def note_varied(self, name: Argument) -> None:
        """Note that a match would vary this variable or attribute."""

    def note_set(self, names: Iterable[str]) -> None:
        """Note that a run would give these variables values."""
        for name in names:
            self.state.variables[name].unset = False
