"""The PTC commands against MAD-X, and what they say when they cannot go on."""

import numpy as np
import pytest
from lattices import PTC_LAYOUT, PTC_MAGNETS, PTC_RING

from madmatch.errors import DeckError
from madmatch.lattice.catalogue import ELEMENT_TYPES
from madmatch.matching.result import Status
from madmatch.physics.tracking import engine

RING = f"{PTC_RING} ksq = 0.02; hk = 1e-3; vrf = 0.5; {PTC_LAYOUT} ptc_setswitch, debuglevel=0;"
MATRIX = " ".join(f"re{i}{j}" for i in range(1, 7) for j in range(1, 7))
TRACKED = "number turn x px y py t pt s e"


def assert_same_table(pair, table, without=(), rel=1e-9):
    ours = pair.ours.interpreter.state.tables[table]
    names = [name for name in ours.columns if not name.startswith(("comments", *without))]
    assert ours.columns == list(pair.madx.table[table])
    for name in ours.text_columns:
        theirs = [text.lower().partition(":")[0] for text in pair.madx.table[table][name]]
        assert name not in names or [text.lower() for text in ours.column(name)] == theirs
    numbers = " ".join(name for name in names if name not in ours.text_columns)
    pair.assert_same_columns(numbers, rel, table=table)


def test_every_type_with_steps_of_its_own_has_a_case():
    tried = {ELEMENT_TYPES[text.partition(",")[0]].model for text in PTC_MAGNETS.values()}
    refused = ELEMENT_TYPES["twcavity"].model
    assert {each.model for each in ELEMENT_TYPES.values() if each.nodes} - tried == {refused}


ERRORS = """select, flag=error, class=quadrupole; select, flag=error, class=sbend;
select, flag=error, class=kicker; select, flag=error, class=multipole;
select, flag=error, class=rfmultipole;
efcomp, dkn={1e-3, 2e-2, 0.1}, dks={2e-3, 1e-2, 0.2};
ealign, dx=1e-3, dy=2e-3, ds=3e-3, dphi=1e-3, dtheta=2e-3, dpsi=3e-2;"""


@pytest.mark.parametrize(
    ("layout", "before", "after"),
    [
        ("model=1, method=2, nst=2", "", ""),
        ("model=1, method=4, exact", "", "ptc_setswitch, fringe;"),
        ("model=1, method=6, exact, time=false", ERRORS, "ptc_align;"),
        ("model=2, method=2, exact", "beam, bv=-1; use, sequence=all;", ""),
        ("model=2, method=4, nst=2", ERRORS, "ptc_align; ptc_setswitch, fringe;"),
        ("model=2, method=6, exact", "", "ptc_setswitch, totalpath;"),
    ],
)
def test_each_element_in_each_integrator(pair, layout, before, after):
    magnets = "".join(f"e.{name}: {text};" for name, text in PTC_MAGNETS.items())
    pair.run(f"""beam, particle=proton, pc=2; {magnets}
    all: line=({", ".join(f"e.{name}" for name in PTC_MAGNETS)}); use, sequence=all; {before}
    ptc_create_universe; ptc_create_layout, {layout}; {after}
    ptc_twiss, icase=6, no=2, betx=1, bety=2, betz=3, x=2e-3, py=1e-3, pt=1e-2, rmatrix;
    ptc_normal, maptable, icase=6, no=2, x=2e-3, py=1e-3, pt=1e-2;""")
    pair.assert_same_columns(f"s x px y py t pt {MATRIX}", 1e-11, table="ptc_twiss")
    ours = dict(zip(*(pair.ours.column(n, "map_table") for n in ("name", "coef")), strict=True))
    theirs = pair.madx.table.map_table
    assert [ours[name.upper()] for name in theirs.name] == pytest.approx(theirs.coef, abs=1e-9)


@pytest.mark.parametrize(
    "element",
    [
        "rfcavity, volt=2",
        "crabcavity, volt=2",
        "crabcavity, volt=2, freq=50",
        "rfmultipole, ksl={1e-3}, freq=50",
        "rfmultipole, knl={1e-3}",
    ],
)
def test_which_elements_make_icase_6_six_dimensional(pair, element):
    pair.run(f"""beam, particle=proton, pc=2; e: {element}, l=1, lag=0.1; way: line=(e);
    use, sequence=way; {PTC_LAYOUT} ptc_twiss, icase=6, betx=1, bety=1, betz=1, x=1e-3;""")
    pair.assert_same_columns("x px y py t pt", table="ptc_twiss")


@pytest.mark.parametrize(
    "options",
    [
        "icase=4, closed_orbit, rmatrix",
        "icase=5, no=4, closed_orbit, pt=0.01, deltap_dependency",
        "icase=56, no=4, closed_orbit, rmatrix",
        "icase=6, no=2, closed_orbit, rmatrix",
        "icase=5, closed_orbit, slice_magnets",
        "icase=5, closed_orbit, center_magnets",
    ],
)
def test_periodic_optics(pair, options):
    pair.run(f"{RING} ptc_twiss, {options};")
    # Inside a skew quadrupole, PTC's frame is rolled, and its betx may be negative.
    rolled = ("betx", "bety", "alfx", "alfy", "r1", "r2") if "magnets" in options else ()
    assert_same_table(pair, "ptc_twiss", without=rolled, rel=1e-8)
    assert_same_table(pair, "ptc_twiss_summary", without=("beta_",) if rolled else ())


@pytest.mark.parametrize("icase", [4, 5, 56])
def test_each_program_reads_the_map_file_of_the_other(pair, icase):
    pair.run(f"{RING} ptc_normal, icase={icase}, no=2, closed_orbit;")
    ours, theirs = (folder / "fort.18" for folder in (pair.our_folder, pair.their_folder))
    texts = ours.read_text(), theirs.read_text()
    theirs.write_text(texts[0])
    ours.write_text(texts[1])
    pair.run(f"ptc_twiss, icase={icase}, no=2, initial_map_manual;")
    pair.assert_same_columns("beta11 beta12 beta22 alfa11 disp1 x px y", table="ptc_twiss")


def test_a_macro_passes_a_map_on_within_a_match(run):
    done = run(f"""{PTC_RING} both: macro = {{ {PTC_LAYOUT}
    ptc_normal; ptc_twiss, initial_map_manual; ptc_twiss, table=periodic; ptc_end; }};
    exec, both; wanted = 1.02*table(periodic, beta11, 1);
    match, use_macro; vary, name=kq; use_macro, name=both;
    constraint, expr = table(ptc_twiss, beta11, 1) = wanted; jacobian; endmatch;""")
    assert done.column("beta11", "periodic")[0] == pytest.approx(done["wanted"])


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "'fort.18' holds no map"), (" NO = 1, NV = 4\n 1 x 0 0 0 0 0", "line 2 of 'fort.18'")],
)
def test_a_damaged_map_file_is_an_error(run, tmp_path, text, message):
    (tmp_path / "fort.18").write_text(text)
    with pytest.raises(DeckError, match=message):
        run(f"{RING} ptc_twiss, initial_map_manual;")


def test_inside_a_displaced_element_that_does_nothing_the_orbit_is_in_its_frame(pair):
    pair.run(f"""beam; bpm: monitor; off: kicker; way: line=(bpm, off); use, sequence=way;
    select, flag=error, class=monitor; select, flag=error, class=kicker; ealign, dx=1e-3, dpsi=0.1;
    {PTC_LAYOUT} ptc_align; ptc_twiss, betx=1, bety=1, x=0.01, slice_magnets;""")
    pair.assert_same_columns("s x y", table="ptc_twiss")


def test_ring_parameters_come_from_the_map_whatever_the_start(run):
    # MAD-X crashes on this.
    done = run(f"{RING} ptc_twiss, icase=5, no=2, summary_table=periodic;")
    done.more("ptc_twiss, icase=5, no=2, betx=4, bety=3, dx=1, ring_parameters;")
    for name in ("q1", "q2", "dq1", "alpha_c"):
        assert done.column(name, "ptc_twiss_summary") == pytest.approx(
            done.column(name, "periodic")
        )
    assert done.column("beta11", "ptc_twiss")[0] == pytest.approx(4)


@pytest.mark.parametrize(
    "start",
    [
        "ptc_twiss, icase=5, no=2, betx=4, bety=3, alfx=0.3, dx=1, deltap=0.01, x=1e-3, mux=0.2;",
        "ptc_twiss, icase=56, betx=4, bety=3, betz=2, alfz=0.2, dpy=0.1, pt=0.01, t=0.1;",
        "ptc_twiss, icase=6, betx=4, bety=3, betz=2, dx=1, pt=0.01, scale_with_pt=false;",
        "inlet: beta0, betx=4, bety=3, dx=1; ptc_twiss, icase=5, beta0=inlet;",
        "ptc_normal, maptable, closed_orbit, icase=56; ptc_twiss, icase=56, initial_matrix_table;",
        "ptc_normal, closed_orbit, icase=56, no=2, deltap=1e-3;"
        "ptc_twiss, icase=56, no=2, initial_map_manual;",
        "ptc_normal, closed_orbit, icase=5, deltap=1e-3; ptc_twiss, icase=5, initial_map_manual;",
        "ptc_normal, closed_orbit, icase=6; ptc_twiss, icase=6, initial_map_manual;",
        "ptc_normal, closed_orbit; ptc_twiss, initial_map_manual, ignore_map_orbit, y=1e-4;",
        "ptc_twiss, icase=5, initial_matrix_manual, re11=0.5, re12=3, re21=-0.25, re22=0.5,"
        "re33=0.6, re34=4, re43=-0.16, re44=0.6, re16=0.3;",
    ],
)
def test_optics_from_a_given_start(pair, start):
    pair.run(f"{RING} {start}")
    ripken = " ".join(f"{f}{i}{j}" for f in ("beta", "alfa", "gama") for i in "123" for j in "123")
    names = f"{ripken} mu1 mu2 mu3 disp1 disp2 disp3 disp4 x px y py t pt"
    pair.assert_same_columns(names, table="ptc_twiss")
    pair.assert_same_columns("q1 q2 dq1 alpha_c orbit_pt disp1min", table="ptc_twiss_summary")


@pytest.mark.parametrize("icase", [5, 6])
def test_normal_forms(pair, icase):
    pair.run(f"""{RING} select_ptc_normal, dx=1, dpy=1, q1=0, q2=0, dq1=1, dq2=3, anhx=1, 0, 1;
    select_ptc_normal, anhy=1, 0, 0, haml=3, 0, 0, gnfu=-4, 0, 0;
    ptc_normal, normal, closed_orbit, icase={icase}, no=4;
    ptc_twiss, normal, trackrdts, closed_orbit, icase={icase}, no=4;""")
    for table in ("normal_results", "twissrdt"):
        assert_same_table(pair, table, rel=1e-8)
    names, values = (pair.ours.column(name, "nonlin") for name in ("name", "value"))
    ours, theirs = dict(zip(names, values, strict=True)), pair.madx.table.nonlin
    kept = abs(theirs.value) > 1e-9  # the rest is round-off, which decides whether it has a row
    found = [ours[name.upper()] for name in theirs.name[kept]]
    assert found == pytest.approx(theirs.value[kept], rel=1e-6, abs=1e-6 * (icase == 6))


def test_selected_terms_and_moments(pair):
    pair.run(f"""{RING} create, table=terms, column=_name, t116, r51, x0;
    ptc_select, table=terms, column=t116, polynomial=1, monomial="100001";
    ptc_select, table=terms, column=r51, polynomial=5, monomial="100000";
    ptc_select, table=terms, column=x0, polynomial=1, monomial="000000";
    create, table=sizes, column=_name, s, mu100000, mu100010, mu400000, slopes;
    ptc_select_moment, table=sizes, moment_s=1, 10001, 4;
    ptc_select_moment, table=sizes, moment=0, 2, column=slopes;
    ptc_twiss, icase=56, no=2, savemaps, betx=4, bety=3, betz=2, dx=1, x=1e-3; ptc_moments, no=4;""")
    assert_same_table(pair, "terms")
    assert_same_table(pair, "sizes")


def test_knobs(pair):
    pair.run(f"""{RING} ptc_knob, element=sx, kn=2; ptc_knob, element=b, kn=1;
    ptc_twiss, icase=5, no=4, betx=4, bety=3, x=0.01;
    ptc_setknobvalue, element=sx, kn=2, value=0.01;
    ptc_setknobvalue, element=b, kn=1, value=1e-3, refreshtables=false; ptc_refreshpartables;""")
    pair.assert_same_columns("x beta11 beta22", 1e-7, table="ptc_twiss")
    assert "MAD-X's are a series" in pair.ours.warnings


def knob_match(knobs, constraints, before=""):
    return f"""{PTC_RING} {before} match, use_ptcknob; {PTC_LAYOUT} ptc_setswitch, debuglevel=0;
    {knobs} ptc_twiss, table=ptc_twiss, icase=5, no=3, betx=4, bety=3, x=0.01;
    {"".join(f"constraint, expr = table(ptc_twiss, rf, {each};" for each in constraints)}
    jacobian, calls=30, tolerance=1e-20; endmatch;"""


@pytest.mark.parametrize(
    ("before", "knobs", "changes"),
    [
        ("", "qf, kn=1; qd, kn=1", {"beta11": 1.02, "beta22": 0.99}),
        ("", "sx, kn=2, lower=0, upper=2", {"x": 1.0001}),
        ("", "oc, kn=1", {"beta11": 1.02}),
        ("", "qf, kn=0", {"x": 1.01}),
        ("", "b, kn=0", {"x": 1.01}),
        ("beam, bv=-1; kq = -0.5; use, sequence=ring;", "qf, kn=1", {"beta11": 1.02}),
        ("select, flag=error, class=qf; efcomp, dkn={0, 0.003};", "qf, kn=1", {"beta11": 1.02}),
    ],
)
def test_a_match_of_knobs_finds_the_fields_of_mad_x(pair, run, before, knobs, changes):
    start = run(f"{PTC_RING} {before} {PTC_LAYOUT} ptc_twiss, icase=5, betx=4, bety=3, x=0.01;")
    targets = [
        f"{name}) = {start.column(name, 'ptc_twiss')[-1] * by}" for name, by in changes.items()
    ]
    varied = "".join(f"ptc_varyknob, step=1e-6, element={each};" for each in knobs.split(";"))
    pair.run(knob_match(varied, targets, before))
    assert (pair.ours.match.status, pair.ours.match.differenced) == (Status.FMIN, ())
    names = [row.variable.name for row in pair.ours.match.variables]
    reads = "".join(f"got.{name} = {name}; got.{name}_0 = {name}_0;" for name in names)
    pair.assert_same_variables(f"{reads} got = qf->k1;", rel=1e-6)
    pair.assert_same_columns("x beta11 beta22", 1e-6, table="ptc_twiss")


def test_a_knob_has_its_limits_in_mad_units_and_may_power_a_family(run):
    done = run(knob_match("ptc_varyknob, element=sx, kn=2, lower=0.3, upper=0.5;", ["x) = 1"]))
    assert done["sx_kn2"] in (0.15, 0.25)
    done = run(knob_match("ptc_varyknob, element=q, ks=1, exactmatch=false;", ["y) = 1e-3"]))
    assert done.match.status == Status.FMIN
    done.more(
        f"qf, k1s=q_ks1; ksq = q_ks1; {PTC_LAYOUT} ptc_twiss, icase=5, betx=4, bety=3, x=0.01;"
    )
    assert done.column("y", "ptc_twiss")[-1] == pytest.approx(1e-3, rel=1e-9)


@pytest.mark.parametrize(
    ("deck", "warning"),
    [
        ("match; ptc_varyknob, element=qf, kn=1;", "belongs in a match with use_ptcknob"),
        ("match, use_ptcknob; ptc_varyknob, element=qf;", "either kn or ks"),
        ("match, use_ptcknob; ptc_varyknob, element=qff, kn=1;", "did you mean 'qf'"),
        ("match, use_ptcknob; ptc_varyknob, element=q, kn=1, -exactmatch;", "start from 0.5"),
    ],
)
def test_a_faulty_knob_is_a_warning(run, deck, warning):
    assert warning in run(PTC_RING + deck).warnings


def test_a_layout_keeps_the_values_of_its_moment(run):
    done = run(f"""{RING} ptc_twiss; before = table(ptc_twiss_summary, q1); kq = 0.52;
    ptc_twiss; same = table(ptc_twiss_summary, q1); ptc_create_layout, model=2, exact;
    ptc_twiss; other = table(ptc_twiss_summary, q1);
    ptc_move_to_layout, index=1; ptc_twiss; again = table(ptc_twiss_summary, q1);""")
    assert done["before"] == done["same"] == done["again"] < done["other"] - 0.01


def test_an_electron_gets_the_mass_of_an_earlier_proton(pair):
    pair.run(f"{RING} ptc_twiss; ptc_end; beam, particle=electron, energy=2; {PTC_LAYOUT}")
    pair.run("ptc_twiss, icase=5;").assert_same_columns("disp1", table="ptc_twiss")
    assert "the mass of an earlier beam" in pair.ours.warnings


STARTS = "ptc_start, x=1e-3, t=0.1, pt=1e-3; ptc_start, y=1e-3; ptc_observe, place=qd;"


@pytest.mark.parametrize(
    "tracking",
    [
        "ptc_track, icase=4, turns=5, ffile=2, onetable;",
        "ptc_track, icase=56, deltap=0.01, closed_orbit, element_by_element, turns=3, onetable;",
        "ptc_track, icase=6, closed_orbit, norm_no=2, turns=4, onetable;",
        "ptc_setswitch, totalpath; ptc_track, icase=6, turns=3, onetable;",
        "vrf = 0; ptc_create_layout, exact; ptc_trackline, turns=3, onetable;",
    ],
)
def test_tracking(pair, tracking):
    pair.run(f"{RING} {STARTS} {tracking}")
    pair.assert_same_columns(TRACKED, table="trackone")
    pair.run("ptc_track_end;")


@pytest.mark.parametrize("mode", ["element_by_element", "dump"])
def test_losses_at_apertures(pair, mode):
    pair.write("pipe.dat", "0.03 0\n0.001 0.025\n-0.02 0.002\n0.002 -0.03\n0.03 0\n")
    starts = (f"ptc_start, px={n * 1.3e-3}, py={m * 2.1e-3};" for n in range(-8, 9) for m in (0, 2))
    pair.run(f"""beam, particle=proton, pc=2; d: drift, l=1;
    q: quadrupole, l=1, k1=0.1, apertype=racetrack, aperture={{0.01, 0.01, 0.005, 0.005}};
    b: sbend, l=1, angle=0.1, tilt=0.3, apertype=ellipse, aperture={{0.02, 0.025}},
       aper_offset={{2e-3, 1e-3}};
    m: quadrupole, l=0.1, k1=0.1, apertype=pipe.dat; all: line=(d, q, b, d, m); use, sequence=all;
    {PTC_LAYOUT} {"".join(starts)} ptc_track, icase=56, {mode}, recloss, turns=2;""")
    assert len(pair.ours.column("x", "trackloss")) > 20
    for table in ("trackloss", "tracksumm", "track.obs0001.p0017"):
        assert_same_table(pair, table)


def test_the_compiled_tracker_gives_the_same(run, monkeypatch):
    deck = """beam; q: quadrupole, l=1, k1=0.3; d: drift, l=1; all: line=(q, d); use, sequence=all;
    ptc_create_universe; ptc_create_layout, exact; ptc_start, x=1e-3, y=1e-4; ptc_track, turns=4;"""
    monkeypatch.setattr(engine.Engine, "choose", lambda *given: engine.interpret)
    interpreted = run(deck).column("x", "tracksumm")
    monkeypatch.undo()
    monkeypatch.setattr(engine, "_LOADING", 0)
    assert np.array_equal(run(deck).column("x", "tracksumm"), interpreted)


THIRD = """beam; k = 1.5/cos(pi/6)/1.5; gap: drift, l=1; sx: multipole, knl={0, 0, 1};
qf: multipole, knl:={0, k}; qd: multipole, knl:={0, -k};
ring: line=(qf, gap, qd, gap, sx); k = 2*sin(pi/3); use, sequence=ring;
ptc_create_universe; ptc_create_layout;"""


@pytest.mark.parametrize(
    ("deck", "warning"),
    [
        (f"{PTC_RING} kq = 0.1; {PTC_LAYOUT} ptc_twiss;", "horizontal motion is unstable"),
        (
            f"{PTC_RING} qd, k1=-0.1; {PTC_LAYOUT} ptc_twiss, icase=5;",
            "vertical motion is unstable",
        ),
        (f"{PTC_RING} vrf = -1; {PTC_LAYOUT} ptc_twiss, icase=6;", "longitudinal motion is unst"),
        (f"{PTC_RING} hk = 3; {PTC_LAYOUT} ptc_twiss, closed_orbit;", "no closed orbit"),
        (f"{RING} ptc_twiss, betx=1, bety=1, px=2;", "trajectory is lost"),
        (f"{RING} ptc_twiss, icase=56, betx=1, bety=1;", "betz must be positive"),
        (f"{THIRD} select_ptc_normal, gnfu=3; ptc_normal, normal, no=3;", "resonance 3·Qx = 1"),
        (f"{RING} select_ptc_normal, anhx=1; ptc_normal, normal, no=2;", "needs no=3"),
        (f"{RING} select_ptc_normal, dx=2;", "gives 0 for a dispersion of higher order"),
        (f"{PTC_RING} ptc_twiss;", "there is no PTC layout"),
        (f"{RING} ptc_track;", "no particle to track"),
        (f"{RING} ptc_moments;", "no ptc_twiss in this layout"),
    ],
)
def test_failures_are_named(run, deck, warning):
    assert warning in run(deck).warnings


def test_the_chromaticity_needs_no_distance_from_a_resonance(run):
    done = run(f"{THIRD} ptc_twiss, icase=5, no=2; dq = table(ptc_twiss_summary, dq1);")
    assert done["dq"] == pytest.approx(-np.tan(np.pi / 3) / np.pi, rel=1e-6)


@pytest.mark.parametrize(
    ("deck", "error"),
    [
        (f"{RING} ptc_normal, icase=6, no=30;", "need about .* GB"),
        (f"{RING} ptc_normal, no=1e9;", "need about .* GB"),
        (f"{RING} ptc_twiss, icase=7;", "icase must be"),
        (f"{RING} ptc_create_layout, method=3;", "method 2, 4 or 6"),
        (f"{RING} ptc_create_layout, nst=0;", "nst must be"),
        (f"{RING} ptc_create_layout, model=3; ptc_twiss;", "'qf' has a field in model=3"),
        (f"{RING} ptc_setswitch, spin;", "does not support 'spin'"),
        (f"{RING} ptc_twiss, range=qf/qd;", "does not support 'range'"),
        (f"{RING} ptc_eplacement, range=qf, x=1;", "numbers would be wrong"),
        (
            f"beam; w: rfmultipole, knl={{0, 0.1}}; l: line=(w); use, sequence=l; {PTC_LAYOUT}"
            "ptc_knob, element=w, kn=1;",
            "no knobs for the rfmultipole 'w'",
        ),
        (f"{RING} ptc_create_layout, mad_mult=false;", "mad_mult=false"),
        (f"{RING} ptc_create_layout, closed_layout=false; ptc_twiss;", "reference energy follows"),
        (f"{RING} ptc_start; ptc_trackline;", "rephases cavities"),
        (f"{RING} ptc_twiss, initial_matrix_table;", "no table 'map_table'"),
        (
            f"beam; e: elseparator, l=1, ex=1; l: line=(e); use, sequence=l; {PTC_LAYOUT} ptc_normal;",
            "elseparator 'e' has ex",
        ),
    ],
)
def test_what_is_not_modelled_is_refused(run, deck, error):
    with pytest.raises(DeckError, match=error) as refusal:
        run(deck)
    assert refusal.value.position is not None


def test_a_match_steps_back_from_unstable_optics(run):
    done = run(f"""{PTC_RING} match, use_macro; vary, name=kq;
    optics: macro = {{ {PTC_LAYOUT} ptc_twiss, table=twiss; ptc_end; }};
    constraint, range=qd, beta11=1.8; lmdif, tolerance=1e-18; endmatch; twiss;
    got = table(twiss, qd, betx);""")
    assert (done.match.status, done["got"]) == (Status.FMIN, pytest.approx(1.8))
