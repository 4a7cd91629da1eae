"""Tables whose numbers carry the derivatives by a match's variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from madmatch.autodiff.dual import Dual, Number, Trace
from madmatch.autodiff.power_series import Series
from madmatch.tables.table import StoredTable

SeriesColumn: TypeAlias = Series | list[str] | np.ndarray


def as_number(scalar: Series, trace: Trace | None) -> Number:
    """Convert a series that depends on the parameters alone."""
    value, gradient = float(scalar.value), scalar.coefficients[1:]
    return value if trace is None or trace.is_over else Dual(value, gradient.copy(), trace)


class SeriesTable(StoredTable):
    """A stored table. A command that changes it gets a copy without the derivatives."""

    differentiable = True

    def __init__(
        self,
        name: str,
        table_type: str,
        columns: Mapping[str, SeriesColumn],
        trace: Trace | None,
    ) -> None:
        self._series = {key: each for key, each in columns.items() if isinstance(each, Series)}
        texts = {key: each for key, each in columns.items() if isinstance(each, list)}
        numbers = {
            key: (each.value if isinstance(each, Series) else each).astype(float).tolist()
            for key, each in columns.items()
            if not isinstance(each, list)
        }
        super().__init__(name, table_type, numbers, texts, list(columns))
        self._trace, self._is_shared = trace, True

    def number(self, column: str, row: int) -> Number | None:
        if column in self._series:
            return as_number(self._series[column][row], self._trace)
        return super().number(column, row)
