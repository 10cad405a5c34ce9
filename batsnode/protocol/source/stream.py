"""The source's end of a stream: it cuts segments as fast as the slowest peer takes them."""

from typing import Final

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import hash_segment
from batsnode.protocol.format.messages import Piece
from batsnode.protocol.limits import STREAM_SEGMENT_PACKETS, STREAM_WINDOW
from batsnode.protocol.ports import Bytes, Feed
from batsnode.protocol.transfer.transfer import Transfer

POLL_SECONDS: Final = 0.02
GATHER_SECONDS: Final = 0.3
"""After the last peer has appeared, before the first byte is read. Later ones may be too late."""


class Cutter:
    """It stands in for the content of a file."""

    def __init__(self, transfer: Transfer, feed: Feed) -> None:
        self._transfer, self._feed = transfer, feed
        self._window: dict[int, bytes] = {}
        self._blockers: dict[int, tuple[int, float]] = {}
        """By peer that has yet to take the oldest segment: what it lacks of it, and since when."""

    def read_segment(self, segment: int) -> Bytes:
        try:
            return self._window[segment]
        except KeyError:
            raise StorageError(f"segment {segment} of the stream is gone") from None

    def read(self) -> tuple[bytes, bytes] | None:
        """A job: the next segment and its hash, if there is one."""
        data = self._feed.read(STREAM_SEGMENT_PACKETS * self._transfer.manifest.packet_size)
        return None if data is None else (data, hash_segment(data))

    def cut(self, data: bytes, digest: bytes) -> None:
        catalogue = self._transfer.catalogue
        self._window[catalogue.count] = data
        # One more than the window, for a job that is yet to load the oldest.
        self._window.pop(catalogue.count - STREAM_WINDOW - 1, None)
        catalogue.add([Piece(catalogue.count, catalogue.size, len(data), digest)])

    def has_room(self, now: float) -> bool:
        """Whether every peer is past the oldest segment. One that stays there is left behind."""
        transfer, leaving = self._transfer, self._transfer.catalogue.count - STREAM_WINDOW
        behind = {}
        for node, record in transfer.roster.unfinished.items():
            member = transfer.members.all.get(node)
            lowest = transfer.catalogue.unwrap(record.entry.segment)
            if max(lowest, member.lowest if member else 0) <= leaving:
                part = member.part(leaving) if member else None
                behind[node] = record.entry.busy, part.need if part else 0
        # The plan has the others wait for a peer whose reader is slow, which is not their fault.
        is_any_busy = any(is_busy for is_busy, _ in behind.values())
        earlier, self._blockers = self._blockers, {}
        for node, (is_busy, need) in behind.items():
            need_then, since = earlier.get(node, (need, now))
            since = since if need == need_then and is_busy == is_any_busy else now
            if now < since + transfer.station.timeout:
                self._blockers[node] = need, since
            else:
                seconds = transfer.station.timeout
                transfer.roster.expel(
                    node, f"it took nothing for {seconds:g} s, so the stream went on"
                )
                transfer.members.drop(node)
        return not self._blockers
