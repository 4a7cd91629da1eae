"""The `ptc_normal` command, and the choice of its results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple, TypedDict, Unpack, cast

import numpy as np

from madmatch.autodiff.power_series import Series, stack
from madmatch.errors import DeckError
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import command
from madmatch.interpreter.executor import Interpreter
from madmatch.modules.ptc.expansion import COORDINATES, Expansion, reporting_failure
from madmatch.modules.ptc.map_file import write_map
from madmatch.modules.ptc.map_tables import map_table
from madmatch.modules.ptc.resonances import part_of
from madmatch.modules.ptc.session import LAYOUT, Universe
from madmatch.modules.ptc.tables import SeriesColumn, SeriesTable
from madmatch.physics.normal_form.driving_terms import driving_terms
from madmatch.physics.normal_form.nonlinear import NormalForm

_DISPERSIONS = ("dx", "dpx", "dy", "dpy")
_FUNCTIONS = {"haml": "ham", "gnfu": "gnf"}
_MOST_DEGREE = 30


class _Quantities(TypedDict, total=False):
    """In the order of the rows that one statement adds."""

    dx: list[Argument]
    dpx: list[Argument]
    dy: list[Argument]
    dpy: list[Argument]
    q1: list[Argument]
    q2: list[Argument]
    dq1: list[Argument]
    dq2: list[Argument]
    anhx: list[Argument]
    anhy: list[Argument]
    haml: list[Argument]
    gnfu: list[Argument]
    eign: list[Argument]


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
    example=f"{LAYOUT}select_ptc_normal, dq1=2, anhx=1, 0, 0;\nptc_normal, normal, icase=5, no=3;",
)
def select_normal(
    run: Interpreter, *, clear: bool = False, **quantities: Unpack[_Quantities]
) -> None:
    """Add rows to `normal_results`, for the next `ptc_normal` to fill.

    `dx`, `dpx`, `dy`, `dpy`, `dq1` and `dq2` take the order of a derivative by the momentum. `anhx`
    and `anhy` take the orders in both emittances and the momentum. `haml` and `gnfu` take the
    degree of their terms, which is negative for skew ones, and `eign` a row and a column.
    """
    universe = run.state.of(Universe)
    given = {
        name: [entry.unquoted().integer() for each in arguments for entry in each.entries()]
        for name, arguments in cast(dict[str, list[Argument]], quantities).items()
    }
    requests = [] if clear else list(universe.requests)
    for name in filter(given.__contains__, _Quantities.__annotations__):
        orders = (*given[name], 0, 0, 0, 0)[:4]
        if max(map(abs, orders)) > _MOST_DEGREE or (min(orders) < 0 and name not in _FUNCTIONS):
            raise DeckError(f"the orders of '{name}' must be between 0 and {_MOST_DEGREE}")
        if name in _DISPERSIONS and orders[0] > 1:
            text = "as in MAD-X, ptc_normal gives 0 for a dispersion of higher order"
            run.warn(text, hint="ptc_twiss, deltap_dependency gives disp1p, disp1p2 and so on")
        if name == "eign":
            if not 0 < min(orders[:2]) <= max(orders[:2]) <= 6:
                raise DeckError("eign takes a row and a column, from 1 to 6")
            run.warn("madmatch's eigenvectors have Courant and Snyder's phases; MAD-X's have any")
        requests += _expanded(Request(name, (0, 0, 0, 0) if name in ("q1", "q2") else orders))
    universe.requests = requests


def _order_needed(name: str, orders: tuple[int, ...]) -> int:
    if name in ("dq1", "dq2"):
        return orders[0] + 1
    if name in ("anhx", "anhy"):
        return 2 * (orders[0] + orders[1]) + orders[2] + 1
    return sum(orders) if name[:3] in ("ham", "gnf") and name not in _FUNCTIONS else 1


def _result(
    form: NormalForm, functions: Callable[[], tuple[Series, Series]], request: Request
) -> Series:
    (name, orders), scalars = request, form.floquet.algebra

    def term(series: Series, *exponents: int) -> Series:
        exponents = (*exponents, 0, 0)[:6]
        known = exponents[: series.algebra.variables]
        if not sum(exponents) == sum(known) <= series.algebra.order:
            return Series.constant(scalars, 0.0)
        return series.coefficient(known)

    if name in _DISPERSIONS:
        dispersion = form.dispersion[_DISPERSIONS.index(name)]
        return term(dispersion, 0, 0, 0, 0, 1) * float(orders[0] == 1)
    if name in ("q1", "q2"):
        return form.linear_tunes[int(name[1]) - 1]
    if name in ("dq1", "dq2", "anhx", "anhy"):
        j, k, n = (0, 0, orders[0]) if name[0] == "d" else orders[:3]
        factor = math.factorial(j) * math.factorial(k) * math.factorial(n)
        return term(form.tunes[int(name[-1] in "2y")], j, j, k, k, n) * factor
    if name == "eign":
        exponents = [int(index == orders[1]) for index in range(1, 7)]
        if max(orders[:2]) > form.algebra.variables:
            raise DeckError(f"eign={orders[0]},{orders[1]} needs a higher icase")
        return term(form.transformation[orders[0] - 1], *exponents)
    if name in _FUNCTIONS:
        return Series.constant(scalars, len(list(_resonances(abs(orders[0]), orders[0] < 0))))
    value = term(functions()[name[:3] == "ham"], *orders) * math.prod(map(math.factorial, orders))
    return part_of(value, name[3].upper())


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
    """Compute the one-turn map of the PTC layout and its normal form. The map goes to fort.18."""
    expansion = Expansion(run, icase, no, deltap, {each.name: each.evaluate() for each in start})
    requests = run.state.of(Universe).requests
    with reporting_failure(run, "ptc_normal", "normal_results", *["map_table"] * maptable):
        expansion.find_orbit(closed_orbit)
        write_map(run, expansion)
        if maptable:
            run.add_table(map_table(expansion))
        if normal and requests:
            run.add_table(_results(run, expansion, [Request(*each) for each in requests]))


def _results(run: Interpreter, expansion: Expansion, requests: list[Request]) -> SeriesTable:
    needed = max(_order_needed(*request) for request in requests)
    if needed > expansion.order:
        run.warn(f"a selected term needs no={needed}, so it is 0, as in MAD-X")
    form = expansion.normal_form(min(expansion.order, needed))
    functions = cache(lambda: driving_terms(form))
    orders = np.array([request.orders for request in requests]).T
    columns: dict[str, SeriesColumn] = {
        "name": [request.name.upper() for request in requests],
        **{f"order{number}": column for number, column in enumerate(orders, 1)},
        "value": stack([_result(form, functions, request) for request in requests]),
    }
    return SeriesTable("normal_results", "normal_res", columns, expansion.trace)
