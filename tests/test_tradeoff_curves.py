"""Trade-off curves of plain functions, against curves that are known in closed form."""

import math

import numpy as np
import pytest

from madmatch import Constraint, InvalidProblem, Variable, tradeoff

TARGET = np.array([3.0, -1.0])


def bowl(x):
    return (x[:2] - TARGET) @ (x[:2] - TARGET)


def points(curve):
    return np.array(list(curve.table.values())[:-6]).T


@pytest.mark.parametrize("exact", [True, False])
def test_example_1_agrees_with_its_closed_form(exact):
    squares = np.array([2.0, 0.5]) ** 2
    gradients = {"gradient": lambda x: 2 * (x - TARGET), "cost_gradient": lambda x: 2 * x / squares}
    curve = tradeoff(
        {"x": 1.0, "y": 2.0},  # away from the least cost, which has to be found first
        objective=bowl,
        cost=lambda x: x @ (x / squares),
        **(gradients if exact else {}),
    )
    table = curve.table
    assert list(table) == ["x", "y", "objective", "cost", "mu", "lambda", "pareto", "inflection"]
    assert (table["mu"][0], table["lambda"][0], table["lambda"][-1]) == (0, -math.inf, 0)
    assert len(table["x"]) > 15
    mu, slope = table["mu"][:-1, None], table["lambda"][1:, None]
    assert points(curve)[:-1] == pytest.approx(squares * TARGET * mu / (squares * mu - 1), abs=1e-8)
    assert points(curve)[1:] == pytest.approx(squares * TARGET / (squares - slope), abs=1e-8)
    assert table["pareto"].all() and not table["inflection"].any()
    assert (curve.result.status, curve.perfect) == ("XTOL", None)
    assert curve.result.x == pytest.approx(TARGET, abs=1e-8)


def test_example_2_keeps_its_invariant_through_saddles():
    p, q, r, t = 2.3, 1.0, 1.0, 1.9
    curve = tradeoff(
        {"x": -1.2 / r, "y": -1.2 / t},
        objective=lambda x: np.sin([p, q] * x).sum(),
        gradient=lambda x: [p, q] * np.cos([p, q] * x),
        cost=lambda x: np.sin([r, t] * x).sum(),
        cost_gradient=lambda x: [r, t] * np.cos([r, t] * x),
        stationary=4,
    )
    x, y = points(curve).T
    left, right = p * t * np.cos(p * x) * np.cos(t * y), q * r * np.cos(r * x) * np.cos(q * y)
    assert left == pytest.approx(right, abs=1e-8)
    kinds = {-2: "minimum", 0: "saddle", 2: "maximum"}
    levels = {row: curve.table["objective"][row] for row in curve.stationary}
    assert curve.stationary == {row: kinds[round(level, 10)] for row, level in levels.items()}
    assert len(levels) == 4 and "saddle" in list(curve.stationary.values())[:-1]
    # It passes a saddle of the cost too, where μ changes its sign.
    mu, cost = curve.table["mu"], curve.table["cost"]
    row = np.flatnonzero((mu == 0) & (np.abs(cost) < 1e-10))[0]
    assert mu[row - 1] * mu[row + 1] < 0
    assert curve.result.fmin == pytest.approx(-2)


def test_a_folded_curve_run_backwards_is_the_same(folded):
    rows, table = points(folded), folded.table
    back = tradeoff(
        rows[-1],
        objective=lambda x: x @ x,
        gradient=lambda x: 2 * x,
        cost=bumpy,
        cost_gradient=bumpy_gradient,
    )
    assert points(back)[[-1, 0]] == pytest.approx(rows[[0, -1]], abs=1e-8)
    for x, mu in zip(points(back)[:-1], back.table["mu"][:-1], strict=True):
        assert bumpy_gradient(x) == pytest.approx(mu * 2 * x, abs=1e-7)
    inflections = points(back)[back.table["inflection"] == 1][::-1]
    assert inflections == pytest.approx(rows[table["inflection"] == 1], abs=1e-6)
    splice = points(back)[np.flatnonzero(np.diff(back.table["pareto"])) + np.array([0, 1])][::-1]
    assert splice == pytest.approx(
        rows[np.flatnonzero(np.diff(table["pareto"])) + np.array([0, 1])], abs=1e-6
    )


def test_spare_variables_end_at_the_cheapest_match():
    start = np.array([0.3, 0.4, 1.2])
    curve = tradeoff(start, equalities=lambda x: x @ x - 4)
    assert curve.result.x == pytest.approx(2 * start / 1.3, abs=1e-7)
    assert (curve.result.status, curve.perfect, curve.result.feasible) == ("FMIN", True, True)


def test_a_cost_whose_minima_form_a_surface_starts_at_the_best_of_them():
    curve = tradeoff([0.1, 0.3], objective=bowl, cost=lambda x: (x @ x - 1) ** 2)
    direction = TARGET / np.linalg.norm(TARGET)
    assert points(curve)[[0, -1]] == pytest.approx(np.array([direction, TARGET]), abs=1e-6)
    assert curve.table["mu"][0] == 0


def test_the_search_for_the_least_cost_leaves_a_maximum():
    curve = tradeoff([0.0], objective=lambda x: (x[0] - 2) ** 2, cost=lambda x: math.cos(x[0]))
    assert curve.table["cost"][0] == pytest.approx(-1, abs=1e-12)


def test_absolute_starts_from_zero():
    curve = tradeoff([5.0, 5.0], objective=bowl, absolute=True)
    assert points(curve)[0].tolist() == [0, 0]
    assert curve.table["cost"] == pytest.approx((points(curve) ** 2).sum(axis=1))


def bumpy(point):
    """Two valleys, along y = 0 and y = 1. The second is out of the way, but falls faster."""
    x, y = point
    return (x - 5) ** 2 + 6 * y**2 * (y - 1) ** 2 - x * y**2 * (3 - 2 * y) - 0.2 * y


def bumpy_gradient(point):
    x, y = point
    return np.array([2 * (x - 5) - y**2 * (3 - 2 * y), y * (y - 1) * (24 * y - 12 + 6 * x) - 0.2])


def over_the_bump(**keywords):
    return tradeoff([0.0, 0.0], objective=bumpy, gradient=bumpy_gradient, **keywords)


@pytest.fixture(scope="module")
def folded():
    return over_the_bump()


def least_on_circles(function, costs):
    angles = np.linspace(0, math.tau, 100_001)
    rays = np.array([np.cos(angles), np.sin(angles)])
    return np.array([function(math.sqrt(cost) * rays).min() for cost in costs])


def test_the_front_is_spliced_where_branches_cross(folded):
    table, front = folded.table, folded.table["pareto"] == 1
    assert (np.diff(table["cost"]) < 0).any()
    excess = table["objective"] - least_on_circles(bumpy, table["cost"])
    assert front.tolist() == (excess < 1e-7).tolist()
    last, first = np.flatnonzero(np.diff(table["pareto"])) + np.array([0, 1])
    for name in ("cost", "objective"):
        assert table[name][last] == pytest.approx(table[name][first], abs=1e-7)
    assert np.linalg.norm(points(folded)[last] - points(folded)[first]) > 0.1


def test_inflections_are_where_the_hessian_is_singular(folded):
    x, y = points(folded)[1:].T
    slope = folded.table["lambda"][1:]
    xx, xy = 2 - 2 * slope, 6 * y * (y - 1)
    yy = 72 * y * (y - 1) + 12 + 6 * x * (2 * y - 1) - 2 * slope
    singular = np.abs(xx * yy - xy**2) < 1e-4
    assert singular.sum() == 2
    assert singular.tolist() == (folded.table["inflection"][1:] == 1).tolist()
    assert folded.summary.index("to growing returns") < folded.summary.index("to diminishing")


@pytest.mark.parametrize("budget", [1.0, 2.7, 2.75, 9.0])
def test_a_budget_or_a_goal_picks_the_point_of_the_front(budget):
    (least,) = least_on_circles(bumpy, [budget])
    spent = over_the_bump(budget=budget).result
    assert (spent.status, spent.fmin) == ("BUDGET", pytest.approx(least, abs=1e-7))
    assert budget * (1 - 1e-9) < spent.x @ spent.x <= budget
    reached = over_the_bump(goal=least).result
    assert reached.status == "FMIN" and reached.fmin <= least
    assert reached.x == pytest.approx(spent.x, abs=1e-6)


def test_a_budget_or_a_goal_beyond_the_end_gives_the_end():
    ample, unreachable = (
        tradeoff([0, 0], objective=bowl, **k) for k in ({"budget": 99}, {"goal": -1})
    )
    for curve in (ample, unreachable):
        assert (curve.result.status, curve.result.x) == ("XTOL", pytest.approx(TARGET))
    assert "does not reach the goal of -1" in unreachable.summary


def test_further_stationary_points_and_the_lowest_minimum():
    def wells(x):
        return x[0] ** 4 / 4 - 8 * x[0] ** 3 / 3 + 17 * x[0] ** 2 / 2 - 10 * x[0] + (x[1] - 1) ** 2

    assert tradeoff([0, 0], objective=wells).result.x == pytest.approx([1, 1])
    curve = tradeoff([0, 0], objective=wells, stationary=3)
    assert list(curve.stationary.values()) == ["minimum", "saddle", "minimum"]
    assert points(curve)[list(curve.stationary), 0] == pytest.approx([1, 2, 5])
    assert curve.result.x == pytest.approx([5, 1])
    assert not curve.table["pareto"][curve.table["lambda"] > 0].any()


def test_a_closed_curve_ends_where_it_began():
    def along(direction):
        return lambda x: x[direction] * math.exp(-x @ x)

    curve = tradeoff([-0.6, 0.1], objective=along(1), cost=along(0), stationary=50)
    assert points(curve)[-1] == pytest.approx(points(curve)[0], abs=1e-6)
    assert "no further stationary point: it has come back to its start" in curve.summary
    assert curve.table["pareto"][[0, -1]].tolist() == [1, 0]


def test_it_turns_onto_a_crossing_branch_rather_than_follow_a_ridge():
    curve = tradeoff(
        [0, 0], objective=lambda x: (x[0] - 2) ** 2 + x[1] ** 4 + (1 - x[0]) * x[1] ** 2
    )
    assert np.abs(curve.result.x) == pytest.approx([7 / 3, math.sqrt(2 / 3)])


def test_a_variable_is_held_at_its_limit_and_never_passes_it():
    seen = []

    def watched(x):
        seen.append(x)
        return bowl(x)

    curve = tradeoff([Variable("x", 0, max=1), Variable("y", 0, min=-0.9)], objective=watched)
    assert np.max(seen, axis=0)[0] == 1 and np.min(seen, axis=0)[1] == -0.9
    unlimited = TARGET / (1 - curve.table["lambda"][:, None])
    assert points(curve) == pytest.approx(np.clip(unlimited, -0.9, 1), abs=1e-8)
    assert curve.result.x.tolist() == [1, -0.9]
    assert "x is held at its limit" in curve.summary


def test_a_variable_leaves_its_limit_again():
    def bent(x):
        return (x[0] - 3) ** 2 + 5 * (x[1] - x[0] * (2 - x[0]) / 4) ** 2

    curve = tradeoff([Variable("x", 0), Variable("y", 0, max=0.1)], objective=bent)
    assert curve.table["y"].max() == 0.1
    assert curve.result.x == pytest.approx([3, -0.75])
    assert "y has left its limit" in curve.summary


@pytest.mark.parametrize(
    ("x", "y", "end"),
    [
        ({"max": 0}, {"max": 0}, [0, -1]),
        ({"max": 0}, {"min": 0}, [0, 0]),
        ({"min": 0, "max": 0}, {}, [0, -1]),
        ({"min": 4}, {}, [4, -1]),
        ({"slope": -1}, {"slope": -1}, [0, -1]),
    ],
)
def test_a_start_on_limits(x, y, end):
    curve = tradeoff([Variable("x", 0, **x), Variable("y", 0, **y)], objective=bowl)
    assert (curve.result.status, curve.result.x) == ("XTOL", pytest.approx(end))


def test_a_linear_cost_starts_from_a_corner():
    variables = [Variable("x", 1, min=0), Variable("y", 1, min=-2)]
    curve = tradeoff(variables, objective=bowl, cost=sum)
    expected = np.maximum(TARGET + curve.table["lambda"][:, None] / 2, [0, -2])
    assert points(curve) == pytest.approx(expected, abs=1e-7)
    assert curve.result.x == pytest.approx(TARGET)


@pytest.mark.parametrize(
    ("bound", "end"), [(lambda x: x[0] - 1, [1, 3]), (lambda x: 0.5 - x[0], [2, 2])]
)
def test_an_inequality_enters_or_leaves_the_penalty(bound, end):
    curve = tradeoff(
        [0, 0], equalities=Constraint(lambda x: x.sum() - 4, weight=3), inequalities=bound
    )
    penalties = [9 * (x.sum() - 4) ** 2 + max(bound(x), 0) ** 2 for x in points(curve)]
    assert curve.table["objective"] == pytest.approx(penalties, abs=1e-12)
    assert (curve.perfect, curve.result.x) == (True, pytest.approx(end, abs=1e-6))


@pytest.mark.parametrize(("unit", "weight"), [(1e-6, 1e9), (1e5, 1e-9)])
def test_units_do_not_matter(folded, unit, weight):
    curve = tradeoff(
        [0.0, 0.0],
        objective=lambda x: weight * bumpy(x / unit),
        gradient=lambda x: weight / unit * bumpy_gradient(x / unit),
    )
    assert curve.table["inflection"].sum() == 2
    assert curve.result.x / unit == pytest.approx(folded.result.x)


def test_a_start_that_is_the_end_and_a_variable_without_effect():
    assert tradeoff(TARGET, objective=bowl).table["lambda"].tolist() == [-math.inf, 0]
    idle = tradeoff([1, 1, 5], objective=bowl, cost=lambda x: x[:2] @ x[:2])
    assert idle.result.x == pytest.approx([3, -1, 5]) and idle.table["pareto"].all()


@pytest.mark.parametrize(
    ("keywords", "status", "words"),
    [
        ({"objective": sum, "gradient": np.ones_like}, "FAILURE", "runs off to infinity"),
        ({"objective": lambda x: None}, "FAILURE", "invalid at its start"),
        ({"objective": lambda x: bowl(x) if x[0] < 2 else None}, "FAILURE", "invalid just ahead"),
        ({"objective": lambda x: abs(x[0] - 1) + bowl(x) / 9}, "FAILURE", "have a kink"),
        ({"objective": lambda x: 1e14 + bowl(x)}, "FAILURE", "take the large constant out"),
        ({"objective": bowl, "cost": lambda x: 1 + x @ x, "budget": 0.5}, "FAILURE", "over the budget"),
        ({"objective": bowl, "maxcall": 300}, "MAXCALL", "limit on calls"),
    ],
)  # fmt: skip
def test_a_curve_that_falls_short_says_why(keywords, status, words):
    curve = tradeoff([0, 0], **keywords)
    assert curve.result.status == status and words in curve.summary
    assert curve.result.ncall <= keywords.get("maxcall", math.inf)


@pytest.mark.parametrize("start", [[0, 0], [1, 2]])
@pytest.mark.parametrize("powers", [(4, 4), (2, 4), (6, 6)])
@pytest.mark.parametrize("exact", [True, False])
def test_a_cost_with_no_curvature_at_its_minimum(start, powers, exact):
    powers = np.array(powers)

    def cost(x):
        return (x**powers).sum()

    def slope(x):
        return powers * x ** (powers - 1)

    gradients = {"gradient": lambda x: 2 * (x - TARGET), "cost_gradient": slope} if exact else {}
    curve = tradeoff(start, objective=bowl, cost=cost, budget=1, **gradients)
    rows = points(curve)
    assert (curve.result.status, cost(curve.result.x)) == ("BUDGET", pytest.approx(1))
    assert rows[[0, -1]] == pytest.approx(np.array([[0, 0], TARGET]), abs=1e-3)
    mu = curve.table["mu"][:-1, None]
    # The corrector may stop 1e-6 of a unit short, which a sixth power's slope magnifies.
    blur = 1e-6 if powers.max() == 6 and not exact else 1e-7
    assert slope(rows[:-1]) == pytest.approx(mu * 2 * (rows[:-1] - TARGET), rel=1e-5, abs=blur)
    assert curve.table["pareto"].all()


def test_a_flat_cost_on_limits_and_with_nothing_to_spend():
    keywords = {"objective": bowl, "cost": lambda x: (x**4).sum()}
    limited = tradeoff([Variable("x", 0, max=1), Variable("y", 0, min=0)], **keywords).result
    assert (limited.status, limited.x.tolist()) == ("XTOL", [1, 0])
    thrifty = tradeoff([0, 0], budget=0, **keywords).result
    assert (thrifty.status, thrifty.x.tolist()) == ("BUDGET", [0, 0])


def test_a_cost_that_is_flat_within_a_tolerance_is_not_taken_for_a_constant():
    curve = tradeoff(
        [0, 0], objective=bowl, cost=lambda x: (np.maximum(abs(x) - 0.5, 0) ** 4).sum()
    )
    assert (curve.result.status, curve.result.x) == ("XTOL", pytest.approx(TARGET))


@pytest.mark.parametrize(
    "function",
    [
        lambda d: (d**4).sum(),
        lambda d: (d**6).sum(),
        lambda d: (d[0] + d[1]) ** 2 + (d[0] - d[1]) ** 4,
    ],
)
def test_an_objective_with_no_curvature_at_its_minimum(function):
    curve = tradeoff([0, 0], objective=lambda x: function(x - [1, 2]))
    assert (curve.result.status, list(curve.stationary.values())) == ("XTOL", ["minimum"])
    assert curve.result.x == pytest.approx([1, 2], abs=1e-3) and curve.table["pareto"].all()


@pytest.mark.parametrize("constant", [1e6, 1e7, 1e8, -1e9])
@pytest.mark.parametrize(
    ("function", "end"),
    [
        (bowl, TARGET),
        (lambda x: -np.cos(x - [0.5, 1]).sum(), [0.5, 1]),
        (lambda x: 10 * (x[0] - 1) ** 2 - math.cos(x[1] - 1), [1, 1]),
        (lambda x: (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2, [1, 1]),
    ],
)
def test_a_large_constant_in_the_objective(constant, function, end):
    result = tradeoff([0, 0], objective=lambda x: constant + function(x)).result
    assert (result.status, result.x) == ("XTOL", pytest.approx(end, abs=1e-4))


def test_a_large_constant_in_the_cost():
    curve = tradeoff([1, 1], objective=bowl, cost=lambda x: 1e8 + x @ x)
    assert points(curve)[[0, -1]] == pytest.approx(np.array([[0, 0], TARGET]), abs=1e-4)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"gradient": lambda x: 2 * (x - TARGET)},
        {"objective": lambda x: bowl(x) + 3 * (x[1] + 1) ** 2},
        {"cost": lambda x: (x**4).sum()},
    ],
)
def test_a_curve_with_no_further_stationary_point_ends_at_its_last(keywords):
    curve = tradeoff([0, 0], **{"objective": bowl, "stationary": 3, **keywords})
    assert curve.result.status == "XTOL" and points(curve)[-1] == pytest.approx(TARGET)
    assert "no further stationary point" in curve.summary and "early" not in curve.summary


@pytest.mark.parametrize(
    ("function", "status", "words"),
    [
        (lambda x: np.cos(x).sum(), "FAILURE", "starts on a maximum"),
        (lambda x: math.cos(x[0]) + x[1] ** 2, "FAILURE", "starts on a saddle"),
        (lambda x: x @ x, "XTOL", "left at row 2"),
    ],
)
def test_a_stationary_start_is_on_the_front_once(function, status, words):
    curve = tradeoff([0, 0], objective=function)
    assert (curve.result.status, curve.table["pareto"].sum()) == (status, 1)
    assert words in curve.summary and "Another point" not in curve.summary


@pytest.mark.parametrize(
    "keywords",
    [
        {"objective": lambda x: None if 0.5 < x[0] < 1.5 else bowl(x), "absolute": True},
        {"objective": bowl, "cost": lambda x: 1 + x @ x, "budget": 0.5},
        {"objective": bowl, "absolute": True, "maxcall": 100},
    ],
)
def test_variables_stay_where_they_were_without_a_usable_curve(keywords):
    curve = tradeoff([2, -1], **keywords)
    assert (curve.result.x.tolist(), curve.result.fmin) == ([2, -1], 1)
    assert "left where they were" in curve.summary


def test_an_error_off_the_curve_is_passed_over_but_not_one_on_it():
    result = tradeoff([1], objective=lambda x: x[0] - 0.3 * math.log(x[0])).result
    assert (result.status, result.x) == ("XTOL", pytest.approx([0.3]))
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        tradeoff([0, 0], objective=lambda x: bowl(x) + 0 * math.sqrt(2 - x[0]))


def test_setters_get_the_chosen_point_and_a_function_can_stop_the_curve():
    machine = {}

    def stopping(x, env):
        env.stop = env.ncall >= 400
        return bowl(x)

    variables = [Variable(name, 0, set=lambda v, n=name: machine.update({n: v})) for name in "xy"]
    curve = tradeoff(variables, objective=stopping)
    assert (curve.result.status, curve.result.ncall) == ("STOPPED", 400)
    assert list(machine.values()) == points(curve)[-1].tolist() != [0, 0]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"objective": None}, "either an objective or constraints"),
        ({"equalities": bowl}, "either an objective or constraints"),
        ({"cost_gradient": bowl}, "gradient without its function"),
        ({"cost": bowl, "absolute": True}, "not both"),
        ({"cost": lambda x: 1.0}, "depends on none of the variables"),
        ({"cost": "size"}, "not a function"),
        ({"cost": lambda x: x}, "gave 2 values"),
        ({"budget": 1, "goal": 1}, "not both"),
        ({"budget": -1}, "negative budget"),
        ({"goal": math.nan}, "finite number"),
        ({"stationary": 1.5}, "whole number"),
        ({"variables": {"cost": 1, "y": 1}}, "column 'cost'"),
        ({"variables": [Variable("x", 0, min=1, max=0)]}, "no value"),
    ],
)
def test_bad_problems_are_refused(keywords, words):
    with pytest.raises(InvalidProblem, match=words):
        tradeoff(**{"variables": [0, 0], "objective": bowl, **keywords})


def two_wells(x):
    """The slope at zero leads right, to a shallow well. A deeper one lies to the left."""
    return -math.exp(-(((x[0] - 2) / 1.5) ** 2)) - 2 * math.exp(-4 * (x[0] + 1.5) ** 2) + x[1] ** 2


@pytest.mark.parametrize("keywords", [{}, {"cost": lambda x: x @ x + 1}])
def test_no_point_of_the_front_is_beaten_on_a_grid(keywords):
    curve = tradeoff([0, 0], objective=two_wells, **keywords)
    grid = np.linspace(-3, 3, 6001)
    values = np.array([two_wells([x, 0]) for x in grid])
    front = curve.table["pareto"] == 1
    for (x, _), objective in zip(
        points(curve)[front], curve.table["objective"][front], strict=True
    ):
        assert objective <= values[np.abs(grid) <= abs(x)].min(initial=0) + 1e-6
    assert curve.result.x == pytest.approx([-1.5, 0], abs=1e-2)
    (jump,) = np.sqrt(np.array(curve.jumps) - len(keywords))
    assert two_wells([jump, 0]) == pytest.approx(two_wells([-jump, 0]), abs=1e-6)
    assert "start of branch 2" in curve.summary and "The front has 2 branches" in curve.summary


def test_another_branch_keeps_to_the_limits_and_serves_a_goal():
    curve = tradeoff([Variable("x", 0, min=-1.3), Variable("y", 0)], objective=two_wells, goal=-1.2)
    assert points(curve)[:, 0].min() == -1.3 and curve.result.x[0] < 0
    assert (curve.result.status, curve.result.fmin) == ("FMIN", pytest.approx(-1.2))


def test_a_search_for_branches_that_is_cut_short_keeps_the_curve():
    first = tradeoff([0, 0], objective=two_wells, starts=0)
    curve = tradeoff([0, 0], objective=two_wells, maxcall=first.result.ncall + 5)
    assert (curve.result.status, curve.result.fmin) == ("XTOL", first.result.fmin)
    assert "calls ran out in the search for other branches" in curve.summary
