"""Synchrotron radiation: the equilibrium beam of `emit`, and the magnet strengths of `taper`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.declarations import FileName, command
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import StyledLine
from madmatch.lattice.layout import Section
from madmatch.lattice.sequence import Place
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.twiss.compute import (
    Request,
    TwissState,
    note_frequencies,
    prepare,
    set_tapers,
    taper_magnets,
)
from madmatch.physics.elements.bend import BEND
from madmatch.physics.elements.kicker import KICKER
from madmatch.physics.elements.model import ORDERS
from madmatch.physics.elements.multipole import MULTIPOLE
from madmatch.physics.elements.octupole import OCTUPOLE
from madmatch.physics.elements.quadrupole import QUADRUPOLE
from madmatch.physics.elements.sextupole import SEXTUPOLE
from madmatch.physics.elements.solenoid import SOLENOID
from madmatch.physics.maps import PT, Array, Indices, T
from madmatch.physics.optics.beamline import Beamline, OpticsFailure
from madmatch.physics.optics.equilibrium import (
    Eigenmodes,
    Equilibrium,
    eigenmodes,
    equilibrium,
    largest_amplitudes,
)
from madmatch.physics.optics.tapering import ITERATIONS
from madmatch.physics.optics.twiss import Twiss
from madmatch.physics.reference import SPEED_OF_LIGHT
from madmatch.tables.table import StoredTable

_MODES = ("mode1", "mode2", "mode3")
_LABELS = ("parameter", "type", "unit")
_MOST_ITERATIONS = 10
_NO_EQUILIBRIUM = Equilibrium(0.0, *np.zeros((4, 3)))
_Rows = dict[tuple[str, str, str], Array]  # the values of the three modes, by `_LABELS`


class EmitTable(StoredTable):
    """Its rows are found by their parameter."""

    def __init__(self, rows: _Rows) -> None:
        numbers = dict(zip(_MODES, np.array([*rows.values()]).T.tolist(), strict=True))
        texts = {name: [row[index] for row in rows] for index, name in enumerate(_LABELS)}
        super().__init__("emit", "emit", numbers, texts, [*_LABELS, *_MODES])

    def find(self, place: Place) -> int | None:
        rows = [row for row, name in enumerate(self.texts["parameter"]) if name == place.name]
        return rows[place.occurrence - 1] if 0 < place.occurrence <= len(rows) else None

    def written_column(self, name: str) -> Array | list[str] | None:
        values = self.column(name)
        return [text.upper() for text in values] if isinstance(values, list) else values


@command(
    "emit",
    example=(
        "rf: rfcavity, volt=2, harmon=100, lag=0.45;\n"
        "stored: line=(ring, rf);\n"
        "beam, particle=electron, energy=2, radiate;\n"
        "use, sequence=stored;\n"
        "emit;\n"
        "value, beam->ex, beam->sige;"
    ),
    notes={
        "deltap": "relative momentum offset, with which the beam is not updated",
        "tol": "the longitudinal motion is stable if its eigenvalues are smaller than this",
    },
)
def emit(run: Interpreter, *, deltap: float = 0.0, tol: float = 1.000001) -> None:
    """Compute the radiation damping and the equilibrium emittances, and give them to the beam."""
    section = section_in_use(run, None)
    if not math.isfinite(deltap):
        raise DeckError("deltap must be finite")
    try:
        _emit(run, section, deltap, tol)
    except OpticsFailure as failure:
        if run.state.of(TwissState).trying:
            raise
        run.state.tables.pop("emit", None)
        run.state.tables.pop("emitsumm", None)
        run.warn(f"emit failed: {failure}")


def _emit(run: Interpreter, section: Section, deltap: float, tol: float) -> None:
    machine, state = run.state.machine, run.state.of(TwissState)
    beam = machine.beam(section.layout.name)
    beam.circulate(section.layout.length)
    request = Request(section, {}, deltap, exact=state.exact)
    arrays, line, _, reference, offsets, closure = prepare(run, request)
    twiss = state.solve(line, reference, arrays.maps, {}, closure, offsets)
    note_frequencies(machine, section, twiss)
    modes = eigenmodes(twiss.products[-1])
    is_bunched = modes.has_synchrotron_motion and abs(modes.values[2]) < tol
    found = equilibrium(twiss, modes) if is_bunched and reference.radius else None
    if found is None:
        _explain_lack_of_equilibrium(run, twiss, is_bunched)
    else:
        _check_damping(run, found)
        _warn_of_faults_in_madx(run, section, twiss)

    rows = _rows(twiss, modes, found or _NO_EQUILIBRIUM)
    summary = _summary(twiss, modes, found or _NO_EQUILIBRIUM)
    run.add_table(EmitTable(rows))
    numbers = {name: [value] for name, value in summary.items()}
    run.add_table(StoredTable("emitsumm", "emitsumm", numbers, {}, list(summary)))
    if found is not None and deltap:
        run.warn("as in MAD-X, emit with deltap leaves the beam as it is", routine=True)
    elif found is not None:
        beam.values.update(summary)
        beam.partitions = tuple(found.partitions.tolist())
    if not state.trying:
        run.printer.report(_report(rows, summary if found else None))


def _explain_lack_of_equilibrium(run: Interpreter, twiss: Twiss, is_bunched: bool) -> None:
    hint = None
    if not twiss.reference.radius:
        reason, hint = "the beam does not radiate", "add beam, radiate;"
    elif is_bunched:
        reason, hint = "no magnet radiates", "a thin magnet needs lrad"
    elif not len(twiss.steps.timed):
        reason, hint = "no cavity has a voltage", None
    else:
        reason, hint = "the longitudinal motion is unstable", "try the cavities' lag plus 0.5"
        if run.state.of(TwissState).trying:  # a match must not read the last point's beam
            raise OpticsFailure(reason)
    run.warn(
        f"{reason}, so emit gives only the optics and leaves the beam as it is",
        hint=hint,
        routine=True,
    )


def _check_damping(run: Interpreter, found: Equilibrium) -> None:
    if (found.decrements < 0).any():
        text = f"mode {found.decrements.argmin() + 1} grows, so there is no equilibrium"
        if run.state.of(TwissState).trying:
            raise OpticsFailure(text)
        run.warn(f"{text}; as in MAD-X, its emittance is negative")


def _warn_of_faults_in_madx(run: Interpreter, section: Section, twiss: Twiss) -> None:
    line = twiss.line
    if line.designed is not None:
        text = "MAD-X's emit leaves field errors out of the damping and the excitation"
        run.warn(f"{text}; madmatch's does not", routine=True)
    if twiss.reference.direction < 0:
        text = "with bv=-1, MAD-X's u0 and damping partitions come from the wrong RF phase"
        run.warn(f"{text}; madmatch's do not", routine=True)
    if (bends := line.group(BEND)) and (
        rbends := bends.parameter("rectangular") * bends.parameter("angle")
    ).any():
        name = section.label(int(bends.rows[(rbends != 0).argmax()]))
        text = f"as in MAD-X, the damping partitions are wrong: '{name}' is damped like an sbend"
        run.warn(text, hint="write an sbend, with half the angle added to e1 and e2", routine=True)
    for rows, fault in _faults_in_madx(section, line):
        if len(rows):
            text = fault.format(f"'{section.label(int(rows[0]))}'")
            run.warn(f"MAD-X's emit {text}; madmatch's does not", routine=True)


def _faults_in_madx(section: Section, line: Beamline) -> Iterator[tuple[Indices, str]]:
    """Yield the rows of the magnets that MAD-X gets wrong, and what it does to them."""
    if bends := line.group(BEND):
        yield bends.rows[bends.parameter("tilt") != 0], "damps in the wrong direction in {}"
    if kickers := line.group(KICKER):
        has_length = (kickers.parameter("l") > 0) | (kickers.parameter("lrad") > 0)
        elements = section.of(section.layout.elements)
        rows = kickers.rows[has_length]
        vertical = [elements[row].type.name != "hkicker" for row in rows.tolist()]
        yield rows[vertical], "adds 1 rad to the vertical kick of {}"
        is_on = KICKER.any_set(kickers.values, KICKER.strengths)[kickers.parameter_set]
        yield kickers.rows[has_length & is_on], "leaves out the damping in {}"
    for order, model in enumerate((QUADRUPOLE, SEXTUPOLE, OCTUPOLE), 1):
        if lenses := line.group(model):
            yield (
                lenses.rows[lenses.parameter(f"k{order}s") != 0],
                "leaves out the skew field of {}",
            )
    if solenoids := line.group(SOLENOID):
        yield solenoids.rows[solenoids.parameter("ks") != 0], "finds damping on the axis of {}"
    if thin := line.group(MULTIPOLE):
        radiates, angle = thin.parameter("lrad") > 0, thin.parameter("angle")
        higher = tuple(f"k{order}{skew}l" for order in range(1, ORDERS) for skew in ("", "s"))
        has_gradient = MULTIPOLE.any_set(thin.values, higher)[thin.parameter_set]
        yield thin.rows[radiates & has_gradient], "halves the damping by the gradient of {}"
        dipole = thin.parameter("k0l") * (1 + thin.parameter("ktap"))
        is_rolled = (dipole != 0) & (thin.parameter("tilt") != 0)
        is_off = (angle != 0) & (angle != dipole)
        yield thin.rows[radiates & (is_rolled | is_off)], "takes a wrong curvature for {}"


def _revolution_frequency(twiss: Twiss) -> float:
    return twiss.reference.beta * SPEED_OF_LIGHT / twiss.path


def _rows(twiss: Twiss, modes: Eigenmodes, found: Equilibrium) -> _Rows:
    # MAD-X's table repeats the undamped tune of the first mode.
    damped = np.append(modes.tunes[0], found.tunes[1:])
    rows = {("tune", "undamped", ""): modes.tunes, ("tune", "damped", ""): damped}
    at_start, largest = (
        np.abs(twiss.products[-1] @ modes.vectors) ** 2,
        largest_amplitudes(twiss, modes),
    )
    for suffix, amplitudes in (("*", at_start), ("_max", largest)):
        # As in MAD-X, and against the labels, a row is a mode and a column is a coordinate.
        for name, values in zip("xyt", amplitudes[0::2].T, strict=True):
            rows[f"beta{suffix}", name, "m"] = values
        for name, values in zip("xyt", amplitudes[1::2].T, strict=True):
            rows[f"gamma{suffix}", f"p{name}", "1/m"] = values
    rates = np.abs(found.decrements) * _revolution_frequency(twiss)
    rows["damping_partion", "", ""] = found.partitions  # MAD-X's spelling
    rows["damping_constant", "", "1/s"] = rates
    rows["damping_time", "", "s"] = 1 / np.where(rates > 0, rates, np.inf)
    rows["emittance", "", "pi_m"] = found.emittances
    return rows


def _summary(twiss: Twiss, modes: Eigenmodes, found: Equilibrium) -> dict[str, float]:
    ex, ey, et = found.emittances.tolist()
    sizes = np.sqrt(np.maximum(np.abs(modes.vectors) ** 2 @ found.emittances, 0)).tolist()
    beta_gamma = twiss.reference.pc / twiss.reference.mass
    return {
        "u0": found.energy_loss,
        "ex": ex,
        "exn": ex * beta_gamma,
        "ey": ey,
        "eyn": ey * beta_gamma,
        "et": et,
        "sigt": sizes[T],
        "sige": sizes[PT],
        "qs": float(modes.tunes[2]),
    }


def _report(rows: _Rows, summary: Mapping[str, float] | None) -> Iterator[StyledLine]:
    shown = {"fractional tune": rows["tune", "undamped", ""]}
    if summary is not None:
        shown["damping partition"] = rows["damping_partion", "", ""]
        shown["damping time [s]"] = rows["damping_time", "", "s"]
        shown["emittance [m]"] = rows["emittance", "", "pi_m"]
    yield StyledLine("")
    yield StyledLine(f"{'++++++ emit':18}" + "".join(f"{mode:>18}" for mode in _MODES), "heading")
    for title, values in shown.items():
        yield StyledLine(f"{title:18}" + "".join(f"{value:18.10g}" for value in values))
    if summary is not None:
        yield StyledLine(
            f"loss per turn {summary['u0']:.7g} GeV, energy spread {summary['sige']:.7g}, "
            f"bunch length {summary['sigt']:.7g} m"
        )


@command(
    "taper",
    bare={"file": "taper.madx"},
    example='taper, file="taper.madx";',
    notes={
        "iterate": "passes through each bend; with 0 a magnet suits the energy at its entrance",
        "stepsize": "round to multiples of this, and follow the first turn, not the closed orbit",
        "file": "write the values there, as statements",
        "reset": "only set every ktap to zero",
    },
)
def taper(
    run: Interpreter,
    *,
    iterate: int = ITERATIONS,
    stepsize: float = 0.0,
    file: FileName | None = None,
    reset: bool = False,
) -> None:
    """Adapt the strength of each magnet to the energy at its place, by setting its `ktap`."""
    section = section_in_use(run, None)
    if reset:
        set_tapers(run.state.machine, dict.fromkeys(section.of(section.layout.elements), 0.0))
        return
    if not math.isfinite(stepsize):
        raise DeckError("the stepsize must be finite")
    iterations, step = min(abs(iterate), _MOST_ITERATIONS), abs(stepsize)
    if (iterations, step) != (iterate, stepsize):
        run.warn(f"as in MAD-X, taper takes iterate={iterations}, stepsize={step:g}", routine=True)
    run.state.machine.beam(section.layout.name).circulate(section.layout.length)
    try:
        places = taper_magnets(run, Request(section, {}), iterations, step)
    except OpticsFailure as failure:
        if run.state.of(TwissState).trying:
            raise
        hint = "with a stepsize, taper needs no closed orbit" if not step else None
        raise DeckError(f"taper failed: {failure}", hint=hint) from None
    if file is not None:
        title = f"! Tapers of {section.layout.name}, with iterate={iterations}, stepsize={step:g}"
        run.files.write(file, [title, *(f"{each.name}, ktap = {ktap!r};" for each, ktap in places)])
