"""The storage ports in memory, for the simulator and for tests."""

from collections.abc import Mapping, Sequence

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Layout, Manifest, hash_root, hash_segment
from batsnode.protocol.ports import Bytes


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
        self._unfinished: dict[bytes, MemoryDownload] = {}

    def open(self, manifest: Manifest, issued_ms: int) -> MemoryDownload:
        self._unfinished = {key: d for key, d in self._unfinished.items() if not d.delivered}
        download = MemoryDownload(manifest, self.files)
        if manifest.name in self.files and download.adopt(self.files[manifest.name]):
            return download
        return self._unfinished.setdefault(manifest.digest, download)
