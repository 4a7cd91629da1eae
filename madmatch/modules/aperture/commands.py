"""The `aperture` command: the room that the beam has along the machine, in beam sizes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, Skipped
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import FileName, InputFile, Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.beam import Beam
from madmatch.lattice.layout import Section
from madmatch.lattice.sequence import WHOLE, Range
from madmatch.modules.aperture.files import optional_file, read_polygon
from madmatch.modules.aperture.pipes import Pipes
from madmatch.modules.aperture.slices import (
    axis_offsets,
    cut_slices,
    profile_offsets,
    read_profiles,
    slice_optics,
)
from madmatch.modules.aperture.table import COLUMNS, NO_LIMIT, SIZES, TOLERANCES, ApertureTable
from madmatch.modules.control.tables import write_table
from madmatch.modules.plot.diagrams import offer
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.twiss.compute import TwissState
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics import aperture as physics
from madmatch.physics.maps import Array, Indices
from madmatch.report.plots.content import Diagram, Panel, Series
from madmatch.tables.table import Column, Header

_HALO = {"halo_prim": 6.0, "halo_r": 8.4, "halo_h": 7.3, "halo_v": 7.3}
_MOST_AZIMUTHS = 1000


def _last_twiss(run: Interpreter) -> TwissTable:
    layout = section_in_use(run, None).layout
    tables = [
        table
        for table in run.state.tables.values()
        if isinstance(table, TwissTable) and table.section.layout is layout
    ]
    if not tables:
        raise Skipped(f"there is no twiss of '{layout.name}'", hint="add twiss; before this")
    last = run.state.tables.get(run.state.of(TwissState).last_table or "")
    return next((table for table in tables if table is last), tables[-1])


def _scanned(run: Interpreter, twiss: Section, span: Range) -> Section:
    try:
        section = twiss.narrowed(span)
    except DeckError as error:
        raise Skipped(error.text, hint=error.hint) from None
    first, last = twiss.index_of(section.first), twiss.index_of(section.last)
    if first is None or last is None:
        raise Skipped("this range is not within that of the last twiss")
    if last < first:
        run.warn("as in MAD-X, aperture stops at the end, and does not go round to the start")
        return section._replace(last=twiss.last)
    return section


def _halo(
    run: Interpreter, given: Argument | None, file: str | None
) -> tuple[float, Array, Header]:
    """The radius of the primary halo, the vertices of the secondary one, and their header."""
    entries = given.entries() if given else []
    sizes = _HALO | dict(zip(_HALO, (entry.number() for entry in entries), strict=False))
    if given and (len(entries) > len(_HALO) or not all(0 < v < math.inf for v in sizes.values())):
        hint = "write halo={primary, radial, horizontal, vertical}, in beam sizes"
        raise DeckError("a halo has up to four sizes, all positive", given.position, hint)
    primary, *secondary = sizes.values()
    if file and (found := optional_file(run, file)):
        # MAD-X grows a halo away from each vertex, which turns it by half a turn.
        return primary, -read_polygon(*found), {"halofile": file.upper()}
    return primary, physics.secondary_halo(*secondary), sizes


def _emittances(beam: Beam) -> Array:
    for name in ("ex", "ey"):
        if not 0 < beam.values[name] < math.inf:
            raise DeckError(f"aperture needs a positive {name}", hint=f"add beam, {name}=…;")
    return np.array([beam.values["ex"], beam.values["ey"]])


class _Margins(NamedTuple):
    """What is allowed for beyond the ideal beam, under the command's names."""

    dqf: float
    betaqfx: float
    dparx: float
    dpary: float
    dp: float
    cor: float
    bbeat: float

    def envelope(
        self, optics: Mapping[str, Array], tolerances: Array, beam: Beam, deltap: float
    ) -> physics.Envelope:
        beta, dispersion, orbit = (
            np.stack([optics[f"{name}x"], optics[f"{name}y"]], axis=1) for name in ("bet", "d", "")
        )
        parasitic = np.array([self.dparx, self.dpary]) * self.dqf * np.sqrt(beta / self.betaqfx)
        # Off energy, the orbit already follows the ideal dispersion, but not the parasitic one.
        off_energy = np.abs(optics["pt"] + deltap / beam.values["beta"])[:, None]
        spurious = self.bbeat * parasitic * (self.dp + off_energy)
        spurious += (self.bbeat - 1) * np.abs(dispersion) * self.dp
        return physics.Envelope(
            orbit=orbit,
            dispersive=dispersion * self.dp,
            straight=tolerances[:, 1:] + spurious,
            radial=tolerances[:, 0] + self.cor,
            sigma=self.bbeat * np.sqrt(beta * _emittances(beam)),
        )


def _check(margins: _Margins, interval: float, nco: int) -> None:
    for name, value in (*margins._asdict().items(), ("interval", interval)):
        may_be_zero = name not in ("interval", "betaqfx", "bbeat")
        if not 0 <= value < math.inf or not (value or may_be_zero):
            wanted = "zero or positive" if may_be_zero else "positive"
            raise DeckError(f"{name} must be finite and {wanted}, not {value:g}")
    if not 0 < nco <= _MOST_AZIMUTHS:
        raise DeckError(f"nco must be from 1 to {_MOST_AZIMUTHS}, not {nco}")


def _header(
    section: Section, beam: Beam, margins: _Margins, deltap: float, nco: int
) -> dict[str, float | str]:
    return {
        "sequence": section.layout.name.upper(),
        "particle": beam.particle.upper(),
        **{name: beam.values[name] for name in "mass energy pc gamma beta exn eyn".split()},
        "dqf": margins.dqf,
        "betaqfx": margins.betaqfx,
        "paras_dx": margins.dparx,
        "paras_dy": margins.dpary,
        "dp_bucket_size": margins.dp,
        "twiss_deltap": deltap,
        "co_radius": margins.cor,
        "beta_beating": margins.bbeat,
        "nb_of_angles": 4.0 * nco,
    }


def _node_name(section: Section, index: int) -> str:
    """As MAD-X spells it, with the occurrence after a colon."""
    names = section.layout.names[: section.rows[index] + 1]
    return f"{names[-1]}:{names.count(names[-1])}".upper()


def _clearances(
    pipes: Pipes, rows: Indices, halo: Array, beam: physics.Envelope, nco: int, notsimple: bool
) -> physics.Clearance:
    """Infinite, and with MAD-X's mark for a hit, where there is no aperture."""
    result = physics.Clearance(np.full(len(rows), np.inf), np.full((len(rows), 2), NO_LIMIT))
    order = np.argsort(pipes.which[rows], kind="stable")
    groups = np.split(order, np.bincount(pipes.which[rows]).cumsum()[:-1])
    for pipe, chosen in zip(pipes.distinct, groups, strict=True):
        if pipe.vertices is not None:
            result.factor[chosen], result.hit[chosen] = physics.clearance(
                pipe.vertices, halo, beam.take(chosen), nco, notsimple
            )
    return result


def _element_columns(section: Section, pipes: Pipes, rows: Indices) -> dict[str, Column]:
    which, types = pipes.which[rows], np.array([pipe.apertype for pipe in pipes.distinct], object)
    layout = section.layout
    pairs = zip(section.of(layout.names), section.of(layout.elements), strict=True)
    is_placed = np.array([name == element.name for name, element in pairs])  # and not a gap
    return {
        "name": np.array(section.of(layout.names), object)[rows].tolist(),
        "apertype": types[which].tolist(),
        **dict(zip(SIZES, np.array([pipe.sizes for pipe in pipes.distinct])[which].T, strict=True)),
        **dict(zip(TOLERANCES, pipes.tolerances[rows].T, strict=True)),
        **dict.fromkeys(("xoffset", "yoffset"), np.zeros(len(rows))),
        "on_ap": np.where(pipes.limits[rows], 1.0, -NO_LIMIT),
        "on_elem": np.where(is_placed[rows], 1.0, -NO_LIMIT),
    }


def _selected_variables(run: Interpreter) -> Iterable[str]:
    selections = run.state.selections.get("aperture", ())
    if any(selection.span not in (None, WHOLE) for selection in selections):
        text = "MAD-X ignores the range of select, flag=aperture; madmatch applies it"
        run.warn(text, hint="give the range to aperture itself", routine=True)
    return (name for each in selections for name in each.columns if name not in COLUMNS)


def _fill_twiss(twiss: TwissTable, section: Section, rows: Indices, n1: Array) -> None:
    """Put the least n1 of each element into the twiss table."""
    least = np.minimum.reduceat(n1, rows.searchsorted(np.arange(section.size)))
    count = len(section.layout.elements)
    indices = (twiss.section.rows[twiss.solution.points.rows] - section.first) % count
    column = twiss.column("n1")  # the table's own array
    assert isinstance(column, np.ndarray)
    column[indices < section.size] = least[indices[indices < section.size]]


def _offer_diagram(run: Interpreter, s: Column, n1: Array, spec: float) -> None:
    curves = [Series("n1", np.asarray(s), np.where(n1 < NO_LIMIT, n1, np.nan))]
    if spec > 0:
        curves.append(Series("spec", np.array([s[0], s[-1]]), np.full(2, spec)))
    title = f"Aperture: the least n1 is {n1.min():.4g}"
    offer(run, "n1", lambda: Diagram(title, [Panel("s (m)", "n1", curves, from_zero=True)]))


@command(
    "aperture",
    bare=dict.fromkeys(("file", "halofile", "trueprofile", "offsetelem", "refnode"), ""),
    example="beam, ex=1e-6, ey=1e-6;\n"
    "bend, apertype=ellipse, aperture={0.07, 0.04}; twiss;\n"
    'aperture, cor=0.002, file="aperture.tfs"; value, beam->n1min;',
    notes={
        "halo": "{primary, radial, horizontal, vertical} in beam sizes, or {6, 8.4, 7.3, 7.3}",
        "halofile": "the vertices of the halo, in beam sizes",
        "interval": "the least length of a slice, in m",
        "cor": "the uncertainty of the closed orbit, in m",
        "nco": "the directions of that uncertainty in each quadrant",
        "dp": "the momentum offset at the edge of the bucket",
        "dqf": "the peak dispersion in the arcs, in m",
        "betaqfx": "betx at that peak, in m",
        "dparx": "the parasitic horizontal dispersion, as a share of dqf",
        "dpary": "the parasitic vertical dispersion, as a share of dqf",
        "bbeat": "the factor by which beta beating may widen the beam",
        **dict.fromkeys(("bbeat_x", "bbeat_y"), "has no effect, as in MAD-X"),
        "spec": "the n1 that is wanted, as a column to plot",
        "notsimple": "let the halo's edges stop at the dents of a polygon",
        "trueprofile": "a file of the measured axes of magnets",
        "offsetelem": "a TFS file of the axes of elements, as parabolas",
        "refnode": "the origin of those parabolas, in place of the file's REFERENCE",
        "file": "write the table there, in TFS",
    },
)
def aperture(
    run: Interpreter,
    *,
    range: Range = WHOLE,
    halo: Argument | None = None,
    halofile: InputFile | None = None,
    interval: float = 1.0,
    cor: float = 0.004,
    nco: int = 5,
    dp: float = 0.0015,
    dqf: float = 2.086,
    betaqfx: float = 170.25,
    dparx: float = 0.273,
    dpary: float = 0.273,
    bbeat: float = 1.1,
    bbeat_x: float | None = None,
    bbeat_y: float | None = None,
    spec: float = 0.0,
    notsimple: bool = False,
    trueprofile: InputFile | None = None,
    offsetelem: InputFile | None = None,
    refnode: Name | None = None,
    file: FileName | None = None,
) -> None:
    """Compute n1, the room in the pipe in beam sizes, with the optics of the last twiss.

    The least n1 of each element goes into the twiss table, and the least of all is `beam->n1min`.
    """
    margins = _Margins(dqf, betaqfx, dparx, dpary, dp, cor, bbeat)
    _check(margins, interval, nco)
    if {bbeat_x, bbeat_y} - {None, bbeat}:
        run.warn("as in MAD-X, bbeat_x and bbeat_y have no effect", hint="bbeat is for both planes")
    if notsimple:
        text = "with notsimple, MAD-X's n1 is unreliable; madmatch's halo stops at each vertex"
        run.warn(text, routine=True)
    primary, vertices, halo_header = _halo(run, halo, halofile)
    twiss = _last_twiss(run)
    section = _scanned(run, twiss.section, range)
    beam, deltap = run.state.machine.beam(section.layout.name), twiss.solution.summary("deltap")

    pipes, profiles = Pipes(run, section), read_profiles(run, section, trueprofile)
    slices = cut_slices(section.layout.lengths[section.rows], pipes.limits, interval, profiles)
    rows, optics = slices.rows, slice_optics(run, twiss, section, slices)
    offsets = profile_offsets(slices, profiles)
    if found := optional_file(run, offsetelem):
        offsets += axis_offsets(run, section, slices, found, refnode)
    optics["x"] += offsets[:, 0]
    optics["y"] += offsets[:, 1]

    envelope, limits = margins.envelope(optics, pipes.tolerances[rows], beam, deltap), pipes.limits
    if (envelope.straight[limits[rows]] < 0).any():
        text = f"bbeat={bbeat:g} makes the uncertainty of the dispersion negative"
        raise DeckError(text, hint="it is a factor, so 10% of beating is bbeat=1.1")
    factor, hit = _clearances(pipes, rows, vertices, envelope, nco, notsimple)
    n1 = np.where(limits[rows], factor * primary, NO_LIMIT)
    reach = np.where(limits[rows, None], n1[:, None] * envelope.sigma, NO_LIMIT)

    columns = _element_columns(section, pipes, rows)
    columns |= {name: optics[name] for name in ("s", *physics.OPTICS)}
    columns |= {"n1": n1, "n1x_m": reach[:, 0], "n1y_m": reach[:, 1]}
    columns |= {"spec": np.full(len(rows), spec), "x_pos_hit": hit[:, 0], "y_pos_hit": hit[:, 1]}
    for name in _selected_variables(run):
        columns[name] = np.full(len(rows), plain(run.state.variables[name].get()))
    beam.values["n1min"] = float(n1.min())
    narrowest = _node_name(section, rows[n1.argmin()]) if limits.any() else "NONE"
    limit: Header = {"n1min": float(n1.min()), "at_element": narrowest}
    header = {**_header(section, beam, margins, deltap, nco), **halo_header, **limit}
    table = ApertureTable(section, rows, columns, header)
    run.add_table(table)
    _fill_twiss(twiss, section, rows, n1)
    _offer_diagram(run, columns["s"], n1, spec)
    if file:
        write_table(run, table, file)
