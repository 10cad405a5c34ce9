"""What a source sends: a file or a directory, hashed once and then read segment by segment."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path

from batsnode.errors import StorageError, UsageError
from batsnode.protocol.format.manifest import Layout, Manifest, hash_root
from batsnode.protocol.limits import MAX_SEGMENTS, MAX_TRANSFER_BYTES, SEGMENT_PACKETS
from batsnode.protocol.ports import Bytes
from batsnode.storage.index import encode_index
from batsnode.storage.names import check_delivered_name, shown
from batsnode.storage.streams import ChangedError, FileStream, TreeStream, hash_stream, read_checked
from batsnode.storage.system import explained, own_name, status_beneath
from batsnode.storage.tree import Kind, kind_of, modified_ns_of, scan, too_large

_LISTED_WARNINGS = 20
_FILES_A_CHECK = 1_000


class DiskContent:
    """Made by `open_content`. Holds one file descriptor until it is closed."""

    def __init__(
        self,
        path: Path,
        descriptor: int,
        packet_size: int,
        batch_size: int,
        on_progress: Callable[[int, int], None] | None,
    ) -> None:
        self.warnings: list[str] = []
        """One line for each thing in a directory that is left out."""
        self._path = Path(os.path.abspath(path))  # noqa: PTH100 - a link keeps its own name
        self._descriptor = descriptor
        self._status = os.fstat(descriptor)
        self._skipped = 0
        name = os.fsencode(own_name(self._path))
        check_delivered_name(name)
        kind = kind_of(self._status)
        self._stream = stream = self._open_tree() if kind == Kind.FOLDER else self._open_file()
        packed = stream if isinstance(stream, TreeStream) else None
        entries = len(packed.tree) if packed else 0
        self._rounds = _rounds(entries)
        layout = Layout(packed.size if packed else self._status.st_size, packet_size)
        _check_size(layout)
        self.hashes = hash_stream(stream, layout, on_progress)
        self._check(entries)
        self.manifest = Manifest(
            name=name,
            size=layout.size,
            root=hash_root(self.hashes),
            packet_size=packet_size,
            batch_size=batch_size,
            is_directory=packed is not None,
            entries=entries,
            index_size=len(packed.index) if packed else 0,
            executable=kind == Kind.EXECUTABLE,
            modified_ns=modified_ns_of(self._status),
        )

    def read_segment(self, segment: int) -> Bytes:
        with self._reading():
            return read_checked(self._stream, self.manifest.layout, segment, self.hashes[segment])

    def check_unchanged(self) -> None:
        """Looks at a large directory's files in turns. The hashes catch whatever this misses."""
        with self._reading():
            self._check(min(self.manifest.entries, _FILES_A_CHECK))

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1

    def _open_file(self) -> FileStream:
        if os.pread(self._descriptor, 1, self._status.st_size):
            raise StorageError(
                "it is longer than its size says: wait until it is whole, or copy it"
            )
        return FileStream(self._descriptor)

    def _open_tree(self) -> TreeStream:
        tree = scan(self._descriptor, self._skip)
        if self._skipped > _LISTED_WARNINGS:
            more = self._skipped - _LISTED_WARNINGS
            self.warnings.append(f"skipped {more:,} more symbolic links and special files")
        return TreeStream(self._descriptor, tree, encode_index(tree))

    def _skip(self, path: bytes, status: os.stat_result) -> None:
        self._skipped += 1
        if self._skipped <= _LISTED_WARNINGS:
            what = "symbolic link" if stat.S_ISLNK(status.st_mode) else "special file"
            self.warnings.append(f"skipped the {what} {shown(path)}")

    def _check(self, entries: int) -> None:
        if isinstance(self._stream, FileStream):
            self._check_file()
            return
        tree = self._stream.tree
        for entry in islice(self._rounds, entries):
            if tree.kinds[entry] != Kind.FOLDER:
                status = status_beneath(tree.path(entry), self._descriptor)
                if not status or _version(status) != (tree.size(entry), tree.modified_ns[entry]):
                    raise ChangedError(tree.path(entry))

    def _check_file(self) -> None:
        if _version(os.fstat(self._descriptor)) != _version(self._status):
            raise ChangedError
        try:
            named = self._path.stat()
        except OSError:
            return  # Moved or removed: the open file is still whole.
        if not os.path.samestat(named, self._status):
            raise ChangedError

    @contextmanager
    def _reading(self) -> Iterator[None]:
        if self._descriptor < 0:
            raise StorageError("the file is closed")
        try:
            with explained("reading the file to send"):
                yield
        except ChangedError as error:
            where = f" ({shown(error.path)})" if error.path else ""
            message = f"the file changed while it was being sent: send it again{where}"
            raise StorageError(message) from None


def open_content(
    path: Path,
    packet_size: int,
    batch_size: int,
    on_progress: Callable[[int, int], None] | None = None,
) -> DiskContent:
    """Scan and hash a file or a directory. Blocks; `on_progress` gets bytes done and in all."""
    path = Path(path)
    try:
        with ExitStack() as on_failure:
            if kind_of(path.stat()) is None:
                raise StorageError("it is neither a regular file nor a directory: copy it to one")
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            on_failure.callback(os.close, descriptor)
            content = DiskContent(path, descriptor, packet_size, batch_size, on_progress)
            on_failure.pop_all()
            return content
    except ChangedError as error:
        changed = shown(path / os.fsdecode(error.path))
        raise UsageError(f"{changed} changed while it was read: wait until it is whole") from None
    except StorageError as error:
        raise UsageError(f"cannot send {shown(path)}: {error}") from None
    except OSError as error:
        if isinstance(error.filename, bytes):  # Only paths inside the directory are bytes.
            path /= os.fsdecode(error.filename)
        cure = "let this user read it" if isinstance(error, PermissionError) else "check the path"
        raise UsageError(f"cannot read {shown(path)}: {error.strerror}; {cure}") from None


def _check_size(layout: Layout) -> None:
    if layout.size > MAX_TRANSFER_BYTES:
        raise too_large()
    if layout.segments > MAX_SEGMENTS:
        least = -(-layout.size // (MAX_SEGMENTS * SEGMENT_PACKETS))
        raise StorageError(f"too large for such small packets: use --packet-size {least} or more")


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, modified_ns_of(status)


def _rounds(count: int) -> Iterator[int]:
    while count:
        yield from range(count)
