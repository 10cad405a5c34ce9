"""The next step of the plan: which segment goes first, and whose news is awaited."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Final

from batsnode.protocol.plan.senders import Choice, Situation, choose_sender
from batsnode.protocol.plan.standings import Standing, distrust_unconfirmed, standing_of

_LAGGARDS_SHARE: Final = 1 / 3
"""Peers that are ahead wait for the others only if that takes fewer frames a packet than this."""
_SEGMENTS_TRIED: Final = 4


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

    @cache
    def choose(segment: int) -> Choice | None:
        return choose_sender(situation, segment, standings[segment])

    if situation.must_send:
        # The others' maps may not even agree on the segment.
        tried = map(choose, sorted(fronts)[:_SEGMENTS_TRIED])
        plan.choice = next((c for c in tried if c and c.sender == situation.planner), None)
        if plan.choice:
            return plan
    lagging = list(filter(None, map(choose, behind[:_SEGMENTS_TRIED])))
    cheap = [c for c in lagging if c.total <= _LAGGARDS_SHARE * situation.packets[c.segment]]
    if cheap:
        plan.choice = cheap[-1]
    else:
        plan.choice = choose(ahead) or next(iter(lagging), None)
    if plan.choice is None:
        plan.choice = next(filter(None, map(choose, behind[_SEGMENTS_TRIED:])), None)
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
