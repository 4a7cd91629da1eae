"""Scans, run from Python."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path

from madmatch.api.interpreter import Table
from madmatch.api.scan_points import Points, Values, grid_axes, pinned_values, points_axis
from madmatch.errors import DeckError
from madmatch.interpreter.files import Files
from madmatch.report.scan_display import ScanDisplay
from madmatch.scan.collecting import Collected, parse_collected
from madmatch.scan.dispatch import Workers
from madmatch.scan.grid import Axis, Grid
from madmatch.scan.model import Scan
from madmatch.scan.point_tables import read_points
from madmatch.scan.runner import Runner
from madmatch.tables import tfs

_OPTION = re.compile(r"(?<!\S)--(resume|output|strict|safe)\b")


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
    """The runner names the command line's options."""
    return _OPTION.sub(lambda found: found[1] + "=True" * (found[1] == "resume"), text)


def _collected(collect: Mapping[str, str] | Iterable[str]) -> list[Collected]:
    if isinstance(collect, Mapping):
        return [Collected.checked(column, expression) for column, expression in collect.items()]
    texts = [collect] if isinstance(collect, str) else collect
    return [each for text in texts for each in parse_collected(text)]
