"""What the source and a peer have in common in one transfer."""

import math
from collections.abc import Mapping, Sequence
from typing import Final

import msgspec

from batsnode.protocol import events
from batsnode.protocol.air import JITTER, MAX_WORTH, Air
from batsnode.protocol.audience import Audience, Claim
from batsnode.protocol.format import wire
from batsnode.protocol.format.manifest import Manifest
from batsnode.protocol.format.messages import (
    WHOLE,
    Announcement,
    Ask,
    Entry,
    Message,
    State,
    Terms,
    page_segments,
)
from batsnode.protocol.fountain import Fountain, Tuning
from batsnode.protocol.limits import KNOWN_PEERS
from batsnode.protocol.links import Link
from batsnode.protocol.roster import Roster
from batsnode.protocol.station import Station, Tally

HEARTBEAT: Final = 2.0
"""The shortest time between the reports of a peer that has nothing special to say."""
_FRAMES_PER_HEARTBEAT: Final = 200
"""For each peer, so that heartbeats take at most 0.5 % of the air."""
_UNANSWERED_ASKS: Final = 4
_MAX_PENDING_PAGES: Final = 16
_PROGRESS_EVENTS: Final = 200
_PROGRESS_SECONDS: Final = 0.5


class Exchange:
    def __init__(self, station: Station, manifest: Manifest, terms: Terms, now: float) -> None:
        self.station, self.manifest, self.terms = station, manifest, terms
        self.transfer = manifest.transfer
        self.label = f"{self.transfer:08x}"
        self.runs = [terms.run]
        """The runs of a source on this transfer that the node answers, the newest last."""
        self.started_at = self.gained_at = self.wake = now
        self.tally = Tally()
        self.audience = Audience(station)
        self.roster = Roster(now)
        self.air = self._air_for(terms)
        self.hashes: dict[int, bytes] = {}
        self.is_whole = False
        self.is_closed = not terms.uplink
        """The source listens no more."""
        self.source: Link | None = None
        self.roll_call = 0
        self.progress_frames = 0
        self.progress_due = now
        self._announce_at: dict[int, float] = {}
        self._phases: dict[int, int] = {}

    def _air_for(self, terms: Terms) -> Air:
        frame = self.manifest.packet_size + wire.FRESH_HEADER.size + self.station.envelope
        return Air(terms.rate, frame, self.station.id, self.station.rng)

    def renew(self, terms: Terms, now: float) -> None:
        """A source has started anew. What the group told the last one does not count."""
        frames, self.air = self.air.frames, self._air_for(terms)
        self.air.frames = frames
        self.roll_call, self.gained_at = 0, now
        self.runs.append(terms.run)
        self.terms, self.roster, self.is_closed = terms, Roster(now), not terms.uplink

    def wake_by(self, time: float) -> None:
        if time < self.wake:
            self.wake = time

    def on_closed(self) -> None:
        if not self.is_closed:
            self.is_closed = True
            self.roster.settle(self.station.id)
            for segment in self.audience.segments():
                self.audience.withdraw(segment)

    @property
    def group(self) -> int:
        """The peers that share the air here, this one included."""
        return len(self.audience.neighbours) + (not self.station.is_source)

    @property
    def heartbeat(self) -> float:
        frames = _FRAMES_PER_HEARTBEAT * self.group
        return min(max(HEARTBEAT, frames * self.air.tick), max(8.0, 0.2 * self.group))

    def after(self, now: float, earliest: float, latest: float) -> float:
        """A random moment between so many frames from now."""
        return now + self.station.rng.uniform(earliest, latest) * max(self.air.tick, JITTER / 50)

    def claims(self, segment: int, now: float) -> list[Claim]:
        return self.audience.claims(segment, self.heartbeat, now)

    def send(self, message: Message, now: float) -> None:
        self.air.charge(self.station.send_message(self.transfer, message, self.tally), now)

    def announce(self, page: int, now: float) -> None:
        self._announce_at.pop(page, None)
        segments = page_segments(page, self.manifest.layout.segments)
        if (page and not segments) or any(segment not in self.hashes for segment in segments):
            return
        fields = [getattr(self.manifest, name) for name in Announcement.__struct_fields__[:10]]
        hashes = b"".join(self.hashes[segment] for segment in segments)
        rest = (self.terms, self.is_whole, self.is_closed, self.roll_call, page, hashes)
        self.send(Announcement(*fields, *rest, self.manifest.features), now)  # type: ignore[call-arg]

    def announce_soon(self, page: int, now: float) -> None:
        """After a random wait, unless a neighbour is quicker."""
        if len(self._announce_at) < _MAX_PENDING_PAGES:
            self._announce_at.setdefault(page, self.after(now, 0, 2 + 2 * self.group))

    def on_announcement(self, announcement: Announcement) -> None:
        # A flood is not called off: the other's copy may not have reached our neighbours.
        if announcement.terms.run == self.terms.run and not announcement.roll_call:
            self._announce_at.pop(announcement.page, None)

    def on_ask(self, sender: int, ask: Ask, now: float) -> None:
        self.announce_soon(ask.page, now)
        if ask.page == 0 and ask.attempt >= _UNANSWERED_ASKS:
            # It may hear only a node that cannot hear it, so tell the others.
            entry = Entry(sender, ask.version, State.ASKING, 0, 0, None, ask.name, ask.place)
            entry.feeder = ask.feeder
            self.roster.merge(entry, now)

    def merge_gossip(self, entries: Sequence[Entry], now: float) -> list[Entry]:
        """Returns the entries that were news."""
        news = [e for e in entries if e.node != self.station.id and self.roster.merge(e, now)]
        for entry in news:
            self.audience.on_gossip(entry, now)
            if entry.state == State.ASKING and entry.feeder in (0, self.station.id):
                self.announce_soon(0, now)
        if self.roster.is_full:
            message = f"more than {KNOWN_PEERS} peers are in range; the rest are not followed"
            self.station.notice("too_many_peers", message, now)
        return news

    def answer_asks(self, now: float) -> float:
        """Returns when to call again."""
        for page in [page for page, due in self._announce_at.items() if due <= now]:
            self.announce(page, now)
        return min(self._announce_at.values(), default=math.inf)

    def blank(self, kind: int, segment: int) -> wire.Data:
        return wire.Data(kind, self.station.is_source, self.station.id, segment, 0, 0, b"")

    def fresh_bid(self, segment: int, claims: Sequence[Claim]) -> tuple[wire.Data, Tuning, int]:
        """The header of fresh frames for these claims, their code, and the most to send."""
        bid = self.blank(wire.FRESH, segment)
        quality = sum(c.urgency * c.quality for c in claims) / sum(c.urgency for c in claims)
        bid.worth = max(2, round(MAX_WORTH * quality))
        longest = max(claims, key=lambda claim: claim.frames)
        bid.asked = wire.tag_of(longest.neighbour.node)
        known = max(claim.need.want.plain for claim in claims) / WHOLE
        tuning = Tuning.for_share(self.manifest.batch_size, quality, known)
        return bid, tuning, math.ceil(longest.frames)

    def send_fresh(
        self, fountain: Fountain, bid: wire.Data, count: int, now: float, plain: bool = False
    ) -> None:
        """`bid.left` may be any size here, and counts down."""
        left, frame = bid.left, msgspec.structs.replace(bid)
        for sent in range(count):
            frame.batch, frame.degree, frame.index, frame.body = fountain.draw(bid.segment, plain)
            frame.left = min(max(left - sent, 0), wire.MANY_LEFT)
            self.station.send_data(self.transfer, frame, self.tally)
        size = self.manifest.packet_size + wire.FRESH_HEADER.size + self.station.envelope
        self.air.sent(count, count * size, now)
        self.audience.on_sent(bid.segment, count, now)

    def enter_phase(self, segment: int, phase: int, now: float) -> None:
        if self._phases.get(segment, 0) < phase:
            self._phases[segment] = phase
            self.station.events.append(
                events.PhaseChanged(
                    time=now,
                    transfer=self.label,
                    segment=segment,
                    phase=phase,
                    transmissions=self.air.frames,
                )
            )

    @property
    def phase(self) -> int:
        return next(reversed(self._phases.values()), 1)

    def emit_started(self, now: float, resumed: int = 0) -> None:
        manifest = self.manifest
        self.station.events.append(
            events.Started(
                time=now,
                transfer=self.label,
                role="source" if self.station.is_source else "peer",
                file=manifest.display_name,
                size=manifest.size,
                packets=manifest.layout.packets,
                segments=manifest.layout.segments,
                packet_size=manifest.packet_size,
                batch_size=manifest.batch_size,
                scheduler="informed" if self.terms.informed else "usefulness",
                rate=self.terms.rate,
                resumed=resumed,
            )
        )

    def progress(
        self, now: float, done: float, loss: float | None, received: Sequence[events.Received] = ()
    ) -> events.Progress:
        phase1, phase2 = received or (events.Received(), events.Received())
        return events.Progress(
            time=now,
            transfer=self.label,
            file=self.manifest.display_name,
            phase=self.phase,
            packets=self.manifest.layout.packets,
            done=done,
            transmissions=self.air.frames,
            rate=self.air.measured_rate(now),
            loss=loss,
            phase1=phase1,
            phase2=phase2,
            sent=self.tally.sent(),
        )

    def emit_progress(self, progress: events.Progress) -> None:
        step = max(16, 2 * self.manifest.layout.packets // _PROGRESS_EVENTS)
        self.progress_frames = self.air.frames + step
        self.progress_due = progress.time + _PROGRESS_SECONDS
        self.station.events.append(progress)

    def links(self) -> list[events.Link]:
        names: Mapping[int, str] = {n: r.entry.name for n, r in self.roster.records.items()}
        return [
            events.Link(link.name or names[node], link.loss, link.sent, link.is_source)
            for node, link in self.station.links.items()
            if node in names or (link.name and link.heard_at >= self.started_at)
        ]
