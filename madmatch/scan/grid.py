"""The points of a scan, and the names and numbers of which they are made."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import TypeAlias

from madmatch.errors import DeckError
from madmatch.expressions.variables import Variables
from madmatch.syntax.grammar import is_name

Axis: TypeAlias = Mapping[str, Sequence[float]]  # names that change together, as a table's columns

MOST_RUNS = 1_000_000
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d{1,4})?", re.ASCII | re.IGNORECASE)
_SLIVER = Decimal("0.001")  # of a step; a last step so short is only a rounded step, such as 0.3333


def variable_name(text: str) -> str:
    """Check that a name can be pinned, and return it as the interpreter spells it."""
    name = text.strip().lower()
    if "->" in name:
        hint = "give the attribute a variable, as in k1:=kq, and pin that"
        raise DeckError(f"cannot pin '{text}', which is an attribute", hint=hint)
    if not is_name(name):
        raise DeckError(f"'{text}' is not the name of a variable")
    if name in Variables().constants:
        raise DeckError(f"cannot pin '{name}', which is a predefined constant")
    return name


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def decimal(text: str) -> Decimal:
    if not is_number(text):
        raise DeckError(f"'{text}' is not a number" if text.strip() else "a number is missing")
    number = Decimal(text.strip().lower().replace("d", "e"))
    if not math.isfinite(float(number)):
        raise DeckError(f"'{text}' is too large")
    return number


def parse_pin(text: str) -> tuple[str, float]:
    """Parse `name=value`."""
    name, equals, value = text.partition("=")
    if not equals:
        raise DeckError("it needs the form name=value")
    return variable_name(name), float(decimal(value))


def parse_axis(text: str) -> Axis:
    """Parse `name=` and a list, in which each entry is a number or `first:last:step`."""
    written, _, entries = text.partition("=")
    name = variable_name(written)
    return {name: [float(value) for entry in entries.split(",") for value in _values(entry)]}


def _values(entry: str) -> list[Decimal]:
    """Expand a number or a range in decimal arithmetic, so each value is as one would type it."""
    if entry.count(":") not in (0, 2):
        raise DeckError(f"the range '{entry}' needs the form first:last:step")
    numbers = list(map(decimal, entry.split(":")))
    if len(numbers) == 1:
        return numbers
    first, last, step = numbers
    if step == 0 or (step < 0 and first < last):
        raise DeckError(f"steps of {step} never lead from {first} to {last}")
    step = step.copy_sign(last - first)
    steps = (last - first) / step
    if steps > MOST_RUNS:
        raise DeckError(f"the range '{entry}' has over {MOST_RUNS:,} points")
    count = max(math.ceil(steps - _SLIVER), int(first != last))
    return [*(first + index * step for index in range(count)), last]


def checked_axis(columns: Mapping[str, Iterable[float]]) -> Axis:
    axis: dict[str, list[float]] = {}
    for written, values in columns.items():
        name = variable_name(written)
        if name in axis:
            raise DeckError(f"'{name}' is pinned twice")
        axis[name] = [_finite(name, value) for value in values]
        if not axis[name]:
            raise DeckError(f"'{name}' has no values")
    if len(set(map(len, axis.values()))) != 1:
        raise DeckError("the points need columns of one length")
    return axis


def _finite(name: str, value: float) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(number := float(value)):
            return number
    raise DeckError(f"'{name}' needs finite numbers, not {value!r:.40}")


class Grid:
    """Every combination of the axes' entries. The last axis changes fastest."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self.names = [name for axis in axes for name in axis]
        self._lengths = [len(next(iter(axis.values()))) for axis in axes]
        self.size = math.prod(self._lengths)

    def point(self, index: int) -> dict[str, float]:
        values: dict[str, float] = {}
        for axis, length in zip(reversed(self.axes), reversed(self._lengths), strict=True):
            index, entry = divmod(index, length)
            values |= {name: column[entry] for name, column in axis.items()}
        return {name: values[name] for name in self.names}
