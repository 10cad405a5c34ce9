"""A hash of a file or directory as it stands, to tell whether two are alike or one was edited.

The name, mode and time of the thing itself do not count. Within a directory they do, but for the
times of folders.
"""

import os
import stat

from blake3 import blake3

from batsnode.storage.streams import CHUNK_BYTES
from batsnode.storage.system import FOLDER, READ, list_folder, opened


def fingerprint(name: bytes, folder: int) -> bytes | None:
    """None if any of it cannot be read."""
    return _hash(name, folder, contents=True)


def outline(name: bytes, folder: int) -> bytes | None:
    """A fingerprint that reads no contents."""
    return _hash(name, folder, contents=False)


def _hash(name: bytes, folder: int, *, contents: bool) -> bytes | None:
    hasher = blake3()

    def add(name: bytes, folder: int, is_top: bool) -> None:
        status = os.stat(name, dir_fd=folder, follow_symlinks=False)
        mode = stat.S_IFMT(status.st_mode) if is_top else status.st_mode
        hasher.update(b"%b/%d/" % (b"" if is_top else name, mode))
        if stat.S_ISDIR(mode):
            with opened(name, FOLDER, folder) as inner:
                names = sorted(list_folder(inner))
                hasher.update(b"%d/" % len(names))
                for each in names:
                    add(each, inner, False)
        elif stat.S_ISLNK(mode):
            hasher.update(os.readlink(name, dir_fd=folder) + b"\0")
        elif stat.S_ISREG(mode):
            hasher.update(b"%d/%d/" % (status.st_size, 0 if is_top else status.st_mtime_ns))
            if contents:
                with opened(name, READ, folder) as file:
                    while chunk := os.read(file, CHUNK_BYTES):
                        hasher.update(chunk)

    try:
        add(name, folder, True)
    except (OSError, RecursionError):
        return None
    return hasher.digest()
