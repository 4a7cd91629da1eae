"""The element models, one to a file."""

from madmatch.optics.elements.bend import BEND
from madmatch.optics.elements.cavity import CAVITY
from madmatch.optics.elements.edge import DIPEDGE
from madmatch.optics.elements.kicker import KICKER
from madmatch.optics.elements.kind import Kind
from madmatch.optics.elements.matrix import MATRIX
from madmatch.optics.elements.multipole import MULTIPOLE
from madmatch.optics.elements.octupole import OCTUPOLE
from madmatch.optics.elements.quadrupole import QUADRUPOLE
from madmatch.optics.elements.rotation import SROTATION
from madmatch.optics.elements.sextupole import SEXTUPOLE
from madmatch.optics.elements.solenoid import SOLENOID

__all__ = [
    "BEND",
    "CAVITY",
    "DIPEDGE",
    "KICKER",
    "MATRIX",
    "MULTIPOLE",
    "OCTUPOLE",
    "QUADRUPOLE",
    "SEXTUPOLE",
    "SOLENOID",
    "SROTATION",
    "Kind",
]
