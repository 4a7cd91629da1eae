"""Compiles a `while` loop that has run for a while into one Python function.

Arithmetic on variables becomes Python's own, and a macro of such assignments is inlined. Every
other statement is handed to the interpreter. So is any statement that meets something unusual as it
runs, such as a division by zero or a formula that is out of date: it has changed nothing by then,
and the interpreter gives MAD-X's value or the message. No text of the deck goes into the code.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import NoReturn, Protocol

from madmatch.expressions.compiler import compile_phrase
from madmatch.expressions.functions import FUNCTIONS
from madmatch.interpreter.context import Context
from madmatch.syntax import ast, parser
from madmatch.syntax.grammar import Rejected, is_name
from madmatch.syntax.macros import Macro
from madmatch.syntax.reader import Block, Statement, number

_INFIX = {name: name for name in "+ - * / < > <= >= ==".split()} | {"<>": "!="}
_LOGICAL = {"conjunction": " and ", "disjunction": " or "}


class Executor(Protocol):
    """What the compiled code needs of the interpreter."""

    interrupted: bool

    def run_statement(self, written: Statement, decided: bool | None) -> bool | None: ...

    def condition_holds(self, statement: Statement) -> bool: ...

    def allow_interrupt(self) -> None: ...


class _NotPlain(Exception):
    """This needs the interpreter."""


def _stale() -> NoReturn:
    raise ArithmeticError


def compile_loop(run: Context, executor: Executor, loop: Statement) -> Callable[[], None] | None:
    """Return a function that runs the rest of the loop, or None if it has to be interpreted."""
    if run.mode.trace is not None or run.hooks.on_compile or run.hooks.on_unwind:
        return None
    compiler = _Compiler(run, executor)
    try:
        source = "\n".join(["def loop():", *_indented(compiler.loop(loop))])
        exec(source, compiler.names)
    except (
        SyntaxError,
        RecursionError,
        MemoryError,
    ):  # it is nested more deeply than Python allows
        return None
    function = compiler.names["loop"]
    assert callable(function)
    return function


def _indented(lines: Iterator[str] | list[str]) -> list[str]:
    return [f" {line}" for line in lines] or [" pass"]


class _Compiler:
    def __init__(self, run: Context, executor: Executor) -> None:
        self._run, self._executor, self._depth = run, executor, 0
        self.names: dict[str, object] = {
            "executor": executor,
            "execute": executor.run_statement,
            "holds": executor.condition_holds,
            "constants": run.state.variables.constants,
            "macros": run.state.macros,
            "stale": _stale,
            "power": math.pow,
            "Unusual": (ArithmeticError, ValueError),
        }

    def _constant(self, value: object) -> str:
        name = f"k{len(self.names)}"
        self.names[name] = value
        return name

    def loop(self, statement: Statement) -> Iterator[str]:
        assert statement.body is not None
        yield "while True:"
        yield from _indented(self._condition(statement, "goes_on"))
        yield " if not goes_on: break"
        yield " if executor.interrupted: executor.allow_interrupt()"
        yield from _indented(self._block(statement.body))

    def _condition(self, statement: Statement, result: str) -> list[str]:
        assert isinstance(statement.node, ast.Control)
        if (condition := statement.node.condition) is None:
            return [f"{result} = True"]
        interpreted = f"{result} = holds({self._constant(statement)})"
        try:
            code = self._phrase(statement, condition, {}, is_comparison=True)
        except _NotPlain:
            return [interpreted]
        return [f"try: {result} = bool({code})", f"except Unusual: {interpreted}"]

    def _block(self, block: Block) -> Iterator[str]:
        self._depth += 1
        decided, follows_if = f"decided{self._depth}", False
        yield f"{decided} = None"
        for statement in block:
            node, interpreted = statement.node, f"execute({self._constant(statement)}, {decided})"
            keyword = node.keyword if isinstance(node, ast.Control) and statement.body else ""
            if keyword == "if" or (keyword in ("elseif", "else") and follows_if):
                assert statement.body is not None
                branch = [*self._condition(statement, decided), f"if {decided}:"]
                branch += _indented(self._block(statement.body))
                yield from branch if keyword == "if" else [f"if not {decided}:", *_indented(branch)]
                follows_if = True
                continue
            follows_if = False
            try:
                lines = list(self.loop(statement) if keyword == "while" else self._plain(statement))
            except _NotPlain:
                yield f"{decided} = {interpreted}"
            else:
                yield from (*lines, f"{decided} = None")
        self._depth -= 1

    def _plain(self, statement: Statement) -> list[str]:
        interpreted = f"execute({self._constant(statement)}, None)"
        if isinstance(statement.node, ast.Command):
            return self._call(statement, statement.node, interpreted)
        return self._assignment(statement, {}, interpreted, [])

    def _assignment(
        self, statement: Statement, formals: Mapping[str, str], otherwise: str, then: list[str]
    ) -> list[str]:
        node = statement.node
        if not isinstance(node, ast.Assignment) or not statement.ended:
            raise _NotPlain
        name = statement.tokens[node.name]
        is_special = name in formals or name in self._run.reserved_names
        if node.qualifiers or node.attribute is not None or node.deferred or is_special:
            raise _NotPlain
        cell, value = self._cell(name), self._phrase(statement, node.value, formals)
        return [
            f"try: value = stale() if {self._constant(name)} in constants else {value}",
            f"except Unusual: {otherwise}",
            "else:",
            f" if {cell}.dependents or {cell}.formula or {cell}.unset: {cell}.set(value)",
            f" else: {cell}.value = value",
            *(f" {line}" for line in then),
        ]

    def _call(self, statement: Statement, node: ast.Command, interpreted: str) -> list[str]:
        """Inline `exec, name($a, $b);` where the formals stand only for whole numbers."""
        macro, variables = self._called(statement, node)
        body = list(macro.body)
        for formal in macro.formals:
            if macro.body.text.count(formal) != sum(each.tokens.count(formal) for each in body):
                raise _NotPlain
        arguments = [f"argument{index}" for index in range(len(variables))]
        formals, values = dict(zip(macro.formals, arguments, strict=True)), ", ".join(arguments)
        resume = self._constant(lambda first, *whole: self._resume(statement, macro, first, whole))
        lines: list[str] = []
        for index, each in reversed(list(enumerate(body))):
            lines = self._assignment(each, formals, f"{resume}({index}, {values})", lines)
        # A negative argument is text with a sign, which binds differently.
        reading = (
            f" {argument} = {read} // 1 if 0 <= {read} < 1e15 else stale()"
            for argument, read in zip(arguments, map(self._read, variables), strict=True)
        )
        return [
            "try:",
            f" if macros.get({self._constant(macro.name)}) is not {self._constant(macro)}: stale()",
            *reading,
            f"except Unusual: {interpreted}",
            "else:",
            *_indented(lines),
        ]

    def _called(self, statement: Statement, node: ast.Command) -> tuple[Macro, list[str]]:
        """Return the macro of an `exec`, and the variable after each `$`."""
        is_exec = statement.tokens[node.name] == "exec" and node.label is None and statement.ended
        if not is_exec or len(node.arguments) != 1 or "exec" in self._run.state.machine.elements:
            raise _NotPlain
        name, _, rest = "".join(statement.tokens[node.name + 1 :]).lstrip(",").partition("(")
        arguments = rest.removesuffix(")").split(",") if rest else []
        macro = self._run.state.macros.get(name)
        if (
            macro is None
            or len(arguments) != len(macro.formals)
            or len(set(macro.formals)) < len(arguments)
        ):
            raise _NotPlain
        if not all(each.startswith("$") and is_name(each[1:]) for each in arguments):
            raise _NotPlain
        return macro, [each[1:] for each in arguments]

    def _resume(self, call: Statement, macro: Macro, first: int, values: tuple[float, ...]) -> None:
        """Interpret an inlined macro from one of its statements on."""
        body = macro.expand(tuple(str(int(value)) for value in values))
        with self._run.diagnostics.calls.calling(f"macro '{macro.name}'", call, 0):
            for statement in islice(body, first, None):
                self._executor.run_statement(statement, None)

    def _cell(self, name: str) -> str:
        """To look up a new name would create it, and a pin notes each use."""
        variables = self._run.state.variables
        if name not in variables or name in variables.pins or name in self._run.diagnostics.frozen:
            raise _NotPlain
        return self._constant(variables[name])

    def _read(self, name: str) -> str:
        cell = self._cell(name)
        return f"({cell}.value if {cell}.fresh else stale())"

    def _phrase(
        self,
        statement: Statement,
        phrase: ast.Phrase,
        formals: Mapping[str, str],
        is_comparison: bool = False,
    ) -> str:
        try:
            compiled = compile_phrase(phrase)
        except Rejected:
            raise _NotPlain from None
        if compiled.differences or compiled.is_comparison != is_comparison:
            raise _NotPlain
        return self._expression(parser.expression(phrase), statement.tokens, formals)

    def _expression(
        self, node: ast.Expression, tokens: list[str], formals: Mapping[str, str]
    ) -> str:
        def code(part: ast.Expression) -> str:
            return self._expression(part, tokens, formals)

        match node:
            case ast.Number(slot):
                return self._constant(number(tokens[slot]))
            case ast.Name(slot):
                return formals.get(tokens[slot]) or self._read(tokens[slot])
            case ast.Signed(sign, operand):
                return f"(0.0 - {code(operand)})" if tokens[sign] == "-" else code(operand)
            case ast.Call(slot, (argument,)) if tokens[slot] in FUNCTIONS.keys() - formals.keys():
                return f"{self._constant(FUNCTIONS[tokens[slot]].value)}({code(argument)})"
            case ast.Operation(level, first, rest) if level in _LOGICAL:
                parts = (first, *(operand for _, operand in rest))
                return f"(1.0 if {_LOGICAL[level].join(map(code, parts))} else 0.0)"
            case ast.Operation(level, first, rest):
                text = code(first)
                for slot, operand in rest:
                    if tokens[slot] == "^":
                        text = f"power({text}, {code(operand)})"
                    elif level == "comparison":
                        text = f"(1.0 if {text} {_INFIX[tokens[slot]]} {code(operand)} else 0.0)"
                    else:
                        text = f"({text} {_INFIX[tokens[slot]]} {code(operand)})"
                return text
        raise _NotPlain
