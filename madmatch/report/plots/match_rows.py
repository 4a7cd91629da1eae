"""The panels of a match that have a row for each variable, or for each constraint."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from madmatch.matching.result import ConstraintResult, Result, VariableResult
from madmatch.report.plots import canvas, scales
from madmatch.report.plots.content import literal, quantity

_MOST_VARIABLES, _MOST_CONSTRAINTS = 120, 12
_FEW = 8  # rows, between which there is room for the values of the limits
_INITIAL: dict[str, Any] = {"marker": "o", "color": scales.GREY, "mfc": "white", "ms": 5}
_FINAL: dict[str, Any] = {"marker": "o", "color": scales.BLUE, "ms": 4}
_HELD: dict[str, Any] = {"marker": "D", "color": scales.RED, "ms": 4.5}
_LIMIT: dict[str, Any] = {"marker": "|", "color": scales.INK, "ms": 8, "mew": 1.4}
_MISSED: dict[str, Any] = {"marker": "x", "color": scales.RED, "ms": 5, "mew": 1.3}


def shown_variables(result: Result) -> list[VariableResult]:
    """Choose the variables to draw: of very many, those on a limit and those that changed most."""
    rows = result.variables

    def interest(index: int) -> tuple[bool, float]:
        row = rows[index]
        return _is_held(row), abs(row.final - row.initial) / (
            abs(row.final) + abs(row.initial) or 1
        )

    chosen = sorted(range(len(rows)), key=interest, reverse=True)[:_MOST_VARIABLES]
    return [rows[index] for index in sorted(chosen)]


def _is_held(row: VariableResult) -> bool:
    limits = row.variable.lower, row.variable.upper
    return any(math.isclose(row.final, limit, rel_tol=1e-9, abs_tol=1e-14) for limit in limits)


def _track(row: VariableResult) -> tuple[float, float]:
    """Return a row's span: up to a limit, or without one as far from 0 as the values reach."""
    lower, upper = row.variable.lower, row.variable.upper
    known = [each for each in (row.initial, row.final, lower, upper) if abs(each) < 1e150]
    reach = 1.2 * max(map(abs, known), default=0) or 1.0
    low = min([*known, -reach] if lower == -math.inf else known, default=-reach)
    high = max([*known, reach] if upper == math.inf else known, default=reach)
    return (low, high) if low < high else (low - reach, high + reach)


def draw_variables(axes: Axes, rows: Sequence[VariableResult], slots: int) -> None:
    """Draw each variable on its own scale, since their sizes can differ by powers of ten."""
    low, high = np.array([_track(row) for row in rows]).T
    values = np.array([(r.initial, r.final, r.variable.lower, r.variable.upper, 0) for r in rows]).T
    initial, final, lower, upper, zero = (scales.drawable(values) - low) / (high - low)
    y, held = np.arange(len(rows)), np.array([_is_held(row) for row in rows])
    axes.hlines(y, np.fmax(lower, -0.05), np.fmin(upper, 1.05), color=scales.PALE, linewidth=4)
    axes.hlines(y, initial, final, color=scales.BLUE, linewidth=1)
    zero[(zero <= 0) | (zero >= 1)] = np.nan
    _points(axes, zero, y, {"marker": "|", "color": scales.GREY, "ms": 4, "mew": 0.6})
    _points(axes, np.append(lower, upper), np.append(y, y), _LIMIT)
    _points(axes, initial, y, _INITIAL)
    _points(axes, final[~held], y[~held], _FINAL)
    _points(axes, final[held], y[held], _HELD)
    for index, row in enumerate(rows):
        _beside(axes, index, literal(row.variable.name, 20), _number(row.final))
        limits = (lower, row.variable.lower, "left"), (upper, row.variable.upper, "right")
        for where, limit, side in limits if slots <= _FEW else ():
            if np.isfinite(where[index]):
                _annotate_limit(axes, where[index], index, limit, side)
    axes.set(xlim=(-0.05, 1.05), ylim=(slots - 0.4, -0.7))
    axes.set_axis_off()


def _annotate_limit(axes: Axes, x: float, y: int, limit: float, side: str) -> None:
    offset = 3 if side == "left" else -3, 3.5
    note = axes.annotate(_number(limit), (x, y), offset, textcoords="offset points", ha=side)
    note.set(fontsize=6, color=scales.GREY, in_layout=False)


def variables_legend(rows: Sequence[VariableResult]) -> dict[str, Line2D]:
    styles = {"before": _INITIAL, "after": _FINAL}
    if any(math.isfinite(end) for row in rows for end in (row.variable.lower, row.variable.upper)):
        styles["limit"] = _LIMIT
    if any(map(_is_held, rows)):
        styles["on a limit"] = _HELD
    return {label: Line2D([], [], linestyle="", **style) for label, style in styles.items()}


def shown_constraints(result: Result, marked: set[int]) -> list[ConstraintResult]:
    """Choose the constraints that are missed or that the optics do not show; of many, the worst."""
    unmet = set(map(id, result.unmet))
    rows = [
        row
        for number, row in enumerate(result.constraints)
        if number not in marked or id(row) in unmet
    ]
    if len(rows) > _MOST_CONSTRAINTS:
        rows.sort(key=lambda row: (id(row) in unmet, np.nan_to_num(row.penalty)), reverse=True)
    return rows[:_MOST_CONSTRAINTS]


def draw_constraints(axes: Axes, rows: Sequence[ConstraintResult], result: Result) -> None:
    """Draw each constraint's share of the penalty."""
    penalties = scales.drawable(np.array([row.penalty for row in rows]))
    tolerance = result.effort.tolerance if result.objective is None else None
    powers = np.log10(canvas.above_zero(np.append(penalties, tolerance or np.nan)))
    known = powers[np.isfinite(powers)]
    left, right = (
        (math.floor(known.min()) - 1, math.ceil(known.max()) + 1) if len(known) else (0, 1)
    )
    x = np.where(penalties == 0, left, powers[:-1])  # an exact zero sits on the edge
    unmet = set(map(id, result.unmet))
    y, missed = np.arange(len(rows)), np.array([id(row) in unmet for row in rows])
    axes.hlines(y, left, x, color=scales.PALE, linewidth=2)
    for chosen, style in ((~missed, _FINAL), (missed, _MISSED)):
        _points(axes, x[chosen], y[chosen], {**style, "clip_on": False, "zorder": 3})
    if tolerance:
        axes.axvline(powers[-1], **canvas.THRESHOLD)
    for index, row in enumerate(rows):
        verdict = "no value" if math.isnan(row.value) else "not met" if missed[index] else ""
        _beside(axes, index, _wording(row), verdict)
    axes.set(xlim=(left, right), ylim=(len(rows) - 0.4, -0.6), yticks=[], xlabel="penalty")
    canvas.label_as_powers(axes.xaxis)
    axes.spines[["top", "right"]].set_visible(False)


def _wording(row: ConstraintResult) -> str:
    name, kind, relation = row.constraint[:3]
    if kind == "expr":
        return literal(name.replace("table(twiss,", "(").replace("table(summ,", "("), 24)
    place = "" if name == kind else f" at {literal(name, 14)}"
    return f"{quantity(kind).symbol} {relation} {_number(row.target)}{place}"


def _number(value: float) -> str:
    return f"{value:.4g}".replace("-", "−").replace("e−0", "e−").replace("e+0", "e")


def _points(axes: Axes, x: Any, y: Any, style: dict[str, Any]) -> None:
    if len(x):
        axes.add_line(Line2D(x, y, linestyle="", **style))


def _beside(axes: Axes, row: int, left: str, right: str) -> None:
    """Label a row on both sides with plain texts, several times quicker than tick labels."""
    edge = axes.get_yaxis_transform()
    for x, inches, text, side in ((0, -0.06, left, "right"), (1, 0.06, right, "left")):
        shifted = edge + ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)
        axes.text(x, row, text, transform=shifted, ha=side, va="center_baseline", fontsize=7.5)
