"""One transfer on disk: a workspace while it arrives, a copy once it is delivered."""

from collections.abc import Callable, Mapping, Sequence

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest
from batsnode.protocol.ports import Bytes
from batsnode.storage.copies import Copy
from batsnode.storage.destination import Delivery, Destination
from batsnode.storage.partial import Partial
from batsnode.storage.staging import read_listing, stage
from batsnode.storage.system import explained
from batsnode.storage.tree import BUNDLE

Listener = Callable[[Manifest, Delivery], None]


class DiskDownload:
    """The `Download` port, as `DiskInbox.open` returns it."""

    def __init__(
        self, destination: Destination, state: Partial | Delivery, listener: Listener
    ) -> None:
        self._destination, self._listener = destination, listener
        self.delivered: str | None = None
        self._closed = False
        self._is_admitted = BUNDLE not in destination.manifest.features
        self._is_worth_keeping = True
        self._state: Partial | Copy
        if isinstance(state, Partial):
            self._state = state
        else:
            self._settle(state)

    @property
    def hashes(self) -> Mapping[int, bytes]:
        return self._state.hashes

    def journalled(self) -> Mapping[int, Sequence[bytes]]:
        return partial.journalled() if (partial := self._unfinished()) else {}

    def append(self, segment: int, records: Sequence[bytes]) -> None:
        if partial := self._unfinished():
            with explained("writing the journal"):
                partial.append(segment, records)

    def discard(self, segment: int) -> None:
        if partial := self._unfinished():
            with explained("dropping a segment"):
                partial.discard(segment)

    def store_segment(self, segment: int, data: Bytes, digest: bytes) -> None:
        if partial := self._unfinished():
            with explained("storing a segment"):
                partial.store(segment, data, digest)
                self._admit(partial)

    def read_segment(self, segment: int) -> Bytes:
        if self._closed and isinstance(self._state, Partial):
            raise StorageError(
                "--only took a part of it" if self.delivered else "the transfer is closed"
            )
        if segment not in self._state.hashes:
            raise StorageError(f"segment {segment} is not stored")
        with explained("reading a stored segment"):
            return self._state.read(segment)

    def deliver(self) -> str:
        if partial := self._unfinished():
            destination, workspace = self._destination, partial.workspace
            with explained("delivering the file"):
                partial.verify()
                self._admit(partial)
                staged = stage(
                    destination.manifest,
                    destination.issued_ms,
                    workspace.descriptor,
                    destination.admission,
                )
                delivery = destination.place(staged, partial.hashes)
            # Of a bundle that was taken in part, the stream stays until `close`, to help others.
            if delivery.copy:
                workspace.remove()
            self._settle(delivery)
        return str(self.delivered)

    def close(self) -> None:
        if isinstance(self._state, Partial) and not self._closed:
            (self._state.close if self._is_worth_keeping else self._state.workspace.remove)()
        self._closed = True

    def _admit(self, partial: Partial) -> None:
        """Refuse a bundle as soon as its index is in."""
        manifest = self._destination.manifest
        if self._is_admitted or not partial.has_head(manifest.index_size):
            return
        try:
            tree = read_listing(manifest, partial.workspace.descriptor).tree
            self._destination.admission.choose(tree)
        except StorageError:
            self._is_worth_keeping = False
            raise
        self._is_admitted = True

    def _settle(self, delivery: Delivery) -> None:
        if delivery.copy:
            self._state = delivery.copy
        self.delivered, self._is_worth_keeping = str(delivery.path), False
        self._listener(self._destination.manifest, delivery)

    def _unfinished(self) -> Partial | None:
        if self.delivered or isinstance(self._state, Copy):
            return None
        if self._closed:
            raise StorageError("the transfer is closed")
        return self._state
