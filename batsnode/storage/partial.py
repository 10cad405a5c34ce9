"""What has arrived of a transfer: its stored segments, their hashes, and the others' journals."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import HASH_BYTES, Manifest, hash_root
from batsnode.protocol.ports import Bytes
from batsnode.storage import system
from batsnode.storage.journal import append_journal, journal_header, read_journal
from batsnode.storage.mounts import check_size_fits
from batsnode.storage.streams import ChangedError, FileStream, hash_stored, read_checked
from batsnode.storage.system import DISK_FULL, READ, UPDATE, explained, opened, write_at
from batsnode.storage.workspace import Workspace

DATA = b"data"

_TABLE = b"hashes"
_TABLE_HEADER = b"BATSSEG\x01"
_NO_HASH = bytes(HASH_BYTES)
_JOURNAL = re.compile(r"(0|[1-9][0-9]*)\.journal")

READ_BACK_BYTES = 256 << 20
"""Up to this size, reading everything back before delivery takes a fraction of a second."""

_SPARE_BYTES = 64 << 10


class Partial:
    """Raises `OSError` as it comes. Nothing is synced: what is found later is checked instead."""

    def __init__(self, manifest: Manifest, workspace: Workspace) -> None:
        self.hashes: dict[int, bytes] = {}
        self.workspace = workspace
        self._manifest = manifest
        self._layout = manifest.layout
        self._folder = workspace.descriptor
        self._journal_ends: dict[int, int | None] = {}
        self._written_ns = 0
        self._disturbed = False

    def load(self) -> None:
        """Take up what an earlier run left, as far as it still matches its hashes."""
        self._journal_ends = dict.fromkeys(self._list_journals())
        with opened(_TABLE, UPDATE, self._folder) as table:
            rows = os.pread(table, _row(self._layout.segments), 0)
            if not rows.startswith(_TABLE_HEADER):
                rows = b""
                os.ftruncate(table, 0)
                write_at(table, _TABLE_HEADER, 0)
        for segment in range(self._layout.segments):
            if (digest := rows[_row(segment) : _row(segment + 1)]) not in (b"", _NO_HASH):
                self.hashes[segment] = digest
        with opened(DATA, UPDATE, self._folder) as data:
            check_size_fits(data, self._layout.size)
            self._drop_damaged(data)
        for segment in self.hashes:
            self._drop_journal(segment)

    def check_room(self) -> None:
        """Journals give way when the disk fills, so their space counts as free."""
        disk = os.fstatvfs(self._folder)
        manifest = self._manifest
        stored = sum(self._layout.span(segment)[1] for segment in self.hashes)
        # A write that failed half way has taken some of the blocks already.
        allocated = os.stat(DATA, dir_fd=self._folder).st_blocks * 512
        needed = manifest.size - max(stored, allocated) + _SPARE_BYTES
        if manifest.is_directory:
            # It is unpacked beside its stream, and a file wastes half a block on average.
            needed += manifest.size + manifest.entries * min(disk.f_frsize, 4096) // 2
        journals = (system.status_of(_journal_name(s), self._folder) for s in self._journal_ends)
        free = disk.f_bavail * disk.f_frsize + sum(j.st_size for j in journals if j)
        # A file system that does not count blocks or inodes reports none at all.
        if disk.f_blocks and needed > free:
            raise StorageError(
                f"the disk is full: {needed / 1e6:,.1f} MB of space needed, "
                f"{free / 1e6:,.1f} MB free; free some space"
            )
        if disk.f_files and manifest.entries > disk.f_favail:
            raise StorageError(
                f"the disk is full: {manifest.entries:,} inodes needed, {disk.f_favail:,} free; "
                "remove some files"
            )

    def journalled(self) -> Mapping[int, Sequence[bytes]]:
        return _Journals(self, sorted(self._journal_ends))

    def read_records(self, segment: int) -> list[bytes]:
        if segment not in self._journal_ends:
            return []
        with opened(_journal_name(segment), READ, self._folder) as file:
            return read_journal(file, journal_header(self._manifest.digest, segment))[0]

    def append(self, segment: int, records: Sequence[bytes]) -> None:
        if segment in self.hashes or not records:
            return
        header = journal_header(self._manifest.digest, segment)
        try:
            with opened(_journal_name(segment), UPDATE, self._folder) as file:
                end = self._journal_ends.setdefault(segment, None)
                self._journal_ends[segment] = append_journal(file, header, end, records)
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            self.check_room()  # If the file itself still fits, it can arrive without a journal.

    def store(self, segment: int, data: Bytes, digest: bytes) -> None:
        if memoryview(data).nbytes != self._layout.span(segment)[1]:
            raise StorageError(f"segment {segment} has the wrong length")
        try:
            self._write(segment, data, digest)
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            self.check_room()
            for journalled in list(self._journal_ends):
                self._drop_journal(journalled)
            self._write(segment, data, digest)
        self.hashes[segment] = digest
        self._drop_journal(segment)

    def discard(self, segment: int) -> None:
        self._drop_journal(segment)
        if self.hashes.pop(segment, None):
            self._write_hash(segment, _NO_HASH)

    def read(self, segment: int) -> Bytes:
        with opened(DATA, READ, self._folder) as data:
            return read_checked(FileStream(data), self._layout, segment, self.hashes[segment])

    def has_head(self, length: int) -> bool:
        """Whether the first `length` bytes are stored."""
        for segment in range(self._layout.segments):
            if self._layout.span(segment)[0] >= length:
                break
            if segment not in self.hashes:
                return False
        return True

    def verify(self) -> None:
        """Check that the data file is the manifest's stream. What is not right is dropped."""
        segments = range(self._layout.segments)
        if len(self.hashes) != len(segments):
            raise StorageError("the file is not complete")
        if hash_root(self.hashes[segment] for segment in segments) != self._manifest.root:
            for segment in segments:
                self.discard(segment)
            raise StorageError("the received file does not match its hash: send it again")
        with opened(DATA, UPDATE, self._folder) as data:
            self._note_other_writers(data)
            if self._disturbed or self._layout.size <= READ_BACK_BYTES:
                self._drop_damaged(data)
            if len(self.hashes) != len(segments):
                raise StorageError("received data was damaged on the disk: send it again")
            os.ftruncate(data, self._layout.size)

    def close(self) -> None:
        """Release the workspace, and leave none behind that holds nothing."""
        is_empty = False
        with suppress(OSError):
            data = system.status_of(DATA, self._folder)
            is_empty = not (data and data.st_size) and not self._list_journals()
        (self.workspace.remove if is_empty else self.workspace.release)()
        self._journal_ends.clear()

    def _list_journals(self) -> list[int]:
        with os.scandir(self._folder) as entries:
            found = [int(m[1]) for entry in entries if (m := _JOURNAL.fullmatch(entry.name))]
        return [segment for segment in found if segment < self._layout.segments]

    def _write(self, segment: int, data: Bytes, digest: bytes) -> None:
        offset, length = self._layout.span(segment)
        with opened(DATA, UPDATE, self._folder) as file:
            self._note_other_writers(file)
            write_at(file, data, offset)
            self._written_ns = os.fstat(file).st_ctime_ns
            if not self._manifest.is_directory:
                system.start_write_back(file, offset, length)
        self._write_hash(segment, digest)

    def _write_hash(self, segment: int, digest: bytes) -> None:
        with opened(_TABLE, UPDATE, self._folder) as table:
            write_at(table, digest, _row(segment))

    def _note_other_writers(self, data: int) -> None:
        self._disturbed |= os.fstat(data).st_ctime_ns != self._written_ns

    def _drop_damaged(self, data: int) -> None:
        self._written_ns, self._disturbed = os.fstat(data).st_ctime_ns, False
        for segment, digest in list(self.hashes.items()):
            with suppress(ChangedError):
                if hash_stored(FileStream(data), self._layout, segment) == digest:
                    continue
            del self.hashes[segment]
            self._write_hash(segment, _NO_HASH)

    def _drop_journal(self, segment: int) -> None:
        if segment in self._journal_ends:
            del self._journal_ends[segment]
            with suppress(FileNotFoundError):
                os.unlink(_journal_name(segment), dir_fd=self._folder)


class _Journals(Mapping[int, Sequence[bytes]]):
    """Reads a journal when it is asked for, since all of them together may not fit in memory."""

    def __init__(self, partial: Partial, segments: list[int]) -> None:
        self._partial = partial
        self._segments = dict.fromkeys(segments)

    def __getitem__(self, segment: int) -> Sequence[bytes]:
        if segment not in self._segments:
            raise KeyError(segment)
        with explained("reading the journal"):
            return self._partial.read_records(segment)

    def __contains__(self, segment: object) -> bool:
        return segment in self._segments

    def __iter__(self) -> Iterator[int]:
        return iter(self._segments)

    def __len__(self) -> int:
        return len(self._segments)


def _row(segment: int) -> int:
    return len(_TABLE_HEADER) + segment * HASH_BYTES


def _journal_name(segment: int) -> bytes:
    return b"%d.journal" % segment
