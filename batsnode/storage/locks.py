"""Locks on folders. They are the kernel's, so they end with the process, however that ends.

A `flock` on a folder holds on one host only. Where hosts share a file system, a file in the folder
is locked as well, which the server sees to.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from batsnode.storage import mounts
from batsnode.storage.names import LOCK
from batsnode.storage.system import UPDATE


def lock_across_hosts(folder: int, *, wait: bool) -> int | None:
    """The descriptor that holds the lock, or None on a local disk. May raise `BlockingIOError`."""
    if not mounts.mount_of(folder).is_shared:
        return None
    with ExitStack() as on_failure:
        lock = os.open(LOCK, UPDATE, 0o666, dir_fd=folder)
        on_failure.callback(os.close, lock)
        fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        if not os.fstat(lock).st_nlink:
            raise BlockingIOError  # Its last holder removed it between our open and our lock.
        on_failure.pop_all()
    return lock


@contextmanager
def locked(output: int) -> Iterator[None]:
    """Peers that share a directory take turns at naming files and writing the ledger."""
    with ExitStack() as stack:
        fcntl.flock(output, fcntl.LOCK_EX)
        stack.callback(fcntl.flock, output, fcntl.LOCK_UN)
        if (lock := lock_across_hosts(output, wait=True)) is not None:
            stack.callback(os.close, lock)
        yield
