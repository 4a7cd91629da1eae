"""`tradeoff` and `mismatch` in decks, and the six-quadrupole channel."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import madmatch
from benchmarks.tradeoff import EXAMPLES, NAMES, Model, channel, follow, mismatched, slsqp
from madmatch import DeckError, Status
from madmatch.modules.match.commands import open_block

BOWL = "match; vary, name=a; vary, name=b; objective, expr = (a - 3)^2 + (b + 1)^2;"
PENALTY = "match; vary, name=a; vary, name=b; constraint, expr = a + 2*b = 5, weight=2;"
LINE = """
lens: quadrupole, l=0.5, k1:=k;  skew: quadrupole, l=0.5, k1s:=ks;  gap: drift, l=2;
coil: solenoid, l=1;  coil, ks:=field;
row: line = (gap, lens, gap, skew, gap, coil, lens, gap);
beam; use, sequence=row; option, -twiss_print;
k = 0.3;
inlet: beta0, betx=5, alfx=1, bety=8, alfy=-0.5;
design: beta0, betx=7, alfx=-0.3, bety=4, alfy=0.6;
"""


@pytest.fixture
def example(run, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    return lambda text, strict=False: run(f'call, file="channel.seq"; {text}', strict)


def strengths(table):
    return np.array([table[name] for name in NAMES]).T


def beam_matrix(*planes):
    matrix = np.zeros((4, 4))
    for first, (beta, alpha) in zip((0, 2), planes, strict=True):
        matrix[first : first + 2, first : first + 2] = [
            [beta, -alpha],
            [-alpha, (1 + alpha**2) / beta],
        ]
    return matrix


@pytest.mark.parametrize("coupling", ["", "ks = 0.1; field = 0.4;", "field = 3;"])
def test_mismatch_is_equation_18(run, coupling):
    done = run(f"{LINE} {coupling} twiss, beta0=inlet, rmatrix; f = mismatch(#e, design);")
    m = np.array([[done.column(f"re{i}{j}")[-1] for j in "1234"] for i in "1234"])
    inlet, design = beam_matrix((5, 1), (8, -0.5)), beam_matrix((7, -0.3), (4, 0.6))
    assert done["f"] == pytest.approx(np.trace(np.linalg.solve(design, m @ inlet @ m.T)) / 4, 1e-12)


def test_mismatch_takes_any_place_and_a_coupled_design(run):
    done = run(
        f"""{LINE} ks = 0.1; savebeta, label=there, place=lens[2]; twiss, beta0=inlet;
        same = mismatch(lens[2], there); first = mismatch("lens", there); third = mismatch(#3, there);
        start = 2*mismatch(#s, inlet);"""
    )
    assert (done["same"], done["start"]) == pytest.approx((1, 2), abs=1e-13)
    assert done["first"] == done["third"] > 1.1


@pytest.mark.parametrize("coupling", ["", "ks = 0.1; field = 0.4;"])
def test_mismatch_carries_derivatives(run, coupling):
    done = run(
        f"""{LINE} {coupling} b = 7; goal: beta0, betx:=b, bety=4, alfy=0.6;
        match, beta0=inlet; vary, name=k; vary, name=ks; vary, name=b;
        objective, expr = mismatch(#e, goal);"""
    )
    block = open_block(done.interpreter)
    problem, x = block.problem(), block.values()
    differences = [
        (problem.errors(x + h) - problem.errors(x - h))[0] / 2e-6 for h in 1e-6 * np.eye(3)
    ]
    assert problem.jacobian(x)[0] == pytest.approx(differences, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("f = mismatch(#e, design);", "needs the table 'twiss'"),
        ("twiss, beta0=inlet; f = mismatch(nowhere, design);", "no row 'nowhere'"),
        ("twiss, beta0=inlet; f = mismatch(#e, desing);", "did you mean 'design'"),
        ("half: beta0, betx=1; f = mismatch(#e, half);", "positive betx and bety"),
        ("f = mismatch(#e);", r"do not fit mismatch\(place, beta0\)"),
        ("f = sqrt(#e);", "unexpected"),
        (f"{BOWL} tradeoff, budget=1, goal=1;", "budget or a goal"),
        (f"{BOWL} tradeoff, cost=a^2, absolute;", "cost or absolute"),
        (f"{BOWL} tradeoff, stationary=0;", "at least 1"),
        (f"{BOWL} tradeoff, table=twiss;", "needs the table"),
        (f"{BOWL} tradeoff, cost=nothing(a);", "no function 'nothing'"),
        (
            "match, use_macro; vary, name=a; objective, expr=a^2; tradeoff, cost=a;",
            "no minimum of the cost",
        ),
        (f"{BOWL} tradeoff, cost = a^2 + b^2 + c;", "'c' is not set, so it is 0 in this cost"),
        (f"{BOWL} h := a^2 + c; tradeoff, cost = h + b^2;", "'c' is not set, so it is 0"),
        (f"{BOWL} vary, name=mu; tradeoff;", "column 'mu'"),
        (f"{BOWL} constraint, expr = a = 1; tradeoff;", "disregards the constraints"),
        ("match; objective, expr=a; tradeoff;", "nothing to vary"),
        ("match; vary, name=a; tradeoff;", "nothing to trade off"),
        ("tradeoff;", "between match and endmatch"),
    ],
)
def test_faults_are_located(run, text, words):
    with pytest.raises(DeckError, match=words) as caught:
        run(LINE + text, strict=True)
    assert caught.value.line == LINE.count("\n") + 1


@pytest.mark.parametrize("cost", ["kk1^2", "h", '"kk1^2"'])
def test_a_typo_in_a_cost_is_an_error_at_once(run, cost):
    with pytest.raises(DeckError, match="no varied name: 'kk1' is not set") as caught:
        run(
            f"h := kk1^2; match; vary, name=k1; objective, expr = (k1 - 1)^2;\ntradeoff, cost={cost};"
        )
    assert caught.value.line == 2 and "did you mean 'k1'?" in str(caught.value)


@pytest.mark.parametrize("attributes", ["cost = a + b", "cost = 1 + a^2 + b^2, budget=0.5"])
def test_a_failure_keeps_what_an_earlier_method_found(run, attributes):
    done = run(f"{BOWL} optimize; found = a; tradeoff, {attributes}; endmatch;")
    assert (done.match.status, done["a"]) == (Status.FAILURE, done["found"])
    assert done["a"] == pytest.approx(3)


@pytest.mark.parametrize("cost", ["h", "lens->l"])
def test_a_cost_of_names_that_do_not_move_is_an_error(run, cost):
    with pytest.raises(DeckError, match="depends on no varied name") as caught:
        run(f"lens: quadrupole, l=1; a = 1; h = a^2; {BOWL} tradeoff, cost={cost};")
    assert "in terms of a, b" in str(caught.value)


def test_a_typo_in_the_cost_of_the_channel_is_not_hidden_by_its_optics():
    with pytest.raises(DeckError, match="no varied name: 'kk1' is not set"):
        follow(mismatched(2), "cost=kk1^2")


def test_the_channel_is_matched_at_a_quartic_cost():
    deck = mismatched(2)
    outcome = follow(deck, "starts=0, cost = " + " + ".join(f"{name}^4" for name in NAMES))
    assert outcome.perfect and outcome.ends_at_zero and deck.table("curve")["cost"][0] < 1e-20


def test_no_name_is_taken_from_a_deck(run):
    done = run(
        """tradeoff = 2; mismatch = 3; absolute = 4; sum = tradeoff*mismatch + absolute;
        tradeoff: quadrupole, l=1; tradeoff, k1=0.5; got = tradeoff->k1;
        mismatch(x): macro = { ran = x; }; exec, mismatch(7);""",
        strict=True,
    )
    assert (done["sum"], done["got"], done["ran"]) == (10, 0.5, 7)


def test_the_penalty_stands_in_for_an_objective(run):
    done = run(f"{PENALTY} tradeoff; status = match->status; endmatch;", strict=True)
    a, b = done.column("a", "tradeoff"), done.column("b", "tradeoff")
    assert done.column("objective", "tradeoff") == pytest.approx(4 * (a + 2 * b - 5) ** 2)
    assert (done["a"], done["b"]) == (a[-1], b[-1]) == pytest.approx((1, 2), abs=1e-7)
    assert (done["status"], done.match.status) == (Status.FMIN.code, Status.FMIN)
    assert done["tar"] < 1e-20 and "reaches a perfect match" in done.printed


def test_a_perfect_objective_does_not_hide_an_unmet_constraint(run):
    done = run(f"{BOWL} constraint, expr = a = 1; tradeoff, perfect=0; endmatch;")
    assert (done.match.status, done["tar"]) == (Status.XTOL, pytest.approx(4))
    assert "1 constraint is not met" in done.printed


def test_the_reports_are_true_at_a_budget(tmp_path):
    (tmp_path / "deck.madx").write_text(
        f"{PENALTY} tradeoff, cost = a^2 + b^2, budget=1.25; code = match->status; endmatch;"
    )
    command = [sys.executable, "-m", "madmatch", "deck.madx", "--json", "report.json"]
    root = {"PYTHONPATH": str(Path(madmatch.__file__).parent.parent)}
    printed = subprocess.run(command, cwd=tmp_path, env=root, capture_output=True, text=True).stdout
    report = json.loads((tmp_path / "report.json").read_text())
    (match,), variables = report["matches"], report["variables"]
    assert (match["status"], variables["code"]) == ("BUDGET", Status.BUDGET.code)
    assert (match["tar"], variables["tar"]) == pytest.approx((25, 25))
    assert [each["final"] for each in match["variables"]] == pytest.approx([0.5, 1])
    assert [each["met"] for each in match["constraints"]] == [False]
    assert "is not met: the budget of cost is spent" in printed


def test_changes_count_from_vary_and_other_methods_go_on_from_the_chosen_point(run):
    done = run(
        f"""a = 1; b = -1; {BOWL} optimize; tradeoff, goal=1; there = a; f = match->fmin;
        tradeoff, absolute, table=sizes, budget=2.5; here = a; optimize, method=LD_LMDIF; endmatch;""",
        strict=True,
    )
    assert (done["there"], done["f"], done["here"], done["a"]) == pytest.approx((2, 1, 1.5, 3))
    assert (done.column("a", "tradeoff")[0], done.column("a", "sizes")[0]) == (1, 0)


def test_a_cost_has_exact_derivatives_too(run):
    deck = f"{BOWL} tradeoff, cost = (a - 1)^2 + 4*b^2; endmatch;"
    exact, differenced = run(deck), run(f"option, finite_differences; {deck}")
    assert 4 * exact.match.calls < differenced.match.calls
    slope = exact.column("lambda", "tradeoff")
    assert exact.column("b", "tradeoff") == pytest.approx(-1 / (1 - 4 * slope), abs=1e-8)


def test_macros_limits_and_the_table_in_a_file(run):
    done = run(
        """match, use_macro; vary, name=a, upper=2; vary, name=b;
        m: macro = { f = (a - 3)^2 + (b + 1)^2; h = a^2 + b^2; }; objective, expr=f;
        tradeoff, cost=h, perfect=0; endmatch;
        write, table=tradeoff, file="curve.tfs"; readtable, file="curve.tfs", table=again;"""
    )
    assert (done["a"], done["f"], done.warnings) == (2, pytest.approx(1), "")
    assert "a is held at its limit" in done.printed and "without a perfect match" in done.printed
    assert done.column("lambda", "again") == pytest.approx(done.column("lambda", "tradeoff"))


def test_a_start_with_unstable_optics_fails_in_order(run):
    done = run(f"{LINE} match; vary, name=k; global, q1=0.2; tradeoff; endmatch;")
    assert (done.match.status, done["tar"], done["k"]) == (Status.FAILURE, np.inf, 0.3)
    assert "invalid at its start" in done.warnings


@pytest.mark.parametrize("seed", [2, 17])
def test_the_channel_is_matched_and_every_point_is_on_the_curve(seed):
    deck = mismatched(seed)
    model, outcome = Model(deck), follow(deck)
    assert outcome.initial > 2 and outcome.perfect and outcome.ends_at_zero
    curve = deck.table("curve")
    assert model.mismatch(np.array([deck[name] for name in NAMES])) == pytest.approx(1, abs=1e-12)
    for k, slope in zip(strengths(curve)[1:], curve["lambda"][1:], strict=True):
        gradient = [
            (model.mismatch(k + h) - model.mismatch(k - h)) / 2e-6 for h in 1e-6 * np.eye(6)
        ]
        assert gradient == pytest.approx(2 * slope * (k - model.start), abs=1e-6)


def test_the_example_of_a_mismatch(example):
    done = example('call, file="mismatch.madx";', strict=True)
    assert done.match.status is Status.FMIN and Path("curve.tfs").exists()


def test_a_transport_error_of_over_7000_is_matched(example):
    done = example(
        'option, -rescue; call, file="transport_error.madx"; f = mismatch(#e, design);', strict=True
    )
    assert done.column("objective", "curve")[0] > 7000
    assert (done.match.status, done["f"]) == (Status.FMIN, pytest.approx(1, abs=1e-10))


def test_too_few_quadrupoles_stop_short_and_say_so(example):
    done = example(
        """inlet: beta0, betx=14, alfx=-2.1, bety=37, alfy=3.7; f := mismatch(#e, design);
        match, beta0=inlet; vary, name=k1; vary, name=k2; objective, expr=f; tradeoff; endmatch;"""
    )
    assert done.column("lambda", "tradeoff")[-1] == 0
    assert done.match.status is Status.XTOL and done.match.fmin > 1.01 and done.match.shortfall
    assert "stops at lambda = 0 without a perfect match" in done.printed


def test_the_channel_has_15_degrees_between_quadrupoles():
    deck = channel()
    deck.run("twiss, beta0=design;")
    assert np.ptp(deck.table("twiss")["mux"]) * 360 / 6 == pytest.approx(15)


def test_the_channel_run_backwards_from_its_singular_end_gives_the_same_curve():
    model = Model(mismatched(2))
    forth = madmatch.tradeoff(dict(zip(NAMES, model.start, strict=True)), objective=model.mismatch)
    row = len(forth.table["cost"]) // 2
    back = madmatch.tradeoff(
        forth.result.variables,
        objective=model.change,
        cost=model.mismatch,
        goal=forth.table["cost"][row],
    )
    assert back.result.x == pytest.approx(strengths(forth.table)[row], abs=1e-7)
    assert strengths(back.table)[[-1, 0]] == pytest.approx(
        strengths(forth.table)[[0, -1]], abs=1e-7
    )


def test_a_budget_is_spent_in_spite_of_noise_in_the_gradients():
    model, budget = Model(mismatched(2)), 0.010894049768326298 * (4 / 11)
    spent = model.change(
        madmatch.tradeoff(model.start, objective=model.mismatch, budget=budget).result.x
    )
    assert budget * (1 - 1e-6) < spent <= budget


def gains_of_slsqp(seed, shares, starts):
    """Over the front, at the rows that are nearest to these shares of the end's cost."""
    model, random = Model(mismatched(seed)), np.random.default_rng(0)
    table = madmatch.tradeoff(model.start, objective=model.mismatch).table
    assert table["pareto"].all()
    rows = {np.abs(table["cost"] - share * table["cost"][-1]).argmin() for share in shares}
    return [
        table["objective"][row]
        - min(slsqp(model, table["cost"][row], random) for _ in range(starts))
        for row in sorted(rows)
    ]


def test_slsqp_finds_the_front_of_this_mismatch_at_ten_budgets():
    gains = gains_of_slsqp(2, np.linspace(0.09, 0.99, 10) ** 2, starts=4)
    assert gains == pytest.approx([0] * 10, abs=1e-6)


def test_the_front_of_another_mismatch_has_a_branch_that_the_curve_does_not_reach():
    model, random, budget = Model(mismatched(0)), np.random.default_rng(0), 0.016
    best = min(slsqp(model, budget, random) for _ in range(10))
    first, whole = (
        madmatch.tradeoff(model.start, objective=model.mismatch, budget=budget, **keywords)
        for keywords in ({"starts": 0}, {})
    )
    assert first.result.fmin > best + 0.01 and "branch" not in first.summary
    assert whole.result.fmin == pytest.approx(best, abs=1e-6) and len(whole.jumps) == 1
    assert "The front has 2 branches" in whole.summary
