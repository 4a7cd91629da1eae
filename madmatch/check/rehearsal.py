"""What a check does in place of each command."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

from madmatch.errors import DeckError, ParseError, Suggestion
from madmatch.expressions.cell import Record
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import Declaration
from madmatch.lattice.sequence import Line
from madmatch.matching.methods import named
from madmatch.matching.problem import InvalidProblem
from madmatch.matching.settings import checked
from madmatch.modules.control.flow import macro_call
from madmatch.modules.plot.commands import Drawing
from madmatch.modules.sequence.makethin import check_style
from madmatch.modules.unsupported import UNSUPPORTED
from madmatch.physics.optics.solution import COLUMNS, SUMMARY
from madmatch.syntax import ast, parser
from madmatch.syntax.reader import Statement

if TYPE_CHECKING:
    from madmatch.check.walker import Walker

_Keywords: TypeAlias = dict[str, Any]
_HARMLESS = frozenset("sequence endsequence beam beta0 option create chdir stop return".split())
_READING = ("call", "readtable", "removefile", "renamefile", "copyfile")
_WRITTEN = ("to", "echo", "knobfile", "jacfile", "sectorfile")
_ON_SEQUENCES = ("twiss", "match", "constraint", "global", "seqedit", "makethin", "save")
_MADE_BY_A_RUN = re.compile(r"^#|\$|\.\.|_p_$|^drift_|_de[nx]$|_mke[nx]$")
_BLOCKS = {"match": "endmatch", "reopen": "endmatch", "seqedit": "endedit"}


class Rehearsal:
    def __init__(self, walker: Walker) -> None:
        self._run = walker
        self._made: set[str] = set()  # files that the deck writes
        self._has_shell = False
        self._items: list[Argument] = []  # of the present command
        self._stand_ins: dict[str, Callable[[_Keywords], object]] = {
            "call": self._call,
            "readtable": self._read_table,
            "system": self._system,
            "exec": self._execute,
            "use_macro": lambda given: self._walk_macro(given["name"].unquoted()),
            "value": self._value,
            "use": self._use,
            "extract": self._extract,
            "install": self._install,
            "savebeta": lambda given: walker.state.beta_blocks.setdefault(
                given.get("label", ""), Record()
            ),
            "match": self._match,
            "vary": lambda given: walker.names.note_varied(walker, given["name"]),
            "constraint": self._constraint,
            "objective": lambda given: given["expr"].unquoted().live(),
            "tradeoff": lambda given: "cost" in given and given["cost"].unquoted().live(),
            "optimize": self._optimize,
            "undo": lambda _: walker.is_open("endmatch") and walker.close_block("endmatch"),
            "makeknob": lambda given: self._set([given["name"]]),
            "add2expr": self._add_to_expression,
            **{f"setvars{kind}": self._set_variables for kind in ("", "_lin", "_knob", "_const")},
        }

    def perform(self, declaration: Declaration, statement: Statement, node: ast.Command) -> None:
        run, name = self._run, declaration.names[0]
        if name in _HARMLESS or declaration in UNSUPPORTED:
            declaration.invoke(run, statement, node)
            return
        if isinstance(declaration, Drawing):
            try:
                declaration.arguments(run, statement, node)
            except DeckError as error:
                run.warn(f"{error.text}; the statement is skipped", error.position, error.hint)
            return
        if name in _BLOCKS:
            if name == "match" and run.is_open("endmatch"):
                run.warn("the match above has no 'endmatch' yet")
            run.open_block(_BLOCKS[name], lambda _: None)
        elif name in _BLOCKS.values():
            run.hooks.on_macro = None
            run.close_block(name)
        self._items, keywords = declaration.arguments(run, statement, node)
        declaration.require(keywords, statement, node)
        written = _WRITTEN + ("file",) * (name not in _READING)
        self._made.update(keywords[key] for key in written if key in keywords)
        if name == "renamefile" and "name" in keywords:
            self._made.add(keywords["name"])
        for given in self._items if declaration.extra or name == "weight" else ():
            for entry in given.entries():
                entry.live()
        if name in self._stand_ins:
            self._stand_ins[name](keywords)
        self._look_up_names(name, keywords)

    def _set(self, names: Iterable[str]) -> None:
        for name in names:
            self._run.state.variables[name].unset = False

    def _text_of(self, file: str) -> tuple[str, str] | None:
        """None for a file that the run itself may make."""
        try:
            return self._run.read_file(file)
        except DeckError as error:
            self._run.names.may_be_set_elsewhere = True
            if file not in self._made and not self._has_shell:
                raise
            if file not in self._made:
                self._run.warn(error.text, hint="a 'system' command above may make it")
            return None

    def _call(self, given: _Keywords) -> None:
        if found := self._text_of(given["file"]):
            self._run.walk_file(*found)

    def _read_table(self, given: _Keywords) -> None:
        if self._text_of(given["file"]):
            self._run.commands["readtable"].function(self._run, **given)

    def _system(self, given: _Keywords) -> None:
        self._has_shell = True
        if self._run.files.confined_to is not None:
            raise DeckError("--safe forbids 'system'")

    def _execute(self, given: _Keywords) -> None:
        if len(self._items) != 1:
            raise DeckError("'exec' takes one macro", hint="write exec, name(arguments);")
        self._walk_macro(self._items[0])

    def _walk_macro(self, call: Argument) -> None:
        description, expansion = macro_call(self._run, call)
        self._run.walk_macro(description, self._run.state.macros[call.tokens[0]].body, expansion)

    def _value(self, given: _Keywords) -> None:
        for expression in self._items:
            try:
                expression.live()
            except ParseError as error:
                self._run.warn(f"{error.text}; this value is skipped", error.position, error.hint)

    def _use(self, given: _Keywords) -> None:
        if name := given.get("sequence") or given.get("period"):
            machine = self._run.state.machine
            if isinstance(machine.beamline(name), Line):
                machine.layout(name)  # a sequence may not fit together with the values here

    def _look_up_names(self, command: str, given: _Keywords) -> None:
        run, machine = self._run, self._run.state.machine

        def listed(key: str) -> list[Any]:
            found = given.get(key) or []
            return found if isinstance(found, list) else [found]

        for name in filter(None, listed("sequence")) if command in _ON_SEQUENCES else ():
            machine.beamline(name)
        for name in listed("beta0"):
            if name not in run.state.beta_blocks:
                raise DeckError(
                    f"there is no beta0 block '{name}'",
                    hint=Suggestion(name, run.state.beta_blocks),
                )
        for place in (place.name for span in listed("range") for place in span):
            known = place in machine.elements or place in machine.beamlines
            if command != "select" and not (known or _MADE_BY_A_RUN.search(place)):
                run.warn(f"there is no element '{place}'", hint=Suggestion(place, machine.elements))
        if command == "makethin":
            check_style(given.get("style", "teapot"))

    def _extract(self, given: _Keywords) -> None:
        machine = self._run.state.machine
        machine.beamlines[given["newname"]] = machine.beamline(given["sequence"])

    def _install(self, given: _Keywords) -> None:
        given["at"].live()
        machine = self._run.state.machine
        parent = machine.elements.get(given.get("class_", ""))
        if parent is not None and given["element"] not in machine.elements:
            machine.define_element(given["element"], parent)

    def _match(self, given: _Keywords) -> None:
        run = self._run
        self._set(["tar"])
        if given.get("use_macro"):
            run.hooks.on_macro = lambda macro: run.walk_macro(
                f"macro '{macro.name}'", macro.body, macro.body
            )

    def _constraint(self, given: _Keywords) -> None:
        if "expr" in given:
            expr = given["expr"].unquoted()
            left, _, right = expr.parsed(parser.relation)
            for side in (left, right):
                expr.part(side).live()

    def _optimize(self, given: _Keywords) -> None:
        try:
            checked({key: value for key, value in given.items() if key not in ("lower", "upper")})
            for key in given.keys() & {"method", "submethod"}:
                named(given[key], key)
        except InvalidProblem as error:
            raise DeckError(error.text, hint=error.hint) from None

    def _add_to_expression(self, given: _Keywords) -> None:
        given["expr"].unquoted().live()
        self._set([given["var"]])

    def _set_variables(self, given: _Keywords) -> None:
        table = self._run.state.tables.get(given["table"])
        self._set([*COLUMNS, *SUMMARY] if table is None else table.columns)
