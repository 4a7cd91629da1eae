"""Tapering: each magnet's strength is scaled by 1 + ktap, to suit the energy at its place.

A magnet's ktap is the mean of pt/β at its two ends. That changes the orbit and the loss a little,
so a turn is tracked again until the tapers and the orbit agree.

The period of a tapered ring hardly depends on the mean energy, so the cavities do not fix that, and
the result depends on the path of the search. That is MAD-X's: it tracks a turn, corrects the start
as if the magnets stayed as they are, and ends one turn after the gap is within the tolerance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madmatch.physics.elements.model import ENTRANCE, EXIT, ElementModel
from madmatch.physics.maps import PT, Array, Indices, prefix_products
from madmatch.physics.optics.beamline import Beamline, ElementGroup, MapCache, OpticsFailure
from madmatch.physics.optics.orbit import Closure, Orbit, closing_correction, feels_time, track
from madmatch.physics.optics.radiation import loss_in
from madmatch.physics.optics.steps import Steps
from madmatch.physics.optics.twiss import tuned
from madmatch.physics.reference import Reference

ITERATIONS = 3  # through each bend, unless a deck asks for another number
_TURNS = 20
_PASSES = 50
_SETTLED = 1e-13  # a change of ktap after which the next is lost in round-off


class Tapers(NamedTuple):
    rows: Indices  # of the magnets, in order
    values: Array
    drifts: bool = False  # the search ended with a mean energy that was still changing
    jumps: bool = False  # the energy changes by a whole step between two magnets


def find_tapers(
    line: Beamline, reference: Reference, closure: Closure, iterations: int, step: float
) -> Tapers:
    """Find the tapers of all magnets. Raises `OpticsFailure`.

    With a `step` they are multiples of that, and are for the first turn from the closure's guess.
    """
    line = tuned(line, reference, line.circumference)
    rows = np.sort(np.concatenate([np.zeros(0, np.intp), *(g.rows for g in _magnets(line))]))
    tapers, start, cache = np.zeros(len(line.lengths)), np.array(closure.guess), MapCache()
    if not (reference.radius or start[PT] or len(Steps(line, reference, cache).timed)):
        return Tapers(rows, tapers[rows])  # the energy is the design's everywhere
    is_closed = False
    with np.errstate(all="ignore"):
        for _ in range(_TURNS):
            orbit, tapers = _tapered_turn(line, reference, cache, start, tapers, iterations, step)
            if step:
                values = _rounded(tapers[rows], step)
                jumps = (np.abs(tapers[rows[1:]] - values[:-1]) >= step).any()
                return Tapers(rows, values, jumps=bool(jumps))
            if is_closed:
                return Tapers(rows, tapers[rows])
            turn = prefix_products(orbit.step_maps.jacobian)[-1]
            gap = (orbit.points[-1] - start)[: 6 if feels_time(turn) else 4]
            is_closed = np.abs(gap).max() < closure.tolerance
            start[: len(gap)] += closing_correction(turn, gap)
    return Tapers(rows, tapers[rows], drifts=True)


def _rounded(tapers: Array, step: float) -> Array:
    return step * np.round(tapers / step) + 0.0 if step else tapers  # and no -0.0


def _magnets(line: Beamline) -> list[ElementGroup]:
    return [group for group in line.groups if "ktap" in group.model.parameters]


def _with_tapers(model: ElementModel, values: Array, tapers: Array) -> Array:
    changed = values.copy()
    changed[model.parameters.index("ktap")] = tapers
    return changed


def _tapered(group: ElementGroup, tapers: Array) -> ElementGroup:
    """Give each row a parameter set of its own, with its entry of `tapers`."""
    if "ktap" not in group.model.parameters:
        return group
    values = _with_tapers(group.model, group.values[:, group.parameter_set], tapers[group.rows])
    return group._replace(parameter_set=np.arange(len(group.rows)), values=values)


def _tapered_turn(
    line: Beamline,
    reference: Reference,
    cache: MapCache,
    start: Array,
    tapers: Array,
    iterations: int,
    step: float,
) -> tuple[Orbit, Array]:
    """Track from `start` through magnets that suit this very orbit.

    `tapers` is a first guess. Those that are returned are not yet rounded to the `step`.
    """
    for _ in range(_PASSES):
        line = line._replace(groups=tuple(_tapered(group, tapers) for group in line.groups))
        magnets, previous, tapers = _magnets(line), tapers, np.zeros_like(tapers)
        steps = Steps(line, reference, cache, also=[group.rows for group in magnets])
        orbit = track(steps, start.tolist())
        for group in magnets:
            # The step before that of a radiating magnet is its first loss, unless it is off.
            radiates = group.model.any_set(group.values, group.model.strengths) & bool(
                reference.radius
            )
            entrance = orbit.step_maps.inner[steps.at(group.rows) - radiates]
            tapers[group.rows] = _local_tapers(group, entrance, reference, iterations)
        ideal, tapers = tapers, _rounded(tapers, step)
        if np.abs(tapers - previous).max() < _SETTLED:
            return orbit, ideal
    raise OpticsFailure("the tapers do not settle")


def _local_tapers(
    group: ElementGroup, entrance: Array, reference: Reference, iterations: int
) -> Array:
    model = group.model
    tapers: Array = entrance[:, PT] / reference.beta
    if not reference.radius:
        return tapers
    for _ in range(iterations if model.is_bend else min(iterations, 1)):
        values, orbit = _with_tapers(model, group.values, tapers), entrance
        for part in (loss_in(model, ENTRANCE), model, loss_in(model, EXIT)):
            orbit = part.about(values, reference, orbit).orbit
        tapers = (entrance[:, PT] + orbit[:, PT]) / (2 * reference.beta)
    return tapers
