"""The colours of pictures, and the limits and ticks of their axes. This needs no matplotlib."""

from __future__ import annotations

import math

import numpy as np

from madmatch.matching.problem import Vector

# Okabe and Ito's colours, which stay apart under every common colour blindness.
BLUE, RED, GREEN, PURPLE, ORANGE, SKY = COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
)  # fmt: skip
INK, GREY, PALE = "#1a1a1a", "#808080", "#e4e4e4"

_LARGEST = 1e150  # matplotlib overflows on the ticks for numbers far beyond


def drawable(values: Vector) -> Vector:
    """Replace the values that no axis can hold by NaN, which leaves a gap."""
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def padded(values: Vector, margin: float) -> tuple[float, float]:
    """Return axis limits around the values. What differs only by round-off shows as constant."""
    finite = values[np.abs(values) < _LARGEST]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if size < 1 / _LARGEST:
        return -1.0, 1.0
    room = margin * (high - low) if high - low > 1e-11 * size else size / 10
    return low - room, high + room


def vertical_range(values: Vector, margin: float = 0.05) -> tuple[float, float]:
    """Return axis limits, from zero if the values are positive and near it, as β often is."""
    low, high = padded(values, margin)
    return (0.0 if low < high / 2.5 and not (values <= 0).any() else low), high


def thinning(values: Vector) -> float:
    """Return a factor for the width of a curve, which would blot if it swings very often."""
    steps = np.diff(values)
    swings = int(np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 0]))))
    return float(np.clip(math.sqrt(60 / max(swings, 1)), 0.35, 1))


def power_of_ten(exponent: float) -> str:
    return "10" + str(round(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def scale_in_label(limits: tuple[float, float], label: str) -> tuple[float, str]:
    """Choose the power of ten in which an axis counts, and return it with a label that says so."""
    exponent = math.floor(math.log10(max(map(abs, limits))))
    if -3 < exponent < 5:
        return 1.0, label
    exponent -= exponent % 3
    power = power_of_ten(exponent)
    has_one_unit = label.count(" [") == 1 and label.endswith("]") and ";" not in label
    label = label.replace(" [", f" [{power} ") if has_one_unit else f"{label}  (×{power})"
    return 10.0**exponent, label


def ticks(limits: tuple[float, float], most: int, unit: float) -> list[tuple[float, str]]:
    """Divide an axis into `most` steps or fewer at round numbers, written in this `unit`."""
    low, high = limits[0] / unit, limits[1] / unit
    exponent = math.floor(math.log10((high - low) / most))
    factor = next(n for n in (1, 2, 2.5, 5, 10) if n * 10.0**exponent * most >= high - low)
    step, decimals = factor * 10.0**exponent, (factor == 2.5) - (factor == 10) - exponent
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(n * step * unit, f"{n * step:.{max(decimals, 0)}f}".replace("-", "−")) for n in counts]
