"""The constants that MAD-X 5.09 predefines: CODATA 2018, with masses in GeV."""

import math

from madmatch.physics.reference import SPEED_OF_LIGHT

_ELECTRON_MASS, _PROTON_MASS, _ELECTRON_RADIUS = 0.51099895000e-3, 0.93827208816, 2.8179403262e-15

CONSTANTS = {
    "version": 50902.0,
    "twiss_tol": 1e-6,
    "pi": math.pi,
    "twopi": math.tau,
    "degrad": 180 / math.pi,
    "raddeg": math.pi / 180,
    "e": math.e,
    "amu0": 4e-7 * math.pi,
    "emass": _ELECTRON_MASS,
    "mumass": 0.1056583755,
    "nmass": 0.93956542052,
    "umass": 0.93149410242,
    "pmass": _PROTON_MASS,
    "clight": SPEED_OF_LIGHT,
    "qelect": 1.602176634e-19,
    "hbar": 6.582119569e-25,
    "erad": _ELECTRON_RADIUS,
    "prad": _ELECTRON_RADIUS * _ELECTRON_MASS / _PROTON_MASS,
}
