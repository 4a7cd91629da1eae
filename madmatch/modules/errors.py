"""The commands that give elements their errors of alignment."""

from __future__ import annotations

import numpy as np

from madmatch.errors import DeckError
from madmatch.expressions.cell import current
from madmatch.expressions.random_numbers import RandomNumbers
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.sequence import WHOLE
from madmatch.modules.sequence.commands import section_in_use
from madmatch.modules.sequence.selections import chosen_rows
from madmatch.physics.elements.declaration import OFFSETS
from madmatch.state.deck_state import ModuleState

# In the order in which MAD-X evaluates them. Those of monitors and apertures leave the optics
# alone, but use up random numbers.
_ERRORS = (*OFFSETS, "mrex", "mrey", "mredx", "mredy", "arex", "arey", "mscalx", "mscaly")


class _ErrorOptions(ModuleState):
    def __init__(self) -> None:
        self.add = False


@command("eoption", differentiable=True, example="eoption, seed=42;")
def error_option(run: Interpreter, *, seed: int | None = None, add: bool | None = None) -> None:
    """Seed the random numbers. With `add`, later errors add to those that an element has."""
    if seed is not None:
        run.state.random = RandomNumbers(seed)
    if add is not None:
        run.state.of(_ErrorOptions).add = add


@command(
    "ealign",
    differentiable=True,
    extra=_ERRORS,
    example="select, flag=error, class=quadrupole;\nealign, dx:=1e-4*tgauss(2.5); twiss;",
)
def misalign(run: Interpreter, *errors: Argument) -> None:
    """Displace and turn the elements that `select, flag=error` chose, until the next `use`.

    A value after `:=` is evaluated anew for each element.
    """
    formulas = {given.name: given.value() for given in errors}
    ordered = [formulas.get(name, 0.0) for name in _ERRORS]
    layout = section_in_use(run, None).layout
    rows = chosen_rows(run, "error", layout.section(WHOLE))
    rows = rows[rows < len(layout.elements) - 1]  # MAD-X stops short of the end marker
    if not len(rows):
        run.warn("no element is chosen, so none is misaligned", hint="add select, flag=error, …;")
        return
    offsets = np.array([[float(current(value)) for value in ordered] for _ in rows])
    if not np.isfinite(offsets).all():
        raise DeckError("an error of alignment must be a finite number")
    # As in MAD-X, a translation draws its errors and does not feel them.
    offsets[[not layout.elements[row].type.misalignable for row in rows.tolist()]] = 0
    run.state.machine.misalign(
        layout, rows, offsets[:, : len(OFFSETS)], run.state.of(_ErrorOptions).add
    )
