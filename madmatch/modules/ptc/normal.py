"""The `ptc_normal` command, and the choice of its results."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.power_series import Series, stack
from madmatch.errors import DeckError
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import command
from madmatch.interpreter.executor import Interpreter
from madmatch.modules.ptc.expansion import COORDINATES, Expansion, reporting_failure
from madmatch.modules.ptc.map_tables import map_table
from madmatch.modules.ptc.resonances import magnitude
from madmatch.modules.ptc.session import LAYOUT, Universe
from madmatch.modules.ptc.tables import SeriesTable

_DISPERSIONS = ("dx", "dpx", "dy", "dpy")
_QUANTITIES = (*_DISPERSIONS, "q1", "q2", "dq1", "dq2", "anhx", "anhy", "haml", "gnfu", "eign")
_FUNCTIONS = {"haml": "ham", "gnfu": "gnf"}
_MOST_DEGREE = 30


class Request(NamedTuple):
    name: str
    orders: tuple[int, ...]  # always four


def _resonances(degree: int, is_skew: bool) -> Iterator[tuple[int, ...]]:
    """List one of each conjugate pair of the terms that a multipole drives, in MAD-X's order."""
    for j, k, m in product(range(degree, -1, -1), repeat=3):
        n = degree - j - k - m
        if n >= 0 and (m + n) % 2 == is_skew and (j, m) > (k, n):
            yield j, k, m, n


def _expanded(request: Request) -> list[Request]:
    if request.name not in _FUNCTIONS:
        return [request]
    degree, prefix = request.orders[0], _FUNCTIONS[request.name]
    terms = list(_resonances(abs(degree), degree < 0))
    rows = [Request(prefix + part, orders) for orders in terms for part in "csa"]
    return [*rows, Request(request.name, (degree, 0, 0, 0))]


@command(
    "select_ptc_normal",
    differentiable=True,
    extra=_QUANTITIES,
    example=f"{LAYOUT}select_ptc_normal, dq1=2, anhx=1, 0, 0;\nptc_normal, normal, icase=5, no=3;",
)
def select_normal(run: Interpreter, *quantities: Argument, clear: bool = False) -> None:
    """Add rows to `normal_results`, for the next `ptc_normal` to fill.

    `dx`, `dpx`, `dy`, `dpy`, `dq1` and `dq2` take the order of a derivative by the momentum. `anhx`
    and `anhy` take the orders in both emittances and the momentum. `haml` and `gnfu` take the
    degree of their terms, which is negative for skew ones, and `eign` a row and a column.
    """
    universe = run.state.of(Universe)
    given: dict[str, list[int]] = {}
    for each in quantities:
        given.setdefault(each.name, []).extend(entry.integer() for entry in each.entries())
    requests = [] if clear else list(universe.requests)
    for name in filter(given.__contains__, _QUANTITIES):
        orders = (*given[name], 0, 0, 0, 0)[:4]
        if max(map(abs, orders)) > _MOST_DEGREE or (min(orders) < 0 and name not in _FUNCTIONS):
            raise DeckError(f"the orders of '{name}' must be between 0 and {_MOST_DEGREE}")
        requests += _expanded(Request(name, (0, 0, 0, 0) if name in ("q1", "q2") else orders))
    universe.requests = requests


def _order_needed(name: str, orders: tuple[int, ...]) -> int:
    if name in _DISPERSIONS:
        return orders[0]
    if name in ("dq1", "dq2"):
        return orders[0] + 1
    if name in ("anhx", "anhy"):
        return 2 * (orders[0] + orders[1]) + orders[2] + 1
    return sum(orders) - 1 if name[:3] in ("ham", "gnf") and name not in _FUNCTIONS else 1


def _result(expansion: Expansion, order: int, name: str, orders: tuple[int, ...]) -> Series:
    form, scalars = expansion.normal_form(order), expansion.line.scalars

    def term(series: Series, *exponents: int) -> Series:
        exponents = (*exponents, 0, 0)[:6]
        known = exponents[: series.algebra.variables]
        if not sum(exponents) == sum(known) <= series.algebra.order:
            return Series.constant(scalars, 0.0)
        return series.coefficient(known)

    if name in _DISPERSIONS:
        dispersion = form.dispersion[_DISPERSIONS.index(name)]
        return term(dispersion, 0, 0, 0, 0, orders[0]) * math.factorial(orders[0])
    if name in ("q1", "q2"):
        return form.linear_tunes[int(name[1]) - 1]
    if name in ("dq1", "dq2", "anhx", "anhy"):
        j, k, n = (0, 0, orders[0]) if name[0] == "d" else orders[:3]
        factor = math.factorial(j) * math.factorial(k) * math.factorial(n)
        longitudinal = (n, n) if expansion.icase == 6 else (n,)
        return term(form.tunes[int(name[-1] in "2y")], j, j, k, k, *longitudinal) * factor
    if name == "eign":
        exponents = [int(index == orders[1]) for index in range(1, 7)]
        return term(form.transformation[orders[0] - 1], *exponents)
    if name in _FUNCTIONS:
        return Series.constant(scalars, len(list(_resonances(abs(orders[0]), orders[0] < 0))))
    value = term(form.generating_function if name[:3] == "gnf" else form.hamiltonian, *orders)
    return {"c": value.real, "s": value.imag, "a": magnitude(value)}[name[3]]


@command(
    "ptc_normal",
    differentiable=True,
    extra=COORDINATES,
    ignored="time",
    example=f"{LAYOUT}select_ptc_normal, dq1=2, anhx=1, 0, 0;\nptc_normal, normal, icase=5, no=3;",
    notes={
        "icase": "4, 5 with the momentum, 56 with the time as well, or 6 with cavities",
        "no": "the order of the map",
        "closed_orbit": "seek it, and take the given orbit as a guess",
        "normal": "fill `normal_results` with what `select_ptc_normal` chose",
        "maptable": "put the one-turn map into `map_table`",
    },
)
def ptc_normal(
    run: Interpreter,
    *start: Argument,
    icase: int = 4,
    no: int = 1,
    deltap: float = 0.0,
    closed_orbit: bool = False,
    normal: bool = False,
    maptable: bool = False,
) -> None:
    """Compute the one-turn map of the PTC layout, and its normal form."""
    expansion = Expansion(run, icase, no, deltap, {each.name: each.evaluate() for each in start})
    requests = run.state.of(Universe).requests
    with reporting_failure(run, "ptc_normal", "normal_results", *["map_table"] * maptable):
        expansion.find_orbit(closed_orbit)
        if maptable:
            run.add_table(map_table(expansion))
        if normal and requests:
            needed = max(_order_needed(*request) for request in requests)
            if needed > no:
                run.warn(f"a selected term needs no={needed}, so it is 0, as in MAD-X")
            order = max(1, min(no, needed))
            columns = {
                "name": [name.upper() for name, _ in requests],
                **{f"order{n + 1}": np.array([orders[n] for _, orders in requests]) for n in range(4)},
                "value": stack([_result(expansion, order, *request) for request in requests]),
            }
            run.add_table(SeriesTable("normal_results", "normal_res", columns, expansion.trace))
