"""Leads a match to stable optics at the tunes that it asks for.

An unstable ring has no twiss. But taken as a line, from initial values, it always has one, and so
it has a one-turn matrix and a phase advance with exact derivatives. By Sturm's theorem that phase
rises with the focusing, through the stop bands too, and it lies between the same two half-integers
as the tune. So three problems stand in for the match, one after the other:

1. Bring the phase between the half-integers on either side of the tune that is asked for. Deep in a
   stop band the phase hardly moves, so there the trace of the matrix has to shrink too.
2. Bring half the trace to cos 2πQ, while the phase stays between those half-integers.
3. If the tunes are out of reach, at least bring half the trace between -1 and 1.

A plane whose tune is free gets the last condition in all three. Where the matrix is huge, round-off
ruins the phase and the derivatives. Then finite differences first bring the trace down.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

from madmatch.autodiff.dual import Dual, Number, plain
from madmatch.interpreter.executor import Interpreter
from madmatch.matching.problem import Constraint, Relation
from madmatch.modules.match.constraint_groups import Sides
from madmatch.modules.twiss.compute import Request, TwissState
from madmatch.modules.twiss.tables import TwissTable

_PLANES = (("q1", "betx", "re11", "re22"), ("q2", "bety", "re33", "re44"))
_HUGE, _LARGE = 1e5, 100.0  # half the trace: too large for round-off, and safely below that
_DEEP = 5.0  # half the trace, beyond which a stop band is deep
_STABLE = 0.9  # half the trace, with a margin
_NEAREST_EDGE = 0.999  # the same, for a tune that is asked to be on a stop band
_PHASE_MARGIN = 0.15  # turns, from a half-integer


class Plane(NamedTuple):
    """One plane of one ring, taken as a line."""

    phase: Number  # in turns
    cosine: Number  # half the trace of the one-turn matrix


class StandIn(NamedTuple):
    constraints: list[Constraint]
    read: Callable[[], Sides | None]
    has_derivatives: bool


Condition: TypeAlias = tuple[Relation, Number]  # how the number is to compare with zero
Stage: TypeAlias = Callable[[Plane, float | None], list[Condition]]


def _asinh(number: Number) -> Number:
    value = math.asinh(plain(number))
    if isinstance(number, Dual):
        return number.chain(value, 1 / math.hypot(1, number.value))
    return value


def _within(cosine: Number, bound: float) -> list[Condition]:
    size = _asinh(cosine) * (1 / math.tau)  # which grows like the imaginary part of the tune
    limit = math.asinh(bound) / math.tau
    return [("<", size - limit), (">", size + limit)]


def _between_half_integers(phase: Number, tune: float, margin: float) -> list[Condition]:
    below = math.floor(2 * tune) / 2
    return [(">", phase - (below + margin)), ("<", phase - (below + 0.5 - margin))]


def _not_huge(plane: Plane, tune: float | None) -> list[Condition]:
    return _within(plane.cosine, _LARGE)


def _is_huge(planes: list[Plane]) -> bool:
    return any(abs(plain(plane.cosine)) > _HUGE for plane in planes)


def _stable(plane: Plane, tune: float | None) -> list[Condition]:
    bound = _STABLE if tune is None else max(_STABLE, abs(_cosine(tune)))
    return _within(plane.cosine, bound)


def _near_tune(plane: Plane, tune: float | None) -> list[Condition]:
    if tune is None:
        return _stable(plane, tune)
    return _between_half_integers(plane.phase, tune, _PHASE_MARGIN) + _within(plane.cosine, _DEEP)


def _at_tune(plane: Plane, tune: float | None) -> list[Condition]:
    if tune is None:
        return _stable(plane, tune)
    error = (_asinh(plane.cosine) - math.asinh(_cosine(tune))) * (1 / math.tau)
    return [("=", error), *_between_half_integers(plane.phase, tune, 0.0)]


def _cosine(tune: float) -> float:
    return min(max(math.cos(math.tau * tune), -_NEAREST_EDGE), _NEAREST_EDGE)


class OpenRings:
    """Evaluates a match with each periodic twiss replaced by that of a line."""

    def __init__(self, run: Interpreter, read: Callable[[], Sides | None]) -> None:
        """`read` evaluates the match's own constraints, and so runs its twiss commands."""
        self._run, self._read = run, read
        self._tunes: list[float | None] = []  # that are asked of each plane

    def read(self) -> tuple[Sides, list[Plane]] | None:
        """Return the match's own constraints as they are for the lines, and all the planes."""
        state, planes = self._run.state.of(TwissState), list[Plane]()
        is_ring = False

        def opened(request: Request) -> Request:
            nonlocal is_ring
            if not (is_ring := "betx" not in request.initial):
                return request
            initial = {key: value for key, value in request.initial.items() if key == "pt"}
            for index, (_, beta, *_) in enumerate(_PLANES, len(planes)):
                tune = self._tunes[index] if index < len(self._tunes) else None
                # The mean beta. No two are equal, so that each plane can be told by its phase.
                mean = request.section.layout.length / (math.tau * max(tune or 1.0, 0.1))
                initial[beta] = (mean or 1.0) * (1 + 0.01 * index)
            return request._replace(initial=initial, centre=False, chrom=False)

        def note(table: TwissTable) -> None:
            readings, last = table.readings, len(table.solution.points.rows) - 1
            for tune, _, first, second in _PLANES if is_ring else ():
                trace = readings.at_row(first, last) + readings.at_row(second, last)
                planes.append(Plane(readings.summary(tune), trace * 0.5))

        state.filters.append(opened)
        state.listeners.append(note)
        try:
            sides = self._read()
        finally:
            state.filters.remove(opened)
            state.listeners.remove(note)
        # What a macro does after its twiss, such as `emit`, may fail until the ring is stable.
        return None if sides is None and not planes else (sides or Sides([], []), planes)

    def stages(self, relations: list[Relation | None]) -> list[StandIn]:
        """Return the problems that stand in for the match, whose constraints have `relations`.

        A constraint asks for a tune if its value is the phase of a plane, however it is written.
        """
        self._tunes = []
        sides, planes = self.read() or (Sides([], []), [])
        for plane in planes:
            asked = [
                (relation, plain(target))
                for value, target, relation in zip(*sides, relations, strict=False)
                if relation and math.isclose(plain(value), plain(plane.phase), rel_tol=1e-12)
            ]
            self._tunes.append(_tune_for(asked))
        has_tunes = any(tune is not None for tune in self._tunes)
        stages = [_not_huge] * _is_huge(planes) + [_near_tune, _at_tune] * has_tunes
        stages += [_stable] * bool(planes)
        return [
            StandIn(
                [
                    Constraint("", "", relation, 1.0)
                    for relation, _ in self._conditions(each, planes)
                ],
                partial(self._sides, each),
                each is not _not_huge,
            )
            for each in stages
        ]

    def _conditions(self, stage: Stage, planes: list[Plane]) -> list[Condition]:
        return [each for pair in zip(planes, self._tunes, strict=True) for each in stage(*pair)]

    def _sides(self, stage: Stage) -> Sides | None:
        found, trace = self.read(), self._run.mode.trace
        if found is None or len(found[1]) != len(self._tunes):  # a macro has taken another branch
            return None
        if stage is not _not_huge and _is_huge(found[1]):
            return None
        values = [value for _, value in self._conditions(stage, found[1])]
        return Sides(list(map(trace.vouched, values)) if trace else values, [0.0] * len(values))


def _tune_for(asked: list[tuple[Relation, float]]) -> float | None:
    """Choose a tune that meets these constraints on it, if there are any."""
    bounds = {relation: target for relation, target in asked if 0 < target < math.inf}
    if "=" in bounds or not bounds:
        return bounds.get("=")
    if len(bounds) == 2:
        return (bounds["<"] + bounds[">"]) / 2
    return bounds[">"] + 0.1 if ">" in bounds else max(bounds["<"] - 0.1, bounds["<"] / 2)
