"""The optimiser on plain functions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from madmatch.matching.problem import Constraint, Problem, Variable
from madmatch.matching.result import Status
from madmatch.matching.search import Search
from madmatch.matching.solvers import levenberg, newton, nlopt_methods
from madmatch.matching.solvers.least_squares import LinearModel

METHODS = {
    "jacobian": lambda search: newton.jacobian(search, newton.NewtonSettings(100), lambda: 0.5),
    "lmdif": lambda search: levenberg.lmdif(search, 2000),
    "simplex": lambda search: nlopt_methods.simplex(search, 2000),
    "migrad": lambda search: nlopt_methods.migrad(search, 2000),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def started(function, start, relations, limits=()):
    variables = [Variable(f"x{i}", *(limits[i] if limits else ())) for i in range(len(start))]
    constraints = [Constraint("c", "expr", relation, 1.0) for relation in relations]

    def errors(x):
        values = function(x)
        return None if values is None else np.array(values, float)

    search = Search(Problem(variables, constraints, errors), np.array(start, float), 1e-18)
    search.evaluate(search.limits.start)
    return search


def rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


@each_method
def test_rosenbrocks_valley(method):
    search = started(rosenbrock, [-1.2, 1], "==")
    method(search)
    np.testing.assert_allclose(search.best.x, [1, 1], atol=1e-4)


@each_method
def test_no_evaluation_leaves_the_limits(method):
    seen = []

    def watched(x):
        seen.append(x.copy())
        return rosenbrock(x)

    search = started(watched, [-3, 1], "==", [(-2, 0.5), (-1, 2)])
    assert method(search) is not Status.FMIN
    assert np.all((np.array(seen) >= [-2, -1]) & (np.array(seen) <= [0.5, 2]))
    np.testing.assert_allclose(search.best.x, [0.5, 0.25], atol=1e-4)


@each_method
def test_an_inequality_counts_only_while_it_is_violated(method):
    search = started(lambda x: [x[0] - 3, x[0] - 1, x[0] - 50], [0.5], "=<<")
    method(search)
    assert search.best.x[0] == pytest.approx(2, abs=1e-6)


@each_method
def test_invalid_points_are_stepped_around(method):
    search = started(lambda x: None if x[0] <= 0 else [np.log(x[0]) + 4], [3], "=")
    method(search)
    assert search.best.x[0] == pytest.approx(np.exp(-4), rel=1e-5)


@each_method
def test_an_error_in_the_function_comes_through(method):
    def failing(x):
        if x[0] != 1:
            raise KeyError("inner")
        return [x[0]]

    with pytest.raises(KeyError, match="inner"):
        method(started(failing, [1], "="))


@pytest.mark.parametrize("method", [levenberg.lmdif, nlopt_methods.simplex, nlopt_methods.migrad])
def test_calls_limit_the_evaluations(method):
    search = started(rosenbrock, [-12, 10], "==")
    assert method(search, 3) is Status.MAXCALL
    assert search.calls <= 12


def test_bisection_halves_a_step_that_overshoots():
    tried = []

    def watched(x):
        tried.append(x[0])
        return [np.arctan(x[0])]

    search = started(watched, [3], "=")
    newton.jacobian(search, newton.NewtonSettings(iterations=1, bisections=2), lambda: 0.5)
    full = -np.arctan(3) * 10
    np.testing.assert_allclose(tried[2:5], 3 + full * np.array([1, 0.5, 0.25]), atol=1e-4)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 8))
def test_no_nearby_point_beats_the_linear_step(seed, variables, constraints):
    random = np.random.default_rng(seed)
    matrix, offset = random.normal(size=(constraints, variables)), random.normal(size=constraints)
    limits = [(-random.random(), random.random()) for _ in range(variables)]
    search = started(
        lambda x: matrix @ x + offset,
        [0] * variables,
        random.choice(list("=<>"), constraints),
        limits,
    )
    jacobian = matrix * search.weights[:, None]
    step = LinearModel(search, search.best, jacobian, np.ones(variables), 1e-12).step()
    assert search.evaluate(step.change).penalty == pytest.approx(step.penalty, abs=1e-12)
    for nudge in 1e-3 * random.normal(size=(40, variables)):
        assert search.evaluate(step.change + nudge).penalty >= step.penalty - 1e-12
