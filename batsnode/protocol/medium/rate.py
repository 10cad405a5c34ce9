"""Finds the rate that the air carries, for the node that is sending.

Loss is normal here and says nothing about congestion. Delay does. A receiver echoes when a frame
arrived, so the sender learns how long that frame queued and how fast frames are leaving the queue.
With no queue it speeds up. With one it sends at the pace at which frames leave, corrected so that
the queue stays short. A device that pushes back holds the sender to its pace, and no queue forms.
A queue that builds up fast delays the echo too, so the sender slows while one is overdue.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from batsnode.protocol.events import RateLimit
from batsnode.protocol.format.rows import Echo, micros, micros_between
from batsnode.protocol.medium.clock import Lag

FIRST_RATE: Final = 5e6
"""About what 802.11 carries at its lowest rate on 5 GHz."""

SLOWEST: Final = 10e3
_SLOWEST_BLIND: Final = 400e3
"""Before anything is known of the link. No 802.11 is much slower."""
_HICCUP: Final = 0.006
"""Seconds by which any host is late now and then. The queue has to bridge that."""
_QUEUE_SCALE: Final = 0.025
"""Sets the queue to keep: 18 ms at 2 Mbit/s and 10 ms at 20, which a ping hardly feels. Of two
senders the slower puts up with the longer queue, and so they come to share the link equally."""
_YIELDING: Final = 0.55, 0.85
"""Of the best rate so far. Then somebody else may have the smaller part of the link, and the
queue is kept as short as can be: a TCP with a small window gets only that window a queue."""
_HOST_SECONDS: Final = 0.035
"""A busy host can hold up a frame for so long, with no queue on the link."""
_EASE: Final = 0.85
"""What is left of the rate after a tenth of a second of such a delay."""
_DIP_SECONDS: Final = 0.08
_DIP_GAP: Final = 0.15
_MOST_DIPS: Final = 7
"""The gap doubles so often, to some 20 s."""
_DRAIN_SECONDS: Final = 0.3
"""A longer queue is worked off within this time, or by a little after the next echo."""
_STEPS: Final = 0.04, 0.3, 1.0
"""By how much the rate rises with an echo that shows no queue: at first, at most once that has
doubled a few times, and in the very first search."""
_LEAST_SHARE: Final = 0.25
"""Of the rate found. A queue that stands even then is somebody else's."""
_ECHO_SECONDS: Final = 0.1, 0.4
_ECHO_FRAMES: Final = 60
_QUESTION_FRAMES: Final = 20
"""At least so many frames lie between two questions, so answers take 5 % of the air at most."""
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


_NEVER: Final = _Sample(-1, -math.inf, 0.0)


class _Sent(NamedTuple):
    number: int
    """Of the last of some frames that left together."""
    time: float
    start: _Sample
    """Where the sender began after its latest pause."""


@dataclass
class _Listener:
    """Growth of the queue is measured at one listener: two are known too roughly to compare."""

    clock: Lag = field(default_factory=Lag)
    sample: _Sample = _NEVER
    lag: int = 0


class RateControl:
    def __init__(self, ceiling: float, frame_bytes: int) -> None:
        self.ceiling = ceiling
        self.rate = ceiling if ceiling < math.inf else FIRST_RATE
        self.limit: RateLimit = "ceiling" if ceiling < math.inf else "search"
        self._bits = 8 * frame_bytes
        self._log: list[_Sent] = []
        self._start: _Sample | None = None
        self._listeners: defaultdict[int, _Listener] = defaultdict(_Listener)
        self._latest = _NEVER
        """The sample that the rate rests on."""
        self.listener: int | None = None
        """The node that gave it, until a question goes unanswered. It is the best to ask next."""
        self._step = _STEPS[-1]
        self._found = self._longest = self._rate_before = self._draining_rate = 0.0
        self._best, self._has_queued = SLOWEST, False
        self._asked_at = self._fell_at = -math.inf
        self._wait: tuple[float, float] | None = None
        """When an awaited echo should have passed the queue, and how much longer it may take."""
        self._dip_until, self._dips = -math.inf, 0
        self._slowed_at, self._unasked = -math.inf, 0

    def adopt(self, rate: float, is_first_search: bool) -> None:
        """Another node has been sending, and has come this far."""
        self.rate = min(max(rate, SLOWEST), self.ceiling)
        self.limit, self._step = ("search", _STEPS[-1]) if is_first_search else ("link", _STEPS[0])
        if self.rate == self.ceiling:
            self.limit = "ceiling"

    @property
    def is_first_search(self) -> bool:
        return self.limit == "search" and self._step == _STEPS[-1]

    def carried(self, at_least: bool) -> float:
        """The bit/s found, or 0. Until a queue has formed, the air may carry far more."""
        return self._found if at_least or self._has_queued else 0.0

    def on_sent(self, last: int, frames: int, now: float) -> None:
        """So many frames have left, up to sequence number `last`."""
        log = self._log
        number = log[-1].number + ((last - log[-1].number) & 0xFFFF) if log else last
        if self._start is None or now - log[-1].time > _ECHO_SECONDS[1] + self._bits / self.rate:
            self._start = _Sample(number - frames, now, 0.0)
            self._asked_at, self._wait = -math.inf if self.limit == "search" else now, None
        self._unasked += frames
        log.append(_Sent(number, now, self._start))
        if len(log) > _LOGGED:
            del log[: _LOGGED // 2]
        if self.pace(now) < self.rate:
            self._slowed_at = now

    def pace(self, now: float) -> float:
        """The bit/s to send at: the rate, halved again and again while an echo is overdue."""
        if now < self._dip_until:
            return _LEAST_SHARE * self.rate
        if self._wait is None:
            return self.rate
        since, patience = self._wait
        slower = self.rate * 0.5 ** max((now - since) / patience - 1, 0)
        return max(slower, min(_LEAST_SHARE * self._found or _SLOWEST_BLIND, self.rate))

    def on_pause(self) -> None:
        """The time until the next frame says nothing about the link."""
        self._start = self._wait = None

    def _interval(self) -> float:
        least, most = _ECHO_SECONDS
        usual = min(max(_ECHO_FRAMES * self._bits / self.rate, least), most)
        return usual * _ECHO_INTERVALS[self.limit]

    def wants_echo(self, now: float) -> bool:
        interval, frames = self._interval(), _QUESTION_FRAMES
        if self._wait:  # The question or the echo may have been lost.
            since, patience = self._wait
            patience += max(since - self._asked_at, 0)
            interval = max(min(interval / 2, patience), min((now - since) / 3, _ECHO_SECONDS[0]))
            frames = _LEAST_FRAMES if self._found else frames
        is_due = now >= self._asked_at + interval and self._unasked >= frames
        return is_due and self._start is not None

    def on_question(self, tries: float, now: float) -> None:
        """An echo has been asked for. It nearly always comes within so many tries."""
        self._asked_at, self._unasked, self.listener = now, 0, None
        if self._wait is None and self.limit in ("search", "link"):
            self._wait = (
                now + 2 * self._latest.queued,
                tries * (_HICCUP + 2 * self._bits / self.rate),
            )

    def on_echo(self, node: int, echo: Echo, now: float) -> None:
        log = self._log
        number = log[-1].number - ((log[-1].number - echo.sequence) & 0xFFFF) if log else 0
        if not log or number <= log[0].start.number:
            return
        sent, listener = log[bisect_left(log, (number,))], self._listeners[node]
        lag = echo.micros - micros(sent.time)
        # No frame has queued for longer than it has existed. If so, a clock has jumped.
        age = now - sent.time + _HICCUP
        if echo.quickest is not None and micros_between(echo.quickest, lag) / 1e6 < age:
            listener.clock.queued(echo.quickest, now)
        if (queued := listener.clock.queued(lag, now)) > age:
            del self._listeners[node]
            return
        if abs(queued) < _HICCUP / 6 and self._latest.sent_at < self._dip_until <= sent.time:
            self._dips += _MOST_DIPS // 2  # The dip has found what it took for idle air.
        sample = _Sample(number, sent.time, max(queued, 0))
        last = max(listener.sample, sent.start)
        if last.sent_at < self._latest.sent_at - _ECHO_SECONDS[1]:
            last = self._latest  # A mean since this listener's last echo would be out of date.
        frames, seconds = number - last.number, sample.sent_at - last.sent_at
        if frames < _LEAST_FRAMES or seconds < _HICCUP:
            return
        is_comparable = last is listener.sample
        growth = (
            micros_between(listener.lag, lag) / 1e6
            if is_comparable
            else sample.queued - last.queued
        )
        listener.sample, listener.lag = sample, lag
        if number < self._latest.number + _LEAST_FRAMES:
            return
        offered = frames * self._bits / seconds
        carried = frames * self._bits / max(seconds + growth, seconds / 4)
        if not is_comparable:
            # The queue may have been there before, so this alone proves no link very slow.
            carried = self._draining_rate or max(carried, min(_SLOWEST_BLIND, offered))
        target = self._target(carried)
        is_growing = growth > target / 2
        is_clear = sample.queued < _EASE * target and not is_growing
        if number - log[0].start.number <= _BUCKET_FRAMES:
            if not is_clear and self.limit == "ceiling":
                self.limit = "search"
            return
        elapsed = sample.sent_at - max(self._latest, sent.start).sent_at
        self._latest, self.listener, self._wait = sample, node, None
        self._asked_at = max(self._asked_at, sample.sent_at)
        if is_clear:
            self._speed_up(min(offered, carried), self._slowed_at > last.sent_at)
        else:
            since = (log[-1].number - number) * self._bits / carried - (now - sample.sent_at)
            queue = sample.queued + max(since, -sample.queued) * (is_growing or since < 0)
            rate = self._draining(carried, queue - target, now - sample.sent_at)
            if sample.queued < _HOST_SECONDS and not self.is_first_search:
                self._ease(rate, offered, elapsed, is_growing)
                self._dip(now)
            else:
                self._follow(rate, offered, carried, queue - target, now)
        if self.rate >= self.ceiling:
            self.rate, self.limit = self.ceiling, "ceiling"

    def _target(self, carried: float) -> float:
        """The seconds of queue to keep."""
        frame_seconds = self._bits / carried
        target = _HICCUP + math.sqrt(_QUEUE_SCALE * frame_seconds)
        if _YIELDING[0] < carried / self._best < _YIELDING[1]:
            return min(target, max(0.7 * _HICCUP, _LEAST_FRAMES * frame_seconds))
        return target

    def _speed_up(self, carried: float, has_slowed: bool) -> None:
        self._best = max(self._best, carried)
        is_held_back = carried < 0.7 * min(self.rate, self._rate_before) and not has_slowed
        self._found, self._rate_before = max(self._found, carried), self.rate
        if is_held_back and self.limit != "link":
            # Stay ahead of the device, but not so far that a burst gets through when it wakes.
            self.rate, self.limit = max(2 * carried, _EASE * self.rate, SLOWEST), "device"
        else:
            # A queue has been worked off: go back to the pace at which it emptied.
            self.rate = max(self.rate, carried * (1 + self._step), self._draining_rate)
            self.limit = "search" if self._step >= _STEPS[1] else self.limit
        self._draining_rate = 0.0
        if not has_slowed:
            self._step = max(self._step, min(2 * self._step, _STEPS[1]))

    def _draining(self, carried: float, excess: float, round_trip: float) -> float:
        """The rate that works off so many seconds of queue."""
        until_echo = 1.5 * self._interval() * (self.limit == "link")
        return self._plausible(carried) * max(
            1 - excess / max(_DRAIN_SECONDS, round_trip / 2, until_echo), 0.5
        )

    def _plausible(self, carried: float) -> float:
        """A short sample can be far too high."""
        most = max(self.rate, self._found) * (1 + _STEPS[1])
        return min(carried, most) if self.limit == "link" else carried

    def _ease(self, rate: float, offered: float, elapsed: float, is_growing: bool) -> None:
        """A short queue may be only a busy host. If it is the link's, it will grow."""
        if offered > _EASE * self.rate:
            self.rate = max(rate, self.rate * _EASE ** (elapsed / _ECHO_SECONDS[0]), SLOWEST)
            self.limit = "search" if is_growing else "link"
            self._step, self._rate_before = _STEPS[0], 0.0

    def _dip(self, now: float) -> None:
        """Let the queue empty, and ask for an echo then, to see what idle air is like.

        Else a sender that began behind another's queue would take that for idle air and crowd the
        other out, and in time any sender would take its own queue for the drift of the clocks.
        """
        gap = _DIP_GAP * 2 ** min(self._dips, _MOST_DIPS)
        if self.limit == "link" and now > self._dip_until + gap:
            self._dip_until, self._dips = now + _DIP_SECONDS, self._dips + 1
            self._asked_at, self._unasked = self._dip_until - self._interval(), _QUESTION_FRAMES

    def _follow(
        self, rate: float, offered: float, carried: float, excess: float, now: float
    ) -> None:
        carried, self._has_queued = self._plausible(carried), True
        if excess < 0.9 * self._longest:
            self._longest, self._fell_at = excess, now
        self._longest = max(self._longest, excess)
        if carried < 0.85 * offered:
            self._found = carried
        elif now - self._fell_at > 10 * _DRAIN_SECONDS:
            self._found *= 0.98  # It may be ours after all: a full queue neither grows nor falls.
        self._found = max(self._found, carried)
        self.rate = max(rate, _LEAST_SHARE * self._found, SLOWEST)
        self._draining_rate = carried
        self.limit, self._step, self._rate_before = "link", _STEPS[0], 0.0
