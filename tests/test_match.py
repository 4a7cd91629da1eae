"""Match blocks. MAD-X judges: at madmatch's solution it must compute the same penalty."""

import math
import re

import pytest
from lattices import CHANNEL, RING

from madmatch.errors import DeckError
from madmatch.matching.result import Status
from madmatch.report.summary import match_summary

TUNES = "match, sequence=ring; vary, name=kf, step=1e-4; vary, name=kd, step=1e-4; global, q1=3.21, q2=2.33;"
FOUR = "".join(f"vary, name=g{i};" for i in (3, 4, 5, 6))
WAIST = "constraint, range=finish, betx=6, bety=5, alfx=0, alfy=0;"
SOLVABLE = {
    "tunes": (RING, TUNES),
    "chromaticities": (
        RING,
        "sxd, k2=sd; match; vary, name=sf; vary, name=sxd->k2; global, dq1=1, dq2=0.5;",
    ),
    "chromaticities by tunes": (
        RING,
        "match, chrom; vary, name=sf; vary, name=sd; global, dq1=1, dq2=0.5;",
    ),
    "off momentum": (RING, TUNES.replace("ring;", "ring, deltap=1e-3;")),
    "closed orbit": (
        RING,
        "match; vary, name=hkick; vary, name=vkick; constraint, range=probe, x=1e-3, py=1e-4;",
    ),
    "with cavities": (RING + "volts = 0.02; hkick = 1e-4;", TUNES),
    "chromatic beta": (RING, "match, chrom; vary, name=sf; constraint, range=probe, wx=2.5;"),
    "beta0": (CHANNEL, f"match, beta0=inlet; {FOUR} {WAIST}"),
    "explicit values": (CHANNEL, f"match, betx=7, bety=6, alfx=-0.8, alfy=0.5; {FOUR} {WAIST}"),
    "range of a match": (
        CHANNEL,
        "match, betx=5, bety=5, range=middle/finish; vary, name=g5; constraint, range=finish, betx=3;",
    ),
    "limits and ceilings": (
        CHANNEL,
        f"match, beta0=inlet; vary, name=g1, lower=0, upper=0.52; vary, name=g2; {FOUR} "
        f"constraint, range=#s/#e, betx<24, bety<40; {WAIST} constraint, range=middle, dx>0.1, dx<0.6;",
    ),
    "matrix": (
        CHANNEL,
        "match, beta0=inlet, rmatrix; vary, name=g5; vary, name=g6; constraint, range=#e, re12=-6, re34=-2;",
    ),
    "user quantity": (
        CHANNEL
        + "mvar1 := table(twiss, dx)/sqrt(table(twiss, betx)); select, flag=twiss, column=name, mvar1; twiss, beta0=inlet;",
        "match, beta0=inlet, slow; vary, name=g5; constraint, range=finish, mvar1=0.19;",
    ),
    "position and length": (
        CHANNEL,
        "match, beta0=inlet, vlength; vary, name=spot, lower=9, upper=14; vary, name=q5->l, lower=0.1, upper=1; "
        "constraint, range=finish, mux=0.33, muy=0.35;",
    ),
    "two sequences": (
        RING
        + CHANNEL.replace("beam, ", "beam, sequence=channel, ")
        + "savebeta, label=origin, place=#s; twiss, sequence=ring;",
        "match, sequence=channel, ring, beta0=inlet, origin; vary, name=kf; vary, name=g6; "
        "constraint, sequence=ring, range=#e, mux=3.2; constraint, sequence=channel, range=#e, bety=9;",
    ),
    "macros": (
        RING + "optics(DP): macro = { twiss, deltap=DP; tune = table(summ, q1); };",
        "match, use_macro; vary, name=kf; vary, name=sf; use_macro, name=optics(0); constraint, expr = tune = 3.2; "
        "shifted: macro = { exec, optics(0.001); }; constraint, weight=3, expr = tune = 3.199; constraint, expr = kf < 1;",
    ),
    "use in a macro": (
        CHANNEL,
        "match, use_macro; vary, name=span; m: macro = { use, sequence=channel; twiss, beta0=inlet; }; "
        "constraint, expr = table(twiss, q5, betx) = 14;",
    ),
}


def judged(pair, lattice, block):
    """MAD-X's penalty at the point that madmatch found."""
    solution = "".join(f"{row.variable.name} = {row.final!r};" for row in pair.ours.match.variables)
    pair.ask_madx(f"{lattice} {block} {solution} jacobian, calls=0; endmatch;")
    return pair.madx.globals["tar"]


@pytest.mark.parametrize("method", ["jacobian", "lmdif"])
@pytest.mark.parametrize("case", SOLVABLE)
def test_madx_confirms_the_solution(pair, case, method):
    lattice, block = SOLVABLE[case]
    pair.ours.more(f"{lattice} {block} {method}, tolerance=1e-14; endmatch;")
    assert pair.ours.match.status is Status.FMIN
    assert pair.ours.match.calls > 1
    assert not pair.ours.warnings
    assert judged(pair, lattice, block) < 1e-12


@pytest.mark.parametrize("method", ["jacobian", "lmdif", "simplex", "migrad"])
def test_each_method_finds_what_madx_finds(pair, method):
    pair.run(f"{RING} {TUNES} {method}, tolerance=1e-14; endmatch;")
    assert pair.ours["tar"] <= 1e-14
    for name in ("kf", "kd"):
        assert pair.ours[name] == pytest.approx(pair.madx.globals[name], rel=1e-5)


def test_spare_variables_change_as_in_madx(pair):
    pair.assert_same_variables(
        f"{CHANNEL} match, beta0=inlet; {FOUR} constraint, range=finish, mux=0.29; jacobian, tolerance=1e-22; endmatch; "
        "got3 = g3; got4 = g4; got5 = g5; got6 = g6;",
        rel=1e-5,
    )


@pytest.mark.parametrize(
    "constraints",
    [
        "constraint, range=probe, betx=1, alfx=1, mux=1, x=1, px=1, dx=1, dpx=1, r11=1; global, q1=1, dq2=1;",
        "constraint, range=steer/probe, betx<9; constraint, range=cav1, betx=2; constraint, range=probe, bety>20, bety<30;",
        "constraint, class=quadrupole, alfy=0; constraint, pattern=^sx, dx>2;",
        "constraint, range=probe, bety=1; weight, bety=7, betx=3; constraint, range=cav1, bety=1; constraint, range=cav2, betx=1, weight=2;",
        "global, q1=1; gweight, q2=4; global, q2>9; global, q1=2;",
    ],
)
def test_the_penalty_is_that_of_madx(pair, constraints):
    pair.assert_same_variables(
        f"{RING} match; vary, name=kf; {constraints} jacobian, calls=0; endmatch; got = tar;"
    )


CUBIC = "m1: macro= {y=(x-3.5)*(x+2)*(x-4); };"


@pytest.mark.parametrize(
    "deck",
    [
        f"{CUBIC} match,use_macro; vary,name=x; use_macro: name= m1;",
        f"match,use_macro; vary,name=x; {CUBIC}",
    ],
)
def test_both_forms_of_use_macro_in_the_jacobian_paper(run, deck):
    done = run(deck + "constraint,expr= y=0; jacobian,tolerance=1.e-24; endmatch;")
    assert min(abs(done["x"] - root) for root in (3.5, -2, 4)) < 1e-12


def test_macros_that_depend_on_their_last_run_still_finish(run):
    done = run("""
        match,use_macro; vary,name=x;
        m1: macro= {y=(y-3.5)*(x+2)*(x-4); }; constraint,expr= y=0;
        m2: macro= {y=(y-3.5)*(x-1.4)*(x+3.5); }; constraint,expr= y=0;
        jacobian,tolerance=1.e-24; endmatch;
    """)
    assert done.match.constraints[1].value == pytest.approx(done["y"], nan_ok=True)


def plane(variables, method):
    return f"a = 1; b = 1; match, use_macro; {variables} constraint, expr = a + 2*b = 8; {method} endmatch;"


@pytest.mark.parametrize(
    ("variables", "method", "expected"),
    [
        ("vary, name=a; vary, name=b;", "jacobian;", (2, 3)),
        ("vary, name=a; vary, name=b;", "lmdif;", (2, 3)),
        ("vary, name=a; vary, name=b, upper=2;", "jacobian, calls=1;", (4, 2)),
        ("vary, name=a; vary, name=b, upper=2;", "jacobian, calls=1, strategy=1;", (2, 2)),
        ("vary, name=a; vary, name=b, slope=-1;", "jacobian;", (6, 1)),
        ("vary, name=a, lower=9, upper=3; vary, name=b;", "jacobian;", (3.6, 2.2)),
        ("vary, name=a, opt=8; vary, name=b, opt=0;", "jacobian, cool=1, balance=-1;", (8, 0)),
        (
            "vary, name=a, lower=0, upper=8; vary, name=b, lower=0, upper=4;",
            "jacobian, cool=1;",
            (4, 2),
        ),
        (
            "vary, name=a, opt=8; vary, name=b, opt=0;",
            "jacobian, cool=0.5, balance=-1, repeat=2;",
            (6.5, 0.75),
        ),
        ("vary, name=a; vary, name=b;", "jacobian, strategy=2;", (1, 1)),
    ],
)
def test_settings_choose_among_the_solutions(run, variables, method, expected):
    done = run(plane(variables, method))
    assert (done["a"], done["b"]) == pytest.approx(expected)


def test_random_starts_are_seeded(run):
    deck = plane("vary, name=a; vary, name=b;", "jacobian, random=0.5;")
    first, again, other = run(deck), run(deck), run("eoption, seed=5;" + deck)
    assert first["a"] == again["a"] != other["a"]
    assert first["a"] + 2 * first["b"] == pytest.approx(8)


def test_strategy_2_prints_the_jacobian(run, tmp_path):
    done = run(
        plane("vary, name=a; vary, name=b;", 'jacobian, strategy=2, jacfile="j", knobfile="k";')
    )
    assert re.search(r"a\+2\*b=8 +1.000000e\+00 +2.000000e\+00", done.printed)
    assert f"{math.sqrt(5):.6e}" in done.printed
    assert "+2.0000000000000000e+00*b" in (tmp_path / "j").read_text()
    assert (tmp_path / "k").read_text().startswith("a := +1.0")


def test_madx_reads_the_knob_file(pair):
    block = "match; vary, name=sf, knob=dial; vary, name=sxd->k2, knob=dial; global, dq1=1, dq2=1;"
    pair.ours.more(f'{RING} {block} lmdif, tolerance=1e-20; endmatch, knobfile="k.madx";')
    pair.ask_madx(RING + (pair.our_folder / "k.madx").read_text())
    assert pair.madx.globals["sf"] == 0.21
    pair.ask_madx("dial = 1; twiss;")
    assert [pair.madx.table.summ[name][0] for name in ("dq1", "dq2")] == pytest.approx([1, 1])


def test_a_beta0_block_is_a_target(run):
    done = run(f"""{CHANNEL} savebeta, label=goal, place=finish; twiss, beta0=inlet; g5 = 0.45; g6 = -0.43;
        match, beta0=inlet; vary, name=g5; vary, name=g6; constraint, range=finish, beta0=goal; lmdif, tolerance=1e-20; endmatch;""")  # fmt: skip
    assert (done["g5"], done["g6"]) == pytest.approx((0.5, -0.4))


def test_an_expression_needs_no_macro(run):
    done = run(
        f"{RING} match; vary, name=kf; constraint, expr = table(summ, q1) - table(summ, q2) = 0.9; jacobian, tolerance=1e-20; endmatch; twiss;"
    )
    assert done.column("q1", "summ") - done.column("q2", "summ") == pytest.approx(0.9)


def test_an_unstable_trial_only_shortens_the_step(run):
    done = run(
        f"{RING} match; vary, name=kd; constraint, range=probe, bety=40; jacobian, tolerance=1e-16; endmatch;"
    )
    assert done.match.status is Status.FMIN


def test_an_unstable_start_is_a_failure_and_never_a_small_penalty(run):
    done = run(f"{RING} option, -rescue; kd = -0.02; {TUNES} lmdif; endmatch;")
    assert (done.match.status, done["tar"], done["kd"]) == (Status.FAILURE, math.inf, -0.02)
    assert "the vertical plane is unstable" in done.warnings


def test_a_tolerance_below_round_off_ends_early(run):
    match = run(f"{RING} {TUNES} jacobian, calls=500, tolerance=1e-60; endmatch;").match
    assert match.status in (Status.ROUNDOFF, Status.FMIN)
    assert match.calls < 15


def test_the_summary_is_what_a_twiss_gives_afterwards(run):
    done = run(f"{RING} {TUNES} simplex, calls=20; endmatch; twiss;")
    assert [row.value for row in done.match.constraints] == [
        done.column(q, "summ")[0] for q in ("q1", "q2")
    ]


@pytest.mark.parametrize("method", ["jacobian", "lmdif", "migrad"])
@pytest.mark.parametrize(
    ("variable", "constraint"),
    [
        ("coil->ks", "table(twiss, path$end, betx) = 9"),
        ("kick", "table(summ, xcomax) = 0.003"),
        ("kick", "table(twiss, path$end, x)^2 = 1e-6"),
    ],
)
def test_a_start_with_no_slope_is_left(run, method, variable, constraint):
    done = run(f"""
        beam; coil: solenoid, l=1; steer: hkicker, kick:=kick; gap: drift, l=3;
        path: line=(coil, steer, gap); use, sequence=path;
        match, use_macro; vary, name={variable}; m: macro = {{ twiss, betx=9, bety=9; }};
        constraint, expr = {constraint}; {method}, tolerance=1e-20; endmatch;
    """)
    assert done.match.status is Status.FMIN


def test_a_varied_name_that_nothing_uses_is_pointed_out(run):
    done = run(f"{RING} {TUNES} vary, name=kff; lmdif; endmatch;")
    assert done.warnings.count("warning") == 1
    assert "depends on 'kff'" in done.warnings
    assert "^^^ did you mean 'kf'?" in done.warnings


def test_the_layout_of_the_summary(run):
    done = run("""
        a = 1; match, use_macro; vary, name=a, lower=0, upper=2; vary, name=idle;
        constraint, name=reach, weight=2, expr = a = 5; constraint, expr = c < 1;
        jacobian, calls=1; endmatch;
    """)
    lines = [" ".join(line.split()) for line in done.printed.splitlines() if line.strip("-")]
    assert re.fullmatch(
        r"ncall=\d+ \[\d+\.\ds\], fbst\[3\]=2.68328e\+00, fstp=-8.94427e-01, status=MAXCALL\.",
        lines.pop(6),
    )
    assert lines == [
        "Constraints Type Kind Weight Penalty Value Target Value Final Value",
        "1 reach equality expr 2 6.00000e+00 = 5.00000000e+00 2.00000000e+00 >",
        "2 c<1 inequality expr 1 0.00000e+00 < 1.00000000e+00 0.00000000e+00 *",
        "Variables Final Value Init. Value Lower Limit Upper Limit",
        "1 a 2.00000e+00 1.00000e+00 0.00000e+00 2.00000e+00 #",
        "2 idle 0.00000e+00 0.00000e+00 -inf inf *",
        "The tolerance of 1e-06 is not met: the limit on calls was reached.",
        "The penalty comes from reach (100%).",
        "A limit holds a (upper limit, 2).",
        "It ran out of calls, after 3 evaluations in all.",
        "Try a wider limit or more calls.",
        "Final Penalty Function = 3.60000000e+01",
        'VARIABLE "TAR" SET TO 3.60000000e+01',
    ]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("vary, name=pi;", "constant"),
        ("vary, name=ghost->k1;", "no element or beta0 block 'ghost'"),
        ("constraint, betx=1, btex=1;", "no attribute 'btex'"),
        ("constraint, expr = kf;", "missing"),
    ],
)
def test_faults_in_a_block_are_errors(run, statement, message):
    with pytest.raises(DeckError, match=message):
        run(f"{RING} match; {statement}")


@pytest.mark.parametrize("bound", ["range=probe, betx<=9", "expr = table(twiss, probe, betx) <= 9"])
def test_an_inclusive_bound_is_a_bound(run, bound):
    done = run(f"{RING} match; vary, name=kf; constraint, {bound}; lmdif; endmatch;")
    assert "'<=' is taken as '<'" in done.warnings
    assert [row.constraint.relation for row in done.match.constraints] == ["<"]


@pytest.mark.parametrize(
    "lost",
    [
        "constraint, range=probe, btex=1;",
        "constraint, range=nowhere, betx=1;",
        "constrant, range=probe, betx=1;",
        "vary, name=sf, stp=1;",
        "# the sextupole\nvary, name=sf;",
    ],
)
def test_a_match_that_lost_a_statement_is_no_success(run, lost):
    result = run(f"{RING} {TUNES} {lost} jacobian; endmatch;").match
    assert result.penalty < 1e-6
    assert (result.status, result.shortfall) == (
        "INCOMPLETE",
        "a constraint or a variable was lost",
    )


def test_a_start_outside_the_limits_is_pointed_out(run):
    warnings = run(f"{RING} match; vary, name=kf, upper=0.3;").warnings
    assert "'kf' is 0.316, outside its limits, so it starts from 0.3" in warnings


def test_a_length_that_a_match_leaves_negative_is_pointed_out(run):
    deck = """beam; s = 1; o: drift, l:=s; back: drift, l=-1; way: line=(back, o); use, period=way;
    match, vlength, betx=1, bety=1; vary, name=s; constraint, range=#e, alfx=3; lmdif; endmatch;"""
    warnings = run(deck).warnings
    assert "left 'o' with a negative length, -2 m" in warnings and "'back'" not in warnings


def test_siman_leaves_a_local_minimum_that_holds_lmdif(run):
    deck = """x = 4.6; match, use_macro; vary, name=x, lower=-5, upper=5;
    constraint, expr = x^2/20 + 1 - cos(4*x) = 0; {}, tolerance=1e-12; endmatch;"""
    assert run("option, -rescue;" + deck.format("simplex")).match.penalty > 0.1
    assert run(deck.format("siman")).match.status == "FMIN"


@pytest.mark.parametrize("iindex", [0, 2, -2, 7])
def test_iindex_constrains_a_point_inside_an_element(pair, iindex):
    pair.assert_same_variables(
        f"""{CHANNEL} select, flag=interpolate, range=q3, slice=4;
        match, sequence=channel, beta0=inlet; vary, name=g6;
        constraint, range=q3, iindex={iindex}, betx=6; lmdif, calls=1; endmatch; got = tar;""",
        rel=1e-8,
    )


def test_the_summary_fits_a_narrow_terminal(run):
    long = "constraint, expr = table(summ, dq1) + table(summ, dq2) + 1000*sf > -1e9;"
    result = run(f"{RING} {TUNES} {long} jacobian, calls=1; endmatch;").match
    printed = "\n".join(line.text for line in match_summary(result, 80))
    assert max(map(len, printed.splitlines())) <= 80
    assert (
        f"{result.constraints[0].value:.6e}" in printed
        and "table(summ,dq1)+table(summ,dq2)+1000*sf" in printed
    )
