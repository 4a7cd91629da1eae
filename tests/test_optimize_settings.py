"""Each attribute of MAD-NG's model, through `madmatch.match`."""

import math
import time

import numpy as np
import pytest

from madmatch import Constraint, InvalidProblem, Variable, match

lsopt = pytest.mark.parametrize("method", ["LD_JACOBIAN", "LD_LMDIF"])
local = pytest.mark.parametrize("method", ["LD_JACOBIAN", "LD_LMDIF", "LD_SLSQP", "LN_COBYLA"])


def linear(matrix, target):
    matrix = np.array(matrix, float)
    return Constraint(lambda x: matrix @ x - target, jacobian=lambda x: matrix)


def quartic(x):
    return (x[0] - 100) ** 4 + 7


SLOW = Constraint(
    lambda x: (x[0] - 100) ** 2, jacobian=lambda x: 2 * (x - 100)
)  # Newton halves the distance


# ---- Variables


@pytest.mark.parametrize(
    ("attribute", "target", "end"),
    [({"min": 0.5}, -3, 0.5), ({"max": 2}, 3, 2), ({"sign": True}, -3, 0), ({"slope": 1}, -3, 1), ({"slope": -1}, 3, 1)],
)  # fmt: skip
@local
def test_limits_hold_for_one_variable_or_as_a_default(method, attribute, target, end):
    goal = {"equalities": lambda x: x - target, "method": method}
    own = match([Variable("a", 1, **attribute), Variable("b", 1)], **goal)
    np.testing.assert_allclose(own.x, [end, target], atol=1e-6)
    free = dict.fromkeys(attribute, 0) | {"min": -9, "max": 9}
    shared = match([Variable("a", 1), Variable("b", 1, **free)], **goal, **attribute)
    np.testing.assert_allclose(shared.x, [end, target], atol=1e-6)


@pytest.mark.parametrize(
    ("attribute", "size"), [({"step": 1e-3}, 1e-3), ({"rstp": 1e-3}, 5e-3), ({}, 5e-6)]
)
def test_the_step_of_finite_differences(attribute, size):
    for result in (
        match([Variable("a", 5, **attribute)], equalities=lambda x: x),
        match([5], equalities=lambda x: x, **attribute),
    ):
        assert result.history.x[1, 0] - 5 == pytest.approx(size)


def test_step_is_the_first_step_of_a_method_without_derivatives():
    assert match([5], objective=quartic, step=2).history.x[1, 0] == pytest.approx(7)


@pytest.mark.parametrize(
    ("own", "shared", "value"), [("tol", "xtol", 0.1), ("rtol", "xrtol", 1e-3)]
)
def test_tolerances_on_the_step(own, shared, value):
    for result in (
        match([Variable("a", 101, **{own: value})], equalities=SLOW),
        match([101], equalities=SLOW, **{shared: value}),
    ):
        assert (result.status, result.x[0]) == ("XTOL", 100.0625)
    rough, fine = (match([90], objective=quartic, **extra) for extra in ({shared: value}, {}))
    assert rough.status == "XTOL"
    assert rough.ncall < fine.ncall / 2


def test_every_variable_must_be_within_its_tolerance():
    both = [Variable("a", 101, tol=0.1), Variable("b", 101, tol=1e-3)]
    result = match(both, equalities=lambda x: (x - 100) ** 2)
    assert result.status == "XTOL"
    assert 1e-4 < result.x[1] - 100 < 2e-3


@local
def test_rmov_limits_each_move(method):
    result = match([1], equalities=linear([[1]], 3), rmov=0.2, method=method)
    reached = np.maximum.accumulate(result.history.x[:, 0])
    assert 1.05 < (reached[1:] / reached[:-1]).max() < 1.2 + 1e-12
    assert result.x[0] == pytest.approx(3)


@pytest.mark.parametrize("reset", [False, True])
def test_getters_and_setters(reset):
    held = {"a": 1.0, "b": 2.0}
    variables = [
        Variable(name, get=lambda n=name: held[n], set=lambda v, n=name: held.update({n: v}))
        for name in held
    ]
    result = match(variables, equalities=lambda x: [held["a"] - 4, held["b"] - 5], reset=reset)
    assert result.history.x[0].tolist() == [1, 2]
    assert result.variables == pytest.approx({"a": 4, "b": 5})
    assert held == ({"a": 1, "b": 2} if reset else result.variables)


def test_one_getter_and_setter_for_all():
    held = np.array([1.0, 2.0])
    result = match(
        get=lambda env: env.usrdef,
        set=lambda x, env: np.copyto(env.usrdef, x),
        equalities=lambda x: held - 3,
        usrdef=held,
    )
    assert result.history.x[0].tolist() == [1, 2]
    assert held.tolist() == result.x.tolist() == pytest.approx([3, 3])


# ---- Constraints


@pytest.mark.parametrize(
    ("attributes", "weights", "weight"),
    [
        ({}, {}, 1),
        ({"weight": 3}, {}, 3),
        ({"kind": "px"}, {}, 100),
        ({"kind": "alfa"}, {}, 10),
        ({"kind": "ddx"}, {}, 10),
        ({"kind": "px", "weight": 2}, {}, 2),
        ({"kind": "unheard"}, {}, 1),
        ({"kind": "mine"}, {"mine": 4}, 4),
        ({"kind": "mu2"}, {"mu": 5}, 5),
    ],
)
def test_weights_decide_a_conflict(attributes, weights, weight):
    both = [Constraint(lambda x: x - 1, **attributes), lambda x: x]
    result = match([7], equalities=both, weights=weights)
    end = weight**2 / (1 + weight**2)
    assert result.residuals == pytest.approx([end - 1, end])
    assert result.fmin == pytest.approx(math.hypot(weight * (end - 1), end) / math.hypot(weight, 1))


def test_a_vector_has_a_weight_for_each_entry():
    assert match(
        [7], equalities=Constraint(lambda x: x - [1, 0], weight=[3, 1])
    ).x == pytest.approx(0.9)


def test_fmin_waits_for_the_constraints_tolerances():
    def end(own=None, **settings):
        result = match(
            [101],
            equalities=Constraint(SLOW.function, jacobian=SLOW.jacobian, tol=own),
            fmin=0.3,
            **settings,
        )
        assert result.status == "FMIN"
        return result.x[0] - 100

    assert end() == 2**-14
    assert end(0.1) == end(ctol=0.1) == end(0.1, ctol=1e-9) == 0.25
    assert end(bstra=0) == 0.5


def test_an_inequality_within_its_tolerance_costs_nothing():
    result = match([1.05], inequalities=Constraint(lambda x: x - 1, tol=0.1))
    assert (result.status, result.ncall, result.fmin) == ("FMIN", 1, 0)


def test_names_and_disp_in_the_summary():
    def summary(disp=None, **settings):
        one = Constraint(lambda x: x, name="origin", kind="beta", disp=disp)
        return match([1], equalities=one, **settings).summary

    assert "1 origin                   equality    beta" in summary()
    assert "origin" not in summary(False) + summary(disp=False)
    assert "origin" not in match([1], equalities=Constraint(sum, name="origin"), disp=False).summary


# ---- Derivatives


def test_given_derivatives_save_the_differences():
    matrix = np.array([[1.0, 2.0], [3.0, -1.0]])
    parts = {
        "equalities": lambda x: matrix[0] @ x - 1,
        "inequalities": lambda x: matrix[1] @ x,
        "fmin": 1e-9,
    }
    assert match([4, 1], **parts).ncall >= 4
    assert match([4, 1], jacobian=lambda x: matrix, **parts).ncall == 2
    assert match([4, 1], jacobian=lambda x: matrix, grad=True, **parts).ncall >= 4
    with pytest.raises(InvalidProblem, match="grad=false forbids"):
        match([4, 1], grad=False, **parts)


def test_differences_fill_in_for_the_functions_that_have_no_derivatives():
    asked = []
    result = match(
        [3, 1],
        objective=lambda x: x @ x,
        gradient=lambda x: asked.append(x) or 2 * x,
        equalities=lambda x: x.sum() - 2,
        method="LD_LMDIF",
    )
    assert asked
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_broyden_saves_calls():
    plain, updated = (
        match([3, 1], equalities=lambda x: [x[0] ** 2 - 4, x[1] - 1.01], fmin=1e-10, broyden=flag)
        for flag in (False, True)
    )
    assert plain.status == updated.status == "FMIN"
    differences = [(np.diff(r.history.x[:, 1]) == 0).sum() for r in (plain, updated)]
    assert differences[1] < differences[0] / 2


def test_debug_finds_a_wrong_derivative_and_prints_the_jacobian(capsys, recwarn):
    match([1], equalities=SLOW, debug=1)
    assert not recwarn.list and not capsys.readouterr().out
    wrong = Constraint(lambda x: 3 * x, name="line", jacobian=lambda x: 2)
    with pytest.warns(UserWarning, match=r"'line' by 'x\[0\]' is 2, but finite differences give 3"):
        match([1], equalities=wrong, debug=2, maxcall=3)
    assert "Jacobian (weighted)" in capsys.readouterr().out


# ---- Stopping, and the best point


@local
@pytest.mark.parametrize(
    ("setting", "status"),
    [({"fmin": 7.5}, "FMIN"), ({"ftol": 1e-2}, "FTOL"), ({"frtol": 1e-3}, "FTOL")],
)
def test_rules_on_the_objective(method, setting, status):
    early, late = (
        match([97.3], objective=quartic, method=method, **each) for each in (setting, {})
    )
    assert early.status == status
    assert early.ncall < late.ncall
    assert late.fmin < early.fmin


@local
def test_ftol_waits_for_the_constraints(method):
    result = match([101], equalities=SLOW, ftol=1, method=method)
    assert result.status in ("FTOL", "FMIN")
    assert result.feasible


def test_the_rules_apply_in_order():
    rules = {"STOPPED": {"usrdef": 2}, "FMIN": {"fmin": 0.3}, "FTOL": {"ftol": 9}, "XTOL": {"xtol": 9}, "MAXCALL": {"maxcall": 2}}  # fmt: skip

    def command(x, env):
        env.stop = env.ncall == env.usrdef
        return x

    for first, status in enumerate(rules):
        settings = {k: v for rule in list(rules.values())[first:] for k, v in rule.items()}
        result = match([101], command=command, equalities=SLOW, ctol=0.5, **settings)
        assert (result.status, result.ncall) == (status, 2)


def test_maxtime_comes_after_maxcall(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def ticking(x, env):
        assert env.dtime == pytest.approx(env.ncall - 1)
        clock[0] += 1
        return x

    result = match([101], command=ticking, equalities=SLOW, maxtime=3)
    assert (result.status, result.ncall) == ("MAXTIME", 3)
    assert match([101], command=ticking, equalities=SLOW, maxtime=3, maxcall=3).status == "MAXCALL"


@lsopt
def test_round_off(method):
    conflict = {"equalities": lambda x: x - [1, 2], "method": method}
    assert match([0], **conflict).status == "XTOL"
    assert match([0], xrtol=0, **conflict).status == "ROUNDOFF"
    assert match([0], equalities=lambda x: 1.0, method=method).status == "ROUNDOFF"


@pytest.mark.parametrize(("bstra", "end"), [({"bstra": 0}, 0), ({"bstra": 1}, 0), ({}, 2)])
def test_bstra_from_a_start_that_fails_a_constraint(bstra, end):
    result = match(
        [0], objective=lambda x: x @ x, inequalities=lambda x: 2 - x, method="LD_LMDIF", **bstra
    )
    assert result.x[0] == pytest.approx(end)


@pytest.mark.parametrize(("bstra", "end"), [({"bstra": 0}, 0.5), ({"bstra": 1}, 0), ({}, 0)])
def test_bstra_from_a_start_that_meets_one_of_two_in_conflict(bstra, end):
    result = match([0], equalities=[lambda x: x, lambda x: x - 1], **bstra)
    assert result.x[0] == pytest.approx(end)
    assert ("bstra=0 would keep it" in result.summary) == (end == 0)


def test_a_residual_that_starts_at_zero_does_not_hold_a_fit():
    assert match([0], equalities=lambda x: x - [0, 1]).x == pytest.approx(0.5)


@local
def test_invalid_points(method):
    result = match(
        [3],
        command=lambda x: None if x[0] <= 0 else np.log(x),
        equalities=lambda r: r + 4,
        method=method,
    )
    assert result.x[0] == pytest.approx(math.exp(-4))
    invalid = result.history.x[:, 0] <= 0
    assert np.array_equal(np.isnan(result.history.f), invalid)
    assert np.array_equal(result.history.unmet < 0, invalid)
    failed = match([-1], equalities=lambda x: float(x[0]) ** 0.5, method=method)
    assert (failed.status, failed.fmin, failed.feasible) == ("FAILURE", math.inf, False)


# ---- LSopt


@lsopt
@pytest.mark.parametrize("bisec", [0, 1, 2])
def test_bisec(method, bisec):
    steep = Constraint(lambda x: np.arctan(x) + 0 * x, jacobian=lambda x: 1 / (1 + x**2))
    tried = match([30], equalities=steep, bisec=bisec, method=method).history.x[:, 0] - 30
    halved = [k for k in (1, 2, 3) if np.isclose(tried, tried[1] * 0.5**k, rtol=1e-12).any()]
    without = match([30], equalities=steep, bisec=9, method=method).history.x[:, 0] - 30
    assert halved[:bisec] == [1, 2][:bisec]
    assert not np.array_equal(tried[:9], without[:9])


@lsopt
@pytest.mark.parametrize(
    ("setting", "end"),
    [({}, [2, 2]), ({"rcond": 1e-2}, [2, 1]), ({"ncond": 1}, [2, 1]), ({"ncond": -1}, [1, 2]), ({"jtol": 1e-2}, [2, 1])],
)  # fmt: skip
def test_what_is_left_out_of_the_linear_system(method, setting, end):
    problem = {"equalities": linear([[1, 0], [0, 1e-3]], [2, 2e-3]), "method": method}
    assert match([1, 1], **problem, **setting).x == pytest.approx(end)

    def changing(x, env):
        vars(env).update(setting)
        return x

    assert match([1, 1], command=changing, **problem).x == pytest.approx(end)


@lsopt
@pytest.mark.parametrize(
    ("settings", "first_step"),
    [
        ({"jstra": 0}, [1.5, 2, 3]),
        ({"jstra": 1}, [1.5, 2, 5.5]),
        ({"jstra": 1, "jiter": 1}, [1.5, 1.5, 1.5]),
        ({"jstra": 1, "jiter": 2}, [1.5, 2, 2]),
        ({"jstra": 3}, [1.5, 2, 5.5]),
        ({"jstra": 3, "jiter": 1}, [1.5, 2, 3]),
    ],
)
def test_jstra_and_jiter_at_limits(method, settings, first_step):
    variables = [Variable("a", 1, max=1.5), Variable("b", 1, max=2), Variable("c", 1)]
    result = match(variables, equalities=linear([[1, 1, 1]], 9), method=method, **settings)
    assert result.history.x[1] == pytest.approx(first_step)


@pytest.mark.parametrize(("jstra", "comes_back"), [(1, False), (2, True)])
def test_jstra_for_a_step_against_the_slope(jstra, comes_back):
    curved = Constraint(lambda x: x @ x - 8, jacobian=lambda x: 2 * x)
    result = match(
        [Variable("a", 1.5, slope=1), Variable("b", 1.5)], equalities=curved, jstra=jstra
    )
    assert (np.diff(result.history.x[:, 0]).min() < 0) == comes_back
    assert result.feasible


def test_a_variable_with_a_slope_is_not_lost_by_overshooting():
    assert match([1], equalities=lambda x: x * x - 4, slope=1).x == pytest.approx(2)


# ---- Output and bad input


@pytest.mark.parametrize("info", [0, 1, 2])
def test_info(capsys, info):
    result = match([101], equalities=SLOW, maxcall=3, info=info)
    printed = capsys.readouterr().out
    assert (result.summary in printed, bool(printed)) == (info > 0, info > 0)
    assert printed.count("Curr. Step") == (3 if info == 2 else 0)
    assert ("fval=2.50000e-01, fstp=-7.50000e-01, ccnt=1." in printed) == (info == 2)


def test_a_setting_that_has_no_effect_is_pointed_out():
    with pytest.warns(UserWarning, match="bisec has no effect on LN_COBYLA"):
        match([1], objective=quartic, bisec=2, maxcall=2)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"maxcalls": 3}, "did you mean 'maxcall'"),
        ({"jstra": 4}, "jstra must be from 0 to 3"),
        ({"xtol": math.nan}, "xtol must be a number"),
        ({"min": 2, "max": 1}, "leave it no value"),
        ({"variables": []}, "needs variables"),
        ({"variables": [Variable("a")]}, "'a' needs a finite value"),
        ({"equalities": ()}, "nothing to optimize"),
        ({"equalities": [3]}, "3 is not a function"),
        ({"equalities": lambda x: "far"}, "not numeric"),
        ({"equalities": lambda x, env: np.ones(env.ncall)}, "gave 2 values in place of 1"),
        ({"jacobian": lambda x: np.eye(2)}, r"shape \(2, 2\), and needs \(1, 1\)"),
        ({"inequalities": lambda x: x > 3}, "truth value"),
        ({"maxcall": 0.5}, "whole number"),
        ({"gradient": sum}, "no objective"),
    ],
)
def test_bad_input_is_explained(arguments, text):
    with pytest.raises(InvalidProblem, match=text):
        match(**{"variables": [1], "equalities": sum} | arguments)
