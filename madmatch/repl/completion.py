"""Offers the names that fit where the cursor is."""

from __future__ import annotations

import heapq
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from madmatch.autodiff.dual import plain
from madmatch.expressions.functions import FUNCTIONS
from madmatch.interpreter.declarations import Declaration
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.beam import PARTICLES
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.matching.methods import METHODS
from madmatch.modules.match.block import Matches
from madmatch.physics.optics.solution import COLUMNS, SUMMARY
from madmatch.source import QUOTED, clean
from madmatch.syntax.grammar import grammar

_MOST = 1000
_WORD = re.compile(r"[a-z_][\w.$%]*$|$")
_CLOSED_QUOTES = re.compile(QUOTED)
_FILE = re.compile(r"""(\w+)\s*=\s*(?:["']([^"'\n]*)|([^\s"',;]*))$""")
_STATEMENT_END = re.compile(r";|(?:\)|else|macro\s*=?)\s*\{|\}(?!\s*,)")
_OF_ELEMENTS = "range place element class from start by to refpos".split()
_FLAGS = "twiss survey error makethin seqedit save sectormap interpolate".split()


class NameCompleter(Completer):
    def __init__(self, run: Interpreter) -> None:
        self._run = run

    def get_completions(self, document: Document, _: CompleteEvent) -> Iterator[Completion]:
        typed = document.text_before_cursor
        text = _CLOSED_QUOTES.sub(lambda found: "0" * len(found[0]), clean(typed))
        if typed[-1:].strip() and not text[-1:].strip():  # in a comment
            return
        text = _STATEMENT_END.split(text)[-1]
        if (file := _FILE.search(text)) and self._takes_file(text, file[1]):
            length = len(file[2] or file[3] or "")
            yield from self._files(typed[len(typed) - length :], is_quoted=file[2] is not None)
            return
        if '"' in text:  # in a string
            return
        word = next(_WORD.finditer(text))[0]
        tokens = grammar().token.findall(text[: len(text) - len(word)].rstrip())
        fitting = {name for name in self._candidates(tokens) if name.startswith(word)}
        for name in heapq.nsmallest(_MOST, fitting):
            yield Completion(name, -len(word), display_meta=self._remark(name))

    def _declaration(self, tokens: list[str]) -> Declaration | None:
        return self._run.declaration(
            tokens[2] if tokens[1:2] == [":"] and tokens[2:] else tokens[0]
        )

    def _takes_file(self, text: str, attribute: str) -> bool:
        declaration = self._declaration(grammar().token.findall(text))
        parameter = None if declaration is None else declaration.parameters.get(attribute)
        # A command that locates its own faults, as `plot` does, takes its file unread.
        return parameter is not None and "file" in (parameter.kind, attribute)

    def _files(self, typed: str, is_quoted: bool) -> Iterator[Completion]:
        """Complete a file name, always in quotes, which keep capitals and blanks."""
        folder, start = os.path.split(typed)
        try:
            entries = sorted(os.scandir(self._run.files.path(folder)), key=lambda each: each.name)
        except (OSError, ValueError):
            return
        for entry in entries:
            if entry.name.startswith(start) and (start or not entry.name.startswith(".")):
                shown = entry.name + "/" * os.path.isdir(entry)
                text = '"' * (not is_quoted) + os.path.join(folder, shown)
                yield Completion(text + '"' * (not text.endswith("/")), -len(typed), shown)

    def _candidates(self, tokens: list[str]) -> Iterable[str]:
        run, machine = self._run, self._run.state.machine
        if not tokens:
            return chain(run.commands, ("if", "else", "elseif", "while"), self._terms())
        if tokens[-1] == "->":
            return self._attributes_of(tokens[-2] if tokens[1:] else "")
        if tokens[1:] == [":"]:
            return chain(machine.elements, ("line", "macro", "sequence", "beta0"))
        if (call := _open_call(tokens)) is not None:
            if call[:1] not in (["table"], ["tabindex"], ["tabstring"]):
                return self._terms()
            rows = machine.elements if len(call) == 4 and call[2] != "summ" else ()
            return chain(self._columns(call[2]), rows) if call[2:] else run.state.tables
        start = max((index + 1 for index, token in enumerate(tokens) if token == ","), default=0)
        declaration, argument = self._declaration(tokens), tokens[start:]
        if declaration is None:
            holder = tokens[2] if tokens[1:2] == [":"] else tokens[0]
            if holder in machine.elements and not argument:
                return (f"{name}=" for name in self._attributes_of(holder))
            return self._terms()
        if not argument or len(tokens) == 1:
            return self._arguments(declaration, tokens)
        return self._values(declaration, argument[0] if start else argument[1], tokens)

    def _terms(self) -> Iterable[str]:
        run = self._run
        functions = (f"{name}(" for name in (*FUNCTIONS, "table", "mismatch"))
        return chain(
            run.state.variables, run.state.machine.elements, run.state.beta_blocks, functions
        )

    def _attributes_of(self, owner: str) -> Iterable[str]:
        run = self._run
        if owner in run.state.machine.elements:
            return run.state.machine.elements[owner].type.attributes
        if owner == "beam":
            return run.state.machine.beam(None).values
        return run.state.last_match if owner == "match" else run.state.beta_blocks.get(owner, ())

    def _columns(self, table: str) -> Iterable[str]:
        if table in self._run.state.tables:
            return self._run.state.tables[table].columns
        return SUMMARY if table == "summ" else ("name", *COLUMNS)

    def _table_in(self, tokens: list[str]) -> str:
        return next((token for token in tokens[1:] if token in self._run.state.tables), "twiss")

    def _arguments(self, command: Declaration, tokens: list[str]) -> Iterator[str]:
        yield from (name + "=" * (not p.is_flag) for name, p in command.parameters.items())
        yield from (f"{name}=" for name in command.extra)
        yield from self._items(command.names[0], tokens)
        last = max((index for index, token in enumerate(tokens) if token == "="), default=1)
        if (listing := command.parameters.get(tokens[last - 1])) and listing.is_list:
            yield from self._values(command, tokens[last - 1], tokens)

    def _items(self, command: str, tokens: list[str]) -> Iterable[str]:
        run = self._run
        match command:
            case "help":
                return chain(run.commands, ELEMENT_TYPES)
            case "explain" | "show":
                machine = run.state.machine
                return chain(
                    run.state.variables, machine.elements, machine.beamlines, run.state.macros
                )
            case "value":
                return self._terms()
            case "exec":
                return run.state.macros
            case "option":
                return chain(run.state.options, ["rbarc"])
            case "view":
                return self._columns(self._table_in(tokens)) if tokens[2:] else run.state.tables
            case "enable" | "disable" if block := run.state.of(Matches).block:
                constraints = [goal.constraint for group in block.groups for goal in group.goals()]
                return chain(block.knobs, (word for each in constraints for word in each[:2]))
        return ()

    def _values(self, command: Declaration, attribute: str, tokens: list[str]) -> Iterable[str]:
        run = self._run
        if attribute in _OF_ELEMENTS and attribute in command.parameters:
            elements = run.state.machine.elements
            return elements if attribute == "class" else elements.keys() - ELEMENT_TYPES.keys()
        if attribute == "column" or attribute[1:5] == "axis":
            return self._columns(self._table_in(tokens))
        if (command.names[0], attribute) == ("use_macro", "name"):
            return run.state.macros
        named: dict[str, Iterable[str]] = {
            **dict.fromkeys(("sequence", "period"), run.state.machine.beamlines),
            **dict.fromkeys(("method", "submethod"), map(str.lower, METHODS)),
            "table": run.state.tables,
            "beta0": run.state.beta_blocks,
            "particle": PARTICLES,
            "flag": chain(_FLAGS, run.state.tables),
        }
        return named.get(attribute, self._terms())

    def _remark(self, name: str) -> str:
        """Return the note shown beside a completion, without evaluating anything."""
        run = self._run
        if cell := run.state.variables.get(name):
            return f":= {cell.formula.text[:40]}" if cell.formula else f"{plain(cell.value):.6g}"
        element = run.state.machine.elements.get(name)
        return element.type.name if element and element.type.name != name else ""


def _open_call(tokens: list[str]) -> list[str] | None:
    """Return the tokens from the name before the innermost bracket that is still open."""
    depth = 0
    for index in reversed(range(len(tokens))):
        depth += (tokens[index] in ")}") - (tokens[index] in "({")
        if depth < 0:
            return tokens[max(index - 1, 0) :]
    return None
