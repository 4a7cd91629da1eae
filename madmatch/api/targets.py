"""`Target`, and how targets become the constraints of a match block."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from madmatch.api.lowering import real_array
from madmatch.api.table import Table, place_of
from madmatch.errors import DeckError, Suggestion, hint_text
from madmatch.expressions.cell import current
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Range
from madmatch.matching.problem import Constraint, InvalidProblem, Relation, Vector
from madmatch.modules.match.block import MatchBlock
from madmatch.modules.match.constraint_groups import Goal, Quantity, Sides, TwissConstraints
from madmatch.modules.match.constraints import default_weight
from madmatch.physics.optics.solution import COLUMNS, SUMMARY
from madmatch.syntax.reader import Statement

Wanted: TypeAlias = float | tuple[float | None, float | None]  # a value, or the least and the most


class Target:
    """What `Interpreter.match` has to reach: a value, or limits as a pair `(min, max)`.

    `Target(q1=2.28)` is on the summary. `Target(betx=(None, 20), at="qf[2]")` is at the exit of an
    element, and with `at=(first, last)` at that of each element in the range. In
    `Target(function, 0)` the function gets the twiss `Table`, and gives a number or a vector.

    `tol` is the violation up to which it is met. Without a `sequence` it holds for all.
    """

    def __init__(
        self,
        function: Callable[[Table], ArrayLike | None] | None = None,
        value: Wanted = 0.0,
        /,
        *,
        at: str | tuple[str, str] | None = None,
        weight: float | None = None,
        tol: float | None = None,
        name: str | None = None,
        sequence: str | None = None,
        **quantities: Wanted,
    ) -> None:
        if not (function is None or callable(function)):
            raise InvalidProblem(f"{function!r} is not a function", "write Target(betx=10, at=…)")
        if (function is None) == (not quantities):
            raise InvalidProblem("a target takes either a function or quantities such as q1=2.3")
        if function is not None and at is not None:
            raise InvalidProblem("a function takes no place", "it can read twiss['betx', 'qf']")
        if not (weight is None or _is_number(weight)):
            raise InvalidProblem(f"a weight must be a finite number, not {weight!r}")
        if not (tol is None or (_is_number(tol) and tol >= 0)):
            raise InvalidProblem(f"tol must be a number that is not negative, not {tol!r}")
        self._function, self._span = function, None if at is None else range_of(at)
        self._weight, self._tol, self._name = weight, tol, name
        self._sequence = sequence and sequence.lower()
        own = {getattr(function, "__name__", "function").strip("<>"): value}
        self._bounds = {
            key.lower(): _bounds(key, each) for key, each in (quantities or own).items()
        }
        for key in quantities:
            _check_quantity(key.lower(), is_local=at is not None)

    def __repr__(self) -> str:
        relations = (
            f"{key} {relation} {number:g}"
            for key, bounds in self._bounds.items()
            for relation, number in bounds.items()
        )
        return f"<Target {', '.join(relations)}{f' at {self._span}' if self._span else ''}>"


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def range_of(at: str | tuple[str, str]) -> Range:
    ends = at.split("/") if isinstance(at, str) else at
    is_pair = isinstance(ends, tuple | list) and len(ends) in (1, 2)
    if not (is_pair and all(isinstance(end, str) for end in ends)):
        raise InvalidProblem(f"{at!r} is neither an element nor a pair (first, last)")
    return Range(place_of(ends[0]), place_of(ends[-1]))


def _bounds(name: str, wanted: Any) -> dict[Relation, float]:
    pairs: list[tuple[Relation, Any]] = [("=", wanted)]
    if isinstance(wanted, tuple | list) and len(wanted) == 2:
        pairs = [(">", wanted[0]), ("<", wanted[1])]
    unlimited = ((">", None), ("<", None), (">", -math.inf), ("<", math.inf))
    is_plain = all(number is None or isinstance(number, Real) for _, number in pairs)
    bounds = dict(pair for pair in pairs if not is_plain or pair not in unlimited)
    if not bounds or not all(map(_is_number, bounds.values())):
        raise InvalidProblem(f"{name} needs a finite number or a pair (min, max), not {wanted!r}")
    if bounds.get(">", -math.inf) > bounds.get("<", math.inf):
        raise InvalidProblem(f"the limits of {name} are the wrong way round")
    return {relation: float(number) for relation, number in bounds.items()}


def _check_quantity(name: str, is_local: bool) -> None:
    if name in (COLUMNS if is_local else SUMMARY):
        return
    if name in COLUMNS:
        raise InvalidProblem(f"{name} needs a place", "add at='name' or at=('#s', '#e')")
    if name in SUMMARY:
        raise InvalidProblem(f"{name} belongs to the whole sequence, and takes no place")
    hint = hint_text(Suggestion(name, [*COLUMNS, *SUMMARY]))
    raise InvalidProblem(f"'{name}' is not a quantity of the optics", hint)


class FunctionFailed(Exception):
    """Carries a user's exception past the interpreter, which would blame the deck for it."""


class _FunctionConditions:
    """The constraints on the values of a Python function, whose slopes come from differences."""

    def __init__(
        self,
        run: Interpreter,
        function: Callable[[Table], ArrayLike | None],
        patterns: list[Goal],
    ) -> None:
        self._run, self._function, self._patterns = run, function, patterns
        self._name = patterns[0].constraint.name
        self.size: int | None = None  # until it has given a value

    def goals(self) -> list[Goal]:
        if self.size in (None, 1):
            return self._patterns
        return [
            goal._replace(constraint=goal.constraint._replace(name=f"{self._name}[{index}]"))
            for goal in self._patterns
            for index in range(self.size or 0)
        ]

    def _values(self) -> Vector:
        try:
            found = self._function(Table(self._run.state.tables["twiss"]))
        except (ArithmeticError, RecursionError) as error:
            raise FunctionFailed from error
        if found is None:
            return np.full(self.size or 1, np.nan)
        values = real_array(found, f"'{self._name}'").ravel()
        if self.size not in (None, len(values)) or not len(values):
            text = f"'{self._name}' gave {len(values)} values in place of {self.size or 1}"
            raise InvalidProblem(text, "a vector needs valid optics at the start, and one size")
        self.size = len(values)
        return values

    def read(self, sides: Sides) -> None:
        values, trace = self._values().tolist(), self._run.mode.trace
        if trace is not None:
            loss = trace.loss("a Python function has no exact derivative")
            values = list(map(loss.applied_to, values))
        for goal in self._patterns:
            sides.values.extend(values)
            sides.targets.extend([current(goal.target)] * len(values))


def listed_targets(targets: Target | Mapping[str, Wanted] | Iterable[Target]) -> list[Target]:
    if isinstance(targets, Mapping):
        return [Target(**targets)]
    found = list(targets) if isinstance(targets, Iterable) else [targets]
    if not found or not all(isinstance(each, Target) for each in found):
        raise InvalidProblem("a match needs targets, each a Target")
    return found


def constrain(block: MatchBlock, targets: Iterable[Target], statement: Statement) -> None:
    """Add the targets to a block. Unlike a deck's constraints, none replaces an earlier one."""
    groups = {
        each.request.section.layout.name: each
        for each in block.groups
        if isinstance(each, TwissConstraints)
    }
    functions: list[_FunctionConditions] = []
    for target in targets:
        if target._sequence not in (None, *groups):
            raise InvalidProblem(f"'{target._sequence}' is not a sequence of this match")
        for name in [target._sequence] if target._sequence else groups:
            group, owner = groups[name], name * (len(groups) > 1)
            for quantity, goals in _goals(block, target, group, owner, statement):
                if quantity.name.startswith("synch_"):  # which are 0 without it
                    group.request = group.request._replace(chrom=True)
                if target._function is None:
                    group.optics.setdefault(quantity, []).extend(goals)
                else:
                    functions.append(_FunctionConditions(block.run, target._function, goals))
                    group.conditions.append(functions[-1])
                    # Its table has to hold whatever it may read.
                    group.request = group.request._replace(rmatrix=True)
    if functions:
        block.problem()
        with block.run.mode.muting():
            block.evaluate_afresh()  # which counts the values of vectors
        for each in functions:
            each.size = each.size or 1


def _goals(
    block: MatchBlock, target: Target, group: TwissConstraints, owner: str, statement: Statement
) -> Iterator[tuple[Quantity, list[Goal]]]:
    section, rows = group.request.section, [None]
    if target._span is not None:
        try:
            rows = Selection(target._span).rows(section).tolist()
        except DeckError as error:
            raise InvalidProblem(error.text, hint_text(error.hint)) from None
        if not rows:
            raise InvalidProblem(f"'{target._span}' lies outside the range that is matched")
    for key, bounds in target._bounds.items():
        kind, weight = "expr" if target._function else key, target._weight
        if weight is None:
            weight = default_weight(kind, is_global=target._span is None)
        for row in rows:
            name = target._name or (key if row is None else section.label(row))
            goals = [
                Goal(Constraint(name, kind, each, weight, target._tol, owner=owner), to, statement)
                for each, to in bounds.items()
            ]
            yield Quantity(key, row), goals
