"""Assignments to variables and to attributes, which are also what a match varies."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from madmatch.autodiff.dual import Number, plain
from madmatch.errors import ParseError, Suggestion
from madmatch.expressions.cell import Cell, Value, current
from madmatch.expressions.functions import truncate
from madmatch.expressions.variables import unnoticed_by
from madmatch.interpreter.context import Context
from madmatch.interpreter.lint import warn_if_frozen
from madmatch.interpreter.scope import Deferred, Scope
from madmatch.lattice.catalogue import ARRAYS, TEXTS
from madmatch.lattice.element import Element
from madmatch.lattice.sequence import Sequence
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement


class Target(NamedTuple):
    """A variable or an attribute that can be read, set and varied."""

    get: Callable[[], Number]
    set: Callable[[Number], None]
    formula_undoer: Callable[[], Callable[[], None] | None] = lambda: None

    def undoer(self) -> Callable[[], None]:
        """Return a function that brings back the present number or formula."""
        return self.formula_undoer() or partial(self.set, self.get())


def assign(run: Context, statement: Statement, node: ast.Assignment) -> None:
    """Execute an assignment, or raise `ParseError` if it has to be skipped."""
    tokens = statement.tokens
    name = tokens[node.name]
    if node.attribute is not None:
        target = attribute_target(run, name, tokens[node.attribute])
        target.set(Scope(run, statement).evaluate(node.value))
        if node.deferred and Scope(run, statement).compile(node.value).names:
            hint = f"for a formula write {name}, {tokens[node.attribute]} := …;"
            run.warn(
                "after '->', ':=' stores only the present value, as in MAD-X",
                hint=hint,
                routine=True,
            )
        return

    variables = run.state.variables
    qualifiers = [tokens[slot] for slot in node.qualifiers]
    if name in variables.pins:
        if not node.deferred or "const" in qualifiers:
            # Evaluated all the same, so that later random numbers are those of an unpinned run.
            with unnoticed_by(variables.pins.values()):
                variables[name].set(Scope(run, statement).evaluate(node.value))
        else:
            variables.pins[name].ignored += 1
        return
    if name in variables.constants:
        if Scope(run, statement).evaluate(node.value) != variables[name].get():
            run.warn(
                f"'{name}' is a constant and keeps its value",
                statement.position(node.name),
                routine=True,
            )
        return
    if name in run.reserved_names:
        run.warn(
            f"MAD-X reserves '{name}' for a command and would stop here",
            statement.position(node.name),
        )
    if qualifiers[1:] and qualifiers[0] == "const":
        run.warn(
            f"MAD-X skips this unless it reads '{qualifiers[1]} const'", statement.position(0, 2)
        )

    if name in run.diagnostics.frozen:
        warn_if_frozen(run, name)

    if node.deferred and "const" not in qualifiers:
        formula = Deferred(run, statement, node.value, whole="int" in qualifiers)
        variables[name].define(formula)
        return
    value = Scope(run, statement).evaluate(node.value)
    variables[name].set(truncate(value) if "int" in qualifiers else value)
    if "const" in qualifiers:
        variables.constants.add(name)


def attribute_target(run: Context, owner: str, name: str) -> Target:
    """Find `owner->name`, or raise `ParseError` if it is not a number that can be set."""
    machine = run.state.machine
    if element := machine.elements.get(owner):
        return _element_target(run, element, name)
    if owner in run.state.beta_blocks:
        blocks, block = run.state.beta_blocks, run.state.beta_blocks[owner]
        return Target(
            lambda: current(blocks.get(owner, block).get(name, 0.0)),
            lambda number: blocks.get(owner, block).set(name, number),
        )
    if (owner, name) == ("match", "stop"):
        record = run.state.last_match
        return Target(lambda: current(record[name]), lambda number: record.set(name, plain(number)))
    if owner == "beam" or owner.startswith("beam%"):
        key = owner[5:] or None
        beam = machine.beams.setdefault(key, machine.beam(key).copy())
        if name in beam.values:
            return Target(
                lambda: machine.beam(key).values[name],
                lambda number: machine.beam(key).values.update({name: float(number)}),
            )
        raise ParseError(f"a beam has no attribute '{name}'", hint=Suggestion(name, beam.values))
    sequence = machine.beamlines.get(owner)
    if isinstance(sequence, Sequence) and name == "l":

        def resize(number: Number) -> None:
            machine.announce_edit(sequence)
            sequence.length = float(number)
            machine.geometry_changed()

        return Target(lambda: current(sequence.length), resize)
    hint = Suggestion(owner, [*machine.elements, *run.state.beta_blocks])
    raise ParseError(f"there is no element or beta0 block '{owner}'", hint=hint)


def move(run: Context, element: Element, at: Value) -> None:
    text = f"MAD-X would leave '{element.name}' where it is; madmatch moves it"
    run.warn(text, hint="both move an element that is placed with at := a variable")
    run.state.machine.move(element, at)


def _element_target(run: Context, element: Element, name: str) -> Target:
    machine, placement = run.state.machine, element.placement
    if name == "at" and placement is not None:
        return Target(
            lambda: current(placement.at), lambda number: move(run, element, float(number))
        )
    if name not in element.type.attributes:
        hint = Suggestion(name, element.type.attributes)
        raise ParseError(
            f"{element.type.name} '{element.name}' has no attribute '{name}'", hint=hint
        )
    if (name in ARRAYS and name not in element.type.numbers) or name in TEXTS:
        raise ParseError(
            f"'{name}' is not a single number", hint=f"write {element.name}, {name}=…;"
        )

    def formula_undoer() -> Callable[[], None] | None:
        value = element.value(name)
        has_formula = isinstance(value, Cell) and value.formula is not None
        return partial(machine.update, element, {name: value}) if has_formula else None

    return Target(
        lambda: current(element.value(name)),
        lambda number: machine.set_number(element, name, number),
        formula_undoer,
    )
