"""Warnings about decks that run, but not as they were meant."""

import pytest
from lattices import CHANNEL, RING

LINE = "beam; s: line=(q, d); d: drift, l=1; use, sequence=s;"
FOCUS = "match, betx=1, bety=1; vary, name=kq; constraint, range=#e, betx=3; lmdif; endmatch;"


def matched(statements, method="lmdif"):
    return f"{CHANNEL} match, beta0=inlet; {statements} {method}; endmatch;"


@pytest.mark.parametrize(
    ("deck", "warning", "marked"),
    [
        (
            f"kq = 1; q: quadrupole, l=1, k1=2*kq; {LINE} {FOCUS}",
            "'k1' keeps the value that 'kq' had",
            "k1=2*kq",
        ),
        (
            f"kq = 1; k = kq; q: quadrupole, l=1, k1:=k; {LINE} {FOCUS}",
            "'k' keeps the value",
            "k = kq",
        ),
        (
            f"kq = 1; q: multipole, knl={{0, kq}}; {LINE} {FOCUS}",
            "'knl' keeps the value",
            "knl={0, kq",
        ),
        ("q: quadrupole, l=1, k1=kq; kq = 1;", "'kq' is set only later", "k1="),
        ("q: multipole, knl={0, kq}; kq := 1;", "'kq' is set only later", "knl="),
        (
            matched("g5 := -g6; vary, name=g5; constraint, range=#e, betx=5;"),
            "replaces its formula, -g6",
            "g5",
        ),
        (
            matched("vary, name=q5->k1; constraint, range=#e, betx=5;"),
            "replaces its formula, g5",
            "q5->k1",
        ),
        (
            matched("vary, name=g5; constraint, range=#e, betx=5 + spott;"),
            "'spott' is not set",
            "spott",
        ),
        (
            matched("goal := 5 + off; vary, name=g5; constraint, range=#e, betx=goal;"),
            "'off' is not set",
            "goal",
        ),
        (
            CHANNEL + "select, flag=twiss, column=betxx; twiss, beta0=inlet;",
            "'betxx' is no quantity",
            "twiss",
        ),
        (matched("vary, name=g5; constraint, expr = g5 = goal;"), "'goal' is not set", "goal"),
        (
            matched("vary, name=g1; vary, name=g6; constraint, range=q3, betx=5;"),
            "'g6' moves none",
            "g6",
        ),
        *(
            (
                matched(
                    "vary, name=g5; constraint, range=#e, betx=5; constraint, range=q2, bety=1;",
                    method,
                ),
                "no variable moves bety at 'q2'",
                "constraint",
            )
            for method in ("jacobian", "simplex")
        ),
        (
            "match, use_macro; vary, name=a; vary, name=b; m: macro = { c = a; }; constraint, expr = c = 1; lmdif; endmatch;",
            "nothing in this match depends on 'b'",
            "b",
        ),
        ('print, text="a"\ntwiss;', "is a ';' missing before 'twiss'", "twiss"),
        ("if (1 == 1) { x = 1 }", "MAD-X would drop this statement", "1"),
    ],
)
def test_a_trap_is_pointed_at(run, deck, warning, marked):
    messages = [each for each in run(deck).warnings.split("deck:") if warning in each]
    assert len(messages) == 1
    _, quoted, pointer = messages[0].splitlines()[:3]
    assert quoted[pointer.index("^") : pointer.rindex("^") + 1] == marked


@pytest.mark.parametrize(
    "deck",
    [
        "kq = 1; q: quadrupole, l=1, k1=kq; kq = 2; n = n + 1; n = 5;",
        matched("g5 := 0.5; goal = 0; vary, name=g5; constraint, range=#e, alfx=goal;"),
        "match, use_macro; vary, name=a; m: macro = { goal = 2; }; constraint, expr = a = goal; lmdif; endmatch;",
        "a = 3; match; vary, name=a; objective, expr = (a - 3)^2; optimize, method=LD_LMDIF; endmatch;",
        "beam,\nenergy=3; title\n'x';",
    ],
)
def test_what_is_sound_gets_no_warning(run, deck):
    assert not run(deck).warnings


def test_add2expr(pair):
    pair.assert_same_variables("""b = 1; c = 5; got1 := b*2; got2 = 3;
        add2expr, var=got1, expr=c; add2expr, var=got1, expr="-c*2"; add2expr, var=got1, expr="*2";
        add2expr, var=got2, expr=c + b; add2expr, var=got3, expr=-c; c = 7;""")
    assert pair.ours.warnings.count("skipped") == 1


def test_a_stray_quote_swallows_no_statement(pair):
    pair.assert_same_variables('got = 1;\ntitle, "abc;\ngot = 2;\nprint, text="d";\n')
    assert "quote is never closed" in pair.ours.warnings


@pytest.mark.parametrize(
    ("setting", "planes"),
    [
        ("kf = 0.1;", ["horizontal"]),
        ("kd = 0;", ["vertical"]),
        ("hkick = 0.3; sf = 50;", ["horizontal"]),
    ],
)
def test_failed_optics_name_the_plane(run, setting, planes):
    failure = run(f"{RING} {setting} twiss;").warnings.splitlines()[0]
    assert [
        name for name in ("horizontal", "vertical", "longitudinal") if name in failure
    ] == planes
