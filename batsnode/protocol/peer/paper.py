"""The paper's phase 2: every peer works down its own queue, with an equal share of the air.

A peer tells only whether it still needs a segment. Where the paper's protocol would never end, a
peer stalls: it tells its need, its neighbours do the same, and the plan finishes that segment.
"""

import math
from collections import deque
from itertools import pairwise
from typing import Final

from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import WHOLE, Entry
from batsnode.protocol.plan.batches import BatchLog
from batsnode.protocol.plan.usefulness import UsefulnessQueue
from batsnode.protocol.timers import JITTER, Timer
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.protocol.transfer.sender import Sender
from batsnode.protocol.transfer.transfer import Transfer

_USELESS_STREAK: Final = 64
"""Redundant packets in a row, or one of each batch if that is more, before a peer stalls."""
_STALL_SECONDS: Final = 0.5
_STALL_FRAMES: Final = 100
_ROUNDS_REMEMBERED: Final = 12
_GONE_BEATS: Final = 3
_PACE_FRAMES: Final = 20
_PACE_MARKS: Final = 8


class PaperPhase:
    def __init__(self, transfer: Transfer) -> None:
        self._transfer = transfer
        self._stalled_in = -1
        self._streak = 0
        self._fed_at = transfer.started_at
        self._needs: dict[int, tuple[int, float]] = {}
        """By neighbour: the lowest segment that it needs, and when it said so."""
        self._senders: dict[int, float] = {}
        self._queue: tuple[BatchLog, UsefulnessQueue] | None = None
        self._next_at = -math.inf
        self._marks: deque[tuple[float, int]] = deque(maxlen=_PACE_MARKS)

    @property
    def planned_up_to(self) -> int:
        """The highest segment in which somebody has stalled."""
        members = self._transfer.members
        told = (part.segment for node in members.in_need for part in members.all[node].parts)
        return max(self._stalled_in, max(told, default=-1))

    def on_entry(self, entry: Entry, now: float) -> None:
        if entry.is_final or not entry.state:
            self._needs.pop(entry.node, None)
        elif entry.node in self._transfer.neighbours:
            self._needs[entry.node] = entry.segment, now
            self._transfer.timers.by(Timer.SCRIPT, now)

    def on_data(self, data: wire.Data, now: float) -> None:
        self._fed_at = now
        frames = self._transfer.air.frames
        if data.from_source and (not self._marks or frames >= self._marks[-1][1] + _PACE_FRAMES):
            self._marks.append((now, frames))
        if data.kind == wire.QUEUED:
            self._senders[data.sender] = now
            known, _ = self._needs.get(data.sender, (0, 0))
            self._needs[data.sender] = (
                data.segment if data.need else max(known, data.segment + 1),
                now,
            )
            if not data.need and known <= data.segment:
                del self._needs[data.sender]
        if self._transfer.timers[Timer.SCRIPT] == math.inf:
            self._transfer.timers.set(Timer.SCRIPT, now)

    def stalls_on(self, segment: OpenSegment, is_new: bool) -> bool:
        self._streak = 0 if is_new else self._streak + 1
        useless = max(_USELESS_STREAK, segment.packets // segment.log.batch_size)
        return self._streak >= useless and self._stall(segment.index)

    def stalls_in_silence(self, segment: int, now: float) -> bool:
        patience = max(_STALL_SECONDS, _STALL_FRAMES * self._transfer.air.tick)
        patience = min(patience, self._transfer.liveness.longest_wait)
        return now - self._fed_at > patience and self._stall(segment)

    def _stall(self, segment: int) -> bool:
        is_new, self._stalled_in = segment > self._stalled_in, max(self._stalled_in, segment)
        return is_new

    def wanted(self, now: float) -> dict[int, list[int]]:
        """The neighbours that wait for queued packets, by segment."""
        since, planned = now - _GONE_BEATS * self._transfer.heartbeat, self.planned_up_to
        wanted: dict[int, list[int]] = {}
        for node, (segment, said_at) in self._needs.items():
            if said_at > since and segment > planned:
                wanted.setdefault(segment, []).append(node)
        return wanted

    def send(
        self, sender: Sender, segment: OpenSegment, nodes: list[int], now: float, room: int
    ) -> None:
        transfer, air, station = self._transfer, self._transfer.air, self._transfer.station
        if self._queue is None or self._queue[0] is not segment.log:
            losses = transfer.terms.source_loss / WHOLE, transfer.terms.peer_loss / WHOLE
            self._queue = segment.log, UsefulnessQueue(segment.log, *losses)
        sender.set_pace(now)
        slot = max(air.slot, self._quickest_slot())
        interval = self._sharers(nodes, now) * slot * sender.recoded_bytes / air.frame_bytes
        if now - self._next_at > interval + 4 * JITTER:
            self._next_at = now + interval * station.rng.random()
        frame = wire.Data(
            wire.QUEUED, False, station.id, segment.index, 0, 0, b"", need=segment.need
        )
        while self._next_at <= now and room > 0:
            frame.asked = wire.tag_of(station.rng.choice(nodes))
            sender.recode(segment, self._queue[1].take(), frame)
            air.sent(1, 0, now)
            self._next_at += interval
            room -= 1
        transfer.timers.set(Timer.SCRIPT, self._next_at)

    def _quickest_slot(self) -> float:
        """Nobody controls the rate in phase 2, so it goes no faster than phase 1 lately arrived."""
        spans = [(b[0] - a[0]) / (b[1] - a[1]) for a, b in pairwise(self._marks)]
        return min(spans[1:], default=0.0)  # The first may have passed a shaper at any speed.

    def _sharers(self, nodes: list[int], now: float) -> int:
        """How many peers send. At first all that are known to be in need are expected to."""
        air = self._transfer.air
        memory = _ROUNDS_REMEMBERED * (len(self._transfer.neighbours) + 1) * air.tick + JITTER
        if now - air.sent_at > memory:
            self._senders.update(dict.fromkeys(nodes, now))
        self._senders = {node: at for node, at in self._senders.items() if now - at < memory}
        return len(self._senders) + 1
