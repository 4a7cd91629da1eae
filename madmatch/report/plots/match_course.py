"""The panels for a match's convergence, its trade-off curves, and the residuals of a fit."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from madmatch.matching.problem import Vector
from madmatch.matching.result import ConstraintResult, Result, Step
from madmatch.report.plots import canvas, scales
from madmatch.report.plots.labels import literal

if TYPE_CHECKING:
    from madmatch.matching.tradeoff.curve import Curve

_FAR = 1e4
_LANDMARKS: dict[str, dict[str, Any]] = {
    "inflection": {"marker": "D", "color": canvas.ORANGE, "mec": canvas.INK, "mew": 0.5, "ms": 4.5},
    "λ = 0": {"marker": "s", "color": canvas.GREEN, "ms": 4.5},
    "chosen": {"marker": "o", "color": canvas.INK, "mfc": "none", "ms": 9},
}


def draw_convergence(axes: Axes, history: list[Step], result: Result) -> None:
    """The best so far, which stays until a later call beats it."""
    of_objective = result.objective is not None
    calls = np.array([step.call for step in history])
    values = [step.objective if of_objective else step.penalty for step in history]
    y = scales.drawable(np.array(values, float))
    tolerance = None if of_objective else result.effort.tolerance
    logarithmic = _spans_decades(y) if of_objective else bool(np.isfinite(y).any())
    y = scales.above_zero(y) if logarithmic else y
    colours: dict[str, str] = {}
    for method, group in groupby(range(len(history)), key=lambda index: history[index].method):
        own, label = list(group), None if method in colours else literal(method)
        colour = colours.setdefault(method, canvas.COLOURS[len(colours) % len(canvas.COLOURS)])
        end = calls[own[-1] + 1] if own[-1] + 1 < len(calls) else max(result.calls, calls[-1])
        axes.step(
            [*calls[own], end], [*y[own], y[own[-1]]], where="post", color=colour, label=label
        )
        if len(history) < 50:
            axes.plot(calls[own], y[own], "o", color=colour, markersize=3)
    # One that is out of all reach would flatten what progress there was.
    if tolerance and not (y > tolerance * _FAR).all():
        axes.plot([0, result.calls], [tolerance] * 2, label="tolerance", **canvas.THRESHOLD)
    axes.set(xlabel="calls", ylabel="objective" if of_objective else "penalty")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _finish(axes, logarithmic)
    axes.legend(loc="best", handlelength=1.5, labelspacing=0.3, fontsize=7.5)


def draw_tradeoff(axes: Axes, curve: Curve) -> None:
    rows = curve.rows
    cost, objective = scales.drawable(np.array([(row.cost, row.objective) for row in rows])).T
    on_front = np.array([row.pareto for row in rows])
    logarithmic = _spans_decades(objective)
    if logarithmic:  # a perfect end would otherwise take twenty decades for itself
        objective = np.maximum(objective, np.nanmax(objective) * 1e-8)
    if not on_front.all():
        axes.plot(cost, objective, color=canvas.GREY, linewidth=0.8, label="off the front")
    front = np.where(on_front, objective, np.nan)
    axes.plot(cost, front, color=canvas.BLUE, linewidth=1.8, label="Pareto front")
    landmarks = (
        [index for index, row in enumerate(rows) if row.inflection],
        [index for index, row in enumerate(rows) if row.stationary],
        [] if curve.chosen is None else [curve.chosen],
    )
    for (label, style), chosen in zip(_LANDMARKS.items(), landmarks, strict=True):
        if chosen:
            axes.plot(cost[chosen], objective[chosen], linestyle="", label=label, **style)
    for name, line in (("budget", axes.axvline), ("goal", axes.axhline)):
        if (limit := getattr(curve.request, name)) is not None and (limit > 0 or not logarithmic):
            line(limit, label=name, **canvas.THRESHOLD)
    axes.set(xlabel="cost $H$", ylabel="objective $F$")
    _finish(axes, logarithmic)
    axes.legend(loc="center left", bbox_to_anchor=(1.01, 0.5))


def residuals_of(result: Result) -> dict[int, ConstraintResult]:
    """Of a fit to a table, by their number among the constraints."""
    return {
        number: row
        for number, row in enumerate(result.constraints)
        if row.constraint.row is not None and row.constraint.relation == "="
    }


def draw_residuals(axes: Axes, rows: list[ConstraintResult]) -> None:
    errors = np.array([row.constraint.weight * (row.value - row.target) for row in rows])
    size = 3 if len(rows) < 100 else 1.5
    axes.plot(range(1, len(rows) + 1), scales.drawable(errors), "o", color=canvas.BLUE, ms=size)
    axes.axhline(0, **canvas.THRESHOLD)
    axes.set(xlabel="row", ylabel="weighted residual")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _finish(axes, logarithmic=False)


def _spans_decades(values: Vector) -> bool:
    finite = values[np.isfinite(values)]
    return bool(len(finite) and finite.min() >= 0 and finite.max() > 100 * finite.min())


def _finish(axes: Axes, logarithmic: bool) -> None:
    if logarithmic:
        scales.make_logarithmic(axes)
    else:
        scales.put_scale_in_label(axes)
    axes.grid()
