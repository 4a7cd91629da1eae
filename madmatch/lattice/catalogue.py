"""MAD-X's element types: their attributes, and which of them madmatch models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from madmatch.physics import elements as models
from madmatch.physics.elements import ElementModel
from madmatch.physics.elements.matrix import TERMS
from madmatch.physics.optics.alignment import OFFSETS

ARRAYS = frozenset(
    "knl ksl pnl psl aperture aper_offset aper_tol aper_vx aper_vy npeak ntune nlag add_angle "
    "patch_ang patch_trans current l_int l_phy ilnorm xma yma f3vector attr".split()
)
TEXTS = frozenset("type apertype comments from lfile tfile f3string rbend_length".split())
FLAGS = frozenset(
    "thick kill_ent_fringe kill_exi_fringe true_rbend time_var no_cavity_totalpath entrance "
    "slice_straight spacecharge bb_sc long_coup_off misexit".split()
)

_COMMON = (
    "at from l kmax kmin calib polarity type apertype aperture aper_offset aper_tol aper_vx "
    "aper_vy aper_tilt slot_id assembly_id mech_sep v_pos magnet model method exact nst fringe "
    "kill_ent_fringe kill_exi_fringe comments tilt lrad slice"
)
_MAGNET = "knl ksl ktap thick e1 e2 f1 f2 h1 h2 fint fintx hgap frngmax"
_BEND = f"{_MAGNET} angle k0 k0s k1 k1s k2 k2s k3 k3s fcsr slice_straight"
_KICKER = "chflag cvflag sinkick sinpeak sintune sinphase frngmax"
_RF = (
    "volt lag freq harmon betrf pg shunt tfill eloss volterr lagerr nbin binmax lfile tfile "
    "n_bessel no_cavity_totalpath ramp1 ramp2 ramp3 ramp4 frngmax"
)
_MULTIPOLE = "knl ksl noise noisemax npeak ntune nlag"
_WIRE = "xma yma l_int l_phy closed_orbit"
_BEAM_BEAM = (
    "bbshape sigx sigy xma yma width angle copx copy alfxs alfys dxs dys dpxs dpys sigts siges cot "
    "copt npart spacecharge cox coy bbdir bb_sc long_coup_off"
)


class ElementType(NamedTuple):
    """With no `model`, it acts as a drift. To set one of `unmodelled` is an error in a twiss."""

    name: str
    attributes: frozenset[str]
    model: ElementModel | None
    unmodelled: tuple[str, ...]
    defaults: Mapping[str, float]
    thin: bool  # MAD-X gives it no length, whatever `l` says


def _type(
    name: str,
    attributes: str = "",
    model: ElementModel | None = None,
    unmodelled: str = "",
    thin: bool = False,
    **defaults: float,
) -> ElementType:
    lacking = tuple(unmodelled.split())
    known = frozenset((*_COMMON.split(), *attributes.split(), *OFFSETS, *lacking))
    if "fintx" in known:
        defaults["fintx"] = -1.0
    return ElementType(name, known, model, lacking, defaults, thin)


_TYPES = (
    _type("drift", "rbend_length"),
    _type("marker", thin=True),
    _type("sbend", _BEND, models.BEND),
    _type("rbend", f"{_BEND} true_rbend add_angle", models.BEND),
    _type("dipedge", "e1 h he hgap fint entrance", models.DIPEDGE),
    _type("quadrupole", f"{_MAGNET} k0 k1 k1s", models.QUADRUPOLE),
    _type("sextupole", f"{_MAGNET} k2 k2s", models.SEXTUPOLE),
    _type("octupole", f"{_MAGNET} k3 k3s", models.OCTUPOLE),
    _type(
        "multipole", f"{_MULTIPOLE} angle ktap frngmax time_var ksi", models.MULTIPOLE, thin=True
    ),
    _type("solenoid", f"{_MAGNET} ks ksi rot_start xtilt", models.SOLENOID),
    _type("hkicker", f"{_KICKER} kick hkick chkick", models.KICKER),
    _type("vkicker", f"{_KICKER} kick vkick cvkick", models.KICKER),
    _type("kicker", f"{_KICKER} hkick vkick chkick cvkick", models.KICKER),
    _type("tkicker", f"{_KICKER} hkick vkick chkick cvkick", models.KICKER),
    _type("elseparator", "ex ey ex_l ey_l", models.SEPARATOR),
    _type("rfcavity", f"{_RF} modulationq time_var lagtap", models.CAVITY, "fringe"),
    _type("crabcavity", f"{_RF} lagf rv1 rv2 rv3 rv4 rph1 rph2", models.CRAB_CAVITY),
    _type("rfmultipole", f"{_RF} {_MULTIPOLE} pnl psl", models.RF_MULTIPOLE),
    _type(
        "matrix",
        " ".join((*TERMS, "time_var")),
        models.MATRIX,
        "",
        False,
        **{f"rm{i}{i}": 1.0 for i in range(1, 7)},
    ),
    _type("srotation", "angle", models.SROTATION),
    _type("xrotation", "angle", models.XROTATION),
    _type("yrotation", "angle", models.YROTATION),
    _type("translation", "dx dy ds", models.TRANSLATION),
    *map(
        _type,
        "monitor hmonitor vmonitor instrument placeholder slmonitor blmonitor imonitor".split(),
    ),
    _type("collimator", f"{_WIRE} xsize ysize", unmodelled="current"),
    _type("rcollimator", "xsize ysize"),
    _type("ecollimator", "xsize ysize"),
    _type("changerefp0", "p0"),
    # MAD-X's twiss takes no notice of their settings.
    _type("sixmarker", "f3string f3vector eltype attr", models.SKIPPED),
    _type("changeref", "patch_ang patch_trans misexit", models.SKIPPED),
    _type("thinwire", f"{_WIRE} ilnorm", models.SKIPPED),
    _type("twcavity", f"{_RF} psi delta_lag", models.IDLE_RF),
    _type("hacdipole", _RF, models.AC_DIPOLE),
    _type("vacdipole", _RF, models.AC_DIPOLE),
    # These are modelled only while they are off.
    _type("nllens", "cnll", models.SKIPPED, "knll"),
    _type("beambeam", _BEAM_BEAM, models.SKIPPED, "charge", charge=1.0),
    _type("wire", _WIRE, unmodelled="current"),
)
ELEMENT_TYPES = {element_type.name: element_type for element_type in _TYPES}
