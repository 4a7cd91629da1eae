"""Walks through a deck as the interpreter would, but computes no optics and changes no file.

Definitions, assignments and the few commands that later statements depend on do run. Of the other
commands only the attributes are read. Every branch is walked, whatever its condition, and so is
each distinct expansion of a macro. A fault is noted, and the walk goes on.
"""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np

from madmatch.check.findings import Findings
from madmatch.check.names import Names
from madmatch.errors import DeckError, Hint, ParseError, Suggestion
from madmatch.expressions.cell import CircularDefinition
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import Declaration
from madmatch.interpreter.executor import Return, Stop
from madmatch.interpreter.files import Files
from madmatch.interpreter.lint import warn_of_text
from madmatch.interpreter.scope import Deferred
from madmatch.modules import COMMANDS
from madmatch.source import Position, Source
from madmatch.syntax import ast
from madmatch.syntax.reader import Block, Statement

_UNDEFINED = tuple(f"there is no {what}" for what in ("element", "sequence", "macro", "beta0"))
_MADE_BY_A_RUN = re.compile(r"^#|\$|\.\.|_p_$|^drift_|_de[nx]$|_mke[nx]$")  # element names
_STEPS_OF_A_LOOP = 5000  # statements after its first pass
_RECURSIONS_WALKED = 20
_EXPANSIONS_WALKED = 2000  # of each macro


class Walker(Checker):
    def __init__(self, files: Files) -> None:
        self.findings, self.names = Findings(), Names()
        super().__init__(COMMANDS, self.findings, files=files)
        self.hooks.on_compile = self.names.note_reading
        self._steps = 0
        self._doubt = 0  # how many conditions the present statement stands under
        self._walked: dict[Block, set[Block]] = {}  # the expansions of each macro's body
        self._open_files: list[str] = []
        self._written: set[str] = set()  # files
        self._closing = {declaration.closed_by for declaration in COMMANDS.values()}

    def walk(self, text: str, name: str) -> None:
        self._open_files.append(name)
        with np.errstate(all="ignore"):
            with suppress(Stop, Return):
                self.run_block(Block(Source.of(name, text)))
            self._find_circles()
            for macro in list(self.state.macros.values()):
                if macro.body not in self._walked:
                    self._read_syntax(macro.body)
        self.warn_of_open_blocks()
        self.names.report(self)

    def run_block(self, block: Block, decided: bool | None = None, is_file: bool = False) -> None:
        after_if = False
        for statement in block:
            self.statement, node = statement, statement.node
            self._steps += 1
            try:
                warn_of_text(self, statement)
                if isinstance(node, ast.Control):
                    self._branch(statement, node, after_if)
                elif isinstance(node, ast.Template):
                    self._walk_body(statement)  # the rest is not known before a table is
                else:
                    self._execute(statement)
            except DeckError as error:
                self._note(error, statement)
            except (OverflowError, ZeroDivisionError, RecursionError):
                pass  # values here are not those of a run
            after_if = isinstance(node, ast.Template) or (
                isinstance(node, ast.Control) and node.keyword in ("if", "elseif")
            )

    def _branch(self, statement: Statement, node: ast.Control, after_if: bool) -> None:
        try:
            if statement.body is None:
                raise ParseError(f"'{node.keyword}' needs a block in braces")
            if node.keyword.startswith("else") and not after_if:
                raise ParseError(f"this '{node.keyword}' follows no 'if'")
            self._holds(statement, node)
        except DeckError as error:
            self._note(error, statement)
        self._walk_body(statement)
        # A loop may build names from its counter.
        last_step = self._steps + _STEPS_OF_A_LOOP
        with suppress(DeckError):
            while (
                node.keyword == "while" and self._steps < last_step and self._holds(statement, node)
            ):
                self._steps += 1
                self._walk_body(statement)

    def _walk_body(self, statement: Statement) -> None:
        if statement.body is not None:
            self._doubt += 1
            try:
                with suppress(Stop, Return):
                    self.run_block(statement.body)
            finally:
                self._doubt -= 1

    def _read_syntax(self, block: Block) -> None:
        """Check only the syntax of a macro that nothing runs, where any name may be a formal."""
        for statement in block:
            if isinstance(statement.node, ast.Invalid):
                self.statement = statement
                with suppress(DeckError):
                    self._execute(statement)
            elif statement.body is not None:
                self._read_syntax(statement.body)

    def _find_circles(self) -> None:
        for cell in list(self.state.variables.values()):
            try:
                cell.get()
            except CircularDefinition as error:
                assert isinstance(cell.formula, Deferred)
                self._note(error, cell.formula.statement)
                cell.set(0.0)  # so that the circle is reported once
            except (DeckError, RecursionError):
                pass

    def _note(self, error: DeckError, statement: Statement) -> None:
        self.diagnostics.locate(error, statement)
        message = error.message
        if self.names.may_be_set_elsewhere and error.text.startswith(_UNDEFINED):
            message = message._replace(
                severity="warning", hint="a file that was not read may define it"
            )
        self.findings.warn(message)

    def skip(self, error: DeckError, routine: bool = False) -> None:
        assert self.statement is not None
        if isinstance(node := self.statement.node, ast.Assignment):
            self.state.variables[
                self.statement.tokens[node.name]
            ].unset = False  # one fault is enough
        if not routine:
            self._note(error, self.statement)

    def warn(
        self, text: str, position: Position | None = None, hint: Hint = None, routine: bool = False
    ) -> None:
        # The routine ones are mostly of tables and blocks that only a run fills.
        if not routine:
            super().warn(text, position, hint)

    def _unknown(self, statement: Statement, node: ast.Command) -> None:
        if ".." in statement.tokens[node.name]:
            return  # a slice, which `makethin` will have made
        if node.label is not None:  # so that its uses are no further faults
            self.state.machine.define_element(
                statement.tokens[node.label], self.state.machine.elements["sbend"]
            )
        super()._unknown(statement, node)

    def invoke(self, declaration: Declaration, statement: Statement, node: ast.Command) -> None:
        if declaration.runs_in_check:
            declaration.invoke(self, statement, node)
            return
        if declaration.only_draws:
            try:
                declaration.arguments(self, statement, node)
            except DeckError as error:
                self.warn(f"{error.text}; the statement is skipped", error.position, error.hint)
            return
        self._follow_blocks(declaration)
        items, keywords = declaration.arguments(self, statement, node)
        declaration.require(keywords, statement, node)
        for item in items if declaration.extra else ():
            for entry in item.entries():
                entry.live()
        if declaration.check is not None:
            declaration.check(self, *items, **keywords)
        for parameter in declaration.parameters.values():
            given = keywords.get(parameter.keyword) or []
            for value in filter(None, given if isinstance(given, list) else [given]):
                self._check_role(parameter.role, value)

    def _follow_blocks(self, declaration: Declaration) -> None:
        name, closing = declaration.names[0], declaration.closed_by
        if closing is not None:
            if closing == f"end{name}" and self.is_open(closing):
                self.warn(f"the {name} above has no '{closing}' yet")
            self.open_block(closing, lambda _: None)
        elif name in self._closing:
            self.close_block(name)

    def _check_role(self, role: str, value: Any) -> None:
        """Look up what an attribute names, or note the file that it would create."""
        machine, blocks = self.state.machine, self.state.beta_blocks
        if role == "output":
            self._written.add(value)
        elif role == "sequence":
            machine.beamline(value)
        elif role == "beta0" and value not in blocks:
            raise DeckError(f"there is no beta0 block '{value}'", hint=Suggestion(value, blocks))
        for name in (place.name for place in value) if role == "range" else ():
            known = name in machine.elements or name in machine.beamlines
            if not (known or _MADE_BY_A_RUN.search(name)):
                self.warn(f"there is no element '{name}'", hint=Suggestion(name, machine.elements))

    def note_varied(self, name: Argument) -> None:
        self.names.note_varied(self, name)

    def text_of(self, file: str) -> tuple[str, str] | None:
        try:
            return self.read_file(file)
        except DeckError as error:
            self.names.may_be_set_elsewhere = True
            if file not in self._written and not self.has_run_shell:
                raise
            if file not in self._written:
                self.warn(error.text, hint="a 'system' command above may make it")
            return None

    def walk_macro(self, description: str, body: Block, expansion: Block) -> None:
        walked = self._walked.setdefault(body, set())
        # No condition ends a recursion here, since every branch is walked.
        has_room = (
            len(walked) < _EXPANSIONS_WALKED
            and self.diagnostics.calls.depths[description] < _RECURSIONS_WALKED
        )
        if expansion not in walked and has_room:
            walked.add(expansion)
            self.run_nested(expansion, description)

    def walk_file(self, name: str, text: str) -> None:
        if name in self._open_files:
            if self._doubt:
                return
            raise DeckError(f"'{name}' calls itself without end")
        self._open_files.append(name)
        try:
            with suppress(Return):
                self.run_nested(Block(Source.of(name, text)), f"file '{name}'")
        finally:
            self._open_files.pop()
