"""The storage ports in memory, for the simulator and for tests."""

from collections.abc import Mapping, Sequence

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Layout, Manifest, hash_root, hash_segment
from batsnode.protocol.ports import Bytes
from batsnode.storage.tree import STREAM


def _cut(data: bytes, layout: Layout, segment: int) -> memoryview:
    offset, length = layout.span(segment)
    return memoryview(data)[offset : offset + length]


def _hash_segments(data: bytes, layout: Layout) -> list[bytes]:
    return [hash_segment(_cut(data, layout, segment)) for segment in range(layout.segments)]


class MemoryContent:
    """A file to send. Assigning to `data` plays a file that changes while it is sent."""

    def __init__(self, name: bytes, data: bytes, packet_size: int, batch_size: int) -> None:
        self.data = self._hashed = data
        self.hashes = _hash_segments(data, Layout(len(data), packet_size))
        self.manifest = Manifest(name, len(data), hash_root(self.hashes), packet_size, batch_size)

    def read_segment(self, segment: int) -> Bytes:
        self.check_unchanged()
        return _cut(self.data, self.manifest.layout, segment)

    def check_unchanged(self) -> None:
        if self.data is not self._hashed:
            raise StorageError("the file changed while it was being sent: send it again")


class MemoryFeed:
    """A stream to send. Two with one name are different transfers if `run` differs."""

    def __init__(self, name: bytes, packet_size: int, batch_size: int, run: int = 0) -> None:
        root = hash_segment(b"%d" % run)
        self.manifest = Manifest(name, 0, root, packet_size, batch_size, features=(STREAM,))
        self._waiting = bytearray()
        self._has_ended = False

    def write(self, data: Bytes) -> None:
        self._waiting += data

    def end(self) -> None:
        self._has_ended = True

    def read(self, most: int) -> bytes | None:
        data = bytes(self._waiting[:most])
        del self._waiting[:most]
        return data if data or self._has_ended else None


class MemorySink:
    def __init__(self, manifest: Manifest, written: bytearray, files: dict[bytes, bytes]) -> None:
        self._manifest, self._written, self._files = manifest, written, files

    def write(self, data: Bytes) -> None:
        self._written += data

    def deliver(self) -> str:
        self._files[self._manifest.name] = bytes(self._written)
        return self._manifest.display_name

    def close(self) -> None:
        """Nothing is open."""


class MemoryDownload:
    def __init__(self, manifest: Manifest, files: dict[bytes, bytes]) -> None:
        self.delivered: str | None = None
        self.hashes: dict[int, bytes] = {}
        self._manifest = manifest
        self._files = files
        self._journals: dict[int, list[bytes]] = {}
        self._segments: dict[int, Bytes] = {}

    def adopt(self, data: bytes) -> bool:
        """Take `data` as the delivered file, if it is the one that the manifest describes."""
        layout = self._manifest.layout
        hashes = _hash_segments(data, layout)
        if len(data) != layout.size or hash_root(hashes) != self._manifest.root:
            return False
        self.hashes = dict(enumerate(hashes))
        self._segments = {segment: _cut(data, layout, segment) for segment in self.hashes}
        self.delivered = self._manifest.display_name
        return True

    def journalled(self) -> Mapping[int, Sequence[bytes]]:
        return {segment: list(records) for segment, records in self._journals.items()}

    def append(self, segment: int, records: Sequence[bytes]) -> None:
        self._journals.setdefault(segment, []).extend(records)

    def discard(self, segment: int) -> None:
        self._journals.pop(segment, None)
        self._segments.pop(segment, None)
        self.hashes.pop(segment, None)

    def store_segment(self, segment: int, data: Bytes, digest: bytes) -> None:
        self._segments[segment] = bytes(data)
        self.hashes[segment] = digest
        self._journals.pop(segment, None)

    def read_segment(self, segment: int) -> Bytes:
        if segment not in self._segments:
            raise StorageError(f"segment {segment} is not stored")
        return self._segments[segment]

    def deliver(self) -> str:
        data = b"".join(self.read_segment(s) for s in range(self._manifest.layout.segments))
        if not self.adopt(data):
            raise StorageError("the received file does not match its hash: send it again")
        self._files[self._manifest.name] = data
        return self._manifest.display_name

    def close(self) -> None:
        """Nothing is open."""


class MemoryInbox:
    """Delivers into `files`, by name. A new peer that is given the same inbox resumes."""

    def __init__(self) -> None:
        self.files: dict[bytes, bytes] = {}
        self.streams: dict[bytes, bytearray] = {}
        """What has been written of each stream, whole or not."""
        self._unfinished: dict[bytes, MemoryDownload] = {}

    def open(self, manifest: Manifest, issued_ms: int) -> MemoryDownload:
        self._unfinished = {key: d for key, d in self._unfinished.items() if not d.delivered}
        download = MemoryDownload(manifest, self.files)
        if manifest.name in self.files and download.adopt(self.files[manifest.name]):
            return download
        return self._unfinished.setdefault(manifest.digest, download)

    def open_stream(self, manifest: Manifest, issued_ms: int) -> MemorySink:
        self.streams[manifest.name] = written = bytearray()
        return MemorySink(manifest, written, self.files)
