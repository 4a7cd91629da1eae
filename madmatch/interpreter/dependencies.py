"""Which formulas mention which names, whether or not they have been evaluated."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property

from madmatch.expressions.cell import Cell, Formula
from madmatch.expressions.compiler import compile_phrase
from madmatch.interpreter.context import Context
from madmatch.interpreter.scope import Deferred, variable_slots
from madmatch.lattice.sequence import Sequence


def names_in(formula: Formula) -> list[str]:
    """List the variables that a formula mentions, and each `owner->attribute`."""
    assert isinstance(formula, Deferred)
    statement, phrase = formula.statement, formula.phrase
    tokens = statement.tokens
    names = [tokens[slot] for slot in variable_slots(statement, compile_phrase(phrase))]
    arrows = (slot for slot in range(phrase.start, phrase.stop) if tokens[slot] == "->")
    names += ("".join(tokens[at - 1 : at + 2]) for at in arrows if tokens[at + 1][0].isalpha())
    return list(dict.fromkeys(names))


class Dependencies:
    """Between variables and attributes, as they are defined now."""

    def __init__(self, run: Context) -> None:
        self.formulas: defaultdict[str, list[Formula]] = defaultdict(list)  # an array has several
        for name, held in _holders(run):
            for value in held if isinstance(held, tuple) else (held,):
                if isinstance(value, Cell) and value.formula is not None:
                    self.formulas[name].append(value.formula)
        self._names: dict[Formula, list[str]] = {}  # many elements share a formula

    def sources(self, name: str) -> list[str]:
        found: dict[str, None] = {}
        for formula in self.formulas.get(name, ()):
            if formula not in self._names:
                self._names[formula] = names_in(formula)
            found.update(dict.fromkeys(self._names[formula]))
        return list(found)

    @cached_property
    def _users(self) -> dict[str, list[str]]:
        users = defaultdict(list)
        for name in self.formulas:
            for source in self.sources(name):
                users[source].append(name)
        return users

    def users(self, name: str) -> list[str]:
        return self._users.get(name, [])

    def all_sources(self, name: str) -> list[str]:
        """List all that a name depends on, the nearest first."""
        return _reached(name, self.sources)

    def all_users(self, name: str) -> list[str]:
        return _reached(name, self.users)


def _reached(start: str, neighbours: Callable[[str], list[str]]) -> list[str]:
    order, seen = [start], {start}
    for name in order:
        new = [each for each in neighbours(name) if each not in seen]
        seen.update(new)
        order += new
    return order[1:]


def _holders(run: Context) -> Iterator[tuple[str, object]]:
    yield from run.state.variables.items()
    for name, element in run.state.machine.elements.items():
        for attribute, value in element.attributes.items():
            if type(value) is not float:
                yield f"{name}->{attribute}", value
    for name, beamline in run.state.machine.beamlines.items():
        if isinstance(beamline, Sequence):
            yield f"{name}->l", beamline.length
            yield from ((f"{each.item.name}->at", each.at) for each in beamline.placements)
    for name, block in run.state.beta_blocks.items():
        yield from ((f"{name}->{key}", value) for key, value in block.items())
