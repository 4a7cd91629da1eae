"""The loss of energy to synchrotron radiation, against MAD-X."""

import pytest
from lattices import OPTICS, RING, SUMMARY

from madmatch.errors import DeckError

GLOWING = RING + "beam, particle=electron, energy=2, radiate;"
MAGNETS = (
    "sbend, l=2, angle=0.1, k1=0.1, k2=2, e1=0.1, e2=0.2",
    "sbend, l=2, angle=0.1, k0=0.045, ktap=0.1",
    "rbend, l=2, angle=0.1, k1=0.2, tilt=0.4",
    "quadrupole, l=1, k1=0.9, k1s=0.2, tilt=0.3",
    "sextupole, l=1, k2=30",
    "octupole, l=1, k3=3000, k3s=1000, tilt=0.1",
    "multipole, lrad=1, knl={0.1, 0.2, 3}, ksl={0.01, 0.1}",
    "multipole, lrad=1, knl={0.11, 0.3}, angle=0.1, ktap=0.1",
    "multipole, knl={0.1}",
    "kicker, l=1, hkick=0.01, vkick=0.02, tilt=0.3",
    "vkicker, l=1, lrad=3, kick=0.01",
    "solenoid, l=1, ks=0.7",
)


@pytest.mark.parametrize(("direction", "deltap"), [(1, 0), (-1, 0), (1, 0.01)])
def test_each_kind_of_magnet(pair, direction, deltap):
    pair.run(f"beam, particle=electron, energy=30, radiate, bv={direction};")
    for number, magnet in enumerate(MAGNETS):
        pair.run(f"""
            e{number}: {magnet}; path{number}: line=(e{number}); use, sequence=path{number};
            twiss, betx=2, bety=3, x=0.01, y=-0.02, px=1e-3, py=2e-3, pt=1e-3, deltap={deltap};
        """)
        pair.assert_same_columns("x px y py pt betx alfy dx dpy" if deltap else OPTICS)


@pytest.mark.parametrize(
    "setting",
    [
        "",
        "volts = 2; phase = 0.5;",
        "volts = 2; phase = 0.45; select, flag=error, range=foc[1]; ealign, dy=1e-4, dpsi=1e-3;",
    ],
)
def test_the_sawtooth_of_a_ring(pair, setting):
    pair.run(f"{GLOWING} {setting} twiss;")
    assert abs(pair.ours.column("pt")).max() > 1e-5
    pair.assert_same_columns(OPTICS, rel=1e-7, floor=1e-11)
    pair.assert_same_columns(SUMMARY, rel=1e-7, floor=1e-11, table="summ")


def test_a_match_holds_in_madx(pair):
    deck = GLOWING + "volts = 2; phase = 0.5;"
    pair.ours.more(deck + """
        match; vary, name=kf; vary, name=kd; global, q1=3.27, q2=2.41;
        jacobian, tolerance=1e-20; endmatch;
    """)  # fmt: skip
    pair.ask_madx(f"{deck} kf = {pair.ours['kf']!r}; kd = {pair.ours['kd']!r}; twiss;")
    summary = pair.madx.table.summ
    assert (summary.q1[0], summary.q2[0]) == pytest.approx((3.27, 2.41), abs=1e-9)


def test_a_thin_solenoid_is_an_error(run):
    with pytest.raises(DeckError, match="radiation in 'coil'"):
        run("""
            beam, radiate; coil: solenoid, ks=0.1, ksi=0.1; path: line=(coil); use, sequence=path;
            twiss, betx=1, bety=1;
        """)


@pytest.mark.parametrize(
    "element",
    [
        "quadrupole, l=1, k1=0.2",
        "sbend, l=1, angle=0.1, e1=0.1, e2=0.2",
        "kicker, l=1, hkick=0.01",
        "solenoid, l=1, ks=0.3",
        "multipole, knl={0.01, 0.1}, lrad=1",
    ],
)
def test_radiation_up_to_points_inside_an_element(pair, element):
    start = "betx=2, bety=3, x=0.01, y=-0.02, px=1e-3, py=2e-3"
    pair.run(f"""beam, particle=electron, energy=20, radiate; e: {element};
        way: line=(e, e); use, period=way; twiss, {start}, centre;""")
    pair.assert_same_columns("x px y py pt betx alfy")
    pair.run(f"select, flag=interpolate, class=e, slice=3; twiss, {start};")
    pair.assert_same_columns("x px y py pt betx alfy")
