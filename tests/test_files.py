"""Files as people save them, `--safe`, and what must not be lost or hang."""

import json
import os
import re
import resource
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lattices import RING

from madmatch import DeckError, Interpreter
from madmatch.check.walker import Walker
from madmatch.cli import main
from madmatch.expressions.random_numbers import RandomNumbers
from madmatch.interpreter.files import Files
from madmatch.tables import tfs

DECK = 'a = 2; ! Müller, 20 °C\nreadtable, file="my data/t 1.tfs", table=t;\nb = a*table(t, é, x);'.replace(
    "é", '"é"'
)
TABLE = '@ TITLE %02s "°C"\n* NAME X\n$ %s %le\n"É" 1.5'
FORMS = {
    **{name: lambda text, name=name: text.encode(name) for name in "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 latin-1 cp1252".split()},
    "crlf": lambda text: (text + "\n").replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no-break spaces": lambda text: text.replace(" = ", "\xa0=\xa0").replace('" 1', '"\xa01').encode("cp1252"),
    "dos": lambda text: text.encode() + b"\r\n\x1a",
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same(tmp_path, form):
    (tmp_path / "my data").mkdir()
    (tmp_path / "my data" / "t 1.tfs").write_bytes(FORMS[form](TABLE))
    (tmp_path / "a deck").write_bytes(FORMS[form](DECK))
    deck = Interpreter(folder=tmp_path, strict=True)
    deck.call("a deck")
    assert (deck["b"], deck.table("t").header["title"]) == (3, "°C")


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("x = 3 − 2;", "minus sign"),
        ("x：= 2;", "fullwidth colon"),
        ("x = 2； y = 2;", "fullwidth semicolon"),
        ("print, text=“Go”;", "left double quotation mark"),
        ("m(Z): macro = { x = Z – 2; }; exec, m(2);", "en dash"),
    ],
)
def test_a_lookalike_is_named_and_has_no_effect(run, statement, named):
    done = run("x = 1;\ufeff" + statement)
    assert done["x"] == 1
    assert done.warnings.count(f"({named})") == 1


def test_lookalikes_in_comments_strings_and_notes_are_left_alone(run):
    done = run('print, text="a − “b”"; ! it’s − fine\n/* ： */ stop; x = −1;')
    assert (done.printed, done.warnings) == ("a − “b”\n", "")


def test_a_file_is_looked_for_beside_its_caller(tmp_path, monkeypatch, capsys):
    (tmp_path / "decks" / "parts").mkdir(parents=True)
    (tmp_path / "decks" / "main").write_text(
        'call, file="parts/one"; call, file=both; value, a + b;'
    )
    (tmp_path / "decks" / "parts" / "one").write_text("m: macro = { call, file=two; }; exec, m;")
    (tmp_path / "decks" / "parts" / "two").write_text("a = 1; twis;")
    (tmp_path / "decks" / "both").write_text("b = 10;")
    (tmp_path / "both").write_text("b = 20;")
    monkeypatch.chdir(tmp_path)
    assert main(["decks/main"]) == 0
    printed = capsys.readouterr()
    assert " 21 ;" in printed.out
    assert printed.err.startswith(os.path.join("decks", "parts", "two") + ":1:8")


@pytest.fixture
def folders(tmp_path):
    inside, outside = tmp_path / "inside", tmp_path / "outside"
    inside.mkdir()
    outside.mkdir()
    (outside / "kept").write_text("kept")
    (inside / "own").write_text("own")
    (inside / "link").symlink_to(outside / "kept")
    (inside / "dangling").symlink_to(outside / "new")
    (inside / "door").symlink_to(outside)
    (inside / "twin").hardlink_to(outside / "kept")
    (outside / "back").symlink_to(inside / "own")
    return inside, outside


def contents(folder):
    return {path.name: path.is_symlink() or path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "statement",
    [
        'system, "touch ../outside/new";',
        *(f'write, table=t, file="{name}";' for name in ("../outside/new", "link", "dangling", "door/new", "OUTSIDE/new")),
        'chdir, dir="../outside"; write, table=t, file=new;',
        'assign, echo="door/kept";',
        "assign, echo=twin;",
        'removefile, file="door/kept";',
        'removefile, file="door/back";',
        'renamefile, file="door/kept", to=mine;',
        'renamefile, file=own, to="door/new";',
        "copyfile, file=own, to=link, append;",
        'match; vary, name=a; constraint, expr=a=1; lmdif; endmatch, knobfile="door/new";',
    ],
)  # fmt: skip
def test_safe_changes_nothing_outside(folders, statement):
    inside, outside = folders
    before, deck = contents(outside), Interpreter(folder=inside, safe=True, quiet=True)
    with pytest.raises(DeckError, match="--safe forbids"):
        deck.run("create, table=t, column=a;" + statement.replace("OUTSIDE", str(outside)))
    assert contents(outside) == before


def test_safe_allows_work_inside(folders):
    inside, outside = folders
    Interpreter(folder=inside, safe=True, strict=True).run("""copyfile, file="door/kept", to=copy;
        copyfile, file=own, to=twin, append; renamefile, file=own, to=moved; removefile, file=copy;""")
    assert ((inside / "twin").read_text(), (outside / "kept").read_text()) == ("keptown", "kept")
    assert ((inside / "moved").exists(), (inside / "copy").exists()) == (True, False)


def doubling(first, step, count):
    return first + "".join(step.format(n=n + 1, m=n, size=2**n) for n in range(count))


@pytest.mark.parametrize(
    ("deck", "text"),
    [
        pytest.param("a = " + "(" * 5000 + "1" + ")" * 5000 + ";", "over 200 deep", id="brackets"),
        pytest.param("a = " + "-" * 5000 + "1;", "over 200 deep", id="signs"),
        pytest.param("if (1 > 0) {" * 300 + "}" * 300, "over 200 deep", id="blocks"),
        pytest.param("l: line=" + "(" * 5000 + "d" + ")" * 5000 + ";", "over 200 deep", id="line"),
        pytest.param(
            "m(z): macro = { exec, m(zz); }; exec, m(q);", "characters", id="growing macro"
        ),
        pytest.param("call, file=deck; /*" + " " * 100_000 + "*/", "has recursed", id="long file"),
        pytest.param(
            doubling("d: marker; l0: line=(d);", "l{n}: line=(l{m}, l{m});", 40)
            + "use, sequence=l40;",
            "more than 5,000,000",
            id="billions",
        ),
        pytest.param(
            doubling(
                "d: marker; s0: sequence, l=1; d, at=0; endsequence;",
                "s{n}: sequence, l=2*{size}, refer=entry; s{m}, at=0; s{m}, at={size}; endsequence;",
                40,
            )
            + "use, sequence=s40;",
            "more than 5,000,000",
            id="billions in sequences",
        ),
    ],
)
def test_what_would_never_end_is_refused(run, deck, text):
    Path("deck").write_text(deck)
    with pytest.raises(DeckError, match=text):
        run(deck)


def test_long_expressions_and_chains_work(run):
    chain = "".join(f"v{n + 1} := v{n} + 1;" for n in range(10_000))
    done = run(f"{chain} total := {'+'.join(['v1'] * 10_000)}; v0 = 2; a = v10000; b = total;")
    assert (done["a"], done["b"]) == (10_002, 30_000)


@pytest.mark.parametrize(
    "method", ["lmdif, tolerance=0", "simplex, tolerance=0", "optimize, method=LD_MMA"]
)
def test_ctrl_c_keeps_and_reports_the_best_point(tmp_path, monkeypatch, capsys, method):
    draws = iter(range(10**6))

    def draw(self):
        if next(draws) == 6:
            raise KeyboardInterrupt
        return 0.0

    monkeypatch.setattr(RandomNumbers, "uniform", draw)
    monkeypatch.chdir(tmp_path)
    Path("deck").write_text(
        f"a = 9; match; vary, name=a; constraint, expr = a^4 + ranf() < 2; {method}; endmatch;"
    )
    assert main(["deck", "--json", "report"]) == 130
    report = json.loads(Path("report").read_text())
    (match,) = report["matches"]
    assert (match["status"], match["variables"][0]["final"]) == (
        "STOPPED",
        report["variables"]["a"],
    )
    assert match["tar"] == pytest.approx((report["variables"]["a"] ** 4 - 2) ** 2)
    assert abs(report["variables"]["a"]) < 9
    assert "status=STOPPED" in capsys.readouterr().out


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("options", [[], ["--check"]])
@pytest.mark.parametrize("full", ["stdout", "stderr"])
def test_a_full_disk_gives_no_traceback(options, full):
    with open("/dev/full", "w") as device:
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, full: device}
        done = subprocess.run(
            [sys.executable, "-m", "madmatch", *options], input=b"value, 1; twis;", **streams
        )
    assert done.returncode == 1
    assert b"Traceback" not in (done.stderr or b"")


WORDS = """a b q s t m #e #s 0 1 -1 2.5 1e400 "x" ' , , , , ; ; ; = = := : -> < ( ) { } [ ] + * / ^ $ − if else macro line
    quadrupole sbend multipole marker sequence endsequence l at from k1 knl angle use twiss match vary name constraint
    global q1 betx bety range expr lmdif optimize objective endmatch exec create table column fill write file save
    seqedit install element endedit flatten select flag value show beam energy sqrt survey makethin ealign dx""".split()
PRELUDE = "beam; q: quadrupole, l=1, k1:=a; s: sequence, l=2; q, at=1; endsequence; use, sequence=s; create, table=t, column=a;"


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(WORDS), max_size=25).map(" ".join))
def test_any_text_runs_or_gets_a_located_error(tmp_path, text):
    try:
        Interpreter(folder=tmp_path, safe=True, quiet=True).run(PRELUDE + text)
    except DeckError as error:
        assert error.line == 1
    walker = Walker(Files(tmp_path))
    walker.walk(PRELUDE + text, "deck")
    assert "deck: " in list(walker.findings.lines("deck"))[-1].text


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from('@ * $ \n \n \n NAME x %s %le %d "a b" " 1 1d3 nan ! #'.split(" ")),
        max_size=25,
    ).map(" ".join)
)
def test_any_text_is_a_whole_table_or_an_error(text):
    try:
        table = tfs.parse(text, "file", None)
    except DeckError as error:
        assert "file" in str(error)
    else:
        assert {len(table.column(name)) for name in table.columns} == {table.size}


def test_a_backslash_separates_folders(run, tmp_path):
    (tmp_path / "optics").mkdir()
    (tmp_path / "optics" / "k.str").write_text("k = 0.37;")
    assert run(r'call, file=".\optics\k.str";')["k"] == 0.37


def test_a_write_that_fails_part_way_is_an_error_and_the_old_file_stays(tmp_path):
    (tmp_path / "t.tfs").write_text("old")
    (tmp_path / "deck.madx").write_text(f'{RING} twiss, file="t.tfs";')
    done = subprocess.run(
        [sys.executable, "-m", "madmatch", "deck.madx"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert done.returncode == 1
    assert "cannot write 't.tfs': file too large" in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"t.tfs", "deck.madx"}
    assert (tmp_path / "t.tfs").read_text() == "old"


@pytest.mark.parametrize(
    "selection", ['pattern="^k"', "class=variable", "class=sextupole", 'pattern="^way"', "full"]
)
def test_save_writes_only_what_is_selected(pair, selection):
    pair.run(
        f"""{RING} f1: foc; s1: sxf; way: sequence, l=5; f1, at=1; s1, at=3; endsequence;
        select, flag=save, {selection}; save, sequence=way, file="saved";"""
    )
    ours, theirs = (
        set(re.findall(r"^(\w+) *(?::|=)", (folder / "saved").read_text(), re.M))
        for folder in (pair.our_folder, pair.their_folder)
    )
    assert ours == theirs
