"""The moments of a Gaussian beam along the line, by the maps of the last `ptc_twiss`."""

from __future__ import annotations

import math

import numpy as np

from madmatch.autodiff.power_series import Series
from madmatch.errors import DeckError, Skipped
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import Name, command
from madmatch.interpreter.executor import Interpreter
from madmatch.modules.ptc.expansion import check_order
from madmatch.modules.ptc.map_tables import check_column, fill_tables
from madmatch.modules.ptc.session import LAYOUT
from madmatch.modules.ptc.twiss import last_twiss
from madmatch.state.deck_state import ModuleState

_EXAMPLE = (
    "create, table=sizes, column=_name, s, mu200000; ptc_select_moment, table=sizes, moment_s=2;\n"
    f"{LAYOUT}ptc_twiss, icase=56, no=2, betx=10, bety=5, betz=1; ptc_moments, no=4;"
)


class _Selected(ModuleState):
    def __init__(self) -> None:
        self.powers: dict[tuple[str, str], tuple[int, ...]] = {}  # by table and column


@command(
    "ptc_select_moment",
    differentiable=True,
    ignored="parametric quantity",
    example=_EXAMPLE,
    notes={
        "moment_s": "for each moment a digit for the power of x, px, y, py, -t and pt; its column "
        "is mu and those six digits",
        "moment": "the six powers of one moment",
        "column": "of that moment; by default mu_i_j_k_l_m_n",
    },
)
def select_moment(
    run: Interpreter,
    *,
    table: Name = "moments",
    column: Name | None = None,
    moment_s: list[Argument] | None = None,
    moment: list[Argument] | None = None,
) -> None:
    """Let `ptc_moments` fill columns of a user's table with moments of the beam."""
    chosen: dict[str, tuple[int, ...]] = {}
    for given in (entry for each in moment_s or () for entry in each.entries()):
        digits = given.text().ljust(6, "0")
        if not (len(digits) == 6 and digits.isascii() and digits.isdigit()):
            raise DeckError("a moment_s is a string of up to six digits", given.position)
        chosen[f"mu{digits}"] = tuple(map(int, digits))
    if moment and not moment_s:
        powers = [entry.integer() for each in moment for entry in each.entries()]
        if len(powers) > 6 or not all(0 <= power < 100 for power in powers):
            raise DeckError("a moment is a list of up to six powers, from 0 to 99")
        powers += [0] * (6 - len(powers))
        chosen[column or "_".join(map(str, ("mu", *powers)))] = tuple(powers)
    for name, own in chosen.items():
        check_column(run, table, name)
        run.state.of(_Selected).powers[table, name] = own


@command(
    "ptc_moments",
    differentiable=True,
    example=_EXAMPLE,
    notes={"no": "the order to which products of the maps are kept"},
)
def ptc_moments(
    run: Interpreter,
    *,
    no: int = 1,
    xdistr: Name = "gauss",
    ydistr: Name = "gauss",
    zdistr: Name = "gauss",
) -> None:
    """Compute the selected moments of a Gaussian beam along the last `ptc_twiss`."""
    if {xdistr, ydistr, zdistr} != {"gauss"}:
        raise DeckError("madmatch computes moments only for the distribution 'gauss'")
    optics, rows, _ = last_twiss(run)
    expansion, beam = optics.expansion, optics.expansion.layout.beam.values
    if expansion.icase == 5 or (expansion.icase == 56 and optics.planes < 3):
        raise Skipped("moments need icase=4 or 6, or icase=56 with initial values")
    check_order(2 * optics.planes, no, expansion.line.scalars.parameters)
    maps = optics.normalised(min(no, expansion.order))
    algebra = maps.algebra.resized(variables=2 * optics.planes, order=no)
    maps = maps.to(algebra)
    if expansion.icase == 56:  # nothing depends on the time, so the maps lack that variable
        maps.blocks[:, 6] = optics.frames[..., 5].swapaxes(0, 1).coefficients
    x, px, y, py, pt, path = maps + optics.orbit.to(algebra)

    longitudinal = beam["sigt"] * beam["sige"] if expansion.layout.has_voltage else beam["et"]
    variances = np.repeat([beam["ex"], beam["ey"], longitudinal], 2)
    even = [math.prod(range(n - 1, 0, -2)) * (n % 2 == 0) for n in range(no + 1)]
    means = np.array(even, float)[algebra.exponents]
    means = (means * variances[: algebra.variables] ** (algebra.exponents / 2)).prod(axis=1)

    def mean(powers: tuple[int, ...]) -> Series:
        product = Series.constant(algebra, np.ones(len(rows)))
        for coordinate, power in zip((x, px, y, py, path, pt), powers, strict=True):
            product = product * coordinate**power if power else product
        return Series(expansion.line.scalars, product.weighted(means).blocks.sum(axis=1))

    selected = run.state.of(_Selected).powers
    values = {key: mean(powers) for key, powers in selected.items()}
    s = Series.constant(expansion.line.scalars, optics.positions)
    fill_tables(run, optics, rows, {(table, "s"): s for table, _ in selected} | values)
