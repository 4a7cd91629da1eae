"""The slices at which the aperture is checked, with their optics and their offsets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError
from madmatch.expressions.cell import current
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.layout import Section
from madmatch.lattice.sequence import Place
from madmatch.modules.aperture.files import number_lines, optional_file
from madmatch.modules.survey import SurveyTable
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics import aperture as physics
from madmatch.physics.elements.cavity import CAVITY
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.beamline import Beamline
from madmatch.physics.survey import COORDINATES
from madmatch.tables import tfs

_PARABOLAS = ("x_off", "y_off", "dx_off", "dy_off", "ddx_off", "ddy_off")
_MOST_ROWS = 2_000_000


def _first_occurrence(section: Section, name: str) -> int | None:
    return section.find(Place(name.lower()))


def read_profiles(run: Interpreter, section: Section, name: str | None) -> dict[int, Array]:
    """By index in the section, the measured x and y of the axis of the magnets in a file."""
    points: dict[str, list[list[float]]] = {}
    magnet: list[list[float]] | None = None
    file = optional_file(run, name)
    for line in number_lines(*file) if file else ():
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


class Slices(NamedTuple):
    """For each row of the table, its element's index in the section and its place in that."""

    rows: Indices
    numbers: Indices  # of the slices that lie before it
    counts: Indices  # by element; 0 if it has no aperture

    @property
    def shares(self) -> Array:
        counts = self.counts[self.rows]
        return np.where(counts > 0, self.numbers / np.maximum(counts, 1), 1.0)


def cut_slices(
    lengths: Array, limits: Array, interval: float, profiles: Mapping[int, Array]
) -> Slices:
    with np.errstate(over="ignore"):
        wanted = np.maximum(np.floor(lengths / interval), 1)
    wanted[list(profiles)] = [len(profile) - 1 for profile in profiles.values()]
    wanted[lengths == 0], wanted[~limits] = 1, 0
    if not wanted.sum() < _MOST_ROWS:
        raise DeckError(f"this interval makes more than {_MOST_ROWS:,} slices")
    counts = wanted.astype(np.intp)
    is_thin = limits & (lengths == 0)  # and has no row for its entrance
    rows = np.arange(len(counts)).repeat(counts + ~is_thin)
    return Slices(rows, np.arange(len(rows)) - rows.searchsorted(rows) + is_thin[rows], counts)


def _whole_kicks(run: Interpreter, section: Section, slices: Slices) -> Array:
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


def slice_optics(
    run: Interpreter, twiss: TwissTable, section: Section, slices: Slices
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


def profile_offsets(slices: Slices, profiles: Mapping[int, Array]) -> Array:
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


def axis_offsets(
    run: Interpreter, section: Section, slices: Slices, file: tuple[str, str], refnode: str | None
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
