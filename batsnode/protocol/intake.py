"""The receive path of one transfer at a peer. It runs for every data frame, so it only files
the packet and takes notes; decisions wait for the next poll."""

from dataclasses import dataclass
from typing import Final

from batsnode.protocol import events
from batsnode.protocol.collector import Collector, OpenSegment
from batsnode.protocol.exchange import Exchange
from batsnode.protocol.format import wire
from batsnode.protocol.links import Link
from batsnode.protocol.repairer import Repairer
from batsnode.protocol.report_timer import ReportTimer

_SOURCE_PAUSE: Final = 0.3
"""A source that falls silent in phase 1 for this long is taken to have ended it."""
_REVIEW_FRAMES: Final = 4


@dataclass
class _Counts:
    innovative: int = 0
    redundant: int = 0


class Intake:
    def __init__(
        self, exchange: Exchange, collector: Collector, repairer: Repairer, timer: ReportTimer
    ) -> None:
        self._exchange, self._collector = exchange, collector
        self._repairer, self._timer = repairer, timer
        self._tag = exchange.station.tag
        self._counts = _Counts(), _Counts()
        self._review_frames = 0

    def on_data(self, data: wire.Data, frame: bytes, link: Link, lost: int, now: float) -> None:
        exchange, collector = self._exchange, self._collector
        exchange.audience.on_data(data, lost, now)
        if data.from_source:
            exchange.source = link
        elif data.kind == wire.QUEUED:
            self._repairer.senders[data.sender] = now
        if data.segment <= collector.lowest_wanted:
            self._timer.fed_at = now
            if data.segment < collector.lowest_wanted:
                exchange.gained_at = now  # The group is catching up with this peer.
        segment = collector.open.get(data.segment)
        if segment is None:
            segment = collector.segment_for(data.segment)
            if segment and segment.need:
                exchange.wake = now
        is_needed = segment is not None and segment.need > 0
        if data.asked == self._tag and (data.report_now or not is_needed):
            self._timer.on_asked(now)
            exchange.wake_by(self._timer.due)
        if segment is None:
            return
        if data.left:
            self._follow_phase_one(segment, data.left, lost, now)
        if data.from_source and not is_needed:
            return
        if segment.fresh_only and data.kind != wire.FRESH:
            return
        try:
            innovative = segment.add(data, lost)
        except ValueError as error:
            raise wire.MalformedFrame(str(error)) from None
        if is_needed:
            self._count(segment, data, frame, innovative, now)

    def _follow_phase_one(self, segment: OpenSegment, left: int, lost: int, now: float) -> None:
        """The source counts down, so the end is known even if its last frames are lost."""
        segment.phase_one_frames += 1 + lost
        remaining = left * self._exchange.air.tick
        if left == wire.MANY_LEFT:
            pause = remaining if remaining > _SOURCE_PAUSE else _SOURCE_PAUSE
            segment.phase_one_until = now + pause
        else:
            segment.phase_one_until = until = now + remaining
            self._repairer.wake = min(self._repairer.wake, until)
            self._exchange.wake_by(until)

    def _count(
        self, segment: OpenSegment, data: wire.Data, frame: bytes, innovative: bool, now: float
    ) -> None:
        exchange, timer = self._exchange, self._timer
        phase = 1 if data.from_source else 2
        if phase > segment.phase:
            segment.phase = phase
            exchange.enter_phase(segment.index, phase, now)
        if innovative:
            self._counts[phase - 1].innovative += 1
            segment.unjournalled.append(frame)
            exchange.gained_at = now
            if segment.index == self._collector.lowest_wanted:
                timer.streak = timer.complaints = 0
        else:
            self._counts[phase - 1].redundant += 1
            timer.streak += 1
            timer.wasted += 1
        if not segment.need:
            self._collector.on_decodable(segment, now)
            timer.on_decodable(now)
            exchange.emit_progress(self.progress(now))
            exchange.wake = now
        elif exchange.air.frames >= self._review_frames:
            self._review(segment, data, now)

    def _review(self, segment: OpenSegment, data: wire.Data, now: float) -> None:
        """What need not be looked at for every frame."""
        exchange = self._exchange
        self._review_frames = exchange.air.frames + _REVIEW_FRAMES + segment.need // 128
        self._timer.on_data(segment, data, now)
        if exchange.air.frames >= exchange.progress_frames:
            exchange.emit_progress(self.progress(now))
        if data.kind != wire.FRESH:
            segment.phase_one_until = min(segment.phase_one_until, now)
            self._repairer.rouse(now)
        exchange.wake_by(min(self._timer.due, self._repairer.wake))

    def received(self) -> list[events.Received]:
        return [events.Received(counts.innovative, counts.redundant) for counts in self._counts]

    def progress(self, now: float) -> events.Progress:
        exchange, collector = self._exchange, self._collector
        done = (
            1.0 if collector.path else collector.held() / max(exchange.manifest.layout.packets, 1)
        )
        loss = exchange.source.loss if exchange.source else None
        return exchange.progress(now, done, loss, self.received())
