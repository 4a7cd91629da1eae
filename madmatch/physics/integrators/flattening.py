"""Turns an integrator's step into straight-line code, which the tracker can run and compile.

The step is called once with symbols for the coordinates, and each operation on them is noted.
Whatever depends on the parameters alone is computed on the way, and becomes a parameter of the new
function. So elements of one form share one function, and no formula is written twice.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.physics.elements.stepping import Point
from madmatch.physics.integrators.nodes import Node

_COORDINATES = ("x", "px", "y", "py", "t", "pt")
_POWERS = {0.5: "np.sqrt({})", -0.5: "1 / np.sqrt({})", 2: "{0} * {0}"}
_UFUNCS = {
    "add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}",
    **{name: f"np.{name}({{}})" for name in ("sqrt", "sin", "cos", "tan", "arcsin", "arctan")},
}  # fmt: skip


class _Listing:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.values: list[float] = []

    def name_of(self, operand: Any) -> str:
        if isinstance(operand, _Symbol):
            return operand.name
        self.values.append(float(operand))
        return f"c[{len(self.values) - 1}]"

    def write(self, template: str, *operands: Any) -> _Symbol:
        name = f"v{len(self.lines)}"
        self.lines.append(f"{name} = {template.format(*map(self.name_of, operands))}")
        return _Symbol(self, name)


def _operator(template: str) -> Callable[..., _Symbol]:
    return lambda symbol, *others: symbol.listing.write(template, symbol, *others)


class _Symbol:
    def __init__(self, listing: _Listing, name: str) -> None:
        self.listing, self.name = listing, name

    __add__ = __radd__ = _operator("{} + {}")
    __mul__ = __rmul__ = _operator("{} * {}")
    __sub__, __rsub__ = _operator("{} - {}"), _operator("{1} - {0}")
    __truediv__, __rtruediv__ = _operator("{} / {}"), _operator("{1} / {0}")
    __neg__ = _operator("-{}")

    def __pow__(self, exponent: float) -> _Symbol:
        return self.listing.write(_POWERS[exponent], self)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any) -> _Symbol:
        return self.listing.write(_UFUNCS[function.__name__], *operands)


@cache
def _function(lines: tuple[str, ...]) -> Callable[..., Point]:
    """The lines hold only the names and operators of this module, and nothing from a deck."""
    body = "".join(f"\n    {line}" for line in lines)
    name = f"step_{hashlib.sha256(body.encode()).hexdigest()[:16]}"
    scope: dict[str, Any] = {"np": np, "__name__": __name__}
    exec(f"def {name}({', '.join(_COORDINATES)}, *c):{body}", scope)
    function: Callable[..., Point] = scope[name]
    return function


def flattened(step: Node) -> tuple[Callable[..., Point], list[float]]:
    """Return a function of numbers alone that does what the step does, and its parameters."""
    listing = _Listing()
    symbols = (_Symbol(listing, name) for name in _COORDINATES)
    results = step.function(*symbols, *map(plain, step.parameters))
    last = f"return {', '.join(map(listing.name_of, results))}"
    return _function((*listing.lines, last)), listing.values or [0.0]
