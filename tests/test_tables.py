"""Tables, TFS files, printing and the file commands, against MAD-X."""

import numpy as np
import pytest
import tfs
from lattices import CHANNEL, RING

from madmatch.errors import DeckError

LOG = """
create, table=log, column=a, b; b := a^2;
a = 2; fill, table=log; a = 3; fill, table=log; a = 5; fill, table=log, scale=2;
"""
DECKS = {
    "fill": "a = 7; fill, table=log, row=1; a = 8; fill, table=log, row=-2; fill, table=log, row=9; "
    "got1 = table(log, b, 1); got2 = table(log, a, 2); got3 = table(log, b, 3); got4 = table(log, tablelength);",
    "shrink": "shrink, table=log; got1 = table(log, tablelength); shrink, table=log, row=1; got2 = table(log, tablelength);",
    "delete": "delete, table=log; create, table=log, column=c; got = 1 + table(log, tablelength);",
    "setvars": "setvars, table=log, row=2; a = 0; got1 = b; setvars, table=log; got2 = a; setvars_const, table=log, const=4; got3 = b;",
    "setvars_lin": "setvars_lin, table=log, row1=1, row2=2, param=mix; mix = 0.3; got1 = a; got2 = b;",
    "knobs": "a := 1 - 2*dial; dial = 3; fill_knob, table=log, knob=dial, scale=0.5; got1 = table(log, b, 4); "
    "setvars_knob, table=log, knob=trim; trim = 2; got2 = a; got3 = b; "
    "setvars_knob, table=log, row=1, knob=trim, noappend; got4 = a;",
    "write and read": 'set, format="9.2f"; a = 1/3; fill, table=log; write, table=log, file="log.tfs"; '
    'readtable, file="log.tfs", table=back; got1 = table(back, a, 4); '
    'readmytable, file="log.tfs", table=mine; got2 = table(mine, b, 2);',
    "twiss": RING
    + "twiss; got1 = table(twiss, foc[1], betx); got2 = table(twiss, probe, muy); got3 = table(twiss, dx, 9); "
    "got4 = table(summ, q2); got5 = 1 + table(twiss, nowhere, s); got6 = table(twiss, tablelength); "
    "twiss, table=other, deltap=1e-3; got7 = table(other, probe, x); got8 = table(twiss, probe, x);",
    "text": CHANNEL
    + "twiss, beta0=inlet; got1 = tabindex(twiss, name, q3); got2 = tabindex(twiss, keyword, 8, quad); "
    "at(WHO): macro = { got3 = table(twiss, WHO, s); }; exec, at(tabstring(twiss, name, 5));",
    "user columns": CHANNEL + "size := sqrt(table(twiss, betx)); twice := 2*size; tag = 4; "
    "select, flag=twiss, column=name, size, twice, tag; twiss, beta0=inlet; tag = 5; "
    "got1 = table(twiss, q4, twice); got2 = table(twiss, q1, tag);",
}


@pytest.mark.parametrize("case", DECKS)
def test_deck(pair, case):
    pair.assert_same_variables(LOG + DECKS[case], rel=1e-8)


@pytest.mark.parametrize(
    "selection",
    [
        "select, flag=twiss, column=name, keyword, s, betx, k1l, tilt, apertype, aper_1;",
        'select, flag=twiss, pattern="^q[1-3]", column=s, name; select, flag=twiss, class=marker, column=bety;',
        "select, flag=twiss, range=q2/q5, class=lens, column=name, re12; deselect, flag=twiss, range=q4;",
        "select, flag=twiss, class=lens; select, flag=twiss, clear; select, flag=twiss, full, column=name, mux;",
    ],
)
def test_twiss_files_hold_the_same(pair, selection):
    pair.run(
        f'{CHANNEL} title, "Six lenses"; lens, aperture={{0.03}}; {selection} twiss, beta0=inlet, rmatrix, file="t.tfs";'
    )
    ours, theirs = (tfs.read(folder / "t.tfs") for folder in (pair.our_folder, pair.their_folder))
    assert list(ours.columns) == list(theirs.columns)
    for name in theirs.columns:
        if theirs[name].dtype.kind == "f":
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-9, atol=1e-14)
        else:
            assert list(ours[name]) == list(theirs[name])
    for key in ("NAME", "TYPE", "SEQUENCE", "PARTICLE", "TITLE", "PC", "LENGTH", "Q1", "BETYMAX"):
        assert ours.headers[key] == pytest.approx(theirs.headers[key])


def test_each_program_reads_a_full_table_of_the_other(pair):
    pair.run(f'{RING} twiss, file="t.tfs";')
    assert len(tfs.read(pair.our_folder / "t.tfs").columns) > 150
    ours, theirs = pair.our_folder / "t.tfs", pair.their_folder / "t.tfs"
    ours_text = ours.read_text()
    ours.write_text(theirs.read_text())
    theirs.write_text(ours_text)
    pair.assert_same_variables(
        'readtable, file="t.tfs", table=back; got1 = table(back, probe, betx); got2 = table(back, tablelength); '
        "got3 = table(back, dip, angle);",
        rel=1e-9,
    )


def test_quotes_in_a_title_leave_the_file_readable(run, tmp_path):
    run(f"""title, 'a "b" 100%'; {LOG} write, table=log, file="t.tfs";""")
    assert tfs.read(tmp_path / "t.tfs").headers["TITLE"] == "a 'b' 100%"


@pytest.mark.parametrize(
    ("text", "message", "line"),
    [
        ("* A B\n$ %le %le\n1 2\n3\n", "1 values for 2 columns", 4),
        ("* A\n$ %le\n1\nx\n", "'x' in column 'a'", 4),
    ],
)
def test_a_broken_file_gives_its_line(run, tmp_path, text, message, line):
    (tmp_path / "t.tfs").write_text(text)
    with pytest.raises(DeckError, match=message) as raised:
        run('readtable, file="t.tfs";')
    assert raised.value.position.line_and_column[0] == line


def test_printing(pair):
    pair.run("""
        a = 2.5; b := 3*a; assign, echo="said.txt", truncate;
        value, a, b + 1; print, text="Plain Text"; printf, text="%6.2f and %g%%", value=a, b;
        set, format="12.3e", "-8s"; value, a; show, a, b;
        assign, echo=terminal; print, text="later";
    """)
    ours, theirs = (
        (folder / "said.txt").read_text() for folder in (pair.our_folder, pair.their_folder)
    )
    assert ours.split() == theirs.split()
    assert pair.ours.printed == "later\n"


def test_show_gives_definitions(run):
    printed = run(
        CHANNEL + "m(x): macro = {y = x;}; show, q1, inlet, beam, m, channel, absent;"
    ).printed
    for text in (
        "q1: lens, ",
        "k1 := g1",
        "inlet: beta0",
        "electron",
        "y = x;",
        "9 members",
        "absent not found",
    ):
        assert text in printed


def test_file_commands(pair):
    pair.write("a.txt", "one\n")
    pair.run("""
        system, "mkdir sub";
        copyfile, file="a.txt", to="b.txt"; copyfile, file="a.txt", to="b.txt", append;
        renamefile, file="b.txt", to="sub/c.txt"; removefile, file="a.txt"; removefile, file="absent";
        chdir, dir="sub"; system, "echo two > d.txt";
    """)
    ours, theirs = (
        {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*.txt")}
        for folder in (pair.our_folder, pair.their_folder)
    )
    assert ours == theirs == {"sub/c.txt": "one\none\n", "sub/d.txt": "two\n"}
    assert "cannot remove 'absent'" in pair.ours.warnings


def test_a_colon_names_the_first_occurrence_as_in_madx(pair):
    pair.assert_same_variables("""d: drift, l=2; l: line=(3*d); beam; use, sequence=l; twiss, betx=1, bety=1;
        got1 = table(twiss, d:1, betx); got2 := 1 + table(twiss, d:3, s);""")
    assert pair.ours["got2"] == 3 and "the second is name[2]" in pair.ours.warnings


def test_renamefile_takes_name_for_to(run):
    done = run(
        "k = 2; assign, echo=a; value, k; assign; renamefile, file=a, name=b; k = 0; call, file=b;"
    )
    assert done["k"] == 2 and "MAD-X would leave the file" in done.warnings


def test_fill_takes_texts_from_the_row_that_setvars_read(pair):
    pair.assert_same_variables(
        f"""{RING} twiss; create, table=sizes, column=_name, _keyword, s, width;
        i = 1;
        while (i < 9) {{ setvars, table=twiss, row=i; width = sqrt(betx); fill, table=sizes; i = i + 1; }}
        got = table(sizes, dip, width);""",
        rel=1e-9,
    )
    assert pair.ours.column("keyword", "sizes")[2] == "QUADRUPOLE"


def test_hexadecimal_floats_are_written_as_madx_writes_them_and_lose_nothing(pair):
    pair.run(
        """create, table=t, column=a, b; a = 0.6; b = -3; fill, table=t; a = 1/3; b = 0; fill, table=t;
        set, format="A"; write, table=t, file="full.tfs"; readtable, file="full.tfs", table=back;
        set, format="22.5A"; write, table=t, file="short.tfs";"""
    )
    for name in ("full.tfs", "short.tfs"):
        ours, theirs = (
            (folder / name).read_text().split()[-4:]
            for folder in (pair.our_folder, pair.their_folder)
        )
        assert ours == theirs
    assert pair.ours.column("a", "back").tolist() == [0.6, 1 / 3]


def test_a_column_of_booleans_is_read_as_numbers(run, tmp_path):
    (tmp_path / "t.tfs").write_text('* NAME GOOD\n$ %s %b\n"A" true\n"B" False\n')
    assert run('readtable, file="t.tfs", table=t;').column("good", "t").tolist() == [1, 0]


def test_the_table_of_a_skipped_command_is_not_written_and_an_old_file_is_pointed_out(
    run, tmp_path
):
    (tmp_path / "t.tfs").write_text("* A\n$ %le\n1\n")
    done = run(f'{RING} ibs; write, table=ibs, file="t.tfs"; readtable, file="t.tfs";')
    assert "would come from 'ibs', which madmatch skipped; the statement is" in done.warnings
    assert "this run has not written 't.tfs'" in done.warnings


@pytest.mark.parametrize("deck", ["touschek; a = table(touschek, s, 1);", "ibs; a = ibs.tx;"])
def test_what_a_skipped_command_would_set_cannot_be_read(run, deck):
    with pytest.raises(DeckError, match="which madmatch skipped"):
        run(RING + deck)
