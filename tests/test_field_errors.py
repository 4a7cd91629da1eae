"""Field errors and tables of errors, against MAD-X."""

import numpy as np
import pytest
from lattices import STEERED

from madmatch.errors import DeckError

OPTICS = "betx alfx mux bety alfy muy x px y py t dx dpx dy dpy r11 r12 r21 r22"
STRENGTHS = "k0l k1l k1sl k2l k3l hkick vkick angle"
MAGNETS = {
    "sbend": "sbend, l=1.2, angle=0.1, e1=0.04, k1=0.02",
    "rbend": "rbend, l=1.2, angle=0.1, k0=0.09, k1=0.03",
    "tilted bend": "sbend, l=1.2, angle=0.1, k1=0.03, tilt=0.3",
    "straight bend": "sbend, l=1.2",
    "quadrupole": "quadrupole, l=0.6, k1=0.4, tilt=0.2",
    "tapered": "quadrupole, l=0.6, k1=0.4, k1s=0.1, ktap=0.1",
    "sextupole": "sextupole, l=0.3, k2=2",
    "octupole": "octupole, l=0.3, k3=30",
    "thin dipole": "multipole, lrad=1, knl={0.05, 0.1}",
    "with angle": "multipole, lrad=1, angle=0.04, knl={0.05, 0.1, 2}, ksl={0, 0.03}",
    "tilted multipole": "multipole, knl={0.02, 0.1}, tilt=0.4",
    "unpowered": "multipole",
    "kicker": "kicker, l=0.4, hkick=1e-3, tilt=0.2",
    "hkicker": "hkicker, kick=1e-3",
    "solenoid": "solenoid, l=1, ks=0.2",
    "rfmultipole": "rfmultipole, freq=300, knl={0, 0.1}, pnl={0, 0.1}, tilt=0.1",
}
ERRORS = {
    "absolute": "dkn={1e-3, 2e-2, 0.3, 4, 50}, dks={-2e-3, 1e-2, 0.2, 3}",
    "relative": "order=1, radius=0.03, dknr={1e-2, 2e-2, 3e-2, 4e-2}, dksr={0, 1e-2, 2e-2}",
    "hysteresis": "order=0, radius=0.03, dknr={1e-2, 0}, hyster=1, hcoeffn={0, 1, 0, 0, 1e-3, 0.1}",
}


def errors_of(pair, table="efield"):
    return " ".join(pair.madx.table[table])


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("magnet", MAGNETS)
def test_each_magnet_feels_its_errors_as_in_madx(pair, magnet, direction):
    pair.run(f"""m: {MAGNETS[magnet]}; gap: drift, l=1; way: line=(gap, m, gap, m, gap);
        beam, particle=proton, pc=2, bv={direction};""")
    for errors in ERRORS.values():
        pair.run(f"""use, sequence=way; select, flag=error, clear; select, flag=error, range=m[2];
            efcomp, {errors}; esave;
            twiss, betx=4, bety=7, x=2e-3, y=-1e-3, px=1e-4, dx=0.5, deltap=1e-3;""")
        pair.assert_same_columns(errors_of(pair).removeprefix("name"), table="efield")
        pair.assert_same_columns(f"{OPTICS.replace(' t ', ' ')} {STRENGTHS}")


def test_a_seed_gives_the_errors_of_madx_and_they_add(pair):
    pair.run(f"""{STEERED} eoption, seed=71; select, flag=error, full;
        efcomp, order=1, radius=0.02, dknr:={{1e-4*gauss(), 1e-3*tgauss(2)}}, dks:={{1e-5*ranf()}};
        eoption, add; select, flag=error, clear; select, flag=error, class=sbend;
        efcomp, dkn:={{1e-4*gauss(), 0, 1e-2*gauss()}}; ealign, dpsi:=1e-4*gauss(), arex=1e-3;
        select, flag=error, full; esave; twiss;""")
    pair.assert_same_columns(errors_of(pair).removeprefix("name"), table="efield")
    pair.assert_same_columns(OPTICS)
    pair.assert_same_columns("q1 q2 dq1 dq2", table="summ", rel=1e-8)


def test_errors_change_the_radiation_as_in_madx(pair):
    pair.run("""b: sbend, l=2, angle=0.05; q: quadrupole, l=1, k1=0.2; k: kicker, l=0.5;
        m: multipole, lrad=1, knl={0.02}; way: line=(b, q, k, m);
        beam, particle=electron, energy=20, radiate; use, sequence=way;
        select, flag=error, full; efcomp, dkn={2e-3, 0.05}, dks={1e-3};
        twiss, betx=5, bety=5, x=1e-3;""")
    pair.assert_same_columns("x px y py pt")


def test_use_discards_the_errors(run):
    done = run(f"""{STEERED} twiss; design = table(summ, q1); select, flag=error, class=qf;
        efcomp, dkn={{0, 1e-3}}; twiss; shifted = table(summ, q1);
        beta = table(twiss, f0, betx); use, sequence=ring; twiss; again = table(summ, q1);""")
    assert done["again"] == done["design"]
    assert done["shifted"] - done["design"] == pytest.approx(8e-3 * done["beta"] / 4 / np.pi, 0.05)


def test_each_program_reads_the_errors_of_the_other(pair):
    pair.run(f"""{STEERED} select, flag=error, class=quadrupole;
        ealign, dx:=1e-4*gauss(), dpsi:=1e-3*gauss(); efcomp, dkn:={{0, 1e-3*gauss()}};
        esave, file="errors.tfs"; twiss;""")
    before = pair.ours.column("x")
    ours, theirs = (folder / "errors.tfs" for folder in (pair.our_folder, pair.their_folder))
    texts = ours.read_text(), theirs.read_text()
    theirs.write_text(texts[0])
    ours.write_text(texts[1])
    pair.run('use, sequence=ring; readtable, file="errors.tfs", table=e; seterr, table=e; twiss;')
    pair.assert_same_columns(OPTICS)
    np.testing.assert_allclose(pair.ours.column("x"), before, atol=1e-14)


def test_a_match_on_a_machine_with_errors_has_exact_derivatives(run):
    done = run(f"""{STEERED} select, flag=error, class=quadrupole;
        efcomp, order=1, radius=0.02, dknr:={{0, 5e-3*gauss()}};
        match; vary, name=kf; vary, name=kd; global, q1=1.72, q2=1.41;
        lmdif, tolerance=1e-20; endmatch;
        twiss; got = table(summ, q1);""")
    assert done["got"] == pytest.approx(1.72, abs=1e-8)
    assert done.match.calls < 12


@pytest.mark.parametrize(
    ("columns", "row", "message"),
    [
        ("* NAME DX\n$ %s %s", '"F0" "far"', "column 'dx' of table 'e' must hold finite numbers"),
        ("* NAME DX\n$ %s %le", '"F0" far', "far"),
        ("* PLACE DX\n$ %s %le", '"F0" 1e-3', "has no column 'name'"),
        ("* NAME S\n$ %s %le", '"F0" 1', "has no column of errors"),
    ],
)
def test_a_bad_table_of_errors_leaves_the_machine_alone(run, tmp_path, columns, row, message):
    (tmp_path / "e.tfs").write_text(f"{columns}\n{row}\n")
    done = run(STEERED)
    with pytest.raises(DeckError, match=message) as caught:
        done.more('readtable, file="e.tfs", table=e; seterr, table=e;')
    assert caught.value.position is not None
    assert not done.more("twiss;").column("x").any()


def test_unknown_names_in_a_table_of_errors_are_named(run, tmp_path):
    (tmp_path / "e.tfs").write_text('* NAME DX\n$ %s %le\n"F00" 1e-3\n"F1" 1e-3\n')
    done = run(f'{STEERED} readtable, file="e.tfs", table=e; seterr, table=e; eprint;')
    assert "'ring' has no 'f00'" in done.warnings
    assert done.printed.split() == ["F1:", "dx", "=", "1.0000000000000000e-03"]


def test_etable_holds_the_chosen_errors(run):
    done = run(f"{STEERED} select, flag=error, range=d3; efcomp, dks={{0, 2}}; etable, table=e;")
    assert (done.column("name", "e"), list(done.column("k1sl", "e"))) == (["D3"], [2])


def test_a_list_that_replaces_a_longer_one_is_warned_of(run):
    done = run("""beam; q: quadrupole, l=1, k1=0.1; way: line=(q); use, sequence=way;
    select, flag=error, class=q; efcomp, dkn={0, 0.01}, dkn={1e-3}; etable;""")
    assert [done.column(name, "etable")[0] for name in ("k0l", "k1l")] == [1e-3, 0]
    assert "'dkn' is given twice" in done.warnings
