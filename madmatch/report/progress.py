"""The progress of a running match: the live status line, and the output of `info` and `debug`."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from madmatch.interpreter.output import Screen, StyledLine
from madmatch.matching.problem import Point, Vector
from madmatch.matching.result import Step
from madmatch.matching.search import Search
from madmatch.report.summary import evaluation_summary, jacobian_summary, row_names

_DELAY = 1.0  # seconds before the line appears
_INTERVAL = 0.1  # seconds between updates

_DISAGREEMENT = 1e-3  # relative to the largest derivative in the row


class LiveLine:
    def __init__(self, output: Screen, history: Sequence[Step], seconds: float) -> None:
        """`seconds` is how long the match has been running already."""
        self._output, self._history = output, history
        self._started = time.perf_counter() - seconds
        self._due = self._started + _DELAY

    def update(self, method: str, calls: int) -> None:
        now = time.perf_counter()
        if now < self._due:
            return
        self._due = now + _INTERVAL
        parts = [f"call {calls}"]
        if self._history:
            best = self._history[-1]
            objective = [] if best.objective is None else [f"objective {best.objective:.6g}"]
            parts = [f"iteration {len(self._history) - 1}", *parts, *objective]
            parts += [f"penalty {best.penalty:.3e}", f"{best.unmet} failing"]
        self._output.show_live(f"{method}: {', '.join(parts)}, {now - self._started:.1f} s")

    def close(self) -> None:
        self._output.show_live("")


class Progress:
    def __init__(
        self, report: Callable[[Iterable[StyledLine]], None], warn: Callable[[str], None]
    ) -> None:
        self._report, self._warn = report, warn
        self._previous: Point | None = None
        self._doubted = False

    def evaluated(self, search: Search, x: Vector, point: Point | None) -> None:
        if search.controls.info >= 2:
            self._report(evaluation_summary(search, x, point, self._previous))
        self._previous = point or self._previous

    def differentiated(self, search: Search, point: Point, matrix: Vector) -> None:
        if search.controls.debug >= 2:
            self._report(jacobian_summary(search.problem, matrix))
        if search.controls.debug >= 1 and not self._doubted:
            self._check(search, point, matrix)

    def _check(self, search: Search, point: Point, matrix: Vector) -> None:
        differences = search.independent_derivatives(point)
        if differences is None:
            return
        peaks = np.maximum(np.abs(matrix), np.abs(differences)).max(axis=1)
        # At a minimum the derivatives vanish, and the differences are only their own error.
        noise = 1e-6 * (1 + np.abs(point.values))
        excess = np.abs(matrix - differences) / (_DISAGREEMENT * peaks + noise)[:, None]
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        if excess[row, column] > 1:
            self._doubted, problem = True, search.problem
            self._warn(
                f"at call {point.call}, the derivative of '{row_names(problem)[row]}' by "
                f"'{problem.variables[column].name}' is {matrix[row, column]:.6g}, "
                f"but finite differences give {differences[row, column]:.6g}"
            )
