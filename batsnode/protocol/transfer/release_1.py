"""Nodes of release 1 have no map and take no turns. This translates between them and the plan."""

from collections.abc import Sequence
from typing import Final

from batsnode.protocol.format.messages import (
    WHOLE,
    Entry,
    Heard,
    Hunger,
    Report,
    State,
    pack_message,
)
from batsnode.protocol.format.rows import (
    CLOSED,
    MAX_LINKS,
    RELEASE_1,
    SOURCE,
    Inbound,
    Part,
    Row,
    pack_links,
)
from batsnode.protocol.group.members import EVERYTHING
from batsnode.protocol.medium.links import MEASURED
from batsnode.protocol.timers import JITTER
from batsnode.protocol.transfer.transfer import Transfer

_ITS_MEMORY: Final = 1_024


def source_row(node: int, version: int, is_closed: bool) -> bytes:
    flags = SOURCE | RELEASE_1 | CLOSED * is_closed
    return pack_message(Row(node, version, flags, version, EVERYTHING, [], b""))


def peer_row(transfer: Transfer, report: Report, entry: Entry, sequence: int) -> bytes:
    layout, parts = transfer.manifest.layout, []
    share = max(1 - (entry.loss or 0) / WHOLE, 0.05)
    for want in report.wants:
        if want.need and want.segment < layout.segments:
            packets = layout.packets_in(want.segment)
            held, plain = max(packets - want.need, 0), want.plain * packets // WHOLE
            part = Part(want.segment, want.need, held, round(held / share), plain)
            part.fresh_only = want.hunger == Hunger.POLLUTED
            parts.append(part)
    heard = sorted(report.links, key=lambda link: (not link.is_source, -link.heard))
    links = pack_links((link.node, _inbound(link)) for link in heard[:MAX_LINKS])
    lowest = EVERYTHING if entry.state == State.COMPLETE else entry.segment
    return pack_message(Row(entry.node, entry.version, RELEASE_1, sequence, lowest, parts, links))


def _inbound(link: Heard) -> Inbound:
    """Its counts mix all frames, and leave out the last one heard."""
    quality = min((link.heard + 1) / (link.sent + 1), 1.0)
    return Inbound(quality, link.sent * (link.sent >= 2 * MEASURED), link.sequence)


def fed_row(transfer: Transfer, entry: Entry) -> bytes:
    """For a peer that this node cannot hear, and that asks it for so many frames through others."""
    station = transfer.station
    link = pack_links([(station.id, Inbound(1.0, _ITS_MEMORY, (station.sequence - 1) & 0xFFFF))])
    part = Part(entry.segment, entry.need, fresh_only=True)
    return pack_message(Row(entry.node, entry.version, RELEASE_1, 0, entry.segment, [part], link))


def is_gaining(report: Report, entry: Entry, before: Entry | None) -> bool:
    """It tells no time of progress, and under the paper's scheduler not even what it holds."""
    is_fed = any(not want.need and want.hunger == Hunger.FED for want in report.wants)
    return is_fed or (before is not None and entry.held > before.held)


def heard_list(transfer: Transfer, nodes: Sequence[int], now: float) -> list[Heard]:
    """Our links, as its nodes read them."""
    just_now, listed = now - 3 * JITTER - 20 * transfer.air.tick, []
    for node in nodes:
        link = transfer.station.links[node]
        sent = link.sent if link.is_measured else link.sent + link.control_sent
        heard, is_recent = round(sent * (1 - link.loss)), link.last_data[1] >= just_now
        listed.append(Heard(node, link.is_source, heard, sent, link.last_data[0], is_recent))
    return listed
