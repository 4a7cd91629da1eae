"""The command line, in a real process."""

import json
import os
import pty
import re
import signal
import subprocess
import sys

import pytest

from madmatch import __version__

COMMAND = [sys.executable, "-m", "madmatch"]
MATCH = "match, use_macro; vary, name=x, lower=0, upper={}; constraint, expr = x^2 = 2; lmdif, tolerance=1e-20; endmatch;"
SOLVED, MISSED = "x = 1; " + MATCH.format(9), "x = 1; " + MATCH.format(1.2)


@pytest.fixture
def madmatch(tmp_path):
    def start(deck, *options):
        (tmp_path / "deck.madx").write_bytes(deck if isinstance(deck, bytes) else deck.encode())
        return subprocess.run(
            [*COMMAND, "deck.madx", *options], cwd=tmp_path, capture_output=True, text=True
        )

    return start


@pytest.mark.parametrize(
    ("deck", "options", "status"),
    [
        (SOLVED, [], 0),
        (SOLVED, ["--strict"], 0),
        (MISSED, [], 0),
        (MISSED, ["--strict"], 1),
        ("x = 1 +;", [], 0),
        ("x = 1 +;", ["--strict"], 1),
        ("sxfread;", [], 1),
        (SOLVED, ["--no-such-option"], 2),
        (SOLVED, ["--json", "absent/report.json"], 2),
        (SOLVED, ["--json", "deck.madx"], 2),
    ],
)
def test_exit_status(madmatch, deck, options, status):
    done = madmatch(deck, *options)
    assert done.returncode == status
    assert "Traceback" not in done.stderr


def test_a_deck_that_is_not_there_is_wrong_usage():
    done = subprocess.run([*COMMAND, "absent.madx"], capture_output=True, text=True)
    assert (done.returncode, "cannot read 'absent.madx'" in done.stderr) == (2, True)


def test_standard_input():
    done = subprocess.run(COMMAND, input="value, 6*7;", capture_output=True, text=True)
    assert done.stdout.split() == ["6*7", "=", "42", ";"]


def test_version_and_help():
    assert (
        subprocess.check_output([*COMMAND, "--version"], text=True) == f"madmatch {__version__}\n"
    )
    assert "--strict" in subprocess.check_output([*COMMAND, "--help"], text=True)


def test_quiet_keeps_what_the_deck_prints(madmatch):
    assert madmatch(SOLVED + 'print, text="Done";', "--quiet").stdout == "Done\n"


def test_warnings_go_to_standard_error_and_are_counted(madmatch):
    done = madmatch("x = 1 +; y = 2*-1;")
    assert (done.stdout, done.stderr.splitlines()[-1]) == ("", "2 warnings")


def test_the_report_is_written_even_after_an_error(madmatch, tmp_path):
    assert (
        madmatch(f"{SOLVED} y := 2*x; bad = sqrt(-1);\nsxfread;", "--json", "r.json").returncode
        == 1
    )
    report = json.loads((tmp_path / "r.json").read_text())
    root = pytest.approx(2**0.5)
    assert (report["variables"]["x"], report["variables"]["y"] / 2, report["variables"]["bad"]) == (
        root,
        root,
        None,
    )
    assert (
        report["error"]
        == "deck.madx:2:1: madmatch has no 'sxfread', and the numbers would be wrong without it"
    )
    (match,) = report["matches"]
    assert set(match) == {
        "status",
        "tar",
        "fmin",
        "objective",
        "reset",
        "ncall",
        "seconds",
        "diagnosis",
        "differenced",
        "rescue",
        "variables",
        "constraints",
    }
    assert match["variables"] == [
        {"name": "x", "initial": 1, "final": root, "lower": 0, "upper": 9}
    ]
    assert match["constraints"] == [
        {
            "name": "x^2=2",
            "kind": "expr",
            "relation": "=",
            "value": pytest.approx(2),
            "target": 2,
            "weight": 1,
            "met": True,
        }
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(madmatch, encoding):
    done = madmatch("! µrad, 90°\r\nx = 2;\rvalue, x;".encode(encoding))
    assert (done.stdout.split(), done.stderr) == (["x", "=", "2", ";"], "")


def test_a_pipe_gets_plain_uncut_lines(madmatch):
    name = "a.very.long.name." * 9
    printed = madmatch(
        SOLVED.replace("x ", f"{name} ").replace("x,", f"{name},").replace("x^", f"{name}^")
    ).stdout
    assert f"1 {name}^2=2  equality" in printed
    assert "\x1b" not in printed


def test_a_terminal_gets_colour(tmp_path):
    (tmp_path / "deck.madx").write_text(SOLVED)
    reader, terminal = pty.openpty()
    environment = {key: value for key, value in os.environ.items() if key != "NO_COLOR"} | {
        "TERM": "xterm"
    }
    subprocess.run(
        [*COMMAND, "deck.madx"], cwd=tmp_path, stdout=terminal, env=environment, check=True
    )
    assert b"\x1b[32mncall=" in os.read(reader, 65536)
    os.close(reader)
    os.close(terminal)


def test_the_deck_goes_on_when_its_reader_has_gone(tmp_path):
    (tmp_path / "deck.madx").write_text("while (n < 20000) { value, n; n = n + 1; }")
    process = subprocess.Popen(
        [*COMMAND, "deck.madx", "--json", "r.json"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert json.loads((tmp_path / "r.json").read_text())["variables"]["n"] == 20000


@pytest.mark.parametrize(("ending", "status"), [("", 0), ("sxfread;", 1)])
def test_the_matches_are_drawn_even_after_an_error(madmatch, tmp_path, ending, status):
    assert madmatch(SOLVED + ending, "--plot", "matches.svg").returncode == status
    assert "<svg" in (tmp_path / "matches.svg").read_text()


def test_a_plain_run_loads_nothing_for_scans_or_plots(tmp_path):
    (tmp_path / "deck.madx").write_text(SOLVED)
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "deck.madx"]
    loaded = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "madmatch.modules.match" in loaded
    for module in ("madmatch.scan", "multiprocessing", "matplotlib"):
        assert module not in loaded


def test_a_missed_target_is_one_line_on_standard_error(madmatch):
    assert madmatch(SOLVED, "--quiet").stderr == ""
    (line,) = madmatch(MISSED, "--quiet").stderr.splitlines()
    assert line.startswith("deck.madx:1:") and "missed its target" in line


def test_sigterm_keeps_the_best_point_and_writes_the_report(tmp_path):
    (tmp_path / "deck.madx").write_text(
        """x = 1; match, use_macro; vary, name=x;
        m: macro = { n = n + 1; if (n == 12) { x = 99; system, "echo now"; while (n > 0) {} } };
        constraint, expr = x^2 = 2; simplex, tolerance=1e-30; endmatch;"""
    )
    command = [*COMMAND, "deck.madx", "--quiet", "--json", "report.json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "now\n"
        process.send_signal(signal.SIGTERM)
    report = json.loads((tmp_path / "report.json").read_text())
    assert process.returncode == 143
    assert report["matches"][0]["status"] == "STOPPED"
    assert abs(report["variables"]["x"] ** 2 - 2) < 1


def test_piped_input_runs_as_it_arrives():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(COMMAND, text=True, **pipes) as process:

        def answer(text):
            process.stdin.write(text)
            process.stdin.flush()
            return float(process.stdout.readline().split()[2])

        assert answer("a = 2; value, a;\n") == 2
        assert answer("if (a > 5) { b = 1; }\n/* not\nyet */ value, a;if (a > 5) { b = 1; }\n") == 2
        assert answer("else {\n b = 3;\n}\nvalue,\n b;\n") == 3
        _, errors = process.communicate("nonsense;")
    assert "<stdin>:10:1: warning" in errors


def test_the_madx_log_has_what_scripts_look_for(madmatch, pair):
    deck = """beam; k = 0.1; q: quadrupole, l=1, k1:=k; o: monitor, l=3; way: line=(q, o, o);
use, period=way; match, sequence=way, betx=5, bety=5; vary, name=k, lower=0; ! a remark
constraint, range=o[2], betx=9, bety<99; lmdif, tolerance=1e-20; endmatch;
option, -echo;
nonsense;
"""
    ours = madmatch(deck, "--madx-log").stdout
    assert ours.startswith(deck[: deck.index("\nconstraint")]) and "nonsense;" not in ours
    assert "\n++++++ warning: deck.madx:5:1:" in ours
    assert "finished normally" in ours.splitlines()[-1]
    pair.ask_madx(deck)
    pair.madx.quit()
    theirs = (pair.their_folder.parent / "madx.log").read_text()

    def layouts(log):
        return {re.sub(r"[+-]?\d", "0", line.rstrip()) for line in log.splitlines()}

    summary = layouts(ours[ours.index("MATCH SUMMARY") : ours.index("\noption")])
    assert len(summary) > 9 and summary <= layouts(theirs)


def test_the_madx_log_of_a_failed_run_ends_with_the_fault(madmatch):
    log = madmatch(SOLVED + 'call, file="absent";', "--madx-log").stdout
    assert "  constraint: x^2=2" in log and "finished normally" not in log
    assert log.splitlines()[-1].startswith("+=+=+= fatal:")
