"""The element models, one to a file."""

from madmatch.physics.elements.bend import BEND
from madmatch.physics.elements.cavity import CAVITY
from madmatch.physics.elements.crab_cavity import CRAB_CAVITY
from madmatch.physics.elements.edge import DIPEDGE
from madmatch.physics.elements.idle import AC_DIPOLE, IDLE_RF, SKIPPED
from madmatch.physics.elements.kicker import KICKER
from madmatch.physics.elements.matrix import MATRIX
from madmatch.physics.elements.model import ElementModel
from madmatch.physics.elements.multipole import MULTIPOLE
from madmatch.physics.elements.octupole import OCTUPOLE
from madmatch.physics.elements.quadrupole import QUADRUPOLE
from madmatch.physics.elements.rf_multipole import RF_MULTIPOLE
from madmatch.physics.elements.rotation import SROTATION, XROTATION, YROTATION
from madmatch.physics.elements.separator import SEPARATOR
from madmatch.physics.elements.sextupole import SEXTUPOLE
from madmatch.physics.elements.solenoid import SOLENOID
from madmatch.physics.elements.translation import TRANSLATION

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
    "ElementModel",
]
