"""`Madx.globals`, and formulas as cpymad shows them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from madmatch.autodiff.dual import plain
from madmatch.cpymad import types
from madmatch.cpymad.mappings import MutableNamespace, View
from madmatch.cpymad.session import Session
from madmatch.cpymad.types import Parameter
from madmatch.cpymad.util import format_number
from madmatch.expressions.cell import Cell, Value
from madmatch.expressions.variables import CONSTANTS
from madmatch.syntax.grammar import grammar, is_name

_LITERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?")


def formula_text(value: Value, spaced: bool = False) -> str | None:
    """Return a value's formula, unless that is just a number. Those of attributes are `spaced`."""
    if not isinstance(value, Cell) or value.formula is None:
        return None
    text = value.formula.text
    if _LITERAL.fullmatch(text):
        return None
    return " ".join(grammar().token.findall(text)).replace(" -> ", "->") if spaced else text


class VarParamList(View[Parameter]):
    """The variables, each with its formula."""

    def __init__(self, madx: Session) -> None:
        super().__init__("variable", lambda: madx._run.state.variables, self._parameter)
        self._madx = madx

    def _parameter(self, name: str) -> Parameter:
        variables = self._madx._run.state.variables
        cell = variables[name]
        with self._madx._reading(name):
            value = float(plain(cell.get()))
        var_type = types.VAR_TYPE_DIRECT if cell.formula is None else types.VAR_TYPE_DEFERRED
        if is_constant := name in variables.constants:
            var_type = types.VAR_TYPE_CONST
        inform = int(not (is_constant and name in CONSTANTS))
        is_whole = name in variables.integers and value.is_integer()
        dtype = types.PARAM_TYPE_INTEGER if is_whole else types.PARAM_TYPE_DOUBLE
        number = int(value) if is_whole else value
        return Parameter(name, number, formula_text(cell), dtype, inform, var_type)


class _Definitions(MutableNamespace[Any]):
    """The variables by their formulas, or by their values where they have none."""

    def __init__(self, madx: Session) -> None:
        self._madx, self._cmdpar = madx, VarParamList(madx)

    def _title(self) -> str:
        return "the list of variables"

    def __getitem__(self, name: str) -> Any:
        return self._cmdpar[name].definition

    def __setitem__(self, name: str, value: Any) -> None:
        """Set a variable or `element->attribute` to a number, or to the text of a formula."""
        if not all(map(is_name, name.lower().split("->", 1))):
            raise KeyError(f"{name!r} is neither a variable nor element->attribute")
        if value is None or self._holds(name.lower(), value):
            return
        text = f":= {value}" if isinstance(value, str) else f"= {format_number(value)}"
        self._madx.input(f"{name} {text};")

    def _holds(self, name: str, value: Any) -> bool:
        cell = self._madx._run.state.variables.get(name)
        if cell is None or cell.unset or self._madx._batch is not None:
            return False
        held = cell.value if cell.formula is None else cell.formula.text
        return isinstance(value, str | int | float) and held == value

    def __delitem__(self, name: str) -> None:
        raise NotImplementedError("a MAD-X variable cannot be deleted")

    def __contains__(self, name: object) -> bool:
        return name in self._cmdpar

    def __iter__(self) -> Iterator[str]:
        return iter(self._cmdpar)

    def __len__(self) -> int:
        return len(self._cmdpar)


class VarList(_Definitions):
    """The values of the variables. `defs` has their formulas, and `cmdpar` has both."""

    def __getitem__(self, name: str) -> Any:
        return self._cmdpar[name].value

    @property
    def cmdpar(self) -> VarParamList:
        return self._cmdpar

    @property
    def defs(self) -> _Definitions:
        return _Definitions(self._madx)

    def __repr__(self) -> str:
        return repr({name: each.definition for name, each in self._cmdpar.items() if each.inform})
