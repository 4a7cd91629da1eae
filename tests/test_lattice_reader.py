"""The shortcut for long files does what the interpreter does."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from madmatch.errors import DeckError
from madmatch.expressions.cell import Cell
from madmatch.interpreter import definitions

PADDING = " " * 30_000 + "option, warn;"
START = """a = 2; b = 0; c := a + 1; r := ranf(); inf = 3; q: quadrupole, l=1, k1:=a; m: multipole,
knl={1, 2, 3}; s: solenoid, l=1; moved: q, dx=0.1; twiss: marker; inner: sequence, l=1; endsequence;"""
HEADS = [
    "q",
    "m",
    "s",
    "n: q",
    "p: q",
    "o: m",
    "t: s",
    "u: moved",
    "n",
    "twiss",
    "inner",
    "z",
    "q: q",
]
VALUES = "1|-0|1e3|1d3|1q3|.5|a|b|c|r|x|inf|-a*(c+1)|1/b|a/4|2*-3|a^2|sin(a)|q->l|{1, a}|{}|{,1}|'a'".split(
    "|"
)
NAMES = "at at at from l k1 knl tilt dx polarity apertype thick ks nope".split()

attribute = st.builds("{} {}{}".format, *map(st.sampled_from, (NAMES, ("=", "=", ":="), VALUES)))
statement = st.builds(
    lambda head, rest: ", ".join([head, *rest]) + ";",
    st.sampled_from(HEADS),
    st.lists(attribute, min_size=1, max_size=2),
)


def shown(value):
    if isinstance(value, tuple):
        return tuple(map(shown, value))
    return value.name if isinstance(value, Cell) else repr(value)


def outcome(run, deck):
    done, error = run(""), None
    try:
        done.more(deck)
    except DeckError as raised:
        error = raised.text
    state = done.interpreter.state
    elements = {
        name: ({k: shown(v) for k, v in each.attributes.items()}, each.stated, bool(each.placement))
        for name, each in state.machine.elements.items()
    }
    line = state.machine.beamlines.get("line")
    places = line and [
        (p.item.name, shown(p.at), p.origin, shown(p.misalignment)) for p in line.placements
    ]
    return error, done.warnings, elements, places, list(state.variables), state.random.draws


@settings(max_examples=250, suppress_health_check=["function_scoped_fixture"])
@given(st.lists(statement, min_size=1, max_size=3), st.booleans())
def test_random_statements_have_the_same_effect_in_a_long_file(run, statements, in_sequence):
    body = "\n".join(statements)
    body += "\n" + body.replace("n:", "v:").replace("o:", "w:")  # now that its formulas are known
    if in_sequence:
        body = f"line: sequence, l=9;\n{body.replace(';', ', at=a+1;')}\nendsequence;"
    assert outcome(run, f"{START}\n{body}\n{PADDING}") == outcome(run, f"{START}\n{body}\n")


def test_a_long_lattice_takes_the_shortcut_and_gives_the_optics_of_mad_x(pair, monkeypatch):
    interpreted, general = [], definitions.element_statement
    monkeypatch.setattr(
        definitions, "element_statement", lambda *given: interpreted.append(general(*given))
    )
    places = "".join(
        f"Q.{n}: LENS, at= {n % 10 * 3}.25+(-{n % 7}-SHIFT)*2e-3, slot_id={n}, from=IP.{n // 10};\n"
        if n % 10
        else f"IP.{n // 10}: marker, at={3 * n};\n"
        for n in range(400)
    )
    powers = "".join(
        f"Q.{n}, K1 := {'-' * (n % 2)}KQ, polarity=+1;\n" for n in range(400) if n % 10
    )
    pair.run(f"""shift = 1.5; kq = 0.001; lens: quadrupole, l=0.5; way: sequence, l=1200;
    {places} endsequence; {powers} beam; use, sequence=way; twiss, betx=50, bety=50;""")
    pair.assert_same_columns("s betx bety k1l slot_id polarity")
    assert len(interpreted) == 0


def test_a_formula_of_a_long_file_keeps_its_place_and_its_text(run):
    with pytest.raises(DeckError, match="unexpected 'q3'"):
        run(f"{START}\nq, k1 := 1e3*a;\nq, k1 := 1q3*a;\n{PADDING}")
    done = run(f"{START}\nq, k1 := 1 / a;\nq, k1 := 2 / a;\nq, k1 := 1 / nothing;\n{PADDING}")
    formula = done.interpreter.state.machine.elements["q"].attributes["k1"].formula
    assert formula.text == "1/nothing"
    line, column = formula.statement.position(formula.phrase.start).line_and_column
    assert (line - START.count("\n"), column) == (4, 10)


@pytest.mark.parametrize("between", ["", "q, k1=1;"])
def test_an_else_follows_its_if_only_at_once(run, between):
    done = run(f"{START} q, k1=2; if (a < 0) {{ }} {between} else {{ b = 1; }} {PADDING}")
    assert done["b"] == (not between)
