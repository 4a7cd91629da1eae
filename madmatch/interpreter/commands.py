"""The table of commands by name, which imports each one's file when it is first looked up."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from typing import NamedTuple

from madmatch.interpreter.declarations import Declaration


class CommandGroup(NamedTuple):
    """The commands of one file. Names are separated by spaces."""

    title: str  # in `help` and in the reference; none if madmatch lacks these commands
    module: str
    of_madx: str
    added: str = ""  # those that MAD-X does not have


class Commands(Mapping[str, Declaration]):
    def __init__(self, package: str, groups: Iterable[CommandGroup]) -> None:
        self._package, self._groups = package, list(groups)
        self._group_of = {
            name: each for each in self._groups for name in f"{each.of_madx} {each.added}".split()
        }
        self.of_madx = frozenset(name for each in self._groups for name in each.of_madx.split())
        self._loaded: dict[str, Declaration] = {}

    def __getitem__(self, name: str) -> Declaration:
        if name not in self._loaded:
            self.declared_in(self._group_of[name])
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._group_of

    def __iter__(self) -> Iterator[str]:
        return iter(self._group_of)

    def __len__(self) -> int:
        return len(self._group_of)

    def declared_in(self, group: CommandGroup) -> list[Declaration]:
        """Import a group's file, and return its declarations."""
        members = vars(import_module(f"{self._package}.{group.module}"))
        candidates = *members.values(), *members.get("DECLARATIONS", ())
        found = [each for each in candidates if isinstance(each, Declaration)]
        for declaration in found:
            declaration.group = group.title
            self._loaded.update(dict.fromkeys(declaration.names, declaration))
        return found

    def supported(self) -> list[Declaration]:
        """List all commands that run, group by group."""
        titled = (group for group in self._groups if group.title)
        return [each for group in titled for each in self.declared_in(group)]
