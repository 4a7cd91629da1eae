"""The `twiss` and `summ` tables. A column that nobody reads is never computed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from functools import cache, cached_property

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.expressions.cell import Cell
from madmatch.lattice.beam import Beam
from madmatch.lattice.layout import Layout, Section
from madmatch.lattice.revisions import Snapshot
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Place
from madmatch.modules.twiss.element_columns import APERTURES, TEXTS, ElementColumns
from madmatch.modules.twiss.readings import Readings
from madmatch.physics.maps import Indices
from madmatch.physics.optics import modes
from madmatch.physics.optics.observation import R_MATRIX, SIGMA_MATRIX, Points, smooth_points
from madmatch.physics.optics.solution import COLUMNS, MULTIPOLES, SUMMARY, Solution
from madmatch.physics.optics.twiss import CHROMATIC, ORBIT
from madmatch.tables.table import Column, Header, Table

_BY_MODE = [f"{name}{i}{j}" for name in ("beta", "alfa", "gama") for i in "123" for j in "123"]
# Only PTC fills these, but for the transverse Ripken functions.
_OF_PTC = (
    *_BY_MODE, *(f"{name}p" for name in _BY_MODE),
    *(f"disp{i}{order}" for order in ("", "p", "p2", "p3") for i in "1234"), "mu1", "mu2", "mu3",
)  # fmt: skip
DEFAULT_COLUMNS = [
    "name", "keyword", "s", "betx", "alfx", "mux", "bety", "alfy", "muy", *ORBIT, *modes.DISPERSION,
    *CHROMATIC, *modes.COUPLING, "energy", "l", "angle", *MULTIPOLES, "ksi", "hkick", "vkick",
    "tilt", "e1", "e2", "h1", "h2", "hgap", "fint", "fintx", "volt", "lag", "freq", "harmon",
    "slot_id", "assembly_id", "mech_sep", "v_pos", "bbcharge", "xma", "yma", "sigx", "sigy", "lrad",
    "parent", "comments", *R_MATRIX, "kmax", "kmin", "calib", "polarity", "alfa", *_OF_PTC,
    *SIGMA_MATRIX, "n1",
]  # fmt: skip
BUILT_IN = frozenset((*DEFAULT_COLUMNS, *TEXTS, *APERTURES, "re"))
_SIGMA_XY = [f"sig{pair}" for i in "12" for j in "34" for pair in (i + j, j + i)]
_OPTICS_HEADER = (
    "length alfa orbit5 gammatr q1 q2 dq1 dq2 dxmax dymax xcomax ycomax betxmax betymax xcorms "
    "ycorms dxrms dyrms deltap synch_1 synch_2 synch_3 synch_4 synch_5 synch_6 synch_8 dqmin "
    "dqmin_phase"
).split()
BEAM_HEADER = "mass charge energy pc gamma kbunch bcurrent sige sigt npart ex ey et".split()


class _Header(Mapping[str, float | str]):
    """The header of a twiss table. An entry of the optics is computed when it is read."""

    def __init__(self, known: Header, solution: Solution) -> None:
        self._known, self._solution = known, solution

    def __getitem__(self, name: str) -> float | str:
        with np.errstate(all="ignore"):
            return self._solution.summary(name) if name in _OPTICS_HEADER else self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter((*self._known, *_OPTICS_HEADER))

    def __len__(self) -> int:
        return len(self._known) + len(_OPTICS_HEADER)


class TwissTable(Table):
    differentiable = True
    hidden_columns = ("apertype", *APERTURES)

    def __init__(
        self,
        name: str,
        section: Section,
        readings: Readings,
        beam: Beam,
        snapshot: Snapshot,
        zeros: Iterable[str],
    ) -> None:
        """The columns in `zeros` were not asked for, and read as 0, as in MAD-X."""
        super().__init__(name, "twiss")
        self.section, self.readings, self.solution = section, readings, readings.solution
        self.header_solution = self.solution
        self._particle = beam.particle
        self._beam = dict(beam.values)
        self._snapshot = snapshot
        twiss = self.solution.twiss
        if twiss.periodic and not self.solution.has_sigma:
            self.unsupported = frozenset(SIGMA_MATRIX)
        if not twiss.periodic and any(map(twiss.given.get, modes.COUPLING)):
            text = "from coupled initial values, MAD-X's x-y terms of sig are no beam's, or NaN"
            self.caveats = dict.fromkeys(_SIGMA_XY, f"{text}; madmatch's are the matched beam's")
        self._zeros = frozenset(zeros)
        self._computed: dict[str, Column] = {}
        self._of_user: dict[str, list[Number]] = {}

    @cached_property
    def _of_elements(self) -> ElementColumns:
        twiss = self.solution.twiss
        return ElementColumns(
            self.section,
            self._snapshot,
            twiss.line,
            lambda: twiss.tuned_line,
            twiss.reference.direction,
            self._beam["energy"],
        )

    @property
    def size(self) -> int:
        return len(self.solution.points.rows)

    @property
    def columns(self) -> list[str]:
        return [name for name in (*DEFAULT_COLUMNS, *self._of_user) if name not in self.unsupported]

    @property
    def text_columns(self) -> list[str]:
        return [name for name in TEXTS if name in DEFAULT_COLUMNS]

    @property
    def header(self) -> Header:
        known: Header = {
            "sequence": self.section.layout.name.upper(),
            "particle": self._particle.upper(),
            **{name: self._beam[name] for name in BEAM_HEADER},
            "bv_flag": self._beam["bv"],
        }
        return _Header(known, self.header_solution)

    @property
    def may_be_coupled(self) -> bool:
        return self.solution.twiss.is_coupled

    def is_flipped(self, row: int) -> bool:
        flips = self.solution.observe(np.array([row])).flips
        return flips is not None and bool(flips[0])

    def header_number(self, name: str) -> Number | None:
        return self.readings.summary(name) if name in SUMMARY and name not in BUILT_IN else None

    def find(self, place: Place) -> int | None:
        return self.row_of(self.section.layout.find(place))

    def layout_rows(self) -> tuple[Layout, Indices]:
        return self.section.layout, self.section.rows[self.solution.points.rows]

    def row_of(self, row_in_layout: int | None) -> int | None:
        """As in MAD-X, an element with several rows is found at the first."""
        index = None if row_in_layout is None else self.section.index_of(row_in_layout)
        rows = self.solution.points.rows
        if index is None or self.solution.points.shares is None:
            return index
        row = int(rows.searchsorted(index))
        return row if index in rows[row : row + 1] else None  # `at={}` leaves an element out

    def selected(self, selection: Selection) -> Indices:
        chosen = selection.rows(self.section)
        if self.solution.points.shares is None:
            return chosen
        return np.flatnonzero(np.isin(self.solution.points.rows, chosen))

    def span(self, rows: Indices) -> tuple[float, float]:
        """Return the first and the last s that the elements of these rows reach."""
        lengths, chosen = self.solution.twiss.line.lengths, self.solution.points.rows[rows]
        ends = lengths.cumsum()[chosen]
        return float((ends - lengths[chosen]).min()), float(ends.max())

    def varies_inside(self, column: str) -> bool:
        """Whether it is a quantity of the beam, which has a value at each point of an element."""
        return column in COLUMNS and column not in self._of_user

    def flag_lacking_for(self, column: str) -> str | None:
        """Name the flag of `twiss` without which the column reads as 0."""
        if column in self._zeros:
            return "rmatrix" if column in R_MATRIX else "ripken"
        return "chrom" if column in CHROMATIC and not self.solution.chrom else None

    def smoothed(self, start: float, stop: float) -> TwissTable:
        """Copy the table with rows for smooth curves between these s, and no user's columns."""
        return self.at(smooth_points(self.solution.twiss, start, stop))

    def at_exits(self) -> TwissTable:
        """Copy the table with one row for each element, and no user's columns."""
        return self.at(None)

    def at(self, points: Points | None, with_derivatives: bool = False) -> TwissTable:
        """Copy the table with its rows at these points, and no user's columns."""
        table = copy(self)
        table.readings = self.readings.at(points, with_derivatives)
        table.solution, table._computed, table._of_user = table.readings.solution, {}, {}
        return table

    def expand(self, columns: tuple[str, ...]) -> Iterator[str]:
        return self._of_elements.expand(columns)

    def add_user_column(self, variable: Cell) -> None:
        first = self.evaluate_rows(variable, [0])
        rest = (
            first * (self.size - 1)
            if variable.fresh
            else self.evaluate_rows(variable, range(1, self.size))
        )
        self._of_user[variable.name] = first + rest

    def forget_derivatives(self) -> None:
        self.readings.forget_derivatives()
        for name, values in self._of_user.items():
            self._of_user[name] = [plain(value) for value in values]

    def number(self, column: str, row: int) -> Number | None:
        if column in self._of_user:
            return self._of_user[column][row]
        if column in self._zeros:
            return 0.0
        if column in COLUMNS:
            return self.readings.at_row(column, row)
        value = super().number(column, row)
        is_fixed = value is None or column in ("l", "energy")
        return value if is_fixed else self.readings.underived(column, value or 0.0)

    def column(self, name: str) -> Column | None:
        if name in self._of_user:
            return np.array([plain(value) for value in self._of_user[name]])
        if name not in self._computed:
            if name not in BUILT_IN or name == "re":
                return None
            self._computed[name] = self._built_in(name)
        return self._computed[name]

    def _built_in(self, name: str) -> Column:
        if name in self._zeros:
            return np.zeros(self.size)
        if name in COLUMNS:
            return self.solution.column(name)
        rows = self.solution.points.rows
        if name not in TEXTS:
            return self._of_elements.numbers(name)[rows]
        texts = self._of_elements.texts(name)
        return texts if self.solution.points.shares is None else [texts[i] for i in rows.tolist()]

    def written_column(self, name: str) -> Column | None:
        was_read, values = name in self._computed, self.column(name)
        if isinstance(values, list):
            return values if name == "comments" else list(map(cache(str.upper), values))
        if values is None or was_read or np.count_nonzero(values):
            return values
        self._computed.pop(name, None)  # most columns are zero throughout, and need no memory
        return np.broadcast_to(0.0, self.size)


class SummaryTable(Table):
    """The `summ` table, with a row for each `deltap`."""

    differentiable = True

    def __init__(self, rows: list[Readings]) -> None:
        super().__init__("summ", "summ")
        self._rows = rows

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def columns(self) -> list[str]:
        return list(SUMMARY)

    def column(self, name: str) -> Column | None:
        return (
            np.array([row.solution.summary(name) for row in self._rows])
            if name in SUMMARY
            else None
        )

    def number(self, column: str, row: int) -> Number | None:
        return self._rows[row].summary(column) if column in SUMMARY else None
