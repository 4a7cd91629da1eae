"""Reads the apertures of a section's elements, for tracking."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError
from madmatch.expressions.cell import current
from madmatch.lattice.element import Element
from madmatch.lattice.imperfections import ALIGNMENT, Imperfections
from madmatch.lattice.layout import Section
from madmatch.physics.tracking.apertures import SHAPES, Aperture
from madmatch.physics.tracking.program import Operation, Placed

MAXAPER = (0.1, 0.01, 0.1, 0.01, 1.0, 0.1)
_ARRAYS = ("aperture", "aper_offset", "aper_vx", "aper_vy")
_ERRORS = [ALIGNMENT.index(name) for name in ("arex", "arey")]
_MOST_VERTICES = 200  # each is compiled as a statement


def checked_limits(given: Sequence[float]) -> list[float]:
    """Complete the values of `maxaper`."""
    if len(given) > len(MAXAPER) or not all(limit > 0 for limit in given):
        raise DeckError("maxaper takes at most six positive numbers")
    return [*given, *MAXAPER[len(given) :]]


def aperture_checks(
    section: Section, known: Imperfections, limits: Sequence[float]
) -> list[Placed]:
    """Return the steps that check each element's aperture, and `maxaper`, at its entrance."""
    shifts = {row: tuple(errors[_ERRORS].tolist()) for row, errors in known.alignment.items()}
    alike: dict[object, tuple[Aperture, list[int]]] = {}
    for index, row in enumerate(section.rows.tolist()):
        if not (element := section.layout.elements[row]).type.is_drift:
            shift = shifts.get(row, (0.0, 0.0))
            key = shift, *map(element.attributes.get, ("apertype", "tilt", *_ARRAYS))
            if key not in alike:
                alike[key] = aperture_of(element, shift), []
            alike[key][1].append(index)

    found: dict[tuple[int, Operation], list[tuple[list[int], tuple[float, ...]]]] = {}
    for aperture, rows in alike.values():
        for stage, step in enumerate(aperture.steps(limits)):
            if step is not None:
                found.setdefault((stage, Operation(step[0], len(step[1]))), []).append(
                    (rows, step[1])
                )
    return [
        Placed(
            operation,
            np.concatenate([rows for rows, _ in members]),
            np.arange(len(members)).repeat([len(rows) for rows, _ in members]),
            np.array([values for _, values in members]),
        )
        for (_, operation), members in sorted(found.items(), key=lambda item: item[0][0])
    ]


def aperture_of(element: Element, shift: Sequence[float]) -> Aperture:
    sizes, offset, xs, ys = (
        [plain(current(entry)) for entry in element.array(name)] for name in _ARRAYS
    )
    shape, name = str(element.attributes.get("apertype") or "circle"), element.name
    if shape not in SHAPES or (len(xs) > 1 and shape in ("racetrack", "octagon")):
        text = f"madmatch does not track through the apertype '{shape}' of '{name}'"
        raise DeckError(text, hint="give a polygon by aper_vx and aper_vy alone")
    if not all(0 <= size < math.inf for size in sizes) or not math.isfinite(sum(offset + xs + ys)):
        raise DeckError(f"the aperture of '{name}' must be finite and not negative")
    if len(xs) > 1 and not len(xs) == len(ys) <= _MOST_VERTICES:
        text = f"the aper_vx and aper_vy of '{name}' must have the same length"
        raise DeckError(f"{text}, of at most {_MOST_VERTICES}")
    return Aperture(
        shape,
        (*sizes, 0.0, 0.0, 0.0, 0.0)[:4],
        tuple(own + error for own, error in zip((*offset, 0.0, 0.0), shift, strict=False)),
        plain(current(element.value("tilt"))),
        tuple(zip(xs, ys, strict=True)) if len(xs) > 1 else (),
    )
