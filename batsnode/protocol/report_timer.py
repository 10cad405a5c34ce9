"""When a peer reports. Every report costs a frame, so each has a reason and a back-off."""

import math
from typing import Final

from batsnode.protocol.air import JITTER
from batsnode.protocol.collector import Collector, OpenSegment
from batsnode.protocol.exchange import HEARTBEAT, Exchange
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import MAX_LISTED, Beacon, Hunger, Report
from batsnode.protocol.repairer import report_round
from batsnode.protocol.schedulers.informed import PANEL

_SPACING: Final = 10
"""Frames for each peer between two of one peer's optional reports."""
_MILESTONE: Final = 0.15
"""Report again when the need has fallen to this share of what was last said."""
_LOSSY_MILESTONE: Final = 0.4
"""The same where recoders miss so much of each other that their estimates drift."""
_LOSSY_QUALITY: Final = 0.6
_CONFIRMATIONS: Final = 10
_RELAYED_BEATS: Final = 6
_LONGEST_RELAY: Final = 15.0
LOSS_SAMPLES: Final = 32
_DEBT_FRAMES: Final = 4
_SCOUTS: Final = 5
_WASTED_PACKETS: Final = 6
_INQUIRIES: Final = 3
_USELESS_STREAK: Final = 64
_CLEARLY: Final = 1.2


class ReportTimer:
    def __init__(self, exchange: Exchange, now: float) -> None:
        self.fed_at = now
        """When data was last heard for a segment that this peer is not ahead of."""
        self.streak = 0
        """Redundant packets in a row."""
        self.wasted = 0
        """Redundant packets since the last report: the senders' picture of this peer is off."""
        self.complaints = 0
        self.due = exchange.after(now, 0, 12)
        self._exchange = exchange
        self._lot = exchange.station.rng.random()
        self._has_stalled_in, self._is_topped_up = -1, False
        self._reported_at = self._complained_at = self._covered_at = now
        self._reported_frames = -math.inf
        self._reported_need = 0
        self._reported_peer_samples = 0
        self._is_introduced = self._has_heard_data = False
        self._survey_at = 0.0
        self._round_after: int | None = None
        """The segment whose holdings are due when its phase 1 ends."""
        self._answer_after, self._answers = -math.inf, 0
        self._reply_at, self._held_until = math.inf, now
        self._confirmations, self._ending_at = 0, now
        self._reported_samples = 0
        self._jitter = exchange.station.rng.random()

    @property
    def _is_on_panel(self) -> bool:
        """In a large group only a sample sends the optional reports."""
        return self._exchange.terms.informed and self._is_chosen

    @property
    def _is_chosen(self) -> bool:
        return self._lot * self._exchange.group < PANEL

    @property
    def _is_scout(self) -> bool:
        """The source plans by averages, which a few peers can give it."""
        return self._lot * self._exchange.group < _SCOUTS

    def soon(self, now: float, frames: float) -> None:
        self.due = min(self.due, self._exchange.after(now, 0, frames))

    def hunger(self, segment: int, packets: int) -> Hunger:
        exchange = self._exchange
        patience = 3 if exchange.terms.informed else 6
        batches = 0 if exchange.terms.informed else packets // exchange.manifest.batch_size
        if self.complaints >= patience or self.streak >= max(_USELESS_STREAK, batches):
            if not exchange.terms.informed:
                self._has_stalled_in = segment  # The paper's protocol has failed here.
            return Hunger.STALLED
        if self._has_stalled_in == segment:
            return Hunger.STALLED
        return Hunger.HUNGRY if self.complaints else Hunger.FED

    def on_data(self, segment: OpenSegment, data: wire.Data, now: float) -> None:
        """Called every few frames of a segment that is still needed."""
        exchange = self._exchange
        if not self._has_heard_data:
            self._has_heard_data = True
            self._reported_need = self._reported_need or segment.packets
            if not self._is_introduced:
                # The source is under way, so wait until there is a loss rate to tell.
                self.due = exchange.after(now, 60, 300 + 2 * exchange.group)
        if self._has_stalled_in == segment.index:
            self._review_stall(data, now)
        if self.streak and self.hunger(segment.index, segment.packets) == Hunger.STALLED:
            self._optional(now, 8 * _SPACING)
        if not self._is_on_panel:
            return
        if data.left:
            self._in_phase_one(segment, data, now)
        is_lossy = exchange.station.links.peer_quality() < _LOSSY_QUALITY
        milestone = _LOSSY_MILESTONE if data.kind == wire.RECODED and is_lossy else _MILESTONE
        if self.wasted >= _WASTED_PACKETS:
            self._optional(now, _SPACING / 2)
        elif segment.need <= self._reported_need * milestone and segment.need > 2:
            self._optional(now, _SPACING)
        elif data.kind == wire.RECODED and self._is_scout and self._doubts_cooperation():
            self._optional(now, 3)

    def _review_stall(self, data: wire.Data, now: float) -> None:
        """A stall under the paper's scheduler lasts, unless it was only a pause."""
        if data.kind == wire.FRESH and not data.left:
            self._is_topped_up = True
        elif not (self._is_topped_up or self.streak or self.complaints):
            self._has_stalled_in = -1
            self.soon(now, 2)

    def _doubts_cooperation(self) -> bool:
        """The source should learn at once of links between peers that may not be worth using."""
        exchange = self._exchange
        heard, sent = exchange.station.links.peer_samples()
        if exchange.source is None or sent < max(LOSS_SAMPLES, 8 * self._reported_peer_samples):
            return False
        return heard / sent * (1 - 1 / exchange.group) < _CLEARLY * exchange.source.quality

    def _in_phase_one(self, segment: OpenSegment, data: wire.Data, now: float) -> None:
        exchange = self._exchange
        if self._round_after != segment.index:
            self._round_after = segment.index
            self._survey_at = segment.packets * (0.6 + 0.25 * self._jitter)
            self._reported_need = segment.packets
        samples = exchange.source.sent if exchange.source else 0
        is_unmeasured = self._reported_samples < LOSS_SAMPLES
        if is_unmeasured and self._is_scout and samples > 64 + 128 * self._jitter:
            self._optional(now, 0)
        if exchange.group > 1 and data.degree and segment.phase_one_frames >= self._survey_at:
            self._survey_at *= 2
            if exchange.air.frames - self._reported_frames > 0.4 * segment.phase_one_frames:
                self._optional(now, _SPACING)

    def _optional(self, now: float, spacing: float) -> None:
        exchange = self._exchange
        if exchange.air.frames - self._reported_frames >= spacing * min(exchange.group, PANEL):
            self.soon(now, 2)

    def on_asked(self, now: float) -> None:
        """A sender has named this peer, and is either wrong about it or wants its survey."""
        if now >= self._answer_after:
            self.due = now
            self._answers += 1
            wait = max(2 * self._exchange.air.tick, 0.002) * 1.3 ** min(self._answers, 24)
            self._answer_after = now + wait

    def on_decodable(self, now: float) -> None:
        """The last few peers in need say "enough" at once. Others say it with "verified"."""
        self.complaints = self.streak = self._answers = 0
        self._is_topped_up = False
        self._reported_need = 0
        if len(self._exchange.roster.unfinished) < 3 or not self._exchange.terms.informed:
            self.due = now

    def on_roll_call(self, now: float) -> None:
        self._confirmations = min(self._confirmations, _CONFIRMATIONS - 3)
        self._ending_at = now

    def on_ending(self, now: float) -> None:
        self._confirmations, self._ending_at = 0, now
        self.soon(now, 1)

    def on_report(self, report: Report, endings: bool, knows_better: bool, now: float) -> None:
        """Another peer's. It may have said all that this one would."""
        exchange = self._exchange
        if not self._is_introduced and not self._has_heard_data:
            self.due = max(self.due, exchange.after(now, 0, 12))
        if endings:
            self._confirmations, self._ending_at = 0, now
        told = {entry.node for entry in (report.own, *report.others) if entry.is_final}
        if len(told) > 2 * PANEL or exchange.roster.unacknowledged <= told:
            self._covered_at = now
        if knows_better and now >= exchange.air.idle_at() and self._is_chosen:
            self._reply_at = min(self._reply_at, exchange.after(now, 2, 4 + 3 * exchange.group))
        elif self._covered_at == now:
            self._reply_at = math.inf

    def on_beacon(self, beacon: Beacon, now: float) -> None:
        exchange, roster = self._exchange, self._exchange.roster
        self._reply_at = math.inf
        if exchange.station.id in beacon.missing:
            self.soon(now, 2 * len(beacon.missing))
        elif roster.unacknowledged and (
            len(beacon.acknowledged) < MAX_LISTED or roster.unacknowledged & set(beacon.missing)
        ):
            spread = 2 * len(beacon.missing)
            self._reply_at = exchange.after(now, spread, spread + 2 * exchange.group)

    def on_sent(self, need: int, now: float) -> None:
        exchange = self._exchange
        self._is_introduced, self.wasted = True, 0
        self.due = self._reply_at = math.inf
        self._reported_at = self._covered_at = now
        self._reported_frames, self._reported_need = exchange.air.frames, need
        _, self._reported_peer_samples = exchange.station.links.peer_samples()
        self._reported_samples = exchange.source.sent if exchange.source else 0
        self._jitter = exchange.station.rng.random()

    def is_due(self, collector: Collector | None, now: float) -> bool:
        """Whether to report now. `collector` is None unless this peer is still receiving."""
        if self._round_ends(collector) <= now:
            self._round_after = None
            if self._is_on_panel:
                self.soon(now, report_round(self._exchange) - 2)
        if self._must_queue(now):
            return False
        if self._complaint_at(collector) <= now:
            self.complaints += 1
            self._complained_at = now
            return True
        if self.confirmation_at() <= now:
            self._confirmations += 1
            return True
        return min(self.due, self._reply_at, self._heartbeat_at(collector)) <= now

    def _must_queue(self, now: float) -> bool:
        """Reports go ahead of data, but a crowd of them keeps to the rate too."""
        exchange, air = self._exchange, self._exchange.air
        is_crowded = exchange.group > PANEL and air.free_at > now + _DEBT_FRAMES * air.tick
        if is_crowded and now >= self._held_until:
            self._held_until = exchange.after(air.free_at, -_DEBT_FRAMES, exchange.group / 2)
        return now < self._held_until

    def wake(self, collector: Collector | None) -> float:
        return max(self._held_until, self._next_reason(collector))

    def _next_reason(self, collector: Collector | None) -> float:
        return min(
            self.due,
            self._reply_at,
            self._round_ends(collector),
            self._complaint_at(collector),
            self.confirmation_at(),
            self._heartbeat_at(collector),
        )

    def _round_ends(self, collector: Collector | None) -> float:
        if collector is None or self._round_after is None:
            return math.inf
        segment = collector.open.get(self._round_after)
        if segment is None or not segment.need or self._exchange.group == 1:
            return math.inf
        return segment.phase_one_until

    def _heartbeat_at(self, collector: Collector | None) -> float:
        """A peer that is done still beats for a while, to pass on news of those that are not."""
        exchange, roster = self._exchange, self._exchange.roster
        interval = exchange.heartbeat * (1 - 0.2 * self._jitter)
        relays_for = min(_RELAYED_BEATS * exchange.heartbeat, _LONGEST_RELAY) * bool(
            roster.unfinished
        )
        is_urgent = relays_for and self._reported_at < roster.stall_seen_at + relays_for / 2
        if is_urgent and self._is_chosen:
            return self._reported_at + interval / 5
        relays = relays_for and self._reported_at + interval < roster.need_seen_at + relays_for
        return self._reported_at + interval if collector or relays else math.inf

    @property
    def seems_unheard(self) -> bool:
        """A neighbour that lacks the announcement may be unable to ask this peer for it."""
        tries = max(self.complaints, self._confirmations)
        return tries >= 4 and tries % 2 == 0

    def _complaint_at(self, collector: Collector | None) -> float:
        """A peer in need that hears nothing for it says so, ever more slowly."""
        if collector is None or collector.lowest_wanted not in collector.wanted():
            return math.inf
        exchange, air = self._exchange, self._exchange.air
        since = max(self.fed_at, air.sent_at, self._complained_at)
        if segment := collector.open.get(collector.lowest_wanted):
            since = max(since, segment.phase_one_until + report_round(exchange) * air.tick)
        wait = air.silence() + JITTER + (2 + 2 * self._jitter) * exchange.group * air.tick
        return since + min(
            wait * 1.6 ** min(self.complaints, 20), max(exchange.heartbeat / 2, wait)
        )

    def confirmation_at(self) -> float:
        """Endings are repeated while the air is idle, until the source has seen them."""
        exchange, air = self._exchange, self._exchange.air
        unacknowledged = exchange.roster.unacknowledged
        if exchange.is_closed:
            tries = int(exchange.station.id in unacknowledged)
        else:
            tries = _CONFIRMATIONS if unacknowledged else 0
        if exchange.is_whole and exchange.roster.unfinished:
            tries = max(tries, _INQUIRIES)  # Somebody may know that they have finished.
        if self._confirmations >= tries:
            return math.inf
        wait = (6 * JITTER + 4 * exchange.group * air.tick) * (1 + self._jitter)
        wait = min(wait * 1.35**self._confirmations, max(exchange.heartbeat / 2, wait))
        due = max(self._covered_at, air.idle_at()) + wait
        # Others' reports put this off, so the count alone would not end it in a large group.
        last = max(self._ending_at, air.idle_at()) + HEARTBEAT * (1 if exchange.is_closed else 5)
        return due if due < last else math.inf

    @property
    def is_pending(self) -> bool:
        return min(self.due, self._reply_at, self.confirmation_at()) < math.inf
