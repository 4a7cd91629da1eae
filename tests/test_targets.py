"""`Interpreter.match`, the way to match the optics from Python."""

import os
import pickle
import signal
from pathlib import Path

import numpy as np
import pytest

import madmatch
from madmatch import InvalidProblem, Target, Variable

RING = (Path(__file__).parent.parent / "examples" / "ring.madx").read_text().split("match, seq")[0]
TUNES = {"q1": 2.28, "q2": 2.19}
DIFFERENCES = "Finite differences"


@pytest.fixture
def deck(tmp_path):
    loaded = madmatch.Interpreter(quiet=True, folder=tmp_path)
    loaded.run(RING)
    return loaded


def twiss(deck, attributes=""):
    deck.run(f"twiss{attributes};")
    return deck.table("twiss")


def test_madx_finds_the_targets_met_with_the_saved_strengths(deck, pair, tmp_path):
    targets = [Target(**TUNES, dq1=1), Target(dq2=-1)]
    result = deck.match(["kqf", "qd->k1", "ksf", "KSD"], targets)
    deck.run('savestrengths, file="k.str";')
    pair.ask_madx(f'{RING} call, file="{tmp_path}/k.str"; twiss;')
    found = [pair.madx.table.summ[name][0] for name in ("q1", "q2", "dq1", "dq2")]
    assert found == pytest.approx([2.28, 2.19, 1, -1], abs=1e-8)
    assert (result.status, result.feasible, result.diagnosis) == ("FMIN", True, ())
    assert result.constraints[0] == ("q1", "=", 2.28, pytest.approx(2.28), 10, True)
    assert result.penalty == deck["tar"] < 1e-20 and result.variables["qd->k1"] == deck["qd->k1"]
    assert result.ncall < 15 and DIFFERENCES not in result.summary
    assert result.history.x[0].tolist() == [0.4, -0.38, 0, 0]
    assert result.history.x[-1].tolist() == result.x.tolist()
    assert (np.diff(result.history.f) <= 0).all() and result.history.unmet[-1] == 0


def test_restore_brings_back_numbers_and_formulas(deck):
    result = deck.match(["kqf", "qd->k1"], TUNES)
    copy = pickle.loads(pickle.dumps(result))
    result.restore()
    deck["kqd"] = -0.3
    assert (deck["kqf"], deck["qd->k1"]) == (0.4, -0.3) and copy.variables == result.variables
    with pytest.raises(RuntimeError):
        copy.restore()
    deck.run("match; vary, name=kqf; global, q1=2.3; lmdif; endmatch;")
    deck.matches[-1].restore()
    assert deck["kqf"] == 0.4


def test_targets_at_a_place_and_over_a_range_all_hold(deck):
    targets = [
        Target(betx=(None, 14.6), at=("#s", "#e")),
        Target(betx=(5, np.inf), at="#s/#e"),  # which in a deck would replace the first
        Target(bety=15.9, at="qd[2]"),
    ]
    result = deck.match(["kqf", "kqd"], targets, tolerance=1e-16)
    table = twiss(deck)
    assert result.status == "FMIN" and DIFFERENCES not in result.summary
    assert table["betx"].min() > 5 - 1e-8 and table["betx"].max() < 14.6 + 1e-8
    assert table["bety", "qd[2]"] == pytest.approx(15.9) and table["s", "#e"] == pytest.approx(120)


def test_a_function_of_the_twiss_is_differenced_and_the_rest_is_not(deck):
    def ratio(table):
        return table["betx"].max() / table["bety"].max()

    result = deck.match(["kqf", "kqd"], [Target(q1=2.3), Target(ratio, 0.95)])
    assert result.status == "FMIN" and ratio(twiss(deck)) == pytest.approx(0.95)
    assert f"{DIFFERENCES} gave the slopes of ratio by" in result.summary


def test_a_function_may_give_a_vector_or_refuse_a_point(deck):
    def tunes(table):
        found = np.array([table.header["q1"], table.header["q2"]])
        return None if found[0] < 2.25 else found - [2.28, 2.19]

    result = deck.match(["kqf", "kqd"], Target(tunes))
    assert [each.name for each in result.constraints] == ["tunes[0]", "tunes[1]"]
    assert twiss(deck).header["q2"] == pytest.approx(2.19)


def test_a_function_reads_matrices_and_chromatic_functions(deck):
    targets = [
        Target(lambda t: t["re12", "qd[1]"], -3.8),
        Target(lambda t: t["wx", "#e"], (0.1, 9)),
    ]
    assert deck.match("kqf", targets, chrom=True).status == "FMIN"
    assert twiss(deck, ", rmatrix")["re12", "qd[1]"] == pytest.approx(-3.8)


def test_a_radiation_integral_needs_no_flag(deck):
    wanted = 1.02 * twiss(deck, ", chrom").header["synch_1"]
    assert wanted > 0 and deck.match("kqf", {"synch_1": wanted}).status == "FMIN"


def test_a_limit_holds_and_is_named_in_the_diagnosis(deck):
    result = deck.match({"kqf": (0.39, 0.5), "kqd": None}, TUNES)
    assert deck["kqf"] == 0.39 and not result.feasible and result.penalty > 1
    assert "kqf" in " ".join(result.diagnosis) and not result.constraints[0].met


@pytest.mark.parametrize("method", ["jacobian", "LD_SLSQP", "ld_lmdif"])
def test_a_line_is_matched_from_initial_values(deck, method):
    variables = [Variable("kqf", 0.3, min=0), Variable("kqd", max=0)]
    start = {"betx": 10, "bety": 5, "alfx": -0.5}
    target = Target(betx=19, bety=10, at="#e", tol=1e-7)
    result = deck.match(variables, target, initial=start, range=("#s", "sf[2]"), method=method)
    table = twiss(deck, ", betx=10, bety=5, alfx=-0.5, range=#s/sf[2]")
    assert result.feasible and [table["betx"][-1], table["bety"][-1]] == pytest.approx([19, 10])
    result.restore()
    assert deck["kqf"] == 0.4


def test_two_sequences_off_momentum(deck):
    deck.run("half: line=(6*cell, gap); use, sequence=half;")
    targets = [Target(q1=2.28, sequence="ring"), Target(q2=1.1, sequence="HALF")]
    assert deck.match(["kqf", "kqd"], targets, sequence=["ring", "half"], deltap=1e-3).feasible
    assert twiss(deck, ", sequence=half, deltap=1e-3").header["q2"] == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda d: d.match("kqff", TUNES), "did you mean 'kqf'"),
        (lambda d: d.match("kqf; stop", TUNES), "neither a variable"),
        (lambda d: d.match("qf->k9", TUNES), "no attribute 'k9'"),
        (lambda d: d.match("pi", TUNES), "constant"),
        (lambda d: d.match([], TUNES), "needs variables"),
        (lambda d: d.match([0.3], TUNES), "by its name"),
        (lambda d: d.match({"kqf": 0.3}, TUNES), "a pair"),
        (lambda d: d.match({"kqf": (1, 0)}, TUNES), "wrong way round"),
        (lambda d: d.match({"kqf": (np.nan, 1)}, TUNES), "min cannot be nan"),
        (lambda d: d.match({"kqf": ("low", 1)}, TUNES), "min of 'kqf' must be a number"),
        (lambda d: d.match(Variable("kqf", "high"), TUNES), "number, not 'high'"),
        (lambda d: d.match("kqf", []), "needs targets"),
        (lambda d: d.match("kqf", {"q11": 2}), "did you mean 'q1'"),
        (lambda d: d.match("kqf", {"betx": 2}), "needs a place"),
        (lambda d: d.match("kqf", {"q1": "2"}), "needs a finite number"),
        (lambda d: d.match("kqf", Target(q1=2, at="qf")), "takes no place"),
        (lambda d: d.match(Variable("kqf", 0.3), Target(betx=2, at="qf[13]")), "occurs 12 times"),
        (lambda d: d.match("kqf", Target(betx=2, at="qf[5]"), range="#s/qd"), "outside the range"),
        (lambda d: d.match("kqf", Target(lambda t: t["betx"].max() < 9)), "truth value"),
        (lambda d: d.match("kqf", TUNES, range=("#s", "qq")), "no 'qq'"),
        (lambda d: d.match("kqf", TUNES, sequence="rign"), "did you mean 'ring'"),
        (lambda d: d.match("kqf", TUNES, initial={"betx": 1}), "both betx and bety"),
        (lambda d: d.match("kqf", TUNES, initial="inlet"), "not a beta0 block"),
        (lambda d: d.match("kqf", TUNES, method="jacobin"), "did you mean 'jacobian'"),
        (lambda d: d.match("kqf", TUNES, cals=3), "did you mean 'calls'"),
    ],
)
def test_a_bad_problem_is_explained_and_changes_nothing(deck, call, text):
    with pytest.raises(InvalidProblem, match=text):
        call(deck)
    assert deck["kqf"] == 0.4 and deck.matches == []
    assert deck.match(["kqf", "kqd"], TUNES).status == "FMIN"


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError, KeyError])
def test_an_interrupt_or_an_exception_leaves_the_best_point(deck, fault):
    seen = []

    def tune(table):
        seen.append(table.header["q1"])
        if len(seen) == 8 and fault is KeyboardInterrupt:
            os.kill(os.getpid(), signal.SIGINT)
        elif len(seen) == 8:
            raise fault
        return seen[-1]

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(fault):
            deck.match("kqf", Target(tune, 2.28), method="simplex")
    finally:
        signal.signal(signal.SIGINT, handler)
    best = min(seen[:7], key=lambda q: abs(q - 2.28))
    assert twiss(deck).header["q1"] == best != seen[0]
    assert deck.match(["kqf", "kqd"], TUNES).status == "FMIN"


def test_html_keeps_a_users_text_as_text(deck):
    text = "<script>alert(1)</script>"
    deck.set_table(text, {text: [text], "x": [1.5]})
    result = deck.match("kqf", Target(q1=2.3, name=text))
    for html, count in ((deck.table(text)._repr_html_(), 3), (result._repr_html_(), 1)):
        assert "<script" not in html and html.count("&lt;script&gt;") == count
    assert "20 of 122 rows" in twiss(deck)._repr_html_()
