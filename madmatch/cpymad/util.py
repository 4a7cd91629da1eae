"""Python values as MAD-X text, and the other helpers of `cpymad.util`."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from madmatch.cpymad.types import (
    PARAM_TYPE_LOGICAL,
    PARAM_TYPE_STRING,
    PARAM_TYPE_STRING_ARRAY,
    Constraint,
    Range,
)
from madmatch.state.checkpoint import NOT_FINITE

__all__ = [
    "ChangeDirectory",
    "check_expression",
    "expr_symbols",
    "format_cmdpar",
    "format_command",
    "format_param",
    "is_identifier",
    "mad_quote",
    "name_from_internal",
    "name_to_internal",
    "normalize_range_name",
    "remove_count_suffix_from_name",
    "temp_filename",
]

# Attributes whose text keeps its case, as does that of any whose name ends in "file".
QUOTED_PARAMS = frozenset("dir echo filename format text title".split())

_IDENTIFIER = re.compile(r"[a-z_]\w*", re.ASCII | re.IGNORECASE)
_NAME = r"[a-z_][\w.]*"
_INTERNAL = re.compile(r"([a-z_][\w.$]*)(?::(\d+))?", re.IGNORECASE)
_EXTERNAL = re.compile(r"([a-z_][\w.$]*)(?:\[(\d+)\])?", re.IGNORECASE)
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)|(?P<symbol>{_NAME}(?:->{_NAME})?)|(\S))",
    re.ASCII | re.IGNORECASE,
)


class Typed(Protocol):
    """A command that knows the types of its attributes."""

    @property
    def name(self) -> str: ...

    def _dtype(self, key: str) -> int: ...

    def __contains__(self, key: object) -> bool: ...


def mad_quote(value: str) -> str:
    """Put a text in the kind of quotes that it does not contain."""
    for quote in "\"'":
        if quote not in value:
            return quote + value + quote
    raise ValueError(f"a MAD-X string cannot hold both kinds of quotes: {value!r}")


def is_identifier(name: str) -> bool:
    """Tell whether a name has only letters, digits and underscores, and so needs no quotes."""
    return bool(_IDENTIFIER.fullmatch(name))


def expr_symbols(expr: str) -> set[str]:
    """Return the names of the variables, attributes and functions in an expression."""
    return {found["symbol"] for found in _TOKEN.finditer(expr) if found["symbol"]}


def check_expression(expr: str) -> bool:
    """Return True for plain, well-formed arithmetic, and otherwise raise `ValueError`."""
    calls: list[bool] = []  # for each open bracket, whether it is that of a function
    wants_operand, previous = True, ""
    for found in _TOKEN.finditer(expr):
        token = found.lastgroup or found[3]
        in_call = bool(calls) and calls[-1]
        if token in ("number", "symbol"):
            fits, wants_operand = wants_operand, False
        elif token == "(":
            calls.append(previous == "symbol")
            fits, wants_operand = wants_operand or calls[-1], True
        elif token == ")":
            fits = bool(calls) and (not wants_operand or (in_call and previous in ("(", ",")))
            calls, wants_operand = calls[:-1], False
        else:
            is_binary = token in "*/^" or (token == "," and in_call)
            fits, wants_operand = token in "+-" or (is_binary and not wants_operand), True
        if not fits:
            raise ValueError(f"unexpected '{found[0].strip()}' in {expr!r}")
        previous = token
    if wants_operand or calls:
        raise ValueError(f"{expr!r} is not complete")
    return True


def _split(pattern: re.Pattern[str], name: str) -> tuple[str, int]:
    found = pattern.fullmatch(name)
    if found is None:
        raise ValueError(f"{name!r} is not the name of an element")
    return found[1], int(found[2] or 1)


def name_from_internal(element_name: str) -> str:
    """Turn `qf:2`, as in a table, into `qf[2]`, as in a range. The first is just `qf`."""
    name, count = _split(_INTERNAL, element_name)
    return name if count == 1 else f"{name}[{count}]"


def name_to_internal(element_name: str) -> str:
    """Turn `qf[2]` into `qf:2`, and `qf` into `qf:1`."""
    return "{}:{}".format(*_split(_EXTERNAL, element_name))


def remove_count_suffix_from_name(name: ArrayLike) -> NDArray[np.str_]:
    """Turn `qf:2` into `qf`, in a name or an array of names."""
    names = np.asarray(name, str)
    return np.array([each.partition(":")[0] for each in names.flat], str).reshape(names.shape)


def normalize_range_name(name: Any) -> Any:
    """Write the ends of a sequence as `#s` and `#e`, in a range or a tuple of places."""
    if isinstance(name, tuple):
        return tuple(map(normalize_range_name, name))
    ends = {"start": "#s", "end": "#e"}
    return "/".join(
        ends.get(place.rpartition("$")[2], place) if "$" in place else place
        for place in name.lower().split("/")
    )


def format_number(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if not (isinstance(value, Real) or (isinstance(value, np.ndarray) and not value.ndim)):
        raise TypeError(f"{value!r} is neither a number nor the text of an expression")
    return NOT_FINITE.get(str(value), str(value))


def _is_list(value: object) -> bool:
    is_scalar = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not is_scalar


def _braces(entries: Iterable[str]) -> str:
    return "{" + ",".join(entries) + "}"


def _term(value: Any) -> str:
    return value if isinstance(value, str) else format_number(value)


def _range(value: Any) -> str:
    if not (isinstance(value, str) or (isinstance(value, tuple | list) and len(value) == 2)):
        raise TypeError(f"a range is a text or a pair of places, not a {type(value).__name__}")
    return str(normalize_range_name(value if isinstance(value, str) else "/".join(value)))


def _keeps_case(key: str) -> bool:
    return key in QUOTED_PARAMS or key.endswith("file")


def _constraint(key: str, value: Constraint) -> str:
    bounds = [(">", value.min), ("<", value.max)]
    relations = [each for each in bounds if each[1] is not None] or [("=", value.val)]
    return ", ".join(f"{key}{relation}{_term(target)}" for relation, target in relations)


def format_param(key: str, value: Any, cmd: str | None = None) -> str | None:
    """Write an attribute by the type of its Python value alone. None is left out."""
    key = key.lower().rstrip("_")
    if value is None:
        return None
    if isinstance(value, Constraint):
        return _constraint(key, value)
    if isinstance(value, bool | np.bool_):
        return f"{key}={str(value).lower()}"
    if key == "range" or isinstance(value, Range):
        return f"{key}={_range(value)}"
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        return f"{key}={mad_quote(text if _keeps_case(key) else text.lower())}"
    return f"{key}={_braces(map(_term, value)) if _is_list(value) else format_number(value)}"


def format_cmdpar(cmd: Typed, key: str, value: Any) -> str:
    """Write an attribute by the type that the command gives it. None and "" are left out.

    A text is a deferred expression where the command takes a number.
    """
    key = key.lower().rstrip("_")
    dtype = cmd._dtype(key)
    if value is None or (isinstance(value, str) and not value):
        return ""
    if isinstance(value, Constraint):
        return _constraint(key, value)
    is_text = dtype in (PARAM_TYPE_STRING, PARAM_TYPE_STRING_ARRAY)
    if isinstance(value, bool | np.bool_) and (is_text or dtype == PARAM_TYPE_LOGICAL):
        if is_text and key.endswith("file"):  # the command's own name for the file
            return key if value else ""
        return f"{key}={str(value).lower()}"
    if key == "range":
        has_many = dtype == PARAM_TYPE_STRING_ARRAY and isinstance(value, list)
        return f"{key}={_braces(map(_range, value)) if has_many else _range(value)}"
    entries = list(value) if _is_list(value) else [value]
    if is_text:
        operator, texts = "=", [_text(cmd, key, entry) for entry in entries]
    else:
        operator = ":=" if any(isinstance(entry, str) for entry in entries) else "="
        texts = list(map(_term, entries))
    return key + operator + (_braces(texts) if _is_list(value) else texts[0])


def _text(cmd: Typed, key: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        return format_number(value)
    text: str = os.fspath(value)
    if _keeps_case(key):
        return mad_quote(text)
    # Without quotes, the name of an attribute would start that attribute.
    return text if is_identifier(text) and text not in cmd else mad_quote(text.lower())


def format_command(cmd: str | Typed, /, *args: str, **kwargs: Any) -> str:
    """Write a statement. `args` follow the command's name as they are."""
    if isinstance(cmd, str):
        name, attributes = cmd, [format_param(*each) for each in kwargs.items()]
    else:
        name, attributes = cmd.name, [format_cmdpar(cmd, *each) for each in kwargs.items()]
    return ", ".join(filter(None, [name, *args, *attributes])) + ";"


@contextmanager
def temp_filename() -> Iterator[str]:
    """Yield the name of a file that is removed afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        yield os.path.join(folder, "file")


class ChangeDirectory:
    """Changes the folder at once, and changes it back at the end of a `with` block."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        chdir: Callable[[str], object],
        getcwd: Callable[[], str],
    ) -> None:
        self._chdir, self._before = chdir, getcwd() if path else None
        if path:
            chdir(os.fspath(path))

    def __enter__(self) -> ChangeDirectory:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._before is not None:
            self._chdir(self._before)
