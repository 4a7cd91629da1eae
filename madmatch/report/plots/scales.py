"""From numbers to the limits and the ticks of an axis."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from madmatch.matching.problem import Vector

_LARGEST = 1e150  # matplotlib overflows on the ticks for numbers far beyond


def drawable(values: Vector) -> Vector:
    """With NaN, which leaves a gap, for what no axis can hold."""
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def above_zero(values: Vector) -> Vector:
    """For a logarithmic axis, on which an exact 0 is shown a decade below all the rest."""
    positive = values[values > 0]
    return np.where(values <= 0, positive.min() / 10 if len(positive) else 1e-30, values)


def make_logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_minor_locator(NullLocator())
    low, high = axes.get_ylim()
    if high < 100 * low:  # so that there are powers of ten to label
        axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _power_of_ten(np.log10(y))))


def label_as_powers(axis: Axis) -> None:
    """For one along which the numbers are logarithms."""
    axis.set_major_locator(MaxNLocator(4, integer=True))
    axis.set_major_formatter(FuncFormatter(lambda exponent, _: _power_of_ten(exponent)))


def _power_of_ten(exponent: float) -> str:
    return "10" + str(round(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def padded(values: Vector, margin: float) -> tuple[float, float]:
    """The limits of an axis for them. What differs only by round-off is shown as constant."""
    finite = values[np.abs(values) < _LARGEST]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if size < 1 / _LARGEST:
        return -1.0, 1.0
    room = margin * (high - low) if high - low > 1e-11 * size else size / 10
    return low - room, high + room


def vertical_range(values: Vector, margin: float = 0.05) -> tuple[float, float]:
    """From zero, if they are positive and come near it, as a beta function does."""
    low, high = padded(values, margin)
    return (0.0 if low < high / 2.5 and not (values <= 0).any() else low), high


def put_scale_in_label(axes: Axes) -> None:
    """matplotlib writes a common power of ten above the axis, where it meets the magnets."""
    exponent = math.floor(math.log10(max(map(abs, axes.get_ylim()))))
    if -3 < exponent < 5:
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
        return
    exponent -= exponent % 3
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: f"{round(y / 10.0**exponent, 11) + 0:.12g}".replace("-", "−"))
    )
    label, power = axes.get_ylabel(), _power_of_ten(exponent)
    has_one_unit = label.count(" [") == 1 and label.endswith("]") and ";" not in label
    axes.set_ylabel(label.replace(" [", f" [{power} ") if has_one_unit else f"{label}  (×{power})")


def thinning(values: Vector) -> float:
    """A factor for the width of a curve, which would be a blot if it swings hundreds of times."""
    steps = np.diff(values)
    swings = int(np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 0]))))
    return float(np.clip(math.sqrt(60 / max(swings, 1)), 0.35, 1))
