"""The next step of the plan: which segment, which sender, and how many frames."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final

from batsnode.protocol.format.rows import SOURCE
from batsnode.protocol.plan.shares import MOST_PEERS, Program, held_together
from batsnode.protocol.plan.standings import Member, Standing, distrust_unconfirmed, standing_of

_HANDOVER_FRAMES: Final = 12
"""About what a change of sender costs, with the reports that it brings."""
_RECODING_COST: Final = 1.01
"""A tie goes to the node that holds the segment."""
_RECODING_GAIN: Final = 0.04
"""The share of all frames to come that recoding has to save. It takes reports of holdings and
short turns, and the estimates that it rests on are rough."""
_FIRST_HAND: Final = 0.1
"""The share of its packets that a recoder has heard fresh. Passing on what others have recoded
can wait until it has decoded, unless no holder is there."""
_SURPLUS: Final = 0.3
"""Times ln(peers) / sqrt(M): what a set should hold beyond the segment. Losses differ from batch
to batch by about 1 / sqrt(M). With no surplus every peer would need every packet of every batch,
and the last of those serve one peer at a time."""
_SURPLUS_KEPT: Final = 0.4
_SPARED_COST: Final = 100.0
_SMALL_SHARE: Final = 0.1
"""A share below this part of the largest waits: by the next plan it has often gone."""
_LAGGARDS_SHARE: Final = 1 / 3
"""Peers that are ahead wait for the others only if that takes fewer frames a packet than this."""
_SEGMENTS_TRIED: Final = 4


@dataclass(frozen=True)
class Situation:
    members: Mapping[int, Member]
    """All that take part, the planning node too."""
    planner: int
    sent: int
    """The planner's frames in this turn."""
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


@dataclass
class Choice:
    sender: int
    segment: int
    frames: int
    peers: list[Standing]
    """All that need the segment."""
    total: float
    """The frames that the whole group has yet to send of it."""


@dataclass
class Plan:
    choice: Choice | None = None
    """None if no sender is known to reach anybody in need."""
    awaited: list[Standing] = field(default_factory=list)
    """Peers that the plan cannot go on with until they report."""


def make_plan(situation: Situation) -> Plan:
    members, plan = situation.members, Plan()
    standings: dict[int, list[Standing]] = {}
    by_peer = []
    for member in members.values():
        if member.row.node in situation.ignored:
            continue
        # The planner knows its own need exactly.
        is_planner = member.row.node == situation.planner
        wanted = [p for p in member.parts if p.need and p.segment in situation.packets]
        by_peer.append(
            [
                standing_of(member, p, situation.packets[p.segment], members, is_planner)
                for p in wanted
            ]
        )
        for standing in by_peer[-1]:
            standings.setdefault(standing.part.segment, []).append(standing)
    for peers in standings.values():
        distrust_unconfirmed(peers)
    fronts = set()
    for own in by_peer:
        fronts.update([s.part.segment for s in own if s.need and s.hears][:1])
        plan.awaited += [s for s in own if s.overdue or not s.need or not s.hears][:1]
    # Those furthest ahead go first, unless the others can be finished off cheaply.
    fronts -= _short_of_room(situation, standings)
    if not fronts:
        return plan
    ahead, *behind = sorted(fronts, reverse=True)
    choices = (_choose(situation, s, standings[s]) for s in behind[:_SEGMENTS_TRIED])
    lagging = [choice for choice in choices if choice]
    cheap = [c for c in lagging if c.total <= _LAGGARDS_SHARE * situation.packets[c.segment]]
    if cheap:
        plan.choice = cheap[-1]
    else:
        plan.choice = _choose(situation, ahead, standings[ahead]) or next(iter(lagging), None)
    if plan.choice is None:
        rest = (_choose(situation, s, standings[s]) for s in behind[_SEGMENTS_TRIED:])
        plan.choice = next(filter(None, rest), None)
    return plan


def _short_of_room(situation: Situation, standings: Mapping[int, list[Standing]]) -> set[int]:
    """The next segment of each peer that waits for its disk. It would have to be sent twice."""
    in_need = {peer.node for peers in standings.values() for peer in peers if peer.need}
    return {
        max([member.lowest, *(part.segment + 1 for part in member.parts)])
        for node, member in situation.members.items()
        if member.heard_at > situation.alive_since
        and node not in in_need
        and node not in situation.ignored
    } - {0}


def _choose(situation: Situation, segment: int, standings: Sequence[Standing]) -> Choice | None:
    in_need = [standing for standing in standings if standing.need]
    holders = {standing.node for standing in standings if not standing.need}
    for node, member in situation.members.items():
        part = member.part(segment)
        if segment < member.lowest or (part and not part.need):
            holders.add(node)
    holders.difference_update(situation.absent)
    peers = _nearest(in_need, holders)
    if not peers:
        return None
    packets, heard = situation.packets[segment], {node for p in peers for node in p.hears}
    relays = [peer.node for peer in peers if peer.node not in situation.absent]
    handover = _HANDOVER_FRAMES / max(peer.need for peer in peers)
    costs = {
        node: (1.0 if node in holders else _RECODING_COST)
        * (1.0 if node == situation.planner else 1 + handover)
        * (_SPARED_COST if situation.spare_source and _is_source(situation, node) else 1.0)
        for node in (*sorted(holders & heard), *relays)
    }
    if not costs:
        return None
    # Once the peers recode, the turn does not go back to a holder for the last of the surplus.
    surplus = _SURPLUS / math.sqrt(situation.batch_size)
    surplus *= 1 if situation.planner in holders else _SURPLUS_KEPT
    surplus *= _SURPLUS_KEPT**2 if situation.spare_source else 1
    program = Program(peers, costs, packets, surplus)
    shares, cost = program.solve()
    second_hand = {p.node for p in peers if p.fresh < _FIRST_HAND * (packets - p.need)}
    able = {n: share for n, share in shares.items() if n not in second_hand or not holders & heard}
    step = _first_step(situation.planner, able, peers, packets)
    if situation.planner in able.keys() - holders and (situation.sent or able[situation.planner]):
        # Turns of sqrt(handover x all) frames balance their cost against falling behind.
        owed = math.sqrt(_HANDOVER_FRAMES * sum(shares.values())) - situation.sent
        own = next(peer for peer in peers if peer.node == situation.planner)
        if (
            owed >= 1
            and own.useful == 1
            and any(own.node in p.hears and p.new_from(own) == 1 for p in peers)
        ):
            step = own.node, max(owed, step[1] if step and step[0] == own.node else 0)
    if step is None or step[0] not in holders:
        cost = cost * (1 + _RECODING_GAIN) if step else math.inf
        for holder in sorted(holders & heard, key=lambda node: _until_one_decodes(node, peers))[:3]:
            frames = _until_one_decodes(holder, peers)
            plain_shares, plain_cost = program.solve(holder, frames)
            plain_cost += _HANDOVER_FRAMES * (-1 if holder == situation.planner else 1)
            if plain_cost < cost:
                step, shares, cost = (holder, frames), plain_shares, plain_cost
    if step is None:
        return None
    sender, frames = step[0], math.ceil(min(step[1], _until_one_decodes(step[0], peers)))
    return Choice(sender, segment, frames, in_need, sum(shares.values()))


def _until_one_decodes(sender: int, peers: Sequence[Standing]) -> float:
    """Then the picture changes."""
    return min(peer.need / peer.hears[sender] for peer in peers if sender in peer.hears)


def _is_source(situation: Situation, node: int) -> bool:
    return bool(situation.members[node].row.flags & SOURCE)


def _first_step(
    planner: int, shares: Mapping[int, float], peers: Sequence[Standing], packets: int
) -> tuple[int, float] | None:
    """Holders go first: their frames are new to everybody, and give the others more to recode."""
    in_need = {peer.node: peer for peer in peers}
    largest = max(shares.values(), default=0)
    small = min(max(_SMALL_SHARE * largest, 2 * _HANDOVER_FRAMES), largest / 2)
    ready = {
        node: min(share, _offer(in_need[node], peers, packets)) if node in in_need else share
        for node, share in shares.items()
        if share >= 0.25
    }

    def precedence(node: int) -> tuple[bool, bool, bool, float]:
        is_worth_it = ready[node] >= (0.5 if node == planner and node not in in_need else small)
        return is_worth_it, node not in in_need, node == planner and is_worth_it, ready[node]

    sender = max((node for node in ready if ready[node] > 0), key=precedence, default=None)
    return None if sender is None else (sender, ready[sender])


def _offer(recoder: Standing, peers: Sequence[Standing], packets: int) -> float:
    """The frames for which a recoder has something new for its listeners. At least a few, if it
    holds anything: the estimate is rough, and it will know better from their holdings."""
    listeners = [peer for peer in peers if recoder.node in peer.hears]
    if recoder.need >= packets or not listeners:
        return 0.0
    new = sum(held_together([recoder, peer], packets) - packets + peer.need for peer in listeners)
    return max(new / sum(peer.hears[recoder.node] for peer in listeners), _HANDOVER_FRAMES)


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
