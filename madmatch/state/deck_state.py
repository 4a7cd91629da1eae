"""Everything that the statements of a deck have defined so far."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy, deepcopy
from pathlib import Path
from typing import Any, TypeVar

from madmatch.errors import DeckError, SkippedResult, Suggestion
from madmatch.expressions.cell import Record
from madmatch.expressions.random_numbers import RandomNumbers
from madmatch.expressions.variables import Variables
from madmatch.lattice.beam import Beam
from madmatch.lattice.machine import Machine
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Sequence
from madmatch.state.checkpoint import Checkpoint, Store
from madmatch.syntax.macros import Macro
from madmatch.tables.formats import Formats
from madmatch.tables.table import Table

DEFAULT_OPTIONS = {
    "warn": True,
    "echo": True,
    "twiss_print": True,
    "sympl": True,
    "thin_foc": True,
    "thin_cf": False,
    "bborbit": False,
    "bb_ultra_relati": False,
    "threader": False,
    "update_from_parent": False,
    "plot": True,
    "finite_differences": False,
    "rescue": True,
}


class ModuleState:
    """What one of MAD-X's modules keeps between statements."""

    def stores(self) -> list[Store]:
        """List the parts that a checkpoint restores. By default that is every attribute."""
        return [Store(vars(self), copy)]


class LastingState(ModuleState):
    """A module's record or cache, which a checkpoint leaves alone."""

    def stores(self) -> list[Store]:
        return []


S = TypeVar("S", bound=ModuleState)


class DeckState:
    def __init__(self) -> None:
        self.variables = Variables()
        self.machine = Machine()
        self.open_sequence: Sequence | None = None  # until its `endsequence`
        self.macros: dict[str, Macro] = {}
        self.beta_blocks: dict[str, Record] = {}
        self.last_match = Record(stop=0.0)  # what `match->…` reads
        self.tables: dict[str, Table] = {}
        self.withheld_tables: dict[str, str] = {}  # and the skipped command that would make each
        self.selections: dict[str, list[Selection]] = {}
        self.options = dict(DEFAULT_OPTIONS)
        self.title = "no-title"
        self.formats = Formats()
        self.random = RandomNumbers()
        self.echo_file: Path | None = None
        self._modules: dict[type, Any] = {}
        self._new_stores: dict[int, Store] = {}  # of the modules, as they were first

    def of(self, module: type[S]) -> S:
        """Return this deck's one instance of a module's state, and create it on first use."""
        state: S | None = self._modules.get(module)
        if state is None:
            state = self._modules[module] = module()
            self._new_stores |= {id(store.entries): store.frozen() for store in state.stores()}
        return state

    def table(self, name: str, missing: type[DeckError] = DeckError) -> Table:
        if name in self.withheld_tables:
            raise SkippedResult(f"table '{name}'", self.withheld_tables[name])
        if name not in self.tables:
            raise missing(f"there is no table '{name}'", hint=Suggestion(name, self.tables))
        return self.tables[name]

    def checkpoint(self) -> Checkpoint:
        """Start to record changes, until the checkpoint is paused or restored."""
        return Checkpoint(self.variables, self.machine, self._stores, self._new_stores)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Take back the changes that the checkpoint has recorded, and no later ones."""
        checkpoint.take_back()

    def _stores(self) -> Iterator[Store]:
        machine = self.machine
        replaced_whole: list[dict[Any, Any]] = [
            *(self.withheld_tables, self.options, self.last_match),
            *(machine.in_use, machine.directions, machine.errors),
        ]
        yield from map(Store, replaced_whole)
        yield Store(self.tables, lambda table: table.snapshot())
        yield Store(self.beta_blocks, copy)
        yield Store(self.selections, copy)
        yield Store(machine.beams, Beam.copy)
        yield Store(machine.beamlines, keeps_new=True)
        yield Store(vars(machine), keys=("current", "rbarc"))
        yield Store(vars(self), deepcopy, keys=("title", "formats", "echo_file", "random"))
        for module in self._modules.values():
            yield from module.stores()
