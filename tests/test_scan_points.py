"""The points of a scan: ranges, lists and tables."""

import pytest
from scanning import ROOT_OF_A, Folder

from madmatch import DeckError
from madmatch.scan.grid import Grid, parse_axis
from madmatch.scan.point_tables import read_points


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.5:2:0.05", [float(f"{n / 100:.2f}") for n in range(50, 201, 5)]),
        ("-0.3:0.3:0.1", [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ("2:1:0.5", [2, 1.5, 1]),
        ("2:1:-0.5", [2, 1.5, 1]),
        ("0:1:0.4", [0, 0.4, 0.8, 1]),
        ("0:1:0.33333", [0, 0.33333, 0.66666, 1]),
        ("0:1e-6:1", [0, 1e-6]),
        ("1:1:1", [1]),
        ("3.1, 1D-2,0:1:1", [3.1, 0.01, 0, 1]),
    ],
)
def test_a_range_has_both_ends_and_the_numbers_that_one_would_type(text, values):
    assert parse_axis(f"Beta={text}") == {"beta": values}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1:2", "first:last:step"),
        ("1:2:0", "never lead"),
        ("1:2:-1", "never lead"),
        ("1,,2", "missing"),
        ("0:1:1e-9999", "over 1,000,000"),
        ("1:inf:1", "not a number"),
    ],
)
def test_a_bad_range_is_explained(text, message):
    with pytest.raises(DeckError, match=message):
        parse_axis(f"a={text}")


def test_the_last_axis_changes_fastest_and_a_tables_columns_go_together():
    grid = Grid([{"a": [1, 2], "b": [3, 4]}, {"c": [5, 6]}])
    points = [tuple(grid.point(index).values()) for index in range(grid.size)]
    assert points == [(1, 3, 5), (1, 3, 6), (2, 4, 5), (2, 4, 6)]


@pytest.fixture
def points(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "p").write_bytes(text.encode(encoding))
        return read_points("p", tmp_path, read.warnings.append)

    read.warnings = []
    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("beta,mu\n0.5,3\n-1.25,4", "utf-8"),
        ("BETA, Mu\r\n0.5, 3\r\n-1.25, 4\r\n\r\n", "utf-8-sig"),
        ("beta\tmu\r\n0.5\t3\r\n-1.25\t4\r\n", "utf-16"),
        ("sep=;\nbeta;mu;\n0,5;3;\n;;\n-1,25;4;\n", "cp1252"),
        ('"beta","mu"\n"0,5","3"\n"\N{MINUS SIGN}1,25","4"\n', "utf-8"),
        ("Points of 2024, µ and beta\n\nbeta,mu\n0.5,3\n# 1,2\n-1.25,4\n", "cp1252"),
        ("beta,mu\n[m],-\n0.5,3\n-1.25,4\n", "utf-8"),
        ("beta,mu\nm,rad\n0.5,3\n-1.25,4\n", "utf-8"),
        ("Squeeze\nbeta;mu\nµm;\n0,5;3\n-1,25;4\n", "utf-8"),
        ("Horizontal,Vertical\nbeta,mu\n0.5,3\n-1.25,4\n", "utf-8"),
        ("beta [m],mu (rad)\n0.5,3\n-1.25,4\n", "utf-8"),
        ("beta mu\n0,5 3\n-1,25 4\n", "utf-8"),
        (",beta,mu\n0,0.5,3\n1,-1.25,4\n", "utf-8"),
        ("# beta mu\n 5.0e-01   3\n-1.25e+00  4\n", "utf-8"),
        ('@ TITLE %s "t"\r\n* BETA MU\r\n$ %le %d\r\n 0.5 3\r\n -1.25 4\r\n', "utf-16"),
    ],
)
def test_a_table_is_read_as_people_save_it(points, text, encoding):
    assert points(text, encoding) == {"beta": [0.5, -1.25], "mu": [3, 4]}
    assert points.warnings == []


@pytest.mark.parametrize("text", ["name,a\nflat,1\n", '* NAME A\n$ %s %le\n "flat" 1\n'])
def test_a_column_of_text_is_left_out_with_a_warning(points, text):
    assert points(text) == {"a": [1]}
    assert "'name'" in points.warnings[0].text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,x\n", "p:3: in column 'b', 'x' is not a number"),
        ("a,b\n1,2\n3,\n", "p:3: in column 'b', a number is missing"),
        ("a,b\n1,2\n#DIV/0!,4\n", "p:3: in column 'a', '#DIV/0!' is not a number"),
        ("a,b\nx,2\n3,4\n", "p:2: in column 'a', 'x' is not a number"),
        ("a,b\n0,5,1\n", "p:2: this row has more values"),
        ("a;b\n1,000;2\n", "p:2: the comma in '1,000' may mark decimals or thousands"),
        ("1,2\n3,4\n", "needs the names"),
        ("a,b\n", "no row of numbers"),
        ("a,A\n1,2\n", "pinned twice"),
        ("* A\n$ %le\n nan\n", "finite numbers"),
    ],
)
def test_a_bad_table_is_explained(points, text, message):
    with pytest.raises(DeckError, match=message):
        points(text)


@pytest.mark.parametrize("head", ["a", "# a", "Tunes, 2024\na", "a\nm", "Tunes\na"])
def test_one_column_may_have_decimal_commas(points, head):
    assert points(f"{head}\n1,5\n2\n-2,5e-1\n") == {"a": [1.5, 2, -0.25]}


@pytest.mark.parametrize("starts", [None, 6])
@pytest.mark.parametrize("name", ["out.tfs", "out.csv"])
def test_a_scans_own_table_gives_its_points(tmp_path, name, starts):
    deck = ROOT_OF_A.replace("lower=0", "lower=-9") + 'if (a > run) { call, file="no; file"; }'
    Folder(tmp_path).deck(deck).scan(grid={"run": 5, "a": [4, 9]}, starts=starts, output=name)
    assert read_points(name, tmp_path, pytest.fail) == {"run": [5, 5], "a": [4, 9]}


@pytest.mark.parametrize("name", ["out.tfs", "out.csv"])
def test_a_table_of_starts_alone_has_no_points(tmp_path, name):
    Folder(tmp_path).deck(ROOT_OF_A).scan(starts=2, output=name)
    with pytest.raises(DeckError, match="has no scanned name"):
        read_points(name, tmp_path, pytest.fail)
