"""Every method of `optimize` on every kind of problem, and how NLopt is fenced in."""

import math

import nlopt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from madmatch import Constraint, InvalidProblem, Variable, match
from madmatch.matching.methods import METHODS
from madmatch.matching.solvers import nlopt_binding
from madmatch.matching.solvers.sqp import minimise_quadratic

pytestmark = pytest.mark.filterwarnings("ignore:the installed NLopt lacks")
each_method = pytest.mark.parametrize("name", METHODS)
lsopt = pytest.mark.parametrize("method", ["LD_JACOBIAN", "LD_LMDIF"])
START, BOX = [-0.3, 1.7], {"min": -2, "max": 3}


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] - 0.5) ** 2 + (x[0] - 1) * (x[1] - 0.5) + 1


def in_box(**problem):
    return problem | BOX


# The problem, its solution, and whether a method claims to take it.
KINDS = {
    "no limits": ({"objective": bowl}, [1, 0.5], lambda m: not m.is_global),
    "limits": (in_box(objective=bowl), [1, 0.5], lambda m: True),
    "on a limit": (
        in_box(objective=lambda x: (x[0] - 3.2) ** 2 + (x[1] - 0.5) ** 2),
        [3, 0.5],
        lambda m: True,
    ),
    "invalid points": (
        in_box(objective=lambda x: None if x[0] > 1.3 else bowl(x)),
        [1, 0.5],
        lambda m: True,
    ),
    "penalty": (
        in_box(equalities=lambda x: [x[0] + x[1] - 1.5, x[0] ** 3 - x[1] - 0.5]),
        [1, 0.5],
        lambda m: m.equalities or not m.inequalities,
    ),
    "inequality": (
        in_box(objective=lambda x: (x + 2) @ (x + 2), inequalities=lambda x: x @ x - 2),
        [-1, -1],
        lambda m: m.inequalities or m.name == "AUGLAG_EQ",
    ),
    "equality": (
        in_box(objective=lambda x: x @ x, equalities=Constraint(lambda x: x[0] + 2 * x[1] - 2.5)),
        [0.5, 1],
        lambda m: m.equalities,
    ),
}


@each_method
@pytest.mark.parametrize("kind", KINDS)
def test_a_method_solves_what_it_claims_and_refuses_the_rest(name, kind):
    (problem, solution, claims), method, seen = KINDS[kind], METHODS[name], []
    budget = 6000 if name.startswith("AUGLAG") else 1500  # it is a series of minimisations
    arguments = {"command": lambda x: seen.append(x) or x, "method": name, "maxcall": budget}
    if not claims(method):
        with pytest.raises(InvalidProblem, match=rf"{name} .*these can: LD_JACOBIAN, LD_LMDIF"):
            match(START, **arguments, **problem)
        assert not seen
        return
    result = match(START, **arguments, **problem)
    assert result.status.code > 0
    assert result.ncall == len(seen) == len(result.history) <= budget
    assert (
        problem.get("min", -math.inf)
        <= np.min(seen)
        <= np.max(seen)
        <= problem.get("max", math.inf)
    )
    # A global method only has to find the neighbourhood, from a start that is over 1 away.
    np.testing.assert_allclose(result.x, solution, atol=0.35 if method.is_global else 1e-4)
    assert result.feasible or kind == "penalty"


@pytest.mark.parametrize("name", [name for name in METHODS if METHODS[name].is_global])
def test_a_global_method_leaves_a_local_minimum_and_an_invalid_start(name):
    def ripples(x):
        return None if x[0] < -3.9 else (x[0] - 2) ** 2 / 10 - math.cos(3 * (x[0] - 2))

    for start in (-2.2, -4):
        result = match([start], objective=ripples, min=-4, max=4, method=name, maxcall=500)
        assert result.x[0] == pytest.approx(2, abs=0.1)


@each_method
def test_stopping_and_errors_take_effect_at_once(name):
    def stopping(x, env):
        env.stop = env.ncall == 4
        return bowl(x)

    result = match(START, objective=stopping, method=name, **BOX)
    assert (result.status, result.ncall) == ("STOPPED", 4)
    result = match(START, objective=bowl, method=name, maxcall=5, **BOX)
    assert (result.status, result.ncall) == ("MAXCALL", 5)
    with pytest.raises(ZeroDivisionError):
        match(START, objective=lambda x, env: bowl(x) + 1 // (5 - env.ncall), method=name, **BOX)


@pytest.mark.parametrize(
    "name", [n for n in METHODS if not METHODS[n].is_global] + ["GN_DIRECT", "GN_ESCH"]
)
def test_without_tolerances_a_method_stops_by_itself(name):
    result = match(START, objective=bowl, method=name, **BOX)
    assert result.status in ("XTOL", "ROUNDOFF", "SUCCESS")
    assert result.fmin == pytest.approx(1, abs=1e-4 if name == "GN_ESCH" else 1e-10)


@pytest.mark.parametrize("name", ["GN_CRS2_LM", "GN_ESCH", "GN_ISRES", "G_MLSL", "GD_STOGO_RAND"])
def test_the_seed_decides_a_stochastic_run(name):
    first, again, other = (
        match(START, objective=bowl, method=name, seed=seed, maxcall=300, **BOX).history.x
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("name", ["AUGLAG", "AUGLAG_EQ", "G_MLSL", "G_MLSL_LDS", "GD_MLSL"])
def test_the_submethod_is_the_one_that_runs(name):
    def gradients_asked(submethod):
        asked = []
        arguments = {"method": name, "submethod": submethod, "maxcall": 200}
        match(
            START,
            objective=lambda x: x @ x,
            gradient=lambda x: asked.append(x) or 2 * x,
            **arguments,
            **BOX,
        )
        return len(asked)

    assert gradients_asked("LD_SLSQP") > 0 == gradients_asked("LN_BOBYQA")


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"method": "LD_MMMA"}, "did you mean 'LD_MMA'"),
        ({"method": "AUGLAG", "submethod": "LD_LMDIF"}, "LD_LMDIF cannot be a submethod"),
        ({"method": "G_MLSL", "submethod": "GN_DIRECT", **BOX}, "cannot do the local searches"),
        ({"method": "GN_MLSL", "submethod": "LD_MMA", **BOX}, "gives no derivatives"),
        ({"method": "AUGLAG", "submethod": "GN_DIRECT"}, "GN_DIRECT is global"),
        (
            {"method": "AUGLAG_EQ", "submethod": "LN_SBPLX", "inequalities": sum},
            "LN_SBPLX cannot take ineq",
        ),
        ({"method": "GN_ESCH", "rmov": 0.1, **BOX}, "cannot keep to rmov"),
        ({"method": "LN_NEWUOA", "min": 1.7, "slope": -1, "variables": [1.7, 2]}, "one variable"),
    ],
)
def test_refusals_say_why(arguments, reason):
    with pytest.raises(InvalidProblem, match=reason):
        match(**{"variables": START, "objective": bowl} | arguments)


def test_a_method_that_nlopt_lacks_has_a_stand_in_or_is_refused(monkeypatch):
    monkeypatch.setattr(nlopt_binding, "is_installed", lambda name: name == "LD_LBFGS")
    with pytest.warns(UserWarning, match="LD_LBFGS runs in its place"):
        assert match(START, objective=bowl, method="LD_LBFGS_NOCEDAL").fmin == pytest.approx(1)
    with pytest.raises(InvalidProblem, match="lacks LD_VAR1"):
        match(START, objective=bowl, method="LD_VAR1")


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (nlopt.RoundoffLimited, "ROUNDOFF"),
        (MemoryError, "OUT_OF_MEMORY"),
        (ValueError, "INVALID_ARGS"),
        (RuntimeError, "FAILURE"),
    ],
)
def test_nlopts_documented_exceptions_become_statuses(monkeypatch, error, status):
    def failing(self, start):
        raise error

    assert nlopt_binding.is_installed("LN_SBPLX")
    monkeypatch.setattr(nlopt.opt, "optimize", failing)
    result = match([2, 1], objective=bowl, method="LN_SBPLX")
    assert (result.status, result.fmin) == (status, bowl([2, 1]))


def test_direct_does_not_hang_at_a_minimum_on_a_limit():
    result = match(
        [0.0], objective=lambda x: x[0], min=-0.25, max=0.5, method="GN_DIRECT", maxcall=1500
    )
    assert result.x[0] == pytest.approx(-0.25, abs=1e-9)


# From Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes", with their minima.
PUBLISHED = {
    7: ([2, 2], lambda x: np.log(1 + x[0] ** 2) - x[1], lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4, (), -(3**0.5)),
    10: ([-10, 10], lambda x: x[0] - x[1], (), lambda x: 3 * x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 - 1, -1),
    39: ([2] * 4, lambda x: -x[0], lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2], (), -1),
    71: (
        [Variable(f"x{i}", value, min=1, max=5) for i, value in enumerate([1, 5, 5, 1])],
        lambda x: x[0] * x[3] * x[:3].sum() + x[2], lambda x: x @ x - 40, lambda x: 25 - x.prod(), 17.0140173,
    ),
}  # fmt: skip


@lsopt
@pytest.mark.parametrize("number", PUBLISHED)
def test_lsopt_reaches_published_constrained_minima(method, number):
    start, objective, equalities, inequalities, minimum = PUBLISHED[number]
    result = match(
        start, objective=objective, equalities=equalities, inequalities=inequalities, method=method
    )
    assert result.feasible
    assert result.fmin == pytest.approx(minimum, rel=1e-8)


@pytest.mark.parametrize("method", ["LD_JACOBIAN", "LD_LMDIF", "LD_SLSQP"])
def test_redundant_equalities_do_no_harm(method):
    twice = [lambda x: x.sum() - 3, lambda x: 2 * x.sum() - 6, lambda x: 0.0]
    result = match([0, 1], objective=lambda x: x @ x, equalities=twice, method=method)
    np.testing.assert_allclose(result.x, [1.5, 1.5], atol=1e-6)


@lsopt
def test_constraints_in_conflict_come_before_the_objective(method):
    result = match(
        [0, 1], objective=lambda x: x @ x, equalities=lambda x: x.sum() - [1, 3], method=method
    )
    assert not result.feasible
    assert result.x.sum() == pytest.approx(2, abs=1e-6)


@lsopt
def test_an_objective_with_no_minimum_ends(method):
    result = match([1], objective=lambda x: x[0], method=method)
    assert result.status == "FAILURE"
    assert "grows without bound" in result.summary


@pytest.mark.parametrize("method", ["LN_COBYLA", "LD_LBFGS", "LD_LMDIF", "LN_BOBYQA", "LD_MMA"])
@pytest.mark.parametrize("start", [[1e-3, 1], [1e-12, 1], [1e-12, 1e-9]])
def test_a_start_that_is_small_by_accident(method, start):
    result = match(
        start, objective=lambda x: (x - [3, 2]) @ (x - [3, 2]), method=method, maxcall=2000
    )
    np.testing.assert_allclose(result.x, [3, 2], atol=1e-5)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 8))
def test_the_quadratic_step_meets_the_conditions_of_karush_kuhn_and_tucker(seed, size, count):
    random = np.random.default_rng(seed)
    root, rows = random.normal(size=(size, size)), random.normal(size=(count, size))
    hessian, gradient = root @ root.T + 0.1 * np.eye(size), 3 * random.normal(size=size)
    ceilings, fixed = random.random(count), random.random(count) < 0.2
    step, multipliers = minimise_quadratic(hessian, gradient, rows, ceilings, fixed, np.zeros(size))
    slack = np.where(fixed, 0, ceilings) - rows @ step
    np.testing.assert_allclose(gradient + hessian @ step + multipliers @ rows, 0, atol=1e-7)
    np.testing.assert_allclose(np.where(fixed, slack, multipliers * slack), 0, atol=1e-7)
    assert slack.min() > -1e-9 < multipliers[~fixed].min(initial=0)
