"""What the names in an expression mean: variables, attributes, functions and tables."""

from __future__ import annotations

from madmatch.autodiff.dual import Number
from madmatch.errors import ParseError, Suggestion
from madmatch.expressions.cell import Cell, Value, current
from madmatch.expressions.compiler import Compiled, compile_arguments, compile_phrase
from madmatch.expressions.functions import EXTRA_FUNCTIONS, FUNCTIONS, truncate
from madmatch.interpreter import lookups
from madmatch.interpreter.context import Context
from madmatch.interpreter.mismatch import mismatch
from madmatch.lattice.sequence import Sequence
from madmatch.recursion import is_stack_deep, on_new_stack
from madmatch.source import Position
from madmatch.syntax import ast
from madmatch.syntax.ast import Phrase
from madmatch.syntax.grammar import Rejected
from madmatch.syntax.reader import Statement, fragment, number

_LOOKUPS = {
    "table": lookups.table,
    "tabindex": lookups.tabindex,
    "exist": lookups.exist,
    "mismatch": mismatch,
}
LOOKUP_FUNCTIONS = tuple(_LOOKUPS)
_RANDOM_ARGUMENTS = {"ranf": 0, "gauss": 0, "tgauss": 1}
RANDOM_FUNCTIONS = tuple(_RANDOM_ARGUMENTS)
ALL_FUNCTIONS = (*FUNCTIONS, *EXTRA_FUNCTIONS, *_LOOKUPS, *_RANDOM_ARGUMENTS)


def variable_slots(statement: Statement, compiled: Compiled) -> list[ast.Slot]:
    """List the slots of the names that are variables, and not a table, a row or a column."""
    lookups = (call for call in compiled.calls if statement.tokens[call.function] in _LOOKUPS)
    others = {
        each.slot for call in lookups for each in call.arguments if isinstance(each, ast.Name)
    }
    return [slot for slot in compiled.names if slot not in others]


class Scope:
    """Evaluates the phrases of one statement."""

    __slots__ = ("lasting", "run", "statement")

    def __init__(self, run: Context, statement: Statement) -> None:
        self.run, self.statement = run, statement
        self.lasting = True  # until something other than a variable is read

    def compile(self, phrase: Phrase) -> Compiled:
        try:
            compiled = compile_phrase(phrase)
        except Rejected as rejected:
            raise self.statement.unexpected(rejected.slot, phrase.stop) from None
        for slot, difference in compiled.differences:
            self.run.warn(difference, self.statement.position(slot))
        if self.run.hooks.on_compile is not None:
            self.run.hooks.on_compile(self.statement, compiled)
        return compiled

    def evaluate(self, phrase: Phrase) -> Number:
        tokens = self.statement.tokens
        if len(phrase.shape) == 1 and "0" <= tokens[phrase.start][0] <= "9":
            return number(tokens[phrase.start])
        return self.compile(phrase).code(tokens, self)

    def read(self, name: str) -> Number:
        return self.run.state.variables[name].get()

    def attribute(self, node: ast.AttributeOf) -> Number:
        self.lasting = False
        run, tokens = self.run, self.statement.tokens
        owner, name, machine = tokens[node.owner], tokens[node.name], run.state.machine
        if element := machine.elements.get(owner):
            if name == "l":
                return element.length(machine.rbarc)
            if name == "at" and element.placement is not None:
                return current(element.placement.at)
            if name == "freq" and element in machine.frequencies:
                value, reason = machine.frequencies[element](), "'->freq' carries no derivatives"
                return (
                    value
                    if run.mode.trace is None
                    else run.mode.trace.loss(reason).applied_to(value)
                )
            if name in element.type.attributes:
                return current(element.value(name))
        elif owner in run.state.beta_blocks:
            return current(run.state.beta_blocks[owner].get(name, 0.0))
        elif owner == "match":
            if name in run.state.last_match:
                return current(run.state.last_match[name])
        elif owner == "beam" or owner.startswith("beam%"):
            beam = machine.beam(owner[5:] or None)
            if name in beam.values:
                return beam.values[name]
        elif isinstance(sequence := machine.beamlines.get(owner), Sequence) and name == "l":
            return current(sequence.length)
        position = self.statement.position(node.owner, node.name + 1)
        return run.read_missing(f"there is no '{owner}->{name}'", position)

    def call(self, node: ast.Call) -> Number:
        statement = self.statement
        name = statement.tokens[node.function]
        if name in _LOOKUPS:
            self.lasting = False
            return _LOOKUPS[name](self.run, statement, node)
        self.check_call(node)
        arguments = [code(statement.tokens, self) for code in compile_arguments(node)]
        if name in FUNCTIONS:
            return FUNCTIONS[name](arguments[0])
        if name in EXTRA_FUNCTIONS:
            text = f"MAD-X has no function '{name}' and would skip this statement"
            self.run.warn(text, statement.position(node.function))
            return EXTRA_FUNCTIONS[name][0](*arguments)
        self.lasting = False
        if name == "tgauss":
            return self.run.state.random.truncated_normal(float(arguments[0]))
        return self.run.state.random.uniform() if name == "ranf" else self.run.state.random.normal()

    def check_call(self, node: ast.Call) -> None:
        name, count = self.statement.tokens[node.function], len(node.arguments)
        least, most = 1, 1.0
        if name in EXTRA_FUNCTIONS:
            _, least, most = EXTRA_FUNCTIONS[name]
        elif name in _RANDOM_ARGUMENTS:
            least = _RANDOM_ARGUMENTS[name]
        elif name in _LOOKUPS:
            return
        elif name not in FUNCTIONS:
            position = self.statement.position(node.function)
            raise ParseError(
                f"there is no function '{name}'", position, Suggestion(name, ALL_FUNCTIONS)
            )
        if not least <= count <= most:
            text = f"'{name}' takes {least} argument{'s' * (least != 1)}, not {count}"
            raise ParseError(text, self.statement.position(node.function))
        try:
            compile_arguments(node)
        except Rejected as rejected:
            raise self.statement.unexpected(rejected.slot) from None


class Deferred(Scope):
    """The formula of a `:=`. Each variable that it reads will tell its cell of a change."""

    __slots__ = ("_cell", "_compiled", "is_random", "phrase", "whole")

    def __init__(
        self, run: Context, statement: Statement, phrase: Phrase, whole: bool = False
    ) -> None:
        """With `whole`, the value is truncated to an integer."""
        super().__init__(run, statement)
        self.phrase, self.whole, self.is_random = phrase, whole, False
        self._compiled = self.compile(phrase)
        for call in self._compiled.calls:
            self.check_call(call)

    @property
    def text(self) -> str:
        return self.statement.text(self.phrase)

    @property
    def names(self) -> list[str]:
        return [self.statement.tokens[slot] for slot in self._compiled.names]

    def read(self, name: str) -> Number:
        source = self.run.state.variables[name]
        value = source.get() if source.fresh or not is_stack_deep() else on_new_stack(source.get)
        source.dependents.add(self._cell)
        if not source.fresh:
            self.lasting = False
        return value

    def value_for(self, cell: Cell) -> tuple[Number, bool]:
        self._cell, self.lasting, draws = cell, True, self.run.state.random.draws
        value = self._compiled.code(self.statement.tokens, self)
        self.is_random = self.run.state.random.draws != draws
        return truncate(value) if self.whole else value, self.lasting


def shared_formula(run: Context, statement: Statement, phrase: Phrase) -> Value:
    """Return the one cell that all attributes with this formula share, or a literal's number."""
    text = " ".join(statement.tokens[phrase.start : phrase.stop])
    cell = run.shared_formulas.get(text)
    if cell is None:
        if len(phrase.shape) == 1 and "0" <= text[0] <= "9":
            return number(text)
        cell = run.shared_formulas[text] = Cell(text, formula=Deferred(run, statement, phrase))
    return cell


def evaluate_text(run: Context, text: str, where: Position) -> float:
    statement, phrase = fragment(text, where)
    if not phrase.shape:
        raise ParseError("an expression is missing", where)
    return float(Scope(run, statement).evaluate(phrase))


def define_text(run: Context, name: str, text: str) -> None:
    """Act as `name := text;` would at the present statement."""
    assert run.statement is not None
    if name not in run.state.variables.constants:
        run.state.variables[name].define(Deferred(run, *fragment(text, run.statement.position())))
