"""A command is declared once, by its function: the keyword parameters are its attributes.

The annotation of each says how its value is read. A `*items` parameter receives the arguments that
have no name or are named in `extra`, in order. `**rest: Unpack[Keys]` declares those of a
`TypedDict`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    NamedTuple,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from madmatch.errors import DeckError, Hint, Skipped, Suggestion
from madmatch.interpreter.arguments import DECIMAL_COMMA, Argument
from madmatch.interpreter.context import Context
from madmatch.interpreter.lint import warn_of_swallowed
from madmatch.lattice.sequence import Place, Range
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement

Name = Annotated[str, Argument.word]
Text = Annotated[str, Argument.text]
# A third item is the value's role, from which `--check` knows what to look up or to note.
FileName = Annotated[str, Argument.file_name, "output"]
InputFile = Annotated[str, Argument.file_name, "input"]
SequenceName = Annotated[str, Argument.word, "sequence"]  # of one that has to exist
BetaBlockName = Annotated[str, Argument.word, "beta0"]
RangeIfAny = Annotated[Range, Argument.range, "optional"]  # whose elements need not exist

_READERS: dict[object, Callable[[Argument], object]] = {
    float: Argument.number,
    int: Argument.integer,
    str: Argument.word,
    bool: lambda given: given.flag()[1],
    Range: Argument.range,
    Place: Argument.place,
    Argument: lambda given: given,
}
_KINDS: dict[object, str] = {
    Argument.number: "number",
    Argument.integer: "integer",
    Argument.word: "name",
    Argument.text: "text",
    Argument.file_name: "file",
    Argument.range: "range",
    Argument.place: "place",
}


_TEXT_KINDS = ("name", "text", "file", "range", "place")
_SUBJECTS = ("flag", "sequence", "period", "name", "class")  # say what a command acts on


class Parameter(NamedTuple):
    keyword: str  # in Python, where `from` and `class` need a trailing underscore
    read: Callable[[Argument], object]
    is_list: bool  # it goes on through the bare arguments that follow
    is_flag: bool
    required: bool
    default: object
    role: str

    @property
    def kind(self) -> str:
        return _KINDS.get(self.read, "…")


class Declaration:
    """A command: its names, its attributes, and the function that executes it."""

    only_draws = False  # so that no fault in it ends a deck

    def __init__(
        self,
        names: tuple[str, ...],
        function: Callable[..., None],
        extra: frozenset[str],
        ignored: frozenset[str],
        unsupported: frozenset[str],
        bare: Mapping[str, str],
        skip_on: tuple[type[DeckError], ...],
        in_madx: bool,
        differentiable: bool,
        runs_in_check: bool,
        closed_by: str | None,
        example: str,
        notes: Mapping[str, str],
    ) -> None:
        self.names, self.function, self.extra = names, function, extra
        self.ignored, self.unsupported, self._bare = ignored, unsupported, bare
        self._skip_on, self.in_madx, self._differentiable = skip_on, in_madx, differentiable
        self.runs_in_check, self.closed_by = runs_in_check, closed_by
        self.example, self.notes = example, notes
        self.group = ""  # its title in the reference, which the list of modules gives
        self.check: Callable[..., None] | None = None

    @cached_property
    def _signature(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.function, eval_str=True).parameters.values())

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        keywords = [p for p in self._signature if p.kind is p.KEYWORD_ONLY]
        for rest in (p for p in self._signature if p.kind is p.VAR_KEYWORD):
            # Whoever takes them is to refuse a fraction, which `int` would cut off.
            keywords += [
                inspect.Parameter(
                    name, rest.KEYWORD_ONLY, default=None, annotation=float if kind is int else kind
                )
                for name, kind in get_type_hints(*get_args(rest.annotation)).items()
            ]
        return {p.name.removesuffix("_"): _parameter(p) for p in keywords}

    @cached_property
    def _required(self) -> list[tuple[str, str]]:
        return [(name, each.keyword) for name, each in self.parameters.items() if each.required]

    @cached_property
    def takes_bare_items(self) -> bool:
        return not self.extra and any(p.kind is p.VAR_POSITIONAL for p in self._signature)

    @cached_property
    def attributes(self) -> frozenset[str]:
        return self.extra | self.ignored | self.unsupported | self.parameters.keys()

    @cached_property
    def flags(self) -> frozenset[str]:
        """The attributes that may be written without a value."""
        declared = (name for name, parameter in self.parameters.items() if parameter.is_flag)
        return self.ignored | self.unsupported | {*declared, *self._bare}

    def checker(self, function: Callable[..., None]) -> Callable[..., None]:
        """Mark the function that `--check` calls, with the command's arguments, in its place."""
        self.check = function
        return function

    def invoke(self, run: Context, statement: Statement, node: ast.Command) -> None:
        if run.mode.trace is not None and not self._differentiable:
            run.mode.trace.lose()
        try:
            items, keywords = self.arguments(run, statement, node)
            self.require(keywords, statement, node)
            self.function(run, *items, **keywords)
        except Skipped as error:
            run.skip(error)
        except self._skip_on as error:
            run.skip(error, routine=True)

    def require(self, keywords: dict[str, Any], statement: Statement, node: ast.Command) -> None:
        for name, keyword in self._required:
            if keyword not in keywords:
                fault = DeckError if node.label is not None else Skipped
                raise fault(f"'{self.names[0]}' needs {name}=…", statement.position(node.name))

    def arguments(
        self, run: Context, statement: Statement, node: ast.Command
    ) -> tuple[list[Argument], dict[str, Any]]:
        items: list[Argument] = []
        keywords: dict[str, Any] = {}
        listing: Parameter | None = None
        text: Argument | None = None  # the attribute before, if its value is not a number
        for argument in node.arguments:
            given = Argument.of(run, statement, argument)
            name = given.name or given.flag()[0]
            parameter = self.parameters.get(name)
            if not given.name and listing and name not in self.flags:
                keywords[listing.keyword].append(listing.read(given))
                continue
            if text and name not in self.attributes and not self.takes_bare_items:
                self._pass_over(given, name, text)
                listing = None
                continue
            text = given if parameter and given.name and self._is_text(name, parameter) else None
            listing = None
            if parameter is not None:
                self._bind(parameter, name, given, keywords)
                listing = parameter if parameter.is_list else None
            elif self.takes_bare_items or (name in self.extra and given.name):
                items.append(given)
            elif name in self.extra or (
                not given.name and items and given.tokens[0] not in self.ignored
            ):
                items.append(self._continuation(given, name, items))
            elif name not in self.ignored:
                self._refuse(given, name)
        warn_of_swallowed(run, statement, node)
        return items, keywords

    def _is_text(self, name: str, parameter: Parameter) -> bool:
        """Tell whether MAD-X reads the value as text, up to the next known attribute."""
        if (self.names[0], name) in (("twiss", "deltap"), ("vary", "name")):
            return True
        return parameter.kind in _TEXT_KINDS and not parameter.is_list

    def _pass_over(self, given: Argument, name: str, text: Argument) -> None:
        """MAD-X adds an unknown attribute to the text before it, which spoils a name."""
        error = self._unknown(given, name)
        if text.name in _SUBJECTS and text.tokens[0][0] not in "\"'":
            raise Skipped(error.text, error.position, error.hint)
        given.run.note_loss()
        given.run.warn(f"{error.text}, so it is ignored", error.position, error.hint)

    def _continuation(self, given: Argument, name: str, items: list[Argument]) -> Argument:
        """Take an argument with no name as a further value of the last, as in `betx=1, 2`."""
        if name in self.extra or (
            len(given.tokens) == 1 and name[0].isalpha() and name not in given.run.state.variables
        ):
            self._refuse(given, name)
        given.name, given.operator = items[-1].name, items[-1].operator
        if (typed := given.decimal_comma()) and self.names[0] != "match":
            given.run.warn(f"'{typed}' is read as two values", given.position, DECIMAL_COMMA)
        return given

    def _bind(
        self, parameter: Parameter, name: str, given: Argument, keywords: dict[str, Any]
    ) -> None:
        if given.operator in ("<", ">"):
            raise DeckError(f"'{name}' takes '=', not '{given.operator}'", given.name_position)
        if given.name and parameter.is_list and parameter.kind != "…" and given.tokens[0] == "{":
            keywords[parameter.keyword] = list(map(parameter.read, given.entries()))
            return
        if given.name or parameter.is_flag:
            value = parameter.read(given)
        elif name in self._bare:
            value = self._bare[name]
        else:
            raise DeckError(f"'{name}' needs a value", given.position)
        earlier = keywords.get(parameter.keyword)
        if isinstance(earlier, Argument) and len(earlier.entries()) > len(given.entries()):
            text = f"'{name}' is given twice; MAD-X would keep the tail of the first, longer list"
            given.run.warn(text, given.name_position, "give it once")
        keywords[parameter.keyword] = [value] if parameter.is_list else value

    def _refuse(self, given: Argument, name: str) -> None:
        command, position = self.names[0], given.name_position
        if name in self.unsupported:
            if (not given.name and not given.flag()[1]) or given.text() in ("false", "0"):
                return
            raise DeckError(f"madmatch does not support '{name}' in '{command}'", position)
        if name in self.extra:
            raise DeckError(f"'{name}' needs a value", position)
        raise self._unknown(given, name)

    def _unknown(self, given: Argument, name: str) -> DeckError:
        command, position = self.names[0], given.name_position
        if typed := given.decimal_comma():
            return DeckError(f"'{typed}' is not one number", position, DECIMAL_COMMA)
        hint: Hint = Suggestion(name, [*self.parameters, *self.extra, *self.ignored])
        if given.tokens[0] in given.run.command_names and not given.name:
            hint = f"is a ';' missing before '{given.tokens[0]}'?"
        elif self.extra and "expr" in self.parameters and given.name in given.run.state.variables:
            written = f"{given.name} {given.operator.lstrip(':')} {given.written}"
            hint = f"to constrain a variable, write expr = {written}"
        return DeckError(f"'{command}' has no attribute '{name}'", position, hint)


def _parameter(declared: inspect.Parameter) -> Parameter:
    annotation = declared.annotation
    if get_origin(annotation) in (Union, UnionType):
        (annotation,) = (option for option in get_args(annotation) if option is not NoneType)
    is_list = get_origin(annotation) is list
    if is_list:
        (annotation,) = get_args(annotation)
    read = get_args(annotation)[1] if get_origin(annotation) is Annotated else _READERS[annotation]
    required = declared.default is declared.empty
    default = None if required else declared.default
    role = "".join(get_args(annotation)[2:]) or "range" * (annotation is Range)
    return Parameter(declared.name, read, is_list, annotation is bool, required, default, role)


def command(
    *names: str,
    extra: Iterable[str] = (),
    ignored: str = "",
    unsupported: str = "",
    bare: Mapping[str, str] | None = None,
    skip_on: type[DeckError] | None = None,
    in_madx: bool = True,
    differentiable: bool = False,
    runs_in_check: bool = False,
    closed_by: str | None = None,
    example: str = "",
    notes: Mapping[str, str] | None = None,
) -> Callable[[Callable[..., None]], Declaration]:
    """Declare a command.

    `ignored` attributes change no number in madmatch; `unsupported` ones would, and are errors.
    `bare` gives the values of attributes that may be written without one. A `skip_on` error
    only skips the statement, with a warning. A command that is not `in_madx` leaves its name free
    for variables and elements. `help` shows the `notes` on attributes, and the `example`, which
    has to run after examples/ring.madx.

    Unless a command is `differentiable`, a macro that runs it is matched by finite differences. It
    may be so if each number that it passes on stays a `Dual`, goes through `float()`, or goes into
    a table that is not `differentiable` itself.

    `--check` reads a command's attributes, and calls any function that is marked as its `checker`.
    Only a command that `runs_in_check` is executed there, which suits one that just defines
    something. `closed_by` names the command that has to end the block which this one opens.
    """

    def declare(function: Callable[..., None]) -> Declaration:
        return Declaration(
            names,
            function,
            frozenset(extra),
            frozenset(ignored.split()),
            frozenset(unsupported.split()),
            bare or {},
            (skip_on,) if skip_on else (),
            in_madx,
            differentiable,
            runs_in_check,
            closed_by,
            example,
            notes or {},
        )

    return declare
