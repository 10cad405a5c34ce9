"""Settings of the interpreter and the scheduler that make a node faster."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

_M_MMAP_THRESHOLD = -3
_LARGE_BLOCK = 1 << 20
_WORKER_NICENESS = 5


def yield_to_the_loop() -> None:
    """For the worker thread: on a busy host frames go first. Linux applies this to one thread."""
    with suppress(OSError):
        os.nice(_WORKER_NICENESS)


def tune_process() -> None:
    """For a process that is one node, once the imports are done. The library never calls it."""
    # The loop waits this long for the GIL whenever the worker thread is running Python.
    sys.setswitchinterval(0.001)
    gc.freeze()
    # Left alone, glibc raises its threshold until whole segments come from the heap, where their
    # holes add up to several segments that are never given back.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK)
