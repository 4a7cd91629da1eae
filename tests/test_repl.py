"""The real prompt, through a pseudo-terminal."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from terminal import CTRL_C, CTRL_U, TAB, UP, Console

EXAMPLES = Path(__file__).parent.parent / "examples"
# Each call runs a loop, and no method can end early.
ENDLESS = """slow: macro = { i = 0; while (i < 2000) { i = i + 1; } };
a = 1; match, use_macro; vary, name=a, lower=0, upper=9; use_macro, name=slow;
constraint, expr = (a - 2)^2 = -1;
optimize, method=GN_ESCH, maxcall=1e9;"""


@pytest.fixture
def start(tmp_path):
    shutil.copy(EXAMPLES / "ring.madx", tmp_path)
    consoles = []

    def started(*arguments, **variables):
        consoles.append(Console(tmp_path, *arguments, **variables))
        consoles[-1].ready()
        return consoles[-1]

    yield started
    for console in consoles:
        console.child.close(force=True)


def test_statements_and_blocks_go_over_several_lines(start):
    console = start()
    for line in ("a = 1 +", " 2", "m: macro = {", "", "a = 10*a;", "};", "exec, m;"):
        row = console.screen.cursor.y
        console.child.send(f"{line}\r")
        console.wait_for(lambda: console.screen.cursor.y > row and console.line)  # noqa: B023
    console.ready()
    assert console.say("a") == "30"
    assert console.say("if (a < 0) { b = 1; }") == console.say("else { b = 2; }") == ""
    assert console.say("c = 3;\n\tb*c;\nsqrt(b + 2)") == "6\n2"
    assert console.leave() == 0


def test_lines_that_arrive_at_once_all_run(start):
    console = start()
    console.child.send((EXAMPLES / "ring.madx").read_text() + "100*table(summ, q1)\n")
    console.wait_for(lambda: "\n228\n" in console.text())


def test_a_paste_that_is_not_marked_splits_no_statement(start):
    console = start()
    lines = [
        "q: quadrupole, l=1,",
        " k1=0.5;",
        "y = 1",
        "",
        " + 2;",
        "beam",
        " , pc=7;",
        "y*q->k1*beam->pc",
    ]
    console.child.send("\r\n".join(lines) + "\r")
    console.wait_for(lambda: re.search(r"^[\d.]+$", console.text(), re.M))
    assert "\n10.5" in console.text() and "warning" not in console.text()


def test_a_dumb_terminal_gets_a_plain_prompt(start):
    console = start(TERM="dumb")
    console.child.send("a = 1 +\r 2;\r")
    console.ready(console.screen.cursor.y)
    console.child.send("14*a\r")
    console.wait_for(lambda: "\n42" in console.text())
    assert not re.search(r"\x1b\[(\?2004h|[\d;]*[mA-D])", console.raw)  # pasting, colour, moves


def test_the_output_stays_visible_when_its_pipe_closes(tmp_path):
    console = Console(tmp_path, command=("sh", "-c", f"'{sys.executable}' -m madmatch | true"))
    console.ready()
    console.say("1")
    assert console.say("6*7") == "42" and console.leave() == 0


def test_no_error_ends_it_or_closes_the_match(start):
    console = start("-i", "ring.madx", "--quiet")
    assert "did you mean 'kqf'?" in console.say("2*kqff")
    assert "did you mean 'twiss'?" in console.say("twis;")
    assert "cannot read 'none'" in console.say("call, file=none;")
    assert "circular" in console.say("x := y; y := x; x")
    answer = console.say("match; vary, name=kqf; vary, nmae=kqd; global, q1=2.3;")
    assert "did you mean 'name'?" in answer and "statement after it did not run" in answer
    assert console.line == "match>"
    assert "1 of 1 constraints met" in console.say("global, q1=2.3; jacobian;")
    console.say("endmatch")
    assert console.line == "madmatch>"
    assert console.leave("exit\r") == 0


def test_it_goes_on_where_the_deck_failed(start, tmp_path):
    text = (tmp_path / "ring.madx").read_text().replace("jacobian,", "jacobian, cals=9,")
    (tmp_path / "bad.madx").write_text(text)
    console = start("-i", "bad.madx", "--json", "report.json")
    assert "bad.madx:16:13: error" in console.text() and console.line == "match>"
    assert "status=FMIN" in console.say("jacobian; endmatch;")
    assert console.leave() == 0
    assert '"status": "FMIN"' in (tmp_path / "report.json").read_text()


def test_a_saved_deck_keeps_the_pins(start, run):
    console = start("-D", "a=3")
    assert console.say('a = 1; b = 2*a; savedeck, file="saved.madx"; b') == "6"
    assert run(Path("saved.madx").read_text())["b"] == 6


def test_ctrl_c_stops_only_the_running_command(start):
    console = start()
    console.press("half a line", until="half a line")
    console.child.send(CTRL_C)
    console.ready(console.screen.cursor.y)
    console.child.send('print, text="go"; while (1 > 0) { }\r')
    console.wait_for(lambda: "\ngo" in console.text())
    row = console.screen.cursor.y
    console.child.send(CTRL_C)
    assert "interrupted" in console.ready(row - 1)
    assert console.say("1 + 1") == "2"


def test_a_long_match_shows_a_live_line_and_can_be_interrupted(start):
    console = start()
    console.child.send(f"\x1b[200~{ENDLESS}\x1b[201~\r")
    live = r"GN_ESCH: iteration \d+, call \d+, penalty \S+, 1 failing, (\S+) s$"
    console.wait_for(lambda: re.match(live, console.line))
    assert float(re.search(r"failing, (\S+) s", console.raw)[1]) >= 1
    row = console.screen.cursor.y
    console.child.send(CTRL_C)
    assert "still open" in console.ready(row - 1)
    assert "failing" not in console.text()
    best = console.say("history").splitlines()[-1].split()[-1]
    assert float(console.say("a")) == pytest.approx(float(best), rel=1e-6)


def test_a_pipe_gets_no_live_line():
    deck = ENDLESS.replace("maxcall=1e9", "maxtime=1.3") + "endmatch;"
    done = subprocess.run(
        [sys.executable, "-m", "madmatch"], input=deck.encode(), capture_output=True, check=True
    )
    assert b"MAXTIME" in done.stdout
    assert b"\r" not in done.stdout + done.stderr and b"ncall" not in done.stderr


def test_tab_completes(start):
    console = start("-i", "ring.madx", "--quiet")
    for typed, completed in (
        ("jacob", "jacobian"),
        ("jacobian, tol", "tolerance="),
        ("x = 2*twop", "twopi"),
        ("constraint, range=ben", "bend"),
        ("table(summ, gammat", "gammatr"),
        ('call, file="ri', '"ring.madx"'),
    ):
        console.press(typed + TAB, until=completed)
        console.press(CTRL_U, until="madmatch>")


def test_the_history_outlives_the_prompt(start):
    first = start()
    first.say("a = 1;\nb = 42;")
    first.leave()
    second = start()
    second.press(UP, until="b = 42;")
    second.child.send("\r")
    second.ready(second.screen.cursor.y)
    assert second.say("a + b") == "43"


def test_it_works_where_no_history_can_be_kept(start, tmp_path):
    console = start(XDG_STATE_HOME=str(tmp_path / "ring.madx"))
    assert "history cannot be kept" in console.text() and console.say("2^3") == "8"


def test_the_input_is_highlighted(start):
    console = start()
    text = 'twiss, file="a", x=1; ! note'
    console.press(text, until="note")
    row, left = console.screen.buffer[console.screen.cursor.y], len("madmatch> ")
    colours = [row[left + text.index(part)].fg for part in ("tw", "file", '"a', "1", "note", ",")]
    assert len(set(colours)) == 6 and colours[-1] == "default"


def test_the_prompt_needs_a_terminal():
    done = subprocess.run([sys.executable, "-m", "madmatch", "-i"], input=b"", capture_output=True)
    assert done.returncode == 2 and b"needs a terminal" in done.stderr


def test_the_tutorial_goes_as_it_says(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    page = (EXAMPLES.parent / "docs" / "tutorial.md").read_text(encoding="utf-8")
    shown = "".join(re.findall(r"```console\n(.*?)```", page, re.S))
    _, *parts = re.split(r"^(\$ madmatch|madmatch>|match>) (.*)\n", shown, flags=re.M)
    console = None
    for prompt, typed, expected in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if typed.startswith("-i"):
            (console := Console(tmp_path, *typed.split())).ready()
            continue
        if prompt.startswith("$"):
            command = [sys.executable, "-m", "madmatch", *typed.split()]
            done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
            answer = done.stdout
            assert done.stderr == ""
        elif typed == "exit":
            assert console.leave("exit\r") == 0
            continue
        else:
            assert console.line == prompt
            answer = console.say(typed)
        pattern = re.escape(expected).replace("…\\\n", "(?:.*\n)*")
        assert re.fullmatch(pattern, answer and f"{answer}\n"), (typed, answer)
        assert "warning" not in answer and "error" not in answer
    assert {"ring.png", "optics.png", "tunes.str"} <= {path.name for path in tmp_path.iterdir()}
