"""The command that slices thick elements into thin ones."""

from __future__ import annotations

from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    Name,
    SequenceName,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.sequence import Line, Sequence
from madmatch.lattice.slicing.choice import STYLES, apply_selection, make_consistent, reset_choice
from madmatch.lattice.slicing.slicer import KnownSlices, Recipe, Slicer
from madmatch.modules.sequence.commands import Usage
from madmatch.state.deck_state import LastingState


class _EarlierSlices(KnownSlices, LastingState):
    """The slices of earlier `makethin` commands."""


@command(
    "makethin",
    ignored="minimizeparents",
    example="arc: sequence, l=10; q1: qf, at=2; q2: qd, at=7; endsequence;\n"
    "use, sequence=arc; select, flag=makethin, class=quadrupole, slice=4;\n"
    "makethin, sequence=arc, style=teapot;",
)
def make_thin(
    run: Interpreter,
    *,
    sequence: SequenceName,
    style: Name = "teapot",
    makedipedge: bool = True,
    makeendmarkers: bool = False,
    makeconsistent: bool = False,
    moreexpressions: int = 1,
) -> None:
    """Slice a sequence as `select, flag=makethin` says. It has to be `use`d again afterwards."""
    _require_known(style)
    if moreexpressions < 1:
        raise DeckError("madmatch does not support moreexpressions=0", hint="leave it out")
    thick = _sliceable(run, sequence)
    _choose_slices(run)
    if makeconsistent:
        make_consistent(run.state.machine)
    recipe = Recipe(style, makedipedge, makeendmarkers)
    Slicer(run.state.machine, recipe, run.state.of(_EarlierSlices), run.warn).replace(thick)


def _require_known(style: str) -> None:
    if style not in STYLES:
        text = f"style must be teapot, simple, collim or hybrid, not '{style}'"
        raise DeckError(text, hint=Suggestion(style, STYLES))


def _sliceable(run: Interpreter, name: str) -> Sequence:
    machine = run.state.machine
    if isinstance(machine.beamline(name, missing=Skipped), Line) and name not in machine.in_use:
        raise Skipped(f"line '{name}' is not in use", hint=f"add use, sequence={name};")
    sequence = machine.as_sequence(name)
    if sequence.refer != "centre":
        raise Skipped(f"as in MAD-X, '{name}' can be sliced only with refer=centre")
    return sequence


def _choose_slices(run: Interpreter) -> None:
    """Any selection overrides the attributes `slice` and `thick` of all elements."""
    selections = [chosen for chosen in run.state.selections.get("makethin", ()) if chosen.keep]
    if not selections:
        return
    if (
        run.state.machine.current not in run.state.machine.in_use
        or run.state.of(Usage).defined_since_use
    ):
        text = "as in MAD-X, the selection of slices is ignored until a sequence is used"
        run.warn(text, hint="add use, sequence=…;")
        return
    reset_choice(run.state.machine)
    count = 1
    for selection in selections:
        # As in MAD-X, a selection without `slice` takes that of the one before.
        count = count if selection.slices is None else selection.slices
        try:
            apply_selection(run.state.machine, selection, count)
        except DeckError as error:
            run.warn(f"{error.text}; that selection of slices is ignored", hint=error.hint)


@make_thin.checker
def _check_style(check: Checker, *, style: str = "teapot", **others: object) -> None:
    _require_known(style)
