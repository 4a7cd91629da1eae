"""What a text typed at the prompt is: complete or not, statements or a bare expression."""

from __future__ import annotations

from madmatch.expressions.compiler import compile_phrase
from madmatch.interpreter.declarations import Declaration
from madmatch.interpreter.executor import Interpreter
from madmatch.syntax import ast
from madmatch.syntax.grammar import Rejected, grammar
from madmatch.syntax.reader import Block, Statement
from madmatch.syntax.source import Source

# Half of one of these does no harm, so they need no ';'.
_ONLY_LOOKING = ("Looking around", "Steering a match", "Keeping a result")


def command_of(run: Interpreter, statement: Statement) -> Declaration | None:
    node = statement.node
    return run.declaration(statement.tokens[node.name]) if isinstance(node, ast.Command) else None


def as_expression(run: Interpreter, statement: Statement) -> ast.Phrase | None:
    """Unless it means something as a statement."""
    if not isinstance(statement.node, ast.Command | ast.Invalid) or statement.body is not None:
        return None
    if command_of(run, statement) or statement.tokens[0] in ("if", "elseif", "else", "while"):
        return None
    shape = grammar().shape_of(statement.tokens)
    phrase = ast.Phrase(0, len(shape), shape)
    try:
        compile_phrase(phrase)
    except (Rejected, RecursionError):
        return None
    return phrase


def is_complete(run: Interpreter, text: str, waiting: str = "") -> bool:
    """Whether Enter should run it. An empty line ends a statement that has no ';'.

    `waiting` has arrived already, as in a paste that the terminal does not mark as one.
    """
    statements = list(Block(Source.of("", text)))
    if not statements:
        return True
    last = statements[-1]
    if last.tokens == ["{"] or (last.tokens[-2:] == ["/", "*"] and not last.ended):
        return last.source.text.rstrip().endswith("}") and _is_closed(last)
    if last.ended:
        return True
    if last.tokens[-1] == "," or waiting.lstrip()[:1] in tuple(",;"):
        return False
    if not text.rpartition("\n")[2].strip():
        return not waiting.strip()
    if declaration := command_of(run, last):
        is_harmless = declaration.family in _ONLY_LOOKING or last.tokens[0] in ("show", "value")
        return is_harmless or last.tokens[1:] in ([], ["(", ")"])
    return len(last.tokens) == 1 or as_expression(run, last) is not None


def _is_closed(brace: Statement) -> bool:
    rest = brace.source.text[brace.offset :]
    return rest.count("{") <= rest.count("}")
