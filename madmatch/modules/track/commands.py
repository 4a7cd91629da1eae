"""The commands from `track` to `endtrack`."""

from __future__ import annotations

import math

import numpy as np

from madmatch.errors import DeckError, Skipped
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import FileName, Text, command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.beam import Beam
from madmatch.lattice.sequence import Range
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.track.apertures import checked_limits
from madmatch.modules.track.lattice import Lattice, Physics
from madmatch.modules.track.running import TURN, Run, Study, publish
from madmatch.modules.twiss.compute import TwissState
from madmatch.physics.maps import Array, T
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.physics.optics.twiss import ORBIT
from madmatch.state.deck_state import ModuleState

_NORMALISED = ("fx", "phix", "fy", "phiy", "ft", "phit")
_MOST_TURNS = 2**31 - 1
THIN_RING = (  # for the examples
    "select, flag=makethin, class=quadrupole, slice=4; makethin, sequence=ring;\n"
    "use, sequence=ring;\n"
)


class TrackState(ModuleState):
    def __init__(self) -> None:
        self.study: Study | None = None
        self.starts: list[list[float]] = []  # the canonical coordinates, and the normalised ones


def open_study(run: Interpreter, name: str) -> Study:
    study = run.state.of(TrackState).study
    if study is None:
        raise Skipped(f"'{name}' stands outside track … endtrack")
    return study


@command(
    "track",
    ignored="keeptrack",
    bare={"file": "track", "extension": ""},
    example=THIN_RING + "track, onetable; start, x=1e-3; run, turns=10; endtrack;",
    notes={
        "onepass": "seek no closed orbit, and count the coordinates from the axis",
        "deltap": "a relative momentum offset, whose pt is added to each start",
        "damp": "damp a beam that radiates",
        "quantum": "excite it too",
        "seed": "of that excitation",
        "aperture": "lose particles at apertures, and beyond the maxaper of `run`",
        "recloss": "list the lost ones in the table trackloss",
        "dump": "write the turns to files",
        "onetable": "have one table, trackone, and not one for each particle and place",
        "only_average": "keep only the mean of the particles in that table",
        "file": "the start of the files' names",
        "extension": "their end",
        "update": "before each turn, set tr$turni and run the macro tr$macro(turn)",
    },
)
def track(
    run: Interpreter,
    *,
    onepass: bool = False,
    deltap: float = 0.0,
    damp: bool = False,
    quantum: bool = False,
    seed: int = 123456789,
    aperture: bool = False,
    recloss: bool = False,
    dump: bool = False,
    onetable: bool = False,
    only_average: bool = False,
    file: FileName = "track",
    extension: Text = "",
    update: bool = False,
) -> None:
    """Begin to track particles through the sequence in use."""
    state, physics = run.state.of(TrackState), Physics(deltap, onepass, damp, quantum)
    state.study, state.starts = None, []
    if not -1 < deltap < math.inf:
        raise DeckError("deltap must be finite and above -1")
    try:
        lattice = Lattice(run, section_in_use(run, None), physics)
    except OpticsFailure as failure:
        if run.state.of(TwissState).trying:
            raise
        hint = "with onepass, track needs no closed orbit"
        raise DeckError(f"there is no orbit to track about: {failure}", hint=hint) from None
    if quantum and lattice.reference.radius:
        text = "the quantum excitation is Gaussian, and its random numbers are not MAD-X's"
        run.warn(text, routine=True)
    if update:
        run.state.variables.assign(TURN, 0.0)
    state.study = Study(
        lattice,
        physics,
        seed,
        update,
        aperture,
        recloss,
        dump,
        onetable,
        only_average,
        file,
        extension,
    )


@command(
    "start",
    extra=(*ORBIT, *_NORMALISED),
    example=THIN_RING + "track; start, x=1e-3, py=1e-4; start, fx=3, phix=0.25; run; endtrack;",
)
def start(run: Interpreter, *coordinates: Argument) -> None:
    """Add a particle. fx, fy and ft are amplitudes in beam sizes, with their phases in turns."""
    open_study(run, "start")
    given = {each.name: each.number() for each in coordinates}
    if not math.isfinite(sum(given.values())):
        raise DeckError("the coordinates of a start must be finite numbers")
    run.state.of(TrackState).starts.append([given.get(key, 0.0) for key in (*ORBIT, *_NORMALISED)])


@command(
    "observe", example=THIN_RING + "track; start, x=1e-3; observe, place=qd[2]; run; endtrack;"
)
def observe(run: Interpreter, *, place: Range) -> None:
    """Record the particles at the exit of an element too, and write them to files."""
    study = open_study(run, "observe")
    if (row := study.lattice.section.find(place.first)) is None:
        raise Skipped(f"there is no '{place.first}' in '{study.lattice.section.layout.name}'")
    run.state.of(TrackState).study = study.observing(row)


def starting_points(run: Interpreter, study: Study) -> Array:
    """Return the canonical coordinates of the starts, from the closed orbit."""
    starts = np.array(run.state.of(TrackState).starts).reshape(-1, 12)
    if not len(starts):
        raise Skipped("there is no particle to track", hint="add start, x=…;")
    points, amplitudes, phases = starts[:, :6], starts[:, 6::2], math.tau * starts[:, 7::2]
    layout = study.lattice.section.layout
    if amplitudes.any():
        if study.lattice.is_unstable:
            text = "a ring that is unstable in any plane has no amplitudes fx, fy and ft"
            raise DeckError(text, hint="give x, px, …, or check the cavities' lag")
        beam = run.state.machine.beam(layout.name).values
        is_derived = study.lattice.has_voltage and beam["et"] == Beam().values["et"]  # as in MAD-X
        et = beam["sigt"] * beam["sige"] if is_derived else beam["et"]
        sizes = amplitudes * np.sqrt([beam["ex"], beam["ey"], et])
        normalised = np.stack([sizes * np.cos(phases), -sizes * np.sin(phases)], axis=2)
        points = points + normalised.reshape(-1, 6) @ study.lattice.eigenvectors().T
    period = layout.length / study.lattice.reference.beta
    if period and (np.abs(points[:, T]) > period).any():
        raise DeckError(f"a particle starts with a t of more than one turn, {period:g} m")
    return points


@command(
    "run",
    unsupported="n_part_gain sigma_z deltap_rms deltap_max track_harmon alpha i_div_e_sum_max "
    "virgin_state checkpnt_restart",
    example=THIN_RING + "track; start, x=1e-3; run, turns=100, ffile=10; endtrack;",
    notes={
        "ffile": "record every so many turns",
        "maxaper": "with track, aperture: the largest x, px, y, py, t and pt",
    },
)
def run_particles(
    run: Interpreter, *, turns: int = 1, ffile: int = 1, maxaper: Argument | None = None
) -> None:
    """Track the particles from their starts. The table tracksumm has where they end."""
    study = open_study(run, "run")
    if not (0 <= turns <= _MOST_TURNS and ffile >= 1):
        raise DeckError(f"turns must be from 0 to {_MOST_TURNS:,}, and ffile at least 1")
    limits = checked_limits([each.number() for each in maxaper.entries()] if maxaper else [])
    job = Run(run, study, starting_points(run, study), turns, ffile, limits, study.writes)
    try:
        job.track()
    except KeyboardInterrupt:
        publish(run, study, job.outcome, ffile)
        raise
    publish(run, study, job.outcome, ffile)


@command("endtrack", example=THIN_RING + "track; start, x=1e-3; run; endtrack;")
def end_track(run: Interpreter) -> None:
    """End the tracking. Its tables stay."""
    open_study(run, "endtrack")
    state = run.state.of(TrackState)
    state.study, state.starts = None, []
