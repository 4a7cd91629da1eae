"""From the machine as it is now to a tracking program, with its apertures and its closed orbit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError
from madmatch.expressions.cell import current
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.arrays import LatticeArrays
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Section
from madmatch.modules.twiss.compute import Request, TwissState, note_frequencies, prepare
from madmatch.physics.elements.stepping import Conditions
from madmatch.physics.maps import IDENTITY, PT, Array, Indices
from madmatch.physics.optics.beamline import Beamline, OpticsFailure
from madmatch.physics.optics.equilibrium import eigenmodes
from madmatch.physics.optics.observation import Observation
from madmatch.physics.optics.twiss import Twiss, tuned
from madmatch.physics.tracking.apertures import SHAPES, aperture_steps, polygon_step
from madmatch.physics.tracking.engine import Bunch, Engine
from madmatch.physics.tracking.program import Operation, Packer, Placed, Program
from madmatch.state.deck_state import LastingState

MAXAPER = (0.1, 0.01, 0.1, 0.01, 1.0, 0.1)
_ATTRIBUTES = ("apertype", "aperture", "aper_offset", "aper_vx", "aper_vy")
_MOST_VERTICES = 200
_CLOSING_TURNS = 20
_ROUND_OFF = 1e-15


class TrackingCache(LastingState):
    def __init__(self) -> None:
        self.engine, self.packer = Engine(), Packer()
        self.arrays: LatticeArrays | None = None  # for which the packer has steps


class Physics(NamedTuple):
    """The attributes of `track` that change how a particle moves."""

    deltap: float = 0.0
    onepass: bool = True
    damp: bool = False
    quantum: bool = False


class Lattice:
    """A section that is ready to be tracked. Raises `OpticsFailure` if a ring has no optics."""

    def __init__(self, run: Interpreter, section: Section, physics: Physics) -> None:
        self._run, self.section, self._physics = run, section, physics
        self._request = Request(section, {}, 0.0 if physics.onepass else physics.deltap)
        run.state.machine.beam(section.layout.name).circulate(section.layout.length)
        setting = prepare(run, self._request)
        self.reference, self.twiss = setting.reference, None
        if not physics.onepass:
            self.twiss = run.state.of(TwissState).solve(
                setting.line,
                self.reference,
                setting.arrays.maps,
                {},
                setting.closure,
                setting.offsets,
            )
            note_frequencies(run.state.machine, section, self.twiss)
        _check_elements(run, section, setting.line)
        self.varies_by_turn = any(
            model.any_set(values, model.by_turn).any()
            for model, _, _, values in setting.line.groups
        )
        if self.reference.radius and not physics.damp:
            raise DeckError(
                "madmatch tracks a radiating beam only with damping",
                hint="write track, damp; or beam, radiate=false;",
            )

    def program(
        self, observed: Indices, apertures: Sequence[Placed] = (), turn: int = 1
    ) -> Program:
        """Pack the strengths of now. The end is observed too, as the last place."""
        run, twiss, cache = self._run, self.twiss, self._run.state.of(TrackingCache)
        setting = prepare(run, self._request)
        if setting.arrays is not cache.arrays:
            cache.arrays, cache.packer = setting.arrays, Packer()
        line, reference = setting.line._replace(offsets=setting.offsets), setting.reference
        line = tuned(line, reference, twiss.path if twiss else line.circumference)
        # With no search for the orbit, MAD-X has nothing to take a lens's kick on it from.
        collisions = reference.collisions
        moves_orbit = collisions.moves_orbit or twiss is None
        reference = reference._replace(collisions=collisions._replace(moves_orbit=moves_orbit))
        period = line.circumference / reference.beta
        conditions = Conditions(
            reference, twiss.slip if twiss else 0.0, self._physics.quantum, period, turn
        )
        return cache.packer.pack(
            line, conditions, np.append(observed, self.section.size - 1), apertures
        )

    def closed_orbits(self, observed: Indices) -> Array:
        """Return the orbit at the places, and last at the end, from which coordinates count."""
        if self.twiss is None:
            return np.zeros((len(observed) + 1, 6))
        orbit = self.twiss.orbit[0].copy()
        if self.twiss.closed == 6:  # otherwise MAD-X keeps the orbit of the twiss too
            orbit = self._closed_by_tracking(self.twiss)
        at_places = Observation(self.twiss, observed)
        columns = [at_places.column(name) for name in ("x", "px", "y", "py", "t", "pt")]
        return np.vstack([np.stack(columns, axis=1), orbit])

    def _closed_by_tracking(self, twiss: Twiss) -> Array:
        physics, self._physics = self._physics, self._physics._replace(quantum=False)
        program, self._physics = self.program(np.zeros(0, np.intp)), physics
        orbit: Array = twiss.orbit[0].copy()
        engine = self._run.state.of(TrackingCache).engine
        for _ in range(_CLOSING_TURNS):
            bunch = Bunch(orbit[None])
            list(bunch.track(engine, program, 1))
            if bunch.is_lost.any():
                raise OpticsFailure("a particle on the closed orbit of the twiss is lost")
            gap = bunch.points[0] - orbit
            orbit += np.linalg.solve(IDENTITY - twiss.products[-1], gap)
            if np.abs(gap).max() < _ROUND_OFF:
                break
        return orbit

    def eigenvectors(self) -> Array:
        """Return the matrix that takes normalised coordinates to canonical ones."""
        matrix = IDENTITY.copy()
        if self.twiss is None:
            return matrix
        modes = eigenmodes(self.twiss.products[-1])
        count = 3 if modes.has_synchrotron_motion else 2
        for mode in range(count):
            vector = modes.vectors[: 2 * count, mode]
            vector = vector * abs(vector[2 * mode]) / vector[2 * mode]
            matrix[: 2 * count, 2 * mode : 2 * mode + 2] = np.stack([vector.real, vector.imag], 1)
        return matrix

    def momentum_offset(self) -> Array:
        """Return what `deltap` adds to each start in one pass, where it is a change of pt."""
        offset, beta = np.zeros(6), self.reference.beta
        if self._physics.onepass and (deltap := self._physics.deltap):
            offset[PT] = math.sqrt(deltap * (deltap + 2) + beta**-2) - 1 / beta
        return offset


def _check_elements(run: Interpreter, section: Section, line: Beamline) -> None:
    for model, rows, parameter_set, values in line.groups:
        is_on = model.any_set(values, model.strengths)[parameter_set]
        if model.track is None and is_on.any():
            name = section.label(int(rows[is_on.argmax()]))
            raise DeckError(f"madmatch does not track '{name}'", hint="take the element out")
        if model.thin_in_madx and (is_thick := line.lengths[rows] != 0).any():
            name = section.label(int(rows[is_thick.argmax()]))
            text = f"MAD-X cannot track a thick {model.name}, such as '{name}'"
            run.warn(
                f"{text}; madmatch tracks a sliced copy", hint="choose the slices with makethin"
            )


def apertures(section: Section, limits: Sequence[float]) -> list[Placed]:
    """Return the steps that check each element's aperture, and `maxaper`, at its entrance."""
    rows: dict[object, list[int]] = {}
    examples: dict[object, Element] = {}
    for row, element in enumerate(section.of(section.layout.elements)):
        if not element.type.is_drift:
            key: object = tuple(map(element.attributes.get, _ATTRIBUTES))
            rows.setdefault(key, []).append(row)
            examples.setdefault(key, element)
    by_operation: dict[Operation, list[tuple[list[int], tuple[float, ...]]]] = {}
    for key, element in examples.items():
        for operation, values in aperture_of(element, limits):
            by_operation.setdefault(operation, []).append((rows[key], values))
    return [
        Placed(
            operation,
            np.concatenate([own for own, _ in found]),
            np.arange(len(found)).repeat([len(own) for own, _ in found]),
            np.array([values for _, values in found]),
        )
        for operation, found in by_operation.items()
    ]


def aperture_of(
    element: Element, limits: Sequence[float], vertices: Array | None = None
) -> list[tuple[Operation, tuple[float, ...]]]:
    """The `vertices` are those of the file that the element's apertype names."""
    sizes, offset, xs, ys = (
        [plain(current(entry)) for entry in element.array(name)] for name in _ATTRIBUTES[1:]
    )
    sizes, offset = [*sizes, 0.0, 0.0, 0.0, 0.0][:4], [*offset, 0.0, 0.0][:2]
    shape = str(element.attributes.get("apertype") or "circle")
    if vertices is not None:
        shape, (xs, ys) = "circle", vertices.T.tolist()
    if shape not in SHAPES:
        text = f"madmatch does not track through the apertype '{shape}' of '{element.name}'"
        raise DeckError(text, hint="give a polygon as aper_vx and aper_vy")
    if not all(0 <= size < math.inf for size in sizes) or not math.isfinite(sum(offset + xs + ys)):
        raise DeckError(f"the aperture of '{element.name}' must be finite and not negative")
    steps = aperture_steps(shape, sizes, offset, limits)
    if len(xs) > 1:
        if len(xs) != len(ys) or len(xs) > _MOST_VERTICES:
            text = f"the aper_vx and aper_vy of '{element.name}' must have the same length"
            raise DeckError(f"{text}, of at most {_MOST_VERTICES}")
        outline = np.array([xs, ys]).T[[*range(len(xs)), 0]] + offset
        free = aperture_steps("rectangle", [math.inf] * 4, offset, limits)
        steps = [*free, (polygon_step, tuple(outline.ravel().tolist()))]
    return [(Operation(function, len(values)), values) for function, values in steps]
