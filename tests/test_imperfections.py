"""Errors of alignment, against MAD-X."""

import numpy as np
import pytest
from lattices import CHROMATIC, OPTICS, RING, SUMMARY
from test_derivatives import assert_exact, block, problem_of

from madmatch.errors import DeckError

FLAT = RING + "seqedit, sequence=ring; flatten; endedit; use, sequence=ring;"
SHAKEN = f"""{FLAT}
select, flag=error, class=quadrupole; select, flag=error, class=dip;
ealign, dx:=1e-4*gauss(), dy:=1e-4*tgauss(2), ds:=1e-3*ranf(), dpsi:=2e-4*gauss(), dphi=1e-5;
"""
ELEMENTS = (
    "marker",
    "drift, l=2",
    "quadrupole, l=1, k1=0.3, tilt=0.3",
    "sbend, l=2, angle=0.3, k1=0.1",
    "rbend, l=2, angle=0.3, tilt=0.4",
    "multipole, knl={0.1, 0.2}, tilt=0.2",
    "multipole, angle=0.15, knl={0.1}",
    "srotation, angle=0.3",
)


@pytest.mark.parametrize(("direction", "where"), [(1, ""), (1, ", centre"), (-1, "")])
def test_each_shape_of_element(pair, direction, where):
    pair.run(f"beam, particle=proton, pc=1, bv={direction}; gap: drift, l=1;")
    for number, element in enumerate(ELEMENTS):
        pair.run(f"""
            e{number}: {element}; path{number}: line=(gap, e{number}, gap); use, sequence=path{number};
            select, flag=error, clear; select, flag=error, class=e{number};
            ealign, dx=0.01, dy=-0.02, ds=0.03, dphi=0.02, dtheta=-0.03, dpsi=0.2;
            twiss, betx=2, bety=3, alfx=0.3, dx=0.2, x=1e-3, py=2e-3, pt=1e-3, rmatrix{where};
        """)
        pair.assert_same_columns(f"{OPTICS} re51 re52 re56")


@pytest.mark.parametrize("twiss", ["twiss;", "twiss, centre;", "volts = 0.02; twiss;"])
def test_a_ring_with_random_errors(pair, twiss):
    pair.run(SHAKEN + twiss)
    pair.assert_same_columns(OPTICS, rel=1e-7, floor=1e-11)
    pair.assert_same_columns(SUMMARY, rel=1e-7, floor=1e-11, table="summ")


def test_random_numbers_are_drawn_in_the_same_order(pair):
    pair.assert_same_variables(FLAT + """
        eoption, seed=77; select, flag=error, full;
        ealign, mscaly:=ranf(), dy:=1e-5*ranf(), arex:=gauss(), dx=1e-5*ranf(), mrex:=ranf();
        got.next = ranf(); twiss; got.x = table(twiss, probe, x); got.y = table(twiss, probe, y);
    """, rel=1e-7)  # fmt: skip


def test_errors_replace_or_add_and_last_until_use(pair):
    read = "twiss; got.{0} = table(twiss, probe, x) + table(twiss, probe, y);".format
    pair.assert_same_variables(f"""{FLAT}
        select, flag=error, range=foc[2]; shift = 1e-4;
        ealign, dy:=shift; shift = 0; {read("first")}
        ealign, dx=1e-4; {read("replaced")}
        eoption, add; eoption, seed=1; ealign, dx=1e-4, dy=1e-4; {read("added")}
        use, sequence=ring; {read("lost")}
        ealign, dx=1e-4; {read("again")}
    """, rel=1e-7)  # fmt: skip


def test_a_vanishing_error_leaves_the_chromatic_functions_alone(run):
    aligned = run(FLAT + "twiss, chrom;")
    deck = run(FLAT + "select, flag=error, class=dip; ealign, dx=1e-13; twiss, chrom;")
    assert "more than once" in deck.warnings
    for name in CHROMATIC.split():
        np.testing.assert_allclose(deck.column(name), aligned.column(name), atol=1e-8)


def test_derivatives_are_carried_through_the_changes_of_frame(run):
    wanted = [f"table(twiss, probe, {name})" for name in "x py betx dy r11 muy".split()]
    deck = run(SHAKEN + block(["kf", "sf", "hkick"], "twiss;", wanted))
    assert_exact(deck, np.array([1e-6, 1e-3, 1e-7]), rel=1e-5)


@pytest.mark.parametrize(
    ("knob", "macro"), [("dip->angle", "twiss;"), ("shift", "ealign, dx=shift; twiss;")]
)
def test_a_varied_error_or_shape_leaves_the_derivatives_to_differences(run, knob, macro):
    problem, x = problem_of(run(SHAKEN + block([knob], macro, ["table(twiss, probe, x)"])))
    assert problem.jacobian(x) is None


def test_a_match_holds_in_madx(pair):
    pair.ours.more(SHAKEN + """
        match; vary, name=kf; vary, name=sf; vary, name=vkick;
        global, q1=3.27, dq1=1; constraint, range=probe, y=0; jacobian, tolerance=1e-20; endmatch;
    """)  # fmt: skip
    knobs = "".join(f"{name} = {pair.ours[name]!r};" for name in ("kf", "sf", "vkick"))
    pair.ask_madx(f"{SHAKEN} {knobs} twiss; y = table(twiss, probe, y);")
    summary = pair.madx.table.summ
    reached = summary.q1[0], summary.dq1[0], pair.madx.globals["y"]
    assert reached == pytest.approx((3.27, 1, 0), abs=1e-8)


@pytest.mark.parametrize(
    ("deck", "warning"),
    [
        (FLAT + "ealign, dx=1e-3;", "no element is chosen"),
        (RING + "select, flag=error, class=foc; ealign, dx=1e-3;", "flatten the sequence"),
        (SHAKEN + "deselect, flag=error, class=dip; ealign, dx=1e-3;", "ignores deselect"),
        (SHAKEN + "match, vlength; vary, name=kf; global, q1=3.3; lmdif; endmatch;", "discards"),
    ],
)
def test_surprises_get_a_warning(run, deck, warning):
    assert warning in run(deck).warnings


def test_an_error_must_be_finite(run):
    with pytest.raises(DeckError, match="finite"):
        run(SHAKEN + "ealign, dx=1e308*10;")


def test_an_element_across_the_beam_gives_no_traceback(run):
    done = run(SHAKEN + "ealign, dphi=pi/2, dtheta=pi/2, dpsi=pi/4; twiss, betx=1, bety=1;")
    assert "twiss failed" in done.warnings and "twiss" not in done.interpreter.state.tables


@pytest.mark.parametrize(
    "element",
    [
        "xrotation, angle=0.01",
        "yrotation, angle=0.01",
        "elseparator, l=1, ex=1, ey=0.5",
        "rfmultipole, knl={0, 0.01}, freq=100",
    ],
)
def test_rarer_elements_are_misaligned_as_in_madx(pair, element):
    pair.run(f"""beam, particle=proton, energy=3; e1: {element}; s: sequence, l=4; e1, at=1; endsequence;
        use, sequence=s; select, flag=error, full; ealign, dx=1e-3, ds=2e-3, dpsi=1e-2, dtheta=1e-4;
        twiss, betx=5, bety=5, x=1e-3, py=1e-4;""")
    pair.assert_same_columns("x px y py betx bety dx")


def test_a_translation_is_not_rolled_by_its_error(pair):
    pair.run("""beam; t: translation, dx=1e-3, dy=2e-3; s: sequence, l=4; t, at=1; endsequence;
        use, sequence=s; select, flag=error, full; ealign, dx=1e-3, dpsi=1e-2; twiss, betx=5, bety=5;""")
    pair.assert_same_columns("x y")


PLACED = """
beam, particle=proton, energy=3; shift = 1e-3;
q: quadrupole, l=1, k1=0.2, dx:=shift, dphi=2e-3; b: rbend, l=2, angle=0.1, k1=0.02, dpsi=0.01;
k: kicker, l=0.5, hkick=1e-4; m: marker;
way: sequence, l=12;
  q, at=1; q, at=3, dx=0, dy=-1e-3, dtheta=0.01; m, at=4; b, at=6, ds=0.01; k, at=9, dy=1e-3, dphi=0.01;
endsequence;
"""
SLICED = "use, sequence=way; select, flag=makethin, slice=3{}; makethin, sequence=way;"


@pytest.mark.parametrize(
    "steps",
    [
        "",
        "shift = 3e-3; q, dphi=0.5;",
        "seqedit, sequence=way; flatten; cycle, start=m; reflect; endedit;",
        "seqedit, sequence=way; move, element=b, by=0.1; install, element=q, at=11; endedit;",
        SLICED.format(""),
        SLICED.format(", class=quadrupole, thick=true"),
        "b, slice_straight=true;" + SLICED.format(", class=rbend"),
    ],
)
def test_permanent_misalignments_belong_to_the_placement(pair, steps):
    pair.run(f"""{PLACED} {steps} use, sequence=way;
        select, flag=error, class=marker; ealign, dx=1e-3;
        twiss, betx=5, bety=5; survey, perm_align_survey;""")
    pair.assert_same_columns("x px y py betx bety dx dy", rel=1e-7)
    pair.assert_same_columns("s x y z theta phi psi", table="survey", floor=1e-10)


def test_a_saved_sequence_keeps_its_permanent_misalignments(run):
    twiss = "use, sequence=way; twiss, betx=5, bety=5;"
    first = run(f'{PLACED} save, sequence=way, beam, file="way.seq"; {twiss}')
    assert run(f'call, file="way.seq"; {twiss}').column("x") == pytest.approx(first.column("x"))


def test_a_line_ignores_permanent_misalignments_and_says_so(pair):
    pair.run(PLACED + "both: line=(q, b); use, period=both; twiss, betx=5, bety=5;")
    pair.assert_same_columns("x y")
    assert "a line takes no notice of the misalignment of 'q'" in pair.ours.warnings
