"""What a source sends: files and directories, hashed once and then read segment by segment."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Layout, Manifest, hash_root
from batsnode.protocol.limits import MAX_SEGMENTS, MAX_TRANSFER_BYTES, SEGMENT_PACKETS
from batsnode.protocol.ports import Bytes
from batsnode.storage.names import shown
from batsnode.storage.selection import Selection
from batsnode.storage.streams import ChangedError, FileStream, TreeStream, hash_stream, read_checked
from batsnode.storage.system import explained
from batsnode.storage.tree import Kind, kind_of, modified_ns_of, too_large

_FILES_A_CHECK = 1_000


class DiskContent:
    """Made by `open_content`. Holds one file descriptor until it is closed."""

    def __init__(
        self,
        selection: Selection,
        descriptor: int,
        packet_size: int,
        batch_size: int,
        on_progress: Callable[[int, int], None] | None,
    ) -> None:
        self.selection = selection
        self._path = selection.given[0].path.absolute()
        self._descriptor = descriptor
        self._status = os.fstat(descriptor)
        kind = kind_of(self._status)
        listing = selection.listing(descriptor) if kind == Kind.FOLDER else None
        self.warnings = selection.warnings
        self._stream = TreeStream(descriptor, listing) if listing else FileStream(descriptor)
        entries = len(listing.tree) if listing else 0
        self._rounds = _rounds(entries)
        layout = Layout(listing.size if listing else self._status.st_size, packet_size)
        _check_size(layout)
        self.hashes = hash_stream(self._stream, layout, on_progress)
        self._check(entries)
        self.manifest = Manifest(
            name=selection.name,
            size=layout.size,
            root=hash_root(self.hashes),
            packet_size=packet_size,
            batch_size=batch_size,
            is_directory=listing is not None,
            entries=entries,
            index_size=len(listing.index) if listing else 0,
            executable=kind == Kind.EXECUTABLE,
            modified_ns=0 if selection.is_bundle else modified_ns_of(self._status),
            features=selection.features,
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

    def _check(self, entries: int) -> None:
        if isinstance(self._stream, FileStream):
            self._check_file()
            return
        tree = self._stream.listing.tree
        for entry in islice(self._rounds, entries):
            if tree.kinds[entry] in (Kind.FILE, Kind.EXECUTABLE):
                try:
                    with self._stream.opened(entry, os.O_PATH) as file:
                        version = _version(os.fstat(file))
                except (FileNotFoundError, NotADirectoryError):
                    version = None
                if version != (tree.size(entry), tree.modified_ns[entry]):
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
    path: Path | Sequence[Path],
    packet_size: int,
    batch_size: int,
    on_progress: Callable[[int, int], None] | None = None,
    *,
    name: str | None = None,
    exclude: Sequence[str] = (),
    preserve: bool = False,
) -> DiskContent:
    """Scan and hash one path or several. Blocks; `on_progress` gets bytes done and in all."""
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else path
    selection = Selection(paths, name, exclude, preserve)
    with selection.reading(), ExitStack() as on_failure:
        if selection.is_bundle:
            descriptor = os.open(_start_of(paths), os.O_PATH)
        else:
            descriptor = os.open(selection.given[0].path, os.O_RDONLY | os.O_NONBLOCK)
        on_failure.callback(os.close, descriptor)
        content = DiskContent(selection, descriptor, packet_size, batch_size, on_progress)
        on_failure.pop_all()
        return content


def _start_of(paths: Sequence[Path]) -> str:
    """Under sudo, the current directory may be closed to us. Absolute paths do not need it."""
    return "/" if all(path.is_absolute() for path in paths) else "."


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
