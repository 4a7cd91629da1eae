"""Sequences, lines, their editing and their saving, against MAD-X."""

import pytest

PARTS = """
beam; pull = 0.05;
lens: quadrupole, l=1.2, k1:=pull; wide: sextupole, l=2, k2=0.3; flag: marker; eye: monitor;
pipe: drift, l=0.9; arc: rbend, l=2, angle=0.3, e1=0.05;
"""
BASE = """
s: sequence, l=40;
  first: lens, at=3; flag, at=6; lens, at=9; arc, at=15; eye, at=20; mark: marker, at=22;
  rear: lens, at=30, k1=-0.04; eye, at=33;
endsequence;
"""
NESTED = """
inner: sequence, l=6, refpos=pin; pin: lens, at=2; tip: marker, at=5; endsequence;
plain: sequence, l=4, refer=exit; wide, at=3; endsequence;
s: sequence, l=40, refer=entry;
  inner, at=5; a: marker, at=5.5, from=inner; plain, at=14; b: marker, at=5, from=plain;
  c: lens, at=20, from=tip;
endsequence;
"""


def edit(commands, base=BASE):
    return f"{base} seqedit, sequence=s; {commands} endedit;"


CASES = {
    "sequence": BASE,
    "entry": "s: sequence, l=9, refer=entry; lens, at=1; wide, at=2.2; flag, at=2, from=wide; endsequence;",
    "exit": "s: sequence, l=9, refer=exit; lens, at=2; late: lens, at=-2, from=flag; flag, at=8; endsequence;",
    "tiny gaps": "s: sequence, l=2.4000004, refer=entry; lens, at=0; lens, at=1.2000003; endsequence;",
    "nested": NESTED,
    "deferred positions": "s: sequence, l:=2*z; lens, at:=z; endsequence; z = 4;",
    "redefinition is ignored": "s: sequence, l=9; lens: quadrupole, l=3, k1=1, at=4; endsequence;",
    "line": "half: line=(pipe, lens, 2*(pipe, arc)); s: line=(half, flag, -half, 2*eye);",
    "line with arguments": "pair(p, q): line=(p, pipe, -q); two: line=(lens, wide); s: line=(pair(arc, two), pair(eye, flag));",
    "install": edit(
        "install, element=wide, at=25; install, element=eye, at=1, from=lens; "
        "install, element=new, class=lens, at=-2, from=rear; install, element=flag, at=20;"
    ),
    "install at each selected": edit(
        "select, flag=seqedit, class=lens; install, element=flag, at=1, from=selected;"
    ),
    "move": edit(
        "move, element=first, by=8.5; move, element=flag, to=3, from=mark; move, element=rear, to=37;"
    ),
    "remove": edit(
        'remove, element=eye[2]; select, flag=seqedit, pattern="^[fr].*[rt]$"; remove, element=selected;'
    ),
    "replace": edit(
        "replace, element=first, by=wide; select, flag=seqedit, class=monitor; replace, element=selected, by=flag;"
    ),
    "reflect": edit("reflect;"),
    "cycle": edit("flatten; cycle, start=mark;"),
    "cycle twice": edit("cycle, start=mark; flatten; cycle, start=flag;"),
    "flatten": edit("flatten; install, element=eye, at=0.5, from=tip;", NESTED),
    "members of a sub-sequence move only after a second flatten": edit(
        "flatten; move, element=tip, by=0.5; flatten; move, element=tip, by=0.25;", NESTED
    ),
    "extract": BASE.replace("s:", "whole:")
    + "extract, sequence=whole, from=flag, to=mark, newname=s;",
}
COLUMNS = "name keyword parent s l k1l k2l angle e1 betx mux dx"


@pytest.mark.parametrize("case", CASES)
def test_rows(pair, case):
    pair.run(f"{PARTS} {CASES[case]} use, sequence=s; twiss, betx=9, bety=9;")
    pair.assert_same_columns(COLUMNS)


def test_use_fixes_lengths_and_leaves_strengths_live(pair):
    pair.run(
        PARTS
        + BASE
        + "use, period=s, range=flag/rear; first->l = 2; rear, l=2; pull = 0.07; twiss, betx=9, bety=9;"
    )
    pair.assert_same_columns(COLUMNS)


def test_set_chooses_among_the_sequences_in_use(pair):
    pair.run(
        PARTS
        + BASE
        + "t: line=(pipe); use, sequence=s; use, sequence=t; set, sequence=s; twiss, betx=9, bety=9;"
    )
    pair.assert_same_columns(COLUMNS)


def test_an_element_keeps_the_place_that_its_sequence_gave_it(run):
    deck = run(
        PARTS
        + BASE
        + "was = rear->at; rear->at = 31; use, sequence=s; twiss, betx=9, bety=9; now = table(twiss, rear, s);"
    )
    assert (deck["was"], deck["now"]) == (30, pytest.approx(31.6))


@pytest.mark.parametrize(
    "case", ["sequence", "exit", "nested", "line", "deferred positions", "move"]
)
def test_each_program_reads_what_the_other_saves(pair, run, case):
    pair.run(
        f'{PARTS} {CASES[case]} use, sequence=s; set, format="22.16g"; save, sequence=s, file="s.seq", beam;'
    )
    optics = "pull = 0.06; use, sequence=s; twiss, betx=9, bety=9;"
    ours, theirs = (
        (folder / "s.seq").read_text() for folder in (pair.our_folder, pair.their_folder)
    )
    pair.ask_madx(f"delete, sequence=s; {ours} {optics}")
    expected = pair.madx.table.twiss.betx[-1]
    assert pair.ours.more(optics).column("betx")[-1] == pytest.approx(expected, rel=1e-12)
    for text in (ours, theirs):
        again = run(text + optics)
        assert again.column("betx")[-1] == pytest.approx(expected, rel=1e-12)


def test_a_saved_child_does_not_gain_what_its_class_got_later(run, tmp_path):
    run(PARTS + BASE + 'lens, tilt=0.2; save, sequence=s, file="s.seq", newname=copy, noexpr;')
    deck = run(
        (tmp_path / "s.seq").read_text()
        + "pull = 9; a = first->tilt; b = lens->tilt; c = first->k1; d = copy->l;"
    )
    assert [deck[name] for name in "abcd"] == [0, 0.2, 0.05, 40]


def test_twiss_after_an_edit_uses_the_sequence_again(run):
    deck = run(
        f"{PARTS} {BASE} use, sequence=s; {edit('remove, element=arc;', '')} twiss, betx=9, bety=9;"
    )
    assert "arc" not in deck.column("name")
    assert "not in use" in deck.warnings


@pytest.mark.parametrize("edit", ["install, element=n, at=5", "move, element=z, to=5"])
def test_last_chooses_the_order_at_one_position(pair, edit):
    pair.run(f"""beam; n: marker; s: sequence, l=9; z: marker, at=1; a: marker, at=5; endsequence;
        seqedit, sequence=s; {edit}, last=false; endedit; use, sequence=s; twiss, betx=1, bety=1;""")
    pair.assert_same_columns("name")


def test_update_from_parent_reaches_the_direct_children(pair):
    pair.assert_same_variables(
        """option, update_from_parent; a: quadrupole, k1=1; b: a, k1=2; c: b; a, k1:=k; k = 3;
        a->tilt = 1; got1 = b->k1; got2 = c->k1; got3 = b->tilt;"""
    )
