"""The constraints of `match, use_ptcknob`, which varies terms of the fields in a PTC layout.

The PTC commands of such a match do not run where they stand. They run at each point, like a macro,
and the varied terms are set between the making of the layout and `ptc_twiss` or `ptc_normal`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError
from madmatch.expressions.cell import Cell
from madmatch.interpreter.executor import Interpreter
from madmatch.modules.match.constraint_groups import ConstraintGroup, Sides
from madmatch.modules.ptc.knobs import check_order, magnet_rows
from madmatch.modules.ptc.layout import AddedTerm, field_strength
from madmatch.modules.ptc.session import Universe
from madmatch.modules.sequence.commands import section_in_use
from madmatch.syntax.reader import Statement

_ANALYSES = ("ptc_twiss", "ptc_normal", "ptc_moments")


class FieldTerm(NamedTuple):
    """One term of the field of a magnet, or of all whose names begin alike."""

    element: str
    exactmatch: bool
    is_skew: bool
    order: int

    @property
    def name(self) -> str:
        """That of the variable which holds kₙ/n!, with its error and with the sign of `bv`."""
        return f"{self.element}_k{'ns'[self.is_skew]}{self.order}"


class PtcKnobConstraints(ConstraintGroup):
    def __init__(self) -> None:
        super().__init__()
        self._layout: list[Statement] = []
        self._analysis: list[Statement] = []
        self._terms: dict[FieldTerm, Cell] = {}

    def postpone(self, command: str, statement: Statement) -> bool:
        """Keep a statement for each point of the match, if it is one of PTC's."""
        if not command.startswith(("ptc_", "select_ptc_")) or command == "ptc_varyknob":
            return False
        if command != "ptc_end":
            (self._analysis if command in _ANALYSES else self._layout).append(statement)
        return True

    def add(self, run: Interpreter, term: FieldTerm) -> Cell:
        """Return the variable of a term, set to its value in the sequence in use."""
        check_order(term.order)
        section = section_in_use(run, None)
        start, *others = (
            plain(field_strength(run, section, row, term.is_skew, term.order))
            for row in magnet_rows(section, term.element, term.exactmatch)
        )
        if set(others) - {start}:
            run.warn(f"these magnets differ in this term, and all now start from {start:.6g}")
        cell = self._terms[term] = run.state.variables[term.name]
        direction = run.state.machine.reference(section.layout.name, 0.0).direction
        cell.set(start * direction / math.factorial(term.order))
        return cell

    def read(self, run: Interpreter, sides: Sides) -> None:
        if not self._analysis:
            raise DeckError("this match has no ptc_twiss or ptc_normal to read")
        universe = run.state.of(Universe)
        before, caller, postpone = dict(vars(universe)), run.statement, run.hooks.postpone
        run.hooks.postpone = None
        try:
            for statement in self._layout:
                run.run_statement(statement, None)
            if universe.layouts:
                self._set_terms(run, universe)
            for statement in self._analysis:
                run.run_statement(statement, None)
        finally:
            vars(universe).update(before)
            run.statement, run.hooks.postpone = caller, postpone
        super().read(run, sides)

    def _set_terms(self, run: Interpreter, universe: Universe) -> None:
        layout, added = universe.current.layout, []
        section, direction = layout.section, layout.reference.direction
        for (element, exactmatch, is_skew, order), cell in self._terms.items():
            for row in magnet_rows(section, element, exactmatch):
                present = field_strength(run, section, row, is_skew, order)
                change = cell.get() * direction * math.factorial(order) - present
                added.append(AddedTerm(row, is_skew, order, change))
        universe.layouts = list(universe.layouts)  # an earlier layout must stay as it is
        universe.layouts[universe.index] = universe.current._replace(added=tuple(added))
