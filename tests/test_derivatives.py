"""The derivatives that a match carries, against central differences."""

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from lattices import CHANNEL, CHROMATIC, RING

from madmatch.expressions.functions import FUNCTIONS
from madmatch.modules.match.commands import open_block


def problem_of(deck):
    """Of the match block that the deck leaves open."""
    opened = open_block(deck.interpreter)
    return opened.problem(), opened.values()


def differences(problem, x, steps):
    columns = [
        (problem.errors(x + h) - problem.errors(x - h)) / (2 * h.sum()) for h in np.diag(steps)
    ]
    return np.array(columns).T


def assert_exact(deck, steps, rel):
    """Within `rel` of the largest effect that a step of any variable has on the same constraint."""
    problem, x = problem_of(deck)
    exact, expected = problem.jacobian(x) * steps, differences(problem, x, steps) * steps
    for constraint, ours, theirs in zip(problem.constraints, exact, expected, strict=True):
        limit = rel * np.abs(theirs).max() + 2e-13
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=limit, err_msg=constraint.name)


def block(variables, macro, quantities):
    varied = "".join(f"vary, name={name};" for name in variables)
    wanted = "".join(f"constraint, expr = {quantity} = 0;" for quantity in quantities)
    return f"match, use_macro; {varied} m: macro = {{ {macro} }}; {wanted} stop;"


# An element, the size of the knob's value, and a step that suits it.
INSERTS = [
    ("quadrupole, l=0.3, k1:=K", 0.05, 1e-5),
    ("quadrupole, l=0.3, k1s:=K", 0.02, 1e-5),
    ("quadrupole, l=0.3, k1=0.04, tilt:=K", 0.2, 1e-4),
    ("sextupole, l=0.2, k2:=K, k2s:=K/3", 1, 1e-3),
    ("octupole, l=0.2, k3:=K", 100, 1),
    ("multipole, knl:={0, K/1e4, K/100, K}", 40, 0.1),
    ("kicker, l=0.2, hkick:=K, vkick:=-K/2", 2e-4, 1e-7),
    ("sbend, l=0.5, angle:=0.01 + K, k1:=K, e1:=5*K", 0.005, 1e-5),
    ("solenoid, l=0.4; NAME, ks:=K", 0.05, 1e-5),
    ("srotation, angle:=K", 0.01, 1e-6),
]
LOCAL = "betx alfx mux bety alfy muy dx dpx dy dpy x px y py r11 r12 r21 r22 beta12 re12 re33 re56".split()


def random_ring(seed):
    """Cells of random strengths, with random elements between them, half of them idle."""
    random = np.random.default_rng(seed)
    deck, members, variables, steps = (
        ["beam, particle=proton, pc=2.5; gap: drift, l=1.1;"],
        [],
        [],
        [],
    )
    for cell in range(random.integers(3, 7)):
        definition, size, step = INSERTS[random.integers(len(INSERTS))]
        definition = definition.replace("K", f"k{cell}").replace("NAME", f"e{cell}")
        deck.append(f"""
            k{cell} = {size * random.uniform(-1, 1) * random.integers(2)}; e{cell}: {definition};
            f{cell} = {random.uniform(0.5, 0.6)}; qf{cell}: quadrupole, l=0.6, k1:=f{cell};
            qd{cell}: quadrupole, l=0.6, k1={random.uniform(-0.5, -0.4)};
            b{cell}: sbend, l=1.5, angle={random.uniform(0.05, 0.3)}, k2={random.uniform(-0.1, 0.1)};
        """)
        members.append(f"qf{cell}, gap, b{cell}, e{cell}, gap, qd{cell}, gap, gap, gap")
        variables += f"k{cell}", f"f{cell}"
        steps += step, 1e-6
    deck.append(f"ring: line=({', '.join(members)}); use, sequence=ring; option, -warn;")
    return "".join(deck), variables, np.array(steps)


@pytest.mark.parametrize(
    "start", ["", ", betx=6, bety=4, alfx=1, x=1e-3, y=-5e-4"], ids=["periodic", "open"]
)
def test_random_lattices(run, start):
    @settings(max_examples=25)
    @given(st.integers(0, 10**6))
    def holds(seed):
        lattice, variables, steps = random_ring(seed)
        tables = run(f"{lattice} twiss{start};").interpreter.state.tables
        assume(tables)
        # Next to a resonance the differences themselves are poor.
        q1, q2 = (tables["summ"].column(name)[0] for name in ("q1", "q2"))
        assume(start or all(abs(q - round(q)) > 0.04 for q in (2 * q1, 2 * q2, q1 + q2, q1 - q2)))
        macro = f"twiss, rmatrix, ripken{start};"
        quantities = [f"table(twiss, {row}, {name})" for row in ("gap[4]", "b2") for name in LOCAL]
        quantities += [f"table(summ, {name})" for name in ("q1", "q2", "alfa", "gammatr")]
        assert_exact(run(lattice + block(variables, macro, quantities)), steps, rel=1e-4)
        assert_exact(
            run(lattice + block(variables, macro, ["table(summ, dq1)", "table(summ, dq2)"])),
            steps,
            rel=1e-3,
        )

    holds()


@pytest.mark.parametrize(
    ("setting", "options", "rel"),
    [
        ("", "", 1e-6),
        ("hkick = 2e-4;", ", chrom", 1e-3),
        ("hkick = 2e-4; volts = 0.02;", ", tolerance=1e-12", 1e-4),
    ],
)
def test_a_ring_with_sextupoles(run, setting, options, rel):
    quantities = [f"table(summ, {name})" for name in ("q1", "dq1", "dq2", "betxmax")] + [
        "table(twiss, probe, dx)"
    ]
    deck = run(
        RING + setting + block(["kf", "sf", "sxd->k2", "hkick"], f"twiss{options};", quantities)
    )
    assert_exact(deck, np.array([1e-5, 1e-3, 1e-3, 1e-6]) * (10 if "chrom" in options else 1), rel)


@pytest.mark.parametrize(
    "start", ["", ", betx=9, bety=5, alfx=0.4, dx=1, wx=2, phix=0.3, wy=1, dmux=0.2, ddx=3"]
)
def test_chromatic_functions(run, start):
    """Within the agreement that the tangent demands of the values, not to round-off."""
    names = [name for name in CHROMATIC.split() if name not in ("ddy", "ddpy")]
    quantities = [f"table(twiss, probe, {name})" for name in names]
    variables = ["kf", "kd", "sf", "sd", "hkick"]
    deck = run(RING + "hkick = 1e-4;" + block(variables, f"twiss, chrom{start};", quantities))
    assert_exact(deck, np.array([1e-5, 1e-5, 1e-3, 1e-3, 1e-6]), 1e-3)


def test_chromatic_functions_of_a_strongly_coupled_ring_take_finite_differences(run):
    match = block(["kf", "kd", "sf", "sd", "hkick"], "twiss, chrom;", ["table(twiss, probe, wx)"])
    problem, x = problem_of(run(f"{RING} twist = 0.02; {match}"))
    assert problem.jacobian(x) is None


def test_through_assignments_blocks_and_initial_values(run):
    macro = """
        q2->k1 = -g1^2 - 0.3; savebeta, label=half, place=middle;
        twiss, betx=size, bety=6, x=size*1e-4, mux=size, range=#s/middle;
        if (half->betx > 0) { half->alfx = half->alfx/size; }
        twiss, beta0=half, range=middle/#e; waist = sqrt(table(twiss, finish, betx));
    """
    lattice = (
        CHANNEL
        + "size = 7; ratio := table(twiss, betx)/table(twiss, bety); select, flag=twiss, column=ratio;"
    )
    quantities = ["waist", "table(twiss, q5, ratio)", "table(summ, q1)", "table(twiss, q6, x)"]
    assert_exact(
        run(lattice + block(["g1", "g4", "size"], macro, quantities)), np.full(3, 1e-5), 1e-6
    )


def test_through_every_function_and_operator(run):
    quantities = [f"{name}(a*b)" for name in FUNCTIONS]
    quantities += [
        "a^b",
        "2^a",
        "1/a - b/3",
        "a/b",
        "-a",
        "max(a, b)",
        "min(a, b)",
        "mod(b, a)",
        "atan2(a, b)",
    ]
    assert_exact(run("a = 0.45; b = 1.3;" + block("ab", "", quantities)), np.full(2, 1e-5), 1e-7)


@pytest.mark.parametrize(
    ("macro", "quantity"),
    [
        ("twiss, beta0=inlet, centre;", "table(twiss, q5, betx)"),
        ("twiss, beta0=inlet;", "table(twiss, q4, k1l)"),
        ("twiss, beta0=inlet, deltap=g4/100;", "table(twiss, finish, x)"),
        ("span = 2 + g4; use, sequence=channel; twiss, beta0=inlet;", "table(twiss, finish, betx)"),
        ("fill, table=log; shrink, table=log, row=9;", "table(log, g4, 1)"),
        (
            'twiss, beta0=inlet, file="t"; readtable, file="t", table=back;',
            "table(back, finish, betx)",
        ),
    ],
)
def test_a_derivative_that_cannot_be_carried_is_known_to_be_missing(run, macro, quantity):
    problem, x = problem_of(
        run(CHANNEL + "create, table=log, column=g4;" + block(["g4"], macro, [quantity]))
    )
    assert problem.errors(x) is not None
    assert problem.jacobian(x) is None


def test_finite_differences_can_be_forced_and_give_the_same_result(run):
    varied = "".join(f"vary, name=g{i};" for i in range(1, 7))
    deck = f"""{CHANNEL} match, use_macro; {varied} m: macro = {{ runs = runs + 1; twiss, beta0=inlet; }};
        constraint, expr = table(twiss, finish, mux) = 0.55; jacobian, tolerance=1e-24; endmatch;"""
    exact, forced = run(deck), run("option, finite_differences;" + deck)
    assert [exact[f"g{i}"] for i in range(1, 7)] == pytest.approx(
        [forced[f"g{i}"] for i in range(1, 7)], rel=1e-5
    )
    assert exact["runs"] <= 2 * exact.match.calls
    assert forced["runs"] > 2 * exact["runs"]


def test_no_derivative_outlives_its_match(run):
    deck = run(RING + "match, use_macro; vary, name=kf; m: macro = { total = total + kf; twiss; foc->tilt = 0*kf; }; "
               "constraint, expr = table(summ, q1) = 3.2; jacobian; endmatch;")  # fmt: skip
    assert all(
        type(cell.get()) is float for cell in list(deck.interpreter.state.variables.values())
    )


# Each passes the variables a, b and c on in its own way.
STEPS = [
    "g1 = 0.5 + a*b;",
    "q2->k1 = -0.55 + sin(b)/9;",
    "q3, k1=0.45 + c/7, tilt=a/9;",
    "sol: solenoid, l=0.5, ks=0.1 + a;",
    "sol: solenoid, l=0.5, ksi=b + c;",
    "thin, knl={a/99, b/9};",
    "thin->lrad = 1 + c; thin, knl={0.01, 0};",
    "kick->hkick = c/99;",
    "turn->angle = 0.08 + a/9;",
    "span = 2 + b; use, sequence=channel;",
    "beam, energy=0.3 + c/9;",
    "twiss, beta0=inlet, x=a/99, keeporbit=o; twiss, beta0=inlet, useorbit=o; g4 = table(twiss, q1, x) - 0.5;",
    "savebeta, label=mid, place=middle; twiss, beta0=inlet; g5 = 0.5 + mid->alfx/99;",
    "delete, table=t; create, table=t, column=u; u = a*c; fill, table=t; g6 = table(t, u, 1) - 0.4;",
    "survey, theta0=b; g6 = table(survey, finish, x)/99 - 0.4;",
    "q5->kmax = b; twiss, beta0=inlet; g4 = table(twiss, q5, kmax)/9 - 0.5;",
    "select, flag=error, class=lens; ealign, dx=c/999;",
    'assign, echo="k.madx", truncate; set, format="25.17e"; g3 = 0.45 + a/9; value, g3; assign, echo=terminal; call, file="k.madx";',
]
READ = ["table(twiss, finish, betx)", "table(twiss, q6, x)", "table(twiss, q6, dx)", "a*b + c"]
EXTRAS = """a = 0.11; b = 0.07; c = -0.05; sol: solenoid, l=0.5; thin: multipole; kick: hkicker;
seqedit, sequence=channel; install, element=sol, at=1; install, element=thin, at=3;
install, element=kick, at=4; endedit; use, sequence=channel;"""
RESET = "g1 = 0.5; g3 = 0.45; g4 = -0.5; g5 = 0.5; g6 = -0.4; use, sequence=channel;"


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4, unique=True))
def test_in_any_macro_a_derivative_is_right_or_known_to_be_lost(run, steps):
    # In their listed order, so that no step reads what a later one left in the last evaluation.
    macro = f"{RESET} {' '.join(sorted(steps, key=STEPS.index))} twiss, beta0=inlet, x=1e-3;"
    problem, x = problem_of(run(CHANNEL + EXTRAS + block("abc", macro, READ)))
    problem.errors(x)
    exact, expected = problem.jacobian(x), differences(problem, x, np.full(3, 1e-6))
    known = np.zeros(expected.shape, bool) if exact is None else np.isfinite(exact)
    for row, column in zip(*np.nonzero(known), strict=True):
        limit = 1e-5 * np.abs(expected[row]).max() + 1e-9
        assert exact[row, column] == pytest.approx(expected[row, column], abs=limit)


def test_only_the_value_that_lost_its_derivative_is_differenced_and_the_report_says_why(run):
    done = run(f"""{CHANNEL} match, use_macro; vary, name=g1; vary, name=turn->angle;
        m: macro = {{ survey; twiss, beta0=inlet; }};
        constraint, name="floor", expr = table(survey, finish, x) = -1.5;
        constraint, name="size", expr = table(twiss, middle, betx) = 9;
        jacobian, tolerance=1e-18; endmatch;""")
    assert done.match.status == "FMIN"
    assert [(each.constraints, each.reason) for each in done.match.differenced] == [
        (("floor",), "table 'survey' carries no derivatives")
    ]
    assert "Finite differences gave the slopes of floor by g1 and turn->angle" in done.printed
