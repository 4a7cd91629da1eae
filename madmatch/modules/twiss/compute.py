"""From the machine as it is now to a twiss table, for `twiss` and for `match`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import Dual, Loss, Number, Trace, plain
from madmatch.errors import DeckError
from madmatch.expressions.cell import Record, is_random
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.arrays import LatticeArrays
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Section
from madmatch.lattice.machine import Machine
from madmatch.lattice.sequence import Place
from madmatch.modules.twiss.readings import Readings, Traced
from madmatch.modules.twiss.tables import TwissTable
from madmatch.physics.elements.cavity import CAVITY
from madmatch.physics.elements.multipole import MULTIPOLE
from madmatch.physics.maps import PT, Array, X, Y
from madmatch.physics.optics import modes
from madmatch.physics.optics.beamline import Beamline, MapCache, OpticsFailure
from madmatch.physics.optics.observation import R_MATRIX, Observation, Points
from madmatch.physics.optics.orbit import Closure
from madmatch.physics.optics.radiation import unmodelled_row
from madmatch.physics.optics.solution import Solution
from madmatch.physics.optics.tangent import Tangent
from madmatch.physics.optics.tapering import ITERATIONS, find_tapers
from madmatch.physics.optics.threader import Threading, thread
from madmatch.physics.optics.twiss import ORBIT, Twiss
from madmatch.physics.reference import Approximations, Collisions, Reference
from madmatch.state.checkpoint import Store
from madmatch.state.deck_state import ModuleState

# The pass that carries a match's derivatives repeats the twiss of the last evaluation.
_TWISS_KEPT = 16
_STEPS_KEPT = 16_000
# A search for the orbit that wanders finds one only by chance, which is no solution to offer.
_SETBACKS_IN_A_MATCH = 4


class TwissState(ModuleState):
    def __init__(self) -> None:
        self.awaited: dict[str, tuple[Place, str | None]] = {}  # by `savebeta`, by label
        self.orbits: dict[str, Record] = {}  # by `keeporbit`, by name
        self.trajectories: dict[str, Twiss] = {}  # those orbits all along the line
        self.last_table: str | None = None  # the name that the last `twiss` gave its table
        self.threading = Threading()
        self.guess = Closure().guess
        self.dispersion = Closure().dispersion
        self.exact = False  # in the last twiss, which MAD-X's emit takes over
        self.trying = False  # a match is trying a point, and takes a failure as an invalid one
        self.listeners: list[Callable[[TwissTable], None]] = []  # for each twiss that succeeds
        self.filters: list[Callable[[Request], Request]] = []  # each may change what is asked for
        self.failure: str | None = None  # of the last `twiss` that failed, until someone clears it
        self._recent: list[tuple[Beamline, Twiss]] = []

    def stores(self) -> list[Store]:
        return [
            Store(self.awaited),
            Store(self.orbits),
            Store(self.trajectories),
            Store(vars(self), keys=("guess", "dispersion", "exact", "last_table", "threading")),
        ]

    def solve(
        self,
        line: Beamline,
        reference: Reference,
        cache: MapCache,
        given: dict[str, float],
        closure: Closure,
        offsets: Array | None,
    ) -> Twiss:
        for known, twiss in self._recent:
            if (
                known is line
                and (twiss.reference, twiss.given, twiss.closure) == (reference, given, closure)
                and _same(twiss.line.offsets, offsets)
            ):
                return twiss
        # A solution of this section with other strengths will not be asked for again.
        self._recent = [
            pair for pair in self._recent if pair[0] is line or pair[1].cache is not cache
        ]
        while self._recent and (
            len(self._recent) >= _TWISS_KEPT
            or sum(len(t.steps) for _, t in self._recent) > _STEPS_KEPT
        ):
            del self._recent[0]
        placed = line if offsets is None else line._replace(offsets=offsets)
        twiss = Twiss(placed, reference, cache, given, closure)
        self._recent.append((line, twiss))
        return twiss


def _same(first: Array | None, second: Array | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)


class Request(NamedTuple):
    section: Section
    initial: Mapping[str, Number]
    deltap: float = 0.0
    centre: bool = False
    chrom: bool = False
    rmatrix: bool = False
    ripken: bool = False
    tolerance: float | None = None
    points: Points | None = None  # if they are interpolated
    guess: tuple[float, ...] | None = None  # of the closed orbit, in place of that of `coguess`
    exact: bool = False
    tapering: bool = False
    kept_orbit: str | None = None  # the name of the one that the threader steers towards


def _offsets(run: Interpreter, section: Section) -> Array | None:
    offsets = run.state.machine.offsets(section.layout)
    if offsets is None:
        return None
    within = offsets[section.rows]
    return within if within.any() else None


def _check_radiation(request: Request, line: Beamline) -> None:
    hint = "add beam, radiate=false;"
    if (row := unmodelled_row(line)) is not None:
        name = request.section.label(row)
        raise DeckError(f"madmatch does not model the radiation in '{name}'", hint=hint)


def _check_combined_function(request: Request, line: Beamline) -> None:
    if thin := line.group(MULTIPOLE):
        rolled = np.all([thin.parameter(name) for name in ("lrad", "angle", "tilt")], axis=0)
        if rolled.any():
            name = request.section.label(int(thin.rows[rolled.argmax()]))
            text = f"with thin_cf, madmatch does not model both angle and tilt, which '{name}' has"
            raise DeckError(text, hint="there MAD-X rolls the curvature and not the field")


def _thread(run: Interpreter, request: Request, reference: Reference, guess: Array) -> None:
    """Steer the first turn. As in MAD-X, the kicks stay in the correctors."""
    machine, state, section = run.state.machine, run.state.of(TwissState), request.section
    count, wanted = len(section.layout.elements), np.zeros((section.size, 2))
    if (kept := state.trajectories.get(request.kept_orbit or "")) is not None:
        if len(kept.line.lengths) != section.size:
            raise DeckError(f"the orbit '{request.kept_orbit}' was kept for another range")
        wanted = Observation(kept, np.arange(section.size)).orbit[:, [X, Y]]
    line = machine.arrays(section).poll()[0]._replace(offsets=_offsets(run, section))
    monitors, correctors = (
        [(rows_of(plane) - section.first) % count for plane in "xy"]
        for rows_of in (section.monitors, section.correctors)
    )
    with np.errstate(all="ignore"):
        added = thread(line, reference, guess, monitors, correctors, state.threading, wanted)
    if added.any():
        known = machine.imperfections(section.layout)
        kicks = known.kicks_or_zeros()
        kicks[section.rows] += added
        machine.set_imperfections(replace(known, kicks=kicks))


def note_frequencies(machine: Machine, section: Section, twiss: Twiss) -> None:
    def frequency(index: int) -> float:
        tuned = twiss.tuned_line.group(CAVITY)
        assert tuned is not None
        return float(tuned.parameter("freq")[index])

    if cavities := twiss.line.group(CAVITY):
        rows, elements = section.rows[cavities.rows].tolist(), section.layout.elements
        for index in np.flatnonzero(cavities.parameter("harmon") > 0).tolist():
            machine.frequencies[elements[rows[index]]] = partial(frequency, index)


def _traced(
    trace: Trace,
    twiss: Twiss,
    arrays: LatticeArrays,
    strengths: list[Number],
    initial: Mapping[str, Number],
) -> Traced:
    losses: list[Loss] = []

    def known(number: Number) -> Number:
        """Take out any NaN, which in the optics would spread to the values."""
        if not isinstance(number, Dual) or (finite := np.isfinite(number.gradient)).all():
            return number
        losses.append(Loss(trace, ~finite, number.reason))
        return Dual(number.value, np.where(finite, number.gradient, 0.0), trace)

    perturbations = arrays.perturbations(list(map(known, strengths)))
    starts = ((name, known(value)) for name, value in initial.items())
    gradients = {name: value.gradient for name, value in starts if isinstance(value, Dual)}
    if not (perturbations or gradients):
        return Traced(trace, None, losses)
    twiss = twiss.with_steps_for([perturbation.rows for perturbation in perturbations])
    return Traced(trace, Tangent(twiss, perturbations, gradients, trace.count), losses)


class Setting(NamedTuple):
    """The machine as it is now, in the form that the optics takes."""

    arrays: LatticeArrays
    line: Beamline
    numbers: list[Number]  # the values of the arrays' cells
    reference: Reference
    offsets: Array | None
    closure: Closure


def prepare(run: Interpreter, request: Request) -> Setting:
    """Turn the lattice into arrays, and refuse what the optics does not model."""
    machine, options, state = run.state.machine, run.state.options, run.state.of(TwissState)
    arrays = machine.arrays(request.section)
    line, numbers = arrays.poll()
    if any(map(is_random, arrays.random)):
        text = "a strength is a random formula, drawn anew at each twiss and not in MAD-X's order"
        run.warn(text, hint="write = in place of := to draw it once")
    tolerance = request.tolerance or plain(run.state.variables["twiss_tol"].get())
    closure = Closure(request.guess or state.guess, tolerance)
    if state.trying:
        closure = closure._replace(setbacks=_SETBACKS_IN_A_MATCH)
    model = Approximations(request.exact, options["sympl"], options["thin_foc"], options["thin_cf"])
    beam = machine.beam(request.section.layout.name).values
    collisions = Collisions(
        beam["npart"], beam["arad"], options["bborbit"], options["bb_ultra_relati"]
    )
    reference = machine.reference(request.section.layout.name, request.deltap, model, collisions)
    if model.combined_function:
        _check_combined_function(request, line)
    if reference.radius:
        _check_radiation(request, line)
    return Setting(arrays, line, numbers, reference, _offsets(run, request.section), closure)


def taper_magnets(
    run: Interpreter, request: Request, iterations: int = ITERATIONS, step: float = 0.0
) -> list[tuple[Element, float]]:
    """Set each magnet's ktap from the local energy, and return the value for each place.

    Raises `OpticsFailure`.
    """
    section = request.section
    elements = section.of(section.layout.elements)
    set_tapers(run.state.machine, dict.fromkeys(elements, 0.0))  # no earlier taper leaves a trace
    setting = prepare(run, request)
    line = setting.line._replace(offsets=setting.offsets)
    rows, tapers, drifts, jumps = find_tapers(
        line, setting.reference, setting.closure, iterations, step
    )
    if jumps:
        text = "MAD-X overshoots where the energy changes by more than the stepsize"
        run.warn(f"{text}; madmatch takes the nearest multiple", routine=True)
    if drifts:
        text = "the tapered orbit does not close; as in MAD-X, the last turn's tapers are kept"
        run.warn(text, hint="suit the RF frequency to the orbit's length, or use taper, stepsize=…")
    places = [
        (elements[row], ktap) for row, ktap in zip(rows.tolist(), tapers.tolist(), strict=True)
    ]
    last = dict(places)
    if shared := next((magnet for magnet, ktap in places if ktap != last[magnet]), None):
        text = f"as in MAD-X, '{shared.name}' gets the taper of its last place in all its places"
        run.warn(text, hint="give each magnet a name of its own", routine=True)
    set_tapers(run.state.machine, last)
    return places


def set_tapers(machine: Machine, tapers: Mapping[Element, float]) -> None:
    for magnet, ktap in tapers.items():
        if ktap or magnet.value("ktap"):
            machine.update(magnet, {"ktap": ktap})


def _taper_first(run: Interpreter, request: Request, given: Mapping[str, float]) -> None:
    """As in MAD-X, the taper is that of the closed orbit at deltap = 0, even in an open line."""
    guess = request.guess or run.state.of(TwissState).guess
    guess = tuple(given.get(*pair) for pair in zip(ORBIT, guess, strict=True))
    places = taper_magnets(run, request._replace(deltap=0.0, guess=guess))
    if run.mode.trace is not None and any(ktap for _, ktap in places):
        run.mode.trace.lose()  # the tapers follow the variables in a way that is not traced


@cache
def _not_asked_for(rmatrix: bool, ripken: bool) -> frozenset[str]:
    return frozenset(R_MATRIX * (not rmatrix) + modes.RIPKEN * (not ripken))


def compute(run: Interpreter, request: Request, name: str = "twiss") -> TwissTable:
    """Turn the lattice into arrays, solve the optics, and wrap that in a table.

    Raises `OpticsFailure`.
    """
    machine, state, sequence = (
        run.state.machine,
        run.state.of(TwissState),
        request.section.layout.name,
    )
    for change in state.filters:
        request = change(request)
    beam = machine.beam(sequence)
    beam.circulate(request.section.layout.length)
    given = {
        key: plain(value)
        for key, value in request.initial.items()
        # MAD-X cannot tell a zero from no value, which leaves the periodic one.
        if "betx" in request.initial or isinstance(value, Dual) or value
    }
    if "betx" in given and not (given["betx"] > 0 and given["bety"] > 0):
        raise OpticsFailure("the initial betx and bety must be positive")
    if request.tapering:
        _taper_first(run, request, given)
    arrays, line, numbers, reference, offsets, closure = prepare(run, request)
    if request.deltap and "betx" in given:
        closure = closure._replace(dispersion=state.dispersion)
    if offsets is not None and request.chrom:
        run.warn(
            "MAD-X's chromatic functions and radiation integrals count a misaligned element more "
            "than once; madmatch's do not"
        )
    if run.state.options["threader"] and "betx" not in given:
        if run.mode.trace is not None:
            run.mode.trace.lose()
        _thread(run, request, reference, np.array(closure.guess))
        line, numbers = machine.arrays(request.section).poll()
    twiss = state.solve(line, reference, arrays.maps, given, closure, offsets)
    note_frequencies(machine, request.section, twiss)
    state.exact = request.exact
    if not state.trying:  # where a point must give the same each time
        state.dispersion = tuple(twiss.frames[-1, :4, PT].tolist())

    traced = None
    if run.mode.trace is not None and twiss.is_rebuilt:
        run.mode.trace.lose()
    if run.mode.trace is not None and not run.mode.trace.is_lost:
        traced = _traced(run.mode.trace, twiss, arrays, numbers, request.initial)
        twiss = twiss if traced.tangent is None else traced.tangent.twiss

    emittances = beam.values["ex"], beam.values["ey"], beam.values["et"]
    solution = Solution(
        twiss,
        centre=request.centre,
        chrom=request.chrom,
        emittances=emittances,
        points=request.points,
    )
    zeros = _not_asked_for(request.rmatrix, request.ripken)
    snapshot = machine.revisions.snapshot(run.mode.muting)
    table = TwissTable(name, request.section, Readings(solution, traced), beam, snapshot, zeros)
    if run.mode.trace is not None:
        run.mode.trace.at_finish.append(table.forget_derivatives)
    for listener in state.listeners:
        listener(table)
    return table
