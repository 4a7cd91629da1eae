"""The points of a scan: ranges, lists and tables."""

import pytest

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
        ("a\n0,5\n", "p:2: this row has more values"),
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
