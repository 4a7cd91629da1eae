"""One argument of a command, and the ways in which its value can be read."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

from madmatch.autodiff.dual import Number
from madmatch.errors import DeckError, ParseError
from madmatch.expressions.cell import Cell, Value
from madmatch.interpreter.context import Context
from madmatch.interpreter.lookups import whole_number
from madmatch.interpreter.scope import Deferred, Scope, shared_formula
from madmatch.lattice.sequence import Place, Range
from madmatch.source import Position
from madmatch.syntax import ast, parser
from madmatch.syntax.ast import Phrase
from madmatch.syntax.grammar import Rejected, grammar
from madmatch.syntax.reader import Statement, fragment

T = TypeVar("T")
_TRUTH = {"true": True, ".true.": True, "false": False, ".false.": False}


DECIMAL_COMMA = "a comma separates attributes; write decimals with a point, and no thousands mark"


class Argument:
    """One argument of a statement: `name operator phrase`, or a phrase with no name."""

    __slots__ = ("name", "operator", "phrase", "run", "statement")

    def __init__(
        self,
        run: Context,
        statement: Statement,
        phrase: Phrase,
        name: str = "",
        operator: str = "",
    ) -> None:
        self.run, self.statement, self.phrase = run, statement, phrase
        self.name, self.operator = name, operator

    @classmethod
    def of(cls, run: Context, statement: Statement, argument: ast.Argument) -> Argument:
        if argument.name is None:
            return cls(run, statement, argument.value)
        name, operator = statement.tokens[argument.name : argument.name + 2]
        return cls(run, statement, argument.value, name, ":=" if operator[0] == ":" else operator)

    @property
    def position(self) -> Position:
        return self.statement.position(self.phrase.start, self.phrase.stop)

    @property
    def name_position(self) -> Position:
        """The place of the attribute's name, or of the phrase if it has no name."""
        return self.statement.position(self.phrase.start - 2) if self.name else self.position

    @property
    def tokens(self) -> list[str]:
        return self.statement.tokens[self.phrase.start : self.phrase.stop]

    @property
    def written(self) -> str:
        """The phrase with its blanks."""
        source, offset, length = self.position
        return source.text[offset : offset + length]

    def decimal_comma(self) -> str | None:
        """Return text such as `energy=6,500`, if this phrase is the digits after its comma."""
        tokens, start = self.statement.tokens, self.phrase.start
        if start < 2 or not (tokens[start][0].isdigit() and tokens[start - 2].isdigit()):
            return None
        source, first, _ = self.statement.position(start - 2)
        _, offset, length = self.position
        if source.text[first:offset] != f"{tokens[start - 2]},":
            return None
        name = start - 4 - (tokens[start - 3] == "-")
        return source.text[self.statement.position(max(name, 0)).offset : offset + length]

    def part(self, phrase: Phrase) -> Argument:
        return Argument(self.run, self.statement, phrase, self.name, self.operator)

    def unquoted(self) -> Argument:
        """Return the argument as if its quotes were not there."""
        if not any(token[0] in "\"'" for token in self.tokens):
            return self
        statement, phrase = fragment(self.text().lower(), self.position)
        if not phrase.shape:
            raise DeckError("this must not be empty", self.position)
        return Argument(self.run, statement, phrase, self.name, self.operator)

    def parsed(self, rule: Callable[[Phrase], T]) -> T:
        try:
            return rule(self.phrase)
        except Rejected as rejected:
            raise self.statement.unexpected(rejected.slot, self.phrase.stop) from None

    def evaluate(self) -> Number:
        return Scope(self.run, self.statement).evaluate(self.phrase)

    def number(self) -> float:
        return float(self.evaluate())

    def integer(self) -> int:
        value = self.number()
        if not math.isfinite(value):
            raise DeckError(f"{self.name} must be a whole number, not {value}", self.position)
        return int(value)

    def live(self) -> Cell:
        """Return the phrase as a deferred expression, whatever the operator."""
        return Cell(self.name, formula=Deferred(self.run, self.statement, self.phrase))

    def value(self) -> Value:
        """Return a deferred expression after `:=`, and otherwise a number."""
        return (
            shared_formula(self.run, self.statement, self.phrase)
            if self.operator == ":="
            else self.number()
        )

    def entries(self, gaps: bool = False) -> list[Argument]:
        """Split `{a, b, …}`; any other phrase is one entry. `gaps` keeps the empty ones."""
        if self.statement.tokens[self.phrase.start] != "{":
            return [self]
        return [self.part(entry) for entry in self.parsed(parser.array) if gaps or entry.shape]

    def flag(self) -> tuple[str, bool]:
        """Read `name`, `-name` or `name=true` as a name and a truth value."""
        if not self.name:
            text = self.statement.text(self.phrase)
            return text.lstrip("+-"), not text.startswith("-")
        text = self.text().lower()
        return self.name, _TRUTH[text] if text in _TRUTH else bool(self.number())

    def text(self) -> str:
        """Return the text without quotes. What was not quoted is in lower case."""
        return "".join(
            token[1:-1] if token[0] in "\"'" and len(token) > 1 else token for token in self.tokens
        )

    def file_name(self) -> str:
        """Read a file name. As in MAD-X, a backslash separates folders on every system."""
        self._require_one_word()
        return self.text().replace("\\", "/")

    def words(self) -> list[str]:
        """Read a list of names, in which blanks may stand for commas."""
        names: list[str] = []
        for entry in self.entries():
            is_spaced = set(map(grammar().terminal, entry.phrase.shape)) <= {"NAME", "STRING"}
            names += (t.strip("\"'").lower() for t in entry.tokens) if is_spaced else [entry.word()]
        return names

    def word(self) -> str:
        self._require_one_word()
        return self.text().lower()

    def _require_one_word(self) -> None:
        """Two names in a row mean that a comma or a semicolon is missing."""
        terminals = list(map(grammar().terminal, self.phrase.shape))
        for index in range(1, len(terminals)):
            if terminals[index] == "NAME" and terminals[index - 1] in ("NAME", "STRING"):
                raise self.statement.unexpected(self.phrase.start + index)

    def range(self) -> Range:
        """Read a range. Text that is no range gives a place that no sequence has."""
        given = self.unquoted()
        tokens = given.statement.tokens
        try:
            nodes = given.parsed(parser.places)
        except ParseError:
            given._require_one_word()
            return Range(Place(given.text()), Place(given.text()))
        if len(nodes) > 2 or given.tokens[-1] == "/":
            self.run.warn("a range is one place, or two with a '/' between", self.position)
        places = [
            Place(
                "#" * node.numbered + tokens[node.name],
                1 if node.occurrence is None else whole_number(tokens[node.occurrence]),
            )
            for node in nodes[:2]
        ]
        return Range(places[0], places[-1])

    def place(self) -> Place:
        return self.range().first
