"""The same script gives the same values through cpymad and through `madmatch.cpymad`."""

import gc
import io
import pickle
import subprocess
import sys
import weakref
from collections.abc import Mapping, Sequence
from types import SimpleNamespace

import cpymad.madx
import cpymad.types
import cpymad.util
import numpy as np
import pytest
from lattices import PTC_RING

import madmatch
import madmatch.cpymad
from madmatch.cpymad import Madx, MadxError, TwissFailed, util
from madmatch.modules import COMMANDS

LATTICE = """option, -echo, -info;
Kq = 0.3; twice := 2*KQ + sin(0.1); const fixed = 3; int whole = 3.5; int live := twice; plain := -1.5;
q: quadrupole, l=1, k1:=kq;  dip: sbend, l=2, angle=0.1;  rb: rbend, l=1, angle=0.1;  d: drift, l=1;
mp: multipole, knl:={0, twice/100, 3}, ksl={0, 2*0.001};  hk: hkicker, kick=1e-4;
rolled: q, tilt=2*0.1, k1s:=-kq*q->k1^2, apertype=ellipse, aperture={0.1, 0.2}, comments="Hi There";
packed: sequence, l=8, refer=entry; d, at=0; q, at=1; d, at=2; q, at=3; dip, at=5; endsequence;
pos = 1.5; span = 3;
arc: sequence, l:=span + 7;
  q1: q, at=1, k1=0.1;  q2: q, at:=pos, from=q1, k1=-0.1;  hk, at=3.5;  mp, at=4;  r1: rb, at=6;  m: marker, at=9;
endsequence;
outer: sequence, l=30; arc, at=10; m2: marker, at=20; endsequence;
row: line=(q, d, q, -mp);
"""
START = {"betx": 2, "bety": 3}


def comparable(value):
    """Nested lists and dictionaries of plain values, with the type of each number."""
    if getattr(value, "expr", None) == ["- 1"]:  # cpymad shows one default as a formula
        value.expr, value.var_type = [None], 1
    if hasattr(value, "inform"):
        fields = (
            value.name,
            value.value,
            value.expr,
            value.dtype,
            bool(value.inform),
            value.var_type,
        )
        return comparable(fields)
    if isinstance(value, Mapping):
        return {key: comparable(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return comparable(value.tolist())
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [comparable(each) for each in value]
    return value


def assert_same(ours, theirs, where="result"):
    assert type(ours) is type(theirs), f"{where}: {ours!r} and {theirs!r}"
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys(), where
        for key in ours:
            assert_same(ours[key], theirs[key], f"{where}[{key!r}]")
    elif isinstance(ours, list):
        assert len(ours) == len(theirs), where
        for index, pair in enumerate(zip(ours, theirs, strict=True)):
            assert_same(*pair, f"{where}[{index}]")
    elif isinstance(ours, float):
        assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-11), f"{where}: {ours} and {theirs}"
    else:
        assert ours == theirs, f"{where}: {ours!r} and {theirs!r}"


def raised(function, *args, **kwargs):
    """The name of the built-in or cpymad class of the exception."""
    with pytest.raises(Exception) as caught:
        function(*args, **kwargs)
    return next(each.__name__ for each in caught.type.__mro__ if "Madx" not in each.__name__)


SCRIPTS = []


def script(function):
    SCRIPTS.append(function)
    return function


@script
def variables(m, lib):
    yield dict(m.globals), dict(m.globals.defs), dict(m.globals.cmdpar), repr(m.globals)
    m.globals.a = 1
    m.globals.a = 1
    m.globals["B"] = "a*2"
    m.globals.b = "a*2"
    m.globals.update(c=np.float64(0.1), a=4)
    m.globals["q->l"] = 0.5
    yield (
        m.globals.B,
        m.globals.defs.b,
        m.globals.cmdpar.b(),
        m.globals.get("no", 7),
        "PI" in m.globals,
    )
    m.globals.b = 8
    yield m.eval("b*q->l"), m.eval(3), m.eval([1, "a+1"]), m.eval("unset"), "unset" in m.globals
    yield sorted(m.expr_vars("twice*pi + sin(a) + q->k1 + never + fixed + KQ")), m.expr_vars(3)
    yield raised(getattr, m.globals, "no"), raised(m.globals.__getitem__, "no")
    yield (
        raised(delattr, m.globals, "a"),
        raised(getattr, m, "no"),
        raised(getattr, m.command, "no"),
    )


@script
def base_types(m, lib):
    yield {
        name: dict(m.base_types[name].cmdpar) and dict(m.base_types[name]) for name in m.base_types
    }
    yield {
        name: {k: p.dtype for k, p in each.cmdpar.items()} for name, each in m.base_types.items()
    }
    yield dict(m.command.quadrupole), m.base_types.sbend.parent.name, m.command.twiss.betx


@script
def elements(m, lib):
    names = list(m.elements)[len(m.base_types) :]
    yield names, len(m.elements), m.elements.index("Q"), m.elements[-1].name
    for each in (m.elements[name] for name in names if "$" not in name):
        yield dict(each.cmdpar), each.defs.l, each.defs.get("knl"), each.length, each.index
        yield each.parent.name, each.base_type.name
    yield repr(m.elements.q), repr(m.elements.q2), repr(m.elements.mp), m.elements.q2.from_
    yield m.elements.q == m.elements.Q, m.elements.q == m.elements.q1, m.elements.mp.knl[2:] == [3]
    yield raised(getattr, m.elements.q, "no"), raised(setattr, m.elements.q, "no", 1)
    yield raised(m.elements.__getitem__, "no"), raised(m.elements.index, "no")
    yield raised(delattr, m.base_types.drift, "l")


@script
def changing_elements(m, lib):
    before = m.elements.rolled
    before.k1, before.tilt, before["L"], before.thick = 3, "kq/2", 2, True
    before.apertype, before.comments = "circle", "A b"
    m.elements.mp.knl[4] = "kq"
    m.elements.mp.ksl = [1, 2, 3]
    m.input("q1->tilt = 0.2; child: q1;")
    yield before.k1, [dict(m.elements[name].cmdpar) for name in ("rolled", "mp", "q1", "child")]
    del m.elements.rolled.k1
    yield m.elements.rolled.k1, m.elements.q(k1=2), m.elements.q1.k1
    made = m.elements.q.clone("qq", k1="kq", l=2), m.command.quadrupole.clone("q3", l=1)
    yield [repr(each) for each in made], m.command.beta0.clone("b0", betx=1), m.eval("b0->betx")
    m.command.sequence.clone("built", l=4, refer="entry")
    m.elements.q.clone("first", at=1)
    m.elements.dip(at="1 + 1")
    m.command.endsequence()
    yield m.sequence.built.element_names(), m.sequence.built.element_positions()


def described(members):
    details = (
        "name node_name occ_cnt index base_name length position at l align_errors field_errors"
    )
    return [[getattr(each, name) for name in details.split()] for each in members]


@script
def sequences(m, lib):
    arc = m.sequence.ARC
    yield list(m.sequence), m.sequence().name, repr(arc), arc == "arc", arc.length, arc.is_expanded
    yield (
        len(arc.expanded_elements),
        raised(getattr, arc, "beam"),
        raised(getattr, arc, "twiss_table"),
    )
    yield described(m.sequence.packed.elements), m.sequence.outer.elements[1] == arc
    arc.expand()
    m.beam()
    for name in ("packed", "outer", "row"):
        m.use(name)
    for each in m.sequence.values():
        yield each.element_names(), each.element_positions(), repr(each.expanded_elements)
        yield each.expanded_element_names(), each.expanded_element_positions(), each.length
    members = arc.expanded_elements
    yield described(members), described(m.sequence.row.elements), m.sequence().name
    yield [members.index(name) for name in ("#s", "#e", "Q2", "drift_1[0]")], members.at(1.7)
    yield (
        members["q2"].defs.at,
        members[-1].name,
        m.sequence.packed.elements["q[2]"].at,
        "x" in members,
    )
    yield raised(members.__getitem__, 99), raised(members.__getitem__, "no"), raised(members.at, -1)
    m.input("packed: sequence, l=9; q, at=1; dip, at=4; q, at=7; endsequence;")
    yield m.sequence.packed.is_expanded, len(m.sequence.packed.expanded_elements)


@script
def slices(m, lib):
    m.input("beam; s: sequence, l=9; a: q, at=1; b: dip, at=4; c: q, at=7; hk, at=8; endsequence;")
    m.use("s")
    m.select(flag="makethin", range="a/b", slice=2)
    m.makethin(sequence="s", makedipedge=True)
    m.use("s")
    members = m.sequence.s.expanded_elements
    yield described(members)
    for each in members:
        yield [each.name, *(each.get(name) for name in ("lrad", "angle", "h", "kick"))]
        yield np.trim_zeros(list(each.get("knl", ())), "b")
    m.globals.kq = 0.5
    yield m.eval(m.elements["a..1"].defs.knl[1]), m.elements.c.knl[1], m.elements.c.base_type.name


@script
def errors(m, lib):
    m.beam()
    m.use("packed")
    m.select(flag="error", range="q[2]")
    m.ealign(dx=1e-3, mrex="2*kq")
    m.efcomp(dkn=[0, 1e-3], dks=[1e-5])
    packed = m.sequence.packed
    yield described(packed.expanded_elements), described(packed.elements), m.twiss(**START).x


@script
def correction_and_aperture(m, lib):
    m.input("""qd: q, k1=-0.3; q, apertype=circle, aperture={0.05}; c: hkicker; bpm: monitor;
        cell: line=(q, c, d, qd, d, bpm); ring: line=(9*cell); beam, ex=1e-7, ey=1e-7; use, sequence=ring;""")
    m.select(flag="error", class_="q")
    m.ealign(dx=1e-4)
    m.etable(table="kept")
    m.twiss()
    m.correct(plane="x", mode="svd")
    yield [(each.chkick, each.enable) for each in m.sequence.ring.expanded_elements]
    m.twiss()
    m.aperture(interval=1)
    yield [m.table[name].name for name in ("kept", "corr", "mon", "aperture")], m.table.aperture.n1


@script
def tracking(m, lib):
    m.input(
        "mp, apertype=circle, aperture={0.02}; thin: line=(mp, d, mp, d); beam; use, sequence=thin;"
    )
    for onetable, name in ((True, "trackone"), (False, "track.obs0002.p0001")):
        m.track(onepass=True, onetable=onetable, recloss=True, aperture=True)
        m.start(x=1e-3)
        m.start(x=0.03)
        m.observe(place="mp[2]")
        m.run(turns=2)
        m.endtrack()
        yield (
            m.table[name].copy(["turn", "x"]),
            list(m.table[name].dframe().index),
            "name" in m.table[name],
        )
        yield m.table.tracksumm.row_names(), m.table.trackloss.element


@script
def emittances(m, lib):
    m.input("""qd: q, k1=-0.3; dip, angle=twopi/24; rf: rfcavity, volt=2, lag=0.45, harmon=100;
        cell: line=(q, dip, qd, dip); ring: line=(12*cell, rf);""")
    m.beam(particle="electron", energy=1, radiate=True)
    m.use("ring")
    m.emit()
    yield np.round(m.beam.pdamp, 5), round(m.beam.ex * 1e9, 3), round(m.beam.u0, 9)


@script
def beams_and_options(m, lib):
    yield dict(m.beam), list(m.beams)
    m.beam(particle="electron", energy=2)
    m.command.beam(sequence="arc", particle="proton", pc="10*kq")
    m.use("arc")
    m.use("packed")
    m.sequence.arc.beam.ex = 2e-6
    m.beam.ey = 3e-6
    m.sequence.packed.beam.sigt = 0.1
    m.sequence.arc.beam = {"bunched": False}
    yield {name: dict(each) for name, each in m.beams.items()}, dict(m.sequence.packed.beam)
    m.options.rbarc = False
    m.option(info=True, warn=False)
    yield [m.options[name] for name in ("rbarc", "info", "warn", "echo", "synrad")], m.elements.rb.l
    m.verbose(False)
    yield m.options.info


@script
def tables(m, lib):
    m.beam()
    m.use("arc")
    t = m.twiss(rmatrix=True, range=("q1", "#e"), **START)
    yield list(t), t.copy(["name", "keyword", "parent", "S", "betx", "x", "k1l"])
    yield {name: value for name, value in t.summary.items() if name != "dqmin_phase"}  # of a ring
    yield t.row_names(), t.range, t.row(2, ["s", "name"]), t[-1].bety, t.column("s", [1, 3])
    yield (
        t.sigmat(1, 4),
        t.getmat("re", [1, 2], 6, 6),
        t.dframe(["s"]).to_dict(),
        repr(t.selection(["s"])),
    )
    yield (
        list(t.dframe(["s"], index="name").index),
        list(m.table.summ),
        m.table.summ.q1,
        sorted(m.table),
    )
    yield raised(getattr, t, "no"), raised(t.__getitem__, "no"), raised(t.row, 99)
    m.globals.kq = 0.2
    m.twiss(range=("q1", "#e"), **START)
    yield t.betx, t.alfx, t.reload("betx"), m.sequence.arc.twiss_table.betx
    m.select(flag="twiss", class_="quadrupole", column=["name", "s", "twice"])
    t = m.twiss(file="Out.tfs", **START)
    yield t.selected_columns(), t.selected_rows(), t.selection().copy(), t.selection("all").s
    yield t.selection(rows=[0, 2]).dframe().to_dict()
    m.readtable(file="Out.tfs", table="read")
    m.create(table="own", column=["kq", "pos"])
    m.fill(table="own")
    yield (
        m.table.read.copy(),
        m.table.read.summary.q1,
        m.table.own.row(0),
        m.table.own.selected_rows(),
    )
    yield raised(getattr, m.table.own, "summary"), raised(m.table.own.row_names)
    yield dict(m.survey(x0=1)), m.table.survey.row_names()
    m.select(flag="interpolate", range="q2", at=[0.5, 1])
    yield m.twiss(table="fine", **START).copy(["name", "s"]), m.sequence.arc.twiss_table_name


@script
def sector_maps(m, lib):
    m.beam()
    m.use("arc")
    yield m.sectormap(["q2", "r1"], **START), m.sectortable2(), m.table.sectortable.row_names()
    yield m.table.sectortable.kvec(1), m.table.sectortable.rmat(0, 4), m.table.sectortable.name


@script
def failing_twiss(m, lib):
    yield raised(m.twiss)
    m.beam()
    m.use("packed")
    yield raised(m.twiss), m.input("twiss"), m.input("a = 1"), m.twiss(**START).betx


@script
def matching(m, lib):
    m.beam()
    m.use("arc")
    found = m.match(
        sequence="arc",
        constraints=[{"range": "m", "betx": 30, "bety": lib.types.Constraint(min=1, max=300)}],
        vary=["q1->k1"],
        weight={"betx": 2},
        limits={"q1->k1": {"lower": -0.2, "upper": 0.2}},
        method=("jacobian", {"tolerance": 1e-24}),
        knobfile="knobs.txt",
        **START,
    )
    yield found, m.twiss(**START).betx
    m.use("packed")
    m.command.match(sequence=["arc", "packed"], betx=[2, 3], bety=[3, 4], range=["q1/m", "#s/dip"])
    m.vary(name="kq", step=1e-6)
    m.constraint(sequence="packed", range="dip", betx=5)
    m.jacobian(tolerance=1e-24)
    m.endmatch()
    yield m.globals.kq


@script
def ptc(m, lib):
    m.input(PTC_RING)
    m.ptc_create_universe()
    m.ptc_create_layout(model=2, method=4, nst=2, exact=True)
    m.ptc_twiss(icase=5, no=2, closed_orbit=True)
    optics = m.table.ptc_twiss
    yield optics.beta11, optics.disp1, list(optics.name), m.table.ptc_twiss_summary.dq1
    yield optics.row(3).beta22, optics.summary.q1, list(optics.dframe(["s"]).index)
    m.select_ptc_normal(anhx=["1", "0", "0"])
    m.select_ptc_normal(dq2="1")
    m.ptc_normal(normal=True, icase=5, no=3)
    yield m.table.normal_results.value, m.table.normal_results.order1
    m.ptc_start(x=1e-3, py=1e-4)
    m.ptc_track(turns=3, onetable=True, maxaper=[1, 1, 1, 1, 1, 1])
    yield m.table.trackone.x, m.table.tracksumm.py
    m.ptc_end()


@script
def input_and_folders(m, lib):
    with m.batch():
        m("a = 1")
        with m.batch():
            m.globals.b = "2*a"
        yield "a" in m.globals
    (lib.folder / "Sub").mkdir()
    (lib.folder / "Sub" / "inner.madx").write_text('a = a + 1; call, file="next.madx";')
    (lib.folder / "Sub" / "next.madx").write_text("a = 10*a;")
    with m.chdir("Sub"):
        m.call("inner.madx")
    m.call("Sub/inner.madx", chdir=True)
    m.command.printf(text="%g", value=[1, "a"])
    m.command.set(format=["10d", "22.14e"])
    yield m.globals.b, m.version.release, m.version.info


@pytest.mark.parametrize("steps", SCRIPTS, ids=lambda each: each.__name__)
def test_a_script_gives_the_same_values_and_statements(tmp_path, steps):
    results = []
    for package in (madmatch.cpymad, cpymad):
        folder, history = tmp_path / package.__name__, []
        folder.mkdir()
        lib = SimpleNamespace(types=package.types, folder=folder)
        with package.madx.Madx(stdout=False, history=history, cwd=folder) as madx:
            madx.input(LATTICE)
            values = [comparable(each) for each in steps(madx, lib)]
        statements = [each.replace(str(folder), "") for each in history if "sectorfile" not in each]
        results.append([values, statements])
    assert_same(*results)


def test_every_attribute_is_written_as_cpymad_writes_it(pair):
    samples = {0: True, 10: [True], 11: [1, 2], 12: ["aa", 1], 13: ["aa", "b.B"]}
    ours, compared, different = Madx(), 0, []
    supported = COMMANDS.supported()
    for command in (each for each in supported if each.in_madx and not each.takes_bare_items):
        name = command.names[0]
        for key, parameter in pair.madx.command[name].cmdpar.items():
            given = {key: samples.get(parameter.dtype, "aa")}
            if key in command.ignored | command.unsupported or key.endswith("file"):
                assert util.format_command(ours.command[name], **given).startswith(f"{name}, {key}")
                continue
            theirs = cpymad.util.format_command(pair.madx.command[name], **given)
            compared += 1
            different += [theirs] * (util.format_command(ours.command[name], **given) != theirs)
    assert compared > 500 and different == []


@pytest.mark.parametrize("name", ["madx", "types", "util"])
def test_each_public_name_can_be_imported(name):
    ours, theirs = (getattr(package, name) for package in (madmatch.cpymad, cpymad))
    assert [each for each in theirs.__all__ if not hasattr(ours, each)] == []


def outcome(function, *args, **kwargs):
    try:
        return comparable(function(*args, **kwargs))
    except ValueError:
        return ValueError


EXPRESSIONS = """a|a*b| -a |a+-b|--a|(a)(b)|f()|f(a,b)|f(a,)|f(,a)|1.|.1|.|1e|1e-3|1d3|a^b|a**b|a->b|a -> b
    |1a|a b||()|a;|a[1]|a=b|a.b|_a|a$b|1 2|(1|1)|f (a)|a,b|(a,b)|#s|a*|*a|f(g(1),(2))""".split("|")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("check_expression", EXPRESSIONS),
        ("expr_symbols", ["a*Sin(B->k1) + c.d - 2"]),
        ("is_identifier", ["a", "_a1", "a.b", "1a", "", "a b"]),
        ("mad_quote", ["a", 'a"b', "a'b", "a\"'", "a\\b"]),
        ("name_from_internal", ["a", "a:1", "A:2", "a$end:1", "a:0", "a[2]"]),
        ("name_to_internal", ["A", "a[3]", "a:2", "#s"]),
        ("normalize_range_name", ["A$start", "a$end/B", ("a$start", "b"), "d[2]"]),
        ("remove_count_suffix_from_name", [np.array(["a:2", "b"])]),
    ],
)
def test_the_helpers(name, arguments):
    ours, theirs = (getattr(module, name) for module in (util, cpymad.util))
    assert {str(a): outcome(ours, a) for a in arguments} == {
        str(a): outcome(theirs, a) for a in arguments
    }


def test_a_statement_is_written_without_knowing_its_command():
    def written(package):
        types = package.types
        return package.util.format_command(
            "go", "far", sequence="Lhc", a=1, b=True, c=None, d="", e=[1, "x"], file="A", class_="q",
            range=("a$start", "b"), f=types.Range("a", "b"), g=types.Constraint(min=1, max=2), h=types.Constraint(3),
        )  # fmt: skip

    assert written(madmatch.cpymad) == written(cpymad)


def test_an_error_is_located_and_leaves_it_usable(tmp_path):
    (tmp_path / "bad.madx").write_text("a = 1;\nw: quadrupole, k11=2;")
    madx = Madx(stdout=False, cwd=tmp_path)
    with pytest.raises(RuntimeError, match=r"bad.madx:2:16: .*did you mean 'k1'") as caught:
        madx.call("bad.madx")
    assert isinstance(caught.value, madmatch.DeckError) and caught.value.line == 2
    madx.input(LATTICE + "x := y; y := x; beam; use, sequence=packed;")
    with pytest.raises(MadxError, match="circular"):
        madx.globals.x  # noqa: B018
    with pytest.raises(MadxError, match="constant"):
        madx.match(vary=["pi"], **START)
    with pytest.raises(TwissFailed, match="stable"):
        madx.twiss()
    found = madx.match(vary=["kq"], constraints=[{"range": "#e", "betx": 9}], **START)
    assert madx and madx.globals.a == 1 and madx.deck.matches[-1].variables == found
    with pytest.raises(ValueError, match="no beta0 block 'none'"):
        madx.twiss(beta0="none")  # and not the table of the match
    with pytest.raises(ValueError, match="missing after"):
        madx.eval("1 +")
    with pytest.raises(KeyError):
        madx.globals["a = 2; b"] = 3
    madx.quit()
    with pytest.raises(RuntimeError, match="has quit"):
        madx.input("a = 2;")
    assert not madx and madx.deck["a"] == 1


def test_python_values_that_cpymad_refuses_mean_the_evident_thing(tmp_path):
    madx = Madx(stdout=False)
    madx.input(LATTICE + "beam; use, sequence=arc;")
    madx.elements.mp.knl = np.array([0, 0.5])
    madx.globals.update(on=True, big=np.inf)
    table = madx.twiss(deltap=1e-3, file=tmp_path / "A.tfs", **START)
    assert (madx.globals.on, madx.globals.big, madx.elements.mp.knl[1]) == (1, np.inf, 0.5)
    assert table.summary.deltap == 1e-3 and (tmp_path / "A.tfs").exists()
    assert table.dframe(["s"], rows=[2, 4]).to_dict() == {"s": {"q1": 1.5, "q2": 3}}


def test_output_goes_where_it_is_sent(tmp_path, capfd):
    chunks, text, data, both = [], io.StringIO(), io.BytesIO(), io.StringIO()
    with (tmp_path / "out").open("w") as file:
        targets = [chunks.append, text, data, file, file.fileno(), False, subprocess.DEVNULL]
        sessions = [Madx(stdout=each) for each in targets]
    for madx in sessions:  # after the file is closed, which cpymad's process would not notice
        madx.input('print, text="one"; system, "echo two";')
        madx.quit()
    assert b"".join(chunks) == data.getvalue() == text.getvalue().encode() == b"one\ntwo\n"
    assert (tmp_path / "out").read_text() == "one\ntwo\n" * 2
    Madx(stdout=both, stderr=subprocess.STDOUT).input("nonsense")
    Madx(stderr=False).input("nonsense")
    assert "warning" in both.getvalue() and capfd.readouterr() == ("", "")
    Madx(stdout=False).input("nonsense")
    assert "<input 1>:1:1: warning" in capfd.readouterr().err


def test_a_summary_pickles_and_a_dropped_madx_is_freed():
    madx = Madx(stdout=False)
    madx.input(LATTICE + "beam; use, sequence=arc;")
    table = madx.twiss(**START)
    assert pickle.loads(pickle.dumps(table.summary)).length == 10
    assert madx.sequence.arc.expanded_elements[2].name == madx.sequence.arc.elements[1].name
    machine = weakref.ref(madx.deck._run.state.machine)
    del madx, table
    gc.collect()
    assert machine() is None


def test_the_command_log_replays(tmp_path):
    lines = []
    with Madx(command_log=tmp_path / "log.madx") as first, Madx(command_log=lines.append) as second:
        for madx in (first, second):
            madx.globals.a = 0.1 + 0.2
            madx.command.quadrupole.clone("q", k1="2*a")
    assert (tmp_path / "log.madx").read_text().splitlines() == lines
    again = Madx()
    again.call(tmp_path / "log.madx")
    assert again.elements.q.k1 == 2 * (0.1 + 0.2)


def test_it_shares_a_deck_and_needs_no_cpymad():
    deck = madmatch.Interpreter()
    madx = Madx(deck=deck)
    deck["a"] = 2
    madx.globals.b = "3*a"
    assert deck["b"] == 6 and "a" not in Madx().globals
    code = (
        "import sys, madmatch.cpymad; sys.exit(len({'cpymad', 'scipy', 'pandas'} & {*sys.modules}))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=madmatch.__path__[0] + "/..")
