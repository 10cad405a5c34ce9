"""Finds the rate that the air carries, for the node that is sending.

Loss is normal here and says nothing about congestion. Delay does. A receiver echoes when a frame
arrived, so the sender learns how long that frame queued and how fast frames are leaving the queue.
With no queue it speeds up. With one it sends at the pace at which frames leave, corrected so that
the queue stays short. A device that pushes back holds the sender to its pace, and no queue forms.
"""

import math
from bisect import bisect_left
from typing import Final, NamedTuple

from batsnode.protocol.events import RateLimit
from batsnode.protocol.format.rows import Echo, micros, micros_between

FIRST_RATE: Final = 5e6
"""About what 802.11 carries at its lowest rate on 5 GHz."""

_SLOWEST: Final = 20e3
_QUEUE_SECONDS: Final = 0.012
"""The queue to keep, and one frame more. It bridges a late wake-up, and a ping hardly feels it."""
_DRAIN_SECONDS: Final = 0.3
"""A longer queue is worked off within this time."""
_FIRST_STEP: Final = 0.04
"""The rate rises by this share when the queue is gone, and twice as fast with each echo after."""
_LEAST_SHARE: Final = 0.25
"""Of the rate found. A queue that stands even then is somebody else's."""
_ECHO_SECONDS: Final = 0.1
_ECHO_FRAMES: Final = 60
_SLOWEST_ECHO: Final = 0.4
_LOGGED: Final = 4_096


class _Sent(NamedTuple):
    number: int
    """Of the last frame: its sequence number, never wrapped."""
    time: float


class _Sample(NamedTuple):
    number: int
    sent_at: float
    queued: float


class RateControl:
    def __init__(self, ceiling: float, frame_bytes: int) -> None:
        self.ceiling = ceiling
        self.rate = ceiling if ceiling < math.inf else FIRST_RATE
        self.limit: RateLimit = "ceiling" if ceiling < math.inf else "search"
        self._bits = 8 * frame_bytes
        self._log: list[_Sent] = []
        self._last: _Sample | None = None
        self._step, self._found, self._longest = 1.0, 0.0, 0.0
        self._asked_at = self._fell_at = -math.inf

    def adopt(self, rate: float) -> None:
        """Another node has been sending, and found this."""
        self.rate = min(max(rate, _SLOWEST), self.ceiling)
        self.limit = "ceiling" if self.rate == self.ceiling else "link"
        self._step = _FIRST_STEP

    def on_sent(self, last: int, frames: int, now: float) -> None:
        """So many frames have left, up to sequence number `last`."""
        log = self._log
        if log and now - log[-1].time > _SLOWEST_ECHO + 4 * self._bits / self.rate:
            self.on_pause()
        if not log:
            log.append(_Sent(last - frames, now))
            self._asked_at = now
        log.append(_Sent(log[-1].number + ((last - log[-1].number) & 0xFFFF), now))
        if len(log) > _LOGGED:
            del log[: _LOGGED // 2]

    def on_pause(self) -> None:
        """The time until the next frame says nothing about the link."""
        self._log.clear()
        self._last = None

    def wants_echo(self, now: float) -> bool:
        """True once each time."""
        slot = self._bits / self.rate
        interval = min(max(_ECHO_SECONDS, _ECHO_FRAMES * slot), _SLOWEST_ECHO)
        interval *= {"search": 0.25, "link": 1, "device": 3, "ceiling": 15}[self.limit]
        if not self._log or now < self._asked_at + interval:
            return False
        self._asked_at = now
        return True

    def on_echo(self, echo: Echo, now: float) -> None:
        if not (sample := self._sample(echo)):
            return
        last = self._last or _Sample(self._log[0].number, self._log[0].time, math.nan)
        frames, seconds = sample.number - last.number, sample.sent_at - last.sent_at
        if frames < 8 or seconds < _QUEUE_SECONDS:
            return
        self._last, self._asked_at = sample, max(self._asked_at, sample.sent_at)
        offered = frames * self._bits / seconds
        growth = sample.queued - (0.0 if math.isnan(last.queued) else last.queued)
        carried = frames * self._bits / max(seconds + growth, seconds / 4)
        excess = sample.queued - _QUEUE_SECONDS - self._bits / self.rate
        if excess < -_QUEUE_SECONDS / 2:
            self._speed_up(offered)
        else:
            self._follow(offered, carried, excess, seconds, now)
        if self.rate >= self.ceiling:
            self.rate, self.limit = self.ceiling, "ceiling"

    def _sample(self, echo: Echo) -> _Sample | None:
        if not self._log:
            return None
        number = self._log[-1].number - ((self._log[-1].number - echo.sequence) & 0xFFFF)
        if number <= self._log[0].number:
            return None
        sent_at = self._log[bisect_left(self._log, (number,))].time
        return _Sample(number, sent_at, max(micros_between(micros(sent_at), echo.micros) / 1e6, 0))

    def _speed_up(self, offered: float) -> None:
        self._found = max(self._found, offered)
        faster, bound = max(self.rate, offered * (1 + self._step)), 2.5 * offered
        # Far above what really leaves, the rate would let a burst through when the device wakes.
        self.rate = max(min(faster, bound), _SLOWEST)
        if offered < 0.7 * self.rate and self.rate < offered * (1 + self._step) + 1:
            self.limit = "search"
        elif offered < 0.7 * self.rate:
            self.limit = "device"
        self._step = min(2 * self._step, 1.0)

    def _follow(
        self, offered: float, carried: float, excess: float, seconds: float, now: float
    ) -> None:
        if excess < 0.9 * self._longest:
            self._longest, self._fell_at = excess, now
        self._longest = max(self._longest, excess)
        if carried < 0.85 * offered:
            self._found = carried
        elif now - self._fell_at > 10 * _DRAIN_SECONDS:
            self._found *= 1 - min(0.2 * seconds, 0.2)  # A full queue neither grows nor falls.
        self._found = max(self._found, carried)
        rate = carried * max(1 - excess / max(_DRAIN_SECONDS, 2 * seconds), 0.5)
        self.rate = max(rate, _LEAST_SHARE * self._found, _SLOWEST)
        self.limit, self._step = "link", _FIRST_STEP
