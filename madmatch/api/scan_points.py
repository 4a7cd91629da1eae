"""The points and the pins of a scan, in the forms in which Python programs hold them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from madmatch.errors import DeckError
from madmatch.scan.grid import Axis, checked_axis, parse_axis, variable_name

Values: TypeAlias = Iterable[float] | float | str
Points: TypeAlias = Mapping[str, Iterable[float]] | Iterable[Mapping[str, float]]


def grid_axes(grid: Mapping[str, Values]) -> list[Axis]:
    return [
        parse_axis(f"{variable_name(name)}={values}")
        if isinstance(values, str)
        else checked_axis({name: _listed(values)})
        for name, values in _by_name(grid, "grid maps each name to its values").items()
    ]


def points_axis(points: Points) -> Axis:
    usage = "points is a file, a mapping of columns, or a list with a mapping for each point"
    if hasattr(points, "items"):
        return checked_axis({key: _listed(each) for key, each in _by_name(points, usage).items()})
    rows = [_by_name(row, usage) for row in _listed(points)]
    if not rows:
        raise DeckError("there are no points")
    for number, row in enumerate(rows, 1):
        if row.keys() != rows[0].keys():
            raise DeckError(f"point {number} has other names than the first")
    return checked_axis({name: [row[name] for row in rows] for name in rows[0]})


def pinned_values(pins: Mapping[str, float]) -> dict[str, float]:
    columns = {}
    for name, value in _by_name(pins, "pins maps each name to a number").items():
        if len(values := _listed(value)) != 1:
            raise DeckError(f"the pin '{name}' needs one number", hint="put several in grid")
        columns[name] = values
    return {name: value for name, (value,) in checked_axis(columns).items()} if columns else {}


def _by_name(given: object, usage: str) -> dict[str, Any]:
    """A data frame is no `Mapping`, but has its `items`."""
    pairs = dict(given.items()) if hasattr(given, "items") else None
    if pairs is None or not all(isinstance(name, str) for name in pairs):
        raise DeckError(usage)
    return pairs


def _listed(values: Any) -> list[Any]:
    try:
        return [values] if isinstance(values, str | bytes) else list(values)
    except TypeError:
        return [values]
