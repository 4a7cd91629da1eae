"""Turns the attributes of a section's elements into the arrays that the optics takes.

The elements are visited once. After that, each parameter is an index into one vector of numbers,
and a twiss only polls the distinct formulas, however many magnets share them.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from madmatch.autodiff.dual import Dual, Number, plain
from madmatch.errors import DeckError
from madmatch.expressions.algebra import live_sum
from madmatch.expressions.cell import Cell, Value, is_random
from madmatch.lattice.element import Element, ParameterSet
from madmatch.lattice.imperfections import FieldErrors
from madmatch.lattice.layout import Section, distinct
from madmatch.physics.elements.model import ORDERS, ElementModel
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.beamline import Beamline, ElementGroup, MapCache
from madmatch.physics.optics.response import Perturbation

_PASSIVE = ParameterSet(None, ())


def parameter_set_of(element: Element) -> ParameterSet:
    element_type, attributes = element.type, element.attributes
    if not element_type.supported:
        raise DeckError(
            f"'{element.name}' is a {element_type.name}, which madmatch does not model",
            hint="take the element out",
        )
    model = element.model
    if model is None:
        return _PASSIVE
    if arrays := model.arrays:
        own = tuple(map(element.value, model.parameters[1 : -len(arrays) * ORDERS]))
        return ParameterSet(model.name, sum((_orders(element, name) for name in arrays), own))
    if element_type.renamed or element_type.constants:
        renamed = {name: element.value(source) for name, source in element_type.renamed.items()}
        attributes = {**attributes, **renamed, **element_type.constants}
    for name, source in element_type.overridden.items():
        if attributes.get(source):
            attributes = attributes | {name: attributes[source]}
    for name, source in element_type.added.items():
        if source in attributes:
            total = live_sum(cast(Value, attributes.get(name, 0.0)), element.value(source))
            attributes = attributes | {name: total}
    # The attributes that a model names are all single numbers.
    parameters = cast(list[Value], [attributes.get(name, 0.0) for name in model.parameters[1:]])
    return ParameterSet(model.name, tuple(parameters))


def _orders(element: Element, name: str) -> tuple[Value, ...]:
    given = element.array(name)
    if len(given) > ORDERS:
        raise DeckError(
            f"'{element.name}' has {len(given)} orders in {name}; at most {ORDERS} are modelled"
        )
    return given + (0.0,) * (ORDERS - len(given))


class GroupIndices(NamedTuple):
    """An `ElementGroup` with indices into the vector of numbers in place of its values."""

    model: ElementModel
    rows: Indices
    parameter_set: Indices
    slots: Indices
    errors: Array | None = None  # of the last parameter sets, as `add_errors` takes them

    def with_errors(self, rows: Indices, errors: Array) -> GroupIndices:
        """Give each of its elements that is among the sorted `rows` a parameter set of its own."""
        is_off = np.isin(self.rows, rows)
        if self.model.add_errors is None or not is_off.any():
            return self
        kept, renumbered = np.unique(self.parameter_set[~is_off], return_inverse=True)
        parameter_set = np.empty_like(self.parameter_set)
        parameter_set[~is_off] = renumbered
        parameter_set[is_off] = len(kept) + np.arange(is_off.sum())
        slots = self.slots[:, np.append(kept, self.parameter_set[is_off])]
        own = np.moveaxis(errors[rows.searchsorted(self.rows[is_off])], 0, -1)
        return GroupIndices(self.model, self.rows, parameter_set, slots, own)

    def values(self, vector: Array) -> Array:
        values = vector[self.slots]
        if self.errors is not None and self.model.add_errors is not None:
            own = values[:, -self.errors.shape[-1] :]
            self.model.add_errors(dict(zip(self.model.parameters, own, strict=True)), self.errors)
        return values


class LatticeArrays:
    def __init__(self, section: Section) -> None:
        self.section = section
        self._errors: FieldErrors | None = None
        self.maps = MapCache()
        self._lengths = section.layout.lengths[section.rows]
        self._elements = section.of(section.layout.elements)
        self.random: set[Cell] = set()  # formulas that draw anew for each place that has them
        self._copies: set[Cell] = set()  # of those, one for each place
        self._connect()

    def _connect(self) -> None:
        groups, group_of_row = self._group_rows()
        values = dict.fromkeys(
            value for parameter_set, _ in groups for value in parameter_set.parameters
        )
        values.update((length, None) for _, length in groups)
        self.cells = [value for value in values if isinstance(value, Cell)]
        self._constants = [value for value in values if not isinstance(value, Cell)]
        slot = {value: index for index, value in enumerate([*self.cells, *self._constants])}

        by_model: dict[str | None, dict[int, list[int]]] = {}
        for (parameter_set, length), number in groups.items():
            slots = [slot[length], *map(slot.__getitem__, parameter_set.parameters)]
            by_model.setdefault(parameter_set.model_name, {})[number] = slots
        self._designed = []
        for members in by_model.values():
            renumbered = np.full(len(groups) + 1, -1)  # the last is for the passive rows
            renumbered[list(members)] = np.arange(len(members))
            rows = np.flatnonzero((renumbered >= 0)[group_of_row])
            model = self._elements[rows[0]].type.model
            assert model is not None
            table = np.array(list(members.values())).T.copy()
            self._designed.append(GroupIndices(model, rows, renumbered[group_of_row[rows]], table))
        self._apply_errors()

    def set_errors(self, errors: FieldErrors | None) -> None:
        """Take the field errors of the whole layout. The same object means the same errors."""
        if errors is not self._errors:
            self._errors = errors
            self._apply_errors()

    def _apply_errors(self) -> None:
        self.group_indices = self._designed
        if self._errors is not None:
            rows = (self._errors.rows - self.section.first) % len(self.section.layout.elements)
            order = rows.argsort()
            rows, errors = rows[order], self._errors.terms[order]
            self.group_indices = [each.with_errors(rows, errors) for each in self._designed]
        self._numbers: list[Number] | None = None
        self._vector = np.zeros(0)
        self._line = Beamline(self._lengths, (), self.section.layout.length)

    def _group_rows(self) -> tuple[dict[tuple[ParameterSet, float], int], Indices]:
        """Number the distinct parameters and lengths. Give each row its number, or else -1."""
        elements, which = self._elements, np.arange(len(self._elements))
        if not self.random:
            elements, which = distinct(elements)
        lengths = np.empty(len(elements))
        lengths[which] = self._lengths
        groups: dict[tuple[ParameterSet, float], int] = {}
        numbers = []
        for element, length in zip(elements, lengths.tolist(), strict=True):
            parameter_set = element.parameter_set
            if parameter_set is None:
                parameter_set = element.parameter_set = parameter_set_of(element)
            if self.random and not self.random.isdisjoint(parameter_set.parameters):
                parameter_set = parameter_set._replace(
                    parameters=tuple(map(self._unshared, parameter_set.parameters))
                )
            is_passive = parameter_set.model_name is None
            numbers.append(
                -1 if is_passive else groups.setdefault((parameter_set, length), len(groups))
            )
        return groups, np.array(numbers)[which]

    def _unshared(self, value: Value) -> Value:
        if isinstance(value, Cell) and value in self.random:
            value = Cell(value.name, formula=value.formula)
            self._copies.add(value)
        return value

    def poll(self) -> tuple[Beamline, list[Number]]:
        """Return the line and the values of `cells`. It is the same line until one changes."""
        numbers = [cell.value if cell.fresh else cell.get() for cell in self.cells]
        drawing = {cell for cell in self.cells if not cell.fresh and is_random(cell)}
        if drawing and drawing - self._copies - self.random:
            self.random |= drawing - self._copies
            self._connect()
            numbers = [cell.get() for cell in self.cells]
        if numbers != self._numbers:
            vector = np.array([*map(plain, numbers), *self._constants])
            if vector.tobytes() != self._vector.tobytes():
                self._line = Beamline(self._lengths, self._groups(vector), self._line.circumference)
                if self._errors is not None:
                    designed = (ElementGroup(*g[:3], g.values(vector)) for g in self._designed)
                    self._line = self._line._replace(designed=tuple(designed))
            self._numbers, self._vector = numbers, vector
        return self._line, numbers

    def perturbations(self, numbers: list[Number]) -> list[Perturbation]:
        """Find the parameters that depend on the variables, given the values of `cells`."""
        duals = {
            slot: number
            for slot, number in enumerate(numbers)
            if isinstance(number, Dual) and number.gradient.any()
        }
        if not duals:
            return []
        gradients = np.array([dual.gradient for dual in duals.values()])
        dual_of_slot = np.full(len(self._vector), -1)
        dual_of_slot[list(duals)] = np.arange(len(duals))

        perturbations = []
        for model, rows, parameter_set, slots, errors in self.group_indices:
            dual = dual_of_slot[slots]
            parameter, varied = np.nonzero(dual >= 0)
            # An error is stored as a share of the tapered strength.
            rescaled = errors is not None and "ktap" in (model.parameters[i] for i in parameter)
            if len(varied) and (rescaled or not model.exact_derivatives):
                for slot in slots[parameter, varied].tolist():
                    float(duals[slot])  # so the match takes differences
            elif len(varied):
                which = np.full(slots.shape, -1)
                which[parameter, varied] = np.arange(len(varied))
                by_row = which[sorted(set(parameter.tolist()))][:, parameter_set]
                touched = np.nonzero(by_row >= 0)
                gradient = gradients[dual[parameter, varied]]
                perturbations.append(
                    Perturbation(
                        model, varied, parameter, gradient, rows[touched[1]], by_row[touched]
                    )
                )
        return perturbations

    def _groups(self, vector: Array) -> tuple[ElementGroup, ...]:
        groups = []
        for index, indices in enumerate(self.group_indices):
            (model, rows, parameter_set), values = indices[:3], indices.values(vector)
            if self._line.groups and values.tobytes() == self._line.groups[index].values.tobytes():
                groups.append(self._line.groups[index])
                continue
            if model.is_bend:
                thin = (values[0] == 0) & model.any_set(values, ("angle",))
                if thin.any():
                    name = self._elements[rows[thin[parameter_set].argmax()]].name
                    raise DeckError(
                        f"bend '{name}' has no length",
                        hint="a thin bend is a multipole with knl={angle}",
                    )
            if model.invalid is not None:
                find, lack = model.invalid
                if (bad := find(dict(zip(model.parameters, values, strict=True)))).any():
                    element = self._elements[rows[bad[parameter_set].argmax()]]
                    raise DeckError(f"{element.type.name} '{element.name}' needs {lack}")
            groups.append(ElementGroup(model, rows, parameter_set, values))
        return tuple(groups)
