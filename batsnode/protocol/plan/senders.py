"""Who sends next in one segment, and how many frames: from the shares to one step."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from batsnode.protocol.format.rows import SOURCE
from batsnode.protocol.plan.shares import MOST_PEERS, Program, held_together
from batsnode.protocol.plan.standings import Member, Standing

_HANDOVER_FRAMES: Final = 12
"""About what a change of sender costs, with the reports that it brings."""
_TRIAL_TRIPS: Final = 8
"""The round trips that trying a sender may take: the offer, reports on it, and the way back."""
_RECODING_COST: Final = 1.01
"""A tie goes to the node that holds the segment."""
_RECODING_GAIN: Final = 0.04
"""The share of all frames to come that recoding has to save. It takes reports of holdings and
short turns, and the estimates that it rests on are rough."""
_USUAL_RECODINGS: Final = 6
"""When it takes more turns than this, the estimates are off, and it has to promise more.
A long turn counts as several."""
_FIRST_HAND: Final = 0.1
"""The share of its packets that a recoder has heard fresh. Passing on what others have recoded
can wait until it has decoded, unless no holder is there."""
_SURPLUS: Final = 0.3
"""Times ln(peers) / sqrt(M): what a set should hold beyond the segment. Losses differ from batch
to batch by about 1 / sqrt(M). With no surplus every peer would need every packet of every batch,
and the last of those serve one peer at a time."""
_SURPLUS_KEPT: Final = 0.4
"""Once peers recode, the turn goes back to a holder only if less than this much of it is there."""
_SPARED_COST: Final = 100.0
"""Of a frame of the source under `--objective source`, which wants next to no surplus either."""
SLOWER: Final = 2.0
"""A sender's frames count as dearer once they take this many times the air of another's."""
_NEAR: Final = 0.8
"""Peers far from an access point hear nobody so well. Then slow reports mean only busy hosts."""
_SMALL_SHARE: Final = 0.1
"""A share below this part of the largest waits: by the next plan it has often gone."""
_HOLDERS_TRIED: Final = 3

Step = tuple[int, float]
"""A sender and its frames."""


@dataclass(frozen=True)
class Situation:
    members: Mapping[int, Member]
    """All that take part, the planning node too."""
    planner: int
    sent: int
    """The planner's frames in this turn."""
    must_send: bool
    """The turn has gone round with nothing sent."""
    recodings: int
    """Turns that have gone to recoders since anybody last decoded."""
    answer_frames: float
    """How many of the planner's frames a peer's report is worth, in time on the air."""
    absent: Collection[int]
    """Nodes that did not take the turn when it was offered."""
    packets: Mapping[int, int]
    """By segment, for those that anybody wants."""
    batch_size: int
    spare_source: bool
    alive_since: float
    """Nobody waits for the disk of a peer whose row is older."""
    ignored: Collection[int]
    """The quiet ones of a crowd, unless they have just spoken. The panel stands for them."""
    idle_frames: Callable[[int], float]
    """The frames that the air could carry while a node's answer is awaited."""


@dataclass
class Choice:
    sender: int
    segment: int
    frames: int
    peers: list[Standing]
    """All that need the segment."""
    total: float
    """The frames that the whole group has yet to send of it."""


def choose_sender(
    situation: Situation, segment: int, standings: Sequence[Standing]
) -> Choice | None:
    in_need = [standing for standing in standings if standing.need]
    holders = {standing.node for standing in standings if not standing.need}
    for node, member in situation.members.items():
        part = member.part(segment)
        if segment < member.lowest or (part and not part.need):
            holders.add(node)
    holders.difference_update(situation.absent)
    peers = _nearest(in_need, holders)
    holders &= {node for peer in peers for node in peer.hears}
    if not holders and all(peer.node in situation.absent for peer in peers):
        return None
    step, total = _Problem(situation, situation.packets[segment], peers, holders).solve()
    return Choice(step[0], segment, math.ceil(step[1]), in_need, total) if step else None


class _Problem:
    def __init__(
        self, situation: Situation, packets: int, peers: Sequence[Standing], holders: set[int]
    ) -> None:
        self._situation, self._packets, self._holders = situation, packets, holders
        self._peers = {peer.node: peer for peer in peers}
        self._planner = situation.planner
        surplus = _SURPLUS / math.sqrt(situation.batch_size)
        surplus *= _SURPLUS_KEPT if self._planner in self._peers else 1
        surplus *= _SURPLUS_KEPT**2 if situation.spare_source else 1
        senders = [*sorted(holders), *(n for n in self._peers if n not in situation.absent)]
        airtimes = _airtimes(situation, senders, peers)
        costs = {node: self._cost(node) * airtimes[node] for node in senders}
        self._program = Program(peers, costs, packets, surplus)

    def _cost(self, node: int) -> float:
        situation, cost = self._situation, 1.0 if node in self._holders else _RECODING_COST
        if node != self._planner:
            cost *= 1 + self._handover(node) / max(peer.need for peer in self._peers.values())
        is_spared = situation.spare_source and situation.members[node].row.flags & SOURCE
        return cost * (_SPARED_COST if is_spared else 1)

    def _handover(self, node: int) -> float:
        """Where answers are slow, a middling hope from a few control frames is dear to check."""
        situation = self._situation
        links = filter(None, (situation.members[peer].links.get(node) for peer in self._peers))
        best = max(links, key=lambda link: link.quality, default=None)
        if best and (best.samples or best.quality >= _NEAR):
            return _HANDOVER_FRAMES
        slowness = max(situation.idle_frames(node) - _HANDOVER_FRAMES, 0)
        return _HANDOVER_FRAMES + _TRIAL_TRIPS * slowness

    def solve(self) -> tuple[Step | None, float]:
        """The next step, and the frames that the group has yet to send."""
        shares, cost = self._program.solve()
        step = self._finish_turn(shares) or self._first_step(shares)
        if step is None or step[0] not in self._holders:
            # Is it nearly as good if a holder goes on until somebody has decoded?
            turns = self._situation.recodings
            if self._planner in self._peers:
                turns += int(self._situation.sent / max(self._turn_length(shares), 1))
            gain = _RECODING_GAIN * max(turns / _USUAL_RECODINGS, 1) ** 2
            cost = cost * (1 + gain) if step else math.inf
            for holder in sorted(self._holders, key=self._until_one_decodes)[:_HOLDERS_TRIED]:
                frames = self._until_one_decodes(holder)
                plain_shares, plain_cost = self._program.solve(holder, frames)
                plain_cost += _HANDOVER_FRAMES * (-1 if holder == self._planner else 1)
                if plain_cost < cost:
                    step, shares, cost = (holder, frames), plain_shares, plain_cost
        step = self._break_the_tie(shares) or step
        if step:
            step = step[0], min(step[1], self._until_one_decodes(step[0]))
        return step, sum(shares.values())

    def _until_one_decodes(self, sender: int) -> float:
        """Then the picture changes."""
        peers = self._peers.values()
        return min((p.need / p.hears[sender] for p in peers if sender in p.hears), default=1.0)

    def _turn_length(self, shares: Mapping[int, float]) -> float:
        """A recoder falls behind while it sends. This balances that against the handovers."""
        return math.sqrt(_HANDOVER_FRAMES * sum(shares.values()))

    def _finish_turn(self, shares: Mapping[int, float]) -> Step | None:
        """A recoder that has begun goes on for a whole turn, while its packets are all new."""
        own, sent = self._peers.get(self._planner), self._situation.sent
        if own is None or not (self._may_recode(own) and (sent or shares[own.node])):
            return None
        left = self._turn_length(shares) - sent
        is_useful = any(own.node in p.hears and p.new_from(own) == 1 for p in self._peers.values())
        return (own.node, left) if left >= 1 and is_useful else None

    def _break_the_tie(self, shares: Mapping[int, float]) -> Step | None:
        own, left = self._peers.get(self._planner), self._turn_length(shares) - self._situation.sent
        if not self._situation.must_send or left < 1:
            return None
        if own is None or own.need >= self._packets:
            return (self._planner, left) if self._planner in self._holders else None
        is_useful = any(own.node in p.hears and p.new_from(own) for p in self._peers.values())
        return (own.node, left) if is_useful else None

    def _may_recode(self, peer: Standing) -> bool:
        return not self._holders or peer.fresh >= _FIRST_HAND * (self._packets - peer.need)

    def _first_step(self, shares: Mapping[int, float]) -> Step | None:
        """Holders go first: their frames are new to all, and give the others more to recode."""
        ready = {node: self._ready(node, share) for node, share in shares.items() if share >= 0.25}
        largest = max((shares[node] for node in ready if ready[node]), default=0)
        small = min(max(_SMALL_SHARE * largest, 2 * _HANDOVER_FRAMES), largest / 2)

        def precedence(node: int) -> tuple[bool, bool, bool, float]:
            is_holder, is_planner = node in self._holders, node == self._planner
            is_worth_it = ready[node] >= (0.5 if is_planner and is_holder else small)
            if self._situation.ignored and not is_holder:
                # The shares suit the panel. The crowd behind it is best served if none lags.
                return is_worth_it, False, False, -self._peers[node].need
            return is_worth_it, is_holder, is_planner and is_worth_it, ready[node]

        sender = max((node for node in ready if ready[node]), key=precedence, default=None)
        return None if sender is None else (sender, ready[sender])

    def _ready(self, node: int, share: float) -> float:
        """How much of its share a node could send to some use right now."""
        recoder = self._peers.get(node)
        if recoder is None:
            return share
        listeners = [peer for peer in self._peers.values() if node in peer.hears]
        if recoder.need >= self._packets or not listeners or not self._may_recode(recoder):
            return 0.0
        new = sum(
            held_together([recoder, p], self._packets) - self._packets + p.need for p in listeners
        )
        # The estimate is rough, and it will know better from its listeners' holdings.
        return min(share, max(new / sum(peer.hears[node] for peer in listeners), _HANDOVER_FRAMES))


def _airtimes(
    situation: Situation, senders: Sequence[int], peers: Sequence[Standing]
) -> dict[int, float]:
    """Of a frame, against the quickest sender's. Behind an access point a far peer's frames go up
    slowly before they are repeated. Trying that is dear, so a peer that has not sent is judged by
    the slowest that has, and by how long reports take.
    """
    rates = {node: m.row.carried for node, m in situation.members.items() if m.row.carried}
    most, least = max(rates.values(), default=1), min(rates.values(), default=1)
    times = {node: most / rates.get(node, least) for node in senders}
    for node in set(senders) - rates.keys() - {situation.planner}:
        if all(peer.hears.get(node, 0) < _NEAR for peer in peers):
            times[node] = max(times[node], situation.answer_frames)
    return {node: time if time > SLOWER else 1.0 for node, time in times.items()}


def _nearest(in_need: Sequence[Standing], holders: Collection[int]) -> list[Standing]:
    """The peers to plan for. Of too many, by turns the one heard best and the neediest, out of
    those that hear a holder or one already taken."""
    audible = [peer for peer in in_need if peer.hears]
    if len(audible) <= MOST_PEERS:
        return audible
    audience: Counter[int] = Counter()
    for peer in audible:
        audience.update(peer.hears)
    taken: dict[int, Standing] = {}
    senders = set(holders)
    while len(taken) < MOST_PEERS:
        rest = [peer for peer in audible if peer.node not in taken]
        near = [peer for peer in rest if not senders.isdisjoint(peer.hears)]
        if taken and not near:
            break
        if len(taken) % 3 == 2:
            best = max(near, key=lambda peer: peer.need)
        else:
            best = max(near or rest, key=lambda peer: (audience[peer.node], -peer.need))
        taken[best.node] = best
        senders.add(best.node)
    return list(taken.values())
