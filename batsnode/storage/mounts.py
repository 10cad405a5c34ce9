"""What kind of file system a descriptor lies on, and what follows from that."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from batsnode.errors import StorageError

_TABLE = Path("/proc/self/mountinfo")
_FAT = ("vfat", "msdos", "fuse.fusefat")
_LARGEST_ON_FAT = 2**32 - 1
_SHARED = ("nfs", "nfs4", "cifs", "smb3", "ceph", "fuse.ceph-fuse", "fuse.glusterfs", "lustre")
_LOCAL_LOCKS = ("nolock", "local_lock=all", "local_lock=flock", "nobrl", "localflock")


@dataclass(frozen=True)
class Mount:
    kind: str = ""
    options: tuple[str, ...] = ()

    @property
    def is_shared(self) -> bool:
        """Other hosts may write to it."""
        return self.kind in _SHARED

    def check_locks(self) -> None:
        if self.is_shared and (option := next(filter(_LOCAL_LOCKS.__contains__, self.options), "")):
            raise StorageError(
                f"the output directory is on {self.kind} with {option}, so hosts could spoil each "
                "other's files: mount it without that, or choose a local directory"
            )


def mount_of(descriptor: int) -> Mount:
    device = os.fstat(descriptor).st_dev
    wanted = f"{os.major(device)}:{os.minor(device)}"
    with suppress(OSError):
        for line in _TABLE.read_text(errors="replace").split("\n"):
            place, _, system = (part.split(" ") for part in line.partition(" - "))
            if place[2:3] == [wanted]:
                return Mount(system[0], tuple(system[-1].split(",")))
    return Mount()


def check_size_fits(file: int, size: int) -> None:
    """A seek fails beyond the file system's largest file, but FUSE does not pass it on."""
    if size > _LARGEST_ON_FAT and mount_of(file).kind in _FAT:
        raise StorageError(
            "too large for this file system, FAT, which takes 4.29 GB at once: "
            "send it in parts, or use a disk with exFAT or ext4"
        )
    try:
        os.lseek(file, size, os.SEEK_SET)
    except OSError:
        raise StorageError(
            "too large for this file system: choose another output directory"
        ) from None
