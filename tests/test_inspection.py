"""`help`, `explain` and `view`."""

import re
from pathlib import Path

import pytest

from madmatch.modules import COMMANDS

RING = (Path(__file__).parent.parent / "examples" / "ring.madx").read_text()


def answer(done, deck):
    before = len(done.printed)
    return done.more(deck).printed[before:]


@pytest.mark.parametrize("declaration", COMMANDS.supported(), ids=lambda each: each.names[0])
def test_each_command_has_an_example_that_runs(run, declaration):
    name, done = declaration.names[0], run(RING)
    assert re.search(rf"\b{name}\b", declaration.example)
    assert set(declaration.notes) <= set(declaration.parameters)
    shown = answer(done, f"help, {name};")
    assert all(line in shown for line in declaration.example.splitlines())
    assert all(re.search(rf"^  {each}\b", shown, re.M) for each in declaration.parameters)
    done.more(declaration.example)
    expected = {"savedeck": "at the prompt", "siman": "MAD-X 5.09 would"}
    expected |= dict.fromkeys(("ptc_knob", "ptc_setknobvalue", "ptc_refreshpartables"), "a series")
    assert expected[name] in done.warnings if name in expected else done.warnings == ""
    assert not done.match.shortfall or name in ("status", "rollback")


def test_help_gives_defaults_and_what_is_required(run):
    shown = run("help jacobian; help vary;").printed
    assert re.search(r"calls=integer +iterations; default 30", shown)
    assert re.search(r"tolerance=number .*default 1e-06", shown)
    assert re.search(r"name=… .*required", shown)


def test_help_lists_every_command_and_knows_elements(run):
    done = run("help; help, sbend; help, twis;")
    assert all(re.search(rf"\b{each.names[0]}\b", done.printed) for each in COMMANDS.supported())
    assert "angle" in done.printed
    assert "did you mean 'twiss'?" in done.warnings


def test_explain_follows_formulas_that_were_never_evaluated(run):
    done = run("""a = 2; b := 3*a + u; c := b^2; d := c + q->k1; q: quadrupole, l=1, k1:=c/100;
        m: multipole, knl:={0, b}; s: sequence, l=9; q, at:=a; endsequence;""")
    assert answer(done, "explain, b;").splitlines() == [
        "b := 3*a+u = 6",
        "  defined at deck:1:8",
        "Depends on:",
        "  a = 2",
        "  u is not set, and reads as 0",
        "Used by: c, m->knl",
        "Through those: d, q->k1",
    ]
    assert "Used by: b, q->at" in answer(done, "explain, a;")
    of_element = answer(done, "explain, q;")
    assert "  c := b^2 = 36" in of_element and "Used by: d" in of_element
    assert "m->knl := b" in answer(done, "explain, m->knl;")


def test_explain_survives_a_circle_and_suggests_a_name(run):
    done = run("left := right; right := left; explain, left; explain, lefft;")
    assert "circular definition" in done.printed
    assert "did you mean 'left'?" in done.warnings


def test_view_shows_the_chosen_rows_and_columns(run):
    done = run(RING)
    lines = answer(done, "view, twiss, betx, class=qf, rows=0;").splitlines()
    assert lines[0].split() == ["name", "s", "betx"] and len(lines) == 13
    assert float(lines[1].split()[2]) == pytest.approx(done.column("betx")[1], rel=1e-6)
    assert len(set(map(len, lines))) == 1
    assert answer(done, "view, table=twiss, column=betx, class=qf, rows=0;").splitlines() == lines
    assert answer(done, "view twiss betx, class=qf, rows=0;").splitlines() == lines


def test_view_keeps_to_a_screen(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    done = run(RING)
    lines = answer(done, "view, twiss;").splitlines()
    assert max(map(len, lines)) < 60 and len(lines) < 50
    assert "40 of 122 rows are shown." in lines and lines[-1].startswith("Not shown:")
    assert re.search(r"\bq1 = +2.28\b", answer(done, "view, summ;"))
    assert "twiss (122 rows)" in answer(done, "view;")


def test_view_names_a_wrong_column(run):
    assert "did you mean 'betx'?" in run(RING + "view, twiss, betax;").warnings


def test_new_commands_take_no_name_from_a_deck(run):
    done = run("status = 1; view: marker; view, l=0; undo := status + 1; history: line=(view);")
    assert (done["undo"], done.warnings, done.printed) == (2, "", "")


def test_a_line_is_shown_as_it_can_be_typed(run):
    text = "l(x): line = (a, -2*(x, b), -m(a, b));"
    assert run(f"{text} show, l;").printed == f"{text}\n"
