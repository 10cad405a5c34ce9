"""A peer's end of a stream: segments leave in order, and the last few stay for the neighbours."""

from collections.abc import Mapping, Sequence

from batsnode.errors import StorageError
from batsnode.protocol.limits import STREAM_WINDOW
from batsnode.protocol.ports import Bytes, Sink
from batsnode.protocol.transfer.catalogue import Catalogue


class StreamDownload:
    """A `Download` with no journal: a stream cannot be resumed."""

    def __init__(self, sink: Sink, catalogue: Catalogue) -> None:
        self.delivered: str | None = None
        self.hashes: Mapping[int, bytes] = {}
        self._written = 0
        self._sink, self._catalogue = sink, catalogue
        self._segments: dict[int, Bytes] = {}
        self._next, self._is_cut = 0, False

    def cut(self) -> int:
        """Write no more. Returns the bytes so far."""
        self._is_cut = True
        return self._written

    def journalled(self) -> Mapping[int, Sequence[bytes]]:
        return {}

    def append(self, segment: int, records: Sequence[bytes]) -> None:
        """Nothing is kept."""

    def discard(self, segment: int) -> None:
        """Nothing was kept."""

    def store_segment(self, segment: int, data: Bytes, digest: bytes) -> None:
        self._segments[segment] = bytes(data)
        while self._next in self._segments and not self._is_cut:
            self._sink.write(self._segments[self._next])
            self._written += len(self._segments[self._next])
            self._segments.pop(self._next - STREAM_WINDOW - 1, None)
            self._next += 1

    def read_segment(self, segment: int) -> Bytes:
        if segment not in self._segments:
            raise StorageError(f"segment {segment} of the stream is gone")
        return self._segments[segment]

    def deliver(self) -> str:
        if self._written != self._catalogue.size:
            raise StorageError("its end does not match what came before; use --key-file")
        return self._sink.deliver()

    def close(self) -> None:
        self._segments.clear()
        self._sink.close()
