"""`survey` against MAD-X."""

import pytest
from lattices import RING

from madmatch.errors import DeckError

NUMBERS = "s l angle x y z theta phi psi globaltilt tilt slot_id assembly_id mech_sep v_pos"
COLUMNS = f"name keyword {NUMBERS}"
START = "x0=1, y0=-2, z0=3, theta0=4, phi0=0.3, psi0=-5"
ELEMENTS = [
    "sbend, l=1.2, angle=0.3, k0=0.1, tilt=0.2, ktap=0.1",
    "sbend, l=1, angle=7",
    "sbend, l=1, k0=0.2",
    "rbend, l=1.5, angle=-0.4, tilt=pi/2",
    "multipole, knl={-0.1, 0.3}, tilt=0.2, lrad=1, l=2",
    "multipole, knl={0.1}, angle=0.3",
    "multipole, angle=0.3",
    "multipole, knl={0.2}, ksl={-0.1}, tilt=0.3",
    "rfmultipole, knl={0.2}, l=0.5, tilt=0.3",
    "quadrupole, l=1, tilt=0.2, dx=0.1, dpsi=0.2, slot_id=12, assembly_id=3, mech_sep=0.2, v_pos=1",
    "srotation, angle=0.2, l=0.5",
    "xrotation, angle=0.2",
    "yrotation, angle=0.2, l=0.5",
    "translation, dx=0.1, dy=0.2, ds=0.3, l=0.5",
    "changeref, patch_ang={0.1, 0.2, 0.3}, patch_trans={0.1, 0.2, 0.3}, l=0.5",
    "beambeam, angle=0.1",
]
DOGLEG = """
beam; swing = 0.1; gap: drift, l=2; out: sbend, l=1, angle:=swing; back: sbend, l=1, angle:=-swing;
goal: marker, comments="The Goal"; leg: line=(gap, out, gap, back, goal); use, sequence=leg;
"""


@pytest.mark.parametrize("bv", [1, -1])
def test_geometry_of_each_element(pair, bv):
    pair.run(f"beam, bv={bv}; gap: drift, l=0.7;")
    for number, element in enumerate(ELEMENTS):
        pair.run(f"""
        e{number}: {element}; path{number}: line=(gap, e{number}, gap, e{number}, gap);
        use, sequence=path{number}; survey, {START};
        """)
        pair.assert_same_columns(COLUMNS, rel=1e-13, table="survey")


def test_angles_count_whole_turns(pair):
    pair.run("""
    beam; turn: sbend, l=1, angle=2.5; dive: sbend, l=1, angle=1, tilt=pi/2;
    roll: srotation, angle=2; knot: line=(4*turn, 5*roll, 8*dive); use, sequence=knot;
    survey, theta0=10, phi0=7, psi0=7;
    """)
    pair.assert_same_columns(COLUMNS, rel=1e-13, table="survey")


@pytest.mark.parametrize("span", ["#s/#e", "steer/probe", "probe/steer"])
def test_the_range_in_use(pair, span):
    pair.run(RING + f"use, sequence=ring, range={span}; survey, {START};")
    pair.assert_same_columns(COLUMNS, rel=1e-13, table="survey")


def test_angles_stay_live_and_the_table_does_not(pair):
    pair.assert_same_variables(
        DOGLEG
        + """
        swing = 0.3; out, l=4; beam, bv=-1; survey, x0=1; swing = 0.5;
        got1 = table(survey, goal, x); got2 = table(survey, gap[2], theta);
        got3 = table(survey, angle, 3); got4 = table(survey, tablelength); got5 = table(survey, x);
        """
    )


@pytest.mark.parametrize(
    "selection", ["", "extra = 5; select, flag=survey, class=sbend, column=name, z, x, extra;"]
)
def test_the_file(pair, monkeypatch, selection):
    monkeypatch.chdir(pair.our_folder)
    pair.run(DOGLEG + selection + f"survey, {START}, file;")

    def words(folder):
        lines = (folder / "survey").read_text().splitlines()
        header = [line.split()[1] for line in lines if line[0] == "@"]
        return header, [line.split() for line in lines if line[0] not in "@$"]

    assert words(pair.our_folder) == words(pair.their_folder)


def test_the_current_sequence_is_taken_whatever_is_named(pair):
    pair.run(DOGLEG + "other: line=(out); use, sequence=other; survey, sequence=leg;")
    pair.assert_same_columns(COLUMNS, table="survey")
    assert "takes the current sequence, 'other'" in pair.ours.warnings


def test_a_table_of_another_name(run):
    deck = run(DOGLEG + "survey, table=floor; survey, x0=2;")
    assert deck.column("x", "floor") + 2 == pytest.approx(deck.column("x", "survey"))
    assert "MAD-X would leave table 'floor' empty" in deck.warnings


def test_a_match_on_the_geometry(pair):
    pair.assert_same_variables(
        DOGLEG
        + """
        match, use_macro; vary, name=swing, step=1e-7; floor: macro = { survey; };
        constraint, expr = table(survey, goal, x) = -0.8; lmdif, tolerance=1e-24; endmatch;
        got = swing;
        """
    )


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("out, l=0; use, sequence=leg; survey;", "'out' has no length"),
    ],
)
def test_what_cannot_be_surveyed(run, deck, message):
    with pytest.raises(DeckError, match=message):
        run(DOGLEG + deck)


def test_without_a_sequence_it_is_skipped(run):
    assert "no sequence is in use" in run("survey;").warnings


def test_a_survey_that_would_be_wrong_is_skipped(run):
    done = run("beam; s: sequence, l=1, add_pass=1; endsequence; use, sequence=s; survey;")
    assert "skipped" in done.warnings
    with pytest.raises(DeckError, match="would come from 'survey'"):
        done.more("z = table(survey, z, 1);")


@pytest.mark.parametrize("start", ["theta0=-1.5, phi0=pi", "theta0=4, phi0=-pi, psi0=1", "phi0=2"])
def test_an_upside_down_start_lies_on_the_branch_of_madx(pair, start):
    pair.run(f"{RING} survey, {start};")
    pair.assert_same_columns("theta phi psi", table="survey")
