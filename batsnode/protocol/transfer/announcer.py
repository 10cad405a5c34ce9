"""The announcement and the segments' hashes: what this node knows of them, and passing them on."""

import math
from typing import Final

from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import (
    Announcement,
    amend,
    page_segments,
)
from batsnode.protocol.timers import Timer
from batsnode.protocol.transfer.transfer import Transfer

_MOST_PENDING_PAGES: Final = 16


class Announcer:
    def __init__(self, transfer: Transfer, packed: bytes) -> None:
        self.is_whole = False
        self.roll_call = 0
        self._transfer = transfer
        self._packed = packed
        """As it came, with whatever a later release has added."""
        self._due: dict[int, float] = {}

    def begin_run(self, packed: bytes) -> None:
        self._packed, self.roll_call = packed, 0

    def set_whole(self, is_whole: bool) -> None:
        self.is_whole = is_whole

    def call_the_roll(self) -> None:
        self.roll_call = min(self.roll_call + 1, 0xFFFF)

    def on_announcement(self, announcement: Announcement, may_repeat: bool, now: float) -> bool:
        """Of the current run. True if it is a new roll call, which every node repeats."""
        if announcement.roll_call > self.roll_call:
            self.roll_call = announcement.roll_call
            if may_repeat and not self._transfer.is_quiet:
                self.soon(0, now)
            return True
        # A roll call is not called off: the other's copy may not have reached our neighbours.
        if not announcement.roll_call:
            self._due.pop(announcement.page, None)
        return False

    def packed(self, page: int) -> bytes:
        """Empty if this node lacks the page."""
        hashes = self._transfer.catalogue.hashes
        segments = page_segments(page, self._transfer.manifest.layout.segments)
        if (page and not segments) or any(segment not in hashes for segment in segments):
            return b""
        return amend(
            Announcement,
            self._packed,
            whole=self.is_whole,
            closed=self._transfer.is_closed,
            roll_call=self.roll_call,
            page=page,
            hashes=b"".join(hashes[segment] for segment in segments),
        )

    def announce(self, page: int, now: float) -> None:
        transfer = self._transfer
        self._due.pop(page, None)
        if body := self.packed(page):
            octets = transfer.station.send_control(
                transfer.id, wire.ANNOUNCEMENT, body, transfer.tally
            )
            transfer.air.charge(octets, now)

    def soon(self, page: int, now: float) -> None:
        """After a random wait, unless a neighbour is quicker."""
        transfer = self._transfer
        if len(self._due) < _MOST_PENDING_PAGES:
            due = transfer.after(now, 0, 2 + 2 * len(transfer.neighbours))
            transfer.timers.by(Timer.ANNOUNCE, self._due.setdefault(page, due))

    def advance(self, now: float) -> None:
        for page in [page for page, due in self._due.items() if due <= now]:
            self.announce(page, now)
        self._transfer.timers.set(Timer.ANNOUNCE, min(self._due.values(), default=math.inf))
