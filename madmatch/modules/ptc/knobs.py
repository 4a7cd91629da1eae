"""Knobs: terms that are added to the fields of a layout after it has been built."""

from __future__ import annotations

import math

from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.layout import Section
from madmatch.lattice.sequence import Place
from madmatch.modules.ptc.layout import AddedTerm
from madmatch.modules.ptc.session import LAYOUT, Knob, Universe
from madmatch.modules.ptc.twiss import last_twiss
from madmatch.physics.elements.model import ORDERS

_EXAMPLE = (
    f"{LAYOUT}ptc_knob, element=qf, kn=1; ptc_twiss, icase=5, no=2;\n"
    "ptc_setknobvalue, element=qf, kn=1, value=0.01;"
)


def _orders(given: list[Argument] | None) -> list[int]:
    orders = [entry.integer() for each in given or () for entry in each.entries()]
    check_order(max(orders, default=0))
    return [order for order in orders if order >= 0]


def check_order(order: int) -> None:
    if order >= ORDERS:
        raise DeckError(f"the order of a knob must be below {ORDERS}")


def magnet_rows(section: Section, name: str, exactmatch: bool) -> list[int]:
    """Find the first magnet of this name, or else all whose names begin with it."""
    elements = section.of(section.layout.elements)
    if exactmatch:
        rows = [row for row in [section.find(Place(name))] if row is not None]
    else:
        rows = [row for row, each in enumerate(elements) if each.name.startswith(name)]
    if not rows:
        hint = Suggestion(name, (each.name for each in elements))
        raise Skipped(f"there is no '{name}' in the layout", hint=hint)
    for magnet in (elements[row] for row in rows):
        if "knl" not in magnet.type.attributes or magnet.type.is_rf_on is not None:
            raise DeckError(f"madmatch has no knobs for the {magnet.type.name} '{magnet.name}'")
    return rows


@command(
    "ptc_knob",
    unsupported="initial",
    example=_EXAMPLE,
    notes={
        "kn": "orders of the normal field, where 1 is a quadrupole",
        "ks": "orders of the skew field",
        "exactmatch": "act on the first element of this name, and not on all that begin with it",
    },
)
def knob(
    run: Interpreter,
    *,
    element: Name,
    kn: list[Argument] | None = None,
    ks: list[Argument] | None = None,
    exactmatch: bool = True,
) -> None:
    """Declare terms of a magnet's field as knobs, for `ptc_setknobvalue`."""
    universe = run.state.of(Universe)
    rows = magnet_rows(universe.current.layout.section, element, exactmatch)
    for is_skew, orders in ((False, kn), (True, ks)):
        for order in _orders(orders):
            universe.knobs[element, is_skew, order] = Knob(tuple(rows), 0.0)


@command(
    "ptc_setknobvalue",
    example=_EXAMPLE,
    notes={"value": "what is added to kₙ/n!", "refreshtables": "compute the last ptc_twiss again"},
)
def set_knob(
    run: Interpreter,
    *,
    element: Name,
    kn: int = -1,
    ks: int = -1,
    value: float = 0.0,
    refreshtables: bool = True,
) -> None:
    """Set a knob, and bring the tables of the last `ptc_twiss` up to date."""
    knobs, key = run.state.of(Universe).knobs, (element, kn < 0, ks if kn < 0 else kn)
    if key not in knobs:
        raise Skipped(f"'{element}' has no such knob", hint="declare it with ptc_knob")
    knobs[key] = knobs[key]._replace(value=value)
    if refreshtables:
        refresh.function(run)


@command(
    "ptc_refreshpartables", ignored="refreshtables", example=_EXAMPLE + " ptc_refreshpartables;"
)
def refresh(run: Interpreter) -> None:
    """Compute the tables of the last `ptc_twiss` again, with the present values of the knobs."""
    terms = [
        AddedTerm(row, is_skew, order, value * math.factorial(order))
        for (_, is_skew, order), (rows, value) in run.state.of(Universe).knobs.items()
        for row in rows
    ]
    text = "madmatch computes the optics anew for a knob; MAD-X's are a series in it, cut at 'no'"
    run.warn(text, routine=True)
    last_twiss(run).repeat(terms)
