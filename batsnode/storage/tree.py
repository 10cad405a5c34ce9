"""A directory's listing: scanned at the source, read from the index at a peer."""

import os
import stat
from array import array
from collections.abc import Mapping
from enum import IntEnum
from itertools import pairwise

from batsnode.errors import StorageError
from batsnode.protocol.limits import MAX_TRANSFER_BYTES
from batsnode.storage.limits import MAX_DEPTH, MAX_ENTRIES, MAX_NAMES_BYTES, MAX_PATH_BYTES
from batsnode.storage.names import check_component, shown

ROOT = -1
"""The parent of the entries at the top."""

BUNDLE = "bundle"
PRESERVE = "preserve"
STREAM = "stream"

PERMISSIONS = 0o777
"""The mode bits that travel. Set-id and sticky bits never do."""

_LATEST_NS = 2**63 - 1


class Kind(IntEnum):
    FILE = 0
    EXECUTABLE = 1
    FOLDER = 2
    LINK = 3


class Tree:
    """Entries depth first and sorted by name, kept in columns because there may be a million.

    `add` holds every limit, so a tree that exists is safe to create on disk.
    """

    def __init__(self, *, is_bundle: bool = False, top_mode: int | None = None) -> None:
        self.is_bundle = is_bundle
        """Each entry at the top stands for itself, and there is no folder around them."""
        self.top_mode = top_mode
        """The permissions of the folder around the entries. None if no modes or links are kept."""
        self.names: list[bytes] = []
        self.parents = array("i")
        self.kinds = bytearray()
        self.modified_ns = array("q")
        self.ends = array("Q")
        """Where each entry's contents end, counted from the start of the first."""
        self.modes = array("H")
        self.targets: dict[int, bytes] = {}
        self._names_bytes = 0
        self._ancestors: list[int] = []

    def __len__(self) -> int:
        return len(self.names)

    @property
    def contents_size(self) -> int:
        return self.ends[-1] if self.ends else 0

    def start(self, entry: int) -> int:
        return self.ends[entry - 1] if entry else 0

    def size(self, entry: int) -> int:
        return self.ends[entry] - self.start(entry)

    def mode(self, entry: int) -> int | None:
        return self.top_mode if self.top_mode is None or entry == ROOT else self.modes[entry]

    def tops(self) -> dict[int, range]:
        """Each entry at the top, with the entries that it consists of."""
        starts = [entry for entry, parent in enumerate(self.parents) if parent == ROOT]
        return {start: range(start, end) for start, end in pairwise([*starts, len(self)])}

    def path(self, entry: int, renamed: Mapping[int, bytes] | None = None) -> bytes:
        parts = []
        while entry != ROOT:
            parts.append((renamed and renamed.get(entry)) or self.names[entry])
            entry = self.parents[entry]
        return b"/".join(reversed(parts))

    def add(
        self,
        parent: int,
        name: bytes,
        kind: Kind,
        size: int,
        modified_ns: int,
        mode: int = 0,
        target: bytes = b"",
    ) -> int:
        check_component(name)
        ancestors = self._ancestors
        sibling = None
        while ancestors and ancestors[-1] != parent:
            sibling = ancestors.pop()
        if sibling is not None and name <= self.names[sibling]:
            raise StorageError(f"the directory's index repeats or misplaces {shown(name)}")
        if mode & ~PERMISSIONS:
            raise StorageError(f"the directory's index gives {shown(name)} a forbidden mode")
        if kind == Kind.LINK:
            if self.top_mode is None or not stays_inside(target, len(ancestors) - self.is_bundle):
                raise StorageError(f"the link {shown(name)} could lead out of its directory")
            self.targets[len(self)] = target
        self._names_bytes += len(name) + len(target)
        self._check_limits(name, size, modified_ns)
        ancestors.append(len(self))
        self.ends.append(self.contents_size + size)
        self.names.append(name)
        self.parents.append(parent)
        self.kinds.append(kind)
        self.modes.append(mode)
        self.modified_ns.append(modified_ns)
        return ancestors[-1]

    def _check_limits(self, name: bytes, size: int, modified_ns: int) -> None:
        if len(self) >= MAX_ENTRIES:
            raise too_many_entries()
        if len(self._ancestors) >= MAX_DEPTH:
            raise StorageError(f"folders nest more than {MAX_DEPTH} deep: send an archive")
        if sum(len(self.names[a]) + 1 for a in self._ancestors) + len(name) > MAX_PATH_BYTES:
            raise StorageError(f"a path is longer than {MAX_PATH_BYTES} bytes: send an archive")
        if self._names_bytes > MAX_NAMES_BYTES:
            raise StorageError(f"the names take over {MAX_NAMES_BYTES >> 20} MiB: send an archive")
        if self.contents_size + size > MAX_TRANSFER_BYTES:
            raise too_large()
        if abs(modified_ns) > _LATEST_NS:
            raise StorageError("the directory's index holds an impossible time")


def stays_inside(target: bytes, depth: int) -> bool:
    """Whether a link that lies `depth` folders below the top of a directory stays within it.

    It may climb first and then descend. A `..` after a name is refused, since that name may be a
    link itself. So the climb passes real folders only, and no chain of such links gets out.
    """
    if not 0 < len(target) <= MAX_PATH_BYTES or target.startswith(b"/") or b"\0" in target:
        return False
    parts = [part for part in target.split(b"/") if part not in (b"", b".")]
    climb = parts.count(b"..")
    return climb <= depth and b".." not in parts[climb:]


def too_many_entries() -> StorageError:
    return StorageError(f"more than {MAX_ENTRIES:,} files and folders: send them in parts")


def too_large() -> StorageError:
    return StorageError(f"larger than the limit of {MAX_TRANSFER_BYTES // 10**9} GB: split it")


def modified_ns_of(status: os.stat_result) -> int:
    return max(-_LATEST_NS, min(status.st_mtime_ns, _LATEST_NS))


def kind_of(status: os.stat_result) -> Kind | None:
    if stat.S_ISDIR(status.st_mode):
        return Kind.FOLDER
    if stat.S_ISREG(status.st_mode):
        return Kind.EXECUTABLE if status.st_mode & stat.S_IXUSR else Kind.FILE
    return None
