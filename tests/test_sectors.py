"""Sector maps, against MAD-X."""

import numpy as np
import pytest
from lattices import RING
from test_derivatives import block, problem_of

DISTORTED = f"""{RING} seqedit, sequence=ring; flatten; endedit; use, sequence=ring;
hkick = 4e-4; vkick = 3e-4; twist = 0.01;
"""
CHOSEN = "select, flag=sectormap, class=def; select, flag=sectormap, range=probe;"
CASES = {
    "every row": "twiss, sectormap;",
    "chosen": f"{CHOSEN} twiss, sectormap, centre;",
    "accumulated": f"{CHOSEN} twiss, sectormap, sectoracc;",
    "pure": f"{CHOSEN} twiss, sectormap, sectorpure;",
    "both": f"{CHOSEN} twiss, sectormap, sectoracc, sectorpure;",
    "cavities": f"{CHOSEN} volts = 0.02; twiss, sectormap;",
    "scan": f"{CHOSEN} hkick = 0; vkick = 0; twiss, sectormap, deltap=0:0.001:0.001;",
    "range": f"{CHOSEN} twiss, sectormap, range=steer/#e, betx=1, bety=1, x=1e-3;",
    "misaligned": f"""{CHOSEN} select, flag=error, class=dip; ealign, dx=1e-4, ds=1e-3, dpsi=1e-3;
        twiss, sectormap;""",
}


@pytest.mark.parametrize("case", CASES)
def test_kicks_matrices_and_second_order_terms(pair, case):
    pair.run(DISTORTED + CASES[case])
    theirs = pair.madx.table.sectortable
    assert pair.ours.interpreter.state.tables["sectortable"].columns == list(theirs)
    pair.assert_same_columns("name", table="sectortable")
    for letter in "pkrt":
        names = [name for name in theirs if name[0] == letter]
        expected = np.array([theirs[name] for name in names])
        ours = [pair.ours.column(name, "sectortable") for name in names]
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_the_table_and_the_file_may_be_named_and_trimmed(pair):
    pair.assert_same_variables(f"""{DISTORTED} {CHOSEN}
        select, flag=mine, class=def, column=name, pos, r12, t116;
        twiss, sectormap, sectortable=mine, sectorfile="maps.tfs";
        got.named = table(mine, probe, r11); got.numbered = table(mine, t116, 2);
        readtable, file="maps.tfs", table=back;
        got.rows = table(back, tablelength); got.read = table(back, r12, 7);
    """, rel=1e-8)  # fmt: skip


def test_a_selection_of_nothing_gives_an_empty_table(run):
    deck = run(RING + "select, flag=sectormap, class=solenoid; twiss, sectormap, sectoracc;")
    assert not len(deck.column("r11", "sectortable"))


def test_a_match_on_a_sector_map_takes_differences(run):
    deck = run(RING + block(["kf"], "twiss, sectormap;", ["table(sectortable, foc, r21)"]))
    problem, x = problem_of(deck)
    assert problem.jacobian(x) is None
