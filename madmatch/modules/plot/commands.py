"""The commands that draw tables. They only produce output, so none of their faults ends a deck."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.context import Context
from madmatch.interpreter.declarations import Declaration, Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.selection import Selection
from madmatch.matching.problem import Mask
from madmatch.modules.match.block import Matches
from madmatch.modules.track.tables import all_particles
from madmatch.modules.twiss.compute import TwissState
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.state.deck_state import ModuleState
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement
from madmatch.tables.table import Table
from madmatch.version import __version__

if TYPE_CHECKING:
    from madmatch.modules.plot.curves import Tracing
    from madmatch.report.plots.content import Limits, Trace

_OF_PARTICLES = ("trackobs", "trackone", "tracksumm", "trackloss")  # types of table
_SMALLEST_PAGE, _LARGEST_PAGE = 4, 100  # cm


class Drawing(Declaration):
    """A command that a match's trial points pass over, and that any fault only skips."""

    only_draws = True

    def __init__(self, declared: Declaration) -> None:
        vars(self).update(vars(declared))

    def invoke(self, run: Context, statement: Statement, node: ast.Command) -> None:
        is_trial = run.state.of(TwissState).trying and not run.state.of(Matches).concluding
        if run.mode.muted or is_trial or not run.state.options["plot"]:
            return
        try:
            super().invoke(run, statement, node)
        except (OpticsFailure, ArithmeticError, np.linalg.LinAlgError) as failure:
            run.skip(DeckError(f"the curves cannot be computed: {failure}"))
        except DeckError as error:
            if run.diagnostics.strict:
                raise
            run.skip(error)


class _Settings(ModuleState):
    def __init__(self) -> None:
        self.sizes: dict[str, float] = {}
        self.interpolate = False


@Drawing
@command(
    "plot",
    ignored="marker_plot range_plot spline multiple param trackfile",
    example='twiss; plot, haxis=s, vaxis1=betx, bety, vaxis2=dx, file="optics.png";',
)
def plot(
    run: Interpreter,
    *,
    table: Argument | None = None,
    haxis: Argument | None = None,
    vaxis: list[Argument] | None = None,
    vaxis1: list[Argument] | None = None,
    vaxis2: list[Argument] | None = None,
    vaxis3: list[Argument] | None = None,
    vaxis4: list[Argument] | None = None,
    range: Argument | None = None,
    hmin: float | None = None,
    hmax: float | None = None,
    vmin: list[Argument] | None = None,
    vmax: list[Argument] | None = None,
    title: Argument | None = None,
    file: Argument | None = None,
    style: int | None = None,
    colour: int | None = None,
    symbol: int = 0,
    bars: bool = False,
    interpolate: bool | None = None,
    zero_suppr: bool = False,
    noline: bool = False,
    nolegend: bool = False,
    notitle: bool = False,
    noversion: bool = False,
    particle: list[Argument] | None = None,
    ptc: bool = False,
    ptc_table: Name = "ptc_twiss",
) -> None:
    """[Draw](plots.md) columns of a table against `haxis`, as PNG, SVG or PDF."""
    from madmatch.modules.plot.curves import Tracing, lattice_of
    from madmatch.modules.plot.files import PlotFiles
    from madmatch.report.plots.content import Chart, Look, Pen, VerticalAxis

    settings, wanted = (
        run.state.of(_Settings),
        [vaxis] if vaxis else [vaxis1, vaxis2, vaxis3, vaxis4],
    )
    if not any(wanted):
        raise DeckError("'plot' needs vaxis=…", hint="write plot, haxis=s, vaxis=betx, bety;")
    if vaxis and (ignored := vaxis1 or vaxis2 or vaxis3 or vaxis4):
        text = "as in MAD-X, the numbered axes are ignored beside vaxis"
        run.warn(text, ignored[0].name_position, "write vaxis1 in place of vaxis")
    with _at(table):
        source = _table(run, ptc_table if ptc else table.word() if table else "twiss")
    horizontal, across = haxis.word() if haxis else "s", _limits(run, hmin, hmax, "hmin", "hmax")
    choose = partial(_rows, range, _numbers(particle))
    with _at(haxis):
        smooth = settings.interpolate or interpolate is not False
        tracing = Tracing(source, horizontal, choose, across, smooth)

    axes = []
    lows, highs = ([*_numbers(each), *[None] * len(wanted)] for each in (vmin, vmax))
    for columns, low, high in zip(wanted, lows, highs, strict=False):
        traces = list(_traces(run, source, tracing, columns or []))
        if traces := [t for t in traces if not zero_suppr or np.nan_to_num(t.rows.y).any()]:
            axes.append(VerticalAxis(traces, _limits(run, low, high, "vmin", "vmax")))
    if not axes:
        raise DeckError("no curve is left to draw")
    if source.type in _OF_PARTICLES and style is None:
        style, symbol = 0, symbol or 1  # the turns are points, and no curve
    chart = Chart(
        tracing.quantity(horizontal),
        across,
        axes,
        lattice_of(source) if horizontal == "s" and not noline else None,
        "" if notitle else _title(run, title, source),
        "" if notitle or noversion else f"madmatch {__version__}",
        not nolegend,
        Pen(style, colour, symbol, bars),
        Look(**settings.sizes),
    )
    assert run.statement is not None
    warn = partial(run.warn, position=file.position if file else run.statement.position())
    with _at(file):
        run.state.of(PlotFiles).add(run, chart, file.file_name() if file else "", warn)


@contextmanager
def _at(given: Argument | None) -> Iterator[None]:
    try:
        yield
    except DeckError as error:
        if error.position is None and given is not None:
            error.position = given.position
        raise


def _table(run: Interpreter, name: str) -> Table:
    if name == "track" and name not in run.state.tables:
        return all_particles(run.state.tables)
    try:
        return run.state.table(name)
    except DeckError as error:
        if name in run.state.withheld_tables:
            error.hint = "let MAD-X write that table, and readtable it"
        elif name in ("twiss", "summ"):
            error.hint = "a twiss must succeed first"
        raise


def _numbers(given: list[Argument] | None) -> list[float]:
    return [entry.number() for each in given or () for entry in each.entries()]


def _limits(run: Interpreter, low: float | None, high: float | None, *names: str) -> Limits:
    if low == high:  # MAD-X's default is 0 for both
        return None, None
    ends = [end for end in (low, high) if end is not None]
    if not all(abs(end) < 1e100 for end in ends) or ends != sorted(ends):
        run.warn("{} must be finite and below {}, so both are ignored".format(*names))
        return None, None
    return low, high


def _rows(span: Argument | None, particles: list[float], table: Table) -> Mask:
    chosen = np.zeros(table.size, bool)
    with _at(span):
        chosen[table.selected(Selection(span.range() if span else None))] = True
    if particles and isinstance(numbers := table.column("number"), np.ndarray):
        chosen &= np.isin(numbers, particles)
    return chosen


def _traces(
    run: Interpreter, table: Table, tracing: Tracing, columns: list[Argument]
) -> Iterator[Trace]:
    for given in chain.from_iterable(each.entries() for each in columns):
        for name in given.word().replace(",", " ").split():
            try:
                yield tracing.trace(name)
            except DeckError as error:
                run.warn(f"{error.text}, so it is not drawn", given.position, error.hint)
                continue
            if isinstance(table, TwissTable) and (flag := table.flag_lacking_for(name)):
                run.warn(
                    f"'{name}' was not computed, so it is 0", given.position, f"add twiss, {flag};"
                )


def _title(run: Interpreter, given: Argument | None, table: Table) -> str:
    if given is not None:
        return (
            given.text() if len(given.tokens) == 1 and given.written[0] in "\"'" else given.written
        )
    if run.state.title != "no-title":
        return run.state.title
    return table.section.layout.name if isinstance(table, TwissTable) else table.name


@Drawing
@command("setplot", ignored="post font", example="setplot, lwidth=2;")
def set_plot(
    run: Interpreter,
    *,
    xsize: float | None = None,
    ysize: float | None = None,
    lwidth: float | None = None,
    ascale: float | None = None,
    lscale: float | None = None,
    rscale: float | None = None,
    sscale: float | None = None,
    interpolate: bool | None = None,
) -> None:
    """Set the size in cm of the plots that follow, and that of their lines, texts and symbols."""
    page = {"xsize": xsize, "ysize": ysize}
    scales = dict(lwidth=lwidth, ascale=ascale, lscale=lscale, rscale=rscale, sscale=sscale)  # noqa: C408
    sizes = {name: size for name, size in (page | scales).items() if size is not None}
    for name, size in sizes.items():
        if name in page and not _SMALLEST_PAGE <= size <= _LARGEST_PAGE:
            raise DeckError(f"{name} must be from {_SMALLEST_PAGE} to {_LARGEST_PAGE} cm")
        if not 0 < size < math.inf:
            raise DeckError(f"{name} must be positive")
    settings = run.state.of(_Settings)
    settings.sizes |= sizes
    settings.interpolate = settings.interpolate if interpolate is None else interpolate


@Drawing
@command("resplot", example="resplot;")
def reset_plot(run: Interpreter) -> None:
    """Take back every `setplot`."""
    settings = run.state.of(_Settings)
    settings.sizes, settings.interpolate = {}, False
