"""The files of numbers that describe apertures, halos and the axes of magnets."""

from __future__ import annotations

import glob
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import FileError
from madmatch.physics import aperture as physics
from madmatch.physics.maps import Array
from madmatch.source import Position, Source

_COMMENT = re.compile("!|//|#")


class _Line(NamedTuple):
    """A line of a file of numbers."""

    words: list[str]
    position: Position

    def numbers(self, *names: str) -> list[float]:
        try:
            numbers = [float(word) for word in self.words]
        except ValueError:
            numbers = []
        if len(numbers) != len(names) or not all(map(math.isfinite, numbers)):
            text = f"this line must have {len(names)} numbers: {', '.join(names)}"
            raise DeckError(text, self.position)
        return numbers


def number_lines(name: str, text: str) -> Iterator[_Line]:
    source = Source(name, text, text)
    for line in re.finditer(".+", text):
        if words := _COMMENT.split(line[0])[0].lower().split():
            yield _Line(words, Position(source, line.start()))


def read_polygon(name: str, text: str) -> Array:
    vertices = np.array([line.numbers("x", "y") for line in number_lines(name, text)]).reshape(
        -1, 2
    )
    if not physics.has_area(vertices):
        raise DeckError(f"the points in '{name}' enclose no area", hint="give one x and y a line")
    return vertices


def file_of_apertype(run: Interpreter, name: str) -> str:
    """The file that an apertype stands for, which an element keeps in lower case."""
    pattern = "".join(f"[{c}{c.upper()}]" if c.isalpha() else glob.escape(c) for c in name)
    found = glob.glob(pattern, root_dir=run.files.folder)
    return name if name in found else min(found, default=name)


def optional_file(run: Interpreter, name: str | None) -> tuple[str, str] | None:
    try:
        return run.read_file(name) if name else None
    except FileError as error:
        run.warn(f"{error.text}; as in MAD-X, aperture goes on without it")
        return None
