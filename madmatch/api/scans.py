"""`madmatch.run_scan`, and the conversion of its Python arguments to points and pins."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, TypeAlias

from madmatch.api.table import Table
from madmatch.errors import DeckError
from madmatch.interpreter.files import Files
from madmatch.report.scan_display import ScanDisplay
from madmatch.scan.dispatch import Workers
from madmatch.scan.grid import Axis, Grid, checked_axis, parse_axis, variable_name
from madmatch.scan.model import Scan
from madmatch.scan.point_tables import read_points
from madmatch.scan.run_output import Collected, parse_collected
from madmatch.scan.runner import Runner
from madmatch.tables import tfs

Values: TypeAlias = Iterable[float] | float | str
Points: TypeAlias = Mapping[str, Iterable[float]] | Iterable[Mapping[str, float]]

_OPTION = re.compile(r"(?<!\S)--(resume|output|strict|safe)\b")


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
    """Convert a mapping or a data frame, which has `items` but is no `Mapping`, to a dict."""
    pairs = dict(given.items()) if hasattr(given, "items") else None
    if pairs is None or not all(isinstance(name, str) for name in pairs):
        raise DeckError(usage)
    return pairs


def _listed(values: Any) -> list[Any]:
    try:
        return [values] if isinstance(values, str | bytes) else list(values)
    except TypeError:
        return [values]


def run_scan(
    deck: str | os.PathLike[str],
    grid: Mapping[str, Values] | None = None,
    *,
    points: Points | str | os.PathLike[str] | None = None,
    pins: Mapping[str, float] | None = None,
    collect: Mapping[str, str] | Iterable[str] = (),
    starts: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    folder: str | os.PathLike[str] | None = None,
    quiet: bool = False,
    strict: bool = False,
    safe: bool = False,
) -> Table:
    """Run the file `deck` for each row of `points` with each combination of the `grid`'s values.

    The runs go to the `executor`, which stays open, or else take turns in this process. A run that
    fails is a row of the table. A fault of the whole scan raises `DeckError`.
    """
    root, name = Path(folder or "").resolve(), os.fspath(deck)
    for victim, file in (("deck", deck), ("points", points)):
        if output is None or not isinstance(file, str | os.PathLike):
            continue
        if (root / output).resolve() == (root / file).resolve():
            raise DeckError(f"the table would overwrite the {victim}")
    display = ScanDisplay(sys.stderr, quiet)
    axes: list[Axis] = []
    if isinstance(points, str | os.PathLike):
        axes.append(read_points(os.fspath(points), root, display.tell))
    elif points is not None:
        axes.append(points_axis(points))
    if grid is not None:
        axes += grid_axes(grid)
    scan = Scan(
        deck=Files(root).bytes_of(name, root / name),
        name=name,
        folder=root,
        grid=Grid(axes),
        pins={} if pins is None else pinned_values(pins),
        collect=_collected(collect),
        starts=None if starts is None else int(starts),
        seed=int(seed),
        strict=strict,
        safe=safe,
    )
    runner = Runner(scan, None if output is None else os.fspath(output), display)
    try:
        results = runner.run(None if executor is None else Workers(executor), resume)
    except DeckError as error:
        error.text = _in_keywords(error.text)
        error.args = (error.text,)
        if isinstance(error.hint, str):
            error.hint = _in_keywords(error.hint)
        raise
    return Table(tfs.parse("\n".join(results.table.lines()), name, "scan"))


def _in_keywords(text: str) -> str:
    """Reword the command-line options in a message as keywords of `run_scan`."""
    return _OPTION.sub(lambda found: found[1] + "=True" * (found[1] == "resume"), text)


def _collected(collect: Mapping[str, str] | Iterable[str]) -> list[Collected]:
    if isinstance(collect, Mapping):
        return [Collected.checked(column, expression) for column, expression in collect.items()]
    texts = [collect] if isinstance(collect, str) else collect
    return [each for text in texts for each in parse_collected(text)]
