"""The commands that begin and end the use of PTC, and that build its layouts."""

from __future__ import annotations

import math
from typing import NamedTuple

from madmatch.errors import DeckError, Skipped
from madmatch.interpreter.declarations import command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.beam import PARTICLES
from madmatch.modules.ptc.layout import AddedTerm, PtcLayout, Switches, check_integration
from madmatch.modules.sequence.commands import section_in_use
from madmatch.physics.maps import Array
from madmatch.physics.reference import Reference
from madmatch.state.deck_state import ModuleState

_ELECTRON, _PROTON = PARTICLES["electron"][0], PARTICLES["proton"][0]
LAYOUT = (
    "ptc_create_universe; ptc_create_layout, model=2, method=4, nst=2, exact;\n"  # for examples
)


class Placed(NamedTuple):
    layout: PtcLayout
    offsets: Array | None = None  # that `ptc_align` has applied
    added: tuple[AddedTerm, ...] = ()  # by a match's knobs


class Knob(NamedTuple):
    rows: tuple[int, ...]
    value: float


class Universe(ModuleState):
    def __init__(self) -> None:
        self.exists = False
        self.sector_terms: int | None = None
        self.layouts: list[Placed] = []
        self.index = 0
        self.switches = Switches()
        self.knobs: dict[tuple[str, bool, int], Knob] = {}  # by element, skewness and order
        self.earlier_mass = 0.0  # GeV, which MAD-X gives to any later electron
        self.requests: list[tuple[str, tuple[int, ...]]] = []  # the rows of `normal_results`

    @property
    def current(self) -> Placed:
        if not self.layouts:
            raise Skipped(
                "there is no PTC layout", hint="add ptc_create_universe; ptc_create_layout;"
            )
        return self.layouts[self.index]


@command(
    "ptc_create_universe",
    differentiable=True,
    ignored="symprint ntpsa",
    example=LAYOUT + "ptc_end;",
    notes={"sector_nmul": "the multipoles for which Maxwell's equations are solved in a bend"},
)
def create_universe(run: Interpreter, *, sector_nmul: int = -1, sector_nmul_max: int = -1) -> None:
    """Begin to use the `ptc_*` commands."""
    if sector_nmul_max >= 0 and not 0 < sector_nmul <= sector_nmul_max <= 22:
        raise DeckError("sector_nmul must be between 1 and sector_nmul_max, which is at most 22")
    universe = run.state.of(Universe)
    universe.exists, universe.layouts = True, []
    universe.sector_terms = sector_nmul if sector_nmul_max >= 0 else None


@command(
    "ptc_create_layout",
    differentiable=True,
    ignored="mad8 magnet_name thin xbend even",
    unsupported="offset_deltap resplit errors_out",
    example=LAYOUT + "ptc_end;",
    notes={
        "model": "1 for drift-kick-drift, 2 for matrix-kick-matrix",
        "method": "the order of the integrator: 2, 4 or 6",
        "nst": "the number of steps in each magnet that has no `nst` of its own",
        "exact": "do not expand the square root in the Hamiltonian",
        "time": "use time and energy, and not path length and momentum",
    },
)
def create_layout(
    run: Interpreter,
    *,
    model: int = 1,
    method: int = 2,
    nst: int = 1,
    exact: bool = False,
    time: bool = True,
    closed_layout: bool = True,
    mad_mult: bool = True,
) -> None:
    """Copy the sequence in use with its present fields and their errors, and reset the switches."""
    universe = run.state.of(Universe)
    if not universe.exists:
        raise Skipped("there is no PTC universe", hint="add ptc_create_universe;")
    if not mad_mult:
        raise DeckError("madmatch does not support mad_mult=false in 'ptc_create_layout'")
    check_integration(model, method, nst)
    section, choices = section_in_use(run, None), (model, method, nst, exact)
    reference = _reference(run, section.layout.name)
    layout = PtcLayout(run, section, choices, closed_layout, universe.sector_terms, reference)
    universe.layouts.append(Placed(layout))
    universe.index, universe.switches = len(universe.layouts) - 1, Switches(time)
    universe.knobs = {}


def _reference(run: Interpreter, sequence: str) -> Reference:
    universe, reference = run.state.of(Universe), run.state.machine.reference(sequence, 0.0)
    mass, energy = universe.earlier_mass, reference.energy
    if not math.isclose(reference.mass, _ELECTRON, rel_tol=1e-6):
        if not math.isclose(reference.mass, _PROTON, rel_tol=1e-6):
            universe.earlier_mass = reference.mass
    elif reference.mass * 1.01 < mass < energy:
        text = f"as in MAD-X, PTC gives this electron the mass of an earlier beam, {mass:g} GeV"
        run.warn(text, hint="for the true mass, give each kind of particle a run of its own")
        return reference._replace(design_pc=math.sqrt(energy**2 - mass**2), mass=mass)
    return reference


@command("ptc_move_to_layout", differentiable=True, example=LAYOUT + "ptc_move_to_layout, index=1;")
def move_to_layout(run: Interpreter, *, index: int = 1) -> None:
    """Go back to an earlier layout of this universe. They count from 1."""
    universe = run.state.of(Universe)
    if not 0 < index <= len(universe.layouts):
        raise Skipped(f"there is no PTC layout {index}")
    universe.index, universe.knobs = index - 1, {}


@command(
    "ptc_setswitch",
    differentiable=True,
    ignored="debuglevel mapdump madprint seed maxacceleration",
    unsupported="spin radiation modulation stochastic envelope",
    example=LAYOUT + "ptc_setswitch, fringe=true, time=false;",
    notes={
        "fringe": "give all magnets and cavities hard-edge fringe fields",
        "totalpath": "count the whole time of flight, and not its deviation",
    },
)
def set_switches(
    run: Interpreter,
    *,
    time: bool | None = None,
    fringe: bool | None = None,
    totalpath: bool | None = None,
    nocavity: bool | None = None,
    exact_mis: bool | None = None,
    nocharge: bool = True,
) -> None:
    """Change the switches that are given, until the next `ptc_create_layout`."""
    if not nocharge:
        raise DeckError("madmatch does not support nocharge=false in 'ptc_setswitch'")
    universe, given = run.state.of(Universe), (time, fringe, totalpath, nocavity, exact_mis)
    pairs = zip(given, universe.switches, strict=True)
    universe.switches = Switches(*(old if new is None else new for new, old in pairs))


@command("ptc_align", differentiable=True, example=LAYOUT + "ptc_align;")
def align(run: Interpreter) -> None:
    """Apply the alignment errors, and the permanent misalignments, to the layout."""
    universe = run.state.of(Universe)
    layout = universe.current.layout
    offsets = run.state.machine.offsets(layout.section.layout)
    universe.layouts[universe.index] = Placed(layout, offsets)


@command("ptc_end", differentiable=True, example=LAYOUT + "ptc_end;")
def end(run: Interpreter) -> None:
    """Discard the layouts. The tables stay."""
    universe = run.state.of(Universe)
    universe.exists, universe.layouts, universe.requests = False, [], []
