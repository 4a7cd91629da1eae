"""What the optics needs to know about one kind of element."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from madmatch.optics.maps import Array, Maps
from madmatch.optics.reference import Reference


class Kind(NamedTuple):
    """A model, whose `parameters` arrive as one array each, with an entry for each element.

    The first parameter is the length. An element whose `strengths` are all zero is a drift.
    `polynomial` gives the maps about the axis. They hold on any orbit unless one of the
    `nonlinear` parameters is set; such an element is expanded about each orbit by `expand`.
    `halve` gives the parameters of the element's first half.
    """

    name: str
    parameters: tuple[str, ...]
    strengths: tuple[str, ...]
    polynomial: Callable[[Array, Reference], Maps]
    halve: Callable[[Array], Array]
    nonlinear: tuple[str, ...] = ()
    expand: Callable[[Array, Reference, Array], Maps] | None = None
    arbitrary: bool = False  # its matrix need not be symplectic even on the axis

    def any_set(self, values: Array, names: tuple[str, ...]) -> Array:
        """For each element, whether any of the named parameters is not zero."""
        found: Array = values[_rows_of(self.parameters, names)].any(axis=0)
        return found


@cache
def _rows_of(parameters: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    return [parameters.index(name) for name in names]


def halving(parameters: tuple[str, ...], *extensive: str) -> Callable[[Array], Array]:
    """A `Kind.halve` that halves the length and the `extensive` parameters."""
    rows = [0, *_rows_of(parameters, extensive)]

    def halve(values: Array) -> Array:
        halved = values.copy()
        halved[rows] /= 2
        return halved

    return halve
