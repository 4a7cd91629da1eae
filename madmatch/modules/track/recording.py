"""The coordinates that a run records turn by turn. A long record goes to a temporary file."""

from __future__ import annotations

import math
import shutil
import tempfile
import weakref
from typing import IO

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.files import explained
from madmatch.physics.maps import Array
from madmatch.physics.tracking.engine import Records

_MOST_IN_MEMORY = 32e6  # bytes


class Recording:
    def __init__(self, turns: int, places: int, particles: int) -> None:
        """Raises `DeckError` if there is no room for so many recorded turns."""
        self.turns: list[int] = []
        self._shape = places, particles, 6
        self._kept: list[Array] = []
        self._file: IO[bytes] | None = None
        size = 8.0 * turns * math.prod(self._shape)
        if size <= _MOST_IN_MEMORY:
            return
        with explained("keep the record in", tempfile.gettempdir()):
            if size > (free := shutil.disk_usage(tempfile.gettempdir()).free):
                text = f"this record takes {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} are free"
                raise DeckError(text, hint="record fewer with ffile=…, or set TMPDIR")
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, records: Records) -> None:
        if self._file is None:
            self._kept.append(records.points)
        else:
            with explained("keep the record in", tempfile.gettempdir()):
                self._file.write(records.points.tobytes())
                self._file.flush()
        self.turns += records.turns.tolist()

    def read(self, *index: int | slice) -> Array:
        """Copy a part of the array (turns, places, particles, 6)."""
        if self._file is not None and self.turns:
            # Mapped anew each time, so that what has been read does not stay in memory.
            shape = len(self.turns), *self._shape
            return np.array(np.memmap(self._file, float, "r", shape=shape)[index])
        if len(self._kept) != 1:
            self._kept = [np.concatenate([np.zeros((0, *self._shape)), *self._kept])]
        return self._kept[0][index].copy()
