"""-D: variables that keep one value, whatever the deck does."""

import json
import os
import re

import pexpect
import pytest
from scanning import COMMAND, ROOT_OF_A

from madmatch.cli import main


@pytest.fixture
def madmatch(tmp_path, monkeypatch, capsys):
    """The exit status, standard error, and the variables at the end."""
    monkeypatch.chdir(tmp_path)

    def start(deck, *options):
        (tmp_path / "deck.madx").write_text(deck)
        status = main(["deck.madx", "--json", "r.json", *options])
        variables = json.loads((tmp_path / "r.json").read_text())["variables"]
        return status, capsys.readouterr().err, variables

    return start


TABLE = "create, table=t, column=a; fill, table=t, scale=5; fill, table=t, scale=7;"


@pytest.mark.parametrize(
    "setting",
    [
        "a = 1;",
        "A = a + 1;",
        "a := 1 + b;",
        "const a = 1; a = 2;",
        "real const a = 1;",
        "int a = 1;",
        "put(n): macro = { n = 1; }; exec, put(a);",
        'add2expr, var=a, expr="1";',
        TABLE + "setvars, table=t;",
        TABLE + "setvars_lin, table=t, row1=1, row2=2, param=0.5;",
        TABLE + "k = 1; setvars_knob, table=t, knob=k;",
        TABLE + "setvars_const, table=t, const=1;",
        TABLE + 'write, table=t, file="t.tfs"; readtable, file="t.tfs", table=u; setvars, table=u;',
    ],
)
def test_a_pin_holds_against(madmatch, setting):
    status, errors, variables = madmatch(f"early = a; {setting} late = a;", "-D", "A=2.5")
    assert (status, errors, variables["early"], variables["late"]) == (0, "", 2.5, 2.5)


def test_a_match_aims_at_the_pinned_value(madmatch):
    assert madmatch(ROOT_OF_A, "-Da=9")[2]["x"] == pytest.approx(3)


def test_fill_knob_can_turn_a_pinned_knob_and_turns_it_back(madmatch):
    deck = (
        "y := 3*k; create, table=t, column=y; fill_knob, table=t, knob=k; slope = table(t, y, 1);"
    )
    variables = madmatch(deck, "-D", "k=2")[2]
    assert (variables["slope"], variables["k"], variables["y"]) == (3, 2, 6)


def test_an_ignored_assignment_still_draws_its_random_number(madmatch):
    deck = "a = ranf(); b = ranf(); c = a;"
    assert madmatch(deck, "-D", "a=1")[2]["b"] == madmatch(deck)[2]["b"]


@pytest.mark.parametrize(
    "deck",
    [
        "y := 2*a; z = y;",
        "y := a; a = y; z = y;",
        "if (exist(a) == 1) { z = 1; }",
        "m(n): macro = { z = n; }; exec, m($a);",
        "create, table=t, column=a; fill, table=t;",
        'q: quadrupole, l=1, k1:=a; s: sequence, l=1; q, at=0.5; endsequence; save, sequence=s, file="s";',
        "q: quadrupole, l=1, k1:=a; l: line=(q); beam; use, sequence=l; twiss, betx=1, bety=1;",
    ],
)
def test_what_counts_as_reading(madmatch, deck):
    assert madmatch(deck, "-D", "a=1", "--strict")[:2] == (0, "")


@pytest.mark.parametrize(
    "deck",
    [
        "z = beta;",
        "betta = 1; z = beta;",
        "betta = 2*betta; z = beta;",
        ROOT_OF_A.replace("= a;", "= beta - 1;"),
    ],
)
def test_a_name_that_is_never_read_is_an_error(madmatch, deck):
    status, errors, _ = madmatch(deck, "-D", "betta=1")
    assert status == 1
    assert "'betta' is pinned, but the deck never reads it\n  did you mean 'beta'?" in errors


@pytest.mark.parametrize(
    "deck",
    ["if (1 > 2) { z = a; }", "y := a;", "m(n): macro = { z = n; }; if (1 > 2) { exec, m($a); }"],
)
def test_a_name_that_only_another_run_would_read_is_a_warning(madmatch, deck):
    status, errors, _ = madmatch(deck, "-D", "a=1")
    assert (status, "warning: pinning 'a' had no effect" in errors) == (0, True)
    assert madmatch(deck, "-D", "a=1", "--strict")[0] == 1


@pytest.mark.parametrize("deck", [ROOT_OF_A, ROOT_OF_A.replace("lmdif, tolerance=1e-20;", "")])
def test_a_varied_name_is_an_error_at_its_vary(madmatch, deck):
    status, errors, _ = madmatch(deck, "-D", "x=1")
    assert status == 1
    assert "deck.madx:2:30: error: 'x' is pinned, so the match cannot vary it" in errors


def test_a_check_takes_pins_as_set_and_finds_a_misspelt_one(tmp_path, capsys):
    deck = tmp_path / "deck.madx"
    deck.write_text("z = beta;")
    assert main([str(deck), "--check", "--strict", "-D", "beta=1"]) == 0
    assert main([str(deck), "--check", "-D", "betta=1"]) == 1
    shown = capsys.readouterr().out
    assert ("did you mean 'beta'?" in shown, shown.endswith("A run will fail.\n")) == (True, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-D", "a"], "needs the form name=value"),
        (["-D", "a="], "a number is missing"),
        (["-D", "a=nan"], "'nan' is not a number"),
        (["-D", "a=1e999"], "too large"),
        (["-D", "2a=1"], "not the name of a variable"),
        (["-D", "pi=3"], "predefined constant"),
        (["-D", "q->k1=3"], "give the attribute a variable"),
        (["-D", "a=1", "-D", "A=2"], "'a' is pinned twice"),
    ],
)
def test_wrong_usage(madmatch, capsys, options, message):
    with pytest.raises(SystemExit, match="2"):
        madmatch("z = a;", *options)
    assert message in capsys.readouterr().err


def test_a_pin_holds_at_the_prompt(tmp_path):
    (tmp_path / "deck.madx").write_text("a = 1;")
    environment = os.environ | {"HOME": str(tmp_path), "TERM": "dumb"}
    prompt = pexpect.spawn(
        COMMAND[0], [*COMMAND[1:], "-i", "-D", "a=7"], cwd=tmp_path, env=environment, timeout=120
    )
    prompt.expect(">")
    prompt.sendline("a = 2; value, 6*a; stop;")
    prompt.expect(r"= +(\d+) ;")
    assert prompt.match[1] == b"42"
    prompt.close()


@pytest.mark.parametrize(
    "loop",
    [
        "while (i < 3) { i = i + 1; }",
        "while (i < 3) { i = 5; }",
        "while (i < last + 3) { j = i + 1; i = j; n = n + 1; }",
        "while (i < 3) { exec, step; }",
        "while (twice < 6) { i = i + 1; }",
        "while (copy < 3) { i = i + 1; copy = i; }",
        "while (done == 0) { i = i + 1; if (i > 3) { done = 1; } }",
        "while (i < 3) { i = i + 1; n = n + 1; if (n == 2) { y = 1; } }",
        "while (i < 3) { j = 0; while (j < 2) { j = j + 1; } i = i + 1; }",
        "while (x < 3) { i = i + 1; match, use_macro; vary, name=x; constraint, expr = x = i; lmdif; endmatch; }",
        "while (q->k1 < 3) { i = i + 1; }",
        "while (table(t, i, 1) < 3) { i = i + 1; fill, table=t, row=1; }",
        "while (i < 3) { setvars_const, table=t, const=4; }",
        "while (i < 3) { i = i + 1; match, use_macro; vary, name=x; constraint, expr = x^2 = i; lmdif; endmatch; }",
    ],
)
def test_a_loop_that_a_pin_keeps_from_ending_is_an_error(madmatch, loop):
    deck = "i = 0; twice := 2*i; q: quadrupole, k1:=i; step: macro = { i = i + 1; };"
    deck += f"create, table=t, column=i; fill, table=t;\n{loop}"
    status, errors, _ = madmatch(deck, "-D", "i=1")
    assert status == 1
    assert re.search("deck.madx:2:1: error: this loop .*: 'i' is pinned", errors)


@pytest.mark.parametrize(
    "loop",
    [
        "while (n < 300) { k = k*2; n = n + 1; }",
        "while (k < 9 && n < 300) { k = k*2; n = n + 1; }",
        "while (done == 0) { k = k*2; n = n + 1; if (n == 300) { done = 1; } if (k > 9) { done = 1; } }",
        "while (m < k) { k = k*2; n = n + 1; m = floor(n/300); }",
        "while (k < 9) { k = k*2; n = n + 1; if (n == 50) { stop; } }",
        "m(c): macro = { if (c > 300*k) { done = 1; } }; while (done == 0) { k = k*2; n = n + 1; exec, m($n); }",
        "while (ranf() > k/300) { k = k*2; }",
        "q: quadrupole; while (q->k1 < 300*k) { k = k*2; q->k1 = q->k1 + 1; }",
        "create, table=t, column=n; fill, table=t; while (table(t, tablelength) < 300*k) { k = k*2; fill, table=t; }",
        "while (n < 300) { k = k*2; while (k > 9) { k = k/2; } n = n + 1; }",
        "while (n < 300) { j = 0; while (j < k) { k = k*2; j = 1; } n = n + 1; }",
    ],
)
def test_a_loop_that_ends_by_other_means_runs(madmatch, loop):
    assert madmatch(f"y = k; {loop}", "-D", "k=1", "--strict")[:2] == (0, "")
