"""The commands that track particles through a PTC layout."""

from __future__ import annotations

import math

import numpy as np

from madmatch.autodiff import taylor_maps
from madmatch.errors import DeckError, Skipped
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import FileName, Text, command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.sequence import Range
from madmatch.modules.ptc.expansion import COORDINATES, Expansion, reporting_failure
from madmatch.modules.ptc.flight import Flight, Request, evaluated
from madmatch.modules.ptc.session import LAYOUT, Universe
from madmatch.modules.ptc.track_tables import Output, publish, publish_line
from madmatch.modules.track.apertures import checked_limits
from madmatch.physics.maps import Array
from madmatch.physics.optics.twiss import ORBIT
from madmatch.state.deck_state import ModuleState

_NORMALISED = ("fx", "phix", "fy", "phiy", "ft", "phit")
_MOST_TURNS = 2**31 - 1
_EXAMPLE = f"{LAYOUT}ptc_start, x=1e-3; ptc_observe, place=qd[2];\n"


class _Particles(ModuleState):
    def __init__(self) -> None:
        self.starts: list[list[float]] = []  # the canonical coordinates, and the normalised ones
        self.observed: list[int] = []  # rows of the layout


@command("ptc_start", extra=(*ORBIT, *_NORMALISED), example=_EXAMPLE + "ptc_track, turns=10;")
def start(run: Interpreter, *coordinates: Argument) -> None:
    """Add a particle. fx, fy and ft are normalised amplitudes in √m, with their phases in turns."""
    given = {each.name: each.number() for each in coordinates}
    if not math.isfinite(sum(given.values())):
        raise DeckError("the coordinates of a start must be finite numbers")
    run.state.of(_Particles).starts.append([given.get(key, 0.0) for key in (*ORBIT, *_NORMALISED)])


@command("ptc_observe", example=_EXAMPLE + "ptc_track, turns=10, element_by_element;")
def observe(run: Interpreter, *, place: Range) -> None:
    """Record the particles at the exit of an element too."""
    section = run.state.of(Universe).current.layout.section
    if (row := section.find(place.first)) is None:
        raise Skipped(f"there is no '{place.first}' in '{section.layout.name}'")
    run.state.of(_Particles).observed.append(row)


@command("ptc_track_end", example=_EXAMPLE + "ptc_track; ptc_track_end;")
def end_track(run: Interpreter) -> None:
    """Discard the starts and the observed places. The tables stay."""
    particles = run.state.of(_Particles)
    particles.starts, particles.observed = [], []


def _particles(
    run: Interpreter, expansion: Expansion, turns: int, ffile: int
) -> tuple[Array, list[int]]:
    particles = run.state.of(_Particles)
    if not (0 <= turns <= _MOST_TURNS and ffile >= 1):
        raise DeckError(f"turns must be from 0 to {_MOST_TURNS:,}, and ffile at least 1")
    if not particles.starts:
        raise Skipped("there is no particle to track", hint="add ptc_start, x=…;")
    if max(particles.observed, default=0) >= expansion.layout.section.size:
        raise DeckError("an observed place belongs to another layout", hint="add ptc_track_end;")
    return np.array(particles.starts), particles.observed


def _canonical(run: Interpreter, expansion: Expansion, starts: Array, is_closed: bool) -> Array:
    """Return the starts with their normalised parts added, and without what `icase` lacks."""
    points, amplitudes, phases = starts[:, :6], starts[:, 6::2], math.tau * starts[:, 7::2]
    if amplitudes.any():
        if not is_closed:
            raise DeckError("a start with fx, fy or ft needs ptc_track, closed_orbit")
        _warn_of_signs(run)
        sizes = amplitudes * [1, 1, expansion.icase == 6]
        normalised = np.stack([sizes * np.cos(phases), -sizes * np.sin(phases)], axis=2)
        form = expansion.normal_form(expansion.order)
        points = points + evaluated(form.transformation, normalised.reshape(-1, 6))
    return points * [1, 1, 1, 1, expansion.icase in (56, 6), expansion.icase != 4]


def _warn_of_signs(run: Interpreter) -> None:
    run.warn("in MAD-X, the normalised coordinates of a plane may have the opposite sign")


@command(
    "ptc_track",
    extra=COORDINATES,
    ignored="time rootntuple",
    unsupported="radiation radiation_model1 radiation_energy_loss radiation_quad space_charge "
    "beam_envelope",
    bare={"file": "track", "extension": ""},
    example=_EXAMPLE + "ptc_track, icase=5, closed_orbit, element_by_element, turns=100, onetable;",
    notes={
        "icase": "4, 5 with the momentum, 56 with the time as well, or 6 with cavities",
        "closed_orbit": "seek it, and count the coordinates from it",
        "element_by_element": "check maxaper after each element; without it, and with "
        "closed_orbit, the observed places are reached by a map of order norm_no",
        "maxaper": "the largest x, px, y, py, t and pt",
        "recloss": "list the lost particles in the table trackloss",
        "dump": "write the turns to files, as `file` does too",
        "ffile": "record every so many turns",
        "onetable": "have one table, trackone, and not one for each particle and place",
        "norm_out": "record normalised coordinates, by a normal form of order norm_no",
    },
)
def ptc_track(
    run: Interpreter,
    *guess: Argument,
    icase: int = 4,
    turns: int = 1,
    deltap: float = 0.0,
    closed_orbit: bool = False,
    element_by_element: bool = False,
    maxaper: Argument | None = None,
    recloss: bool = False,
    dump: bool = False,
    onetable: bool = False,
    file: FileName | None = None,
    extension: Text = "",
    ffile: int = 1,
    norm_out: bool = False,
    norm_no: int = 1,
) -> None:
    """Track the particles through the PTC layout, with its apertures."""
    given = {each.name: each.number() for each in guess} if closed_orbit else {}
    expansion = Expansion(run, icase, norm_no, deltap, given)
    starts, observed = _particles(run, expansion, turns, ffile)
    limits = checked_limits([each.number() for each in maxaper.entries()] if maxaper else [])
    if norm_out and not closed_orbit:
        raise DeckError("norm_out needs closed_orbit")
    with reporting_failure(run, "ptc_track", "tracksumm", "trackone", "trackloss"):
        if closed_orbit:
            expansion.find_orbit(closed=True)
        points = _canonical(run, expansion, starts, closed_orbit)
        by_element = element_by_element or (bool(observed) and not closed_orbit)
        normalising = None
        if norm_out:
            _warn_of_signs(run)
            normalising = taylor_maps.inverse(expansion.normal_form(norm_no).transformation)
        request = Request(turns, ffile, observed, limits, closed_orbit, by_element)
        flight = Flight(run, expansion, points, request)
        output = Output(onetable, file or ("track" if dump else None), extension)
        try:
            flight.track()
        except KeyboardInterrupt:
            publish(run, flight, output, recloss, normalising)
            raise
        publish(run, flight, output, recloss, normalising)


@command(
    "ptc_trackline",
    ignored="rootntuple ffile gcs tableallsteps",
    unsupported="everystep",
    bare={"file": "track", "extension": ""},
    example=_EXAMPLE + "ptc_trackline, onetable;",
)
def ptc_trackline(
    run: Interpreter,
    *,
    turns: int = 1,
    onetable: bool = False,
    file: FileName | None = None,
    extension: Text = "",
) -> None:
    """Track through a layout without voltage, and record the start and the observed places."""
    expansion = Expansion(run, 6, 1, 0.0, {})
    if expansion.icase == 6:
        text = "madmatch does not model how ptc_trackline rephases cavities and follows their gain"
        raise DeckError(text, hint="use ptc_track, icase=6")
    starts, observed = _particles(run, expansion, turns, 1)
    turns = turns if expansion.layout.is_closed else min(turns, 1)
    request = Request(turns, 1, observed, [math.inf] * 6, False, True)
    flight = Flight(run, expansion, _canonical(run, expansion, starts, False), request)
    flight.track()
    publish_line(run, flight, Output(onetable, file, extension))
