"""`fort.18`, in which `ptc_normal` leaves its map for a later `ptc_twiss, initial_map_manual`.

The file has a block for each coordinate. A term is a line with its number, its coefficient, its
order and its exponents, and then perhaps a line with all the digits of the coefficient.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from madmatch.errors import DeckError
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import NotWritten
from madmatch.modules.ptc.expansion import Expansion
from madmatch.modules.ptc.map_tables import MapTerms, Term, whole_map
from madmatch.modules.twiss.compute import TwissState
from madmatch.state.checkpoint import Store
from madmatch.state.deck_state import ModuleState

_NAME = "fort.18"
_HEAD = re.compile(r".*\bNO\s*=\s*\d+\s*,\s*NV\s*=")
_REMARK = re.compile(r"\s*($|\*|I\s+COEFFICIENT|ALL COMPONENTS)")


class _Unwritten(ModuleState):
    def __init__(self) -> None:
        self.expansion: Expansion | None = None

    def stores(self) -> list[Store]:
        return [Store(vars(self))]


def write_map(run: Interpreter, expansion: Expansion) -> None:
    """Write the file. In a match, that waits until someone reads it."""
    is_matching = run.state.of(TwissState).trying
    run.state.of(_Unwritten).expansion = expansion if is_matching else None
    if not is_matching:
        try:
            run.files.write(_NAME, _lines(expansion))
        except NotWritten as error:  # the deck did not ask for this file
            run.state.of(_Unwritten).expansion = expansion
            run.warn(error.text, routine=True)


def _lines(expansion: Expansion) -> Iterator[str]:
    total = whole_map(expansion)
    algebra, columns = total.algebra, total.blocks[0].T
    for component in range(min(algebra.variables + 1, 6)):  # PTC reads one more, if there is one
        terms = columns[component] if component < len(columns) else np.zeros(algebra.monomials)
        yield f"\n etall    1, NO ={algebra.order:5}, NV ={algebra.variables:5}, INA ={component:5}"
        yield f" {'*' * 45}\n\n    I  COEFFICIENT          ORDER   EXPONENTS"
        for number, index in enumerate(np.flatnonzero(terms).tolist() or [0], 1):
            exponents = algebra.exponents[index].tolist()
            powers = "".join(f"{' ' * (1 - i % 2)}{n:2}" for i, n in enumerate(exponents))
            yield f"{number:6}  {terms[index]:20.13E}{sum(exponents):5}   {powers}"
            yield f"  {terms[index]:.17E}"
        yield " " * 38


def read_map_file(run: Interpreter) -> MapTerms:
    if run.mode.trace is not None:
        run.mode.trace.lose()
    if (expansion := run.state.of(_Unwritten).expansion) is None:
        name, text = run.read_file(_NAME)
    else:
        name, text = _NAME, "\n".join(_lines(expansion))
    terms: dict[Term, float] = {}
    component, last = -1, None
    for number, line in enumerate(text.splitlines(), 1):
        if _HEAD.match(line):
            component, last = component + 1, None
        elif not _REMARK.match(line):
            try:
                last, value = _term(line.split(), component, last)
            except ValueError:
                raise DeckError(f"line {number} of '{name}' is no term of a map") from None
            terms[last] = value
    if component < 3:
        raise DeckError(f"'{name}' holds no map", hint="ptc_normal writes one")
    return list(terms.items())


def _term(fields: list[str], component: int, last: Term | None) -> tuple[Term, float]:
    """Read a term, or the digits of the `last` one. Raises `ValueError`."""
    if len(fields) > 1:
        exponents = [int(each) for each in fields[3:]]
        if not (4 <= len(exponents) <= 6 and min(exponents) >= 0 and 0 <= component < 6):
            raise ValueError
        last = Term(component, (*exponents, 0, 0)[:6])
    value = float(fields[len(fields) > 1].upper().replace("D", "E"))
    if last is None or not math.isfinite(value):
        raise ValueError
    return last, value
