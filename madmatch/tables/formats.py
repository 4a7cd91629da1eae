"""The formats of numbers and text in output, as `set, format=` gives them."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from madmatch.errors import DeckError

_FORMAT = re.compile(r"%?([-+ #0]*)(\d{0,3})(\.\d{0,3})?l?([AdieEfFgGsS])")
_CONVERSION = re.compile(r"%(?:%|([-+ #0]*\d{0,3}(?:\.\d{0,3})?)l*([aAdieEfFgG]))?")


class Formats(NamedTuple):
    """The output formats of numbers and of text, as C conversions with their `%`."""

    real: str = "%18.10g"
    text: str = "%-18s"

    def updated(self, given: str) -> Formats:
        found = _FORMAT.fullmatch(re.sub("a$", "A", given.strip()))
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
    def is_hexadecimal(self) -> bool:
        return self.real.endswith("A")

    def number(self, value: float) -> str:
        return _hexadecimal(self.real, value) if self.is_hexadecimal else self.real % value

    @property
    def real_as_text(self) -> str:
        """The text format as wide as a number, for the heading of a numeric column."""
        found = _FORMAT.fullmatch(self.real)
        assert found is not None
        return f"%{'-' * ('-' in found[1])}{found[2]}s"


def _hexadecimal(conversion: str, value: float) -> str:
    """Format a number by C's `%a` or `%A`, which Python's `%` lacks."""
    found = _FORMAT.fullmatch(conversion[:-1] + "A")
    assert found is not None
    flags, width, precision, _ = found.groups("")
    text = repr(abs(value))
    if math.isfinite(value):
        mantissa, exponent = abs(float(value)).hex()[2:].split("p")
        digits = mantissa.replace(".", "").ljust(14, "0")
        count = int(precision[1:] or 0) if precision else len(digits[1:].rstrip("0"))
        rounded = int(digits, 16) * 16 ** max(count - 13, 0)
        if count < 13:  # a float holds the 53 bits exactly
            rounded = round(math.ldexp(rounded, 4 * (count - 13)))
        digits = f"{rounded:0{count + 1}x}"
        text = f"0x{digits[0]}{'.' * bool(count)}{digits[1:]}p{exponent}"
    sign = "-" if math.copysign(1, value) < 0 else "+" if "+" in flags else " " * (" " in flags)
    text = f"%{'-' * ('-' in flags)}{width}s" % (sign + text)
    return text.upper() if conversion.endswith("A") else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printf(template: str, numbers: list[float]) -> str:
    """Format numbers as C's printf does. Missing ones are 0, and a stray `%` is kept."""
    remaining = iter(numbers)

    def convert(found: re.Match[str]) -> str:
        if not found[2]:
            return "%"
        value = next(remaining, 0.0)
        if found[2] in "di":
            return f"%{found[1].partition('.')[0]}.0f" % math.modf(value)[1]
        if found[2] in "aA":
            return _hexadecimal(f"%{found[1]}{found[2]}", value)
        return f"%{found[1]}{found[2]}" % value

    return _CONVERSION.sub(convert, template)
