"""The shape of the beam pipe in each element, from its attributes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, Suggestion
from madmatch.expressions.cell import current
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import FileError
from madmatch.lattice.element import Element
from madmatch.lattice.layout import Section
from madmatch.modules.aperture.files import file_of_apertype, read_polygon
from madmatch.modules.aperture.table import SIZES
from madmatch.physics import aperture as physics
from madmatch.physics.maps import Array

_SHAPES = "circle ellipse rectangle rectcircle lhcscreen rectellipse racetrack octagon".split()
_CUT_ELLIPSES = ("rectcircle", "lhcscreen", "rectellipse")
_ATTRIBUTES = ("apertype", "aperture", "aper_tol", "aper_vx", "aper_vy")
_BARE = ("drift", "matrix", "translation")  # MAD-X gives these no aperture


def _numbers(element: Element, name: str, count: int | None = None) -> tuple[float, ...]:
    """An array as it is now, cut or filled with zeros to any `count`."""
    numbers = tuple([plain(current(entry)) for entry in element.array(name)])
    if not math.isfinite(sum(numbers)):
        raise DeckError(f"the {name} of '{element.name}' must be finite numbers")
    return numbers if count is None else (numbers + (0.0,) * count)[:count]


class _Pipe(NamedTuple):
    apertype: str
    sizes: tuple[float, ...]  # as the table shows them
    vertices: Array | None  # unless there is no aperture


def _standard_pipe(apertype: str, sizes: tuple[float, ...]) -> _Pipe:
    """As in MAD-X, sizes that make no shape mean no aperture, and show as far as they were read."""
    a, b, c, d = sizes
    vertices = None
    match apertype:
        case "circle":
            sizes = (a, a, a, a) if a > 0 else (0.0, 0.0, a, 0.0)
        case "ellipse":
            sizes = (a, b, a, b) if min(a, b) > 0 else (0.0, 0.0, a, b)
        case "rectcircle" | "lhcscreen":
            sizes = (a, b, c, c if min(a, b, c) > 0 else 0.0)
        case "rectangle":
            if min(a, b) > 0:
                return _Pipe(apertype, (a, b, *[math.hypot(a, b)] * 2), physics.rectangle(a, b))
            sizes = (a, b, 0.0, 0.0)
    if apertype == "racetrack":
        if 0 < c <= a and 0 < d <= b:
            vertices = physics.racetrack(*sizes)
    elif apertype == "octagon":
        if min(a, b) > 0 and 0 <= c <= d <= math.pi / 2 and c < math.pi / 2 and d > 0:
            vertices = physics.octagon(*sizes)
    elif min(sizes) > 0:
        vertices = physics.rectellipse(*sizes)
    return _Pipe(apertype, sizes, vertices)


class Pipes:
    """The apertures of a section's rows as they are now. Each distinct element is read once."""

    def __init__(self, run: Interpreter, section: Section) -> None:
        self._run = run
        self._known: dict[object, int] = {}
        self.distinct: list[_Pipe] = []
        elements = section.of(section.layout.elements)
        index = {element: number for number, element in enumerate(dict.fromkeys(elements))}
        of_row = np.array([index[element] for element in elements])
        # The members of a class share its arrays, which then need only one evaluation.
        read: dict[object, int] = {}
        found: list[tuple[float, ...]] = []
        entries = []
        for element in index:
            key = element.type.name in _BARE, *map(element.attributes.get, _ATTRIBUTES)
            if key not in read:
                read[key] = len(found)
                found.append((self._number_of(element), *_numbers(element, "aper_tol", 3)))
            entries.append(read[key])
        by_row = np.array(found)[np.array(entries)[of_row]]
        self.which, self.tolerances = by_row[:, 0].astype(np.intp), by_row[:, 1:]
        self.limits = np.array([pipe.vertices is not None for pipe in self.distinct])[self.which]
        if (negative := self.limits & (self.tolerances < 0).any(axis=1)).any():
            name = section.label(int(negative.argmax()))
            raise DeckError(f"the aper_tol of '{name}' must not be negative")

    def _number_of(self, element: Element) -> int:
        apertype = str(element.attributes.get("apertype") or "circle")
        key = (
            "" if element.type.name in _BARE else apertype,
            _numbers(element, "aperture", 4),
            _numbers(element, "aper_vx"),
            _numbers(element, "aper_vy"),
        )
        if key not in self._known:
            self._known[key] = len(self.distinct)
            self.distinct.append(self._pipe(element.name, *key))
        return self._known[key]

    def _pipe(
        self,
        name: str,
        apertype: str,
        sizes: tuple[float, ...],
        xs: tuple[float, ...],
        ys: tuple[float, ...],
    ) -> _Pipe:
        run, zeros = self._run, (0.0,) * len(SIZES)
        if not apertype:
            return _Pipe("", zeros, None)
        if max(len(xs), len(ys)) > 1:  # MAD-X saves "no polygon" as {-1}
            if len(xs) != len(ys) or not physics.has_area(np.array([xs, ys]).T):
                raise DeckError(f"the aper_vx and aper_vy of '{name}' do not make a polygon")
            text = "with aper_vx and aper_vy, MAD-X's n1 is 0; madmatch's is that in the polygon"
            run.warn(text, hint='MAD-X can read a polygon with apertype="file"', routine=True)
            return _Pipe(apertype, zeros, np.array([xs, ys]).T)
        if apertype not in _SHAPES:
            try:
                return _Pipe(
                    apertype, zeros, read_polygon(*run.read_file(file_of_apertype(run, apertype)))
                )
            except FileError as error:
                text = f"the apertype of '{name}' is no known shape, and madmatch {error.text}"
                raise DeckError(text, hint=Suggestion(apertype, _SHAPES)) from None
        pipe = _standard_pipe(apertype, sizes)
        if pipe.vertices is None and any(sizes):
            text = f"the aperture of '{name}' makes no {apertype}, so it does not limit the beam"
            run.warn(text, routine=True)
        is_cut = apertype in _CUT_ELLIPSES
        if is_cut and pipe.vertices is not None and (pipe.vertices - sizes[:2]).max() > 1e-9:
            text = f"as in MAD-X, the {apertype} of '{name}' is drawn beyond its rectangle"
            run.warn(f"{text}, so its n1 may be too large", routine=True)
        return pipe
