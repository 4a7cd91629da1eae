"""How a problem is to be solved, in the terms of MAD-NG's `match`."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any, TypedDict, cast, get_type_hints

from madmatch.matching.problem import Constraint, InvalidProblem, Problem, Variable, Vector


class Settings(TypedDict, total=False):
    """The attributes of `optimize`, which are also keywords of `madmatch.match`."""

    method: str
    submethod: str
    seed: int
    rescue: bool
    # When to stop, and what to keep
    fmin: float
    ftol: float
    frtol: float
    maxcall: int
    maxtime: float
    bstra: int
    reset: bool
    # Derivatives
    grad: bool
    broyden: bool
    # LSopt
    bisec: int
    rcond: float
    ncond: int
    jtol: float
    jiter: int
    jstra: int
    # For each variable or constraint that does not state its own
    min: float
    max: float
    sign: bool
    slope: float
    step: float
    rstp: float
    xtol: float
    xrtol: float
    rmov: float
    ctol: float
    disp: bool
    # Output
    info: int
    debug: int


OF_LSOPT = ("bisec", "rcond", "ncond", "jtol", "jiter", "jstra")
_NOT_NEGATIVE = "seed ftol frtol bisec jtol rstp xtol xrtol rmov ctol info debug".split()
_RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(_NOT_NEGATIVE, (0, math.inf)),
    "bstra": (0, 2),
    "jstra": (0, 3),
    "rcond": (0, 1),
    "jiter": (1, math.inf),
}
_TYPES: dict[type, tuple[Any, str]] = {
    str: (str, "a name"),
    int: (Real, "a whole number"),
    float: (Real, "a number"),
    bool: (object, ""),
}
_OF_VARIABLES = {
    **{name: name for name in ("sign", "slope", "step", "rstp", "rmov")},
    "min": "lower",
    "max": "upper",
    "xtol": "tol",
    "xrtol": "rtol",
}


def checked(given: Mapping[str, Any]) -> Settings:
    """Validate the settings and drop those that are None. Raises `InvalidProblem`."""
    types, settings = get_type_hints(Settings), {}
    for name, value in given.items():
        if name not in types:
            raise InvalidProblem(f"there is no setting '{name}'", closest(name, types), name)
        if value is None:
            continue
        expected, described = _TYPES[types[name]]
        if not isinstance(value, expected) or value != value or (types[name] is int and value % 1):
            raise InvalidProblem(f"{name} must be {described}, not {value!r}", setting=name)
        if name in _RANGES and not _RANGES[name][0] <= value <= _RANGES[name][1]:
            least, most = _RANGES[name]
            allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
            raise InvalidProblem(f"{name} must be {allowed}, not {value:g}", setting=name)
        settings[name] = types[name](value)
    return cast(Settings, settings)


def closest(name: str, known: Mapping[str, object]) -> str | None:
    from difflib import get_close_matches

    close = get_close_matches(name, known, n=1)
    return f"did you mean '{close[0]}'?" if close else None


def with_defaults(settings: Settings, problem: Problem, initial: Vector) -> Problem:
    """Apply the settings to the variables and constraints that state none of their own.

    `sign` and `slope` count from `initial`.
    """
    return problem._replace(
        variables=list(map(partial(_variable_with_defaults, settings), problem.variables, initial)),
        constraints=list(map(partial(_constraint_with_defaults, settings), problem.constraints)),
    )


def _variable_with_defaults(settings: Settings, variable: Variable, initial: float) -> Variable:
    given: Mapping[str, Any] = settings
    defaults = {
        field: given[name]
        for name, field in _OF_VARIABLES.items()
        if name in given and field not in variable.stated
    }
    return variable._replace(**defaults, origin=float(initial)).checked().with_sign_of(initial)


def _constraint_with_defaults(settings: Settings, constraint: Constraint) -> Constraint:
    if "ctol" not in settings and "disp" not in settings:
        return constraint
    return constraint._replace(
        tol=settings.get("ctol") if constraint.tol is None else constraint.tol,
        shown=settings.get("disp") if constraint.shown is None else constraint.shown,
    )


class Controls:
    """What a running method tells the user's functions, and what they may change."""

    def __init__(self, settings: Settings) -> None:
        self.ncall = 0
        self.stop = False
        self.info, self.debug = settings.get("info", 0), settings.get("debug", 0)
        self.rcond, self.ncond = settings.get("rcond"), settings.get("ncond", 0)
        self.jtol = settings.get("jtol", 0.0)
        self._started = time.perf_counter()

    @property
    def dtime(self) -> float:
        """Seconds since the start."""
        return time.perf_counter() - self._started
