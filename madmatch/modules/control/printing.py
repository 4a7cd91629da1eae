"""Commands that print."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

from madmatch.autodiff.dual import plain
from madmatch.errors import ParseError
from madmatch.expressions.cell import current
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import FileName, Text, command
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import NotWritten, explained
from madmatch.lattice.saving import Saver
from madmatch.lattice.sequence import Member, Sequence
from madmatch.tables import formats

Printed = Annotated[
    list[float], lambda given: [plain(entry.evaluate()) for entry in given.entries()]
]


@command("value", differentiable=True, example="value, kqf, table(summ, q1);")
def value(run: Interpreter, *expressions: Argument) -> None:
    """Print the value of each expression."""
    for given in expressions:
        try:
            if given.name:
                raise given.statement.unexpected(given.phrase.start - 1)
            number = plain(given.evaluate())
        except ParseError as error:
            run.warn(f"{error.text}; this value is skipped", error.position, error.hint)
        else:
            run.printer.print(
                f"{run.state.formats.text % given.text()} = {run.state.formats.number(number)} ;"
            )


@command("show", differentiable=True, example="show, qf, beam;")
def show(run: Interpreter, *names: Argument) -> None:
    """Print the definitions of variables, elements, beams, beta0 blocks, macros and sequences."""
    for given in names:
        lines = list(definitions(run, given.word()))
        run.printer.print("\n".join(lines) if lines else f"{given.word()} not found")


def definitions(run: Interpreter, name: str) -> Iterator[str]:
    machine, label, real = (
        run.state.machine,
        run.state.formats.text % name,
        run.state.formats.number,
    )
    if cell := run.state.variables.get(name):
        yield (
            f"{label} := {cell.formula.text} ;"
            if cell.formula
            else f"{label}  = {real(plain(cell.get()))} ;"
        )
    if element := machine.elements.get(name):
        saver = Saver(machine, lambda _: None, formulas=True)
        given = element.attributes.items()
        settings = (
            saver.attribute_text(k, v) for k, v in given if element.type.defaults.get(k) != v
        )
        yield ", ".join([f"{name}: {(element.parent or element.type).name}", *settings]) + ";"
    if name == "beam" or name.startswith("beam%"):
        beam = machine.beam(name[5:] or None)
        yield f"{name}: particle = {beam.particle}"
        yield from (f"  {key:10} = {real(number)}" for key, number in beam.values.items())
        yield f"  pdamp      = {{{', '.join(real(each).strip() for each in beam.partitions)}}}"
    if name in run.state.beta_blocks:
        yield f"{name}: beta0"
        yield from (
            f"  {key:10} = {real(plain(current(v)))}"
            for key, v in run.state.beta_blocks[name].items()
        )
    if macro := run.state.macros.get(name):
        yield f"{name}({', '.join(macro.formals)}): macro = {{{macro.body.text}}};"
    if beamline := machine.beamlines.get(name):
        if isinstance(beamline, Sequence):
            length = plain(current(beamline.length))
            yield f"{name}: sequence, l = {length:g}; ! {len(beamline.placements)} members"
        else:
            formals = f"({', '.join(beamline.formals)})" * bool(beamline.formals)
            members = beamline.members
            if len(members) == 1 and members[0][::2] == (None, 1):  # the line's own brackets
                members = members[0].members
            yield f"{name}{formals}: line = {_member_text(Member(None, members))};"


def _member_text(member: Member) -> str:
    name, members, times = member
    inner = f"({', '.join(map(_member_text, members))})" * bool(members)
    return "-" * (times < 0) + f"{abs(times)}*" * (abs(times) != 1) + (name or "") + inner


@command("print", differentiable=True, example='print, text="matched";')
def print_(run: Interpreter, *, text: Text = "") -> None:
    """Print a line."""
    run.printer.print(text)


@command("printf", differentiable=True, example='printf, text="kqf = %.6f", value=kqf;')
def printf(run: Interpreter, *, text: Text = "", value: list[Printed] | None = None) -> None:
    """Print a line with numbers in C's formats."""
    run.printer.print(
        formats.printf(text, [number for numbers in value or () for number in numbers])
    )


@command("assign", example='assign, echo="run.log"; value, kqf;\nassign, echo=terminal;')
def assign(run: Interpreter, *, echo: FileName = "terminal", truncate: bool = False) -> None:
    """Send what is printed to the end of the file `echo`, or back to the `terminal`."""
    run.state.echo_file = None
    if echo.lower() != "terminal":
        with explained("write", echo, NotWritten):
            run.files.changeable(echo, in_place=True).open("w" if truncate else "a").close()
        run.state.echo_file = run.files.path(echo)


@value.checker
def _check_value(check: Checker, *expressions: Argument) -> None:
    for expression in expressions:
        try:
            expression.live()
        except ParseError as error:
            check.warn(f"{error.text}; this value is skipped", error.position, error.hint)
