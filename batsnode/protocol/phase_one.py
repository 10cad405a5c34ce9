"""When phase 1 of a segment ends: by the paper's plan, or by what the group reports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Final

from batsnode.model import Channel, TransferPlan, plan_transfer
from batsnode.protocol.audience import Claim
from batsnode.protocol.exchange import Exchange
from batsnode.protocol.format.messages import WHOLE, Survey
from batsnode.protocol.fountain import Tuning
from batsnode.protocol.options import SourceOptions

_PLANNED_PEERS: Final = 3
_USUAL_ARRIVAL: Final = 0.95
"""1 - p0, until a survey has measured it."""
_LEAST_SURPLUS: Final = 0.005
_CLEAN_QUALITY: Final = 0.995
_CLEAN_SAMPLES: Final = 500


def planned_channel(options: SourceOptions) -> Channel:
    peers = options.peers or _PLANNED_PEERS
    return Channel(peers, options.common_loss, options.source_loss, options.peer_loss)


def plan_segment(exchange: Exchange, options: SourceOptions, segment: int) -> TransferPlan:
    packets, size = exchange.manifest.layout.packets_in(segment), exchange.manifest.batch_size
    channel = planned_channel(options)
    return plan_transfer(packets, size, channel, options.objective, options.batches)


def cooperation_pays(exchange: Exchange, claims: Sequence[Claim], segment: int) -> bool:
    """Whether a peer's frame does more for the worst-placed peer than one of the source's."""
    if has_holder(exchange, segment):
        helpers, hurdle = 1.0, 1.05
    else:
        listening = sum(r.entry.loss != WHOLE for r in exchange.roster.unfinished.values())
        peers = max(listening, len(claims))
        # A peer's frame does nothing for that peer, and in a crowd it is old news to some.
        # In a small group a near tie goes to the peers, whose frames cost less power.
        helpers, hurdle = 1 - 1 / peers, 0.85 + 0.1 * math.log(min(peers, 20))
    if exchange.terms.spare_source:
        return helpers > 0
    direct, relayed, error = _qualities(exchange, claims)
    # Hopeful while samples are few, since only trying brings more of them.
    return helpers * min(relayed + 2 * error, 1.0) > hurdle * direct


def _qualities(exchange: Exchange, claims: Sequence[Claim]) -> tuple[float, float, float]:
    """How well the worst-placed peer hears the source and its peers, and the latter's error."""
    worst = max(claims, key=lambda claim: claim.urgency / claim.quality)
    # The worst of several estimates is worse than its link, and some rest on a few frames.
    errors = [exchange.audience.link(claim.neighbour, exchange.station.id)[1] for claim in claims]
    weights = [1 / max(error, 0.01) ** 2 for error in errors]
    typical = fmean([claim.quality for claim in claims], weights)
    direct = min(worst.quality + errors[claims.index(worst)], typical)

    samples = [n.hearing.peer_samples for n in exchange.audience.neighbours.values()]
    all_sent = sum(sent for _, sent in samples) + 3
    usual = (sum(heard for heard, _ in samples) + 2.7) / all_sent
    heard, sent = worst.neighbour.hearing.peer_samples
    relayed = (heard + 20 * usual) / (sent + 20)
    return direct, relayed, math.sqrt(relayed * (1 - relayed) / all_sent)


def has_holder(exchange: Exchange, segment: int) -> bool:
    """Whether a peer that is still there has the whole segment."""
    newest = max((n.heard_at for n in exchange.audience.neighbours.values()), default=0.0)
    holders = exchange.audience.holders(segment).values()
    return any(newest - holder.heard_at < exchange.station.timeout for holder in holders)


def surplus(peers: int, batch_size: int, source_worth: float) -> float:
    """How much more than the segment the group should hear, for the fewest frames in all.

    Losses differ from batch to batch by about 1 / sqrt(M). With no surplus every peer would need
    every packet of every batch, and the last ones serve one peer at a time. A surplus buys slack,
    which is worth more in a larger group, and costs less the nearer a source frame comes to a
    peer's in worth. The constants are fitted in simulation; the optimum is flat.
    """
    crowd = min(max(math.log(peers / 3) / math.log(4), 0.0), 1.0)
    worth = min(source_worth, 0.8)
    cheapness = worth**2 / (1.1 - worth)
    return (0.16 + crowd * (0.1 + 0.45 * cheapness)) / math.sqrt(batch_size)


@dataclass
class _Estimate:
    survey: Survey
    sent: int


class PhaseOne:
    def __init__(
        self, exchange: Exchange, segment: int, plan: TransferPlan | None, claims: Sequence[Claim]
    ) -> None:
        self.segment, self.plan = segment, plan
        self.sent = 0
        self._exchange = exchange
        self._packets = exchange.manifest.layout.packets_in(segment)
        self._held = self._packets - min((c.need.want.need for c in claims), default=0)
        self._surveyed = 0
        self._estimate: _Estimate | None = None
        self.is_plain = plan is None and self._held == 0 and self._is_clean(claims)
        """The segment's own packets go out uncoded, which costs nobody any arithmetic."""

    def _is_clean(self, claims: Sequence[Claim]) -> bool:
        samples = [
            c.neighbour.hearing.samples.get(self._exchange.station.id, (0, 0)) for c in claims
        ]
        return all(
            sent >= _CLEAN_SAMPLES
            and heard >= _CLEAN_QUALITY * sent
            and claim.need.mean == self._packets
            for claim, (heard, sent) in zip(claims, samples, strict=True)
        )

    def on_survey(self, survey: Survey) -> None:
        """The latest survey counts, unless a recent one has seen more of the group."""
        old, self._surveyed = self._estimate, self.sent
        if survey.coverage and (
            old is None or survey.peers >= old.survey.peers or self._is_old(0.3)
        ):
            self._estimate = _Estimate(survey, self.sent)

    def _is_old(self, share: float) -> bool:
        return self._estimate is None or self.sent - self._estimate.sent > share * self.sent + 32

    def outlook(self, claims: Sequence[Claim], most: int) -> tuple[int, Tuning | None, bool]:
        """The frames left, the code for them if not a fountain's, and whether to ask for a survey.

        `most` is what a plain fountain would still send.
        """
        exchange, size = self._exchange, self._exchange.manifest.batch_size
        if self.plan is not None:
            tuning = Tuning(tuple(self.plan.rank_distribution))
            return self.plan.batches * size - self.sent, tuning, False
        if self.is_plain:
            return self._packets - self.sent, None, False
        if not claims or not cooperation_pays(exchange, claims, self.segment):
            return most, None, False
        if has_holder(exchange, self.segment):
            return 0, None, False
        rank, coverage, peers = self._group(claims)
        direct, relayed, _ = _qualities(exchange, claims)
        margin = surplus(peers, size, direct / relayed / (1 - 1 / max(peers, 2)))
        if exchange.terms.spare_source:
            margin = _LEAST_SURPLUS
        left = math.ceil((self._packets * (1 + margin) - rank) / coverage)
        left += -(self.sent + left) % size  # Whole batches: the holdings assume them.
        is_resumed = self._held > 0 and self.sent > 48
        ask = self.sent - self._surveyed > 0.2 * self.sent and (
            left < 0.08 * self.sent or is_resumed
        )
        if most < left:
            return most, None, False
        return left, Tuning.for_share(size, coverage / (1 + margin)), ask

    def _group(self, claims: Sequence[Claim]) -> tuple[float, float, int]:
        """The rank that the group holds by now, its share of our frames, and its size."""
        exchange = self._exchange
        losses = {n: r.entry.loss for n, r in exchange.roster.unfinished.items()}
        missed = {n: loss / WHOLE for n, loss in losses.items() if loss is not None}
        missed |= {claim.neighbour.node: 1 - claim.quality for claim in claims}
        best = 1 - min(missed.values())
        coverage = max(_USUAL_ARRIVAL * (1 - math.prod(missed.values())), best)
        guess = self._held + coverage * self.sent, coverage, len(missed)
        if self._estimate is None or (self._is_old(0.6) and not self._held):
            return guess
        survey, coverage = self._estimate.survey, self._estimate.survey.coverage / WHOLE
        rank = survey.rank + coverage * (self.sent - self._estimate.sent)
        surveyed = rank, coverage, max(survey.peers, len(missed))
        # A surveyor that knows of only part of the group sees only part of what it holds.
        is_partial = survey.peers < min(len(missed), 4)
        return max(guess, surveyed) if is_partial else surveyed
