"""Settings for a process of our own. A program that imports the package keeps its own."""

import atexit
import ctypes
import gc
import os
import sys

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
"""At Python's 700, the objects that our imports create are searched for cycles many times over, for 0.3 s."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED_BYTES = 32 << 20
"""The most that glibc allows. By default it returns a scan's arrays to the system, and each page faults in again."""


def tune_interpreter() -> None:
    """Call it before numpy is imported."""
    # Our matrices are tiny, so a pool of BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Else Python searches all objects for cycles as it exits, for half a second.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED_BYTES)
