"""Executes the plain element statements of a long file, without tokens or a tree for each.

A lattice file repeats a few *forms*, statements that differ only in their names and numbers. A form
is parsed once, and its values are compiled into one Python function. Statements with one mask have
their names and numbers in the same columns, so these are cut out without a scan.

This is only a shortcut. It stops before any statement that is not plain or that would give a
message, and the interpreter runs that one. No text of the deck goes into the code.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from itertools import accumulate
from operator import itemgetter
from typing import Any, NamedTuple, NoReturn, TypeAlias

from madmatch.expressions.compiler import compile_phrase
from madmatch.interpreter.context import Context
from madmatch.interpreter.scope import shared_formula
from madmatch.lattice.catalogue import ARRAYS, ELEMENT_TYPES, FLAGS, TEXTS
from madmatch.lattice.element import Element
from madmatch.lattice.revisions import WATCHED
from madmatch.lattice.sequence import Placement
from madmatch.physics.elements.declaration import OFFSETS, ElementType
from madmatch.source import Source
from madmatch.syntax import ast, parser
from madmatch.syntax.grammar import Rejected, grammar
from madmatch.syntax.reader import Block, Statement
from madmatch.syntax.tokenizer import masked, scan

_Operands: TypeAlias = tuple[str, ...]  # the names and numbers of a statement
_Layout: TypeAlias = tuple[Callable[[str], _Operands], "_Form"]  # of the statements of one mask
# The names of the attributes, that of the element's type, and whether no sequence is open.
_Choice: TypeAlias = tuple[_Operands | str, str, bool]


class _NotPlain(Exception):
    """This needs the interpreter."""


def _stale() -> NoReturn:
    raise _NotPlain


class _Form:
    """The statements that are `text` with other names and numbers."""

    def __init__(self, text: str) -> None:
        node, self._tokens = scan(text)
        if not (isinstance(node, ast.Command) and node.arguments) or {'"', "'"} & set(text):
            raise _NotPlain
        self._node, self._arguments, self.has_label = node, node.arguments, node.label is not None
        names = [argument.name for argument in node.arguments if argument.name is not None]
        if len(names) < len(node.arguments) or any(self._tokens[n - 1] != "," for n in names):
            raise _NotPlain
        slots = (slot for slot, token in enumerate(self._tokens) if token.isalnum())
        self._operand = {slot: index for index, slot in enumerate(slots)}
        self._operators = [self._tokens[slot + 1] for slot in names]
        self.attribute_names = itemgetter(*(self._operand[slot] for slot in names))
        self._codes: dict[ast.Phrase, str] = {}
        self.recipes: dict[_Choice, _Recipe | None] = {}

    def deferred(self, names: _Operands) -> list[str]:
        return [name for name, sign in zip(names, self._operators, strict=True) if sign != "="]

    def share_formulas(self, run: Context, operands: _Operands, source: Source, start: int) -> None:
        """Make the cells for the formulas of one statement. Raises `ValueError` or `_NotPlain`."""
        if not grammar().keywords.keys().isdisjoint(operands):
            raise _NotPlain
        tokens = self._tokens.copy()
        for slot, operand in zip(self._operand, operands, strict=True):
            if tokens[slot] == "0":
                float(operand)  # a mask does not tell 1e3 from 1q3
            tokens[slot] = operand
        statement = Statement(self._node, tokens, source, start)
        for operator, (_, phrase) in zip(self._operators, self._arguments, strict=True):
            if operator != "=":
                for entry in parser.array(phrase) if tokens[phrase.start] == "{" else [phrase]:
                    shared_formula(run, statement, entry)

    def source(self, names: _Operands, element_type: ElementType) -> str:
        """Write a function of the operands `t` that returns the attributes."""
        if len(names) < len(self._arguments):  # one is given twice
            raise _NotPlain
        entries = []
        for name, operator, (_, phrase) in zip(
            names, self._operators, self._arguments, strict=True
        ):
            if name not in element_type.attributes or name in OFFSETS or operator in "<>":
                raise _NotPlain
            value = partial(self._value, is_deferred=operator != "=")
            if name == "from" and self._tokens[phrase.start : phrase.stop] == ["a"]:
                code = self._text(phrase.start)
            elif name in ARRAYS and name not in element_type.numbers:
                code = f"({''.join(f'{value(entry)}, ' for entry in parser.array(phrase))})"
            elif name in ARRAYS or name in FLAGS or name in TEXTS:
                raise _NotPlain
            else:
                code = value(phrase)
            entries.append(f"{name!r}: {code}")
        return f"lambda t: {{{', '.join(entries)}}}"

    def _value(self, phrase: ast.Phrase, is_deferred: bool) -> str:
        if phrase not in self._codes:
            self._codes[phrase] = (self._formula if is_deferred else self._number)(phrase)
        return self._codes[phrase]

    def _text(self, slot: ast.Slot) -> str:
        return f"t[{self._operand[slot]}]"

    def _number(self, phrase: ast.Phrase) -> str:
        if compile_phrase(phrase).differences:
            raise _NotPlain
        return self._arithmetic(parser.expression(phrase))

    def _arithmetic(self, node: ast.Expression) -> str:
        match node:
            case ast.Number(slot):
                return f"float({self._text(slot)})"
            case ast.Name(slot):
                return f"(v.value if (v := variable({self._text(slot)})) and v.fresh else stale())"
            case ast.Signed(sign, operand):
                code = self._arithmetic(operand)
                return f"(0.0 - {code})" if self._tokens[sign] == "-" else code
            case ast.Operation("sum" | "product", first, rest):
                terms = (f" {self._tokens[slot]} {self._arithmetic(each)}" for slot, each in rest)
                return f"({self._arithmetic(first)}{''.join(terms)})"
        raise _NotPlain

    def _formula(self, phrase: ast.Phrase) -> str:
        slots = range(phrase.start, phrase.stop)
        if [self._tokens[slot] for slot in slots] == ["0"]:
            return self._number(phrase)
        if not slots or any(self._tokens[slot] not in "a0+-*/^()" for slot in slots):
            raise _NotPlain
        if compile_phrase(phrase).differences or compile_phrase(phrase).calls:
            raise _NotPlain
        parts = (f"{{{self._text(n)}}}" if n in self._operand else self._tokens[n] for n in slots)
        return f"formulas[f'{' '.join(parts)}']"


def statements_left(run: Context, file: Block) -> Iterable[Statement]:
    """Run a file's plain statements, and yield each of the others when its turn has come."""
    is_watched = run.mode.trace or run.hooks.on_compile or run.state.variables.pins
    if is_watched or not file.source.text.isascii():
        return file
    return file.remaining(_LatticeReader(run, file.source).advance)


class _Recipe(NamedTuple):
    """What the statements of one form do, with these attributes of this type of element."""

    read: Callable[[_Operands], dict[str, Any]]
    stated: tuple[str, ...]
    is_simple: bool  # it has no array, and no formula that a snapshot has to record


class _LatticeReader:
    def __init__(self, run: Context, source: Source) -> None:
        self._run, self._source, self._mask = run, source, masked(source.text)
        self._by_mask: dict[str, _Layout | None] = {}
        self._forms: dict[str, _Form | None] = {}
        self._commands = frozenset(run.command_names)
        self._slice = cache(slice)  # shared, so that they stay in the processor's cache
        self._compiled: dict[str, Callable[[_Operands], dict[str, Any]]] = {}
        variable = run.state.variables.get
        self._globals = {"variable": variable, "stale": _stale, "formulas": run.shared_formulas}

    def advance(self, offset: int, stop: int) -> int:
        """Run the plain statements from `offset` on, and return where the first other one is."""
        run, text, mask, by_mask = self._run, self._source.text, self._mask, self._by_mask
        machine, sequence = run.state.machine, run.state.open_sequence
        # After a branch of an `if`, the interpreter has to see whether an `else` follows at once.
        if run.state.options["update_from_parent"] or text[offset - 1 : offset] == "}":
            return offset
        elements, is_observed = machine.elements, machine.is_observed
        taken = self._commands if sequence is None else machine.beamlines
        usual: set[Element] = set()  # classes that have been checked
        while (end := text.find(";", offset, stop)) >= 0:
            piece, key = text[offset:end], mask[offset:end]
            if (layout := by_mask.get(key) or self._layout(key, piece)) is None:
                break
            cut, form = layout
            operands, has_label = cut(piece), form.has_label
            if (element := elements.get(operands[has_label])) is None or element.name in taken:
                break
            choice = form.attribute_names(operands), element.type.name, sequence is None
            try:
                read, stated, is_simple = form.recipes.get(choice) or self._recipe(form, choice)
                try:
                    given = read(operands)
                except KeyError:  # a formula is new
                    form.share_formulas(run, operands, self._source, offset)
                    given = read(operands)
            except (_NotPlain, ArithmeticError, KeyError, ValueError):
                break
            if sequence is not None:
                if element not in usual:
                    if element.is_displaced():
                        break
                    usual.add(element)
                at, origin = given.pop("at"), given.pop("from", None)
            if has_label:
                if operands[0] in elements:
                    break
                element = machine.define_element(operands[0], element)
                element.stated = stated
            elif sequence is None:
                element.state(stated)
            if is_observed or not is_simple or element.parameter_set or element.former is not None:
                machine.update(element, given)
            else:
                element.attributes.update(given)
            if sequence is not None:
                sequence.placements.append(placement := Placement(element, at, origin))
                element.placement = element.placement or placement
            offset = end + 1
        return offset

    def _layout(self, mask: str, text: str) -> _Layout | None:
        if mask in self._by_mask:
            return None
        parts = grammar().operand.split(text)
        ends = list(accumulate(map(len, parts)))
        parts[1::2] = ["0" if operand < ":" else "a" for operand in parts[1::2]]
        pattern = " ".join(" ".join(parts).split())
        if pattern not in self._forms:
            self._forms[pattern] = None
            with suppress(_NotPlain):
                self._forms[pattern] = _Form(pattern)
        form, layout = self._forms[pattern], None
        if form is not None:
            layout = itemgetter(*map(self._slice, ends[::2], ends[1::2])), form
        self._by_mask[mask] = layout
        return layout

    def _recipe(self, form: _Form, choice: _Choice) -> _Recipe:
        if choice in form.recipes:
            raise _NotPlain
        form.recipes[choice] = None
        names, type_name, is_outside = choice
        stated = tuple(dict.fromkeys([names] if isinstance(names, str) else names))
        if (
            ("at" in stated) == is_outside
            or ("from" in stated and is_outside)
            or (form.has_label and type_name == "solenoid")
            or not (form.has_label or is_outside or {"at", "from"}.issuperset(stated))
        ):
            raise _NotPlain
        try:
            source = form.source(stated, ELEMENT_TYPES[type_name])
            if source not in self._compiled:
                self._compiled[source] = eval(source, self._globals)
        except (Rejected, SyntaxError, RecursionError, MemoryError):  # it is faulty, or too deep
            raise _NotPlain from None
        is_simple = ARRAYS.isdisjoint(stated) and WATCHED.isdisjoint(form.deferred(stated))
        recipe = form.recipes[choice] = _Recipe(self._compiled[source], stated, is_simple)
        return recipe
