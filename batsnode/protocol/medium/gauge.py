"""What echoes tell a sender about the queue that its frames pass.

A receiver echoes when a frame arrived. The sender learns from it how long that frame queued, and
from two echoes how fast frames are leaving the queue.
"""

import math
from bisect import bisect_left
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from batsnode.protocol.format.rows import Echo, Gap, micros, micros_between
from batsnode.protocol.medium.clock import Lag

HICCUP: Final = 0.006
"""Seconds by which any host is late now and then."""
BLUR: Final = HICCUP / 2
"""So a frame counts as at least this long when a wait is priced in frames."""
LEAST_FRAMES: Final = 4
"""Between two samples."""
STALE_SECONDS: Final = 0.4
"""After so long, a sample says nothing about the present queue."""
LEAST_SILENCE: Final = 0.035
"""A shorter gap between frames may be full of another's traffic."""
_HOLD_SILENCES: Final = 3
"""While two thirds of the air are in use, frames are held three times as long as it is silent."""
_HELD_FRAMES: Final = 64
"""A Linux access point holds 128 and drops the rest, which no delay would show."""
_BUCKET_FRAMES: Final = 20
"""A shaper lets the first few frames through at any speed."""
_ANSWERS: Final = 31
_CALM_SECONDS: Final = 0.035
"""A longer queue changes too fast to be told from a slow answer."""
_LOGGED: Final = 4_096


class Sample(NamedTuple):
    number: int
    """A frame's sequence number, never wrapped."""
    sent_at: float
    queued: float


_NEVER: Final = Sample(-1, -math.inf, 0.0)


@dataclass(frozen=True)
class Reading:
    """What happened to the frames between two samples."""

    sample: Sample
    since: float
    """When the earlier sample was sent."""
    offered: float
    carried: float
    """Bit/s into the queue, and out of it."""
    growth: float
    """Of the queue, in seconds."""
    is_comparable: bool
    """Both samples are from one listener. Two clocks are known too roughly to compare."""
    is_idle: bool
    """The frame was as quick as the quickest before it, and no quicker."""
    is_early: bool
    """It may have passed a shaper at any speed, so no rate should rest on it."""
    previous: Sample
    """The latest sample of any listener before this one."""
    elapsed: float
    """Seconds of sending since that."""
    bits_behind: int
    """Sent after the sample's frame."""


class _Sent(NamedTuple):
    number: int
    """Of the last of some frames that left together."""
    frames: int
    gap: float
    """The seconds from one to the next, had they been paced."""
    time: float
    start: Sample
    """Where the sender began after its latest pause."""


@dataclass
class _Answer:
    heard_at: float
    seconds: float
    """On its way back."""
    queued: float
    """The longest of this sender's frames around it."""
    is_open: bool = True
    """Until a frame that was sent after it has been echoed."""

    @property
    def unexplained(self) -> float:
        """The way back may lead through the same queue, which may have grown meanwhile."""
        return max(self.seconds - self.queued, 0)


@dataclass
class _Listener:
    clock: Lag = field(default_factory=Lag)
    sample: Sample = _NEVER
    lag: int = 0


class Gauge:
    def __init__(self, frame_bits: int) -> None:
        self.latest = _NEVER
        self.answer_seconds = 0.0
        """The air that a listener's report takes, as far as that shows beside a host's delays.
        Behind an access point a far peer's frames go up slowly, and are retried many times."""
        self.hold = 0.0
        """Seconds for which the link delays frames although it has room. An access point holds
        broadcasts until its next beacon while any client dozes, and then sends them in a burst."""
        self._answers: deque[_Answer] = deque(maxlen=_ANSWERS)
        self._bits = frame_bits
        self._log: list[_Sent] = []
        self._start: Sample | None = None
        self._listeners: defaultdict[int, _Listener] = defaultdict(_Listener)

    @property
    def is_paused(self) -> bool:
        return self._start is None

    def pause(self) -> None:
        self._start = None

    def on_sent(self, last: int, frames: int, gap: float, now: float) -> bool:
        """Frames are due `gap` seconds apart. True if these are the first after a pause."""
        log, before = self._log, self._start
        number = log[-1].number + ((last - log[-1].number) & 0xFFFF) if log else last
        if self._start is None or now - log[-1].time > STALE_SECONDS + gap:
            self._start = Sample(number - frames, now, 0.0)
        log.append(_Sent(number, frames, gap, now, self._start))
        if len(log) > _LOGGED:
            del log[: _LOGGED // 2]
        return self._start is not before

    def rate_since_pause(self, least_seconds: float) -> float:
        """The bit/s sent since the last pause, or 0 if that was less than so long ago."""
        last = self._log[-1]
        seconds = last.time - last.start.sent_at
        frames = last.number - last.start.number
        return frames * self._bits / seconds if seconds >= least_seconds else 0.0

    def read(self, node: int, echo: Echo, answered: int | None, now: float) -> Reading | None:
        """None if the echo says nothing new.

        `answered` is the listener's clock when it sent the echo, unless another has passed it on.
        """
        log = self._log
        if not log or (number := self._number(echo.sequence)) <= log[0].start.number:
            return None
        sent, listener = self._entry(number), self._listeners[node]
        lag = echo.micros - micros(sent.time)
        # No frame has queued for longer than it has existed. If so, a clock has jumped.
        age = now - sent.time + HICCUP
        if echo.quickest is not None and micros_between(echo.quickest, lag) / 1e6 < age:
            listener.clock.queued(echo.quickest, now)
        if (queued := listener.clock.queued(lag, now)) > age:
            del self._listeners[node]
            return None
        is_idle, queued = abs(queued) < HICCUP / 6, max(queued, 0)
        is_calm = queued < _CALM_SECONDS and not self.hold
        if answered is not None and sent.start is self._start and is_calm:
            held = micros_between(echo.micros, answered) / 1e6
            self._answers.append(_Answer(now, now - sent.time - queued - held, queued))
        self._judge_answers(sent.time, queued)
        # To wait behind the frames that it left with is no sign of a standing queue.
        in_burst = min(queued, max(number - sent.number + sent.frames - 1, 0) * sent.gap)
        sample = Sample(number, sent.time + in_burst, queued - in_burst)
        last, lag = max(listener.sample, sent.start), lag - round(1e6 * in_burst)
        if last.sent_at < self.latest.sent_at - STALE_SECONDS:
            last = self.latest  # A mean since this listener's last echo would be out of date.
        frames, seconds = number - last.number, sample.sent_at - last.sent_at
        if frames < LEAST_FRAMES or seconds < HICCUP:
            return None
        growth = sample.queued - last.queued
        if is_comparable := last is listener.sample:
            growth = micros_between(listener.lag, lag) / 1e6
        listener.sample, listener.lag = sample, lag
        if number < self.latest.number + LEAST_FRAMES:
            return None
        silence = self._silence(echo.gap, (seconds + growth) / frames) if echo.gap else 0.0
        self.hold = min(_HOLD_SILENCES * silence, _HELD_FRAMES * sent.gap)
        queued = max(sample.queued - self.hold, 0)
        if self.hold:
            growth = queued - max(last.queued - self.hold, 0)
        reading = Reading(
            sample=sample._replace(queued=queued),
            since=last.sent_at,
            offered=frames * self._bits / seconds,
            carried=frames * self._bits / max(seconds + growth, seconds / 4),
            growth=growth,
            is_comparable=is_comparable,
            is_idle=is_idle,
            is_early=number - log[0].start.number <= _BUCKET_FRAMES,
            previous=self.latest,
            elapsed=sample.sent_at - max(self.latest, sent.start).sent_at,
            bits_behind=(log[-1].number - number) * self._bits,
        )
        if not reading.is_early:
            self.latest = sample
        return reading

    def _number(self, sequence: int) -> int:
        newest = self._log[-1].number
        return newest - ((newest - sequence) & 0xFFFF)

    def _entry(self, number: int) -> _Sent:
        return self._log[bisect_left(self._log, (number,))]

    def _silence(self, gap: Gap, frame_seconds: float) -> float:
        """The air was silent in a gap, unless this sender paused or its lost frames filled it."""
        before, after = self._number(gap.before), self._number(gap.after)
        paused = self._entry(after).time - self._entry(before).time
        lost = 2 * (after - before) * frame_seconds  # One sample gives their time only roughly.
        silence = gap.micros / 1e6 - max(paused, lost, 0)
        return silence if silence > LEAST_SILENCE else 0.0

    def _judge_answers(self, sent_at: float, queued: float) -> None:
        """Retries make the delay vary. An even one is somebody's queue, and takes no air."""
        for answer in self._answers:
            if answer.is_open:
                answer.queued = max(answer.queued, queued)
                answer.is_open = sent_at < answer.heard_at
        ordered = sorted(answer.unexplained for answer in self._answers) or [0.0]
        last = len(ordered) - 1
        spread = ordered[3 * last // 4] - ordered[(last + 3) // 4]
        self.answer_seconds = max(spread - HICCUP, 0)
