"""`objective`, `optimize` and fits in decks, with the examples of MAD-NG's manual."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from lattices import CHANNEL

from madmatch import DeckError, Interpreter
from madmatch.modules.match.commands import open_block

EXAMPLES = Path(__file__).parent.parent / "examples" / "optimize"


def example(name, old="", new=""):
    deck = Interpreter(folder=EXAMPLES, quiet=True, strict=True)
    text = (EXAMPLES / name).read_text()
    assert old in text
    deck.run(text.replace(old, new))
    return deck


def test_tunes_then_chromaticities(pair):
    deck = example("tunes.madx")
    assert [each.status for each in deck.matches] == ["FMIN", "FMIN"]
    strengths = "".join(f"{name} = {deck[name]!r};" for name in ("kqf", "kqd", "ksf", "ksd"))
    pair.ask_madx(
        (EXAMPLES / "tunes.madx").read_text().partition("match,")[0] + strengths + "twiss;"
    )
    found = [pair.madx.table.summ[name][0] for name in ("q1", "q2", "dq1", "dq2")]
    assert found == pytest.approx([3.795, 3.301, 2, 2], abs=1e-7)


def test_the_squeeze_keeps_signs_and_limits(pair):
    deck = example("squeeze.madx")
    assert [each.status for each in deck.matches] == ["FMIN", "FMIN"]
    final = deck.matches[-1].variables
    pair.ask_madx((EXAMPLES / "insertion.seq").read_text())
    assert all(
        value / pair.madx.globals[name] >= 0 and abs(value) <= 0.8 for name, value in final.items()
    )
    pair.ask_madx("".join(f"{k} = {v!r};" for k, v in final.items()) + "twiss, beta0=inlet;")
    assert pair.madx.eval("table(twiss, ip, bety)") == pytest.approx(3.6)


def test_the_least_change_is_less_than_a_plain_match_makes_and_slsqp_agrees():
    least = example("least_change.madx")
    plain = example("least_change.madx", "objective, expr = change;", "")
    other = example("least_change.madx", "LD_LMDIF", "LD_SLSQP")
    assert least.matches[0].feasible
    assert least["change"] == least.matches[0].fmin < 0.99 * plain["change"]
    assert other["change"] == pytest.approx(least["change"], rel=1e-6)


def test_the_fit_of_waves():
    clean, noisy = example("fit_waves.madx").matches
    np.testing.assert_allclose(clean.x, [5, 3, 7], atol=1e-10)
    np.testing.assert_allclose(noisy.x, [5, 3, 7], rtol=0.02)


@pytest.mark.parametrize("method", ["LD_JACOBIAN", "LD_LMDIF"])
def test_the_fit_of_rates(method):
    deck = example("fit_rates.madx", "optimize,", f"optimize, method={method},")
    np.testing.assert_allclose([deck["v"], deck["k"]], [0.362, 0.556], atol=1e-3)


def test_the_fit_of_rates_in_python():
    result = runpy.run_path(EXAMPLES / "fit_rates.py")["result"]
    np.testing.assert_allclose(result.x, [0.362, 0.556], atol=1e-3)


@pytest.mark.parametrize("method", ["LD_MMA", "LD_JACOBIAN", "LD_LMDIF"])
def test_the_constrained_minimum(method):
    (result,) = example("minimum.madx", "LD_MMA", method).matches
    np.testing.assert_allclose(result.x, [1 / 3, 8 / 27], atol=1e-7)
    assert (result.status, result.feasible) == ("XTOL", True)


@pytest.mark.parametrize("start", ["b1 = 1; b2 = 1;", "b1 = 100; b2 = 0.75;"])
def test_nists_certified_fit_of_oxygen_demand(start):
    deck = Interpreter(quiet=True, strict=True)
    deck.set_table("data", {"x": [1, 2, 3, 5, 7, 10], "y": [109, 149, 149, 191, 213, 224]})
    deck.run(f"""{start} match; vary, name=b1; vary, name=b2;
        constraint, table=data, expr = table(data, y) = b1*(1 - exp(-b2*table(data, x)));
        optimize, method=LD_LMDIF; endmatch;""")
    assert deck.matches[0].x == pytest.approx([213.80940889, 0.54723748542], rel=1e-6)


DATA = "create, table=data, column=x; x = -1.5; fill, table=data; x = 0; fill, table=data; x = 2; fill, table=data;"


@pytest.mark.parametrize(
    "formula",
    [
        "a*X - b/(1 + X^2) + -a^2",
        "sin(a*X)*exp(-b) + sqrt(a + X^2)",
        "(a + X^2)^b + b^X + X^2*a",
        "a/X + b",
        "max(a*X, b) + (X > 0)",
        "inner*table(data, x, 3) + table(data, tablelength) + twice",
        "a",
    ],
)
def test_whole_columns_give_what_single_rows_give(run, formula):
    def lowered(constraints):
        deck = f"{DATA} a = 0.7; b = 1.3; twice := 2*a; match; vary, name=a; vary, name=b; {constraints}"
        problem = open_block(run(deck).interpreter).problem()
        return problem.errors(np.array([0.6, 1.4])), problem.jacobian(np.array([0.6, 1.4]))

    by_columns = lowered(
        f"inner := b*X; constraint, table=data, expr = 0 + {formula} = X;".replace(
            "X", "table(data, x)"
        )
    )
    by_rows = lowered(
        "".join(
            f"inner{row} := b*X; constraint, expr = 0 + {formula.replace('inner', f'inner{row}')} = X;".replace(
                "X", f"table(data, x, {row})"
            )
            for row in (1, 2, 3)
        )
    )
    for ours, expected in zip(by_columns, by_rows, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-13)


@pytest.mark.parametrize(
    "opening", ["match, beta0=inlet;", "match, use_macro; m: macro = { twiss, beta0=inlet; };"]
)
def test_a_constraint_on_every_row_of_the_twiss_table(run, opening):
    done = run(f"""{CHANNEL} {opening} vary, name=g2; vary, name=g4; vary, name=g6;
        constraint, table=twiss, expr = table(twiss, bety) < 17; optimize; endmatch;""")
    assert done.match.calls > 1
    assert len(done.match.constraints) == len(done.column("bety"))
    assert done.column("bety").max() < 17 + 1e-8


def test_attributes_of_vary_and_constraint_reach_the_model(run):
    done = run("""a = 1; b = -2; match;
        vary, name=a, max=4, sign, slope=1, step=1e-4, rstp=1e-5, tol=1e-9, rtol=1e-7, rmov=0.5;
        vary, name=b, min=-7;
        weight, mine=4;
        constraint, expr = a = 3, name="left", kind=alfa, tol=1e-3, disp=false;
        constraint, expr = b < -3, kind=mine;
        optimize, lower=-5, upper=5, sign, xtol=1e-12, ctol=1e-6; endmatch;""")
    (a, b), (left, right) = (row.variable for row in done.match.variables), done.match.constraints
    assert a[:5] + a[7:11] == ("a", 0, 4, 1e-4, 1, 1e-5, 1e-9, 1e-7, 0.5)
    assert (b.lower, b.upper, b.tol) == (-7, 0, 1e-12)
    assert left.constraint[:6] == ("left", "alfa", "=", 10, 1e-3, False)
    assert right.constraint[1:5] == ("mine", "<", 4, 1e-6)
    assert (done["a"], done["b"], done.warnings) == (pytest.approx(3), pytest.approx(-3), "")


ROOT = "a = 3; match; vary, name=a; constraint, expr = a^2 = 2;"


def test_a_deck_reads_the_outcome_and_methods_continue(run):
    done = run(f"""{ROOT} optimize, maxcall=2; s1 = match->status; f1 = match->fmin; a1 = a;
        optimize, maxcall=1; a2 = a; optimize, fmin=1e-9; endmatch;
        s2 = match->status; f2 = match->fmin; n2 = match->ncall;""")
    assert (done["s1"], done["f1"], done["a2"]) == (
        5,
        pytest.approx(done["a1"] ** 2 - 2),
        done["a1"],
    )
    assert (done["s2"], done["f2"], done["n2"]) == (2, done.match.fmin, done.match.calls)


def test_a_macro_can_stop_the_method(run):
    done = run("""a = 3; match, use_macro; vary, name=a;
        m: macro = { if (match->ncall == 3) { match->stop = 1; } };
        constraint, expr = a^2 = 2; optimize; endmatch;""")
    assert (done.match.status, done.match.calls) == ("STOPPED", 3)


def test_reset_brings_back_values_formulas_and_optics(run):
    done = run(f"""{CHANNEL} half = 0.25; g5 := 2*half; twiss, beta0=inlet; before = table(twiss, finish, betx);
        match, beta0=inlet; vary, name=g5; vary, name=q6->k1; constraint, range=finish, betx=6, bety=5;
        optimize, reset; endmatch; after = table(twiss, finish, betx); half = 1; g6 = 3; k = q6->k1;""")
    assert (done["after"], done["g5"], done["k"]) == (done["before"], 2, 3)
    assert done["tar"] < 1e-20
    assert done.match.variables[0].final != 0.5


@pytest.mark.parametrize(
    ("info", "finals", "evaluations"), [("", 1, 0), (", info=0", 0, 0), (", info=2", 1, 3)]
)
def test_info(run, info, finals, evaluations):
    printed = run(f"{ROOT} optimize, maxcall=3{info}; endmatch;").printed
    assert (printed.count("fbst["), printed.count("fval="), bool(printed)) == (
        finals,
        evaluations,
        bool(finals),
    )


@pytest.mark.parametrize("method", ["jacobian", "lmdif", "migrad", "simplex"])
def test_madxs_methods_heed_an_objective(run, method):
    done = run(f"""match; vary, name=a; vary, name=b; constraint, expr = a + b = 2;
        objective, expr = a^2 + 3*b^2; {method}; endmatch;""")
    assert (done["a"], done["b"]) == pytest.approx((1.5, 0.5), abs=1e-3)


def test_the_new_commands_take_no_name_from_a_deck(pair):
    pair.assert_same_variables("""objective = 3; optimize: quadrupole, l=1; optimize, k1=0.2;
        fmin = 4; ncall = 5; status = 6; got1 = objective; got2 = optimize->k1;
        a = 1; match, use_macro; vary, name=a; m: macro = { b = a; }; constraint, expr = b = 2; jacobian; endmatch;
        got3 = fmin + ncall + status;""")
    assert not pair.ours.warnings


@pytest.mark.parametrize(
    ("statements", "text", "marked"),
    [
        ("optimize, method=LD_MMA;", "LD_MMA cannot take equalities", "method"),
        ("optimize, method=gn_direct;", "needs both limits of 'a'", "method"),
        ("optimize, maxcall=9, jstra=7;", "jstra must be from 0 to 3", "jstra"),
        ("optimize, maxcalls=9;", "did you mean 'maxcall'", "maxcalls"),
        ("vary, name=b, rmov=0;", "positive rmov", "vary"),
        ("constraint, table=none, expr = a = 1; optimize;", "no table 'none'", "constraint"),
        (
            DATA + "constraint, table=data, expr = a = table(data, z); optimize;",
            "no numeric column 'z'",
            "table",
        ),
        ("constraint, table=data;", "needs expr", "constraint"),
    ],
)
def test_faults_are_located(run, statements, text, marked):
    with pytest.raises(DeckError, match=text) as raised:
        run(ROOT + statements)
    assert (ROOT + statements)[raised.value.column - 1 :].startswith(marked)


@pytest.mark.parametrize(
    ("statements", "warning"),
    [
        ("weight, betz1=3; optimize;", "no later constraint is of the kind 'betz1'"),
        ("objective, expr=a; objective, expr=-a; optimize;", "replaces the objective"),
        ("optimize, submethod=LD_MMA;", "submethod has no effect on LD_JACOBIAN"),
    ],
)
def test_warnings(run, statements, warning):
    assert warning in run(f"{ROOT} {statements} endmatch;").warnings


def test_strict_fails_only_a_match_that_falls_short(run):
    assert run(f"{ROOT} optimize; endmatch;", strict=True)["a"] == pytest.approx(2**0.5)
    with pytest.raises(DeckError, match="1 constraint is not met"):
        run(f"{ROOT} optimize, maxcall=2; endmatch;", strict=True)


def test_a_weight_for_each_row(run):
    done = run(f"""{DATA} match; vary, name=a;
        constraint, table=data, expr = a = table(data, x), weight=table(data, x); optimize; endmatch;""")
    assert done["a"] == pytest.approx((2**3 - 1.5**3) / (2**2 + 1.5**2))


def test_an_objective_above_the_macro_reads_its_result(run):
    done = run(
        "match, use_macro; vary, name=a; objective, expr=b; m: macro = { b = (a - 3)^2; }; optimize; endmatch;"
    )
    assert done["a"] == pytest.approx(3)


@pytest.mark.parametrize(("target", "end"), [(4, 4), (-4, 1), (40, 10)])
def test_limits_and_slopes_hold_through_a_polish(run, target, end):
    done = run(f"""a = 1; match; vary, name=a, slope=0.5; constraint, expr = a = {target};
        optimize, method=GN_DIRECT, min=-10, max=10, maxcall=2; optimize, method=LD_LMDIF; endmatch;""")
    assert done["a"] == pytest.approx(end)


def test_an_objective_that_was_only_inspected_is_not_called_reached(run):
    done = run(
        "a = 1; match; vary, name=a; objective, expr = (a - 3)^2; jacobian, strategy=2; endmatch;"
    )
    assert (done.match.status, done["a"]) == ("STOPPED", 1)


@pytest.mark.parametrize("loose", ["tol=1e-2", "rtol=1e-2"])
@pytest.mark.parametrize("method", ["LN_COBYLA", "LN_BOBYQA", "LN_NEWUOA", "LN_PRAXIS", "LN_SBPLX"])
def test_a_loose_tolerance_on_one_variable_is_not_that_of_the_others(run, method, loose):
    done = run(f"""a = 1; b = 1; match; vary, name=a, {loose}; vary, name=b, tol=1e-10;
        objective, expr = (a - 2)^2 + cosh(b - 1.2345); optimize, method={method}; endmatch;""")
    assert done["b"] == pytest.approx(1.2345, abs=1e-7)


@pytest.mark.parametrize(("edge", "minimum"), [(2.05, 2), (1.9, 1.9)])
@pytest.mark.parametrize("method", ["GN_DIRECT", "GN_DIRECT_L"])
def test_direct_spends_its_calls_beside_invalid_points(run, method, edge, minimum):
    done = run(f"""match; vary, name=a, lower=-3, upper=4; vary, name=b, lower=-2, upper=5;
        objective, expr = (a - 2)^2 + 3*(b - 1)^2 + 1 + 0*sqrt({edge} - a);
        optimize, method={method}, maxcall=3000; endmatch;""")
    assert done.match.status == "MAXCALL"
    assert [done["a"], done["b"]] == pytest.approx([minimum, 1], abs=2e-3)


def test_the_default_method_for_an_objective_uses_exact_gradients(run):
    varied = "".join(f"vary, name=x{i};" for i in range(12))
    bowl = " + ".join(f"{i + 1}*(x{i} - {i})^2" for i in range(12))
    deck = f"match; {varied} objective, expr = {bowl}; optimize, maxcall=60{{}}; endmatch;"
    done = run(deck.format(""))
    assert "LD_LMDIF: " in done.printed and done.match.fmin < 1e-12
    for other in (deck.format(", grad"), "option, finite_differences;" + deck.format("")):
        assert "LN_COBYLA: MAXCALL" in run(other).printed


def test_without_exact_gradients_the_default_is_cobyla(run):
    done = run("""a = 1; create, table=t, column=a; fill, table=t; m: macro = { fill, table=t, row=1; };
        match, use_macro; vary, name=a; use_macro, name=m; objective, expr = (table(t, a, 1) - 3)^2;
        optimize; endmatch;""")
    assert "LN_COBYLA: " in done.printed and done["a"] == pytest.approx(3)


def test_the_default_method_leaves_a_maximum(run):
    done = run("match; vary, name=a; objective, expr = cos(a); optimize; endmatch;")
    assert done.match.fmin == pytest.approx(-1) and "LN_COBYLA went on" in done.printed
