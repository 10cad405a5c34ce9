"""What goes into a peer's report, fitted into one frame but for long holdings."""

import math
from collections.abc import Sequence
from typing import Final

from batsnode.protocol.air import JITTER
from batsnode.protocol.collector import Collector, OpenSegment
from batsnode.protocol.exchange import Exchange
from batsnode.protocol.format.messages import (
    MAX_BODY,
    WHOLE,
    Entry,
    Heard,
    Holdings,
    Hunger,
    Report,
    State,
    Survey,
    Want,
    clip_text,
    pack_message,
    to_share,
)
from batsnode.protocol.limits import MAX_REASON_BYTES
from batsnode.protocol.report_timer import LOSS_SAMPLES, ReportTimer
from batsnode.protocol.schedulers.holdings import pack_holdings

_MAX_LINKS: Final = 20
_GOSSIP_BYTES: Final = 160
"""Kept for others' entries even when holdings could fill the frame."""
_SLACK_BYTES: Final = 4


class Reporter:
    def __init__(self, exchange: Exchange, timer: ReportTimer, place: int) -> None:
        self.collector: Collector | None = None
        self._exchange, self._timer, self._place = exchange, timer, place

    @property
    def has_told_ending(self) -> bool:
        return self._exchange.station.id in self._exchange.roster.records

    def send(self, state: State, reason: str, now: float) -> None:
        exchange, collector, wants = self._exchange, self.collector, []
        if collector and state == State.RECEIVING:
            wants = [self._want(collector, index) for index in collector.wanted()]
        links, all_links = _links(exchange, now) if wants else ([], False)
        own = self._entry(state, reason, wants, now)
        report = Report(exchange.runs, exchange.is_closed, own, wants, links, all_links)
        more: list[Holdings] = []
        segment = collector.open.get(wants[0].segment) if collector and wants else None
        if exchange.terms.informed and segment and segment.log.fresh and not segment.plain:
            report.survey = _survey(exchange, segment, now)
            if exchange.group > 1:
                room = MAX_BODY - len(pack_message(report)) - _GOSSIP_BYTES
                size, batches = exchange.manifest.batch_size, _batches(segment, now)
                report.holdings, *more = pack_holdings(segment.index, batches, size, room, MAX_BODY)
        room = MAX_BODY - len(pack_message(report)) - _SLACK_BYTES
        report.others = exchange.roster.gossip(own.node, room)
        for message in (report, *more):
            exchange.send(message, now)
        self._timer.on_sent(wants[0].need if wants else 0, now)

    def _want(self, collector: Collector, index: int) -> Want:
        packets, hunger = self._exchange.manifest.layout.packets_in(index), Hunger.FED
        if collector.attempts[index]:
            hunger = Hunger.POLLUTED
        elif index == collector.lowest_wanted:
            hunger = self._timer.hunger(index, packets)
        if not self._exchange.terms.informed and hunger < Hunger.STALLED:
            return Want(index, 0, hunger)
        plain = collector.open[index].plain if index in collector.open else 0
        return Want(index, collector.need(index), hunger, to_share(plain / packets))

    def _entry(self, state: State, reason: str, wants: Sequence[Want], now: float) -> Entry:
        exchange, station, collector = self._exchange, self._exchange.station, self.collector
        if self.has_told_ending:
            return exchange.roster.records[station.id].entry
        is_stalled = bool(wants) and wants[0].hunger >= Hunger.STALLED
        is_secret = not (exchange.terms.informed or is_stalled)
        held = collector.held(whole_segments_only=is_secret) if collector else 0
        entry = Entry(
            station.id,
            station.next_version(),
            state,
            collector.lowest_wanted if collector else 0,
            WHOLE
            if state == State.COMPLETE
            else to_share(held / (exchange.manifest.layout.packets or 1)),
            self._source_loss(state),
            station.name,
            self._place,
            reason=clip_text(reason, MAX_REASON_BYTES),
            busy=state == State.RECEIVING and not wants,
        )
        if entry.is_final:
            exchange.roster.add_own(entry, now)
        elif is_stalled and self._timer.complaints:
            entry.feeder = self._choose_feeder(wants[0].segment)
            quality = station.links[entry.feeder].quality if entry.feeder else 1.0
            entry.need = min(math.ceil(wants[0].need / max(quality, 0.1)), 0xFFFF)
        return entry

    def _source_loss(self, state: State) -> int | None:
        source = self._exchange.source
        if source is None:
            return WHOLE
        is_known = source.sent >= LOSS_SAMPLES or state != State.RECEIVING
        return to_share(source.loss) if is_known else None

    def _choose_feeder(self, segment: int) -> int:
        """A holder of the segment that this peer has heard, the better heard the likelier."""
        exchange, links = self._exchange, self._exchange.station.links
        holders = {node for node, link in links.items() if link is exchange.source}
        holders |= exchange.audience.holders(segment).keys() & links.keys()
        nodes = sorted(holders)
        weights = [links[node].quality ** 2 for node in nodes]
        return exchange.station.rng.choices(nodes, weights)[0] if nodes else 0


def _links(exchange: Exchange, now: float) -> tuple[list[Heard], bool]:
    heard = list(exchange.station.links.items())
    heard.sort(key=lambda item: (not item[1].is_source, -item[1].heard_at))
    just_now = now - 3 * JITTER - 20 * exchange.air.tick
    listed = [
        Heard(node, link.is_source, link.heard, link.sent, link.sequence, link.heard_at >= just_now)
        for node, link in heard[:_MAX_LINKS]
    ]
    return listed, len(heard) <= _MAX_LINKS


def _batches(segment: OpenSegment, now: float) -> dict[int, tuple[int, int]]:
    ranks = segment.decoder.ranks()
    batches = {batch: (ranks.get(batch, 0), fresh) for batch, fresh in segment.log.fresh.items()}
    if now < segment.phase_one_until:
        batches.pop(segment.last_fresh[0], None)  # Still on the air: its bitmap would mislead.
    return batches


def _survey(exchange: Exchange, segment: OpenSegment, now: float) -> Survey:
    claims = exchange.claims(segment.index, now)
    rank, coverage = segment.informed.survey(claims, segment.last_fresh)
    return Survey(segment.index, len(claims) + 1, round(rank), to_share(coverage))
