"""The inbox of `--stdout`: one file or stream, written out in order."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from blake3 import blake3

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest, hash_root
from batsnode.protocol.ports import Bytes
from batsnode.storage.admission import Admission
from batsnode.storage.output import Output
from batsnode.storage.partial import Partial
from batsnode.storage.system import OUTPUT, explained, opened
from batsnode.storage.workspace import claim_fresh_workspace

_WORKSPACE = blake3(b"stdout").digest()


def default_spool() -> Path:
    """Not /tmp, which is often in memory."""
    return Path(os.environ.get("TMPDIR") or "/var/tmp")


class PipedInbox:
    """The `Inbox` port. A file's segments come in any order, and other peers may need any of them,
    so they also wait in a workspace under `spool`. A stream touches no disk."""

    def __init__(self, output: Output, spool: Path, max_size: int | None = None) -> None:
        self._output, self._spool = output, spool
        self._admission = Admission(spool, max_size, (), is_open_network=False)
        self._download: PipedDownload | None = None

    def open(self, manifest: Manifest, issued_ms: int) -> "PipedDownload":
        last = self._download
        if last and last.delivered and last.users and last.manifest.digest == manifest.digest:
            last.users += 1  # A source that has restarted asks whether the file is here.
            return last
        if manifest.is_directory:
            raise StorageError(
                "--stdout takes one file or stream, not a directory, several paths or --preserve: "
                "send 'tar c DIR | batsnode source -', or drop --stdout"
            )
        self._admission.check(manifest)
        self._output.begin()
        with _spooling(), opened(self._spool, OUTPUT) as folder, ExitStack() as unless_started:
            partial = Partial(manifest, claim_fresh_workspace(folder, _WORKSPACE))
            unless_started.callback(partial.workspace.remove)
            partial.load()
            partial.check_room()
            unless_started.pop_all()
        self._download = PipedDownload(manifest, partial, self._output)
        return self._download

    def open_stream(self, manifest: Manifest, issued_ms: int) -> "PipedSink":
        self._admission.check_stream(manifest)
        self._output.begin()
        return PipedSink(self._output, self._admission)


class PipedSink:
    def __init__(self, output: Output, admission: Admission) -> None:
        self._output, self._admission = output, admission

    def write(self, data: Bytes) -> None:
        self._admission.check_size(self._output.written + memoryview(data).nbytes)
        self._output.write(data)

    def deliver(self) -> str:
        return self._output.finish()

    def close(self) -> None:
        """Standard output stays open."""


class PipedDownload:
    def __init__(self, manifest: Manifest, partial: Partial, output: Output) -> None:
        self.manifest = manifest
        self.delivered: str | None = None
        self.users = 1
        self._partial, self._output = partial, output
        self._written: list[bytes] = []
        """The hashes of the segments that are out."""

    @property
    def hashes(self) -> Mapping[int, bytes]:
        return self._partial.hashes

    def journalled(self) -> Mapping[int, Sequence[bytes]]:
        return self._partial.journalled() if self.users else {}

    def append(self, segment: int, records: Sequence[bytes]) -> None:
        with self._stored() as partial:
            partial.append(segment, records)

    def discard(self, segment: int) -> None:
        with self._stored() as partial:
            partial.discard(segment)

    def store_segment(self, segment: int, data: Bytes, digest: bytes) -> None:
        with self._stored() as partial:
            partial.store(segment, data, digest)
        while (due := len(self._written)) in self.hashes:
            self._output.write(data if due == segment else self.read_segment(due))
            self._written.append(self.hashes[due])

    def read_segment(self, segment: int) -> Bytes:
        if segment not in self.hashes:
            raise StorageError(f"segment {segment} is not stored")
        with self._stored() as partial:
            return partial.read(segment)

    def deliver(self) -> str:
        if hash_root(self._written) != self.manifest.root:
            raise StorageError("what was written does not match the file's hash: send it again")
        self.delivered = self._output.finish()
        return self.delivered

    def close(self) -> None:
        if self.users == 1:
            self._partial.workspace.remove()
        self.users = max(self.users - 1, 0)

    @contextmanager
    def _stored(self) -> Iterator[Partial]:
        if not self.users:
            raise StorageError("the transfer is closed")
        with _spooling():
            yield self._partial


@contextmanager
def _spooling() -> Iterator[None]:
    try:
        with explained("keeping a copy"):
            yield
    except StorageError as error:
        raise StorageError(
            f"--stdout keeps a copy of a file in $TMPDIR or /var/tmp, but none of a stream: {error}"
        ) from None
