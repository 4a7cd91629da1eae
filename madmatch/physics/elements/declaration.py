"""`ElementType`, the declaration of a MAD-X element type, and the attributes that types share.

Any module of this folder declares its types in a tuple named `TYPES`, and the catalogue finds them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from madmatch.physics.elements.model import ElementModel
from madmatch.physics.integrators.nodes import Integration, Node, Settings

OFFSETS = ("dx", "dy", "ds", "dphi", "dtheta", "dpsi")  # m, m, m, rad, rad, rad

_COMMON = (
    "at from l kmax kmin calib polarity type apertype aperture aper_offset aper_tol aper_vx "
    "aper_vy aper_tilt slot_id assembly_id mech_sep v_pos magnet model method exact nst fringe "
    "kill_ent_fringe kill_exi_fringe comments tilt lrad slice"
)
MAGNET = "knl ksl ktap thick e1 e2 f1 f2 h1 h2 fint fintx hgap frngmax"
MAGNET_DEFAULTS = {"fintx": -1.0}
RF = (
    "volt lag freq harmon betrf pg shunt tfill eloss volterr lagerr nbin binmax lfile tfile "
    "n_bessel no_cavity_totalpath ramp1 ramp2 ramp3 ramp4 frngmax"
)
MULTIPOLE_TERMS = "knl ksl noise noisemax npeak ntune nlag"

# Of the attributes above, these are not single numbers.
SHARED_ARRAYS = "knl ksl aperture aper_offset aper_tol aper_vx aper_vy npeak ntune nlag"
SHARED_TEXTS = "type apertype comments from lfile tfile"
SHARED_FLAGS = "thick kill_ent_fringe kill_exi_fringe no_cavity_totalpath"


def attribute_names(own: str = "") -> frozenset[str]:
    """Return the attributes that every element has, and those in `own`, separated by spaces."""
    return frozenset((*_COMMON.split(), *own.split(), *OFFSETS))


class SurveyStep(NamedTuple):
    """The attributes by which an element moves the reference frame. With none, it goes straight."""

    angle: str = ""  # bends the orbit
    normal: str = ""  # an array whose first entry bends the orbit if `angle` is zero
    skew: str = ""  # an array whose first entry only shows in the angle column
    shift: tuple[str, str, str] = ("", "", "")  # along x, y and s, in place of its length
    turn: tuple[str, str, str] = ("", "", "")  # about x, y and s


class Slicing(NamedTuple):
    """How `makethin` treats an element. By default it becomes one thin element of the same type."""

    never: bool = False  # it stays as it is, even with a length
    divisible: bool = False  # `select` can ask for several slices
    magnet: bool = False  # its slices are spaced by the chosen style, and lose their labels
    to_multipole: bool = False  # its thin slices are multipoles
    may_stay_thick: bool = False
    thick_type: str = ""  # the type of its thick slices if it has an angle; by default its own
    sets_lrad: bool = False  # each slice has its share of the length as `lrad`
    # A slice gets all of any strength that is not named below, as in MAD-X.
    divided: tuple[str, ...] = ()  # shared out among the slices
    divided_arrays: tuple[str, ...] = ()
    integrated: tuple[tuple[str, str], ...] = ()  # the first is a share of the second × length
    zeroed: tuple[str, ...] = ()
    split_off: tuple[str, ...] = ()  # copied to a `wire` that follows each slice
    frozen: tuple[str, ...] = ()  # a thick slice keeps their values, but not their formulas


@dataclass(frozen=True, eq=False)
class ElementType:
    """An element type of MAD-X. Without a `model`, it acts as a drift.

    Each parameter of the model is the attribute of the same name, unless a field says otherwise.
    """

    name: str
    attributes: frozenset[str]
    model: ElementModel | None = None
    defaults: Mapping[str, float] = field(default_factory=dict)
    # Its own attributes that are not single numbers, separated by spaces.
    arrays: str = ""
    texts: str = ""
    flags: str = ""
    numbers: tuple[str, ...] = ()  # single numbers here, though arrays in another type
    drift_without: str = ""  # unless this array is given, its model is not needed
    supported: bool = True  # otherwise its presence is an error in a twiss

    thin: bool = False  # MAD-X gives it no length, whatever `l` says
    rectangular: bool = False  # its faces are parallel, and with `rbarc` its `l` is the chord
    is_drift: bool = False  # empty space, which has no aperture and which slicing drops
    misalignable: bool = True  # otherwise its dx, dy and ds mean something else

    ignores_field_errors: bool = False  # `efcomp` gives it errors, as in MAD-X, which do not act
    main_strength: str = ""  # the attribute, or the array, to which relative field errors refer
    track_skips: Literal["never", "while off", "always"] = "never"  # as in MAD-X, length and all
    reads: str = ""  # the planes, x and y, in which it is a monitor for `correct`
    steers: str = ""  # and those in which it is a corrector

    renamed: Mapping[str, str] = field(default_factory=dict)  # parameter: attribute
    constants: Mapping[str, float] = field(default_factory=dict)  # parameter: value
    overridden: Mapping[str, str] = field(default_factory=dict)  # parameter: attribute, if set
    added: Mapping[str, str] = field(default_factory=dict)  # parameter: attribute added to it

    # Its steps in the ptc commands. Without them it is a drift there, and an error if it is on.
    nodes: Callable[[Settings, Integration], list[Node]] | None = None
    # Tells whether it gives `icase=6` its third degree of freedom.
    is_rf_on: Callable[[Settings], bool] | None = None
    ptc_ignores: str = ""  # attributes that act in `twiss`, and not there
    survey: SurveyStep = field(default_factory=SurveyStep)
    slicing: Slicing = field(default_factory=Slicing)
    shown: tuple[str, ...] = ()  # attributes that the twiss table shows for this type alone
    # Twiss columns that show a constant or another attribute, whatever the deck sets them to.
    fixed_columns: Mapping[str, float | str] = field(default_factory=dict)

    @property
    def is_bend(self) -> bool:
        return self.model is not None and self.model.is_bend

    @property
    def takes_field_errors(self) -> bool:
        """Otherwise `efcomp` passes it over, and draws no random numbers for it."""
        return self.ignores_field_errors or bool(self.model and self.model.add_errors)
