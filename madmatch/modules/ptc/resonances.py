"""The normal form as tables of `ptc_twiss`: `nonlin`, and the driving terms along the ring."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from madmatch.autodiff import taylor_maps
from madmatch.autodiff.monomials import Algebra
from madmatch.autodiff.power_series import Series, concatenate, stack
from madmatch.modules.ptc.expansion import Expansion
from madmatch.modules.ptc.map_tables import whole_map
from madmatch.modules.ptc.optics import Optics
from madmatch.modules.ptc.tables import SeriesColumn, SeriesTable
from madmatch.physics.normal_form.driving_terms import (
    driving_terms,
    generating_functions,
    harmonics,
)
from madmatch.physics.normal_form.nonlinear import NormalForm
from madmatch.tables.table import Table

_ROUND_OFF = 1e-12  # relative to the largest term of the same degree, or to 1
_ORDERS = ("order_x", "order_px", "order_y", "order_py", "order_pt", "order_t")
_PARTS = {"A": ("", "AMP"), "S": ("_IM", "SIN"), "C": ("_RE", "COS")}
_NICKNAMES = {
    "Q1_JX": "ANHX", "Q2_JY": "ANHY", "Q3_JT": "ANHS", "Q1_P": "DQ1", "Q2_P": "DQ2",
    **dict.fromkeys(("Q1_JY", "Q2_JX", "Q3_JX", "Q3_JY"), "ANHC"),
}  # fmt: skip
_POINTS_AT_ONCE = 200


class _Row(NamedTuple):
    name: str
    nickname: str
    basevariable: str
    value: Series
    exponents: Sequence[int]


def part_of(value: Series, part: str) -> Series:
    """Return the cosine part C, the sine part S or the amplitude A, which has no slope at zero."""
    if part == "A":
        size = abs(value.value)
        return (value * (value.value.conj() / np.where(size > 0, size, 1))).real
    return value.real if part == "C" else value.imag


def _listed(algebra: Algebra, by_degree: bool = False) -> list[int]:
    """Sort the monomials as MAD-X lists them: by the later half of the variables first."""
    half = (algebra.variables + 1) // 2

    def key(index: int) -> tuple[int, ...]:
        exponents = algebra.exponents[index].tolist()
        early, late = exponents[:half], exponents[half:]
        return by_degree * sum(exponents), sum(late), *late[::-1], sum(early), *early[::-1]

    return sorted(range(algebra.monomials), key=key)


def _significant(function: Series, by_degree: bool) -> list[list[int]]:
    """Return the exponents of the terms that are more than round-off."""
    algebra, sizes = function.algebra, abs(function.blocks[0])
    largest = np.maximum.reduceat(sizes, algebra.starts[:-1])[algebra.degrees]
    is_kept = sizes > _ROUND_OFF * np.maximum(largest, 1)
    return [algebra.exponents[i].tolist() for i in _listed(algebra, by_degree) if is_kept[i]]


def _digits(exponents: Sequence[int], separator: str = "_") -> str:
    return separator.join(map(str, (*exponents, 0, 0)[:6]))


def _powers(**powers: int) -> str:
    return "".join(
        f"_{name}{power if power > 1 else ''}" for name, power in powers.items() if power
    )


def _nickname(power: re.Match[str]) -> str:
    return f"{_NICKNAMES[f'Q{power[1]}']}_{power[2]}"


def _tune_rows(form: NormalForm) -> Iterator[_Row]:
    for plane, tune in enumerate(form.tunes):
        listed = [tune.algebra.exponents[index].tolist() for index in _listed(tune.algebra)]
        for exponents in (each for each in listed if not harmonics(np.array(each)).any()):
            jx, jy, last = (*exponents[::2], 0)[:3]
            name = f"Q{plane + 1}" + _powers(
                JX=jx, JY=jy, **{"JT" if form.size == 6 else "P": last}
            )
            value = tune.coefficient(exponents)
            value = value + float(value.value < 0 and not any(exponents))
            nickname = _NICKNAMES.get(name, re.sub(r"Q(1_JX|2_JY|3_JT)(\d+)$", _nickname, name))
            if value.value:
                orders = jx, 0, jy, 0, *[0] * (form.size == 6), last
                yield _Row(name, nickname, f"Q{plane + 1}", value, orders)


def _linear_rows(form: NormalForm, optics: Optics) -> Iterator[_Row]:
    variables = form.algebra.variables
    for row, name in enumerate(("X", "PX", "Y", "PY")):
        first = optics.known(f"disp{row + 1}")[0] if variables != 5 else None
        for power in range(1, form.algebra.order + 1 if variables == 5 else 2):
            exponents = 0, 0, 0, 0, power * (variables < 6)
            value = form.dispersion[row].coefficient(exponents) if first is None else first
            if power == 1 or value.value:
                yield _Row(
                    f"DISP{row + 1}{_powers(P=power - 1)}", f"D{name}", name, value, exponents
                )
    matrix = taylor_maps.matrix_of(form.transformation)
    for row, column in np.ndindex(form.size, variables):
        name = f"EIGN{row + 1}{column + 1}"
        yield _Row(name, name, "A_T", matrix[row, column], (*[0] * column, 1))


def _resonance_rows(form: NormalForm) -> Iterator[_Row]:
    generating, hamiltonian = driving_terms(form)
    functions = ("GNF", "F", "GEN_FUN", generating), ("HAM", "H", "HAMILT", hamiltonian)
    for exponents in _significant(generating, by_degree=True):
        for prefix, letter, base, function in functions[: 1 + harmonics(np.array(exponents)).any()]:
            for part, (suffix, word) in _PARTS.items():
                name, nickname = _digits(exponents), f"{letter}_{_digits(exponents, '')}{suffix}"
                value = part_of(function.coefficient(exponents), part)
                yield _Row(f"{prefix}{part}_{name}", nickname, f"{base}_{word}", value, exponents)


def _map_rows(total: Series) -> Iterator[_Row]:
    listed = _listed(total.algebra)
    for row, component in enumerate(total, 1):
        for exponents in total.algebra.exponents[listed][component.blocks[0, listed] != 0].tolist():
            name = f"M{row}_{_digits(exponents)}"
            yield _Row(name, name, f"M{row}", component.coefficient(exponents), exponents)


def nonlin_table(optics: Optics) -> SeriesTable:
    expansion: Expansion = optics.expansion
    form = expansion.normal_form(expansion.order)
    rows = [
        *_tune_rows(form),
        *_linear_rows(form, optics),
        *_resonance_rows(form),
        *_map_rows(whole_map(expansion)),
    ]
    exponents = np.array([(*row.exponents, *[0] * 5)[:6] for row in rows]).T
    columns: dict[str, SeriesColumn] = {
        **{name: [getattr(row, name) for row in rows] for name in _Row._fields[:3]},
        "value": stack([row.value for row in rows]),
        "order": exponents.sum(axis=0),
        **dict(zip(_ORDERS, exponents, strict=True)),
    }
    return SeriesTable("nonlin", "nonlin", columns, expansion.trace)


def driving_term_table(optics: Optics, twiss: Table) -> SeriesTable:
    """Tabulate at each row of `twiss` the terms that the generating function has at the start."""
    expansion = optics.expansion
    start = expansion.normal_form(expansion.order).transformation[:, None]
    maps = optics.running(expansion.order)[: expansion.variables]
    functions = concatenate(
        [
            generating_functions(
                taylor_maps.compose(maps[:, first : first + _POINTS_AT_ONCE], start)
            )
            for first in range(0, twiss.size, _POINTS_AT_ONCE)
        ]
    )
    columns: dict[str, SeriesColumn] = {
        name: column
        for name in ("name", "s", "k1l", "k1sl", "k2l", "k2sl", "k3l", "k3sl")
        if (column := twiss.written_column(name)) is not None
    }
    # MAD-X shows the terms of the field in the magnet's frame, in which a quadrupole is upright.
    k1l, k1sl = np.asarray(columns["k1l"], float), np.asarray(columns["k1sl"], float)
    is_rolled = (np.array(twiss.column("keyword")) == "quadrupole") & (k1sl != 0)
    columns |= {"k1l": np.where(is_rolled, np.hypot(k1l, k1sl), k1l), "k1sl": k1sl * ~is_rolled}
    for name, factorial in (("k2l", 2), ("k2sl", 2), ("k3l", 6), ("k3sl", 6)):
        columns[name] = np.asarray(columns[name], float) / factorial
    for exponents in _significant(functions[0], by_degree=False):
        for part in "ACS":
            name = f"gnf{part}_{_digits(exponents)}".lower()
            columns[name] = part_of(functions.coefficient(exponents), part)
    return SeriesTable("twissrdt", "twissrdt", columns, expansion.trace)
