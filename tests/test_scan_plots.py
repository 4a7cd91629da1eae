"""What the picture of a scan shows of its table."""

import numpy as np
import pytest
from scanning import ROOT_OF_A, Folder

from madmatch.cli import main
from madmatch.interpreter.files import Files
from madmatch.report.plots import canvas
from madmatch.report.plots.scan import draw_scan


@pytest.fixture
def figures(monkeypatch):
    kept = []
    monkeypatch.setattr(canvas, "_write", lambda file, kind, drawn: kept.extend(drawn))
    return kept


@pytest.fixture
def plot(tmp_path, monkeypatch, figures):
    def panels(deck, options):
        monkeypatch.chdir(Folder(tmp_path).deck(deck).path)
        assert main(["deck.madx", *options.split(), "--plot", "p.png"]) == 0
        return {axes.get_title("left") or axes.get_ylabel(): axes for axes in figures[-1].axes}

    return panels


def line(axes, marker):
    return next(each for each in axes.lines if each.get_marker() == marker)


@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_penalty_of_zero_stands_at_a_tick_that_says_so(tmp_path, figures, names):
    scanned = dict(zip(names, np.array([[1.0, 2, 1, 2], [1, 1, 2, 2]]), strict=False))
    for tar in ([0, 1e-20, 1e-9, 1.0], [0.0] * 4):
        draw_scan(Files(tmp_path), "p.png", scanned, {"tar": np.array(tar)}, np.zeros(4, bool))
    mixed, zeros = (figure.axes[-1] for figure in figures)
    lowest = mixed.get_yticklabels()[0]
    assert (lowest.get_text(), lowest.get_position()[1] < 1e-20) == ("0", True)
    assert zeros.get_yscale() == "linear"


def test_an_objective_alone_has_no_panel_for_the_penalty(plot):
    deck = "match, use_macro; vary, name=x; objective, expr=(x-a)^2; optimize; endmatch;"
    assert list(plot(deck, "--scan a=1,2")) == ["objective", "x"]


def test_a_map_keeps_the_values_of_points_that_nearly_converged(plot):
    deck = ROOT_OF_A.replace("lmdif", "constraint, expr = b = 0; lmdif")
    axes = plot(deck, "--scan a=4,9 --scan b=0,1e-5,1")["x"]
    assert axes.collections[0].get_array().mask.tolist() == [[False] * 2] * 2 + [[True] * 2]
    assert (set(line(axes, "s").get_ydata()), set(line(axes, "x").get_ydata())) == ({1e-5}, {1})


def test_a_point_whose_earlier_match_fell_short_is_marked(plot):
    axes = plot(ROOT_OF_A + ROOT_OF_A.replace("= a;", "= 4;"), "--scan a=4,100")["x"]
    assert line(axes, "s").get_xydata().tolist() == [[100, pytest.approx(2)]]
    assert line(axes, "o").get_linestyle() == "-"


def test_the_solutions_of_starts_are_not_joined(plot):
    dots = line(plot(ROOT_OF_A.replace("lower=0", "lower=-9"), "--starts 8")["x"], "o")
    assert (len(dots.get_xdata()), dots.get_linestyle()) == (2, "None")
