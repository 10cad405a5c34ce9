"""Phase 2 at one peer: whether to send now, and what."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

from batsnode.protocol.air import JITTER, MAX_WORTH
from batsnode.protocol.audience import Claim
from batsnode.protocol.collector import Collector, OpenSegment
from batsnode.protocol.exchange import Exchange
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Hunger
from batsnode.protocol.fountain import Fountain
from batsnode.protocol.schedulers.base import Scheduler
from batsnode.protocol.schedulers.informed import PANEL

_LEAST_CHANCE: Final = 0.1
"""A packet less likely than this to be new is not worth a frame."""
_PACKET_AGAINST_SOURCE: Final = 0.6
_LINKS_AGAINST_SOURCE: Final = 0.85
"""A peer leaves the air to the source if its best packet, or any packet over its links, is worth
less than this much of the source's."""
_SWEEP_ARRIVALS: Final = 5
"""A stalled neighbour should get about so many packets of every batch before we give up."""
_SWEEP_PATIENCE: Final = 6.0
_IDLE_FOUNTAIN_SECONDS: Final = 5.0
_PLANNED_FRAMES: Final = 8
_ROUNDS_REMEMBERED: Final = 12


def report_round(exchange: Exchange) -> float:
    """The frames between the phases that are left to the peers' holdings."""
    return 2.0 * min(exchange.group, PANEL) + 2 if exchange.terms.informed else 1.0


@dataclass
class _Sweep:
    """Every batch in turn, for neighbours that the estimates have failed."""

    state: tuple[int, ...]
    sent: int = 0

    def batch(self, segment: OpenSegment) -> int:
        return list(segment.log.fresh)[self.sent % len(segment.log.fresh)]


@dataclass
class _Plan:
    """The next few packets, the best last. Far from the end, one look serves for several."""

    segment: OpenSegment
    bid: wire.Data
    batches: list[int]
    chance: float


class Repairer:
    def __init__(self, exchange: Exchange, collector: Collector, fountain: Fountain) -> None:
        self.wake = math.inf
        self.is_loading = False
        self.senders: dict[int, float] = {}
        """When each peer was last heard working down the paper's queue."""
        self._exchange, self._collector, self._fountain = exchange, collector, fountain
        self._sweeps: dict[int, _Sweep] = {}
        self._plan: _Plan | None = None
        self._fresh_at = math.inf
        self._queue_at = self._swept_at = -math.inf

    def rouse(self, now: float) -> None:
        """Somebody's need has changed."""
        exchange = self._exchange
        if self.wake > now + 1.5 * exchange.air.retry_interval(exchange.group):
            self.wake = min(self.wake, exchange.after(now, 0, 2 * exchange.group))

    def forget_segments(self) -> None:
        self._plan = None

    def advance(self, now: float, room: int) -> None:
        if now >= self._fresh_at + _IDLE_FOUNTAIN_SECONDS:
            self._fountain.keep_only([])
            self._fresh_at = math.inf
        if now < self.wake or room <= 0:
            return
        self.wake = self._fresh_at + _IDLE_FOUNTAIN_SECONDS
        air, plan = self._exchange.air, self._plan
        if plan and air.is_sending(now) and air.is_turn_of(plan.bid, now):
            self._follow(plan, now, room)
            return
        self._plan = None
        for index in self._exchange.audience.segments():
            if self._serve(index, now, room):
                return

    def _serve(self, index: int, now: float, room: int) -> bool:
        """False if this peer has nothing for that segment."""
        exchange, segment = self._exchange, self._collector.recodable(index)
        is_holder = index in self._collector.stored or self._collector.path is not None
        if segment is None and not is_holder:
            return False
        if segment and not (is_holder and exchange.terms.informed):
            start = segment.phase_one_until + report_round(exchange) * exchange.air.tick
            if now < start:
                self.wake = min(self.wake, exchange.after(start, 0, exchange.group))
                return False
        claims = exchange.claims(index, now)
        fresh = [claim for claim in claims if not claim.need.is_unsaid]
        if is_holder and fresh and index < exchange.manifest.layout.segments:
            self._send_fresh(index, fresh, now, room)
            return True
        claims = fresh if exchange.terms.informed else claims
        claims = [claim for claim in claims if claim.need.want.hunger != Hunger.POLLUTED]
        if segment is None or not claims:
            return False
        if exchange.terms.informed:
            return self._send_informed(segment, claims, now, room)
        return self._send_queued(segment, claims, now, room)

    def _turn(self, bid: wire.Data, now: float) -> int:
        """The frames that this peer may send now. Sets the next look at the air."""
        exchange, air = self._exchange, self._exchange.air
        if not air.is_turn_of(bid, now):
            self.wake = min(self.wake, air.retry_at(exchange.group, now))
            return 0
        allowance = air.allowance(now)
        if not allowance:
            # Waiting for the same free moment would bring a crowd back all at once.
            wait_until = air.free_at if air.is_sending(now) else air.retry_at(exchange.group, now)
            self.wake = min(self.wake, wait_until)
        return allowance

    def _send_fresh(self, index: int, claims: Sequence[Claim], now: float, room: int) -> None:
        exchange = self._exchange
        for claim in claims:
            claim.need.limit_if_stale()
        bid, tuning, most = exchange.fresh_bid(index, claims)
        if bid.worth < _LINKS_AGAINST_SOURCE * MAX_WORTH * self._source_worth(claims):
            return
        count = min(self._turn(bid, now), most, room)
        if count:
            self._fresh_at = now
            self.is_loading = not self._fountain.prepare(index, tuning)
            if not self.is_loading:
                exchange.send_fresh(self._fountain, bid, count, now)
                self.wake = exchange.air.free_at

    def _send_informed(
        self, segment: OpenSegment, claims: Sequence[Claim], now: float, room: int
    ) -> bool:
        exchange, air = self._exchange, self._exchange.air
        reach = sum(claim.urgency * claim.quality for claim in claims)
        urgency = sum(claim.urgency for claim in claims)
        # A peer's frames do nothing for itself, so its own need counts against them.
        scale = MAX_WORTH / (urgency + segment.need)
        bid = exchange.blank(wire.RECODED, segment.index)
        bid.worth, bid.need = round(scale * reach), segment.need
        if not air.is_turn_of(bid, now):  # Not even with a packet that is new to everyone.
            self.wake = min(self.wake, air.retry_at(exchange.group, now))
            return True
        ahead = min(int(urgency / len(claims)) // 16, _PLANNED_FRAMES)
        burst = max(air.allowance(now) if air.is_sending(now) else 1, ahead, 1)
        most = math.ceil(max(claim.frames for claim in claims))
        choice = segment.informed.choose(claims, min(burst, most))
        useful = sum(c.urgency * c.quality * p for c, p in zip(claims, choice.chances, strict=True))
        source_worth = MAX_WORTH * self._source_worth(claims)
        is_outdone = (
            scale * useful < _PACKET_AGAINST_SOURCE * source_worth
            or scale * reach < _LINKS_AGAINST_SOURCE * source_worth
        )
        bid.worth = max(2, round(scale * useful))
        plan, sweep = _Plan(segment, bid, choice.batches[::-1], useful / reach), None
        if plan.chance < _LEAST_CHANCE or is_outdone:
            sweep = self._sweep(segment, claims) if self._may_sweep(now) else None
            if sweep is None:
                # What this peer receives next may give it something to say.
                if now < air.idle_at():
                    self.wake = min(self.wake, air.retry_at(exchange.group, now))
                return False
            plan.batches, plan.chance, bid.worth = [sweep.batch(segment)], 0.0, 1
        if self._follow(plan, now, room) and sweep:
            sweep.sent += 1
            self._swept_at = now
        return True

    def _may_sweep(self, now: float) -> bool:
        """A sweep is the last resort: while anybody gains, help is on its way."""
        exchange = self._exchange
        patience = min(_SWEEP_PATIENCE, exchange.station.timeout / 3)
        gained_at = max(exchange.gained_at, exchange.roster.progress_at)
        return now - gained_at > patience or now - self._swept_at < patience

    def _follow(self, plan: _Plan, now: float, room: int) -> bool:
        count = min(self._turn(plan.bid, now), room, len(plan.batches))
        for _ in range(count):
            batch, segment = plan.batches.pop(), plan.segment
            plan.bid.rank, plan.bid.need = segment.decoder.rank(batch), segment.need
            self._recode(segment, segment.informed, plan.bid, batch, plan.chance, now)
        if count:
            self.wake = self._exchange.air.free_at
        self._plan = plan if plan.batches and plan.chance else None
        return count > 0

    def _source_worth(self, claims: Sequence[Claim]) -> float:
        """What a frame of the source would be worth, or 0 if it is not to be counted on."""
        exchange = self._exchange
        if (
            exchange.terms.spare_source
            or exchange.is_closed
            or any(claim.need.want.hunger for claim in claims)
        ):
            return 0.0
        heard = sum(c.urgency * exchange.audience.source_quality(c.neighbour) for c in claims)
        return heard / sum(claim.urgency for claim in claims)

    def _sweep(self, segment: OpenSegment, claims: Sequence[Claim]) -> _Sweep | None:
        """The sweep goes on while it makes a difference to anybody."""
        stalled = [claim for claim in claims if claim.need.want.hunger == Hunger.STALLED]
        if not stalled or not segment.log.fresh:
            return None
        needs = sorted((claim.neighbour.node, claim.need.want.need) for claim in stalled)
        state = (segment.innovative, hash(tuple(needs)))
        sweep = self._sweeps.get(segment.index)
        if sweep is None or sweep.state != state:
            self._sweeps = {segment.index: (sweep := _Sweep(state))}
        quality = max(min(claim.quality for claim in stalled), 0.2)
        return sweep if sweep.sent < len(segment.log.fresh) * _SWEEP_ARRIVALS / quality else None

    def _send_queued(
        self, segment: OpenSegment, claims: Sequence[Claim], now: float, room: int
    ) -> bool:
        """The paper's phase 2: every peer has an equal share of the air."""
        exchange, air = self._exchange, self._exchange.air
        sweep = None
        if all(claim.need.want.hunger == Hunger.STALLED for claim in claims):
            sweep = self._sweep(segment, claims)
            if sweep is None:
                return False
        if not segment.log.fresh:
            return False
        bid = exchange.blank(wire.QUEUED, segment.index)
        bid.need = segment.need
        if not air.is_turn_of(bid, now):
            self.wake = min(self.wake, air.retry_at(exchange.group, now))
            return True
        interval = self._sharers(claims, now) * air.airtime(self._recoded_bytes)
        if now - self._queue_at > interval + 4 * JITTER:
            self._queue_at = now
        while self._queue_at <= now and room > 0 and air.free_at < now + 2 * interval:
            bid.asked = wire.tag_of(exchange.station.rng.choice(claims).neighbour.node)
            batch = segment.paper.choose((), 1).batches[0]
            if sweep:
                batch = sweep.batch(segment)
                sweep.sent += 1
            self._recode(segment, segment.paper, bid, batch, 0.0, now)
            self._queue_at += interval
            room -= 1
        self.wake = min(self.wake, max(self._queue_at, air.free_at - interval))
        return True

    def _sharers(self, claims: Sequence[Claim], now: float) -> int:
        """How many peers send. At first all that are known to be in need are expected to."""
        exchange = self._exchange
        memory = _ROUNDS_REMEMBERED * exchange.group * exchange.air.tick + JITTER
        if now - exchange.air.sent_at > memory:
            self.senders.update({claim.neighbour.node: now for claim in claims})
        self.senders = {node: at for node, at in self.senders.items() if now - at < memory}
        return len(self.senders) + 1

    @property
    def _recoded_bytes(self) -> int:
        manifest = self._exchange.manifest
        body = manifest.batch_size + manifest.packet_size
        return wire.RECODED_HEADER.size + body + self._exchange.station.envelope

    def _recode(
        self,
        segment: OpenSegment,
        scheduler: Scheduler,
        frame: wire.Data,
        batch: int,
        chance: float,
        now: float,
    ) -> None:
        exchange, station = self._exchange, self._exchange.station
        mix = station.rng.randbytes(exchange.manifest.batch_size)
        frame.batch = batch
        frame.degree, body = segment.decoder.recode(batch, mix)
        frame.body = bytes(body)
        station.send_data(exchange.transfer, frame, exchange.tally)
        scheduler.on_sent(batch)
        exchange.air.sent(1, self._recoded_bytes, now)
        exchange.audience.on_sent(segment.index, 1, now, chance)
        exchange.enter_phase(segment.index, 2, now)
