"""`plot`, the pictures of matches, and those of scans."""

import re
import runpy
import subprocess
import sys
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from pypdf import PdfReader

from madmatch.cli import main
from madmatch.errors import DeckError
from madmatch.interpreter.files import Files
from madmatch.modules.plot import files
from madmatch.modules.plot.matches import MatchPlots
from madmatch.report.plots import canvas, check_picture_name, draft, scales
from madmatch.report.plots.scan import draw_scan

ROOT = Path(__file__).parent.parent
LINE = """
kf = 0.3; kd = -0.25;
qf: quadrupole, l=2, k1:=kf;  qd: quadrupole, l=1, k1:=kd;  b: sbend, l=2, angle=0.1;
cell: sequence, l=12, refer=entry; qf, at=0; b, at=3; qd, at=6; m: marker, at=9; endsequence;
beam; use, sequence=cell;
"""
OPEN = LINE + "twiss, betx=4, bety=9;"
MATCH = """match, betx=4, bety=9; vary, name=kf, lower=0, upper=1; vary, name=kd;
constraint, range=m, betx=30, bety=20; constraint, range=qd, bety<50; lmdif, tolerance=1e-14; endmatch;"""


@pytest.fixture
def figures(monkeypatch):
    """Those that would be saved. To leave out their rendering keeps the tests quick."""
    kept = []

    def keep(file, kind, drawn):
        kept.extend(drawn)

    monkeypatch.setattr(canvas, "_write", keep)
    monkeypatch.setattr(files, "_write_draft", files._write)
    monkeypatch.setattr(canvas.ConstrainedLayoutEngine, "execute", lambda *_: None)
    return kept


def panel(figure, label):
    (found,) = (axes for axes in figure.axes if label in axes.get_ylabel())
    return found


def points(axes, marker):
    lines = [line.get_xydata() for line in axes.lines if line.get_marker() == marker]
    return np.concatenate([np.zeros((0, 2)), *lines])


def texts(figure):
    return [text.get_text() for text in figure.findobj(matplotlib.text.Text)]


def pages(name):
    return len(re.findall(rb"/Type /Page\b", Path(name).read_bytes()))


def svg_texts(name):
    return ["".join(each.itertext()) for each in ElementTree.parse(name).findall(".//{*}text")]


def watched(run, deck):
    done = run("")
    plots = MatchPlots(done.interpreter)
    return done.more(deck), plots


def test_a_curve_follows_the_optics_inside_a_magnet(run, figures):
    done = run(OPEN + "plot, haxis=s, vaxis=betx, bety, rbetx, symbol=4;")
    axes = panel(figures[0], "beta_x")
    betx, bety, root = (line.get_xydata() for line in axes.lines if line.get_linestyle() == "-")
    inside = betx[:, 0] < 2
    phase = np.sqrt(0.3) * betx[inside, 0]
    assert inside.sum() > 50
    assert betx[inside, 1] == pytest.approx(4 * np.cos(phase) ** 2 + np.sin(phase) ** 2 / 1.2)
    assert bety[inside, 1] == pytest.approx(9 * np.cosh(phase) ** 2 + np.sinh(phase) ** 2 / 2.7)
    assert root[:, 1] ** 2 == pytest.approx(betx[:, 1])
    rows = np.column_stack([done.column("s"), done.column("betx")])
    assert points(axes, "o")[: len(rows)] == pytest.approx(rows)


@pytest.mark.parametrize(
    ("before", "flags", "is_smooth"),
    [
        ("", "interpolate=false", False),
        ("setplot, interpolate;", "-interpolate", True),
        ("beam, radiate; twiss, betx=4, bety=9;", "interpolate", False),
        ("twiss, betx=4, bety=9, centre;", "spline", True),
    ],
)
def test_when_a_curve_has_more_points_than_the_table(run, figures, before, flags, is_smooth):
    done = run(f"{OPEN}{before} plot, vaxis=betx, {flags};", strict=True)
    (line,) = panel(figures[0], "beta").lines
    assert (len(line.get_xdata()) > len(done.column("s"))) == is_smooth


def test_a_matrix_is_not_cut(run, figures):
    run("a: matrix, l=2, rm12=2; d: drift, l=1; l: line=(a, d); beam; use, sequence=l;"
        "twiss, betx=1, bety=1; plot, vaxis=betx;")  # fmt: skip
    s, betx = panel(figures[0], "beta").lines[0].get_data()
    assert not ((s > 0) & (s < 2)).any()
    assert betx == pytest.approx(1 + s**2)


def test_a_plot_shows_its_moment_and_changes_no_table(run, figures):
    deck = LINE + "twiss, betx=4, bety=9, chrom; {} kf = 0.1; write, table=twiss, file=t.tfs;"
    tables = []
    for statement in ("", "plot, vaxis=betx, wx;"):
        done = run(deck.format(statement))
        tables.append(re.sub("@ (TIME|DATE).*", "", Path("t.tfs").read_text()))
    assert tables[0] == tables[1]
    ends = [line.get_ydata()[-1] for line in panel(figures[0], "beta").lines]
    assert ends == pytest.approx([done.column("betx")[-1], done.column("wx")[-1]])


def test_axes_have_their_limits_units_and_legend(run, figures):
    run(OPEN + "plot, vaxis1={betx, bety}, vaxis2=dx, vaxis4=mux, vmin=1, -2, vmax=70, 3, hmax=8;")
    figure = figures[0]
    assert panel(figure, r"$\beta_x$, $\beta_y$ [m]").get_ylim() == (1, 70)
    assert panel(figure, "$D_x$ [m]").get_ylim() == (-2, 3)
    assert panel(figure, r"$\mu_x$ [2π]").get_xlim() == (0, 8)
    assert len(figure.legends[0].get_texts()) == 4


def test_a_range_sets_both_scales(run, figures):
    done = run(OPEN + "plot, vaxis=bety, range=qf/b;")
    axes = panel(figures[0], "beta")
    assert axes.get_xlim() == pytest.approx((0, 5))
    assert axes.get_ylim()[1] == pytest.approx(done.column("bety")[3], rel=0.06)


def test_small_numbers_have_their_power_of_ten_in_the_unit(run, figures):
    run(LINE + "twiss, betx=4, bety=9, y=2e-6; plot, vaxis=y;")
    labels = panel(figures[0], "[10⁻⁶ m]").get_yticklabels()
    assert [float(each.get_text()) * 1e-6 for each in labels] == pytest.approx(
        [each.get_position()[1] for each in labels], abs=1e-15
    )
    assert len(labels) > 2


@pytest.mark.parametrize("table", ["twiss", "kept"])
def test_magnets_are_where_they_are_and_point_as_they_focus(run, figures, table):
    run(f"{OPEN} write, table=twiss, file=t; readtable, file=t, table=kept;"
        f"plot, table={table}, vaxis=betx; plot, table={table}, vaxis=betx, noline;")  # fmt: skip
    strip = figures[0].axes[-1]
    qf, qd, bend = (p.get_extents() for boxes in strip.collections for p in boxes.get_paths())
    assert [(box.x0, box.x1) for box in (qf, bend, qd)] == [(0, 2), (3, 5), (6, 7)]
    assert qd.y0 < qd.y1 == 0 == qf.y0 < qf.y1
    assert [text.get_text() for text in strip.texts] == ["qf", "qd"]
    assert len(figures[1].axes) == 1


def test_a_long_ring_shows_arcs_and_interaction_points(run, figures):
    run("b: sbend, l=10, angle=0.01; f: multipole, knl={0, 0.02, 0.001}; d: multipole, knl={0, -0.02};"
        "ip1: marker; ip2: marker; gap: drift, l=200; arc: line=(100*(f, b, d, b));"
        "ring: line=(ip1, arc, gap, ip2, arc); beam; use, sequence=ring; twiss, betx=99, bety=99; plot, vaxis=betx;")  # fmt: skip
    strip = figures[0].axes[-1]
    assert [len(boxes.get_paths()) for boxes in strip.collections] == [400, 2]
    assert [text.get_text() for text in strip.texts] == ["ip1", "ip2"]


def test_a_users_table_with_styles_and_bars(run, figures):
    run("create, table=t, column=x, y, none; x = 1; y = 5; fill, table=t; x = 3; y = 7; fill, table=t;"
        "plot, table=t, haxis=x, vaxis=y, none, zero_suppr, style=0, symbol=5, colour=3, bars=1, notitle;")  # fmt: skip
    (axes,) = figures[0].axes
    (line,) = axes.lines
    assert (axes.get_xlabel(), axes.get_ylabel(), figures[0].get_suptitle()) == ("x", "y", "")
    assert points(axes, "x").tolist() == [[1, 5], [3, 7]]
    assert (line.get_linestyle(), line.get_color()) == ("None", scales.GREEN)
    assert axes.collections[0].get_segments()[1].tolist() == [[3, 0], [3, 7]]


def test_curves_of_one_colour_differ_in_style(run, figures):
    run(OPEN + "plot, vaxis=betx, bety, colour=1;")
    assert [line.get_linestyle() for line in panel(figures[0], "beta").lines] == ["-", "--"]


def test_setplot_holds_until_resplot(run, figures):
    run(OPEN + "setplot, xsize=12.7, ysize=7.62; setplot, lwidth=10; plot, vaxis=betx; resplot; plot, vaxis=betx;")  # fmt: skip
    wide, usual = (panel(figure, "beta").lines[0].get_linewidth() for figure in figures)
    assert wide == 2 * usual
    assert figures[0].get_size_inches() == pytest.approx([5, 3])
    assert figures[1].get_size_inches()[0] == pytest.approx(7, abs=0.1)


@pytest.mark.parametrize("sizes", ["font=1", "xsize=12, ysize=7", "lscale=3, rscale=3, ascale=2.2"])
def test_texts_stay_on_the_page_and_apart(run, figures, sizes):
    run(f'{OPEN} setplot, {sizes}; plot, vaxis1=rbetx, rbety, vaxis2=dpx, vaxis3=alfx, alfy, title="{"Words " * 14}";')  # fmt: skip
    figure = figures[0]
    figure.draw_without_rendering()
    parts = [*figure.legends, figure.texts[0], figure.axes[0].xaxis.label, figure.axes[-1]]
    boxes = [part.get_window_extent() for part in parts]
    boxes += [axes.yaxis.get_tightbbox() for axes in figure.axes[:3]]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_titles(run, figures):
    run(OPEN + 'plot, vaxis=x; title, "A ring"; plot, vaxis=x; plot, title=b1: beta*_x/y = 0.5, vaxis=x;')  # fmt: skip
    assert [each.get_suptitle() for each in figures] == ["cell", "A ring", "b1: beta*_x/y = 0.5"]


def test_the_extension_chooses_the_format_and_text_stays_text(run):
    title = r"$5 to $\frac_ <b> & \$6"
    with matplotlib.rc_context({"text.usetex": True, "font.size": 33}):
        run(f'{OPEN} plot, vaxis=betx, file="a.PNG"; plot, vaxis=betx, title="{title}", file="a.svg";'
            'plot, vaxis=betx, file="a.pdf"; plot, vaxis=bety, file="./a.pdf";', strict=True)  # fmt: skip
        assert matplotlib.rcParams["font.size"] == 33
    assert Path("a.PNG").read_bytes().startswith(b"\x89PNG")
    assert title in svg_texts("a.svg")
    assert pages("a.pdf") == 2
    assert b"/Type3" not in Path("a.pdf").read_bytes()


def test_legacy_plots_share_one_pdf_through_texts_folders_and_errors(run, tmp_path):
    (tmp_path / "sub").mkdir()
    done = run(
        OPEN + 'plot, vaxis=betx, file="run1.ps"; chdir, dir=sub; plot, vaxis=x, file=other;'
    )
    assert pages("run1.pdf") == 2
    assert "run1.pdf has 2 plots" in done.printed
    with pytest.raises(DeckError, match="nowhere"):
        done.more("plot, vaxis=bety; call, file=nowhere;")
    assert pages("run1.pdf") == 3
    assert [path.name for path in tmp_path.rglob("*.*")] == ["run1.pdf"]


def test_a_macro_in_a_match_draws_only_its_final_point(run, figures):
    deck = """match, use_macro; vary, name=kf; step: macro={ twiss, betx=4, bety=9; %s };
    constraint, expr=table(twiss, m, betx)=30; jacobian, tolerance=1e-16; endmatch;"""
    plain, drawn = run(LINE + deck % ""), run(LINE + deck % "plot, vaxis=betx, vmax=100*kf;")
    assert (drawn["kf"], drawn.match.calls) == (plain["kf"], plain.match.calls)
    (figure,) = figures
    assert np.interp(9, *panel(figure, "beta").lines[0].get_data()) == pytest.approx(30)


@pytest.mark.parametrize(
    ("statement", "at", "warning"),
    [
        ("plot, vaxis=bettx;", "bettx", "did you mean 'betx'"),
        ("plot, vaxis=name;", "name", "holds text"),
        ("plot, haxis=ss, vaxis=x;", "ss", "no column 'ss'"),
        ("plot, vaxis=x, color=2;", "color", "did you mean 'colour'"),
        ("plot, haxis=s;", "plot", "needs vaxis"),
        ("plot, table=twis, vaxis=x;", "twis", "did you mean 'twiss'"),
        ("plot, ptc, vaxis=x;", "plot", "no table 'ptc_twiss'"),
        ("ibs; plot, table=ibs, vaxis=x;", "ibs, v", "would come from 'ibs'"),
        (
            "plot, table=track, haxis=x, vaxis=px, particle=1,2;",
            "track",
            "no table of a tracked particle",
        ),
        ("create, table=t, column=s; plot, table=t, vaxis=s;", "plot", "no rows"),
        ("plot, vaxis=x, range=qff;", "qff", "did you mean 'qf'"),
        ("plot, vaxis=wx;", "wx", "add twiss, chrom"),
        ("plot, vaxis=x, vaxis2=y;", "vaxis2", "write vaxis1"),
        ("plot, vaxis=x, hmin=3, hmax=1;", "plot", "below hmax"),
        ("a := a; plot, vaxis=x, hmin=a;", "", "circular"),
        ('plot, vaxis=x, file="no/a.png";', '"no', "cannot write 'no/a.png'"),
        ('plot, vaxis=x, file="no/a";', '"no', "cannot write 'no/a.pdf'"),
        ("plot, vaxis=x, file=folder;", "folder", "cannot write 'folder.pdf'"),
        ("setplot, xsize=0;", "setplot", "from 4 to 100 cm"),
    ],
)
def test_a_fault_is_a_located_warning(run, figures, statement, at, warning):
    Path("folder.pdf").mkdir()
    done = run(OPEN).more(f"{statement} after = 1;")
    assert done["after"] == 1
    assert warning in done.warnings
    assert not at or f"deck:1:{statement.index(at) + 1}: warning" in done.warnings
    with pytest.raises(DeckError):
        run(OPEN + statement, strict=True)


def test_a_failure_of_a_library_costs_only_the_picture(run, monkeypatch):
    Path("madx.pdf").write_text("earlier")
    monkeypatch.setattr(draft, "lay_out", lambda chart: {}["broken"])
    assert "cannot draw 'madx.pdf'" in run(OPEN + "plot, vaxis=x;").warnings
    assert Path("madx.pdf").read_text() == "earlier"
    with pytest.raises(DeckError, match="nowhere"):
        run(OPEN + "plot, vaxis=x; call, file=nowhere;", strict=True)


def test_check_draws_nothing_and_safe_stays_in_its_folder(tmp_path, monkeypatch, capsys):
    (tmp_path / "sub").mkdir()
    monkeypatch.chdir(tmp_path / "sub")
    Path("deck").write_text(OPEN + 'plot, vaxis=x, file="../a.png"; plot, vaxis=x, color=1;')
    assert main(["--check", "deck"]) == 0
    assert "warning: 'plot' has no attribute 'color'" in capsys.readouterr().out
    assert main(["--safe", "deck"]) == 0
    assert "--safe forbids" in capsys.readouterr().err
    assert {path.name for path in tmp_path.rglob("*")} == {"sub", "deck"}


def test_matplotlib_is_loaded_only_for_a_named_format_and_pyplot_never(tmp_path):
    script = f"""
import sys
from madmatch.cli import main
import madmatch.modules.plot.matches
for deck in ({OPEN + MATCH + "plot, vaxis=betx;"!r}, {OPEN + "plot, vaxis=rbetx, file=a.png;"!r}):
    open("deck", "w").write(deck)
    main(["--quiet", "deck"])
    print("matplotlib" in sys.modules, "matplotlib.pyplot" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"False", b"False", b"True", b"False"]
    assert (tmp_path / "a.png").exists() and not done.stderr


def drawn_paths(page):
    """The points of each open path on a page of a PDF."""
    paths = []
    for operands, operator in page.get_contents().operations:
        if operator == b"m":
            paths.append([])
        if operator in (b"m", b"l"):
            paths[-1].append([float(each) for each in operands])
    return [np.array(path) for path in paths]


def test_the_shared_pdf_has_the_curve_where_its_axes_say(run):
    run(OPEN + "plot, vaxis=betx, hmin=0, hmax=2, vmin=0, vmax=4, noline;", strict=True)
    (page,) = PdfReader("madx.pdf").pages
    frame = next(box for box, operator in page.get_contents().operations if operator == b"re")
    corner, size = np.array(frame, float).reshape(2, 2)
    s, betx = ((max(drawn_paths(page), key=len) - corner) / size * [2, 4]).T
    phase = np.sqrt(0.3) * s[s <= 2]
    assert len(phase) > 50
    assert betx[s <= 2] == pytest.approx(
        4 * np.cos(phase) ** 2 + np.sin(phase) ** 2 / 1.2, abs=1e-3
    )
    assert {"0.0", "0.5", "4.0", "cell"} <= set(page.extract_text().split())


@pytest.mark.parametrize(
    ("title", "fonts"), [(r"$5 (to) \beta_x ± é", "Helvetica"), ("Кольцо", "DejaVuSans")]
)
def test_text_in_the_shared_pdf_stays_text_in_any_script(run, title, fonts):
    run(f'{OPEN} plot, vaxis=betx, title="{title}";', strict=True)
    assert title in PdfReader("madx.pdf").pages[0].extract_text()
    assert fonts.encode() in Path("madx.pdf").read_bytes()


def test_the_standard_fonts_have_the_symbol_of_every_column(run):
    columns = "rbetx, alfy, muy, dpx, wx, phiy, dmux, ddpx, re12, sig11, gama11, k2sl, alfa, pt"
    run(f"""{LINE} twiss, betx=4, bety=9, y=1e-6, chrom, rmatrix, ripken;
    plot, vaxis1={columns}, vaxis2=y, symbol=100, style=100, bars=1;
    plot, table=summ, haxis=deltap, vaxis=betxmax, dq1, gammatr;""", strict=True)  # fmt: skip
    assert pages("madx.pdf") == 2
    assert b"DejaVu" not in Path("madx.pdf").read_bytes()


@pytest.mark.parametrize(
    ("limits", "unit", "labels"),
    [
        ((0, 8.8), 1, "0 2 4 6 8"),
        ((-0.3, 0.9), 1, "−0.25 0.00 0.25 0.50 0.75"),
        ((62.3099, 62.3103), 1, "62.3099 62.3100 62.3101 62.3102 62.3103"),
        ((0, 4.5e-6), 1e-6, "0 1 2 3 4"),
    ],
)
def test_ticks_are_round_numbers_with_the_digits_that_tell_them_apart(limits, unit, labels):
    values, texts = zip(*scales.ticks(limits, 5, unit), strict=True)
    assert " ".join(texts) == labels
    assert values == pytest.approx([float(text.replace("−", "-")) * unit for text in texts])


def test_a_match_shows_its_optics_convergence_and_variables(run, figures):
    done, plots = watched(run, LINE + MATCH)
    plots.write("m.pdf")
    (figure,) = figures
    axes = panel(figure, "beta")
    before, _, after, _ = (line.get_data() for line in axes.lines[:4])
    assert before[1][-1] == pytest.approx(run(OPEN).column("betx")[-1])
    assert np.interp(9, *after) == pytest.approx(30)
    assert points(axes, "o").tolist() == [[9, 30], [9, 20]]
    assert points(axes, "v").tolist() == [[7, 50]]
    assert not len(points(axes, "x"))
    course = points(panel(figure, "penalty"), "o")
    assert course[-1] == pytest.approx([done.match.calls, done.match.penalty], rel=1e-3, abs=0)
    # With limits of 0 and 1, its place along the row is its value.
    assert points(figure.axes[-1], "o")[[0, 2], 0] == pytest.approx([0.3, done["kf"]])


def test_a_missed_constraint_and_a_limit_are_marked(run, figures):
    deck = "match, betx=4, bety=9; vary, name=kf, upper=0.31; constraint, range=qf, betx=0.1; jacobian; endmatch;"
    done, plots = watched(run, LINE + deck)
    plots.write("m.pdf")
    assert points(panel(figures[0], "beta"), "x").tolist() == [[2, done.match.constraints[0].value]]
    assert {"not met", "on a limit", r"$\beta_x$ = 0.1 at qf"} <= set(texts(figures[0]))


@pytest.mark.parametrize("constraint", ["expr=table(twiss, m, betx)=30", "range=m, betx=30"])
def test_of_a_macros_twisses_the_constrained_one_is_shown(run, figures, constraint):
    deck = f"""match, use_macro; vary, name=kf;
    one: macro={{ twiss, betx=1, bety=1; twiss, betx=4, bety=9; }}; constraint, {constraint};
    two: macro={{ twiss, betx=2, bety=2; }}; jacobian, tolerance=1e-16; endmatch;"""
    watched(run, LINE + deck)[1].write("m.pdf")
    axes = panel(figures[0], "beta")
    assert [line.get_ydata()[0] for line in axes.lines[:4]] == pytest.approx([4, 9, 4, 9])
    assert points(axes, "o").tolist() == [[9, 30]]


def test_two_sequences_have_their_own_optics_and_marks(run, figures):
    deck = """other: line=(qd, b, qf); use, sequence=other;
    match, sequence=cell, other, betx=4, 5, bety=9, 7; vary, name=kf; vary, name=kd;
    constraint, sequence=cell, range=m, betx=30; constraint, sequence=other, range=#e, bety=3; lmdif; endmatch;"""
    watched(run, LINE + deck)[1].write("m.pdf")
    betas = [axes for axes in figures[0].axes if "beta" in axes.get_ylabel()]
    assert [points(axes, "o").tolist() for axes in betas] == [[[9, 30]], [[5, 3]]]


def test_a_mark_moves_with_its_element(run, figures):
    deck = """p = 1; s: sequence, l=9; m: marker, at:=p; endsequence; beam; use, sequence=s;
    match, vlength, betx=1, bety=1; vary, name=p; constraint, range=m, betx=10; lmdif, tolerance=1e-16; endmatch;"""
    watched(run, deck)[1].write("m.pdf")
    assert points(panel(figures[0], "beta"), "o")[0] == pytest.approx([3, 10])


def test_watching_changes_nothing(run):
    deck = f"""{LINE}{MATCH} match, use_macro; vary, name=kf;
    step: macro={{ n = n + 1; r = ranf(); value, n; twiss, betx=4, bety=9; }};
    constraint, expr=table(twiss, m, betx)=35; lmdif; endmatch; last = ranf();"""
    plain, (seen, _) = run(deck), watched(run, deck)
    assert seen.interpreter.variable_values() == plain.interpreter.variable_values()
    assert seen.warnings == plain.warnings
    assert re.sub(r"\[\S+s\]", "", seen.printed) == re.sub(r"\[\S+s\]", "", plain.printed)
    assert (seen.column("betx") == plain.column("betx")).all()


def test_a_tradeoff_shows_its_front_and_inflections(run, figures):
    deck = """match; vary, name=u; objective, expr=sin(3*u+1) + 0.1*(u-2)^2 + 3;
    tradeoff, stationary=3; endmatch;"""
    done, plots = watched(run, deck)
    plots.write("m.pdf")
    axes = panel(figures[0], "objective")
    rows = np.column_stack([done.column(name, "tradeoff") for name in ("cost", "objective")])
    on_front, turning = (done.column(name, "tradeoff") == 1 for name in ("pareto", "inflection"))
    (front,) = (line.get_xydata() for line in axes.lines if line.get_label() == "Pareto front")
    assert turning.any()
    assert not on_front.all()
    assert front[np.isfinite(front[:, 1])] == pytest.approx(rows[on_front])
    assert points(axes, "D") == pytest.approx(rows[turning])


def test_a_fit_shows_its_residuals(run, figures):
    deck = """create, table=t, column=y; y = 1; fill, table=t; y = 5; fill, table=t;
    match; vary, name=a; constraint, table=t, expr=a = table(t, y); lmdif; endmatch;"""
    watched(run, deck)[1].write("m.pdf")
    assert points(panel(figures[0], "residual"), "o")[:, 1] == pytest.approx([2, -2])


def test_every_kind_of_match_gets_a_page_even_after_an_error(run):
    many = "".join(f"vary, name=v{i}, upper=40; constraint, expr=v{i}={i};" for i in range(50))
    done, plots = watched(run, f"match; {many} jacobian; endmatch; match; endmatch;")
    with pytest.raises(DeckError):
        done.more(f"{LINE} kf = 9; option, -rescue; match; vary, name=kf; global, q1=0.2; lmdif; endmatch; call, file=none;")  # fmt: skip
    plots.write("m.svg")
    assert {f"v{i}" for i in range(50)} <= set(svg_texts("m-1.svg"))
    assert svg_texts("m-2.svg")[0].startswith("Match 2")
    assert any("unstable" in text for text in svg_texts("m.svg"))


def test_a_pdf_has_a_page_for_each_match_in_the_first_folder(run):
    Path("sub").mkdir()
    deck = "chdir, dir=sub;" + "match; vary, name=a; constraint, expr=a=1; lmdif; endmatch;" * 2
    plots = watched(run, deck)[1]
    plots.write("m.pdf")
    assert pages("m.pdf") == 2
    for name in ("no/m.pdf", "m.jpg"):
        with pytest.raises(DeckError, match=name):
            plots.write(name)


def test_a_run_without_matches_says_so(run, figures):
    watched(run, "a = 1;")[1].write("m.png")
    assert "The run finished no match." in texts(figures[0])


def test_a_scan_of_one_name_gives_curves(tmp_path, figures):
    results = {"tar": np.array([1.0, 0, 1e-9, np.nan]), "k": np.array([7.0, 5, 6, np.nan])}
    scanned = {"a": np.array([3.0, 1, 2, 4]), "fixed": np.ones(4)}
    draw_scan(Files(tmp_path), "s.png", scanned, results, np.array([True, False, False, True]))
    tar, k = figures[0].axes
    assert (tar.get_yscale(), k.get_yscale()) == ("log", "linear")
    assert 0 < points(tar, "o")[0, 1] < 1e-9
    assert points(k, "o")[:2].tolist() == [[1, 5], [2, 6]]
    assert [row for row in points(k, "x").tolist() if np.isfinite(row[1])] == [[3, 7], [4, 0]]


def test_a_scan_of_two_names_gives_maps_and_of_more_projections(tmp_path, figures):
    a, b = np.array([1.0, 2, 3, 1, 2, 3]), np.array([5.0, 5, 5, 4, 4, 4])
    files, results, failed = Files(tmp_path), {"k": a * b}, a * b == 15
    for scanned in ({"a": a, "b": b}, {"a": a + b / 9, "b": a * b}, {"a": a, "b": b, "c": a + b}):
        draw_scan(files, "s.png", scanned, results, failed)
    grid, scattered = (figure.axes[0] for figure in figures[:2])
    assert grid.collections[0].get_array().tolist() == [[4, 8, 12], [5, 10, None]]
    assert points(grid, "x").tolist() == [[3, 5]]
    assert len(scattered.collections[0].get_offsets()) == 6
    assert [axes.get_xlabel() for axes in figures[2].axes] == ["a", "b", "c"]


@pytest.mark.parametrize("names", [["$a$"], ["$a$", "b"]])
def test_a_scan_in_which_all_failed_is_drawn(tmp_path, names):
    scanned = dict.fromkeys(names, np.arange(3.0))
    draw_scan(Files(tmp_path), "s.svg", scanned, {"tar": np.full(3, np.inf)}, np.ones(3, bool))
    assert {"$a$", "failed"} <= set(svg_texts(tmp_path / "s.svg"))


def test_a_name_needs_a_known_extension():
    check_picture_name("a.b/scan.SVG")
    with pytest.raises(DeckError, match=r"\.png, \.svg or \.pdf"):
        check_picture_name("a.png/scan")


def test_the_pictures_of_the_docs_can_be_drawn_again(tmp_path):
    runpy.run_path(ROOT / "docs" / "pictures.py")["draw"](tmp_path)
    kept = {path.name for path in (ROOT / "docs" / "pictures").iterdir()}
    assert {path.name for path in tmp_path.iterdir()} == kept


def test_only_matches_that_stand_get_a_page(run, figures):
    done = run(LINE)
    plots = MatchPlots(done.interpreter)
    done.more(MATCH + "status; undo;" + MATCH + "reopen; jacobian; endmatch;")
    plots.write("all.pdf")
    (page,) = figures
    assert page.get_suptitle().startswith("Match 1 ")
    assert any(line.get_linestyle() == "--" for line in panel(page, "beta_x").lines)


def test_plots_can_be_turned_off(run, figures):
    assert run(OPEN + "option, -plot; plot, haxis=s, vaxis=betx;").warnings == "" and not figures


def test_a_format_that_is_not_written_is_named(run, figures):
    assert "goes into 'a.pdf'" in run(OPEN + 'plot, vaxis=betx, file="a.jpg";').warnings
