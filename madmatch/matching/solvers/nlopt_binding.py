"""One run of one NLopt algorithm, fenced against the ways in which the library surprises.

- Some algorithms call a little outside their bounds. `Search` clips every point.
- NLopt knows no invalid point, and several algorithms abort at an infinite value. So it gets a
  finite one, worse than any that it has seen. DIRECT would then hardly look again at a cell whose
  centre is invalid, so it gets a little more than the nearest valid point has.
- Python's exceptions do not pass reliably through it. They are held, and raised afterwards.
- Some algorithms go on after `force_stop`. They get constants, and nothing more is evaluated.
- Some loop for ever, calling nothing, once they are down to round-off. `Method.finest` keeps them
  away from there.
- Some never end by themselves. A run that has long brought no better point is stopped.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import nlopt
import numpy as np

from madmatch.matching.problem import EPSILON, Mask, Point, Vector
from madmatch.matching.result import Finished, Status
from madmatch.matching.search import Search

_RETURNED = {
    nlopt.FTOL_REACHED: Status.FTOL,
    nlopt.XTOL_REACHED: Status.XTOL,
    nlopt.MAXEVAL_REACHED: Status.MAXCALL,
}
# Which of these a failure raises depends on how the binding was built.
_RAISED = (
    (nlopt.RoundoffLimited, Status.ROUNDOFF),
    (MemoryError, Status.OUT_OF_MEMORY),
    (ValueError, Status.INVALID_ARGS),
    (getattr(nlopt, "invalid_argument", ValueError), Status.INVALID_ARGS),
    (RuntimeError, Status.FAILURE),
    (getattr(nlopt, "runtime_error", RuntimeError), Status.FAILURE),
)
_FIRST_ROUND = 200
_TIE_BREAK = 1e-14
_WORSE = 1e-2  # an invalid point is so much worse for each unit from a valid one
_LARGEST = 1e100  # so that NLopt can still square a value


class Frame(NamedTuple):
    """The scaling between the problem and NLopt.

    NLopt sees (x - `origin`)/`units` between the limits, and its objective over `scale`.
    """

    origin: Vector
    units: Vector
    scale: float
    lower: Vector
    upper: Vector
    grid: float = 0.0  # in units; what is asked for is rounded to it


class Tolerances(NamedTuple):
    """NLopt's stopping tolerances, in the problem's own units."""

    xtol: Vector
    xrtol: float
    ftol: float = 0.0
    frtol: float = 0.0


def seed(value: int) -> None:
    nlopt.srand(value % 2**32)


@cache
def is_installed(algorithm: str) -> bool:
    """Whether NLopt can run the algorithm, which is found by trying it.

    A build without an algorithm may still have its name, and refuse only to run it.
    """
    if not hasattr(nlopt, algorithm):
        return False

    def flat(x: Vector, gradient: Vector) -> float:
        gradient[:] = 0
        return 0.0

    optimiser = nlopt.opt(getattr(nlopt, algorithm), 2)
    optimiser.set_min_objective(flat)
    optimiser.set_lower_bounds(-1.0)
    optimiser.set_upper_bounds(1.0)
    optimiser.set_maxeval(1)
    optimiser.set_local_optimizer(nlopt.opt(nlopt.LN_COBYLA, 2))
    return _optimise(optimiser, np.zeros(2)) is not Status.INVALID_ARGS


def _optimise(optimiser: Any, start: Vector) -> Status:
    try:
        optimiser.optimize(start)
    except nlopt.ForcedStop:
        return Status.STOPPED
    except tuple(kind for kind, _ in _RAISED) as error:
        return next(status for kind, status in _RAISED if isinstance(error, kind))
    return _RETURNED.get(optimiser.last_optimize_result(), Status.SUCCESS)


class _ValidPoints:
    """The valid points of a run, with their costs."""

    def __init__(self, size: int) -> None:
        self._rows, self._count = np.zeros((64, size + 1)), 0

    def add(self, inside: Vector, cost: float) -> None:
        if self._count == len(self._rows):
            self._rows = np.vstack([self._rows, self._rows])
        self._rows[self._count] = *inside, cost
        self._count += 1

    def cost_near(self, inside: Vector) -> float | None:
        """Return a little more than the cost of the nearest point, the more the further it is."""
        if not self._count:
            return None
        offsets = self._rows[: self._count, :-1] - inside
        squares = np.einsum("ij,ij->i", offsets, offsets)
        cost = float(self._rows[squares.argmin(), -1])
        return cost + _WORSE * math.sqrt(squares.min()) * (abs(cost) or 1.0)


class Run:
    """One NLopt run: on the objective under the constraints, or if there is none the penalty."""

    def __init__(
        self,
        search: Search,
        algorithm: str,
        frame: Frame,
        tolerances: Tolerances,
        patience: float = math.inf,
        last_call: float = math.inf,
        near: float = -1.0,
    ) -> None:
        """Set up the optimiser.

        It stops after `patience` points in a row with no gain, or after a few that are within
        `near` of the last gain.
        """
        self._search, self._frame = search, frame
        self._free = frame.lower < frame.upper
        self._units = frame.units[self._free]
        self._patience, self._last_call, self._calls_without_gain = patience, last_call, 0
        self._near, self._calls_near_best = near * frame.units, 0
        self._held: BaseException | None = None
        self._status: Status | None = None  # once this side has ended the run
        self._asked, self._answer = b"", search.best
        self.last = self._record = search.best  # the last valid point, and the last real gain
        self._widths: Vector | None = None
        self.leader: Point | None = None  # the lowest within the bands
        self._worst = -math.inf if search.best is None else self._cost(search.best)
        self._worst_residual = 1.0 if search.best is None else math.sqrt(search.best.penalty)

        self._valid = _ValidPoints(len(self._units)) if frame.grid else None
        self._last_new = self._repeats = 0  # the last call, and the points that needed none

        self._optimiser = optimiser = self._configured(algorithm, tolerances)
        optimiser.set_min_objective(partial(self._guarded, self._objective))
        optimiser.set_lower_bounds(self._inside(frame.lower))
        optimiser.set_upper_bounds(self._inside(frame.upper))

    def constrain(
        self, equalities: Mask, inequalities: Mask, factors: Vector, widths: Vector | None
    ) -> None:
        """Give NLopt the constraints times `factors`. With `widths`, each equality is a band."""
        optimiser, self._widths = self._optimiser, widths
        groups = [(optimiser.add_inequality_mconstraint, inequalities, 1.0)]
        if widths is None:
            groups += [(optimiser.add_equality_mconstraint, equalities, 1.0)]
        else:
            groups += [(optimiser.add_inequality_mconstraint, equalities, s) for s in (1.0, -1.0)]
        for add, rows, sign in groups:
            if rows.any():
                function = partial(
                    self._guarded, partial(self._constraints, rows, sign * factors[rows])
                )
                add(function, (factors * self._search.allowances)[rows])

    def _configured(self, algorithm: str, tolerances: Tolerances) -> Any:
        optimiser = nlopt.opt(getattr(nlopt, algorithm), len(self._units))
        optimiser.set_initial_step(1.0)
        optimiser.set_xtol_abs(tolerances.xtol[self._free] / self._units)
        optimiser.set_xtol_rel(tolerances.xrtol)
        optimiser.set_ftol_abs(tolerances.ftol / self._frame.scale)
        optimiser.set_ftol_rel(tolerances.frtol)
        return optimiser

    def delegate_to(self, algorithm: str, tolerances: Tolerances, most_calls: int) -> None:
        local = self._configured(algorithm, tolerances)
        local.set_maxeval(most_calls)
        self._optimiser.set_local_optimizer(local)

    def start_at(self, x: Vector, obeys_stop: bool = True) -> Status:
        self._start = x
        try:
            status = (
                _optimise(self._optimiser, self._inside(x)) if obeys_stop else self._in_rounds()
            )
        finally:
            self._optimiser = None  # which holds on to this object, where no collector can see it
        if self._held is not None:
            raise self._held
        return self._status or status

    def _in_rounds(self) -> Status:
        """Run an algorithm that ends only at `maxeval`, in rounds of growing length.

        Each round replays the last one from a cache.
        """
        answers: dict[bytes, tuple[float, Vector]] = {}

        def remembering(inside: Vector, gradient: Vector) -> float:
            key = inside.tobytes() + bytes([bool(gradient.size)])
            if key not in answers:
                answers[key] = self._objective(inside, gradient), gradient.copy()
            value, gradient[:] = answers[key]
            return value

        self._optimiser.set_min_objective(partial(self._guarded, remembering))
        budget, known = _FIRST_ROUND, -1
        while self._held is None and self._status is None and len(answers) > known:
            budget, known = 2 * budget, len(answers)
            seed(self._search.settings.get("seed", 0))
            self._optimiser.set_maxeval(budget)
            status = _optimise(self._optimiser, self._inside(self._start))
        return status

    def _inside(self, x: Vector) -> Vector:
        return (x - self._frame.origin)[self._free] / self._units

    def _guarded(self, function: Callable[..., float | None], *arrays: Vector) -> float | None:
        if self._held is None and self._status is None:
            try:
                return function(*arrays)
            except BaseException as error:
                self._held = error
                self._optimiser.force_stop()
        for output in (*arrays[:-2], arrays[-1]):
            output[:] = 0
        return 0.0

    def _end(self, status: Status) -> None:
        self._status = status
        self._optimiser.force_stop()

    def _point(self, inside: Vector) -> Point | None:
        """Evaluate a point once, though NLopt asks for objective and constraints separately."""
        if (asked := inside.tobytes()) != self._asked:
            frame, x = self._frame, self._start.copy()
            # Offsets from the start, so that it is met again to the last bit.
            offsets = inside - self._inside(x)
            if frame.grid:
                offsets = np.round(offsets / frame.grid) * frame.grid
            x[self._free] += offsets * self._units
            self._asked = asked
            self._answer = self._search.evaluate(np.clip(x, frame.lower, frame.upper))
            self.last = self._answer or self.last
        return self._answer

    def _cost(self, point: Point) -> float:
        cost = point.f if self._search.problem.has_objective else point.penalty
        return min(max(cost / self._frame.scale, -_LARGEST), _LARGEST)

    def _objective(self, inside: Vector, gradient: Vector) -> float:
        search, point = self._search, self._point(inside)
        self._check_progress(point)
        gradient[:] = 0
        if self._valid is not None and (cost := self._cell_cost(inside, point)) is not None:
            return cost
        if point is None:
            return self._worst + 9 * (abs(self._worst) or 1.0) if self.last else _LARGEST
        if gradient.size and self._status is None:
            slopes = search.derivatives(point)
            slope = (
                slopes[-1]
                if search.problem.has_objective
                else 2 * search.violations(point.residuals) @ slopes
            )
            gradient[:] = slope[self._free] * self._units / self._frame.scale
        self._worst = max(self._worst, self._cost(point))
        return self._cost(point)

    def _cell_cost(self, inside: Vector, point: Point | None) -> float | None:
        """Return the cost that DIRECT gets for the cell about a point."""
        assert self._valid is not None
        if point is None:
            return self._valid.cost_near(inside)
        cost = self._cost(point)
        if point.call > self._last_new or not self._last_new:
            self._last_new = point.call
            self._valid.add(inside, cost)
            return cost
        # It divides all cells that tie, and those finer than the grid would multiply for ever.
        self._repeats += 1
        return cost + self._repeats * _TIE_BREAK * (abs(cost) or 1.0)

    def _constraints(
        self, rows: Mask, factors: Vector, result: Vector, inside: Vector, gradient: Vector
    ) -> None:
        point = self._point(inside)
        if point is None:
            result[:], gradient[:] = 3 * self._worst_residual or 1.0, 0
            return
        self._worst_residual = max(self._worst_residual, math.sqrt(point.penalty))
        result[:] = factors * point.residuals[rows]
        if self._widths is not None:
            result -= np.abs(factors) * self._widths[rows]
            excess = np.abs(self._search.violations(point.residuals)) - self._widths
            if (excess <= self._search.allowances).all() and point.f <= (self.leader or point).f:
                self.leader = point
        if gradient.size:
            gradient[:] = self._search.jacobian(point)[rows][:, self._free] * self._units
            gradient *= factors[:, None]

    def _check_progress(self, point: Point | None) -> None:
        search, record = self._search, self._record
        self._calls_without_gain += 1
        is_near = point and record and np.abs(point.x - record.x) <= self._near
        self._calls_near_best = self._calls_near_best + 1 if np.all(is_near) else 0
        if point is not None and (record is None or self._is_gain(point, record)):
            self._record, self._calls_without_gain, self._calls_near_best = point, 0, 0
            # NLopt's own test would apply to the penalty, which is the square of `f`.
            if (
                record
                and not search.problem.has_objective
                and search.rules.gained_little(record, point)
            ):
                raise Finished(Status.FTOL)
        if point is not None and search.solved(point):
            self._end(Status.FMIN)
        elif search.calls >= self._last_call:
            self._end(Status.MAXCALL)
        elif (
            self._calls_without_gain > self._patience
            or self._calls_near_best > 20 + 2 * len(self._units)
            or not np.isfinite(np.frombuffer(self._asked)).all()
        ):
            self._end(Status.ROUNDOFF)

    def _is_gain(self, point: Point, record: Point) -> bool:
        if self._search.problem.has_objective and point.feasible and record.feasible:
            return point.f < record.f - 8 * EPSILON * abs(record.f)
        return (
            point.penalty < record.penalty * (1 - 8 * EPSILON) or point.feasible > record.feasible
        )
