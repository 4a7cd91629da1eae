"""Slicing, row by row against MAD-X."""

import pytest

from madmatch.errors import DeckError

MAGNETS = """
beam, particle=proton, energy=3;
kq = 0.11; turn = 0.2; lq = 1.4; where = 10; field = 0.08;
qc: quadrupole, l=1, k1:=kq, tilt=0.01, apertype=ellipse, aperture={0.1, 0.2}, aper_tol={1, 2, 3},
    aper_offset={0.01, 0.02}, kmax=3, kmin=1, calib=2, polarity=1, slot_id=4, assembly_id=5,
    mech_sep=0.1, v_pos=0.2, comments="a class";
q1: qc;
q2: qc, l:=lq, k1:=-kq, k1s=0.002, tilt=0;
b: sbend, l=2, angle:=turn, e1=0.05, e2:=turn/3, k1=0.05, k2=0.3, fint=0.4, fintx=0.3, hgap=0.02,
    h1=0.1, h2=0.2, aperture={0.3}, mech_sep=0.2, slot_id=7;
rc: rbend, l=2, angle:=turn, k1:=kq/10, e1=0.01, fint=0.5, hgap=0.03;
r: rc;
r0: rbend, l=2, angle=0.1, k0=0.0502, tilt=0.02;
sx: sextupole, l=0.5, k2=0.3, k2s:=kq;
oc: octupole, l=0.4, k3=3, k3s=1;
so: solenoid, l=2, ks=0.1, slot_id=2, assembly_id=6, comments="a solenoid";
hk: hkicker, l=0.3, kick:=kq/1000, slot_id=3, comments="a corrector";
kk: kicker, l=0.3, hkick=1e-4, vkick=2e-4, tilt=0.1;
rf: rfcavity, l=1, volt=0.2, lag=0.3, freq=10;
co: rcollimator, l=1, aperture={0.1};
mc: monitor, l=0.4;
mo: mc, slot_id=9;
dr: drift, l=0.5;
mu: multipole, knl={0, 0.01}, lrad=0.3;
mk: marker;
s: sequence, l=50;
  q1, at=1; q2, at=4; b, at:=where; r, at=14; r0, at=18; sx, at=21; oc, at=23; so, at=26;
  hk, at=29; kk, at=30; rf, at=32; co, at=34; mo, at=36; dr, at=38; mu, at=40; mk, at=41;
  q1, at=3, from=mk;
endsequence;
select, flag=twiss, column=name, apertype, aper_1, aper_2, aptol_3, apoff_2;
use, sequence=s;
"""
FEW = """
beam;
qc: quadrupole, l=1, k1=0.1;
a: qc; b: qc, k1=-0.2; c: qc, slice=3; d: b, thick;
bend: rbend, l=1, angle=0.1; gap: drift, l=1; m: marker; h: hkicker, l=1, kick=1e-4;
"""
ROW = f"""{FEW}
s: sequence, l=20;
  a, at=1; b, at=3; c, at=5; m, at=6; d, at=7; a, at=9; bend, at=11; gap, at=13; h, at=15;
endsequence;
use, sequence=s;
"""
SELECT = "select, flag=makethin"
THIN = "makethin, sequence=s;"
TWISS = "twiss, betx=9, bety=7, x=1e-4, py=2e-5, dx=0.1;"
OPTICS = "name keyword s l betx alfy mux muy dx dy x px y py t pt"
ATTRIBUTES = (
    "parent lrad angle k0l k1l k1sl k2l k2sl k3l k3sl ksi hkick vkick volt tilt e1 e2 h2 hgap "
    "fint fintx apertype aper_1 aper_2 aptol_3 apoff_2 mech_sep v_pos "
    "slot_id assembly_id comments"
)


def assert_same(pair, deck, columns=f"{OPTICS} parent lrad k1l", name="s"):
    pair.run(f"{deck} use, sequence={name}; {TWISS}")
    pair.assert_same_columns(columns)


def lone(definition):
    return f"beam; {definition}; s: sequence, l=6; x, at=3; endsequence; use, sequence=s;"


@pytest.mark.parametrize(
    ("choice", "options"),
    [
        ("clear", ""),
        ("slice=1", ", makeendmarkers"),
        ("slice=2", ", makedipedge=false"),
        ("slice=3", ", makeendmarkers"),
        ("slice=4", ", style=simple"),
        ("slice=4", ", style=hybrid"),
        ("slice=5", ", style=hybrid"),
        ("slice=3", ", style=collim"),
        ("slice=0", ", makeendmarkers"),
        ("slice=-1", ""),
        ("thick", ", makeendmarkers"),
        ("thick", ", makedipedge=false"),
        ("thick, slice=2", ", makedipedge=false"),
        ("thick, slice=5", ", makeendmarkers"),
        ("thick, slice=4", ", style=simple, makedipedge=false"),
        ("thick, slice=4", ", style=hybrid"),
    ],
)
def test_slices_of_every_kind_follow_their_variables(pair, choice, options):
    deck = f"{MAGNETS} {SELECT}, {choice}; makethin, sequence=s{options};"
    assert_same(pair, deck, f"{OPTICS} {ATTRIBUTES}")
    assert_same(pair, "kq = 0.13; turn = 0.25; lq = 1.7; where = 9;", f"{OPTICS} {ATTRIBUTES}")
    assert pair.ours.warnings == ""


@pytest.mark.parametrize(
    "definition",
    [
        "x: sbend, l=2, angle:=2*k, k0:=k",
        "x: sbend, l=2, angle=0.1, k0:=k",
        "x: sbend, l=2, angle=0.1, e1=0.1, k0=0",
        "x: sbend, l=2, angle=0.1, e1=0.1, k0:=k-0.01",
        "x: sbend, l=2, k0:=k, k0s=0.001, k1s=0.01, k2s=0.1, k3=2, k3s=1",
        "x: sbend, l=2, angle=0.1, e1=0.1, e2=0.2, kill_ent_fringe, ktap=0.01",
        "x: sbend, l=2, angle=0.1, fint=0.5, fintx=-1, hgap=0.1",
        "x: rbend, l=2, angle=0.1, kill_exi_fringe, tilt=0.4",
        "option, -rbarc; x: rbend, l=2, angle:=20*k, k1=0.1",
        "beam, bv=-1; x: rbend, l=2, angle:=20*k, k1=0.1, e1=0.1",
        "x: quadrupole, l=2, k0:=k, k1=0.1",
        "x: quadrupole, l=2, k1=0.1, knl={0, 0.3, 1}, ksl={0, 0.01}",
        "x: quadrupole",
        "x: quadrupole; x->l=2; x->k1=0.1",
        "y: quadrupole, l=2, k1=0.1; x: y, k1=0",
        "y: quadrupole, l=2; x: y; y, k1:=k",
        "y: quadrupole; z: y, k1=0.1; x: z, l=2",
        "x: solenoid, l=2; x, ks:=10*k",
        "x: solenoid, l=2, ks=0.1, ksi=0.2",
        "x: vkicker, l=2, kick:=k/10, lrad=5",
        "x: tkicker, l=2, hkick:=k/10",
        "x: matrix, l=2, rm12=2, rm34=2",
        "x: drift",
        *(
            f"x: {kind}, l=2"
            for kind in "collimator ecollimator elseparator instrument placeholder hmonitor "
            "imonitor crabcavity hacdipole rfmultipole".split()
        ),
    ],
)
def test_special_elements(pair, definition):
    deck = f"k = 0.01; {lone(definition)} {SELECT}, slice=2; makethin, sequence=s, makeendmarkers;"
    assert_same(pair, deck)
    assert_same(pair, "k = 0.012;")


def test_thick_pieces_of_an_rbend_without_angle(pair):
    assert_same(pair, f"{lone('x: rbend, l=2, k1=0.1')} {SELECT}, slice=2, thick; {THIN}")


def test_slices_and_markers_keep_the_limits_of_the_magnet(pair):
    pair.assert_same_variables(
        f"{MAGNETS} {SELECT}, slice=2; {THIN}"
        "got1 = q1..2->kmax; got2 = q1->kmin; got3 = q2..1->calib; got4 = q2->polarity;"
    )


def test_a_solenoid_given_by_ksi_takes_one_slice_only(pair, run):
    deck = lone("x: solenoid, l=2, ksi=0.2")
    assert_same(pair, deck + THIN)
    with pytest.raises(DeckError, match="the whole ksi"):
        run(f"{deck} {SELECT}, slice=2; {THIN}")


@pytest.mark.parametrize(
    "choices",
    [
        [],
        ["class=rbend, slice=2"],
        ["class=qc, slice=4", "pattern=^b, slice=2"],
        ["pattern=^b, slice=2", "class=qc, slice=4"],
        ["pattern=^qc, slice=2"],
        ["pattern=^qc, slice=0"],
        ["pattern=^qc, slice=2, thick"],
        ["range=b/c, slice=2"],
        ["range=a[2], slice=2"],
        ["range=b/d, class=b, slice=2", "range=nowhere, slice=4"],
        ["class=a, slice=2", "class=b"],
        ["class=c, slice=0", "range=b/d, thick"],
        ["slice=2, thick", "class=b, slice=3"],
        ["slice=2", "class=a, thick"],
        ["slice=2", "pattern=^b, slice=0"],
        ["slice=2", "clear"],
        ["slice=2, sequence=other"],
    ],
    ids=str,
)
def test_selections(pair, choices):
    assert_same(pair, ROW + "".join(f"{SELECT}, {choice};" for choice in choices) + THIN)
    pair.assert_same_variables("got1 = qc->l; got2 = a->lrad; got3 = b->k1;")


@pytest.mark.parametrize("option", ["makeconsistent", "minimizeparents=false", "moreexpressions=2"])
@pytest.mark.parametrize("pattern", ["^b", "^d", "^qc"])
def test_options_about_classes(pair, option, pattern):
    assert_same(
        pair, f"{ROW} {SELECT}, pattern={pattern}, slice=3; makethin, sequence=s, {option};"
    )


INNER = "a, at=1; m, at=2.5; endsequence;"


@pytest.mark.parametrize(
    ("beamline", "warning"),
    [
        ("cell: line=(a, gap, bend); s: line=(2*cell, h, -cell, m);", ""),
        ("s: sequence, l=9; a, at=1; b, at=2, from=a; bend, at=2, from=b; endsequence;", ""),
        (f"u: sequence, l=4; {INNER} s: sequence, l=12; u, at=3; b, at=7; endsequence;", ""),
        (
            f"u: sequence, l=4, refpos=a; {INNER} "
            "s: sequence, l=12; u, at=3; b, at=7, from=u; endsequence;",
            "",
        ),
        (
            f"u: sequence, l=4, refer=entry; {INNER} s: sequence, l=12; u, at=3; endsequence;",
            "the slices in 'u' move",
        ),
        (
            f"u: sequence, l=4; {INNER} s: sequence, l=12; u, at=3; u, at=9; endsequence;",
            "only the first 'u' is sliced",
        ),
        (f"s: sequence, l=4, refer=entry; {INNER}", "only with refer=centre"),
        (
            "s: sequence, l=9; a, at=1; m, at=3; b, at=5; endsequence;"
            "seqedit, sequence=s; flatten; cycle, start=m; endedit;",
            "",
        ),
    ],
)
def test_structures(pair, beamline, warning):
    assert_same(pair, f"{FEW} {beamline} use, sequence=s; {SELECT}, slice=2; {THIN}", OPTICS)
    assert warning in pair.ours.warnings if warning else not pair.ours.warnings


@pytest.mark.parametrize(
    "deck", [ROW.replace("use, sequence=s;", ""), ROW + "seqedit, sequence=s; flatten; endedit;"]
)
def test_a_selection_needs_a_sequence_in_use(pair, deck):
    assert_same(pair, f"{deck} {SELECT}, slice=2; {THIN}")
    assert "until a sequence is used" in pair.ours.warnings


def test_the_thick_lattice_stays_in_use(pair):
    pair.run(f"{ROW} {THIN} {TWISS}").assert_same_columns(OPTICS)


def test_slicing_in_steps(pair):
    assert_same(pair, f"{ROW} {SELECT}, slice=0; {SELECT}, class=a, slice=2; {THIN}")
    assert_same(pair, f"{SELECT}, clear; {THIN}")
    assert_same(pair, f"{SELECT}, slice=3; {THIN}", OPTICS)


def test_sequences_share_the_slices_of_shared_elements(pair):
    other = "t: sequence, l=9; a, at=2; e: quadrupole, l=1, k1=0.1, at=5; endsequence;"
    assert_same(pair, f"{ROW} {other} use, sequence=s; {SELECT}, slice=2; {THIN}", name="t")
    assert_same(pair, f"{SELECT}, slice=3; makethin, sequence=t;", name="t")
    assert_same(pair, "a..1, knl={0, 0.3};")
    assert_same(pair, "", name="t")


def test_a_position_from_a_removed_element_is_kept(run):
    members = "a, at=1; gap, at=2, from=a; m, at=2, from=gap;"
    done = run(
        f"{FEW} s: sequence, l=9; {members} endsequence; use, sequence=s;"
        f"{SELECT}, slice=2, thick; {THIN} use, sequence=s; {TWISS} got = table(twiss, m, s);"
    )
    assert done["got"] == pytest.approx(5)
    assert "MAD-X would fail on from=a" in done.warnings


def test_a_match_varies_the_strengths_of_slices(pair):
    pair.assert_same_variables(
        f"""
        beam; kf = 0.3; kd = -0.3; turn = 0.1;
        qf: quadrupole, l=1, k1:=kf; qd: quadrupole, l=1, k1:=kd; b: rbend, l=2, angle:=turn;
        s: sequence, l=10; qf, at=0.5; b, at=3; qd, at=5.5; b, at=8; endsequence;
        use, sequence=s; {SELECT}, slice=4; {THIN} use, sequence=s;
        match, sequence=s; vary, name=kf; vary, name=kd; global, q1=0.25, q2=0.2;
        lmdif, tolerance=1e-26; endmatch;
        gotf = kf; gotd = kd;
        match, sequence=s; vary, name=turn; constraint, range=#s, dx=1.2;
        lmdif, tolerance=1e-26; endmatch;
        gotturn = turn;
        """
    )


@pytest.mark.parametrize("choice", ["slice=1", "slice=3", "slice=3, thick", "pattern=^q1, slice=0"])
def test_both_programs_read_saved_slices(pair, run, tmp_path, choice):
    change = f"kq = 0.13; turn = 0.25; lq = 1.7; where = 9; use, sequence=s; {TWISS}"
    original = run(
        f"{MAGNETS} {SELECT}, {choice}; makethin, sequence=s, makeendmarkers;"
        f"save, sequence=s, file=thin.seq, beam; {change}"
    )
    pair.write("thin.seq", (tmp_path / "thin.seq").read_text())
    pair.run(f'call, file="{pair.our_folder / "thin.seq"}"; {change}').assert_same_columns(OPTICS)
    for name in "s betx muy dx y lrad aper_1".split():
        assert pair.ours.column(name) == pytest.approx(original.column(name), rel=1e-12, abs=1e-15)


@pytest.mark.parametrize(
    ("deck", "text"),
    [
        ("makethin, sequence=s, style=teacup;", "style must be"),
        ("makethin, sequence=s, moreexpressions=0;", "does not support"),
        (f"{SELECT}, slice=1e9; {THIN}", "cannot have 1e\\+09 slices"),
        (f"a, slice=sqrt(-1); {THIN}", "cannot have nan slices"),
        (f"s: sequence, l=9; a, at=1, from=nowhere; endsequence; {THIN}", "nowhere"),
        (f"s: sequence, l=9; a, at=1; qc, at=3; endsequence; a, slice=2; {THIN}", "mix the two"),
        (f"sbend, l=1; s: sequence, l=9; sbend, at=1; endsequence; {THIN}", "an element type"),
    ],
)
def test_bad_input_is_a_located_error(run, deck, text):
    with pytest.raises(DeckError, match=text) as raised:
        run(ROW + deck)
    assert raised.value.line


@pytest.mark.parametrize(
    "deck", ["makethin;", "makethin, sequence=nothing;", "t: line=(a, b); makethin, sequence=t;"]
)
def test_what_madx_ignores_is_skipped(run, deck):
    assert "skipped" in run(ROW + deck).warnings


def test_a_name_is_not_saved_both_sliced_and_unsliced(run, tmp_path):
    done = run(f"{ROW} t: sequence, l=4; {INNER} {THIN} save, file=all.seq;")
    assert "'a' cannot be saved both sliced and unsliced" in done.warnings
    assert not (tmp_path / "all.seq").exists()


def test_a_sequence_defined_after_use_voids_the_selection(pair):
    pair.assert_same_variables("""q: quadrupole, l=1, k1=0.1; s: sequence, l=3; q, at=1; endsequence;
        beam; use, sequence=s; other: sequence, l=1; endsequence;
        select, flag=makethin, class=quadrupole, slice=4; makethin, sequence=s; use, sequence=s;
        twiss, betx=1, bety=1; got = table(twiss, tablelength);""")
    assert "selection of slices is ignored" in pair.ours.warnings


def test_slices_follow_a_class_that_changed_later(pair):
    pair.assert_same_variables("""lens: quadrupole, l=1, k1=0.1; qa: lens; qb: lens, k1=0.1; lens, k1=0.3;
        s: sequence, l=4; qa, at=1; qb, at=3; endsequence; beam; use, sequence=s;
        makethin, sequence=s; use, sequence=s; twiss, betx=1, bety=1;
        got1 = table(twiss, qa, k1l); got2 = table(twiss, qb, k1l);""")
