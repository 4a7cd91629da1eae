"""The optics inside elements, against MAD-X."""

import pytest
from lattices import CHANNEL, CHROMATIC, OPTICS, RING

from madmatch.errors import DeckError

ELEMENTS = (
    "drift, l=1",
    "quadrupole, l=1, k1=0.5, tilt=0.2",
    "sextupole, l=1, k2=20, k2s=3",
    "octupole, l=1, k3=1000",
    "sbend, l=2, angle=0.3, k1=0.1, e1=0.1, e2=0.2, fint=0.5, hgap=0.02, tilt=0.1",
    "rbend, l=2, angle=0.3",
    "kicker, l=1, hkick=1e-3",
    "solenoid, l=1, ks=0.3",
    "matrix, l=1, rm12=0.5",
    "multipole, knl={0, 0.1}",
)


@pytest.mark.parametrize("errors", ["", "ealign, dx=1e-3, dtheta=1e-3, dpsi=0.1;"])
def test_each_kind_of_element(pair, errors):
    pair.run("beam, particle=proton, pc=1; gap: drift, l=1;")
    for number, element in enumerate(ELEMENTS):
        pair.run(f"""
            e{number}: {element}; path{number}: line=(gap, e{number}, gap); use, sequence=path{number};
            select, flag=error, class=e{number}; {errors}
            select, flag=interpolate, class=e{number}, at={{{0.1 if "k3" in element else 0}, 0.25, 0.7, 1}};
            twiss, betx=2, bety=3, x=0.01, py=0.01, t=0.01, pt=0.01, rmatrix;
        """)
        pair.assert_same_columns(f"name {OPTICS} k1l angle re12")


def test_a_cavity_is_not_cut(pair):
    pair.run("""
        beam; cavity: rfcavity, l=1, volt=1, freq=100, lag=0.1; path: line=(cavity); use, sequence=path;
        select, flag=interpolate, slice=3; twiss, betx=2, bety=3, px=1e-3;
    """)
    pair.assert_same_columns("s x t pt")


def test_a_later_selection_replaces_an_earlier_one(pair):
    pair.run(RING + "hkick = 4e-4; twist = 0.01;")
    for selection in (
        "slice=2",
        "class=dip, step=0.8",
        "class=def, at={0.7, 0.2}, slice=5",
        'pattern="^sx", step=0.1, slice=2',
        "class=foc, clear",
        "clear",
    ):
        pair.run(f"select, flag=interpolate, {selection}; twiss;")
        pair.assert_same_columns(f"name keyword {OPTICS}", rel=1e-7, floor=1e-11)
        pair.assert_same_columns("q1 dq1 betxmax dxrms xcorms", rel=1e-7, table="summ")


def test_an_element_is_found_at_its_first_row(pair):
    pair.assert_same_variables(CHANNEL + """
        select, flag=interpolate, class=lens, slice=4; savebeta, label=kept, place=q3;
        twiss, beta0=inlet;
        got.s = table(twiss, q2, s); got.kept = kept->betx; got.end = table(twiss, finish, bety);
    """)  # fmt: skip


def test_the_chromatic_functions_are_those_of_a_cut_magnet(run):
    deck = "beam; whole: quadrupole, l=1, k1=0.5; half: whole, l=0.5; path: line=({}); use, sequence=path;"
    twiss = "twiss, betx=2, bety=3, dx=1, chrom;"
    inside = run(deck.format("whole") + "select, flag=interpolate, slice=2;" + twiss)
    cut = run(deck.format("half, half") + twiss)
    for name in CHROMATIC.split():
        assert inside.column(name) == pytest.approx(cut.column(name), abs=1e-12)


def test_a_match_reaches_a_point_inside_a_magnet(pair):
    pair.ours.more(CHANNEL + """
        select, flag=interpolate, class=lens, slice=2;
        match, use_macro; vary, name=g1; vary, name=g2; m: macro = { twiss, beta0=inlet; };
        constraint, range=middle, betx=10.9; constraint, expr = table(twiss, q3, bety) = 12.3;
        jacobian, tolerance=1e-20; endmatch;
    """)  # fmt: skip
    pair.ask_madx(f"""{CHANNEL} g1 = {pair.ours["g1"]!r}; g2 = {pair.ours["g2"]!r};
        select, flag=interpolate, class=lens, slice=2; twiss, beta0=inlet;
        a = table(twiss, middle, betx); b = table(twiss, q3, bety);
    """)
    assert (pair.madx.globals["a"], pair.madx.globals["b"]) == pytest.approx((10.9, 12.3), abs=1e-8)


def test_centre_goes_before_interpolation(run):
    deck = run(RING + "select, flag=interpolate, slice=2; twiss, centre;")
    assert "only the centres" in deck.warnings


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("select, flag=interpolate, step=1e-300;", "more than"),
        ("select, flag=interpolate, at={1e308*10};", "finite"),
    ],
)
def test_what_cannot_be_interpolated_is_an_error(run, deck, message):
    with pytest.raises(DeckError, match=message):
        run(f"{RING} {deck} twiss;")


@pytest.mark.parametrize("none", ["at={}", "slice=0"])
def test_an_element_with_no_points_has_no_row(pair, none):
    pair.run(f"{CHANNEL} select, flag=interpolate, class=drift, {none}; twiss, beta0=inlet;")
    pair.assert_same_columns("name s betx")
