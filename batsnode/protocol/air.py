"""The shared air, as one node sees it during one transfer: the group's rate and whose turn it is.

Every node charges each frame it sends, hears or sees missing to one token bucket, so the group
keeps to the rate with no coordinator. A data frame carries its sender's bid, the worth of that
frame to the neighbours. A node stays quiet while it hears a better bid than its own.
"""

import math
import random
from typing import Final

from batsnode.protocol.format import wire
from batsnode.protocol.links import Link

JITTER: Final = 0.015
"""Seconds by which a busy host may be late."""
MAX_WORTH: Final = 250

_BURST_SECONDS: Final = 0.012
_BURST_FRAMES: Final = 96
_DEBT_FRAMES: Final = 64
_CREDIT_FRAMES: Final = 3
_STEADY_CHARGE: Final = 0.9
"""A listener's debt has to drain even while one sender keeps exactly to the rate."""
_HANDOVER_CHARGE: Final = 1.4
"""Debt that grows with every change of sender keeps a crowd from all bidding at once."""
_PACE_FRAMES: Final = 32
_RATE_SECONDS: Final = 1.0
_FALSE_SILENCE: Final = math.log(1e-3)
_LAG_PACKETS: Final = 300
_LAG_PENALTY: Final = 0.3
_HOLDER_ADVANTAGE: Final = 2.5
"""Fresh batches leave whole ranks behind them, which recoding over many hops does not."""


class Air:
    def __init__(self, rate: float, frame_bytes: int, node: int, rng: random.Random) -> None:
        self.frames = 0
        """Data frames of the whole group so far."""
        self.heard_at = self.sent_at = -math.inf
        self.free_at = self._sending_until = -math.inf
        self._node, self._rng = node, rng
        self._frame_bytes = frame_bytes
        self._rate = rate
        self._seconds_per_byte = 8 / rate
        self.tick = self._slot = frame_bytes * 8 / rate
        """Seconds from frame to frame: longer than planned if the radio or a host is slow."""
        self._rival: tuple[wire.Data, Link] | None = None
        self._pace_since: tuple[float, int] | None = None
        self._pace_due = 0
        self._marks: list[tuple[float, int]] = []

    def share_with(self, transfers: int) -> None:
        """So many transfers are on the air, this one included."""
        self._seconds_per_byte = 8 * transfers / self._rate
        self._slot = self._frame_bytes * self._seconds_per_byte
        self.tick = max(self.tick, self._slot)

    @property
    def is_shared(self) -> bool:
        return self._seconds_per_byte > 8 / self._rate

    def heard(self, data: wire.Data, link: Link, lost: int, now: float) -> None:
        charge = 1.0
        if now >= self._sending_until:
            is_steady = self._rival is not None and self._rival[1] is link
            charge = _STEADY_CHARGE if is_steady else _HANDOVER_CHARGE
        self._rival = data, link
        self.heard_at = now
        self.frames += 1 + lost
        free_at = self.free_at if self.free_at > now - _BURST_SECONDS else now - _BURST_SECONDS
        free_at += (charge + lost) * self._slot
        most = now + _DEBT_FRAMES * self._slot
        self.free_at = free_at if free_at < most else most
        if self.frames >= self._pace_due:
            self._measure_pace(now)

    def sent(self, frames: int, octets: int, now: float) -> None:
        self._rival = None
        self.sent_at, self._sending_until = now, now + 4 * self.tick + JITTER
        self.frames += frames
        self.charge(octets, now)
        if self.frames >= self._pace_due:
            self._measure_pace(now)

    def charge(self, octets: int, now: float) -> None:
        self.free_at = max(self.free_at, now - self._burst()) + octets * self._seconds_per_byte

    def airtime(self, octets: int) -> float:
        return octets * self._seconds_per_byte

    def allowance(self, now: float) -> int:
        """How many frames the rate lets this node send now, if it has the turn."""
        if not self.is_sending(now):
            # Idle air is not saved up. A sender at full rate leaves no gap to wait for, so
            # a first frame may go on credit, unless the group is over its rate already.
            self.free_at = max(self.free_at, now)
            return int(self.free_at <= now + _CREDIT_FRAMES * self._slot)
        if now < self.free_at:
            return 0
        return 1 + int(min(now - self.free_at, self._burst()) / self._slot)

    def _burst(self) -> float:
        return min(_BURST_SECONDS, _BURST_FRAMES * self._slot)

    def _measure_pace(self, now: float) -> None:
        if self._pace_since:
            since, frames = self._pace_since
            pace = (now - since) / (self.frames - frames)
            # One pause must not pass for a slow radio.
            self.tick = max(self._slot, min(pace, 1.5 * self.tick))
        self._pace_since = now, self.frames
        if not self._marks or now - self._marks[-1][0] > _RATE_SECONDS:
            self._marks = [*self._marks[-1:], self._pace_since]
        self._pace_due = self.frames + max(_PACE_FRAMES, int(0.05 / self.tick))

    def measured_rate(self, now: float) -> float:
        """Bit/s over the last second or two."""
        last = max(self.heard_at, self.sent_at)
        if not self._marks or now - last > _RATE_SECONDS + _PACE_FRAMES * self.tick:
            return 0.0
        since, frames = self._marks[0]
        return 8 * self._frame_bytes * (self.frames - frames) / max(last - since, self._slot)

    def is_sending(self, now: float) -> bool:
        return now < self._sending_until

    def silence(self) -> float:
        """The pause after which the last sender has stopped, and is not just being lost."""
        quality = self._rival[1].quality if self._rival else 1.0
        losses = _FALSE_SILENCE / math.log(1 - min(max(quality, 0.1), 0.99))
        return JITTER + (1 + losses) * self.tick

    def idle_at(self) -> float:
        return max(self.heard_at, self.sent_at) + self.silence()

    def rival(self, now: float) -> wire.Data | None:
        """The last frame of the node that has the turn, if another node has."""
        return self._rival[0] if self._rival and now < self.heard_at + self.silence() else None

    def is_turn_of(self, bid: wire.Data, now: float) -> bool:
        """Whether a frame like `bid` beats the one on the air. A lower segment always does."""
        rival = self.rival(now)
        if rival is None:
            return True
        if bid.segment != rival.segment:
            return bid.segment < rival.segment
        if wire.QUEUED in (bid.kind, rival.kind):
            return rival.kind == wire.QUEUED
        mine, theirs = _strength(bid, rival), _strength(rival, bid)
        if self.is_sending(now):
            return (mine, self._node) > (theirs, rival.sender)
        return mine > 1.02 * theirs + 2

    def retry_interval(self, group: int) -> float:
        """Between one node's bids, so that the whole group bids about every third frame."""
        return max(3 * group * self.tick, 0.002)

    def retry_at(self, group: int, now: float) -> float:
        return now + self._rng.uniform(0.5, 1.5) * self.retry_interval(group)


def _strength(bid: wire.Data, against: wire.Data) -> float:
    if bid.left:
        return math.inf
    if bid.kind == against.kind == wire.RECODED:
        # A sender falls behind while it sends, and the last peer to finish sets the cost.
        return bid.worth * (1 - min(max(bid.need - against.need, 0) / _LAG_PACKETS, _LAG_PENALTY))
    from_holder = bid.kind == wire.FRESH and not bid.from_source
    return bid.worth * (_HOLDER_ADVANTAGE if from_holder and against.kind == wire.RECODED else 1)
