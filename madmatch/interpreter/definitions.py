"""Statements that define, place or change elements, and those that define lines."""

from __future__ import annotations

from madmatch.autodiff.dual import Dual, plain
from madmatch.errors import DeckError, Suggestion
from madmatch.expressions.cell import Cell, Value, current
from madmatch.interpreter.arguments import DECIMAL_COMMA, Argument
from madmatch.interpreter.assignments import move
from madmatch.interpreter.context import Context
from madmatch.interpreter.lint import note_frozen
from madmatch.interpreter.lookups import whole_number
from madmatch.interpreter.scope import Scope, shared_formula
from madmatch.lattice.catalogue import ARRAYS, ELEMENT_TYPES, FLAGS, TEXTS
from madmatch.lattice.element import Attribute, Element
from madmatch.lattice.sequence import Line, Member, Misalignment, Placement, Sequence
from madmatch.physics.elements.declaration import OFFSETS
from madmatch.syntax import ast, parser
from madmatch.syntax.reader import Statement

_NOT_NUMBERS = ARRAYS | FLAGS | TEXTS
_OFFSETS = frozenset(OFFSETS)


def element_statement(
    run: Context, statement: Statement, node: ast.Command, known: Element
) -> None:
    """Define an element (`label: known, …`) or change one (`known, …`), and place it if asked."""
    machine, sequence = run.state.machine, run.state.open_sequence
    label = None if node.label is None else statement.tokens[node.label]
    attributes = _read_attributes(run, statement, node, known)
    stated = tuple(attributes)
    at, origin = attributes.pop("at", None), attributes.pop("from", None)
    assert not isinstance(at, str | tuple) and (origin is None or isinstance(origin, str))
    if isinstance(at, Dual):
        at = float(at)

    placing = sequence is not None and (label is not None or at is not None)
    if label is not None and not (placing and label in machine.elements):
        element = machine.define_element(label, known)
        element.stated = stated
        machine.update(element, attributes)
        if element.type.name == "solenoid":
            _fix_solenoid_strength(run, element)
    elif placing:
        element = machine.elements[label] if label else known
        _warn_of_ignored(run, statement, element, attributes)
    else:
        element = known
        element.state(stated)
        machine.update(element, attributes)
        if run.state.options["update_from_parent"] and element.name not in ELEMENT_TYPES:
            for child in machine.children(element):
                machine.update(child, attributes)
        if at is not None:
            move(run, element, at)

    if sequence is not None and placing:
        if at is None:
            raise DeckError(f"'{element.name}' needs at=… inside sequence '{sequence.name}'")
        placement = Placement(element, at, origin)
        if not (_OFFSETS.isdisjoint(attributes) and _OFFSETS.isdisjoint(element.attributes)):
            placement.misalignment = _misalignment(element, attributes)
        sequence.placements.append(placement)
        if element.placement is None or label is not None:
            element.placement = placement


def _misalignment(element: Element, given: dict[str, Attribute | Dual]) -> Misalignment:
    """Collect a placement's offsets. As in MAD-X, they ignore later changes of the element."""
    if not element.type.misalignable:
        return ()
    values = (given.get(name, element.value(name)) for name in OFFSETS)
    offsets = tuple(map(_fixed_unless_formula, values))
    return offsets if any(offsets) else ()


def _fixed_unless_formula(value: Attribute | Dual) -> Value:
    assert not isinstance(value, str | tuple)
    if isinstance(value, Cell):
        return value if value.formula is not None else float(value.value)
    return float(value)


def _read_attributes(
    run: Context, statement: Statement, node: ast.Command, element: Element
) -> dict[str, Attribute | Dual]:
    tokens, allowed, scope = statement.tokens, element.type.attributes, Scope(run, statement)
    attributes: dict[str, Attribute | Dual] = {}
    for argument in node.arguments:
        slot, phrase = argument
        # Nearly all of a large sequence file takes these three paths.
        if slot is not None and (name := tokens[slot]) in allowed:
            if name not in _NOT_NUMBERS and tokens[slot + 1] == "=":
                known = len(run.state.variables)
                attributes[name] = scope.evaluate(phrase)
                if len(run.state.variables) > known:
                    note_frozen(run, statement, slot, known)
                continue
            if name not in _NOT_NUMBERS and tokens[slot + 1] == ":=":
                attributes[name] = shared_formula(run, statement, phrase)
                continue
            if name == "from" and len(phrase.shape) == 1:
                attributes[name] = tokens[phrase.start].strip("\"'").lower()
                continue
        given = Argument.of(run, statement, argument)
        name = given.name or given.flag()[0]
        if name not in allowed:
            _unknown_attribute(given, name, element, next(reversed(attributes), ""))
            continue
        known = len(run.state.variables)
        earlier, value = attributes.get(name), _attribute(given, name)
        if isinstance(value, tuple) and isinstance(earlier, tuple):
            value += earlier[len(value) :]  # as if it came from an earlier statement
        attributes[name] = value
        if name in element.type.numbers and isinstance(value, tuple):
            attributes[name] = value[0] if value else 0.0
        if len(run.state.variables) > known and slot is not None and given.operator == "=":
            note_frozen(run, statement, slot, known)
    return attributes


def _unknown_attribute(given: Argument, name: str, element: Element, previous: str) -> None:
    if typed := given.decimal_comma():
        raise DeckError(f"'{typed}' is not one number", given.position, DECIMAL_COMMA)
    text = f"{element.type.name} has no attribute '{name}'"
    hint = Suggestion(name, element.type.attributes)
    # MAD-X reads a text up to the next attribute that it knows.
    if previous not in TEXTS or previous == "from":
        raise DeckError(text, given.name_position, hint)
    given.run.warn(f"{text}, so it is ignored", given.name_position, hint)


def _attribute(given: Argument, name: str) -> Attribute:
    if name in FLAGS:
        return float(given.flag()[1])
    if not given.operator and len(given.tokens) == 1:
        return _bare(given, name)
    if given.operator not in ("=", ":="):
        raise DeckError(f"'{name}' needs '=' and a value", given.name_position)
    if name in ARRAYS:
        return tuple(
            entry.value() if entry.phrase.shape else 0.0 for entry in given.entries(gaps=True)
        )
    if name in TEXTS:
        return given.text() if name == "comments" else given.word()
    return given.value()


def _bare(given: Argument, name: str) -> Attribute:
    """Return the value of an attribute that is written without one, as MAD-X saves empty texts."""
    if name in _NOT_NUMBERS:
        return () if name in ARRAYS else ""
    if name == "fint":
        return 0.5
    given.run.warn(f"'{name}' has no value, so it is 0", given.position, routine=True)
    return 0.0


def _fix_solenoid_strength(run: Context, solenoid: Element) -> None:
    """MAD-X settles `ks` when a solenoid is defined, from itself or from `ksi`."""
    length, lrad, ks, ksi = (current(solenoid.value(name)) for name in ("l", "lrad", "ks", "ksi"))
    if plain(length) <= 0 and not (plain(lrad) > 0 and ksi):
        return
    if isinstance(given := solenoid.value("ks"), Cell) and given.formula is not None:
        hint = f"for a formula that stays live, follow this with {solenoid.name}, ks := …;"
        run.warn("as in MAD-X 5.09, a solenoid keeps only the value that ks has here", hint=hint)
    strength = (ks or ksi / length) if plain(length) > 0 else ksi / lrad
    if isinstance(ks, Dual) and not ks.value and plain(length) > 0:
        strength = ks + ksi / length  # a zero gives way to ksi, but still has its slope
    run.state.machine.update(solenoid, {"ks": strength})


def _warn_of_ignored(
    run: Context,
    statement: Statement,
    element: Element,
    attributes: dict[str, Attribute | Dual],
) -> None:
    model = element.type.model
    for name, value in attributes.items():
        matters = name in ("l", "kick", "knl", "ksl") or (
            model is not None and name in model.parameters
        )
        if matters and _numbers(value) != _numbers(element.attributes.get(name, 0.0)):
            text = f"'{element.name}' is defined already, so {name} is ignored here, as in MAD-X"
            run.warn(
                text, statement.position(), f"set it after the sequence: {element.name}, {name}=…;"
            )


def _numbers(value: Attribute | Dual) -> list[float]:
    if isinstance(value, Dual | str):
        return []
    return [plain(current(entry)) for entry in (value if isinstance(value, tuple) else (value,))]


def place_sequence(run: Context, statement: Statement, node: ast.Command, inner: Sequence) -> None:
    """Place the sequence `inner` in the one that is being defined."""
    assert run.state.open_sequence is not None
    at: Value | None = None
    origin = None
    for argument in node.arguments:
        given = Argument.of(run, statement, argument)
        if given.name == "at":
            at = given.value()
        elif given.name == "from":
            origin = given.word()
        elif given.name in OFFSETS:
            raise DeckError("a sequence cannot be misaligned as a whole", given.name_position)
    if at is None:
        raise DeckError(
            f"'{inner.name}' needs at=… inside sequence '{run.state.open_sequence.name}'"
        )
    run.state.open_sequence.placements.append(Placement(inner, at, origin))


def define_line(run: Context, statement: Statement, node: ast.LineDefinition) -> None:
    tokens = statement.tokens

    def member(tree: ast.Member) -> Member:
        match tree:
            case ast.Reference(name, arguments):
                return Member(tokens[name], tuple(map(member, arguments)))
            case ast.Members(members):
                return Member(None, tuple(map(member, members)))
            case ast.SignedMember(sign, inner):
                return repeated(inner, -1 if tokens[sign] == "-" else 1)
            case ast.Repetition(times, inner):
                return repeated(inner, count(times))

    def repeated(tree: ast.Member, times: int) -> Member:
        inner = member(tree)
        return inner._replace(times=inner.times * times)

    def count(slot: ast.Slot) -> int:
        if not tokens[slot][0].isalpha():
            return whole_number(tokens[slot])
        run.warn("MAD-X needs a literal number of repetitions", statement.position(slot))
        return Argument(
            run,
            statement,
            ast.Phrase(slot, slot + 1, node.members.shape[slot - node.members.start]),
        ).integer()

    members = member(Argument(run, statement, node.members).parsed(parser.members)).members
    formals = tuple(tokens[slot] for slot in node.formals)
    run.state.machine.define_beamline(Line(tokens[node.name], formals, members))
