"""Tracking, against MAD-X, the optics and the laws of motion."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import STEERED
from scipy.special import wofz

import madmatch
from madmatch.errors import DeckError
from madmatch.modules.track import recording
from madmatch.physics.elements.faddeeva import faddeeva
from madmatch.physics.maps import SYMPLECTIC_FORM
from madmatch.physics.tracking import engine
from madmatch.physics.tracking.batch import interpret
from madmatch.tables import tfs

COORDINATES = "x px y py t pt"
ROWS = f"number turn {COORDINATES} s e"
TWO = "start, x=2e-3, px=3e-4, y=-1e-3, py=5e-4, t=0.03, pt=4e-3; start, x=-5e-3, y=4e-3, t=-0.1, pt=-0.01;"
THIN = (
    STEERED.replace("c0, c1, c2, c3,", "c0, c1, c2, c3, middle,").replace("c7);", "c7, cavity);")
    .replace("ring: line", "middle: multipole, knl:={0, 0, 0, cubic}, ksl:={0, skew};"
             "cavity: rfcavity, volt:=volts, harmon=4, lag:=0.5 + phase; ring: line")
    + """select, flag=makethin, class=quadrupole, slice=2; makethin, sequence=ring;
    use, sequence=ring; beam, ex=2e-6, ey=1e-6, sige=4e-4, sigt=0.8; h1, kick=1e-4;"""
)  # fmt: skip
SYMPLECTIC = [
    "drift, l=1",
    "quadrupole, l=1, k1=-0.3, k1s=0.2, tilt=0.2, ktap=0.1",
    "sbend, l=1, angle=0.1, k0=0.09, k1=0.2, e1=0.1, fint=0.5, fintx=0.2, hgap=0.05, tilt=0.3",
    "rbend, l=1, angle=0.1, kill_ent_fringe",
    "multipole, knl={0, 0.1, 2, 30, 400, 0, 1e5}, ksl={0, 0.2, 3}",
    "multipole, knl={0.02, 0.1}, ksl={0.01}, angle=0.015, lrad=1, tilt=0.3",
    "kicker, l=1, hkick=1e-3, vkick=2e-3, tilt=0.3",
    "hkicker, sinkick=1, sinpeak=1e-3, sintune=0.1, sinphase=0.2",
    "rfcavity, l=1, volt=5, harmon=20, lag=0.1, fringe=1",
    "solenoid, l=1, ks=0.3",
    "solenoid, ks=0.3, ksi=0.2",
    "dipedge, h=0.1, e1=0.2, fint=0.5, hgap=0.03, tilt=0.1",
    "srotation, angle=0.2",
    "xrotation, angle=1e-3",
    "yrotation, angle=1e-3",
    "translation, dx=1e-3, dy=2e-3, ds=0.1",
    "crabcavity, volt=2, freq=100, lagf=0.1, rv2=5, rv3=10, rv4=20, tilt=0.3",
    "rfmultipole, freq=100, volt=2, lag=0.1, knl={1e-3, 0.1, 2}, pnl={0.1, 0.2}, ksl={1e-3}, psl={0.3}, tilt=0.2",
    "hacdipole, volt=0.1, freq=0.2, lag=0.1, ramp2=4, ramp3=10, ramp4=20",
    "vacdipole, volt=0.1, freq=0.2, ramp3=1, ramp4=5",
    "nllens, knll=1e-5, cnll=0.01",
    "wire, current={100, 50}, xma={0.01, -0.02}, yma={0, 0.01}, l_int={1, 2}, l_phy={1, 1}",
    "beambeam, sigx=1e-3, sigy=1e-3, npart=1e11, xma=1e-4",
    "beambeam, sigx=2e-3, sigy=3e-3, npart=1e11, bbdir=1",
    "beambeam, sigx=2e-3, sigy=2e-3, npart=1e11, bbshape=2, width=0.5",
    "beambeam, sigx=2e-3, sigy=2e-3, npart=1e11, bbshape=3, width=0.5",
]
OTHERS = [
    "matrix, l=1, rm11=1.1, rm26=0.1, kick1=1e-3, tm111=2",
    "elseparator, ex_l=1, ey_l=2, tilt=0.2",
    "multipole, knl={0.02, 0.1}, ktap=0.1, lrad=1",
    "sbend, l=1, angle=0.1, k2=2",
    "collimator, l=1, current={100}, xma={0.01}, l_int={1}, l_phy={1}",
    "twcavity, l=1, volt=1, freq=100",
    "monitor, l=1",
]
SLICED = ["sextupole, l=1, k2=5, k2s=2", "octupole, l=1, k3=900", "elseparator, l=1, ex=1, ey=2"]


def alone(element, beam="particle=proton, pc=2"):
    return f"beam, {beam}; it: {element}; gap: drift, l=5; way: line=(it, gap); use, sequence=way;"


def machine(deck):
    interpreter = madmatch.Interpreter(quiet=True)
    interpreter.run(deck)
    return interpreter


@pytest.fixture(autouse=True)
def interpreted(monkeypatch, request):
    """Only the tests that ask for it wait for the compiler."""
    if "compiled" not in request.node.name:
        monkeypatch.setattr(engine.Engine, "choose", lambda *_: interpret)


def assert_same_files(pair, *names):
    pair.madx.quit()
    for name in names:
        texts = [(folder / name).read_text() for folder in (pair.our_folder, pair.their_folder)]
        ours, theirs = (tfs.parse(text, name, None) for text in texts)
        assert ours.columns == theirs.columns
        for column in ours.columns:
            np.testing.assert_allclose(ours.column(column), theirs.column(column), 1e-9, 1e-12)
        numbers = {key: value for key, value in theirs.header.items() if isinstance(value, float)}
        assert {key: ours.header[key] for key in numbers} == pytest.approx(numbers, 1e-7, 1e-9)
        ours, theirs = ([line.split() for line in t.splitlines() if line[0] == "#"] for t in texts)
        assert ours == theirs


@pytest.mark.parametrize("direction", [1, -1])
def test_each_element_moves_particles_as_in_madx(pair, direction):
    for number, element in enumerate(SYMPLECTIC + OTHERS):
        deck = alone(element, f"particle=proton, pc=2, bv={direction}")
        deck = deck.replace("it:", f"it{number}:").replace("(it,", f"(it{number},")
        for errors in (
            "",
            "efcomp, dkn={1e-3, 0.02, 0.3}, dks={2e-3, 0.01}; ealign, dx=1e-3, dphi=2e-3, dpsi=0.01;",
        ):
            if errors and (element.startswith("translation") or "ktap=0.1, lrad" in element):
                continue
            pair.run(f"{deck} select, flag=error, range=it{number}; {errors}")
            pair.run(f"track, onepass; {TWO} run, turns=2; endtrack; select, flag=error, clear;")
            ours, theirs = ([get(name) for name in COORDINATES.split()] for get in (
                lambda name: pair.ours.column(name, "tracksumm"), pair.madx.table.tracksumm.get,
            ))  # fmt: skip
            np.testing.assert_allclose(ours, theirs, 1e-10, 1e-13, err_msg=element + errors)


@settings(max_examples=60)
@given(
    st.sampled_from(SYMPLECTIC + SLICED),
    st.lists(st.floats(-3e-3, 3e-3), min_size=6, max_size=6),
)
def test_each_element_is_symplectic(element, point):
    steps = 1e-7 * np.eye(6)
    final = machine(alone(element)).track(np.vstack([point + steps, point - steps])).final
    jacobian = (final[:6] - final[6:]).T / 2e-7
    np.testing.assert_allclose(jacobian.T @ SYMPLECTIC_FORM @ jacobian, SYMPLECTIC_FORM, atol=1e-6)


@pytest.mark.parametrize("element", SLICED)
def test_a_thick_element_that_madx_refuses_is_sliced_and_agrees_with_the_optics(run, element):
    done = run(f"""{alone(element)} twiss, betx=1, bety=1, x=2e-4, y=1e-4;
        track, onepass; start, x=2e-4, y=1e-4; run; endtrack;""")
    assert "tracks a sliced copy" in done.warnings
    for name in ("px", "py"):
        assert done.column(name, "tracksumm")[-1] == pytest.approx(done.column(name)[-1], rel=2e-3)


def test_small_amplitudes_follow_the_matrix_of_the_twiss():
    ring = machine(f"{STEERED} twiss, betx=1, bety=1, rmatrix;")
    matrix = [[ring.table("twiss")[f"re{i}{j}"][-1] for j in "123456"] for i in "123456"]
    final = ring.track(1e-7 * np.vstack([np.eye(6), -np.eye(6)])).final
    np.testing.assert_allclose((final[:6] - final[6:]).T / 2e-7, matrix, atol=1e-6)


@pytest.mark.parametrize(
    ("machine", "options"),
    [
        ("", "onepass, deltap=1e-3"),
        ("volts=0.05;", "onepass, deltap=1e-3"),
        ("skew=0.01;", "deltap=1e-3"),
        ("volts=0.05;", "deltap=1e-4"),
        ("volts=0.05; phase=0.02; skew=0.01; cubic=20;", "only_average"),
        ("tr$macro(turn): macro={skew=turn*1e-3;}; v3, kick:=tr$turni*1e-5;", "onepass, update"),
    ],
)
def test_one_table_of_a_ring_is_that_of_madx(pair, machine, options):
    pair.run(f"""{THIN} {machine} track, onetable, dump, {options}; observe, place=middle;
        start, x=1e-3, y=1e-3; start, fx=1, phix=0.3, fy=2, ft=0.1, phit=0.1;
        run, turns=5, ffile=2; endtrack;""")
    pair.assert_same_columns(ROWS, table="trackone", floor=1e-11)
    assert_same_files(pair, "trackone")


def test_the_files_of_each_particle_are_those_of_madx(pair):
    pair.run(f"""{THIN} track, file=p, extension=".tfs"; start, x=1e-3; start, y=1e-3, pt=1e-3;
        observe, place=m5; observe, place=m2; run, turns=7, ffile=3; endtrack;""")
    assert_same_files(pair, *(f"p.obs000{o}.p000{p}.tfs" for o in "123" for p in "12"))


def test_turns_that_were_not_recorded_are_tracked_again_when_they_are_read(pair):
    pair.run(f"{THIN} track, onepass; start, x=1e-3; run, turns=4; endtrack; kf = 0.4;")
    pair.assert_same_columns(ROWS, table="track.obs0001.p0001")


@pytest.mark.parametrize(
    "shape",
    [
        "aperture={0.02}",
        "apertype=ellipse, aperture={0.03, 0.02}, aper_offset={0.004, -0.003}, tilt=0.5",
        "apertype=rectangle, aperture={0.03}",
        "apertype=lhcscreen, aperture={0.02, 0.025, 0.028}",
        "apertype=rectellipse, aperture={0.025, 0.02, 0.03, 0.024}",
        "apertype=racetrack, aperture={0.03, 0.02, 0.015, 0.01}",
        "apertype=octagon, aperture={0.03, 0.025, 0.3, 1.1}",
        "aperture={0.01}, aper_vx={-0.02, 0.03, 0.01, 0}, aper_vy={-0.02, -0.01, 0.03, 0}",
    ],
)
def test_apertures_lose_the_particles_that_they_do_in_madx(pair, shape):
    pair.run(f"""{alone(f"multipole, {shape}")} select, flag=error, range=it; ealign, arex=0.003;
        track, onepass, aperture, recloss; n = 0;
        while (n < 150) {{ start, x=0.07*ranf() - 0.035, y=0.07*ranf() - 0.035, px=0.003*ranf(); n = n + 1; }}
        run, turns=2, maxaper={{0.034, 0.0029, 0.1}}; endtrack;""")
    pair.assert_same_columns(ROWS, table="trackloss")
    pair.assert_same_columns(ROWS, table="tracksumm")


def test_an_overflowing_particle_is_lost_and_leaves_no_nan(run):
    done = run(f"""{THIN} cubic=1e4; track, onepass, recloss, onetable;
        start, x=1e-3; start, x=0.2; start, px=1.5; run, turns=20; endtrack;""")
    assert sorted(done.column("number", "trackloss")) == [2, 3]
    assert "3 particles, 20 turns, 2 lost" in done.printed
    for table in ("tracksumm", "trackloss", "trackone"):
        assert np.isfinite([done.column(name, table) for name in ROWS.split()]).all()


@pytest.mark.parametrize(
    "element",
    [
        "multipole, knl={0.02, 1}, angle=0.01, lrad=1",
        "kicker, l=1, hkick=0.01",
        "sbend, l=1, angle=0.05, e1=0.1, e2=0.05",
        "quadrupole, l=1, k1=2",
    ],
)
def test_a_particle_radiates_as_in_madx(pair, element):
    pair.run(alone(element, "particle=electron, energy=20, radiate"))
    pair.run(f"track, onepass, damp; {TWO} run; endtrack;")
    pair.assert_same_columns(COORDINATES, table="tracksumm", rel=1e-8)


def test_quantum_excitation_has_the_mean_and_the_variance_of_the_theory(run):
    done = run(f"""{alone("multipole, knl={0.02}, lrad=2", "particle=electron, energy=20, radiate")}
        track, onepass, damp, quantum, seed=3; n = 0; while (n < 4000) {{ start; n = n + 1; }}
        run; endtrack;""")
    pt, gamma, radius = done.column("pt", "tracksumm")[4000:], 20 / 0.51099895e-3, 2.8179403e-15
    variance = 55 / 24 / 3**0.5 * radius * 3.8615927e-13 * gamma**5 * 0.01**3 * 2
    assert pt.mean() == pytest.approx(-2 / 3 * radius * gamma**3 * 0.01**2 * 2, rel=0.05)
    assert pt.var() == pytest.approx(variance, rel=0.08)


@pytest.mark.parametrize("turns", [64, 100, 256])
def test_dynap_is_that_of_madx(pair, turns):
    pair.run(f"""{THIN} cubic=300; skew=0.01; track; start, x=3e-3, y=1e-3; start, x=5e-3, y=2e-3;
        dynap, fastune, turns={turns}; endtrack;""")
    pair.assert_same_columns(" ".join(pair.madx.table.dynap), table="dynap", rel=1e-6)
    pair.assert_same_columns("x y tunx tuny dtune", table="dynaptune", floor=1e-9)


def test_a_macro_matches_where_a_particle_ends(run):
    done = run(f"""{THIN} fly: macro = {{ track, onepass; start, x=6e-3; run, turns=5; endtrack; }};
        cubic=40; exec, fly; wanted = table(tracksumm, x, 2); cubic=1;
        match, use_macro; vary, name=cubic, step=1e-4; use_macro, name=fly;
        constraint, weight=1e3, expr=table(tracksumm, x, 2)=wanted; jacobian, tolerance=1e-22; endmatch;""")
    assert done["cubic"] == pytest.approx(40, rel=1e-5)


def test_a_long_record_goes_through_a_file(monkeypatch):
    ring, start = machine(THIN), [[1e-3, 0, 1e-3, 0, 0, 0], [0, 2, 0, 0, 0, 0]]
    in_memory = ring.track(start, 9, every=2)
    monkeypatch.setattr(recording, "_MOST_IN_MEMORY", 0)
    tracks = ring.track(start, 9, every=2)
    np.testing.assert_array_equal(tracks.history, in_memory.history)
    assert (list(tracks.turns), list(tracks.lost_turn)) == ([2, 4, 6, 8], [0, 1])
    assert np.isnan(tracks.history[:, 1]).all()
    assert tracks.lost_at[0] == "" != tracks.lost_at[1]


def test_the_compiled_engine_agrees_with_the_interpreter_on_any_cores(monkeypatch):
    import numba

    from madmatch.physics.tracking.compiled import run_compiled

    ring = machine(f"{THIN} volts=0.05; cubic=300; middle, aperture={{0.008}};")
    start = np.random.default_rng(1).normal(scale=[3e-3, 3e-4] * 3, size=(300, 6))
    results = []
    for runner, cores in ((interpret, 1), (run_compiled, 1), (run_compiled, 2)):
        monkeypatch.setattr(engine.Engine, "choose", lambda *_, runner=runner: runner)
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", cores)
        results.append(ring.track(start, 12, every=4, aperture=True))
    assert 10 < np.count_nonzero(results[0].lost_turn) < 290
    assert results[0].lost_at == results[1].lost_at
    np.testing.assert_allclose(results[0].final, results[1].final, atol=1e-12)
    np.testing.assert_allclose(results[0].history, results[1].history, atol=1e-12)
    np.testing.assert_equal(results[1], results[2])


def test_an_interrupted_compiled_run_keeps_its_turns(tmp_path):
    (tmp_path / "deck").write_text(f"""{THIN} volts=0.05; track, onepass, dump; start, x=1e-3;
        run, turns=1e4, ffile=1e4; system, "touch ready"; run, turns=1e9, ffile=1e4; endtrack;""")
    with subprocess.Popen([sys.executable, "-m", "madmatch", "deck"], cwd=tmp_path) as process:
        while not (tmp_path / "ready").exists():
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(1)
        os.kill(process.pid, signal.SIGTERM)
    table = tfs.parse((tmp_path / "track.obs0001.p0001").read_text(), "", None)
    assert process.returncode == 143
    assert 1e4 < table.column("turn")[-1] < 1e9


def test_phase_space_and_losses_are_drawn(tmp_path):
    (tmp_path / "deck").write_text(f"""{THIN} middle, aperture={{0.004}};
        track, aperture; start, x=1e-3; start, x=8e-3; run, turns=20; endtrack;
        plot, table=track, haxis=x, vaxis=px, particle=1, title="One", file="one.svg";""")
    command = [sys.executable, "-m", "madmatch", "--strict", "deck", "--plot", "run.svg"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "Losses: 1 of 2 particles" in (tmp_path / "run.svg").read_text()
    assert "2 particles, 20 turns" in (tmp_path / "run-phase-space.svg").read_text()
    assert ">One<" in (tmp_path / "one.svg").read_text()


def test_the_faddeeva_function_is_that_of_scipy():
    z = np.add.outer(np.geomspace(1e-3, 50, 30), 1j * np.append(0, np.geomspace(1e-3, 50, 30)))
    np.testing.assert_allclose(faddeeva(z), wofz(z), rtol=1e-12)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("track; start, x=1e-3; run, turns=-1;", "turns must be from 0"),
        ("track; start, x=1e-3; run, maxaper={0};", "at most six positive numbers"),
        ("track; start, t=1e3; run;", "more than one turn"),
        ("track; start, x=1e-3; run, sigma_z=0.1;", "does not support 'sigma_z'"),
        ("kf=5; track; start, fx=1; run;", "has no amplitudes"),
        ("beam, radiate; track, onepass;", "only with damping"),
        ("middle, apertype=oval; track, aperture; start; run;", "apertype 'oval' of 'middle'"),
        ("track, dump; n=0; while (n < 999) { start; n=n+1; } run, turns=2e9;", "GB, and"),
    ],
)
def test_what_cannot_be_tracked_is_refused(run, deck, message):
    with pytest.raises(DeckError, match=message):
        run(THIN + deck)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("start, x=1e-3;", "outside track … endtrack"),
        ("track; run;", "no particle to track"),
        ("track; observe, place=nowhere;", "there is no 'nowhere'"),
    ],
)
def test_a_misplaced_command_is_skipped(run, deck, message):
    assert message in run(THIN + deck).warnings
