"""Runs statements, and holds everything that a deck has defined."""

from __future__ import annotations

import math
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from madmatch.autodiff.dual import Trace, plain
from madmatch.errors import (
    DeckError,
    Hint,
    Message,
    ParseError,
    SkippedResult,
    Suggestion,
    hint_text,
)
from madmatch.expressions.cell import Cell, Record, Value
from madmatch.expressions.compiler import Compiled
from madmatch.expressions.random_numbers import RandomNumbers
from madmatch.expressions.variables import Variables
from madmatch.interpreter import definitions
from madmatch.interpreter.assignments import assign
from madmatch.interpreter.declarations import Declaration
from madmatch.interpreter.files import Files, NotWritten, explained
from madmatch.interpreter.lint import warn_of_text
from madmatch.interpreter.lookups import paste_table_text
from madmatch.interpreter.output import Output, Screen, StyledLine
from madmatch.interpreter.recovery import recovered
from madmatch.interpreter.scope import Deferred, Scope
from madmatch.lattice.machine import Machine
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Sequence
from madmatch.syntax import ast
from madmatch.syntax.ast import Phrase
from madmatch.syntax.macros import Macro
from madmatch.syntax.parser import TOO_DEEP
from madmatch.syntax.reader import Block, Statement, fragment, number
from madmatch.syntax.source import Position, Source
from madmatch.tables.formats import Formats
from madmatch.tables.table import Table

T = TypeVar("T")
DEEPEST_NESTING = 1000  # of macros and called files
MOST_REPEATED = 3_000_000  # characters of macros and files that are open inside themselves
_MOST_OF_A_KIND = 10  # of the warnings at one place that start alike
_NUMBERS = re.compile(r"(?<![\w.])-?[\d.]*\d(?:e[+-]?\d+)?")
_PYTHON_FRAMES = 200_000  # a chain of deferred variables takes a few for each link


class Stop(Exception):
    """Ends the run."""


class Return(Exception):
    """Ends the file."""


class _Opening(NamedTuple):
    statement: Statement
    abandon: Callable[[BaseException], None]


class Interpreter:
    DEFAULT_OPTIONS: ClassVar = {
        "warn": True,
        "echo": True,
        "twiss_print": True,
        "sympl": True,
        "thin_foc": True,
        "thin_cf": False,
        "update_from_parent": False,
        "plot": True,
        "finite_differences": False,
    }

    def __init__(
        self,
        commands: Mapping[str, Declaration],
        output: Output,
        strict: bool = False,
        files: Files | None = None,
    ) -> None:
        self.commands, self.output, self.strict = commands, output, strict
        self.variables = Variables()
        self.machine = Machine()
        self.macros: dict[str, Macro] = {}
        self.beta_blocks: dict[str, Record] = {}
        self.last_match = Record(stop=0.0)  # what `match->…` reads
        self.tables: dict[str, Table] = {}
        self.withheld_tables: dict[str, str] = {}  # and the skipped command that would make each
        self.selections: dict[str, list[Selection]] = {}
        self.options = dict(self.DEFAULT_OPTIONS)
        self.title = "no-title"
        self.formats = Formats()
        self.random = RandomNumbers()
        self.files = files or Files(Path.cwd())
        self.echo_file: Path | None = None
        self.echoes = False  # the input is printed, as far as `option, echo` is on
        self.missing_raises = False  # for a Python program that has asked for that
        self.muted = False  # while something is evaluated that the deck did not ask for
        self.trace: Trace | None = None  # while a match carries derivatives through the deck
        self.open_sequence: Sequence | None = None
        self._open_blocks: dict[str, _Opening] = {}  # by the command that has to close each
        self.on_macro: Callable[[Macro], None] | None = None
        self.on_skip: Callable[[Statement], None] | None = None  # of a statement or a part of it
        self.on_compile: Callable[[Statement, Compiled], None] | None = None
        self.on_unwind: Callable[[BaseException, Block, Statement], None] | None = None
        self.interrupted = False  # by a Ctrl-C that waits for `allow_interrupt`
        self.skipped: Statement | None = None  # the last that was
        self.afterwards: list[Callable[[], None]] = []  # to do once, however the text ends
        self.sources: dict[str, Source] = {}  # the files that have run
        self.frozen: dict[str, tuple[Statement, ast.Slot]] = {}  # attributes that read unset names
        self._open: Counter[str] = Counter()
        self._repeated = 0
        self.statement: Statement | None = None
        self._callers: list[tuple[str, Statement]] = []
        self._warned: dict[tuple[str, tuple[int, int], str], set[str]] = {}
        self._formulas: dict[str, Cell] = {}
        self._states: dict[type, object] = {}

    @property
    def position(self) -> Position | None:
        """Of the present statement."""
        return None if self.statement is None else self.statement.position()

    def state(self, kind: type[T]) -> T:
        """This run's one instance of what a family of commands keeps between statements."""
        if kind not in self._states:
            self._states[kind] = kind()
        return cast(T, self._states[kind])

    def run(self, text: str, name: str, whole: bool = True) -> None:
        """Raises `DeckError`. A text that is not a `whole` deck may leave a block open."""
        self.run_pieces([Source.of(name, text)], whole)

    def run_pieces(self, sources: Iterable[Source], whole: bool = True) -> None:
        """As `run`, for a text that arrives in pieces."""
        open_before, decided = dict(self._open_blocks), None
        with self._evaluating():
            try:
                for source in sources:
                    decided = self.run_block(self._opened(source), decided, is_file=True)
            except (Stop, Return):
                return
            except BaseException as error:
                # So that the text can be mended and run again.
                for closing, opening in list(self._open_blocks.items()):
                    if opening is not open_before.get(closing):
                        self._open_blocks.pop(closing).abandon(error)
                raise
            if whole:
                self.warn_of_open_blocks()

    @contextmanager
    def running(self, source: Source) -> Iterator[Block]:
        """For a text that no statement has called."""
        with self._evaluating():
            yield self._opened(source)

    def _opened(self, source: Source) -> Block:
        self._warned = {kind: v for kind, v in self._warned.items() if kind[0] != source.name}
        self.sources[source.name] = source
        return Block(source)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        with deep_recursion(), np.errstate(all="ignore"):
            try:
                yield
            finally:
                while self.afterwards:
                    self.afterwards.pop(0)()

    def forget_warnings(self) -> None:
        """So that their places warn again."""
        self._warned.clear()

    def allow_interrupt(self) -> None:
        """At a moment when nothing is half done."""
        if self.interrupted:
            self.interrupted = False
            raise KeyboardInterrupt

    def warn_of_open_blocks(self) -> None:
        for closing, opening in self._open_blocks.items():
            self.warn(f"this block is never closed by '{closing}'", opening.statement.position())

    @contextmanager
    def located_at(self, where: Position) -> Iterator[None]:
        """For work that no statement asked for."""
        before = self.statement
        self.statement = statement = Statement(ast.Template(), [], where.source, where.offset)
        try:
            with deep_recursion(), np.errstate(all="ignore"):
                yield
        except DeckError as error:
            self._locate(error, statement)
            raise
        finally:
            self.statement = before

    def run_block(
        self, block: Block, decided: bool | None = None, is_file: bool = False
    ) -> bool | None:
        """`decided` and the result are as for `run_statement`."""
        for statement in self._echoed(block) if is_file and self.echoes else block:
            try:
                decided = self.run_statement(statement, decided)
            except BaseException as error:
                if self.on_unwind is not None:
                    self.on_unwind(error, block, statement)
                raise
        return decided

    def _echoed(self, block: Block) -> Iterator[Statement]:
        """As in MAD-X, a line is printed whole before its first statement runs."""
        text, done = block.source.shown, 0
        for statement in chain(block, [None]):
            end = (
                len(text) if statement is None else text.find("\n", statement.end) + 1 or len(text)
            )
            if end > done and self.options["echo"]:
                self.print(text[done:end].removesuffix("\n"))
            done = max(done, end)
            if statement is not None:
                yield statement

    def run_statement(self, written: Statement, decided: bool | None) -> bool | None:
        """`decided` is whether a branch of the open if-chain has run, and so is the result."""
        self.statement = statement = written
        if self.interrupted:
            self.allow_interrupt()
        try:
            if not (written.ended and written.source.text.isascii()):
                warn_of_text(self, written)
            if isinstance(written.node, ast.Template):
                self.statement = statement = self._complete(written)
            if isinstance(statement.node, ast.Control):
                return self._control(statement, statement.node, decided)
            self._execute(statement)
        except DeckError as error:
            self._locate(error, statement)
            raise
        except (OverflowError, ZeroDivisionError):
            text = "a number here is too large, too small or not finite"
            raise DeckError(text, statement.position()) from None
        except RecursionError:
            raise DeckError("this is nested too deeply to evaluate", statement.position()) from None
        return None

    def run_nested(self, block: Block, description: str, is_file: bool = False) -> None:
        """Run a macro or a called file for the present statement."""
        caller = self.statement
        assert caller is not None
        if len(self._callers) >= DEEPEST_NESTING:
            raise DeckError(
                f"macros and files are nested over {DEEPEST_NESTING} deep",
                hint="does the recursion end?",
            )
        repeated = (block.stop - block.start) * bool(self._open[description])
        if self._repeated + repeated > MOST_REPEATED:
            text = f"{description} has recursed through over {MOST_REPEATED:,} characters"
            raise DeckError(text, hint="does the recursion end?")
        self._callers.append((description, caller))
        self._open[description] += 1
        self._repeated += repeated
        try:
            self.run_block(block, is_file=is_file)
        finally:
            self._open[description] -= 1
            self._repeated -= repeated
            self._callers.pop()
            self.statement = caller

    def _execute(self, statement: Statement) -> None:
        node = statement.node
        if (isinstance(node, ast.Command) and node.may_lack_commas) or (
            isinstance(node, ast.Invalid) and not node.problem and statement.body is None
        ):
            self.statement = statement = recovered(self, statement)
            node = statement.node
        if isinstance(node, ast.Command):
            self._command(statement, node)
        elif isinstance(node, ast.Assignment):
            try:
                assign(self, statement, node)
            except ParseError as error:
                self.skip(error)
        elif isinstance(node, ast.MacroDefinition):
            self._define_macro(statement, node)
        elif isinstance(node, ast.LineDefinition):
            definitions.define_line(self, statement, node)
        elif node is TOO_DEEP:
            raise DeckError(TOO_DEEP.problem)
        elif isinstance(node, ast.Invalid):
            self.skip(ParseError(node.problem) if node.problem else statement.unexpected(node.slot))

    def _command(self, statement: Statement, node: ast.Command) -> None:
        name = statement.tokens[node.name]
        element, declaration = self.machine.elements.get(name), self.declaration(name)
        inner = self.machine.beamlines.get(name) if self.open_sequence else None
        if isinstance(inner, Sequence):
            definitions.place_sequence(self, statement, node, inner)
        elif element is not None and declaration is None:
            definitions.element_statement(self, statement, node, element)
        elif declaration is not None:
            self.invoke(declaration, statement, node)
        else:
            self._unknown(statement, node)

    def declaration(self, name: str) -> Declaration | None:
        """Of the command, unless an element has taken its name."""
        found = self.commands.get(name)
        is_taken = name in self.machine.elements and (
            not (found and found.in_madx) or self.open_sequence
        )
        return None if is_taken else found

    def invoke(self, declaration: Declaration, statement: Statement, node: ast.Command) -> None:
        declaration.invoke(self, statement, node)

    def _unknown(self, statement: Statement, node: ast.Command) -> None:
        name, position = statement.tokens[node.name], statement.position(node.name)
        if node.label is not None or self.open_sequence:
            hint = Suggestion(name, [*self.machine.elements, *self.machine.beamlines, "sequence"])
            raise DeckError(f"there is no element or class '{name}'", position, hint)
        hint = Suggestion(name, chain(self.commands, self.machine.elements))
        self.skip(ParseError(f"there is no command or element '{name}'", position, hint))

    def _define_macro(self, statement: Statement, node: ast.MacroDefinition) -> None:
        if statement.body is None:
            self.skip(ParseError("a macro needs a body in braces"))
            return
        name = statement.tokens[node.name]
        formals = tuple(statement.tokens[slot] for slot in node.formals)
        known = self.macros.get(name)
        if known is None or known.body is not statement.body:
            known = self.macros[name] = Macro(name, formals, statement.body)
        if self.on_macro is not None:
            self.on_macro(known)

    def _complete(self, template: Statement) -> Statement:
        statement, _ = fragment(paste_table_text(self, template), template.position())
        statement.body = template.body
        return statement

    def _control(
        self, statement: Statement, node: ast.Control, decided: bool | None
    ) -> bool | None:
        body = statement.body
        if body is None:
            self.skip(ParseError(f"'{node.keyword}' needs a block in braces"))
            return None
        if node.keyword == "while":
            while self._holds(statement, node):
                self.allow_interrupt()
                self.run_block(body)
            return None
        if node.keyword != "if" and decided is None:
            self.skip(ParseError(f"this '{node.keyword}' follows no 'if'"))
            return None
        if node.keyword != "if" and decided:
            return True
        holds = self._holds(statement, node)
        if holds:
            self.run_block(body)
        return holds

    def _holds(self, statement: Statement, node: ast.Control) -> bool:
        if node.condition is None:
            return True
        self.statement, scope = statement, Scope(self, statement)
        compiled = scope.compile(node.condition)
        if not compiled.is_comparison:
            position = statement.position(node.condition.start, node.condition.stop)
            self.warn(
                "a condition with no comparison is false, as in MAD-X", position, "add '<> 0'"
            )
            return False
        return bool(plain(compiled.code(statement.tokens, scope)))

    def label(self) -> str:
        """Of the present command, which needs one."""
        assert self.statement is not None
        node = self.statement.node
        assert isinstance(node, ast.Command)
        if node.label is None:
            name = self.statement.tokens[node.name]
            raise DeckError(f"'{name}' needs a label", hint=f"write name: {name}, …;")
        return self.statement.tokens[node.label]

    def open_block(self, closing: str, abandon: Callable[[BaseException], None]) -> None:
        """The present statement starts a block that the command `closing` has to end."""
        assert self.statement is not None
        self._open_blocks[closing] = _Opening(self.statement, abandon)

    @property
    def open_blocks(self) -> list[str]:
        """The commands that have to close them."""
        return list(self._open_blocks)

    def is_open(self, closing: str) -> bool:
        return closing in self._open_blocks

    def close_block(self, closing: str) -> bool:
        if self._open_blocks.pop(closing, None) is None:
            self.skip(DeckError(f"'{closing}' has nothing to end"))
            return False
        return True

    def shared_formula(self, statement: Statement, phrase: Phrase) -> Value:
        """The one cell for all attributes with this formula, or the number if it is no more."""
        text = " ".join(statement.tokens[phrase.start : phrase.stop])
        cell = self._formulas.get(text)
        if cell is None:
            if len(phrase.shape) == 1 and "0" <= text[0] <= "9":
                return number(text)
            cell = self._formulas[text] = Cell(text, formula=Deferred(self, statement, phrase))
        return cell

    def evaluate_text(self, text: str, where: Position) -> float:
        statement, phrase = fragment(text, where)
        if not phrase.shape:
            raise ParseError("an expression is missing", where)
        return float(Scope(self, statement).evaluate(phrase))

    def define_text(self, name: str, text: str) -> None:
        """As `name := text;` at the present statement."""
        assert self.statement is not None
        if name not in self.variables.constants:
            self.variables[name].define(Deferred(self, *fragment(text, self.statement.position())))

    def variable_values(self) -> dict[str, float]:
        """Every variable as it is now; NaN for a formula that cannot be evaluated."""
        values = {}
        with self.muting(), deep_recursion():
            for cell in list(self.variables.values()):
                try:
                    values[cell.name] = plain(cell.get())
                except (DeckError, RecursionError):
                    values[cell.name] = math.nan
        return values

    def table(self, name: str, missing: type[DeckError] = DeckError) -> Table:
        if name in self.withheld_tables:
            origin = self.withheld_tables[name]
            raise SkippedResult(f"table '{name}'", origin)
        if name not in self.tables:
            raise missing(f"there is no table '{name}'", hint=Suggestion(name, self.tables))
        return self.tables[name]

    def read_file(self, name: str) -> tuple[str, str]:
        """As `Files.read`, for the present statement."""
        assert self.statement is not None
        if origin := self.files.unwritten.get(self.files.path(name)):
            self.warn(f"this run has not written '{name}', because '{origin}' was skipped")
        return self.files.read(name, self.statement.source.name)

    def add_table(self, table: Table) -> None:
        if self.trace is not None and not table.differentiable:
            table.loss = self.trace.loss(f"table '{table.name}' carries no derivatives")
        self.tables[table.name] = table
        self.withheld_tables.pop(table.name, None)

    def print(self, text: str) -> None:
        if self.muted:
            return
        if self.echo_file is None:
            self.output.print(text)
            return
        with (
            explained("write", self.echo_file.name, NotWritten),
            self.echo_file.open("a", encoding="utf-8") as file,
        ):
            file.write(text + "\n")

    def report(self, lines: Iterable[StyledLine]) -> None:
        if self.echo_file is not None:
            self.print("\n".join(line.text for line in lines))
        elif not self.muted:
            self.output.report(lines)

    def show(self, lines: Iterable[StyledLine]) -> None:
        """As `report`, for what the deck asked to see, and `--quiet` leaves in."""
        if self.echo_file is None and not self.muted and isinstance(self.output, Screen):
            self.output.show(lines)
        else:
            self.print("\n".join(line.text for line in lines))

    @contextmanager
    def muting(self) -> Iterator[None]:
        was, self.muted = self.muted, True
        try:
            yield
        finally:
            self.muted = was

    def skip(self, error: DeckError, routine: bool = False) -> None:
        self.skipped = self.statement
        self.note_loss()
        self.warn(f"{error.text}; the statement is skipped", error.position, error.hint, routine)

    def read_missing(self, text: str, position: Position, hint: Hint = None) -> float:
        """As in MAD-X, what a look-up does not find is 0."""
        if self.missing_raises:
            raise KeyError(text)
        self.warn(f"{text}, so it reads as 0", position, hint, routine=True)
        return 0.0

    def note_loss(self) -> None:
        """The present statement, or a part of it, has no effect."""
        if self.on_skip is not None and self.statement is not None:
            self.on_skip(self.statement)

    def warn(
        self,
        text: str,
        position: Position | None = None,
        hint: Hint = None,
        routine: bool = False,
    ) -> None:
        """Each warning once for its place. `option, -warn` turns the `routine` ones off."""
        if self.muted or (routine and not self.options["warn"]):
            return
        if position is None:
            assert self.statement is not None
            position = self.statement.position()
        # A loop would repeat a warning without end, with other numbers or names in it.
        kind = (position.source.name, position.line_and_column, text.partition("'")[0][:20])
        given, wording = self._warned.setdefault(kind, set()), _NUMBERS.sub("0", text)
        if wording in given or len(given) >= _MOST_OF_A_KIND:
            return
        given.add(wording)
        if self.strict:
            raise DeckError(text, position, hint)
        self.output.warn(
            Message("warning", text, position, hint_text(hint), self._caller_positions())
        )

    def _locate(self, error: DeckError, statement: Statement) -> None:
        if error.position is None:
            error.position = statement.position()
        if error.callers is None:
            error.callers = self._caller_positions()

    def _caller_positions(self) -> tuple[tuple[str, Position], ...]:
        return tuple(
            (description, caller.position()) for description, caller in reversed(self._callers)
        )


@contextmanager
def deep_recursion() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _PYTHON_FRAMES))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
