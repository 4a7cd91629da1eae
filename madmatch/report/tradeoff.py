"""The summary of a trade-off curve, as lines of text."""

from __future__ import annotations

from collections.abc import Iterator

from madmatch.interpreter.output import StyledLine
from madmatch.matching.diagnosis import listed
from madmatch.matching.tradeoff.curve import Curve, Row

_BLANK = StyledLine("")


def curve_summary(curve: Curve) -> Iterator[StyledLine]:
    yield _BLANK
    if curve.rows:
        yield from _landmarks(curve)
        yield _BLANK
        count, on_front = len(curve.rows), sum(row.pareto for row in curve.rows)
        place = "where they were" if curve.chosen is None else f"at row {curve.chosen + 1}"
        yield StyledLine(
            f"Of {count} point{'s' * (count != 1)}, the Pareto front has {on_front}. "
            f"The variables are left {place}."
        )
        if jumps := curve.jumps:
            costs = listed([f"{cost:.6g}" for cost in jumps])
            yield StyledLine(
                f"The front has {len(jumps) + 1} branches: the variables jump at a cost of {costs}."
            )
    if curve.is_search_cut_short:
        yield StyledLine("The calls ran out in the search for other branches, which may be better.")
    if curve.chosen is not None:
        yield from _verdict(curve, curve.rows[curve.chosen])
    if curve.end_reason:
        yield StyledLine(f"The curve has no further stationary point: {curve.end_reason}.")
    if curve.shortfall:
        yield StyledLine(f"{curve.shortfall[0].upper()}{curve.shortfall[1:]}.", "bad")


def _landmarks(curve: Curve) -> Iterator[StyledLine]:
    heading = f"{'Row':>5}  {'Objective':>15}  {'Cost':>15}  {'Lambda':>12}  Front  Trade-off curve"
    yield StyledLine(heading, "heading")
    yield StyledLine("-" * len(heading))
    for index, row in enumerate(curve.rows):
        if remarks := ", ".join(_remarks(curve, index)):
            numbers = f"{row.objective:15.8e}  {row.cost:15.8e}  {row.lambda_:12.5e}"
            front = "yes" if row.pareto else "no"
            yield StyledLine(f"{index + 1:5}  {numbers}  {front:5}  {remarks}")


def _remarks(curve: Curve, index: int) -> Iterator[str]:
    rows, row = curve.rows, curve.rows[index]
    is_first = index == 0 or rows[index - 1].branch != row.branch
    before = [] if is_first else rows[index - 1].held
    if is_first:
        yield f"start of branch {row.branch}" if index else "start"
    if index == len(rows) - 1 or rows[index + 1].branch != row.branch:
        yield "end"
    if row.stationary:
        yield row.stationary
    if row.inflection:
        yield f"inflection to {row.inflection} returns"
    for variable in row.held:
        if variable not in before:
            yield f"{curve.names[variable]} is held at its limit"
    for variable in before:
        if variable not in row.held:
            yield f"{curve.names[variable]} has left its limit"
    if index == curve.chosen and not row.stationary:
        yield "chosen"


def _verdict(curve: Curve, chosen: Row) -> Iterator[StyledLine]:
    request, best = curve.request, min(curve.rows, key=lambda row: row.objective)
    if curve.is_perfect:
        yield StyledLine("The curve reaches a perfect match.", "good")
    elif request.perfect is not None:
        ending = "stops at lambda = 0" if curve.rows[-1].stationary else "ends"
        text = f"its best objective is {best.objective:.8g}, not {request.perfect:g}"
        yield StyledLine(f"The curve {ending} without a perfect match: {text}.", "bad")
    if chosen.stationary and not chosen.pareto:
        yield StyledLine("Another point of the curve is better: choose it by a budget or a goal.")
