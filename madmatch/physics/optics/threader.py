"""Steering of the first turn, for a ring whose errors keep the beam from going round.

A particle is followed from monitor to monitor. Where a reading is too large, the last corrector
before it takes that reading to zero, and the particle starts again from that corrector.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from madmatch.physics.maps import IDENTITY, Array, Indices, X, Y
from madmatch.physics.optics.beamline import Beamline, MapCache, OpticsFailure
from madmatch.physics.optics.steps import Steps
from madmatch.physics.reference import Reference

_MOST_ATTEMPTS = 100  # at one monitor


class Threading(NamedTuple):
    """The settings of the `threader` command."""

    xmax: float = 5e-3  # m
    ymax: float = 5e-3  # m
    attenuation: float = 1.0  # the share of each computed kick that is applied


def thread(
    line: Beamline,
    reference: Reference,
    start: Array,
    monitors: list[Indices],
    correctors: list[Indices],
    settings: Threading,
    wanted: Array,
) -> Array:
    """Return the kicks (rows, 2) that steer the beam near the orbit `wanted`, of the same shape.

    The rows of the monitors and correctors are listed for each plane.
    """
    readers = np.union1d(*monitors)
    steps = Steps(line, reference, MapCache(), also=correctors)
    # A monitor is a drift, so it lies in the gap of a step.
    boundaries, gaps = steps.locate_exits(readers)
    steering = [steps.at(rows) for rows in correctors]
    kicks = np.zeros((len(steps), 6))
    points = np.tile(start, (len(steps) + 1, 1))
    matrices = np.tile(IDENTITY, (len(steps) + 1, 1, 1))
    reached = 0
    for row, boundary, gap in zip(readers.tolist(), boundaries.tolist(), gaps, strict=True):
        for _ in range(_MOST_ATTEMPTS):
            for step in range(reached, boundary):
                points[step + 1], r = steps.across(step, points[step], kicks[step])
                matrices[step + 1] = r @ matrices[step]
            reached = boundary
            reading, r = steps.along_gap(gap, points[boundary])
            if not np.isfinite(reading).all():
                raise OpticsFailure("the threader lost the beam")
            reading[[X, Y]] -= wanted[row]
            plane = next(
                (
                    plane
                    for plane in (0, 1)
                    if abs(reading[2 * plane]) > settings[plane]
                    and row in monitors[plane]
                    and (steering[plane] < boundary).any()
                ),
                None,
            )
            if plane is None:
                break
            step = int(steering[plane][steering[plane] < boundary][-1])
            transfer = r @ matrices[boundary] @ np.linalg.inv(matrices[step + 1])
            if not (lever := transfer[2 * plane, 2 * plane + 1]):
                break
            kicks[step, 2 * plane + 1] -= settings.attenuation * reading[2 * plane] / lever
            reached = step

    settings_by_row = np.zeros((len(line.lengths), 2))
    for plane, rows in enumerate(correctors):
        settings_by_row[rows, plane] = kicks[steering[plane], 2 * plane + 1]
    return settings_by_row / reference.strength_scale
