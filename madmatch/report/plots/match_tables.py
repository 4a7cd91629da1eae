"""From the twiss tables of a match to the curves that are worth showing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madmatch.matching.result import Result
from madmatch.report.plots.content import Line, Mark, MatchedOptics
from madmatch.report.plots.tables import lattice_of, numbers
from madmatch.runtime.twiss_tables import TwissTable

_MOST_PANELS = 5
_PLANES = [
    (f"{stem}x", f"{stem}y") for stem in ("bet", "d", "", "alf", "mu", "dp", "p", "w", "phi")
]
_NEGLIGIBLE = 1e-9  # m of dispersion


class Wish(NamedTuple):
    """The cell of a table that a constraint is on."""

    number: int
    column: str
    row: int


def matched_optics(
    before: TwissTable | None, after: TwissTable | None, wishes: list[Wish], result: Result
) -> MatchedOptics:
    """One of the tables may be missing. The `wishes` are on the later one."""
    table = after or before
    assert table is not None
    panels = _panels(table, wishes, result)
    columns = [column for panel in panels for column in panel]
    s, marks = numbers(table, "s"), []
    for number, column, row in wishes:
        outcome = result.constraints[number]
        if column in columns and outcome.constraint.weight:
            relation, met = outcome.constraint.relation, result.is_met(outcome)
            marks.append(Mark(number, column, s[row], relation, outcome.target, outcome.value, met))
    curves = _curves(before, columns), _curves(after, columns)
    name, deltap = table.stretch.layout.name, table.solution.summary("deltap")
    return MatchedOptics(name, deltap, lattice_of(table), panels, *curves, marks)


def _panels(table: TwissTable, wishes: list[Wish], result: Result) -> list[tuple[str, ...]]:
    """Beta, any dispersion, and what is constrained. If that is too much, what is missed stays."""
    dispersion = [name for name in ("dx", "dy") if np.abs(numbers(table, name)).max() > _NEGLIGIBLE]
    missed = [each for each in wishes if not result.is_met(result.constraints[each.number])]
    wanted = dict.fromkeys(
        ["betx", "bety", *(each.column for each in missed + wishes), *dispersion]
    )
    groups = dict.fromkeys(
        next((pair for pair in _PLANES if name in pair), (name,)) for name in wanted
    )
    kept = list(groups)[:_MOST_PANELS]
    kept.sort(key=lambda group: _PLANES.index(group) if group in _PLANES else len(_PLANES))
    return [tuple(name for name in group if name in wanted) for group in kept]


def _curves(table: TwissTable | None, columns: list[str]) -> dict[str, Line]:
    if table is None:
        return {}
    dense = table.smoothed(*table.span(np.arange(table.size)))
    s = numbers(dense, "s")
    return {name: Line(s, numbers(dense, name).copy()) for name in columns}
