"""`emit` and `taper`, against MAD-X and against the radiation integrals."""

import math

import numpy as np
import pytest

from madmatch.errors import DeckError

BEND = "sbend, l=2, angle=twopi/16"
KICK = "kicker, hkick=1e-3, vkick=1e-3"
MISALIGNED = """select, flag=error, class=quadrupole; select, flag=error, class=sbend;
ealign, dx:=1e-4*gauss(), dy:=1e-4*gauss(), dpsi:=1e-3*gauss(), dtheta:=1e-4*gauss();"""
MODES = ("mode1", "mode2", "mode3")
PARTITIONS, TIMES, EMITTANCES = 14, 16, 17  # rows of the table
SUMMARY = "u0 ex exn et sigt sige qs"
ELECTRON_MASS, ELECTRON_RADIUS = 0.51099895e-3, 2.8179403262e-15  # GeV, m


def ring(bend=BEND, extra="marker", slices=1):
    return f"""option, -twiss_print; kf = 0.9; kd = -0.8;
    b: {bend}; x: {extra}; d: drift, l=0.5; rf: rfcavity, volt=2, harmon=100, lag=0.45;
    qf: quadrupole, l=0.4, k1:=kf; qd: quadrupole, l=0.4, k1:=kd;
    cell: line=(qf, d, {slices}*b, d, qd, d, {slices}*b, d); ring: line=(3*cell, x, 5*cell, rf);
    beam, particle=electron, energy=2, radiate; use, sequence=ring;"""


def named_ring():
    """Each magnet has a name of its own, and the loss is a thousandth per turn."""
    kinds = ("qf", "b", "qd", "b") * 8
    members = "".join(f"m{i}: {kind}, at={1.7 * i + 0.5};" for i, kind in enumerate(kinds))
    return f"""{ring()} rf, volt=12; named: sequence, l=55; {members} rf, at=55; endsequence;
    beam, energy=4; use, sequence=named;"""


def rows(done):
    return np.array([done.column(mode, "emit") for mode in MODES]).T


def their_rows(pair):
    return np.array([pair.madx.table.emit[mode] for mode in MODES]).T


def tapers(done):
    done.more("".join(f"tap{i} = m{i}->ktap;" for i in range(32)))
    return np.array([done[f"tap{i}"] for i in range(32)])


@pytest.mark.parametrize(
    "deck",
    [
        ring() + "emit;",
        ring(extra="multipole, ksl={0, 0.08}") + "emit;",
        ring(f"{BEND}, k1=-0.02, e1=0.1, e2=0.2", "multipole, ksl={0, 0.02}") + "emit;",
        ring(f"{BEND}, k0=twopi/32*1.001", KICK) + "emit;",
        ring("rbend, l=2, angle=twopi/16", KICK) + "emit;",
        ring(extra="multipole, lrad=0.2, ksl={0.01}") + "emit;",
        ring(extra="sbend, l=0.3, angle=-0.03, k1=0.1") + "emit;",
        ring() + MISALIGNED + "emit;",
        ring(extra=KICK).replace("rfcavity", "rfcavity, l=0.5") + "emit, deltap=1e-3;",
        ring(extra=KICK) + "twiss, exact; emit;",
        ring() + "beam, particle=heavy, mass=0.2, charge=1e6, energy=1; emit;",
        named_ring() + "taper; emit;",
    ],
    ids="plain coupled combined k0 rbend thin reverse misaligned deltap exact slow tapered".split(),
)
def test_the_tables_and_the_beam_are_those_of_madx(pair, deck):
    pair.run(deck)
    theirs = their_rows(pair)
    peaks = np.abs(theirs).max(axis=1, keepdims=True)
    np.testing.assert_allclose(rows(pair.ours) / peaks, theirs / peaks, rtol=0, atol=3e-7)
    pair.assert_same_columns("parameter type unit", table="emit")
    pair.assert_same_columns(SUMMARY, rel=3e-7, floor=0, table="emitsumm")
    pair.assert_same_columns("ey eyn", rel=3e-7, floor=1e-24, table="emitsumm")
    reading = "".join(f"got_{name} = 1e9 * beam->{name};" for name in SUMMARY.split())
    pair.assert_same_variables(reading + "got = table(emit, emittance, mode3);", rel=3e-7)


def test_without_an_equilibrium_there_are_only_the_optics(pair):
    pair.run(ring())
    for change, reason in (
        ("emit, tol=0.5;", "longitudinal motion is unstable"),
        ("beam, -radiate; emit;", "the beam does not radiate"),
        ("beam, radiate; rf, lag=0; emit;", "longitudinal motion is unstable"),
        ("rf, volt=0; emit;", "no cavity has a voltage"),
    ):
        pair.assert_same_variables(change + "got_ex = beam->ex; got_qs = beam->qs;")
        assert reason in pair.ours.warnings
        ours, theirs = rows(pair.ours), their_rows(pair)
        np.testing.assert_allclose(ours[0], theirs[0], atol=1e-12)
        # The rest has no meaning without synchrotron motion.
        transverse = [2, 3, 5, 6, 8, 9, 11, 12]
        np.testing.assert_allclose(ours[transverse, :2], theirs[transverse, :2], atol=1e-9)
        pair.assert_same_columns(SUMMARY, table="emitsumm")


def test_a_sliced_ring_follows_the_radiation_integrals(run):
    deck = ring("sbend, l=0.25, angle=twopi/128, k1=-0.01", slices=8)
    done = run(deck + "rf, volt=0.003; beam, energy=0.3; emit;")
    done.more("beam, -radiate; rf, volt=0; twiss, chrom;")
    i2, i3, i4, i5 = (done.column(f"synch_{n}", "summ")[0] for n in (2, 3, 4, 5))
    gamma = 0.3 / ELECTRON_MASS
    quantum = 55 / (32 * math.sqrt(3)) * 3.8615926796e-13 * gamma**2
    loss = 2 / 3 * ELECTRON_RADIUS * gamma**3 * i2 * 0.3
    # The integrals leave out the coupling by the cavity, and emit has two points in each slice.
    assert done.column("u0", "emitsumm")[0] == pytest.approx(loss, rel=1e-5)
    assert rows(done)[PARTITIONS] == pytest.approx([1 - i4 / i2, 1, 2 + i4 / i2], rel=2e-3)
    assert rows(done)[TIMES, 1] == pytest.approx(2 * 0.3 / loss * 54.4 / 299792458, rel=1e-5)
    assert rows(done)[EMITTANCES, 0] == pytest.approx(quantum * i5 / (i2 - i4), rel=2e-3)
    spread = math.sqrt(quantum * i3 / (2 * i2 + i4))
    assert done.column("sige", "emitsumm")[0] == pytest.approx(spread, rel=2e-3)


@pytest.mark.parametrize(
    "deck",
    [
        ring(extra="vkicker, l=0.01, kick=1e-3") + "rf, lag=0.48;",
        ring(extra="solenoid, l=0.5, ks=0.3"),
        ring(extra="quadrupole, l=0.3, k1s=0.1"),
        ring() + "kf = -kf; kd = -kd; rf, lag=0.05; beam, bv=-1; use, sequence=ring;",
        ring() + "select, flag=error, class=sbend; efcomp, dkn={0, 2e-3};",
    ],
    ids=["kicker", "solenoid", "skew", "backward", "errors"],
)
def test_the_partitions_add_up_to_four_where_madx_is_at_fault(run, deck):
    done = run(deck + "emit;")
    assert rows(done)[PARTITIONS].sum() == pytest.approx(4, abs=2e-4)
    assert "madmatch's do" in done.warnings


@pytest.mark.parametrize(
    ("extra", "twin"),
    [
        ("vkicker, l=0.1", "drift, l=0.1"),
        ("sbend, l=0.3, angle=0.03, k1=0.1, tilt=pi", "sbend, l=0.3, angle=-0.03, k1=0.1"),
        ("multipole, lrad=1e-3, knl={1e-3, 0.04}", "sbend, l=1e-3, angle=1e-3, k1=40"),
    ],
)
def test_equal_magnets_damp_equally_though_not_in_madx(pair, extra, twin, run):
    pair.run(ring(extra=extra) + "emit;")
    expected = rows(run(ring(extra=twin) + "emit;"))[EMITTANCES, 0]
    assert rows(pair.ours)[EMITTANCES, 0] == pytest.approx(expected, rel=1e-3)
    assert their_rows(pair)[EMITTANCES, 0] != pytest.approx(expected, rel=1e-2)
    assert "MAD-X's emit" in pair.ours.warnings


def test_the_fault_that_is_kept_in_an_rbend_is_pointed_out(run):
    assert (
        "'b[1]' is damped like an sbend"
        in run(ring("rbend, l=2, angle=twopi/16") + "emit;").warnings
    )


def test_a_growing_mode_has_a_negative_emittance(pair):
    pair.run(ring(f"{BEND}, k1=-0.09") + "kd = -0.2; emit;")
    pair.assert_same_columns(SUMMARY, rel=3e-7, floor=0, table="emitsumm")
    assert "mode 3 grows" in pair.ours.warnings


def test_an_unstable_ring_leaves_no_tables(run):
    done = run(ring() + "emit; show, beam; kf = 3; emit;")
    assert "damping partition" in done.printed
    assert "pdamp      = {0.5947" in done.printed
    assert "emit failed" in done.warnings
    assert "emit" not in done.interpreter.state.tables


def test_an_emittance_is_matched_in_a_macro(run):
    done = run(f"""{ring()} match, use_macro; vary, name=kf; m: macro = {{ emit; }};
        constraint, expr = 1e6 * beam->ex = 1.5; lmdif, tolerance=1e-16; endmatch;
        emit; ex = beam->ex;""")
    assert done["ex"] == pytest.approx(1.5e-6, rel=1e-7)


def test_a_point_without_synchrotron_motion_is_invalid_in_a_match(run):
    done = run(f"""{ring()} emit; rf, lag=0; match, use_macro; vary, name=kf;
        m: macro = {{ emit; }}; constraint, expr = beam->ex < 1; lmdif; endmatch;""")
    assert "longitudinal motion is unstable" in done.warnings + done.printed


def test_the_tapers_are_those_of_madx(pair):
    pair.run(named_ring())
    for deck in (
        "taper;",
        "taper, iterate=0;",
        "taper, iterate=1;",
        "taper, iterate=-20;",
        "taper, reset;",
        "twiss, tapering, deltap=1e-3, tolerance=1e-3;",
        "twiss, tapering, betx=1, bety=1, pt=1e-3;",
        "coguess, pt=1e-3; taper, stepsize=2e-4;",
        "rf, volt=0; taper;",
        "beam, particle=proton, energy=1.2, -radiate; taper;",
    ):
        pair.run(deck + "twiss;")
        theirs = [pair.madx.eval(f"m{i}->ktap") for i in range(32)]
        np.testing.assert_allclose(tapers(pair.ours), theirs, rtol=0, atol=1e-12, err_msg=deck)
        pair.assert_same_columns("x pt betx")


def test_a_taper_takes_the_sawtooth_out_of_the_orbit_and_its_file_restores_it(run):
    done = run(named_ring() + "twiss;")
    sawtooth = np.abs(done.column("x")).max()
    found = tapers(done.more("taper, file; twiss;"))
    assert np.abs(done.column("x")).max() < 1e-5 * sawtooth
    assert not tapers(done.more("taper, reset;")).any()
    assert tapers(done.more('call, file="taper.madx";')).tolist() == found.tolist()


def test_fine_steps_are_the_nearest_multiples(run):
    ideal = tapers(run(named_ring() + "rf, volt=0; taper;"))
    done = run(named_ring() + "taper, stepsize=1e-5;")
    np.testing.assert_allclose(tapers(done), ideal, rtol=0, atol=0.501e-5)
    assert "MAD-X overshoots" in done.warnings


def test_a_magnet_in_several_places_gets_its_last_taper(pair):
    pair.assert_same_variables(ring() + "taper; got = b->ktap;", rel=1e-9)
    assert "the taper of its last place" in pair.ours.warnings


def test_a_match_tapers_at_each_point(pair):
    done = pair.ours.more(f"""{named_ring()} match, tapering; vary, name=kf; global, q1=2.3;
        jacobian, tolerance=1e-20; endmatch;""")
    pair.ask_madx(f"{named_ring()} kf = {done['kf']!r}; twiss, tapering;")
    assert pair.madx.table.summ.q1[0] == pytest.approx(2.3, abs=1e-9)


@pytest.mark.parametrize(
    "deck",
    [
        "emit, deltap=-1;",
        "emit, deltap=1e999;",
        "taper, stepsize=1e999;",
        "beam, energy=1000; taper;",
        "x, volt=1, freq=400; emit;",
    ],
)
def test_what_cannot_be_computed_is_a_located_error(run, deck):
    with pytest.raises(DeckError) as caught:
        run(ring(extra="crabcavity") + deck)
    assert caught.value.position is not None
