"""Orbit correction, against MAD-X."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from lattices import STEERED

from madmatch.errors import DeckError

MISALIGNED = f"""{STEERED} eoption, seed=8; select, flag=error, class=quadrupole;
    ealign, dx:=2e-4*gauss(), dy:=2e-4*gauss(); select, flag=error, clear;
    select, flag=error, class=monitor; ealign, mrex:=1e-4*gauss(), mscalx:=0.1*gauss();
    twiss;"""
KICKS = "px.old py.old px.correction py.correction"


def assert_same_correction(pair, twiss="twiss;"):
    pair.assert_same_columns(KICKS, table="corr", rel=1e-7)
    pair.assert_same_columns("x.old y.old x y", table="mon", rel=1e-7)
    pair.run(twiss).assert_same_columns("x px y py hkick vkick", rel=1e-7)


@pytest.mark.parametrize(
    "deck",
    [
        "correct;",
        "correct, plane=y, ncorr=3;",
        "correct, error=1e-4;",
        "correct, mode=lsq;",
        "correct, mode=svd, plane=y;",
        "correct, mode=lsq, cond=1, sngval=4, sngcut=5;",
        "correct, mode=svd, cond=1, sngval=100, sngcut=100;",
        "correct, cond=1, sngcut=8;",
        "correct, ncorr=4, monerror=1, monscale=1, units=0.5;",
        "usemonitor, status=off, range=m2/m4; coption, seed=3; correct, ncorr=3, monon=0.7;",
        "usekick, status=off, class=hkicker; usekick, pattern=h[246]; correct, mode=lsq;",
        "correct, ncorr=2; twiss; correct, ncorr=2;",
        "correct, ncorr=2; correct, plane=y; correct, ncorr=1, corzero=1;",
        "h3, kick=1e-4; twiss, table=bump; h3, kick=0; twiss; correct, target=bump, ncorr=5;",
        "twiss, table=seen; kf=0.53; twiss, table=theory; correct, orbit=seen, model=theory;",
        "twiss, centre; correct, plane=y, ncorr=3;",
    ],
)
def test_a_ring_is_corrected_as_in_madx(pair, deck):
    assert_same_correction(pair.run(MISALIGNED + deck))


@pytest.mark.parametrize("mode", ["micado", "svd"])
def test_a_line_is_corrected_as_in_madx(pair, mode):
    twiss = "twiss, betx=9, bety=3, y=1e-3;"
    pair.run(f"{MISALIGNED} {twiss} usekick, status=off, range=v7;")
    pair.run(f"correct, flag=line, plane=y, mode={mode}, ncorr=4;")
    assert_same_correction(pair, twiss)


def test_a_backward_beam_is_corrected_as_in_madx(pair):
    deck = MISALIGNED.replace("pc=3;", "pc=3, bv=-1; kf=-kf; kd=-kd;")
    assert_same_correction(pair.run(deck + "correct, ncorr=3; twiss; correct, ncorr=2;"))


def test_a_measured_orbit_may_lack_monitors(pair):
    pair.run(f"""{MISALIGNED} select, flag=twiss, class=monitor, range=m1/m5, column=name, x, y;
        write, table=twiss, file="bpm.tfs"; readtable, file="bpm.tfs", table=bpm;
        correct, extern, orbit=bpm, model=twiss, ncorr=3;""")
    assert_same_correction(pair)


def test_kicks_are_written_and_set_again(pair):
    pair.run(f"""{MISALIGNED} correct, ncorr=4, clist="kicks.tfs", mlist="orbit.tfs";
        readtable, file="kicks.tfs", table=kicks; use, sequence=ring; setcorr, table=kicks;
        twiss;""")
    assert pair.ours.column("x").any()
    pair.assert_same_columns("x px", rel=1e-7)


def test_the_logs_hold_the_numbers_of_madx(pair):
    pair.run(f"{MISALIGNED} correct, ncorr=2, resout=7; twiss; correct, twissum=3;")
    for name in ("corr.out", "stren.out", "twiss.summ"):
        ours, theirs = (folder / name for folder in (pair.our_folder, pair.their_folder))
        pair.madx.quit()
        assert ours.read_text().split() == theirs.read_text().split()


def test_two_beams_are_corrected_together_as_in_madx(pair):
    own = "".join(
        f"""h.{b}: hkicker; g.{b}: hkicker; m.{b}: monitor; n.{b}: monitor;
        f.{b}: quadrupole, l=0.5, k1={k}; d.{b}: quadrupole, l=0.5, k1={-1.05 * k};
        half.{b}: line=(gap, d.{b}, gap, f.{b});
        {b}: line=(h.{b}, m.{b}, half.{b}, both, seen, half.{b}, stray, g.{b}, n.{b}, half.{b});
        beam, sequence={b}, bv={bv}; use, sequence={b};
        select, flag=error, class=stray; efcomp, dkn={{{k * 1e-3}}}; twiss, table=t{b};"""
        for b, k, bv in (("b1", 0.5, 1), ("b2", -0.55, -1))
    )
    pair.run(f"""gap: drift, l=3; both: hkicker; seen: monitor; stray: multipole; {own}
        correct, tworing, beam1tab=tb1, beam2tab=tb2, ncorr=3, error=1e-9;""")
    for table in ("corr1", "corr2"):
        pair.assert_same_columns(KICKS, table=table)
    pair.assert_same_columns("x.old x", table="mon")
    for beam in ("b1", "b2"):
        pair.run(f"twiss, sequence={beam};").assert_same_columns("x px")


@pytest.mark.parametrize("vector", ["5e-4, 1, 1", "1, 3e-4, 0.5", "2e-4, 2e-4, 1"])
@pytest.mark.parametrize("beam", ["", "beam, bv=-1; kf=-kf; kd=-kd; use, sequence=ring;"])
def test_the_threader_steers_as_in_madx(pair, vector, beam):
    deck = MISALIGNED.replace("eoption", f"{beam} eoption")
    before = pair.run(deck).ours.column("px") + pair.ours.column("py")
    pair.run(f"option, threader; threader, vector={{{vector}}}; twiss; option, -threader; twiss;")
    pair.assert_same_columns("x px y py", rel=1e-6)
    assert not np.allclose(pair.ours.column("px") + pair.ours.column("py"), before)


def test_the_threader_leaves_a_kept_orbit_alone(run):
    done = run(f"{STEERED} h2, kick=5e-4; twiss, keeporbit;")
    kept = done.column("x")
    done.more("option, threader; threader, vector={1e-5, 1, 1}; twiss, useorbit;")
    np.testing.assert_allclose(done.column("x"), kept, atol=1e-12)
    assert not np.allclose(done.more("twiss;").column("x"), kept, atol=1e-5)


def test_micado_finds_a_single_wrong_kick(run):
    done = run(f"{STEERED} h4, kick=1e-6; twiss; correct, ncorr=1, error=0; twiss;")
    assert "1 of 9 correctors, 15 monitors" in done.printed
    assert "-0.001000 mrad in h4" in done.printed
    assert np.abs(done.column("x")).max() < 1e-10


def test_an_orbit_that_is_small_enough_is_left_alone(run):
    assert "0 of 9 correctors" in run(f"{MISALIGNED} correct, error=1;").printed


def test_the_orbit_and_the_aperture_are_drawn(tmp_path):
    deck = Path(__file__).parent.parent / "examples" / "errors.madx"
    command = [sys.executable, "-m", "madmatch", deck, "--plot", "run.svg"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "Orbit correction by micado" in (tmp_path / "run-orbit-y.svg").read_text()
    assert "the least n1 is 7." in (tmp_path / "run-n1.svg").read_text()
    assert "Match 1" in (tmp_path / "run.svg").read_text()


def test_a_macro_matches_the_tunes_after_correction(run):
    done = run(f"""{MISALIGNED}
        both: macro = {{ correct, error=1, corzero=1; twiss; correct, mode=svd; twiss; }};
        match, use_macro; vary, name=kf, step=1e-7; vary, name=kd, step=1e-7; use_macro, name=both;
        constraint, expr=table(summ, q1)=1.72; constraint, expr=table(summ, q2)=1.41;
        lmdif, tolerance=1e-16; endmatch; exec, both; tune = table(summ, q1);""")
    assert done["tune"] == pytest.approx(1.72, abs=1e-7)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("usemonitor, status=off; correct;", "no monitor in 'ring' gives a reading of x"),
        ("usekick, status=off; correct, plane=y;", "no corrector in 'ring' can steer in y"),
        ("correct, corrlim=1e-3;", "above corrlim"),
        ("correct, flag=line, plane=y;", "no monitor sees 'v7'"),
    ],
)
def test_a_doubtful_correction_warns(run, deck, message):
    assert message in run(MISALIGNED + deck).warnings


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("kf=5; twiss; correct;", "no orbit to correct"),
        ("usemonitor, status=off, range=m1/m6; correct, mode=lsq;", "the response is singular"),
        ("correct, mode=mikado;", "mode must be micado, lsq or svd"),
        ("correct, orbit=summ;", "has no column 'name'"),
        ("correct, tworing;", "needs beam1tab"),
        ("readcorr, table=summ;", "has no column 'name'"),
    ],
)
def test_a_correction_that_cannot_work_says_why(run, deck, message):
    with pytest.raises(DeckError, match=message):
        run(MISALIGNED + deck)


def test_external_monitors_of_one_name_are_taken_in_order(run):
    deck = """beam; f: multipole, knl={0, 0.3}; d: multipole, knl={0, -0.27}; gap: drift, l=2;
    k: kicker; bpm: monitor; fault: tkicker, hkick=1e-4;
    ring: line=(fault, 7*(f, k, bpm, gap, d, gap)); use, sequence=ring;
    twiss; correct, mode=svd %s; twiss;"""
    plain, external = run(deck % ""), run(deck % ", extern")
    assert external.column("x") == pytest.approx(plain.column("x"))
    assert "confuses monitors" in external.warnings and "confuses" not in plain.warnings
