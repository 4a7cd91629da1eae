"""Packs a beam line into a flat list of instructions, each a step with its parameters.

The steps are computed for each distinct parameter set, and kept until a knob changes that group of
elements. Neighbouring drifts are joined, and elements that do nothing leave no instruction.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements.drift import drift_step, drifting
from madmatch.physics.elements.matrix import affine_steps
from madmatch.physics.elements.stepping import Conditions, Point, Step
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.alignment import frame_changes
from madmatch.physics.optics.beamline import Beamline, ElementGroup

OBSERVE, DRAW, DRIFT = -2, -1, 0  # the codes that every program has


class Operation(NamedTuple):
    """A step function with a fixed number of parameters."""

    function: Callable[..., Point]
    arity: int
    is_random: bool = False


class Program(NamedTuple):
    """The arrays have an entry for each instruction, in order.

    `OBSERVE` records the particles, and `DRAW` fetches their next random numbers. The operand of
    either is its own number. That of a step is the index of its first parameter.
    """

    operations: list[Operation]  # by code
    codes: Indices
    operands: Indices
    rows: Indices
    parameters: Array

    def count_of(self, code: int) -> int:
        return int((self.codes == code).sum())


class Placed(NamedTuple):
    """A step at some rows of a line."""

    operation: Operation
    rows: Indices
    parameter_set: Indices  # for each of `rows`
    values: Array  # (parameter sets, parameters)


def place(steps: Iterable[Step], rows: Indices, parameter_set: Indices) -> list[Placed]:
    """Put steps at the rows that have them."""
    placed, count = [], int(parameter_set.max(initial=-1)) + 1
    for function, parameters, where, is_random in steps:
        chosen = np.broadcast_to(where, count)[parameter_set]
        if chosen.any():
            values = np.empty((count, len(parameters)))
            for index, parameter in enumerate(parameters):
                values[:, index] = parameter
            operation = Operation(function, len(parameters), is_random)
            placed.append(Placed(operation, rows[chosen], parameter_set[chosen], values))
    return placed


class Packer:
    """Packs one line again and again, and recomputes only the groups that have changed."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[ElementGroup, Conditions, list[Placed]]] = {}

    def pack(
        self,
        line: Beamline,
        conditions: Conditions,
        observed: Indices,
        skipped: Indices,
        at_entrances: Sequence[Placed] = (),
    ) -> Program:
        """Observe at the exits of the rows `observed`, and leave the rows `skipped` out."""
        is_drift = np.ones(len(line.lengths), bool)
        own: list[Placed] = []
        for group in line.groups:
            if group.model.track is not None:
                is_drift[group.rows] = False
                own += self._steps_of(group, conditions)
        rows = np.flatnonzero(is_drift)
        own += place([drifting(line.lengths[rows])], rows, np.arange(len(rows)))
        if len(skipped):
            own = [
                each._replace(rows=each.rows[kept], parameter_set=each.parameter_set[kept])
                for each in own
                for kept in [~np.isin(each.rows, skipped)]
            ]
        entering, leaving = _frame_changes(line, conditions)
        return _assemble([*entering, *at_entrances, *own, *leaving], observed, conditions)

    def _steps_of(self, group: ElementGroup, conditions: Conditions) -> list[Placed]:
        model = group.model
        known = self._known.get(model.name)
        conditions = conditions if model.by_turn else conditions._replace(turn=1)
        if known is None or known[0] is not group or known[1] != conditions:
            assert model.track is not None
            with np.errstate(all="ignore"):
                parameters = dict(zip(model.parameters, group.values, strict=True))
                steps = model.track(parameters, conditions)
            known = group, conditions, place(steps, group.rows, group.parameter_set)
            self._known[model.name] = known
        return known[2]


def _frame_changes(line: Beamline, conditions: Conditions) -> list[list[Placed]]:
    """Return the steps into and out of the misaligned elements, which are those of the optics."""
    if line.offsets is None or not line.offsets.any():
        return [[], []]
    return [
        place(affine_steps(model.polynomial(values, conditions.reference)), rows, parameter_set)
        for model, rows, parameter_set, values in frame_changes(line)
    ]


def _assemble(placed: list[Placed], observed: Indices, conditions: Conditions) -> Program:
    """Order the steps by row, and within a row as they are listed."""
    operations = {Operation(drift_step, 3): DRIFT}
    parts: list[tuple[int, Indices, Indices, Array | float]] = []  # the last holds drift lengths
    tables, size = [], 0
    for operation, rows, parameter_set, values in placed:
        if operation.function is drift_step:
            parts.append((DRIFT, rows, 0 * rows, values[parameter_set, 0]))
            continue
        if operation.is_random:
            parts.append((DRAW, rows, 0 * rows, 0.0))
        code = operations.setdefault(operation, len(operations))
        parts.append((code, rows, size + parameter_set * operation.arity, 0.0))
        tables.append(values.ravel())
        size += values.size
    parts.append((OBSERVE, observed, np.arange(len(observed)), 0.0))

    rows = np.concatenate([part[1] for part in parts])
    order = rows.argsort(kind="stable")
    codes, operands, lengths = (
        np.concatenate([np.broadcast_to(part[i], len(part[1])) for part in parts])[order]
        for i in (0, 2, 3)
    )
    is_drift = codes == DRIFT
    kept = np.flatnonzero(~(is_drift & np.append(False, is_drift[:-1])))
    codes, operands, lengths = codes[kept], operands[kept], np.add.reduceat(lengths, kept)

    lengths, inverse_beta = lengths[codes == DRIFT], 1 / conditions.reference.beta
    drifts = np.broadcast_arrays(lengths, inverse_beta, lengths * inverse_beta)
    operands[codes == DRIFT] = size + 3 * np.arange(len(lengths))
    operands[codes == DRAW] = np.arange((codes == DRAW).sum())
    parameters = np.concatenate([*tables, np.stack(drifts, axis=1).ravel()])
    return Program(list(operations), codes, operands, rows[order][kept], parameters)
