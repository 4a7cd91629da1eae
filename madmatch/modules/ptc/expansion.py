"""The orbit through the present layout and the maps about it, which the PTC commands share.

Maps are computed when they are first needed, and only to the order that is needed then.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from madmatch.autodiff.dual import Dual, Number, plain
from madmatch.autodiff.monomials import Algebra, bytes_needed
from madmatch.autodiff.power_series import Series
from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import Screen
from madmatch.modules.ptc.layout import AddedTerm
from madmatch.modules.ptc.session import Universe
from madmatch.modules.twiss.compute import TwissState
from madmatch.physics.integrators.line import Line, MapCache, StepMaps
from madmatch.physics.normal_form.nonlinear import NormalForm
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.state.deck_state import LastingState

COORDINATES = (
    "x",
    "px",
    "y",
    "py",
    "pt",
    "t",
)  # in the order of maps, where t has its sign reversed
SIGNS = np.array([1, 1, 1, 1, 1, -1])
_MOST_BYTES = 4e9
_DELAY = 1.0  # seconds before progress is shown


class _Cache(LastingState):
    def __init__(self) -> None:
        self.maps = MapCache()


class _Progress:
    """Shows how far a long calculation is, unless a match shows its own progress."""

    def __init__(self, run: Interpreter) -> None:
        output, is_matching = run.printer.output, run.state.of(TwissState).trying
        self._screen = output if isinstance(output, Screen) and not is_matching else None
        self._due, self._is_shown = time.perf_counter() + _DELAY, False

    def __call__(self, share: float) -> None:
        if self._screen is not None and share < 1 and time.perf_counter() > self._due:
            self._screen.show_live(f"ptc: {share:.0%} of the steps")
            self._due, self._is_shown = time.perf_counter() + 0.1, True
        elif self._screen is not None and share >= 1 and self._is_shown:
            self._screen.show_live("")
            self._is_shown = False


class Expansion:
    def __init__(
        self,
        run: Interpreter,
        icase: int,
        order: int,
        deltap: float,
        start: Mapping[str, Number],
        added: Sequence[AddedTerm] = (),
    ) -> None:
        universe = run.state.of(Universe)
        self.layout, offsets, matched = universe.current
        self.switches, self.order, self.deltap = universe.switches, order, deltap
        if icase not in (4, 5, 56, 6):
            raise DeckError(f"icase must be 4, 5, 56 or 6, not {icase}")
        self.given_icase = icase
        if icase == 6 and (self.switches.nocavity or not self.layout.has_voltage):
            icase = 56
        self.icase, self.variables = icase, 5 if icase == 56 else icase
        self.trace = None if run.mode.trace is None or run.mode.trace.is_lost else run.mode.trace
        parameters = 0 if self.trace is None else self.trace.count
        check_order(self.variables, order, parameters)
        self.splitting = self.layout.split(self.switches, icase == 6, offsets, [*matched, *added])
        steps, sequence, _ = self.splitting
        self.line = Line(steps, sequence, parameters, run.state.of(_Cache).maps, _Progress(run))
        self.beta = self.layout.reference.beta if self.switches.time else 1.0
        values = [
            start.get(name, 0.0) * sign
            for name, sign in zip(COORDINATES, SIGNS.tolist(), strict=True)
        ]
        if self.variables == 5:
            values[4] += self._energy_offset(deltap)
        self.start = self.scalars(values)
        self.orbit = self.start[:, None]
        self._maps: dict[int, StepMaps] = {}
        self._totals: dict[int, Series] = {}
        self._normal_forms: dict[int, NormalForm] = {}

    def _energy_offset(self, deltap: float) -> float:
        if not deltap > -1:
            raise DeckError("deltap must be above -1")
        excess = deltap * (2 + deltap)
        return excess / (math.sqrt(excess + self.beta**-2) + 1 / self.beta)

    def scalars(self, numbers: list[Number]) -> Series:
        series = Series.constant(self.line.scalars, np.array(list(map(plain, numbers))))
        for index, number in enumerate(numbers):
            if isinstance(number, Dual) and number.trace is self.trace:
                series.coefficients[1:, index] = number.gradient
        return series

    def algebra(self, order: int) -> Algebra:
        return self.line.scalars.resized(variables=self.variables, order=order)

    def find_orbit(self, closed: bool) -> None:
        """Follow the start through the line, or take it as a guess of the closed orbit."""
        count = (6 if self.variables == 6 else 4) * closed
        slip = self._slip() if count == 6 and self.switches.totalpath else 0.0
        self.orbit = self.line.orbit(self.start, self.variables, count, self.scalars([slip])[0])

    def _slip(self) -> Number:
        """Return by how much a whole number of RF periods exceeds the design time of one turn."""
        periods, turn = self.layout.harmonic_number(), self.layout.length / self.beta
        return turn * (round(plain(periods)) / periods - 1) if plain(periods) else 0.0

    def orbit_at(self, counts: np.ndarray) -> Series:
        """Return the orbit after so many steps, with the time that the switches ask for."""
        orbit = self.orbit[:, counts]
        if self.switches.totalpath:
            orbit.coefficients[0, 5] += self.splitting.positions[counts] / self.beta
        return orbit

    def maps(self, order: int) -> StepMaps:
        if order not in self._maps:
            with np.errstate(all="ignore"):
                self._maps[order] = self.line.maps(self.orbit, self.variables, order)
        return self._maps[order]

    def total(self, order: int) -> Series:
        """Return the map of the whole line."""
        if order not in self._totals:
            higher = [known for known in self._totals if known > order]
            total = self._totals[higher[0]] if higher else self.maps(order).total()
            self._totals[order] = total.to(self.algebra(order))
        return self._totals[order]

    def normal_form(self, order: int) -> NormalForm:
        if order not in self._normal_forms:
            self._normal_forms[order] = NormalForm(self.total(order))
        return self._normal_forms[order]

    def accept_unstable_phase(self) -> None:
        """Go on with the linear normal form of a hyperbolic third plane."""
        self._normal_forms[1] = NormalForm(self.total(1), hyperbolic=True)


def check_order(variables: int, order: int, parameters: int) -> None:
    if order < 1:
        raise DeckError(f"the order must be at least 1, not {order}")
    if (needed := bytes_needed(variables, min(order, 1000), parameters)) > _MOST_BYTES:
        most = max(n for n in range(100) if bytes_needed(variables, n, parameters) <= _MOST_BYTES)
        raise DeckError(
            f"maps of order {order} in {variables} variables need about {needed / 1e9:.3g} GB",
            hint=f"the highest order here is {most}",
        )


@contextmanager
def reporting_failure(run: Interpreter, command: str, *tables: str) -> Iterator[None]:
    """Turn failed optics into a warning, as `twiss` does, and take away the earlier results."""
    try:
        with np.errstate(all="ignore"):
            yield
    except OpticsFailure as failure:
        if run.state.of(TwissState).trying:
            raise
        for name in tables:
            run.state.tables.pop(name, None)
        run.warn(f"{command} failed: {failure}")
