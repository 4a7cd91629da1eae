"""What the summary says of a match that fell short."""

import json
import re
from pathlib import Path

import pytest

import madmatch
from madmatch.cli import main

RING = (Path(__file__).parent.parent / "examples" / "ring.madx").read_text()
METHODS = ["jacobian", "lmdif", "simplex", "migrad", "optimize"]


def diagnosis(run, block, method="lmdif"):
    done = run(f"a = 1; b = 1; match, use_macro; {block} {method}; endmatch;")
    assert all(f"  {line}\n" in done.printed for line in done.match.diagnosis)
    return " ".join(done.match.diagnosis)


def test_a_solved_match_has_none(run):
    assert run(RING).match.diagnosis == ()


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_in_the_way_is_named_with_the_value_that_is_needed(run, method):
    text = diagnosis(
        run,
        """vary, name=a, upper=2; vary, name=b, lower=1;
        constraint, name="far", expr = 2*a = 6; constraint, name="easy", expr = b = 3;""",
        method,
    )
    assert text.startswith("The penalty comes from far (100%). A limit holds a (upper limit, 2).")
    assert "ask for a=3." in text and "conflict" not in text and "wider limit" in text


def test_a_slope_is_a_limit(run):
    assert "a (slope limit, 1)" in diagnosis(
        run, "vary, name=a, slope=1; constraint, expr = a = 0;"
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_conflict_names_only_the_constraints_that_take_part(run, method):
    text = diagnosis(
        run,
        """vary, name=a; vary, name=b; vary, name=c; constraint, name="aside", expr = c = 4;
        constraint, name="one", expr = a + b = 1; constraint, weight=3, name="two", expr = a + b > 2;""",
        method,
    )
    assert "comes from one (90%) and two (10%)." in text
    assert re.search("between (one and two|two and one): the 3 variables act here in only 2 ", text)
    assert "aside" not in text


def test_too_few_variables_are_counted(run):
    text = diagnosis(run, "vary, name=a; constraint, expr = a = 2; constraint, expr = a^2 = 9;")
    assert "1 variable cannot meet 2 conditions" in text and "another variable" in text


def test_a_constraint_that_nothing_moves(run):
    done = run(RING + "match; vary, name=ksf; global, dq1=2, q1=2.4; jacobian; endmatch;")
    assert "No variable moves q1." in done.match.diagnosis
    assert not any("conflict" in line for line in done.match.diagnosis)


def test_a_variable_that_is_off_is_remembered(run):
    text = diagnosis(run, "vary, name=a; vary, name=b; constraint, expr = b = 2; disable, b;")
    assert "No variable moves" in text and "switching b on again" in text


def test_running_out_of_calls_is_not_taken_for_a_conflict(run):
    block = "vary, name=a; vary, name=b; constraint, expr = a^9 = 1e-9; constraint, expr = b = a;"
    text = diagnosis(run, block, "jacobian, calls=1, tolerance=1e-20")
    assert "ran out of calls" in text and text.endswith("Try more calls.")


def test_a_local_minimum(run):
    text = diagnosis(run, "vary, name=a; constraint, expr = (a - 2)^2 = -1;", "simplex")
    assert "local minimum" in text and "another start" in text


def test_the_tolerance_that_is_offered_for_round_off_is_met(run):
    deck = RING.replace("1e-20", "{}")
    *_, advice = run(deck.format(0)).match.diagnosis
    offered = re.fullmatch(r"Try tolerance=(\S+)\.", advice)[1]
    assert float(offered) < 1e-24 and not run(deck.format(offered)).match.shortfall


def test_an_invalid_start_names_the_plane(run):
    done = run(
        RING + "option, -rescue; kqd = 0; match; vary, name=kqf; global, q1=2.3; lmdif; endmatch;"
    )
    assert "vertical" in done.match.diagnosis[0]


def test_it_leaves_the_decks_variables_alone(run):
    deck = """create, table=t, column=a; m: macro = { n = n + 1; last = a; fill, table=t; };
        option, finite_differences; match, use_macro;
        vary, name=a; use_macro, name=m; constraint, expr = a = 1; constraint, expr = a = 2;
        simplex; endmatch;"""
    done = run(deck)
    assert "conflict" in done.match.diagnosis[1]
    assert (done["last"], done["n"]) == (done["a"], done.match.calls + 1)
    assert done.column("a", "t")[-1] == done["a"]


def test_plain_functions_get_one_too():
    result = madmatch.match([0.0], equalities=[lambda x: x[0] - 1, lambda x: x[0] - 2])
    assert "1 variable cannot meet 2 conditions" in result.summary


def test_it_is_in_the_json_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("d").write_text("match; vary, name=a, upper=1; constraint, expr = a = 2; lmdif; endmatch;")
    assert main(["d", "--json", "r.json", "--quiet"]) == 0
    (match,) = json.loads(Path("r.json").read_text())["matches"]
    assert "A limit holds a (upper limit, 1)." in match["diagnosis"]


@pytest.mark.parametrize("goal", [6.1, 6.3, 7, 8])
def test_a_tune_beyond_an_integer_ends_at_the_edge_of_stability(run, goal):
    lattice = RING.partition("match, sequence")[0]
    block = f"match; vary, name=kqf; vary, name=kqd; global, q1={goal}, q2=2.2; jacobian; endmatch;"
    result = run(lattice + block).match
    assert result.shortfall and "local minimum" not in " ".join(result.diagnosis)


def test_round_off_is_not_taken_for_a_slope(run):
    done = run(
        RING.partition("match, sequence")[0]
        + """match; vary, name=kqf; vary, name=kqd; vary, name=ksf; vary, name=ksd;
        constraint, range=qf[1], betx=14; constraint, range=qf[2], betx=15; lmdif; endmatch;"""
    )
    assert (done["ksf"], done["ksd"]) == (0, 0) and "'ksd' moves none" in done.warnings


def test_a_loose_step_tolerance_is_no_local_minimum(run):
    text = diagnosis(run, "vary, name=a; constraint, expr = a^9 = 1e-9;", "optimize, xrtol=0.3")
    assert "tolerance on the step" in text and "local minimum" not in text


def test_a_change_after_the_last_method_outdates_its_status(run):
    done = run(RING + "match; vary, name=kqf; global, q1=2.4; jacobian; endmatch;")
    result = done.more("kqd = -0.37; reopen; endmatch;").match
    assert (result.status, result.diagnosis) == ("STOPPED", ("The penalty comes from q1 (100%).",))


def test_a_constraint_without_weight_may_follow_the_method(run):
    block = "vary, name=a, upper=2; constraint, expr = a = 3; lmdif;"
    assert "A limit holds a" in diagnosis(run, block, "constraint, weight=0, expr = b = 1")


def test_an_objective_with_an_unmet_constraint_has_no_idle_variable(run):
    done = run("""a = 1; match; vary, name=a, upper=1.5; constraint, expr = a = 2;
        objective, expr = a^2; optimize; endmatch;""")
    assert "A limit holds a (upper limit, 1.5)." in done.match.diagnosis and done.warnings == ""


def test_a_start_that_a_limit_has_moved(run):
    done = run(RING + "match; vary, name=kqd, lower=0; global, q1=2.3; lmdif; endmatch;")
    assert done.match.diagnosis[1] == "A limit has moved kqd from -0.364308 to 0."


def test_two_sequences_are_told_apart(run):
    done = run(
        RING
        + """half: line=(6*cell); use, sequence=half; match, sequence=ring, half; vary, name=kqf;
        global, q1=1.8; lmdif; response, table=j; status; disable, half; lmdif; endmatch;"""
    )
    assert re.search("between q1 of (half and q1 of ring|ring and q1 of half)", done.printed)
    assert done.column("name", "j") == ["ring.q1", "half.q1"] and not done.match.shortfall


def test_opposite_bounds_in_two_statements_are_a_trap(run):
    block = "match; constraint, range=qf[1], betx<12; constraint, range=qf[1], betx{}16; undo;"
    assert "replaces the opposite bound" in run(RING + block.format(">")).warnings
    assert run(RING + block.format("<")).warnings == ""
