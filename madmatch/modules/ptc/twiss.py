"""The `ptc_twiss` command."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from madmatch.autodiff import taylor_maps
from madmatch.autodiff.dual import Number, plain
from madmatch.autodiff.power_series import Series, stack
from madmatch.errors import DeckError, Skipped
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import BetaBlockName, FileName, Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.sequence import WHOLE, Range
from madmatch.modules.control.tables import write_table
from madmatch.modules.ptc import map_tables, resonances
from madmatch.modules.ptc.expansion import SIGNS, Expansion, reporting_failure
from madmatch.modules.ptc.layout import AddedTerm, own_entrance
from madmatch.modules.ptc.map_file import read_map_file
from madmatch.modules.ptc.optics import Optics
from madmatch.modules.ptc.session import LAYOUT, Universe
from madmatch.modules.ptc.twiss_tables import PtcSummaryTable, PtcTwissTable
from madmatch.modules.twiss.commands import initial_values
from madmatch.modules.twiss.compute import TwissState
from madmatch.modules.twiss.tables import BUILT_IN
from madmatch.physics.maps import Indices
from madmatch.physics.normal_form.linear import UnstablePhase
from madmatch.physics.normal_form.nonlinear import NormalForm
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.physics.optics.observation import R_MATRIX
from madmatch.physics.optics.twiss import INITIAL_VALUES
from madmatch.state.checkpoint import Store
from madmatch.state.deck_state import ModuleState


class _Request(NamedTuple):
    icase: int
    order: int
    deltap: float
    given: Mapping[str, Number]
    closed_orbit: bool
    from_map: map_tables.MapTerms | None
    from_matrix: bool
    ring_parameters: bool
    slices: bool
    centres: bool
    chromatic: bool
    scaled: bool
    rmatrix: bool
    table: str
    summary_table: str


class LastTwiss(NamedTuple):
    optics: Optics
    rows: Indices  # for each point of the optics
    repeat: Callable[[Sequence[AddedTerm]], object]  # with these terms added to the fields


class _Kept(ModuleState):
    def __init__(self) -> None:
        self.twiss: LastTwiss | None = None

    def stores(self) -> list[Store]:
        return [Store(vars(self))]


def last_twiss(run: Interpreter) -> LastTwiss:
    last = run.state.of(_Kept).twiss
    if last is None or last.optics.expansion.layout is not run.state.of(Universe).current.layout:
        raise Skipped("there has been no ptc_twiss in this layout")
    return last


def _points(expansion: Expansion, slices: bool, centres: bool) -> tuple[Indices, Indices]:
    """Return for each row of the table its element, and the number of steps before it."""
    ends = expansion.splitting.ends
    if not (slices or centres):
        return np.arange(len(ends)), ends
    is_body, points = expansion.splitting.lengths != 0, []
    is_frame = expansion.splitting.changes_frame
    for row, (first, last) in enumerate(zip([0, *ends.tolist()], ends.tolist(), strict=False)):
        body = (first + np.flatnonzero(is_body[first:last])).tolist()
        if not body:
            inside = [first + own_entrance(is_frame[first:last].tolist())]
        else:
            inside = body if slices else body[len(body) // 2 :][: len(body) % 2 == 0]
        points += [(row, count) for count in (*inside, last)]
    rows, counts = np.array(points).T
    return rows, counts


def _initial_frame(expansion: Expansion, given: Mapping[str, Number]) -> Series:
    """Return the matrix from normalised coordinates, as PTC builds it from initial values."""
    has_time = expansion.icase in (56, 6)
    names = ("betx", "bety", "betz")[: 2 + has_time]
    if not all(plain(given.get(name, 0.0)) > 0 for name in names):
        raise OpticsFailure(f"the initial {', '.join(names[:-1])} and {names[-1]} must be positive")
    frame = Series.constant(expansion.line.scalars, np.eye(6))
    scale = 1 + expansion.start[4]
    for row, plane in zip((0, 2, 4), "xyz"[: len(names)], strict=False):
        beta, alpha = expansion.scalars([given[f"bet{plane}"], given.get(f"alf{plane}", 0.0)])
        if plane == "z":  # whose momentum comes first
            beta, alpha = (1 + alpha * alpha) / beta, -alpha
        frame[row, row], frame[row + 1, row + 1] = (beta / scale) ** 0.5, (beta / scale) ** -0.5
        frame[row + 1, row] = -alpha * (beta * scale) ** -0.5
    frame[:4, 4] = expansion.scalars([given.get(name, 0.0) for name in ("dx", "dpx", "dy", "dpy")])
    return frame


def _given_matrix(expansion: Expansion, given: Mapping[str, Number]) -> Series:
    order = [1, 2, 3, 4, 6, 5]
    rows = [[given.get(f"re{i}{j}", float(i == j)) for j in order] for i in order]
    return stack(list(map(expansion.scalars, rows))) * np.outer(SIGNS, SIGNS)


def _normal_forms(expansion: Expansion, one_turn: Series) -> Callable[[int], NormalForm]:
    return cache(lambda order: NormalForm(one_turn.to(expansion.algebra(order))))


@command(
    "ptc_twiss",
    differentiable=True,
    extra=(*INITIAL_VALUES, *R_MATRIX, "energy", "betz", "alfz", "muz"),
    ignored="savemaps writetmap xdistr ydistr zdistr deltapreadsize bunchlegngth",
    unsupported="initial_ascript_manual initial_moments_manual",
    bare={
        **dict.fromkeys(("file", "table"), "ptc_twiss"),
        **dict.fromkeys(("summary_file", "summary_table"), "ptc_twiss_summary"),
    },
    example=LAYOUT + 'ptc_twiss, icase=5, no=2, closed_orbit, file="ptc.tfs";',
    notes={
        "icase": "4, 5 with the momentum, 56 with the time as well, or 6 with cavities",
        "no": "the order of the maps",
        "closed_orbit": "seek it, and take the given orbit as a guess",
        "deltap_dependency": "compute beta11p, disp1p and so on",
        "slice_magnets": "add a row for each integration step",
        "center_magnets": "add a row at the centre of each magnet with an even `nst`",
        "initial_matrix_table": "start from the periodic optics of the map in `map_table`",
        "initial_matrix_manual": "start from the periodic optics of the matrix re11 … re66",
        "initial_map_manual": "start from the periodic optics of the map in the file fort.18",
        "ring_parameters": "give the summary of a ring even with initial values",
        "maptable": "put the map of the line into `map_table`",
        "normal": "put the normal form into `nonlin`",
        "trackrdts": "put the resonance driving terms along the ring into `twissrdt`",
    },
)
def ptc_twiss(
    run: Interpreter,
    *initial: Argument,
    icase: int = 4,
    no: int = 1,
    deltap: float = 0.0,
    closed_orbit: bool = False,
    beta0: BetaBlockName | None = None,
    range: Range = WHOLE,
    file: FileName | None = None,
    table: Name = "ptc_twiss",
    summary_file: FileName | None = None,
    summary_table: Name = "ptc_twiss_summary",
    rmatrix: bool = False,
    deltap_dependency: bool = False,
    slice_magnets: bool = False,
    center_magnets: bool = False,
    initial_matrix_table: bool = False,
    initial_matrix_manual: bool = False,
    initial_map_manual: bool = False,
    ignore_map_orbit: bool = False,
    ring_parameters: bool = False,
    scale_with_pt: bool = True,
    maptable: bool = False,
    normal: bool = False,
    trackrdts: bool = False,
) -> None:
    """Compute Ripken's lattice functions in the PTC layout: periodic, or from initial values."""
    if range != WHOLE:
        text = "madmatch does not support 'range' in 'ptc_twiss', where MAD-X mislabels the rows"
        raise DeckError(text, hint="give the range to 'use'")
    given = {each.name: each.evaluate() for each in initial}
    given |= initial_values(run, beta0, given)
    terms = None
    if initial_matrix_table or initial_map_manual:
        terms = map_tables.read_map_table(run) if initial_matrix_table else read_map_file(run)
        if not (ignore_map_orbit or closed_orbit):
            orbit = map_tables.orbit_of(terms)
            if icase in (4, 5) and not initial_matrix_table:  # PTC then reads only four coordinates
                del orbit["pt"], orbit["t"]
            given |= orbit
    request = _Request(
        icase, no, deltap, given, closed_orbit, terms, initial_matrix_manual,
        ring_parameters, slice_magnets, center_magnets, deltap_dependency, scale_with_pt, rmatrix,
        table, summary_table,
    )  # fmt: skip
    with reporting_failure(run, "ptc_twiss", table, summary_table):
        optics, result, summary = _compute(run, request, ())
        expansion = optics.expansion
        if maptable:
            run.add_table(map_tables.map_table(expansion))
        if (normal or trackrdts) and expansion.icase == 56:
            run.warn(
                "with icase=56, MAD-X garbles the terms in pt; madmatch gives those of icase=5"
            )
        if normal:
            run.add_table(resonances.nonlin_table(optics))
        if trackrdts:
            run.add_table(resonances.driving_term_table(optics, result))
        for written, name in ((result, file), (summary, summary_file)):
            if name is not None:
                write_table(run, written, name)


def _compute(
    run: Interpreter, request: _Request, terms: Sequence[AddedTerm]
) -> tuple[Optics, PtcTwissTable, PtcSummaryTable]:
    """Solve the optics, and publish their tables."""
    expansion, given = Expansion(run, *request[:4], terms), request.given
    if expansion.layout.has_voltage and not expansion.layout.is_closed:
        raise DeckError(
            "madmatch does not model how the reference energy follows an open layout's cavities",
            hint="with closed_layout=true, it stays fixed",
        )
    run.state.of(Universe).earlier_mass = expansion.layout.reference.mass
    start: Series | Callable[[int], NormalForm] = expansion.normal_form
    if request.from_map is not None:
        start = _normal_forms(expansion, map_tables.series_of(request.from_map, expansion))
    elif request.from_matrix:
        matrix = _given_matrix(expansion, given)[:, : expansion.variables]
        start = _normal_forms(expansion, taylor_maps.linear_map(expansion.algebra(1), matrix))
    elif plain(given.get("betx", 0.0)):
        start = _initial_frame(expansion, given)
    expansion.find_orbit(request.closed_orbit)

    # The columns are computed late, so whatever may fail is tried now.
    is_ring = start == expansion.normal_form or request.ring_parameters
    if is_ring:
        _check_stability(run, expansion)
    if not isinstance(start, Series):
        _ = start(1).floquet
    rows, counts = _points(expansion, request.slices, request.centres)
    optics = Optics(expansion, counts, start, is_ring, request.chromatic, request.scaled)
    run.add_table(table := PtcTwissTable(request.table, optics, rows, request.rmatrix))
    run.add_table(summary := PtcSummaryTable(request.summary_table, optics))
    _add_user_columns(run, table)
    map_tables.fill_selected(run, optics, rows)
    run.state.of(_Kept).twiss = LastTwiss(optics, rows, partial(_repeat, run, request))
    return optics, table, summary


def _repeat(run: Interpreter, request: _Request, terms: Sequence[AddedTerm]) -> None:
    with reporting_failure(run, "ptc_twiss", request.table, request.summary_table):
        _compute(run, request, terms)


def _check_stability(run: Interpreter, expansion: Expansion) -> None:
    try:
        _ = expansion.normal_form(1).floquet
    except UnstablePhase as failure:
        if run.state.of(TwissState).trying:
            raise
        text = f"{failure}; so qs is 0, and the third mode is no beam's and not MAD-X's"
        run.warn(text, hint="add 0.5 to the lag of the cavities")
        expansion.accept_unstable_phase()


def _add_user_columns(run: Interpreter, table: PtcTwissTable) -> None:
    for selection in run.state.selections.get(table.name, ()):
        for name in selection.columns:
            if name not in BUILT_IN and name not in table.unsupported:
                variable = run.state.variables[name]
                table.of_user[name] = table.evaluate_rows(variable, range(table.size))
