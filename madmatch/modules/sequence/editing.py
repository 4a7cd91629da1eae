"""The commands between `seqedit` and `endedit`, and `extract`."""

from __future__ import annotations

from collections.abc import Iterator

from madmatch.errors import DeckError, Suggestion
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    Name,
    SequenceName,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.editing import Editor, NotAMember
from madmatch.lattice.element import Element
from madmatch.lattice.layout import GeometryReader
from madmatch.lattice.selection import Selection
from madmatch.lattice.sequence import Place, Placement, Sequence
from madmatch.state.deck_state import LastingState

_SELECTED = Place("selected")

_ARC = "arc: sequence, l=10; q1: qf, at=2; q2: qd, at=7; endsequence;\n"  # for the examples


class _Editing(LastingState):
    editor: Editor | None = None


def _open(run: Interpreter, name: str) -> Editor:
    sequence = run.state.machine.as_sequence(name)
    run.state.machine.announce_edit(sequence)
    return Editor(sequence, GeometryReader(run.state.machine.rbarc))


def _editor(run: Interpreter) -> Editor:
    editor = run.state.of(_Editing).editor
    if editor is None:
        raise DeckError("this command belongs between seqedit and endedit")
    run.state.machine.geometry_changed()
    return editor


def _item(run: Interpreter, name: str) -> Element | Sequence:
    found = run.state.machine.elements.get(name) or run.state.machine.beamlines.get(name)
    if not isinstance(found, Element | Sequence):
        raise NotAMember(
            f"there is no element '{name}'", hint=Suggestion(name, run.state.machine.elements)
        )
    return found


def _members(
    run: Interpreter, editor: Editor, place: Place, to_move: bool = False
) -> list[Placement]:
    if place != _SELECTED:
        return [editor.find_movable(place) if to_move else editor.find(place)]
    chosen: dict[Placement, None] = {}
    for selection in run.state.selections.get("seqedit", ()):
        for member in _selected(editor, selection):
            if selection.keep:
                chosen[member] = None
            else:
                chosen.pop(member, None)
    return list(chosen)


def _selected(editor: Editor, selection: Selection) -> Iterator[Placement]:
    members = editor.members
    if selection.span is not None:
        first, last = (members.index(editor.find(place)) for place in selection.span)
        members = members[first : last + 1]
    for member in members if selection.sequence in (None, editor.sequence.name) else ():
        item = member.item
        if "$" not in item.name and selection.accepts(
            item.name, item if isinstance(item, Element) else None
        ):
            yield member


@command(
    "seqedit",
    closed_by="endedit",
    differentiable=True,
    example=_ARC + "seqedit, sequence=arc; move, element=q1, by=0.5; endedit;",
)
def start_editing(run: Interpreter, *, sequence: SequenceName) -> None:
    """Start to edit a sequence. It has to be `use`d again afterwards."""
    state = run.state.of(_Editing)
    if sequence in run.state.machine.beamlines:
        state.editor = _open(run, sequence)
        run.state.machine.beamlines[sequence] = state.editor.sequence
        run.state.machine.in_use.pop(sequence, None)
    else:
        run.warn(
            f"there is no sequence '{sequence}', so these edits are skipped",
            hint=Suggestion(sequence, run.state.machine.beamlines),
        )
        state.editor = Editor(Sequence(sequence, 0.0), GeometryReader(True))
    run.open_block("endedit", lambda _: setattr(state, "editor", None))


@command(
    "endedit",
    differentiable=True,
    example=_ARC + "seqedit, sequence=arc; move, element=q1, by=0.5; endedit;",
)
def end_editing(run: Interpreter) -> None:
    """End the editing of a sequence."""
    run.close_block("endedit")
    run.state.of(_Editing).editor = None


@command(
    "flatten",
    differentiable=True,
    example=_ARC + "seqedit, sequence=arc; flatten; endedit;",
)
def flatten(run: Interpreter) -> None:
    """Dissolve the sub-sequences, and turn every position into a number."""
    _editor(run).flatten()


@command(
    "reflect",
    differentiable=True,
    example=_ARC + "seqedit, sequence=arc; reflect; endedit;",
)
def reflect(run: Interpreter) -> None:
    """Mirror all positions. The elements themselves are not turned round."""
    _editor(run).reflect()


@command(
    "cycle",
    differentiable=True,
    skip_on=NotAMember,
    example=_ARC
    + "m: marker; seqedit, sequence=arc; install, element=m, at=5; cycle, start=m; endedit;",
)
def cycle(run: Interpreter, *, start: Place) -> None:
    """Make the sequence start at the member `start`."""
    editor = _editor(run)
    member = editor.find(start)
    if isinstance(member.item, Element) and (member.item.model or member.item.length(rbarc=False)):
        run.warn(
            f"MAD-X would repeat '{start}' at the end of the ring; madmatch does not",
            hint="cycle to a marker",
        )
    editor.cycle(member)


@command(
    "install",
    differentiable=True,
    skip_on=NotAMember,
    example=_ARC
    + "seqedit, sequence=arc; install, element=m, class=marker, at=1, from=q1; endedit;",
)
def install(
    run: Interpreter,
    *,
    element: Name,
    at: Argument,
    class_: Name | None = None,
    from_: Place | None = None,
    last: bool = True,
) -> None:
    """Place `element`, new if it has a `class`; `from` may be a member or `selected`.

    With `last=false` it goes before the members that are at the same position.
    """
    editor = _editor(run)
    if class_ is None or element in run.state.machine.elements:
        item = _item(run, element)
    elif isinstance(parent := _item(run, class_), Element):
        item = run.state.machine.define_element(element, parent)
    else:
        raise DeckError(f"'{class_}' is a sequence, not a class of elements")
    for origin in [None] if from_ is None else _members(run, editor, from_):
        editor.install(item, at.value(), origin, last)


@command(
    "move",
    differentiable=True,
    skip_on=NotAMember,
    example=_ARC + "seqedit, sequence=arc; move, element=q1, to=3; endedit;",
)
def move(
    run: Interpreter,
    *,
    element: Place,
    by: float | None = None,
    to: float | None = None,
    from_: Place | None = None,
    last: bool = True,
) -> None:
    """Move a member, or the `selected` ones, `by` a distance or `to` a position."""
    editor = _editor(run)
    for member in _members(run, editor, element, to_move=True):
        if to is not None:
            editor.move_to(member, to, None if from_ is None else editor.find(from_), last)
        elif by is not None:
            editor.move_by(member, by, last)
        else:
            raise DeckError("'move' needs by=… or to=…")


@command(
    "remove",
    differentiable=True,
    skip_on=NotAMember,
    example=_ARC + "seqedit, sequence=arc; remove, element=q2; endedit;",
)
def remove(run: Interpreter, *, element: Place) -> None:
    """Take out a member, or the `selected` ones."""
    editor = _editor(run)
    for member in _members(run, editor, element, to_move=True):
        editor.remove(member)


@command(
    "replace",
    differentiable=True,
    skip_on=NotAMember,
    example=_ARC + "seqedit, sequence=arc; replace, element=q2, by=qf; endedit;",
)
def replace(run: Interpreter, *, element: Place, by: Name) -> None:
    """Put another element in the place of a member, or of the `selected` ones."""
    editor = _editor(run)
    for member in _members(run, editor, element):
        editor.replace(member, _item(run, by))


@command(
    "extract",
    differentiable=True,
    skip_on=NotAMember,
    example="arc: sequence, l=10; a: marker, at=1; q1: qf, at=2; b: marker, at=5; endsequence;\n"
    "extract, sequence=arc, from=a, to=b, newname=part;",
)
def extract(
    run: Interpreter,
    *,
    sequence: Name,
    from_: Place,
    to: Place,
    newname: Name,
    refpos: Name | None = None,
) -> None:
    """Copy the part of a sequence between two members into a new one."""
    editor = _open(run, sequence)
    run.state.machine.define_beamline(
        editor.extract(editor.find(from_), editor.find(to), newname, refpos)
    )


@extract.checker
def _check_extract(check: Checker, *, sequence: str, newname: str, **others: object) -> None:
    check.state.machine.beamlines[newname] = check.state.machine.beamline(sequence)


@install.checker
def _check_install(
    check: Checker, *, element: str, at: Argument, class_: str = "", **others: object
) -> None:
    at.live()
    machine = check.state.machine
    if class_ in machine.elements and element not in machine.elements:
        machine.define_element(element, machine.elements[class_])
