"""Where madmatch differs from MAD-X on purpose, and what it says about a faulty deck."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import CHANNEL

from madmatch.errors import DeckError
from madmatch.report.terminal import message_lines

EVIDENT = [
    ("x = 2*-3;", -6),
    ("x = 2**3;", 8),
    ("x = 2^-1;", 0.5),
    ("x = max(2, 7, 3) + min(1, 4);", 8),
    ("x = mod(7, 4) + sign(-2) + atan2(0, 1);", 2),
    ("if (1 != 2) { x = 1; }", 1),
    ("if (x = 0) { x = 4; } else { x = 5; }", 4),
    ("if (1 == 2 || 2 == 3 || 3 == 3) { x = 1; }", 1),
    ("if ((1 == 1) && (2 == 2)) { x = 1; }", 1),
    ("m(vv): macro = { x = vv; }; exec, m(-3);", -3),
    ("const real x = 2;", 2),
    ("create, table=t, column=y; y = 6; fill, table=t; x = table(t, y);", 6),
]


@pytest.mark.parametrize(("deck", "value"), EVIDENT)
def test_the_evident_thing_is_done_with_a_warning(run, deck, value):
    done = run(deck)
    assert done["x"] == value
    assert "MAD-X" in done.warnings


@pytest.mark.parametrize(
    "deck",
    ["x = /* it's */ 1; /* so */", "x = 3 - &\n 2;", "x = 1; !===="],
)
def test_loose_spellings_just_work(run, deck):
    done = run(deck)
    assert (done["x"], done.warnings) == (1, "")


@pytest.mark.parametrize(
    ("deck", "expected"),
    [
        ("a = 1\nb = 2;", ["deck:2:1", "is a ';' missing before 'b'?"]),
        ("a = (1 + ;", ["deck:1:8", "missing after '+'"]),
        ("twis, centre;", ["deck:1:1", "did you mean 'twiss'?"]),
        ("a = sqr(4);", ["deck:1:5", "did you mean 'sqrt'?"]),
        ("a := sqr(4);", ["deck:1:6", "no function 'sqr'"]),
        ("a = ≔;", ["colon equals"]),
        ("exec, absent;", ["no macro 'absent'"]),
        ("else { a = 1; }", ["follows no 'if'"]),
        ("whilst (a < 1) { a = 1; b = 1; }", ["take a block"]),
        ("}", ["closes nothing"]),
    ],
)
def test_a_statement_that_is_not_understood_is_skipped(run, deck, expected):
    done = run(f"{deck} after = 1;")
    assert all(text in done.warnings for text in expected), done.warnings
    assert done["after"] == 1
    assert not done.interpreter.variable_values().get("a")


@pytest.mark.parametrize(
    ("deck", "place", "text"),
    [
        ("q: quadrupole, l=1, k11=2;", "1:21", "did you mean 'k1'?"),
        ("q: quadrupol, l=1;", "1:4", "did you mean 'quadrupole'?"),
        ("beam, enrgy=3;", "1:7", "did you mean 'energy'?"),
        ("beam, energy=3\nuse, sequence=s;", "2:1", "is a ';' missing before 'use'?"),
        ("beam, particle=proton, energy=0.5;", "1:1", "rest mass included"),
        ('call, file="absent.madx";', "1:1", "cannot read 'absent.madx'"),
        ("a := b; b := c + 1; c := a;\nx = a;", "2:1", "a → b → c → a"),
        ("a: line=(b); b: line=(a);\nuse, sequence=a;", "2:1", "a → b → a"),
        ("m: marker; a: line=(9999*(9999*m));\nuse, sequence=a;", "2:1", "more than 5,000,000"),
        ("m: macro = { exec, m; };\nexec, m;", "1:14", "does the recursion end?"),
        (
            "s: sequence, l=4; m: marker, at=1, from=x; endsequence;\nuse, sequence=s;",
            "2:1",
            "from 'x'",
        ),
        (
            "s: sequence, l=4; q: drift, l=3, at=1; endsequence;\nuse, sequence=s;",
            "2:1",
            "0.5 m before",
        ),
        ("beam, particle=ion, mass=2, charge=1e300, pc=3;", "1:1", "too large"),
    ],
)
def test_an_error_says_where_and_what(run, deck, place, text):
    with pytest.raises(DeckError) as raised:
        run(deck)
    shown = "\n".join(line.text for line in message_lines(raised.value.message))
    assert shown.startswith(f"deck:{place}: error: ")
    assert text in shown


def test_a_message_quotes_the_line_and_the_chain_of_calls(run):
    done = run(
        "inner(NN): macro = {\n  x = NN +* 2;\n};\nouter: macro = { exec, inner(41); };\nexec, outer;"
    )
    assert done.warnings.splitlines() == [
        "deck:2:11: warning: unexpected '*'; the statement is skipped",
        "    2 |   x = 41 +* 2;",
        "      |           ^",
        "  in macro 'inner', called from deck:4:18",
        "  in macro 'outer', called from deck:5:1",
    ]


def test_a_place_warns_once(run):
    assert run("while (n < 5) { n = n - -1; }").warnings.count("warning") == 1


def test_routine_warnings_can_be_turned_off_but_not_skipped_statements(run):
    done = run("option, -warn; x = table(none, a, b); x = 1 +;")
    assert done.warnings.count("warning") == 1
    assert "no table 'none'" in run("x = table(none, a, b);").warnings


def test_strict_makes_a_warning_an_error(run):
    with pytest.raises(DeckError, match="skipped"):
        run("x = 1 +;", strict=True)


def test_a_block_that_is_never_closed_is_reported(run):
    assert "never closed by 'endmatch'" in run("match, use_macro; vary, name=x;").warnings


def test_text_from_a_deck_is_not_taken_as_escape_codes(run):
    assert (
        run('print, text="\x1b[31m[bold]red";').printed
        == "\N{REPLACEMENT CHARACTER}[31m[bold]red\n"
    )


WORDS = (
    "twiss match endmatch vary constraint jacobian lmdif use seqedit endedit install cycle select "
    "create fill value exec if else macro line sequence endsequence beam table name range expr "
    "beta0 channel inlet q1 g1 betx bety l at k1 column flag twiss 0 1 -1 1e400 0.5 \"a\" '' #e "
    "= := , , , ; ; ; : ( ) { } [ ] -> < + * / ^ $"
).split()


def test_no_jumble_of_tokens_gives_a_traceback(run):
    @settings(max_examples=400)
    @given(st.lists(st.sampled_from(WORDS), max_size=14))
    def survives(words):
        try:
            run(CHANNEL + " ".join(words))
        except DeckError as error:
            assert error.position is not None
            assert list(message_lines(error.message))

    survives()
