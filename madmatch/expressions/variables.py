"""A deck's variables, with MAD-X's predefined constants and the pins that ignore assignments."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from madmatch.autodiff.dual import Number, plain
from madmatch.expressions.cell import Cell, Formula
from madmatch.physics.reference import SPEED_OF_LIGHT

_ELECTRON_MASS, _PROTON_MASS, _ELECTRON_RADIUS = 0.51099895000e-3, 0.93827208816, 2.8179403262e-15

# As MAD-X 5.09 predefines them: CODATA 2018, with masses in GeV.
CONSTANTS = {
    "version": 50902.0,
    "twiss_tol": 1e-6,
    "pi": math.pi,
    "twopi": math.tau,
    "degrad": 180 / math.pi,
    "raddeg": math.pi / 180,
    "e": math.e,
    "amu0": 4e-7 * math.pi,
    "emass": _ELECTRON_MASS,
    "mumass": 0.1056583755,
    "nmass": 0.93956542052,
    "umass": 0.93149410242,
    "pmass": _PROTON_MASS,
    "clight": SPEED_OF_LIGHT,
    "qelect": 1.602176634e-19,
    "hbar": 6.582119569e-25,
    "erad": _ELECTRON_RADIUS,
    "prad": _ELECTRON_RADIUS * _ELECTRON_MASS / _PROTON_MASS,
}


class Pin(Cell):
    """A variable that keeps one value for a whole run, whatever the deck assigns to it.

    Every way to set a variable ends at its cell, so this is where a pin holds.
    """

    __slots__ = ("ignored", "was_read")

    def __init__(self, name: str, value: float) -> None:
        super().__init__(name, value)
        self.was_read = False
        self.ignored = 0  # how many attempts there were to change it

    def get(self) -> Number:
        self.was_read = True
        return self.value

    def set(self, value: Number) -> None:
        self.ignored += plain(value) != self.value

    def define(self, formula: Formula) -> None:
        self.ignored += 1

    @contextmanager
    def raised_by(self, step: float) -> Iterator[None]:
        number = self.get()
        super().set(number + step)
        try:
            yield
        finally:
            super().set(number)

    def forget_reading(self) -> None:
        self.was_read = False
        self._outdate_dependents()  # so that a formula has to read it again


@contextmanager
def unnoticed_by(pins: Iterable[Pin]) -> Iterator[None]:
    """Do not count reads of the pins inside the block, whose evaluations have no effect."""
    unread = [pin for pin in pins if not pin.was_read]
    try:
        yield
    finally:
        for pin in unread:
            pin.forget_reading()


class Variables(dict[str, Cell]):
    """Cells by name. As in MAD-X, to look a name up creates it, as zero."""

    def __init__(self) -> None:
        super().__init__((name, Cell(name, value)) for name, value in CONSTANTS.items())
        self.constants = set(CONSTANTS) - {"twiss_tol"}
        self.pins: dict[str, Pin] = {}
        self.integers: set[str] = set()  # whose last assignment said `int`

    def __missing__(self, name: str) -> Cell:
        cell = self[name] = Cell(name)
        cell.unset = True
        return cell

    def pin(self, name: str, value: float) -> None:
        """Fix a variable at `value`. Call it before anything has read the name."""
        self[name] = self.pins[name] = Pin(name, value)

    def assign(self, name: str, value: Number) -> None:
        """Set a variable, unless it is a constant."""
        if name not in self.constants:
            self[name].set(value)

    def of_deck(self, name: str) -> Cell | None:
        """Return the variable, or None if it is predefined or does not exist."""
        if name in self.pins:
            self.pins[name].was_read = True  # it is about to be saved
        return None if name in CONSTANTS else self.get(name)
