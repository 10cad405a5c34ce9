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
_BLIND_FRAMES: Final = 10
"""Before the first echo, the rate is halved with every so many frames."""
_SLOWEST_BLIND: Final = 400e3
_LEAST_FRAMES: Final = 4
_QUEUE_SECONDS: Final = 0.012
"""The queue to keep, and one frame more. It bridges a late wake-up, and a ping hardly feels it."""
_DRAIN_SECONDS: Final = 0.3
"""A longer queue is worked off within this time."""
_FIRST_STEP: Final = 0.04
"""The rate rises by this share when the queue is gone, and twice as fast with each echo after."""
_LARGEST_STEP: Final = 0.3
"""Only the first search doubles the rate with each echo, for it leaves a long queue behind."""
_LEAST_SHARE: Final = 0.25
"""Of the rate found. A queue that stands even then is somebody else's."""
_ECHO_SECONDS: Final = 0.1
_ECHO_FRAMES: Final = 60
_SLOWEST_ECHO: Final = 0.4
_LOGGED: Final = 4_096


class _Sample(NamedTuple):
    number: int
    """A frame's sequence number, never wrapped."""
    sent_at: float
    queued: float


class _Sent(NamedTuple):
    number: int
    """Of the last of some frames that left together."""
    time: float
    start: _Sample
    """Where the sender began after its latest pause."""


class RateControl:
    def __init__(self, ceiling: float, frame_bytes: int) -> None:
        self.ceiling = ceiling
        self.rate = ceiling if ceiling < math.inf else FIRST_RATE
        self.limit: RateLimit = "ceiling" if ceiling < math.inf else "search"
        self._rate_before = 0.0
        self._bits = 8 * frame_bytes
        self._log: list[_Sent] = []
        self._start: _Sample | None = None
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
        number = log[-1].number + ((last - log[-1].number) & 0xFFFF) if log else last
        if self._start is None or now - log[-1].time > _SLOWEST_ECHO + 4 * self._bits / self.rate:
            self._start, self._asked_at = _Sample(number - frames, now, 0.0), now
        log.append(_Sent(number, now, self._start))
        if len(log) > _LOGGED:
            del log[: _LOGGED // 2]
        if self._last is None and self.limit == "search":
            # No echo yet: the link may be far slower, with the echo behind our own frames.
            self.rate = max(self.rate / 2 ** (frames / _BLIND_FRAMES), _SLOWEST_BLIND)

    def on_pause(self) -> None:
        """The time until the next frame says nothing about the link."""
        self._start = None

    def wants_echo(self, now: float) -> bool:
        """True once each time."""
        slot = self._bits / self.rate
        interval = min(max(_ECHO_SECONDS, _ECHO_FRAMES * slot), _SLOWEST_ECHO)
        interval *= {"search": 0.25, "link": 1, "device": 3, "ceiling": 15}[self.limit]
        if self._start is None or now < self._asked_at + interval:
            return False
        self._asked_at = now
        return True

    def on_echo(self, echo: Echo, now: float) -> None:
        log = self._log
        number = log[-1].number - ((log[-1].number - echo.sequence) & 0xFFFF) if log else 0
        if not log or number <= log[0].start.number:
            return
        sent = log[bisect_left(log, (number,))]
        queued = max(micros_between(micros(sent.time), echo.micros) / 1e6, 0)
        sample, last = _Sample(number, sent.time, queued), max(self._last or sent.start, sent.start)
        frames, seconds = sample.number - last.number, sample.sent_at - last.sent_at
        if frames < _LEAST_FRAMES or seconds < _QUEUE_SECONDS / 2:
            return
        self._last, self._asked_at = sample, max(self._asked_at, sample.sent_at)
        offered = frames * self._bits / seconds
        carried = frames * self._bits / max(seconds + sample.queued - last.queued, seconds / 4)
        excess = sample.queued - _QUEUE_SECONDS - self._bits / self.rate
        if excess < -_QUEUE_SECONDS / 2:
            self._speed_up(offered)
        else:
            self._follow(offered, carried, excess, seconds, now)
        if self.rate >= self.ceiling:
            self.rate, self.limit = self.ceiling, "ceiling"

    def _speed_up(self, offered: float) -> None:
        is_held_back = offered < 0.7 * min(self.rate, self._rate_before)
        self._rate_before = self.rate
        self._found = max(self._found, offered)
        faster = offered * (1 + self._step)
        if is_held_back:
            # The rate must stay ahead of the device, or it would seem to be the limit itself.
            self.limit, self._step, faster = "device", _LARGEST_STEP, 2 * offered
        elif self._step >= _LARGEST_STEP:
            self.limit = "search"
        # Far above what really leaves, the rate would let a burst through when the device wakes.
        self.rate = max(min(max(self.rate, faster), 2.5 * offered), _SLOWEST)
        self._step = max(self._step, min(2 * self._step, _LARGEST_STEP))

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
