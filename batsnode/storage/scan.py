"""Listing what stands on a disk into a `Tree`, following no link."""

import os
import stat
from collections.abc import Callable

from batsnode.protocol.events import Skipped
from batsnode.storage.limits import MAX_ENTRIES
from batsnode.storage.patterns import Exclusions
from batsnode.storage.system import FOLDER, opened_beneath
from batsnode.storage.tree import (
    PERMISSIONS,
    ROOT,
    Kind,
    Tree,
    kind_of,
    modified_ns_of,
    stays_inside,
    too_many_entries,
)

Found = tuple[bytes, Kind, int, int, int, bytes]
"""The arguments of `Tree.add` after the parent."""


def found(name: bytes, kind: Kind, status: os.stat_result, target: bytes = b"") -> Found:
    size = 0 if kind in (Kind.FOLDER, Kind.LINK) else status.st_size
    return name, kind, size, modified_ns_of(status), status.st_mode & PERMISSIONS, target


class Scanner:
    def __init__(
        self,
        tree: Tree,
        exclusions: Exclusions | None = None,
        on_skipped: Callable[[Skipped], None] = lambda skipped: None,
        most: int = MAX_ENTRIES,
    ) -> None:
        self._tree = tree
        self._exclusions = exclusions or Exclusions()
        self._on_skipped = on_skipped
        self._most = most

    def scan(self, root: int, name: bytes, entry: int = ROOT) -> None:
        """Add what the directory `name`, open as `root`, holds. An `OSError` names its path."""

        def visit(folder: int, parent: int, prefix: bytes) -> None:
            for each in self._listing(folder, name, prefix):
                child, path = self._tree.add(parent, *each), prefix + each[0]
                if each[1] == Kind.FOLDER:
                    with opened_beneath(path, FOLDER, root) as inner:
                        visit(inner, child, path + b"/")

        visit(root, entry, b"")

    def _listing(self, folder: int, top: bytes, prefix: bytes) -> list[Found]:
        listing = []
        with os.scandir(folder) as entries:
            for entry in entries:
                name = os.fsencode(entry.name)
                try:
                    each = self._look(entry, folder, top, prefix + name)
                except OSError as error:
                    error.filename = prefix + name
                    raise
                if each:
                    listing.append(each)
                if len(self._tree) + len(listing) > self._most:
                    raise too_many_entries()
        return sorted(listing)

    def _look(self, entry: os.DirEntry[str], folder: int, top: bytes, path: bytes) -> Found | None:
        name, whole = os.fsencode(entry.name), top + b"/" + path
        label = os.fsdecode(whole if self._tree.is_bundle else path)
        if self._exclusions.cover(whole, entry.is_dir(follow_symlinks=False)):
            self._on_skipped(Skipped(label, "excluded"))
            return None
        status = entry.stat(follow_symlinks=False)
        if (kind := kind_of(status)) is not None:
            return found(name, kind, status)
        if not stat.S_ISLNK(status.st_mode):
            self._on_skipped(Skipped(label, "special file"))
        elif self._tree.top_mode is None:
            self._on_skipped(Skipped(label, "symbolic link"))
        elif stays_inside(target := os.readlink(name, dir_fd=folder), path.count(b"/")):
            return found(name, Kind.LINK, status, target)
        else:
            self._on_skipped(Skipped(label, "outside link"))
        return None
