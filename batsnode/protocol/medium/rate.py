"""Finds the rate that the air carries, for the node that is sending.

Loss is normal here and says nothing about congestion. Delay does. With no queue the sender speeds
up. With one it sends at the pace at which frames leave, corrected so that the queue stays short.
A device that pushes back holds the sender to its pace, and no queue forms. A queue that builds up
fast delays the echo too, so the sender slows while one is overdue.
"""

import math
from typing import Final

from batsnode.protocol.events import RateLimit
from batsnode.protocol.format.rows import Echo
from batsnode.protocol.medium.clock import DRIFT
from batsnode.protocol.medium.gauge import BLUR, HICCUP, LEAST_FRAMES, STALE_SECONDS, Gauge, Reading

FIRST_RATE: Final = 5e6
"""About what 802.11 carries at its lowest rate on 5 GHz."""

SLOWEST: Final = 10e3
_SLOWEST_BLIND: Final = 400e3
"""Before anything is known of the link. No 802.11 is much slower."""
_QUEUE_SCALE: Final = 0.025
"""Sets the queue to keep: 18 ms at 2 Mbit/s and 10 ms at 20, which a ping hardly feels. Of two
senders the slower puts up with the longer queue, and so they come to share the link equally."""
_YIELDING: Final = 0.55, 0.85
"""Of the best rate so far. Then somebody else may have the smaller part of the link, and the
queue is kept as short as can be: a TCP with a small window gets only that window a queue.
Above this the queue to keep grows evenly, since at a step the shares could come to rest."""
_YIELDING_SECONDS: Final = 0.001
_HOST_SECONDS: Final = 0.035
"""A busy host can hold up a frame for so long, with no queue on the link."""
_EASE: Final = 0.85
"""What is left of the rate after a tenth of a second of such a delay."""
_STALL_SECONDS: Final = 0.1
_AFTER_STALL: Final = 0.7
"""A shorter queue may come of one stall, so the link is taken to carry this much of the offer."""
_EQUAL_SHARE: Final = 0.45
"""Of the rate found. If such a queue lasts, it is another's traffic, which is due about half."""
_DIP_SECONDS: Final = 0.08
_FIRST_DIP_GAP: Final = 0.15
"""It doubles for as long as the drift of the clocks can hide only half the queue to keep."""
_DRAIN_SECONDS: Final = 0.3
"""A longer queue is worked off within this time, or by a little after the next echo."""
_STEPS: Final = 0.04, 0.3, 1.0
"""By how much the rate rises with an echo that shows no queue: at first, at most once that has
doubled a few times, and in the very first search."""
_STEP_FRAMES: Final = 8
"""And by so many frames a second, which lets the slower of two senders catch up."""
_NUDGE: Final = 0.1
"""The most by which the rate gives way to a short queue that stands. Beside another's traffic,
the pace at which frames leave is only the pace at which they were sent. Just under its target
the rate gains instead, so the sender that puts up with more gets more."""
_LEAST_SHARE: Final = 0.25
"""Of the rate found. A queue that stands even then is somebody else's."""
_LIMIT_SECONDS: Final = 10.0
"""A node that was found slow is not asked to send, so only forgetting can clear it if a stall was
to blame. It forgets after so long a rest, and after twice as long each further time."""
_CRAWL_SECONDS: Final = 0.5
"""Of sending without a pause. They show a slow sender even if no echo reaches it."""
_ECHO_SECONDS: Final = 0.1, STALE_SECONDS
_ECHO_FRAMES: Final = 60
_QUESTION_FRAMES: Final = 20
"""At least so many frames lie between two questions, so answers take 5 % of the air at most."""
_ANSWER_SHARE: Final = 0.025
"""The same for answers that are slow, which are thought to take twice the air that shows."""
_LONGEST_INTERVAL: Final = 1.0
_ECHO_INTERVALS: Final = {"search": 0.25, "link": 1, "device": 3, "ceiling": 15}


class RateControl:
    def __init__(self, ceiling: float, frame_bytes: int) -> None:
        self.ceiling = ceiling
        self.rate = ceiling if ceiling < math.inf else FIRST_RATE
        self.limit: RateLimit = "ceiling" if ceiling < math.inf else "search"
        self._bits = 8 * frame_bytes
        self._gauge = Gauge(self._bits)
        self.listener: int | None = None
        """The node that gave the last echo, until a question goes unanswered."""
        self._step = _STEPS[-1]
        self._found = self._longest = self._draining_rate = 0.0
        self._best = SLOWEST
        self._adopted = self._rate_at_limit = 0.0
        self._limited_until, self._limit_seconds = -math.inf, _LIMIT_SECONDS / 2
        self._asked_at = self._fell_at = self._raised_at = -math.inf
        self._wait: tuple[float, float] | None = None
        """When an awaited echo should have passed the queue, and how much longer it may take."""
        self._dip_until, self._dip_gap = -math.inf, _FIRST_DIP_GAP
        self._slowed_at, self._unasked = -math.inf, 0

    def adopt(self, rate: float, is_first_search: bool) -> None:
        """Another node has been sending, and has come this far."""
        if is_first_search and self._limited_until > -math.inf and rate > self._found:
            rate, is_first_search = self._found, False  # It has missed what this node has found.
        self.rate = self._adopted = min(max(rate, SLOWEST), self.ceiling)
        self.limit, self._step = ("search", _STEPS[-1]) if is_first_search else ("link", _STEPS[0])
        if self.rate == self.ceiling:
            self.limit = "ceiling"

    @property
    def is_first_search(self) -> bool:
        return self.limit == "search" and self._step == _STEPS[-1]

    def carried(self, at_least: bool, now: float) -> float:
        """The bit/s found, or 0. Until the sender has been held back, the air may carry more."""
        if at_least:
            return self._found
        return self._rate_at_limit if now < self._limited_until else 0.0

    def _meet_limit(self, rate: float, now: float) -> None:
        if now >= self._limited_until:
            self._limit_seconds *= 2
        self._rate_at_limit, self._limited_until = rate, now + self._limit_seconds

    def on_sent(self, last: int, frames: int, now: float) -> None:
        """So many frames have left, up to sequence number `last`."""
        if self._gauge.on_sent(last, frames, self._bits / self.rate, now):
            self._asked_at, self._wait = -math.inf if self.limit == "search" else now, None
            # Short turns bring no echo, so a rate that is far too low would stay for ever.
            self.rate = max(self.rate, self._floor)
        self._unasked += frames
        sent = self._gauge.rate_since_pause(_CRAWL_SECONDS)
        # A slow processor holds a sender back too, but is seldom as slow as this.
        if 0 < sent < min(_LEAST_SHARE * self._adopted, FIRST_RATE):
            self._meet_limit(sent, now)
        elif now < self._limited_until:
            self._meet_limit(self._found if sent else self._rate_at_limit, now)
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
        return max(slower, min(self._floor, self.rate))

    @property
    def _floor(self) -> float:
        """To send more slowly than this takes an echo."""
        return min(_LEAST_SHARE * self._found or _SLOWEST_BLIND, self.ceiling)

    def on_pause(self) -> None:
        """The time until the next frame says nothing about the link."""
        self._gauge.pause()
        self._wait = None

    def _interval(self) -> float:
        least, most = _ECHO_SECONDS
        usual = min(max(_ECHO_FRAMES * self._bits / self.rate, least), most)
        if self.limit == "link" and self._step > 2 * _STEPS[0]:
            usual /= 2  # A long step is soon checked.
        return max(usual * _ECHO_INTERVALS[self.limit], self._least_interval)

    @property
    def _least_interval(self) -> float:
        return min(self._gauge.answer_seconds / _ANSWER_SHARE, _LONGEST_INTERVAL)

    @property
    def answer_frames(self) -> float:
        """How many of this node's frames a listener's report is worth."""
        return self._gauge.answer_seconds / max(self._bits / self.rate, BLUR)

    def wants_echo(self, now: float) -> bool:
        interval, frames = self._interval(), _QUESTION_FRAMES
        if self._wait:  # The question or the echo may have been lost.
            since, patience = self._wait
            patience += max(since - self._asked_at, 0)
            interval = max(min(interval / 2, patience), min((now - since) / 3, _ECHO_SECONDS[0]))
            interval = max(interval, self._least_interval / 2)
            frames = LEAST_FRAMES if self._found else frames
        is_due = now >= self._asked_at + interval and self._unasked >= frames
        return is_due and not self._gauge.is_paused

    def on_question(self, tries: float, now: float) -> None:
        """An echo has been asked for. It nearly always comes within so many tries."""
        self._asked_at, self._unasked, self.listener = now, 0, None
        if self._wait is None and self.limit in ("search", "link"):
            self._wait = (
                now + 2 * (self._gauge.latest.queued + self._gauge.hold),
                tries * (HICCUP + 2 * self._bits / self.rate) + self._least_interval / 2,
            )

    def on_echo(self, node: int, echo: Echo, answered: int | None, now: float) -> None:
        if (reading := self._gauge.read(node, echo, answered, now)) is None:
            return
        sample, carried = reading.sample, reading.carried
        if not reading.is_comparable:
            # The queue may have been there before, so this alone proves no link very slow.
            carried = self._draining_rate or max(carried, min(_SLOWEST_BLIND, reading.offered))
        target = self._target(carried)
        is_growing = reading.growth > target / 2
        is_clear = sample.queued < _EASE * target and not is_growing
        if reading.is_early:
            if not is_clear and self.limit == "ceiling":
                self.limit = "search"
            return
        if reading.is_idle and reading.previous.sent_at < self._dip_until <= sample.sent_at:
            self._dip_gap = math.inf  # The dip has found what it took for idle air.
        self.listener, self._wait = node, None
        self._asked_at = max(self._asked_at, sample.sent_at)
        if is_clear:
            self._speed_up(min(reading.offered, carried), reading.since, now)
        else:
            self._slow_down(reading, carried, target, is_growing, now)
        if self.rate >= self.ceiling:
            self.rate, self.limit = self.ceiling, "ceiling"

    def _slow_down(
        self, reading: Reading, carried: float, target: float, is_growing: bool, now: float
    ) -> None:
        queued, age = reading.sample.queued, now - reading.sample.sent_at
        added = reading.bits_behind / carried - age
        excess = queued + max(added, -queued) * (is_growing or added < 0) - target
        if queued < _STALL_SECONDS and not self.is_first_search:
            kept = _AFTER_STALL * min(reading.offered, self._found)
            carried = max(carried, kept, _EQUAL_SHARE * self._found)
        rate = self._draining(carried, excess, age)
        if queued < _HOST_SECONDS and not self.is_first_search:
            if reading.growth > -target / 4:
                rate *= 1 - _NUDGE * min(max(excess / target, _EASE - 1), 1)
            self._ease(rate, reading.offered, reading.elapsed, is_growing)
            self._dip(target, now)
        else:
            self._follow(rate, reading.offered, carried, excess, now)

    def _target(self, carried: float) -> float:
        """The seconds of queue to keep."""
        frame_seconds = self._bits / carried
        target = HICCUP + math.sqrt(_QUEUE_SCALE * frame_seconds)
        share, (least, most) = carried / self._best, _YIELDING
        if share < least:
            return target
        shortened = target * (share - most) / (1 - most)
        return min(target, max(shortened, _YIELDING_SECONDS, LEAST_FRAMES * frame_seconds))

    def _speed_up(self, carried: float, since: float, now: float) -> None:
        """So many bit/s have passed with no queue, since that time."""
        before, has_slowed = self.rate, self._slowed_at > since
        is_held_back = carried < 0.7 * before and not has_slowed and self._raised_at < since
        self._found = max(self._found, carried)
        self._best += max(carried - self._best, 0) / 2  # One sample may be a burst.
        if self._least_interval > _ECHO_SECONDS[0]:
            self._step = max(self._step, _STEPS[1] / 2)  # Few echoes call for long steps.
        if is_held_back and self.limit != "link":
            # Stay ahead of the device, but not so far that a burst gets through when it wakes.
            self.rate, self.limit = max(2 * carried, _EASE * before, SLOWEST), "device"
        else:
            # A queue has been worked off: go back to the pace at which it emptied.
            faster = carried * (1 + self._step) + _STEP_FRAMES * self._bits
            self.rate = max(before, faster, self._draining_rate)
            self.limit = "search" if self._step >= _STEPS[1] else self.limit
        self._draining_rate = 0.0
        if _EASE * self.rate > before and not is_held_back:
            self._raised_at = now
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
            # A brief sample counts for little, up as well as down, or noise would lift the rate.
            weight = elapsed / _ECHO_SECONDS[0]
            change = max((rate / self.rate) ** min(weight, 1), _EASE**weight)
            self.rate = max(self.rate * change, SLOWEST)
            self.limit = "search" if is_growing else "link"
            self._step = _STEPS[0]

    def _dip(self, target: float, now: float) -> None:
        """Let the queue empty, and ask for an echo then, to see what idle air is like.

        Else a sender that began behind another's queue would take that for idle air and crowd the
        other out, and in time any sender would take its own queue for the drift of the clocks.
        """
        gap = min(self._dip_gap, target / 2 / DRIFT)
        if self.limit == "link" and now > self._dip_until + gap:
            self._dip_until, self._dip_gap = now + _DIP_SECONDS, 2 * gap
            self._asked_at, self._unasked = self._dip_until - self._interval(), _QUESTION_FRAMES

    def _follow(
        self, rate: float, offered: float, carried: float, excess: float, now: float
    ) -> None:
        carried = self._plausible(carried)
        if excess < 0.9 * self._longest:
            self._longest, self._fell_at = excess, now
        self._longest = max(self._longest, excess)
        if carried < 0.85 * offered:
            self._found = carried
        elif now - self._fell_at > 10 * _DRAIN_SECONDS:
            self._found *= 0.98  # It may be ours after all: a full queue neither grows nor falls.
        self._found = max(self._found, carried)
        self._meet_limit(self._found, now)
        self.rate = max(rate, _LEAST_SHARE * self._found, SLOWEST)
        self._draining_rate = carried
        self.limit, self._step = "link", _STEPS[0]
