"""A compiled loop does what the interpreter does."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from madmatch.errors import DeckError
from madmatch.interpreter import executor

NAMES = st.sampled_from(["a", "b", "n", "live", "noise", "zero", "pi"])
EXPRESSIONS = st.recursive(
    NAMES | st.sampled_from(["0", "2", "0.5", "1e200", "(-3)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["sqrt", "log", "exp", "floor", "sin", "-"]), inner
        ).map("({})".format)
    ),
    max_leaves=5,
)
TESTS = st.builds(
    "{} {} {}".format, EXPRESSIONS, st.sampled_from(["<", ">=", "==", "<>"]), EXPRESSIONS
)
SIMPLE = st.builds("{} = {};".format, st.sampled_from(["a", "b", "fresh", "pi"]), EXPRESSIONS) | st.sampled_from(
    ["exec, add($n, $a);", "exec, add($b, $n);", "exec, name($n);", "exec, bare;", "value, a;", "b := a + 1;",
     "bare: macro = { b = 7; };", "k = 0; while (k < 2) { a = a + k; k = k + 1; }"]
)  # fmt: skip
STATEMENTS = SIMPLE | st.builds(
    "if ({} && n > 1) {{ {} }} elseif ({}) {{ {} }} else {{ {} }}".format,
    TESTS,
    SIMPLE,
    TESTS,
    SIMPLE,
    SIMPLE,
)
START = """a = 1.5; b = -2; zero = 0; live := 2*a; noise := ranf(); n = 0; option, -info;
add(first, second): macro = { b = first^2 - second; a = 1/(first - 3) + second; };
name(index): macro = { slot_index = index; }; bare: macro = { a = a/2; };"""


def outcome(run, deck):
    done = run("")
    try:
        done.more(deck)
    except DeckError as error:
        return str(error.message)
    return repr(done.interpreter.variable_values()), done.printed, done.warnings


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(STATEMENTS, min_size=1, max_size=4))
def test_compiling_changes_no_value_and_no_message(run, monkeypatch, body):
    deck = f"{START} while (n < 6) {{ {' '.join(body)} n = n + 1; }}"
    outcomes = []
    for passes in (1, 100):
        monkeypatch.setattr(executor, "_PASSES_BEFORE_COMPILING", passes)
        outcomes.append(outcome(run, deck))
    assert outcomes[0] == outcomes[1]


def test_plain_arithmetic_and_macros_are_not_interpreted(run, monkeypatch):
    done, seen = run("add(k): macro = { total = total + k; }; total = 0; n = 0;"), []
    interpret = executor.Interpreter.run_statement
    monkeypatch.setattr(
        executor.Interpreter, "run_statement", lambda *given: seen.append(1) or interpret(*given)
    )
    done.more("while (n < 5000) { exec, add($n); n = n + 1; }")
    assert (done["total"], len(seen) < 400) == (4999 * 2500, True)


def test_an_error_in_an_inlined_macro_names_its_caller(run):
    deck = """loop := 1; m(k): macro = { y = loop + k; }; n = 0;
        while (n < 300) { if (n == 200) { loop := loop; } exec, m($n); n = n + 1; }"""
    with pytest.raises(DeckError, match="circular") as caught:
        run(deck)
    assert "in macro 'm', called from deck:2" in str(caught.value.message)
