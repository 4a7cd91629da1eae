"""The table of commands by name, which imports each one's file when it is first looked up."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from typing import NamedTuple

from madmatch.interpreter.declarations import Declaration


class Family(NamedTuple):
    """The commands of one file. Names are separated by spaces."""

    title: str  # in `help` and in the reference; none if madmatch lacks these commands
    module: str
    of_madx: str
    added: str = ""  # those that MAD-X does not have


class Commands(Mapping[str, Declaration]):
    def __init__(self, package: str, families: Iterable[Family]) -> None:
        self._package, self._families = package, list(families)
        self._family_of = {
            name: each for each in self._families for name in f"{each.of_madx} {each.added}".split()
        }
        self.of_madx = frozenset(name for each in self._families for name in each.of_madx.split())
        self._loaded: dict[str, Declaration] = {}

    def __getitem__(self, name: str) -> Declaration:
        if name not in self._loaded:
            self.declared_in(self._family_of[name])
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._family_of

    def __iter__(self) -> Iterator[str]:
        return iter(self._family_of)

    def __len__(self) -> int:
        return len(self._family_of)

    def declared_in(self, family: Family) -> list[Declaration]:
        """Import a family's file, and return its declarations."""
        members = vars(import_module(f"{self._package}.{family.module}"))
        candidates = *members.values(), *members.get("DECLARATIONS", ())
        found = [each for each in candidates if isinstance(each, Declaration)]
        for declaration in found:
            declaration.family = family.title
            self._loaded.update(dict.fromkeys(declaration.names, declaration))
        return found

    def supported(self) -> list[Declaration]:
        """List all commands that run, family by family."""
        titled = (family for family in self._families if family.title)
        return [each for family in titled for each in self.declared_in(family)]
