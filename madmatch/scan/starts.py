"""Moves a run's varied names to a random start."""

from __future__ import annotations

import copy
import math
import random

from madmatch.autodiff.dual import plain
from madmatch.matching.result import Result
from madmatch.modules.match.block import MatchBlock
from madmatch.modules.match.model import Knob

_MOST_DRAWS = 100  # for one start


class Scatter:
    """Watches the matches. Start 0 is the deck's own, so a search never does worse than that."""

    def __init__(self, seed: int, start: int) -> None:
        self._seed, self._start = seed, start
        self.spans: dict[str, float] = {}

    def starting(self, block: MatchBlock) -> None:
        draws = []
        for name, knob in block.knobs.items():
            if name in self.spans:
                continue  # a later match refines what an earlier one found
            if knob.variable.off:
                continue
            low, high = _range(knob)
            self.spans[name] = high - low
            if self._start and low < high:
                # A generator for each, so that no draw depends on how many others there are.
                generator = random.Random(f"{self._seed} {self._start} {name}")
                draws.append((knob, low, high, generator))
            elif low == high and math.isinf(knob.variable.upper - knob.variable.lower):
                text = f"'{name}' has no range to draw from, so every start has it at {low:g}"
                block.run.warn(text, knob.written.position, "give it lower= and upper=")
        for _ in range(_MOST_DRAWS if draws else 0):
            for knob, low, high, generator in draws:
                knob.target.set(min(low + generator.random() * (high - low), high))
            if _is_valid(block):
                break

    def concluded(self, block: MatchBlock, result: Result) -> None:
        pass


def _is_valid(block: MatchBlock) -> bool:
    """Whether a method could start here. The deck's numbers are left as if nobody had asked."""
    run = block.run
    numbers = copy.deepcopy(run.state.random)
    try:
        with block.aside():
            problem = block.problem()
            sides = block.evaluate_afresh()
    finally:
        run.state.random = numbers
    off = {row for row, constraint in enumerate(problem.constraints) if constraint.off}
    return sides is not None and all(
        row in off or math.isfinite(plain(value) - plain(target))
        for row, (value, target) in enumerate(zip(*sides, strict=True))
    )


def _range(knob: Knob) -> tuple[float, float]:
    """Where a limit is missing, it reaches as far from the value as zero or the other limit is."""
    variable = knob.variable.with_sign_of(knob.initial)
    lower, upper = variable.lower, variable.upper
    value = min(max(knob.initial, lower), upper)
    reach = max(abs(value - end) for end in (0.0, lower, upper) if not math.isinf(end))
    low = value - reach if math.isinf(lower) else lower
    high = value + reach if math.isinf(upper) else upper
    return (value if variable.slope > 0 else low), (value if variable.slope < 0 else high)
