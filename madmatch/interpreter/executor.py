"""Executes statements: control flow, macros, definitions and commands."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import (
    DeckError,
    ParseError,
    Suggestion,
)
from madmatch.interpreter import definitions
from madmatch.interpreter.assignments import assign
from madmatch.interpreter.commands import Commands
from madmatch.interpreter.context import Context
from madmatch.interpreter.declarations import Declaration
from madmatch.interpreter.files import Files
from madmatch.interpreter.lint import warn_of_text
from madmatch.interpreter.lookups import paste_table_text
from madmatch.interpreter.output import Output
from madmatch.interpreter.recovery import expression_hint, recovered
from madmatch.interpreter.scope import Scope, evaluate_text
from madmatch.lattice.sequence import Sequence
from madmatch.recursion import is_stack_deep, on_new_stack
from madmatch.source import Position, Source
from madmatch.syntax import ast
from madmatch.syntax.macros import Macro
from madmatch.syntax.parser import TOO_DEEP
from madmatch.syntax.reader import Block, Statement, fragment

_PASSES_BEFORE_COMPILING = 100  # of a loop, which by then has taken as long as that does


class Stop(Exception):
    """Ends the run."""


class Return(Exception):
    """Ends the file."""


class _Opening(NamedTuple):
    statement: Statement
    abandon: Callable[[BaseException], None]


class Interpreter(Context):
    def __init__(
        self,
        commands: Commands,
        output: Output,
        strict: bool = False,
        files: Files | None = None,
    ) -> None:
        super().__init__(output, strict, files or Files(Path.cwd()))
        self.commands = self.command_names = commands
        self.reserved_names = commands.of_madx
        self.interrupted = False  # by a Ctrl-C that waits for `allow_interrupt`
        self._open_blocks: dict[str, _Opening] = {}  # by the command that has to close each

    def run(self, text: str, name: str, whole: bool = True) -> None:
        """Run a text, or raise `DeckError`. Unless it is `whole`, it may leave a block open."""
        self.run_pieces([Source.of(name, text)], whole)

    def run_pieces(self, sources: Iterable[Source], whole: bool = True) -> None:
        """Run a text that arrives in pieces."""
        open_before, decided = dict(self._open_blocks), None
        with self._evaluating():
            try:
                for source in sources:
                    self.diagnostics.start_source(source)
                    decided = self.run_block(Block(source), decided, is_file=True)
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
        """Prepare to run a text that no statement has called, and yield its statements."""
        self.diagnostics.start_source(source)
        with self._evaluating():
            yield Block(source)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        with np.errstate(all="ignore"):
            try:
                yield
            finally:
                while self.hooks.afterwards:
                    self.hooks.afterwards.pop(0)()

    def allow_interrupt(self) -> None:
        """Raise a Ctrl-C that has been waiting. Call this when nothing is half done."""
        if self.interrupted:
            self.interrupted = False
            raise KeyboardInterrupt

    @contextmanager
    def deferring_interrupts(self, always: bool = False) -> Iterator[None]:
        """Defer Ctrl-C until no cached value is half updated. A second one does not wait.

        Unless `always`, a program that handles the signal in a way of its own keeps that.
        """

        def interrupt(*_: object) -> None:
            self.allow_interrupt()
            self.interrupted = True

        is_main = threading.current_thread() is threading.main_thread()
        is_free = always or signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not (is_main and is_free):
            yield
            return
        handler = signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
            self.interrupted = False

    def _interrupt(self) -> None:
        self.interrupted = True

    def warn_of_open_blocks(self) -> None:
        for closing, opening in self._open_blocks.items():
            self.warn(f"this block is never closed by '{closing}'", opening.statement.position())

    @contextmanager
    def located_at(self, where: Position) -> Iterator[None]:
        """Give a place to the messages of work that no statement asked for."""
        before = self.statement
        self.statement = statement = Statement(ast.Template(), [], where.source, where.offset)
        try:
            with np.errstate(all="ignore"):
                yield
        except DeckError as error:
            self.diagnostics.locate(error, statement)
            raise
        finally:
            self.statement = before

    def run_block(
        self, block: Block, decided: bool | None = None, is_file: bool = False
    ) -> bool | None:
        """Run the statements in order. `decided` and the result are as in `run_statement`."""
        if is_stack_deep():
            return on_new_stack(lambda: self.run_block(block, decided, is_file), self._interrupt)
        for statement in self._statements_of_file(block) if is_file else block:
            try:
                decided = self.run_statement(statement, decided)
            except BaseException as error:
                if self.hooks.on_unwind is not None:
                    self.hooks.on_unwind(error, block, statement)
                raise
        return decided

    def _statements_of_file(self, file: Block) -> Iterable[Statement]:
        if self.printer.echoes:
            return self.printer.echoed(file)
        if not file.is_long_and_unread:
            return file
        from madmatch.interpreter.lattice_reader import statements_left

        return statements_left(self, file)

    def run_statement(self, written: Statement, decided: bool | None) -> bool | None:
        """Run one statement. `decided` and the result tell if a branch of the `if` has run."""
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
            self.diagnostics.locate(error, statement)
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
        try:
            with self.diagnostics.calls.calling(description, caller, block.stop - block.start):
                self.run_block(block, is_file=is_file)
        finally:
            self.statement = caller

    def _execute(self, statement: Statement) -> None:
        node = statement.node
        if (isinstance(node, ast.Command) and node.may_lack_commas) or (
            isinstance(node, ast.Invalid) and not node.problem and statement.body is None
        ):
            self.statement = statement = recovered(self, statement, self.declaration)
            node = statement.node
        if isinstance(node, ast.Command):
            self._command(statement, node)
        elif isinstance(node, ast.Assignment):
            try:
                assign(self, statement, node)
            except ParseError as fault:
                self.skip(fault)
        elif isinstance(node, ast.MacroDefinition):
            self._define_macro(statement, node)
        elif isinstance(node, ast.LineDefinition):
            definitions.define_line(self, statement, node)
        elif node is TOO_DEEP:
            raise DeckError(TOO_DEEP.problem)
        elif isinstance(node, ast.Invalid):
            error = ParseError(node.problem) if node.problem else statement.unexpected(node.slot)
            error.hint = error.hint or expression_hint(statement, node.slot)
            self.skip(error)

    def _command(self, statement: Statement, node: ast.Command) -> None:
        name = statement.tokens[node.name]
        element, declaration = self.state.machine.elements.get(name), self.declaration(name)
        inner = self.state.machine.beamlines.get(name) if self.state.open_sequence else None
        if isinstance(inner, Sequence):
            definitions.place_sequence(self, statement, node, inner)
        elif element is not None and declaration is None:
            definitions.element_statement(self, statement, node, element)
        elif declaration is not None:
            self.invoke(declaration, statement, node)
        else:
            self._unknown(statement, node)

    def declaration(self, name: str) -> Declaration | None:
        """Find a command, unless an element has taken its name."""
        if name in self.state.machine.elements and (
            self.state.open_sequence or name not in self.reserved_names
        ):
            return None
        return self.commands.get(name)

    def invoke(self, declaration: Declaration, statement: Statement, node: ast.Command) -> None:
        postpone = self.hooks.postpone
        if postpone is None or not postpone(declaration.names[0], statement):
            declaration.invoke(self, statement, node)

    def _unknown(self, statement: Statement, node: ast.Command) -> None:
        name, position = statement.tokens[node.name], statement.position(node.name)
        if node.label is not None or self.state.open_sequence:
            hint = Suggestion(
                name, [*self.state.machine.elements, *self.state.machine.beamlines, "sequence"]
            )
            raise DeckError(f"there is no element or class '{name}'", position, hint)
        hint = Suggestion(name, chain(self.commands, self.state.machine.elements))
        self.skip(ParseError(f"there is no command or element '{name}'", position, hint))

    def _define_macro(self, statement: Statement, node: ast.MacroDefinition) -> None:
        if statement.body is None:
            self.skip(ParseError("a macro needs a body in braces"))
            return
        name = statement.tokens[node.name]
        formals = tuple(statement.tokens[slot] for slot in node.formals)
        known = self.state.macros.get(name)
        if known is None or known.body is not statement.body:
            known = self.state.macros[name] = Macro(name, formals, statement.body)
        if self.hooks.on_macro is not None:
            self.hooks.on_macro(known)

    def _complete(self, template: Statement) -> Statement:
        where = template.position()
        text = paste_table_text(self, template, lambda row: evaluate_text(self, row, where))
        statement, _ = fragment(text, where)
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
            self._loop(statement, body)
            return None
        if node.keyword != "if" and decided is None:
            self.skip(ParseError(f"this '{node.keyword}' follows no 'if'"))
            return None
        if node.keyword != "if" and decided:
            return True
        holds = self.condition_holds(statement)
        if holds:
            self.run_block(body)
        return holds

    def _loop(self, statement: Statement, body: Block) -> None:
        passes = 0
        while self.condition_holds(statement):
            self.allow_interrupt()
            self.run_block(body)
            passes += 1
            if passes == _PASSES_BEFORE_COMPILING:
                from madmatch.interpreter.loops import compile_loop

                if rest := compile_loop(self, self, statement):
                    return rest()
        return None

    def condition_holds(self, statement: Statement) -> bool:
        try:
            return self._holds(statement)
        except DeckError as error:
            self.diagnostics.locate(error, statement)
            raise

    def _holds(self, statement: Statement) -> bool:
        node = statement.node
        assert isinstance(node, ast.Control)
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
        """Return the label of the present command, which must have one."""
        assert self.statement is not None
        node = self.statement.node
        assert isinstance(node, ast.Command)
        if node.label is None:
            name = self.statement.tokens[node.name]
            raise DeckError(f"'{name}' needs a label", hint=f"write name: {name}, …;")
        return self.statement.tokens[node.label]

    def open_block(self, closing: str, abandon: Callable[[BaseException], None]) -> None:
        """Note that the present statement starts a block, which `closing` has to end."""
        assert self.statement is not None
        self._open_blocks[closing] = _Opening(self.statement, abandon)

    @property
    def open_blocks(self) -> list[str]:
        """The names of the commands that have yet to close a block."""
        return list(self._open_blocks)

    def is_open(self, closing: str) -> bool:
        return closing in self._open_blocks

    def close_block(self, closing: str) -> bool:
        if self._open_blocks.pop(closing, None) is None:
            self.skip(DeckError(f"'{closing}' has nothing to end"))
            return False
        return True

    def variable_values(self) -> dict[str, float]:
        """Evaluate every variable. A formula that cannot be evaluated gives NaN."""
        values = {}
        with self.mode.muting():
            for cell in list(self.state.variables.values()):
                try:
                    values[cell.name] = plain(cell.get())
                except (DeckError, RecursionError):
                    values[cell.name] = math.nan
        return values
