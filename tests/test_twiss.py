"""The optics of whole machines, against MAD-X and against closed forms."""

import math

import numpy as np
import pytest
import tfs
from lattices import CHANNEL, CHROMATIC, OPTICS, RING, SUMMARY

from madmatch.errors import DeckError
from madmatch.physics.optics.observation import SIGMA_MATRIX

ORBIT = "hkick = 4e-4; vkick = -3e-4;"
RINGS = {
    "plain": "twiss;",
    "coupled": "twist = 0.012; twiss;",
    "orbit": f"{ORBIT} twiss;",
    "centres": f"{ORBIT} twiss, centre;",
    "deltap": "twiss, deltap=-0.002;",
    "pt": "twiss, pt=0.001;",
    "backwards": f"{ORBIT} beam, bv=-1; kf = -kf; kd = -kd; use, sequence=ring; twiss;",
    "direction is fixed at use": "beam, bv=-1; twiss;",
    "ultrarelativistic": f"{ORBIT} beam, particle=electron, energy=50; twiss;",
    "cavities": f"{ORBIT} volts = 0.02; phase = 0.03; twiss;",
    "cavities off momentum": "volts = 0.02; twiss, deltap=0.0005;",
    "range": "twiss, range=foc[1]/dip[2];",
    "used range": "use, sequence=ring, range=steer/cav1; twiss;",
    "guess": f"{ORBIT} coguess, x=1e-3, tolerance=1e-9; twiss;",
}


@pytest.mark.parametrize("case", RINGS)
def test_periodic_optics(pair, case):
    pair.run(RING + RINGS[case])
    # MAD-X stops its search for the closed orbit early.
    pair.assert_same_columns(f"name {OPTICS}", rel=1e-7, floor=1e-11)
    pair.assert_same_columns(SUMMARY, rel=1e-7, floor=1e-11, table="summ")


@pytest.mark.parametrize("setting", ["", ORBIT, f"{ORBIT} twist = 0.012;"])
def test_chromatic_functions_and_radiation_integrals(pair, setting):
    pair.run(f"{RING} {setting} dip, k1=0.004; twiss, chrom;")
    pair.assert_same_columns(CHROMATIC, rel=1e-7)
    pair.assert_same_columns(
        "synch_1 synch_2 synch_3 synch_4 synch_5 synch_6 synch_8", rel=1e-7, table="summ"
    )
    pair.assert_same_columns("dq1 dq2", rel=1e-6, table="summ")


def test_a_closed_orbit_off_momentum(pair):
    pair.run(f"{RING} {ORBIT} twiss, deltap=-0.002;")
    pair.assert_same_columns("betx mux bety muy dx dy x px y py r11 r12", rel=1e-7, floor=1e-11)


def test_time_does_not_slip_in_a_matrix(pair):
    pair.run(RING + """
        box: matrix, l=0.2, rm12=0.2, rm34=0.2;
        seqedit, sequence=ring; replace, element=steer, by=box; endedit; use, sequence=ring;
    """)  # fmt: skip
    for volts in (0, 0.02):
        pair.run(f"volts = {volts}; twiss, deltap=0.0005;")
        pair.assert_same_columns(OPTICS, rel=1e-7, floor=1e-11)


def test_ripken_functions_matrices_and_beam_sizes(pair):
    pair.run(f"{RING} twist = 0.02; twiss, ripken, rmatrix;")
    pair.assert_same_columns(
        "beta11 beta12 beta21 beta22 alfa11 alfa12 alfa21 alfa22 gama11 gama21"
    )
    pair.assert_same_columns(
        "re11 re12 re13 re16 re34 re42 re51 re56 sig11 sig12 sig13 sig33 sig15", floor=1e-15
    )


@pytest.mark.parametrize(
    "twiss",
    ["volts = 0.02; twiss;", "volts = 0.02; twiss, x=1e-3, centre;", "twiss, r11=0.1, alfy=0.2;"],
)
def test_the_beam_matrix_of_a_ring_is_that_of_its_modes(pair, twiss):
    pair.run(f"{RING} beam, et=7e-3; twist = 0.01; {twiss}")
    pair.assert_same_columns(" ".join(SIGMA_MATRIX), rel=1e-8, floor=1e-18)


def test_kept_orbits_and_named_tables(pair):
    pair.assert_same_variables(RING + ORBIT + """
        twiss, keeporbit=first, table=ring1; hkick = -2e-4; twiss, keeporbit; hkick = 0;
        twiss, useorbit=first, betx=5, bety=5; got.named = table(twiss, probe, x);
        twiss, useorbit, betx=5, bety=5, px=1e-5; got.default = table(twiss, probe, x);
        twiss, betx=5, bety=5; got.unused = table(twiss, probe, x);
        twiss, useorbit=first, table=ring2; got.closed = table(ring2, probe, y);
        got.earlier = table(ring1, probe, x); got.left = table(twiss, probe, betx);
        twiss, useorbit=first, range=probe/#e, betx=5, bety=5; got.range = table(twiss, probe, x);
        twiss, keeporbit=part, range=probe/#e, betx=5, bety=5, x=1e-3;
        twiss, useorbit=part, betx=5, bety=5; got.open = table(twiss, probe, x);
    """, rel=1e-7)  # fmt: skip


def test_a_kept_orbit_starts_the_search_for_the_closed_one(pair):
    pair.assert_same_variables(RING + """
        twiss, pt=1e-3, keeporbit; twiss, useorbit; got.used = table(twiss, probe, x);
        coguess, pt=2e-3; twiss, useorbit; got.both = table(twiss, probe, x); coguess, clear;
        match, useorbit=default; vary, name=idle; constraint, range=probe, x=0; lmdif, calls=1; endmatch;
        got.matched = tar;
    """, rel=1e-7)  # fmt: skip


def test_columns_that_were_not_asked_for_are_zero(pair):
    pair.run(f"{RING} twiss;")
    pair.assert_same_columns("re11 beta11 wx ddx energy")


def test_initial_values(pair):
    pair.run(CHANNEL + "twiss, beta0=inlet, alfx=0.2, mux=0.4, r11=0.05, r12=0.3, r21=0.01, r22=-0.04, "
             "x=1e-3, wx=2, phix=0.2, dmux=0.1, ddx=0.5, chrom;")  # fmt: skip
    pair.assert_same_columns(f"{OPTICS} {CHROMATIC}")
    pair.assert_same_columns("q1 q2 alfa betxmax xcomax", table="summ")


def test_given_values_replace_the_periodic_ones(pair):
    for given in ("mux=2, dx=1", "x=1e-3", "alfy=0.2"):
        pair.run(f"{RING} twiss, {given};")
        pair.assert_same_columns(OPTICS)
        pair.assert_same_columns("q1 q2" if "dx" in given else "q1 q2 dq1 dq2", table="summ")


def test_a_range_may_go_past_the_end_of_a_ring(pair):
    pair.run(RING + "twiss, range=cav2/steer, betx=5, bety=5;")
    pair.assert_same_columns(f"name {OPTICS}")


def test_a_scan_of_momenta(pair):
    pair.run(RING + "twiss, deltap=-0.002:0.004:0.002;")
    pair.assert_same_columns("deltap q1 q2 dq1 dq2 alfa", rel=1e-7, table="summ")
    pair.assert_same_columns("x betx", rel=1e-7)


def test_modes_may_change_planes(pair):
    pair.run("""
        beam; gap: drift, l=1.5; lens: quadrupole, l=0.5, k1=0.4; quarter: srotation, angle=pi/2;
        path: line=(gap, lens, quarter, gap, lens, gap, quarter, gap); use, sequence=path;
        twiss, betx=2, bety=5;
    """)
    pair.assert_same_columns("betx bety alfx alfy mux muy")
    pair.assert_same_columns("nflips", table="summ")


def test_savebeta_carries_the_optics_to_another_twiss(pair):
    pair.assert_same_variables(RING + ORBIT + """
        savebeta, label=kept, place=probe, sequence=ring; twiss, chrom;
        got.beta = kept->betx; got.x = kept->x; got.w = kept->wx;
        twiss, beta0=kept, range=probe/#e;
        got.end = table(twiss, ring$end, bety); got.phase = table(summ, q1);
    """, rel=1e-7)  # fmt: skip


def test_a_thin_fodo_cell_has_its_closed_form(run):
    length, focal = 4.0, 5.0
    deck = run(f"""
        beam, energy=1000; gap: drift, l={length};
        half: multipole, knl={{0, 0.5/{focal}}}; other: multipole, knl={{0, -1/{focal}}};
        cell: line=(half, gap, other, gap, half); use, sequence=cell; twiss;
    """)
    mu = 2 * math.asin(length / (2 * focal))
    assert deck.column("q1", "summ")[0] == pytest.approx(mu / math.tau, rel=1e-13)
    assert deck.column("betx")[0] == pytest.approx(
        2 * length * (1 + math.sin(mu / 2)) / math.sin(mu)
    )
    assert deck.column("dq1", "summ")[0] == pytest.approx(-math.tan(mu / 2) / math.pi, rel=1e-10)


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("kd = -0.02;", "the vertical plane is unstable"),
        ("kf = 2;", "the horizontal plane is unstable"),
    ],
)
def test_unstable_optics_name_the_plane_and_leave_no_table(run, setting, reason):
    deck = run(f"{RING} twiss; {setting} twiss;")
    assert reason in deck.warnings
    assert not deck.interpreter.state.tables


def test_a_changed_knob_gives_what_a_fresh_run_gives(run):
    change = "kf = 0.31; hkick = 1e-4; sxd->k2 = -0.2; dip, k1=0.002; twiss;"
    stepped, fresh = run(f"{RING} twiss; {change}"), run(RING + change)
    for name in OPTICS.split():
        np.testing.assert_array_equal(stepped.column(name), fresh.column(name))


def test_a_table_keeps_the_strengths_of_its_own_time(run):
    deck = run(RING + "twiss; kf = 0.1; strength = table(twiss, foc, k1l);")
    assert deck["strength"] == pytest.approx(0.316 * 0.8)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("volts = 0.02; phase = 0.5; twiss; size = table(twiss, probe, sig11);", "'sig11'"),
        ("twiss, betx=4, bety=4, sig11=1e-6;", "does not support 'sig11'"),
        ("touschek; x = table(touschek, probe, s);", "would come from 'touschek'"),
        ("sxfread;", "numbers would be wrong"),
    ],
)
def test_what_would_give_wrong_numbers_is_an_error(run, deck, message):
    with pytest.raises(DeckError, match=message):
        run(RING + deck)


def test_npart_stays_when_a_later_beam_changes_the_energy(pair):
    pair.assert_same_variables(
        f"{RING} beam, npart=4e10; twiss; beam, pc=0.9; use, sequence=ring; twiss;"
        "got.npart = beam->npart; got.current = beam->bcurrent;"
    )


@pytest.mark.parametrize(
    "lenses",
    [
        "a: quadrupole, l=1, k1:=0.1*ranf(); b: quadrupole, l=1, k1:=0.1*ranf();",
        "a: quadrupole, l=1, k1:=0.1*ranf(); b: a;",
        "k := 0.1*ranf(); a: quadrupole, l=1, k1:=k; b: quadrupole, l=1, k1:=k;",
    ],
)
def test_each_place_of_a_random_formula_gets_its_own_draw(run, lenses):
    done = run(f"{lenses} way: line=(a, b, a); beam; use, sequence=way; twiss, betx=1, bety=1;")
    assert len(set(done.column("k1l")[1:4])) == 3
    assert "not in MAD-X's order" in done.warnings


def test_the_default_table_has_the_columns_and_the_header_of_madx(pair):
    pair.run(f'{RING} {ORBIT} twiss, ripken, file="t.tfs";')
    ours, theirs = (tfs.read(folder / "t.tfs") for folder in (pair.our_folder, pair.their_folder))
    assert (list(ours), list(ours.headers)) == (list(theirs), list(theirs.headers))
    pair.assert_same_columns(" ".join(pair.madx.table.twiss), rel=1e-7)


def test_a_table_keeps_the_attributes_of_its_moment(pair):
    pair.assert_same_variables(
        f"""{RING} a = 0.03; foc, aperture:={{a}}, kmax=1, comments="old"; def->mech_sep = 1;
        use, sequence=ring; select, flag=twiss, column=name, aper_1, kmax, mech_sep; twiss;
        a = 0.05; foc->kmax = 2; foc->kmax = 3; def->mech_sep = 2; foc, comments="new";
        got1 = table(twiss, foc, aper_1); got2 = table(twiss, foc, kmax);
        got3 = table(twiss, def, mech_sep);"""
    )
    assert "new" not in pair.ours.column("comments")


@pytest.mark.parametrize("deltap", [0, 0.01])
def test_a_cavity_gets_the_frequency_of_its_harmonic_number(pair, deltap):
    pair.assert_same_variables(
        f"""{RING} twiss, deltap={deltap}; got1 = cav1->freq; heir: cav2; got2 = heir->freq;
        cav1, harmon=0; twiss; got3 = table(twiss, cav1, freq);"""
    )


@pytest.mark.parametrize("angle", ["pi", "pi/2", "-1.4"])
def test_phases_and_coupling_after_a_large_roll(pair, angle):
    pair.run(f"""beam; o: drift, l=2; f: srotation, angle={angle}; sk: quadrupole, l=1, k1s=0.1;
        way: line=(o, f, o, sk, o); use, period=way; twiss, betx=6, bety=3;""")
    pair.assert_same_columns(OPTICS)
    assert ("the modes flip at 'f'" in pair.ours.warnings) == (angle != "pi")
    assert "Ripken functions after a flip" not in pair.ours.warnings
    pair.ours.more("twiss, betx=6, bety=3, ripken;")
    assert ("Ripken functions after a flip" in pair.ours.warnings) == (angle != "pi")


@pytest.mark.parametrize(
    "commands",
    [
        "twiss, betx=3, bety=4, deltap=0.01;",
        "twiss, betx=3, bety=4, deltap=0.01, range=#s/probe;",
        "twiss; twiss, betx=3, bety=4, deltap=-0.01:0.011:0.01;",
    ],
)
def test_the_slip_of_time_in_an_open_line(pair, commands):
    pair.run(RING + commands)
    pair.assert_same_columns("t alfa")


def test_each_momentum_of_a_scan_has_a_table(pair):
    pair.run(f"{RING} twiss, deltap=0:0.0021:0.001;")
    for table in ("twiss_1", "twiss_2", "twiss"):
        pair.assert_same_columns("x betx", table=table)


def test_the_beam_matrix_from_coupled_initial_values(pair):
    pair.run(f"{CHANNEL} twiss, betx=3, bety=4, r11=0.1, r12=0.2, r21=0.01, r22=0.1;")
    pair.assert_same_columns("sig11 sig12 sig22 sig33 sig34 sig44")
    sigma = [[pair.ours.column(f"sig{i}{j}")[-1] for i in "1234"] for j in "1234"]
    assert np.linalg.det(sigma) == pytest.approx(1)  # the square of the product of the emittances
    assert "MAD-X's x-y terms" in pair.ours.more("a = table(twiss, q1, sig13);").warnings


def test_a_large_orbit_is_followed_through_a_long_nonlinear_line(pair):
    pair.run(f"""{RING} sf = 1; sd = -1.5; oc: multipole, knl={{0, 0, 0, 30}};
        o: drift, l=1; part: line=(foc, sxf, o, dip, o, def, sxd, o, dip, o, oc); way: line=(90*part); use, period=way;
        twiss, betx=14, bety=5, x=0.02, y=0.005;""")
    pair.assert_same_columns("x px y py", rel=1e-7)


def test_a_chromaticity_at_the_edge_of_stability_is_a_warning(run):
    done = run("""beam; option, -twiss_print; o: drift, l=1;
        f: multipole, knl={0, 2 - 1e-9}; d: multipole, knl={0, -2 + 1e-9}; cell: line=(f, o, d, o);
        use, period=cell; twiss, chrom, deltap=-2e-7; dq = table(summ, dq1);""")
    assert "failed" in done.warnings


@pytest.mark.parametrize("seed", range(3))
def test_modes_flip_and_flip_back_as_in_madx(pair, seed):
    flips = 0
    for k in np.random.default_rng(seed).normal(scale=1.2, size=(12, 6)):
        pair.run(f"""a: multipole, knl={{0, {k[0]}}}, ksl={{0, {k[1]}}}; o: drift, l=1;
            q: quadrupole, l=0.5, k1={k[2]}, k1s={k[3]}; c: solenoid, l=1, ks={2 * k[4]};
            r: srotation, angle={k[5]}; way: line=(a, o, q, o, r, o, c, a, o);
            beam; use, sequence=way; twiss, betx=1, bety=0.5;""")
        pair.assert_same_columns("betx bety alfx alfy mux muy r11 r12", rel=1e-7)
        flips += pair.madx.table.summ.nflips[0]
    assert flips > 5
