"""Settings for a process of our own. A program that imports the package keeps its own."""

import atexit
import gc
import os

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
"""At Python's 700, the objects that our imports create are searched for cycles many times over, for 0.3 s."""


def tune_interpreter() -> None:
    """Call it before numpy is imported."""
    # Our matrices are tiny, so a pool of BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Else Python searches all objects for cycles as it exits, for half a second.
