"""Expressions, variables, control flow and macros, against MAD-X."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from madmatch.expressions.functions import FUNCTIONS
from madmatch.expressions.variables import CONSTANTS

DECKS = {
    "precedence": "got1 = 3^2^2; got2 = -3^2 + 1; got3 = 64/8/2*3; got4 = 9 - 4 - 2; got5 = 2*(-1 + 4)^2;",
    "numbers": "got1 = 1.5D2; got2 = .25; got3 = 7.; got4 = 3e-2 + 1d+1; got5 = 0x1.4p1; got6 = 2.5e;",
    "division by zero": "none = 0; got1 = 3 + 2/none; got2 = exp(1/0);",
    "functions": "".join(f"got.{name} = {name}(0.37);" for name in FUNCTIONS),
    "rounding": "got1 = round(0.5) + round(1.5); got2 = frac(-7.75); got3 = floor(-0.2) + ceil(0.2);",
    "a literal and a name in one slot": "a = 9; got1 = sqrt(4); got2 = sqrt(a);",
    "constants": "".join(f"got.{name} = log({name});" for name in CONSTANTS) + "pi = 4; got = pi;",
    "deferred": "a = 1; b := 2*a; c := b + a; d = c; a = 10; got1 = c; got2 = d; b = 0; got3 = c;",
    "qualifiers": "const a = 2; a = 3; int b = -4.8; real c = 0.5; int d := c*7; c = 1.1; got1 = a; got2 = b; got3 = d;",
    "unset names": "got1 = 2 + never; got2 = exist(never); f := later; got3 = exist(later);",
    "random numbers": "got1 = ranf(); got2 = gauss(); eoption, seed=2718; n = 0;\n"
    "while (n < 70) { got3 = got3 + tgauss(0.8); n = n + 1; }",
    "comments": "got1 = 1; ! got1 = 2;\ngot2 = /* 5 + */ 3; // got2 = 4;\n/* a\n b */ got3 = 6;",
    "case": "Speed = 4; GOT1 = SQRT(sPEED);",
    "branches": """
        n = 0;
        while (n < 4) {
          if (n == 0) { got1 = 1; } elseif (n < 3 && n <> 1) { got2 = n; } else { got3 = got3 + n; }
          if (n >= 3 || n <= 0) { got4 = got4 + 1; };
          n = n + 1;
        }
        if (n) { got5 = 1; } else { got5 = 2; }""",
    "macros": """
        put(WHERE, WHAT): macro = { got.WHERE = WHAT; };
        exec, put(a, 5); n = 7.9; exec put(b, $n); exec, put("c", 1e-3); exec, put(d, 2+3);
        twice(JOB): macro = { exec, JOB; exec, JOB; }; count: macro { got.count = got.count + 1; };
        exec, twice(count);""",
    "formals are replaced inside words": "m(a): macro = { got = bar; }; b3r = 8; exec, m(3);",
    "recursion": "down(NN): macro = { if (NN > 0) { got = got + NN; k = NN - 1; exec, down($k); } }; exec, down(9);",
    "attributes": """
        k = 0.2; base: quadrupole, l=2, k1:=k; child: base, tilt=0.1; base, l=3; k = 0.4;
        got1 = child->l; got2 = child->k1; child->k1 = 7; k = 1; got3 = child->k1; got4 = base->k1;
        arc: rbend, l=3, angle=0.7; got5 = arc->l; option, -rbarc; got6 = arc->l; got7 = 1 + ghost->l;""",
    "a solenoid's strength is settled when it is defined": """
        k = 0.1; a: solenoid, l=1, ks:=k; b: solenoid, l=1; b, ks:=k; k = 0.2; got1 = a->ks; got2 = b->ks;""",
    "beam": """
        beam, particle=antiproton, gamma=3, exn=2e-6; got1 = beam->pc; got2 = beam->ex; got3 = beam->brho;
        beam, particle=ion, mass=11.2, charge=6, beta=0.4; got4 = beam->energy; got5 = 1e18*beam->arad;
        s: sequence, l=1; endsequence; beam, sequence=s, brho=5; got6 = beam%s->gamma;
        resbeam; got7 = beam->energy; beam->npart = 3; got8 = beam->npart;""",
    "stop": "got = 1; if (got == 1) { stop; } got = 2; these are notes, and they don't parse (",
    "exit and quit": "got = 1; if (got == 2) { exit; } if (got == 3) { quit; } got = 4;",
}


@pytest.mark.parametrize("case", [case for case in DECKS if case != "stop"])
def test_deck(pair, case):
    pair.assert_same_variables(DECKS[case])


def test_stop_ends_the_run_whatever_follows(run):
    deck = run(DECKS["stop"])
    assert (deck["got"], deck.warnings) == (1, "")


def test_call_and_return(pair):
    pair.write("part-1.madx", "got1 = got1 + 1;\nif (got1 > 1) { return; }\ngot2 = got2 + 1;\n")
    pair.assert_same_variables('call, file="part-1.madx"; call file=./part-1.madx; got3 = 1;')


LEAVES = st.sampled_from(["a", "b", "0", "2", "0.3", "1e1"])
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*/"), inner).map("".join),
        st.tuples(st.sampled_from(["(", "(-", "atan(", "cos("]), inner, st.just(")")).map("".join),
        st.tuples(LEAVES, st.sampled_from(["^2", "^3", "^2^2"])).map("".join),
    ),
    max_leaves=10,
)


def test_random_expressions(pair):
    pair.run("option, -warn; a = 1.7; b = -0.6;")

    @settings(max_examples=150)
    @given(EXPRESSIONS)
    def same_value(text):
        pair.assert_same_variables(f"got = {text};")

    same_value()


def test_long_expressions_and_chains(run):
    chain = "".join(f"v{i + 1} := v{i} + 1;" for i in range(10_000))
    deck = run(
        f"total = {'+'.join(['1'] * 10_000)}; {chain} first = v10000; v0 = 5; second = v10000;"
    )
    assert (deck["total"], deck["first"], deck["second"]) == (10_000, 10_000, 10_005)


def test_two_interpreters_do_not_meet(run):
    first, second = run("a = 1; q: quadrupole, l=2; const c = 1;"), run("c = 5; b = a + q->l;")
    assert (first["a"], second["b"], second["c"]) == (1, 0, 5)
