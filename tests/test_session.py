"""What the prompt does with its input, without a terminal."""

import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from prompt_toolkit.completion import CompleteEvent
from prompt_toolkit.document import Document

from madmatch.interpreter.declarations import command
from madmatch.repl.completion import NameCompleter
from madmatch.repl.prompt import Highlighter
from madmatch.repl.session import Session, is_complete

RING = (Path(__file__).parent.parent / "examples" / "ring.madx").read_text()
OPEN = "match; vary, name=kqf; vary, name=qd->k1; global, q1=2.4, q2=2.3;"


@command("ctrl_c")
def ctrl_c(run, *, when: float = 1):
    if when:
        os.kill(os.getpid(), signal.SIGINT)


def converse(run, inputs, deck=RING):
    done = run("")
    done.interpreter.commands = {**done.interpreter.commands, "ctrl_c": ctrl_c}
    conversation = Session(done.interpreter, done.interpreter.printer.output)
    Path("deck.madx").write_text(deck)
    conversation.load(deck, "deck.madx")
    for text in inputs:
        conversation.enter(text)
    return done


def replay(run):
    done = run("")
    done.interpreter.commands = {
        **done.interpreter.commands,
        "ctrl_c": command("ctrl_c")(lambda run, *items: None),
    }
    return done.more(Path("saved.madx").read_text())


def state(done):
    done.more("k1 = qd->k1;")
    variables = done.interpreter.state.variables
    formulas = {name: cell.formula.text for name, cell in variables.items() if cell.formula}
    values = {name: value for name, value in done.interpreter.variable_values().items() if value}
    return values, formulas, set(done.interpreter.state.machine.elements)


@pytest.mark.parametrize(
    "inputs",
    [
        ["a = 1", "! a note", "b := 2*a; ! another", "twis;", "help vary", "b", "c = b; d = 2"],
        ["a = 1; vary, nam=x; b = 2;", "c = 3;"],
        ["if (kqf < 0) { a = 1; }", "help", "else { a = 2; }"],
        ["a := ranf();", "a", "gauss()", "b = ranf();"],
        ["m: macro = { a = 1; if (a > 0) { e: marker; call, file=none; } b = 1; };", "exec, m;"],
        ['call, file="stops.madx"; never = 1;', "after = 1;"],
        ["while (i < 9) { i = i + 1; f := 2*i; qd, k1=i; if (i > 4) { call, file=none; } }"],
        ["while (1 > 0) { i = i + 1; ctrl_c, when = i == 7; }"],
        [OPEN, "jacobian, calls=1", "disable q2", "lmdif;", "rollback, step=1", "endmatch"],
        [OPEN, "lmdif; endmatch;", "makeknob, name=k", "k = 0.5;", OPEN, "simplex;", "undo"],
        [
            "m: macro = { twiss; n = n + 1; ctrl_c, when = n == 6; };",
            "match, use_macro; vary, name=qd->k1; use_macro, name=m;",
            "constraint, expr = table(summ, q2) = 2.3; simplex; endmatch;",
            "rollback, step=1",
            "endmatch",
        ],
        [OPEN, "vary, name=a, lower=1;", "tradeoff, cost=none^2;"],
        [OPEN + "optimize, method=LN_NELDERMEAD, maxtime=0.02;", "endmatch"],
    ],
)
def test_the_saved_deck_leads_to_the_same_state(run, inputs):
    run("")
    Path("stops.madx").write_text("before = 1; ! note\nstop; later = 1;")
    typed = converse(run, [*inputs, 'savedeck, file="saved.madx"'])
    replayed = replay(run)
    assert state(replayed) == state(typed)
    assert "skipped" not in replayed.warnings and "fault in madmatch" not in typed.warnings


@pytest.mark.parametrize(
    "end", ["stop; a = 1;", OPEN + "lmdif, cals=3; endmatch;", "qd->k1 = -0.37; ctrl_c; a = 1;"]
)
def test_a_deck_that_ended_early_is_saved_as_far_as_it_ran(run, end):
    typed = converse(run, ["b = 2;", "lmdif;", 'savedeck, file="saved.madx"'], RING + end)
    assert state(replay(run)) == state(typed)
    assert typed["b"] == 2


def test_saving_does_not_overwrite_the_deck(run):
    done = converse(run, ['savedeck, file="./deck.madx";'])
    assert "would be lost" in done.warnings and Path("deck.madx").read_text() == RING


def test_a_bare_name_is_explained_and_creates_nothing(run):
    done = converse(run, ["qf", "summ", "nothing", "x = exist(nothing);"])
    assert "qf: quadrupole" in done.printed and "gammatr =" in done.printed
    assert "'nothing' is not set" in done.warnings and done["x"] == 0


@pytest.mark.parametrize(
    ("text", "complete"),
    [
        *(
            (text, True)
            for text in ("", "! note", "a = 1;", "kqf*2", "qf->k1", "twiss", "help vary")
        ),
        *((text, True) for text in ("if (a > 0) { b = 1; }", "a = 1\n", "a = 1; /* b */", "}")),
        *((text, False) for text in ("a = 1", "kqf*", "twiss, chrom", "explain a,", "if (a)")),
        *((text, False) for text in ("m: macro = {\n", "a = 1; /* b\n", "m: multipole, knl={0}")),
        ("while (a < 1) { if (a > 0) { b = 1; }", False),
    ],
)
def test_enter_waits_for_the_end_of_a_statement(run, text, complete):
    assert is_complete(run(RING).interpreter, text) is complete


def offered(interpreter, text):
    found = NameCompleter(interpreter).get_completions(Document(text), CompleteEvent())
    return [each.text for each in found]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a = 1;\nendm", ["endmatch"]),
        ("if (a > 0) { JAC", ["jacobian"]),
        ("vary, name=kq", ["kqd", "kqf"]),
        ("vary name=kq", ["kqd", "kqf"]),
        ("vary, name=kqf,\n  lo", ["lower="]),
        ("vary, name=qf->k1", ["k1", "k1s"]),
        ("twiss, chr", ["chrom"]),
        ("global, dq1", ["dq1="]),
        ("use, sequence=", ["cell", "ring"]),
        ("q: quad", ["quadrupole"]),
        ("q: qf, k1", ["k1=", "k1s="]),
        ("m: multipole, knl={0, 1}, ksl", ["ksl="]),
        ("m: multipole, knl={0, ks", ["ksd", "ksf"]),
        ("constraint, range=#s/be", ["bend"]),
        ("select, flag=twiss, column=name, bety", ["bety"]),
        ("x = sqr", ["sqrt("]),
        ("x = table(", ["summ", "twiss"]),
        ("x = table(twiss, qf, mu", ["mu1", "mu2", "mu3", "mux", "muy"]),
        ("optimize, method=LD_SL", ["ld_slsqp"]),
        ("help roll", ["rollback"]),
        ("view su", ["summ"]),
        ("view summ, q", ["q1", "q2"]),
        ("disable, ", ["kqf", "q1"]),
        ("call, file=My", ['"My Decks/']),
        ('call, file="My Decks/', ['My Decks/Ring.madx"']),
        ("plot, vaxis=betx, file=My", ['"My Decks/']),
        ("a = 1; ! endm", []),
        ('print, text="kq', []),
    ],
)
def test_completion_follows_the_context(run, text, names):
    done = run(RING)
    done.interpreter.run("match; vary, name=kqf; global, q1=2;", "more", whole=False)
    Path("My Decks").mkdir()
    Path("My Decks/Ring.madx").touch()
    assert offered(done.interpreter, text) == names


WORDS = """twiss vary match endmatch jacobian status disable view explain help undo table file name range
    kqf qf ring if else macro stop 1 2.5 , , , ; ; = := : -> ( ) { } [ ] " ' ! /* * - # é""".split()


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from([*WORDS, "\n"]), max_size=9), st.sampled_from(["", " "]))
def test_any_input_is_completed_coloured_and_answered(run, words, blank):
    text = blank.join(words)
    done = converse(run, [text], RING.partition("match, seq")[0])
    assert "fault in madmatch" not in done.warnings
    is_complete(done.interpreter, text)
    offered(done.interpreter, text)
    line = Highlighter(done.interpreter).lex_document(Document(text))
    coloured = ["".join(part for _, part in line(row)) for row in range(text.count("\n") + 1)]
    assert "\n".join(coloured) == text


def test_a_file_that_has_changed_since_its_call_is_saved_as_it_was(run):
    run("")
    Path("k.str").write_text("kqf = 0.34; return; kqf = 0;")
    Path("outer").write_text('call, file="inner";')
    Path("inner").write_text("a = 1;")
    match = "twiss; q = table(summ, q1); match; vary, name=kqf; global, q1=q+0.02; lmdif; endmatch;"
    inputs = [
        'call, file="k.str";',
        match,
        'savestrengths, file="k.str"; savedeck, file=saved.madx',
    ]
    typed = converse(run, inputs)
    assert state(replay(run)) == state(typed) and typed.warnings == ""
    typed = converse(
        run, ["call, file=outer; savestrengths, file=inner; savedeck, file=saved.madx"]
    )
    assert "'inner' has changed" in typed.warnings


def test_a_failed_look_up_warns_whatever_the_deck_chose(run):
    assert "reads as 0" in converse(run, ["table(none, q1)"], "option, -warn;").warnings
