"""What makes a peer report between its beats. Each report costs a frame, so each has a reason."""

import math
from collections.abc import Mapping
from typing import Final

from batsnode.protocol.format import wire
from batsnode.protocol.format.rows import Inbound
from batsnode.protocol.group.voice import Voice
from batsnode.protocol.medium.links import MEASURED, Link
from batsnode.protocol.plan.standings import LEAST_CHANCE
from batsnode.protocol.timers import JITTER, Timer
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.protocol.transfer.transfer import Transfer

_LINK_TOLERANCE: Final = 0.12
"""A link is reported when it is this far from what was last said, beyond what chance explains."""
_STALE_HOLDINGS: Final = 0.1
"""A recoder is told again what this peer holds, when that share of its fresh packets is new."""
_WASTED_PACKETS: Final = 8
"""Redundant packets which show that a recoder's picture of this peer is off."""
_FALSE_SILENCE: Final = math.log(1e-3)
_BACK_OFF: Final = 1.5


class Cues:
    def __init__(self, transfer: Transfer, voice: Voice) -> None:
        self.wants_holdings = False
        """The next report is to list every batch."""
        self.complaints = 0
        """Silences in a row."""
        self._transfer, self._voice = transfer, voice
        self._told: Mapping[int, Inbound] = {}
        self._told_poor: set[int] = set()
        """Recoders that have been told how little they have for this peer."""
        self._wasted = self._listed_packets = 0
        self._answers, self._answer_after = 0, -math.inf
        self._quality = 1.0
        self._reported_frames = 0

    def on_data(
        self, segment: OpenSegment, data: wire.Data, link: Link, is_new: bool, now: float
    ) -> None:
        """For a packet of a segment that is still needed."""
        transfer = self._transfer
        if self.complaints or transfer.timers[Timer.SILENCE] == math.inf:
            self.complaints, self._quality = 0, link.quality
            transfer.timers.set(Timer.SILENCE, now + self.silence())
        if transfer.is_quiet or data.kind == wire.QUEUED:
            return
        self._listed_packets = min(self._listed_packets, segment.log.packets)
        is_news = self.is_surprised(data.sender, link)
        if data.kind == wire.RECODED and not self.wants_holdings:
            self._wasted += not is_new and data.sender not in self._told_poor
            has_grown = self._listed_packets < (1 - _STALE_HOLDINGS) * segment.log.packets
            is_due = transfer.air.frames - self._reported_frames > 3 * transfer.speakers
            if has_grown or (self._wasted >= _WASTED_PACKETS and is_due):
                is_news = self.wants_holdings = True
        if is_news and not self._voice.is_busy:
            self._voice.tell(data.sender, now, 2 * transfer.speakers)

    def is_surprised(self, sender: int, link: Link) -> bool:
        if link.sent < 1.5 * MEASURED:
            return False
        told = self._told.get(sender)
        error = abs(link.heard / link.sent - (told.quality if told else 0.0))
        return error > _LINK_TOLERANCE + 0.5 / math.sqrt(link.sent)

    def on_named(self, data: wire.Data, now: float) -> None:
        """A sender wants to know how far this peer is, or is wrong about it."""
        if now >= self._answer_after:
            wait = self._voice.round_trip(data.sender)
            if data.report_now:
                # Several frames in a row carry one question. The sender spaces its questions.
                self._answers, wait = 0, min(wait, 2 * JITTER + 12 * self._transfer.air.tick)
            else:
                self._answers = self._answers + 1 if now < self._answer_after + wait else 0
            self._answer_after = now + wait * _BACK_OFF ** min(self._answers, 12) / 2
            self._voice.tell(data.sender, now)

    def on_report(self, listed: OpenSegment | None) -> None:
        """This peer has just reported, for whatever reason, with all its holdings of `listed`."""
        transfer = self._transfer
        self.wants_holdings, self._reported_frames = False, transfer.air.frames
        self._told = transfer.members.links[transfer.station.id]
        parts = transfer.members.all[transfer.station.id].parts
        self._told_poor = {
            y.recoder for part in parts for y in part.yields if y.new < 100 * LEAST_CHANCE
        }
        self._listed_packets = listed.log.packets if listed else self._listed_packets
        self._wasted *= listed is None

    def silence(self) -> float:
        """The pause after which the last sender has stopped, and is not just being lost."""
        transfer = self._transfer
        losses = _FALSE_SILENCE / math.log(1 - min(max(self._quality, 0.1), 0.99))
        lost = (losses + 2 * len(transfer.neighbours)) * transfer.air.tick
        return 2 * JITTER + transfer.air.queue_seconds + min(lost, transfer.liveness.longest_wait)

    def on_silence(self, holder: int | None, now: float) -> None:
        """A sender that takes turns knows what it has left undone. Others have to be told."""
        transfer = self._transfer
        due = transfer.air.busy_at + self.silence()
        if now < due:
            transfer.timers.set(Timer.SILENCE, due)
            return
        self.complaints += 1
        has_news = transfer.air.frames > self._reported_frames
        if (has_news and not transfer.source_takes_turns) or transfer.members.has_release_1:
            self._voice.tell(holder, now, len(transfer.neighbours))
        if transfer.members.has_release_1 or not transfer.terms.informed:
            wait = min(self.silence() * _BACK_OFF ** min(self.complaints, 20), transfer.heartbeat)
            transfer.timers.set(Timer.SILENCE, now + wait)
