"""Programs that were written for cpymad's objects work on ours."""

import numpy as np
import pytest

from madmatch.cpymad import Madx

RING = """
kqf = 0.35; kqd := -0.95*kqf + trim; ksf = 0.1; bending := twopi/24;
qf: quadrupole, l=0.6, k1:=kqf, apertype=circle, aperture={0.03};  qd: quadrupole, l=0.6, k1:=kqd;
sf: sextupole, l=0.2, k2:=ksf;  mb: sbend, l=3, angle:=bending;  rb: rbend, l=3, angle=twopi/24;
thin: multipole, knl:={0, kqf/100};  hk: hkicker, kick:=push;  bpm: monitor;
cell: sequence, l=10;
  qf, at=0.3; sf, at=0.8; mb, at=2.7; hk, at=4.5; qd, at=5.3; thin, at=5.8; rb, at=7.7; bpm, at=9.5;
endsequence;
ring: line=(12*cell);
beam, particle=proton, energy=3; use, sequence=ring;
"""


@pytest.fixture
def madx(tmp_path):
    with Madx(stdout=False, cwd=tmp_path) as session:
        session.input(RING)
        yield session


@pytest.mark.filterwarnings("ignore")
def test_xsuite_loads_a_sequence_with_its_formulas(madx):
    pytest.importorskip("xsuite")  # xtrack alone has no compiled kernels
    import xtrack

    line = xtrack.Line.from_madx_sequence(madx.sequence.ring, deferred_expressions=True)
    line.particle_ref = xtrack.Particles(mass0=madx.beam.mass * 1e9, gamma0=madx.beam.gamma)
    tunes = []
    for strength in (0.35, 0.37):
        line.vars["kqf"] = madx.globals.kqf = strength
        theirs, ours = line.twiss(method="4d"), madx.twiss()
        tunes.append(theirs.qx)
        assert [theirs.qx, theirs.qy] == pytest.approx([ours.summary.q1, ours.summary.q2], abs=1e-6)
        for name in ("s", "betx", "bety"):  # Xsuite's rows are at the entries
            np.testing.assert_allclose(theirs[name][1:], ours[name], rtol=1e-5, atol=1e-9)
    assert tunes[1] - tunes[0] > 0.1


def test_tfs_pandas_takes_a_table_and_reads_its_file(madx, tmp_path):
    tfs = pytest.importorskip("tfs")
    table = madx.twiss(file="ours.tfs")
    frame = tfs.TfsDataFrame(table.dframe(["name", "s", "betx"]), headers=dict(table.summary))
    tfs.write(tmp_path / "theirs.tfs", frame)
    for name, spelled in (("ours.tfs", str.upper), ("theirs.tfs", str.lower)):
        read = tfs.read(tmp_path / name)
        np.testing.assert_allclose(read[spelled("betx")], table.betx, rtol=1e-9)
        assert read.headers[spelled("q1")] == pytest.approx(table.summary.q1, rel=1e-9)
    madx.readtable(file="theirs.tfs", table="back")
    assert list(madx.table.back.name) == list(table.name)
