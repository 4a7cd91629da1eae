"""Compiles the tree of an expression into closures, once for each shape."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeAlias

from madmatch.autodiff.dual import Number, plain
from madmatch.expressions.functions import divide, power
from madmatch.syntax import ast, parser
from madmatch.syntax.ast import Phrase, Slot
from madmatch.syntax.grammar import Rejected, grammar
from madmatch.syntax.reader import number


class Environment(Protocol):
    def read(self, name: str) -> Number: ...

    def attribute(self, node: ast.AttributeOf) -> Number: ...

    def call(self, node: ast.Call) -> Number: ...


Code: TypeAlias = Callable[[list[str], Environment], Number]


class Compiled(NamedTuple):
    code: Code
    names: tuple[Slot, ...]  # of the variables that it reads
    calls: tuple[ast.Call, ...]
    is_comparison: bool
    differences: tuple[tuple[Slot, str], ...]  # places that MAD-X would not take as meant


def _comparison(test: Callable[[float, float], bool]) -> Callable[[Number, Number], Number]:
    return lambda a, b: float(test(plain(a), plain(b)))


_OPERATORS: dict[str, Callable[[Number, Number], Number]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": divide,
    "^": power,
    "**": power,
    "<": _comparison(operator.lt),
    ">": _comparison(operator.gt),
    "<=": _comparison(operator.le),
    ">=": _comparison(operator.ge),
    "==": _comparison(operator.eq),
    "=": _comparison(operator.eq),
    "<>": _comparison(operator.ne),
    "!=": _comparison(operator.ne),
}
_DIFFERENCES_TOLD = 10  # for one expression
_LOGICAL = ("disjunction", "conjunction")
_ARITHMETIC_TERMINALS = {"SIGN", "TIMES", "DIVIDE", "POWER", "DOUBLE_STAR"}
_SPELLINGS = {
    "DOUBLE_STAR": "MAD-X has no '**' and needs '^'",
    "BANG_EQUALS": "MAD-X takes '!' as the start of a comment and needs '<>'",
    "COLON": "as in MAD-X, name:2 is the first element of that name; the second is name[2]",
    "EQUALS": "'=' is taken as '=='; MAD-X would run no branch at all",
}


@lru_cache(20_000)
def compile_phrase(phrase: Phrase) -> Compiled:
    """Compile the expression in a phrase. Raises `Rejected`."""
    tree = parser.expression(phrase)
    compiler = _Compiler()
    code = compiler.compile(tree)
    terminals = [grammar().terminal(code) for code in phrase.shape]
    differences = []
    for index, terminal in enumerate(terminals):
        if terminal in _SPELLINGS:
            differences.append((phrase.start + index, _SPELLINGS[terminal]))
        elif terminal == "SIGN" and index and terminals[index - 1] in _ARITHMETIC_TERMINALS:
            text = "MAD-X refuses a sign straight after an operator and needs brackets"
            differences.append((phrase.start + index, text))
    logical = [i for i, terminal in enumerate(terminals) if terminal in ("AND", "OR")]
    if len(logical) > 1 or (logical and _brackets_a_comparison(terminals)):
        text = "MAD-X misreads more than two comparisons, and brackets around them"
        differences.append((phrase.start + logical[-1], text))
    is_comparison = isinstance(tree, ast.Operation) and tree.level in (*_LOGICAL, "comparison")
    return Compiled(
        code,
        tuple(compiler.names),
        tuple(compiler.calls),
        is_comparison,
        tuple(differences[:_DIFFERENCES_TOLD]),
    )


def _brackets_a_comparison(terminals: list[str]) -> bool:
    depth = 0
    for terminal in terminals:
        depth += (terminal == "LPAR") - (terminal == "RPAR")
        if depth > 1 and terminal in ("LESS", "GREATER", "COMPARE"):
            return True
    return False


@lru_cache(5_000)
def compile_arguments(call: ast.Call) -> tuple[Code, ...]:
    """Compile the arguments of a call. Raises `Rejected`.

    This is a separate step, since only the function's name tells whether they are expressions.
    """
    return tuple(_Compiler().compile(argument) for argument in call.arguments)


class _Compiler:
    def __init__(self) -> None:
        self.names: list[Slot] = []
        self.calls: list[ast.Call] = []

    def compile(self, node: ast.Expression) -> Code:
        match node:
            case ast.Number(slot):
                return lambda tokens, environment: number(tokens[slot])
            case ast.Name(slot):
                self.names.append(slot)
                return lambda tokens, environment: environment.read(tokens[slot])
            case ast.AttributeOf():
                return lambda tokens, environment: environment.attribute(node)
            case ast.Call():
                self._note(node)
                return lambda tokens, environment: environment.call(node)
            case ast.Signed(sign, operand):
                return _signed(sign, self.compile(operand))
            case ast.Operation(level, first, rest):
                head = self.compile(first)
                tail = [(slot, self.compile(operand)) for slot, operand in rest]
                if level in _LOGICAL:
                    return _logical(level == "disjunction", [head, *(code for _, code in tail)])
                return _chain(head, tail)
            case ast.Text(slot) | ast.Place(slot):
                raise Rejected(slot)

    def _note(self, call: ast.Call) -> None:
        self.calls.append(call)
        for argument in call.arguments:
            if not isinstance(argument, ast.Text | ast.Place):
                self.compile(argument)


def _signed(sign: Slot, operand: Code) -> Code:
    def signed(tokens: list[str], environment: Environment) -> Number:
        value = operand(tokens, environment)
        return 0.0 - value if tokens[sign] == "-" else value

    return signed


def _chain(head: Code, tail: list[tuple[Slot, Code]]) -> Code:
    def chain(tokens: list[str], environment: Environment) -> Number:
        value = head(tokens, environment)
        for slot, operand in tail:
            value = _OPERATORS[tokens[slot]](value, operand(tokens, environment))
        return value

    return chain


def _logical(decisive: bool, operands: list[Code]) -> Code:
    def logical(tokens: list[str], environment: Environment) -> Number:
        for operand in operands:
            if bool(plain(operand(tokens, environment))) == decisive:
                return float(decisive)
        return float(not decisive)

    return logical
