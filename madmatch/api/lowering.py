"""From the user's Python functions to a `matching` problem."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from madmatch.api.model import Constraint, Environment, Function, Variable
from madmatch.matching import problem
from madmatch.matching.problem import InvalidProblem, Problem, Relation, Vector, weight_of

_FIELDS = ("sign", "slope", "step", "rstp", "tol", "rtol", "rmov")


def with_environment(function: Function, environment: Environment) -> Function:
    if not callable(function):
        raise InvalidProblem(f"{function!r} is not a function")
    try:
        wants_it = "env" in inspect.signature(function).parameters
    except ValueError:  # a built-in function may have no signature
        wants_it = False
    return partial(function, env=environment) if wants_it else function


class _Part:
    """A function that fills one or more entries of the errors."""

    def __init__(self, given: Constraint, name: str, relation: Relation, env: Environment) -> None:
        self._given, self.name, self._relation, self._weights = (
            given,
            name,
            relation,
            {kind.lower(): weight for kind, weight in env.weights.items()},
        )
        self._function = with_environment(given.function, env)
        self.jacobian = given.jacobian and with_environment(given.jacobian, env)
        self.size = given.size

    def values(self, state: Any) -> Vector | None:
        found = self._function(state)
        if found is None:
            return None
        values = real_array(found, f"'{self.name}'").ravel()
        if self.size not in (None, len(values)):
            text = f"'{self.name}' gave {len(values)} values in place of {self.size}"
            raise InvalidProblem(
                text, None if self._given.size else "if the start is invalid, state its size"
            )
        self.size = len(values)
        return values

    def constraints(self) -> list[problem.Constraint]:
        given, kind = self._given, (self._given.kind or "").lower()
        weight = weight_of(kind, self._weights) if given.weight is None else given.weight
        weights = real_array(weight, f"the weight of '{self.name}'").ravel()
        size = len(weights) if self.size is None else self.size
        if len(weights) not in (1, size) or not np.isfinite(weights).all():
            raise InvalidProblem(f"'{self.name}' needs one finite weight, or one for each value")
        if given.tol is not None and not (isinstance(given.tol, Real) and given.tol >= 0):
            raise InvalidProblem(f"tol of '{self.name}' must be one number that is not negative")
        pattern = problem.Constraint(self.name, kind, self._relation, 1.0, given.tol, given.disp)
        weighted = [pattern._replace(weight=each) for each in np.resize(weights, size).tolist()]
        return weighted if size == 1 else problem.as_rows(weighted)


def real_array(found: object, origin: str) -> Vector:
    try:
        array = np.asarray(found)
        array = array if array.dtype.kind in "bc" else array.astype(float)
    except (TypeError, ValueError):
        raise InvalidProblem(f"{origin} gave {found!r}, which is not numeric") from None
    if array.dtype.kind == "b":
        raise InvalidProblem(f"{origin} gave a truth value", "for a > b, give b - a")
    # A root of a negative number is complex in Python, and NaN everywhere else.
    return np.where(array.imag == 0, array.real, np.nan)


def _matrix(found: object, origin: str, rows: int, columns: int) -> Vector:
    matrix = real_array(found, origin)
    is_flat = matrix.ndim < 2 and 1 in (rows, columns) and matrix.size == rows * columns
    if matrix.shape != (rows, columns) and not is_flat:
        raise InvalidProblem(f"{origin} has the shape {matrix.shape}, and needs {rows, columns}")
    return matrix.reshape(rows, columns)


class Functions:
    """Evaluates as MAD-NG does: the setters, the command, and then the functions of its result."""

    def __init__(
        self,
        env: Environment,
        objective: Constraint | None,
        jacobian: Function | None,
        set_all: Function | None,
    ) -> None:
        bind = partial(with_environment, environment=env)
        self._variables: Sequence[Variable] = env.variables
        self._setters = {i: bind(each.set) for i, each in enumerate(env.variables) if each.set}
        self._set_all, self._command = set_all and bind(set_all), env.command and bind(env.command)
        self._jacobian = jacobian and bind(jacobian)
        groups: list[tuple[str, Relation, Sequence[Constraint]]] = [
            ("equality", "=", env.equalities),
            ("inequality", "<", env.inequalities),
        ]
        self._constraints = [
            _Part(each, each.name or f"{label} {number}", relation, env)
            for label, relation, group in groups
            for number, each in enumerate(group, 1)
        ]
        self._objective = [] if objective is None else [_Part(objective, "objective", "=", env)]
        self._state: tuple[Vector, Any] | None = None
        self._first: list[Vector | None] = []

    def problem(self) -> Problem:
        """Build the problem. A function that has not been called yet counts as one constraint."""
        variables = [
            problem.Variable.stating(
                each.name,
                {"lower": each.min, "upper": each.max} | {n: getattr(each, n) for n in _FIELDS},
            )
            for each in self._variables
        ]
        constraints = [each for part in self._constraints for each in part.constraints()]
        parts = self._constraints + self._objective
        has_derivatives = self._jacobian or any(part.jacobian for part in parts)
        derivatives = self._derivatives if has_derivatives else None
        return Problem(variables, constraints, self._errors, derivatives, bool(self._objective))

    def measure(self, start: Vector) -> None:
        """Make the search's first call ahead of it, to learn the sizes of the vectors."""
        self._first = [self._errors(start)]
        for part in self._constraints:
            part.size = len(part.constraints())

    def set(self, x: Vector) -> None:
        if self._set_all is not None:
            self._set_all(x.copy())
            return
        for index, setter in self._setters.items():
            setter(float(x[index]))

    def _prepare(self, x: Vector) -> Any:
        self.set(x)
        state = x.copy() if self._command is None else self._command(x.copy())
        self._state = x, state
        return state

    def _errors(self, x: Vector) -> Vector | None:
        if self._first:
            return self._first.pop()
        state = self._prepare(x)
        if state is None:
            return None
        found = [part.values(state) for part in self._objective + self._constraints]
        values = [each for each in found if each is not None]
        shift = len(self._objective)
        return (
            np.concatenate(values[shift:] + values[:shift]) if len(values) == len(found) else None
        )

    def _derivatives(self, x: Vector) -> Vector | None:
        is_present = self._state is not None and np.array_equal(self._state[0], x)
        state = self._state[1] if self._state and is_present else self._prepare(x)
        if state is None:
            return None

        def of(function: Function | None, origin: str, rows: int) -> Vector:
            if function is None:
                return np.full((rows, len(x)), np.nan)
            return _matrix(function(state), origin, rows, len(x))

        blocks = (
            [of(self._jacobian, "the Jacobian", sum(p.size or 0 for p in self._constraints))]
            if self._jacobian
            else [
                of(part.jacobian, f"the Jacobian of '{part.name}'", part.size or 0)
                for part in self._constraints
            ]
        )
        return np.vstack(blocks + [of(p.jacobian, "the gradient", 1) for p in self._objective])
