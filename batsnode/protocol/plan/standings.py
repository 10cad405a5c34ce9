"""Where each node stands by now: its last row, plus what it should have received since."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from batsnode.protocol.format.rows import Burst, Inbound, Part, Row

TRIAL_FRAMES: Final = 48
"""What a link that is only hoped for may be sent before its receiver has to report."""
LEAST_CHANCE: Final = 0.15
"""A packet less likely than this to be new is not worth a frame."""
_FRAMES_A_SAMPLE: Final = 16
"""The same for a measured link. So a dead peer, or a dead link, costs a bounded number."""
_CONTROL_SAMPLES: Final = 6
"""About how many control frames a hope rests on."""
_MOST_UNREPORTED: Final = 8_192
_MARGIN: Final = 3
"""Packets added to a need that is in doubt. Stopping short costs a question and an answer."""
_RENEWAL: Final = 0.1
"""A recoder has something new to say once its own need has fallen by this share."""


@dataclass(slots=True)
class Member:
    """A row, unpacked."""

    row: Row
    links: dict[int, Inbound]
    lowest: int
    parts: list[Part]
    heard_at: float

    def part(self, segment: int) -> Part | None:
        return next((part for part in self.parts if part.segment == segment), None)

    @property
    def is_in_need(self) -> bool:
        return any(part.need for part in self.parts)


@dataclass(slots=True)
class Standing:
    """One peer in one segment that it needed when it last spoke."""

    node: int
    part: Part
    need: float
    """0 if it should have enough by now."""
    fresh: float
    pool: float
    hears: dict[int, float]
    """By sender, the share of its frames to expect."""
    hopes: dict[int, float]
    """The same, erring on the bright side, since only sending shows how good a link is."""
    overdue: list[int]
    """Senders that have used up what its last report was good for."""

    @property
    def useful(self) -> float:
        return 1.0 if has_renewed(self.need, self.part.need_then) else self.part.useful / 100

    def new_from(self, recoder: "Standing") -> float:
        """The chance that a packet of the recoder is new to this peer."""
        for told in self.part.yields:
            if told.recoder == recoder.node and not has_renewed(recoder.need, told.need_then):
                return min(told.new / 100 * (told.new >= 100 * LEAST_CHANCE), recoder.useful)
        return 0.0 if self.part.fresh_only else recoder.useful


def has_renewed(need: float, need_then: int) -> bool:
    return need < (1 - _RENEWAL) * need_then


def credit(link: Inbound) -> int:
    trial = round(TRIAL_FRAMES * (1 + 2 * link.quality**2))  # A good hope is seldom far wrong.
    return min(max(trial, _FRAMES_A_SAMPLE * link.samples), _MOST_UNREPORTED)


def unreported(link: Inbound, last: int) -> int:
    """The sender's frames up to number `last` that the link's row does not take into account."""
    frames = (last - link.sequence) & 0xFFFF
    return frames if frames < 0x8000 else 0


def standing_of(
    member: Member, part: Part, packets: int, members: Mapping[int, Member], is_exact: bool
) -> Standing:
    need, fresh, pool = float(min(part.need, packets)), float(part.fresh), float(part.pool)
    variance, hears, hopes, overdue = 0.0, {}, {}, []
    for sender, link in member.links.items():
        if sender not in members or not link.quality:
            continue
        quality, row = link.quality, members[sender].row
        spread = quality * (1 - quality)
        for burst in () if is_exact else row.bursts:
            if frames := _frames_for(part, burst, link):
                need -= frames * quality
                variance += frames * spread * (1 + frames / max(link.samples, TRIAL_FRAMES))
                fresh += frames * quality * burst.is_fresh
                pool += frames * burst.is_fresh
        hears[sender] = quality
        hopes[sender] = quality + math.sqrt(spread / (link.samples or _CONTROL_SAMPLES))
        if row.bursts and unreported(link, row.bursts[-1].last) >= credit(link):
            overdue.append(sender)
    deviation = math.sqrt(variance)
    need = min(need + min(2 * deviation, deviation / 2 + _MARGIN), part.need, packets)
    return Standing(member.row.node, part, need * (need >= 0.5), fresh, pool, hears, hopes, overdue)


def distrust_unconfirmed(peers: Sequence[Standing]) -> None:
    """A sender goes on only while some listener in need has lately said that it hears it."""
    confirmed = {s for peer in peers if peer.need for s in peer.hears if s not in peer.overdue}
    for peer in peers:
        peer.overdue = [sender for sender in peer.overdue if sender not in confirmed]
        for sender in peer.overdue:
            del peer.hears[sender], peer.hopes[sender]


def _frames_for(part: Part, burst: Burst, link: Inbound) -> int:
    if burst.segment != part.segment or (part.fresh_only and not burst.is_fresh):
        return 0
    return min(burst.frames, unreported(link, burst.last))
