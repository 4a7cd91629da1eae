"""What a picture shows, as plain numbers that later statements cannot change.

The symbols and units for MAD-X's names are here too, in matplotlib's markup.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

from madmatch.matching.problem import Relation, Vector

_UNITS = {
    **dict.fromkeys("angle tilt e1 e2 hkick vkick globaltilt".split(), "rad"),
    **dict.fromkeys("length dxrms dyrms xcorms ycorms aper_1 aper_2 lrad hgap".split(), "m"),
    "volt": "MV",
    "freq": "MHz",
    "lag": "2π",
}
_INDEXED = {
    "re": ("R", ""),
    "r": ("r", ""),
    "sig": (r"\Sigma", ""),
    "beta": (r"\beta", "m"),
    "alfa": (r"\alpha", ""),
    "gama": (r"\gamma", "1/m"),
}

if TYPE_CHECKING:
    from madmatch.matching.result import Result, Step
    from madmatch.matching.tradeoff.curve import Curve

Limits: TypeAlias = tuple[float | None, float | None]  # None leaves that end to the data
MagnetKind: TypeAlias = Literal["bend", "quadrupole", "sextupole", "other"]


class Quantity(NamedTuple):
    symbol: str
    unit: str = ""

    @property
    def label(self) -> str:
        return axis_label([self])


def _in_plane(u: str, mode: int) -> dict[str, tuple[str, str]]:
    return {
        u: (u, "m"),
        f"p{u}": (f"p_{u}", ""),
        f"bet{u}": (rf"\beta_{u}", "m"),
        f"rbet{u}": (rf"\sqrt{{\beta_{u}}}", "√m"),
        f"alf{u}": (rf"\alpha_{u}", ""),
        f"mu{u}": (rf"\mu_{u}", "2π"),
        f"d{u}": (f"D_{u}", "m"),
        f"dp{u}": (f"D_{{p{u}}}", ""),
        f"w{u}": (f"W_{u}", ""),
        f"phi{u}": (rf"\Phi_{u}", "2π"),
        f"dmu{u}": (rf"\partial\mu_{u}/\partial p_t", "2π"),
        f"dd{u}": (f"D_{u}^{{(2)}}", "m"),
        f"ddp{u}": (f"D_{{p{u}}}^{{(2)}}", ""),
        f"q{mode}": (f"Q_{mode}", ""),
        f"dq{mode}": (f"Q'_{mode}", ""),
        f"bet{u}max": (rf"\hat\beta_{u}", "m"),
        f"d{u}max": (rf"\hat D_{u}", "m"),
        f"{u}comax": (rf"\hat {u}", "m"),
    }


_KNOWN = {
    **_in_plane("x", 1),
    **_in_plane("y", 2),
    **{name: (name, "m") for name in ("s", "l", "z", "t")},
    **{name: (rf"\{name}", "rad") for name in ("theta", "phi", "psi")},
    "pt": ("p_t", ""),
    "deltap": (r"\Delta p/p", ""),
    "alfa": (r"\alpha_c", ""),
    "gammatr": (r"\gamma_\mathrm{tr}", ""),
    "energy": ("E", "GeV"),
}


def literal(text: str, longest: int | None = None) -> str:
    """Escape a user's text so that nothing in it is markup, and shorten it to `longest`."""
    if longest is not None and len(text) > longest:
        text = f"{text[: longest // 2]}…{text[len(text) - (longest - 1) // 2 :]}"
    return "".join(each if each.isprintable() else " " for each in text).replace("$", r"\$")


def quantity(name: str, of_user: bool = False) -> Quantity:
    """Return the symbol and the unit that MAD-X means by a name.

    A user's `x` or `k1l` could be anything, and gets no unit.
    """
    if of_user and not re.fullmatch(r"(bet|alf|mu)[xy](max)?|d?q[12]|deltap", name):
        return Quantity(literal(name, 40))
    if name in _KNOWN:
        symbol, unit = _KNOWN[name]
    elif (found := re.fullmatch(r"([a-z]+)([1-6]{2})", name)) and found[1] in _INDEXED:
        letter, unit = _INDEXED[found[1]]
        symbol = f"{letter}_{{{found[2]}}}"
    elif found := re.fullmatch(r"k(([0-9]{1,2})s?)l", name):
        symbol = f"k_{{{found[1]}}}l"
        unit = {"0": "rad", "1": "1/m"}.get(found[2], f"1/m$^{{{found[2]}}}$")
    else:
        return Quantity(literal(name, 40), _UNITS.get(name, ""))
    return Quantity(f"${symbol}$", unit)


def axis_label(quantities: Iterable[Quantity]) -> str:
    """Join the symbols into a label, in which those of one unit share it."""
    by_unit: dict[str, dict[str, None]] = {}
    for symbol, unit in quantities:
        by_unit.setdefault(unit, {})[symbol] = None
    return ";  ".join(
        ", ".join(symbols) + (f" [{unit}]" if unit else "") for unit, symbols in by_unit.items()
    )


def letters(label: str) -> int:
    """Estimate the width of a label, in letters."""
    return 3 if label.startswith("$") and label.endswith("$") else len(label)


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
    """The style of a plot's curves, in MAD-X's numbers."""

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


class Series(NamedTuple):
    label: str
    x: Vector
    y: Vector
    style: Literal["line", "points", "bars"] = "line"


class Panel(NamedTuple):
    horizontal: str  # the labels of the axes
    vertical: str
    series: list[Series]
    from_zero: bool = False


class Diagram(NamedTuple):
    """A page of `--plot` for a module other than the match."""

    title: str
    panels: list[Panel]
    side_by_side: bool = False  # otherwise they are stacked, and share the horizontal axis


class MatchRecord(NamedTuple):
    number: int  # in the run, from 1
    place: str  # where it ended
    result: Result
    failure: str  # why it has no value, if so
    history: list[Step]
    curves: list[Curve]
    optics: list[MatchedOptics]
