"""Commands that define, choose and save sequences and their beams."""

from __future__ import annotations

from madmatch.errors import DeckError, Skipped, Suggestion
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    FileName,
    Name,
    RangeIfAny,
    SequenceName,
    Text,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.lattice.beam import PARTICLES, QUANTITIES, Beam
from madmatch.lattice.layout import Layout, Section
from madmatch.lattice.saving import Saver
from madmatch.lattice.selection import Selection, name_pattern
from madmatch.lattice.sequence import REFER, WHOLE, Range, Sequence
from madmatch.physics.elements.declaration import OFFSETS
from madmatch.state.deck_state import ModuleState


class Usage(ModuleState):
    def __init__(self) -> None:
        self.defined_since_use = False  # a sequence
        self.element_counts: dict[str, tuple[int, int]] = {}  # before and after each sequence
        self.unused: set[str] = set()  # sequences that have not been used since their definition
        self.continued: set[str] = set()  # sequences whose survey MAD-X carries on past their end


@command(
    "sequence",
    runs_in_check=True,
    differentiable=True,
    ignored="at from",
    example="arc: sequence, l=10, refer=centre;\n  q1: qf, at=2;\n  q2: qd, at=7;\nendsequence;",
)
def sequence(
    run: Interpreter,
    *,
    l_: Argument,
    refer: Name = "centre",
    refpos: Name | None = None,
    add_pass: int = 0,
    next_sequ: Name | None = None,
) -> None:
    """`name: sequence` starts a sequence of length `l`, with members up to `endsequence`.

    With `add_pass` or `next_sequ`, which mean nothing elsewhere, a `survey` is skipped.
    """
    if run.state.open_sequence is not None:
        hint = f"'{run.state.open_sequence.name}' needs its endsequence first"
        raise DeckError("one sequence cannot be defined inside another", hint=hint)
    if refer not in REFER:
        text = f"refer must be entry, centre or exit, so '{refer}' is taken as centre"
        run.warn(text, hint=Suggestion(refer, REFER))
        refer = "centre"
    continued = run.state.of(Usage).continued
    (continued.add if add_pass or next_sequ else continued.discard)(run.label())
    run.state.open_sequence = Sequence(
        run.label(), l_.value(), refer.replace("center", "centre"), refpos
    )
    run.state.of(Usage).element_counts[run.label()] = (len(run.state.machine.elements),) * 2
    run.open_block("endsequence", lambda _: setattr(run.state, "open_sequence", None))


@command(
    "endsequence",
    runs_in_check=True,
    differentiable=True,
    example="arc: sequence, l=10; q1: qf, at=2; q2: qd, at=7; endsequence;",
)
def end_sequence(run: Interpreter, *remarks: Argument) -> None:
    """End the definition of a sequence."""
    if remarks:
        run.warn("'endsequence' takes no attributes, so this is ignored", remarks[0].name_position)
    if run.close_block("endsequence") and run.state.open_sequence is not None:
        run.state.machine.define_beamline(run.state.open_sequence)
        counts, name = run.state.of(Usage).element_counts, run.state.open_sequence.name
        counts[name] = counts.get(name, (0, 0))[0], len(run.state.machine.elements)
        run.state.of(Usage).unused.add(name)
        run.state.open_sequence, run.state.of(Usage).defined_since_use = None, True


@command(
    "beam",
    runs_in_check=True,
    differentiable=True,
    extra=(name for name in QUANTITIES if name not in ("radiate", "bunched")),
    ignored="pdamp",
    example="beam, particle=electron, energy=2.5, ex=1e-9;",
)
def beam(
    run: Interpreter,
    *values: Argument,
    particle: Name | None = None,
    sequence: Name | None = None,
    radiate: bool | None = None,
    bunched: bool | None = None,
) -> None:
    """Set the default beam, or that of one `sequence`. What is not given stays as it was."""
    given = {value.name: value.number() for value in values}
    given.update(
        (name, float(flag))
        for name, flag in (("radiate", radiate), ("bunched", bunched))
        if flag is not None
    )
    if particle not in (None, "ion", *PARTICLES) and "mass" not in given:
        run.warn(
            f"'{particle}' is not a known particle, so it gets the electron's mass",
            hint=Suggestion(particle or "", PARTICLES),
        )
    sequence = None if sequence == "default_beam" else sequence  # as MAD-X calls it
    updated = run.state.machine.beams.get(sequence) or Beam()
    updated.update(particle, given)
    run.state.machine.beams[sequence] = updated


@command("resbeam", differentiable=True, example="resbeam;")
def reset_beam(run: Interpreter, *, sequence: Name | None = None) -> None:
    """Reset the default beam, or that of one `sequence`."""
    run.state.machine.beams[sequence] = Beam()


@command("use", differentiable=True, ignored="survey survtest", example="use, sequence=ring;")
def use(
    run: Interpreter,
    *name: Argument,
    sequence: Name | None = None,
    period: Name | None = None,
    range: Range = WHOLE,
) -> None:
    """Expand a sequence or a line, or a `range` of it. This fixes lengths and positions."""
    chosen = sequence or period or (name[0].word() if len(name) == 1 and not name[0].name else None)
    if chosen is None or len(name) > (sequence is None and period is None):
        raise (DeckError if chosen is None else Skipped)(
            "'use' needs sequence=…, and takes only range=… besides",
            name[-1].name_position if name else None,
        )
    run.state.machine.beamline(chosen, missing=Skipped)
    whole = run.state.machine.layout(chosen).section(WHOLE)
    run.state.machine.use(_narrowed(run, whole, range))
    if not isinstance(run.state.machine.beamlines[chosen], Sequence):
        _warn_of_misaligned_members(run, whole.layout)
    run.state.of(Usage).defined_since_use = False
    run.state.of(Usage).unused.discard(chosen)
    if chosen not in run.state.machine.beams and None not in run.state.machine.beams:
        run.warn(
            "no beam is defined, which stops MAD-X; positrons of 1 GeV are assumed",
            hint="add a beam command",
        )


def _warn_of_misaligned_members(run: Interpreter, line: Layout) -> None:
    for element in dict.fromkeys(line.elements):
        if element.type.misalignable and any(map(element.attributes.get, OFFSETS)):
            text = f"as in MAD-X, a line takes no notice of the misalignment of '{element.name}'"
            run.warn(text, hint="use a sequence, or ealign")
            return


def section_in_use(run: Interpreter, name: str | None, span: Range | None = None) -> Section:
    """Return what `use` chose of a sequence, or `span` of that, and make the sequence current."""
    machine = run.state.machine
    name = name or machine.current
    if name is None:
        raise Skipped("no sequence is in use", hint="add use, sequence=…;")
    if name not in machine.in_use:
        machine.beamline(name, missing=Skipped)
        machine.in_use[name] = machine.layout(name).section(WHOLE)
        run.state.of(Usage).unused.discard(name)
        run.warn(
            f"'{name}' is not in use, so MAD-X would skip this; it is expanded now",
            hint=f"add use, sequence={name};",
        )
    machine.current, section = name, machine.in_use[name]
    return section if span is None else _narrowed(run, section, span)


def _narrowed(run: Interpreter, section: Section, span: Range) -> Section:
    try:
        return section.narrowed(span)
    except DeckError as error:
        run.warn(f"{error.text}, so the range is ignored, as in MAD-X", hint=error.hint)
        return section


def _selection(
    span: Range | None, class_name: str | None, pattern: str | None, sequence: str | None
) -> Selection:
    return Selection(
        span,
        class_name,
        None if pattern in (None, "any") else name_pattern(pattern or ""),
        sequence,
    )


@command(
    "select",
    differentiable=True,
    example="select, flag=twiss, class=quadrupole, column=name, s, betx, bety;\n"
    'twiss, file="quadrupoles.tfs";',
)
def select(
    run: Interpreter,
    *,
    flag: Name,
    range: RangeIfAny | None = None,
    class_: Name | None = None,
    pattern: Text | None = None,
    sequence: Name | None = None,
    column: list[Argument] | None = None,
    slice: int | None = None,
    thick: bool | None = None,
    step: float | None = None,
    at: list[Argument] | None = None,
    full: bool = False,
    clear: bool = False,
) -> None:
    """Add rows and columns to those that the table or command `flag` takes, or `clear` them all."""
    # For interpolation, `clear` with a range or a class is a selection that has no points.
    if clear and not (flag == "interpolate" and (range or class_ or pattern or sequence)):
        run.state.selections.pop(flag, None)
        return
    chosen = Selection() if full else _selection(range, class_, pattern, sequence)
    names = (name for given in column or () for name in given.words())
    shares = (entry.number() for given in at or () for entry in given.entries())
    chosen = chosen._replace(
        columns=tuple(names),
        slices=slice,
        thick=thick,
        step=step,
        at=None if at is None else tuple(shares),
    )
    selections = run.state.selections.setdefault(flag, [])
    if chosen in selections and flag in ("makethin", "interpolate"):
        selections.remove(chosen)  # there the last one counts
    if chosen not in selections:
        selections.append(chosen)


@command(
    "deselect",
    differentiable=True,
    ignored="column",
    example='deselect, flag=twiss, class=drift;\ntwiss, file="magnets.tfs";',
)
def deselect(
    run: Interpreter,
    *,
    flag: Name,
    range: RangeIfAny | None = None,
    class_: Name | None = None,
    pattern: Text | None = None,
    sequence: Name | None = None,
    clear: bool = False,
) -> None:
    """Take rows away from those that `select` chose."""
    selections = run.state.selections.setdefault(flag, [])
    if clear:
        selections[:] = [selection for selection in selections if selection.keep]
    else:
        selections.append(_selection(range, class_, pattern, sequence)._replace(keep=False))


@command(
    "save",
    ignored="csave",
    unsupported="mad8",
    bare={"file": "save", "sequence": ""},
    example='save, sequence=ring, file="ring.seq";',
)
def save(
    run: Interpreter,
    *,
    sequence: list[SequenceName] | None = None,
    file: FileName = "save",
    newname: Name | None = None,
    beam: bool = False,
    bare: bool = False,
    noexpr: bool = False,
) -> None:
    """Write sequences, by default all, with the variables and elements that they use.

    After `select, flag=save`, it writes only those whose names are selected.
    """
    machine = run.state.machine
    names = [name for name in sequence or () if name]
    selections = [selection for selection in run.state.selections.get("save", ()) if selection.keep]
    saver = Saver(machine, run.state.variables.of_deck, not noexpr, selections)
    for name in names or [
        name for name, found in machine.beamlines.items() if isinstance(found, Sequence)
    ]:
        saver.add(name, newname if newname and len(names) == 1 else name, beam)
    run.files.write(file, saver.lines(bare))


@command("delete", differentiable=True, example="delete, table=twiss;")
def delete(run: Interpreter, *, sequence: Name | None = None, table: Name | None = None) -> None:
    """Forget a sequence or a table."""
    if sequence is not None:
        run.state.machine.beamlines.pop(sequence, None)
        run.state.machine.in_use.pop(sequence, None)
        run.state.machine.geometry_changed()
    if table is not None:
        run.state.tables.pop(table, None)


@use.checker
def _check_use(
    check: Checker, *name: Argument, sequence: str = "", period: str = "", **others: object
) -> None:
    machine, chosen = check.state.machine, sequence or period
    # Only a line is expanded, since a sequence may not fit together with the values of a check.
    if chosen and not isinstance(machine.beamline(chosen), Sequence):
        machine.layout(chosen)
