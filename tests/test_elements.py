"""Every element type against MAD-X."""

import dataclasses
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from lattices import CHROMATIC, OPTICS, RING
from test_derivatives import assert_exact, block

from madmatch.errors import DeckError
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.lattice.element import Element
from madmatch.physics import elements
from madmatch.physics.elements.crab_cavity import CRAB_CAVITY
from madmatch.physics.elements.declaration import ElementType, Slicing, SurveyStep, attribute_names
from madmatch.physics.elements.quadrupole import QUADRUPOLE
from madmatch.physics.elements.rf_multipole import RF_MULTIPOLE
from madmatch.physics.reference import Reference

MODELLED = [
    "quadrupole, l=0.9, k1=0.7",
    "quadrupole, l=2.5, k1=-1.1, ktap=0.02",
    "quadrupole, l=0.6, k1=0.3, k1s=-0.12, tilt=0.07",
    "sextupole, l=0.5, k2=9, k2s=-4, tilt=0.1, ktap=0.02",
    "octupole, l=0.4, k3=700, k3s=250, tilt=-0.1",
    "sbend, l=1.8, angle=0.35",
    "sbend, l=1.8, angle=-0.2, k1=0.25, k2=-1.5, e1=0.12, e2=-0.05, h1=0.3, h2=0.2",
    "sbend, l=1.1, angle=0.2, k0=0.19, e1=0.1, fint=0.6, fintx=0.2, hgap=0.04, tilt=0.4, ktap=0.01",
    "sbend, l=1.1, angle=0.2, e1=0.1, e2=0.1, kill_ent_fringe",
    "sbend, l=0.7, k0=0.002",
    "rbend, l=1.6, angle=0.25, e2=0.03, k1=-0.2, fint=0.5, hgap=0.02",
    "dipedge, h=0.15, e1=0.2, fint=0.5, hgap=0.03, tilt=0.2",
    "multipole, knl={0, 0.15, 2, 80, 5000}, ksl={0, 0.02, -1, 30}, tilt=0.05",
    "multipole, knl={0.12, 0.1}, ksl={0.03}, lrad=1.5",
    "multipole, knl={0.12}, angle=0.119, lrad=1.5",
    "solenoid, l=1.4, ks=0.25",
    "solenoid, ks=0.3, ksi=0.2",
    "solenoid, l=2, ksi=0.3",
    "hkicker, l=0.5, kick=4e-4, tilt=0.3",
    "vkicker, kick=-3e-4",
    "vkicker, vkick=2e-4",
    "kicker, l=0.7, hkick=2e-4, vkick=5e-4",
    "tkicker, l=0.3, hkick=-2e-4, vkick=1e-4",
    "matrix, l=0.8, rm11=0.9, rm12=1.3, rm21=-0.1, rm22=0.87/0.9, rm34=0.8, kick2=1e-4, tm211=0.4",
    "srotation, angle=0.3",
    "elseparator, l=1.5, ex=2, ey=-1, tilt=0.2",
    "elseparator, l=1.5, ey=-3, ex_l=1",
    "xrotation, angle=0.04",
    "yrotation, angle=-0.03, l=0.2",
    "translation, dx=1e-3, dy=-2e-3",
    "translation, dx=1e-3, ds=0.15",
    "rfmultipole, l=0.4, knl={1e-3, 0.1, 2, 50}, ksl={2e-3, 0.03}, pnl={0.1, 0.2}, tilt=0.2",
    "sbend, l=1, angle=0.1, k0s=0.1, k1s=0.2, k2s=0.3, k3=0.4",
    "quadrupole, l=1, k1=0.2, k0=0.1",
    "solenoid, l=1, ks=0.2, lrad=0.3",
    "dipedge, l=0.3, h=0.1, e1=0.2",
    "changeref, l=0.3, patch_ang={0.1, 0.2, 0.3}, patch_trans={0.1, 0.2, 0.3}",
    "thinwire, l=0.3, xma={0.01}, yma={0.01}, ilnorm={1}",
    "sixmarker, l=0.3",
    "nllens, l=0.3, cnll=0.01",
    "nllens, l=0.3, knll=1e-5, cnll=0.01, tilt=0.2",
    "beambeam, npart=1e11, sigx=2e-3, sigy=1e-3, xma=1e-3, yma=5e-4",
    "wire, current={100}, xma={0.01}, yma={0.02}, l_int={2}, l_phy={1}",
    "collimator, l=0.5, tilt=0.2, current={100}, xma={0.01}, yma={0.02}, l_int={2}, l_phy={1}",
    "twcavity, l=1, volt=2, freq=60, lag=0.1",
    "hacdipole, volt=2, freq=0.3, lag=0.1",
    "vacdipole, volt=2, freq=0.3, lag=0.1",
]
CAVITIES = ["rfcavity, volt=2, freq=60, lag=0.15", "rfcavity, l=1.2, volt=2, harmon=3, lag=0.4"]
DEFLECTORS = [
    "crabcavity, volt=2, freq=60, lag=0.15, tilt=0.2",
    "crabcavity, volt=2, harmon=3, lag=0.15",
    "rfmultipole, volt=2, freq=60, lag=0.15, knl={1e-3, 0.1, 2, 50}, ksl={2e-3, 0.03, 1}, "
    "pnl={0.1, 0.2, 0.3, 0.4}, psl={0.3, 0.1}, tilt=0.2",
]
DRIFTS = (
    "drift monitor hmonitor vmonitor instrument placeholder collimator rcollimator ecollimator "
    "elseparator crabcavity twcavity slmonitor blmonitor imonitor"
).split()
THIN = [
    *"marker xrotation yrotation translation changeref rfmultipole sixmarker wire".split(),
    "beambeam, charge=0, sigx=1e-3, sigy=1e-3",
]
UNMODELLED = ["changerefp0"]
START = "betx=11, alfx=0.6, bety=4, alfy=-0.3, dx=0.9, dpx=0.05, dy=-0.2, dpy=0.01"
OFF_AXIS = "x=3e-3, px=-4e-4, y=-2e-3, py=6e-4, t=0.02, pt=1e-3"
MATRIX = " ".join(f"re{i}{j}" for i in range(1, 7) for j in range(1, 7))
STRENGTHS = (
    "angle k0l k0sl k1l k1sl k2l k2sl k3l k4l ksi hkick vkick tilt e1 e2 fint hgap volt lag lrad"
)


def line_with(element, bv=1):
    return f"""
    beam, particle=proton, pc=0.9, bv={bv};
    gap: drift, l=0.6; thing: {element}; path: line=(gap, thing, gap); use, sequence=path;
    """


def test_every_type_has_a_case():
    modelled = (*MODELLED, *CAVITIES, *DEFLECTORS, *THIN)
    tested = {case.partition(",")[0] for case in (*modelled, *DRIFTS, *UNMODELLED)}
    assert tested == set(ELEMENT_TYPES)
    with_model = {name for name, element_type in ELEMENT_TYPES.items() if element_type.model}
    assert with_model <= {case.partition(",")[0] for case in modelled}


def test_every_attribute_of_madx_is_known(pair):
    for name, theirs in pair.madx.base_types.items():
        assert set(theirs.cmdpar) <= ELEMENT_TYPES[name].attributes, name


@pytest.mark.parametrize("element", MODELLED)
def test_optics_through_an_element(pair, element):
    for bv in (1, -1):
        pair.run(line_with(element, bv))
        for options in ("", f", {OFF_AXIS}"):
            pair.run(f"twiss, {START}, rmatrix, chrom{options};")
            pair.assert_same_columns(f"name keyword {OPTICS} {CHROMATIC} {MATRIX} {STRENGTHS}")
        pair.run(f"twiss, {START}, {OFF_AXIS}, centre;")
        pair.assert_same_columns(OPTICS)
        pair.run(f"twiss, {START}, x=1e-3, y=2e-3, deltap=0.004;")
        pair.assert_same_columns("betx alfx mux bety alfy muy dx dpx dy x px y py", rel=1e-7)


@pytest.mark.parametrize("element", CAVITIES)
def test_optics_through_an_accelerating_cavity(pair, element):
    for bv in (1, -1):
        pair.run(line_with(element, bv) + f"twiss, {START}, t=0.02, rmatrix, chrom;")
        pair.assert_same_columns(f"{OPTICS} {CHROMATIC} re55 re56 re65 re66 volt lag freq")


@pytest.mark.parametrize("element", DEFLECTORS)
def test_optics_through_a_deflecting_cavity(pair, element):
    for bv in (1, -1):
        pair.run(line_with(element, bv) + f"twiss, {START}, {OFF_AXIS}, rmatrix, chrom;")
        pair.assert_same_columns(f"{OPTICS} {CHROMATIC} {MATRIX} {STRENGTHS} freq harmon")
        pair.run(f"twiss, {START}, {OFF_AXIS}, centre;")
        pair.assert_same_columns(OPTICS)


def test_orbit_and_matrix_of_a_long_crab_cavity(pair):
    for bv in (1, -1):
        pair.run(line_with("crabcavity, l=1, volt=2, freq=60, lag=0.15, tilt=0.2", bv))
        pair.run(f"twiss, {START}, {OFF_AXIS}, rmatrix;")
        pair.assert_same_columns(f"x px y py t pt dx dpx dy dpy {MATRIX}")
        pair.run(f"twiss, {START}, {OFF_AXIS}, centre;")
        pair.assert_same_columns("x px y py t pt")


def test_a_separator_acts_on_the_charge(pair):
    pair.run(line_with("elseparator, l=1, ex=2") + "beam, particle=ion, mass=2, charge=-3, pc=4;")
    pair.run(f"twiss, {START}, {OFF_AXIS};").assert_same_columns(OPTICS)


def ring_with(element):
    return f"""{RING} thing: {element};
    seqedit, sequence=ring; install, element=thing, at=26.4; endedit; use, sequence=ring;
    """


@pytest.mark.parametrize(
    ("element", "options"),
    [
        ("elseparator, l=0.1, ex=2, ey=1", ", chrom"),
        ("xrotation, angle=1e-3", ", chrom, deltap=1e-3"),
        ("translation, dx=1e-3, dy=1e-3, ds=0.01", ", chrom, deltap=1e-3"),
        ("crabcavity, freq=400", ", deltap=1e-3"),
        ("crabcavity, l=0.1, volt=0.1, freq=10", ""),
        ("rfmultipole, knl={1e-4, 0.01}, pnl={0.1, 0.2}, freq=10", ", deltap=1e-3"),
    ],
)
def test_a_ring_with_an_element(pair, element, options):
    pair.run(ring_with(element) + f"twiss{options};")
    pair.assert_same_columns(OPTICS, rel=1e-7)
    pair.assert_same_columns("q1 q2 dq1 dq2", rel=1e-7, table="summ")


@pytest.mark.parametrize("size", [0, 1e-3])
@pytest.mark.parametrize(
    "element",
    [
        "elseparator, l=0.1, ex:=1e3*power, ey:=-500*power",
        "xrotation, angle:=power",
        "yrotation, angle:=power",
        "translation, dx:=power, ds:=20*power",
        "crabcavity, freq=400; hkick:=power",
    ],
)
def test_derivatives_by_an_element(run, element, size):
    quantities = [f"table(twiss, probe, {name})" for name in "betx mux dx x y".split()]
    deck = run(f"power = {size};" + ring_with(element) + block(["power"], "twiss;", quantities))
    assert_exact(deck, np.array([1e-6]), 1e-3)


@pytest.mark.parametrize("kind", [CRAB_CAVITY, RF_MULTIPOLE], ids=lambda kind: kind.name)
def test_a_complex_step_gives_the_derivative_of_a_map(kind):
    random, reference = np.random.default_rng(1), Reference(0.9, 0.938)
    values, change = random.uniform(0.1, 1, (2, len(kind.parameters), 1))
    orbit = random.uniform(-0.01, 0.01, (1, 6))
    stepped, above, below = (
        kind.about(values + step * change, reference, orbit) for step in (1e-30j, 1e-6, -1e-6)
    )
    for exact, high, low in zip(stepped, above, below, strict=True):
        np.testing.assert_allclose(exact.imag / 1e-30, (high - low) / 2e-6, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "element",
    [
        "yrotation, angle:=power",
        "translation, dx:=power",
        "crabcavity, l=0.5, volt:=1e3*power, freq=60, lag=0.1",
        "rfmultipole, knl:={power}, pnl={0.1}, freq=60",
    ],
)
def test_a_match_varies_an_element(pair, element):
    pair.assert_same_variables(
        f"""{line_with(element)}
        match, sequence=path, {START}; vary, name=power, step=1e-7;
        constraint, range=#e, x=1e-3; lmdif, tolerance=1e-26; endmatch; got = power;
        """,
        rel=1e-8,
    )


def test_elements_that_act_as_drifts_or_markers(pair):
    for number, element in enumerate([*(f"{name}, l=0.7" for name in DRIFTS), *THIN]):
        pair.run(line_with(element).replace("thing", f"thing{number}"))
        pair.run(f"twiss, {START}, {OFF_AXIS};")
        pair.assert_same_columns(f"keyword {OPTICS}")


@pytest.mark.parametrize("element", UNMODELLED)
def test_an_effect_that_is_not_modelled_is_an_error(run, element):
    with pytest.raises(DeckError, match=r"'thing' .* does not model"):
        run(line_with(element) + f"twiss, {START};")


def test_a_bend_needs_a_length(run):
    with pytest.raises(DeckError, match="'thing' has no length"):
        run(line_with("sbend, angle=0.1") + f"twiss, {START};")


@pytest.mark.parametrize("k1", [1e-14, 0.3, 40.0, -0.3, -9.0])
def test_a_quadrupole_has_its_closed_form_at_any_strength(run, k1):
    deck = run(
        line_with(f"quadrupole, l=1.5, k1={k1}") + "twiss, betx=1, bety=1, rmatrix, range=thing;"
    )
    root = np.sqrt(complex(k1))
    assert deck.column("re11")[0] == pytest.approx(np.cos(1.5 * root).real, rel=1e-12)
    assert deck.column("re12")[0] == pytest.approx((np.sin(1.5 * root) / root).real, rel=1e-12)


LARGE = "x=0.01, px=0.02, y=-0.01, py=0.015, pt=0.01"


@pytest.mark.parametrize(
    "element",
    [
        "quadrupole, l=1",
        "octupole, l=1, k3=30",
        "kicker, l=1, hkick=0.01",
        "rfcavity, l=1, volt=1, freq=100, lag=0.1",
        "solenoid, l=1, ks=0.3",
    ],
)
def test_exact_drifts(pair, element):
    pair.run(line_with(element) + f"twiss, {START}, {LARGE}, exact, chrom;")
    pair.assert_same_columns(f"{OPTICS} wx ddx")


@pytest.mark.parametrize("option", ["thin_cf", "-thin_foc", "-sympl"])
@pytest.mark.parametrize(
    "field",
    ["knl={0.01}", "knl={0.03, 0.1, 2}, ksl={0.01, 0.02}, angle=0.02", "knl={0.01, 0.1}, tilt=0.1"],
)
def test_the_options_for_thin_dipoles(pair, option, field):
    deck = line_with(f"multipole, lrad=0.5, {field}")
    pair.run(f"option, {option}; {deck} twiss, {START}, {LARGE}, rmatrix;")
    pair.assert_same_columns(f"x px y py t dx dy {MATRIX}")


@pytest.mark.parametrize(
    "field", ["knl={0.01}", "knl={-0.03}, ksl={0.01}", "ksl={0.01}", "knl={0}"]
)
def test_a_tilted_thin_dipole_with_an_angle(pair, field):
    for bv in (1, -1):
        pair.run(line_with(f"multipole, lrad=0.5, angle=0.02, tilt=0.1, {field}", bv))
        pair.run(f"twiss, {START};")
        pair.assert_same_columns("x px y py betx bety dx dy")


def test_a_declaration_is_enough_for_a_new_element(run):
    """A quadrupole with its own name for the strength, which also shifts the survey."""
    lens = ElementType(
        "lens",
        attribute_names("power step"),
        dataclasses.replace(QUADRUPOLE, name="lens"),
        renamed={"k1": "power"},
        survey=SurveyStep(shift=("step", "", "l")),
        slicing=Slicing(divisible=True, sets_lrad=True, divided=("power",)),
    )
    deck = "q: {}, l=1; s: sequence, l=3; q, at=1.5; endsequence; beam; use, sequence=s;"
    twiss = "twiss, betx=1, bety=2; survey;"
    new = run("")
    new.interpreter.state.machine.elements["lens"] = Element("lens", lens)
    new.more(deck.format("lens, power=0.4, step=0.25") + twiss)
    known = run(deck.format("quadrupole, k1=0.4") + twiss)
    for column in ("betx", "bety", "k1l"):
        assert new.column(column).tolist() == known.column(column).tolist()
    assert [new.column(axis, "survey")[-1] for axis in "xyz"] == [0.25, 0, 3]

    new.more("select, flag=makethin, class=q, slice=2; makethin, sequence=s;")
    first = new.interpreter.state.machine.elements["q..1"]
    assert (first.type, first.value("power"), first.value("lrad")) == (lens, 0.2, 0.5)


def test_each_type_is_declared_once():
    folder = Path(elements.__file__).parent
    modules = [import_module(f"{elements.__name__}.{p.stem}") for p in folder.glob("[a-z]*.py")]
    declared = [each.name for module in modules for each in getattr(module, "TYPES", ())]
    assert sorted(declared) == sorted(ELEMENT_TYPES)
