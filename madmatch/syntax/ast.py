"""The syntax tree.

Statements that differ only in their names and numbers have one *shape*, and share one tree: the
LHC's 26,000 statements have under a hundred. So a node holds no text. It holds *slots*, indices
into the tokens of whichever statement uses it, and those also give its position in the source.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

Slot: TypeAlias = int
Shape: TypeAlias = str  # one character for the type of each token


class Phrase(NamedTuple):
    """A run of tokens whose meaning is up to the statement that holds it."""

    start: Slot
    stop: Slot
    shape: Shape


class Number(NamedTuple):
    slot: Slot


class Name(NamedTuple):
    slot: Slot


class Text(NamedTuple):
    slot: Slot


class AttributeOf(NamedTuple):
    owner: Slot
    name: Slot


class Place(NamedTuple):
    """`name` or `name[occurrence]`; if `numbered`, then `#s`, `#e` or `#row`."""

    name: Slot
    occurrence: Slot | None = None
    numbered: bool = False


class Call(NamedTuple):
    function: Slot
    arguments: tuple[Expression, ...]
    within: Phrase  # tells apart calls that are equal as tuples, such as f(1) and f(a)


class Signed(NamedTuple):
    sign: Slot
    operand: Expression


class Operation(NamedTuple):
    """Operators of one precedence, applied from the left. `level` is the grammar's rule."""

    level: str
    first: Expression
    rest: tuple[tuple[Slot, Expression], ...]


Expression: TypeAlias = Number | Name | Text | AttributeOf | Place | Call | Signed | Operation


class Relation(NamedTuple):
    left: Phrase
    operator: Slot
    right: Phrase


class Reference(NamedTuple):
    name: Slot
    arguments: tuple[Member, ...]


class Repetition(NamedTuple):
    times: Slot
    member: Member


class SignedMember(NamedTuple):
    sign: Slot
    member: Member


class Members(NamedTuple):
    members: tuple[Member, ...]


Member: TypeAlias = Reference | Repetition | SignedMember | Members


class Argument(NamedTuple):
    """`name operator value`, or a bare value."""

    name: Slot | None
    value: Phrase


class Assignment(NamedTuple):
    qualifiers: tuple[Slot, ...]
    name: Slot
    attribute: Slot | None
    deferred: bool
    value: Phrase


class Command(NamedTuple):
    """A command, or the definition, placement or update of an element, which look the same."""

    label: Slot | None
    name: Slot
    arguments: tuple[Argument, ...]
    may_lack_commas: bool = False  # a name directly follows the end of a value


class LineDefinition(NamedTuple):
    name: Slot
    formals: tuple[Slot, ...]
    members: Phrase


class MacroDefinition(NamedTuple):
    name: Slot
    formals: tuple[Slot, ...]


class Control(NamedTuple):
    """The head of an `if`, `elseif`, `else` or `while`."""

    keyword: str
    condition: Phrase | None


class Invalid(NamedTuple):
    slot: Slot
    problem: str


class Template(NamedTuple):
    """A statement that is not complete until `tabstring` has pasted text into it."""


Node: TypeAlias = (
    Assignment | Command | LineDefinition | MacroDefinition | Control | Invalid | Template
)
