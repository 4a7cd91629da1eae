"""The coupling, the second-order chromaticity and the momentum compaction, in `global`."""

import numpy as np
import pytest
from lattices import RING
from test_derivatives import assert_exact


@pytest.mark.parametrize(
    "setting",
    [
        "",
        "twist = 0.012;",
        "twist = 0.012; kf = 0.335;",
        "twist = 0.012; kd = -0.275; vkick = 3e-4;",
        "select, flag=error, range=foc[1]; ealign, dpsi=0.01, ds=0.01;",
    ],
)
def test_the_closest_approach_of_the_tunes(pair, setting):
    pair.run(f"{RING} {setting} twiss;")
    pair.assert_same_columns("dqmin", rel=1e-7, table="summ")
    pair.assert_same_columns("dqmin_phase", rel=0, floor=1e-7, table="summ")


@pytest.mark.parametrize("quantity", ["dqmin", "dqmin_phase", "alfa", "gammatr"])
def test_the_penalty_is_the_same(pair, quantity):
    pair.assert_same_variables(f"""{RING} twist = 0.012;
        match; vary, name=idle; global, {quantity}=0.001; lmdif, calls=1; endmatch; got = tar;
    """, rel=1e-7)  # fmt: skip


@pytest.mark.parametrize(
    ("quantity", "knob", "target"),
    [("dqmin", "twist", 0.005), ("alfa", "kf", 0.115), ("gammatr", "kf", 2.95)],
)
def test_a_match_holds_in_madx(pair, quantity, knob, target):
    deck = RING + "twist = 0.012;"
    pair.ours.more(f"""{deck}
        match; vary, name={knob}; global, {quantity}={target}; jacobian, tolerance=1e-22; endmatch;
    """)
    pair.ask_madx(f"{deck} {knob} = {pair.ours[knob]!r}; twiss;")
    assert pair.madx.table.summ[quantity][0] == pytest.approx(target, rel=1e-7)


def test_second_order_chromaticity_is_the_curvature_of_the_tunes_in_pt(pair):
    pair.ours.more(RING + """
        match; vary, name=sf; vary, name=sd; global, ddq1=-2, ddq2=3; lmdif, tolerance=1e-12; endmatch;
    """)  # fmt: skip
    assert "MAD-X would read ddq1 as 0" in pair.ours.warnings
    knobs = f"sf = {pair.ours['sf']!r}; sd = {pair.ours['sd']!r};"
    pair.ask_madx(f"{RING} {knobs} twiss, deltap=-0.001:0.001:0.0005;")
    summary, beam = pair.madx.table.summ, pair.madx.beam
    pt = (np.hypot(beam.pc * (1 + summary.deltap), beam.mass) - beam.energy) / beam.pc
    curvatures = [2 * np.polyfit(pt, summary[tune], 4)[2] for tune in ("q1", "q2")]
    assert curvatures == pytest.approx([-2, 3], abs=1e-4)


def test_second_order_chromaticity_has_derivatives(run):
    deck = run(RING + "match; vary, name=sf; vary, name=kd; global, ddq1=0, ddq2=0; stop;")
    assert_exact(deck, np.array([1e-2, 3e-5]), rel=1e-4)
