"""From the machine as it is now to a tracking program, with its apertures and its closed orbit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.arrays import LatticeArrays
from madmatch.lattice.layout import Section
from madmatch.modules.twiss.compute import Request, Setting, TwissState, note_frequencies, prepare
from madmatch.physics.elements.cavity import CAVITY
from madmatch.physics.elements.fields import kicking
from madmatch.physics.elements.stepping import Conditions, NotTrackable
from madmatch.physics.maps import IDENTITY, PT, PX, PY, Array, Indices
from madmatch.physics.optics.beamline import Beamline, OpticsFailure
from madmatch.physics.optics.equilibrium import eigenmodes
from madmatch.physics.optics.observation import Observation
from madmatch.physics.optics.orbit import close
from madmatch.physics.optics.steps import Steps
from madmatch.physics.optics.twiss import ORBIT, Twiss, tuned
from madmatch.physics.tracking.engine import Bunch, Engine
from madmatch.physics.tracking.program import Packer, Placed, Program, place
from madmatch.state.deck_state import LastingState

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
    """A section that is ready to be tracked. Raises `OpticsFailure` if it has no closed orbit."""

    def __init__(self, run: Interpreter, section: Section, physics: Physics) -> None:
        self._run, self.section, self._physics = run, section, physics
        run.state.machine.beam(section.layout.name).circulate(section.layout.length)
        setting = prepare(run, Request(section, {}))
        self.reference, self.twiss = setting.reference, None
        if not physics.onepass:
            self.twiss = _optics(run, section, prepare(run, Request(section, {}, physics.deltap)))
        self._path = self.twiss.path if self.twiss else section.layout.length
        cavities = setting.line.group(CAVITY)
        self.has_voltage = cavities is not None and bool(cavities.parameter("volt").any())
        if physics.onepass and physics.deltap and cavities and cavities.parameter("harmon").any():
            # The frequency of a harmonic follows the momentum compaction of the ring.
            self._path = _optics(
                run, section, prepare(run, Request(section, {}, physics.deltap))
            ).path
        self._skipped = _skipped_rows(run, section)
        _check_elements(run, section, setting)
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
        self,
        observed: Indices,
        apertures: Sequence[Placed] = (),
        turn: int = 1,
        quantum: bool = True,
    ) -> Program:
        """Pack the strengths of now. The end is observed too, as the last place."""
        cache, setting = (
            self._run.state.of(TrackingCache),
            prepare(self._run, Request(self.section, {})),
        )
        if setting.arrays is not cache.arrays:
            cache.arrays, cache.packer = setting.arrays, Packer()
        offsets = setting.offsets
        if offsets is not None:  # as in MAD-X, a drift is never misaligned in tracking
            offsets, elements = offsets.copy(), self.section.of(self.section.layout.elements)
            rows = np.flatnonzero(offsets.any(axis=1))
            offsets[rows[[elements[row].type.is_drift for row in rows.tolist()]]] = 0
        line, reference = setting.line._replace(offsets=offsets), setting.reference
        # As in MAD-X, `deltap` changes the reference speed, but not the strengths.
        reference = reference._replace(deltap=self._physics.deltap)
        line, period = (
            tuned(line, reference, self._path),
            line.circumference / reference.beta,
        )
        conditions = Conditions(reference, quantum and self._physics.quantum, period, turn)
        at_entrances = [*apertures, *self._orbit_kicks(line, conditions)]
        observed = np.append(observed, self.section.size - 1)
        try:
            return cache.packer.pack(line, conditions, observed, self._skipped, at_entrances)
        except NotTrackable as element:
            raise DeckError(f"madmatch does not track {element}") from None

    def _orbit_kicks(self, line: Beamline, conditions: Conditions) -> Iterator[Placed]:
        """Yield the kicks that cancel those of beam-beam lenses and wires on the closed orbit."""
        if self.twiss is None or conditions.reference.collisions.moves_orbit:
            return
        for model, rows, parameter_set, values in line.groups:
            if not (model.relative_kick and model.track):
                continue
            orbits = Observation(self.twiss, rows).orbit
            with np.errstate(all="ignore"):
                steps = model.track(dict(zip(model.parameters, values, strict=True)), conditions)
            kicks = np.zeros((len(rows), 6))
            for operation, places, own, table in place(steps, np.arange(len(rows)), parameter_set):
                for index, parameters in zip(places.tolist(), table[own].tolist(), strict=True):
                    kicks[index] += operation.function(*orbits[index], *parameters) - orbits[index]
            kicks[np.isin(rows, self._skipped)] = 0
            yield from place(
                kicking(kicks[None, :, PX], -kicks[None, :, PY]), rows, np.arange(len(rows))
            )

    def closed_orbits(self, observed: Indices) -> Array:
        """Return the orbit at the places, and last at the end, from which coordinates count."""
        if self.twiss is None:
            return np.zeros((len(observed) + 1, 6))
        orbit = self.twiss.orbit[0].copy()
        if (
            self.twiss.closed == 6 and not self._physics.deltap
        ):  # otherwise MAD-X keeps the twiss's too
            orbit = self._closed_by_tracking(self.twiss)
        at_places = Observation(self.twiss, observed)
        return np.vstack([np.stack([at_places.column(name) for name in ORBIT], axis=1), orbit])

    def _closed_by_tracking(self, twiss: Twiss) -> Array:
        program = self.program(np.zeros(0, np.intp), quantum=False)
        orbit: Array = twiss.orbit[0].copy()
        engine = self._run.state.of(TrackingCache).engine
        for _ in range(_CLOSING_TURNS):
            bunch = Bunch(orbit[None])
            list(bunch.track(engine, program, 1))
            if bunch.is_lost.any():
                raise DeckError("a particle on the closed orbit of the twiss is lost")
            gap = bunch.points[0] - orbit
            orbit += np.linalg.solve(IDENTITY - twiss.products[-1], gap)
            if np.abs(gap).max() < _ROUND_OFF:
                break
        return orbit

    @property
    def is_unstable(self) -> bool:
        if self.twiss is None or not self.twiss.periodic:
            return self.twiss is not None
        return self.has_voltage and not eigenmodes(self.twiss.products[-1]).has_synchrotron_motion

    def eigenvectors(self) -> Array:
        """Return the matrix that takes normalised coordinates to canonical ones."""
        matrix = IDENTITY.copy()
        if self.twiss is None or not self.twiss.periodic:
            return matrix
        modes = eigenmodes(self.twiss.products[-1])
        count = 3 if modes.has_synchrotron_motion else 2
        for mode in range(count):
            vector = modes.vectors[: 2 * count, mode]
            vector = vector * abs(vector[2 * mode]) / vector[2 * mode]
            matrix[: 2 * count, 2 * mode : 2 * mode + 2] = np.stack([vector.real, vector.imag], 1)
        return matrix

    def momentum_offset(self) -> Array:
        """Return what `deltap` adds to each start. As in MAD-X, it is only a change of pt."""
        offset, beta = np.zeros(6), self.reference.beta
        if deltap := self._physics.deltap:
            offset[PT] = math.sqrt(deltap * (deltap + 2) + beta**-2) - 1 / beta
        return offset


def _optics(run: Interpreter, section: Section, setting: Setting) -> Twiss:
    """Solve the ring. If it is unstable, take it as a line that starts on its closed orbit."""
    state, (arrays, line, _, reference, offsets, closure) = run.state.of(TwissState), setting
    try:
        twiss = state.solve(line, reference, arrays.maps, {}, closure, offsets)
    except OpticsFailure as failure:
        if state.trying:
            raise
        placed = tuned(line._replace(offsets=offsets), reference, line.circumference)
        with np.errstate(all="ignore"):
            orbit = close(Steps(placed, reference, arrays.maps), closure.guess, closure)
        given = dict(zip(ORBIT, orbit.points[0].tolist(), strict=True), betx=1.0, bety=1.0)
        run.warn(f"{failure}; the particles are tracked all the same")
        return state.solve(line, reference, arrays.maps, given, closure, offsets)
    note_frequencies(run.state.machine, section, twiss)
    return twiss


def _skipped_rows(run: Interpreter, section: Section) -> Indices:
    rows = [
        row
        for row, element in enumerate(section.of(section.layout.elements))
        if (when := element.type.track_skips) != "never" and (when == "always" or not element.model)
    ]
    if (is_thick := section.layout.lengths[section.rows[rows]] != 0).any():
        name = section.label(rows[is_thick.argmax()])
        run.warn(f"as in MAD-X, the length of '{name}' is no drift in tracking", routine=True)
    return np.array(rows, np.intp)


def _check_elements(run: Interpreter, section: Section, setting: Setting) -> None:
    for model, rows, parameter_set, values in setting.line.groups:
        is_on = model.any_set(values, model.strengths)[parameter_set]
        if model.track is None and is_on.any():
            name = section.label(int(rows[is_on.argmax()]))
            raise DeckError(f"madmatch does not track '{name}'", hint="take the element out")
        if model.thin_in_madx and (is_thick := setting.line.lengths[rows] != 0).any():
            name = section.label(int(rows[is_thick.argmax()]))
            text = f"MAD-X cannot track a thick {model.name}, such as '{name}'"
            run.warn(
                f"{text}; madmatch tracks a sliced copy", hint="choose the slices with makethin"
            )
        parameters = dict(zip(model.parameters, values, strict=True))
        if model.track_quirk and (quirk := model.track_quirk(parameters, setting.reference)):
            run.warn(f"in tracking, as in MAD-X, {quirk}", routine=True)
