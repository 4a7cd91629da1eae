"""Commands that decide what runs next."""

from __future__ import annotations

import itertools
from contextlib import suppress

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, ParseError, Skipped, Suggestion
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    InputFile,
    Name,
    command,
)
from madmatch.interpreter.executor import Interpreter, Return, Stop
from madmatch.interpreter.scope import define_text
from madmatch.syntax.macros import split_arguments
from madmatch.syntax.reader import Block


@command(
    "call",
    differentiable=True,
    example='assign, echo="k.madx", truncate; value, kqf; assign, echo=terminal;\n'
    'call, file="k.madx";',
)
def call(run: Interpreter, *, file: InputFile) -> None:
    """Run the statements of `file`."""
    if run.mode.trace is not None and run.state.echo_file is not None:
        run.mode.trace.lose()  # the file may hold what `value` has printed
    name, text = run.read_file(file)
    block = run.files.parsed(name, text)
    run.diagnostics.sources[name] = block.source
    with suppress(Return):
        run.run_nested(block, f"file '{name}'", is_file=True)


@command("return", runs_in_check=True, differentiable=True, example="if (tar > 1e-6) { return; }")
def return_(run: Interpreter) -> None:
    """Leave the present file."""
    raise Return


@command(
    "stop",
    "exit",
    "quit",
    runs_in_check=True,
    differentiable=True,
    example="if (tar > 1e-6) { stop; }",
)
def stop(run: Interpreter, *remarks: Argument) -> None:
    """End the run. Whatever follows the name is ignored, as in `stop();`."""
    raise Stop


def _only(macros: tuple[Argument, ...]) -> Argument:
    if len(macros) != 1:
        raise DeckError("'exec' takes one macro", hint="write exec, name(arguments);")
    return macros[0]


def macro_call(run: Interpreter, given: Argument) -> tuple[str, Block]:
    """Expand `name` or `name(arguments)`. Return a description for messages, and the body."""
    name, *rest = given.tokens
    if name not in run.state.macros:
        raise ParseError(
            f"there is no macro '{name}'", given.position, Suggestion(name, run.state.macros)
        )
    macro = run.state.macros[name]
    arguments: tuple[str, ...] = ()
    if rest:
        if rest[0] != "(" or rest[-1] != ")":
            raise given.statement.unexpected(given.phrase.start + 1)
        text = given.written.partition("(")[2][:-1]
        arguments = split_arguments(
            text, lambda variable: plain(run.state.variables[variable].get())
        )
        if any(sign == "-" and before in "(," for before, sign in itertools.pairwise(rest)):
            run.warn("MAD-X would pass 0 in place of a negative argument", given.position)
    if len(arguments) > len(macro.formals):
        text = f"macro '{name}' takes {len(macro.formals)} of these {len(arguments)} arguments"
        run.warn(text, given.position, "an operator starts a new argument", routine=True)
    return f"macro '{name}'", macro.expand(arguments)


@command(
    "exec",
    differentiable=True,
    example="report(knob): macro = { value, knob; };\nexec, report(kqf);",
)
def execute(run: Interpreter, *macro: Argument) -> None:
    """Run a macro: `exec, name(arguments);`."""
    try:
        description, body = macro_call(run, _only(macro))
    except ParseError as error:
        run.skip(error)
    else:
        run.run_nested(body, description)


@command("add2expr", differentiable=True, example='add2expr, var=kqf, expr="0.01*trim";')
def add_to_expression(run: Interpreter, *, var: Name, expr: Argument) -> None:
    """Add a term to a variable's formula, or to its value, which makes it a formula."""
    if var in run.state.variables.constants:
        raise Skipped(f"'{var}' is a constant and keeps its value")
    term, cell = expr.unquoted(), run.state.variables[var]
    try:
        term.live()  # which checks it
    except ParseError as error:
        run.skip(error)
        return
    text = term.text()
    before = cell.formula.text if cell.formula else repr(float(cell.value))
    define_text(run, var, before + "+" * (text[0] not in "+-") + text)


@call.checker
def _check_call(check: Checker, *, file: str) -> None:
    if found := check.text_of(file):
        check.walk_file(*found)


@execute.checker
def check_macro_call(check: Checker, *macro: Argument) -> None:
    description, expansion = macro_call(check, _only(macro))
    check.walk_macro(description, check.state.macros[macro[0].tokens[0]].body, expansion)


@add_to_expression.checker
def _check_addition(check: Checker, *, var: str, expr: Argument) -> None:
    expr.unquoted().live()
    check.note_set([var])
