"""Settings of the whole process that suit madmatch's work. Only its own entry points apply them."""

import gc
import os
import sys
from functools import cache

GARBAGE_THRESHOLDS = 200_000, 20, 100  # reading a lattice makes a million objects and no garbage
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # of glibc's mallopt


def tune_process() -> None:
    """Call it before NumPy is imported."""
    # The matrices are 6×6: threads only cost time, at start-up and after.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(*GARBAGE_THRESHOLDS)
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    tune_allocator()


@cache
def tune_allocator() -> None:
    # A twiss makes and frees megabytes of arrays. To get fresh pages from the system for each of
    # them would take longer than the arithmetic.
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_TRIM_THRESHOLD, 1 << 30)
            mallopt(_MMAP_THRESHOLD, 1 << 30) or mallopt(_MMAP_THRESHOLD, 1 << 25)
