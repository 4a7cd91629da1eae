"""The formats of numbers and text in output, as `set, format=` gives them."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from madmatch.errors import DeckError

_FORMAT = re.compile(r"%?([-+ #0]*)(\d{0,3})(\.\d{0,3})?l?([dieEfFgGsS])")
_CONVERSION = re.compile(r"%(?:%|([-+ #0]*\d{0,3}(?:\.\d{0,3})?)l*([dieEfFgG]))?")


class Formats(NamedTuple):
    """C conversions with their `%`."""

    real: str = "%18.10g"
    text: str = "%-18s"

    def updated(self, given: str) -> Formats:
        found = _FORMAT.fullmatch(given.strip())
        if found is None:
            raise DeckError(
                f"'{given}' is not a format", hint='formats look like "18.10g", "10d" and "-18s"'
            )
        flags, width, precision, conversion = found.groups("")
        if conversion in "sS":
            return self._replace(text=f"%{'-' * ('-' in flags)}{width}s")
        if conversion in "di":
            return self
        return self._replace(real=f"%{flags}{width}{precision}{conversion}")

    @property
    def real_as_text(self) -> str:
        """For the heading of a numeric column."""
        found = _FORMAT.fullmatch(self.real)
        assert found is not None
        return f"%{'-' * ('-' in found[1])}{found[2]}s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printf(template: str, numbers: list[float]) -> str:
    """C's printf for numbers. Missing ones are 0, and a `%` that starts no conversion is kept."""
    remaining = iter(numbers)

    def convert(found: re.Match[str]) -> str:
        if not found[2]:
            return "%"
        value = next(remaining, 0.0)
        if found[2] in "di":
            return f"%{found[1].partition('.')[0]}.0f" % math.modf(value)[1]
        return f"%{found[1]}{found[2]}" % value

    return _CONVERSION.sub(convert, template)
