"""What the core asks of the world. It calls these only inside a `Job`, which its driver runs.

Jobs of one node run one at a time, in order, off the receive path, so nothing here needs a lock.
Every method may raise `StorageError`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from batsnode.protocol.format.manifest import Manifest

Bytes = bytes | bytearray | memoryview


class Content(Protocol):
    """What a source sends."""

    @property
    def manifest(self) -> Manifest: ...

    @property
    def hashes(self) -> Sequence[bytes]:
        """One for each segment."""

    def read_segment(self, segment: int) -> Bytes:
        """The segment's bytes, checked against its hash."""

    def check_unchanged(self) -> None:
        """Raise if the file has changed since it was hashed. Cheap: called twice a second."""


@runtime_checkable
class Feed(Protocol):
    """What a source sends if its length is not known. The manifest names the feature `stream`,
    has the size 0, and has a random root: no stream is the same transfer as another."""

    @property
    def manifest(self) -> Manifest: ...

    def read(self, most: int) -> bytes | None:
        """The next segment: `most` bytes, or fewer once they have waited a moment or are the last.

        None if there is none yet, and empty at the end. It never waits.
        """


class Sink(Protocol):
    """A stream at a peer."""

    def write(self, data: Bytes) -> None:
        """The next bytes, verified. It waits for a slow reader."""

    def deliver(self) -> str:
        """The stream has ended. Returns where it stands."""

    def close(self) -> None:
        """A stream that was not delivered gets no name."""


class Download(Protocol):
    """One transfer at a peer: its journal while it arrives, its file afterwards."""

    @property
    def delivered(self) -> str | None:
        """The path of the verified file. Set from the start if the peer had it already."""

    @property
    def hashes(self) -> Mapping[int, bytes]:
        """The segments that are stored and verified, those of an earlier run included."""

    def journalled(self) -> Mapping[int, Sequence[bytes]]:
        """The records that an earlier run left, by unfinished segment."""

    def append(self, segment: int, records: Sequence[bytes]) -> None:
        """Add opaque records to the segment's journal."""

    def discard(self, segment: int) -> None:
        """Forget the segment's journal and, if it was stored, the segment."""

    def store_segment(self, segment: int, data: Bytes, digest: bytes) -> None:
        """Keep a copy of a segment that matched `digest`, and drop its journal."""

    def read_segment(self, segment: int) -> Bytes:
        """A stored segment, checked against its hash. Works after delivery too."""

    def deliver(self) -> str:
        """Verify the whole against the manifest, sync it and give it its name."""

    def close(self) -> None:
        """Release open files. An unfinished transfer stays on disk."""


class Inbox(Protocol):
    def open(self, manifest: Manifest, issued_ms: int) -> Download:
        """Start or resume a transfer, or refuse it with the reason.

        `issued_ms` is the source's wall clock when it started to send.
        """

    def open_stream(self, manifest: Manifest, issued_ms: int) -> Sink:
        """The same for a manifest with the feature `stream`, which never resumes."""


@dataclass
class Job:
    """Blocking work. The driver calls `run` off the receive path, then `Node.finish_job`."""

    work: Callable[[], Any]
    done: Callable[[Any, float], None]
    failed: Callable[[Exception, float], None]
    result: Any = None
    error: Exception | None = None

    def run(self) -> None:
        try:
            self.result = self.work()
        except Exception as error:
            self.error = error
