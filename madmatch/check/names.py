"""The names that a deck reads or varies, held against those that it sets."""

from __future__ import annotations

from madmatch.errors import Suggestion
from madmatch.expressions.compiler import Compiled
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.assignments import attribute_target
from madmatch.interpreter.context import Context
from madmatch.interpreter.scope import variable_slots
from madmatch.syntax import ast
from madmatch.syntax.reader import Statement

_SUGGESTED = 12  # a suggestion is slow to find, and of more names only a list is shown


class Names:
    def __init__(self) -> None:
        self._first_read: dict[str, tuple[Statement, ast.Slot]] = {}
        self._optional: set[str] = set()  # the deck asks whether they exist
        self._varied: dict[str, Argument] = {}
        self.may_be_set_elsewhere = False  # a file could not be read

    def note_reading(self, statement: Statement, compiled: Compiled) -> None:
        tokens = statement.tokens
        for slot in variable_slots(statement, compiled) if compiled.calls else compiled.names:
            if tokens[slot] not in self._first_read:
                self._first_read[tokens[slot]] = statement, slot
        for call in compiled.calls:
            if tokens[call.function] == "exist":
                self._optional.add(tokens[call.function + 2])

    def note_varied(self, walker: Context, given: Argument) -> None:
        owner, arrow, attribute = given.word().partition("->")
        if not arrow:
            self._varied.setdefault(owner, given)
        elif ".." not in owner:
            attribute_target(walker, owner, attribute)

    def report(self, walker: Context) -> None:
        if self.may_be_set_elsewhere:
            return
        variables, elements = walker.state.variables, walker.state.machine.elements
        for name, given in self._varied.items():
            if name not in self._first_read:
                text = f"'{name}' is varied but never read"
                walker.warn(text, given.position, Suggestion(name, self._first_read))

        def is_of_element(name: str) -> bool:
            statement, _ = self._first_read[name]
            node = statement.node
            return isinstance(node, ast.Command) and statement.tokens[node.name] in elements

        known = {name for name, cell in variables.items() if not cell.unset} | self._varied.keys()
        unset = [
            name for name in self._first_read if name not in known and name not in self._optional
        ]
        # A large machine has thousands of idle circuits, which must not bury a typo elsewhere.
        for of_element in (False, True):
            chosen = [name for name in unset if is_of_element(name) == of_element]
            for count, name in enumerate(chosen):
                statement, slot = self._first_read[name]
                reader = "an element reads" if of_element else "this reads"
                hint = Suggestion(name, known) if count < _SUGGESTED else None
                walker.warn(
                    f"{reader} '{name}', which is never set, as 0", statement.position(slot), hint
                )
