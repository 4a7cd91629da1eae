"""The element models, one to a file."""

from madmatch.optics.elements.bend import BEND
from madmatch.optics.elements.cavity import CAVITY
from madmatch.optics.elements.crab_cavity import CRAB_CAVITY
from madmatch.optics.elements.edge import DIPEDGE
from madmatch.optics.elements.idle import AC_DIPOLE, IDLE_RF, SKIPPED
from madmatch.optics.elements.kicker import KICKER
from madmatch.optics.elements.kind import Kind
from madmatch.optics.elements.matrix import MATRIX
from madmatch.optics.elements.multipole import MULTIPOLE
from madmatch.optics.elements.octupole import OCTUPOLE
from madmatch.optics.elements.quadrupole import QUADRUPOLE
from madmatch.optics.elements.rf_multipole import RF_MULTIPOLE
from madmatch.optics.elements.rotation import SROTATION, XROTATION, YROTATION
from madmatch.optics.elements.separator import SEPARATOR
from madmatch.optics.elements.sextupole import SEXTUPOLE
from madmatch.optics.elements.solenoid import SOLENOID
from madmatch.optics.elements.translation import TRANSLATION

__all__ = [
    "AC_DIPOLE",
    "BEND",
    "CAVITY",
    "CRAB_CAVITY",
    "DIPEDGE",
    "IDLE_RF",
    "KICKER",
    "MATRIX",
    "MULTIPOLE",
    "OCTUPOLE",
    "QUADRUPOLE",
    "RF_MULTIPOLE",
    "SEPARATOR",
    "SEXTUPOLE",
    "SKIPPED",
    "SOLENOID",
    "SROTATION",
    "TRANSLATION",
    "XROTATION",
    "YROTATION",
    "Kind",
]
