"""What an expression or a statement needs around it: the deck's state, its files and its output."""

from __future__ import annotations

from collections.abc import Callable, Collection, Container, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from madmatch.autodiff.dual import Trace
from madmatch.errors import DeckError, Hint
from madmatch.expressions.cell import Cell
from madmatch.expressions.compiler import Compiled
from madmatch.interpreter.diagnostics import Diagnostics
from madmatch.interpreter.files import Files, NotWritten, explained
from madmatch.interpreter.output import Output, Screen, StyledLine
from madmatch.source import Position
from madmatch.state.deck_state import DeckState
from madmatch.syntax.macros import Macro
from madmatch.syntax.reader import Block, Statement
from madmatch.tables.table import Table


@dataclass(slots=True)
class Mode:
    """How statements are being evaluated."""

    muted: bool = False  # while something is evaluated that the deck did not ask for
    trace: Trace | None = None  # while a match carries derivatives through the deck
    missing_raises: bool = False  # a failed look-up is a KeyError, for a Python program

    def muting(self) -> _Muting:
        return _Muting(self)


class _Muting:
    def __init__(self, mode: Mode) -> None:
        self._mode = mode

    def __enter__(self) -> None:
        self._was, self._mode.muted = self._mode.muted, True

    def __exit__(self, *error: object) -> None:
        self._mode.muted = self._was


@dataclass(slots=True)
class Hooks:
    """Functions that want to be told of what the interpreter does."""

    on_macro: Callable[[Macro], None] | None = None  # when one is defined
    on_skip: Callable[[Statement], None] | None = None  # of a statement or a part of it
    postpone: Callable[[str, Statement], bool] | None = None  # may take a command, to run it later
    on_compile: Callable[[Statement, Compiled], None] | None = None
    on_unwind: Callable[[BaseException, Block, Statement], None] | None = None
    on_missed_match: Callable[[str], None] | None = None  # with a sentence that says how
    afterwards: list[Callable[[], None]] = field(default_factory=list)  # however the text ends


class Printer:
    """Sends text to the output, or to the file of `assign, echo`."""

    def __init__(self, output: Output, state: DeckState, mode: Mode) -> None:
        self.output, self._state, self._mode = output, state, mode
        self.echoes = False  # the input is printed, as far as `option, echo` is on

    def print(self, text: str) -> None:
        """Print a line that the deck asked for."""
        path = self._state.echo_file
        if self._mode.muted:
            return
        if path is None:
            self.output.print(text)
            return
        with explained("write", path.name, NotWritten), path.open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    def report(self, lines: Iterable[StyledLine]) -> None:
        """Print a summary, unless the output is quiet."""
        if self._state.echo_file is not None:
            self.print("\n".join(line.text for line in lines))
        elif not self._mode.muted:
            self.output.report(lines)

    def show(self, lines: Iterable[StyledLine]) -> None:
        """Print styled lines that the deck asked for, even if the output is quiet."""
        is_direct = self._state.echo_file is None and not self._mode.muted
        if is_direct and isinstance(self.output, Screen):
            self.output.show(lines)
        else:
            self.print("\n".join(line.text for line in lines))

    def echoed(self, file: Block) -> Iterator[Statement]:
        """Yield a file's statements. As in MAD-X, each line is printed before its first one."""
        text, done = file.source.shown, 0
        for statement in chain(file, [None]):
            end = (statement and text.find("\n", statement.end) + 1) or len(text)
            if end > done and self._state.options["echo"]:
                self.print(text[done:end].removesuffix("\n"))
            done = max(done, end)
            if statement is not None:
                yield statement


class Context:
    """The part of the interpreter that evaluates and reports, and executes no statements."""

    def __init__(self, output: Output, strict: bool, files: Files) -> None:
        self.state, self.mode, self.hooks, self.files = DeckState(), Mode(), Hooks(), files
        self.printer = Printer(output, self.state, self.mode)
        self.diagnostics = Diagnostics(output, strict)
        self.statement: Statement | None = None  # the one that is running
        self.command_names: Collection[str] = ()
        self.reserved_names: Container[str] = ()  # those of the commands that MAD-X has
        self.shared_formulas: dict[str, Cell] = {}  # by their text

    @property
    def position(self) -> Position | None:
        """The place of the statement that is running."""
        return None if self.statement is None else self.statement.position()

    def warn(
        self, text: str, position: Position | None = None, hint: Hint = None, routine: bool = False
    ) -> None:
        """Warn, by default at the present statement. `option, -warn` hides a `routine` warning."""
        if self.mode.muted or (routine and not self.state.options["warn"]):
            return
        position = position or self.position
        assert position is not None
        self.diagnostics.warn(text, position, hint)

    def skip(self, error: DeckError, routine: bool = False) -> None:
        """Give up the present statement, with the error as a warning."""
        self.diagnostics.skipped, self.diagnostics.skip_reason = self.statement, error.text
        self.note_loss()
        self.warn(f"{error.text}; the statement is skipped", error.position, error.hint, routine)

    def note_loss(self) -> None:
        """Tell an open match that the present statement, or a part of it, has no effect."""
        if self.hooks.on_skip is not None and self.statement is not None:
            self.hooks.on_skip(self.statement)

    def read_missing(self, text: str, position: Position, hint: Hint = None) -> float:
        """Return the value of a look-up that has failed, which as in MAD-X is 0."""
        if self.mode.missing_raises:
            raise KeyError(text)
        self.warn(f"{text}, so it reads as 0", position, hint, routine=True)
        return 0.0

    def read_file(self, name: str) -> tuple[str, str]:
        """Return a file's name in messages and its text, for the present statement."""
        assert self.statement is not None
        if origin := self.files.unwritten.get(self.files.path(name)):
            self.warn(f"this run has not written '{name}', because '{origin}' was skipped")
        return self.files.read(name, self.statement.source.name)

    def add_table(self, table: Table) -> None:
        """Make a table readable by its name, in place of any other."""
        if self.mode.trace is not None and not table.differentiable:
            table.loss = self.mode.trace.loss(f"table '{table.name}' carries no derivatives")
        self.state.tables[table.name] = table
        self.state.withheld_tables.pop(table.name, None)
