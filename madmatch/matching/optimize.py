"""Checks a problem and MAD-NG's settings, chooses the method, and starts its solver."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from madmatch.matching.limits import Limits, first_steps
from madmatch.matching.methods import METHODS, Method, default_submethod, named, refuse_unfit
from madmatch.matching.problem import EPSILON, InvalidProblem, Problem, Vector
from madmatch.matching.rescue.stages import PlainMethod, run_with_rescue
from madmatch.matching.rescue.trials import Budget
from madmatch.matching.result import STALLED, Status
from madmatch.matching.search import Observer, Search
from madmatch.matching.settings import OF_LSOPT, Controls, Settings, checked, with_defaults
from madmatch.matching.solvers import levenberg, newton, sqp
from madmatch.matching.solvers.least_squares import RCOND

_DEFAULTS: Settings = {"jtol": EPSILON, "jiter": 10}
_REAL_GAIN = 1e-9  # relative to the objective


class Plan:
    """A checked problem and its method. It evaluates nothing, and may raise `InvalidProblem`."""

    def __init__(
        self, problem: Problem, initial: Vector, settings: Settings, has_gradients: bool = False
    ) -> None:
        """`has_gradients` says that all derivatives are exact, which decides the default method."""
        settings = checked(settings)
        if not (problem.constraints or problem.has_objective):
            raise InvalidProblem("there is nothing to optimize", "add a constraint or an objective")
        self.settings, self.problem = (
            _DEFAULTS | settings,
            with_defaults(settings, problem, initial),
        )
        self.warnings: dict[str, str] = {}  # by the setting that each is about

        default = "LD_JACOBIAN"
        if problem.has_objective:
            default = "LD_LMDIF" if has_gradients and not settings.get("grad") else "LN_COBYLA"
        self._is_default = "method" not in settings
        method = named(settings.get("method", default), "method")
        submethod = default_submethod(method)
        if submethod is not None and "submethod" in settings:
            submethod = named(settings["submethod"], "submethod")
        # A slope can leave a variable no room.
        limits = Limits(self.problem.variables, initial, one_way=False)
        bounded = [
            variable._replace(lower=lower, upper=upper)
            for variable, lower, upper in zip(
                self.problem.variables, limits.lower, limits.upper, strict=True
            )
        ]
        refuse_unfit(self.problem._replace(variables=bounded), method, submethod)
        self.method = self._installed(method, "method")
        self.submethod = submethod and self._installed(submethod, "submethod")

        unused = OF_LSOPT * (not method.is_lsopt) + ("submethod",) * (submethod is None)
        unused += ("broyden",) * (not (submethod or method).uses_derivatives)
        unused += ("xtol", "xrtol", "ftol", "frtol") * (not method.obeys_tolerances)
        for name in settings.keys() & unused:
            self.warnings[name] = f"{name} has no effect on {method.name}"

    def _installed(self, method: Method, setting: str) -> Method:
        if method.is_lsopt:
            return method
        from madmatch.matching.solvers.nlopt_binding import is_installed

        if is_installed(method.name):
            return method
        lack = f"the installed NLopt lacks {method.name}"
        if method.stand_in is None or not is_installed(method.stand_in):
            raise InvalidProblem(lack, "LD_LMDIF and LD_JACOBIAN take any problem", setting)
        self.warnings[setting] = f"{lack}, so {method.stand_in} runs in its place"
        return METHODS[method.stand_in]

    def search(
        self, start: Vector, controls: Controls | None = None, observer: Observer | None = None
    ) -> Search:
        return Search(self.problem, start, self.settings, controls, observer)

    def run(self, search: Search) -> Status:
        method: Callable[[Search], Status] = self._lsopt
        if self._is_default and self.problem.has_objective:
            method = self._with_fallback
        if not self.method.is_lsopt:
            from madmatch.matching.solvers.nlopt_methods import minimise

            method = partial(minimise, method=self.method, submethod=self.submethod)
        is_global = self.method.is_global or bool(self.submethod and self.submethod.is_global)
        if is_global or not self.settings.get("rescue", True):
            return search.run(method, needs_start=not is_global)
        budget = Budget(self.settings.get("maxcall", 0) or math.inf)
        return run_with_rescue(search, PlainMethod(method, budget, may_go_on=self.method.is_lsopt))

    def _with_fallback(self, search: Search) -> Status:
        """Follow the gradients, and go on with COBYLA if they have missed a way down.

        They can at a maximum, a corner or a jump, and along the edge of the valid points.
        """
        status, best = self._lsopt(search), search.best
        assert best is not None
        is_flat = search.acts is not None and not search.acts.any(axis=0).all()
        is_doubtful = status is Status.ROUNDOFF or is_flat or search.last_invalid > 0
        if status not in STALLED or not is_doubtful or not best.feasible:
            return status
        for step in np.diag(first_steps(search.limits, best.x)):
            for x in (best.x + step, best.x - step):
                point = search.evaluate(np.clip(x, *search.limits.around(best.x)))
                if point and point.feasible and point.f < best.f - _REAL_GAIN * abs(best.f):
                    from madmatch.matching.solvers.nlopt_methods import minimise

                    search.remarks.append("The gradients missed a way down, so LN_COBYLA went on.")
                    return minimise(search, METHODS["LN_COBYLA"], None)
        return status

    def _lsopt(self, search: Search) -> Status:
        status = self._descend(search, again=False)
        while status in STALLED and search.try_harder():
            status = self._descend(search, again=True)
        # A method that can take no step has taken one within any tolerance.
        has_slope = search.marks is None or not search.marks.rejected_constraints.all()
        if status in STALLED and not (has_slope or self.problem.has_objective):
            return Status.ROUNDOFF
        return Status.XTOL if status in STALLED and search.rules.has_xtol else status

    def _descend(self, search: Search, again: bool) -> Status:
        is_newton, bisections = self.method.name == "LD_JACOBIAN", self.settings.get("bisec")
        if self.problem.has_objective:
            return sqp.minimise(search, bisections or 0, unbounded_radius=is_newton)
        if again:
            return levenberg.polish(search)
        if not is_newton:
            return levenberg.lmdif(search, sys.maxsize, bisections or 0)
        settings = newton.NewtonSettings(sys.maxsize, 3 if bisections is None else bisections)
        return newton.solve(search, settings._replace(rcond=RCOND))
