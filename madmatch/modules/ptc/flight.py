"""Runs particles through a PTC layout, as a program of the tracker's."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from madmatch.autodiff.power_series import Series
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import Screen
from madmatch.lattice.element import Element
from madmatch.modules.aperture.files import file_of_apertype, read_polygon
from madmatch.modules.ptc.expansion import SIGNS, Expansion
from madmatch.modules.ptc.layout import own_entrance
from madmatch.modules.track.apertures import aperture_of
from madmatch.modules.track.lattice import TrackingCache
from madmatch.modules.track.recording import Recording
from madmatch.physics.elements.stepping import Point, Real
from madmatch.physics.integrators.flattening import flattened
from madmatch.physics.integrators.nodes import Node
from madmatch.physics.maps import PT, Array, T
from madmatch.physics.tracking.apertures import SHAPES, rectellipse_step
from madmatch.physics.tracking.engine import Bunch
from madmatch.physics.tracking.program import OBSERVE, Operation, Program

_SWAPPED = [0, 1, 2, 3, 5, 4]  # between the order of maps and that of the tracker
_APERTURE = ("apertype", "aperture", "aper_offset")
_PROGRESS_AFTER = 1.0  # seconds


class Request(NamedTuple):
    turns: int
    every: int
    observed: Sequence[int]  # rows
    limits: Sequence[float]  # of `maxaper`
    is_closed: bool  # coordinates count from the closed orbit
    by_element: bool


def to_maps(points: Array) -> Array:
    converted: Array = points[..., _SWAPPED] * SIGNS
    return converted


def from_maps(points: Array) -> Array:
    converted: Array = (points * SIGNS)[..., _SWAPPED]
    return converted


def evaluated(series: Series, points: Array) -> Array:
    """Apply a map to points in its own order of coordinates, and return them in the tracker's."""
    algebra, (earlier, last) = series.algebra, series.algebra.factorisation
    monomials = np.ones((algebra.monomials, len(points)))
    for index, (lower, variable) in enumerate(zip(earlier.tolist(), last.tolist(), strict=True), 1):
        monomials[index] = monomials[lower] * points[:, variable]
    images = points * (np.arange(6) >= algebra.variables)
    images[:, : series.shape[0]] += monomials.T @ series.blocks[0]
    return from_maps(images)


def _delay(x: Real, px: Real, y: Real, py: Real, t: Real, pt: Real, time: Real) -> Point:
    return x, px, y, py, t - time, pt


def _checkpoints(is_body: list[bool], is_frame: list[bool]) -> list[int]:
    """Tell before which of an element's steps its aperture is checked, from the last to the first.

    As in PTC, that is in its own frame: at its entrance, and after each step through its body.
    """
    inside = (index + 1 for index in reversed(range(len(is_body))) if is_body[index])
    return [*inside, own_entrance(is_frame)]


class _Assembler:
    def __init__(self) -> None:
        self._codes: dict[Operation, int] = {}
        self._parameters: list[float] = []
        self.instructions: list[tuple[int, int, int]] = []  # code, operand and row

    def define(self, function: Callable[..., Point], values: Sequence[float]) -> tuple[int, int]:
        code = self._codes.setdefault(Operation(function, len(values)), len(self._codes))
        self._parameters += values
        return code, len(self._parameters) - len(values)

    def program(self) -> Program:
        codes, operands, rows = np.array(self.instructions, np.intp).T.copy()
        return Program(list(self._codes), codes, operands, rows, np.array(self._parameters))


class Flight:
    """Some particles for some turns. Its results hold at any time, even after an interruption."""

    def __init__(self, run: Interpreter, expansion: Expansion, start: Array, request: Request):
        self._run, self.expansion, self.request = run, expansion, request
        observed = request.observed if request.by_element else ()
        self.places = [*observed, expansion.layout.section.size - 1]
        self.exits = expansion.layout.lengths.cumsum()
        first = from_maps(expansion.orbit.value[:, 0])
        self.bunch = Bunch(start + first)
        self.start = self.shown(self.bunch.points, None)
        self._program = self._assembled()
        self.recording = Recording(request.turns // request.every, len(self.places), len(start))

    def shown(self, points: Array, row: int | None) -> Array:
        """Return points as the tables have them, at the exit of a row or else at the start."""
        expansion = self.expansion
        if self.request.is_closed:
            count = 0 if row is None else expansion.splitting.ends[row]
            points = points - from_maps(expansion.orbit.value[:, count])
        else:
            points = points.copy()
        if expansion.switches.totalpath and row is not None:
            points[..., T] -= self.exits[row] / expansion.beta
        # As in MAD-X, the whole time of flight counts forwards.
        points[..., T] *= (expansion.icase in (56, 6)) * (-1 if expansion.switches.totalpath else 1)
        points[..., PT] *= expansion.icase != 4
        return points

    def _aperture(self, element: Element) -> list[tuple[Callable[..., Point], tuple[float, ...]]]:
        """Return the checks of an element's aperture, in its own frame."""
        shape = str(element.attributes.get("apertype") or "circle")
        changes: dict[str, Any] = {"aper_vx": (), "aper_vy": ()}  # of which PTC takes no notice
        if shape not in SHAPES:
            outline = read_polygon(*self._run.read_file(file_of_apertype(self._run, shape)))
            xs, ys = map(tuple, outline.T.tolist())
            changes = {"apertype": "circle", "aper_vx": xs, "aper_vy": ys}
        element = copy(element)
        element.attributes = element.attributes | changes
        aperture = aperture_of(element, (0.0, 0.0))._replace(tilt=0.0)
        a, b, c, d = aperture.sizes
        if aperture.vertices:
            aperture = aperture._replace(sizes=(0.0,) * 4)
        elif not any(aperture.sizes):
            return []
        elif shape == "racetrack":  # whose first two sizes are, to PTC, the centre of a corner
            aperture = aperture._replace(sizes=(a + c, b + d, c, d))
        return [check for check in aperture.steps([math.inf] * 6) if check is not None]

    def _assembled(self) -> Program:
        expansion, request, assembler = self.expansion, self.request, _Assembler()
        splitting, is_total = expansion.splitting, expansion.switches.totalpath
        steps = [assembler.define(*flattened(step)) for step in splitting.steps]
        x, px, y, py, t, pt = request.limits
        t = t if expansion.icase in (56, 6) and not is_total else math.inf
        limits = assembler.define(rectellipse_step, (x, px, y, py, t, pt, 0, 0, x, y, 0, 0))
        is_body, is_frame = (splitting.lengths != 0).tolist(), splitting.changes_frame.tolist()
        sequence, last_row = splitting.sequence.tolist(), len(splitting.ends) - 1
        apertures: dict[object, list[tuple[int, int]]] = {}
        for row, element in enumerate(expansion.layout.elements):
            key = tuple(map(element.attributes.get, _APERTURE))
            if key not in apertures:
                apertures[key] = [assembler.define(*check) for check in self._aperture(element)]
            nodes = slice(splitting.ends[row - 1] if row else 0, splitting.ends[row])
            own = [steps[index] for index in sequence[nodes]]
            for place in _checkpoints(is_body[nodes], is_frame[nodes]) if apertures[key] else ():
                own[place:place] = apertures[key]
            if math.isfinite(min(request.limits)) and (request.by_element or row == last_row):
                own.append(limits)
            own += [(OBSERVE, place) for place, at in enumerate(self.places) if at == row]
            assembler.instructions += [(code, operand, row) for code, operand in own]
        if is_total:  # so that the cavities see the time of the turns before
            delay = Node(_delay, (expansion.layout.length / expansion.beta,))
            assembler.instructions.append((*assembler.define(*flattened(delay)), last_row))
        return assembler.program()

    def track(self) -> None:
        run, bunch, started, is_shown = self._run, self.bunch, time.perf_counter(), False
        screen = run.printer.output if isinstance(run.printer.output, Screen) else None
        engine, (turns, every) = run.state.of(TrackingCache).engine, self.request[:2]
        try:
            for records in bunch.track(engine, self._program, turns, every):
                self.recording.append(records)
                if screen and time.perf_counter() - started > _PROGRESS_AFTER:
                    is_shown, lost = True, int(bunch.is_lost.sum())
                    screen.show_live(f"ptc_track: turn {bunch.turns:,} of {turns:,}, {lost:,} lost")
        finally:
            if screen and is_shown:
                screen.show_live("")

    @cached_property
    def _maps_to_places(self) -> Series:
        expansion = self.expansion
        counts = np.append(0, expansion.splitting.ends)[list(self.request.observed)]
        return expansion.maps(expansion.order).running(counts)

    def mapped(self, points: Array, place: int) -> Array:
        """Take points, as they are shown at the start, to an observed element by a Taylor map.

        As in MAD-X, the map ends at the element's entrance.
        """
        images = evaluated(self._maps_to_places[:, place], to_maps(points))
        images[:, T] *= self.expansion.icase in (56, 6)
        return images
