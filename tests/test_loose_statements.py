"""Statements that are written loosely: MAD-X's reading stays, and a warning names the cause."""

import pytest
from lattices import RING

from madmatch.errors import DeckError

TUNE = "got = table(summ, q1);"
ROWS = "got = table(twiss, tablelength);"
MOMENTA = "got = table(summ, tablelength); got.q1 = table(summ, q1);"
EXTRA = "both: line=(extra, o); o: drift, l=2; use, period=both; twiss, betx=1, bety=1;"
EXTRA += "got = table(twiss, o, betx);"


@pytest.mark.parametrize(
    ("deck", "warning"),
    [
        (f'extra: quadrupole, l=1, type="trim"k1=0.2; {EXTRA}', "comma is missing before 'k1'"),
        (f"extra: quadrupole, l=1, thick k1=0.2; {EXTRA}", "comma is missing before 'k1'"),
        (f"extra: quadrupole, l=1, aperture={{1}} k1=0.2; {EXTRA}", "comma is missing"),
        (f"extra: quadrupole, l=1, type=trim, foo=2, k1=0.2; {EXTRA}", "'foo', so it is ignored"),
        (f"twiss, sequence=ring deltap=0.01; {TUNE}", "comma is missing before 'deltap'"),
        (f"twiss, chrom deltap=0.01; {TUNE}", "comma is missing before 'deltap'"),
        (f"twiss, deltap=0.01, foo=1; {TUNE}", "'foo', so it is ignored"),
        (f"select, flag=twiss, columns=name, s; twiss; {TUNE}", "did you mean 'column'"),
        (f"twiss, betx=1, bety=1, range=probe/nowhere; {ROWS}", "so the range is ignored"),
        (f"twiss, betx=1, bety=1, range=foc[2/4]; {ROWS}", "so the range is ignored"),
        (f"use, sequence=ring, range=#s/foc[99]; twiss; {ROWS}", "so the range is ignored"),
        (f"twiss, betx=1, bety=1, range=steer/probe/#e; {ROWS}", "a range is one place, or two"),
        (f"twiss, deltap=-0.03:0.03:0.01; {MOMENTA}", "round-off drops the last value, 0.03"),
        (f"twiss, deltap=0:0.002:-0.001; {MOMENTA}", "only the first counts"),
        (f'twiss, deltap="0:0.002"; {MOMENTA}', ""),
        (f'offset = 0.002; twiss, deltap="offset"; {TUNE}', ""),
        ("int(x): macro = { got = floor(x); }; exec, int(4.6);", ""),
        ("shared: macro = { got = 2; }; exec, shared;", ""),
        (
            "way: sequence, l=5, refer=middle; foc, at=2; endsequence, way; use, sequence=way;"
            "twiss, betx=1, bety=1; got = table(twiss, foc, s);",
            "'middle' is taken as centre",
        ),
        ("beam, energy=6,500; got = beam->energy;", "'energy=6,500' is read as two values"),
        ("got = 1;\n# a remark\ngot = 2;", "runs on through 'got = 2;'"),
    ],
)
def test_the_reading_is_that_of_madx(pair, deck, warning):
    if "6,500" in deck:  # which MAD-X does not survive
        assert pair.ours.more(deck)["got"] == 500
    else:
        pair.assert_same_variables(RING + deck, rel=1e-8)
    assert warning in pair.ours.warnings
    assert bool(warning) == bool(pair.ours.warnings)


def test_columns_may_be_separated_by_blanks(run, tmp_path):
    run(f'{RING} select, flag=twiss, column=name, s betx dx; twiss, file="t.tfs";')
    headings = next(line for line in (tmp_path / "t.tfs").open() if line.startswith("*"))
    assert headings.split() == ["*", "NAME", "S", "BETX", "DX"]


@pytest.mark.parametrize("ending", ["stop();", "exit(0);", "quit, now;"])
def test_stop_takes_no_notice_of_what_follows(run, ending):
    assert run(f"a = 1; {ending} a = 2;")["a"] == 1


@pytest.mark.parametrize(
    ("deck", "typed"),
    [
        ("q: quadrupole, l=1,5;", "l=1,5"),
        (f"{RING} match; vary, name=kf, step=0,001;", "step=0,001"),
    ],
)
def test_a_decimal_comma_is_quoted(run, deck, typed):
    with pytest.raises(DeckError, match=f"'{typed}' is not one number.*a comma separates"):
        run(deck)


def test_a_decimal_comma_in_a_target_is_quoted(run):
    warnings = run(f"{RING} match; vary, name=kf; global, q1=3,31; endmatch;").warnings
    assert "'q1=3,31' is read as two values" in warnings


def test_a_flag_ends_a_list_of_sequences(run):
    done = run(f"{RING} match, sequence=ring, chrom; constraint, range=#e, wx=0;")
    assert "wx as 0" not in done.warnings and "'chrom'" not in done.warnings


def test_distinct_warnings_at_one_place_are_all_given(run):
    deck = "m(x): macro = { a = table(summ, x); }; twiss; exec, m(aa); exec, m(bb); exec, m(aa);"
    warnings = run(RING + deck).warnings
    assert (warnings.count("column 'aa'"), warnings.count("column 'bb'")) == (1, 1)


def test_a_warning_that_differs_only_in_a_number_is_given_once(run):
    deck = "create, table=t, column=a; i = 1; while (i < 5) { setvars, table=t, row=i; i = i + 1; }"
    assert run(deck).warnings.count("has no row") == 1
