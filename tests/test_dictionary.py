"""Each attribute in MAD-X's dictionary gives MAD-X's numbers, or else madmatch says it does not."""

import re

import numpy as np
import pytest
from conftest import Run
from cpymad import types
from cpymad.madx import Madx

from madmatch.errors import DeckError
from madmatch.lattice.catalogue import ELEMENT_TYPES

# What each type needs for its other attributes to act.
POWERED = {
    **dict.fromkeys(("sbend", "rbend"), "angle=0.05, e1=0.02, fint=0.4, hgap=0.02"),
    **dict.fromkeys(("kicker", "tkicker"), "hkick=1e-4"),
    **dict.fromkeys(("hkicker", "vkicker"), "kick=1e-4"),
    **dict.fromkeys(("srotation", "xrotation", "yrotation"), "angle=0.01"),
    **dict.fromkeys(("rfcavity", "crabcavity", "twcavity"), "volt=0.1, freq=100, lag=0.1"),
    "quadrupole": "k1=0.2",
    "sextupole": "k2=2",
    "octupole": "k3=50",
    "multipole": "knl={0.01, 0.1, 1}, lrad=0.5",
    "rfmultipole": "knl={0, 0.1}, freq=100",
    "solenoid": "ks=0.2",
    "dipedge": "h=0.1, e1=0.1, fint=0.4, hgap=0.02",
    "elseparator": "ex=0.5",
    "nllens": "knll=1e-3, cnll=0.1",
    "beambeam": "npart=1e12, sigx=2e-3, sigy=1e-3",
    **dict.fromkeys(
        ("wire", "collimator"),
        "current={90, -40, 20}, xma={0.02, 0.03, -0.02}, yma={0.01, 0, 0}, l_int={1, 2, 1}, "
        "l_phy={2, 1, 1}",
    ),
}
THIN = {"marker", "multipole", "dipedge", "beambeam", "nllens", "rfmultipole", "translation"}
THIN |= {"srotation", "xrotation", "yrotation", "crabcavity"}
START = "betx=5, bety=7, alfx=0.3, dx=0.2, x=1e-3, px=2e-4, y=-2e-3, py=1e-4, t=0.01, pt=1e-4"
LATTICE = """beam, particle=proton, energy=2; {elements} way: sequence, l=4; {name}, at=2; endsequence;
use, sequence=way;"""
COLUMNS = "s betx alfx mux bety alfy muy dx dpx dy dpy x px y py t pt r11 r12 r21 r22".split()
COLUMNS += "angle k0l k1l k1sl k2l k3l ksi hkick vkick tilt e1 e2 h1 volt lag freq lrad".split()
# The refusals that remain, each for physics that madmatch lacks.
REFUSED = {
    "twiss": {"line"},
}


def setting(name, parameter):
    """A value that is not the default."""
    if parameter.dtype == types.PARAM_TYPE_LOGICAL:
        return f"{name}={'false' if parameter.value else 'true'}"
    if parameter.dtype == types.PARAM_TYPE_INTEGER:
        return f"{name}={parameter.value + 1}"
    if parameter.dtype == types.PARAM_TYPE_DOUBLE:
        return f"{name}={parameter.value + 0.013}"
    if parameter.dtype in (types.PARAM_TYPE_DOUBLE_ARRAY, types.PARAM_TYPE_INTEGER_ARRAY):
        return f"{name}={{0.011, 0.012, 0.013}}"
    return f"{name}={'ellipse' if name == 'apertype' else 'way'}"


class Oracle:
    """MAD-X, started again whenever a deck has killed it."""

    def __init__(self):
        self.madx = Madx(stdout=False)

    def twiss(self, deck):
        try:
            self.madx.input(f"delete, table=twiss; {deck}")
            table = self.madx.table.twiss
            columns = {name: table[name] for name in COLUMNS}
        except (RuntimeError, KeyError, AttributeError):
            self.madx.quit()
            self.madx = Madx(stdout=False)
            return None
        return columns if np.isfinite(list(columns.values())).all() else None


@pytest.fixture
def oracle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    madx = Oracle()
    yield madx
    madx.madx.quit()


def walk(oracle, decks):
    """The names of the decks that are refused, and of those that differ, with the columns."""
    refused, different, compared = set(), {}, 0
    for name, deck in decks.items():
        theirs = oracle.twiss(deck)
        try:
            ours = Run(deck)
        except DeckError as error:
            assert error.position is not None
            refused.add(name)
            continue
        if theirs is None:
            continue
        compared += 1
        for column, values in theirs.items():
            mine = ours.column(column)
            limit = 1e-8 * np.abs(values).max() + 1e-12
            is_told = column in ("bety", "alfy", "muy") and "bety may be" in ours.warnings
            if mine.shape != values.shape or (np.abs(mine - values).max() > limit and not is_told):
                different.setdefault(name, []).append(column)
    assert compared > 0.8 * len(decks)
    return refused, different


@pytest.mark.parametrize("kind", sorted(ELEMENT_TYPES.keys() - {"changerefp0"}))
def test_each_attribute_of_an_element(oracle, kind):
    base = ", ".join(filter(None, [kind, "l=0.6" * (kind not in THIN), POWERED.get(kind)]))
    decks = {}
    for number, (name, parameter) in enumerate(oracle.madx.base_types[kind].cmdpar.items()):
        if name not in ("at", "from") and not (name == "l" and kind in THIN):
            given = setting(name, parameter)
            # An attribute that is given twice would be another test.
            head = ", ".join(p for p in split(base) if p.partition("=")[0] != name)
            lattice = LATTICE.format(elements=f"e{number}: {head}, {given};", name=f"e{number}")
            decks[name] = f"{lattice} twiss, {START};"
    assert walk(oracle, decks) == (REFUSED.get(kind, set()), {})


def split(attributes):
    return [
        part.replace("|", ", ") for part in re.sub(r", (?=[^{]*})", "|", attributes).split(", ")
    ]


MAGNETS = LATTICE.format(
    elements="""q: quadrupole, l=0.5, k1=0.3; m: multipole, knl={0.02, 0.1}, lrad=0.5;
    b: rbend, l=1, angle=0.1; part: sequence, l=3; q, at=0.5; m, at=1; b, at=2; endsequence;""",
    name="part",
)


def test_each_attribute_of_twiss(oracle):
    parameters = oracle.madx.command.twiss.cmdpar
    given = {name: setting(name, parameter) for name, parameter in parameters.items()}
    given |= {"deltap": "deltap=0.01", "range": "range=q/m", "table": "table=twiss"}
    given |= {"save": "save", "beta0": "beta0=b0"}
    decks = {
        name: f"b0: beta0, betx=1, bety=1, dy=1; {MAGNETS} twiss, beta0=b0; twiss, {START}, {text};"
        for name, text in given.items()
    }
    assert walk(oracle, decks) == (REFUSED["twiss"], {})


def test_each_option(oracle):
    parameters = oracle.madx.command.option.cmdpar
    deck = f"option, {{}}; {MAGNETS} twiss, {START}; option, {{}}={{}};"
    decks = {
        name: deck.replace("{}", setting(name, parameter), 1)
        .replace("{}", name, 1)
        .replace("{}", str(parameter.value).lower(), 1)
        for name, parameter in parameters.items()
        if name not in ("debug", "trace", "tell")
    }
    assert walk(oracle, decks) == (set(), {})
