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

SLOWEST: Final = 10e3
_SLOWEST_BLIND: Final = 400e3
_QUEUE_SECONDS: Final = 0.012
"""The queue to keep, and one frame more. It bridges a late wake-up, and a ping hardly feels it."""
_DRAIN_SECONDS: Final = 0.3
"""A longer queue is worked off within this time, or by a little after the next echo."""
_STEPS: Final = 0.04, 0.3, 1.0
"""By how much the rate rises with an echo that shows no queue: at first, at most once that has
doubled a few times, and in the very first search."""
_LEAST_SHARE: Final = 0.25
"""Of the rate found. A queue that stands even then is somebody else's."""
_ECHO_SECONDS: Final = 0.1, 0.4
_ECHO_FRAMES: Final = 60
_ECHO_INTERVALS: Final = {"search": 0.25, "link": 1, "device": 3, "ceiling": 15}
_LEAST_FRAMES: Final = 4
_BUCKET_FRAMES: Final = 20
"""A shaper lets the first few frames through at any speed."""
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
        self._bits = 8 * frame_bytes
        self._log: list[_Sent] = []
        self._start: _Sample | None = None
        self._samples: dict[int, _Sample] = {}
        """The latest of each listener. Their clocks are known too roughly to compare two."""
        self._step = _STEPS[-1]
        self._found = self._longest = self._rate_before = self._draining_rate = 0.0
        self._asked_at = self._echoed_at = self._fell_at = -math.inf
        self._acted_on = -1

    def adopt(self, rate: float) -> None:
        """Another node has been sending, and found this."""
        self.rate = min(max(rate, SLOWEST), self.ceiling)
        self.limit = "ceiling" if self.rate == self.ceiling else "link"
        self._step = _STEPS[0]

    def on_sent(self, last: int, frames: int, now: float) -> None:
        """So many frames have left, up to sequence number `last`."""
        log = self._log
        number = log[-1].number + ((last - log[-1].number) & 0xFFFF) if log else last
        if self._start is None or now - log[-1].time > _ECHO_SECONDS[1] + self._bits / self.rate:
            self._start = _Sample(number - frames, now, 0.0)
            self._asked_at = self._echoed_at = now
        log.append(_Sent(number, now, self._start))
        if len(log) > _LOGGED:
            del log[: _LOGGED // 2]
        is_doubling = self.limit == "search" and self._step == _STEPS[-1]
        if is_doubling and now > self._echoed_at + self._interval() * bool(self._found):
            # The link may be far slower, with the echo stuck behind our own frames.
            slower = self.rate / 2 ** (
                frames / max(_ECHO_FRAMES / 6, self._frames_in(_DRAIN_SECONDS / 20))
            )
            self.rate = max(slower, min(self._found or _SLOWEST_BLIND, self.rate))

    def on_pause(self) -> None:
        """The time until the next frame says nothing about the link."""
        self._start = None

    def _frames_in(self, seconds: float) -> float:
        return seconds * self.rate / self._bits

    def _interval(self) -> float:
        least, most = _ECHO_SECONDS
        usual = min(max(_ECHO_FRAMES * self._bits / self.rate, least), most)
        return usual * _ECHO_INTERVALS[self.limit]

    def wants_echo(self, now: float) -> bool:
        """True once each time."""
        # The question or the echo may have been lost.
        is_unanswered = self._asked_at > self._echoed_at and self.limit in ("search", "link")
        if self._start is None or now < self._asked_at + self._interval() / (1 + is_unanswered):
            return False
        self._asked_at = now
        return True

    def on_echo(self, listener: int, echo: Echo, now: float) -> None:
        log = self._log
        number = log[-1].number - ((log[-1].number - echo.sequence) & 0xFFFF) if log else 0
        if not log or number <= log[0].start.number:
            return
        sent = log[bisect_left(log, (number,))]
        sample = _Sample(number, sent.time, micros_between(micros(sent.time), echo.micros) / 1e6)
        last = max(self._samples.get(listener, sent.start), sent.start)
        frames, seconds = number - last.number, sample.sent_at - last.sent_at
        if frames < _LEAST_FRAMES or seconds < _QUEUE_SECONDS / 2:
            return
        self._samples[listener] = sample
        # A frame that overtook the quickest shows only that the listener's clock is still unknown.
        if number < self._acted_on + _LEAST_FRAMES or (
            last is sent.start and sample.queued < -_QUEUE_SECONDS
        ):
            return
        is_stale = last.number < self._acted_on
        self._acted_on, self._echoed_at = number, now
        self._asked_at = max(self._asked_at, sample.sent_at)
        offered = frames * self._bits / seconds
        carried = frames * self._bits / max(seconds + sample.queued - last.queued, seconds / 4)
        if last is sent.start:
            # The queue may not have emptied during the pause.
            carried = max(carried, self._draining_rate)
        elif is_stale and self._draining_rate and sample.queued > 4 * _QUEUE_SECONDS:
            # This listener's mean reaches back before another's newer measurement.
            carried = min(carried, self._draining_rate)
        target = _QUEUE_SECONDS + self._bits / carried
        is_growing = sample.queued - last.queued > target / 2
        if sample.queued < target - _QUEUE_SECONDS / 2 and not is_growing:
            if number - log[0].start.number > _BUCKET_FRAMES:
                self._speed_up(min(offered, carried))
        else:
            since = (log[-1].number - number) * self._bits / carried - (now - sample.sent_at)
            queue = max(sample.queued, 0) + max(since, -sample.queued) * (is_growing or since < 0)
            self._follow(offered, carried, queue - target, now - sample.sent_at, now)
        if self.rate >= self.ceiling:
            self.rate, self.limit = self.ceiling, "ceiling"

    def _speed_up(self, carried: float) -> None:
        is_held_back = carried < 0.7 * min(self.rate, self._rate_before)
        self._found, self._rate_before = max(self._found, carried), self.rate
        if is_held_back and self.limit != "link":
            # Stay ahead of the device, but not so far that a burst gets through when it wakes.
            self.rate, self.limit = max(2 * carried, SLOWEST), "device"
        else:
            # A queue has been worked off: go back to the pace at which it emptied.
            self.rate = max(self.rate, carried * (1 + self._step), self._draining_rate)
            self.limit = "search" if self._step >= _STEPS[1] else self.limit
        self._draining_rate = 0.0
        self._step = max(self._step, min(2 * self._step, _STEPS[1]))

    def _follow(
        self, offered: float, carried: float, excess: float, round_trip: float, now: float
    ) -> None:
        if excess < 0.9 * self._longest:
            self._longest, self._fell_at = excess, now
        self._longest = max(self._longest, excess)
        if self.limit == "link":  # A short sample can be far too high.
            carried = min(carried, max(self.rate, self._found) * (1 + _STEPS[1]))
        if carried < 0.85 * offered:
            self._found = carried
        elif now - self._fell_at > 10 * _DRAIN_SECONDS:
            self._found *= 0.98  # It may be ours after all: a full queue neither grows nor falls.
        self._found = max(self._found, carried)
        horizon = max(
            _DRAIN_SECONDS, round_trip / 2, 1.5 * self._interval() * (self.limit == "link")
        )
        rate = carried * max(1 - excess / horizon, 0.5)
        if excess < _QUEUE_SECONDS and carried >= 0.85 * offered:
            rate = max(rate, 0.9 * self.rate)  # If few frames left, this node was late with them.
        self.rate = max(rate, _LEAST_SHARE * self._found, SLOWEST)
        self._draining_rate = carried
        self.limit, self._step, self._rate_before = "link", _STEPS[0], 0.0
