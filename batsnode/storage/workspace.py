"""The hidden, locked folder in the output directory where one unfinished transfer is kept."""

import errno
import fcntl
import os
import time
from contextlib import suppress

from batsnode.errors import StorageError
from batsnode.storage.limits import MAX_WORKSPACES
from batsnode.storage.locks import lock_across_hosts
from batsnode.storage.names import LOCK, is_workspace, workspace_name
from batsnode.storage.system import FOLDER, list_folder, remove, status_of


class Workspace:
    """The lock is the kernel's, so it ends with the process, however that ends."""

    def __init__(self, output: int, name: bytes, descriptor: int, lock: int | None) -> None:
        self.descriptor = descriptor
        self._lock = lock
        self._name = name
        self._output = os.dup(output)

    def idle_seconds(self) -> float:
        with os.scandir(self.descriptor) as entries:
            times = [entry.stat(follow_symlinks=False).st_mtime for entry in entries]
        return time.time() - max([os.fstat(self.descriptor).st_mtime, *times])

    def remove(self) -> None:
        """Delete and release it. What cannot be deleted now is left to expire."""
        with suppress(OSError):
            # The lock goes last: from then on, another host may move in.
            for name in sorted(list_folder(self.descriptor), key=LOCK.__eq__):
                remove(name, self.descriptor)
            self._unlock()  # NFS keeps a deleted file in its folder until it is closed.
            os.rmdir(self._name, dir_fd=self._output)
        self.release()

    def _unlock(self) -> None:
        if self._lock is not None:
            lock, self._lock = self._lock, None
            os.close(lock)

    def release(self) -> None:
        self._unlock()
        os.close(self.descriptor)
        os.close(self._output)


def claim_workspace(output: int, digest: bytes) -> Workspace:
    """The transfer's first workspace that no other process is using, made if need be."""
    for slot in range(MAX_WORKSPACES):
        name = workspace_name(digest, slot)
        try:
            os.mkdir(name, 0o700, dir_fd=output)
            is_new = True
        except FileExistsError:
            is_new = False
        if workspace := _lock(output, name, is_new):
            return workspace
    raise StorageError(f"{MAX_WORKSPACES} peers share the output directory: give each its own")


def claim_fresh_workspace(output: int, kind: bytes) -> Workspace:
    """For what never resumes. All of one kind share a name, so a killed peer's leavings go."""
    remove_workspaces(output, kind)
    return claim_workspace(output, kind)


def remove_workspaces(output: int, digest: bytes) -> None:
    for slot in range(MAX_WORKSPACES):
        if workspace := _lock(output, workspace_name(digest, slot)):
            workspace.remove()


def expire_workspaces(output: int, seconds: float) -> int:
    """Remove those that nobody holds or has written to for so long. Returns how many."""
    with os.scandir(output) as entries:
        names = [name for entry in entries if is_workspace(name := os.fsencode(entry.name))]
    removed = 0
    for name in names:
        if workspace := _lock(output, name):
            expired = False
            with suppress(OSError):
                expired = workspace.idle_seconds() >= seconds
            (workspace.remove if expired else workspace.release)()
            removed += expired
    return removed


def _lock(output: int, name: bytes, is_new: bool = False) -> Workspace | None:
    try:
        descriptor = os.open(name, FOLDER, dir_fd=output)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        held, named = os.fstat(descriptor), status_of(name, output)
        # In a shared directory, another user could alter what we verified in a folder of theirs.
        trusted = is_new or held.st_uid in (os.geteuid(), os.fstat(output).st_uid)
        # Its last holder may have removed it between our open and our lock.
        if trusted and named and os.path.samestat(held, named):
            return Workspace(output, name, descriptor, lock_across_hosts(descriptor, wait=False))
    except (BlockingIOError, FileNotFoundError):
        pass
    except OSError as error:
        if error.errno != errno.ESTALE:
            os.close(descriptor)
            raise
    os.close(descriptor)
    return None
