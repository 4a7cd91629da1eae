"""The commands that explain names, tables and commands."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain

from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import Name, Text, command
from madmatch.interpreter.dependencies import Dependencies
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.output import StyledLine
from madmatch.interpreter.scope import ALL_FUNCTIONS, Deferred, evaluate_text
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.selection import Selection, name_pattern
from madmatch.lattice.sequence import Range
from madmatch.modules.control.printing import definitions
from madmatch.report.help import command_help, element_help, overview
from madmatch.report.tables import USUAL_COLUMNS, table_lines, wrapped_list
from madmatch.state.deck_state import LastingState
from madmatch.tables.table import Column, Table

_SOURCES_SHOWN = 20


class Viewer(LastingState):
    def __init__(self) -> None:
        # Takes the columns, the rows and how many to show, in place of the terminal.
        self.show: Callable[[Mapping[str, Column], Sequence[int], int], None] | None = None


@command("help", example="help, vary;")
def help_(run: Interpreter, *topics: Argument) -> None:
    """Describe a command or a type of element, or with no name list them all."""
    if not topics:
        run.printer.show(overview(run.commands.values()))
    for given in topics:
        topic = given.text().lower()
        if topic in run.commands:
            run.printer.show(command_help(run.commands[topic]))
        elif topic in ELEMENT_TYPES:
            run.printer.show(element_help(ELEMENT_TYPES[topic]))
        elif topic in ALL_FUNCTIONS or topic == "functions":
            run.printer.show(wrapped_list("Functions:", ALL_FUNCTIONS))
        elif is_defined(run, topic):
            run.printer.show(_explanation(run, topic))
        else:
            hint = Suggestion(topic, [*run.commands, *ELEMENT_TYPES])
            run.warn(f"there is no command or element '{topic}'", given.position, hint)


def is_defined(run: Interpreter, name: str) -> bool:
    return name in run.state.variables or any(definitions(run, name))


@command("explain", in_madx=False, example="explain, kqf, qf->k1;")
def explain(run: Interpreter, *names: Argument) -> None:
    """Show each name's definition and value, what it depends on, and what depends on it."""
    if not names:
        raise Skipped("'explain' needs a name")
    for given in names:
        name, machine = given.word(), run.state.machine
        owner = name.partition("->")[0]
        if not (is_defined(run, owner) or Dependencies(run).users(name)):
            known = chain(
                run.state.variables, machine.elements, machine.beamlines, run.state.macros
            )
            raise Skipped(f"nothing is called '{owner}'", given.position, Suggestion(owner, known))
        run.printer.show(_explanation(run, name))


def _explanation(run: Interpreter, name: str) -> Iterator[StyledLine]:
    graph = Dependencies(run)
    others = list(definitions(run, name))[name in run.state.variables :]
    if name in run.state.variables or not others:
        yield StyledLine(_equation(run, graph, name), "heading")
        formula = next(iter(graph.formulas.get(name, ())), None)
        if isinstance(formula, Deferred) and "->" not in name:  # attributes share their formulas
            yield StyledLine(f"  defined at {formula.statement.position()}")
    yield from (StyledLine(line) for text in others for line in text.splitlines())

    element = run.state.machine.elements.get(name)
    attributes = element.type.attributes if element else run.state.beta_blocks.get(name, ())
    parts = [name, *(f"{name}->{attribute}" for attribute in attributes)]
    sources = list(dict.fromkeys(each for part in parts for each in graph.all_sources(part)))
    if sources:
        yield StyledLine("Depends on:")
        for source in sources[:_SOURCES_SHOWN]:
            yield StyledLine(f"  {_equation(run, graph, source)}")
        if sources[_SOURCES_SHOWN:]:
            yield from wrapped_list("  and on", sources[_SOURCES_SHOWN:])
    direct = dict.fromkeys(each for part in parts for each in graph.users(part))
    indirect = [each for part in parts for each in graph.all_users(part) if each not in direct]
    if direct:
        yield from wrapped_list("Used by:", list(direct))
    elif not others:
        yield StyledLine("No formula uses it.")
    if indirect:
        yield from wrapped_list("Through those:", list(dict.fromkeys(indirect)))


def _equation(run: Interpreter, graph: Dependencies, name: str) -> str:
    assert run.statement is not None
    formulas = graph.formulas.get(name, [])
    if "->" not in name and (name not in run.state.variables or run.state.variables[name].unset):
        return f"{name} is not set, and reads as 0"
    head = f"{name} := {', '.join(each.text for each in formulas)}" if formulas else name
    owner, _, attribute = name.partition("->")
    if owner in run.state.machine.elements and run.state.machine.elements[owner].array(attribute):
        return head
    try:
        with run.mode.muting():
            value = f"{evaluate_text(run, name, run.statement.position()):.12g}"
        return head if head.endswith(f":= {value}") else f"{head} = {value}"
    except DeckError as error:
        return f"{head}, which has no value: {error.text}"


@command(
    "view",
    in_madx=False,
    example="twiss; view, twiss, betx, bety, class=quadrupole, rows=6;",
    notes={"rows": "the most that are shown; 0 for all"},
)
def view(
    run: Interpreter,
    *names: Argument,
    table: Name | None = None,
    column: list[Name] | None = None,
    range: Range | None = None,
    class_: Name | None = None,
    pattern: Text | None = None,
    rows: int = 40,
) -> None:
    """Print a table readably: `view, table, column, …;`. With no name, list the tables."""
    for given in (each for each in names if each.name):
        hint = Suggestion(given.name, view.parameters)
        raise DeckError(f"'view' has no attribute '{given.name}'", given.name_position, hint)
    bare = (word.strip("\"'") for given in names for word in given.written.lower().split())
    words = [*filter(None, [table]), *bare, *(column or ())]
    if not words:
        sizes = (
            f"{name} ({each.size} row{'s' * (each.size != 1)})"
            for name, each in run.state.tables.items()
        )
        run.printer.show(wrapped_list("Tables:", list(sizes) or ["none yet"]))
        return
    source = run.state.table(words[0], Skipped)
    chosen = source.selected(Selection(range, class_, name_pattern(pattern) if pattern else None))
    columns = _columns(run, source, words[1:])
    if (show := run.state.of(Viewer).show) and not (run.mode.muted or run.state.echo_file):
        show(columns, chosen.tolist(), rows)
    else:
        run.printer.show(table_lines(columns, chosen.tolist(), rows, whole=bool(words[1:])))


def _columns(run: Interpreter, table: Table, named: list[str]) -> dict[str, Column]:
    selections = run.state.selections.get(table.name, [])
    selected = [name for each in selections for name in table.expand(each.columns)]
    usual = list(filter(table.has, selected or USUAL_COLUMNS.get(table.type.lower(), [])))
    columns = {}
    for name in [*filter(table.has, ("name", "s")), *named] if named else usual or table.columns:
        values = None if name in table.unsupported else table.column(name)
        if values is None:
            text = f"table '{table.name}' has no column '{name}'"
            raise Skipped(text, hint=Suggestion(name, table.columns))
        columns[name] = values
    return columns
