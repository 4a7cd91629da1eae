"""The `survey` table, from the step that each element type declares."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, Skipped
from madmatch.expressions.cell import Value, current
from madmatch.interpreter.declarations import FileName, Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.layout import Layout, Section
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Place
from madmatch.modules.control.tables import write_table
from madmatch.modules.sequence.commands import Usage, section_in_use
from madmatch.physics.elements.declaration import ElementType, SurveyStep
from madmatch.physics.maps import Array, Indices
from madmatch.physics.survey import COORDINATES, Moves, face_coordinates, floor_coordinates
from madmatch.tables.table import Column, Table

_ATTRIBUTES = ("tilt", "slot_id", "assembly_id", "mech_sep", "v_pos")
_COLUMNS = (
    "name", "keyword", "s", "l", "angle", *COORDINATES, "globaltilt", *_ATTRIBUTES, "comments",
)  # fmt: skip


class _Rows:
    """The present attributes of a section's rows. Each distinct element is read once."""

    def __init__(self, section: Section) -> None:
        elements = section.of(section.layout.elements)
        index = {element: number for number, element in enumerate(dict.fromkeys(elements))}
        self._elements = list(index)
        self._which = np.array([index[element] for element in elements])
        types = {each: n for n, each in enumerate(dict.fromkeys(e.type for e in self._elements))}
        self._types = list(types)
        self._type_of = np.array([types[element.type] for element in self._elements])

    def are(self, test: Callable[[ElementType], bool]) -> Array:
        """Tell for each row whether its type passes the test."""
        found: Array = np.array(list(map(test, self._types)))[self._type_of[self._which]]
        return found

    def number(self, name: str) -> Array:
        """Read an attribute of each row, or zero where it is not set."""
        return self.declared(lambda step: name)

    def declared(self, pick: Callable[[SurveyStep], str]) -> Array:
        """Read the attribute that `pick` takes from each type's survey step, or zero if none."""
        return self._spread({i: self._elements[i].value(name) for i, name in self._having(pick)})

    def vector(self, pick: Callable[[SurveyStep], tuple[str, str, str]]) -> Array:
        """Read three declared attributes, one for each axis."""

        def component(axis: int) -> Array:
            return self.declared(lambda step: pick(step)[axis])

        return np.stack(list(map(component, range(3))), axis=1)

    def dipole(self, pick: Callable[[SurveyStep], str]) -> Array:
        """Read the first entry of a declared array."""
        arrays = ((i, self._elements[i].array(name)) for i, name in self._having(pick))
        return self._spread({i: array[0] for i, array in arrays if array})

    def texts(self) -> dict[str, list[str]]:
        comments = [str(element.attributes.get("comments", "")) for element in self._elements]
        keywords = np.array([each.name for each in self._types])
        return {
            "keyword": keywords[self._type_of[self._which]].tolist(),
            "comments": [comments[i] for i in self._which.tolist()],
        }

    def _having(self, pick: Callable[[SurveyStep], str]) -> list[tuple[int, str]]:
        names = np.array([pick(each.survey) for each in self._types])[self._type_of]
        chosen = np.flatnonzero(names != "")
        pairs = zip(chosen.tolist(), names[chosen].tolist(), strict=True)
        return [(i, name) for i, name in pairs if name in self._elements[i].attributes]

    def _spread(self, values: Mapping[int, Value]) -> Array:
        numbers = np.zeros(len(self._elements))
        numbers[list(values)] = [plain(current(value)) for value in values.values()]
        by_row: Array = numbers[self._which]
        return by_row


def _moves(rows: _Rows, lengths: Array, direction: float) -> Moves:
    """As in MAD-X, a multipole bends by its `angle` or else by `knl`, and never by `ksl`."""
    angle = rows.declared(lambda step: step.angle)
    return Moves(
        shift=rows.vector(lambda step: step.shift),
        arc=np.where(rows.are(lambda each: any(each.survey.shift)), 0.0, lengths),
        bend=np.where(angle != 0, angle, rows.dipole(lambda step: step.normal)) * direction,
        tilt=rows.number("tilt") * direction,
        turn=rows.vector(lambda step: step.turn) * direction,
    )


def _shown_angle(rows: _Rows) -> Array:
    """For a multipole, MAD-X shows the size of the dipole terms, however it bends."""
    normal, skew = rows.dipole(lambda step: step.normal), rows.dipole(lambda step: step.skew)
    angle: Array = rows.declared(lambda step: "" if step.normal else step.angle) + np.hypot(
        normal, skew
    )
    return angle


class SurveyTable(Table):
    def __init__(
        self, name: str, section: Section, start: Mapping[str, float], direction: float
    ) -> None:
        """`start` holds the `COORDINATES`, and `direction` is the beam's `bv`."""
        super().__init__(name, "survey")
        self.section = section
        rows, lengths = _Rows(section), section.layout.lengths[section.rows]
        if (thin := rows.are(lambda each: each.is_bend) & (lengths == 0)).any():
            raise DeckError(
                f"bend '{section.label(int(thin.argmax()))}' has no length",
                hint="a thin bend is a multipole with knl={angle}",
            )
        self._columns: dict[str, Column] = {
            "name": section.of(section.layout.names),
            "s": lengths.cumsum(),
            "l": lengths,
            "angle": _shown_angle(rows) * direction,
            **floor_coordinates(_moves(rows, lengths, direction), start),
            **{attribute: rows.number(attribute) for attribute in _ATTRIBUTES},
            **rows.texts(),
        }

    @property
    def size(self) -> int:
        return self.section.size

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys((*_COLUMNS, *self._columns)))

    def column(self, name: str) -> Column | None:
        return self._columns.get(name)

    def add_constant(self, name: str, value: float) -> None:
        self._columns[name] = np.full(self.size, value)

    def written_column(self, name: str) -> Column | None:
        values = self.column(name)
        if isinstance(values, list) and name != "comments":
            return [text.upper() for text in values]
        return values

    def find(self, place: Place) -> int | None:
        return self.section.find(place)

    def layout_rows(self) -> tuple[Layout, Indices]:
        return self.section.layout, self.section.rows

    def selected(self, selection: Selection) -> Indices:
        return selection.rows(self.section)


class FaceTable(SurveyTable):
    """A survey with a row for each end of each element but the drifts, misalignment included."""

    def __init__(
        self, name: str, section: Section, start: Mapping[str, float], direction: float
    ) -> None:
        super().__init__(name, section, start, direction)
        rows, layout = _Rows(section), section.layout
        lengths, offsets = layout.lengths[section.rows], layout.permanent_offsets()[section.rows]
        faces = np.flatnonzero(~rows.are(lambda each: each.is_drift).repeat(2))
        self._rows, is_exit = np.divmod(faces, 2)
        for key, values in self._columns.items():
            self._columns[key] = (
                [values[row] for row in self._rows]
                if isinstance(values, list)
                else values[self._rows]
            )
        coordinates = face_coordinates(_moves(rows, lengths, direction), start, offsets)
        self._columns |= {key: values[faces] for key, values in coordinates.items()}
        self._names = [
            f"{element}.{'exi' if end else 'ent'}"
            for element, end in zip(self._columns["name"], is_exit, strict=True)
        ]
        s = (lengths.cumsum()[self._rows]) - lengths[self._rows] * (1 - is_exit)
        self._columns |= {"name": self._names, "s": s, "globaltilt": np.zeros(len(s))}

    @property
    def size(self) -> int:
        return len(self._rows)

    def find(self, place: Place) -> int | None:
        rows = [row for row, name in enumerate(self._names) if name == place.name]
        return rows[place.occurrence - 1] if 0 < place.occurrence <= len(rows) else None

    def selected(self, selection: Selection) -> Indices:
        return np.flatnonzero(np.isin(self._rows, super().selected(selection)))


def _surveyed(run: Interpreter, named: str | None) -> Section:
    section = section_in_use(run, run.state.machine.current or named)
    if named not in (None, section.layout.name):
        run.warn(
            f"as in MAD-X, survey takes the current sequence, '{section.layout.name}'",
            hint=f"add use, sequence={named};",
        )
    return section


@command(
    "survey",
    differentiable=True,
    bare=dict.fromkeys(("file", "table"), "survey"),
    example='survey, file="survey.tfs";',
)
def survey(
    run: Interpreter,
    *,
    sequence: Name | None = None,
    x0: float = 0.0,
    y0: float = 0.0,
    z0: float = 0.0,
    theta0: float = 0.0,
    phi0: float = 0.0,
    psi0: float = 0.0,
    file: FileName | None = None,
    table: Name = "survey",
    perm_align_survey: bool = False,
) -> None:
    """Compute the global position and direction of the reference orbit after each element.

    `perm_align_survey` gives both ends of each element, with its permanent misalignment.
    """
    section = _surveyed(run, sequence)
    if section.layout.name in run.state.of(Usage).continued:
        run.state.withheld_tables[table] = "survey"
        raise Skipped("madmatch's survey has no add_pass or next_sequ")
    start = {"x": x0, "y": y0, "z": z0, "theta": theta0, "phi": phi0, "psi": psi0}
    direction = run.state.machine.reference(section.layout.name, 0.0).direction
    result = (FaceTable if perm_align_survey else SurveyTable)(table, section, start, direction)
    run.add_table(result)
    if table != "survey":
        run.warn(f"MAD-X would leave table '{table}' empty", hint="leave out table=…")
    for selection in run.state.selections.get(table, ()):
        for name in selection.columns:
            if not result.has(name):
                result.add_constant(name, plain(run.state.variables[name].get()))
    if file is not None:
        write_table(run, result, file)
