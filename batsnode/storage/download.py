"""One transfer on disk: a workspace while it arrives, a copy once it is delivered."""

from collections.abc import Callable, Mapping, Sequence

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest
from batsnode.protocol.ports import Bytes
from batsnode.storage.copies import Copy
from batsnode.storage.destination import Delivery, Destination
from batsnode.storage.partial import Partial
from batsnode.storage.staging import read_listing, stage_file, stage_tree
from batsnode.storage.streams import Listing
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
                if self._can_judge_early(partial):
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
                about = destination.manifest, destination.issued_ms, workspace.descriptor
                if destination.manifest.is_directory:
                    staged = stage_tree(*about, *self._admit(partial))
                else:
                    staged = stage_file(*about)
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

    def _can_judge_early(self, partial: Partial) -> bool:
        """A bundle's index is in, and more is still to come."""
        manifest = self._destination.manifest
        is_due = not self._is_admitted and len(partial.hashes) < manifest.layout.segments
        return is_due and partial.has_head(manifest.index_size)

    def _admit(self, partial: Partial) -> tuple[Listing, dict[int, range]]:
        """The index, and what this peer takes of a bundle. What it refuses is not kept."""
        try:
            listing = read_listing(self._destination.manifest, partial.workspace.descriptor)
            tree = listing.tree
            tops = self._destination.admission.choose(tree) if tree.is_bundle else {}
        except StorageError:
            self._is_worth_keeping = False
            raise
        self._is_admitted = True
        return listing, tops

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
