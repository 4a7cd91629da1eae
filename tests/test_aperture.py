"""The `aperture` command, against MAD-X."""

import numpy as np
import pytest
import tfs

from madmatch.errors import DeckError

BEAM = "beam, particle=proton, energy=2.5, ex=2e-7, ey=1e-7;"
START = "betx=9, bety=14, alfx=0.6, dx=0.8, dy=-0.2, dpy=0.03, x=1.3e-3, px=1e-4, y=-7e-4"
LINE = f"""
    lens: quadrupole, l=2.2, k1:=klens, apertype=ellipse, aperture:={{wide, 0.03}},
        aper_tol={{1e-3, 5e-4, 2e-4}}, aper_offset={{2e-3, 1e-3}};
    turn: sbend, l=3.1, angle=2e-3, tilt=0.3, e1=0.02, apertype=rectcircle,
        aperture={{0.04, 0.03, 0.045}};
    hole: marker, aperture={{0.035}}; bare: sextupole, l=2, k2=0.5; klens = 0.04; wide = 0.04;
    way: sequence, l=20, refer=entry;
        lens, at=1; turn, at=4; hole, at=8; bare, at=9; lens, at=13;
    endsequence;
    {BEAM} use, sequence=way;
"""
SOLVED = f"{LINE} twiss, {START};"
COLUMNS = (
    "name n1 n1x_m n1y_m apertype aper_1 aper_2 aper_3 aper_4 rtol xtol ytol xoffset yoffset s "
    "betx bety dx dy x y px py on_ap on_elem spec"
)
DENTED = "0.03 0.02\n0.012 0.02\n0.001 0.012\n-0.01 0.022\n-0.04 0.02\n-0.04 -0.025\n0.03 -0.03\n"
OFFSETS = """@ NAME %06s "OFFSET"
@ TYPE %06s "OFFSET"
@ REFERENCE %04s "LENS"
* NAME S_IP X_OFF DX_OFF DDX_OFF Y_OFF DY_OFF DDY_OFF
$ %s %le %le %le %le %le %le %le
"LENS" 0 1e-3 2e-4 1e-5 -1e-3 0 3e-5
"TURN" 7 0 -1e-4 0 2e-3 1e-4 0
"HOLE" 0 -2e-3 0 0 0 0 0
"BARE" 0 1e-3 0 0 0 0 0
"""


def assert_same(pair, deck, more=""):
    """Each number by itself, since the mark for no aperture would drown a column's peak."""
    pair.run(deck)
    pair.assert_same_columns("name", table="aperture")
    types = [text.lower() for text in pair.madx.table.aperture.apertype]
    assert pair.ours.column("apertype", "aperture") == types
    for name in {*COLUMNS.split(), *more.split()} - {"name", "apertype"}:
        ours, theirs = pair.ours.column(name, "aperture"), pair.madx.table.aperture[name]
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11, err_msg=f"{name}: {deck}")


def line_of(elements):
    """The elements, each after a short drift."""
    definitions = "\n".join(f"e{i}: {element};" for i, element in enumerate(elements))
    members = ",\n".join(f"gap, e{i}" for i in range(len(elements)))
    return f"{definitions} gap: drift, l=0.3; way: line=({members}); {BEAM} use, sequence=way;"


def test_each_shape(pair):
    random, markers = np.random.default_rng(1), []
    for shape in (
        "circle ellipse rectangle rectcircle lhcscreen racetrack octagon".split() * 3
        + ["rectellipse"] * 30
    ):
        a, b, c, d = random.uniform(0.02, 0.05, 4).round(4)
        c, d = {"racetrack": (c / 3, d / 3), "octagon": (10 * c, 25 * d)}.get(shape, (c, d))
        r, g, s = random.uniform(0, 2e-3, 3).round(5)
        sizes = f"aperture={{{a}, {b}, {c}, {d}}}, aper_tol={{{r}, {g}, {s}}}"
        markers.append(f"marker, apertype={shape}, {sizes}")
    assert_same(pair, f"{line_of(markers)} twiss, {START}; aperture;")


def test_a_rectellipse_that_madx_draws_too_large(pair):
    # In the first the corner is outside the ellipse, and in the second round-off decides.
    sizes = ("0.032, 0.021, 0.04, 0.03", "0.0398, 0.0217, 0.0491, 0.0487")
    markers = [f"marker, apertype=rectellipse, aperture={{{each}}}" for each in sizes]
    assert_same(pair, f"{line_of(markers)} twiss, {START}; aperture;")
    assert "beyond its rectangle" in pair.ours.warnings


def test_sizes_that_make_no_shape_are_no_aperture(pair):
    shapes = (
        "circle, aperture={-0.02}", "ellipse, aperture={0.02, 0}", "rectangle, aperture={0, 0.02}",
        "lhcscreen, aperture={0.02, 0, 0.02}", "rectellipse, aperture={0.02, 0.01, 0, 0}",
        "racetrack, aperture={0.02, 0.01, 0.03, 0.03}", "racetrack, aperture={0.02, 0.01, 0, 0}",
        "octagon, aperture={0.02, 0.01, 0.9, 0.3}", "octagon, aperture={0.02, 0.01, 0.1, 1.8}",
    )  # fmt: skip
    elements = [*(f"monitor, l=2, apertype={shape}" for shape in shapes), "matrix", "translation"]
    assert_same(pair, f"{line_of(elements)} twiss, {START}; aperture;")
    pair.assert_same_variables("got = beam->n1min;")
    assert "'e0' makes no circle" in pair.ours.warnings


def test_polygons_and_halos_from_files(pair):
    pair.write("dented.dat", DENTED)
    pair.write("Convex.dat", "0.03 -0.025\n-0.035 -0.02\n-0.04 0.025\n0.03 0.02\n")
    pair.write("halo.dat", "1 0\n0.7 0.9\n-0.5 1.2\n-1.3 0.1\n0 -0.8\n0.5 -0.3\n")
    monitors = [f'monitor, l=4, apertype="{name}.dat"' for name in ("dented", "Convex")]
    pair.run(f"{line_of(monitors)} twiss, {START};")
    for halo in ("halo={6, 8, 7, 7}", 'halofile="halo.dat"'):
        assert_same(pair, f"aperture, {halo};", "x_pos_hit y_pos_hit")


def test_vertices_in_the_element_are_as_those_in_a_file(run, tmp_path):
    (tmp_path / "dented.dat").write_text(DENTED)
    xs, ys = (", ".join(DENTED.split()[first::2]) for first in (0, 1))
    forms = ('apertype="dented.dat"', f"aper_vx={{{xs}}}, aper_vy={{{ys}}}")
    decks = [run(f"{line_of([f'monitor, l=3, {f}'])} twiss, {START}; aperture;") for f in forms]
    assert decks[0].column("n1", "aperture").tolist() == decks[1].column("n1", "aperture").tolist()
    assert "MAD-X's n1 is 0" in decks[1].warnings


def test_notsimple_finds_a_spike_between_the_vertices_of_the_halo(run, tmp_path):
    points = "0.03 0.02\n0.0011 0.02\n0.001 0.01\n0.0009 0.02\n-0.03 0.02\n-0.03 -0.02\n0.03 -0.02"
    (tmp_path / "spike.dat").write_text(points)
    lattice = line_of(["marker, apertype='spike.dat'"])
    ideal = "aperture, cor=0, dp=0, bbeat=1, halo={6, 8.4, 7.3, 7.3}"
    deck = run(f"{lattice} beam, ex=1e-6, ey=1e-6; twiss, betx=0.3, bety=0.3;")
    deck.more(f"{ideal}; missed = beam->n1min; {ideal}, notsimple; found = beam->n1min;")
    sigma = np.sqrt(0.6e-6)
    assert deck["missed"] == pytest.approx(0.02 / sigma * 6 / 7.3)
    assert deck["found"] == pytest.approx(0.01 / sigma * 6 / 7.3)
    assert "MAD-X's n1 is unreliable" in deck.warnings


def test_each_attribute(pair):
    pair.run(SOLVED)
    for attributes in (
        "cor=0.001, nco=2", "dp=4e-3, dqf=1.2, betaqfx=30, dparx=0.1, dpary=0.4", "bbeat=1.25",
        "bbeat_x=2, bbeat_y=3", "halo={5, 7}", "halo={6, 12, 7, 8}", "halo={4, 6, 7, 8}",
        "interval=0.3, spec=7", "interval=9", "cor=0.04", "range=turn/bare", "range=lens[2]",
        "range=bare/turn", 'halofile="none", trueprofile="none", offsetelem="none"',
    ):  # fmt: skip
        assert_same(pair, f"aperture, {attributes};")
        pair.assert_same_variables("got = beam->n1min;")
    for warning in ("have no effect", "stops at the end", "goes on without it"):
        assert warning in pair.ours.warnings


def test_the_optics_inside_each_element(pair):
    thick = (
        "quadrupole, k1=0.02, k1s=0.01, tilt=0.1", "sextupole, k2=2", "octupole, k3=500",
        "sbend, angle=0.05, k1=-0.02, k2=0.3, e1=0.1, e2=0.05, fint=0.5, hgap=0.02, h1=0.1, h2=0.2",
        "rbend, angle=-0.05, e1=0.02, fint=0.5, fintx=0.2, hgap=0.02, tilt=0.3",
        "sbend, angle=0.03, k0=0.0143, e1=0.1, e2=0.1, kill_ent_fringe=true",
        "kicker, hkick=1e-4, vkick=2e-4, tilt=0.2", "vkicker, kick=-1e-4", "hkicker, hkick=-1e-4",
        "solenoid, ks=0.05", "elseparator, ex=0.1, ey=-0.1", "rfcavity, volt=1, lag=0.1, harmon=2",
        "collimator",
    )  # fmt: skip
    thin = ("multipole, knl={1e-4, 0.02, 1}", "dipedge, h=0.1, e1=0.2", "srotation, angle=0.1")
    elements = [f"{each}, aperture={{0.09}}" for each in (*(f"{e}, l=2.1" for e in thick), *thin)]
    assert_same(pair, f"{line_of(elements)} twiss, {START}; aperture, interval=0.6;")
    assert "each slice of 'e8' has the whole kick" in pair.ours.warnings


def test_each_kind_of_twiss(pair):
    pair.run(LINE)
    for deck in (
        f"twiss, {START}, deltap=-2e-3, pt=5e-4;",
        f"twiss, {START}, r11=0.1, r12=0.2, exact;",
        f"twiss, {START}; twiss, betx=3, bety=4, table=other;",
        f"twiss, {START}; klens = 0.05; wide = 0.033;",
        f"select, flag=error, class=lens; ealign, dx=1e-3, arex=2e-3; twiss, {START};",
        f"beam, bv=-1; use, sequence=way; twiss, {START};",
        f"beam, particle=electron, energy=20, radiate; use, sequence=way; twiss, {START};",
    ):
        assert_same(pair, f"{deck} aperture;")
    assert_same(pair, f"twiss, {START}, range=turn/bare; aperture, range=hole/bare;")


@pytest.mark.parametrize("points", ["twiss, centre", "select, flag=interpolate, slice=3; twiss"])
def test_points_inside_the_elements_change_nothing(run, points):
    exits, inside = (run(f"{LINE} {twiss}, {START}; aperture;") for twiss in ("twiss", points))
    assert inside.column("n1", "aperture") == pytest.approx(exits.column("n1", "aperture"))
    assert inside.column("n1").min() == pytest.approx(exits.column("n1").min())
    assert "would mix up" in inside.warnings


def test_measured_and_displaced_axes(pair):
    pair.write("axes.tfs", OFFSETS)
    pair.write(
        "axes.dat",
        "turn\n0 1e-3 2e-3\n1 2e-3 0\n3.1 -1e-3 1e-3\n\nLENS\n0 1e-3 0\n\n"
        "hole\n0 0 1e-3\n1 2e-3 0\n\nbare\n0 1e-3 0\n2 0 0\n",
    )
    pair.run(SOLVED)
    offset = 'offsetelem="axes.tfs"'
    for attributes in (
        'trueprofile="axes.dat"', offset, f"{offset}, refnode=hole", f"{offset}, range=hole/#e",
        f'{offset}, trueprofile="axes.dat"',
    ):  # fmt: skip
        assert_same(pair, f"aperture, {attributes};")


def test_the_file_and_what_can_be_read(pair):
    pair.write("halo.dat", "1 0\n-1 1\n-1 -1\n")
    pair.run(SOLVED)
    for deck in (
        'aperture, halofile="halo.dat", file="a.tfs";',
        "select, flag=aperture, class=quadrupole, column=name, apertype, n1, wide;"
        'aperture, file="a.tfs";',
    ):
        pair.run(deck)
        ours, theirs = (tfs.read(each / "a.tfs") for each in (pair.our_folder, pair.their_folder))
        assert (list(ours), list(ours.NAME)) == (list(theirs), list(theirs.NAME))
        assert list(ours.headers) == list(theirs.headers)
        for name in set(theirs.headers) - {"ORIGIN", "DATE", "TIME"}:
            value = theirs.headers[name]
            # MAD-X writes some of the numbers with six digits.
            expected = value if isinstance(value, str) else pytest.approx(value, rel=5e-6)
            assert ours.headers[name] == expected, name
    pair.assert_same_variables(
        """twiss, betx=9, bety=5; aperture, range=turn/lens[2];
        got1 = table(aperture, turn, n1); got2 = table(aperture, lens[2], s);
        got3 = table(twiss, turn, n1); got4 = table(twiss, bare, n1); got5 = table(twiss, lens, n1);
        beam, sequence=way, ex=4e-7; use, sequence=way; twiss, betx=9, bety=5; aperture;
        got6 = beam->n1min; got7 = beam%way->n1min;"""
    )


def test_a_match_to_the_aperture(pair):
    pair.ours.more(
        f"""{LINE} match, use_macro; vary, name=wide, step=1e-6;
        room: macro = {{ twiss, {START}; aperture, range=#s/lens; }};
        constraint, expr = beam->n1min = 7; lmdif, tolerance=1e-20; endmatch;"""
    )
    pair.ask_madx(f"{SOLVED} wide = {pair.ours['wide']!r}; aperture, range=#s/lens;")
    assert pair.madx.beam.n1min == pytest.approx(7, rel=1e-9)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("aperture;", "there is no twiss of 'way'"),
        (f"twiss, {START}; aperture, range=hol;", "there is no 'hol'"),
        (f"twiss, {START}, range=turn/bare; aperture, range=lens/hole;", "not within"),
    ],
)
def test_what_madx_skips(run, deck, message):
    deck = run(LINE + deck)
    assert message in deck.warnings
    assert "aperture" not in deck.interpreter.state.tables


@pytest.mark.parametrize(
    ("deck", "file", "message"),
    [
        ("aperture, interval=0;", "", "interval must be finite and positive"),
        ("aperture, interval=1e-320;", "", "more than 2,000,000 slices"),
        ("aperture, cor=-1;", "", "cor must be finite and zero or positive"),
        ("aperture, nco=0;", "", "nco must be from 1"),
        ("aperture, bbeat=0.1;", "", "dispersion negative"),
        ("aperture, halo={6, 0};", "", "all positive"),
        ("beam, ey=0; aperture;", "", "needs a positive ey"),
        ("hole, apertype=elipse; aperture;", "", "did you mean 'ellipse'"),
        ("hole, aper_tol={-1e-3}; aperture;", "", "must not be negative"),
        ("hole, aper_vx={1, 2, 3}, aper_vy={1, 2}; aperture;", "", "do not make a polygon"),
        ('hole, apertype="f"; aperture;', "0 0\n1 one\n", "f:2:1: this line must have 2 numbers"),
        ('aperture, halofile="f";', "", "enclose no area"),
        ('aperture, trueprofile="f";', "0 0 0\n", "f:1:1: the name of a magnet"),
        ('aperture, offsetelem="f";', OFFSETS.replace("DDY", "D2Y"), "no column 'ddy_off'"),
        ('aperture, offsetelem="f";', OFFSETS.replace("REFERENCE", "FROM"), "no REFERENCE"),
    ],
)
def test_bad_input_is_a_located_error(run, tmp_path, deck, file, message):
    (tmp_path / "f").write_text(file)
    with pytest.raises(DeckError, match=message) as caught:
        run(SOLVED + deck)
    assert caught.value.position is not None
