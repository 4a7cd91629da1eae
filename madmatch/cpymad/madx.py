"""The class `Madx`, and the other names of `cpymad.madx`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from madmatch.api.interpreter import Interpreter
from madmatch.cpymad import util
from madmatch.cpymad.attributes import default_parameters
from madmatch.cpymad.commands import DEFAULT_BEAM, Command, beam_of, declared_command, options_of
from madmatch.cpymad.elements import ArrayAttribute, Element, GlobalElementList
from madmatch.cpymad.mappings import AttrDict, View
from madmatch.cpymad.sequences import ElementList, ExpandedElementList, Sequence, SequenceMap
from madmatch.cpymad.session import CommandLog, MadxError, Session, TwissFailed
from madmatch.cpymad.tables import Table
from madmatch.cpymad.variables import VarList, VarParamList
from madmatch.errors import ParseError
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.modules.twiss.compute import TwissState

__all__ = [
    "ArrayAttribute",
    "AttrDict",
    "BaseTypeMap",
    "Command",
    "CommandLog",
    "CommandMap",
    "Element",
    "ElementList",
    "ExpandedElementList",
    "GlobalElementList",
    "Madx",
    "MadxError",
    "Metadata",
    "Sequence",
    "SequenceMap",
    "Table",
    "TableMap",
    "TwissFailed",
    "VarList",
    "VarParamList",
    "Version",
    "metadata",
]


class Version:
    """A release of MAD-X."""

    def __init__(self, release: str, date: str) -> None:
        self.release, self.date = release, date
        self.info = tuple(map(int, release.split(".")))

    def __repr__(self) -> str:
        return f"MAD-X {self.release} ({self.date})"


_FOLLOWED = Version("5.09.03", "2024.04.25")


class Metadata:
    """The program whose numbers madmatch gives."""

    __title__, __version__ = "MAD-X", _FOLLOWED.release


metadata = Metadata()


class CommandMap(View[Command]):
    """The commands and the element types, by name."""


class BaseTypeMap(View[Element]):
    """The element types, by name."""


class TableMap(View[Table]):
    """The tables, by name."""


class Madx(Session):
    """cpymad's `Madx`, on an interpreter in this process. Any command is also a method.

    `stdout` and `stderr` take False, a file, a descriptor, or a function of bytes. `command_log`
    is a file, its name or a function, and `history` a list; both get each input. `cwd` is the
    first working folder. `deck` is the `madmatch.Interpreter` to work on, by default a new one.
    """

    def __init__(
        self,
        libmadx: None = None,
        command_log: Any = None,
        stdout: Any = None,
        history: list[str] | None = None,
        prompt: str | None = None,
        *,
        stderr: Any = None,
        cwd: str | os.PathLike[str] | None = None,
        deck: Interpreter | None = None,
        **process_settings: Any,
    ) -> None:
        if libmadx is not None:
            raise TypeError("madmatch has no libmadx; to share an interpreter, pass deck=")
        if unknown := process_settings.keys() - {"stdin", "bufsize", "close_fds", "lock"}:
            raise TypeError(f"madmatch starts no process, so it takes no {min(unknown)}=")
        if cwd is not None:
            os.stat(os.path.join(cwd, os.curdir))
        super().__init__(Interpreter() if deck is None else deck, command_log, history, prompt)
        if cwd is not None:
            self._run.files.change_folder(os.path.abspath(cwd))
        self._redirect(stdout, stderr)
        self.globals = VarList(self)
        self.elements = GlobalElementList(self)
        self.base_types = BaseTypeMap("base type", lambda: ELEMENT_TYPES, self.elements.__getitem__)
        self.sequence = SequenceMap(self)
        self.beams = View("beam", self._beam_names, self._beam)
        self.table = TableMap(
            "table", lambda: self._run.state.tables, lambda name: Table(name, self)
        )
        names = dict.fromkeys((*self._run.commands, *ELEMENT_TYPES))
        self.command = CommandMap("command", lambda: names, self._command)

    def _command(self, name: str) -> Command:
        if name in ELEMENT_TYPES:
            return Command(self, name, lambda: default_parameters(ELEMENT_TYPES[name]))
        return options_of(self) if name == "option" else declared_command(self, name)

    def _beam_names(self) -> list[str]:
        return [DEFAULT_BEAM, *filter(None, self._run.state.machine.beams)]

    def _beam(self, name: str) -> Command:
        return beam_of(self, None if name == DEFAULT_BEAM else name)

    def __getattr__(self, name: str) -> Command:
        if name.startswith("_") or "command" not in vars(self):
            raise AttributeError(name)
        try:
            return getattr(self.command, name)  # type: ignore[no-any-return]
        except AttributeError:
            raise AttributeError(f"there is no attribute or command {name!r}") from None

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.command})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.quit()

    @property
    def version(self) -> Version:
        """The release of MAD-X whose numbers madmatch gives."""
        return _FOLLOWED

    @property
    def options(self) -> Command:
        return options_of(self)

    @property
    def beam(self) -> Command:
        """The default beam, which is also the `beam` command."""
        return beam_of(self, None)

    def verbose(self, switch: bool = True) -> None:
        self.command.option(echo=switch, warn=switch, info=switch)

    def eval(self, expr: Any) -> Any:
        """Return the value of an expression, or of each in a list. A number stays as it is."""
        if isinstance(expr, Real):
            return expr
        if not isinstance(expr, str):
            return [self.eval(each) for each in expr]
        with self._reading(expr):
            try:
                return self.deck._evaluate(expr, warn=False)
            except ParseError as error:
                raise ValueError(str(error)) from None

    def expr_vars(self, expr: Any) -> list[str]:
        """List the variables in an expression that exist and are not constants."""
        if not isinstance(expr, str):
            return []
        variables = self._run.state.variables
        return [
            name
            for name in sorted(util.expr_symbols(expr))
            if name.lower() in variables and name.lower() not in variables.constants
        ]

    def chdir(self, dir: str | os.PathLike[str]) -> util.ChangeDirectory:
        """Change the deck's folder, and not Python's. A `with` block changes it back."""
        return util.ChangeDirectory(
            dir, lambda path: self.command.chdir(dir=path), lambda: str(self._run.files.folder)
        )

    def call(self, file: str | os.PathLike[str], chdir: bool = False) -> None:
        """Run a file; with `chdir`, in its own folder."""
        folder, name = os.path.split(file) if chdir else ("", file)
        with self.chdir(folder):
            self.command.call(file=name)

    def use(self, sequence: str | None = None, range: Any = None, **kwargs: Any) -> None:
        self.command.use(sequence=sequence, range=range, **kwargs)

    def twiss(self, **kwargs: Any) -> Table:
        """Run `twiss` and return its table, or raise `TwissFailed`."""
        return self._tabulated("twiss", kwargs)

    def survey(self, **kwargs: Any) -> Table:
        """Run `survey` and return its table."""
        return self._tabulated("survey", kwargs)

    def _tabulated(self, command: str, attributes: Mapping[str, Any]) -> Table:
        run, name = self._run, attributes.get("table") or command
        skipped = run.diagnostics.skipped
        if not self.command[command](**attributes):
            raise TwissFailed(run.state.of(TwissState).failure)
        if run.diagnostics.skipped is not skipped:  # an older table must not pass for its result
            raise ValueError(f"'{command}' made no table: {run.diagnostics.skip_reason}")
        table = Table(name, self, _check=False)
        table._applied = list(run.state.selections.get(name.lower(), ()))
        return table

    def sectormap(self, elems: Iterable[Any], **kwargs: Any) -> NDArray[np.float64]:
        """Return the map up to each of the places, from the one before, as in `sectortable`."""
        self.command.select(flag="sectormap", clear=True)
        for place in elems:
            self.command.select(flag="sectormap", range=place)
        self.twiss(**{"sectormap": True, "sectorfile": os.devnull, **kwargs})
        return self.sectortable(kwargs.get("sectortable", "sectortable"))

    def sectortable(self, name: str = "sectortable") -> NDArray[np.float64]:
        """Return the sector maps as (N, 7, 7), with the kicks in the last column."""
        table = self.table[name]
        matrices, kicks = table.rmat(slice(None)), table.kvec(slice(None))
        maps = np.tile(np.eye(7), (kicks.shape[1], 1, 1))
        maps[:, :6, :6], maps[:, :6, 6] = np.moveaxis(matrices, -1, 0), kicks.T
        return maps

    def sectortable2(self, name: str = "sectortable") -> NDArray[np.float64]:
        """Return the second-order terms of the sector maps as (N, 6, 6, 6)."""
        return np.moveaxis(self.table[name].tmat(slice(None)), -1, 0)

    def match(
        self,
        constraints: Iterable[Mapping[str, Any]] | None = None,
        vary: Iterable[str] | None = None,
        weight: Mapping[str, Any] | None = None,
        method: tuple[str, Mapping[str, Any]] = ("lmdif", {}),
        knobfile: str | None = None,
        limits: Mapping[str, Mapping[str, Any]] | None = None,
        **kwargs: Any,
    ) -> dict[str, float]:
        """Run a whole match block, and return the values of its variables.

        Each of `constraints` has the attributes of a `constraint`, and `limits` has those of each
        `vary`. The keywords are those of `match`. The full result is `deck.matches[-1]`.
        """
        names = list(() if vary is None else vary)
        steps: list[tuple[str, Mapping[str, Any]]] = [
            ("match", kwargs),
            *([("weight", weight)] if weight else []),
            *(("constraint", each) for each in constraints or ()),
            *(("vary", {"name": name, **(limits or {}).get(name, {})}) for name in names),
            method,
            ("endmatch", {"knobfile": knobfile}),
        ]
        self._send([util.format_command(self.command[name], **given) for name, given in steps])
        return {name: self.eval(name) for name in names}
