"""Scans and many starts: what their tables hold."""

import csv
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scanning import EXAMPLES, ROOT_OF_A, Folder

from madmatch import DeckError, run_scan
from madmatch.cli import main

WAVE = """x = 0.4; match, use_macro; vary, name=x, {};
constraint, expr = sin(pi*x) = 0; lmdif, tolerance=1e-20; endmatch;"""


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def test_a_row_for_each_point_in_grid_order(folder):
    table = folder.deck("b = 0;" + ROOT_OF_A.replace("= a;", "= a + b + c;")).scan(
        grid={"A": [4, 9], "b": [0, 7]}, pins={"c": 0}, collect="twice=2*x, max(x, 3), match->ncall"
    )
    assert list(table) == "a b status tar ncall shortfalls x twice max_x match->ncall error".split()
    assert (list(table["a"]), list(table["b"])) == ([4, 4, 9, 9], [0, 7, 0, 7])
    assert table["x"] == pytest.approx(np.sqrt([4, 11, 9, 16]))
    assert list(table["twice"]) == list(2 * table["x"])
    assert list(table["max_x"]) == list(np.maximum(table["x"], 3))
    assert list(table["ncall"]) == list(table["match->ncall"])
    assert (set(table["status"]), set(table["error"])) == ({"FMIN"}, {""})
    assert (table.header["pin.c"], table.header["collect.max_x"]) == (0, "max(x, 3)")


def test_each_point_gives_what_a_run_of_its_own_gives(folder, run):
    deck = (EXAMPLES / "tunes.madx").read_text() + "noise = ranf(); count = count + 1;"
    table = folder.deck(deck).scan(grid={"qx": [2.4, 2.2, 2.3]}, collect=["noise", "count"])
    alone = run(deck.replace("qx = 2.28", "qx = 2.3"))
    for name in ("kqf", "ksd", "tar", "noise", "count"):
        assert table[name][2] == alone[name]


def test_a_failing_point_is_a_row_and_the_scan_goes_on(folder, capsys):
    table = folder.deck(ROOT_OF_A + "if (a > 5) { sxfread; }").scan(grid={"a": [9, 16, -1, 4]})
    assert list(table["status"][[0, 1, 3]]) == ["ERROR", "ERROR", "FMIN"]
    assert table["error"][0].startswith("deck.madx:4:14: madmatch has no 'sxfread'")
    assert np.isnan([table["x"][0], table["tar"][0]]).all()
    assert (table["tar"][2], table["error"][2]) == (pytest.approx(1), "")
    errors = capsys.readouterr().err
    assert (errors.count("has no 'sxfread'"), "in run 1, a=9.0" in errors) == (1, True)


def test_a_warning_is_shown_once_and_strict_makes_it_an_error(folder, capsys):
    folder.deck("y = 2*-a;").scan(grid={"a": [1, 2, 3]})
    assert capsys.readouterr().err.count("warning:") == 1
    assert set(folder.scan(grid={"a": [1, 2]}, strict=True)["status"]) == {"ERROR"}


@pytest.mark.parametrize(
    ("expression", "told"),
    [("betta", "did you mean 'beta'?"), ("table(summ,q1)", "no table 'summ'")],
)
def test_what_cannot_be_collected_is_nan_and_not_zero(folder, capsys, expression, told):
    table = folder.deck("option, -warn; beta = a;").scan(
        grid={"a": [1, 2]}, collect={"y": expression}
    )
    assert np.isnan(table["y"]).all()
    assert capsys.readouterr().err.count(told) == 1


def test_columns_never_share_a_name(folder):
    table = folder.deck("y = error + b;").scan(
        grid={"error": [5]}, collect="y+b,y-b", pins={"b": 1}
    )
    assert [table[name][0] for name in ("error_2", "y_b", "y_b_2", "error")] == [5, 7, 5, ""]


def test_a_misspelt_name_ends_the_scan_at_its_first_run(folder):
    folder.deck('print, text="ran"; y = beta;')
    with pytest.raises(DeckError, match=r"never reads it .did you mean 'beta'"):
        folder.scan(grid={"betta": range(50)}, collect="betta")
    assert len(list(folder.path.rglob("printed.txt"))) == 1
    assert len(folder.scan(grid={"beta": [1]})["beta"]) == 1  # nothing is left in its way


def test_a_name_may_be_read_by_only_some_points_or_a_collected_formula(folder, capsys):
    (folder / "more.madx").write_text("y = b;")
    folder.deck('z := c; y = 0; if (a > 1) { call, file="more.madx"; }')
    table = folder.scan(grid={"a": [1, 2]}, pins={"b": 5, "c": 6}, collect="y,z")
    assert (list(table["y"]), list(table["z"]), capsys.readouterr().err) == ([0, 5], [6, 6], "")
    folder.scan(grid={"a": [0, 1]}, pins={"b": 5})
    assert "pinning 'b' had no effect" in capsys.readouterr().err


def test_a_varied_name_cannot_be_scanned(folder):
    with pytest.raises(DeckError, match=r"deck\.madx:2:30: 'x' is pinned"):
        folder.deck(ROOT_OF_A).scan(grid={"x": [1, 2]})


def test_any_executor_gives_the_same_table_and_stays_open(folder):
    folder.deck(ROOT_OF_A).scan(grid={"a": range(1, 9)}, output="serial.tfs")
    with ThreadPoolExecutor(3) as threads:
        folder.scan(points={"a": np.arange(1, 9)}, executor=threads, output="threads.tfs")
        assert threads.submit(int).result() == 0
    assert (folder / "serial.tfs").read_bytes() == (folder / "threads.tfs").read_bytes()


def test_a_callers_pool_that_breaks_is_an_error_with_the_work_saved(folder):
    mark = folder / "killed"
    folder.deck(f'y = a; if (a == 2) {{ system, "! mkdir {mark} || kill -9 $PPID"; }}')
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises(DeckError, match="and resume=True goes on"),
    ):
        folder.scan(grid={"a": [1, 2]}, collect="y", executor=pool)
    assert list(folder.scan(grid={"a": [1, 2]}, collect="y", resume=True)["y"]) == [1, 2]


def test_madx_and_tfs_pandas_read_the_table(pair):
    deck = "q: quadrupole, l=1, k1=0.1; if (a == 2) { call, file='no \"such\" file'; }"
    deck += "match, use_macro; vary, name=q->k1; constraint, expr = q->k1 = a; lmdif; endmatch;"
    folder = Folder(pair.their_folder).deck(deck)
    table = folder.scan(grid={"a": [0.1 + 0.2, 2, 3]}, collect="y = 2*a", output="out.tfs")
    frame = folder.table()
    assert (frame["A"][0], frame.headers["FORMAT"]) == (pytest.approx(0.3), 1)
    assert "cannot read 'no 'such' file'" in frame["ERROR"][1]
    pair.ask_madx('readtable, file="out.tfs", table=s; setvars, table=s, row=3;')
    assert pair.madx.globals["y"] == 6
    for name in ("a", "tar", "ncall", "q->k1", "y"):
        np.testing.assert_array_equal(pair.madx.table.s[name], table[name])


def test_a_spreadsheet_takes_no_text_for_a_formula(folder):
    (folder / "=1+1").write_text("y = a; sxfread;")
    run_scan("=1+1", {"a": [-0.55]}, folder=folder.path, output="out.csv")
    (row,) = csv.DictReader((folder / "out.csv").read_text().splitlines())
    assert (row["a"], row["error"][:9]) == ("-0.55", "'=1+1:1:8")


def test_starts_list_the_distinct_solutions(folder):
    table = folder.deck(WAVE.format("lower=-0.4, upper=2.4")).scan(starts=30)
    assert sorted(table["x"]) == pytest.approx([0, 1, 2], abs=1e-9)
    assert (table["found"].sum(), list(table["tar"])) == (30, sorted(table["tar"]))


def test_starts_follow_their_seed_and_the_first_is_the_decks(folder):
    folder.deck(
        "x = 0.4; y = -2; z = 1;"
        + "match, use_macro; vary, name=x, lower=0, upper=5; vary, name=y; vary, name=z, lower=0, upper=2, slope=1; constraint, expr = 0*(x+y+z) = 0; lmdif; endmatch;"
        * 2
    )
    first, again, other = (folder.scan(starts=20, seed=seed) for seed in (1, 1, 2))
    assert list(first["x"]) == list(again["x"])
    assert set(first["x"]) & set(other["x"]) == {0.4}
    for name, (low, high) in {"x": (0, 5), "y": (-4, 0), "z": (1, 2)}.items():
        assert low <= first[name].min() < (low + high) / 2 < first[name].max() <= high


def test_a_later_match_goes_on_from_what_an_earlier_one_found(folder):
    match = WAVE.format("lower=-0.4, upper=9.4")
    table = folder.deck(f"{match} before = x; {match.removeprefix('x = 0.4;')}").scan(
        starts=10, collect="before"
    )
    assert len(table["x"]) > 3
    assert table["x"] == pytest.approx(table["before"], abs=1e-9)


def test_a_disabled_variable_keeps_its_value_in_every_start(folder):
    deck = "y = 1;" + WAVE.format("lower=0, upper=3; vary, name=y, lower=0, upper=3; disable, y")
    assert set(folder.deck(deck).scan(starts=6)["y"]) == {1}


def test_a_variable_with_no_range_is_warned_of(folder, capsys):
    table = folder.deck(WAVE.format("step=1e-6").replace("0.4", "0")).scan(starts=3)
    assert (list(table["found"]), capsys.readouterr().err.count("'x' has no range")) == ([3], 1)


def test_the_lowest_objective_is_best(folder):
    folder.deck("""x = 1; match, use_macro; vary, name=x, lower=-2, upper=3.5;
        objective, expr = (x^2 - 1)^2 + 0.3*x + 0*sqrt(2 - x); optimize, method=ld_slsqp; endmatch;""")
    table = folder.scan(starts=20)
    assert table["x"][:2] == pytest.approx([-1.0356, 0.9601], abs=1e-3)
    assert table["objective"][0] < table["objective"][1]
    assert (len(table["status"]), table["found"].sum()) == (2, 20)


def test_each_point_of_a_grid_has_its_own_solutions(folder):
    table = folder.deck(ROOT_OF_A.replace("lower=0", "lower=-9")).scan(grid={"a": [4, 9]}, starts=8)
    assert sorted(zip(table["a"], table["x"].round(6), strict=True)) == [
        (4, -2),
        (4, 2),
        (9, -3),
        (9, 3),
    ]


def test_starts_need_a_match(folder):
    with pytest.raises(DeckError, match="runs no match"):
        folder.deck("x = 1;").scan(starts=3)


def test_the_example_of_starts_has_mirrored_solutions(folder):
    shutil.copy(EXAMPLES / "waist.madx", folder / "deck.madx")
    table = folder.scan(starts=5)
    assert list(table["status"][:2]) == ["FMIN", "FMIN"]
    assert table["k1"][0] == pytest.approx(-table["k1"][1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scan a=1:2", "--scan a=1:2: the range '1:2' needs the form first:last:step"),
        ("--scan absent.csv", "neither a file nor"),
        ("--scan a=1 --scan A=2", "'a' is pinned twice"),
        ("--scan a=1 -D a=2", "'a' is pinned twice"),
        ("--scan a=1:2000:1 --scan b=1:2000:1", "4,000,000 runs"),
        ("--scan a=1 --collect table(summ,q1", "--collect table(summ,q1: something is missing"),
        ("--scan a=1 --collect sine(a)", "did you mean 'sin'?"),
        ("--scan a=1 --output deck.madx", "would overwrite the deck"),
        ("--scan a=1 --output absent/out.tfs", "a folder that exists"),
        ("--scan a=1 --plot out.jpg", "must end in .png"),
        ("--scan a=1 --json r.json", "takes no --json"),
        ("--scan a=1 -i", "takes no -i"),
        ("--scan a=1 --check", "takes no --scan"),
        ("--scan a=1 --jobs 2 --scheduler x", "choose one"),
        ("--scan a=1 --jobs 0", "above 0"),
        ("--scan a=1 --seed 0", "--seed needs --starts"),
        ("--resume", "--resume needs --scan or --starts"),
    ],
)
def test_wrong_usage(folder, monkeypatch, capsys, options, message):
    monkeypatch.chdir(folder.deck(ROOT_OF_A).path)
    with pytest.raises(SystemExit, match="2"):
        main(["deck.madx", *options.split()])
    assert message in capsys.readouterr().err
    assert [path.name for path in folder.path.iterdir()] == ["deck.madx"]


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"points": [{"a": 1, "b": 2}, {"b": 4, "a": 3}]}, [12, 34]),
        ({"points": pd.DataFrame({"a": [1, 3], "b": [2, 4]})}, [12, 34]),
        ({"grid": {"a": 2, "b": np.array(1.0)}}, [21]),
        ({"grid": {"a": "1:2:0.5,7"}, "pins": {"b": 1}}, [11, 16, 21, 71]),
    ],
)
def test_points_as_a_program_holds_them(folder, given, values):
    assert list(folder.deck("y = 10*a + b;").scan(**given, collect="y")["y"]) == values


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"points": [{"a": 1}, {"b": 2}]}, "point 2 has other names"),
        ({"points": [(1, 2)]}, "a list with a mapping for each point"),
        ({"points": np.ones((2, 2))}, "a list with a mapping for each point"),
        ({"points": []}, "no points"),
        ({"points": "p.csv", "output": "p.csv"}, "would overwrite the points"),
        ({"grid": ["a=1,2"]}, "grid maps each name"),
        ({"grid": {0: [1]}}, "grid maps each name"),
        ({"grid": {"a": [1, None]}}, "finite numbers, not None"),
        ({"grid": {"a": []}}, "'a' has no values"),
        ({"grid": {"a": "1:2"}}, "first:last:step"),
        ({"pins": {"a": [1, 2]}}, "needs one number"),
    ],
)
def test_wrong_points_are_explained(folder, given, message):
    with pytest.raises(DeckError, match=message):
        folder.deck("y = a;").scan(**given)


@pytest.mark.parametrize(("limit", "root"), [(1e4, 2), (1e9, 2), (1, 1e-4)])
def test_wide_limits_do_not_merge_solutions(folder, limit, root):
    table = folder.deck(f"""x = 1; match, use_macro; vary, name=x, lower={-limit}, upper={limit};
        constraint, expr = (x/{root})^2 = 1; lmdif, tolerance=1e-20; endmatch;""").scan(starts=12)
    assert sorted(table["x"]) == pytest.approx([-root, root])


def test_a_loose_tolerance_does_not_split_a_solution_at_zero(folder):
    deck = WAVE.format("lower=-0.4, upper=3.4").replace(", tolerance=1e-20", "")
    assert sorted(folder.deck(deck).scan(starts=60)["x"].round(2)) == [0, 1, 2, 3]


def test_failed_starts_come_last_and_are_neither_one_nor_solutions(folder):
    folder.deck("""x = 1; match, use_macro; vary, name=x, lower=0, upper=1e6;
        constraint, expr = sqrt(2 - x) = 1; lmdif; endmatch;""")
    done = folder.madmatch("--starts", "4", "--output", "out.tfs")
    table = folder.table()
    assert (list(table["STATUS"]), set(table["FOUND"])) == (["FMIN"] + ["FAILURE"] * 3, {1})
    assert "1 distinct solution\n" in done.stdout


def test_a_start_on_a_ring_is_drawn_again_until_it_is_stable(folder, capsys):
    deck = (
        (EXAMPLES / "tunes.madx").read_text().replace("kqf;  vary", "kqf, lower=0, upper=2; vary")
    )
    table = folder.deck(deck).scan(starts=8)
    assert "FAILURE" not in table["status"]
    assert "unstable" not in capsys.readouterr().err


def test_the_rejected_draws_leave_no_trace(folder, run):
    deck = """x = 1; m: macro = { y = sqrt(2 - x); noise = ranf(); count = count + 1; };
        match, use_macro; vary, name=x, lower=0, upper=20; use_macro, name=m;
        constraint, expr = 0*y = 0; lmdif; endmatch;"""
    table, alone = folder.deck(deck).scan(starts=6, collect="noise,count"), run(deck)
    assert list(table["status"]) == ["FMIN"] * 6
    assert (set(table["noise"]), set(table["count"])) == ({alone["noise"]}, {alone["count"]})


def test_a_place_warns_once_whichever_plane_is_unstable(folder, capsys):
    ring = (EXAMPLES / "tunes.madx").read_text().partition("match, sequence")[0]
    folder.deck(ring + "twiss;").scan(grid={"kqf": [0, 0.4, 3], "kqd": [0, -0.4, -3]})
    assert capsys.readouterr().err.count("twiss failed") == 1


def test_an_earlier_match_that_fell_short_is_counted(folder):
    folder.deck(ROOT_OF_A + ROOT_OF_A.replace("= a;", "= 4;"))
    done = folder.madmatch("--scan", "a=4,100,121", "--output", "out.tfs")
    table = folder.table()
    assert (set(table["STATUS"]), list(table["SHORTFALLS"])) == ({"FMIN"}, [0, 1, 1])
    assert "In 2 runs a match fell short, in 2 of them only before the last" in done.stdout


def test_a_loop_that_a_scanned_name_makes_endless_is_a_row(folder):
    table = folder.deck("while (b > 1) { b = b*0.9; }").scan(grid={"b": [2, 1]})
    assert ["1:1: this loop never ends" in error for error in table["error"]] == [True, False]
