"""The `aperture` command: the room that the beam has along the machine, in beam sizes."""

from __future__ import annotations

import glob
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, Skipped, SkippedResult, Suggestion
from madmatch.expressions.cell import current
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import FileName, InputFile, Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import FileError
from madmatch.lattice.beam import Beam
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Section
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import WHOLE, Place, Range
from madmatch.modules.control.tables import write_table
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.survey import SurveyTable
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics import aperture as physics
from madmatch.physics.elements import CAVITY
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.beamline import Beamline
from madmatch.physics.survey import COORDINATES
from madmatch.syntax.source import Position, Source
from madmatch.tables import tfs
from madmatch.tables.table import Column, Header, Table

_NO_LIMIT = 999999.0  # MAD-X's n1 where there is no aperture; its negative stands for "no"
_SIZES = ("aper_1", "aper_2", "aper_3", "aper_4")
_TOLERANCES = ("rtol", "xtol", "ytol")
_COLUMNS = (
    "name", "n1", "n1x_m", "n1y_m", "apertype", *_SIZES, *_TOLERANCES, "xoffset", "yoffset", "s",
    *physics.OPTICS, "on_ap", "on_elem", "spec", "x_pos_hit", "y_pos_hit",
)  # fmt: skip
_SHAPES = "circle ellipse rectangle rectcircle lhcscreen rectellipse racetrack octagon".split()
_CUT_ELLIPSES = ("rectcircle", "lhcscreen", "rectellipse")
_ATTRIBUTES = ("apertype", "aperture", "aper_tol", "aper_vx", "aper_vy")
_BARE = ("drift", "matrix", "translation")  # MAD-X gives these no aperture
_HALO = {"halo_prim": 6.0, "halo_r": 8.4, "halo_h": 7.3, "halo_v": 7.3}
_PARABOLAS = ("x_off", "y_off", "dx_off", "dy_off", "ddx_off", "ddy_off")
_MOST_ROWS = 2_000_000
_MOST_AZIMUTHS = 1000
_COMMENT = re.compile("!|//|#")


class ApertureTable(Table):
    """A row for each face of each slice of an element with an aperture, and one for any other."""

    def __init__(
        self, section: Section, rows: Indices, columns: dict[str, Column], header: Header
    ) -> None:
        """`rows` gives the index in `section` of each row's element."""
        super().__init__("aperture", "aperture")
        self.section, self._rows, self._columns, self._header = section, rows, columns, header

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys((*_COLUMNS, *self._columns)))

    @property
    def header(self) -> Header:
        return self._header

    def column(self, name: str) -> Column | None:
        return self._columns.get(name)

    def written_column(self, name: str) -> Column | None:
        values = self.column(name)
        return [text.upper() for text in values] if isinstance(values, list) else values

    def expand(self, columns: tuple[str, ...]) -> Iterator[str]:
        for name in columns:
            yield from (name, *_SIZES) if name == "apertype" else (name,)

    def find(self, place: Place) -> int | None:
        """As in MAD-X, an element with several rows is found at the first."""
        index = self.section.find(place)
        return None if index is None else int(self._rows.searchsorted(index))

    def selected(self, selection: Selection) -> Indices:
        return np.flatnonzero(np.isin(self._rows, selection.rows(self.section)))


class _Line(NamedTuple):
    """A line of a file of numbers."""

    words: list[str]
    position: Position

    def numbers(self, *names: str) -> list[float]:
        try:
            numbers = [float(word) for word in self.words]
        except ValueError:
            numbers = []
        if len(numbers) != len(names) or not all(map(math.isfinite, numbers)):
            text = f"this line must have {len(names)} numbers: {', '.join(names)}"
            raise DeckError(text, self.position)
        return numbers


def _lines(name: str, text: str) -> Iterator[_Line]:
    source = Source(name, text, text)
    for line in re.finditer(".+", text):
        if words := _COMMENT.split(line[0])[0].lower().split():
            yield _Line(words, Position(source, line.start()))


def _polygon(name: str, text: str) -> Array:
    vertices = np.array([line.numbers("x", "y") for line in _lines(name, text)]).reshape(-1, 2)
    if not physics.has_area(vertices):
        raise DeckError(f"the points in '{name}' enclose no area", hint="give one x and y a line")
    return vertices


def _spelt(run: Interpreter, name: str) -> str:
    """The file that an apertype stands for, which an element keeps in lower case."""
    pattern = "".join(f"[{c}{c.upper()}]" if c.isalpha() else glob.escape(c) for c in name)
    found = glob.glob(pattern, root_dir=run.files.folder)
    return name if name in found else min(found, default=name)


def _optional_file(run: Interpreter, name: str | None) -> tuple[str, str] | None:
    try:
        return run.read_file(name) if name else None
    except FileError as error:
        run.warn(f"{error.text}; as in MAD-X, aperture goes on without it")
        return None


def _numbers(element: Element, name: str, count: int | None = None) -> tuple[float, ...]:
    """An array as it is now, cut or filled with zeros to any `count`."""
    numbers = tuple([plain(current(entry)) for entry in element.array(name)])
    if not math.isfinite(sum(numbers)):
        raise DeckError(f"the {name} of '{element.name}' must be finite numbers")
    return numbers if count is None else (numbers + (0.0,) * count)[:count]


class _Pipe(NamedTuple):
    apertype: str
    sizes: tuple[float, ...]  # as the table shows them
    vertices: Array | None  # unless there is no aperture


def _standard_pipe(apertype: str, sizes: tuple[float, ...]) -> _Pipe:
    """As in MAD-X, sizes that make no shape mean no aperture, and show as far as they were read."""
    a, b, c, d = sizes
    vertices = None
    match apertype:
        case "circle":
            sizes = (a, a, a, a) if a > 0 else (0.0, 0.0, a, 0.0)
        case "ellipse":
            sizes = (a, b, a, b) if min(a, b) > 0 else (0.0, 0.0, a, b)
        case "rectcircle" | "lhcscreen":
            sizes = (a, b, c, c if min(a, b, c) > 0 else 0.0)
        case "rectangle":
            if min(a, b) > 0:
                return _Pipe(apertype, (a, b, *[math.hypot(a, b)] * 2), physics.rectangle(a, b))
            sizes = (a, b, 0.0, 0.0)
    if apertype == "racetrack":
        if 0 < c <= a and 0 < d <= b:
            vertices = physics.racetrack(*sizes)
    elif apertype == "octagon":
        if min(a, b) > 0 and 0 <= c <= d <= math.pi / 2 and c < math.pi / 2 and d > 0:
            vertices = physics.octagon(*sizes)
    elif min(sizes) > 0:
        vertices = physics.rectellipse(*sizes)
    return _Pipe(apertype, sizes, vertices)


class _Pipes:
    """The apertures of a section's rows as they are now. Each distinct element is read once."""

    def __init__(self, run: Interpreter, section: Section) -> None:
        self._run = run
        self._known: dict[object, int] = {}
        self.distinct: list[_Pipe] = []
        elements = section.of(section.layout.elements)
        index = {element: number for number, element in enumerate(dict.fromkeys(elements))}
        of_row = np.array([index[element] for element in elements])
        # The members of a class share its arrays, which then need only one evaluation.
        read: dict[object, int] = {}
        found: list[tuple[float, ...]] = []
        entries = []
        for element in index:
            key = element.type.name in _BARE, *map(element.attributes.get, _ATTRIBUTES)
            if key not in read:
                read[key] = len(found)
                found.append((self._number_of(element), *_numbers(element, "aper_tol", 3)))
            entries.append(read[key])
        by_row = np.array(found)[np.array(entries)[of_row]]
        self.which, self.tolerances = by_row[:, 0].astype(np.intp), by_row[:, 1:]
        self.limits = np.array([pipe.vertices is not None for pipe in self.distinct])[self.which]
        if (negative := self.limits & (self.tolerances < 0).any(axis=1)).any():
            name = section.label(int(negative.argmax()))
            raise DeckError(f"the aper_tol of '{name}' must not be negative")

    def _number_of(self, element: Element) -> int:
        apertype = str(element.attributes.get("apertype") or "circle")
        key = (
            "" if element.type.name in _BARE else apertype,
            _numbers(element, "aperture", 4),
            _numbers(element, "aper_vx"),
            _numbers(element, "aper_vy"),
        )
        if key not in self._known:
            self._known[key] = len(self.distinct)
            self.distinct.append(self._pipe(element.name, *key))
        return self._known[key]

    def _pipe(
        self,
        name: str,
        apertype: str,
        sizes: tuple[float, ...],
        xs: tuple[float, ...],
        ys: tuple[float, ...],
    ) -> _Pipe:
        run, zeros = self._run, (0.0,) * len(_SIZES)
        if not apertype:
            return _Pipe("", zeros, None)
        if max(len(xs), len(ys)) > 1:  # MAD-X saves "no polygon" as {-1}
            if len(xs) != len(ys) or not physics.has_area(np.array([xs, ys]).T):
                raise DeckError(f"the aper_vx and aper_vy of '{name}' do not make a polygon")
            text = "with aper_vx and aper_vy, MAD-X's n1 is 0; madmatch's is that in the polygon"
            run.warn(text, hint='MAD-X can read a polygon with apertype="file"', routine=True)
            return _Pipe(apertype, zeros, np.array([xs, ys]).T)
        if apertype not in _SHAPES:
            try:
                return _Pipe(apertype, zeros, _polygon(*run.read_file(_spelt(run, apertype))))
            except FileError as error:
                text = f"the apertype of '{name}' is no known shape, and madmatch {error.text}"
                raise DeckError(text, hint=Suggestion(apertype, _SHAPES)) from None
        pipe = _standard_pipe(apertype, sizes)
        if pipe.vertices is None and any(sizes):
            text = f"the aperture of '{name}' makes no {apertype}, so it does not limit the beam"
            run.warn(text, routine=True)
        is_cut = apertype in _CUT_ELLIPSES
        if is_cut and pipe.vertices is not None and (pipe.vertices - sizes[:2]).max() > 1e-9:
            text = f"as in MAD-X, the {apertype} of '{name}' is drawn beyond its rectangle"
            run.warn(f"{text}, so its n1 may be too large", routine=True)
        return pipe


def _last_twiss(run: Interpreter) -> TwissTable:
    layout = section_in_use(run, None).layout
    tables = [
        table
        for table in run.state.tables.values()
        if isinstance(table, TwissTable) and table.section.layout is layout
    ]
    if not tables:
        raise Skipped(f"there is no twiss of '{layout.name}'", hint="add twiss; before this")
    summary = run.state.tables.get("summ")
    if len(tables) == 1 or summary is None or not summary.size:
        return tables[-1]

    # Of tables with several names, the last one made is that whose summary is in `summ`.
    def is_summed_up(table: TwissTable) -> bool:
        return all(
            table.solution.summary(name) == summary.number(name, summary.size - 1)
            for name in "length deltap q1 q2 betxmax betymax dxrms dyrms xcorms ycorms".split()
        )

    return max(tables, key=lambda table: (is_summed_up(table), table.name == "twiss"))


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


def _first_occurrence(section: Section, name: str) -> int | None:
    return section.find(Place(name.lower()))


def _profiles(run: Interpreter, section: Section, name: str | None) -> dict[int, Array]:
    """By index in the section, the measured x and y of the axis of the magnets in a file."""
    points: dict[str, list[list[float]]] = {}
    magnet: list[list[float]] | None = None
    file = _optional_file(run, name)
    for line in _lines(*file) if file else ():
        if len(line.words) == 1 and line.words[0][0].isalpha():
            if points and line.words[0][0] in "in":  # which MAD-X starts to read as inf or nan
                text = "MAD-X loses a profile whose name starts with i or n; madmatch applies it"
                run.warn(text, line.position, routine=True)
            magnet = []
            points.setdefault(line.words[0], magnet)
        elif magnet is None:
            raise DeckError("the name of a magnet must come before its profile", line.position)
        else:
            magnet.append(line.numbers("s", "x", "y")[1:])
    return {
        index: np.array(profile + [[0.0, 0.0]] * (len(profile) == 1))
        for name, profile in points.items()
        if profile and (index := _first_occurrence(section, name)) is not None
    }


class _Slices(NamedTuple):
    """For each row of the table, its element's index in the section and its place in that."""

    rows: Indices
    numbers: Indices  # of the slices that lie before it
    counts: Indices  # by element; 0 if it has no aperture

    @property
    def shares(self) -> Array:
        counts = self.counts[self.rows]
        return np.where(counts > 0, self.numbers / np.maximum(counts, 1), 1.0)


def _slices(
    lengths: Array, limits: Array, interval: float, profiles: Mapping[int, Array]
) -> _Slices:
    with np.errstate(over="ignore"):
        wanted = np.maximum(np.floor(lengths / interval), 1)
    wanted[list(profiles)] = [len(profile) - 1 for profile in profiles.values()]
    wanted[lengths == 0], wanted[~limits] = 1, 0
    if not wanted.sum() < _MOST_ROWS:
        raise DeckError(f"this interval makes more than {_MOST_ROWS:,} slices")
    counts = wanted.astype(np.intp)
    is_thin = limits & (lengths == 0)  # and has no row for its entrance
    rows = np.arange(len(counts)).repeat(counts + ~is_thin)
    return _Slices(rows, np.arange(len(rows)) - rows.searchsorted(rows) + is_thin[rows], counts)


def _whole_kicks(run: Interpreter, section: Section, slices: _Slices) -> Array:
    """Where MAD-X gives each slice of a corrector the kick of the whole."""
    elements = section.of(section.layout.elements)
    uncut = {
        element
        for element in set(elements)
        if element.type.name in ("hkicker", "vkicker")
        and current(element.value(f"{element.type.name[0]}kick"))
        and not current(element.value("kick"))
    }
    whole: Array = np.fromiter(map(uncut.__contains__, elements), bool) & (slices.counts > 1)
    if whole.any():
        name = section.label(int(whole.argmax()))
        text = f"as in MAD-X, each slice of '{name}' has the whole kick, which is too much"
        run.warn(text, hint="give its strength as kick=…", routine=True)
    return whole


def _present_line(run: Interpreter, twiss: TwissTable) -> Beamline:
    """With the strengths of now, as in MAD-X, and the cavities as the twiss has tuned them."""
    line = run.state.machine.arrays(twiss.section).poll()[0]
    if line.group(CAVITY) and (tuned := twiss.solution.twiss.tuned_line.group(CAVITY)):
        return line._replace(groups=tuple(tuned if g.model is CAVITY else g for g in line.groups))
    return line


def _optics(
    run: Interpreter, twiss: TwissTable, section: Section, slices: _Slices
) -> dict[str, Array]:
    """`s`, `pt` and the `OPTICS`. As in MAD-X, each element starts anew from the twiss table."""
    if twiss.solution.points.shares is not None:
        text = "MAD-X would mix up the rows of a twiss with centre or interpolation"
        run.warn(f"{text}; madmatch takes the optics at the ends of the elements")
    solved, exits = twiss.solution.twiss, twiss.at_exits()
    within = (section.rows - twiss.section.first) % len(section.layout.elements)
    faces = {
        name: np.append(solved.start[name], exits.solution.column(name))
        for name in physics.STARTING_VALUES
    }
    rows, cut = within[slices.rows], np.flatnonzero(slices.counts)
    is_entrance = (slices.numbers == 0) & (slices.counts[slices.rows] > 0)
    is_entrance[0] = False  # MAD-X gives the first element's entrance the optics of its exit
    columns = {name: faces[name][rows + ~is_entrance] for name in (*physics.OPTICS, "pt")}
    line = _present_line(run, twiss)
    start = {name: values[within[cut]] for name, values in faces.items()}
    slicing = physics.Slicing(
        within[cut], slices.counts[cut], _whole_kicks(run, section, slices)[cut]
    )
    with np.errstate(all="ignore"):
        inside = physics.sliced_optics(line, solved.reference, slicing, start)
    for name, values in inside.items():
        columns[name][slices.numbers > 0] = values
    columns["s"] = exits.solution.column("s")[rows] - line.lengths[rows] * (1 - slices.shares)
    return columns


def _from_profiles(slices: _Slices, profiles: Mapping[int, Array]) -> Array:
    """What a `trueprofile` file adds to the orbit's x and y. MAD-X takes its points as even."""
    offsets = np.zeros((len(slices.rows), 2))
    for index, profile in profiles.items():
        if slices.counts[index]:
            own = slice(*slices.rows.searchsorted([index, index + 1]))
            offsets[own] = profile[slices.numbers[own]]
    return offsets


def _parabolas(file: tuple[str, str]) -> tuple[str, dict[str, Array]]:
    """The reference element of an `offsetelem` file, and the (3, 2) coefficients by element."""
    table = tfs.parse(file[1], file[0], None)
    for name in ("name", *_PARABOLAS):
        if name not in (table.texts if name == "name" else table.numbers):
            raise DeckError(f"'{file[0]}' has no column '{name}'")
    terms = np.array([table.numbers[name] for name in _PARABOLAS]).T.reshape(-1, 3, 2)
    if not np.isfinite(terms).all():
        raise DeckError(f"the offsets in '{file[0]}' must be finite numbers")
    by_name = zip(reversed(table.texts["name"]), terms[::-1], strict=True)
    return str(table.header.get("reference", "")).lower(), {k.lower(): v for k, v in by_name}


def _from_true_axes(
    run: Interpreter, section: Section, slices: _Slices, file: tuple[str, str], refnode: str | None
) -> Array:
    """The reference orbit's x and y, from the axes that an `offsetelem` file gives."""
    reference, parabolas = _parabolas(file)
    offsets = np.zeros((len(slices.rows), 2))
    if not (reference := refnode or reference):
        raise DeckError(f"'{file[0]}' has no REFERENCE in its header", hint="add refnode=…")
    if (origin := _first_occurrence(section, reference)) is None:
        run.warn(f"'{reference}' is not in the range, so the offsets from it are ignored")
        return offsets
    terms, listed = np.zeros((section.size, 3, 2)), np.zeros(section.size, bool)
    for name, parabola in parabolas.items():
        if (index := _first_occurrence(section, name)) is not None and index >= origin:
            terms[index], listed[index] = parabola, True
    chosen = (listed & (slices.counts > 0))[slices.rows]
    rows, shares = slices.rows[chosen], slices.shares[chosen]

    onward = section._replace(first=int(section.rows[origin]))
    direction = run.state.machine.reference(section.layout.name, 0.0).direction
    survey = SurveyTable("survey", onward, dict.fromkeys(COORDINATES, 0.0), direction)
    exits = {name: np.asarray(survey.column(name)) for name in (*COORDINATES, "l", "angle", "tilt")}
    entrance = {name: np.append(0.0, exits[name])[rows - origin] for name in COORDINATES}
    arc, bend = (exits[name][rows - origin] * shares for name in ("l", "angle"))
    floor = physics.floor_inside(entrance, arc, bend, exits["tilt"][rows - origin] * direction)
    # MAD-X counts a parabola's s from the entrance of its own element.
    offsets[chosen] = floor - (terms[rows] * (arc[:, None] ** [0, 1, 2])[:, :, None]).sum(axis=1)
    return offsets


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
    if file and (found := _optional_file(run, file)):
        # MAD-X grows a halo away from each vertex, which turns it by half a turn.
        return primary, -_polygon(*found), {"halofile": file.upper()}
    return primary, physics.secondary_halo(*secondary), sizes


def _emittances(beam: Beam) -> Array:
    for name in ("ex", "ey"):
        if name in beam.withheld:
            raise SkippedResult(f"the beam's {name}", beam.withheld[name])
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
    pipes: _Pipes, rows: Indices, halo: Array, beam: physics.Envelope, nco: int, notsimple: bool
) -> physics.Clearance:
    """Infinite, and with MAD-X's mark for a hit, where there is no aperture."""
    result = physics.Clearance(np.full(len(rows), np.inf), np.full((len(rows), 2), _NO_LIMIT))
    order = np.argsort(pipes.which[rows], kind="stable")
    groups = np.split(order, np.bincount(pipes.which[rows]).cumsum()[:-1])
    for pipe, chosen in zip(pipes.distinct, groups, strict=True):
        if pipe.vertices is not None:
            result.factor[chosen], result.hit[chosen] = physics.clearance(
                pipe.vertices, halo, beam.take(chosen), nco, notsimple
            )
    return result


def _element_columns(section: Section, pipes: _Pipes, rows: Indices) -> dict[str, Column]:
    which, types = pipes.which[rows], np.array([pipe.apertype for pipe in pipes.distinct], object)
    layout = section.layout
    pairs = zip(section.of(layout.names), section.of(layout.elements), strict=True)
    is_placed = np.array([name == element.name for name, element in pairs])  # and not a gap
    return {
        "name": np.array(section.of(layout.names), object)[rows].tolist(),
        "apertype": types[which].tolist(),
        **dict(
            zip(_SIZES, np.array([pipe.sizes for pipe in pipes.distinct])[which].T, strict=True)
        ),
        **dict(zip(_TOLERANCES, pipes.tolerances[rows].T, strict=True)),
        **dict.fromkeys(("xoffset", "yoffset"), np.zeros(len(rows))),
        "on_ap": np.where(pipes.limits[rows], 1.0, -_NO_LIMIT),
        "on_elem": np.where(is_placed[rows], 1.0, -_NO_LIMIT),
    }


def _selected_variables(run: Interpreter) -> Iterable[str]:
    selections = run.state.selections.get("aperture", ())
    if any(selection.span not in (None, WHOLE) for selection in selections):
        text = "MAD-X ignores the range of select, flag=aperture; madmatch applies it"
        run.warn(text, hint="give the range to aperture itself", routine=True)
    return (name for each in selections for name in each.columns if name not in _COLUMNS)


def _fill_twiss(twiss: TwissTable, section: Section, rows: Indices, n1: Array) -> None:
    """Put the least n1 of each element into the twiss table."""
    least = np.minimum.reduceat(n1, rows.searchsorted(np.arange(section.size)))
    count = len(section.layout.elements)
    indices = (twiss.section.rows[twiss.solution.points.rows] - section.first) % count
    column = twiss.column("n1")  # the table's own array
    assert isinstance(column, np.ndarray)
    column[indices < section.size] = least[indices[indices < section.size]]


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

    pipes, profiles = _Pipes(run, section), _profiles(run, section, trueprofile)
    slices = _slices(section.layout.lengths[section.rows], pipes.limits, interval, profiles)
    rows, optics = slices.rows, _optics(run, twiss, section, slices)
    offsets = _from_profiles(slices, profiles)
    if found := _optional_file(run, offsetelem):
        offsets += _from_true_axes(run, section, slices, found, refnode)
    optics["x"] += offsets[:, 0]
    optics["y"] += offsets[:, 1]

    envelope, limits = margins.envelope(optics, pipes.tolerances[rows], beam, deltap), pipes.limits
    if (envelope.straight[limits[rows]] < 0).any():
        text = f"bbeat={bbeat:g} makes the uncertainty of the dispersion negative"
        raise DeckError(text, hint="it is a factor, so 10% of beating is bbeat=1.1")
    factor, hit = _clearances(pipes, rows, vertices, envelope, nco, notsimple)
    n1 = np.where(limits[rows], factor * primary, _NO_LIMIT)
    reach = np.where(limits[rows, None], n1[:, None] * envelope.sigma, _NO_LIMIT)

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
    if file:
        write_table(run, table, file)
