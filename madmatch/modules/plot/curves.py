"""From tables to curves and magnets."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError, Suggestion
from madmatch.matching.problem import Mask, Vector
from madmatch.matching.result import Result
from madmatch.modules.twiss.tables import TwissTable
from madmatch.report.plots.content import (
    Lattice,
    Limits,
    Line,
    MagnetKind,
    Magnets,
    Mark,
    MatchedOptics,
    Quantity,
    Trace,
    quantity,
)
from madmatch.tables.table import Table

_ROOTS = {"rbetx": "betx", "rbety": "bety"}
_OF_MACHINE = "twiss summ survey aperture trackone trackobs tracksumm trackloss".split()  # types
_KEYWORDS: dict[MagnetKind, tuple[str, ...]] = {
    "bend": ("sbend", "rbend"),
    "quadrupole": ("quadrupole",),
    "sextupole": ("sextupole",),
    "other": ("octupole", "solenoid", "rfcavity", "twcavity", "crabcavity", "elseparator"),
}
_STRENGTHS: dict[MagnetKind, tuple[str, ...]] = {
    "bend": ("angle", "k0l", "k0sl"),
    "quadrupole": ("k1l",),
    "sextupole": ("k2l",),
    "other": (),
}


def numbers(table: Table, name: str) -> Vector:
    """Return a column of numbers, or raise `DeckError`."""
    if name in table.unsupported:
        raise DeckError(f"table '{table.name}' has no column '{name}' in madmatch")
    values = table.column(name)
    if values is None and name in _ROOTS and table.has(_ROOTS[name]):
        return np.sqrt(numbers(table, _ROOTS[name]))
    if values is None:
        hint = Suggestion(name, table.columns)
        raise DeckError(f"table '{table.name}' has no column '{name}'", hint=hint)
    if isinstance(values, list):
        raise DeckError(f"column '{name}' holds text, and no numbers")
    return values


class Tracing:
    """Columns against one of them, in the rows that `choose` picks from a table."""

    def __init__(
        self,
        table: Table,
        horizontal: str,
        choose: Callable[[Table], Mask],
        limits: Limits,
        smooth: bool,
    ) -> None:
        self._table, self._horizontal, self._choose = table, horizontal, choose
        self._dense: TwissTable | None = None
        self._x = self._chosen(table, horizontal)
        if not np.isfinite(self._x).any():
            raise DeckError(f"table '{table.name}' has no rows to draw")
        if smooth and isinstance(table, TwissTable) and table.varies_inside(horizontal):
            start, stop = table.span(np.flatnonzero(choose(table)))
            if horizontal == "s":
                start = start if limits[0] is None else max(start, limits[0])
                stop = stop if limits[1] is None else min(stop, limits[1])
            self._dense = table.smoothed(start, stop)

    def quantity(self, name: str) -> Quantity:
        return quantity(name, of_user=self._table.type not in _OF_MACHINE)

    def trace(self, name: str) -> Trace:
        curve = rows = Line(self._x, self._chosen(self._table, name))
        if (dense := self._dense) is not None and dense.varies_inside(_ROOTS.get(name, name)):
            curve = Line(self._chosen(dense, self._horizontal), self._chosen(dense, name))
        return Trace(self.quantity(name), rows, curve)

    def _chosen(self, table: Table, name: str) -> Vector:
        return np.where(self._choose(table), numbers(table, name), np.nan)


def lattice_of(table: Table) -> Lattice | None:
    """Return the magnets to draw above a plot, if the table tells where they are."""
    if isinstance(table, TwissTable):
        table = table.at_exits()
    keywords, ends, lengths, names = map(table.column, ("keyword", "s", "l", "name"))
    if not (
        isinstance(keywords, list)
        and isinstance(ends, np.ndarray)
        and isinstance(lengths, np.ndarray)
    ):
        return None
    starts, types = ends - lengths, np.array([keyword.lower() for keyword in keywords])
    # A file may give s at the centres of the elements, or at several points in each.
    if not isinstance(table, TwissTable) and (starts[1:] < ends[:-1] - 1e-4).any():
        return None
    magnets, rows = {}, {}
    for kind, own_types in _KEYWORDS.items():
        strengths = _strengths(table, _STRENGTHS[kind])
        # A thin lens, or a bend with a gradient, counts as each thing that it does.
        rows[kind] = chosen = np.flatnonzero(np.isin(types, own_types) | (strengths != 0))
        if len(chosen):
            magnets[kind] = Magnets(starts[chosen], ends[chosen], strengths[chosen])
    if not magnets:
        return None
    if not isinstance(names, list):
        return Lattice(magnets, [], [])
    centres = ((starts + ends) / 2).tolist()
    crossings = [row for row, name in enumerate(names) if re.fullmatch(r"(?i)ip\d?", name)]
    labels = (
        [(centres[row], names[row].lower()) for row in each]
        for each in (crossings, rows["quadrupole"].tolist())
    )
    return Lattice(magnets, *labels)


def _strengths(table: Table, columns: tuple[str, ...]) -> Vector:
    """Return for each row the first of the strengths that is set."""
    strengths = np.zeros(table.size)
    for values in map(table.column, columns):
        if isinstance(values, np.ndarray):
            strengths = np.where(strengths != 0, strengths, np.nan_to_num(values))
    return strengths


_MOST_PANELS = 5
_PLANES = [
    (f"{stem}x", f"{stem}y") for stem in ("bet", "d", "", "alf", "mu", "dp", "p", "w", "phi")
]
_NEGLIGIBLE = 1e-9  # m of dispersion


class ConstrainedCell(NamedTuple):
    """The cell of a table that a constraint is on."""

    number: int
    column: str
    row: int


def matched_optics(
    before: TwissTable | None,
    after: TwissTable | None,
    constrained: list[ConstrainedCell],
    result: Result,
) -> MatchedOptics:
    """Collect the curves before and after a match. Either table may be missing."""
    table = after or before
    assert table is not None
    panels = _panels(table, constrained, result)
    columns = [column for panel in panels for column in panel]
    s, marks = numbers(table, "s"), []
    for number, column, row in constrained:
        outcome = result.constraints[number]
        if column in columns and outcome.constraint.weight:
            relation, met = outcome.constraint.relation, result.is_met(outcome)
            marks.append(Mark(number, column, s[row], relation, outcome.target, outcome.value, met))
    curves = _curves(before, columns), _curves(after, columns)
    name, deltap = table.section.layout.name, table.solution.summary("deltap")
    return MatchedOptics(name, deltap, lattice_of(table), panels, *curves, marks)


def _panels(
    table: TwissTable, constrained: list[ConstrainedCell], result: Result
) -> list[tuple[str, ...]]:
    """Beta, any dispersion, and what is constrained. If that is too much, what is missed stays."""
    dispersion = [name for name in ("dx", "dy") if np.abs(numbers(table, name)).max() > _NEGLIGIBLE]
    missed = [each for each in constrained if not result.is_met(result.constraints[each.number])]
    wanted = dict.fromkeys(
        ["betx", "bety", *(each.column for each in missed + constrained), *dispersion]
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
