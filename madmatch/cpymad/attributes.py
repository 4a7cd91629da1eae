"""The attributes of each element type as cpymad lists them, with their types and defaults."""

from __future__ import annotations

from functools import cache
from typing import Any

from madmatch.cpymad.commands import parameter_of
from madmatch.cpymad.types import Parameter
from madmatch.lattice.catalogue import ARRAYS, FLAGS, TEXTS
from madmatch.physics.elements.declaration import ElementType

NO_POSITION = 1e20

# The defaults that are not a zero or an empty text, and those of whole numbers.
_DEFAULTS: dict[str, Any] = {
    "at": NO_POSITION,
    "apertype": "circle",
    **dict.fromkeys(("aper_tol", "patch_ang", "patch_trans"), (0.0,) * 3),
    **dict.fromkeys(("aper_vx", "aper_vy"), (-1.0,)),
    "add_angle": (0.0,) * 5,
    **dict.fromkeys(("sigts", "siges"), 1.0),
    "p0": -1.0,
    "frngmax": 2,
    **dict.fromkeys("slice noisemax chflag cvflag bbshape".split(), 1),
    **dict.fromkeys("model method exact nst bbdir closed_orbit".split(), -1),
    **dict.fromkeys("slot_id assembly_id magnet fringe harmon nbin n_bessel sinkick".split(), 0),
    **dict.fromkeys("ramp1 ramp2 ramp3 ramp4 rv1 rv2 rv3 rv4 rph1 rph2 eltype".split(), 0),
}
_MAGNETS = """rbend sbend matrix quadrupole sextupole octupole multipole solenoid hkicker kicker
    vkicker tkicker dipedge rfmultipole"""
_OWN_DEFAULTS: dict[tuple[str, str], Any] = {
    **{(name, "magnet"): 1 for name in _MAGNETS.split()},
    **{(name, "fringe"): 1 for name in ("rbend", "sbend")},
    **{("beambeam", name): 0.0 for name in ("xma", "yma")},
    ("changeref", "misexit"): 0.0,
}

# madmatch accepts these attributes on these types, and MAD-X does not list them there.
_ROTATIONS, _MONITORS = "srotation xrotation yrotation changeref", "slmonitor blmonitor imonitor"
_UNLISTED = {
    "aperture apertype aper_tol aper_offset aper_vx aper_vy": "drift matrix translation",
    "lrad": f"""drift rbend sbend matrix quadrupole sextupole octupole rfcavity twcavity crabcavity
        beambeam marker thinwire dipedge translation hacdipole vacdipole
        {_ROTATIONS} {_MONITORS}""",
    "slice": f"""matrix multipole rfcavity hmonitor monitor vmonitor instrument marker thinwire
        translation placeholder nllens sixmarker {_ROTATIONS} {_MONITORS}""",
    "tilt": f"""matrix solenoid rfcavity twcavity beambeam marker thinwire wire translation
        hacdipole vacdipole {_ROTATIONS} {_MONITORS}""",
    "thick": "sextupole octupole",
    "e1 e2 h1 h2 ktap": "solenoid",
    "frngmax": "rfcavity twcavity crabcavity rfmultipole",
    "cvflag": "hkicker",
    "chflag": "vkicker",
    "sinkick sinpeak sintune sinphase": "tkicker",
    "aper_tilt": "beambeam translation",
    "ramp1 ramp2 ramp3 ramp4": "twcavity crabcavity rfmultipole",
    "no_cavity_totalpath": "twcavity hacdipole vacdipole",
    "n_bessel": "twcavity rfmultipole",
    "lagerr volterr binmax nbin eloss tfill shunt": "hacdipole vacdipole rfmultipole",
    "pg betrf lfile tfile": "rfmultipole",
    "l_int l_phy closed_orbit": "thinwire",
    "xsize ysize": "collimator",
    "slot_id assembly_id polarity magnet mech_sep v_pos model method nst type from": "translation",
    "fringe kill_ent_fringe kill_exi_fringe dphi dtheta dpsi": "translation changerefp0 sixmarker",
    "dx dy ds": "changerefp0 sixmarker",
}
_LISTED_FIRST = "at l kmax kmin calib polarity angle tilt k0 k1 k1s k2 k2s k3 k3s knl ksl".split()


@cache
def default_parameter(element_type: ElementType, name: str) -> Parameter:
    zero: Any = (0.0,) if name in ARRAYS else "" if name in TEXTS else 0.0
    value = False if name in FLAGS else _DEFAULTS.get(name, zero)
    value = _OWN_DEFAULTS.get((element_type.name, name), value)
    if name in element_type.defaults:
        value = type(value)(element_type.defaults[name])
    return parameter_of(name, list(value) if isinstance(value, tuple) else value)


@cache
def default_parameters(element_type: ElementType) -> dict[str, Parameter]:
    unlisted = {
        name
        for names, owners in _UNLISTED.items()
        if element_type.name in owners.split()
        for name in names.split()
    }
    names = element_type.attributes - unlisted
    ordered = [*(name for name in _LISTED_FIRST if name in names), *sorted(names)]
    return {name: default_parameter(element_type, name) for name in ordered}
