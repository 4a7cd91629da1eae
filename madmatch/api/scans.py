"""Scans, run from Python."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path

from madmatch.api.interpreter import Table
from madmatch.errors import DeckError
from madmatch.report.scan_display import ScanDisplay
from madmatch.runtime import tfs
from madmatch.runtime.files import Files
from madmatch.scan.collecting import Collected, parse_collected
from madmatch.scan.dispatch import Workers
from madmatch.scan.grid import Axis, Grid, checked_axis
from madmatch.scan.model import Scan
from madmatch.scan.point_tables import read_points
from madmatch.scan.runner import Runner


def run_scan(
    deck: str | os.PathLike[str],
    grid: Mapping[str, Iterable[float]] | None = None,
    *,
    points: Mapping[str, Iterable[float]] | str | os.PathLike[str] | None = None,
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
    if output is not None and (root / output).resolve() == (root / name).resolve():
        raise DeckError("the table would overwrite the deck")
    display = ScanDisplay(sys.stderr, quiet)
    axes: list[Axis] = []
    if isinstance(points, str | os.PathLike):
        axes.append(read_points(os.fspath(points), root, display.tell))
    elif points is not None:
        axes.append(checked_axis(points))
    axes += [checked_axis({key: values}) for key, values in (grid or {}).items()]
    pinned = checked_axis({key: [value] for key, value in pins.items()}) if pins else {}
    scan = Scan(
        deck=Files(root).bytes_of(name, root / name),
        name=name,
        folder=root,
        grid=Grid(axes),
        pins={key: value for key, (value,) in pinned.items()},
        collect=_collected(collect),
        starts=None if starts is None else int(starts),
        seed=int(seed),
        strict=strict,
        safe=safe,
    )
    runner = Runner(scan, None if output is None else os.fspath(output), display)
    results = runner.run(None if executor is None else Workers(executor), resume)
    return Table(tfs.parse("\n".join(results.table.lines()), name, "scan"))


def _collected(collect: Mapping[str, str] | Iterable[str]) -> list[Collected]:
    if isinstance(collect, Mapping):
        return [Collected.checked(column, expression) for column, expression in collect.items()]
    texts = [collect] if isinstance(collect, str) else collect
    return [each for text in texts for each in parse_collected(text)]
