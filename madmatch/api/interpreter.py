"""Decks, run from Python."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from madmatch.api.model import Result, public_result
from madmatch.api.tracking import Tracks, track_array
from madmatch.errors import DeckError, Message, Suggestion
from madmatch.interpreter import executor as interpreter
from madmatch.interpreter.assignments import attribute_target
from madmatch.interpreter.files import Files
from madmatch.interpreter.lint import set_names, unset_names
from madmatch.interpreter.output import StyledLine
from madmatch.interpreter.scope import Deferred, evaluate_text, shared_formula
from madmatch.modules import COMMANDS, finished_matches
from madmatch.report.terminal import Terminal
from madmatch.source import Position, Source, clean, plain_lines
from madmatch.syntax.ast import Phrase
from madmatch.syntax.grammar import is_name
from madmatch.syntax.reader import Statement, fragment
from madmatch.tables import table as tables

if TYPE_CHECKING:
    import pandas


class Table(Mapping[str, NDArray[Any]]):
    """Columns by name, each a new array. A column is computed when it is first read."""

    def __init__(self, source: tables.Table) -> None:
        self._source = source.snapshot()

    @property
    def header(self) -> dict[str, float | str]:
        with np.errstate(all="ignore"):
            return dict(self._source.header)

    def __getitem__(self, name: str) -> NDArray[Any]:
        source, name = self._source, name.lower()
        with np.errstate(all="ignore"):
            values = None if name in source.unsupported else source.column(name)
        if values is None:
            raise KeyError(name)
        return np.array(values, str if isinstance(values, list) else float)

    def __reduce__(self) -> tuple[type[Table], tuple[tables.Table]]:
        """Pickle the numbers, and not the machine that they came from."""
        source = self._source
        columns = {name: self[name] for name in (*source.columns, *source.hidden_columns)}
        return Table, (_stored(source.name, source.type, columns, self.header, source.columns),)

    def __iter__(self) -> Iterator[str]:
        return iter(self._source.columns)

    def __len__(self) -> int:
        return len(self._source.columns)

    def __repr__(self) -> str:
        return f"<Table '{self._source.name}': {self._source.size} rows, {len(self)} columns>"

    def to_frame(self, columns: Iterable[str] | None = None) -> pandas.DataFrame:
        """Return a pandas data frame of all or the named columns, with the header in `attrs`."""
        try:
            import pandas
        except ImportError:
            raise ImportError("a data frame needs pandas: pip install pandas") from None
        frame = pandas.DataFrame({name: self[name] for name in columns or self})
        frame.attrs.update(self.header.items())
        return frame


def _stored(
    name: str,
    table_type: str,
    arrays: Mapping[str, NDArray[Any]],
    header: tables.Header | None = None,
    order: Iterable[str] | None = None,
) -> tables.StoredTable:
    numbers = {k: a.astype(float).tolist() for k, a in arrays.items() if a.dtype.kind in "biuf"}
    texts = {k: a.astype(str).tolist() for k, a in arrays.items() if k not in numbers}
    return tables.StoredTable(name, table_type, numbers, texts, list(order or arrays), header)


class _Output:
    """Output that looks up the streams each time, since notebooks and tests replace them."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._streams = sys.stdout, sys.stderr
        self._last = Terminal(*self._streams, quiet)
        self.warnings: list[str] = []

    def _terminal(self) -> Terminal:
        if self._streams != (sys.stdout, sys.stderr):
            self._streams = sys.stdout, sys.stderr
            self._last = Terminal(*self._streams, self._quiet)
        return self._last

    def show(self, lines: Iterable[StyledLine]) -> None:
        self._terminal().show(lines)

    def show_live(self, text: str) -> None:
        self._terminal().show_live(text)

    def print(self, text: str) -> None:
        self._terminal().print(text)

    def report(self, lines: Iterable[StyledLine]) -> None:
        self._terminal().report(lines)

    def warn(self, message: Message) -> None:
        self.warnings.append(str(message))
        self._terminal().warn(message)

    def flush(self) -> None:
        self._terminal().flush()


class Interpreter:
    """One machine with its variables, tables and matches. `deck["k"]` reads or sets a variable.

    `quiet`, `strict` and `safe` are the command line's options. Paths count from `folder`, by
    default the present one. A fault raises `DeckError`, and what ran before it stays in force.
    With `check_names`, to read or set a name that does not exist is a `KeyError`, and only
    `define` makes a new variable.
    """

    def __init__(
        self,
        *,
        folder: str | os.PathLike[str] | None = None,
        quiet: bool = False,
        strict: bool = False,
        safe: bool = False,
        check_names: bool = False,
    ) -> None:
        self._check_names = check_names
        self._output = _Output(quiet)
        files = Files(Path(folder or "").absolute(), safe)
        self._run = interpreter.Interpreter(COMMANDS, self._output, strict, files)

    def run(self, text: str, name: str = "<text>") -> None:
        """Run statements. A block, such as a match, may go on in the next call."""
        self._run.run(plain_lines(text), name, whole=False)

    def call(self, file: str | os.PathLike[str]) -> None:
        """Run a file."""
        name, text = self._run.files.read(os.fspath(file))
        self.run(text, name)

    def evaluate(self, expression: str) -> float:
        """Return the value of an expression, such as `"table(summ, q1)"` or `"qf->k1"`."""
        where = Position(Source.of("<expression>", expression), 0)
        run = self._run
        with run.located_at(where):
            statement, phrase = fragment(clean(expression), where)
            if phrase.shape:
                self._check_variables(statement, phrase)
            run.mode.missing_raises = self._check_names
            try:
                return evaluate_text(run, clean(expression), where)
            finally:
                run.mode.missing_raises = False

    def _check_variables(self, statement: Statement, phrase: Phrase) -> None:
        for name, position in unset_names(self._run, statement, phrase, through_formulas=False):
            if self._check_names:
                raise KeyError(name)
            if (
                not self._run.diagnostics.strict
            ):  # where a warning would end a program that runs today
                hint = Suggestion(name, set_names(self._run))
                self._run.warn(f"'{name}' is not set, so it is 0", position, hint)

    def __getitem__(self, name: str) -> float:
        """Read a variable or `element->attribute`. An unset name is a `KeyError`, not 0."""
        if name not in self and "->" not in name:
            raise KeyError(name)
        return self.evaluate(name)

    def __setitem__(self, name: str, value: float | str) -> None:
        """Set a name to a number, or to the text of a formula as after `:=`."""
        if self._check_names and "->" not in name and name not in self:
            raise KeyError(name)
        self.define(name, value)

    def define(self, name: str, value: float | str) -> None:
        """Set a name as `deck[name] = value` does, but allow a new one even with `check_names`."""
        owner, arrow, attribute = name.lower().partition("->")
        if not all(map(is_name, [owner, attribute] if arrow else [owner])):
            raise DeckError(f"'{name}' is neither a variable nor element->attribute")
        where = Position(Source.of("<assignment>", name), 0, len(name))
        with self._run.located_at(where):
            if owner in self._run.state.variables.constants and not arrow:
                raise DeckError(f"'{owner}' is a constant")
            if isinstance(value, str):
                self._define(owner, attribute, value)
            elif arrow:
                attribute_target(self._run, owner, attribute).set(float(value))
            else:
                self._run.state.variables[owner].set(float(value))

    def _define(self, owner: str, attribute: str, text: str) -> None:
        run = self._run
        statement, phrase = fragment(clean(text), Position(Source.of("<formula>", text), 0))
        if not phrase.shape:
            raise DeckError("the formula is empty")
        if not attribute:
            run.state.variables[owner].define(Deferred(run, statement, phrase))
            return
        attribute_target(run, owner, attribute)  # which checks both names
        if owner not in run.state.machine.elements or attribute == "at":
            raise DeckError(f"'{owner}->{attribute}' takes only a number here")
        formula = shared_formula(run, statement, phrase)
        run.state.machine.update(run.state.machine.elements[owner], {attribute: formula})

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._run.state.variables

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._run.state.variables))

    def table(self, name: str) -> Table:
        """Return a snapshot of a table, which later statements do not change."""
        return Table(self._run.state.table(name.lower()))

    def set_table(self, name: str, columns: Mapping[str, ArrayLike]) -> None:
        """Make a table that the deck can read, from columns of numbers or of text."""
        arrays = {key.lower(): np.asarray(values) for key, values in columns.items()}
        shapes = {array.shape for array in arrays.values()}
        if len(shapes) != 1 or len(shapes.pop()) != 1:
            raise ValueError("a table needs one-dimensional columns of one length")
        self._run.add_table(_stored(name.lower(), "user", arrays))

    def track(
        self,
        particles: ArrayLike,
        turns: int = 1,
        *,
        every: int = 0,
        onepass: bool = True,
        aperture: bool = False,
    ) -> Tracks:
        """Track an array of rows x, px, y, py, t, pt through the sequence in use.

        Every `every`-th turn is kept. `onepass` and `aperture` are those of the command `track`.
        """
        with self._run.located_at(Position(Source.of("<track>", "track"), 0)):
            return track_array(self._run, particles, turns, every, onepass, aperture)

    @property
    def matches(self) -> list[Result]:
        """The result of each `endmatch` so far."""
        return list(map(public_result, finished_matches(self._run)))

    @property
    def warnings(self) -> list[str]:
        """The warnings so far, each with its place."""
        return list(self._output.warnings)
