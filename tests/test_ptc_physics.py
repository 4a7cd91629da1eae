"""The PTC commands against closed forms, symplecticity, tracking and central differences."""

import numpy as np
import pytest
from lattices import PTC_LAYOUT, PTC_MAGNETS, PTC_RING
from test_derivatives import assert_exact, block

from madmatch.autodiff.monomials import algebra
from madmatch.autodiff.power_series import Series

# Without `exact`, and with no bends, all that is nonlinear is the one thin lens.
LENSES = """beam; k2l = 0; k3l = 0;
qf: multipole, knl={0, 0.55}; qd: multipole, knl={0, -0.47}; gap: drift, l=2;
lens: multipole, knl:={0, 0, k2l, k3l};
ring: line=(lens, qf, gap, qd, gap); use, sequence=ring;
twiss; bx = table(twiss, lens, betx); by = table(twiss, lens, bety);
qx = table(summ, q1); qy = table(summ, q2);
"""


def results(done):
    return done.column("value", "normal_results")


def test_the_detuning_of_one_octupole(run):
    done = run(f"""{LENSES} k3l = 7; ptc_create_universe; ptc_create_layout;
    select_ptc_normal, anhx=1, 0, 0; select_ptc_normal, anhx=0, 1, 0, anhy=0, 1, 0;
    ptc_normal, normal, no=3;""")
    bx, by = done["bx"], done["by"]
    expected = np.array([bx * bx, -2 * bx * by, by * by]) * 7 / (32 * np.pi)
    assert results(done) == pytest.approx(expected, rel=1e-12)


def test_the_driving_terms_of_one_sextupole(run):
    done = run(f"""{LENSES} k2l = 0.3; ring: line=(qf, gap, qd, gap, lens); use, sequence=ring;
    ptc_create_universe; ptc_create_layout; ptc_twiss, no=3, normal, trackrdts;""")
    values = dict(zip(done.column("name", "nonlin"), done.column("value", "nonlin"), strict=True))
    bx, by, tunes = done["bx"], done["by"], np.array([done["qx"], done["qy"]])
    for name, harmonics, term in (
        ("3_0_0_0", (3, 0), -(bx**1.5) / 48),
        ("2_1_0_0", (1, 0), -(bx**1.5) / 16),
        ("1_0_2_0", (1, 2), bx**0.5 * by / 16),
        ("1_0_1_1", (1, 0), bx**0.5 * by / 8),
    ):
        h, f = (
            complex(values[f"{kind}C_{name}_0_0"], values[f"{kind}S_{name}_0_0"])
            for kind in ("HAM", "GNF")
        )
        assert h == pytest.approx(0.3 * term)
        assert f == pytest.approx(h / (1 - np.exp(2j * np.pi * tunes @ harmonics)))
        assert done.column(f"gnfa_{name}_0_0", "twissrdt") == pytest.approx(abs(f))


def test_the_detuning_of_a_sextupole_agrees_with_tracking(run):
    done = run(f"""{LENSES} k2l = 0.3; ptc_create_universe; ptc_create_layout;
    select_ptc_normal, q1=0, anhx=1, 0, 0; ptc_normal, normal, no=3;
    ptc_start, fx=2e-3; ptc_track, closed_orbit, turns=300, norm_out, norm_no=4, onetable;""")
    phasors = done.column("x", "trackone") + 1j * done.column("px", "trackone")
    tune, slope = results(done)
    assert abs(phasors) == pytest.approx(2e-3, rel=1e-7)
    shift = -np.angle(phasors[1:] / phasors[:-1]).mean() / (2 * np.pi) - tune
    assert shift == pytest.approx(slope * 2e-3**2, rel=1e-3)


def one_turn_map(done, order):
    size, names = algebra(6, order, 0), ("nx", "nxp", "ny", "nyp", "ndeltap", "nt")
    exponents = np.array([done.column(name, "map_table") for name in names], int).T
    coefficients, rows = np.zeros((size.size, 6)), done.column("n_vector", "map_table").astype(int)
    coefficients[size.indices(exponents), rows - 1] = done.column("coef", "map_table")
    return Series(size, coefficients)


# PTC's own formulas for the others are not symplectic in full.
SYMPLECTIC = [name for name in PTC_MAGNETS if name not in ("bowed", "combined")]


@pytest.mark.parametrize("options", ["model=1, method=4, exact", "model=2, exact", "time=false"])
def test_maps_are_symplectic_order_by_order(run, options):
    magnets = "".join(f"e.{name}: {PTC_MAGNETS[name]};" for name in SYMPLECTIC)
    done = run(f"""beam, particle=proton, pc=2; {magnets}
    all: line=({", ".join(f"e.{name}" for name in SYMPLECTIC)}); use, sequence=all;
    select, flag=error, class=quadrupole; ealign, dx=1e-3, ds=2e-3, dphi=3e-3, dpsi=4e-3;
    ptc_create_universe; ptc_create_layout, {options}; ptc_setswitch, fringe; ptc_align;
    ptc_normal, maptable, icase=6, no=4, x=1e-3, py=2e-3, pt=3e-3;""")
    turn = one_turn_map(done, 4)
    slopes = [turn.derivative(variable) for variable in range(6)]
    pairs = zip(slopes[::2], slopes[1::2], strict=True)
    halves = [by_q[:, None] * by_p for by_q, by_p in pairs]
    half = halves[0] + halves[1] + halves[2]
    error = half - half.swapaxes(0, 1) - np.kron(np.eye(3), [[0, 1], [-1, 0]])
    for degree in range(4):
        terms = turn.algebra.degrees == degree
        assert abs(error.coefficients[terms]).max() < 1e-12 * abs(half.coefficients[terms]).max()


@pytest.mark.parametrize(("method", "model"), [(2, 1), (4, 1), (6, 1), (2, 2), (4, 2), (6, 2)])
def test_each_integrator_has_its_order(run, method, model):
    done = run("""beam; q: quadrupole, l=1, k1=0.8; one: line=(q); use, sequence=one;
    ptc_create_universe;""")

    def error(steps):
        done.more(f"""ptc_create_layout, model={model}, method={method}, nst={steps}, time=false;
        ptc_twiss, icase=5, betx=1, bety=1, x=1, pt=1e-6;""")
        wave = np.sqrt(0.8 / (1 + 1e-6))
        return abs(done.column("px", "ptc_twiss")[-1] + (1 + 1e-6) * wave * np.sin(wave))

    steps = 1 if method == 6 else 2  # enough to show the order, too few for round-off
    assert np.log2(error(steps) / error(2 * steps)) == pytest.approx(method, abs=0.2)


VARIABLES = {"kq": 1e-6, "ksq": 1e-6, "hk": 1e-7, "ks": 1e-5, "ko": 1e-3, "da": 1e-6, "sol": 1e-6}
COLUMNS = "beta11 alfa22 beta12 mu1 disp1 disp3 x py betx r11 r22 re16".split()
LOCAL = [f"table(ptc_twiss, qd, {name})" for name in COLUMNS]
SUMMARY = [f"table(ptc_twiss_summary, {n})" for n in "q1 q2 alpha_c beta11max xcorms".split()]


@pytest.mark.parametrize(
    ("command", "quantities"),
    [
        (
            "ptc_twiss, icase=56, no=3, closed_orbit, rmatrix, deltap_dependency;",
            [
                *LOCAL,
                *SUMMARY,
                "table(ptc_twiss, qd, beta11p)",
                "table(ptc_twiss, qd, disp1p2)",
                "table(ptc_twiss_summary, dq2)",
                "table(ptc_twiss_summary, alpha_c_p)",
            ],
        ),
        (
            "vrf = kq; ptc_create_layout, exact; ptc_twiss, icase=6, closed_orbit, rmatrix;",
            [*LOCAL, *SUMMARY, "table(ptc_twiss_summary, qs)", "table(ptc_twiss, qd, beta33)"],
        ),
        (
            "ptc_twiss, icase=5, no=2, betx=8*kq, bety=3, alfx=ks, dx=ko, y=hk, rmatrix;",
            [*LOCAL[:-4], "table(terms, qd, t116)"],
        ),
        (
            "select_ptc_normal, dq1=2, anhx=1, 0, 0, anhy=1, 0, 0, gnfu=3, 0, 0;"
            "ptc_normal, normal, maptable, closed_orbit, icase=5, no=3;",
            [
                *(f"table(normal_results, value, {row})" for row in range(1, 10)),
                "table(map_table, c2_110010, coef)",
            ],
        ),
        (
            "ptc_twiss, icase=5, no=3, closed_orbit, normal, trackrdts;",
            [
                "table(nonlin, hamc_2_0_0_0_1_0, value)",
                "table(nonlin, q1_jy, value)",
                "table(twissrdt, qd, gnfs_1_0_2_0_0_0)",
            ],
        ),
    ],
)
def test_a_match_has_exact_derivatives(run, command, quantities):
    deck = f"""{PTC_RING} ksq = 0.02; hk = 1e-3; da = 0.001; sol = 0.01;
    create, table=terms, column=_name, t116;
    ptc_select, table=terms, column=t116, polynomial=1, monomial="100010";
    {block(VARIABLES, f"{PTC_LAYOUT} {command} ptc_end;", quantities)}"""
    assert_exact(run(deck), np.array(list(VARIABLES.values())), rel=2e-6)


def test_derivatives_by_strengths_that_start_at_zero(run):
    quantities = [f"table(map_table, {name}, coef)" for name in ("c1_100000", "c2_300000")]
    quantities += [f"table(ptc_twiss, qd, {name})" for name in ("x", "re13", "re14")]
    macro = f"{PTC_LAYOUT} ptc_twiss, no=3, closed_orbit, rmatrix, maptable; ptc_end;"
    deck = f"{PTC_RING} ks = 0; ko = 0; {block(VARIABLES, macro, quantities)}"
    assert_exact(run(deck), np.array(list(VARIABLES.values())), rel=2e-6)
