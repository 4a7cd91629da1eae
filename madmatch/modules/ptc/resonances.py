"""The normal form as tables of `ptc_twiss`: `nonlin`, and the driving terms along the ring."""
from madmatch.autodiff.power_series import Series
import numpy as np

def magnitude(value: Series) -> Series:
    """Return the absolute value. At zero it has no slope, and is given none."""
    size = abs(value.value)
    return (value * (value.value.conj() / np.where(size > 0, size, 1))).real
