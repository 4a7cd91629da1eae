"""`madmatch --check`."""

import pytest
from lattices import RING

from madmatch.cli import main


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def checked(deck, *options, **files):
        for name, text in {"deck": deck, **files}.items():
            (tmp_path / name).write_text(text)
        status = main(["--check", *options, "deck"])
        return status, capsys.readouterr().out

    return checked


def test_steering_and_knobs_are_understood(check):
    status, report = check("""a = 1; match; vary, name=a; constraint, expr = a = 2; lmdif; undo;
        match; vary, name=a; constraint, expr = a = 2; endmatch; reopen; lmdif; endmatch;
        makeknob, name=k; savestrengths, file=a.str; call, file=a.str; b = k;""")
    assert status == 0 and "warning:" not in report


def test_a_sound_deck_is_neither_run_nor_blamed(check, tmp_path):
    status, report = check(
        RING
        + """hkick = 0; vkick = 0; twist = 0; volts = 0; phase = 0;
        system, "touch touched"; twiss, file=optics.tfs; readtable, file=optics.tfs; print, text="printed";
        tunes(GOAL): macro = { match; vary, name=kf; global, q1=GOAL; lmdif; endmatch; };
        while (1 > 0) { exec, tunes(3.2); if (tar < 1) { stop; } }
        removefile, file=deck; stop; Notes (of any kind;"""
    )
    assert (status, report.count("\n")) == (0, 1)
    assert "0 errors and 0 warnings" in report
    assert [path.name for path in tmp_path.iterdir()] == ["deck"]


def test_every_fault_is_found_in_every_branch_macro_and_file(check):
    status, report = check(
        """a = 1 +;
if (1 > 2) { twis; } else { stop; }
m(NAME): macro = { NAME: quadrupole, l=1, k11=2; };
exec, m(q);
call, file=part;
call, file=absent;
unused: macro = { b = (1; };
sxfread;
optimize, method=LD_LMDIFF;""",
        part="x = 1\ny = 2;\ntwiss, centr;",
    )
    assert status == 1
    for expected in (
        "deck:1:7: error: something is missing",
        "deck:2:14: error: there is no command or element 'twis'",
        "did you mean 'twiss'",
        "quadrupole has no attribute 'k11'",
        "in macro 'm', called from deck:4:1",
        "part:2:1: error: unexpected 'y'",
        "is a ';' missing before 'y'",
        "did you mean 'centre'",
        "deck:6:1: error: cannot read 'absent'",
        "deck:7:24: error",
        "deck:8:1: error: madmatch has no 'sxfread'",
        "did you mean 'LD_LMDIF'",
        "9 errors and 0 warnings",
    ):
        assert expected in report


def test_names_that_are_never_set(check):
    deck = """q: quadrupole, l=1, k1:=kqff*later; kqf = 1; later = 2; a = table(twiss, q, betx) + exist(maybe)*maybe;
        match; vary, name=knob; vary, name=idle; constraint, range=q, betx=knob + goal; lmdif; endmatch;"""
    status, report = check(deck)
    assert status == 0
    assert "deck:1:25: warning: an element reads 'kqff'" in report
    assert "did you mean 'kqf'" in report
    assert "reads 'goal'" in report
    assert "'idle' is varied but never read" in report
    assert "0 errors and 3 warnings" in report
    assert check(deck, "--strict")[0] == 1


@pytest.mark.parametrize(
    ("deck", "finding"),
    [
        ('title, "ring"\ntwiss;', "is a ';' missing before 'twiss'"),
        ("plot, haxis=s\nk = 2;", "is a ';' missing before 'k'"),
        ("touschek;", "only produces output"),
        ("match;", "never closed by 'endmatch'"),
        ("use, sequence=none;", "no sequence or line 'none'"),
        ("call, file=deck;", "calls itself without end"),
        ("else { a = 1; }", "follows no 'if'"),
        ("a = −1;", "minus sign"),
        ("a = 1; /* note\nb = 2;", "deck:1:8: error: this comment is never closed"),
        ('title, "ring;', "this quote is never closed"),
        ("d: drift; l: line=(d, dd); use, sequence=l;", "'dd', which is not defined"),
        ("m(Z): macro = { if (Z > 0) { n = Z - 1; exec, m($n); } }; exec, m(3);", "0 errors"),
        ("a := b; b := a;", "circular definition"),
        ("twiss, sequence=rnig;", "no sequence or line 'rnig'"),
        ("twiss, beta0=none;", "no beta0 block 'none'"),
        ("constraint, range=#s/nowhere, betx=3;", "no element 'nowhere'"),
        (
            "m(n): macro = { q.n: drift; }; i = 1; while (i < 3) { exec, m($i); i = i + 1; } q.2, l=1;",
            "0 errors",
        ),
    ],
)
def test_findings(check, deck, finding):
    assert finding in check(deck)[1]


def test_what_repeats_is_grouped_but_no_syntax_error_is_hidden(check):
    magnets = "".join(f"c{i}: hkicker, kick:=idle{i};\n" for i in range(500))
    _, report = check(magnets + "a = typo;\n" + "b = *;\n" * 3)
    assert "and 499 more like it: 'idle1' at deck:2:20" in report
    assert "reads 'typo'" in report
    assert report.count("error: unexpected '*'") == 3
    assert report.count("\n") < 20
