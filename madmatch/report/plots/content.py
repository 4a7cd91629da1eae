"""What a picture shows, as plain numbers that later statements cannot change."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

from madmatch.matching.problem import Relation, Vector
from madmatch.report.plots.labels import Quantity

if TYPE_CHECKING:
    from madmatch.matching.result import Result, Step
    from madmatch.matching.tradeoff.curve import Curve

Limits: TypeAlias = tuple[float | None, float | None]  # None leaves that end to the data
MagnetKind: TypeAlias = Literal["bend", "quadrupole", "sextupole", "other"]


class Line(NamedTuple):
    x: Vector
    y: Vector


class Magnets(NamedTuple):
    starts: Vector
    ends: Vector
    strengths: Vector  # integrated


class Lattice(NamedTuple):
    magnets: dict[MagnetKind, Magnets]
    interaction_points: list[tuple[float, str]]
    quadrupoles: list[tuple[float, str]]


class Trace(NamedTuple):
    """One column of a table."""

    quantity: Quantity
    rows: Line
    curve: Line  # through the rows, and inside the elements if that is known


class VerticalAxis(NamedTuple):
    traces: list[Trace]
    limits: Limits


class Look(NamedTuple):
    """What `setplot` sets. Its defaults are MAD-X's, and stand for madmatch's usual sizes."""

    lwidth: float = 5.0
    ascale: float = 1.5
    lscale: float = 2.0
    sscale: float = 2.0
    rscale: float = 1.8
    xsize: float = 17.8  # cm
    ysize: float = 10.0

    @property
    def page(self) -> tuple[float, float]:
        return self.xsize, self.ysize

    def factor(self, name: str) -> float:
        return float(getattr(self, name) / getattr(Look(), name))


class Pen(NamedTuple):
    """By MAD-X's numbers."""

    style: int | None
    colour: int | None
    symbol: int
    bars: bool


class Chart(NamedTuple):
    """What a `plot` statement draws."""

    horizontal: Quantity
    limits: Limits
    axes: list[VerticalAxis]
    lattice: Lattice | None
    title: str
    stamp: str
    has_legend: bool
    pen: Pen
    look: Look


class Mark(NamedTuple):
    """A constraint on a column of the optics."""

    number: int  # among the constraints of the match
    column: str
    s: float
    relation: Relation
    target: float
    value: float
    met: bool


class MatchedOptics(NamedTuple):
    """One twiss of a match. Where it failed, there are no curves."""

    name: str
    deltap: float
    lattice: Lattice | None
    panels: list[tuple[str, ...]]  # the columns that share an axis
    before: dict[str, Line]
    after: dict[str, Line]
    marks: list[Mark]


class MatchRecord(NamedTuple):
    number: int  # in the run, from 1
    place: str  # where it ended
    result: Result
    failure: str  # why it has no value, if so
    history: list[Step]
    curves: list[Curve]
    optics: list[MatchedOptics]
