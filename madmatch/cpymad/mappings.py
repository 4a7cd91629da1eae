"""Mappings whose keys ignore case, and can be written as attributes."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, MutableMapping
from typing import Any, TypeVar

V = TypeVar("V")


def key_of(name: str) -> str:
    """Return the key that an attribute stands for. `from_` and `class_` avoid Python's keywords."""
    return name.lower().removesuffix("_")


class Namespace(Mapping[str, V]):
    def __getattr__(self, name: str) -> V:
        # Python and IPython probe for special methods, even before `__init__` has run.
        if not name.startswith("_"):
            for key in (name, key_of(name)):
                if key in self:
                    return self[key]
        raise AttributeError(f"{self._title()} has no '{name}'")

    def _title(self) -> str:
        return type(self).__name__

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *filter(str.isidentifier, self)]

    def _ipython_key_completions_(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        return repr(dict(self))


class MutableNamespace(Namespace[V], MutableMapping[str, V]):
    def __setattr__(self, name: str, value: V) -> None:
        if name.startswith("_"):
            super().__setattr__(name, value)
        else:
            self[name if name in self else key_of(name)] = value

    def __delattr__(self, name: str) -> None:
        del self[key_of(name)]


class AttrDict(Namespace[Any]):
    """A dictionary with lower-case keys."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        self._data: Mapping[str, Any] = {key.lower(): value for key, value in data.items()}

    def __getitem__(self, name: str) -> Any:
        return self._data[name.lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def update(self, *args: Any, **kwargs: Any) -> None:
        self._data = {**self._data, **AttrDict(dict(*args, **kwargs))}


class View(Namespace[V]):
    """The things of one kind that exist now, each of which is made when it is asked for."""

    def __init__(
        self, kind: str, names: Callable[[], Collection[str]], make: Callable[[str], V]
    ) -> None:
        self._kind, self._names, self._make = kind, names, make

    def _title(self) -> str:
        return f"the list of {self._kind}s"

    def __getitem__(self, name: str) -> V:
        if name not in self:
            raise KeyError(f"there is no {self._kind} {name!r}")
        return self._make(name.lower())

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.lower() in self._names()

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._names()))

    def __len__(self) -> int:
        return len(self._names())
