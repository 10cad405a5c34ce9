"""The air as one node sees it: how fast frames follow each other, and when it may send its own."""

import math
from typing import Final

_BURST_SECONDS: Final = 0.012
"""A sender that woke late may catch up by this much."""
_LATEST_SECONDS: Final = 0.1
"""The same in the middle of its frames. On a busy host it would else send one for each wake-up."""
_BURST_FRAMES: Final = 256
_REACTION_SECONDS: Final = 0.005
_LONGEST_QUEUE: Final = 1.0
_REPORT_BYTES: Final = 600
"""A usual one. However small the packets, a wait has to leave room for reports."""
_DEBT_FRAMES: Final = 16
_PACE_FRAMES: Final = 32
_PACE_SECONDS: Final = 0.05
_PAUSE_SECONDS: Final = 0.05
_PAUSE_TICKS: Final = 4
_RATE_SECONDS: Final = 1.0


class Air:
    def __init__(self, rate: float, frame_bytes: int) -> None:
        self.frame_bytes = frame_bytes
        self.frames = 0
        """Data frames of the whole group so far, as far as this node can tell."""
        self.heard_at = self.sent_at = self.free_at = -math.inf
        self.slot = frame_bytes * 8 / rate
        """Seconds from frame to frame, by the rate."""
        self.tick = self._least_tick
        """The same as seen, if a radio or a host is slower. Waits are counted in these."""
        self.queue_seconds = _REACTION_SECONDS
        """What a frame may wait on its way, and its hearer take to act on it."""
        self._pace_since: tuple[float, int] | None = None
        self._pace_due = 0
        self._overslept: float | None = None
        """How late this node last woke. None unless only the rate has kept it from sending."""
        self._marks: list[tuple[float, int]] = []

    def set_rate(self, rate: float) -> None:
        is_slower = self.tick > self._least_tick
        self.slot = self.frame_bytes * 8 / rate
        self.tick = max(self.tick * is_slower, self._least_tick)

    @property
    def _least_tick(self) -> float:
        return self.slot * max(_REPORT_BYTES / self.frame_bytes, 1)

    def note_queue(self, seconds: float) -> None:
        """A control frame took so much longer than the quickest. Repeats must not outrun that."""
        seconds = min(seconds, _LONGEST_QUEUE) + _REACTION_SECONDS
        self.queue_seconds = max(seconds, (self.queue_seconds + seconds) / 2)

    def heard(self, lost: int, now: float) -> None:
        self._count(1 + lost, now)
        self.heard_at = now

    def sent(self, frames: int, octets: int, now: float) -> None:
        self._count(frames, now)
        self.sent_at = now
        self.charge(octets, now)

    def _count(self, frames: int, now: float) -> None:
        gap = now - self.busy_at
        if self._pace_since and gap > _PAUSE_SECONDS + _PAUSE_TICKS * frames * self.tick:
            # Waits are counted in ticks, so pauses that passed for a slow radio would grow.
            self._pace_since = self._pace_since[0] + gap, self._pace_since[1]
        self.frames += frames
        if self.frames >= self._pace_due:
            self._measure_pace(now)

    def charge(self, octets: int, now: float) -> None:
        """Every frame of the group, heard or sent, is paid for from one bucket."""
        earliest = now - self._burst() if now - self.sent_at < self._burst() + self.slot else now
        owed = max(self.free_at, earliest) + octets / self.frame_bytes * self.slot
        # However much the others say, the next frame of data is never far off.
        self.free_at = min(owed, max(self.sent_at + self._burst() + _DEBT_FRAMES * self.slot, now))

    def allowance(self, now: float) -> int:
        """How many frames the rate lets this node send now. Idle air is not saved up."""
        late, has_rested = now - self.free_at, self._overslept is None
        if late < 0:
            return 0
        self._overslept = 0.0 if has_rested else min(late, _LATEST_SECONDS)
        if late > 2 * _BURST_SECONDS and has_rested:
            self.free_at, late = now, 0.0
        return 1 + int(min(late, self._burst()) / self.slot)

    def rest(self) -> None:
        """This node stops sending, for another cause than the rate."""
        self._overslept = None

    def _burst(self) -> float:
        return min(max(_BURST_SECONDS, self._overslept or 0), _BURST_FRAMES * self.slot)

    def _measure_pace(self, now: float) -> None:
        if self._pace_since:
            since, frames = self._pace_since
            seen = min((now - since) / (self.frames - frames), 1.5 * self.tick)
            self.tick = max(self._least_tick, seen)
        self._pace_since = now, self.frames
        if not self._marks or now - self._marks[-1][0] > _RATE_SECONDS:
            self._marks = [*self._marks[-1:], self._pace_since]
        self._pace_due = self.frames + max(_PACE_FRAMES, int(_PACE_SECONDS / self.tick))

    @property
    def busy_at(self) -> float:
        return max(self.heard_at, self.sent_at)

    def measured_rate(self, now: float) -> float:
        """Bit/s over the last second or two."""
        if not self._marks or now - self.busy_at > _RATE_SECONDS + _PACE_FRAMES * self.tick:
            return 0.0
        since, frames = self._marks[0]
        return 8 * self.frame_bytes * (self.frames - frames) / max(self.busy_at - since, self.slot)
