"""The source's data: phase 1 of each segment in turn, and more for whoever is left hungry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

from batsnode.protocol import events
from batsnode.protocol.air import JITTER
from batsnode.protocol.audience import Claim
from batsnode.protocol.exchange import Exchange
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import HASHES_PER_PAGE, WHOLE, Hunger, Survey
from batsnode.protocol.fountain import Fountain, Tuning
from batsnode.protocol.options import SourceOptions
from batsnode.protocol.phase_one import PhaseOne, cooperation_pays, plan_segment, planned_channel
from batsnode.protocol.repairer import report_round

_STRETCHES: Final = 24
_FIRST_GUESS: Final = 0.8
"""The share of each batch that the code is tuned for before anything is known."""
_BID_WHEN_PEERS_PAY: Final = 0.85
_BLIND_MARGIN: Final = 1.08
"""With no uplink, how much longer than planned the peers get before the next segment."""
_BLIND_ANNOUNCEMENT_FRAMES: Final = 256


@dataclass
class _Stretch:
    """A decision that stands for some frames of phase 1, unless a report comes."""

    phase: PhaseOne
    bid: wire.Data
    until_left: int
    ends_by_count: bool


class Broadcaster:
    def __init__(self, exchange: Exchange, options: SourceOptions, fountain: Fountain) -> None:
        self.wake = -math.inf
        self.over: set[int] = set()
        """The segments whose phase 1 has ended."""
        self._exchange, self._options, self._fountain = exchange, options, fountain
        self._segments = exchange.manifest.layout.segments
        self._phases: dict[int, PhaseOne] = {}
        self._follows_plan = not (exchange.terms.informed and options.uplink) or options.batches
        self._hold_until = -math.inf
        self._plain: set[int] = set()
        self._stretch: _Stretch | None = None
        self._engaged: int | None = None
        self._tuning = Tuning.for_share(exchange.manifest.batch_size, _FIRST_GUESS)
        self._next_announcement = 4
        self._page = 0
        self._planned_frames = self._share_done = 0.0

    def start(self, now: float) -> None:
        exchange = self._exchange
        if not self._segments:
            return
        if self._follows_plan:
            plan, channel = plan_segment(exchange, self._options, 0), planned_channel(self._options)
            self._tuning = Tuning(tuple(plan.rank_distribution))
            repair = (plan.repair_frames or 0) * self._options.uplink
            frames = plan.batches * exchange.manifest.batch_size + repair
            self._planned_frames = frames * self._segments
            exchange.station.events.append(
                events.Planned(
                    time=now,
                    transfer=exchange.label,
                    peers=channel.peers,
                    common_loss=channel.common_loss,
                    source_loss=channel.source_loss,
                    peer_loss=channel.peer_loss,
                    batches=plan.batches,
                    repair_frames=plan.repair_frames,
                    rank_distribution=list(plan.rank_distribution),
                )
            )
        self._fountain.prepare(0, self._tuning)

    @property
    def is_ready(self) -> bool:
        """Whether data could follow an announcement at once."""
        return not self._segments or self._fountain.prepare(0, self._tuning)

    @property
    def quiet_until(self) -> float:
        return self._hold_until

    def share_done(self, now: float) -> float:
        """Of the slowest peer, by its reports; or of the plan, if peers tell nothing."""
        exchange, layout = self._exchange, self._exchange.manifest.layout
        if self._planned_frames:
            return exchange.air.frames / self._planned_frames
        waiting = [record.entry for record in exchange.roster.unfinished.values()]
        segment = min((entry.segment for entry in waiting), default=0)
        claims = exchange.claims(segment, now) if segment < self._segments else []
        if claims:
            need = max(0.0, *(claim.need.mean for claim in claims))
            share = (layout.packets_before(segment + 1) - need) / layout.packets
        else:
            share = min((entry.held / WHOLE for entry in waiting), default=0.0)
        self._share_done = max(self._share_done, share)
        return self._share_done

    def on_report(self, survey: Survey | None, now: float) -> None:
        self._stretch = None
        self.wake = min(self.wake, max(now, self._exchange.air.free_at))
        if survey and (phase := self._phases.get(survey.segment)):
            phase.on_survey(survey)

    def advance(self, now: float, room: int) -> None:
        if now < self.wake or room <= 0:
            return
        self.wake = math.inf
        if self._stretch:
            self._continue_phase_one(self._stretch, now, room)
            return
        if not self._options.uplink:
            if len(self.over) < self._segments:
                self._phase_one(len(self.over), [], now, room)
            return
        for segment in self._exchange.audience.segments():
            claims = self._exchange.claims(segment, now) if segment < self._segments else []
            serve = self._top_up if segment in self.over else self._phase_one
            if claims and serve(segment, claims, now, room):
                return

    def _turn(self, bid: wire.Data, now: float) -> int:
        exchange, air = self._exchange, self._exchange.air
        if now < self._hold_until:
            self.wake = self._hold_until
        elif not air.is_turn_of(bid, now):
            self.wake = min(air.retry_at(exchange.group, now), air.idle_at())
        else:
            allowance = air.allowance(now)
            self.wake = math.inf if allowance else air.free_at
            return allowance
        return 0

    def _phase_one(self, segment: int, claims: Sequence[Claim], now: float, room: int) -> bool:
        exchange = self._exchange
        if segment not in self._phases:
            plan = plan_segment(exchange, self._options, segment) if self._follows_plan else None
            self._phases[segment] = PhaseOne(exchange, segment, plan, claims)
        phase, said = self._phases[segment], [c for c in claims if not c.need.is_unsaid]
        bid, tuning, most = exchange.blank(wire.FRESH, segment), self._tuning, 0
        if said:
            bid, tuning, most = exchange.fresh_bid(segment, said)
        bid.left, planned, wants_survey = phase.outlook(claims, most)
        if bid.left <= 0:
            self._end_phase_one(phase, now)
            return True
        bid.worth = wire.PHASE_ONE_WORTH
        if wants_survey:
            rng = exchange.station.rng
            best = max(claims, key=lambda claim: claim.quality * rng.random() ** 0.2)
            bid.asked, bid.report_now = wire.tag_of(best.neighbour.node), True
        if not phase.is_plain:
            self._tuning = planned or tuning
        ends_by_count = planned is not None or phase.is_plain
        self._stretch = _Stretch(phase, bid, bid.left - bid.left // _STRETCHES, ends_by_count)
        self._continue_phase_one(self._stretch, now, room)
        return True

    def _continue_phase_one(self, stretch: _Stretch, now: float, room: int) -> None:
        exchange, phase, bid = self._exchange, stretch.phase, stretch.bid
        count = min(self._turn(bid, now), bid.left, room)
        if not count or not self._fountain.prepare(phase.segment, self._tuning, phase.is_plain):
            return
        self._announce_in_passing(phase.segment, now)
        exchange.enter_phase(phase.segment, 1, now)
        exchange.send_fresh(self._fountain, bid, count, now, phase.is_plain)
        if not phase.sent and phase.segment + 1 < self._segments:
            self._fountain.prepare(phase.segment + 1, self._tuning, phase.is_plain)
        phase.sent += count
        bid.left -= count
        self.wake = exchange.air.free_at
        if bid.left <= stretch.until_left or bid.report_now:
            self._stretch = None
        if not bid.left and stretch.ends_by_count:
            self._end_phase_one(phase, now)

    def _end_phase_one(self, phase: PhaseOne, now: float) -> None:
        exchange, air = self._exchange, self._exchange.air
        self.over.add(phase.segment)
        del self._phases[phase.segment]
        self.wake, self._stretch = now, None
        if phase.is_plain or not exchange.terms.informed:
            exchange.audience.withdraw(phase.segment)
        if phase.is_plain:
            self._plain.add(phase.segment)
            return
        exchange.enter_phase(phase.segment, 2, now)
        frames = report_round(exchange) + 3 * exchange.group + 8
        if not self._options.uplink and phase.plan is not None:
            planned = phase.plan.repair_frames
            packets = exchange.manifest.layout.packets_in(phase.segment)
            frames += _BLIND_MARGIN * (packets if planned is None else planned)
        if self._options.uplink or len(self.over) < self._segments:
            self._hold_until = now + frames * air.tick + 2 * JITTER

    def _top_up(self, segment: int, claims: Sequence[Claim], now: float, room: int) -> bool:
        """After phase 1 the source bids like a peer, but only when the peers need it to."""
        exchange = self._exchange
        claims = [claim for claim in claims if not claim.need.is_unsaid]
        if not claims:
            return False
        pays = not exchange.terms.informed or cooperation_pays(exchange, claims, segment)
        is_hungry = any(claim.need.want.hunger >= Hunger.HUNGRY for claim in claims)
        waits = pays or segment in self._plain
        if waits and not is_hungry and self._engaged != segment:
            return False
        bid, tuning, most = exchange.fresh_bid(segment, claims)
        if pays:
            bid.worth = 2 if exchange.terms.spare_source else round(bid.worth * _BID_WHEN_PEERS_PAY)
        else:
            bid.worth, bid.left = wire.PHASE_ONE_WORTH, most
        self._engaged = segment if waits and exchange.air.is_turn_of(bid, now) else None
        count = min(self._turn(bid, now), most, room)
        if count and self._fountain.prepare(segment, tuning):
            exchange.send_fresh(self._fountain, bid, count, now)
            self.wake = exchange.air.free_at
        return True

    def _announce_in_passing(self, segment: int, now: float) -> None:
        """A few times early on. Peers that miss them all ask each other."""
        exchange, page = self._exchange, segment // HASHES_PER_PAGE
        if page != self._page:
            self._page, self._next_announcement = page, 0
        sent = exchange.tally.data
        if sent < self._next_announcement:
            return
        exchange.announce(page, now)
        if not self._options.uplink:
            self._next_announcement = sent + min(sent + 4, _BLIND_ANNOUNCEMENT_FRAMES)
        else:
            self._next_announcement = 3 * sent + 4 if sent < 40 else 1 << 62
