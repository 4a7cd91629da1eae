"""The work that an engine is given, and the engine that needs no compiler."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from madmatch.physics.maps import Array, Indices
from madmatch.physics.tracking.program import DRAW, OBSERVE, Program

NONE = -1  # in place of an index
_MOST_ONE_BY_ONE = 6  # particles; from there on, arrays are faster than single numbers


class Batch(NamedTuple):
    """Some turns of some particles. An engine fills the arrays in place."""

    points: Array  # (particles, 6); those of a lost particle stay as they were just before
    slots: Indices  # for each turn, its index in `records`, or `NONE`
    noise: Array  # (turns, draws, particles)
    records: Array  # (recorded turns, places, particles, 6), not finite once a particle is lost
    lost_turn: Indices  # for each particle, counted from 0, or `NONE`
    lost_at: Indices  # the instruction


class _Instruction(NamedTuple):
    code: int
    operand: int
    function: Callable[..., Sequence[Any]] | None
    parameters: list[float]
    is_random: bool


def interpret(program: Program, batch: Batch) -> None:
    """Run a batch with NumPy alone, which is the quicker way for a small job."""
    instructions, numbers = [], program.parameters.tolist()
    for code, operand in zip(program.codes.tolist(), program.operands.tolist(), strict=True):
        function, count, is_random = program.operations[code] if code >= 0 else (None, 0, False)
        parameters = numbers[operand : operand + count]
        instructions.append(_Instruction(code, operand, function, parameters, is_random))

    with np.errstate(all="ignore"):
        for turn in range(len(batch.slots)):
            alive, before = np.flatnonzero(batch.lost_turn == NONE), batch.points.copy()
            for chosen in alive.tolist() if len(alive) <= _MOST_ONE_BY_ONE else [alive]:
                point = _run(instructions, batch, turn, chosen, tuple(before[chosen].T))
                batch.points[chosen] = np.transpose(point)
            for particle in alive[~np.isfinite(batch.points[alive]).all(axis=1)].tolist():
                _locate_loss(instructions, batch, turn, particle, tuple(before[particle]))


def _run(
    instructions: list[_Instruction], batch: Batch, turn: int, chosen: Any, point: Sequence[Any]
) -> Sequence[Any]:
    noise = None
    for code, operand, function, parameters, is_random in instructions:
        if function is not None:
            point = (
                function(*point, noise, *parameters) if is_random else function(*point, *parameters)
            )
        elif code == DRAW:
            noise = batch.noise[turn, operand, chosen]
        elif code == OBSERVE and batch.slots[turn] != NONE:
            batch.records[batch.slots[turn], operand, chosen] = np.transpose(point)
    return point


def _locate_loss(
    instructions: list[_Instruction], batch: Batch, turn: int, particle: int, point: Sequence[Any]
) -> None:
    """Repeat a particle's last turn, up to the instruction that loses it."""
    for index, instruction in enumerate(instructions):
        if instruction.code == DRAW:
            continue
        pair = instructions[index - instruction.is_random : index + 1]
        after = _run(pair, batch, turn, particle, point)
        if not math.isfinite(sum(after)):
            break
        point = after
    batch.points[particle], batch.lost_turn[particle], batch.lost_at[particle] = point, turn, index
