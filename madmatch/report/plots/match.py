"""The page of a match."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import PurePath
from textwrap import fill
from typing import NamedTuple

from matplotlib.figure import Figure, SubFigure

from madmatch.interpreter.files import Files
from madmatch.matching.result import ConstraintResult, Result, VariableResult
from madmatch.report.plots import canvas, check_picture_name, match_rows, picture_format
from madmatch.report.plots.content import MatchRecord
from madmatch.report.plots.labels import literal
from madmatch.report.plots.match_course import (
    draw_convergence,
    draw_residuals,
    draw_tradeoff,
    residuals_of,
)
from madmatch.report.plots.match_optics import draw_optics, height_of

_PANEL, _ROW, _HEADING = 2.1, 0.145, 0.18  # inches
_IN_ONE_COLUMN = 16  # variables


class _Block(NamedTuple):
    draw: Callable[[SubFigure], None]
    height: float
    is_wide: bool = False


def draw_matches(files: Files, name: str, records: Sequence[MatchRecord]) -> None:
    """A PDF has a page for each. Any other file has the last, and the rest go beside it."""
    check_picture_name(name)
    pages: list[canvas.Page] = [partial(_page, record) for record in records] or [_empty_page]
    if picture_format(name) == "pdf":
        canvas.save(files, name, pages)
        return
    canvas.save(files, name, pages[-1:])
    path, digits = PurePath(name), len(str(len(pages)))
    for number, page in enumerate(pages[:-1], 1):
        canvas.save(files, str(path.with_stem(f"{path.stem}-{number:0{digits}}")), [page])


def _empty_page(figure: Figure) -> None:
    """So that no picture from an earlier run passes for this one's."""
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
