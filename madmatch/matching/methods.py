"""The table of optimisation methods, and the check that a method can take a problem.

A new NLopt algorithm needs only an entry in `METHODS`. A new solver of our own also needs a file in
`solvers/` and a branch in `optimize.Plan`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from madmatch.matching.problem import InvalidProblem, Problem
from madmatch.matching.settings import closest


class Method(NamedTuple):
    """What one optimisation method supports."""

    name: str
    equalities: bool = False
    inequalities: bool = False
    is_lsopt: bool = False
    takes_submethod: bool = False
    stand_in: str | None = None  # for where the installed NLopt lacks it
    bounded_as: str | None = None  # it would ignore limits, so with them this variant runs
    least_variables: int = 1
    redundant_equalities: bool = True  # it copes with them
    finest: float = 0.0  # in first steps; nearer to round-off, NLopt can hang in it
    obeys_tolerances: bool = True
    one_tolerance: bool = False  # it has one for all variables, and takes the loosest that it gets
    obeys_stop: bool = True  # NLopt's `force_stop`

    @property
    def is_global(self) -> bool:
        return self.name.startswith("G")

    @property
    def uses_derivatives(self) -> bool:
        return self.name[1] == "D"


_PLAIN = """
    LN_NELDERMEAD LN_SBPLX LD_LBFGS LD_TNEWTON LD_TNEWTON_PRECOND
    LD_TNEWTON_PRECOND_RESTART LD_TNEWTON_RESTART LD_VAR1 LD_VAR2 GN_CRS2_LM
"""
_DIRECT = [f"GN_DIRECT{a}{b}" for b in ("", "_NOSCAL") for a in ("", "_L", "_L_RAND")]
_MULTISTART = "G_MLSL G_MLSL_LDS GN_MLSL GN_MLSL_LDS GD_MLSL GD_MLSL_LDS"
METHODS = {
    method.name: method
    for method in (
        Method("LD_JACOBIAN", True, True, is_lsopt=True),
        Method("LD_LMDIF", True, True, is_lsopt=True),
        Method("LD_SLSQP", True, True, redundant_equalities=False),
        Method("LN_COBYLA", True, True, one_tolerance=True),
        Method("GN_ISRES", True, True),
        Method("AUGLAG", True, True, takes_submethod=True),
        Method("AUGLAG_EQ", True, takes_submethod=True),
        Method("LD_MMA", inequalities=True),
        Method("LD_CCSAQ", inequalities=True),
        *(Method(name, finest=1e-10) for name in _DIRECT),
        Method("LN_BOBYQA", one_tolerance=True),
        Method("LN_PRAXIS", one_tolerance=True),
        *map(Method, _PLAIN.split()),
        Method("LD_LBFGS_NOCEDAL", stand_in="LD_LBFGS"),
        Method(
            "LN_NEWUOA",
            bounded_as="LN_NEWUOA_BOUND",
            least_variables=2,
            finest=1e-6,
            one_tolerance=True,
        ),
        Method("LN_NEWUOA_BOUND", least_variables=2, finest=1e-6, one_tolerance=True),
        *(Method(name, takes_submethod=True) for name in _MULTISTART.split()),
        Method("GN_ESCH", obeys_tolerances=False),
        Method("GD_STOGO", obeys_tolerances=False, obeys_stop=False),
        Method("GD_STOGO_RAND", obeys_tolerances=False, obeys_stop=False),
    )
}


def named(name: str, setting: str) -> Method:
    if name.upper() not in METHODS:
        hint = closest(name.upper(), METHODS) or f"the methods are {', '.join(METHODS)}"
        raise InvalidProblem(f"there is no method '{name}'", hint, setting)
    return METHODS[name.upper()]


def default_submethod(method: Method) -> Method | None:
    if not method.takes_submethod:
        return None
    return METHODS["LD_MMA" if method.uses_derivatives else "LN_COBYLA"]


def refuse_unfit(problem: Problem, method: Method, submethod: Method | None) -> None:
    """Raise `InvalidProblem` if the method cannot take the problem, and name those that can."""
    if submethod is not None and (reason := _unfit_as_submethod(method, submethod)):
        fit = [m.name for m in METHODS.values() if not _unfit_as_submethod(method, m)]
        raise InvalidProblem(f"{submethod.name} {reason}", _listed(fit), "submethod")
    if reason := _unfit(problem, method, submethod):
        fit = [m.name for m in METHODS.values() if not _unfit(problem, m, default_submethod(m))]
        raise InvalidProblem(reason, _listed(fit), "method")


def _listed(names: list[str]) -> str:
    return f"these can: {', '.join(names)}"


def _unfit_as_submethod(method: Method, submethod: Method) -> str | None:
    if submethod.is_lsopt or submethod.takes_submethod or not submethod.obeys_stop:
        return "cannot be a submethod"
    if method.is_global and submethod.is_global:
        return f"cannot do the local searches of {method.name}"
    if method.name.startswith("GN") and submethod.uses_derivatives:
        return f"cannot serve {method.name}, which gives no derivatives"
    return None


def _unfit(problem: Problem, method: Method, submethod: Method | None) -> str | None:
    free = [variable for variable in problem.variables if variable.lower < variable.upper]
    for each in filter(None, (method, submethod)):
        if 0 < len(free) < each.least_variables:
            return f"{each.name} cannot work with one variable"
        for variable in free if each.is_global else ():
            if not math.isfinite(variable.upper - variable.lower):
                return f"{each.name} is global, and needs both limits of '{variable.name}'"
            if math.isfinite(variable.rmov):
                return f"{each.name} is global, and cannot keep to rmov"

    relations = [constraint.relation for constraint in problem.constraints if not constraint.off]
    equalities = relations.count("=")
    if not (problem.has_objective or method.equalities or method.inequalities):
        return None  # all that it sees is the penalty
    if equalities and not method.equalities:
        return f"{method.name} cannot take equalities"
    if not problem.has_objective:
        return None
    handler = submethod if submethod and method.equalities and not method.inequalities else method
    if equalities < len(relations) and not handler.inequalities:
        return f"{handler.name} cannot take inequalities"
    return None
