"""What a peer says of itself: its entry, and the report around it."""

import math
from collections.abc import Sequence
from typing import Final

from msgspec import Raw

from batsnode.protocol.format.holdings import pack_holdings
from batsnode.protocol.format.messages import (
    MAX_BODY,
    WHOLE,
    Entry,
    Holdings,
    Hunger,
    Report,
    State,
    Want,
    clip_text,
    pack_message,
    to_share,
)
from batsnode.protocol.format.rows import Part
from batsnode.protocol.limits import MAX_REASON_BYTES
from batsnode.protocol.medium.links import Link
from batsnode.protocol.peer.collector import Collector
from batsnode.protocol.transfer import release_1
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.protocol.transfer.transfer import Transfer

_HOLDINGS_BYTES: Final = 520
"""Of a report; the rest is for gossip. That lists every batch of the paper's file."""
_STALLED_COMPLAINTS: Final = 4


def source_link(transfer: Transfer) -> Link | None:
    links = (transfer.station.links.get(node) for node in reversed(transfer.neighbours))
    return next((link for link in links if link and link.is_source), None)


def own_entry(transfer: Transfer, collector: Collector | None, state: State, reason: str) -> Entry:
    station, source = transfer.station, source_link(transfer)
    held = collector.held(whole_segments_only=not transfer.terms.informed) if collector else 0
    is_measured = source is None or source.is_measured or state != State.RECEIVING
    return Entry(
        station.id,
        station.next_version(),
        state,
        segment=collector.lowest_wanted & 0xFFFF if collector else 0,
        held=to_share(held / (transfer.catalogue.packets or 1) + (state == State.COMPLETE)),
        loss=(to_share(source.loss) if source else WHOLE) if is_measured else None,
        name=station.name,
        place=transfer.place or 0,
        reason=clip_text(reason, MAX_REASON_BYTES),
        busy=state == State.RECEIVING
        and not (collector and any(p.need for p in collector.parts())),
        succeeds=transfer.roster.own_earlier_lives,
    )


def write_report(
    transfer: Transfer,
    entry: Entry,
    parts: Sequence[Part],
    planned_up_to: float,
    complaints: int,
    now: float,
) -> Report:
    """With the wants and links that release 1 goes by, but as yet no holdings and no gossip."""
    wants = [
        _want(transfer, part, planned_up_to, complaints)
        for part in parts
        if part.need and not transfer.manifest.is_stream
    ]
    report = Report(transfer.runs, transfer.is_closed, Raw(), wants, [], False)
    if wants and transfer.members.has_release_1:
        heard = [node for node, _ in transfer.station.links.heard_most(transfer.neighbours)]
        report.links = release_1.heard_list(transfer, heard, now)
        report.all_links = len(heard) == len(transfer.neighbours)
        if complaints >= _STALLED_COMPLAINTS:
            _name_a_feeder(transfer, entry, wants[0], heard)
    report.own = Raw(pack_message(entry))
    return report


def _want(transfer: Transfer, part: Part, planned_up_to: float, complaints: int) -> Want:
    hunger = Hunger.HUNGRY if complaints else Hunger.FED
    if part.segment > planned_up_to:
        return Want(part.segment, 0, hunger)
    if part.fresh_only:
        hunger = Hunger.POLLUTED
    elif complaints >= _STALLED_COMPLAINTS or not transfer.terms.informed:
        hunger = Hunger.STALLED
    packets = transfer.catalogue.packets_in(part.segment)
    return Want(part.segment, part.need, hunger, to_share(part.plain / packets))


def _name_a_feeder(transfer: Transfer, entry: Entry, want: Want, heard: Sequence[int]) -> None:
    """A holder of release 1 that cannot hear this peer learns of its need in no other way."""
    members, links = transfer.members, transfer.station.links
    holders = [
        node
        for node in heard
        if node in members.all
        and not members.takes_turns(node)
        and members.all[node].lowest > want.segment
    ]
    if holders and want.need:
        weights = [links[node].quality ** 2 + 1e-6 for node in holders]
        entry.feeder = transfer.station.rng.choices(holders, weights)[0]
        entry.need = min(math.ceil(want.need / max(links[entry.feeder].quality, 0.1)), 0xFFFF)


def holdings_of(transfer: Transfer, segment: OpenSegment, now: float) -> list[Holdings]:
    """The first fits in a report, and each of the others in a frame."""
    batches = segment.holdings()
    if (
        segment.log.last
        and now - transfer.air.heard_at < 8 * transfer.air.tick
        and not segment.neighbours.traffic
    ):
        batches.pop(segment.log.last[0], None)  # Still on the air: its bitmap would mislead.
    return pack_holdings(
        segment.index & 0xFFFF, batches, segment.log.batch_size, _HOLDINGS_BYTES, MAX_BODY
    )
