"""All that a match and its macros can change in a run, so that it can be put back."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from copy import copy, deepcopy
from typing import Any, NamedTuple

from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.beam import Beam
from madmatch.modules.twiss.compute import TwissState
from madmatch.modules.twiss.tables import TwissTable
from madmatch.state.changes import Changes

_MOST_ROWS_KEPT = 2000
_ABSENT = object()


class _Store(NamedTuple):
    """A dictionary of the run."""

    entries: dict[Any, Any]
    detach: Callable[[Any], Any] = lambda value: value  # from later changes
    keys: tuple[str, ...] | None = None  # if not all
    keeps_new: bool = False  # to define something is no change


def _stores(run: Interpreter) -> list[_Store]:
    machine, twiss = run.machine, run.state(TwissState)
    unchanging: list[dict[Any, Any]] = [  # in that a value is replaced, and never changed
        *(run.withheld_tables, run.options, run.last_match, twiss.awaited, twiss.orbits),
        *(machine.in_use, machine.directions, machine.alignment_errors),
    ]
    return [
        _Store(run.tables, lambda table: table.snapshot()),
        _Store(machine.beams, Beam.copy),
        _Store(machine.beamlines, keeps_new=True),
        *(_Store(each, copy) for each in (run.beta_blocks, run.selections)),
        *map(_Store, unchanging),
        _Store(vars(machine), keys=("current", "rbarc")),
        _Store(vars(twiss), keys=("guess",)),
        _Store(vars(run), keys=("title", "formats", "echo_file")),
        _Store(vars(run), deepcopy, keys=("random",)),
    ]


class Checkpoint(Changes):
    """Adds tables, beams, selections, options and the like to the numbers."""

    def __init__(self, run: Interpreter) -> None:
        self._entries_before: dict[tuple[int, Hashable], object] = {}
        self._entries: dict[tuple[int, Hashable], object] | None = None
        self.lacks_tables = False
        super().__init__(run)

    def _read(self) -> Iterator[tuple[tuple[int, Hashable], object]]:
        for index, (entries, detach, keys, _) in enumerate(_stores(self._run)):
            for key in keys or entries:
                yield (index, key), detach(entries[key])

    def resume(self) -> None:
        super().resume()
        self._entries = dict(self._read())

    def pause(self) -> None:
        super().pause()
        if self._entries is None:
            return
        before, now, self._entries = self._entries, dict(self._read()), None
        for key in before.keys() | now.keys():
            if (value := before.get(key, _ABSENT)) != now.get(key, _ABSENT):
                self._entries_before.setdefault(key, value)

    def release_large_tables(self) -> None:
        """For an older match, whose copy would only hold memory."""
        for key, value in list(self._entries_before.items()):
            if isinstance(value, TwissTable) and value.size > _MOST_ROWS_KEPT:
                self.lacks_tables = True
                self._entries_before[key] = self._entries_before[key[0], "summ"] = _ABSENT

    def undo(self) -> None:
        super().undo()
        stores, machine = _stores(self._run), self._run.machine
        for (index, key), value in self._entries_before.items():
            entries, _, _, keeps_new = stores[index]
            if value is not _ABSENT:
                entries[key] = value
            elif not keeps_new:
                entries.pop(key, None)
            if entries is machine.beamlines:
                machine.geometry_changed()
