"""Decks, run from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from madmatch.api.model import Result, public_result
from madmatch.api.optics import Varied, listed_variables, match_optics
from madmatch.api.output import Streams
from madmatch.api.table import Table, stored
from madmatch.api.targets import Target, Wanted, listed_targets
from madmatch.api.tracking import Tracks, track_array
from madmatch.errors import DeckError, Suggestion
from madmatch.interpreter import executor as interpreter
from madmatch.interpreter.assignments import attribute_target
from madmatch.interpreter.files import Files
from madmatch.interpreter.lint import set_names, unset_names
from madmatch.interpreter.scope import Deferred, evaluate_text, shared_formula
from madmatch.matching import result
from madmatch.modules import COMMANDS
from madmatch.modules.match.commands import finished_matches
from madmatch.source import Position, Source, clean, plain_lines
from madmatch.syntax.ast import Phrase
from madmatch.syntax.grammar import is_name
from madmatch.syntax.reader import Statement, fragment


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
        self._output = Streams(quiet)
        files = Files(Path(folder or "").absolute(), safe)
        self._run = interpreter.Interpreter(COMMANDS, self._output, strict, files)

    def run(self, text: str, name: str = "<text>") -> None:
        """Run statements. A block, such as a match, may go on in the next call."""
        with self._run.deferring_interrupts():
            self._run.run(plain_lines(text), name, whole=False)
            self._run.allow_interrupt()

    def call(self, file: str | os.PathLike[str]) -> None:
        """Run a file."""
        name, text = self._run.files.read(os.fspath(file))
        self.run(text, name)

    def evaluate(self, expression: str) -> float:
        """Return the value of an expression, such as `"table(summ, q1)"` or `"qf->k1"`."""
        return self._evaluate(expression, warn=True)

    def _located(self, what: str) -> AbstractContextManager[None]:
        """Give a place to the messages of formulas that Python reads."""
        return self._run.located_at(Position(Source("<Python>", what, what), 0, len(what)))

    def _evaluate(self, expression: str, warn: bool) -> float:
        where = Position(Source.of("<expression>", expression), 0)
        run = self._run
        with run.located_at(where):
            statement, phrase = fragment(clean(expression), where)
            if phrase.shape and warn:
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
        self._run.add_table(stored(name.lower(), "user", arrays))

    def match(
        self,
        vary: Varied,
        targets: Target | Iterable[Target] | Mapping[str, Wanted],
        *,
        sequence: str | Sequence[str] | None = None,
        range: str | tuple[str, str] | None = None,
        initial: str | Mapping[str, float] | None = None,
        deltap: float = 0.0,
        chrom: bool = False,
        vlength: bool = False,
        method: str = "lmdif",
        **settings: Any,
    ) -> Result:
        """Change variables until the optics meet the targets, and leave them at the best point.

        `vary` has names or `Variable`s, or maps names to limits `(min, max)`. The optics are
        periodic, unless `initial` gives values such as `betx` or names a beta0 block. `method` is
        one of MAD-X's or of `optimize`, and `settings` are its attributes. Raises `InvalidProblem`.
        """
        problem = listed_variables(vary), listed_targets(targets)
        flags = {"deltap": deltap, "chrom": chrom, "vlength": vlength}
        with self._run.deferring_interrupts(), self._located("match"):
            return match_optics(
                self._run, *problem, sequence, range, initial, flags, method, settings
            )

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
        """The result of each match so far."""
        return [
            public_result(record, undo=partial(self._set_initial, record))
            for record in finished_matches(self._run)
        ]

    def _set_initial(self, record: result.Result) -> None:
        for row in record.variables:
            self.define(row.variable.name, row.initial)

    @property
    def warnings(self) -> list[str]:
        """The warnings so far, each with its place."""
        return list(self._output.warnings)
