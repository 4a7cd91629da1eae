"""A PTC layout: the sequence in use with the values of one moment, and its splitting into steps."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import Number, plain
from madmatch.errors import DeckError
from madmatch.expressions.cell import current
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Section
from madmatch.modules.twiss.element_columns import ElementColumns
from madmatch.physics.elements.declaration import ElementType
from madmatch.physics.elements.model import ORDERS
from madmatch.physics.elements.rotation import roll_by
from madmatch.physics.integrators import magnets
from madmatch.physics.integrators.bodies import KICK_WEIGHTS
from madmatch.physics.integrators.nodes import Integration, Node, NotModelled, Settings
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.twiss import tuned
from madmatch.physics.reference import SPEED_OF_LIGHT, Reference

_MOST_STEPS = 10_000  # in one element
# Attributes that differ between elements which are otherwise equal, and have no effect on the beam.
_LABELS = frozenset(
    "at from slot_id assembly_id mech_sep v_pos comments type kmax kmin calib polarity aperture "
    "apertype aper_offset aper_tol aper_vx aper_vy aper_tilt".split()
)


class Switches(NamedTuple):
    time: bool = True
    fringe: bool = False
    totalpath: bool = False
    nocavity: bool = False
    exact_mis: bool = True


class AddedTerm(NamedTuple):
    """What a knob adds to the kₙ of one element."""

    row: int
    is_skew: bool
    order: int
    strength: Number


class Splitting(NamedTuple):
    """The distinct steps of a line, and their sequence."""

    steps: list[Node]
    sequence: Indices
    ends: Indices  # for each row, the number of steps up to its exit

    @property
    def lengths(self) -> Array:
        return np.array([step.length for step in self.steps])[self.sequence]

    @property
    def positions(self) -> Array:
        """The s before each step, and at the end."""
        return np.append(0, self.lengths.cumsum())

    @property
    def changes_frame(self) -> Array:
        frames = roll_by, magnets.change_frame
        return np.array([step.function in frames for step in self.steps])[self.sequence]


def own_entrance(changes_frame: list[bool]) -> int:
    """Count the steps of an element that lead into its own frame."""
    return changes_frame.index(False) if False in changes_frame else len(changes_frame) // 2


class _Magnet(NamedTuple):
    """Elements that have the same type and settings."""

    type: ElementType
    settings: Settings
    row: int  # of the first


def _settings(
    element: Element, length: float, errors: Array | None, kicks: Array | None
) -> Settings:
    numbers: dict[str, Number] = {}
    arrays: dict[str, tuple[Number, ...]] = {}
    for name, value in element.attributes.items():
        if name in _LABELS or name == "l" or isinstance(value, str):
            continue
        if isinstance(value, tuple):
            arrays[name] = tuple(map(current, value))
        else:
            numbers[name] = current(value)
    numbers |= element.type.constants
    for name, source in element.type.overridden.items():
        numbers[name] = numbers.get(source) or numbers.get(name, 0.0)
    for name, source in element.type.added.items():
        numbers[name] = numbers.get(name, 0.0) + numbers.get(source, 0.0)
    for name, kick in zip(
        ("hkick", "vkick"), () if kicks is None else kicks.tolist(), strict=False
    ):
        numbers[name] = numbers.get(name, 0.0) + kick
    if errors is None:
        return Settings(length, numbers, arrays)
    normal, skew = (np.trim_zeros(terms, "b").tolist() for terms in errors)
    return Settings(length, numbers, arrays, (normal, skew))


def _with_terms(settings: Settings, terms: list[AddedTerm]) -> Settings:
    normal, skew = ([*known, *[0.0] * (ORDERS - len(known))] for known in settings.errors)
    for _, is_skew, order, strength in terms:
        (skew if is_skew else normal)[order] += strength * (settings.length or 1.0)
    return settings._replace(errors=(normal, skew))


def field_strength(
    run: Interpreter, section: Section, row: int, is_skew: bool, order: int
) -> Number:
    """Return a magnet's kₙ with its error, which is integrated if it has no length."""
    layout, row = section.layout, int(section.rows[row])
    element, length = layout.elements[row], float(layout.lengths[row])
    errors = run.state.machine.imperfections(layout).fields.get(row)
    settings = _settings(element, length, errors, None)
    own = settings.get(f"k{order}{'s' * is_skew}")
    if element.type.is_bend and length and not (order or is_skew or plain(own)):
        own = settings.get("angle") / length
    added = settings.term("ksl" if is_skew else "knl", order)
    return own + sum(settings.errors[is_skew][order : order + 1], added) / (length or 1.0)


def check_integration(model: int, method: int, nst: int) -> None:
    if model not in (1, 2, 3):
        raise DeckError(f"model must be 1, 2 or 3, not {model}")
    if method not in KICK_WEIGHTS:
        raise DeckError(f"madmatch integrates with method 2, 4 or 6, not {method}")
    if not 0 < nst <= _MOST_STEPS:
        raise DeckError(f"nst must be between 1 and {_MOST_STEPS}, not {nst}")


class PtcLayout:
    def __init__(
        self,
        run: Interpreter,
        section: Section,
        choices: tuple[int, int, int, bool],
        is_closed: bool,
        sector_terms: int | None,
        reference: Reference,
    ) -> None:
        """The `choices` are model, method, nst and exact."""
        machine, name = run.state.machine, section.layout.name
        self.section, self.is_closed = section, is_closed
        self.elements = section.of(section.layout.elements)
        self.lengths = section.layout.lengths[section.rows]
        self.length = float(self.lengths.sum())
        self.reference = reference
        machine.beam(name).circulate(section.layout.length)
        self.beam = machine.beam(name).copy()
        self._magnets, self._magnet_of_row = self._read(run)
        self._integration = Integration(
            *choices, False, True, False, False, reference.beta, reference.pc, reference.direction,
            self.length, self._sector_terms() + 1 if sector_terms is None else sector_terms - 1,
        )  # fmt: skip
        line = machine.arrays(section).poll()[0]
        snapshot = machine.revisions.snapshot(run.mode.muting)
        energy = self.beam.values["energy"]
        self.columns = ElementColumns(
            section,
            snapshot,
            line,
            lambda: tuned(line, reference, self.length),
            reference.direction,
            energy,
        )

    def _read(self, run: Interpreter) -> tuple[list[_Magnet], list[int]]:
        errors = run.state.machine.imperfections(self.section.layout)
        kicked = set(np.flatnonzero(errors.kicks_or_zeros().any(axis=1)).tolist())
        starts = (self.lengths.cumsum() - self.lengths).tolist()
        magnets: list[_Magnet] = []
        known: dict[Hashable, int] = {}
        magnet_of_row = []
        for index, (row, element, length) in enumerate(
            zip(self.section.rows.tolist(), self.elements, self.lengths.tolist(), strict=True)
        ):
            key: Hashable = index
            if not (row in errors.fields or row in kicked or "volt" in element.type.attributes):
                given = (item for item in element.attributes.items() if item[0] not in _LABELS)
                key = (element.type, length, *given)
            magnet_of_row.append(known.setdefault(key, len(magnets)))
            if magnet_of_row[-1] == len(magnets):
                kicks = errors.kicks[row] if errors.kicks is not None else None
                settings = _settings(element, length, errors.fields.get(row), kicks)
                if element.type.rectangular and plain(settings.get("tilt")):
                    text = f"as in MAD-X, PTC leaves out the tilt of the rbend '{element.name}'"
                    run.warn(text, hint="write it as an sbend with e1 and e2")
                    settings = settings._replace(numbers={**settings.numbers, "tilt": 0.0})
                for name in element.type.ptc_ignores.split():
                    if settings.is_set(name):
                        run.warn(f"as in MAD-X, PTC leaves out the {name} of '{element.name}'")
                if "volt" in element.type.attributes:
                    settings = settings._replace(position=starts[index])
                magnets.append(_Magnet(element.type, settings, index))
        return magnets, magnet_of_row

    def _sector_terms(self) -> int:
        """Count the multipoles of the bend that has the most."""
        counts = [1]
        for bend in (magnet.settings for magnet in self._magnets if magnet.type.is_bend):
            counts += [n + 1 for n in range(4) if bend.get(f"k{n}") or bend.get(f"k{n}s")]
            counts += map(
                len, (*bend.errors, bend.arrays.get("knl", ()), bend.arrays.get("ksl", ()))
            )
        return max(counts)

    @property
    def _cavities(self) -> list[Settings]:
        return [own for of, own, _ in self._magnets if of.is_rf_on and of.is_rf_on(own)]

    @property
    def has_voltage(self) -> bool:
        return bool(self._cavities)

    def harmonic_number(self) -> Number:
        """Return how many periods of the slowest cavity fit into the design time of one turn."""
        period = 1e6 * self.length / (self.reference.beta * SPEED_OF_LIGHT)  # µs
        harmonics = (each.get("harmon") or each.get("freq") * period for each in self._cavities)
        return min(harmonics, key=plain)

    def split(
        self, switches: Switches, cavities: bool, offsets: Array | None, added: Sequence[AddedTerm]
    ) -> Splitting:
        """Split every element. The `offsets` are the misalignments, by row of the layout."""
        integration = self._integration._replace(
            fringe=switches.fringe, time=switches.time, total_path=switches.totalpath,
            cavities=cavities,
        )  # fmt: skip
        numbers: dict[Hashable, int] = {}
        steps: list[Node] = []

        def numbered(own: list[Node]) -> list[int]:
            indices = []
            for step in own:
                # An integer selects a form, so it must not be taken for the equal float.
                key = step, tuple(map(type, step.parameters))
                indices.append(numbers.setdefault(key, len(steps)))
                if indices[-1] == len(steps):
                    steps.append(step)
            return indices

        by_magnet = [numbered(self._steps(magnet, integration)) for magnet in self._magnets]
        by_row = [by_magnet[index] for index in self._magnet_of_row]
        for row in {term.row for term in added}:
            magnet = self._magnets[self._magnet_of_row[row]]
            terms = [term for term in added if term.row == row]
            magnet = magnet._replace(settings=_with_terms(magnet.settings, terms))
            by_row[row] = numbered(self._steps(magnet, integration))
        if offsets is not None:
            offsets = offsets[self.section.rows]
            for row in np.flatnonzero(offsets.any(axis=1)).tolist():
                if any(self.elements[row].type.survey.turn):  # PTC does not displace a rotation
                    continue
                entering, leaving = self._frames(row, offsets[row], switches, integration)
                by_row[row] = [*numbered([entering]), *by_row[row], *numbered([leaving])]
        if not steps:
            by_row[-1] = numbered([Node(magnets.thin_kick, ())])
        sequence = np.array([index for row in by_row for index in row], np.intp)
        return Splitting(steps, sequence, np.cumsum(list(map(len, by_row))))

    def _steps(self, magnet: _Magnet, integration: Integration) -> list[Node]:
        element_type, settings, row = magnet
        own = {
            name: int(plain(settings.numbers[name]))
            for name in ("model", "nst", "exact")  # PTC takes no notice of its own method
            if plain(settings.get(name, -1.0)) > (-1 if name == "exact" else 0)
        }
        if own:
            integration = integration._replace(**own)  # type: ignore[arg-type]
            check_integration(*integration[:3])
        try:
            if element_type.nodes is not None:
                return element_type.nodes(settings, integration)
            if element_type.model is not None:
                settings.refuse(*element_type.model.strengths, "volt", *settings.arrays)
            return magnets.drift_nodes(settings, integration)
        except NotModelled as setting:
            raise DeckError(
                f"{element_type.name} '{self.section.label(row)}' has {setting}, "
                "which madmatch does not model in the ptc commands"
            ) from None

    def _frames(
        self, row: int, offsets: Array, switches: Switches, integration: Integration
    ) -> tuple[Node, Node]:
        if not switches.exact_mis and offsets[2:5].any():
            raise DeckError(
                f"'{self.section.label(row)}' has ds, dphi or dtheta, "
                "which madmatch does not model with exact_mis=false",
                hint="write exact_mis=true",
            )
        element_type, settings, _ = self._magnets[self._magnet_of_row[row]]
        thin_angle = settings.term(element_type.survey.normal, 0)
        angle = (
            float(settings.get("angle") if element_type.is_bend else thin_angle)
            * integration.direction
        )
        shape = settings.length, angle, float(settings.get("tilt")) if angle else 0.0
        if shape[2] and not settings.length and offsets[3:].any():
            raise DeckError(
                f"'{self.section.label(row)}' is a tilted thin dipole with dphi, dtheta or dpsi, "
                "which madmatch does not model in the ptc commands"
            )
        return magnets.misalignment(offsets.tolist(), shape, integration.beta)
