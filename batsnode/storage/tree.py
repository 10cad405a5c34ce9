"""A directory's listing: scanned at the source, read from the index at a peer."""

import os
import stat
from array import array
from collections.abc import Callable
from enum import IntEnum

from batsnode.errors import StorageError
from batsnode.protocol.limits import MAX_TRANSFER_BYTES
from batsnode.storage.limits import MAX_DEPTH, MAX_ENTRIES, MAX_NAMES_BYTES, MAX_PATH_BYTES
from batsnode.storage.names import check_component, shown
from batsnode.storage.system import FOLDER, opened_beneath

ROOT = -1
"""The parent of the entries at the top."""

_LATEST_NS = 2**63 - 1


class Kind(IntEnum):
    FILE = 0
    EXECUTABLE = 1
    FOLDER = 2


class Tree:
    """Entries depth first and sorted by name, kept in columns because there may be a million.

    `add` holds every limit, so a tree that exists is safe to create on disk.
    """

    def __init__(self) -> None:
        self.names: list[bytes] = []
        self.parents = array("i")
        self.kinds = bytearray()
        self.modified_ns = array("q")
        self.ends = array("Q")
        """Where each entry's contents end, counted from the start of the first."""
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

    def path(self, entry: int) -> bytes:
        parts = []
        while entry != ROOT:
            parts.append(self.names[entry])
            entry = self.parents[entry]
        return b"/".join(reversed(parts))

    def add(self, parent: int, name: bytes, kind: Kind, size: int, modified_ns: int) -> int:
        check_component(name)
        ancestors = self._ancestors
        sibling = None
        while ancestors and ancestors[-1] != parent:
            sibling = ancestors.pop()
        if sibling is not None and name <= self.names[sibling]:
            raise StorageError(f"the directory's index repeats or misplaces {shown(name)}")
        self._names_bytes += len(name)
        self._check_limits(name, size, modified_ns)
        ancestors.append(len(self))
        self.ends.append(self.contents_size + size)
        self.names.append(name)
        self.parents.append(parent)
        self.kinds.append(kind)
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


def scan(
    root: int,
    on_skipped: Callable[[bytes, os.stat_result], None] = lambda path, status: None,
    most: int = MAX_ENTRIES,
) -> Tree:
    """List the directory open as `root`, following no link. An `OSError` names its path."""
    tree = Tree()

    def visit(folder: int, parent: int, prefix: bytes) -> None:
        for name, kind, size, modified_ns in _listing(folder, prefix, on_skipped, most - len(tree)):
            entry = tree.add(parent, name, kind, size, modified_ns)
            if kind == Kind.FOLDER:
                with opened_beneath(prefix + name, FOLDER, root) as child:
                    visit(child, entry, prefix + name + b"/")

    visit(root, ROOT, b"")
    return tree


def _listing(
    folder: int, prefix: bytes, on_skipped: Callable[[bytes, os.stat_result], None], most: int
) -> list[tuple[bytes, Kind, int, int]]:
    found = []
    with os.scandir(folder) as entries:
        for entry in entries:
            name = os.fsencode(entry.name)
            try:
                status = entry.stat(follow_symlinks=False)
            except OSError as error:
                error.filename = prefix + name
                raise
            kind = kind_of(status)
            if kind is None:
                on_skipped(prefix + name, status)
                continue
            size = 0 if kind == Kind.FOLDER else status.st_size
            found.append((name, kind, size, modified_ns_of(status)))
            if len(found) > most:
                raise too_many_entries()
    return sorted(found)
