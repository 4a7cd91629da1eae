"""Tunes and the growth of small distances, from normalised coordinates turn by turn.

The tunes are interpolated between the lines of a Fourier spectrum, by equations 18 and 25 of
R. Bartolini et al., "Tune evaluation in simulations and experiments", Part. Accel. 52 (1996) 147.
"""

from __future__ import annotations

import math

import numpy as np

from madmatch.physics.maps import Array

_MOST_UNWINDOWED = 64  # turns


def tune(signal: Array) -> float:
    """Return the tune of x - i·px, folded into 0 to 0.5. Only a power of two of its turns count."""
    count = 2 ** int(math.log2(len(signal)))
    is_windowed, step = len(signal) > _MOST_UNWINDOWED, math.pi / count
    window = np.sin(step * np.arange(1, count + 1)) ** 2 if is_windowed else 1.0
    spectrum = np.abs(np.fft.fft(signal[:count] * window))
    line = 1 + int(spectrum[1:].argmax())
    line -= bool(spectrum[line - 1] > spectrum[(line + 1) % count])
    a, b = float(spectrum[line]), float(spectrum[(line + 1) % count])
    if not a + b:
        return 0.0
    if is_windowed:
        cos = math.cos(2 * step)
        root = math.sqrt(cos**2 * (a + b) ** 2 - 2 * a * b * (2 * cos**2 - cos - 1))
        share = (b * root - (a + b * cos) * (a - b)) / (a * a + b * b + 2 * a * b * cos)
        offset = math.asin(share * math.sin(2 * step)) / math.tau
    else:
        offset = math.atan2(b * math.sin(step), a + b * math.cos(step)) / math.pi
    return float(min(line / count + offset, 1 - line / count - offset))


def phase_distances(first: Array, second: Array) -> Array:
    """Return how far two particles' phases (turns, planes) are apart in each turn, in rad."""
    distances: Array = np.linalg.norm(np.angle(first * second.conj()), axis=1)
    return distances


def lyapunov_exponent(distances: Array) -> float:
    """Return the fastest growth per turn in any quarter of the turns but the first, or 0."""
    quarter, growth = len(distances) // 4, [0.0]
    for start in (quarter, 2 * quarter, 3 * quarter):
        if quarter > 1 and (part := distances[start : start + quarter]).all():
            growth.append(float(np.polyfit(np.arange(quarter), np.log(part), 1)[0]))
    return max(growth)
