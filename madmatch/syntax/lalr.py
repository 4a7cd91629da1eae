"""The LALR(1) tables that Lark derives from the grammar, and the shift-reduce loop that runs them.

The tables are plain data, made when the package is built. To import Lark and load a parser at each
start would take longer than a small match.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypedDict

END = "$END"
# A rule's left side, the name of its node, whether a lone child stands in for that, and for each
# symbol on its right side whether it is a child.
Rule: TypeAlias = tuple[str, str, bool, list[bool]]


class Tables(TypedDict):
    terminals: list[tuple[str, str, int, bool]]  # name, pattern, priority, and if it may be long
    keywords: dict[str, str]  # the terminal of each word
    rules: list[Rule]
    actions: list[dict[str, int]]  # by state and symbol: the next state, or ~n to reduce by rule n
    starts: dict[str, tuple[int, int]]  # the first and the last state for each start rule


class Token:
    __slots__ = ("slot", "type")

    def __init__(self, terminal: str, slot: int) -> None:
        self.type, self.slot = terminal, slot


class Unexpected(Exception):
    """The grammar does not allow this token here."""


class _Spliced(list[Any]):
    """The children of a rule whose name starts with `_`, which become those of its parent."""


def analyse(grammar: str, start_rules: list[str]) -> Tables:
    from lark import Lark

    lark = Lark(grammar, parser="lalr", lexer="basic", start=start_rules, maybe_placeholders=False)
    parsers = {rule: lark.parse_interactive(start=rule) for rule in start_rules}
    setups = {rule: parser.parser_state.parse_conf for rule, parser in parsers.items()}
    states, numbers = setups[start_rules[0]].states, {rule: n for n, rule in enumerate(lark.rules)}
    terminals = [each for each in lark.terminals if each.name not in lark.ignore_tokens]
    return Tables(
        terminals=[
            (str(each.name), each.pattern.to_regexp(), each.priority, each.pattern.max_width > 1)
            for each in terminals
        ],
        keywords={t.pattern.value: str(t.name) for t in terminals if t.pattern.value.isalpha()},
        rules=[
            (
                str(rule.origin.name),
                str(rule.alias or rule.origin.name),
                rule.options.expand1 and not rule.alias,
                [not getattr(symbol, "filter_out", False) for symbol in rule.expansion],
            )
            for rule in lark.rules
        ],
        actions=[
            {
                str(symbol): target if isinstance(target, int) else ~numbers[target]
                for symbol, (_, target) in states[state].items()
            }
            for state in range(len(states))
        ],
        starts={rule: (setup.start_state, setup.end_state) for rule, setup in setups.items()},
    )


class Parser:
    """Parses one phrase. `build` makes a node from its name and its children."""

    def __init__(self, tables: Tables, rule: str, build: Callable[[str, list[Any]], Any]) -> None:
        self._actions, self._rules, self._build = tables["actions"], tables["rules"], build
        first, self._last = tables["starts"][rule]
        self._states = [first]
        self._values: list[Any] = []

    def allows(self, terminal: str) -> bool:
        return terminal in self._actions[self._states[-1]]

    def feed(self, token: Token) -> None:
        while (action := self._action(token.type)) < 0:
            self._reduce(self._rules[~action])
        self._states.append(action)
        self._values.append(token)

    def finish(self) -> Any:
        while self._states[-1] != self._last:
            self._reduce(self._rules[~self._action(END)])
        return self._values[-1]

    def _action(self, terminal: str) -> int:
        try:
            return self._actions[self._states[-1]][terminal]
        except KeyError:
            raise Unexpected from None

    def _reduce(self, rule: Rule) -> None:
        origin, name, is_optional, are_children = rule
        kept, children = len(self._values) - len(are_children), _Spliced()
        for value, is_child in zip(self._values[kept:], are_children, strict=True):
            if type(value) is not _Spliced:
                children += [value] * is_child
            elif children:
                children += value
            else:
                children = value  # a repetition grows at its end, and must not be copied each time
        del self._values[kept:], self._states[kept + 1 :]
        if name.startswith("_"):
            self._values.append(children)
        elif is_optional and len(children) == 1:
            self._values.append(children[0])
        else:
            self._values.append(self._build(name, children))
        self._states.append(self._actions[self._states[-1]][origin])
