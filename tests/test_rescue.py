"""Matches that the plain methods do not solve."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from lattices import RING

import madmatch
from benchmarks import least_squares
from madmatch.cli import main
from madmatch.matching.problem import Guide
from madmatch.matching.rescue.restarts import Rescaling

each_method = pytest.mark.parametrize("method", ["lmdif", "jacobian", "simplex", "migrad"])
PLAIN = "option, -rescue;"
VARY = "vary, name=kf; vary, name=kd;"
TUNES = f"match; {VARY} global, q1=2.31, q2=1.82;"
SOLVE = "lmdif, tolerance=1e-14; endmatch;"
# A gradient error opens a stop band at every integer and half-integer.
IMPERFECT = RING.replace("ksl:={0, twist}", "knl={0, 0.06}")

# Four quadrupoles that start ten times too weak. The targets are the optics of 1.4, -1.2, 0.9, -1.3.
LINE = """
g1 = 0.1; g2 = -0.1; g3 = 0.1; g4 = -0.1;
lens: quadrupole, l=0.5;
path: sequence, l=13;
  q1: lens, k1:=g1, at=2; q2: lens, k1:=g2, at=4.5; q3: lens, k1:=g3, at=7.6; q4: lens, k1:=g4, at=9.9;
endsequence;
beam; use, sequence=path; inlet: beta0, betx=6, bety=14;
g1 = 1.4; g2 = -1.2; g3 = 0.9; g4 = -1.3; savebeta, label=goal, place=#e; twiss, beta0=inlet;
g1 = 0.1; g2 = -0.1; g3 = 0.1; g4 = -0.1;
match, beta0=inlet; vary, name=g1; vary, name=g2; vary, name=g3; vary, name=g4;
constraint, range=#e, betx=goal->betx, alfx=goal->alfx, bety=goal->bety, alfy=goal->alfy;
"""


def told(done):
    sentences = done.match.effort.rescue
    assert all(sentence in done.printed for sentence in sentences)
    return " ".join(sentences)


def tunes(done):
    done.more("twiss;")
    return [done.column(name, "summ")[0] for name in ("q1", "q2")]


@pytest.mark.parametrize(
    "start",
    [
        "kf = 0; kd = 0; dip->e1 = -0.06;",
        "kd = -0.02;",
        "kf = 0.03;",
        "kf = 1.4; kd = -1.2;",
        "kf = 9;",
    ],
)
@each_method
def test_an_unstable_start(run, method, start):
    done = run(f"{RING} {start} {TUNES} {method}, tolerance=1e-14; endmatch;")
    assert done.match.status == "FMIN" and "unstable" in told(done) and done.warnings == ""
    assert tunes(done) == pytest.approx([2.31, 1.82], abs=1e-7)


def test_madx_confirms_a_match_from_an_unstable_start(pair):
    pair.ours.more(f"{IMPERFECT} hkick = 1e-4; twist = 2e-3; kd = -0.02; {TUNES} {SOLVE}")
    found = f"kf = {pair.ours['kf']!r}; kd = {pair.ours['kd']!r};"
    pair.ask_madx(f"{IMPERFECT} hkick = 1e-4; twist = 2e-3; {found} twiss;")
    summ = pair.madx.table.summ
    assert [summ.q1[0], summ.q2[0]] == pytest.approx([2.31, 1.82], abs=1e-7)


@pytest.mark.parametrize(
    "block",
    [
        f"match; {VARY} constraint, range=#e, mux=2.31, muy=1.82; lmdif",
        f"option, finite_differences; {TUNES} lmdif",
        f"{TUNES} optimize; lmdif",
        f"{TUNES} objective, expr=kf^2; optimize; lmdif",
        """a = kf; b = kd; m: macro = { kf = a; kd = b; twiss; h = table(summ, q1); };
        match, use_macro; vary, name=a; vary, name=b; use_macro, name=m;
        constraint, expr = h = 2.31; constraint, expr = table(summ, q2) = 1.82; lmdif""",
    ],
)
def test_the_tunes_are_recognised_however_they_are_asked_for(run, block):
    done = run(f"{IMPERFECT} kd = -0.02; {block}, tolerance=1e-14; endmatch;")
    assert tunes(done) == pytest.approx([2.31, 1.82], abs=1e-7)
    assert told(done) == "The start was unstable, so the optics were first made stable."


@pytest.mark.parametrize(
    "goals",
    ["constraint, range=probe, betx=19, bety=5;", "global, q1>2.1, q1<2.2, q2>1.6;"],
)
def test_an_unstable_start_with_no_tunes_to_go_to(run, goals):
    assert run(f"{RING} kd = -0.02; match; {VARY} {goals} {SOLVE}").match.status == "FMIN"


def test_two_unstable_rings(run):
    done = run(f"""{RING} half: line=(5*cell); use, sequence=half; kd = 0;
        match, sequence=ring, half; {VARY} global, sequence=ring, q1=2.31;
        global, sequence=half, q2=0.9; {SOLVE}""")
    assert done.match.status == "FMIN"


def test_the_rows_of_a_table_are_counted_at_an_unstable_start(run):
    done = run(f"""{RING} kd = -0.02; match; {VARY}
        constraint, table=twiss, expr = table(twiss, bety) < 30; {SOLVE}""")
    assert done.match.status == "FMIN" and len(done.match.constraints) > 100


@each_method
def test_a_target_beyond_stop_bands(run, method):
    deck = f"{IMPERFECT} match; {VARY} global, q1=3.2, q2=1.3; {method}, calls=2000, tolerance=1e-14; endmatch;"
    assert tunes(run(deck)) == pytest.approx([3.2, 1.3], abs=1e-7)


def test_a_start_that_cannot_be_made_stable(run):
    done = run(f"{RING} kd = 0; match; vary, name=sf; global, dq1=1; {SOLVE}")
    assert (done.match.status, done["tar"], done["sf"]) == ("FAILURE", math.inf, 0.21)
    assert "vertical plane is unstable" in done.match.diagnosis[0]
    assert "No valid start was found" in done.match.diagnosis[1] and done.match.calls < 200
    done = run(f"{RING} kd = 0; {TUNES} lmdif, calls=3; endmatch;")
    assert "cut short" in done.match.diagnosis[1] and done.match.calls == 3


def test_a_start_with_no_value(run):
    done = run(f"a = -1; match; vary, name=a; constraint, expr = sqrt(a) = 3; {SOLVE}")
    assert done["a"] == pytest.approx(9) and "no value" in told(done)


@pytest.mark.parametrize("method", ["lmdif", "simplex", "migrad"])
def test_a_local_minimum_is_left(run, method):
    deck = f"{LINE} {method}, calls=3000, tolerance=1e-12; endmatch;"
    plain, done = run(PLAIN + deck), run(deck)
    assert plain.match.penalty > 1 and not plain.match.effort.rescue
    assert done.match.status == "FMIN" and done.match.calls <= 3000
    assert "logarithm of beta" in told(done)


def test_it_is_the_same_each_time_and_draws_none_of_the_decks_random_numbers(run):
    first, second, plain = (run(f"{o}{LINE} {SOLVE} r = ranf();") for o in ("", "", PLAIN))
    assert first.match.variables == second.match.variables and first["r"] == plain["r"]


@each_method
def test_a_match_that_converges_is_left_alone(run, method):
    deck = f"{RING} {TUNES} vary, name=sf; {method}, tolerance=1e-14; endmatch;"
    plain, done = run(PLAIN + deck).match, run(deck).match
    assert (done.status, done.calls, done.variables) == ("FMIN", plain.calls, plain.variables)


@each_method
def test_a_few_calls_stay_a_few(run, method):
    deck = f"{LINE} {method}, calls=5; endmatch;"
    plain, done = run(PLAIN + deck).match, run(deck).match
    assert (done.status, done.calls, done.penalty) == ("MAXCALL", plain.calls, plain.penalty)


def test_a_search_that_is_cut_short_says_so_and_keeps_the_local_minimum(run):
    plain = run(f"{PLAIN} {LINE} {SOLVE}").match
    done = run(f"{LINE} lmdif, calls={plain.calls + 3}; endmatch;").match
    assert done.calls == plain.calls + 3 and done.variables == plain.variables
    assert "cut short" in done.diagnosis[-2] and "more calls" in done.diagnosis[-1]


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        ("vary, name=kf, upper=0.32; vary, name=kd; global, q1=4.2, q2=1.82;", "A limit holds kf"),
        (f"{VARY} global, q1=2.31, q2=1.82; constraint, range=probe, betx=3;", "conflict"),
    ],
)
def test_a_match_with_no_solution_ends_promptly_where_the_method_did(run, block, cause):
    deck = f"{RING} match; {block} lmdif, calls=100000; endmatch;"
    plain, done = run(PLAIN + deck).match, run(deck).match
    assert done.variables == plain.variables and done.calls < plain.calls + 300
    text = " ".join(done.diagnosis)
    assert cause in text and "restarts either" in text and "cut short" not in text


def test_a_method_that_creeps_leaves_calls_for_least_squares(run):
    names = [f"x{i}" for i in range(8)]
    chain = "".join(
        f"vary, name={a}; constraint, weight=100, expr = {b} = {a}; constraint, expr = {a} = 1;"
        for a, b in zip(names, [*names[1:], "1"], strict=True)
    )
    deck = f"match; {chain} simplex, calls=1000, tolerance=1e-20; endmatch;"
    plain, done = run(PLAIN + deck), run(deck)
    assert (plain.match.status, done.match.status) == ("MAXCALL", "FMIN")
    assert done.match.calls <= 1000 and "crept" in told(done)


def test_a_variable_with_a_tiny_effect_stays(run):
    deck = f"{RING} hkick = 1e-7; {TUNES} vary, name=sf; migrad, tolerance=1e-14; endmatch;"
    assert abs(run(PLAIN + deck)["sf"]) > 100
    done = run(deck)
    assert (done.match.status, done["sf"]) == ("FMIN", 0.21) and "took sf to" in told(done)


@pytest.mark.parametrize("method", ["lmdif", "jacobian", "migrad"])
def test_a_negligible_gain_is_not_bought_with_a_huge_move(run, method):
    deck = f"""a = 1; s = 0.1; match; vary, name=a; vary, name=s;
        constraint, expr = a = 2; constraint, expr = a + 1e-7*s = {{}}; constraint, expr = a = 1;
        {method}, tolerance=1e-20; endmatch;"""
    assert run(PLAIN + deck.format(1.51))["s"] > 1e4
    done = run(deck.format(1.51))
    assert done["s"] == 0.1 and done["a"] == pytest.approx(4.51 / 3, abs=1e-6)
    assert run(deck.format(3))["s"] > 1e7  # where the gain is real


def test_sextupoles_are_not_driven_far_for_the_last_digits_of_a_tune(run):
    deck = f"""{RING} hkick = 1e-9; twiss; t = table(summ, q1); match; vary, name=sf;
        global, q1=t + 2e-6; lmdif, tolerance=1e-20; endmatch;"""
    assert abs(run(PLAIN + deck)["sf"]) > 100
    done = run(deck)
    assert (done["sf"], done["tar"]) == (0.21, pytest.approx(4e-10)) and done.match.shortfall
    assert done.match.diagnosis[0].startswith("Only a huge move of sf")


def test_a_variable_that_is_needed_may_go_far(run):
    done = run(f"""a = 1; s = 0; match; vary, name=a; vary, name=s; vary, name=idle;
        constraint, expr = a = 2; constraint, expr = 1e-7*s = 1; {SOLVE}""")
    assert done["s"] == pytest.approx(1e7) and not told(done)


def test_of_many_solutions_a_near_one_is_taken():
    # At the start, the centre of a ring of solutions, nothing has a slope. The third is idle.
    found = madmatch.match(
        [1.0, 1.0, 5.0],
        equalities=lambda x: (x[0] - 1) ** 2 + 9 * (x[1] - 1) ** 2 - 9,
        jacobian=lambda x: [2 * (x[0] - 1), 18 * (x[1] - 1), 0],
    )
    assert found.feasible and np.linalg.norm(found.x - [1, 1, 5]) < 1.03 and found.x[2] == 5


def test_no_restart_leaves_the_limits_and_an_error_there_is_no_failure():
    def wavy(x):
        assert -4 <= x[0] <= 5
        return x[0] ** 2 / 20 + 1 - math.cos(4 * x[0]) - 0.01 + 0 * math.sqrt(x[0] + 1)

    settings = {"equalities": wavy, "min": -4, "max": 5, "method": "LD_LMDIF", "rmov": None}
    assert not madmatch.match([4.6], rescue=False, **settings).feasible
    found = madmatch.match([4.6], **settings)
    assert found.feasible and len(found.history) == found.ncall


def test_what_was_done_is_in_the_json_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("d").write_text(f"{RING} kd = 0; {TUNES} {SOLVE}")
    assert main(["d", "--json", "r.json", "--quiet"]) == 0
    assert "unstable" in json.loads(Path("r.json").read_text())["matches"][0]["rescue"][0]


def test_the_derivatives_of_the_rescaled_residuals():
    class Ellipse(Guide):
        def targets(self, count):
            return np.array([-2.0, 7.0, 0.0])

        def betas(self, count):
            return np.array([False, True, False])

        def alphas_and_betas(self):
            return [(0, 1)]

    rescaling, errors = Rescaling(Ellipse(), np.array([10.0, 1, -100])), np.array([3.0, 7, -0.4])
    assert rescaling.residuals(errors) == pytest.approx(
        [math.asinh(5), math.log(2), -math.asinh(4)]
    )
    steps = [
        rescaling.residuals(errors + 1e-7 * e) - rescaling.residuals(errors) for e in np.eye(3)
    ]
    assert rescaling.jacobian(errors, np.eye(3)) == pytest.approx(np.array(steps).T / 1e-7, 1e-5)


@pytest.mark.parametrize(
    ("name", "factor"), [("Jennrich", 10), ("Bard", 100), ("Meyer", 100), ("Box", 100)]
)
def test_a_fit_that_ends_on_a_plateau_is_restarted(name, factor):
    (problem,) = (each for each in least_squares.PROBLEMS if name in each.name)
    start = factor * np.array(problem.start, float)
    found = madmatch.match(start, equalities=problem.residuals, method="LD_LMDIF")
    assert least_squares.is_solved(problem, found.x) and "plateau" in found.summary


def test_a_good_fit_takes_no_more_calls():
    (problem,) = (each for each in least_squares.PROBLEMS if "Bard" in each.name)
    plain, found = (
        madmatch.match(problem.start, equalities=problem.residuals, rescue=rescue)
        for rescue in (False, True)
    )
    assert (found.ncall, found.fmin) == (plain.ncall, plain.fmin)
