"""Creating a tree's files, folders and links in an empty folder that is ours alone."""

import os
import stat
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

from batsnode.errors import StorageError
from batsnode.storage import system
from batsnode.storage.ledger import stamp
from batsnode.storage.names import candidates, shown
from batsnode.storage.spelling import Spelling
from batsnode.storage.streams import CHUNK_BYTES, FileStream, Listing
from batsnode.storage.system import CREATE, FOLDER, UNSUPPORTED, explained, opened
from batsnode.storage.tree import ROOT, Kind, kind_of

T = TypeVar("T")


def set_time(descriptor: int, modified_ns: int) -> None:
    with suppress(PermissionError, OverflowError):
        os.utime(descriptor, ns=(time.time_ns(), modified_ns))


def readable(mode: int, kind: int) -> int:
    """A peer must be able to read what it has delivered, to help others with it."""
    return mode | (0o500 if kind == Kind.FOLDER else 0o400)


class Unpacker:
    """Every name is created anew and links come last, so no path can lead elsewhere."""

    def __init__(
        self,
        listing: Listing,
        data: FileStream,
        root: int,
        spelling: Spelling,
        issued_ms: int,
        sync: bool,
    ) -> None:
        self.renamed: dict[int, bytes] = {}
        self.is_faithful = True
        """A scan of the result would give the same index again."""
        self._tree, self._contents_start = listing.tree, len(listing.index)
        self._data, self._root, self._spelling = data, root, spelling
        self._issued_ms, self._sync = issued_ms, sync
        self._buffer = memoryview(bytearray(CHUNK_BYTES))
        self._lost_links = 0
        self._lost_modes = False

    def unpack(self, entries: Sequence[int]) -> None:
        tree = self._tree
        for entry in entries:
            if tree.kinds[entry] == Kind.FOLDER:
                self._create(entry, lambda path: os.mkdir(path, dir_fd=self._root))
            elif tree.kinds[entry] != Kind.LINK:
                self._write_file(entry)
        for entry in entries:
            if entry in tree.targets:
                self._make_link(entry)
        # Last, because making an entry changes its folder's time.
        for entry in entries:
            if tree.kinds[entry] == Kind.FOLDER:
                with opened(tree.path(entry, self.renamed), FOLDER, self._root) as folder:
                    self._finish(entry, folder)
                    if self._sync:
                        system.sync_folder(folder)

    def warnings(self) -> list[str]:
        tree, lines = self._tree, []
        if inner := [entry for entry in self.renamed if not self._stands_alone(entry)]:
            more = f", and {len(inner) - 1:,} more have other names" if inner[1:] else ""
            lines.append(
                f"this disk cannot hold the name {shown(tree.path(inner[0]))}: "
                f"it is {shown(tree.path(inner[0], self.renamed))} here{more}"
            )
        if self._lost_links:
            lines.append(f"this disk has no symbolic links: left out {self._lost_links:,}")
        if self._lost_modes:
            lines.append("this disk does not keep permission bits")
        return lines

    def _write_file(self, entry: int) -> None:
        tree = self._tree
        mode = 0o777 if tree.kinds[entry] == Kind.EXECUTABLE else 0o666
        file = self._create(entry, lambda path: os.open(path, CREATE, mode, dir_fd=self._root))
        try:
            size, start = tree.size(entry), self._contents_start + tree.start(entry)
            for offset in range(0, size, CHUNK_BYTES):
                chunk = self._buffer[: size - offset]
                self._data.read_into(chunk, start + offset)
                system.write_at(file, chunk, offset)
            self._finish(entry, file)
            if self._sync:
                os.fsync(file)
        finally:
            os.close(file)

    def _make_link(self, entry: int) -> None:
        def make(path: bytes) -> None:
            try:
                os.symlink(self._tree.targets[entry], path, dir_fd=self._root)
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise
                self._lost_links += 1
                self.is_faithful = False
                return
            with suppress(OSError, OverflowError):
                times = time.time_ns(), self._tree.modified_ns[entry]
                os.utime(path, ns=times, dir_fd=self._root, follow_symlinks=False)

        self._create(entry, make)

    def _create(self, entry: int, make: Callable[[bytes], T]) -> T:
        """Make the entry under its own name, or else the nearest that the disk takes."""
        tree = self._tree
        name, parent = tree.names[entry], tree.parents[entry]
        with explained(f"creating {shown(tree.path(entry))}"):
            for other in candidates(self._spelling.fit(name), tree.kinds[entry] == Kind.FOLDER):
                if other != name:
                    if other.lower() in self._siblings[parent]:
                        continue  # That one keeps its own name.
                    self.renamed[entry], self.is_faithful = other, False
                with suppress(FileExistsError):
                    return make(tree.path(entry, self.renamed))
        raise StorageError(f"too many names like {shown(name)} for this disk: send an archive")

    @cached_property
    def _siblings(self) -> dict[int, set[bytes]]:
        names = defaultdict(set)
        for parent, name in zip(self._tree.parents, self._tree.names, strict=True):
            names[parent].add(name.lower())
        return names

    def _stands_alone(self, entry: int) -> bool:
        return self._tree.is_bundle and self._tree.parents[entry] == ROOT

    def _finish(self, entry: int, descriptor: int) -> None:
        tree = self._tree
        kind, mode = tree.kinds[entry], tree.mode(entry)
        if mode is not None:
            mode = readable(mode, kind)
        if self._stands_alone(entry):
            stamp(descriptor, self._issued_ms)
            if mode is not None and kind == Kind.FOLDER:
                mode |= stat.S_IWUSR  # It has yet to move.
        if mode is not None:
            system.set_mode(descriptor, mode)
        set_time(descriptor, tree.modified_ns[entry])
        status = os.fstat(descriptor)
        self._lost_modes |= mode not in (None, stat.S_IMODE(status.st_mode))
        self.is_faithful &= (kind_of(status), status.st_mtime_ns) == (kind, tree.modified_ns[entry])
