"""The page of a match, with its panels for convergence, trade-off curves and residuals."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from pathlib import PurePath
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from madmatch.interpreter.files import Files
from madmatch.matching.problem import Vector
from madmatch.matching.result import ConstraintResult, Result, Step, VariableResult
from madmatch.report.plots import canvas, check_picture_name, match_rows, picture_format, scales
from madmatch.report.plots.content import Diagram, MatchRecord, literal
from madmatch.report.plots.diagram import draw_diagram
from madmatch.report.plots.match_optics import draw_optics, height_of

_PANEL, _ROW, _HEADING = 2.1, 0.145, 0.18  # inches
_IN_ONE_COLUMN = 16  # variables

if TYPE_CHECKING:
    from madmatch.matching.tradeoff.curve import Curve

_FAR = 1e4
_LANDMARKS: dict[str, dict[str, Any]] = {
    "inflection": {"marker": "D", "color": scales.ORANGE, "mec": scales.INK, "mew": 0.5, "ms": 4.5},
    "λ = 0": {"marker": "s", "color": scales.GREEN, "ms": 4.5},
    "chosen": {"marker": "o", "color": scales.INK, "mfc": "none", "ms": 9},
}


class _Block(NamedTuple):
    draw: Callable[[SubFigure], None]
    height: float
    is_wide: bool = False


def draw_run(
    files: Files, name: str, records: Sequence[MatchRecord], diagrams: Mapping[str, Diagram]
) -> None:
    """Draw a page for each match and each diagram.

    A PDF holds them all. Any other file holds the last match, or else the last diagram, and the
    rest go into files beside it.
    """
    check_picture_name(name)
    pages: dict[str, canvas.Page] = {k: partial(draw_diagram, v) for k, v in diagrams.items()}
    for number, record in enumerate(records, 1):
        pages[f"{number:0{len(str(len(records)))}}"] = partial(_page, record)
    pages = pages or {"": _empty_page}
    if picture_format(name) == "pdf":
        canvas.save(files, name, pages.values())
        return
    canvas.save(files, name, [pages.popitem()[1]])
    path = PurePath(name)
    for suffix, page in pages.items():
        canvas.save(files, str(path.with_stem(f"{path.stem}-{suffix}")), [page])


def _empty_page(figure: Figure) -> None:
    """Draw a page that says no match finished, so that no older picture passes for this run's."""
    figure.set_size_inches(canvas.WIDTH, 1)
    figure.text(0.5, 0.5, "The run finished no match.", ha="center", va="center")


def _page(record: MatchRecord, figure: Figure) -> None:
    rows: list[list[_Block]] = []
    for block in _blocks(record):
        if rows and len(rows[-1]) == 1 and not (block.is_wide or rows[-1][0].is_wide):
            rows[-1].append(block)
        else:
            rows.append([block])
    heights = [max(block.height for block in row) for row in rows]
    heading = _heading(record)
    figure.set_size_inches(canvas.WIDTH, sum(heights) + _HEADING * (2 + heading.count("\n")))
    figure.suptitle(heading)
    if rows:
        grid = figure.add_gridspec(len(rows), 2, height_ratios=heights)
        for index, row in enumerate(rows):
            for column, block in enumerate(row):
                block.draw(figure.add_subfigure(grid[index, column if row[1:] else slice(2)]))


def _heading(record: MatchRecord) -> str:
    result = record.result
    if result.penalty == math.inf:
        outcome = f"it has no value\n{fill(literal(_sentence(record.failure), 170), 90)}"
    else:
        value = result.penalty if result.objective is None else result.objective
        name = "penalty" if result.objective is None else "objective"
        digits = 3 if result.objective is None else 6
        outcome = f"{name} {value:.{digits}g} after {result.calls} call{'s' * (result.calls != 1)}"
        if result.shortfall:
            outcome += f"\n{_sentence(result.shortfall)}"
    place = literal(PurePath(record.place).name, 30)
    return f"Match {record.number} ({place}): {result.status}, {outcome}"


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def _blocks(record: MatchRecord) -> Iterator[_Block]:
    result = record.result
    for optics in record.optics:
        yield _Block(partial(draw_optics, optics=optics), height_of(optics), is_wide=True)
    for curve in record.curves:
        if curve.rows:
            yield _panel("Trade-off", partial(draw_tradeoff, curve=curve), 2.6)._replace(
                is_wide=True
            )
    # A trade-off follows its curve, and does not converge.
    if history := [step for step in record.history if step.method != "tradeoff"]:
        yield _panel("Convergence", partial(draw_convergence, history=history, result=result))
    variables = match_rows.shown_variables(result)
    if 0 < len(variables) <= _IN_ONE_COLUMN:
        yield _variables_block(variables, result, columns=1)
    marked = {mark.number for optics in record.optics for mark in optics.marks}
    if residuals := residuals_of(result):
        yield _panel("Residuals", partial(draw_residuals, rows=list(residuals.values())))
        marked.update(residuals)
    constraints = match_rows.shown_constraints(result, marked)
    if any(math.isfinite(row.penalty) for row in constraints):
        yield _constraints_block(constraints, result)
    if len(variables) > _IN_ONE_COLUMN:
        yield _variables_block(variables, result, columns=2 if len(variables) <= 36 else 3)


def _panel(title: str, draw: Callable[..., None], height: float = _PANEL) -> _Block:
    def draw_block(figure: SubFigure) -> None:
        _entitle(figure, title)
        draw(figure.add_subplot())

    return _Block(draw_block, height)


def _entitle(figure: SubFigure, title: str) -> None:
    figure.suptitle(title, fontsize=9)


def _counted(title: str, shown: int, total: int) -> str:
    return title if shown == total else f"{title} ({shown} of {total})"


def _constraints_block(rows: list[ConstraintResult], result: Result) -> _Block:
    title = _counted("Constraints", len(rows), len(result.constraints))
    draw = partial(match_rows.draw_constraints, rows=rows, result=result)
    return _panel(title, draw, 0.85 + _ROW * len(rows))


def _variables_block(rows: list[VariableResult], result: Result, columns: int) -> _Block:
    slots = math.ceil(len(rows) / columns)

    def draw_block(figure: SubFigure) -> None:
        _entitle(figure, _counted("Variables", len(rows), len(result.variables)))
        for index, axes in enumerate(figure.subplots(1, columns, squeeze=False)[0]):
            match_rows.draw_variables(axes, rows[index * slots : (index + 1) * slots], slots)
        legend = match_rows.variables_legend(rows)
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=4, handlelength=0.8
        )

    return _Block(draw_block, 0.65 + max(_ROW * slots, 0.2 * min(slots, 8)), is_wide=columns > 1)


def draw_convergence(axes: Axes, history: list[Step], result: Result) -> None:
    """Plot the best value so far against the number of calls."""
    of_objective = result.objective is not None
    calls = np.array([step.call for step in history])
    values = [step.objective if of_objective else step.penalty for step in history]
    y = scales.drawable(np.array(values, float))
    tolerance = None if of_objective else result.effort.tolerance
    logarithmic = _spans_decades(y) if of_objective else bool(np.isfinite(y).any())
    y = canvas.above_zero(y) if logarithmic else y
    colours: dict[str, str] = {}
    for method, group in groupby(range(len(history)), key=lambda index: history[index].method):
        own, label = list(group), None if method in colours else literal(method)
        colour = colours.setdefault(method, scales.COLOURS[len(colours) % len(scales.COLOURS)])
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
    gaps = np.flatnonzero(np.diff([row.branch for row in rows])) + 1
    x, y, front = (
        np.insert(each, gaps, np.nan)
        for each in (cost, objective, np.where(on_front, objective, np.nan))
    )
    if not on_front.all():
        axes.plot(x, y, color=scales.GREY, linewidth=0.8, label="off the front")
    axes.plot(x, front, color=scales.BLUE, linewidth=1.8, label="Pareto front")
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
    """Return the residuals of a fit to a table, by their number among the constraints."""
    return {
        number: row
        for number, row in enumerate(result.constraints)
        if row.constraint.row is not None and row.constraint.relation == "="
    }


def draw_residuals(axes: Axes, rows: list[ConstraintResult]) -> None:
    errors = np.array([row.constraint.weight * (row.value - row.target) for row in rows])
    size = 3 if len(rows) < 100 else 1.5
    axes.plot(range(1, len(rows) + 1), scales.drawable(errors), "o", color=scales.BLUE, ms=size)
    axes.axhline(0, **canvas.THRESHOLD)
    axes.set(xlabel="row", ylabel="weighted residual")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _finish(axes, logarithmic=False)


def _spans_decades(values: Vector) -> bool:
    finite = values[np.isfinite(values)]
    return bool(len(finite) and finite.min() >= 0 and finite.max() > 100 * finite.min())


def _finish(axes: Axes, logarithmic: bool) -> None:
    if logarithmic:
        canvas.make_logarithmic(axes)
    else:
        canvas.put_scale_in_label(axes)
    axes.grid()
