"""Looking into a match, steering it, taking it back, and keeping what it found."""

import gc
import weakref
from pathlib import Path

import numpy as np
import pytest

from madmatch.errors import DeckError
from madmatch.matching.result import Status
from madmatch.modules.match.commands import finished_matches, latest_block

RING = (Path(__file__).parent.parent / "examples" / "ring.madx").read_text()
TUNES = "match; vary, name=kqf; vary, name=kqd; global, q1={}, q2={}; jacobian, tolerance=1e-24; endmatch;"
OPEN = """a = 1; b = 1; match, use_macro; vary, name=a; vary, name=b;
    constraint, name="first", expr = a^2 = 4; constraint, name="sum", expr = a + b = 7;"""
METHODS = ["jacobian", "lmdif", "simplex", "migrad", "optimize", "optimize, method=LD_SLSQP", "tradeoff"]  # fmt: skip


def test_status_shows_the_present_values_and_moves_nothing(run):
    done = run(OPEN + "b = 6; status;")
    assert "1 of 2 constraints met" in done.printed and "tar=9.00000e+00" in done.printed
    assert (done["a"], done["b"]) == (1, 6)


@pytest.mark.parametrize("method", METHODS)
def test_a_variable_that_is_off_stays_where_it_is(run, method):
    done = run(OPEN + f"b = 5; disable, b; {method}; endmatch;")
    assert (done["a"], done["b"]) == (pytest.approx(2, abs=1e-3), 5)
    assert [row.variable.name for row in done.match.variables] == ["a", "b"]
    assert done.warnings == ""


@pytest.mark.parametrize("method", METHODS)
def test_a_constraint_that_is_off_does_not_count_and_needs_no_value(run, method):
    done = run(OPEN + f"constraint, expr = sqrt(-a) = 1; disable, 3; {method}; endmatch;")
    assert (done["a"], done["b"]) == pytest.approx((2, 5), abs=1e-2)
    assert done["tar"] < 1e-6 and " off\n" in done.printed


def test_an_objective_is_free_of_a_constraint_that_is_off(run):
    deck = "objective, expr = (a - 3)^2 + (b + 1)^2; disable, first, sum;"
    for method in ("LD_MMA", "LD_LMDIF", "LD_SLSQP"):
        done = run(OPEN + deck + f"optimize, method={method}; endmatch;")
        assert (done["a"], done["b"]) == pytest.approx((3, -1), abs=1e-6)


def test_what_is_switched_on_again_counts(run):
    done = run(OPEN + "disable, sum, b; jacobian, tolerance=1e-20; got = b; enable;")
    assert done["got"] == 1
    assert done.more("jacobian, tolerance=1e-20; endmatch;")["b"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("items", "off"),
    [
        ("betx", ["betx at qf[1]", "betx at qf[2]"]),
        ("qf[2]", ["betx at qf[2]"]),
        ("qf", ["betx at qf[1]", "bety at qf[1]", "betx at qf[2]"]),
        ('"bety at qf[1]", 4', ["bety at qf[1]", "q1"]),
        ('"kq*"', ["kqf", "kqd"]),
    ],
)
def test_items_choose_by_name_quantity_number_or_pattern(run, items, off):
    result = run(
        RING
        + f"""match; vary, name=kqf; vary, name=kqd; vary, name=ksf; global, q1=2;
        constraint, range=qf[1], betx=1, bety=1; constraint, range=qf[2], betx=1;
        disable, {items}; endmatch;"""
    ).match
    found = [row.constraint.label for row in result.constraints if row.constraint.off]
    assert found + [row.variable.name for row in result.variables if row.variable.off] == off


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("disable, frist;", "did you mean 'first'"),
        ("disable, 3;", "no constraint 3"),
        ("disable, name=a;", "write a"),
        ("jacobian; rollback, step=99;", "no step 99"),
        ("jacobian; history, table=twiss;", "needs the table"),
        ("jacobian; endmatch; makeknob, name=a;", "cannot be the name"),
        ("jacobian; endmatch; makeknob, name=k, value=0;", "other than 0"),
        ("jacobian; endmatch; c := k; makeknob, name=k;", "'c' depends on 'k' already"),
    ],
)
def test_a_wrong_request_is_explained(run, deck, message):
    with pytest.raises(DeckError, match=message):
        run(OPEN + deck)


@pytest.mark.parametrize("name", ["status", "history", "undo", "reopen", "response", "enable"])
def test_without_a_match_they_only_warn(run, name):
    assert "the statement is skipped" in run(f"{name};").warnings


def test_the_history_holds_each_best_point_and_leads_back_to_any(run):
    done = run(OPEN + "jacobian, calls=1; lmdif, tolerance=1e-20; history, table=h;")
    a, b, tar = (done.column(name, "h") for name in ("a", "b", "tar"))
    assert (a[0], b[0], a[-1]) == (1, 1, done["a"])
    assert tar == pytest.approx((a**2 - 4) ** 2 + (a + b - 7) ** 2) and (np.diff(tar) < 0).all()
    assert done.column("method", "h")[1:3] == ["jacobian", "lmdif"]
    for step in (1, 0, len(a) - 1, 2):
        done.more(f"rollback, step={step};")
        assert (done["a"], done["b"]) == (a[step], b[step])
    assert done.more("rollback, step=-1;")["a"] == a[-1]
    done.more("rollback, step=1; endmatch;")
    assert (done["tar"], done.match.status) == (pytest.approx(tar[1]), Status.STOPPED)


def test_undo_restores_formulas_attributes_and_tables(run):
    done = run(RING + "k0 = kqf; kqf := k0; tar = 7; twiss, deltap=0.01; q = table(summ, q1);")
    done.more("match; vary, name=kqf; vary, name=qd->k1; global, q1=2.3, q2=2.2; lmdif; endmatch;")
    done.more("later = 1; undo; got = table(summ, q1); k0 = 0.3; kqd = -0.2; k = qd->k1;")
    assert [done[name] for name in ("kqf", "k", "tar", "later")] == [0.3, -0.2, 7, 1]
    assert done["got"] == done["q"] > 2.285
    assert len(finished_matches(done.interpreter)) == 1
    assert done.more("undo;")["kqf"] == 0.4


def test_undo_restores_what_a_macro_set(run):
    done = run("""q: quadrupole, l=1, k1:=k; k = 5; b = 9; m: macro = { b = 2*a; c = 1; q, k1=b; };
        match, use_macro; vary, name=a; use_macro, name=m; constraint, expr = q->k1 = 3;
        jacobian; endmatch; undo; k = 6; got = q->k1;""")
    assert [done[name] for name in ("a", "b", "c", "got")] == [0, 9, 0, 6]


def test_undo_restores_a_redefined_element_and_keeps_a_new_one(run):
    done = run("""q: multipole, knl={0, 1}, tilt=2; m: macro = { q: multipole, knl={0, a, a}; d: drift, l=3; };
        match, use_macro; vary, name=a; use_macro, name=m; constraint, expr = a = 3; jacobian; endmatch;
        undo; got = q->tilt + d->l;""")
    assert (done["got"], done.interpreter.state.machine.elements["q"].array("knl")) == (
        5,
        (0, 1, 0),
    )


def test_undo_cancels_an_open_match(run):
    done = run(OPEN + "jacobian; undo; match, use_macro; vary, name=c;")
    done.more("constraint, expr = c = a; jacobian; endmatch;")
    assert (done["c"], len(finished_matches(done.interpreter))) == (pytest.approx(1), 1)


def test_a_reopened_match_goes_on_and_is_still_one(run):
    done = run(OPEN + "vary, name=b, upper=3; jacobian; endmatch;")
    assert done.match.shortfall
    done.more("reopen; vary, name=b; jacobian, tolerance=1e-20; endmatch;")
    assert (done["b"], len(finished_matches(done.interpreter))) == (pytest.approx(5), 1)
    assert done.more("undo;")["b"] == 1


@pytest.mark.parametrize("option", ["", "option, finite_differences;"])
def test_the_response_is_the_unweighted_jacobian(run, option):
    done = run(
        option
        + """a = 1; b = 1; match, use_macro; vary, name=a; vary, name=b, upper=5;
        constraint, weight=7, name="square", expr = a^2 = 4; constraint, name="low", expr = a*b > 10;
        constraint, name="idle", expr = 3*b < 99;
        lmdif, tolerance=1e-20; endmatch; response, table=j; got = table(j, square, a);"""
    )
    assert done.column("a", "j") == pytest.approx([4, 5, 0], rel=1e-5)
    assert done.column("b", "j") == pytest.approx([0, 2, 3], rel=1e-5)
    assert (done["got"], done["b"]) == (done.column("a", "j")[0], done.match.variables[1].final)


def test_the_response_of_optics_is_that_of_madx(pair):
    pair.run(RING)
    pair.ours.more("""match; vary, name=kqf; constraint, range=qd[2], bety=15; global, q1=2.3;
        response, table=j; undo; got1 = table(j, qd.2.bety, kqf); got2 = table(j, q1, kqf);""")
    pair.ask_madx("""h = 1e-6; kqf = kqf + h; twiss; b = table(twiss, qd[2], bety); q = table(summ, q1);
        kqf = kqf - 2*h; twiss; got1 = (b - table(twiss, qd[2], bety))/2/h; got2 = (q - table(summ, q1))/2/h;""")
    for name in ("got1", "got2"):
        assert pair.ours[name] == pytest.approx(pair.madx.globals[name], rel=1e-6)


def test_knobs_add_up_and_madx_reads_them(pair):
    pair.run(RING)
    pair.ours.more(
        TUNES.format(2.281, 2.19)
        + 'makeknob, name=dqx, value=0.001, file="x.knob"; twiss; got = table(summ, q1); dqx = 0;'
        + TUNES.format(2.28, 2.191)
        + 'makeknob, name=dqy, value=0.001, file="y.knob";'
    )
    assert pair.ours["got"] == pytest.approx(2.281, abs=1e-12)
    pair.ask_madx(f'call, file="{pair.our_folder}/y.knob";')
    pair.assert_same_variables(
        "dqx = -0.002; dqy = 0.003; twiss; got1 = table(summ, q1); got2 = table(summ, q2);"
    )
    assert (pair.ours["got1"], pair.ours["got2"]) == pytest.approx((2.278, 2.193), abs=2e-5)


def test_a_knob_starts_from_before_the_match_however_often_a_name_was_varied(run):
    done = run(
        OPEN + "jacobian, calls=1; vary, name=a; jacobian; endmatch; makeknob, name=k; k = 0;"
    )
    assert (done["a"], done["b"]) == (1, 1)


def test_a_knob_drives_an_attribute(run):
    done = run("""q: quadrupole, l=1, k1=1; match, use_macro; vary, name=q->k1;
        constraint, expr = q->k1 = 3; jacobian; endmatch; makeknob, name=k; k = 0.5; got = q->k1;""")
    assert done["got"] == pytest.approx(2)


def test_madx_reads_saved_strengths_to_the_last_bit(pair):
    pair.run(RING.partition("match, sequence")[0])
    pair.ours.more("""set, format="6.2f"; m: macro = { kqf = 0.4*scale; twiss; }; scale = 1;
        match, use_macro; vary, name=scale; vary, name=qd->k1; use_macro, name=m;
        constraint, expr = table(summ, q1) = 2.6; constraint, expr = table(summ, q2) = 2.2;
        jacobian; endmatch; savestrengths, file="k.str"; got = qd->k1;""")
    pair.ask_madx(f'call, file="{pair.our_folder}/k.str"; got = qd->k1;')
    assert pair.ours["kqf"] != 0.4
    for name in ("scale", "kqf", "got"):
        assert pair.madx.globals[name] == pair.ours[name]


@pytest.mark.parametrize("method", ["jacobian", "lmdif", "optimize"])
def test_a_match_that_can_no_longer_be_undone_is_freed_without_the_collector(run, method):
    deck = f"match; vary, name=kqf; global, q1=2.3; {method}; endmatch;"
    gc.disable()
    try:
        done = run(RING + deck)
        block = weakref.ref(latest_block(done.interpreter))
        done.more(deck * 10)
        assert block() is None
    finally:
        gc.enable()


CHANGING = """
create, table=log, column=kf; twiss, keeporbit=mine; eoption, seed=1;
match, use_macro; vary, name=kf;
  m: macro = {
    fill, table=log; noise = ranf(); beam, ex=1e-3; option, -rbarc;
    seqedit, sequence=ring; move, element=probe, by=-1e-6; endedit; use, sequence=ring;
    select, flag=twiss, column=name; savebeta, label=b, place=#e; twiss, table=inner;
  };
  constraint, expr = table(summ, q1) = 3.3; jacobian, calls=2;
endmatch;
"""


def state_of(done):
    run = done.more("use, sequence=ring;").interpreter
    return (
        {name: (table, table.size) for name, table in run.state.tables.items()},
        run.state.machine.beam(None).values["ex"],
        run.state.machine.layout("ring").lengths.tolist(),
        (
            run.state.machine.rbarc,
            run.state.random.draws,
            list(run.state.selections),
            list(run.state.beta_blocks),
        ),
    )


@pytest.mark.parametrize("looking", ["status;", "response;"])
def test_to_look_at_a_match_changes_nothing(run, looking):
    done = run(RING + CHANGING + "twiss, deltap=0.01;")
    before = state_of(done)
    assert state_of(done.more(looking)) == before


def test_undo_restores_all_that_the_macro_changed_and_nothing_later(run):
    setup, match = CHANGING.split("match, use_macro;")
    done = run(RING + setup)
    before = state_of(done)
    done.more(f"match, use_macro; {match} create, table=later, column=a; undo;")
    assert done.interpreter.state.tables.pop("later")
    assert state_of(done) == before
