"""Decks from Python."""

import pickle

import numpy as np
import pytest
from lattices import RING

import madmatch
from madmatch import DeckError, Interpreter


@pytest.fixture
def ring():
    deck = Interpreter(quiet=True)
    deck.run(RING + "twiss;")
    return deck


def test_variables_and_attributes_are_read_and_set(ring):
    ring["KF"], ring["twice"], ring["sxf->k2"], ring["sxd->k2"] = (
        np.float32(0.25),
        "2*KF ! a formula",
        1,
        "-twice",
    )
    ring["kf"] += 0.25
    assert (ring["foc->k1"], ring["twice"], ring["sxf->k2"], ring["sxd->k2"]) == (0.5, 1, 1, -1)
    assert ring.evaluate("SQRT(16*twice)") == 4
    assert ("twice" in ring, "thrice" in ring, "twice" in list(ring)) == (True, False, True)
    with pytest.raises(KeyError):
        ring["thrice"]


@pytest.mark.parametrize(
    ("name", "value"),
    [("pi", 3), ("a; b", 1), ("a", "1; b = 2"), ("a", ""), ("foc->k9", 1), ("none->l", "a")],
)
def test_what_cannot_be_set_is_an_error(ring, name, value):
    with pytest.raises(DeckError):
        ring[name] = value


def test_a_table_is_arrays_and_a_frame_and_stays_as_it_was(ring):
    table, q1 = ring.table("TWISS"), ring.evaluate("table(summ, q1)")
    at_probe = ring.evaluate("table(twiss, probe, bety)")
    ring.run("kf = 0.3; kd = -0.26; twiss;")
    table["bety"][:] = 0
    assert table["BETY"][table["name"] == "probe"] == pytest.approx([at_probe], rel=1e-14)
    assert table["k1l"].max() == pytest.approx(0.316 * 0.8)
    frame = table.to_frame()
    assert (list(frame), frame.attrs["q1"]) == (list(table), q1)
    assert list(table.to_frame(["s", "name"])) == ["s", "name"]
    assert "nothing" not in table


def test_a_table_from_python(ring):
    ring.set_table("Data", {"Name": ["a", "b"], "y": [1, 2]})
    before = ring.table("data")
    ring.run("y = 10*table(data, b, y); fill, table=data;")
    assert (before["y"].tolist(), ring.table("data")["y"].tolist()) == ([1, 2], [1, 2, 20])
    with pytest.raises(ValueError, match="one length"):
        ring.set_table("data", {"x": [1], "y": [1, 2]})


def test_an_error_is_located_and_the_text_can_be_run_again(tmp_path):
    (tmp_path / "part.madx").write_text("match;\n  vary, step=1, lowr=0;")
    deck = Interpreter(folder=tmp_path, quiet=True)
    with pytest.raises(
        DeckError, match=r"part.madx:2:17: .*did you mean 'lower'.*\n.*from <text>:1:8"
    ) as raised:
        deck.run('b = 5; call, file="part.madx";')
    assert (raised.value.file, raised.value.line, raised.value.column) == ("part.madx", 2, 17)
    for statement in ("match;", "vary, name=a;", "constraint, expr = a = b;", "lmdif; endmatch;"):
        deck.run(statement)
    assert (deck.matches[0].variables, deck.warnings) == ({"a": pytest.approx(5)}, [])
    with pytest.raises(DeckError, match=r"cannot read 'none\.madx'"):
        deck.call("none.madx")


def test_warnings_are_kept_or_raised():
    deck = Interpreter()
    deck.run("\r\ntwis;")
    assert deck.warnings[0].startswith("<text>:2:1: there is no command")
    with pytest.raises(DeckError, match="no command"):
        Interpreter(strict=True).run("twis;")


def test_the_public_names():
    assert all(hasattr(madmatch, name) for name in madmatch.__all__)
    assert not hasattr(madmatch, "Search")


def test_a_table_can_be_pickled():
    deck = Interpreter(quiet=True)
    deck.run(RING + "twiss;")
    table = deck.table("twiss")
    back = pickle.loads(pickle.dumps(table))
    assert (list(back), back.header) == (list(table), table.header)
    assert all((back[name] == table[name]).all() for name in ("name", "betx", "aper_1"))


def test_an_unknown_name_warns_or_on_request_raises():
    lenient, checking = Interpreter(), Interpreter(check_names=True)
    assert lenient.evaluate("2 + typo") == 2 and "'typo' is not set" in lenient.warnings[0]
    checking.run(RING + "option, -twiss_print; twiss;")
    for expression in ("2 + typo", "foc->typo", "table(twiss, typo, betx)"):
        with pytest.raises(KeyError, match="typo"):
            checking.evaluate(expression)
    with pytest.raises(KeyError, match="typo"):
        checking["typo"] = 1
    checking.define("fresh", 1)
    checking["fresh"] += 1
    assert checking["fresh"] == 2
