"""Beam-beam lenses, wires, nonlinear lenses and cavity fringes, against MAD-X and closed forms."""

import math

import numpy as np
import pytest
from lattices import CHROMATIC, OPTICS
from test_derivatives import assert_exact, block, problem_of
from test_elements import MATRIX, OFF_AXIS, START, line_with, ring_with

from madmatch.errors import DeckError

ROUND = "beambeam, sigx=2e-3, sigy=2e-3, xma=1e-3"
ELLIPTIC = "beambeam, sigx=2e-3, sigy=1e-3, xma=1e-4, yma=2e-3"
TRAPEZOID = "beambeam, bbshape=2, sigx=3.5e-3, sigy=3.9e-3, width=0.5, yma=5e-4"
NLLENS = "nllens, knll=1e-6, cnll=0.01"
WIRES = "current={100, -50}, xma={0.01, -0.01}, yma={0.02, 0.01}, l_int={2, 0.1}, l_phy={1, 0.3}"
LENSES = [
    ROUND,
    ELLIPTIC,
    "beambeam, sigx=8e-3, sigy=8.004e-3, bbdir=0, charge=-2, l=0.3",  # which counts as round
    "beambeam, sigx=1e-3, sigy=3e-3, xma=5e-3, yma=-4e-3, bbdir=1, npart=3e11",
    "beambeam, bbshape=2, sigx=9e-3, sigy=9.002e-3, width=0.5",
    "beambeam, bbshape=2, sigx=1e-3, sigy=1e-3",
    "beambeam, bbshape=3, sigx=9e-3, sigy=9e-3, width=0.5",
    "beambeam, bbshape=3, sigx=1e-3, sigy=1.1e-3, width=0.5",
    NLLENS,
    "nllens, knll=1e-7, cnll=-2e-3",  # which the orbit passes beyond its poles
    f"wire, {WIRES}",
    f"collimator, l=0.1, tilt=0.2, {WIRES}",
]
SECOND_ORDER = " ".join(f"t{i}{j}{k}" for i in "1234" for j in "12346" for k in "12346")
COLUMNS = f"{OPTICS} {MATRIX} bbcharge xma yma sigx sigy"
TRANSVERSE = "betx alfx mux bety alfy muy dx dpx dy dpy x px y py"
BUNCH = "beam, npart=2e10;"


@pytest.mark.parametrize("element", LENSES)
def test_a_lens_in_a_line(pair, element):
    pair.run(line_with(element) + BUNCH + "select, flag=sectormap, full;")
    for option in ("-bborbit", "bborbit"):
        pair.run(f"option, {option}; twiss, {START}, rmatrix;").assert_same_columns(COLUMNS)
        pair.run(f"twiss, {START}, {OFF_AXIS}, rmatrix, chrom;")
        pair.assert_same_columns(f"{COLUMNS} {CHROMATIC}")
    pair.run(f"twiss, {START}, {OFF_AXIS}, sectormap;")
    pair.assert_same_columns(SECOND_ORDER, table="sectortable")
    pair.run(f"twiss, {START}, {OFF_AXIS}, centre;").assert_same_columns(OPTICS)
    for beam in (
        "beam, particle=ion, mass=3, charge=-2, energy=5, bv=-1;",
        "option, bb_ultra_relati;",
        "beam, particle=electron, energy=50, radiate;",
    ):
        pair.run(f"{beam} use, sequence=path; twiss, {START}, {OFF_AXIS}, deltap=0.01;")
        pair.assert_same_columns(f"{TRANSVERSE} pt")


@pytest.mark.parametrize("element", [TRAPEZOID, TRAPEZOID.replace("bbshape=2", "bbshape=3")])
def test_the_edge_of_a_beam_that_is_not_gaussian(pair, element):
    """MAD-X's formulas there have constants in single precision."""
    pair.run(line_with(element) + f"{BUNCH} option, bborbit; twiss, {START}, {OFF_AXIS}, chrom;")
    pair.assert_same_columns(f"{OPTICS} {CHROMATIC}", rel=2e-7)


@pytest.mark.parametrize("option", ["-bborbit", "bborbit"])
@pytest.mark.parametrize("element", [ROUND, ELLIPTIC, NLLENS, f"wire, {WIRES}"])
def test_a_lens_in_a_ring(pair, element, option):
    pair.run(ring_with(element) + f"{BUNCH} hkick = 2e-4; vkick = 1e-4; option, {option};")
    for options in ("", ", chrom, deltap=1e-3"):
        pair.run(f"twiss, tolerance=1e-13{options};")
        pair.assert_same_columns(TRANSVERSE, rel=1e-7)
        pair.assert_same_columns("q1 q2 dq1 dq2", rel=1e-7, floor=1e-8, table="summ")


def test_the_slip_in_time_is_that_of_a_centred_beam(pair):
    pair.run(ring_with(ELLIPTIC) + f"{BUNCH} twiss, tolerance=1e-13, deltap=1e-3;")
    pair.assert_same_columns("t")


def test_a_strong_lens_that_leaves_the_orbit_alone(run):
    deck = run(ring_with("beambeam, sigx=1e-3, sigy=1e-3") + "hkick = 1e-5; twiss;")
    orbit, tune = deck.column("x"), deck.column("q1", "summ")[0]
    deck.more("beam, npart=1e11; twiss;")
    assert tune - deck.column("q1", "summ")[0] > 0.05
    np.testing.assert_allclose(deck.column("x"), orbit, rtol=0, atol=1e-15)


@pytest.mark.parametrize(("sigx", "sigy"), [(1e-4, 1e-4), (3e-4, 1e-4), (1e-4, 3e-4)])
def test_the_beam_beam_tune_shift(run, sigx, sigy):
    deck = run(
        ring_with(f"beambeam, sigx={sigx}, sigy={sigy}, charge:=on")
        + """beam, particle=positron, energy=45, npart=1e10; twiss;
        betx = table(twiss, thing, betx); bety = table(twiss, thing, bety);"""
    )
    before = [deck.column(name, "summ")[0] for name in ("q1", "q2")]
    deck.more("on = -1; twiss;")
    for name, tune, beta, sigma in zip(
        ("q1", "q2"), before, (deck["betx"], deck["bety"]), (sigx, sigy), strict=True
    ):
        radius, gamma = 2.8179403262e-15, 45 / 0.51099895e-3
        xi = 1e10 * radius * beta / (math.tau * gamma * sigma * (sigx + sigy))
        expected = math.cos(math.tau * tune) - math.tau * xi * math.sin(math.tau * tune)
        assert math.cos(math.tau * deck.column(name, "summ")[0]) == pytest.approx(expected, 1e-9)


def kick_of(run, element, start):
    deck = run(line_with(element) + f"option, bborbit; twiss, betx=1, bety=1, {start};")
    return deck.column("px")[-1], deck.column("py")[-1]


def test_a_long_wire_has_the_field_of_amperes_law(run):
    wire = "wire, current={100}, xma={0}, yma={0}, l_int={1}, l_phy={1e3}"
    rigidity = 0.9e9 / 299792458
    assert kick_of(run, wire, "x=0.01") == pytest.approx((-2e-7 * 100 / 0.01 / rigidity, 0), 1e-7)


def test_a_nonlinear_lens_has_the_multipoles_of_its_potential(run):
    z = 0.02 + 0.01j
    force = -1e-4 / 0.1 * (2 * z + 8 / 3 * z**3 + 16 / 5 * z**5 + 128 / 35 * z**7)
    kick = kick_of(run, "nllens, knll=1e-4, cnll=0.1", "x=2e-3, y=1e-3")
    assert kick == pytest.approx((force.real, -force.imag), 1e-11)


def test_a_nonlinear_lens_needs_a_size_once_it_is_powered(run):
    deck = run(line_with("nllens, knll:=power") + f"twiss, {START};")
    with pytest.raises(DeckError, match="nllens 'thing' needs a cnll"):
        deck.more(f"power = 3; twiss, {START};")


def test_an_orbit_through_a_wire_has_no_optics(run):
    wire = "wire, current={100}, xma={0}, yma={0}, l_int={1}, l_phy={1}"
    deck = run(line_with(wire) + f"twiss, {START};")
    assert "not finite" in deck.warnings
    assert "twiss" not in deck.interpreter.state.tables


def test_a_beam_without_a_size_does_not_act(pair):
    pair.run(line_with("beambeam, sigx=1e-3") + f"{BUNCH} twiss, {START}, {OFF_AXIS};")
    pair.assert_same_columns(f"{OPTICS} bbcharge")


def test_the_centre_of_the_other_beam_is_a_single_number(pair):
    pair.assert_same_variables(f"""{line_with(ROUND)} got.given = thing->xma;
        thing->yma = 2e-3; thing, xma:=shift; shift = 3e-3; got.shape = thing->bbshape;
        twiss, {START}; got.x = table(twiss, thing, xma); got.y = table(twiss, thing, yma);""")


@pytest.mark.parametrize(("kind", "count"), [("wire", 3), *(("collimator", n) for n in (1, 2, 3))])
def test_slices_share_the_current(pair, kind, count):
    pair.run(f"""beam, particle=proton, pc=0.9; w: {kind}, l=1, {WIRES};
        way: sequence, l=2; w, at=1; endsequence; use, sequence=way; option, bborbit;
        select, flag=makethin, class={kind}, slice={count}; makethin, sequence=way;
        use, sequence=way; twiss, {START};""")
    pair.assert_same_columns(f"name keyword lrad {OPTICS}")
    assert ("'w' act twice" in pair.ours.warnings) == (kind == "collimator")


@pytest.mark.parametrize("extra", ["l=1", "l=1, lagtap=0.1", "l=0"])
def test_the_fringe_of_a_cavity_in_a_line(pair, extra):
    for bv in (1, -1):
        pair.run(line_with(f"rfcavity, volt=2, freq=60, lag=0.15, fringe=1, {extra}", bv))
        pair.run(f"twiss, {START}, rmatrix, chrom;")
        pair.assert_same_columns(f"{OPTICS} {CHROMATIC} {MATRIX}")
        for options in ("rmatrix", "centre"):
            pair.run(f"twiss, {START}, {OFF_AXIS}, {options};")
            pair.assert_same_columns(f"{TRANSVERSE} t pt {MATRIX}")
        # The exit's phase follows the slip in t, which is 2e-5 m off MAD-X's even without a fringe.
        pair.run(f"twiss, {START}, {OFF_AXIS}, deltap=0.01;")
        pair.assert_same_columns(TRANSVERSE, rel=1e-6)


def test_the_fringe_of_a_cavity_in_a_ring(pair):
    pair.run(ring_with("rfcavity, l=0.1, volt=0.2, harmon=5, lag=0.45, fringe=1") + "hkick = 2e-4;")
    pair.run("twiss, tolerance=1e-13;").assert_same_columns(OPTICS, rel=1e-7)
    pair.assert_same_columns("q1 q2 dq1 dq2", rel=1e-7, table="summ")


AT_PROBE = [f"table(twiss, probe, {name})" for name in "betx muy dx x y".split()]
VARIED = [
    "beambeam, sigx=2e-3, sigy=2e-3, xma=1e-3, charge:=1e3*power",
    "beambeam, sigx:=2e-3+power, sigy:=2e-3+power, xma:=power, npart:=2e10+1e13*power",
    "beambeam, sigx:=2e-3+power, sigy:=1e-3-power/3, xma:=2*power, yma:=1e-3-3*power",
    "beambeam, sigx=1e-3, sigy:=3e-3+power, xma:=1e-3+power, yma=2e-3",
    "beambeam, bbshape=2, sigx:=1e-3+power, sigy=2e-3, width:=1+100*power, xma=1.5e-3",
    "nllens, knll:=1e-3*power, cnll:=0.01+power",
    "wire, l=0.1, current:={1e5*power}, xma:={0.01+power}, yma={0.02}, l_int={2}, l_phy={1}",
]


@pytest.mark.parametrize("size", [0, 1e-3])
@pytest.mark.parametrize("element", VARIED)
def test_derivatives_on_a_fixed_orbit(run, element, size):
    deck = f"power = {size}; {ring_with(element)} {BUNCH}"
    assert_exact(run(deck + block(["power"], "twiss;", AT_PROBE)), np.array([1e-7]), 1e-3)


@pytest.mark.parametrize("element", VARIED[:4])
def test_derivatives_by_a_gaussian_beam_that_moves_the_orbit(run, element):
    deck = f"power = 1e-3; {ring_with(element)} {BUNCH} option, bborbit;"
    deck += block(["power", "hkick"], "twiss;", [*AT_PROBE, "table(summ, dq1)"])
    assert_exact(run(deck), np.array([1e-7, 1e-7]), 1e-3)


@pytest.mark.parametrize(
    "element", [ROUND, NLLENS, f"wire, {WIRES}", "rfcavity, l=0.1, volt=1, harmon=5, fringe=1"]
)
@pytest.mark.parametrize(("knob", "target"), [("hkick", "q1"), ("sf", "dq1")])
def test_differences_are_taken_where_the_matrices_do_not_carry_the_orbit(
    run, element, knob, target
):
    deck = run(ring_with(element) + BUNCH + block([knob], "twiss;", [f"table(summ, {target})"]))
    problem, x = problem_of(deck)
    assert problem.jacobian(x) is None


@pytest.mark.parametrize(
    "element", [*VARIED[3:], "rfcavity, l=1, volt:=2e4*power, freq=9, lag=0.2, fringe=1"]
)
def test_a_match_recovers_a_setting(run, element):
    deck = run(f"""{line_with(element)} {BUNCH} option, bborbit;
        power = 1e-3; twiss, {START}, {OFF_AXIS}; aim = table(twiss, path$end, alfx); power = 8e-4;
        match, sequence=path, {START}, {OFF_AXIS}; vary, name=power, step=1e-8;
        constraint, range=#e, alfx=aim; lmdif, tolerance=1e-24; endmatch;""")
    assert deck["power"] == pytest.approx(1e-3, 1e-7)
