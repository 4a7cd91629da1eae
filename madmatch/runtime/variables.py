"""The global variables of a deck."""

from __future__ import annotations

from madmatch.lattice.constants import CONSTANTS
from madmatch.runtime.pins import Pin
from madmatch.values.cell import Cell
from madmatch.values.dual import Number


class Variables(dict[str, Cell]):
    """Cells by name. As in MAD-X, to look a name up creates it, as zero."""

    def __init__(self) -> None:
        super().__init__((name, Cell(name, value)) for name, value in CONSTANTS.items())
        self.constants = set(CONSTANTS) - {"twiss_tol"}
        self.pins: dict[str, Pin] = {}

    def __missing__(self, name: str) -> Cell:
        cell = self[name] = Cell(name)
        cell.unset = True
        return cell

    def pin(self, name: str, value: float) -> None:
        """Before anything has read the name."""
        self[name] = self.pins[name] = Pin(name, value)

    def assign(self, name: str, value: Number) -> None:
        """Leaves a constant as it is."""
        if name not in self.constants:
            self[name].set(value)

    def of_deck(self, name: str) -> Cell | None:
        """The variable, unless it is predefined or does not exist."""
        if name in self.pins:
            self.pins[name].was_read = True  # it is about to be saved
        return None if name in CONSTANTS else self.get(name)
