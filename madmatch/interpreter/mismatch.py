"""The function `mismatch(place, beta0)`: how far the last twiss is from a design.

The mismatch factor is ¼·trace(Σ₀⁻¹·Σ), of the 4×4 beam matrices of the design and of the twiss,
both with unit emittances. With Σ = A·Aᵀ for a frame A, that is ¼·‖A₀⁻¹·A‖². It is 1 for a matched
beam and larger for any other. Without coupling it comes to

    1 + ¼·Σ ((β - β₀)² + (α·β₀ - α₀·β)²) / (β·β₀),   summed over both planes.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from madmatch.autodiff.dual import Dual, Number, plain
from madmatch.errors import DeckError, ParseError, Suggestion
from madmatch.expressions.cell import current
from madmatch.interpreter.context import Context
from madmatch.interpreter.lookups import whole_number
from madmatch.lattice.sequence import Place
from madmatch.physics.maps import Array
from madmatch.physics.optics import modes
from madmatch.physics.optics.response import COMPLEX_STEP
from madmatch.source import Position
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement

Optics: TypeAlias = dict[str, Number]

MATCHED = 1.0
_UNCOUPLED = ("betx", "alfx", "bety", "alfy")


def mismatch(run: Context, statement: Statement, call: ast.Call) -> Number:
    where = statement.position(call.function)
    match [_place(statement.tokens, node) for node in call.arguments]:
        case [Place() as place, Place(block, 1)]:
            design = _design(run, block, where)
        case _:
            raise ParseError("these arguments do not fit mismatch(place, beta0)", where)
    if "twiss" not in run.state.tables:
        raise DeckError("mismatch needs the table 'twiss'", where, "run twiss first")
    table = run.state.tables["twiss"]
    row = table.find(place)
    if row is None:
        raise DeckError(f"table 'twiss' has no row '{place}'", where)

    # The factor is even in the coupling, so where there is none its derivatives do not count.
    coupled = table.may_be_coupled or any(plain(design[name]) for name in modes.COUPLING)
    actual = {name: table.number(name, row) or 0.0 for name in _UNCOUPLED}
    if not (plain(actual["betx"]) > 0 and plain(actual["bety"]) > 0):
        raise DeckError(f"table 'twiss' has no positive betx and bety at '{place}'", where)
    if not coupled:
        return MATCHED + _excess(actual, design, "x") + _excess(actual, design, "y")
    actual |= {name: table.number(name, row) or 0.0 for name in modes.COUPLING}
    if table.is_flipped(row):  # the table then has the R of the other mode
        actual["r11"], actual["r22"] = -actual["r22"], -actual["r11"]
    numbers = (*actual.values(), *design.values())
    if lost := next((n for n in numbers if isinstance(n, Dual) and n.reason), None):
        bare: list[Optics] = [{k: plain(v) for k, v in each.items()} for each in (actual, design)]
        value = _with_coupling(bare[0], bare[1], table.is_flipped(row))
        return lost.trace.loss(lost.reason).applied_to(value)
    return _with_coupling(actual, design, table.is_flipped(row))


def _place(tokens: list[str], node: ast.Expression) -> Place | None:
    match node:
        case ast.Name(slot):
            return Place(tokens[slot])
        case ast.Text(slot):
            return Place(tokens[slot][1:-1].lower())
        case ast.Place(slot, occurrence, numbered):
            count = 1 if occurrence is None else whole_number(tokens[occurrence])
            return Place("#" * numbered + tokens[slot], count)
    return None


def _design(run: Context, name: str, where: Position) -> Optics:
    if name not in run.state.beta_blocks:
        hint = Suggestion(name, run.state.beta_blocks)
        raise DeckError(f"there is no beta0 block '{name}'", where, hint)
    block = run.state.beta_blocks[name]
    design = {key: current(block.get(key, 0.0)) for key in (*_UNCOUPLED, *modes.COUPLING)}
    if not (plain(design["betx"]) > 0 and plain(design["bety"]) > 0):
        raise DeckError(f"the beta0 block '{name}' needs a positive betx and bety", where)
    return design


def _excess(actual: Optics, design: Optics, plane: str) -> Number:
    beta, alpha = actual[f"bet{plane}"], actual[f"alf{plane}"]
    beta0, alpha0 = design[f"bet{plane}"], design[f"alf{plane}"]
    size, tilt = beta - beta0, alpha * beta0 - alpha0 * beta
    return (size * size + tilt * tilt) / (4 * beta * beta0)


def _with_coupling(actual: Optics, design: Optics, flipped: bool) -> Number:
    """Derivatives are complex steps, one for each variable."""
    duals = [each for each in (*actual.values(), *design.values()) if isinstance(each, Dual)]
    count = len(duals[0].gradient) if duals else 1
    frame = _frames(actual, count)
    relative = np.linalg.solve(_frames(design, count), frame[:, [2, 3, 0, 1]] if flipped else frame)
    factor = (relative * relative).sum(axis=(1, 2)) / 4
    value = float(factor[0].real)
    return Dual(value, factor.imag / COMPLEX_STEP, duals[0].trace) if duals else value


def _frames(optics: Optics, count: int) -> Array:
    values = {name: np.zeros(count, complex) for name in modes.FRAME_FUNCTIONS}
    for name, number in optics.items():
        values[name] += plain(number)
        if isinstance(number, Dual):
            values[name] += 1j * COMPLEX_STEP * number.gradient
    return modes.frame_of(values)[:, :4, :4]
