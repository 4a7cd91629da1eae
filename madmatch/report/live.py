"""The line that shows a long match at work."""

from __future__ import annotations

import time
from collections.abc import Sequence

from madmatch.interpreter.output import Screen
from madmatch.matching.result import Step

_DELAY = 1.0  # seconds before the line appears
_INTERVAL = 0.1  # seconds between updates


class LiveLine:
    def __init__(self, output: Screen, history: Sequence[Step], seconds: float) -> None:
        """The match has been at work for `seconds` already."""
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
